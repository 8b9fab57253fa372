"""A model's own error, in each of the quantities that a check judges.

Random probes leave the covariance V with an error, of which E_j are samples. That changes the mean
of chi² by tr(inverse(V) E) to first order, and raises it by tr((inverse(V) E)²) to second.
"""

from dataclasses import dataclass, fields

import numpy as np
from scipy import special

from mcsim.base.arrays import Array
from mcsim.covariance.probe_error import ProbeError
from mcsim.inference.likelihood import Whitener
from mcsim.sphere.matrix import BlockMatrix

_FREEDOM = 8  # it is itself measured, on a dozen differences or more, of unequal sizes


@dataclass(frozen=True)
class ModelError:
    """The last axis of each array runs over the band powers, flattened."""

    sigma: Array  # the relative error of sigma
    correlation: Array  # the largest error of any of its correlations
    chi_squared_terms: Array  # the diagonal of inverse(V) E_j, for each j
    chi_squared_bias: Array  # that of the sum of (inverse(V) E_j)²

    @classmethod
    def of(cls, error: ProbeError, covariance: BlockMatrix) -> "ModelError":
        matrix = covariance.flat()
        whitener, sigma = Whitener.of(matrix), np.sqrt(np.abs(matrix.diagonal()))
        scale = np.divide(1, sigma, out=np.zeros_like(sigma), where=sigma > 0)
        correlation, squares = matrix * scale * scale[:, None], np.zeros_like(matrix)
        terms, bias = [], np.zeros(len(matrix))
        for sample in map(BlockMatrix.flat, error.samples):
            scaled = sample * scale * scale[:, None]
            own = scaled.diagonal()
            squares += (scaled - correlation * np.add.outer(own, own) / 2) ** 2
            change = whitener.solve(sample) if whitener else scaled
            terms.append(change.diagonal().copy())
            bias += np.einsum("ij,ji->i", change, change)
        of_sigma = error.of_sigma(covariance).ravel()
        return cls(of_sigma, np.sqrt(squares.max(axis=1)), np.array(terms), bias)

    @classmethod
    def from_sigma(cls, sigma: Array) -> "ModelError":
        """What must be feared where only the errors of sigma are known. Zeros are no error."""
        return cls(sigma, 2 * sigma, 2 * sigma[None], 0 * sigma)

    def arrays(self) -> dict[str, Array]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __getitem__(self, entries: Array) -> "ModelError":
        return ModelError(**{name: array[..., entries] for name, array in self.arrays().items()})

    def of_pairs(self, first: Array, second: Array) -> Array:
        """A bound on the error of the correlation between these band powers and those."""
        return np.minimum(self.correlation[first], self.correlation[second])

    @property
    def of_chi_squared(self) -> float:
        """The relative error of the mean chi² per degree of freedom."""
        terms = self.chi_squared_terms.mean(axis=1)
        return float(np.hypot(np.linalg.norm(terms), self.chi_squared_bias.mean()))


def reach(error: Array | float, tail: float) -> Array:
    """How far the truth lies beyond a model with the probability `tail`, by Student's t."""
    return -special.stdtrit(_FREEDOM, tail) * error


def accuracy_for(tolerance: float) -> float:
    """The largest error of sigma that leaves a check some of its tolerance for the simulations."""
    return tolerance / 4
