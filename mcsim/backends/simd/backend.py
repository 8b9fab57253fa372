"""The back end that runs compiled SIMD code on the CPU.

The compiled code handles batches of exactly `LANES` realisations. Most operations on a batch of any
other size use ducc0 and numpy instead. Random numbers always come from the compiled code, because
they must be identical for every size of batch.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from mcsim.backends import threads
from mcsim.backends.ducc import DuccBackend
from mcsim.backends.interface import Key, StreamedMaps, lmax_of
from mcsim.backends.simd import (
    buffers,
    gradients,
    line_filter,
    normals,
    products,
    ring_cut,
    transforms,
)
from mcsim.backends.simd.lanes import LANES, constant
from mcsim.backends.simd.tiles import TILE
from mcsim.base.arrays import Array
from mcsim.grids.grid import Grid

# A batch of T, Q, U maps with this many pixels takes 1.6 GB. So does a batch with this many modes.
_MOST_IN_WHOLE_MAPS = 2**23


class SimdBackend(DuccBackend):
    """The default back end, which runs compiled code on the CPU. See `Backend` for its methods."""

    def batch_width(self, grid: Grid, lmax: int, waiting: int | None = None) -> int:
        # A full batch takes as long as a few single maps, so the last few maps are done singly.
        few = waiting is not None and waiting <= LANES // 4
        return 1 if few or self.streaming_width(grid, lmax) else LANES

    def streaming_width(self, grid: Grid, lmax: int) -> int | None:
        return LANES if max(grid.pixels, (lmax + 1) ** 2) > _MOST_IN_WHOLE_MAPS else None

    def adjoint_of_streamed(self, streamed_maps: StreamedMaps, lmax: int, weight: Array) -> Array:
        if len(streamed_maps.indices) != LANES:
            return super().adjoint_of_streamed(streamed_maps, lmax, weight)
        return transforms.adjoint_of_streamed(streamed_maps, lmax, weight)

    def gradient_product(self, modes: Array, lmax: int) -> Array:
        if modes.shape[2] != LANES:
            return super().gradient_product(modes, lmax)
        return gradients.gradient_product(modes, lmax)

    def normals(self, keys: Sequence[Key], indices: range, count: int, dtype: DTypeLike) -> Array:
        deviates = buffers.empty((len(keys), count, len(indices)), dtype)
        for key, field in zip(keys, deviates, strict=True):
            normals.draw(field, key, indices)
        return deviates

    def add_normals(self, batch: Array, sigma: Array, key: Key, indices: range) -> Array:
        batch = np.ascontiguousarray(batch)
        normals.draw(batch.reshape(-1, len(indices)), key, indices, sigma.reshape(-1))
        return batch

    def mix(self, matrices: Array, modes: Array) -> Array:
        if len(modes) != products.MIXED_FIELDS:
            return super().mix(matrices, modes)
        modes = np.ascontiguousarray(modes)
        matrices = matrices[: lmax_of(modes) + 1].astype(modes.dtype)
        threads.share(products.mix, matrices, modes.reshape(len(modes), -1), modes.shape[2])
        return modes

    def inner(self, first: Array, second: Array) -> Array:
        if first.shape[2] != LANES:
            return super().inner(first, second)
        total = np.zeros(LANES)
        for left, right in zip(first, second, strict=True):
            if not (self._is_zero(left) or self._is_zero(right)):
                products.add_inner(total, *map(np.ascontiguousarray, (left, right)))
        return total

    def cut_rings(self, maps: Array, grid: Grid, orders: int, weight: Array) -> Array:
        if maps.shape[2] != LANES or orders > ring_cut.MOST_ORDERS:
            return super().cut_rings(maps, grid, orders, weight)
        maps, rings = np.ascontiguousarray(maps), grid.rings
        order = np.argsort(rings.length, kind="stable")
        layout = rings.start[order], rings.count[order], rings.length[order]
        threads.share(ring_cut.cut, maps, *layout, constant(weight), orders)
        return maps

    def multiply(self, matrix: Array, columns: Array, rows: int | None = None) -> Array:
        matrix = matrix[:rows]
        if self._is_zero(columns):
            return np.zeros((len(matrix), columns.shape[1]))
        if columns.shape[1] != LANES or len(matrix) < TILE:
            return super().multiply(matrix, columns)
        # For so few columns BLAS would spend most of its time in repacking the matrix.
        result = buffers.empty((len(matrix), LANES), np.float64)
        columns = np.ascontiguousarray(columns, np.float64)
        threads.share(products.multiply, constant(matrix), columns, result)
        return result

    def release(self) -> None:
        buffers.release()

    def _empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        return buffers.empty(shape, dtype)

    def _is_zero(self, array: Array) -> bool:
        return bool(products.is_zero(array.reshape(-1)))

    def _synthesis(
        self, modes: Array, grid: Grid, spin: int, weight: Array | None, maps: Array
    ) -> None:
        if not _is_batched(modes, grid, spin):
            return super()._synthesis(modes, grid, spin, weight, maps)
        transforms.synthesis(modes, grid, spin, weight, maps)

    def _adjoint(
        self, maps: Array, grid: Grid, spin: int, weight: Array | None, modes: Array
    ) -> None:
        if not _is_batched(modes, grid, spin):
            return super()._adjoint(maps, grid, spin, weight, modes)
        transforms.adjoint(maps, grid, spin, weight, modes)

    def _filter_lines(self, images: Array, axis: int, gains: Array) -> None:
        if images.shape[2] != LANES:
            return super()._filter_lines(images, axis, gains)
        line_filter.filter_lines(images, axis, gains)

    def _sum_over_m(self, first: Array, second: Array, pairs: Sequence[tuple[int, int]]) -> Array:
        if first.shape[2] != LANES:
            return super()._sum_over_m(first, second, pairs)
        sums = np.empty((len(pairs), lmax_of(first) + 1, LANES))
        first, second = np.ascontiguousarray(first), np.ascontiguousarray(second)
        threads.share(products.sum_over_m, first, second, np.array(pairs), sums)
        return sums

    def _add_scaled(self, total: Array, factors: Array, values: Array) -> None:
        if total.shape[1] != LANES or not total.flags.c_contiguous:
            return super()._add_scaled(total, factors, values)
        products.add_scaled(total, constant(factors), np.require(values, total.dtype, "C"))


def _is_batched(modes: Array, grid: Grid, spin: int) -> bool:
    """Return whether the compiled transforms support this batch size, spin and lmax."""
    return modes.shape[2] == LANES and spin <= 2 and lmax_of(modes) <= grid.highest_ell
