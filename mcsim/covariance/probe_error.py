"""The error of a covariance that was estimated with random probe vectors.

Each band's harmonic modes are divided into groups, and two independent vectors are drawn for each
group. The sum of their two results goes into the covariance. The difference has zero mean and the
same variance as the sum, so it measures the error.

The differences are accumulated in a few matrices E_j, which are called the samples of the error.
For any linear function f of the covariance, such as one entry or a hybrid's variance,

    (error of f)² = sum over j of f(E_j)².
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mcsim.base.arrays import Array
from mcsim.sphere.bands import Bands
from mcsim.sphere.matrix import BlockMatrix, total
from mcsim.sphere.probes import ENOUGH_GROUPS

_MOST_BANDS_WITH_MANY_SAMPLES = 256


def sample_count(binning: Bands) -> int:
    """Return how many random realisations of an estimated covariance's error to keep.

    Each is a matrix as large as the covariance, so fewer are kept if there are many bands.
    """
    return 16 if len(binning) <= _MOST_BANDS_WITH_MANY_SAMPLES else 4


@dataclass(frozen=True)
class ProbeError:
    """The error of a covariance that was estimated with random probe vectors.

    The error is held as a few sample matrices, whose squares add up to the squared error.
    """

    samples: tuple[BlockMatrix, ...]  # the matrices E_j of this module's docstring
    binning: Bands  # the bands whose modes the random vectors cover
    groups: Array  # the number of groups of modes in each band; exact with one group per mode
    # The squared error of each variance, if it was smoothed over bands on each level of grid. That
    # is more reliable than smoothing the samples, in which the levels are mixed.
    squares: Array | None = None

    def map(self, change: Callable[[BlockMatrix], BlockMatrix]) -> "ProbeError":
        """Return the error of a linear function, `change`, of the covariance."""
        return replace(self, samples=tuple(map(change, self.samples)), squares=None)

    def __add__(self, other: "ProbeError") -> "ProbeError":
        """Return the error of a sum of two covariances. One may have extra bands at high l."""
        count = min(len(self.samples), len(other.samples))
        samples = [total(self.samples[j::count] + other.samples[j::count]) for j in range(count)]
        short, long = sorted([self, other], key=lambda error: len(error.groups))
        groups, both = long.groups.copy(), slice(len(short.groups))
        probed = short.groups < short.binning.modes
        groups[both] = np.where(probed, np.minimum(groups[both], short.groups), groups[both])
        return ProbeError(tuple(samples), long.binning, groups)

    def of_sigma(self, covariance: BlockMatrix) -> Array:
        """Return the fractional error of each band power's sigma, with shape (spectrum, band)."""
        if self.squares is not None:
            return np.sqrt(relative(self.squares, covariance.main_diagonal()))
        squares = np.sum([sample.main_diagonal() ** 2 for sample in self.samples], axis=0)
        squares = relative(squares, covariance.main_diagonal())
        return np.sqrt(pooled(squares, self.binning, self.groups, self.groups))


def pooled(
    squares: Array, binning: Bands, groups: Array, precisions: Array, enough: int = ENOUGH_GROUPS
) -> Array:
    """Smooth the squared errors of an estimated covariance over neighbouring bands.

    `squares` and the result have the shape (spectrum, band). Each band's modes were divided into
    `groups[band]` groups, each with its own random probe vectors.

    With fewer than `enough` groups, a band's measured error can be too small by chance. Such a band
    gets an average over nearby bands instead, assuming that the squared error is proportional to
    1 / (modes x `precisions`). But a measured error that is well above this average is kept, and is
    only reduced a little.
    """
    count = min(squares.shape[1], len(groups))
    groups, modes = groups[:count], binning.modes[:count]
    freedom = np.where(groups < modes, np.minimum(groups, sample_count(binning)), 0)
    scales = precisions[:count] * modes
    scaled, result = squares[:, :count] * scales * freedom, squares.copy()
    for band in np.flatnonzero((freedom > 0) & (freedom < enough)):
        for reach in range(1, count + 1):
            near = slice(max(band - reach, 0), band + reach + 1)
            if freedom[near].sum() >= enough:
                break
        mean = scaled[:, near].sum(axis=1) / freedom[near].sum()
        measured = squares[:, band] * freedom[band] / (freedom[band] + 2)
        result[:, band] = np.maximum(mean / scales[band], measured)
    return result


def relative(squares: Array, variance: Array) -> Array:
    """Turn the squared errors of a variance into the squared fractional errors of sigma."""
    return np.divide(squares, 4 * variance**2, out=np.zeros_like(squares), where=variance != 0)
