"""The back end that runs compiled SIMD code on the CPU.

The compiled code handles batches of exactly `LANES` realisations. Most operations on a batch of any
other size use ducc0 and numpy instead. Random numbers always come from the compiled code, because
they must be identical for every size of batch.
"""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mcsim.backends import sizes, threads
from mcsim.backends.ducc import DuccBackend
from mcsim.backends.interface import SPINS, Analysis, Entries, Key, RandomModes, Sink, lmax_of
from mcsim.backends.simd import (
    buffers,
    gradients,
    line_filter,
    normals,
    passes,
    products,
    ring_cut,
    transforms,
    zones,
)
from mcsim.backends.simd.lanes import LANES, constant
from mcsim.backends.simd.programs import Program
from mcsim.base.arrays import Array
from mcsim.base.progress import Progress
from mcsim.grids.grid import Grid, ImageFilter


class SimdBackend(DuccBackend):
    """The default back end, which runs compiled code on the CPU. See `Backend` for its methods.

    With `low_memory`, the maps of a fine grid always go one at a time.
    """

    def __init__(self, low_memory: bool = False) -> None:
        self._low_memory = low_memory

    def batch_width(
        self, grid: Grid, lmax: int, waiting: int | None = None, within_rings: bool = False
    ) -> int:
        # A full batch takes as long as a few single maps, so the last few maps are done singly.
        few = waiting is not None and waiting <= LANES // 4
        fits = not sizes.is_fine(grid.pixels, lmax) or (within_rings and not self._low_memory)
        return LANES if fits and not few else 1

    def stack(self, fields: Any, dtype: DTypeLike) -> Any:
        if isinstance(fields, Program) and fields.dtype == dtype:
            return fields  # no step changes a program, so it is its own copy
        (fields,) = self.whole([fields])
        shape = len(fields), *next(field.shape for field in fields if field is not None)
        if _is_large(shape):
            return self.add(buffers.fresh(shape, dtype), fields)
        return super().stack(fields, dtype)

    def synthesis(
        self, modes: Array, grid: Grid, spins: Sequence[int], weight: Array | None
    ) -> Any:
        if sizes.is_fine(grid.pixels) and _suits_a_program(modes, grid, spins):
            return Program(grid, modes.dtype).add_synthesis(modes, spins, weight)
        return super().synthesis(modes, grid, spins, weight)

    def add_synthesis(
        self, total: Any, modes: Array | RandomModes, grid: Grid, weight: Array | None
    ) -> Any:
        if isinstance(total, np.ndarray) or not _suits_a_program(modes, grid, SPINS):
            return super().add_synthesis(total, modes, grid, weight)
        return (total or Program(grid, modes.dtype)).add_synthesis(modes, SPINS, weight)

    def whole(self, batches: Sequence[Any]) -> list[Any]:
        programs = [maps for maps in batches if isinstance(maps, Program)]
        made = iter(passes.whole_maps(programs) if programs else ())
        return [next(made) if isinstance(maps, Program) else maps for maps in batches]

    def adjoint(
        self, maps: Array, grid: Grid, lmax: int, spins: Sequence[int], weight: Array | None
    ) -> Array:
        sink = Analysis(maps, grid, lmax, spins, weight)
        if _suits_a_pass(sink):
            return next(passes.results([sink], Progress()))
        return super().adjoint(self.whole([maps])[0], grid, lmax, spins, weight)

    def results(self, sinks: Sequence[Sink], progress: Progress) -> Iterable[Array]:
        if all(map(_suits_a_pass, sinks)):
            return passes.results(sinks, progress)
        return super().results(sinks, progress)

    def gradient_product(self, modes: Array, lmax: int) -> Array:
        if modes.shape[2] != LANES:
            return super().gradient_product(modes, lmax)
        return gradients.gradient_product(modes, lmax)

    def normals(self, keys: Sequence[Key], indices: range, count: int, dtype: DTypeLike) -> Array:
        deviates = buffers.empty((len(keys), count, len(indices)), dtype)
        for key, field in zip(keys, deviates, strict=True):
            normals.draw(field, key, indices)
        return deviates

    def draw(self, modes: RandomModes) -> Array:
        if len(modes.indices) != LANES:
            return super().draw(modes)
        return normals.draw_modes(modes, buffers.empty(modes.shape, modes.dtype))

    def add_normals(self, batch: Any, sigma: Array, key: Key, indices: range) -> Any:
        if isinstance(batch, Program):
            return batch.add_normals(sigma, key, indices)
        batch = np.ascontiguousarray(batch)
        normals.draw(batch.reshape(-1, len(indices)), key, indices, sigma.reshape(-1))
        return batch

    def add(self, batch: Any, fields: Any) -> Any:
        if isinstance(batch, Program) and isinstance(fields, Program):
            return batch.add(fields)
        batch, fields = self.whole([batch, fields])
        if _is_large(batch.shape):  # a field of zeros takes no memory until it is written
            fields = [field if np.any(field) else None for field in fields]
        return super().add(batch, fields)

    def add_templates(self, maps: Any, rows: slice, templates: Array, amplitudes: Array) -> Any:
        if isinstance(maps, Program):
            return maps.add_templates(rows, templates, amplitudes)
        return super().add_templates(maps, rows, templates, amplitudes)

    def pointwise(self, entries: Entries, batch: Any, total: Any = None) -> Any:
        if isinstance(batch, Program) and not isinstance(total, np.ndarray):
            return (total or Program(batch.grid, batch.dtype)).pointwise(entries, batch)
        return super().pointwise(entries, *self.whole([batch, total]))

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

    def cut_rings(self, maps: Any, grid: Grid, orders: int, weight: Array) -> Any:
        if isinstance(maps, Program):
            return maps.cut_rings(orders, weight)
        if maps.shape[2] != LANES:
            return super().cut_rings(maps, grid, orders, weight)
        return ring_cut.cut_rings(np.ascontiguousarray(maps), grid.rings, orders, weight)

    def filter_image(self, maps: Any, factors: ImageFilter) -> Any:
        in_place = partial(super().filter_image, factors=factors)
        return maps.change_whole(in_place) if isinstance(maps, Program) else in_place(maps)

    def multiply(self, matrix: Array, columns: Array, rows: int | None = None) -> Array:
        matrix = matrix[:rows]
        if self._is_zero(columns):
            return np.zeros((len(matrix), columns.shape[1]))
        return products.times(matrix, columns) if columns.shape[1] == LANES else matrix @ columns

    def release(self) -> None:
        buffers.release()

    def _empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        return (buffers.fresh if _is_large(shape) else buffers.empty)(shape, dtype)

    def _is_zero(self, array: Array) -> bool:
        return bool(products.is_zero(array.reshape(-1)))

    def _synthesis(
        self, modes: Array, grid: Grid, spin: int, weight: Array | None, maps: Array
    ) -> None:
        if not _is_batched(modes.shape[2], grid, lmax_of(modes), [spin]):
            return super()._synthesis(modes, grid, spin, weight, maps)
        transforms.synthesis(modes, zones.whole(grid), spin, weight, maps)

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


def _is_large(shape: tuple[int, ...]) -> bool:
    """Return whether a batch is so large that its memory must not be kept for reuse."""
    return shape[-1] == LANES and sizes.is_fine(shape[1])


def _is_batched(width: int, grid: Grid, lmax: int, spins: Sequence[int]) -> bool:
    """Return whether the compiled transforms support this batch size, lmax and these spins."""
    return width == LANES and max(spins) <= 2 and lmax <= grid.highest_ell


def _suits_a_program(modes: Any, grid: Grid, spins: Sequence[int]) -> bool:
    """Return whether the synthesis of these modes can be a step of a program."""
    lmax, has_two_parts = lmax_of(modes), [spin > 0 for spin in spins] == [False, True]
    return has_two_parts and lmax >= max(spins) and _is_batched(modes.shape[2], grid, lmax, spins)


def _suits_a_pass(sink: Sink) -> bool:
    if isinstance(sink, Analysis):
        return _is_batched(sink.maps.shape[2], sink.grid, sink.lmax, sink.spins)
    return sink.maps.shape[2] == LANES
