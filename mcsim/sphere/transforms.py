"""Synthesis Y and its plain adjoint Y', on batches, in the precision of their input.

A full batch on a grid that fits goes through the compiled kernels, and anything else through ducc0
map by map. The two agree to rounding.
"""

import functools

import ducc0
import numpy as np

from mcsim.arrays import Array
from mcsim.backends import threads
from mcsim.backends.simd import buffers, fourier, legendre, recursion
from mcsim.backends.simd.compiling import kernel
from mcsim.backends.simd.lanes import LANES, constant
from mcsim.sphere import grid
from mcsim.sphere.modes import from_alm, lmax_of, mode_count, to_alm

_LARGEST_BATCHED_NSIDE = 512  # one batch at nside 1024 would take 7 GB
_SPINS = {0: slice(0, 1), 2: slice(1, 3)}


def batch_width(nside: int) -> int:
    """How many realisations go through the transforms together."""
    return LANES if nside <= _LARGEST_BATCHED_NSIDE else 1


def synthesis(modes: Array, nside: int, weight: Array | None = None) -> Array:
    """T, Q, U maps weight x Y modes, with one weight per pixel."""
    maps = buffers.empty((3, grid.pixel_count(nside), modes.shape[2]), modes.dtype)
    for spin, fields in _SPINS.items():
        synthesise_spin(modes[fields], spin, maps[fields], weight)
    return maps


def adjoint(maps: Array, lmax: int, weight: Array | None = None) -> Array:
    """T, E, B modes Y' (weight x maps), with one weight per pixel."""
    modes = buffers.empty((3, mode_count(lmax), maps.shape[2]), maps.dtype)
    for spin, fields in _SPINS.items():
        adjoin_spin(maps[fields], spin, modes[fields], weight)
    return modes


def synthesise_spin(modes: Array, spin: int, maps: Array, weight: Array | None = None) -> None:
    """Fill `maps` from the one (spin 0) or two fields of `modes`."""
    nside, lmax = grid.nside_of(maps.shape[1]), lmax_of(modes)
    modes = np.ascontiguousarray(modes)
    if lmax < spin or is_zero(modes):
        maps.fill(0)
    elif _is_batched(maps, spin, lmax):
        tables, rings, reach = _plan(nside, lmax, len(modes), maps.dtype)
        phases = legendre.empty_phases(tables, lmax, len(modes))
        legendre.synthesise(tables, modes, phases)
        weight = _ones(nside) if weight is None else weight
        fourier.synthesise(rings, phases, reach, constant(weight), maps)
    else:
        for lane in range(maps.shape[2]):
            ducc0.sht.synthesis(
                alm=to_alm(modes[..., lane]), map=maps[..., lane], **_ducc(nside, spin, lmax)
            )
        if weight is not None:
            maps *= weight[:, None]


def adjoin_spin(maps: Array, spin: int, modes: Array, weight: Array | None = None) -> None:
    """Fill `modes` from the one (spin 0) or two fields of `maps`, times a weight per pixel."""
    nside, lmax = grid.nside_of(maps.shape[1]), lmax_of(modes)
    maps = np.ascontiguousarray(maps)
    weight = _ones(nside) if weight is None else weight
    if lmax < spin or is_zero(maps):
        modes.fill(0)
    elif _is_batched(maps, spin, lmax):
        tables, rings, reach = _plan(nside, lmax, len(maps), maps.dtype)
        phases = legendre.empty_phases(tables, lmax, len(maps))
        fourier.adjoint(rings, maps, constant(weight), reach, phases)
        legendre.adjoint(tables, phases, modes)
        modes[:, : spin**2] = 0
    else:
        for lane in range(maps.shape[2]):
            weighted = np.multiply(maps[..., lane], weight, dtype=maps.dtype)
            alm = ducc0.sht.adjoint_synthesis(map=weighted, **_ducc(nside, spin, lmax))
            modes[..., lane] = from_alm(alm, lmax)


def analyse_map(values: Array, lmax: int, spin: int = 0) -> Array:
    """Pixel area times Y' of one map (field, pixel), in double precision."""
    modes = np.empty((len(values), mode_count(lmax), 1))
    adjoin_spin(np.asarray(values, np.float64)[..., None], spin, modes)
    return modes[..., 0] * (4 * np.pi / values.shape[1])


def is_zero(array: Array) -> bool:
    """Unit modes and maps of T alone leave whole fields empty, which need no transform."""
    return bool(_is_zero(array.reshape(-1)))


@kernel
def _is_zero(flat: Array) -> bool:
    for start in range(0, len(flat), 1024):
        piece, found = flat[start : start + 1024], False
        for i in range(len(piece)):
            found |= piece[i] != 0
        if found:
            return False
    return True


def _is_batched(maps: Array, spin: int, lmax: int) -> bool:
    nside = grid.nside_of(maps.shape[1])
    return (
        maps.shape[2] == LANES == batch_width(nside)
        and spin != 1
        and lmax < 3 * _LARGEST_BATCHED_NSIDE
    )


@functools.lru_cache(maxsize=16)
def _plan(
    nside: int, lmax: int, fields: int, dtype: np.dtype
) -> tuple[recursion.Tables, fourier.Rings, Array]:
    tables, rings = _tables(nside, max(lmax, 3 * nside - 1), dtype)
    return tables, rings, recursion.reach(tables, lmax, fields)


@functools.lru_cache(maxsize=8)
def _tables(nside: int, lmax: int, dtype: np.dtype) -> tuple[recursion.Tables, fourier.Rings]:
    geometry = grid.geometry(nside)
    northern = geometry["theta"][: 2 * nside]
    return recursion.tabulate(northern, lmax, dtype), fourier.tabulate(geometry, dtype)


@functools.lru_cache(maxsize=2)
def _ones(nside: int) -> Array:
    return np.ones(grid.pixel_count(nside))


def _ducc(nside: int, spin: int, lmax: int) -> dict[str, object]:
    return {"spin": spin, "lmax": lmax, "nthreads": threads.count(), **grid.geometry(nside)}
