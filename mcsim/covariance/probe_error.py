"""The error that random probes leave in a covariance.

The differences between the draws of a group of modes vary as the error of their mean does. They
are dealt out to a few samples E_j, so for any linear function f of the covariance, such as one
entry or one variance of a hybrid,

    the square of the error of f = sum over j of f(E_j)².
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mcsim.base.arrays import Array
from mcsim.sphere.binning import Binning
from mcsim.sphere.matrix import BlockMatrix, total

ENOUGH_GROUPS = 12  # an error that is measured on fewer is too uncertain
_MOST_BANDS_WITH_MANY_SAMPLES = 256


def sample_count(binning: Binning) -> int:
    """How many samples are kept. Each is as large as the covariance."""
    return 16 if len(binning) <= _MOST_BANDS_WITH_MANY_SAMPLES else 4


@dataclass(frozen=True)
class ProbeError:
    samples: tuple[BlockMatrix, ...]  # E_j
    binning: Binning  # the bands that were probed
    groups: Array  # how many each of them has; as many as its modes if it is exact

    def map(self, change: Callable[[BlockMatrix], BlockMatrix]) -> "ProbeError":
        """The error of a linear function of the covariance."""
        return replace(self, samples=tuple(map(change, self.samples)))

    def __add__(self, other: "ProbeError") -> "ProbeError":
        """The error of a sum of two covariances, whose bands agree as far as both go."""
        count = min(len(self.samples), len(other.samples))
        samples = [total(self.samples[j::count] + other.samples[j::count]) for j in range(count)]
        short, long = sorted([self, other], key=lambda error: len(error.groups))
        groups, both = long.groups.copy(), slice(len(short.groups))
        probed = short.groups < short.binning.modes
        groups[both] = np.where(probed, np.minimum(groups[both], short.groups), groups[both])
        return ProbeError(tuple(samples), long.binning, groups)

    def of_sigma(self, covariance: BlockMatrix) -> Array:
        """The relative error (spectrum, band) of each sigma."""
        squares = np.sum([sample.main_diagonal() ** 2 for sample in self.samples], axis=0)
        squares = relative(squares, covariance.main_diagonal())
        return np.sqrt(pooled(squares, self.binning, self.groups))


def pooled(squares: Array, binning: Binning, groups: Array) -> Array:
    """Steady the squared errors (spectrum, band) of the bands that have few groups.

    Such a band may seem exact by chance. So it is given the mean of the probed bands around it, on
    the rule that the square falls as the number of modes times that of groups. It keeps its own
    where that is larger by more than chance would often make it.
    """
    count = min(squares.shape[1], len(groups))
    groups, modes = groups[:count], binning.modes[:count]
    freedom = np.where(groups < modes, np.minimum(groups, sample_count(binning)), 0)
    scaled, result = squares[:, :count] * groups * modes * freedom, squares.copy()
    for band in np.flatnonzero((freedom > 0) & (freedom < ENOUGH_GROUPS)):
        for reach in range(1, count + 1):
            near = slice(max(band - reach, 0), band + reach + 1)
            if freedom[near].sum() >= ENOUGH_GROUPS:
                break
        mean = scaled[:, near].sum(axis=1) / freedom[near].sum()
        own = squares[:, band] * freedom[band] / (freedom[band] + 2)
        result[:, band] = np.maximum(mean / (groups[band] * modes[band]), own)
    return result


def relative(squares: Array, variance: Array) -> Array:
    """The squared relative error of sigma, from the squared error of a variance."""
    return np.divide(squares, 4 * variance**2, out=np.zeros_like(squares), where=variance != 0)
