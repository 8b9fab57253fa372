"""Seams: what the Legendre step on one range of rings hands on to the step on the next range.

The rings on both sides of a boundary are interpolated from some of the same nodes. The sums over l
are done only once on each of those nodes. A synthesis keeps their phases for the next range. An
adjoint transform keeps its share of their phases, to which the next range adds its own.
"""

from typing import NamedTuple

import numpy as np

from mcsim.backends.simd import buffers
from mcsim.backends.simd.compiling import inline
from mcsim.backends.simd.interpolation import BandedMatrix
from mcsim.backends.simd.lanes import LANES, load, store
from mcsim.backends.simd.tiles import TILE
from mcsim.base.arrays import Array


class Shared(NamedTuple):
    """The phases of the nodes that two ranges of rings share. Without any, the arrays are empty."""

    nodes: Array  # the start and the stop of the nodes that are held, for each m
    phases: Array  # with the axes (m, field and parity, node - start, real or imaginary, lane)
    goes_on: bool  # whether another range will follow the present one


class Seam:
    """The state of one transform over the `rings`, which takes them in ranges from the pole on.

    An adjoint transform must take every ring, or its result is incomplete.
    """

    def __init__(self, rings: range) -> None:
        self.rings = rings
        self._held: Shared | None = None

    def shared(self, to_rings: BandedMatrix, phases: Array, first_ring: int) -> Shared:
        """Return the arrays for the range of rings that `phases` holds, from `first_ring`."""
        goes_on = first_ring + len(phases) < self.rings.stop and len(to_rings.start) > 0
        held = self._held or _empty(to_rings, phases, goes_on)
        self._held = held if goes_on else None
        return held._replace(goes_on=goes_on)


def _empty(to_rings: BandedMatrix, phases: Array, is_needed: bool) -> Shared:
    if not is_needed:
        return Shared(np.empty((0, 2), int), np.empty((0,) * 5, phases.dtype), False)
    fields, orders = phases.shape[1:3]
    tiles = (-(-to_rings.stop[:-1] // TILE) - to_rings.start[1:] // TILE).max(initial=0)
    room = buffers.fresh((orders, 2 * fields, tiles * TILE, 2, LANES), phases.dtype)
    return Shared(np.zeros((orders, 2), int), room, True)


@inline
def take_over(shared: Shared, m: int, first: int, on_nodes: Array, add: bool) -> int:
    """Copy or `add` to `on_nodes` the held phases of the nodes from `first`, and return their stop.

    `on_nodes` has the axes (1, field, parity, node, real or imaginary, lane).
    """
    if not len(shared.nodes):
        return first
    start, stop = shared.nodes[m, 0], shared.nodes[m, 1]
    for series in range(shared.phases.shape[1]):
        source, target = _rows(shared, m, series, on_nodes)
        for row in range(2 * max(first, start), 2 * stop):
            value = load(shared.phases, source + row)
            store(on_nodes, target + row, load(on_nodes, target + row) + value if add else value)
    return max(first, stop)


@inline
def hand_on(
    shared: Shared,
    to_rings: BandedMatrix,
    m: int,
    ring: int,
    nodes: tuple[int, int],
    on_nodes: Array,
) -> int:
    """Keep the phases of those `nodes` that the rings from `ring` need, and return the first."""
    first, stop = nodes
    if not shared.goes_on:
        return stop
    start = min(max(first, to_rings.start[ring // TILE] // TILE * TILE), stop)
    shared.nodes[m, 0], shared.nodes[m, 1] = start, stop
    for series in range(shared.phases.shape[1]):
        target, source = _rows(shared, m, series, on_nodes)
        for row in range(2 * start, 2 * stop):
            store(shared.phases, target + row, load(on_nodes, source + row))
    return start


@inline
def _rows(shared: Shared, m: int, series: int, on_nodes: Array) -> tuple[int, int]:
    """Return the rows that node 0 would have in the shared phases, and has in `on_nodes`."""
    count, width = shared.phases.shape[1:3]
    return 2 * ((m * count + series) * width - shared.nodes[m, 0]), 2 * series * on_nodes.shape[3]
