"""Each band's measured mean and sigma, with confidence bounds that allow for non-Gaussianity."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from mcsim.base.arrays import Array
from mcsim.inference.model_error import reach
from mcsim.inference.moments import GroupSums, Moments

FEWEST_TO_COMPARE = 4  # the fewest realisations whose two halves each have a variance
_FAR_OFF = 1e6  # a finite stand-in for a division by zero


@dataclass(frozen=True)
class Scatter:
    """The sample moments of the band powers. Every array has the shape (spectrum, band).

    With control variates, each sky's cosmic variance is subtracted before the moments are measured.
    That part of the variance is known exactly, and is kept in `known_variance`. The total variance
    is `variance` + `known_variance`.

    The last four attributes are set only if skies share noise maps: see `mcsim.inference.moments`.
    """

    count: Array
    mean: Array
    variance: Array
    skewness: Array
    excess_kurtosis: Array
    known_variance: Array
    groups: Array | None = None
    between: Array | None = None  # the part of `variance` that lies between the groups
    between_freedom: Array | None = None
    within_freedom: Array | None = None

    @classmethod
    def of(cls, moments: Moments, modes: Array, known_variance: Array | float = 0.0) -> "Scatter":
        """Build the statistics of simulated band powers from their accumulated `moments`.

        `modes`, with shape (spectrum, band), is about how many sky modes each band power averages.
        """
        # A sample that happens to lack outliers has a low variance and a low kurtosis together,
        # so its bounds would be too tight. The kurtosis is kept above a chi-squared's 12 / modes.
        kurtosis = np.maximum(moments.excess_kurtosis.reshape(modes.shape), 12 / modes)
        mean, variance, skewness = (
            a.reshape(modes.shape) for a in (moments.mean, moments.variance, moments.skewness)
        )
        ones = np.ones(modes.shape)
        return cls(moments.count * ones, mean, variance, skewness, kurtosis, known_variance * ones)

    def in_groups(self, sums: GroupSums) -> "Scatter":
        """Return these statistics, corrected for groups of skies that share a noise map.

        The skewness is replaced by the skewness of the groups' means. With few groups it may be low
        by chance. So it is raised, if necessary, to the skewness of a chi-squared distribution with
        the same kurtosis.
        """
        second, third, fourth = (sums.of_means(k).reshape(self.mean.shape) for k in (2, 3, 4))
        scale, groups = np.where(second > 0, second, 1), max(sums.groups, 2)
        kurtosis = np.maximum(fourth / scale**2 - 3, self.excess_kurtosis)
        within = sums.within_freedom.reshape(self.mean.shape)
        return replace(
            self,
            skewness=np.maximum(third / scale**1.5, np.sqrt(kurtosis / 1.5)),
            groups=np.full(self.mean.shape, groups),
            between=np.minimum(second * self.count / (self.count - 1), self.variance),
            between_freedom=2 * (groups - 1) / (2 + kurtosis),
            within_freedom=np.minimum(within, self.freedom),
        )

    def arrays(self) -> dict[str, Array]:
        """Return this object's arrays by attribute name, as they are stored in a results file."""
        by_name = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: array for name, array in by_name.items() if array is not None}

    def __getitem__(self, index: Any) -> "Scatter":
        return Scatter(**{name: array[index] for name, array in self.arrays().items()})

    @property
    def sigma(self) -> Array:
        """The standard deviation of each band power.

        It includes any cosmic variance that control variates subtracted from the samples.
        """
        return np.sqrt(self.variance + self.known_variance)

    @property
    def freedom(self) -> Array:
        """The degrees of freedom of the chi-squared that `variance` follows most nearly.

        For n samples with excess kurtosis kappa, this is nu = 2 (n - 1) / (2 + kappa).
        """
        return 2 * (self.count - 1).clip(1) / (2 + self.excess_kurtosis)

    @property
    def parts(self) -> list[tuple[Array, Array]]:
        """The independent parts of the sample variance, each with its degrees of freedom.

        If skies share noise maps, the parts are the variance between groups with the same noise
        map, and the variance within those groups. Otherwise there is only one part.
        """
        if self.between is None or self.between_freedom is None or self.within_freedom is None:
            return [(self.variance, self.freedom)]
        within = self.variance - self.between
        return [(self.between, self.between_freedom), (within, self.within_freedom)]

    @cached_property
    def independent(self) -> int:
        """The number of skies, or the effective number of noise maps if skies share noise maps."""
        return int((self.count if self.groups is None else self.groups).max())

    @property
    def shared_share(self) -> Array:
        """The fraction of the total variance that is common to skies with the same noise map."""
        if self.between is None or self.groups is None:
            return np.zeros(self.mean.shape)
        by_chance = (
            (self.variance - self.between) * self.groups / (self.count - self.groups).clip(1)
        )
        return (self.between - by_chance).clip(0) / np.where(self.sigma > 0, self.sigma, 1) ** 2

    @property
    def sampled_share(self) -> Array:
        """The fraction of the total variance that the simulations measure.

        The remainder is cosmic variance, which control variates give exactly.
        """
        return ratio(self.variance, self.sigma**2)

    @property
    def sigma_error(self) -> Array:
        """The relative Monte-Carlo uncertainty of each band power's standard deviation."""
        squares = [ratio(part, self.sigma**2) ** 2 / (2 * freedom) for part, freedom in self.parts]
        return np.sqrt(np.sum(squares, axis=0))


@dataclass(frozen=True)
class SigmaDeviation:
    """How far the simulated sigma lies from the sigma of a covariance model, in each band."""

    scatter: Scatter
    model_variance: Array
    model_error: Array | float = 0.0  # the relative error in sigma from random probe vectors

    @property
    def count(self) -> int:
        return int(self.scatter.count.max())

    @cached_property
    def value(self) -> Array:
        """The simulated sigma divided by the covariance model's sigma, minus 1."""
        return self._deviation_for(self.scatter.variance)

    @property
    def error(self) -> Array:
        """The standard error of the simulated sigma divided by the covariance model's sigma.

        It includes the noise of the simulations, and any error from estimating the covariance model
        with random probe vectors.
        """
        return (1 + self.value) * np.hypot(self.scatter.sigma_error, self.model_error)

    def bounds(self, tail: float) -> tuple[Array, Array]:
        """Return lower and upper confidence bounds on (simulated sigma / predicted sigma) - 1.

        Each bound is wrong with probability `tail`. Each independent part of the sample variance is
        taken to follow a scaled chi-squared distribution. The errors of these parts and of the
        predicted sigma are added in quadrature.
        """
        scatter = self.scatter
        below, above = (
            np.linalg.norm(
                [part * dof / special.chdtri(dof, p) - part for part, dof in scatter.parts], axis=0
            )
            for p in (tail, 1 - tail)
        )
        if scatter.between is not None:  # subtracting the overall mean hid some of the scatter
            above = above + (scatter.between + above) / (scatter.independent - 1) * ratio(
                scatter.between, scatter.variance
            )
        low, high = (scatter.variance - below).clip(0), scatter.variance + above
        value = self.value
        # The prediction's error is symmetric in the variance, but not in the ratio of sigmas.
        change = 2 * reach(self.model_error, tail)
        from_model = [
            (1 + value) / np.sqrt(np.maximum(1 + shift, 1 / _FAR_OFF)) - 1
            for shift in (change, -change)
        ]
        return together(value, (self._deviation_for(low), self._deviation_for(high)), from_model)

    def _deviation_for(self, variance: Array) -> Array:
        return np.sqrt(ratio(variance + self.scatter.known_variance, self.model_variance)) - 1


@dataclass(frozen=True)
class Bias:
    """How far the measured mean lies from its expectation, in each band."""

    scatter: Scatter
    expected: Array
    expected_error: Array | float = 0.0  # from random probe vectors, if the maps are filtered

    @property
    def count(self) -> int:
        return int(self.scatter.count.max())

    @cached_property
    def value(self) -> Array:
        """The bias (mean - expected) / sigma."""
        offset = self.scatter.mean - self.expected
        return np.sign(offset) * ratio(np.abs(offset), self.scatter.sigma)

    @property
    def error(self) -> Array:
        """The standard error of the bias, in units of sigma.

        It combines the noise of the simulations with any error in the expected band powers.
        """
        return np.hypot(self._sampling_error, self.model_error)

    @cached_property
    def model_error(self) -> Array:
        """The numerical error of the expected band powers, in units of sigma.

        It is zero unless the band windows were estimated with random probe vectors.
        """
        sigma = self.scatter.sigma
        return np.divide(self.expected_error, sigma, out=np.zeros(sigma.shape), where=sigma > 0)

    def bounds(self, tail: float) -> tuple[Array, Array]:
        """Return lower and upper bounds on the bias, each wrong with probability `tail`."""
        scatter, value = self.scatter, self.value
        margin = reach(self.model_error, tail)
        sampled = bounds_of_mean(
            value, self._sampling_error, scatter.skewness, scatter.independent, tail
        )
        return together(value, sampled, (value - margin, value + margin))

    @cached_property
    def _sampling_error(self) -> Array:
        """The Monte-Carlo error of the bias, from the noise in both the measured mean and sigma."""
        scatter, value = self.scatter, self.value
        share, count = scatter.sampled_share, scatter.count
        if scatter.between is not None and scatter.groups is not None:
            share, count = ratio(scatter.between, scatter.sigma**2), scatter.groups - 1
        # Skewness correlates the sample's sigma with its mean. Count this only if it adds error.
        tied = (-value * scatter.skewness).clip(0) * share**1.5
        return np.sqrt((share + tied) / count + (value * scatter.sigma_error) ** 2)


def together(value: Array, first: Sequence[Array], second: Sequence[Array]) -> tuple[Array, Array]:
    """Combine two confidence intervals on `value` that come from independent sources of error.

    Each interval is (lower, upper). Their distances from `value` are added in quadrature on each
    side.
    """
    below, above = (np.hypot(a - value, b - value) for a, b in zip(first, second, strict=True))
    return value - below, value + above


def bounds_of_mean(
    value: Array, error: Array, skewness: Array, count: int, tail: float
) -> tuple[Array, Array]:
    """Return bounds on a mean from Student's t, with Hall's (1992) correction for skewness."""

    def margin(quantile: float) -> Array:
        y = quantile / np.sqrt(count) - skewness / (6 * count)
        root = np.cbrt(1 + skewness * y)
        return 3 * y / (root * root + root + 1) * np.sqrt(count) * error

    quantile = -special.stdtrit(max(count - 1, 1), tail)
    # The sample's skewness is itself uncertain, so it may widen a bound but never narrow one.
    below = np.maximum(margin(quantile), quantile * error)
    above = np.maximum(-margin(-quantile), quantile * error)
    return value - below, value + above


def ratio(top: Array, bottom: Array) -> Array:
    """Return top / bottom for top >= 0. Here 0 / 0 is 1, and any other bottom <= 0 gives 1e6."""
    otherwise = np.where((top == 0) & (bottom == 0), 1.0, _FAR_OFF)
    return np.divide(top, bottom, out=otherwise, where=bottom > 0)


def band_modes(ell_min: Array, ell_max: Array, sky_fraction: float) -> Array:
    """Return about how many modes each band averages: f_sky times the sum of 2l + 1, at least 1."""
    return (((ell_max + 1) ** 2 - ell_min**2) * sky_fraction).clip(1)


def modes_from_skewness(moments: Moments) -> Array:
    """Return a cautious estimate of how many modes each band power averages, from its samples.

    A chi-squared variable with nu degrees of freedom has the skewness sqrt(8 / nu). The skewness of
    n samples is first raised by two standard errors, 2 sqrt(6 / n), so that nu is seldom too high.
    """
    return 8 / (np.abs(moments.skewness) + 2 * np.sqrt(6 / moments.count)) ** 2
