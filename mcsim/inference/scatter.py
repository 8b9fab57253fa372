"""Each band's measured mean and sigma, with confidence bounds that allow for non-Gaussianity."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from scipy import special

from mcsim.arrays import Array
from mcsim.inference import model_error
from mcsim.inference.moments import Moments

FEWEST_TO_COMPARE = 4  # the fewest realisations whose two halves each have a variance
_FAR_OFF = 1e6  # a finite stand-in for a division by zero


@dataclass(frozen=True)
class Scatter:
    """The sample moments of the band powers. Every array has the shape (spectrum, band).

    The whole variance is `variance` + `known_variance`. Control variates give `known_variance`
    exactly; the variance, skewness and kurtosis here describe the part that they leave.
    """

    count: Array
    mean: Array
    variance: Array
    skewness: Array
    excess_kurtosis: Array
    known_variance: Array

    @classmethod
    def of(cls, moments: Moments, modes: Array, known_variance: Array | float = 0.0) -> "Scatter":
        """Build the scatter from running moments.

        `modes` (spectrum, band) is about how many modes of the sky each band power averages.
        """
        # A sample that happens to lack outliers has a low variance and a low kurtosis together,
        # so its bounds would be too tight. The kurtosis is kept above a chi-squared's 12 / modes.
        kurtosis = np.maximum(moments.excess_kurtosis.reshape(modes.shape), 12 / modes)
        mean, variance, skewness = (
            a.reshape(modes.shape) for a in (moments.mean, moments.variance, moments.skewness)
        )
        whole = np.ones(modes.shape)
        return cls(
            moments.count * whole, mean, variance, skewness, kurtosis, known_variance * whole
        )

    def arrays(self) -> dict[str, Array]:
        """Return the fields by name, as they are stored in a results file."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __getitem__(self, index: Any) -> "Scatter":
        return Scatter(**{name: array[index] for name, array in self.arrays().items()})

    @property
    def sigma(self) -> Array:
        """The standard deviation of each band power, including the known part of the variance."""
        return np.sqrt(self.variance + self.known_variance)

    @property
    def freedom(self) -> Array:
        """The degrees of freedom of the chi-squared that `variance` follows most nearly.

        For n samples with excess kurtosis kappa, this is nu = 2 (n - 1) / (2 + kappa).
        """
        return 2 * (self.count - 1).clip(1) / (2 + self.excess_kurtosis)

    @property
    def sampled_share(self) -> Array:
        """The fraction of the whole variance that is measured from the sample."""
        return ratio(self.variance, self.sigma**2)

    @property
    def sigma_error(self) -> Array:
        """The relative uncertainty of `sigma`, which is `sampled_share` / sqrt(2 nu)."""
        return self.sampled_share / np.sqrt(2 * self.freedom)


@dataclass(frozen=True)
class SigmaDeviation:
    """How far the measured sigma lies from a model's sigma, in each band."""

    scatter: Scatter
    model_variance: Array
    model_error: Array | float = 0.0  # the relative error that probes leave in the model's sigma

    @property
    def count(self) -> int:
        return int(self.scatter.count.max())

    @property
    def value(self) -> Array:
        """The deviation sigma_MC / sigma_model - 1."""
        return self._from(self.scatter.variance)

    @property
    def error(self) -> Array:
        """The standard error of `value`, from the simulations and from the model's probes."""
        return (1 + self.value) * np.hypot(self.scatter.sigma_error, self.model_error)

    def bounds(self, tail: float) -> tuple[Array, Array]:
        """Return lower and upper bounds, each of which the truth passes with probability `tail`.

        They take nu s² / sigma² to follow a chi-squared distribution with nu degrees of freedom,
        where s² is the sample variance. The model's own error is added in quadrature.
        """
        dof = self.scatter.freedom
        low, high = (self.scatter.variance * dof / special.chdtri(dof, p) for p in (tail, 1 - tail))
        value = self.value
        # The model's error is even in its variance, and so is far larger on one side of the ratio.
        change = 2 * model_error.reach(self.model_error, tail)
        own = [
            (1 + value) / np.sqrt(np.maximum(1 + c, 1 / _FAR_OFF)) - 1 for c in (change, -change)
        ]
        return together(value, (self._from(low), self._from(high)), own)

    def _from(self, variance: Array) -> Array:
        return np.sqrt(ratio(variance + self.scatter.known_variance, self.model_variance)) - 1


@dataclass(frozen=True)
class Bias:
    """How far the measured mean lies from its expectation, in each band."""

    scatter: Scatter
    expected: Array

    @property
    def count(self) -> int:
        return int(self.scatter.count.max())

    @property
    def value(self) -> Array:
        """The bias (mean - expected) / sigma."""
        offset = self.scatter.mean - self.expected
        return np.sign(offset) * ratio(np.abs(offset), self.scatter.sigma)

    @property
    def error(self) -> Array:
        """The Monte-Carlo standard error of `value`, from the noise in both mean and sigma."""
        s, value = self.scatter, self.value
        # Skewness ties the sample's sigma to its mean. That is counted where it adds to the error.
        tied = (-value * s.skewness).clip(0) * s.sampled_share**1.5
        return np.sqrt((s.sampled_share + tied) / s.count + (value * s.sigma_error) ** 2)

    def bounds(self, tail: float) -> tuple[Array, Array]:
        """Return lower and upper bounds, each of which the truth passes with probability `tail`."""
        s = self.scatter
        return bounds_of_mean(self.value, self.error, s.skewness, self.count, tail)


def together(value: Array, one: Sequence[Array], other: Sequence[Array]) -> tuple[Array, Array]:
    """The bounds that two independent errors give in quadrature, from those that each gives."""
    below, above = (np.hypot(a - value, b - value) for a, b in zip(one, other, strict=True))
    return value - below, value + above


def bounds_of_mean(
    value: Array, error: Array, skewness: Array, count: int, tail: float
) -> tuple[Array, Array]:
    """Bounds from Student's t, with the skewness taken out by Hall's (1992) transformation."""

    def reach(quantile: float) -> Array:
        y = quantile / np.sqrt(count) - skewness / (6 * count)
        root = np.cbrt(1 + skewness * y)
        return 3 * y / (root * root + root + 1) * np.sqrt(count) * error

    quantile = -special.stdtrit(max(count - 1, 1), tail)
    # The sample's skewness is itself uncertain, so it may widen a bound but never narrow one.
    below = np.maximum(reach(quantile), quantile * error)
    above = np.maximum(-reach(-quantile), quantile * error)
    return value - below, value + above


def ratio(top: Array, bottom: Array) -> Array:
    """Return top / bottom for top >= 0. Here 0 / 0 is 1, and any other bottom <= 0 gives 1e6."""
    otherwise = np.where((top == 0) & (bottom == 0), 1.0, _FAR_OFF)
    return np.divide(top, bottom, out=otherwise, where=bottom > 0)


def band_modes(ell_min: Array, ell_max: Array, sky_fraction: float) -> Array:
    """Return about how many modes each band averages: f_sky times the sum of 2l + 1, at least 1."""
    return (((ell_max + 1) ** 2 - ell_min**2) * sky_fraction).clip(1)
