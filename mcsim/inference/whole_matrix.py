"""Deviations that test a covariance beyond its diagonal."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mcsim.arrays import Array
from mcsim.inference.model_error import ModelError, reach
from mcsim.inference.scatter import bounds_of_mean, together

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

    @property
    def value(self) -> Array:
        return self.measured - self.modelled

    @property
    def error(self) -> Array:
        return np.hypot((1 - self.measured**2).clip(0) * self._error_of_z, self.model_error)

    def bounds(self, tail: float) -> tuple[Array, Array]:
        """Return lower and upper bounds, each of which the truth passes with probability `tail`."""
        z = np.arctanh(self.measured.clip(-_NEARLY_ONE, _NEARLY_ONE))
        step = -special.stdtrit(max(self.count - 3, 1), tail) * self._error_of_z
        value, own = self.value, reach(self.model_error, tail)
        sampled = np.tanh(z - step) - self.modelled, np.tanh(z + step) - self.modelled
        return together(value, sampled, (value - own, value + own))

    @property
    def _error_of_z(self) -> Array:
        return np.sqrt((1 + self.kurtosis) / max(self.count - 3, 1))


@dataclass(frozen=True)
class ChiSquaredDeviation:
    """The realisations' mean chi² per degree of freedom, less 1.

    Under the right covariance that is 0 however far from Gaussian the band powers are.
    """

    reduced: Array  # chi² per degree of freedom, of each realisation
    model_error: float = 0.0  # the relative error that probes leave in its mean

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
        mean, spread = self.reduced.mean(), self.reduced.std()
        skewness = np.mean((self.reduced - mean) ** 3) / spread**3 if spread else 0.0
        # A sample that happens to lack outliers has a low mean, spread and skewness together. So
        # the last is kept above twice that of a gamma distribution, as sums of squares have.
        least = 4 * spread / mean if spread else 0.0
        value, skewness = self.value, np.maximum(skewness, least)
        sampled = bounds_of_mean(value, self._sampling_error, skewness, self.count, tail)
        own = (1 + value) * reach(self.model_error, tail)
        return together(value, sampled, (value - own, value + own))

    @property
    def _sampling_error(self) -> Array:
        return self.reduced.std(ddof=1, keepdims=True) / np.sqrt(self.count)
