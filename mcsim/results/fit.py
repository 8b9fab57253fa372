"""One parameter, fitted to every realisation, as a results file holds it."""

from dataclasses import dataclass
from typing import get_args

import h5py
import numpy as np
from scipy import integrate

from mcsim.arrays import Array
from mcsim.errors import InputError
from mcsim.inference.coverage import ONE_SIGMA, Side, covers
from mcsim.wording import counted

_FAR = 3  # sigmas


@dataclass(frozen=True)
class Fit:
    """A parameter fitted to each realisation, under one likelihood and one model's covariance.

    Attributes
    ----------
    amplitude : str
        What was fitted: "r", the name of a spectrum that is scaled, or any other parameter.
    truth : float
        The value with which the skies were simulated.
    sigma : float
        The error of one fit, as the model predicts it, with any other parameters marginalised.
    values : ndarray, shape (fits,)
        The best fit to each realisation.
    pulls : ndarray, shape (fits,)
        How many sigmas each lies above the truth, by the rise of its profile likelihood there.
    converged : ndarray of bool, shape (fits,)
        Whether each fit converged. One that did not keeps its last value.
    likelihood : {"gaussian", "hl", "pixel"}
        The one that was used.
    posterior : ndarray of shape (2, n), or None
        For a map given to `estimate`, a grid of values and the marginal density for a flat prior.
    """

    amplitude: str
    truth: float
    sigma: float
    values: Array
    pulls: Array
    converged: Array
    likelihood: str = "gaussian"
    posterior: Array | None = None

    def __repr__(self) -> str:
        found = f"{self.values.mean():.4g}, " if len(self.values) else ""
        return (
            f"<Fit of {self.amplitude} to {counted(len(self.values), 'map')} ({self.likelihood}): "
            f"{found}sigma {self.sigma:.3g}; the campaign has {self.truth:.4g}>"
        )

    @classmethod
    def linear(cls, amplitude: str, truth: float, sigma: float, values: Array) -> "Fit":
        """That of an amplitude, whose likelihood is a Gaussian."""
        pulls, converged = (values - truth) / sigma, np.ones(len(values), bool)
        return cls(amplitude, truth, sigma, values, pulls, converged)

    @classmethod
    def read(cls, dataset: h5py.Dataset) -> "Fit":
        """The stored fit of `amplitude`."""
        facts = dataset.attrs
        truth, sigma = float(facts["truth"]), float(facts["sigma"])
        return cls.linear(str(facts["amplitude"]), truth, sigma, dataset[()])

    @classmethod
    def all_of(cls, group: h5py.Group, likelihood: str) -> dict[str, "Fit"]:
        """Those of `parameters`, by name. Raises InputError with the reason if there are none."""
        facts = group.attrs
        if "failure" in facts:
            raise InputError(f"there is no {likelihood} fit: {facts['failure']}.")
        return {
            str(name): cls(
                str(name),
                float(facts["truth"][k]),
                float(facts["sigma"][k]),
                group["values"][()][:, k],
                group["pulls"][()][:, k],
                group["converged"][()],
                likelihood,
                group[f"posterior {k}"][()] if f"posterior {k}" in group else None,
            )
            for k, name in enumerate(facts["parameters"])
        }

    @property
    def measured_sigma(self) -> float:
        """The sample standard deviation of `values`, to compare with `sigma`; NaN of one."""
        return float(self.values.std(ddof=1)) if len(self.values) > 1 else np.nan

    @property
    def failures(self) -> int:
        """How many of the fits did not converge."""
        return int(np.sum(~self.converged))

    @property
    def is_far_off(self) -> bool:
        """Whether a map's fit lies too far from the theory that its covariance was made for."""
        return bool(abs(self.values[0] - self.truth) > _FAR * self.sigma)

    @property
    def coverage(self) -> float:
        """The fraction of one-sigma intervals that hold the truth, which should be 0.683."""
        return self.coverage_at(ONE_SIGMA)

    def coverage_at(self, level: float, side: Side = "both") -> float:
        """Return the fraction of the intervals of a level, such as 0.95, that hold the truth.

        The `side` may be "upper" or "lower", for such a limit. A fit that did not converge misses.
        """
        _require_share(level)
        if side not in get_args(Side):
            raise InputError(f"there is no side {side!r}. Choose from {', '.join(get_args(Side))}.")
        if len(self.values) < 2:  # as of an observed map, whose truth is unknown
            return np.nan
        return float(np.mean(covers(self.pulls, level, side) & self.converged))

    def interval(self, level: float = ONE_SIGMA) -> tuple[float, float]:
        """Return the interval with equal tails that holds this share of the `posterior`."""
        _require_share(level)
        return self._quantile((1 - level) / 2), self._quantile((1 + level) / 2)

    def upper_limit(self, level: float = 0.95) -> float:
        """Return the value below which this share of the `posterior` above zero lies."""
        _require_share(level)
        return self._quantile(level, lowest=0.0)

    def _quantile(self, share: float, lowest: float = -np.inf) -> float:
        if self.posterior is None:
            raise InputError(
                "there is no posterior. That needs a map that `estimate` fits with `parameters`, "
                "and data that bound this one."
            )
        grid, density = self.posterior
        fine = np.linspace(max(grid[0], lowest), max(grid[-1], lowest), 20_001)
        values = np.exp(np.interp(fine, grid, np.log(density.clip(1e-300))))
        below = integrate.cumulative_trapezoid(values, fine, initial=0)
        return float(np.interp(share * below[-1], below, fine))


def _require_share(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"a level is a share, such as 0.95, and not {level:g}.")
