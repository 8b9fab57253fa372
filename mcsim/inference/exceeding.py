"""The probability to exceed (PTE) of a chi-squared of band powers.

Band powers are not Gaussian, so chi² has a longer tail than the chi-squared distribution. That is
so where bands have few modes, and also where a mask spreads a few strong modes over many bands.

One verdict on a set of null tests, by ranking observed maps among simulated ones.

If the simulations are right, the observed maps are one more of them. So each of the n + 1 is given
its probability to exceed in every test, and then the least of those. The share of all whose least
is as low as that of the observed maps is a probability too, and it allows for how many tests there
are and for how they are correlated.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy import special

from mcsim.base.arrays import Array
from mcsim.sphere.labels import Spectrum

_IN_THE_TAIL = 10  # the highest simulations, which give the slope of the tail


def by_rank(value: float, simulated: Array) -> float:
    """Return the share of the skies, the observed one among them, whose chi² is at least `value`.

    Beyond the highest simulation it falls exponentially in the root of chi², as a band power's
    tail does.
    """
    above = np.count_nonzero(simulated >= value)
    if above:
        return (above + 1) / (len(simulated) + 1)
    threshold, *highest = np.sqrt(np.sort(simulated)[-_IN_THE_TAIL - 1 :])
    scale = np.mean(highest) - threshold
    return float(np.exp((highest[-1] - np.sqrt(value)) / scale) / (len(simulated) + 1))


def by_gamma(value: Array | float, mean: Array | float, variance: Array | float) -> Array:
    """Return the upper tail of the gamma distribution with this mean and variance."""
    return special.gammaincc(mean**2 / variance, value * mean / variance)


def by_hotelling(value: float, freedom: int, variance: float, realisations: int) -> float:
    """Return the same for a chi² whose covariance was measured on other skies.

    This is Hotelling's F distribution, whose numerator has the `variance` of the true chi².
    """
    spare = realisations - freedom
    ratio = value * spare / (freedom * (realisations - 1))
    return float(special.fdtrc(2 * freedom**2 / variance, spare, ratio))


def variance_of_chi_squared(spectra: Sequence[Spectrum], modes: Array, used: Array) -> float:
    """Return the variance of chi² for independent bands, each with a Wishart distribution.

    `modes` (band,) counts each band's modes, and `used` (spectrum, band) marks the band powers.
    A band power adds 2, and a band adds (2 sum_f n_f² + 4 autos + 2 crosses) / modes, where n_f is
    how often the field f stands in its spectra. For one auto-spectrum that is 2 + 12 / modes.
    """
    variance = 2.0 * used.sum()
    for count, flags in zip(modes, used.T, strict=True):
        present = [spectrum for spectrum, flag in zip(spectra, flags, strict=True) if flag]
        fields = Counter(field for spectrum in present for field in spectrum)
        excess = 2 * sum(times**2 for times in fields.values())
        variance += (excess + sum(4 if spectrum.is_auto else 2 for spectrum in present)) / count
    return float(variance)


Verdict = Literal["passes", "fails", "undecided"]

FALSE_ALARM_RATE = 0.05


def set_by_rank(observed: Array, simulated: Array, freedom: Array) -> tuple[Array, float]:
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


def set_by_gamma(observed: Array, freedom: Array, variance: Array) -> tuple[Array, float]:
    """Each test's probability to exceed, by a gamma distribution, and the set's, by Bonferroni."""
    exceed = by_gamma(observed, freedom, variance)
    return exceed, float(min(len(exceed) * exceed.min(), 1))


def verdict_on_set(probability: float, least_possible: float, false_alarm_rate: float) -> Verdict:
    """A set cannot pass a test that it could not have failed."""
    if least_possible > false_alarm_rate:
        return "undecided"
    return "fails" if probability <= false_alarm_rate else "passes"
