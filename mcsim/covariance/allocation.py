"""How many probe vectors the exact covariance spends on each band, and on each level of grid.

A term is one band on one level, which is a grid (`mcsim.covariance.levels`) or the band's comb on
its coarsest grid (`mcsim.covariance.combs`). On the band's last level the term is the result of the
probe vectors, and on a finer level it is a difference from the next level. Terms are probed in
rounds. A round divides a term's modes into n groups, which divides its squared error by a precision
p(n). All the rounds of a term are averaged with the weights p(n), so none is wasted. A wrong p(n)
only costs time, since the errors are measured.

Each round has no bias. The number of rounds depends on the measured errors, which biases the mean
only as far as a vector's result is skewed. `analysis/probe_accuracy.py` measures that bias.

The windows of filtered maps use these rounds too (`mcsim.estimators.pcl.band_probes`). So a change
in the numbers of groups changes the band powers of a resumed campaign.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mcsim.base.arrays import Array
from mcsim.covariance import probe_error
from mcsim.covariance.levels import Level
from mcsim.covariance.vectors import VectorSeries
from mcsim.sphere.bands import Bands
from mcsim.sphere.probes import ENOUGH_GROUPS, alike, first_groups

_POWER = 4 / 3  # a typical exponent of p(n), which lies between n and n²
_ENOUGH_FOR_A_DIFFERENCE = 5  # groups that measure its error, which is seldom the largest
_LEAST_SHARE = 0.5  # a further round adds at least this fraction of a term's precision
_FEWEST_IN_A_GROUP = 16  # of a difference's modes, after the first round
_MOST_GROWTH = 16  # the largest factor by which the number of groups grows in one round
_MARGIN = 1.1  # aim below the allowed error, because a near miss costs another round
_LEAST_GAIN = 1.15  # below _MARGIN², so that some term always gets another round
_LEAST_GROWTH_FOR_A_COMB = 2  # of the first round's groups, which a comb must repeat
# A comb's difference has about 3 x overlap times the squared error of the band's own vectors. So
# it takes a third of the allowed squared error if overlap x precision / groups reaches this.
_OVERLAP = 0.12


@dataclass(frozen=True)
class Rounds:
    """The number of groups of modes with which each term has been probed in each round.

    A term with a group for each mode is exact. It then needs no coarser level.
    """

    binning: Bands
    costs: Array  # the relative time of a probe vector for each term, with shape (level, band)
    grids: Array  # the level of the coarsest grid that holds each band
    depths: Array  # each band's last level: that grid, or the next level if it is in a comb
    combs: Array  # the label of each band's comb (`mcsim.covariance.combs`)
    precisions: Array  # p(n) for the first few n
    groups: Array  # with shape (round, level, band); 0 where a round skips a term

    @classmethod
    def first(cls, binning: Bands, levels: Sequence[Level], precisions: Array) -> "Rounds":
        """Return the first round, which has just enough vectors to measure each term's error."""
        holds = binning.ell_max <= np.array([[level.last_ell] for level in levels])
        bands, grids = np.arange(len(binning)), holds.sum(axis=0) - 1
        groups = np.zeros((len(levels) + 1, len(bands)), int)  # the last grid's combs need a level
        for level, coarser in enumerate(holds[1:]):
            groups[level, coarser] = 1 if coarser.sum() >= _ENOUGH_FOR_A_DIFFERENCE else 3
        groups[grids, bands] = first_groups(binning)
        costs = np.outer([level.cost for level in [*levels, levels[-1]]], np.ones(len(bands)))
        groups = _rounded(groups, binning.modes)
        return cls(binning, costs, grids, grids, bands, precisions, groups[None])

    @classmethod
    def by_modes(cls, binning: Bands) -> "Rounds":
        """Return the one round that takes every mode on the observation's own grid."""
        modes, grids, bands = binning.modes[None], 0 * binning.modes, np.arange(len(binning))
        return cls(binning, np.ones(modes.shape), grids, grids, bands, np.arange(2.0), modes[None])

    def followed_by(self, groups: Array) -> "Rounds":
        """Return these rounds and one more, whose `groups` have the shape (level, band).

        A comb's bands all get the most groups that any of them needs, since that costs no more. If
        that is nearly a group for each mode, they take every mode outside the comb instead.
        """
        groups, modes = groups.copy(), self.binning.modes
        for label in np.unique(self.combs[self.depths > self.grids]):
            comb, level = self.combs == label, self.depths[label]
            groups[level, comb] = _rounded(groups[level, comb].max(), modes[comb].min())
            if groups[level, label] == modes[comb].min():
                groups[level - 1, comb] = modes[comb] * (self.last[comb] == level)
                groups[level, comb] = 0
        return replace(self, groups=np.concatenate([self.groups, groups[None]]))

    def with_combs(self, combs: Array) -> "Rounds":
        """Return these two rounds, with the second moved to combs for the bands that are in one.

        The first round's vectors then measure the differences. So the combs get its groups too.
        """
        sizes, (first, second) = np.bincount(combs)[combs], self.groups.copy()
        bands, costs = np.flatnonzero(sizes > 1), self.costs.copy()
        alone, together = (self.grids[bands], bands), (self.grids[bands] + 1, bands)
        second[together], second[alone] = first[alone] + second[alone], 0
        costs[together] = costs[alone] / sizes[bands]
        depths = self.grids + (sizes > 1)
        start = replace(self, costs=costs, depths=depths, combs=combs, groups=first[None])
        return start.followed_by(second)

    @property
    def tolerated_overlaps(self) -> Array:
        """The overlap with the rest of a comb at which each band's difference starts to matter.

        It is 0 for a band that needs too few vectors to gain from a comb, or takes every mode.
        """
        bands = np.arange(len(self.binning))
        first, total = self.groups[0, self.grids, bands], self.totals[self.depths, bands]
        gains = (total > _LEAST_GROWTH_FOR_A_COMB * first) & ~self.is_exact.any(axis=0)
        precision = self._precision.sum(axis=0)[self.depths, bands]
        return np.where(gains, _OVERLAP * first / precision.clip(1), 0)

    @cached_property
    def series(self) -> dict[VectorSeries, tuple[int, ...]]:
        """The vectors of all the terms that count, each series with the bands that want it."""
        wanted: dict[VectorSeries, tuple[int, ...]] = defaultdict(tuple)
        for number, level, band in np.argwhere(self.weights > 0).tolist():
            groups, grid = int(self.groups[number, level, band]), int(self.grids[band])
            comb = tuple(np.flatnonzero(self.combs == self.combs[band]).tolist())
            for side, sign in [(level, 1), (level + 1, -1)][: 1 + (level < self.last[band])]:
                bands = comb if side > grid else (band,)
                wanted[VectorSeries(bands, groups, number, level, min(side, grid), sign)] += (band,)
        return dict(wanted)

    @cached_property
    def is_exact(self) -> Array:
        """Whether each term has taken every mode, with shape (level, band)."""
        return self.groups.max(axis=0) >= self.binning.modes

    @cached_property
    def last(self) -> Array:
        """The coarsest level that counts in each band."""
        return np.where(self.is_exact.any(axis=0), self.is_exact.argmax(axis=0), self.depths)

    @cached_property
    def weights(self) -> Array:
        """The weight of each round in the mean of each term, with shape (round, level, band)."""
        shares = np.where(self.is_exact, self.groups >= self.binning.modes, self._precision)
        shares *= self._levels <= self.last
        return np.divide(shares, shares.sum(axis=0), out=shares, where=shares > 0)

    @cached_property
    def totals(self) -> Array:
        """The groups of each term that counts, summed over the rounds, with shape (level, band)."""
        return np.minimum(self.groups.sum(axis=0), self.binning.modes - ~self.is_exact) * (
            self._levels <= self.last
        )

    @cached_property
    def kinds(self) -> Array:
        """The kind of each term: k + 1 for a difference on level k, -1 in a comb, or else 0.

        Terms of one kind have similar errors in neighbouring bands. The shape is (level, band).
        """
        in_comb = (self._levels == self.depths) & (self.depths > self.grids)
        return np.where(self._levels < self.depths, self._levels + 1, np.where(in_comb, -1, 0))

    def level_of(self, kind: int) -> Array:
        """Return the level of each band's term of one kind, or its coarsest grid if it has none."""
        if kind > 0:
            return np.minimum(kind - 1, self.grids)
        return self.depths if kind else self.grids

    def shares(self, number: int, squares: Array) -> Array:
        """Return what one round's terms add to the squared errors, smoothed over nearby bands.

        `squares` holds the squared fractional errors of each sigma that the round would give alone.
        It and the result have the shape (spectrum, band, level, band of the term).
        """
        weights, bands = self.weights[number] ** 2, np.arange(squares.shape[1])
        shares = squares * weights
        for kind in np.unique(self.kinds).tolist():
            is_kind, own = self.kinds == kind, (self.level_of(kind)[bands], bands)
            measured = squares[..., is_kind].sum(axis=2)
            groups, precision = (
                np.sum(values[number] * is_kind, axis=0)
                for values in (self.groups, self._precision)
            )
            enough = _ENOUGH_FOR_A_DIFFERENCE if kind > 0 else ENOUGH_GROUPS
            # The true precision may be anywhere from n to p(n), so the worse case is taken.
            smooth = np.maximum(
                probe_error.pooled(measured, self.binning, groups, groups, enough),
                probe_error.pooled(measured, self.binning, groups, precision, enough),
            )
            lowered = np.divide(
                smooth, measured, out=np.ones(smooth.shape), where=smooth < measured
            )
            shares[..., is_kind] *= lowered[..., None]
            shares[:, bands, *own] += weights[own] * (smooth - measured).clip(0)
        return shares

    def next_groups(self, excess: Array, blamed: Array) -> Array:
        """Return the groups of the next round, with shape (level, band), which are 0 if it is done.

        Each row of `excess` is one squared error over its limit, split among the levels. `blamed`
        has the same shape, and holds the band whose term causes most of each part. The levels share
        the extra vectors so that each error meets its limit in the least time.
        """
        levels = np.broadcast_to(self._levels.T, blamed.shape)
        # In the lowest bands, a difference's error is measured on few groups, and may be far too
        # small by chance. So it must meet a stricter limit.
        caution = 1 + (self.kinds > 0) * (4 / (self.totals * alike(self.binning)).clip(2)) ** 2
        excess = excess * (caution * ~self.is_exact * (self._levels <= self.last))[levels, blamed]
        failing = excess.sum(axis=1) > 1
        excess, terms = excess[failing], (levels[failing], blamed[failing])
        # By Lagrange's method, each part is divided by max(1, scale x merit).
        spent = self.costs * self.totals.clip(1)
        merit = (excess / spent[terms]) ** (_POWER / (_POWER + 1))
        gains = np.ones(excess.shape)
        scale = 1 / merit.max(axis=1, keepdims=True, initial=0)
        for _ in range(30):
            scale *= _MARGIN**2 * np.sum(excess / gains, axis=1, keepdims=True)
            gains = np.maximum(scale * merit, 1)
        gain = np.ones(self.totals.shape)
        np.maximum.at(gain, terms, gains)
        wanted = self._groups_for(self._precision.sum(axis=0) * (gain - 1).clip(_LEAST_SHARE))
        wanted = np.minimum(wanted, _MOST_GROWTH * self.totals.clip(3)) * (gain > _LEAST_GAIN)
        # A difference with few modes in each group is ruled by a few pairs, whose error is erratic.
        is_erratic = (self.kinds > 0) & (_FEWEST_IN_A_GROUP * wanted >= self.binning.modes)
        return _rounded(np.where(is_erratic, self.binning.modes, wanted), self.binning.modes)

    @cached_property
    def _precision(self) -> Array:
        """The precision p(n) of each entry of `groups`."""
        most = len(self.precisions) - 1
        return self.precisions[self.groups.clip(max=most)] * (self.groups / most).clip(1) ** _POWER

    def _groups_for(self, precision: Array) -> Array:
        """Return the least odd numbers of groups that reach each `precision`."""
        best = np.maximum.accumulate(self.precisions[1::2])
        beyond = (len(self.precisions) - 1) * (precision / self.precisions[-1]) ** (1 / _POWER)
        return np.where(precision <= best[-1], 1 + 2 * np.searchsorted(best, precision), beyond)

    @property
    def _levels(self) -> Array:
        return np.arange(len(self.costs))[:, None]


def expected_probes(
    binning: Bands, accuracy: float, sky_fraction: float, leakage: float, levels: Sequence[Level]
) -> float:
    """Estimate how many probe vectors on the finest grid take as long as the exact covariance.

    `leakage` is the multipole below which leaked power rules the error of a vector. That power
    comes from high l, so it also makes the differences between grids scatter. With no `levels`, all
    the vectors are counted on one grid. The formula was fitted to runs on Planck's masks and on a
    patch. It does not know the noise, which hides the leaked power.
    """
    modes, centres = binning.modes, binning.centres

    def vectors(first: Array, error: Array, sharing: Array | float = 1.0) -> Array:
        groups = (error / (sky_fraction * accuracy)) ** 1.6
        return 2 * first + np.minimum(3 * groups * (groups > first) / sharing, modes)

    error, in_a_comb = 0.18 * (1 + leakage / centres) / np.sqrt(modes), (centres / 100).clip(1)
    last = vectors(first_groups(binning), error, in_a_comb)
    if not levels:
        return float(last.sum())
    rounds, costs = Rounds.first(binning, levels, np.arange(2.0)), [one.cost for one in levels]
    total = last @ np.take(costs, rounds.grids)
    for level, coarser in enumerate(levels[1:]):
        error = leakage / (binning.ell_min.clip(10) * coarser.last_ell)
        difference = vectors(rounds.groups[0, level], error) @ (level < rounds.grids)
        total += difference * (costs[level] + coarser.cost)
    return float(total / costs[0])


def _rounded(groups: Array, modes: Array) -> Array:
    """Round up numbers of groups to odd numbers, or to `modes` if that costs little more.

    An even number of groups does badly under a mask that is symmetric about the equator.
    """
    odd = np.where(groups > 0, np.ceil(groups).astype(int) | 1, 0)
    return np.where(3 * odd >= modes, modes, odd)
