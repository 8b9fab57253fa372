"""The Fourier half of a batched transform: between the phases of rings and their pixels.

A northern ring and its southern twin are the real and imaginary parts of one complex FFT, which
runs in place across the lanes. Polar rings have every multiple of four as a length, so any prime
may be a factor.
"""

from typing import Any, NamedTuple

import numpy as np

from mcsim.arrays import Array
from mcsim.backends import threads
from mcsim.backends.simd import buffers
from mcsim.backends.simd.compiling import inline, kernel
from mcsim.backends.simd.lanes import LANES, convert, load, prefetch, store
from mcsim.backends.simd.tiles import TILE

Complex = tuple[Array, Array]  # real and imaginary parts, each one vector of lanes
# The rows to prefetch: (phases, a row of them, maps, a northern row, a southern row).
Streams = tuple[Array, int, Array, int, int]


class Rings(NamedTuple):
    """The geometry and FFT tables of the northern rings and the equator.

    Rings of equal length share their entries in `place` and `roots`.
    """

    length: Array
    north: Array  # the first pixel of the ring
    south: Array  # the first pixel of its southern twin; the equator is its own twin
    shifted: Array  # 1 where the first pixel lies half a step from longitude zero
    table: Array  # this length's entries begin at place[table] and at roots[2 * table]
    place: Array  # where the FFT leaves each output
    roots: Array  # cosine and sine of pi k / length, for k < 2 length


def tabulate(geometry: dict[str, Array], dtype: np.dtype) -> Rings:
    """Build the ring tables from ducc0's description of a grid, in the precision `dtype`."""
    count = (len(geometry["nphi"]) + 1) // 2
    length = geometry["nphi"][:count].astype(np.int64)
    start = geometry["ringstart"].astype(np.int64)
    distinct, which = np.unique(length, return_inverse=True)
    angles = np.concatenate([np.pi * np.arange(2 * n) / n for n in distinct])
    return Rings(
        length,
        start[:count],
        start[::-1][:count].copy(),
        (geometry["phi0"][:count] > 0).astype(np.int64),
        (np.cumsum(distinct) - distinct)[which],
        np.concatenate([_places(n) for n in distinct]),
        np.c_[np.cos(angles), np.sin(angles)].astype(dtype),
    )


def _places(length: int) -> Array:
    """Return where `_fft` leaves each output, which is at its index with the digits reversed."""
    digits, place = np.arange(length), np.zeros(length, np.int64)
    while length > 1:
        radix = _radix.py_func(length)
        length //= radix
        place += digits % radix * length
        digits //= radix
    return place


def synthesise(rings: Rings, phases: Array, reach: Array, weight: Array, maps: Array) -> None:
    """Fill `maps` (field, pixel, lane) with the Fourier sum of each ring, times `weight`.

    A ring with phases F_m has the values f(phi) = sum over m of F_m exp(i m phi) + its complex
    conjugate. `reach` gives, for each tile of rings, the number of m that are summed.
    """
    threads.share(_synthesise, rings, phases, reach, maps, weight, _scratch(rings))


def adjoint(rings: Rings, maps: Array, weight: Array, reach: Array, phases: Array) -> None:
    """Fill `phases` by applying the adjoint of `synthesise` to `maps`."""
    phases[len(rings.length) :] = 0  # the padding of a grid smaller than one chunk
    threads.share(_adjoint, rings, phases, reach, maps, weight, _scratch(rings))


def _scratch(rings: Rings) -> Array:
    # Each thread gets one ring, and room for the sums of a large prime factor.
    return buffers.empty((threads.count(), 2, rings.length[-1], 2, LANES), rings.roots.dtype)


@inline
def _radix(length: int) -> int:
    """Return the factor of `length` that the next FFT pass takes: 4, or else its least prime."""
    if length % 4 == 0:
        return 4
    radix = 2
    while length % radix:
        radix += 1
    return radix


@inline
def _get(array: Array, index: int) -> Complex:
    return load(array, 2 * index), load(array, 2 * index + 1)


@inline
def _put(array: Array, index: int, z: Complex) -> None:
    store(array, 2 * index, z[0])
    store(array, 2 * index + 1, z[1])


@inline
def _plus_minus(a: Complex, b: Complex) -> tuple[Complex, Complex]:
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@inline
def _plus_minus_i(a: Complex, b: Complex) -> tuple[Complex, Complex]:
    return (a[0] - b[1], a[1] + b[0]), (a[0] + b[1], a[1] - b[0])


@inline
def _turn(z: Complex, roots: Array, k: int) -> Complex:
    """Multiply z by exp(i pi k / length)."""
    cosine, sine = roots[np.uint64(k), 0], roots[np.uint64(k), 1]
    return z[0] * cosine - z[1] * sine, z[0] * sine + z[1] * cosine


@inline
def _butterfly_4(ring: Array, at: int, gap: int, roots: Array, angle: int) -> None:
    even_sum, even_difference = _plus_minus(_get(ring, at), _get(ring, at + 2 * gap))
    odd_sum, odd_difference = _plus_minus(_get(ring, at + gap), _get(ring, at + 3 * gap))
    y0, y2 = _plus_minus(even_sum, odd_sum)
    y1, y3 = _plus_minus_i(even_difference, odd_difference)
    if angle:
        y1, y2 = _turn(y1, roots, angle), _turn(y2, roots, 2 * angle)
        y3 = _turn(y3, roots, 3 * angle)
    _put(ring, at, y0)
    _put(ring, at + gap, y1)
    _put(ring, at + 2 * gap, y2)
    _put(ring, at + 3 * gap, y3)


@inline
def _butterfly_2(ring: Array, at: int, gap: int, roots: Array, angle: int) -> None:
    y0, y1 = _plus_minus(_get(ring, at), _get(ring, at + gap))
    _put(ring, at, y0)
    _put(ring, at + gap, _turn(y1, roots, angle))


@inline
def _butterfly_odd(
    ring: Array, at: int, gap: int, roots: Array, angle: int, radix: int, sums: Array
) -> None:
    half, circle = radix // 2, len(roots)
    first = total = _get(ring, at)
    for q in range(1, half + 1):
        plus, minus = _plus_minus(_get(ring, at + q * gap), _get(ring, at + (radix - q) * gap))
        _put(sums, 2 * q, plus)
        _put(sums, 2 * q + 1, minus)
        total = total[0] + plus[0], total[1] + plus[1]
    _put(ring, at, total)
    unit, zero = circle // radix, convert(0.0, ring)
    for k in range(1, half + 1):
        even, odd, index = first, (zero, zero), 0
        for q in range(1, half + 1):
            index += k * unit
            index = index - circle if index >= circle else index
            cosine, sine = roots[np.uint64(index), 0], roots[np.uint64(index), 1]
            plus, minus = _get(sums, 2 * q), _get(sums, 2 * q + 1)
            even = even[0] + plus[0] * cosine, even[1] + plus[1] * cosine
            odd = odd[0] + minus[0] * sine, odd[1] + minus[1] * sine
        up, down = _plus_minus_i(even, odd)
        _put(ring, at + k * gap, _turn(up, roots, k * angle))
        _put(ring, at + (radix - k) * gap, _turn(down, roots, (radix - k) * angle))


@kernel
def _fft(ring: Array, roots: Array, sums: Array, streams: Streams) -> None:
    """Compute y_j = sum over k of z_k exp(2 pi i j k / length) in place.

    The method is decimation in frequency, so y_j is left at `Rings.place`. The FFT works within the
    cache, so it uses the time to prefetch the rows in `streams`, which are needed next.
    """
    length = span = len(roots) // 2
    phases, row, maps, north, south = streams
    asked = 0
    while span > 1:
        radix = _radix(span)
        gap, unit = span // radix, 2 * length // span
        for block in range(0, length, span):
            if radix == 4:
                for j in range(gap):
                    _butterfly_4(ring, block + j, gap, roots, j * unit)
                    prefetch(maps, north + asked)
                    prefetch(maps, south + asked)
                    prefetch(phases, row + 2 * asked)
                    prefetch(phases, row + 2 * asked + 1)
                    asked += 1
            elif radix == 2:
                for j in range(gap):
                    _butterfly_2(ring, block + j, gap, roots, j * unit)
            else:
                for j in range(gap):
                    _butterfly_odd(ring, block + j, gap, roots, j * unit, radix, sums)
        span = gap


@inline
def _next(index: int, step: int, period: int) -> int:
    return index + step if index + step < period else 0


@inline
def _entry(table: Array, index: int) -> Any:
    """Return table[index]. With an unsigned index numba omits its test for a negative one."""
    return table[np.uint64(index)]


@kernel
def _synthesise(
    rings: Rings,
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
    for r in range(part, len(rings.length), parts):
        length, table, shifted = rings.length[r], rings.table[r], rings.shifted[r]
        roots, place = rings.roots[2 * table : 2 * (table + length)], rings.place[table:]
        top, bottom = rings.north[r], rings.south[r]
        for field in range(fields):
            at, north, south = (r * fields + field) * stride, top, bottom
            north, south = north + field * pixels, south + field * pixels
            for row in range(2 * length):
                store(ring, row, 0.0)
            k = angle = 0
            for m in range(reach[r // TILE]):
                upper, lower = _plus_minus(_get(phases, at + 2 * m), _get(phases, at + 2 * m + 1))
                up, down = _plus_minus_i(_turn(upper, roots, angle), _turn(lower, roots, angle))
                held = _get(ring, k)
                _put(ring, k, (held[0] + up[0], held[1] + up[1]))
                mirror = length - k if k else 0
                held = _get(ring, mirror)
                _put(ring, mirror, (held[0] + down[0], held[1] - down[1]))
                k, angle = _next(k, 1, length), _next(angle, shifted, 2 * length)
            _fft(ring, roots, sums, (phases, 2 * (at + stride), maps, north, south))
            for j in range(length):
                value = _get(ring, _entry(place, j))
                store(maps, south + j, value[1] * _entry(weight, bottom + j))
                store(maps, north + j, value[0] * _entry(weight, top + j))


@kernel
def _adjoint(
    rings: Rings,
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
        length, table, shifted = rings.length[r], rings.table[r], rings.shifted[r]
        roots, place = rings.roots[2 * table : 2 * (table + length)], rings.place[table:]
        top, bottom = rings.north[r], rings.south[r]
        for field in range(fields):
            at, north, south = (r * fields + field) * stride, top, bottom
            north, south = north + field * pixels, south + field * pixels
            for j in range(length):
                upper = load(maps, north + j) * _entry(weight, top + j)
                lower = load(maps, south + j) * _entry(weight, bottom + j)
                _put(ring, j, (upper, lower if bottom != top else zero))
            _fft(ring, roots, sums, (phases, 2 * at, maps, north + length, south - length))
            k = angle = 0
            for m in range(reach[r // TILE]):
                up = _get(ring, _entry(place, length - k if k else 0))
                down = _get(ring, _entry(place, k))
                upper = up[0] + down[0], up[1] - down[1]
                lower = up[1] + down[1], down[0] - up[0]
                back = 2 * length - angle if angle else 0
                even, odd = _plus_minus(_turn(upper, roots, back), _turn(lower, roots, back))
                _put(phases, at + 2 * m, even)
                _put(phases, at + 2 * m + 1, odd)
                k, angle = _next(k, 1, length), _next(angle, shifted, 2 * length)
