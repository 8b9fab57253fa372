"""Least squares in several parameters, for many realisations at once, by Gauss and Newton.

An interval is that of the profile likelihood: the values at which -2 ln L, with the other
parameters fitted again, lies within z² of its least. So it holds the truth if the pull, which is
the signed root of that rise at the truth, is within z.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.inference.sky_model import SkyModel

_MOST_ITERATIONS = 60
_MOST_HALVINGS = 20
_CONVERGED = 1e-5  # the fall of -2 ln L that one more step would give
_AT_A_KINK = 1e-2  # the same, where no step helps
_STEP = 1e-4  # of a sigma, for derivatives
_MOST_DEGENERATE = 1e-10
_NUMBERS_AT_ONCE = 2**21
_NEGLIGIBLE = 1e-4  # of a posterior's peak

WIDENINGS = 1, 3, 9, 27, 81  # of a grid, until it holds a posterior


class Fitted(NamedTuple):
    values: Array  # (realisation, parameter)
    pulls: Array  # the same
    converged: Array  # (realisation,)

    @classmethod
    def joined(cls, parts: list["Fitted"], parameters: int) -> "Fitted":
        none = cls(np.empty((0, parameters)), np.empty((0, parameters)), np.empty(0, bool))
        return cls(*map(np.concatenate, zip(none, *parts, strict=True)))

    def of_rows(self, rows: Array | slice) -> "Fitted":
        return Fitted(self.values[rows], self.pulls[rows], self.converged[rows])


class LinearResponse(NamedTuple):
    """Gaussian data of covariance V, whose mean has the constant derivatives T.

    The best fit to a residual d is then F^-1 T V^-1 d, with the Fisher matrix F = T V^-1 T'.
    """

    is_used: Array  # which of the data are fitted
    slopes: Array  # T, as (parameter, used datum)
    weighted_slopes: Array  # T V^-1


class _Least(NamedTuple):
    points: Array
    chi_squared: Array
    converged: Array
    curvature: Array  # J' J, in units of the sigmas


def covariance_from(information: Array, names: tuple[str, ...]) -> Array:
    """The inverse of a Fisher matrix. Raises InputError, with names, if it has none."""
    sizes = np.sqrt(information.diagonal())
    if silent := [name for name, size in zip(names, sizes, strict=True) if not size > 0]:
        raise InputError(
            f"these data do not respond to {silent[0]}", "Widen `spectra` or `ell`", kind="no fit"
        )
    values, vectors = np.linalg.eigh(information / np.outer(sizes, sizes))
    if values[0] < _MOST_DEGENERATE:
        alike = [name for name, share in zip(names, vectors[:, 0], strict=True) if abs(share) > 0.1]
        raise InputError(
            f"these data cannot tell {' from '.join(alike)}",
            "Fit fewer, or add channels",
            kind="no fit",
        )
    return (vectors / values) @ vectors.T / np.outer(sizes, sizes)


def first_steps(sky: SkyModel) -> Array:
    """Small steps in each parameter, before its sigma is known. They keep within the bounds."""
    steps = 1e-5 * np.maximum(np.abs(sky.truth), 1e-2)
    return np.where(sky.truth + steps > sky.bounds[1], -steps, steps)


def grid_about(centre: float, sigma: float, bounds: Array, count: int) -> Array:
    """Values that lie closest near a centre, which is among them, and reach further upwards."""
    places = 5.5 / (count - 1) * (np.arange(count) - round(0.4 * (count - 1)))
    return np.unique((centre + 1.5 * sigma * np.sinh(places)).clip(*bounds))


def density(grid: Array, minus_two_log: Array) -> Array:
    """A posterior on a grid, for a flat prior."""
    values = np.exp(-(minus_two_log - minus_two_log.min()) / 2)
    return values / np.trapezoid(values, grid)


def is_whole(posterior: Array, bounds: Array) -> bool:
    """Whether a grid and its density end only where that is negligible, or at a bound."""
    ends, heights = posterior[:, [0, -1]]
    return bool(np.all((ends == bounds) | (heights <= _NEGLIGIBLE * posterior[1].max())))


@dataclass(frozen=True)
class Fitter:
    sky: SkyModel
    residuals: Callable[[Array, Array], Array]  # from data and points; their squares are -2 ln L
    expected: Array  # the data that the truth gives on average
    linear: LinearResponse | None = None  # with this, a fit is one product and needs no iteration

    @cached_property
    def covariance(self) -> Array:
        """The covariance of the parameters, by the Fisher matrix at the truth."""
        if self.linear:
            fisher = self.linear.weighted_slopes @ self.linear.slopes.T
            return covariance_from(fisher, self.sky.names)
        steps, truth = first_steps(self.sky), self.sky.truth
        points = np.vstack([truth, truth + np.diag(steps)])
        centre, *moved = self.residuals(np.tile(self.expected, (len(points), 1)), points)
        slopes = (moved - centre) / steps[:, None]
        return covariance_from(slopes @ slopes.T, self.sky.names)

    @property
    def sigma(self) -> Array:
        return np.sqrt(self.covariance.diagonal())

    def fit(self, data: Array) -> Fitted:
        """The best fit to each row, and its pulls. One that does not converge is marked."""
        if self.linear:
            weights = self.covariance @ self.linear.weighted_slopes
            shifts = (data - self.expected)[:, self.linear.is_used] @ weights.T
            return Fitted(self.sky.truth + shifts, shifts / self.sigma, np.ones(len(data), bool))
        size = max(data.shape[1] * len(self.sigma), 9 * self.sky.cmb.shape[1])
        together = max(_NUMBERS_AT_ONCE // size, 16)
        parts = [self._fit(data[at : at + together]) for at in range(0, len(data), together)]
        return Fitted.joined(parts, len(self.sigma))

    def posteriors(self, data: Array, best: Array) -> list[Array | None]:
        """For one realisation, each parameter's grid and marginal density, if that has an end."""

        def whole(k: int, bounds: Array) -> Array | None:
            grids = (grid_about(best[k], n * self.sigma[k], bounds, 161) for n in WIDENINGS)
            tried = (self._posterior(data, best, k, grid) for grid in grids)
            return next((one for one in tried if is_whole(one, bounds)), None)

        return [whole(k, bounds) for k, bounds in enumerate(self.sky.bounds.T)]

    def _posterior(self, data: Array, best: Array, k: int, grid: Array) -> Array:
        """The other parameters are marginalised by Laplace's method."""
        rows, starts = np.tile(data, (len(grid), 1)), np.tile(best, (len(grid), 1))
        least = self._least(rows, self._moved(rows, starts, k, grid), fixed=k)
        rest = np.delete(np.delete(least.curvature, k, axis=1), k, axis=2)
        volume = np.linalg.slogdet(rest + 1e-6 * np.eye(len(best) - 1))[1]
        return np.array([grid, density(grid, least.chi_squared + volume)])

    def _fit(self, data: Array) -> Fitted:
        truth = self.sky.truth
        best = self._least(data, np.tile(truth, (len(data), 1)))
        held = [
            self._least(data, self._moved(data, best.points, k, value), k)
            for k, value in enumerate(truth)
        ]
        lowest = np.argmin([one.chi_squared for one in held], axis=0), np.arange(len(data))
        # A fit with one parameter held may have found a deeper valley.
        if (
            deeper := np.array([one.chi_squared for one in held])[lowest]
            < best.chi_squared - _AT_A_KINK
        ).any():
            starts = np.array([one.points for one in held])[lowest]
            for own, again in zip(best, self._least(data[deeper], starts[deeper]), strict=True):
                own[deeper] = again
        rises = np.transpose([one.chi_squared - best.chi_squared for one in held]).clip(0)
        converged = np.all([one.converged for one in (best, *held)], axis=0)
        return Fitted(best.points, np.sign(best.points - truth) * np.sqrt(rises), converged)

    def _moved(self, data: Array, points: Array, k: int, value: Array | float) -> Array:
        """Points with parameter k at a value, and the others about where they then fit best."""
        alone = points.copy()
        alone[:, k] = value
        slopes = self.covariance[k] / self.covariance[k, k]
        along = (points + np.outer(value - points[:, k], slopes)).clip(*self.sky.bounds)
        at_truth = np.where(np.arange(len(slopes)) == k, alone, self.sky.truth)
        choices = np.array([along, at_truth, alone])
        found = [self._evaluated(data, one)[1] for one in choices]
        return choices[np.argmin(found, axis=0), np.arange(len(data))]

    def _evaluated(self, data: Array, points: Array) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            residuals = self.residuals(data, points)
            return residuals, np.nan_to_num(
                np.vecdot(residuals, residuals), nan=np.inf, posinf=np.inf
            )

    def _least(self, data: Array, points: Array, fixed: int | None = None) -> _Least:
        residuals, chi_squared = self._evaluated(data, points := points.copy())
        converged, count = np.zeros(len(data), bool), len(self.sigma)
        curvature, going = (
            np.zeros((len(data), count, count)),
            np.flatnonzero(np.isfinite(chi_squared)),
        )
        for _ in range(_MOST_ITERATIONS):
            if not going.size:
                break
            step, gain, curvature[going] = self._step(
                data[going], points[going], residuals[going], fixed
            )
            converged[going] = gain < _CONVERGED
            trying = np.flatnonzero(gain >= _CONVERGED**2)
            for halvings in range(_MOST_HALVINGS):
                if not trying.size:
                    break
                rows = going[trying]
                tried = (points[rows] + step[trying] / 2**halvings).clip(*self.sky.bounds)
                left, found = self._evaluated(data[rows], tried)
                better = found < chi_squared[rows]
                for own, new in (points, tried), (residuals, left), (chi_squared, found):
                    own[rows[better]] = new[better]
                trying = trying[~better & ~converged[rows]]
            converged[going[trying]] = gain[trying] < _AT_A_KINK
            going = np.setdiff1d(going[~converged[going]], going[trying])
        return _Least(points, chi_squared, converged, curvature)

    def _step(
        self, data: Array, points: Array, residuals: Array, fixed: int | None
    ) -> tuple[Array, Array, Array]:
        """Gauss and Newton's step, the fall that it promises, and the curvature."""
        (low, high), sigma = self.sky.bounds, self.sigma
        slopes = np.zeros((len(data), len(sigma), residuals.shape[1]))
        for k in (k for k in range(len(sigma)) if k != fixed):
            moved, sign = points.copy(), np.where(points[:, k] + _STEP * sigma[k] > high[k], -1, 1)
            moved[:, k] += sign * _STEP * sigma[k]
            slopes[:, k] = (self._evaluated(data, moved)[0] - residuals) / (sign[:, None] * _STEP)
        slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
        gradient, curvature = np.matvec(slopes, residuals), slopes @ slopes.mT
        free = ~(((points <= low) & (gradient > 0)) | ((points >= high) & (gradient < 0)))
        matrix = curvature * free[:, None] * free[..., None]
        matrix += np.eye(len(sigma)) * (1e-9 + 1e-12 * matrix.max(axis=(1, 2), keepdims=True))
        step = -np.linalg.solve(matrix, (gradient * free)[..., None])[..., 0]
        return step * sigma, -np.vecdot(step, gradient), curvature
