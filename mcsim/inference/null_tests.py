"""One verdict on a set of null tests, by ranking observed maps among simulated ones.

If the simulations are right, the observed maps are one more of them. So each of the n + 1 is given
its probability to exceed in every test, and then the least of those. The share of all whose least
is as low as that of the observed maps is a probability too, and it allows for how many tests there
are and for how they are correlated.
"""

from typing import Literal

import numpy as np

from mcsim.base.arrays import Array
from mcsim.inference.exceeding import by_gamma

Verdict = Literal["passes", "fails", "undecided"]

FALSE_ALARM_RATE = 0.05


def ranked(observed: Array, simulated: Array, freedom: Array) -> tuple[Array, float]:
    """Each test's probability to exceed and the set's, from chi² (test,) and (simulation, test)."""
    every = np.vstack([observed, simulated])
    below = np.transpose([np.searchsorted(np.sort(one), one) for one in every.T])
    exceed = (len(every) - below) / len(every)
    least = exceed.min(axis=1)
    # Each test has its own top rank, so many share the least. Their chi² tells them apart.
    excess = (np.cbrt(every / freedom) - 1) * np.sqrt(freedom)
    size = np.where(exceed == least[:, None], excess, -np.inf).max(axis=1)
    as_bad = (least < least[0]) | ((least == least[0]) & (size >= size[0]))
    return exceed[0], float(as_bad.mean())


def modelled(observed: Array, freedom: Array, variance: Array) -> tuple[Array, float]:
    """Each test's probability to exceed, by a gamma distribution, and the set's, by Bonferroni."""
    exceed = by_gamma(observed, freedom, variance)
    return exceed, float(min(len(exceed) * exceed.min(), 1))


def verdict(probability: float, least_possible: float, false_alarm_rate: float) -> Verdict:
    """A set cannot pass a test that it could not have failed."""
    if least_possible > false_alarm_rate:
        return "undecided"
    return "fails" if probability <= false_alarm_rate else "passes"
