"""Spherical harmonic transforms of batches of maps, as a Legendre step and a Fourier step."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mcsim.backends.ducc import by_spin, fields_by_spin
from mcsim.backends.interface import SPINS, StreamedMaps, lmax_of
from mcsim.backends.simd import buffers, coefficients, fourier, legendre, normals, recursion
from mcsim.backends.simd.lanes import LANES, constant
from mcsim.backends.simd.tiles import TILE
from mcsim.base.arrays import Array
from mcsim.grids.grid import Grid, Rings

# For maps that are made a few rings at a time: the number of rings times fields held at once. Each
# group of rings reads all the modes, so a larger number is quicker, but needs more memory.
_ROOM, _ROOM_AT_HIGH_LMAX = 48 * recursion.CHUNK, 16 * recursion.CHUNK
_HIGH_LMAX = 3072
_TABLE_GRAIN = 1536  # tables are shared by all the lmax below one multiple of this


class _Plan(NamedTuple):
    tables: recursion.Tables
    rings: fourier.RingPairs
    spin: coefficients.Spin
    reach: Array


def synthesis(modes: Array, grid: Grid, spin: int, weight: Array | None, maps: Array) -> None:
    """Transform harmonic `modes` to pixels, multiply by `weight`, and write into `maps`."""
    weight = constant(_ones(grid.pixels) if weight is None else weight)
    for plan, first, phases in _groups_of_rings(grid, modes, spin):
        legendre.synthesise(plan.tables, plan.spin, modes, phases, first)
        fourier.synthesise(plan.rings, phases, plan.reach, weight, maps)


def adjoint(maps: Array, grid: Grid, spin: int, weight: Array | None, modes: Array) -> None:
    """Multiply `maps` by `weight`, apply the transpose of the synthesis, and write to `modes`."""
    weight = constant(_ones(grid.pixels) if weight is None else weight)
    for plan, first, phases in _groups_of_rings(grid, modes, spin):
        fourier.adjoint(plan.rings, maps, weight, plan.reach, phases)
        legendre.adjoint(plan.tables, plan.spin, phases, first, modes, add=first > 0)
    modes[:, : spin**2] = 0


def adjoint_of_streamed(streamed_maps: StreamedMaps, lmax: int, weight: Array) -> Array:
    """Simulate maps, multiply them by `weight`, and return their T, E, B modes up to `lmax`.

    The maps are made a few hundred rings at a time, to save memory. The transform is the transpose
    of the synthesis, with no factor of the pixel area.
    """
    dtype, signal_lmax = streamed_maps.dtype, len(streamed_maps.signal[0][1]) - 1
    result = buffers.fresh((len(streamed_maps.signal[0][0]), (lmax + 1) ** 2, LANES), dtype)
    sigma = constant(
        np.empty(0) if streamed_maps.sigma is None else streamed_maps.sigma.reshape(-1)
    )
    indices, weights = np.array(streamed_maps.indices, np.uint64), by_spin(constant(weight), SPINS)
    room, grid = _ROOM if signal_lmax < _HIGH_LMAX else _ROOM_AT_HIGH_LMAX, streamed_maps.grid
    chunks = -(-len(grid.rings.pairs.theta) // recursion.CHUNK)
    room = min(room, 2 * recursion.CHUNK * max(chunks, 2))
    # Doing Q and U before T means that at most four fields of modes are in memory at once.
    for spin, fields in reversed(list(fields_by_spin(SPINS))):
        plan, modes = (
            _plan(grid.rings, signal_lmax, signal_lmax, spin, dtype),
            _signal(streamed_maps, fields),
        )
        noise = fourier.RingNoise(sigma, fields.start, streamed_maps.noise_key, indices)
        rings, at_once = len(plan.tables.cosine), room // len(modes)
        for first in streamed_maps.progress.steps("transforming", range(0, rings, at_once)):
            count = min(at_once, rings - first)
            phases = legendre.empty_phases(count, signal_lmax, len(modes), dtype, room)
            legendre.synthesise(plan.tables, plan.spin, modes, phases, first)
            fourier.there_and_back(plan.rings, phases, first, plan.reach, noise, weights[spin > 0])
            legendre.adjoint(plan.tables, plan.spin, phases, first, result[fields], add=True)
            del phases  # so that the next pass can reuse the memory
        del modes
    return result


def _signal(streamed_maps: StreamedMaps, fields: slice) -> Array:
    """Draw the harmonic modes of the sky signal, for only the slice `fields` of T, E and B."""
    ells = len(streamed_maps.signal[0][1])
    modes = buffers.fresh((fields.stop - fields.start, ells**2, LANES), streamed_maps.dtype)
    for keys, all_roots in streamed_maps.signal:
        roots = all_roots[:, fields]
        for row, column in zip(*np.nonzero(roots.any(axis=0)), strict=True):
            per_mode = np.repeat(roots[:, row, column], 2 * np.arange(ells) + 1)
            normals.draw(modes[row], keys[column], streamed_maps.indices, per_mode)
    return modes


def _groups_of_rings(grid: Grid, modes: Array, spin: int) -> Iterator[tuple[_Plan, int, Array]]:
    """Yield the tables, the first ring and a work array for each group of rings of a transform.

    The work array is for the Fourier coefficients of the group's rings. Whole rings are one group.
    A patch goes in groups whose coefficients take about as much memory as its maps and modes.
    """
    lmax, dtype = lmax_of(modes), modes.dtype
    table_lmax = min(grid.highest_ell, (lmax // _TABLE_GRAIN + 1) * _TABLE_GRAIN - 1)
    plan = _plan(grid.rings, table_lmax, lmax, spin, dtype)
    rings = at_once = len(plan.tables.cosine)
    if not grid.rings.are_whole:
        fitting = (grid.pixels + modes.shape[1]) / (4 * (lmax + 1))
        at_once = min(rings, recursion.CHUNK * math.ceil(fitting / recursion.CHUNK))
    phases = legendre.empty_phases(at_once, lmax, len(modes), dtype, 2 * at_once)
    for first in range(0, rings, at_once):
        some, reach = plan.rings.some(slice(first, first + at_once)), plan.reach[first // TILE :]
        yield plan._replace(rings=some, reach=reach), first, phases[: rings - first]


@functools.lru_cache(maxsize=32)
def _plan(rings: Rings, table_lmax: int, lmax: int, spin: int, dtype: np.dtype) -> _Plan:
    """Return the precomputed tables for a spherical harmonic transform up to `lmax`.

    The large tables reach `table_lmax`, and are shared by all transforms with that `table_lmax`.
    """
    tables, pairs = _tables(rings, table_lmax, dtype)
    return _Plan(tables, pairs, _spin(spin, table_lmax, dtype), recursion.reach(tables, lmax, spin))


@functools.lru_cache(maxsize=8)
def _tables(rings: Rings, lmax: int, dtype: np.dtype) -> tuple[recursion.Tables, fourier.RingPairs]:
    return recursion.tabulate(rings.pairs.theta, lmax, dtype), fourier.tabulate(rings, dtype)


_spin = functools.lru_cache(maxsize=16)(coefficients.tabulate)


@functools.lru_cache(maxsize=2)
def _ones(pixels: int) -> Array:
    return np.ones(pixels)
