"""QML's filter (its linear map from pixels to modes), computed with dense matrices.

The filtered modes are v = Y' inverse(Cw) x, where x is the map and Y is the harmonic synthesis.
Cw = Y Sw Y' + Nw is the covariance that the weights assume, with signal Sw and noise Nw
(Efstathiou 2006, sections 3.1 and 4.2). Any Cw gives an unbiased estimator, because the band-power
windows are computed for the actual filter.

Cw is inverted in harmonic space or in the space of the data, whichever needs the smaller matrix. In
both cases the filter first compresses the maps. It then applies one dense matrix for each group of
fields that are correlated in Cw.

On a CAR grid, Y includes the pixel window, which acts on the signal and not on the noise.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from mcsim import backends
from mcsim.base.arrays import Array, Arrays
from mcsim.base.cache import SetupCache, Tasks, step
from mcsim.base.progress import Progress
from mcsim.filters.base import Group, fields_of, span_of
from mcsim.filters.compression import Compression
from mcsim.grids.grid import Grid
from mcsim.grids.healpix import Healpix
from mcsim.observation.model import ChannelModel
from mcsim.observation.noise.terms import WhiteNoise
from mcsim.sphere import modes, pixels, transforms
from mcsim.sphere.labels import SPECTRA, STOKES, TEB, Field, T
from mcsim.sphere.wick import UnitModes

# Noise below this fraction of the largest C_l would make Cw nearly singular.
_LEAST_NOISE = 1e-11
# In that case the weights assume extra noise, of this fraction of the largest C_l. On a sky with no
# B, the leakage from E into B then stays well above the rounding errors of single precision.
_NOISE_FLOOR = 1e-7
_SIGNAL_FLOOR = 1e-12  # added to Sw, relative to the signal and noise, to make Sw invertible
_RANK_CUT = 1e-10
_NO_VARIANCE = 1e-22  # data with less than this fraction of the largest variance are left out
_LEAST_DIPOLE = 1e-9  # in sigma per µK; even the CMB's monopole is then only 0.01 sigma
_COLUMNS_PER_TASK = 64


@dataclass(frozen=True)
class InverseCovariance:
    """QML's filter, which weights maps by their inverse covariance and returns harmonic modes.

    It compresses the maps, and multiplies the result by dense matrices. It always works in double
    precision, because large terms in that product must cancel to one part in 1e8.
    """

    lmax: int
    compression: Compression
    matrices: Mapping[Group, Array]  # each with shape (field, mode, data point of the group)

    @property
    def groups(self) -> tuple[Group, ...]:
        return tuple(self.matrices)

    def apply(self, maps: Array, lmax: int) -> Array:
        backend, count = backends.current(), modes.mode_count(lmax)
        used = {field: maps[TEB.index(field)] for field in fields_of(self)}
        data = self.compression.apply(_batch(used))
        filtered = {}
        for group, matrix in self.matrices.items():
            stacked = data[span_of(group)].reshape(-1, maps.shape[2])
            for field, rows in zip(group, matrix, strict=True):
                filtered[field] = backend.multiply(rows, stacked, count)
        return _batch(filtered)

    def adjoint(self, values: Array) -> Array:
        backend, width = backends.current(), values.shape[2]
        data: dict[Field, Array] = {}
        for group, matrix in self.matrices.items():
            parts = [
                backend.multiply_transposed(rows, values[TEB.index(field)])
                for field, rows in zip(group, matrix, strict=True)
            ]
            stacked = sum(parts[1:], parts[0])
            data |= zip(group, stacked.reshape(len(group), -1, width), strict=True)
        return self.compression.adjoint(_batch(data))


def noise_floor(channel: ChannelModel) -> Array:
    """Return the extra white noise that QML's weights assume, to keep the covariance invertible.

    The result is a variance per pixel in µK², for each of T, Q and U. It is nonzero if the true
    noise is very low. It is also nonzero if the map-maker filters the maps, because filtering
    leaves some modes with no noise.
    """
    largest = modes.peak_of_spin(channel.signal[[TEB.row(field, field) for field in TEB]])
    scale = np.where(largest > 0, largest, 1) / channel.grid.mean_area
    white = channel.noise.within_pixels
    if white is None or channel.map_filter:
        return _NOISE_FLOOR * scale
    variances = zip(pixels.diagonal(white.covariance), channel.kept_by_stokes, strict=True)
    medians = np.array([np.median(variance[kept]) for variance, kept in variances])
    return _NOISE_FLOOR * scale * (medians < _LEAST_NOISE * scale)


def inverse_noise(channel: ChannelModel, groups: Sequence[Group], cache: SetupCache) -> Array:
    """Return the inverse of the white noise that QML's weights assume, in each pixel.

    It is a matrix over T, Q and U, or the diagonal of that matrix.
    """
    noise = channel.noise.white, noise_floor(channel)
    return cache.once(_inverse_noise, channel.mask, *noise, groups)


def in_mode_space(
    channel: ChannelModel,
    compression: Compression,
    groups: Sequence[Group],
    lmax: int,
    no_dipole: bool,
    cache: SetupCache,
) -> InverseCovariance:
    """Build QML's filter (from pixels to modes) by inverting a matrix in harmonic space.

    Let Sw and Nw be the signal and noise covariances that the weights assume, and Y the harmonic
    synthesis. `compression` must apply Y' inverse(Nw) to a map x. By Woodbury's identity, the
    filtered modes are then

        v = inverse(Sw) inverse(inverse(Sw) + A) Y' inverse(Nw) x,  with  A = Y' inverse(Nw) Y.

    `compression` may also subtract templates that are fitted with the weight inverse(Nw). That is
    the same as giving the templates infinite variance in Nw.
    """
    shared, matrices = (channel.grid, compression, lmax, no_dipole, cache.progress), {}
    for group in groups:
        signal = TEB.matrices(channel.signal)[:, span_of(group), span_of(group)]
        matrices[group] = cache.once(_among_modes, group, signal, *shared)
    return InverseCovariance(lmax, compression, matrices)


@step("QML weights", version=1)
def _inverse_noise(
    mask: Array, white: WhiteNoise | None, floor: Array, groups: Sequence[Group]
) -> Array:
    """Return the inverse of the white noise covariance plus `floor`, in each unmasked pixel.

    Correlations between fields in different `groups` are ignored.
    """
    kept, kept_by_stokes = pixels.in_any(mask), pixels.by_stokes(mask > 0)
    covariance = white.covariance if white else np.zeros((len(STOKES), len(kept)))
    inverse = np.zeros_like(covariance)
    for span in map(span_of, groups):
        if covariance.ndim == 2:
            inverse[span, kept] = 1 / (covariance[span, kept] + floor[span, None])
        else:
            block = covariance[span, span][..., kept].T + np.diag(floor[span])
            used = kept_by_stokes[span, kept].T
            block = np.where(used[:, :, None] & used[:, None], block, np.eye(used.shape[1]))
            inverse[span, span][..., kept] = np.linalg.inv(block).T
    return inverse * kept_by_stokes


@step("QML matrix of modes", version=1)
def _among_modes(
    group: Group,
    signal: Array,
    grid: Grid,
    compression: Compression,
    lmax: int,
    no_dipole: bool,
    progress: Progress,
) -> Array:
    """Return the matrix that turns the modes of inverse-noise-weighted maps into QML's modes.

    The matrix is inverse(S) inverse(inverse(S) + A), with rows up to `lmax`. A is the inverse noise
    covariance in harmonic space. S is `signal`, the signal covariance that the weights assume for
    the fields of `group`, with shape (l, field, field).
    """
    size = compression.size
    matrix = _information(UnitModes(len(signal) - 1, grid), compression, group, progress)
    floor = _SIGNAL_FLOOR * (signal.diagonal(0, 1, 2) + 1 / matrix.diagonal().max())
    prior = np.linalg.inv(signal + floor[..., None] * np.eye(len(group)))
    if no_dipole and T in group:
        prior[:2, group.index(T)] = prior[:2, :, group.index(T)] = 0  # infinite variance
    blocks = matrix.reshape(len(group), size, len(group), size)
    blocks[:, np.arange(size), :, np.arange(size)] += modes.per_mode(prior.T).T
    rows = backends.current().invert(matrix, progress).reshape(len(group), size, -1)
    for ell in range(lmax + 1):
        part = rows[:, ell**2 : (ell + 1) ** 2]
        part[...] = np.tensordot(prior[ell], part, axes=1)
    return rows[:, : modes.mode_count(lmax)]


def _information(
    units: UnitModes, compression: Compression, group: Group, progress: Progress
) -> Array:
    """Return the inverse noise covariance in harmonic space, for one group of fields."""
    size = compression.size
    matrix = np.empty((len(group), size, len(group) * size))
    for task in progress.steps("QML matrix", range(units.tasks)):
        for batch in units.batches(task):
            for rows, field in zip(matrix, group, strict=True):
                unit = modes.alone(field, units.modes(batch), np.float64)
                columns = compression.apply(transforms.sky_synthesis(unit, units.grid))
                rows[batch.start : batch.stop] = _as_rows(columns[span_of(group)], len(batch))
    return matrix.reshape(len(group) * size, -1)


def in_data_space(
    channel: ChannelModel,
    compression: Compression,
    groups: Sequence[Group],
    lmax: int,
    no_dipole: bool,
    cache: SetupCache,
) -> InverseCovariance:
    """Build QML's filter (from pixels to modes) by inverting the compressed data's covariance.

    Let x be the maps, Z their compression, F the map-maker's filter, and Y the harmonic synthesis.
    Let Cw be the covariance that the weights assume for the maps before F. The filtered modes are

        (Z F Y)' inverse(Z F Cw F' Z') Z x.

    This works for any Z, any F and any noise.
    """
    within = [
        spectrum for spectrum in SPECTRA if any(set(spectrum) <= set(group) for group in groups)
    ]
    theory = TEB.only(within, channel.theory) if len(groups) > 1 else channel.theory
    shared = replace(channel, theory=theory), compression, lmax, no_dipole
    matrices = {group: cache.gather(_among_data, group, *shared) for group in groups}
    return InverseCovariance(lmax, compression, matrices)


@step("QML matrix", version=1)
def _among_data(
    group: Group, channel: ChannelModel, compression: Compression, lmax: int, no_dipole: bool
) -> Tasks[Array]:
    """Compute the matrix from the compressed data to QML's filtered modes, for a group of fields.

    The matrix is R' inverse(C), where R is the response of the data to the sky's modes, and C is
    the covariance of the data. R and C are built with one row for each data point.
    """
    floor = noise_floor(channel)[:, None] * channel.kept_by_stokes
    size, span = compression.size, span_of(group)
    width = backends.current().batch_width(channel.grid, channel.lmax, _COLUMNS_PER_TASK)
    starts = range(0, size, _COLUMNS_PER_TASK)

    def columns(field: Field, start: int, count: int) -> tuple[Array, Array]:
        maps = unfiltered = compression.adjoint(_batch({field: np.eye(size, width, -start)}))
        if channel.map_filter:
            maps = channel.map_filter.adjoint(backends.current().stack(unfiltered, np.float64))
        seen = transforms.sky_adjoint(maps, channel.grid, channel.lmax)
        response = _as_rows(seen[span, : modes.mode_count(lmax)], count)
        if no_dipole and T in group and channel.grid.image_window:
            # A real dipole lacks the ringing that the pixel window puts at the image's edges.
            dipoles = transforms.adjoint(maps[:1], channel.grid, 1, spins=[0])
            response[:, : modes.mode_count(1)] = _as_rows(dipoles, count)
        signal = modes.mix(TEB.matrices(channel.signal), seen)
        total = transforms.sky_synthesis(signal, channel.grid)
        total = channel.noise.add_covariance(total, maps)
        total = channel.map_filter.apply(total) if channel.map_filter else total
        if floor.any():
            total = pixels.product(floor, unfiltered, total)
        return _as_rows(compression.apply(total)[span], count), response

    def work(task: int) -> Arrays:
        field, start = group[task // len(starts)], starts[task % len(starts)]
        stop = min(start + _COLUMNS_PER_TASK, size)
        parts = [
            columns(field, first, min(width, stop - first)) for first in range(start, stop, width)
        ]
        covariance, response = map(np.vstack, zip(*parts, strict=True))
        return {"covariance": covariance, "response": response}

    def combine(pieces: Iterator[Arrays]) -> Array:
        data, row = len(group) * size, 0
        covariance = np.empty((data, data))
        response = np.empty((data, len(group) * modes.mode_count(lmax)))
        for piece in pieces:
            rows = slice(row, row + len(piece["covariance"]))
            row = rows.stop
            covariance[rows], response[rows] = piece["covariance"], piece["response"]
        solution = _solve(covariance, response, channel.grid, no_dipole and T in group)
        return solution.reshape(len(group), -1, data)

    return Tasks(len(group) * len(starts), work, combine)


def _solve(covariance: Array, response: Array, grid: Grid, no_dipole: bool) -> Array:
    """Return response' inverse(covariance), the matrix from the data to QML's filtered modes.

    `response` is the response of the data to the sky's modes. A data point that is a linear
    combination of others is left out. With `no_dipole`, T's monopole and dipole
    (the first four columns of `response`) are projected out.
    """
    variance = covariance.diagonal()
    varies = variance > _NO_VARIANCE * variance.max()
    scale = np.divide(1, np.sqrt(variance.clip(0)), out=np.zeros(len(variance)), where=varies)
    covariance *= scale
    covariance *= scale[:, None]
    factor, order, rank, _ = linalg.lapack.dpstrf(covariance.T, _RANK_CUT, lower=1, overwrite_a=1)
    used, factor = order[:rank] - 1, np.asfortranarray(factor[:rank, :rank])
    whitened = linalg.solve_triangular(factor, response[used] * scale[used, None], lower=True)
    if no_dipole:
        templates = _basis_of_dipoles(whitened[:, : modes.mode_count(1)], grid)
        whitened -= templates @ (templates.T @ whitened)
    solved = linalg.solve_triangular(factor, whitened, lower=True, trans="T", overwrite_b=True)
    solution = np.zeros(response.shape[::-1])
    solution[:, used] = solved.T * scale[used]
    return solution


def _basis_of_dipoles(whitened: Array, grid: Grid) -> Array:
    """Return orthonormal columns that span the whitened data of the monopole and the dipole.

    A map-maker's filter may have removed some of them, and left only rounding errors. To project
    those out would discard good data. Stored HEALPix campaigns need their weights unchanged.
    """
    if isinstance(grid, Healpix):
        return np.linalg.qr(whitened)[0]
    basis, sizes, _ = np.linalg.svd(whitened, full_matrices=False)
    return basis[:, sizes > _LEAST_DIPOLE]


def _batch(fields: Mapping[Field, Array]) -> Array:
    """Stack the given fields in a double-precision array, with zeros for the missing fields."""
    return backends.current().stack([fields.get(field) for field in TEB], np.float64)


def _as_rows(batch: Array, count: int) -> Array:
    """Return a copy of the first `count` realisations of a batch, each flattened to one row."""
    return np.array(batch[..., :count].reshape(-1, count).T, order="C")
