"""A covariance put to use: chi-squared, the precision matrix and the fit of an amplitude."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from mcsim.arrays import Array
from mcsim.errors import InputError

_SMALLEST_PIVOT = 1e-6  # of the correlation matrix's Cholesky factor: below it, rounding rules


@dataclass(frozen=True)
class Whitener:
    """A covariance that has been found positive definite, as sigma and a Cholesky factor."""

    sigma: Array
    factor: Array

    @classmethod
    def of(cls, covariance: Array) -> "Whitener | None":
        """None if the matrix is not positive definite. It is never repaired."""
        size = int(np.sqrt(covariance.size))
        covariance = covariance.reshape(size, size)
        if not (covariance.diagonal() > 0).all():
            return None
        sigma = np.sqrt(covariance.diagonal())
        correlation = covariance / sigma
        correlation /= sigma[:, None]
        factor, failed = lapack.dpotrf(correlation.T, lower=1, overwrite_a=1)
        return (
            None if failed or not factor.diagonal().min() > _SMALLEST_PIVOT else cls(sigma, factor)
        )

    def chi_squared(self, residuals: Array) -> Array:
        """For each row of `residuals`."""
        white = blas.dtrsm(1.0, self.factor, (residuals / self.sigma).T, lower=1, overwrite_b=1)
        return np.einsum("ij,ij->j", white, white)

    def solve(self, columns: Array) -> Array:
        scale = self.sigma[:, None]
        return linalg.cho_solve((self.factor, True), columns / scale) / scale

    def amplitude_weights(self, template: Array) -> tuple[Array, float]:
        """u such that u . residual is the least-squares amplitude of `template`, and its sigma."""
        weights = self.solve(template[:, None])[:, 0]
        information = weights @ template
        return weights / information, float(information**-0.5)


def sample_precision_factor(realisations: int, size: int) -> float:
    """What makes the inverse of a sample covariance unbiased (Hartlap et al. 2007)."""
    if realisations <= size + 2:
        raise InputError(
            f"{realisations} realisations cannot give the inverse covariance of {size} band "
            f"powers. Run more than {size + 2}, widen the bands or use a model."
        )
    return (realisations - size - 2) / (realisations - 1)
