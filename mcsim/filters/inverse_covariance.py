"""QML's filter v = Y' inverse(Cw) x, by whichever of two routes needs the smaller matrix.

Either way it is a compression followed by one dense matrix for each group of fields that Cw ties
together. Any Cw gives an unbiased estimator, because the windows are those of the filter as built.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from mcsim.arrays import Array
from mcsim.backends.simd import buffers
from mcsim.filters.compression import Compression, Harmonic
from mcsim.observation.model import Sky
from mcsim.sphere import dense, grid, modes, pixels, transforms
from mcsim.sphere.wick import Probes
from mcsim.workshop import Arrays, Workshop

Group = tuple[int, ...]  # consecutive fields

# Both are shares of the largest C_l. Less noise than the first leaves Cw too near singular. With
# the second, what leaks from E into an empty B stays well above the rounding of single precision.
_LEAST_NOISE = 1e-11
_NOISE_FLOOR = 1e-7
_SIGNAL_FLOOR = 1e-12  # of the noise: it makes Sw invertible, and changes nothing else
_RANK_CUT = 1e-10
_COLUMNS_PER_TASK = 64


@dataclass(frozen=True)
class InverseCovariance:
    key: str
    lmax: int
    compression: Compression
    matrices: Mapping[Group, Array]  # (field, mode, the group's data)

    @property
    def fields(self) -> Group:
        return sum(self.matrices, ())

    def apply(self, maps: Array, lmax: int) -> Array:
        # Always double: the matrices cancel the large modes of the data to one part in 1e8.
        used = _span(self.fields)
        wide = buffers.empty(maps.shape, np.float64)
        wide[: used.start], wide[used], wide[used.stop :] = 0, maps[used], 0
        data = self.compression.apply(wide)
        result = buffers.zeros((3, modes.mode_count(lmax), maps.shape[2]), np.float64)
        for group, matrix in self.matrices.items():
            stacked = data[_span(group)].reshape(-1, maps.shape[2])
            if not transforms.is_zero(stacked):
                for field, rows in zip(group, matrix, strict=True):
                    dense.multiply(rows[: result.shape[1]], stacked, result[field])
        return result

    def adjoint(self, values: Array) -> Array:
        data = buffers.zeros((3, self.compression.size, values.shape[2]), np.float64)
        for group, matrix in self.matrices.items():
            stacked = data[_span(group)].reshape(-1, values.shape[2])
            for field, rows in zip(group, matrix, strict=True):
                # Probes are zero but for a few rows, and so cost next to nothing.
                if not transforms.is_zero(values[field]):
                    first = np.argmax(values[field].ravel() != 0) // values.shape[2]
                    stacked += rows[first : values.shape[1]].T @ values[field, first:]
        return self.compression.adjoint(data)


def _span(group: Group) -> slice:
    return slice(group[0], group[-1] + 1)


def noise_floor(sky: Sky) -> Array:
    """The variance per pixel (T, Q, U) that Cw is given on top of a noise that is too low."""
    largest = np.array([sky.signal[0].max(), *[sky.signal[1:3].max()] * 2])
    scale = np.where(largest > 0, largest, 1) / grid.pixel_area(sky.nside)
    if sky.noise.white is None:
        return _NOISE_FLOOR * scale
    variance = pixels.diagonal(sky.noise.white.covariance)[:, sky.mask > 0]
    return _NOISE_FLOOR * scale * (np.median(variance, axis=1) < _LEAST_NOISE * scale)


def in_mode_space(
    sky: Sky, groups: list[Group], lmax: int, no_dipole: bool, key: str, workshop: Workshop
) -> InverseCovariance:
    """Woodbury's identity: v = inverse(Sw) inverse(inverse(Sw) + A) Y' inverse(Nw) x.

    A is Y' inverse(Nw) Y. The noise must be independent between pixels.
    """
    weight = workshop.once("QML weights", key, lambda: {"weight": _inverse_noise(sky, groups)})
    compression = Harmonic(weight["weight"], sky.lmax)

    def solve(group: Group) -> Arrays:
        matrix = _information(sky, compression, group, workshop)
        span, size = _span(group), compression.size
        signal = modes.field_matrices(sky.signal)[:, span, span]
        floor = _SIGNAL_FLOOR * (signal.diagonal(0, 1, 2) + 1 / matrix.diagonal().max())
        prior = np.linalg.inv(signal + floor[..., None] * np.eye(len(group)))
        if no_dipole and 0 in group:
            prior[:2, 0] = prior[:2, :, 0] = 0  # infinite variance
        blocks = matrix.reshape(len(group), size, len(group), size)
        blocks[:, np.arange(size), :, np.arange(size)] += modes.per_mode(prior.T).T
        dense.invert_in_place(matrix, workshop)
        rows = matrix.reshape(len(group), size, -1)
        for ell in range(lmax + 1):
            part = rows[:, ell**2 : (ell + 1) ** 2]
            part[...] = np.tensordot(prior[ell], part, axes=1)
        return {"matrix": rows[:, : modes.mode_count(lmax)]}

    matrices = {
        group: workshop.once("QML matrix", f"{key}{group}", partial(solve, group))["matrix"]
        for group in groups
    }
    return InverseCovariance(key, lmax, compression, matrices)


def _inverse_noise(sky: Sky, groups: list[Group]) -> Array:
    kept, floor, white = sky.mask > 0, noise_floor(sky), sky.noise.white
    covariance = white.covariance if white else np.zeros((3, len(kept)))
    inverse = np.zeros_like(covariance)
    for span in map(_span, groups):
        if covariance.ndim == 2:
            inverse[span, kept] = 1 / (covariance[span, kept] + floor[span, None])
        else:
            block = covariance[span, span][..., kept].T + np.diag(floor[span])
            inverse[span, span][..., kept] = np.linalg.inv(block).T
    return inverse


def _information(sky: Sky, compression: Harmonic, group: Group, workshop: Workshop) -> Array:
    """A, by applying it to unit modes."""
    size, probes = compression.size, Probes(sky.lmax, sky.batch_width)
    matrix = np.empty((len(group), size, len(group) * size))
    for task in workshop.steps("QML matrix", range(probes.tasks)):
        for batch in probes.batches(task):
            for rows, field in zip(matrix, group, strict=True):
                maps = transforms.synthesis(probes.modes(batch, field, np.float64), sky.nside)
                columns = compression.apply(maps)[_span(group), :, : len(batch)]
                rows[batch.start : batch.stop] = columns.reshape(-1, len(batch)).T
    return matrix.reshape(len(group) * size, -1)


def in_data_space(
    sky: Sky,
    compression: Compression,
    groups: list[Group],
    lmax: int,
    no_dipole: bool,
    key: str,
    workshop: Workshop,
) -> InverseCovariance:
    """v = (D Y)' inverse(D Cw D') D x, for any compression and any noise."""
    if len(groups) > 1:
        sky = replace(sky, theory=sky.theory * (np.arange(6) < 3)[:, None])
    floor = noise_floor(sky)[:, None] * (sky.mask > 0)
    size, width = compression.size, sky.batch_width
    starts = range(0, size, _COLUMNS_PER_TASK)

    def columns(group: Group, field: int, start: int, count: int) -> tuple[Array, Array]:
        unit = buffers.zeros((3, size, width), np.float64)
        unit[field, start + np.arange(count), np.arange(count)] = 1
        maps = compression.adjoint(unit)
        seen = transforms.adjoint(maps, sky.lmax)
        response = seen[_span(group), : modes.mode_count(lmax), :count].reshape(-1, count).T.copy()
        total = transforms.synthesis(modes.mix(modes.field_matrices(sky.signal), seen), sky.nside)
        sky.noise.add_covariance(total, maps)
        if floor.any():
            pixels.add_product(total, floor, maps)
        covariance = compression.apply(total)[_span(group), :, :count]
        return covariance.reshape(-1, count).T.copy(), response

    def work(group: Group, task: int) -> Arrays:
        field, start = group[task // len(starts)], starts[task % len(starts)]
        stop = min(start + _COLUMNS_PER_TASK, size)
        parts = [columns(group, field, s, min(width, stop - s)) for s in range(start, stop, width)]
        covariance, response = map(np.vstack, zip(*parts, strict=True))
        return {"covariance": covariance, "response": response}

    def combine(group: Group, pieces: Iterator[Arrays]) -> Arrays:
        data, row = len(group) * size, 0
        covariance = np.empty((data, data))
        response = np.empty((data, len(group) * modes.mode_count(lmax)))
        for piece in pieces:
            rows = slice(row, row := row + len(piece["covariance"]))
            covariance[rows], response[rows] = piece["covariance"], piece["response"]
        solution = _solve(covariance, response, no_dipole and 0 in group)
        return {"matrix": solution.reshape(len(group), -1, data)}

    matrices = {
        group: workshop.gather(
            "QML matrix",
            f"{key}{group}",
            len(group) * len(starts),
            partial(work, group),
            partial(combine, group),
        )["matrix"]
        for group in groups
    }
    return InverseCovariance(key, lmax, compression, matrices)


def _solve(covariance: Array, response: Array, no_dipole: bool) -> Array:
    """response' inverse(covariance), on those data that the others do not determine."""
    variance = covariance.diagonal()
    scale = np.divide(1, np.sqrt(variance.clip(0)), out=np.zeros(len(variance)), where=variance > 0)
    covariance *= scale
    covariance *= scale[:, None]
    factor, order, rank, _ = linalg.lapack.dpstrf(covariance.T, _RANK_CUT, lower=1, overwrite_a=1)
    used, factor = order[:rank] - 1, np.asfortranarray(factor[:rank, :rank])
    whitened = linalg.solve_triangular(factor, response[used] * scale[used, None], lower=True)
    if no_dipole:
        templates = np.linalg.qr(whitened[:, :4])[0]
        whitened -= templates @ (templates.T @ whitened)
    solved = linalg.solve_triangular(factor, whitened, lower=True, trans="T", overwrite_b=True)
    solution = np.zeros(response.shape[::-1])
    solution[:, used] = solved.T * scale[used]
    return solution
