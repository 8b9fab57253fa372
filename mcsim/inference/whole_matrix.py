"""Test a covariance beyond its diagonal, by comparing correlations and chi² with simulations."""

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
    """The simulated correlation of each pair of band powers, minus the predicted correlation.

    The error of a correlation r is found from Fisher's z = atanh(r). For n Gaussian samples, z has
    the variance 1 / (n - 3). Two band powers that share modes are not Gaussian, and tend to have
    outliers in the same skies. So that variance is multiplied by 1 + sqrt(kappa1 kappa2), where
    kappa is the excess kurtosis of each band power.
    """

    measured: Array
    modelled: Array
    kurtosis: Array  # sqrt(kappa1 kappa2)
    count: int
    model_error: Array  # a bound on the error that random probe vectors leave in `modelled`
    shared: Array | float = 0.0  # the extra variance of z if skies share noise maps
    groups: int | None = None  # the number of different noise maps, if they are shared

    @classmethod
    def of(
        cls,
        measured: Array,
        modelled: Array,
        kurtosis: Array,
        count: int,
        error: ModelError,
    ) -> "CorrelationDeviation":
        """Compare the correlations of a sample covariance with those of a covariance model.

        There is a value for each pair of band powers, in the order of `numpy.triu_indices`.
        """
        first, second = np.triu_indices(len(kurtosis), 1)

        def correlations(matrix: Array) -> Array:
            sigma = np.sqrt(matrix.diagonal().clip(0))
            scale = sigma[first] * sigma[second]
            return np.divide(matrix[first, second], scale, out=0 * scale, where=scale > 0)

        joint = np.sqrt(kurtosis[first] * kurtosis[second])
        probe_error = error.of_pairs(first, second)
        return cls(correlations(measured), correlations(modelled), joint, count, probe_error)

    def in_groups(self, scatter: Scatter) -> "CorrelationDeviation":
        """Return a copy with larger errors, which allow for skies that share noise maps.

        `scatter` holds the moments of the flattened band powers. It splits each variance into a
        part between noise maps and a part among skies with the same noise map. The degrees of
        freedom of these parts give the extra variance of atanh(correlation).
        """
        first, second = np.triu_indices(len(scatter.mean), 1)
        (between, between_freedom), (_, within_freedom) = scatter.parts
        share = np.minimum(
            ratio(between, scatter.variance) * (1 + 2 * np.sqrt(2 / between_freedom)), 1
        )
        parts = [
            share / np.sqrt(between_freedom),
            np.sqrt((1 / within_freedom - 1 / scatter.freedom).clip(0)),
        ]
        shared = np.sum([part[first] * part[second] for part in parts], axis=0)
        return replace(self, shared=shared, groups=scatter.independent)

    @cached_property
    def value(self) -> Array:
        return self.measured - self.modelled

    @property
    def error(self) -> Array:
        return np.hypot((1 - self.measured**2).clip(0) * self._error_of_z, self.model_error)

    def bounds(self, tail: float) -> tuple[Array, Array]:
        """Return lower and upper confidence bounds on (simulated - predicted) correlation.

        Each bound is wrong with probability `tail`.
        """
        z = np.arctanh(self.measured.clip(-_NEARLY_ONE, _NEARLY_ONE))
        step = -special.stdtrit(max((self.groups or self.count) - 3, 1), tail) * self._error_of_z
        value, margin = self.value, reach(self.model_error, tail)
        sampled = np.tanh(z - step) - self.modelled, np.tanh(z + step) - self.modelled
        return together(value, sampled, (value - margin, value + margin))

    @cached_property
    def _error_of_z(self) -> Array:
        return np.sqrt((1 + self.kurtosis) / max(self.count - 3, 1) + self.shared)


@dataclass(frozen=True)
class ChiSquaredDeviation:
    """The mean chi² per degree of freedom of the realisations, minus 1.

    With the right covariance its expectation is 0, even if the band powers are not Gaussian.
    """

    reduced: Array  # chi² per degree of freedom, of each realisation
    model_error: float = 0.0  # the relative error of the mean chi², from random probe vectors
    labels: Array | None = None  # each realisation's noise map, if noise maps are shared

    @property
    def count(self) -> int:
        return len(self.reduced)

    @cached_property
    def value(self) -> Array:
        return self.reduced.mean(keepdims=True) - 1

    @property
    def error(self) -> Array:
        return np.hypot(self._sampling_error, (1 + self.value) * self.model_error)

    def bounds(self, tail: float) -> tuple[Array, Array]:
        """Return lower and upper confidence bounds on (mean chi² per degree of freedom) - 1.

        Each bound is wrong with probability `tail`.
        """
        samples = self._independent
        mean, spread = samples.mean(), samples.std()
        offsets = samples - mean  # numpy's cube is far slower than two products
        skewness = np.mean(offsets * offsets * offsets) / spread**3 if spread else 0.0
        # A sample that happens to lack outliers has a low mean, spread and skewness together. So
        # the skewness is kept above twice that of a gamma distribution of this mean and spread.
        least = 4 * self.reduced.std() / mean if spread else 0.0
        value, skewness = self.value, np.maximum(skewness, least)
        sampled = bounds_of_mean(value, self._sampling_error, skewness, len(samples), tail)
        margin = (1 + value) * reach(self.model_error, tail)
        return together(value, sampled, (value - margin, value + margin))

    @cached_property
    def _sampling_error(self) -> Array:
        return self._independent.std(ddof=1, keepdims=True) / np.sqrt(len(self._independent))

    @cached_property
    def _independent(self) -> Array:
        """Independent values whose mean is the skies' mean chi² per degree of freedom.

        There is one value for each sky, or one for each noise map if skies share noise maps.
        """
        if self.labels is None:
            return self.reduced
        mean, groups = self.reduced.mean(), np.unique(self.labels, return_inverse=True)[1]
        sums = np.bincount(groups, self.reduced - mean)
        return mean + sums * len(sums) / self.count
