"""How many groups of probes each band is given, to meet an accuracy at the least cost."""

import math

import numpy as np

from mcsim.base.arrays import Array
from mcsim.covariance.probe_error import ENOUGH_GROUPS
from mcsim.sphere.binning import Binning

_ALIKE_WITHIN = 0.3  # bands whose centres differ by less than this share have about one error
_MOST_GROWTH = 8  # the error of a few groups says little about that of many
_MARGIN = 1.15  # a round that falls just short is wasted


def first_groups(binning: Binning) -> Array:
    """The fewest from which each band's error can be measured, with the help of its like."""
    centres = binning.centres
    low, high = (np.searchsorted(centres, centres * (1 + s * _ALIKE_WITHIN)) for s in (-1, 1))
    # A first round is often done again, so a band that is cheap by modes goes without one.
    return _rounded(ENOUGH_GROUPS / (high - low).clip(1), binning.modes, by_modes_from=1 / 12)


def more_groups(binning: Binning, groups: Array, excess: Array) -> Array:
    """For bands whose error is `excess` times too large, how many should do; otherwise 0."""
    # The error falls as one over the root of the groups at worst, and often as one over the groups.
    wanted = groups * np.minimum((_MARGIN * excess) ** 1.5, _MOST_GROWTH)
    more = _rounded(np.maximum(wanted, 1.5 * groups), binning.modes, by_modes_from=1 / 3)
    return np.where((excess > 1) & (groups < binning.modes), more, 0)


def expected_probes(binning: Binning, accuracy: float, sky_fraction: float, leaky: bool) -> int:
    """A guess at how many probes will be needed, fitted to a Planck mask and to a small patch.

    Without pure B, the lowest bands of BB are `leaky`: their few modes need many more.
    """
    first, modes = first_groups(binning), binning.modes
    error = 0.25 * (1 + leaky * 25 / binning.centres) / np.sqrt(modes * sky_fraction**2)
    last = (error / accuracy) ** 1.6
    return int(np.minimum(2 * first + 3 * last * (last > first), modes + 2 * first).sum())


def _rounded(groups: Array, modes: Array, by_modes_from: float) -> Array:
    """Primes, which fall into step with no band's width; or the modes, if nearly as cheap."""
    primes = np.array([next_odd_prime(math.ceil(count)) for count in groups])
    return np.where(primes >= by_modes_from * modes, modes, primes)


def next_odd_prime(number: int) -> int:
    """Two groups gain nothing on one where a mask is even about the equator. One stays one."""
    number |= 1
    while any(number % factor == 0 for factor in range(3, math.isqrt(number) + 1)):
        number += 2
    return number
