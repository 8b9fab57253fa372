"""The weights with which an estimator combines the cross-spectra of the data splits.

Let x_i be the harmonic modes that an estimator computes from split i, and let cl(x, y) be a
cross-spectrum. The estimator measures the sum over i and j of lambda_ij cl(x_i, x_j).

An auto-spectrum, the mean cross-spectrum of the splits and a null test differ only in the weights
lambda.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from mcsim.base.arrays import Array
from mcsim.observation.noise.terms import NoiseModel
from mcsim.sphere.modes import batch_power


class Shares(NamedTuple):
    """The factors on a covariance's signal x signal, signal x noise and noise x noise terms.

    They depend on how the cross-spectra of the data splits are combined. All are 1 for an
    auto-spectrum.
    """

    signal: Fraction  # signal x signal
    mixed: Fraction  # signal x noise
    noise: Fraction  # noise x noise
    by_split: Array  # for uneven splits, the factor on (noise of split i) x (noise of split j)

    def of_noise(self, noise: NoiseModel) -> Array:
        """Return the factors on the noise x noise term of the covariance, as a matrix.

        If the splits differ in their noise, there is one factor for each pair of splits. Otherwise
        the matrix is 1 x 1.
        """
        return self.by_split if noise.parts else np.array([[float(self.noise)]])

    def with_more_noise(self, factor: Fraction) -> "Shares":
        """Return a copy in which the noise x noise term is multiplied by `factor`."""
        return self._replace(noise=factor * self.noise, by_split=float(factor) * self.by_split)


@dataclass(frozen=True)
class MapPairs:
    """The weights with which the cross-spectra of all pairs of data splits are added together.

    Splits i and j have the weight lambda_ij = counts[i, j] / divisor, which is symmetric. `counts`
    and `divisor` are integers, so that sums of the weights are exact.
    """

    counts: Array
    divisor: int
    differences: tuple[tuple[int, int], ...] = ()  # ((a, b), (c, d)) of `of_differences`

    @classmethod
    def of_splits(cls, splits: int) -> "MapPairs":
        """Return the weights that average the cross-spectra of all pairs of different splits.

        If there is only one split, the weights select its auto-spectrum.
        """
        counts = 1 - np.eye(splits, dtype=int) if splits > 1 else np.ones((1, 1), int)
        return cls(counts, int(counts.sum()))

    @classmethod
    def of_differences(
        cls, splits: int, first: tuple[int, int], second: tuple[int, int]
    ) -> "MapPairs":
        """Return the weights for a null test: the cross-spectrum of two differences of splits.

        `first` and `second` each hold the indices of the two splits that are subtracted.
        """
        left, right = (
            np.subtract(*np.eye(splits, dtype=int)[list(pair)]) for pair in (first, second)
        )
        return cls(np.outer(left, right) + np.outer(right, left), 2, (first, second))

    @property
    def signal_share(self) -> float:
        """The sum of the weights of all pairs of data splits: 1 normally, and 0 for a null test.

        The weighted sum of the cross-spectra contains the signal's spectrum times this factor.
        """
        return int(self.counts.sum()) / self.divisor

    @property
    def noise_share(self) -> float:
        """The noise bias of the combined spectrum, relative to the noise power of the mean map.

        The mean map is the mean of n data splits with equal noise. The result is n times the sum of
        the weights of the splits' auto-spectra.
        """
        return len(self.counts) * int(self.counts.trace()) / self.divisor

    def noise_in_mean(self, noise: NoiseModel) -> list[tuple[float, NoiseModel]]:
        """Return the noise bias of the combined spectrum of the data splits, as a list of terms.

        Each term is a pair (factor, noise model), and contributes the factor times the spectrum of
        that noise.
        """
        split_factors = len(self.counts) ** 2 * self.counts.diagonal() / self.divisor
        terms = zip(
            split_factors.tolist() if noise.parts else [self.noise_share],
            noise.distinct_parts,
            strict=True,
        )
        return [(factor, part) for factor, part in terms if factor and part.terms]

    def shares(self, other: "MapPairs") -> Shares:
        """Return the factors on the signal and noise terms in the covariance of two spectra.

        Each spectrum is a weighted sum of the cross-spectra of n data splits. The matrix of weights
        is lambda for this object, and mu for `other`. The terms are those of the splits' mean map.

        By Wick's theorem, signal x signal has the factor (sum lambda)(sum mu). Signal x noise has
        n (lambda 1).(mu 1), where 1 is a vector of ones. Noise x noise has n² tr(lambda mu).

        All three factors are 1 for an auto-spectrum. For the mean cross-spectrum the last factor is
        n / (n - 1).
        """
        w, v, n = self.counts, other.counts, len(self.counts)
        sums = w.sum() * v.sum(), n * w.sum(axis=1) @ v.sum(axis=1), n**2 * np.sum(w * v)
        divisor = self.divisor * other.divisor
        signal, mixed, noise = (Fraction(int(total), divisor) for total in sums)
        return Shares(signal, mixed, noise, n**4 * w * v / divisor)

    def spectra(self, filtered: Iterable[Array]) -> Array:
        """Return the weighted sum of the splits' cross-spectra, given each split's harmonic modes.

        The weights must come from `of_splits` or `of_differences`. The result is a batch with the
        shape (spectrum, l, realisation), and stays on the GPU if one is in use.
        """
        if self.differences:  # subtracting modes loses less precision than subtracting spectra
            split_modes = list(filtered)
            left, right = (split_modes[a] - split_modes[b] for a, b in self.differences)
            return (batch_power(left, right) + batch_power(right, left)) / 2
        splits = iter(filtered)
        earlier = next(splits)  # the sum of the splits so far, so that each is used only once
        if len(self.counts) == 1:
            return batch_power(earlier, earlier)
        terms = []
        for split in splits:
            terms.append(batch_power(earlier, split) + batch_power(split, earlier))
            if len(terms) < len(self.counts) - 1:
                earlier = earlier + split
        return sum(terms[1:], terms[0]) / self.divisor
