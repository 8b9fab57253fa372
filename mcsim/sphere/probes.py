"""Random probe vectors, which estimate a trace over a band without computing every mode.

Band-power windows and exact covariances are traces of a matrix M over the modes of a band. The
modes are divided into groups. Let z be a vector with random signs on one group, and zeros
elsewhere. Then z' M z is an unbiased estimate of that group's part of the trace. Its error comes
only from the off-diagonal entries of M within the group.

Each group gets two independent vectors. The mean of the two results is added to the trace, and
their difference measures the error. Bands whose error is too large are probed again with more
groups.
"""

import math
import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from mcsim.base.arrays import Array, Arrays
from mcsim.grids.grid import Grid
from mcsim.sphere.bands import Bands
from mcsim.sphere.matrix import BlockMatrix, Place, SomeColumns, Spectra, from_columns
from mcsim.sphere.wick import Schedule

Round = TypeVar("Round")

ENOUGH_GROUPS = 12  # with fewer groups of modes, the estimate of the error is too noisy
_STRIDE = 5  # puts the first groups of neighbouring bands into different samples of the error
_ALIKE_WITHIN = 0.3  # bands whose centres differ by less than this fraction have similar errors
_MOST_GROWTH = 8  # the largest factor by which the number of groups grows in one round
_MARGIN = 1.15  # aim below the allowed error, because a near miss costs another whole round


class Probe(NamedTuple):
    """One of the random vectors of harmonic modes with which the trace of a matrix is estimated.

    The vector holds `values` at the positions `rows`, and zeros elsewhere.
    """

    rows: Array
    values: Array
    weight: float  # the factor on this vector's result in the trace
    error_sample: int  # the sample of the error that the result is added to, counted from 1
    error_sign: int  # the result's sign in that sample: 1, -1, or 0 if the band is exact


@dataclass(frozen=True)
class Probes:
    """The random probe vectors that estimate the trace of a matrix over each band's modes.

    The modes of band b are divided into `groups[b]` groups. Each vector has random signs on the
    modes of one group, and is zero elsewhere. A band with no groups is left out.

    The error of the trace comes from coupling between modes of the same group. A mask couples modes
    that are close in l and m, so neighbouring modes are put into different groups. Adding groups
    therefore reduces the error much faster than adding vectors to each group. With one group for
    each mode, the trace is exact.
    """

    binning: Bands
    groups: Array
    samples: int  # how many samples of each trace's random error are kept
    grid: Grid  # of the maps that the vectors are transformed to
    precision: np.dtype

    @cached_property
    def bands(self) -> Array:
        """The index of the band that each random probe vector belongs to, in increasing order."""
        return np.repeat(np.arange(len(self.groups)), self.groups * self._draws)

    @cached_property
    def schedule(self) -> Schedule:
        """The plan that divides the random probe vectors into tasks for the MPI ranks."""
        return Schedule(len(self.bands), self.grid, self.binning.lmax)

    @cached_property
    def _draws(self) -> Array:
        return np.where(self.groups < self.binning.modes, 2, 1)

    def __getitem__(self, number: int) -> Probe:
        band = int(self.bands[number])
        count, draws = int(self.groups[band]), int(self._draws[band])
        group, draw = divmod(number - int(np.searchsorted(self.bands, band)), draws)
        low, high = self.binning.edges[band : band + 2]
        rows = low**2 + self._members(band, group)
        ell = np.sqrt(rows).astype(int)
        shares = self.binning.weights[ell] / (2 * ell + 1)
        largest = shares.max(initial=0)
        values = self._signs([low, high, count, group, draw], len(rows)) * np.sqrt(shares / largest)
        sign = 0 if draws == 1 else (1, -1)[draw]
        return Probe(rows, values, largest / draws, error_sample(band, group, self.samples), sign)

    def _members(self, band: int, group: int) -> Array:
        """Return the positions of one group's modes among the modes of its band."""
        rows = np.arange(*np.square(self.binning.edges[band : band + 2]))
        ell = np.sqrt(rows).astype(int)
        return np.lexsort((ell, rows - ell**2))[group :: self.groups[band]]

    def _signs(self, seed: list[int], count: int) -> Array:
        return signs(seed, count)

    def bands_of(self, task: int) -> Array:
        """Return the indices of the bands that one task's probe vectors belong to."""
        return np.unique(self.bands[self.schedule.vectors_of(task)])

    def batches(self, task: int) -> Iterator[tuple[Array, Array]]:
        """Yield (vectors, factors) for each batch of one task's random probe vectors.

        `vectors` has the shape (mode, vector), and is padded with zeros to a full batch. The caller
        computes a result for each vector, and sums the results with the weights `factors`.

        `factors` has the shape (vector, 1 + error samples, bands of this task). Index 0 on the
        second axis gives each band's trace. Each other index gives one sample of the trace's random
        error, from the differences between two independent draws of the vectors.
        """
        bands = self.bands_of(task)
        for batch in self.schedule.batches(task):
            vectors = [self[number] for number in batch]
            highest = math.isqrt(max(vector.rows.max(initial=0) for vector in vectors))
            modes = self.schedule.empty(highest, self.precision)
            factors = np.zeros((len(batch), 1 + self.samples, len(bands)))
            for column, (vector, band) in enumerate(zip(vectors, self.bands[batch], strict=True)):
                modes[vector.rows, column] = vector.values
                factors[column, 0, bands == band] = vector.weight
                if vector.error_sign:
                    signed = vector.error_sign * vector.weight
                    factors[column, vector.error_sample, bands == band] = signed
            yield modes, factors

    def piece(
        self, task: int, spectra: Spectra, height: int, terms: Iterable[tuple[Place, Array]]
    ) -> Arrays:
        """Sum the results of one task's random probe vectors, for `joined` to combine later.

        The sum is a block matrix over `spectra`, whose blocks have `height` rows. Each of the
        `terms` is a block with its label (row spectrum, column spectrum). A block first has one
        column for each band that this task probes, which holds the estimate. The same columns then
        follow for each sample of the estimate's random error.
        """
        probed = np.flatnonzero(self.groups)
        starts = len(probed) * np.arange(1 + self.samples)
        positions = np.add.outer(starts, np.searchsorted(probed, self.bands_of(task))).ravel()
        matrix = BlockMatrix.summed(spectra, spectra, (height, len(positions)), terms)
        return SomeColumns(positions, matrix).piece()

    def joined(self, pieces: Iterable[Arrays]) -> SomeColumns:
        """Add up all the tasks' results into a matrix with a column for each band that was probed.

        `pieces` holds the results of the method `piece`. In each block, the estimate from the
        random probe vectors comes first. Samples of its random error follow, as further sets of
        columns.
        """
        probed = np.flatnonzero(self.groups)
        return SomeColumns(probed, from_columns(pieces, (1 + self.samples) * len(probed)))


def split_samples(joined: BlockMatrix, bands: int) -> list[BlockMatrix]:
    """Split a matrix from `Probes.joined` into a list: the estimate, then samples of its error.

    The estimate comes from random probe vectors. In `joined`, the estimate and the samples stand
    side by side, and each has `bands` columns.
    """
    starts = range(0, joined.shape[1], bands)
    return [joined.map(operator.itemgetter(np.s_[:, start : start + bands])) for start in starts]


def error_sample(band: int, group: int, samples: int) -> int:
    """Return the sample of the error that one group's vectors add to, counted from 1."""
    return 1 + (group + _STRIDE * band) % max(samples, 1)


def signs(seed: list[int], count: int) -> Array:
    """Return `count` random values of +1 or -1, which do not depend on numpy's version."""
    return 2.0 * (np.random.PCG64(seed).random_raw(count) & 1) - 1


def refine(
    groups: Array, probe: Callable[[Array], Round], regroup: Callable[[list[Round], Array], Array]
) -> tuple[Array, list[Round]]:
    """Estimate traces with more and more random probe vectors, until they are accurate enough.

    Each band's modes are divided into groups, with separate vectors for each group. Every round
    uses more groups for the bands that are not yet accurate.

    Parameters
    ----------
    groups : ndarray, shape (band,)
        The number of groups of each band in the first round.
    probe : callable
        Does one round. It is given the groups of each band, which are 0 for a band to skip.
    regroup : callable
        Is given the rounds so far and each band's latest groups. It returns the groups for the
        next round, which are 0 for each band that is accurate enough.

    Returns
    -------
    groups : ndarray, shape (band,)
        The final number of groups of each band.
    rounds : list
        The result of each round.
    """
    pending, rounds = groups, []
    while pending.any():
        groups = np.maximum(groups, pending)
        rounds.append(probe(pending))
        pending = regroup(rounds, groups)
    return groups, rounds


def first_groups(binning: Bands) -> Array:
    """Return the initial number of groups into which each band's modes are divided.

    Each group gets its own random probe vectors, which estimate a trace over the band. The initial
    number is just enough to measure the trace's random error, using all the bands at similar
    multipoles together. The number is raised later if the error is too large.
    """
    # A band with few modes is made exact at once, since random vectors often need a second round.
    return rounded_groups(ENOUGH_GROUPS / alike(binning), binning.modes, by_modes_from=1 / 12)


def alike(binning: Bands) -> Array:
    """Return how many bands, itself included, lie close enough to each band to share its error."""
    centres = binning.centres
    low, high = (np.searchsorted(centres, centres * (1 + sign * _ALIKE_WITHIN)) for sign in (-1, 1))
    return (high - low).clip(1)


def more_groups(binning: Bands, groups: Array, excess: Array) -> Array:
    """Return a larger number of groups of modes for each band whose trace is still too noisy.

    To estimate a trace, a band's modes are divided into groups, and each group gets its own random
    probe vectors. More groups give a smaller error. `groups` holds the present numbers, and
    `excess` is each band's random error divided by the allowed error. The result is 0 for a band
    that is already accurate enough.
    """
    # The error falls as groups^(-1/2) at worst, and often as 1 / groups.
    wanted = groups * np.minimum((_MARGIN * excess) ** 1.5, _MOST_GROWTH)
    more = rounded_groups(np.maximum(wanted, 1.5 * groups), binning.modes, by_modes_from=1 / 3)
    return np.where((excess > 1) & (groups < binning.modes), more, 0)


def rounded_groups(groups: Array, modes: Array, by_modes_from: float) -> Array:
    """Round up the number of groups of modes in each band, to an odd prime or to 1.

    To estimate a trace, a band's modes are divided into groups, and each group gets its own random
    probe vectors. With a prime number, the groups do not line up with the band's width.

    `modes` is the number of modes in each band. If the rounded number is at least `by_modes_from`
    times `modes`, it is raised to `modes`. Each mode is then probed alone, and the trace is exact.
    """
    primes = np.array([next_odd_prime(math.ceil(count)) for count in groups])
    return np.where(primes >= by_modes_from * modes, modes, primes)


def next_odd_prime(number: int) -> int:
    """Return the least odd prime at or above `number`, or 1 if `number` is 1.

    The result is used as a number of groups of modes for random probe vectors. The prime 2 is
    skipped because, for a mask that is symmetric about the equator, two groups are no more accurate
    than one.
    """
    number |= 1
    while any(number % factor == 0 for factor in range(3, math.isqrt(number) + 1)):
        number += 2
    return number
