"""The error of a covariance that was estimated with random probe vectors.

The finite number of vectors leaves an error E in the covariance V. The matrices E_j are random
samples of that error. The mean chi² changes by tr(inverse(V) E) to first order, and rises by
tr((inverse(V) E)²) to second order.
"""

from dataclasses import dataclass, fields

import numpy as np
from scipy import special

from mcsim.base.arrays import Array
from mcsim.covariance.probe_error import ProbeError
from mcsim.inference.likelihood import Whitener
from mcsim.sphere.matrix import BlockMatrix

_FREEDOM = 8  # degrees of freedom of the error, which is measured on 12 or more unequal samples


@dataclass(frozen=True)
class ModelError:
    """The errors in sigma, correlations and chi² of a covariance estimated with random vectors.

    The last axis of each array runs over the flattened band powers.
    """

    sigma: Array  # the relative error of sigma
    correlation: Array  # the largest error of any correlation with this band power
    chi_squared_terms: Array  # the diagonal of inverse(V) E_j, for each j
    chi_squared_bias: Array  # the diagonal of the sum of (inverse(V) E_j)²

    @classmethod
    def of(cls, error: ProbeError, covariance: BlockMatrix) -> "ModelError":
        matrix = covariance.flat()
        whitener, sigma = Whitener.of(matrix), np.sqrt(np.abs(matrix.diagonal()))
        scale = np.divide(1, sigma, out=np.zeros_like(sigma), where=sigma > 0)
        correlation, squares = matrix * scale * scale[:, None], np.zeros_like(matrix)
        terms, bias = [], np.zeros(len(matrix))
        for sample in map(BlockMatrix.flat, error.samples):
            scaled = sample * scale * scale[:, None]
            diagonal = scaled.diagonal()
            squares += (scaled - correlation * np.add.outer(diagonal, diagonal) / 2) ** 2
            change = whitener.solve(sample) if whitener else scaled
            terms.append(change.diagonal().copy())
            bias += np.einsum("ij,ji->i", change, change)
        of_sigma = error.of_sigma(covariance).ravel()
        return cls(of_sigma, np.sqrt(squares.max(axis=1)), np.array(terms), bias)

    @classmethod
    def from_sigma(cls, sigma: Array) -> "ModelError":
        """Return conservative errors of a covariance from the relative errors of its sigmas."""
        return cls(sigma, 2 * sigma, 2 * sigma[None], 0 * sigma)

    def arrays(self) -> dict[str, Array]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __getitem__(self, entries: Array) -> "ModelError":
        return ModelError(**{name: array[..., entries] for name, array in self.arrays().items()})

    def of_pairs(self, first: Array, second: Array) -> Array:
        """Return a bound on the error of the correlation of band powers `first` and `second`."""
        return np.minimum(self.correlation[first], self.correlation[second])

    @property
    def of_chi_squared(self) -> float:
        """The relative error of the mean chi² per degree of freedom."""
        terms = self.chi_squared_terms.mean(axis=1)
        return float(np.hypot(np.linalg.norm(terms), self.chi_squared_bias.mean()))


def reach(error: Array | float, tail: float) -> Array:
    """Return the one-sided confidence margin for an estimate with standard error `error`.

    The true value lies beyond the margin with probability `tail`, by Student's t distribution.
    """
    return -special.stdtrit(_FREEDOM, tail) * error


def accuracy_for(tolerance: float) -> float:
    """Return the largest fractional error in a predicted sigma that a check can tolerate.

    The rest of the check's `tolerance` is left for the noise of the simulations.
    """
    return tolerance / 4
