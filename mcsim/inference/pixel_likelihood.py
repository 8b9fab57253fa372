"""The exact likelihood of the maps at low l: -2 ln L = d' inverse(C) d + ln det C.

Each channel's map is weighted by its mask and hits. The data d are the harmonic modes of these
maps, within a range of l. Their covariance C is exact, and is factorised on a grid of one or two
parameters.

A real map also has power above lmax, and averaging over its pixels turns some E into B. The fit to
a real map leaves out the linear combinations of d that these two effects would bias.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from mcsim import backends
from mcsim.base.arrays import Array, Arrays, read_only
from mcsim.base.cache import SetupCache, Tasks, step
from mcsim.base.errors import InputError
from mcsim.filters.compression import Compression, Harmonic, hits_per_pixel, without_templates
from mcsim.filters.templates import Templates
from mcsim.inference import fitter
from mcsim.inference.fitter import Fitted
from mcsim.inference.pixel_response import PixelResponse, of_real_sky
from mcsim.inference.sky_model import SkyModel
from mcsim.observation.model import ObservationModel
from mcsim.observation.noise.terms import covariance_times
from mcsim.observation.real_sky import RealSky
from mcsim.sphere import modes, wick
from mcsim.sphere.labels import TEB, Field, T

MOST_PARAMETERS = 2
MOST_DATA = 3000
SKIES_AT_ONCE = 1024  # limits the size of temporary arrays
SKIES_IN_A_GROUP = 16_384  # they share each factorisation, and are stored together
POINTS = {1: 101, 2: 46}  # along each axis of the grid
_LEAST_VARIANCE = 1e-9  # a combination of the data that varies less is determined by the rest
_ROUNDING = 1e-11  # a datum with a smaller relative rms was removed by a map-maker's filter
_LEAST_SHAPE = 1e-7  # smaller relative singular values of the spectra on the grid are dropped
_MOST_BIAS = 0.05  # the largest bias, in sigma, that a real sky may cause in a parameter
_TOLERANCES = 0.1 / 2.0 ** np.arange(12)  # limits on the excess variance from a real sky


@dataclass(frozen=True)
class Data:
    """Says which harmonic modes of the weighted maps form the pixel likelihood's data vector."""

    observation: ObservationModel
    compressions: Mapping[str, Compression]
    fields: tuple[Field, ...]  # of each channel
    ell: tuple[int, int]

    @classmethod
    def of(
        cls,
        observation: ObservationModel,
        fields: Sequence[Field],
        ell: tuple[int, int],
        cache: SetupCache,
    ) -> "Data":
        """Define the data vector for these fields and multipoles.

        The monopole and dipole of T are removed.
        """
        compressions = {}
        for name, channel in observation.channels.items():
            weight = channel.kept_by_stokes * hits_per_pixel(channel)
            inner = Harmonic(channel.grid, read_only(weight[:2].copy()), ell[1])
            dipole = Templates().with_dipole(T in fields, channel)
            compressions[name] = without_templates(inner, dipole, channel.grid, weight, cache)[0]
        return cls(observation, compressions, tuple(fields), ell)

    @property
    def modes(self) -> range:
        return range(self.ell[0] ** 2, modes.mode_count(self.ell[1]))

    def of_channel(self, name: str, maps: Array) -> Array:
        """Return the harmonic modes of one channel's `maps` that the pixel likelihood uses.

        The shape is (mode, realisation).
        """
        alm = np.asarray(self.compressions[name].apply(maps), float)
        return alm[[*map(TEB.index, self.fields)], self.modes.start :].reshape(-1, maps.shape[2])

    def of_splits(self, splits: Mapping[str, Sequence[Array]]) -> Array:
        """Return the data vector of the likelihood, averaged over each channel's data splits."""
        by_channel = [
            np.mean([self.of_channel(name, maps) for maps in splits[name]], axis=0)
            for name in self.compressions
        ]
        return np.concatenate(by_channel)


@step("covariances of the pixel likelihood", version=1, shapes_samples=False)
def _covariances(data: Data, signals: Array, response: PixelResponse) -> Tasks[Arrays]:
    """Compute covariance matrices of the pixel likelihood's data vector.

    The first matrix is that of the noise. One more follows for each set of spectra in `signals`,
    which already include the beams. `response` takes the signal's modes to the pixels.
    """
    observation, backend = data.observation, backends.current()
    schedule = wick.Schedule(len(data.modes), response.grid, data.ell[1])
    columns = list(itertools.product(data.compressions, data.fields, range(schedule.tasks)))

    def seen(name: str, maps: Array) -> Array:
        map_filter = observation.channels[name].map_filter
        return data.of_channel(name, map_filter.apply(maps) if map_filter else maps)

    def of_batch(source: str, field: Field, batch: range) -> Array:
        channel, unit = observation.channels[source], schedule.empty(data.ell[1])
        unit[np.add(batch, data.modes.start), range(len(batch))] = 1
        maps = data.compressions[source].adjoint(modes.alone(field, unit, np.float64))
        maps = channel.map_filter.adjoint(maps) if channel.map_filter else maps
        noise = seen(source, covariance_times(channel.noise, maps))
        sky = response.adjoint(maps, signals.shape[-1] - 1)
        products = [np.concatenate([noise * (name == source) for name in data.compressions])]
        for signal in signals:
            by_channel = []
            for name in data.compressions:
                mixed = modes.mix(
                    observation.fields.block(signal, name, source), backend.stack(sky, float)
                )
                by_channel.append(seen(name, response.apply(mixed)))
            products.append(np.concatenate(by_channel))
        return np.array(products)[..., : len(batch)]

    def work(task: int) -> Arrays:
        source, field, part = columns[task]
        return {
            "columns": np.concatenate(
                [of_batch(source, field, b) for b in schedule.batches(part)], axis=2
            )
        }

    def combine(pieces: Iterator[Arrays]) -> Arrays:
        return {"matrices": np.concatenate([piece["columns"] for piece in pieces], axis=2)}

    return Tasks(len(columns), work, combine)


@dataclass(frozen=True)
class PixelLikelihood:
    """The exact Gaussian likelihood of the maps' low multipoles, on a grid of parameters.

    The data are whitened so that their covariance is the identity at the true parameters. At other
    grid points, a linear combination of the matrices `shapes` is added to it, with the coefficients
    `amounts`.
    """

    sky: SkyModel
    data: Data
    sigma: Array  # each parameter's error, from the Fisher matrix at the true parameters
    axes: Sequence[Array]  # the grid's values of each parameter, which include the true value
    whitening: Array  # the matrix that turns C into the identity at the true parameters
    shapes: Array  # (shape, datum, datum): a basis for the changes of the whitened C
    amounts: Array  # (point of the grid, shape)

    @classmethod
    def of(
        cls,
        sky: SkyModel,
        data: Data,
        cache: SetupCache,
        widening: int = 1,
        real_sky: RealSky | None = None,
    ) -> "PixelLikelihood":
        """Set up the likelihood, or raise InputError if the data do not constrain the parameters.

        For a real map, `real_sky` describes the power above lmax. Without it, the maps are assumed
        to have no such power.
        """

        def covariances(spectra: Array) -> Array:
            signals = spectra * data.observation.spectrum_transfer
            response = PixelResponse(data.observation.grid)
            return cache.gather(_covariances, data, signals, response)["matrices"]

        tables = np.vstack([sky.spectra(sky.truth[None]), fitter.slopes_at_truth(sky.spectra, sky)])
        whitened = cache.once(_whitened, covariances(tables))
        whitening, changes = whitened["whitening"], whitened["changes"]
        sigma = np.sqrt(_parameter_covariance(changes, sky).diagonal())
        if real_sky is not None:
            signal, response = of_real_sky(real_sky, data.observation)
            real = cache.gather(_covariances, data, signal[None], response)
            kept = _unbiased_combinations(
                whitening @ real["matrices"].sum(axis=0) @ whitening.T, changes, sky
            )
            whitening = kept @ whitening
            sigma = np.sqrt(_parameter_covariance(kept @ changes @ kept.T, sky).diagonal())
        # Rounding makes the grid the same on every machine.
        points = POINTS[len(sigma)] * (1 if widening == 1 else 2)
        axes = [
            fitter.grid_about(centre, widening * float(f"{size:.2g}"), bounds, points)
            for centre, size, bounds in zip(sky.truth, sigma, sky.bounds.T, strict=True)
        ]
        on_grid = cache.once(_shapes, sky, axes)
        shapes = cache.gather(_through, whitening, covariances(on_grid["shapes"]))["shapes"]
        return cls(sky, data, sigma, axes, whitening, shapes, on_grid["amounts"])

    def on_grid(self, data: Array) -> Array:
        """Return -2 ln L of each sky at every point of the grid of parameters.

        `data` has a column for each sky. The result has an axis for the skies, and then one for
        each parameter. It is infinite where the covariance is not positive definite.
        """
        return self.shaped(self.at_points(self.whitening @ data, slice(None)))

    def at_points(self, white: Array, points: slice) -> Array:
        """Return -2 ln L of whitened data at some points of the grid, with shape (point, sky)."""
        minus_two_log = np.full((len(self.amounts[points]), white.shape[1]), np.inf)
        for row, amounts in zip(minus_two_log, self.amounts[points], strict=True):
            matrix = np.eye(len(white)) + np.tensordot(amounts, self.shapes, 1)
            factor, failed = linalg.lapack.dpotrf(matrix, lower=1)
            for start in range(0, 0 if failed else len(row), SKIES_AT_ONCE):
                skies = slice(start, start + SKIES_AT_ONCE)
                solved = linalg.solve_triangular(
                    factor, white[:, skies], lower=True, check_finite=False
                )
                row[skies] = np.sum(solved**2, axis=0) + 2 * np.log(factor.diagonal()).sum()
        return minus_two_log

    def shaped(self, at_points: Array) -> Array:
        """Turn -2 ln L at all the points, with shape (point, sky), into the shape of `on_grid`."""
        return at_points.T.reshape(-1, *map(len, self.axes))

    def fit(self, on_grid: Array) -> Fitted:
        """Return the best fit and the pulls of each sky, from -2 ln L on the grid.

        A best fit on an edge of the grid counts as not converged, unless the prior ends there too.

        A pull is the signed distance of a best fit from the true value, in sigmas.
        """
        values, pulls, converged = [], [], np.ones(len(on_grid), bool)
        for k, (axis, truth) in enumerate(zip(self.axes, self.sky.truth, strict=True)):
            profile = np.moveaxis(on_grid, 1 + k, 1)
            if len(self.axes) > 1:
                profile = _minimum_along(self.axes[1 - k], profile)[1]
            best, least = _minimum_along(axis, profile)
            rise = (profile[:, np.searchsorted(axis, truth)] - least).clip(0)
            values.append(best)
            pulls.append(np.sign(best - truth) * np.sqrt(rise))
            converged &= ~np.isin(best, np.setdiff1d(axis[[0, -1]], self.sky.bounds[:, k]))
        return Fitted(np.transpose(values), np.transpose(pulls), converged)

    def posteriors(self, on_grid: Array) -> list[Array]:
        """Return each parameter's grid and marginal posterior density, for one realisation."""
        joint, posteriors = np.exp(-(on_grid - on_grid.min()) / 2), []
        for k, axis in enumerate(self.axes):
            marginal = (
                np.trapezoid(joint, self.axes[1 - k], axis=1 - k) if joint.ndim > 1 else joint
            )
            posteriors.append(np.array([axis, marginal / np.trapezoid(marginal, axis)]))
        return posteriors


def _parameter_covariance(changes: Array, sky: SkyModel) -> Array:
    """Return the inverse Fisher matrix of the parameters.

    `changes` holds the derivative of the whitened data covariance by each parameter.
    """
    return fitter.covariance_from(np.einsum("iab,jab->ij", changes, changes) / 2, sky.names)


def _unbiased_combinations(real: Array, changes: Array, sky: SkyModel) -> Array:
    """Return the linear combinations of the data that give an unbiased fit to a real map.

    Each row is one combination. The data are whitened, so an ideal sky has the identity as its
    covariance. A real sky has the covariance `real` = I + A, because of aliasing. This shifts the
    parameters by inverse(Fisher) tr(dC A) / 2, where dC (`changes`) is the derivative of the
    covariance. The eigenvectors of A with the largest |eigenvalue| are left out until the shift is
    small.
    """
    excess, vectors = np.linalg.eigh(real - np.eye(len(real)))
    changes = vectors.T @ changes @ vectors
    for tolerance in _TOLERANCES:
        if not (kept := np.abs(excess) < tolerance).any():
            break
        of_kept = changes[:, kept][:, :, kept]
        covariance = _parameter_covariance(of_kept, sky)
        shifts = covariance @ np.einsum("iaa,a->i", of_kept, excess[kept]) / 2
        if np.all(np.abs(shifts) <= _MOST_BIAS * np.sqrt(covariance.diagonal())):
            return vectors[:, kept].T
    raise InputError(
        "a real sky's power beyond the band limit would bias the pixel likelihood",
        "Use a map with smaller pixels. If the map has no power above sky.lmax, set band_limited "
        "for that map instead",
        kind="withheld bands",
    )


@step("whitening of the pixel likelihood", version=1, shapes_samples=False)
def _whitened(matrices: Array) -> Arrays:
    noise, signal, *changes = matrices
    sizes = np.sqrt((noise + signal).diagonal().clip(0))
    scale = np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > _ROUNDING * sizes.max())
    values, vectors = np.linalg.eigh((noise + signal) * np.outer(scale, scale))
    kept = values > _LEAST_VARIANCE * values[-1]
    whitening = (vectors[:, kept] / np.sqrt(values[kept])).T * scale
    return {"whitening": whitening, "changes": whitening @ np.array(changes) @ whitening.T}


@step("shapes of the pixel likelihood", version=1, shapes_samples=False)
def _shapes(sky: SkyModel, axes: Sequence[Array]) -> Arrays:
    """Approximate the sky's spectra at all points of a parameter grid with a few basis spectra.

    Returns the basis spectra ("shapes") and each grid point's coefficients ("amounts"). Their
    product gives the spectra at that point minus the spectra at the true parameters.
    """
    points = np.array(list(itertools.product(*axes)))
    changes = sky.spectra(points) - sky.spectra(sky.truth[None])
    scale = np.abs(changes).max(axis=0)
    live = scale > 0
    left, sizes, right = np.linalg.svd(changes[:, live] / scale[live], full_matrices=False)
    count = np.count_nonzero(sizes > _LEAST_SHAPE * sizes[0])
    shapes = np.zeros((count, *scale.shape))
    shapes[:, live] = right[:count] * scale[live]
    return {"shapes": shapes, "amounts": left[:, :count] * sizes[:count]}


@step("changes of the pixel likelihood", version=1, shapes_samples=False)
def _through(whitening: Array, matrices: Array) -> Tasks[Arrays]:
    return Tasks(
        len(matrices) - 1,
        lambda task: {"shape": whitening @ matrices[1 + task] @ whitening.T},
        lambda pieces: {"shapes": np.array([piece["shape"] for piece in pieces])},
    )


def _minimum_along(axis: Array, values: Array) -> tuple[Array, Array]:
    """Return the position and value of the minimum of `values` along their last axis.

    `axis` holds the coordinates. The minimum is interpolated with a parabola through three points.
    """
    lowest = values.argmin(axis=-1)[..., None]
    near = lowest.clip(1, len(axis) - 2) + np.arange(-1, 2)
    (x0, x1, x2), (y0, y1, y2) = (
        np.moveaxis(a, -1, 0) for a in (axis[near], np.take_along_axis(values, near, -1))
    )
    plain = axis[lowest[..., 0]], values.min(axis=-1)
    with np.errstate(all="ignore"):
        before = (y1 - y0) / (x1 - x0)
        bend = ((y2 - y1) / (x2 - x1) - before) / (x2 - x0)
        place = (x0 + x1) / 2 - before / (2 * bend)
        least = y1 + (place - x1) * (before + bend * (place - x0))
    sound = np.isfinite(least) & (bend > 0) & (x0 < place) & (place < x2)
    return np.where(sound, place, plain[0]), np.where(sound, least, plain[1])
