"""Sums and other functions of a campaign's samples, for which each MPI rank reads its own rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from mcsim.base.arrays import Array
from mcsim.inference.moments import GroupSums, Moments
from mcsim.parallel.team import Team
from mcsim.store.samples import StoredSamples

Value = TypeVar("Value")

_FEWEST_ROWS_OF_A_RANK = 16


@dataclass(frozen=True)
class Quantities:
    """A vector of `size` numbers for each sky, which is a function of some estimators' samples."""

    names: Sequence[str]
    size: int
    of: Callable[..., Array] = lambda rows: rows  # takes an array (sky, band power) for each name
    rows: slice | None = None  # all the skies, or the even or the odd rows


@dataclass(frozen=True)
class DividedSamples:
    """A campaign's samples, with their rows divided among the MPI ranks.

    All ranks must call each method together, and only rank 0 gets the result.
    """

    stored: StoredSamples
    team: Team
    rows: range  # this rank's share
    rows_for_covariance: range  # its share if a sum needs the memory for a whole covariance matrix
    noise_maps: int | None  # their number, if some skies share a noise map and some do not

    @classmethod
    def of(
        cls, stored: StoredSamples, team: Team, reducers: int, noise_maps: int | None
    ) -> "DividedSamples":
        """Divide the samples. At most `reducers` ranks will sum a covariance."""

        def share(most_ranks: int) -> range:
            ranks = max(min(team.size, most_ranks), 1)
            return range(*(len(stored) * min(team.rank + k, ranks) // ranks for k in (0, 1)))

        def are_some_shared(maps: int) -> bool:
            return np.count_nonzero(np.bincount(stored.index % maps)) not in (1, len(stored))

        if noise_maps and not team.on_root(lambda: are_some_shared(noise_maps or 1)):
            noise_maps = None
        most_ranks = len(stored) // _FEWEST_ROWS_OF_A_RANK
        return cls(stored, team, share(most_ranks), share(min(reducers, most_ranks)), noise_maps)

    def moments(self, quantities: Quantities, *, covariance: bool = False) -> Moments:
        """Return the moments of some quantities over the skies, with their covariance if asked."""
        rows = self.rows_for_covariance if covariance else self.rows
        moments = Moments.empty(quantities.size, covariance=covariance and len(rows) > 0)
        for _, values in self._values(quantities, rows):
            moments.add(values)
        return self.team.merge(moments, Moments.merge)

    def group_sums(self, quantities: Quantities, moments: Moments) -> GroupSums | None:
        """Sum some quantities over each group of skies that share a noise map, if there are any."""
        if not self.noise_maps:
            return None
        mean = self.team.broadcast(moments.mean)
        sums = GroupSums.empty(self.noise_maps, quantities.size)
        for rows, values in self._values(quantities, self.rows):
            sums.add(self.stored.realisations(rows) % self.noise_maps, values - mean)
        return self.team.merge(sums, GroupSums.merge)

    def of_each_sky(self, name: str, work: Callable[[Array, Array], Value] | None) -> list[Value]:
        """Apply `work` to all the samples of one estimator, and return its results in order.

        `work` takes the band powers (sky, band power) of some skies, and their realisation numbers.
        A rank that has no rows need not give it.
        """
        stored, results = self.stored, []
        if work:
            for rows in stored.chunks(name, self.rows):
                results.append(work(stored.read(name, rows), stored.realisations(rows)))
        return self.team.gather(results)

    def _values(self, quantities: Quantities, mine: range) -> Iterator[tuple[Array, Array]]:
        start, _, step = (quantities.rows or slice(None)).indices(len(self.stored))
        for rows in self.stored.chunks(quantities.names[0], mine):
            if len(rows := rows[rows % step == start]):
                yield rows, quantities.of(*(self.stored.read(n, rows) for n in quantities.names))
