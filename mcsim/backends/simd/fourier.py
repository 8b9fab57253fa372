"""The Fourier step of spherical harmonic transforms: FFTs along each ring of pixels.

The "phases" of a ring are its Fourier coefficients F_m. One complex FFT handles two rings: a
northern ring is the real part, and its mirror image in the south is the imaginary part. Either
ring may be missing from the grid, and is then zero. So is the part of a ring outside a patch.
"""

from typing import Any, NamedTuple

import numpy as np

from mcsim.backends import threads
from mcsim.backends.simd import buffers
from mcsim.backends.simd.compiling import inline, kernel, spliced
from mcsim.backends.simd.fft import fft, get, places, plus_minus, plus_minus_i, put, roots_of, turn
from mcsim.backends.simd.lanes import LANES, convert, load, store
from mcsim.backends.simd.tiles import TILE
from mcsim.backends.simd.zones import Zone
from mcsim.base.arrays import Array
from mcsim.grids.grid import Rings


class RingPairs(NamedTuple):
    """The geometry and FFT tables of each northern ring and its mirror image in the south.

    Rings of equal length share their tables, which are `place`, `roots` and `shifts`.
    """

    length: Array
    stored: Array  # how many pixels of each ring the map holds
    north: Array  # the first pixel of the northern ring, or -1 if the grid lacks that ring
    south: Array  # the first pixel of the southern ring, or -1
    shifted: Array  # 1 where the first pixel's longitude phi0 is not zero
    table: Array  # this length's entries begin at place[table], and at 2 * table in the other two
    place: Array  # where the FFT leaves each output
    roots: Array  # cosine and sine of pi k / length, for k < 2 length
    shifts: Array  # cosine and sine of k phi0, for k from 0 up and then from -length to -1

    def some(self, pairs: range, zone: Zone) -> "RingPairs":
        """Return the geometry of some of the pairs in the maps of a zone, with the same tables."""
        of_each = "length", "stored", "north", "south", "shifted", "table"
        own = self._replace(**{n: getattr(self, n)[pairs.start : pairs.stop] for n in of_each})
        return own._replace(north=zone.place_of(own.north), south=zone.place_of(own.south))


def tabulate(rings: Rings, dtype: np.dtype) -> RingPairs:
    """Build the tables for FFTs along the rings, in the precision `dtype`.

    Rings of equal length must begin either at longitude zero, or all at one other longitude.
    """
    _, north, south = rings.pairs
    either = np.where(north >= 0, north, south)
    length, phi0 = rings.length[either], rings.phi0[either]
    distinct, which = np.unique(length, return_inverse=True)
    roots = np.concatenate([roots_of(n) for n in distinct], dtype=dtype)
    shifts = np.concatenate([_shifts(n, phi0[length == n].max()) for n in distinct], dtype=dtype)
    return RingPairs(
        length,
        rings.count[either],
        np.where(north >= 0, rings.start[north], -1),
        np.where(south >= 0, rings.start[south], -1),
        (phi0 > 0).astype(np.int64),
        (np.cumsum(distinct) - distinct)[which],
        np.concatenate([places(n) for n in distinct], dtype=np.int32),
        roots,
        roots if np.array_equal(shifts, roots) else shifts,  # HEALPix needs only one copy
    )


def _shifts(length: int, phi0: float) -> Array:
    """Return the table that turns the Fourier coefficients of a ring which begins at `phi0`.

    The table serves every m if phi0 is half a step, as on HEALPix, and otherwise m < `length`.
    """
    if np.isclose(phi0 * length, np.pi, rtol=1e-14, atol=0):
        return roots_of(length)
    angles = phi0 * np.r_[0:length, -length:0]
    return np.c_[np.cos(angles), np.sin(angles)]


def synthesise(
    rings: RingPairs, phases: Array, reach: Array, weight: Array, maps: Array, add: bool
) -> None:
    """Compute `maps` from each ring's Fourier coefficients `phases`, and multiply by `weight`.

    A ring with coefficients F_m has the values f(phi) = sum over m of F_m exp(i m phi), plus the
    complex conjugate. High m are negligible near the poles, so `reach` says how many m to sum. It
    has one entry for each group of `TILE` rings. With `add`, the values are added to `maps`.
    """
    threads.share(_synthesise, rings, phases, reach, maps, weight, add, _scratch(rings))


def adjoint(rings: RingPairs, maps: Array, weight: Array, reach: Array, phases: Array) -> None:
    """Fill `phases` with the Fourier coefficients of each ring of `maps` times `weight`.

    This is the transpose of `synthesise`.
    """
    phases[len(rings.length) :] = 0  # very small grids are padded with extra rings
    threads.share(_adjoint, rings, phases, reach, maps, weight, _scratch(rings))


def _scratch(rings: RingPairs) -> Array:
    # Each thread gets a ring, and room for the sums of a large prime factor.
    shape = threads.count(), 2, rings.length.max(), 2, LANES
    return buffers.scratch((shape, rings.roots.dtype))[0]


@inline
def _next(index: int, step: int, period: int) -> int:
    """Return index + step, or 0 where that sum reaches `period`."""
    return index + step if index + step < period else 0


@inline
def _entry(table: Array, index: int) -> Any:
    """Return table[index]. The index is made unsigned, so numba skips its check for index < 0."""
    return table[np.uint64(index)]


@inline
def _weighted(values: Any, weight: Array, pixel: int) -> Any:
    """Multiply the values of a pixel by its weight. An empty `weight` stands for ones."""
    return values * _entry(weight, pixel) if len(weight) else values


@inline
def _write(maps: Array, row: int, values: Any, add: bool) -> None:
    store(maps, row, load(maps, row) + values if add else values)


@spliced
def tables_of(rings: RingPairs, r: int) -> tuple[Array, Array]:
    """Return the FFT tables for ring r: its cosines and sines, and the order of its outputs."""
    table = rings.table[r]
    return rings.roots[2 * table : 2 * (table + rings.length[r])], rings.place[table:]


@inline
def fold(rings: RingPairs, r: int, phases: Array, at: int, orders: int, ring: Array) -> None:
    """Fill `ring` with the input of one FFT, which gives the pixels of two rings.

    The rings are northern ring r and its mirror image in the south. Their Fourier coefficients with
    m < `orders` are read from `phases`, starting at index `at`. An m beyond the ring's length is
    aliased to a lower m.
    """
    length, shifted, shifts = rings.length[r], rings.shifted[r], rings.shifts[2 * rings.table[r] :]
    # The m below `distinct` each have two entries to themselves, which need not be cleared first.
    distinct = min(orders, (length + 1) // 2)
    put(ring, 0, (convert(0.0, ring), convert(0.0, ring)))
    for row in range(2 * distinct, 2 * min(length + 1 - distinct, length)):
        store(ring, row, 0.0)
    k = angle = 0
    for m in range(orders):
        upper, lower = plus_minus(get(phases, at + 2 * m), get(phases, at + 2 * m + 1))
        up, down = plus_minus_i(turn(upper, shifts, angle), turn(lower, shifts, angle))
        if 0 < m < distinct:
            put(ring, k, up)
            put(ring, length - k, (down[0], down[1] * -1.0))
        else:
            previous = get(ring, k)
            put(ring, k, (previous[0] + up[0], previous[1] + up[1]))
            mirror = length - k if k else 0
            previous = get(ring, mirror)
            put(ring, mirror, (previous[0] + down[0], previous[1] - down[1]))
        k, angle = _next(k, 1, length), _next(angle, shifted, 2 * length)


@inline
def unfold(rings: RingPairs, r: int, ring: Array, phases: Array, at: int, orders: int) -> None:
    """Extract the Fourier coefficients of two rings from `ring`, the output of one FFT.

    The rings are northern ring r and its mirror image in the south. Their coefficients with
    m < `orders` are written to `phases`, starting at index `at`. This is the transpose of `fold`.
    """
    length, shifted, shifts = rings.length[r], rings.shifted[r], rings.shifts[2 * rings.table[r] :]
    place = rings.place[rings.table[r] :]
    k = angle = 0
    for m in range(orders):
        up = get(ring, _entry(place, length - k if k else 0))
        down = get(ring, _entry(place, k))
        upper = up[0] + down[0], up[1] - down[1]
        lower = up[1] + down[1], down[0] - up[0]
        back = 2 * length - angle if angle else 0
        even, odd = plus_minus(turn(upper, shifts, back), turn(lower, shifts, back))
        put(phases, at + 2 * m, even)
        put(phases, at + 2 * m + 1, odd)
        k, angle = _next(k, 1, length), _next(angle, shifted, 2 * length)


@kernel
def _synthesise(
    rings: RingPairs,
    phases: Array,
    reach: Array,
    maps: Array,
    weight: Array,
    add: bool,
    scratch: Array,
    part: int,
    parts: int,
) -> None:
    fields, pixels = maps.shape[:2]
    ring, sums = scratch[part, 0], scratch[part, 1]
    stride = 2 * phases.shape[2]
    for r in range(part, len(rings.length), parts):
        (roots, place), top, bottom = tables_of(rings, r), rings.north[r], rings.south[r]
        for field in range(fields):
            at = (r * fields + field) * stride
            north, south = top + field * pixels, bottom + field * pixels
            fold(rings, r, phases, at, reach[r // TILE], ring)
            fft(ring, roots, sums, (phases, 2 * (at + stride), maps, north, south))
            for j in range(rings.stored[r]):
                value = get(ring, _entry(place, j))
                if bottom >= 0:
                    _write(maps, south + j, _weighted(value[1], weight, bottom + j), add)
                if top >= 0:
                    _write(maps, north + j, _weighted(value[0], weight, top + j), add)


@kernel
def _adjoint(
    rings: RingPairs,
    phases: Array,
    reach: Array,
    maps: Array,
    weight: Array,
    scratch: Array,
    part: int,
    parts: int,
) -> None:
    fields, pixels = maps.shape[:2]
    ring, sums = scratch[part, 0], scratch[part, 1]
    stride = 2 * phases.shape[2]
    zero = convert(0.0, ring)
    for r in range(part, len(rings.length), parts):
        length, top, bottom = rings.stored[r], rings.north[r], rings.south[r]
        for field in range(fields):
            at = (r * fields + field) * stride
            north, south = top + field * pixels, bottom + field * pixels
            for j in range(length):
                upper = lower = zero
                if top >= 0:
                    upper = _weighted(load(maps, north + j), weight, top + j)
                if bottom >= 0:
                    lower = _weighted(load(maps, south + j), weight, bottom + j)
                put(ring, j, (upper, lower))
            for j in range(length, rings.length[r]):
                put(ring, j, (zero, zero))
            streams = phases, 2 * at, maps, north + length, south - length
            fft(ring, tables_of(rings, r)[0], sums, streams)
            unfold(rings, r, ring, phases, at, reach[r // TILE])
