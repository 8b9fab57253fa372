"""A weight on each pair of an observation's maps.

With x_i the filtered modes of map i, an estimator measures the spectra

    sum over i and j of lambda_ij cl(x_i, x_j).

An auto-spectrum, the mean cross-spectrum of splits and a null test differ only in lambda.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from mcsim.arrays import Array
from mcsim.sphere.modes import power


class Shares(NamedTuple):
    """The factors on the three parts of a covariance."""

    signal: Fraction  # signal x signal
    mixed: Fraction  # signal x noise
    noise: Fraction  # noise x noise


@dataclass(frozen=True)
class MapPairs:
    """lambda = counts / divisor. It is symmetric, and whole numbers keep its sums exact."""

    counts: Array
    divisor: int

    @classmethod
    def of_splits(cls, splits: int) -> "MapPairs":
        """The auto-spectrum of one map, or the mean over all pairs of different splits."""
        counts = 1 - np.eye(splits, dtype=int) if splits > 1 else np.ones((1, 1), int)
        return cls(counts, int(counts.sum()))

    @property
    def signal_share(self) -> float:
        """How much of the signal's spectrum is in the mean: the sum of lambda."""
        return int(self.counts.sum()) / self.divisor

    @property
    def noise_share(self) -> float:
        """How much of the spectrum of N is in the mean: n tr lambda, as each map has n N."""
        return len(self.counts) * int(self.counts.trace()) / self.divisor

    def shares(self, other: "MapPairs") -> Shares:
        """The factors in the covariance between the spectra of two weights, lambda and mu.

        Maps i and k have the covariance S + n N delta_ik. Wick's theorem then gives
        (sum lambda)(sum mu), n (lambda 1).(mu 1) and n² tr(lambda mu). All three are 1 for an
        auto-spectrum. For cross-spectra the last is n / (n - 1).
        """
        w, v, n = self.counts, other.counts, len(self.counts)
        sums = w.sum() * v.sum(), n * w.sum(axis=1) @ v.sum(axis=1), n**2 * np.sum(w * v)
        return Shares(*(Fraction(int(total), self.divisor * other.divisor) for total in sums))

    def spectra(self, filtered: Iterable[Array]) -> Array:
        """The weighted spectra (spectrum, l, realisation), from the filtered modes of each map."""
        # The partner of map j is the sum of lambda_ij x_i over i < j. Building it from that of map
        # j - 1 takes one addition for each split, where a sum from scratch would take j.
        changes = np.diff(np.triu(self.counts, 1), axis=1, prepend=0)
        earlier: dict[int, Array] = {}
        partner, terms = None, []
        for j, x in enumerate(filtered):
            for i in np.flatnonzero(changes[:, j]).tolist():
                change = earlier[i] if changes[i, j] == 1 else int(changes[i, j]) * earlier[i]
                partner = change if partner is None else partner + change
            if partner is not None:
                terms.append(power(partner, x) + power(x, partner))
            if self.counts[j, j]:
                terms.append(self.counts[j, j] * power(x, x))
            earlier = {i: y for i, y in (earlier | {j: x}).items() if changes[i, j + 1 :].any()}
        return sum(terms[1:], terms[0]) / self.divisor
