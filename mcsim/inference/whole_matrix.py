"""Deviations that test a covariance beyond its diagonal."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from mcsim.base.arrays import Array
from mcsim.inference.model_error import ModelError, reach
from mcsim.inference.scatter import Scatter, bounds_of_mean, ratio, together

_NEARLY_ONE = 1 - 1e-12


@dataclass(frozen=True)
class CorrelationDeviation:
    """The measured correlation less a model's, for each pair of band powers.

    Fisher's z = atanh(r) of n Gaussian samples has the variance 1 / (n - 3). Band powers are not
    Gaussian: two that share modes have joint outliers, even if they are uncorrelated. Those raise
    the variance by up to sqrt(kappa1 kappa2), with kappa the excess kurtosis of each.
    """

    measured: Array
    modelled: Array
    kurtosis: Array  # sqrt(kappa1 kappa2)
    count: int
    model_error: Array | float = 0.0
    shared: Array | float = 0.0  # what noise maps that samples share add to the variance of z
    groups: int | None = None  # how many of those there are

    @classmethod
    def of(
        cls,
        measured: Array,
        modelled: Array,
        kurtosis: Array,
        count: int,
        error: ModelError | None = None,
    ) -> "CorrelationDeviation":
        """From two covariance matrices and each band's kurtosis, in the order of `triu_indices`."""
        first, second = np.triu_indices(len(kurtosis), 1)

        def correlations(matrix: Array) -> Array:
            sigma = np.sqrt(matrix.diagonal().clip(0))
            scale = sigma[first] * sigma[second]
            return np.divide(matrix[first, second], scale, out=0 * scale, where=scale > 0)

        joint = np.sqrt(kurtosis[first] * kurtosis[second])
        own = error.of_pairs(first, second) if error else 0.0
        return cls(correlations(measured), correlations(modelled), joint, count, own)

    def in_groups(self, scatter: Scatter) -> "CorrelationDeviation":
        """The same for samples that share noise maps, whose bands have this flat scatter.

        Each part of the variances adds the product of its two shares, over its degrees of freedom.
        """
        first, second = np.triu_indices(len(scatter.mean), 1)
        (between, few), (_, many) = scatter.parts
        share = np.minimum(ratio(between, scatter.variance) * (1 + 2 * np.sqrt(2 / few)), 1)
        each = [share / np.sqrt(few), np.sqrt((1 / many - 1 / scatter.freedom).clip(0))]
        shared = np.sum([one[first] * one[second] for one in each], axis=0)
        return replace(self, shared=shared, groups=scatter.independent)

    @property
    def value(self) -> Array:
        return self.measured - self.modelled

    @property
    def error(self) -> Array:
        return np.hypot((1 - self.measured**2).clip(0) * self._error_of_z, self.model_error)

    def bounds(self, tail: float) -> tuple[Array, Array]:
        """Return lower and upper bounds, each of which the truth passes with probability `tail`."""
        z = np.arctanh(self.measured.clip(-_NEARLY_ONE, _NEARLY_ONE))
        step = -special.stdtrit(max((self.groups or self.count) - 3, 1), tail) * self._error_of_z
        value, own = self.value, reach(self.model_error, tail)
        sampled = np.tanh(z - step) - self.modelled, np.tanh(z + step) - self.modelled
        return together(value, sampled, (value - own, value + own))

    @property
    def _error_of_z(self) -> Array:
        return np.sqrt((1 + self.kurtosis) / max(self.count - 3, 1) + self.shared)


@dataclass(frozen=True)
class ChiSquaredDeviation:
    """The realisations' mean chi² per degree of freedom, less 1.

    Under the right covariance that is 0 however far from Gaussian the band powers are.
    """

    reduced: Array  # chi² per degree of freedom, of each realisation
    model_error: float = 0.0  # the relative error that probes leave in its mean
    labels: Array | None = None  # the number of each one's noise map, if some share one

    @property
    def count(self) -> int:
        return len(self.reduced)

    @property
    def value(self) -> Array:
        return self.reduced.mean(keepdims=True) - 1

    @property
    def error(self) -> Array:
        return np.hypot(self._sampling_error, (1 + self.value) * self.model_error)

    def bounds(self, tail: float) -> tuple[Array, Array]:
        """Return lower and upper bounds, each of which the truth passes with probability `tail`."""
        samples = self._independent
        mean, spread = samples.mean(), samples.std()
        skewness = np.mean((samples - mean) ** 3) / spread**3 if spread else 0.0
        # A sample that happens to lack outliers has a low mean, spread and skewness together. So
        # the last is kept above twice that of a gamma distribution, as sums of squares have.
        least = 4 * self.reduced.std() / mean if spread else 0.0
        value, skewness = self.value, np.maximum(skewness, least)
        sampled = bounds_of_mean(value, self._sampling_error, skewness, len(samples), tail)
        own = (1 + value) * reach(self.model_error, tail)
        return together(value, sampled, (value - own, value + own))

    @property
    def _sampling_error(self) -> Array:
        return self._independent.std(ddof=1, keepdims=True) / np.sqrt(len(self._independent))

    @cached_property
    def _independent(self) -> Array:
        """Independent values that have the same mean: one for each noise map, if they share any."""
        if self.labels is None:
            return self.reduced
        mean, groups = self.reduced.mean(), np.unique(self.labels, return_inverse=True)[1]
        sums = np.bincount(groups, self.reduced - mean)
        return mean + sums * len(sums) / self.count
