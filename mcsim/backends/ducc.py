"""The reference back end, which uses plain numpy and transforms one map at a time with ducc0."""

import functools
import math
import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import ducc0
import numpy as np
from numpy.typing import DTypeLike
from scipy import fft
from scipy.sparse import sparray

from mcsim.backends import dense, philox, threads
from mcsim.backends.gauss_legendre import gauss_rings
from mcsim.backends.interface import (
    SPINS,
    Analysis,
    Blocks,
    Entries,
    Key,
    RandomModes,
    Sink,
    lmax_of,
)
from mcsim.base.arrays import Array
from mcsim.base.progress import Progress
from mcsim.grids.grid import Grid, ImageFilter, Rings

_RINGS_AT_ONCE = 64  # this many rings of a patch are padded to whole rings at a time


class DuccBackend:
    """The simple back end that uses ducc0 and numpy, against which faster ones are tested.

    It does the operations on batches of maps and modes that the class `Backend` describes.
    """

    def accelerator(self) -> str | None:
        return None

    def batch_width(
        self, grid: Grid, lmax: int, waiting: int | None = None, within_rings: bool = False
    ) -> int:
        return 1

    def band_limit(self, grid: Grid, lmax: int) -> int:
        return lmax

    def stack(self, fields: Array | Sequence[Array | None], dtype: DTypeLike) -> Array:
        shape = next(field.shape for field in fields if field is not None)
        batch = self._empty((len(fields), *shape), dtype)
        for row, field in zip(batch, fields, strict=True):
            row[...] = 0 if field is None else field
        return batch

    def synthesis(
        self, modes: Array, grid: Grid, spins: Sequence[int], weight: Array | None
    ) -> Array:
        maps = self._empty((len(modes), grid.pixels, modes.shape[2]), modes.dtype)
        for (spin, fields), spin_weight in zip(
            fields_by_spin(spins), by_spin(weight, spins), strict=True
        ):
            if lmax_of(modes) < spin or self._is_zero(modes[fields]):
                maps[fields] = 0
            else:
                self._synthesis(
                    np.ascontiguousarray(modes[fields]), grid, spin, spin_weight, maps[fields]
                )
        return maps

    def adjoint(
        self, maps: Array, grid: Grid, lmax: int, spins: Sequence[int], weight: Array | None
    ) -> Array:
        modes = self._empty((len(maps), (lmax + 1) ** 2, maps.shape[2]), maps.dtype)
        for (spin, fields), spin_weight in zip(
            fields_by_spin(spins), by_spin(weight, spins), strict=True
        ):
            if lmax < spin or self._is_zero(maps[fields]):
                modes[fields] = 0
            else:
                self._adjoint(
                    np.ascontiguousarray(maps[fields]), grid, spin, spin_weight, modes[fields]
                )
        return modes

    def add_synthesis(
        self, total: Array | None, modes: Array | RandomModes, grid: Grid, weight: Array | None
    ) -> Array:
        drawn = self.draw(modes) if isinstance(modes, RandomModes) else modes
        maps = self.synthesis(drawn, grid, SPINS, weight)
        return maps if total is None else self.add(total, maps)

    def whole(self, batches: Sequence[Array]) -> list[Array]:
        return list(batches)

    def results(self, sinks: Sequence[Sink], progress: Progress) -> Iterable[Array]:
        for sink in sinks:
            if isinstance(sink, Analysis):
                yield _analysis(self, sink)
            else:
                columns = sink.maps[sink.rows].reshape(-1, sink.maps.shape[2])
                yield self.multiply(sink.templates.reshape(len(sink.templates), -1), columns)

    def gradient_product(self, modes: Array, lmax: int) -> Array:
        # The product is (d S1 - d* S3) / 2, where d has spin 1, and S1 and S3 have spins 1 and 3.
        band_limit, modes = max(lmax_of(modes), 3), np.asarray(modes)  # spin 3 starts at l = 3
        rings, ell = gauss_rings(2 * band_limit + lmax), np.arange(band_limit + 1)
        options = {"nthreads": threads.count(), "theta": rings.theta, **rings.for_ducc()}

        def field(values: Array, spin: int, squared_factors: Array) -> Array:
            scaled = np.repeat(np.sqrt(squared_factors.clip(0)), 2 * ell + 1).astype(modes.dtype)
            scaled *= np.pad(values, (0, len(scaled) - len(values)))
            real, imaginary = ducc0.sht.synthesis(
                alm=to_alm(scaled[None]), spin=spin, lmax=band_limit, mode="GRAD_ONLY", **options
            )
            return real + 1j * imaginary

        result = self._empty((2, (lmax + 1) ** 2, modes.shape[2]), modes.dtype)
        for realisation, (e, potential) in enumerate(np.moveaxis(modes, 2, 0)):
            deflection = field(potential, 1, ell * (ell + 1))
            product = deflection * field(e, 1, (ell + 2) * (ell - 1) * (ell > 1))
            product -= deflection.conj() * field(e, 3, (ell - 2) * (ell + 3))
            maps = product.view(modes.dtype).reshape(-1, 2).T
            alm = ducc0.sht.adjoint_synthesis(
                map=maps, spin=2, lmax=lmax, ringfactor=rings.weight / 2, **options
            )
            result[..., realisation] = from_alm(alm, lmax)
        return result

    def normals(self, keys: Sequence[Key], indices: range, count: int, dtype: DTypeLike) -> Array:
        return np.array([philox.normals(key, indices, count) for key in keys], dtype)

    def draw(self, modes: RandomModes) -> Array:
        terms = (
            self.mix(roots, self.normals(keys, modes.indices, modes.shape[1], modes.dtype))
            for keys, roots in modes.components
        )
        total = functools.reduce(self.add, terms)
        if modes.factors is None:
            return total
        return self.pointwise({(field, field): modes.factors for field in range(len(total))}, total)

    def add_normals(self, batch: Array, sigma: Array, key: Key, indices: range) -> Array:
        batch += sigma[..., None] * philox.normals(key, indices, sigma.size).reshape(batch.shape)
        return batch

    def mix(self, matrices: Array, modes: Array) -> Array:
        ell = np.sqrt(np.arange(modes.shape[1])).astype(int)
        return np.einsum("mab,bmr->amr", matrices[ell].astype(modes.dtype), modes, order="C")

    def power(self, first: Array, second: Array, pairs: Sequence[tuple[int, int]]) -> Array:
        ell = np.arange(lmax_of(first) + 1)
        sums = np.zeros((len(pairs), len(ell), first.shape[2]))
        rows = [a for a in range(len(first)) if not self._is_zero(first[a])]
        columns = [b for b in range(len(second)) if not self._is_zero(second[b])]
        nonzero = [i for i, (a, b) in enumerate(pairs) if a in rows and b in columns]
        if nonzero:
            sums[nonzero] = self._sum_over_m(first, second, [pairs[i] for i in nonzero])
        sums /= (2 * ell + 1)[:, None]
        return sums

    def inner(self, first: Array, second: Array) -> Array:
        return np.einsum("fpr,fpr->r", first, second, dtype=np.float64)

    def add(self, batch: Array, fields: Array | Sequence[Array | None]) -> Array:
        for row, field in zip(batch, fields, strict=True):
            if field is not None:
                threads.elementwise(operator.iadd, row, np.broadcast_to(field, row.shape))
        return batch

    def add_templates(self, maps: Array, rows: slice, templates: Array, amplitudes: Array) -> Array:
        added = self.multiply_transposed(templates.reshape(len(templates), -1), amplitudes)
        fields: list[Array | None] = [None] * len(maps)
        fields[rows] = list(added.reshape(-1, *maps.shape[1:]))
        return self.add(maps, fields)

    def pointwise(self, entries: Entries, batch: Array, total: Array | None = None) -> Array:
        if total is None:
            total = self._empty(batch.shape, batch.dtype)
            total.fill(0)
        is_nonzero = [not self._is_zero(field) for field in batch]
        for (row, column), factors in entries.items():
            if is_nonzero[column]:
                self._add_scaled(total[row], factors, batch[column])
        return total

    def cut_rings(self, maps: Array, grid: Grid, orders: int, weight: Array) -> Array:
        return cut_by_fft(maps, grid.rings, orders, weight)

    def filter_image(self, maps: Array, factors: ImageFilter) -> Array:
        maps = np.require(maps, requirements=["C", "W"])
        for field in maps:
            if not self._is_zero(field):
                for axis, gains in enumerate(factors):
                    if np.any(gains != 1):
                        self._filter_lines(field.reshape(*map(len, factors), -1), axis, gains)
        return maps

    def multiply(self, matrix: Array, columns: Array, rows: int | None = None) -> Array:
        return matrix[:rows] @ columns

    def multiply_transposed(self, matrix: Array, columns: Array) -> Array:
        # Skip the leading rows of zeros, which are most of the rows when windows are computed.
        if self._is_zero(columns):
            return np.zeros((matrix.shape[1], columns.shape[1]))
        first = np.argmax(columns.ravel() != 0) // columns.shape[1]
        return matrix[first : len(columns)].T @ columns[first:]

    def multiply_sparse(self, matrix: sparray, columns: Array) -> Array:
        return matrix @ columns

    def multiply_blocks(self, matrix: Blocks, parts: Sequence[Array]) -> Array:
        columns = [column for part in parts for column in part]
        result = np.zeros((len(matrix.rows), matrix.shape[0], parts[0].shape[2]))
        for total, terms in zip(result, matrix.rows, strict=True):
            for column, block in terms:
                total += self.multiply(block, columns[column])
        return result

    def invert(self, matrix: Array, progress: Progress) -> Array:
        dense.invert_in_place(matrix, progress)
        return matrix

    def release(self) -> None:
        """Do nothing, because this back end keeps no memory for reuse."""

    # `SimdBackend` overrides the methods below with compiled kernels.

    def _empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        return np.empty(shape, dtype)

    def _is_zero(self, array: Array) -> bool:
        """Return whether an array is all zeros, so that the work on it can be skipped."""
        return not array.any()

    def _synthesis(
        self, modes: Array, grid: Grid, spin: int, weight: Array | None, maps: Array
    ) -> None:
        for realisation in range(maps.shape[2]):
            alm = to_alm(modes[..., realisation])
            synthesise_alm(alm, grid.rings, spin, lmax_of(modes), maps[..., realisation])
        if weight is not None:
            maps *= weight[:, None]

    def _adjoint(
        self, maps: Array, grid: Grid, spin: int, weight: Array | None, modes: Array
    ) -> None:
        lmax = lmax_of(modes)
        for realisation in range(maps.shape[2]):
            values = maps[..., realisation]
            weighted = values if weight is None else np.multiply(values, weight, dtype=maps.dtype)
            modes[..., realisation] = from_alm(adjoint_alm(weighted, grid.rings, spin, lmax), lmax)

    def _filter_lines(self, images: Array, axis: int, gains: Array) -> None:
        """Multiply the Fourier transform of `images` along one axis by `gains`, in place."""
        lines = np.moveaxis(images, axis, -1)
        series = fft.rfft(lines, workers=threads.count())
        series *= gains[: series.shape[-1]].astype(images.dtype)
        lines[...] = fft.irfft(series, len(gains), overwrite_x=True, workers=threads.count())

    def _sum_over_m(self, first: Array, second: Array, pairs: Sequence[tuple[int, int]]) -> Array:
        starts = np.arange(lmax_of(first) + 1) ** 2
        products = (np.multiply(first[a], second[b], dtype=np.float64) for a, b in pairs)
        return np.array([np.add.reduceat(product, starts) for product in products])

    def _add_scaled(self, total: Array, factors: Array, values: Array) -> None:
        total += factors[:, None] * values


def _analysis(backend: DuccBackend, sink: Analysis) -> Array:
    """Return a sink's modes. Those of the spins that are not read are left zero."""
    maps, grid, lmax, spins, weight, unread = sink
    if not 0 < len({*spins} & {*unread}) < len(spins):
        return backend.adjoint(maps, grid, lmax, spins, weight)
    (maps,) = backend.whole([maps])
    fields: list[Array | None] = [None] * len(maps)
    for (spin, rows), own in zip(fields_by_spin(spins), by_spin(weight, spins), strict=True):
        if spin not in unread:
            fields[rows] = list(backend.adjoint(maps[rows], grid, lmax, [spin], own))
    return backend.stack(fields, maps.dtype)


def cut_by_fft(maps: Array, rings: Rings, orders: int, weight: Array) -> Array:
    """Do `Backend.cut_rings` in place, with an FFT of each ring."""
    for start, count, length in np.c_[rings.start, rings.count, rings.length].tolist():
        ring = slice(start, start + count)
        ring_weight = weight[ring, None]
        series = np.fft.rfft(maps[:, ring] * ring_weight, length, axis=1)
        series[:, :orders] = 0
        maps[:, ring] = np.fft.irfft(series, length, axis=1)[:, :count] * ring_weight
    return maps


def synthesise_alm(alm: Array, rings: Rings, spin: int, lmax: int, maps: Array) -> Array:
    """Fill and return `maps`, of shape (field, pixel), from complex a_lm in healpy's order."""
    options = _options(rings, spin, lmax)
    if rings.are_whole:
        ducc0.sht.synthesis(alm=alm, map=maps, **options, **rings.for_ducc())
    else:
        _fill_patch(maps, ducc0.sht.alm2leg(alm=alm, **options), rings)
    return maps


def adjoint_alm(maps: Array, rings: Rings, spin: int, lmax: int) -> Array:
    """Return the complex a_lm that the transpose of `synthesise_alm` makes of one set of maps."""
    options = _options(rings, spin, lmax)
    if rings.are_whole:
        return ducc0.sht.adjoint_synthesis(map=maps, **options, **rings.for_ducc())
    return ducc0.sht.leg2alm(leg=ring_series(maps, rings, lmax), **options)


def ring_series(maps: Array, rings: Rings, mmax: int, some: slice = slice(None)) -> Array:
    """Return F_m = sum over a ring's pixels of map exp(-i m phi), for each ring and m <= `mmax`.

    `maps` has the shape (map, pixel), and holds only the pixels of the rings in the slice `some`.
    The result has the shape (map, ring, m).
    """
    options = {"mmax": mmax, "nthreads": threads.count()}
    if rings.are_whole:
        return ducc0.sht.map2leg(map=maps, **rings.for_ducc(some), **options)
    first, stop, _ = some.indices(len(rings))
    images = maps.reshape(len(maps), stop - first, -1)
    series = np.empty((*images.shape[:2], mmax + 1), np.result_type(maps, np.complex64))
    for top in range(0, stop - first, _RINGS_AT_ONCE):
        rows = slice(top, min(top + _RINGS_AT_ONCE, stop - first))
        whole = np.pad(images[:, rows], [(0, 0), (0, 0), (0, rings.length[0] - rings.count[0])])
        places = rings.for_ducc(slice(first + rows.start, first + rows.stop))
        series[:, rows] = ducc0.sht.map2leg(map=whole.reshape(len(maps), -1), **places, **options)
    return series


def _fill_patch(maps: Array, series: Array, rings: Rings) -> None:
    """Fill the maps of a patch, of shape (map, pixel), from each ring's Fourier coefficients."""
    count = int(rings.count[0])
    for top in range(0, len(rings), _RINGS_AT_ONCE):
        rows = slice(top, top + _RINGS_AT_ONCE)
        places = rings.for_ducc(rows)
        whole = ducc0.sht.leg2map(leg=series[:, rows], **places, nthreads=threads.count())
        images = whole.reshape(len(maps), -1, rings.length[0])[..., :count]
        maps[:, count * rows.start : count * rows.stop] = images.reshape(len(maps), -1)


def to_alm(modes: Array) -> Array:
    """Convert real modes, with shape (field, mode), to complex a_lm in healpy's order."""
    lmax = lmax_of(modes)
    rows = _alm_rows(lmax)
    alm = np.empty((len(modes), len(rows)), np.result_type(modes, np.complex64))
    alm.real = modes[:, rows]
    alm.imag[:, : lmax + 1] = 0
    alm.imag[:, lmax + 1 :] = modes[:, rows[lmax + 1 :] + 1]
    alm[:, lmax + 1 :] *= math.sqrt(0.5)
    return alm


def from_alm(alm: Array, lmax: int) -> Array:
    """Convert complex a_lm to real modes, with shape (field, mode). `alm` is overwritten."""
    parts = alm.view(alm.real.dtype)
    parts[:, 2 * (lmax + 1) :] *= math.sqrt(2)
    return parts.take(_alm_places(lmax), axis=1)


@functools.lru_cache(maxsize=2)
def _alm_rows(lmax: int) -> Array:
    """Return, for each complex a_lm, the index of its real part in an array of real modes."""
    squares = np.arange(lmax + 1) ** 2
    return np.concatenate([squares[m:] + max(2 * m - 1, 0) for m in range(lmax + 1)])


@functools.lru_cache(maxsize=2)
def _alm_places(lmax: int) -> Array:
    """Return the indices that reorder complex a_lm into real modes sorted by l.

    They index the a_lm array when it is viewed as alternating real and imaginary parts.
    """
    rows, places = _alm_rows(lmax), np.empty((lmax + 1) ** 2, np.intp)
    places[rows] = 2 * np.arange(len(rows))
    places[rows[lmax + 1 :] + 1] = 2 * np.arange(lmax + 1, len(rows)) + 1
    return places


def fields_by_spin(spins: Sequence[int]) -> Iterator[tuple[int, slice]]:
    """Yield each spin with its slice of the fields: one field for spin 0, and otherwise two."""
    start = 0
    for spin in spins:
        stop = start + (2 if spin else 1)
        yield spin, slice(start, stop)
        start = stop


def by_spin(weight: Any, spins: Sequence[int]) -> list[Any]:
    """Return a list with one pixel weight map, or None, for each entry of `spins`.

    `weight` is None, a single map for all spins, or an array with one map for each spin.
    """
    return [weight] * len(spins) if weight is None or weight.ndim == 1 else list(weight)


def _options(rings: Rings, spin: int, lmax: int) -> dict[str, object]:
    """Return the keyword arguments for the Legendre step of one of ducc0's transforms."""
    return {"spin": spin, "lmax": lmax, "nthreads": threads.count(), "theta": rings.theta}
