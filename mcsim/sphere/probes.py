"""Random vectors that stand for the modes of a band.

A band's column of Wick's sum is a trace, tr(M) = sum over its modes e of e' M e. For a vector z of
random signs on some of the modes, z' M z has their part of the trace as its mean, and an error that
comes from the entries of M between those modes alone. Such a group of modes is drawn at least
twice: the mean of the results goes into the sum, and their differences sample its error.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg

from mcsim.base.arrays import Array
from mcsim.sphere.binning import Binning
from mcsim.sphere.modes import multiplicity

_STRIDE = 5  # puts the first groups of neighbouring bands into different samples of the error


class Probe(NamedTuple):
    """One vector, which is zero on all modes but `rows`."""

    rows: Array
    values: Array
    weight: float  # of its result, in the sum
    first_sample: int = 0  # the first sample of the error that its result enters
    contrasts: Array = np.empty(0)  # its further factor there, and in each of the next samples


class Probes(Protocol):
    """A numbered set of vectors, in rising order of their bands."""

    @property
    def binning(self) -> Binning: ...

    @property
    def bands(self) -> Array:
        """The band of each vector."""

    def __getitem__(self, number: int) -> Probe: ...


@dataclass(frozen=True)
class ByBand:
    """The modes of band b are dealt out to `groups[b]` groups; a band with none is left out.

    They are dealt in turn, in order of m and then of l. A mask couples modes that are near in l and
    m, and those then fall into different groups, so the error falls much faster with the number of
    groups than it would with more draws. With a group for each mode the sum is exact, in one draw.
    """

    binning: Binning
    groups: Array

    @cached_property
    def bands(self) -> Array:
        return np.repeat(np.arange(len(self.groups)), self.groups * self._draws)

    @cached_property
    def _draws(self) -> Array:
        return np.where(self.groups < self.binning.modes, 2, 1)

    def __getitem__(self, number: int) -> Probe:
        band = int(self.bands[number])
        count, draws = int(self.groups[band]), int(self._draws[band])
        group, draw = divmod(number - int(np.searchsorted(self.bands, band)), draws)
        low, high = self.binning.edges[band : band + 2]
        rows = np.arange(low**2, high**2)
        ell = np.sqrt(rows).astype(int)
        mine = np.lexsort((ell, rows - ell**2))[group::count]
        shares = self.binning.weights[ell[mine]] / (2 * ell[mine] + 1)
        values = signs([low, high, count, group, draw], len(mine)) * np.sqrt(shares / shares.max())
        errors = group + _STRIDE * band, _contrasts(draws)[:, draw]
        return Probe(rows[mine], values, shares.max() / draws, *errors)


@dataclass(frozen=True)
class ByMultipole:
    """The modes of each multipole are one group, drawn `draws` times, unless they are very few.

    The stored format fixes these vectors, as a hybrid's samples may depend on them.
    """

    binning: Binning
    draws: int  # an even number, as they come from two streams

    @cached_property
    def bands(self) -> Array:
        return np.searchsorted(self.binning.edges, self._ell, side="right") - 1

    @cached_property
    def groups(self) -> Array:
        """For each band, as many groups of two draws as would measure its error equally well."""
        edges, modes = self.binning.edges, self.binning.modes
        freedom = np.add.reduceat(~self._by_modes * (self.draws - 1), edges[:-1])
        return np.where(freedom > 0, np.minimum(freedom, modes - 1), modes)

    @cached_property
    def _by_modes(self) -> Array:
        return multiplicity(self.binning.lmax) <= self.draws // 2

    @cached_property
    def _ell(self) -> Array:
        """The multipole of each vector."""
        counts = np.where(self._by_modes, multiplicity(self.binning.lmax), self.draws)
        ell = np.repeat(np.arange(len(counts)), counts)
        return ell[ell >= self.binning.edges[0]]

    def __getitem__(self, number: int) -> Probe:
        ell, half = int(self._ell[number]), self.draws // 2
        draw = number - int(np.searchsorted(self._ell, ell))
        rows, weight = np.arange(ell**2, (ell + 1) ** 2), self.binning.weights[ell] / (2 * ell + 1)
        if self._by_modes[ell]:
            return Probe(rows[[draw]], np.ones(1), weight)
        earlier = int(np.minimum(multiplicity(ell - 1), half).sum())
        values = signs([draw // half, earlier + draw % half], len(rows)) / np.sqrt(half)
        errors = (self.draws - 1) * ell, _contrasts(self.draws)[:, draw]
        return Probe(rows, values, weight / 2, *errors)


@cache
def _contrasts(draws: int) -> Array:
    """Independent differences of the draws, whose squares add up to the variance of their sum."""
    return linalg.helmert(draws) * np.sqrt(draws / max(draws - 1, 1))


def signs(seed: list[int], count: int) -> Array:
    """Random ones and minus ones, which are the same in every version of numpy."""
    return 2.0 * (np.random.PCG64(seed).random_raw(count) & 1) - 1
