"""Zones: ranges of a grid's rings, each with its mirror image across the equator.

The maps of a zone hold only its own pixels: those of its northern rings, and then those of its
southern rings. The whole grid is a zone too, whose maps are the usual ones.
"""

import functools
from dataclasses import dataclass

import numpy as np

from mcsim.backends import sizes, threads
from mcsim.backends.simd.recursion import CHUNK
from mcsim.base.arrays import Array
from mcsim.grids.grid import Grid, Rings


@dataclass(frozen=True, eq=False)
class Zone:
    """The mirror pairs of rings with the numbers `pairs`, whose ends are multiples of `CHUNK`."""

    grid: Grid
    pairs: range

    @functools.cached_property
    def _members(self) -> list[Array]:
        """The numbers of the zone's northern rings and of its southern rings, in rising order."""
        _, *hemispheres = self.grid.rings.pairs
        sides = (side[self.pairs.start : self.pairs.stop] for side in hemispheres)
        return [np.sort(side[side >= 0]) for side in sides]

    @functools.cached_property
    def rings(self) -> Rings:
        """The zone's own rings, from north to south."""
        rings, own = self.grid.rings, np.concatenate(self._members)
        columns = rings.theta, rings.length, rings.count, rings.phi0, rings.weight
        return Rings(*(column[own] for column in columns))

    @functools.cached_property
    def runs(self) -> list[slice]:
        """The zone's pixels in a whole map, as a slice for each hemisphere in which it lies."""
        start, count = self.grid.rings.start, self.grid.rings.count
        return [
            slice(int(start[own[0]]), int(start[own[-1]] + count[own[-1]]))
            for own in self._members
            if len(own)
        ]

    @functools.cached_property
    def pixels(self) -> int:
        return sum(run.stop - run.start for run in self.runs)

    def place_of(self, pixels: Array | int) -> Array:
        """Return where some pixels of a whole map lie in the zone's maps. -1 stays -1."""
        first, last = self.runs[0], self.runs[-1]
        places = np.where(pixels < first.stop, -first.start, self.pixels - last.stop) + pixels
        return np.where(pixels < 0, -1, places)

    def within(self, run: slice) -> slice:
        """Return the slice of the zone's maps that holds a run of pixels of a whole map."""
        start = int(self.place_of(run.start))
        return slice(start, start + run.stop - run.start)

    def of(self, values: Array) -> Array:
        """Return the zone's part of an array whose last axis holds all the pixels of the grid."""
        first, last = self.runs[0].start, self.runs[-1].stop
        if last - first == self.pixels:
            return values[..., first:last]
        joined = np.empty((*values.shape[:-1], self.pixels), values.dtype)
        for run in self.runs:
            threads.elementwise(np.copyto, joined[..., self.within(run)], values[..., run], axis=-1)
        return joined

    def overlap(self, pairs: range) -> "Zone":
        """Return the part of this zone that lies within `pairs`. It may have no rings."""
        first, stop = max(self.pairs.start, pairs.start), min(self.pairs.stop, pairs.stop)
        return zone_of(self.grid, range(first, stop))


zone_of = functools.lru_cache(maxsize=2048)(Zone)


@functools.lru_cache(maxsize=32)
def whole(grid: Grid) -> Zone:
    """Return the zone that holds all the rings."""
    return zone_of(grid, range(-(-len(grid.rings.pairs.theta) // CHUNK) * CHUNK))


def dividing(grid: Grid) -> list[Zone]:
    """Divide a grid into zones whose maps fit in memory. A coarse grid is one zone.

    The zones depend only on the grid, because they set the order in which sums are rounded.
    """
    everything = whole(grid)
    if not sizes.is_fine(grid.pixels):
        return [everything]
    size = max(sizes.MOST_IN_A_ZONE // (2 * int(grid.rings.length.max()) * CHUNK), 1) * CHUNK
    return [everything.overlap(range(first, first + size)) for first in everything.pairs[::size]]


def support(grid: Grid, weight: Array | None) -> range:
    """Return the pairs of rings outside which `weight`, of shape (..., pixel), is zero."""
    pairs = whole(grid).pairs
    if weight is None:
        return pairs

    def has_weight(first: int) -> bool:
        runs = zone_of(grid, range(first, first + CHUNK)).runs
        return any(weight[..., run].any() for run in runs)

    first = next(filter(has_weight, pairs[::CHUNK]), None)
    if first is None:
        return range(0)
    return range(first, next(filter(has_weight, reversed(pairs[::CHUNK]))) + CHUNK)
