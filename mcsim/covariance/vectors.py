"""The probe vectors of the exact covariance, and their division into tasks and batches.

A vector has random signs on one group of a band's modes (`mcsim.sphere.lattices`), or on one group
in each band of a comb (`mcsim.covariance.combs`). Each group gets two independent vectors. The mean
of their results is the estimate, and half of their difference is a sample of its error.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from mcsim.base.arrays import Array
from mcsim.covariance.probe_error import sample_count
from mcsim.grids.grid import Grid
from mcsim.sphere import probes
from mcsim.sphere.bands import Bands
from mcsim.sphere.lattices import groups_of_modes
from mcsim.sphere.wick import Schedule


class VectorSeries(NamedTuple):
    """The vectors that cover all the modes of some bands, for one round of one level's terms.

    The signs depend only on the band, `groups`, `round` and `level`. So the two series of a
    difference, which have opposite values of `sign`, hold the same random numbers.
    """

    bands: tuple[int, ...]  # one band, or a comb
    groups: int
    round: int
    level: int  # of the terms
    grid: int  # the level on whose grid the vectors are transformed
    sign: int  # of the results in the terms


class Slot(NamedTuple):
    """The sum that a vector's result is added to."""

    round: int
    level: int
    band: int
    sample: int  # 0 for the estimate, and j > 0 for sample j of its random error


# For each slot, the bands that its vectors hold, and the factor on each vector of a batch.
Factors = dict[tuple[Slot, tuple[int, ...]], Array]


@dataclass(frozen=True)
class Vectors:
    """All the probe vectors that go through one grid together."""

    series: Mapping[VectorSeries, tuple[int, ...]]  # each with the bands whose results are wanted
    binning: Bands
    coupling: Array  # from `lattices.coupling_by_offset`
    grid: Grid
    precision: np.dtype
    within_rings: bool  # as in `Backend.batch_width`

    @cached_property
    def schedule(self) -> Schedule:
        """The plan that divides the vectors into tasks for the MPI ranks."""
        count = int(self._starts[-1])
        return Schedule(count, self.grid, self.binning.lmax, within_rings=self.within_rings)

    @property
    def slots(self) -> list[Slot]:
        """All the sums that the vectors add to, in order."""
        return sorted(
            {
                slot
                for series, wanted in self.series.items()
                for group in range(min(series.groups, sample_count(self.binning)))
                for band in wanted
                for slot in self._slots(series, band, group)
            }
        )

    def batches(self, task: int) -> Iterator[tuple[Array, Factors]]:
        """Yield each batch of a task's vectors, with shape (mode, vector), and their factors."""
        labels_of = lru_cache(maxsize=1)(self._labels)
        for batch in self.schedule.batches(task):
            vectors = [self._numbered(number) for number in batch]
            contents = [self._contents(labels_of(vector[0]), *vector) for vector in vectors]
            highest = math.isqrt(max(rows.max(initial=0) for rows, _ in contents))
            modes, factors = self.schedule.empty(highest, self.precision), Factors()
            for column, (series, group, draw) in enumerate(vectors):
                rows, values = contents[column]
                scale = np.abs(values).max(initial=0)  # keeps single precision within its range
                modes[rows, column] = values / scale
                weight = series.sign * scale**2 / self._draws(series)
                for band in self.series[series]:
                    for slot in self._slots(series, band, group):
                        row = factors.setdefault((slot, series.bands), np.zeros(modes.shape[1]))
                        row[column] = -weight if slot.sample and draw else weight
            yield modes, factors

    @cached_property
    def _in_order(self) -> list[VectorSeries]:
        """The series by their highest band, so that most batches have a low band limit."""
        return sorted(self.series, key=lambda series: (series.bands[-1], series))

    @cached_property
    def _starts(self) -> Array:
        return np.cumsum([0, *(series.groups * self._draws(series) for series in self._in_order)])

    def _draws(self, series: VectorSeries) -> int:
        """Return the number of vectors for each group. A single mode needs only one."""
        return 2 if series.groups < self.binning.modes[series.bands[0]] else 1

    def _numbered(self, number: int) -> tuple[VectorSeries, int, int]:
        """Return a vector's series, its group, and which of the group's draws it is."""
        index = int(np.searchsorted(self._starts, number, side="right")) - 1
        series = self._in_order[index]
        return series, *divmod(number - int(self._starts[index]), self._draws(series))

    def _slots(self, series: VectorSeries, band: int, group: int) -> list[Slot]:
        samples = [0, probes.error_sample(band, group, sample_count(self.binning))]
        return [Slot(series.round, series.level, band, j) for j in samples[: self._draws(series)]]

    def _labels(self, series: VectorSeries) -> list[Array]:
        """Return the group of each mode, for each band of a series."""
        edges = (self.binning.edges[band : band + 2] for band in series.bands)
        return [groups_of_modes(self.coupling, low, high, series.groups) for low, high in edges]

    def _contents(
        self, labels: list[Array], series: VectorSeries, group: int, draw: int
    ) -> tuple[Array, Array]:
        """Return the modes of one vector, and its values there, which are ± sqrt(P / (2l + 1))."""
        modes, signs = [], []
        for band, by_mode in zip(series.bands, labels, strict=True):
            low, high = self.binning.edges[band : band + 2]
            modes.append(low**2 + np.flatnonzero(by_mode == group))
            seed = [low, high, series.groups, group, draw, series.round, series.level]
            signs.append(probes.signs(seed, len(modes[-1])))
        ell = np.sqrt(rows := np.concatenate(modes)).astype(int)
        return rows, np.concatenate(signs) * np.sqrt(self.binning.weights[ell] / (2 * ell + 1))
