"""Spherical harmonic transforms of batches of maps, as a Legendre step and a Fourier step."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mcsim.backends.interface import lmax_of
from mcsim.backends.simd import coefficients, fourier, interpolation, legendre, recursion, zones
from mcsim.backends.simd.lanes import constant
from mcsim.backends.simd.seams import Seam
from mcsim.backends.simd.tiles import TILE
from mcsim.backends.simd.zones import Zone
from mcsim.base.arrays import Array
from mcsim.grids.grid import Rings

_TABLE_GRAIN = 1536  # tables are shared by all the lmax below one multiple of this


class _Plan(NamedTuple):
    tables: legendre.Tables
    rings: fourier.RingPairs
    spin: coefficients.Spin
    reach: Array


def synthesis(
    modes: Array,
    zone: Zone,
    spin: int,
    weight: Array | None,
    maps: Array,
    add: bool = False,
    seam: Seam | None = None,
) -> None:
    """Transform harmonic `modes` to the pixels of a zone, and multiply them by `weight`.

    The result overwrites `maps`, or with `add` is added to them. `weight` is a whole map.
    Successive zones of the same modes go faster if they share a `seam`.
    """
    pairs = zone.overlap(zones.support(zone.grid, weight)).pairs
    if not add and pairs != zone.pairs:
        maps.fill(0)
    weight, seam = _weight_in(zone, weight), seam or Seam(pairs)
    for plan, first, phases in _groups_of_rings(zone, pairs, modes, spin):
        legendre.synthesise(plan.tables, plan.spin, modes, phases, first, seam)
        fourier.synthesise(plan.rings, phases, plan.reach, weight, maps, add)


def adjoint(
    maps: Array, zone: Zone, pairs: range, spin: int, weight: Array | None, modes: Array, seam: Seam
) -> None:
    """Multiply the maps of a zone by `weight`, and apply the transpose of the synthesis.

    Only the `pairs` of rings are read. `modes` holds the result once all the rings of the `seam`
    have been read, in their order. `weight` is a whole map.
    """
    weight = _weight_in(zone, weight)
    for plan, first, phases in _groups_of_rings(zone, pairs, modes, spin):
        fourier.adjoint(plan.rings, maps, weight, plan.reach, phases)
        add = first > seam.rings.start
        legendre.adjoint(plan.tables, plan.spin, phases, first, modes, add, seam)
    modes[:, : spin**2] = 0


def _weight_in(zone: Zone, weight: Array | None) -> Array:
    return constant(np.empty(0) if weight is None else zone.of(weight))


def _groups_of_rings(
    zone: Zone, pairs: range, modes: Array, spin: int
) -> Iterator[tuple[_Plan, int, Array]]:
    """Yield the tables, the first ring and a work array for each group of some pairs of rings.

    The work array is for the Fourier coefficients of the group's rings. Whole rings are one group.
    A patch goes in groups whose coefficients take about as much memory as its maps and modes.
    """
    grid, lmax, dtype = zone.grid, lmax_of(modes), modes.dtype
    at_once = len(zones.dividing(grid)[0].pairs)
    if not grid.rings.are_whole:
        fitting = (grid.pixels + modes.shape[1]) / (4 * (lmax + 1))
        at_once = min(at_once, recursion.CHUNK * math.ceil(fitting / recursion.CHUNK))
    phases = legendre.empty_phases(at_once, lmax, len(modes), dtype, 2 * at_once)
    for first in pairs[::at_once]:
        group = range(first, min(first + at_once, pairs.stop))
        yield _plan_of_group(zone, group, lmax, spin, dtype), first, phases[: len(group)]


@functools.lru_cache(maxsize=32)
def _plan_of_group(zone: Zone, group: range, lmax: int, spin: int, dtype: np.dtype) -> _Plan:
    """Return the tables for some pairs of a zone's rings. Small transforms need them often."""
    grid = zone.grid
    table_lmax = min(grid.highest_ell, (lmax // _TABLE_GRAIN + 1) * _TABLE_GRAIN - 1)
    plan = _plan(grid.rings, table_lmax, lmax, spin, dtype)
    some, reach = plan.rings.some(group, zone), plan.reach[group.start // TILE :]
    return plan._replace(rings=some, reach=reach)


@functools.lru_cache(maxsize=32)
def _plan(rings: Rings, table_lmax: int, lmax: int, spin: int, dtype: np.dtype) -> _Plan:
    """Return the precomputed tables for a spherical harmonic transform up to `lmax`.

    The large tables reach `table_lmax`, and are shared by all transforms with that `table_lmax`.
    """
    # Transforms of similar lmax share their nodes. There are four sets of nodes in each octave.
    grain = 1 << max(lmax.bit_length() - 3, 0)
    tables = _on_nodes(rings, lmax + -lmax % grain, dtype) or _on_rings(rings, table_lmax, dtype)
    reach = legendre.reach(tables, lmax, spin)
    return _Plan(tables, _pairs(rings, dtype), _spin(spin, table_lmax, dtype), reach)


@functools.lru_cache(maxsize=32)
def _on_nodes(rings: Rings, lmax: int, dtype: np.dtype) -> legendre.Tables | None:
    """Return the tables of a Legendre step that interpolates, or None if that saves no time."""
    nodes = interpolation.cheapest_nodes(rings.pairs.theta, lmax, dtype)
    return legendre.tabulate(rings.pairs.theta, lmax, dtype, nodes) if nodes else None


@functools.lru_cache(maxsize=8)
def _on_rings(rings: Rings, lmax: int, dtype: np.dtype) -> legendre.Tables:
    return legendre.tabulate(rings.pairs.theta, lmax, dtype, None)


_pairs = functools.lru_cache(maxsize=8)(fourier.tabulate)
_spin = functools.lru_cache(maxsize=16)(coefficients.tabulate)
