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

from mcsim.base.arrays import Array
from mcsim.observation.noise.terms import NoiseModel
from mcsim.sphere.modes import power


class Shares(NamedTuple):
    """The factors on the three parts of a covariance."""

    signal: Fraction  # signal x signal
    mixed: Fraction  # signal x noise
    noise: Fraction  # noise x noise
    by_split: Array  # the factor on part i x part j of the noise, where the splits are uneven

    def of_noise(self, noise: NoiseModel) -> Array:
        """The factors on noise x noise, between its `distinct_parts`."""
        return self.by_split if noise.parts else np.array([[float(self.noise)]])

    def with_more_noise(self, factor: Fraction) -> "Shares":
        return self._replace(noise=factor * self.noise, by_split=float(factor) * self.by_split)


@dataclass(frozen=True)
class MapPairs:
    """lambda = counts / divisor. It is symmetric, and whole numbers keep its sums exact."""

    counts: Array
    divisor: int
    differences: tuple[tuple[int, int], ...] = ()  # the two that it is the product of, if it is one

    @classmethod
    def of_splits(cls, splits: int) -> "MapPairs":
        """The auto-spectrum of one map, or the mean over all pairs of different splits."""
        counts = 1 - np.eye(splits, dtype=int) if splits > 1 else np.ones((1, 1), int)
        return cls(counts, int(counts.sum()))

    @classmethod
    def of_differences(
        cls, splits: int, first: tuple[int, int], second: tuple[int, int]
    ) -> "MapPairs":
        """(x_a - x_b) times (x_c - x_d), for the splits (a, b) and (c, d)."""
        left, right = (
            np.subtract(*np.eye(splits, dtype=int)[list(one)]) for one in (first, second)
        )
        return cls(np.outer(left, right) + np.outer(right, left), 2, (first, second))

    @property
    def signal_share(self) -> float:
        """How much of the signal's spectrum is in the mean: the sum of lambda."""
        return int(self.counts.sum()) / self.divisor

    @property
    def noise_share(self) -> float:
        """How much of the spectrum of N is in the mean: n tr lambda, as each map has n N."""
        return len(self.counts) * int(self.counts.trace()) / self.divisor

    def noise_in_mean(self, noise: NoiseModel) -> list[tuple[float, NoiseModel]]:
        """The noises whose spectra, times these factors, add up to the noise bias."""
        own = len(self.counts) ** 2 * self.counts.diagonal() / self.divisor
        terms = zip(
            own.tolist() if noise.parts else [self.noise_share], noise.distinct_parts, strict=True
        )
        return [(factor, part) for factor, part in terms if factor and part.terms]

    def shares(self, other: "MapPairs") -> Shares:
        """The factors in the covariance between the spectra of two weights, lambda and mu.

        Maps i and k have the covariance S + n N delta_ik. Wick's theorem then gives
        (sum lambda)(sum mu), n (lambda 1).(mu 1) and n² tr(lambda mu). All three are 1 for an
        auto-spectrum. For cross-spectra the last is n / (n - 1).
        """
        w, v, n = self.counts, other.counts, len(self.counts)
        sums = w.sum() * v.sum(), n * w.sum(axis=1) @ v.sum(axis=1), n**2 * np.sum(w * v)
        divisor = self.divisor * other.divisor
        signal, mixed, noise = (Fraction(int(total), divisor) for total in sums)
        return Shares(signal, mixed, noise, n**4 * w * v / divisor)

    def spectra(self, filtered: Iterable[Array]) -> Array:
        """The weighted spectra (spectrum, l, realisation), from the filtered modes of each map."""
        if self.differences:  # subtracting the modes, and not their spectra, spares precision
            every = list(filtered)
            left, right = (every[a] - every[b] for a, b in self.differences)
            return (power(left, right) + power(right, left)) / 2
        # The partner of map j is the sum of lambda_ij x_i over i < j. Building it from that of map
        # j - 1 takes one addition for each split, where a sum from scratch would take j.
        changes = np.diff(np.triu(self.counts, 1), axis=1, prepend=0)
        earlier: dict[int, Array] = {}
        partner, terms = None, []
        for j, x in enumerate(filtered):
            for i in np.flatnonzero(changes[:, j]).tolist():
                change = earlier[i] if changes[i, j] == 1 else int(changes[i, j]) * earlier[i]
                partner = change if partner is None else partner + change
            if partner is not None and self.counts[:j, j].any():
                terms.append(power(partner, x) + power(x, partner))
            if self.counts[j, j]:
                terms.append(self.counts[j, j] * power(x, x))
            earlier = {i: y for i, y in (earlier | {j: x}).items() if changes[i, j + 1 :].any()}
        return sum(terms[1:], terms[0]) / self.divisor
