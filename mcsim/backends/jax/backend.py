"""The back end that keeps batches of realisations on a JAX device, usually a GPU.

A batch with only one realisation is handled on the CPU by ducc0 and numpy, because it is not worth
the time to compile JAX code for so little work.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import sparray

from mcsim.backends.ducc import DuccBackend
from mcsim.backends.interface import Blocks, Entries, Key, lmax_of
from mcsim.backends.jax import constants, harmonics, normals, operations, rings, sparse
from mcsim.backends.jax.constants import on_device
from mcsim.base.arrays import Array, read_only
from mcsim.base.progress import Progress
from mcsim.grids.grid import Grid, ImageFilter, Rings

_HOST_BYTES = 4e9  # the memory that is assumed when JAX runs on the CPU
_WIDEST, _WIDEST_ON_HOST = 1024, 32  # the most realisations in a batch, on a GPU and on the CPU
# Besides the maps of its splits, a batch needs this many times the memory of one split's maps.
# JAX's compiler reports 4.4 for an adjoint transform. The FFTs take about 1, and pure B takes 1.3.
_WORKING_MAPS = 7
_INVERSION_COPIES = 4  # the device inverts a matrix only if this many copies fit in its memory
_BATCH_SHARE = 0.75  # the fraction of the memory for a batch and the stored Legendre functions
_TABLE_SHARE = 0.1  # the fraction of the memory for the table of one spin and band limit
_TABLES = 2.5  # spins 1 and 2 have a table each, and spin 0 has one of half the size


def _single_on_host(position: int, width: Callable[[Any], int]) -> Callable[..., Any]:
    """Return a decorator that runs a method on the CPU if its batch has only one realisation.

    `position` is the index of one of the method's arguments, not counting self. `width` is a
    function that takes that argument and returns the number of realisations.
    """

    def decorate(method: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(method)
        def choose(self: "JaxBackend", *arguments: Any) -> Any:
            is_single = width(arguments[position]) == 1
            return (getattr(DuccBackend, method.__name__) if is_single else method)(
                self, *arguments
            )

        return choose

    return decorate


def _width(batch: Any) -> int:
    """Return the number of realisations in a batch, or in a list of fields."""
    if isinstance(batch, list | tuple):
        batch = next(field for field in batch if field is not None)
    return int(batch.shape[-1])


class JaxBackend(DuccBackend):
    """The back end for GPUs. `Backend` describes what each method does."""

    def __init__(self, device: Any, bytes_per_number: int, splits: int, channels: int = 1) -> None:
        self._device, self._number_bytes = device, bytes_per_number
        self._splits, self._channels = splits, channels
        self._bytes = (device.memory_stats() or {}).get("bytes_limit", _HOST_BYTES)

    def accelerator(self) -> str | None:
        return None if self._device.platform == "cpu" else str(self._device.device_kind)

    def batch_width(
        self, grid: Grid, lmax: int, waiting: int | None = None, within_rings: bool = False
    ) -> int:
        # The set-up, and the work on a user's maps, give `waiting` and may be in double precision.
        number_bytes = self._number_bytes if waiting is None else 8
        # On a small patch, the modes and the rings' Fourier coefficients outnumber the pixels.
        numbers = max(grid.pixels, lmax**2, len(grid.rings) * lmax)
        held = (_WORKING_MAPS + self._splits) * numbers + (self._channels - 1) * lmax**2
        stores_tables = number_bytes * len(grid.rings) * lmax**2 / 2 <= _TABLE_SHARE * self._bytes
        share = _BATCH_SHARE - (_TABLES * _TABLE_SHARE if stores_tables else 0)
        fitting = share * self._bytes / (3 * held * number_bytes)
        widest = _WIDEST if self.accelerator() else _WIDEST_ON_HOST
        width = min(2 ** int(math.log2(max(fitting, 2))), widest)
        return width if waiting is None else min(width, 1 << (waiting - 1).bit_length())

    def band_limit(self, grid: Grid, lmax: int) -> int:
        # Only a few band limits are used, because JAX compiles again for each band limit.
        usual = [limit for limit in (grid.usual_lmax // 4, grid.usual_lmax) if limit >= 16]
        if lmax > grid.usual_lmax or not usual:
            return max(lmax, min(grid.highest_ell, 3 * grid.usual_lmax // 2 + 16))
        return min(limit for limit in usual if limit >= lmax)

    @_single_on_host(0, _width)
    def stack(self, fields: Array | Sequence[Array | None], dtype: DTypeLike) -> Any:
        if not isinstance(fields, list | tuple):
            return on_device(fields, dtype)
        zeros = jnp.zeros(next(field.shape for field in fields if field is not None), dtype)
        return jnp.stack([zeros if field is None else on_device(field, dtype) for field in fields])

    @_single_on_host(0, _width)
    def synthesis(
        self, modes: Array, grid: Grid, spins: Sequence[int], weight: Array | None
    ) -> Any:
        padded_lmax = self.band_limit(grid, lmax_of(modes))
        padded = jnp.pad(
            on_device(modes), [(0, 0), (0, (padded_lmax + 1) ** 2 - modes.shape[1]), (0, 0)]
        )
        plans = [self._plan(grid, padded_lmax, spin, modes.dtype) for spin in spins]
        weights = None if weight is None else on_device(weight, modes.dtype)
        return operations.synthesis(plans, tuple(spins), padded, weights)

    @_single_on_host(0, _width)
    def adjoint(
        self, maps: Array, grid: Grid, lmax: int, spins: Sequence[int], weight: Array | None
    ) -> Any:
        plans = [self._plan(grid, self.band_limit(grid, lmax), spin, maps.dtype) for spin in spins]
        weights = None if weight is None else on_device(weight, maps.dtype)
        return operations.adjoint(plans, tuple(spins), on_device(maps), weights)[
            :, : (lmax + 1) ** 2
        ]

    @_single_on_host(1, len)
    def normals(self, keys: Sequence[Key], indices: range, count: int, dtype: DTypeLike) -> Any:
        numbers = np.array(indices, np.uint64)
        fields = [normals.deviates(np.array(key, np.uint64), numbers, count) for key in keys]
        return jnp.stack(fields).astype(dtype)

    @_single_on_host(0, _width)
    def add_normals(self, batch: Array, sigma: Array, key: Key, indices: range) -> Any:
        words = np.array(key, np.uint64), np.array(indices, np.uint64)
        return operations.add_normals(on_device(batch), on_device(sigma, batch.dtype), *words)

    @_single_on_host(1, _width)
    def mix(self, matrices: Array, modes: Array) -> Any:
        return operations.mix(on_device(matrices, modes.dtype), on_device(modes))

    @_single_on_host(0, _width)
    def power(self, first: Array, second: Array, pairs: Sequence[tuple[int, int]]) -> Any:
        return operations.power(on_device(first), on_device(second), np.array(pairs))

    @_single_on_host(0, _width)
    def inner(self, first: Array, second: Array) -> Array:
        return np.array(jnp.sum(on_device(first, float) * on_device(second, float), axis=(0, 1)))

    @_single_on_host(0, _width)
    def add(self, batch: Array, fields: Array | Sequence[Array | None]) -> Any:
        return on_device(batch) + self.stack(fields, batch.dtype)

    @_single_on_host(1, _width)
    def pointwise(self, entries: Entries, batch: Array, total: Array | None = None) -> Any:
        initial = jnp.zeros(batch.shape, batch.dtype) if total is None else on_device(total)
        factors = [on_device(values, initial.dtype) for values in entries.values()]
        return operations.pointwise(
            tuple(entries), factors, on_device(batch, initial.dtype), initial
        )

    @_single_on_host(0, _width)
    def cut_rings(self, maps: Array, grid: Grid, orders: int, weight: Array) -> Any:
        layout = map(on_device, _padded_rings(grid.rings))
        return operations.cut_rings(on_device(maps), orders, on_device(weight, maps.dtype), *layout)

    @_single_on_host(0, _width)
    def filter_image(self, maps: Array, factors: ImageFilter) -> Any:
        return operations.filter_image(on_device(maps), *(f.astype(maps.dtype) for f in factors))

    @_single_on_host(1, _width)
    def multiply(self, matrix: Array, columns: Array, rows: int | None = None) -> Any:
        return (on_device(matrix) @ on_device(columns, float))[:rows]

    @_single_on_host(1, _width)
    def multiply_transposed(self, matrix: Array, columns: Array) -> Any:
        padded = jnp.pad(on_device(columns, float), [(0, len(matrix) - len(columns)), (0, 0)])
        return jnp.tensordot(on_device(matrix), padded, (0, 0))

    @_single_on_host(1, _width)
    def multiply_sparse(self, matrix: sparray, columns: Array) -> Any:
        return sparse.multiply(constants.kept(matrix, sparse.pad), on_device(columns, float))

    @_single_on_host(1, _width)
    def multiply_blocks(self, matrix: Blocks, parts: Sequence[Array]) -> Any:
        padded = constants.kept(matrix, sparse.pad_blocks)
        return sparse.multiply_blocks(padded, [on_device(part, float) for part in parts])

    def invert(self, matrix: Array, progress: Progress) -> Array:
        if _INVERSION_COPIES * matrix.nbytes > 0.8 * self._bytes:
            return super().invert(matrix, progress)
        self.release()
        matrix[...] = operations.invert(matrix)
        if not np.isfinite(matrix.diagonal()).all():
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        return matrix

    def release(self) -> None:
        constants.forget()

    def _plan(self, grid: Grid, lmax: int, spin: int, dtype: np.dtype) -> operations.Plan:
        room, dtype = _TABLE_SHARE * self._bytes, np.dtype(dtype)
        functions = _harmonics(grid.rings, lmax, spin, dtype, room, self._device.platform)
        return functions, _rings(grid.rings, lmax, dtype)


@functools.lru_cache(maxsize=32)  # more tables than a campaign uses, so none is computed twice
def _harmonics(
    of_grid: Rings, lmax: int, spin: int, dtype: np.dtype, room: float, platform: str
) -> harmonics.Harmonics:
    theta = rings.with_mirror_images(of_grid)[0]
    return harmonics.tabulate(theta, lmax, spin, dtype, room, platform)


_rings = functools.lru_cache(maxsize=16)(rings.tabulate)


@functools.lru_cache(maxsize=4)
def _padded_rings(of_grid: Rings) -> list[Array]:
    """Return index arrays that arrange a map as one row of equal length for each ring.

    The first array holds the pixel at each place of each padded row. The next two hold each ring's
    number of pixels in the map and round the sphere. The last gives each pixel's index in the
    flattened rows.
    """
    counts, along = of_grid.count[:, None], np.arange(of_grid.count.max())
    pixels, places = of_grid.start[:, None] + along % counts, np.flatnonzero(along < counts)
    return [read_only(array) for array in (pixels, counts, of_grid.length[:, None], places)]
