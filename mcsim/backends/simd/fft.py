"""A complex FFT of any length, done in place for all the realisations of a batch at once."""

import numpy as np

from mcsim.backends.simd.compiling import inline, kernel
from mcsim.backends.simd.lanes import convert, load, prefetch, store
from mcsim.base.arrays import Array

Complex = tuple[Array, Array]  # real and imaginary parts, each a SIMD vector
# The rows to prefetch: (phases, a row of them, maps, a northern row, a southern row).
Streams = tuple[Array, int, Array, int, int]

_FITS_IN_CACHE = 200  # this many complex vectors fit in the L1 cache, in single precision


def places(length: int) -> Array:
    """Return the index at which the in-place FFT of this length leaves each of its outputs.

    That index is the output's own index with its digits reversed, in the FFT's mixed radix.
    """
    digits, place = np.arange(length), np.zeros(length, np.int64)
    while length > 1:
        radix = _radix.py_func(length)
        length //= radix
        place += digits % radix * length
        digits //= radix
    return place


def roots_of(length: int) -> Array:
    """Return the cosine and sine of pi k / length for k < 2 length, with shape (k, 2)."""
    angles = np.pi * np.arange(2 * length) / length
    return np.c_[np.cos(angles), np.sin(angles)]


def cost(length: int) -> int:
    """Return a rough measure of the time that an FFT of this length takes."""
    rest, per_entry = length, 0
    while rest > 1:
        radix = _radix.py_func(rest)
        rest, per_entry = rest // radix, per_entry + 4 + radix * (radix % 2)
    return length * per_entry


@inline
def _radix(length: int) -> int:
    """Return 4 if 4 divides `length`, or else the least prime factor of `length`.

    This is the radix of the next pass of the FFT.
    """
    if length % 4 == 0:
        return 4
    radix = 2
    while length % radix:
        radix += 1
    return radix


@inline
def get(array: Array, index: int) -> Complex:
    """Read the complex number at `index` for every realisation, as (real, imaginary) vectors."""
    return load(array, 2 * index), load(array, 2 * index + 1)


@inline
def put(array: Array, index: int, z: Complex) -> None:
    """Write the (real, imaginary) vectors `z` at `index`, for every realisation at once."""
    store(array, 2 * index, z[0])
    store(array, 2 * index + 1, z[1])


@inline
def plus_minus(a: Complex, b: Complex) -> tuple[Complex, Complex]:
    """Return a + b and a - b."""
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@inline
def plus_minus_i(a: Complex, b: Complex) -> tuple[Complex, Complex]:
    """Return a + ib and a - ib."""
    return (a[0] - b[1], a[1] + b[0]), (a[0] + b[1], a[1] - b[0])


@inline
def turn(z: Complex, roots: Array, k: int) -> Complex:
    """Multiply z by exp(i pi k / n), read from the table `roots` for an FFT of length n."""
    cosine, sine = roots[np.uint64(k), 0], roots[np.uint64(k), 1]
    return z[0] * cosine - z[1] * sine, z[0] * sine + z[1] * cosine


@inline
def _butterfly_4(ring: Array, at: int, gap: int, roots: Array, angle: int) -> None:
    even_sum, even_difference = plus_minus(get(ring, at), get(ring, at + 2 * gap))
    odd_sum, odd_difference = plus_minus(get(ring, at + gap), get(ring, at + 3 * gap))
    y0, y2 = plus_minus(even_sum, odd_sum)
    y1, y3 = plus_minus_i(even_difference, odd_difference)
    if angle:
        y1, y2 = turn(y1, roots, angle), turn(y2, roots, 2 * angle)
        y3 = turn(y3, roots, 3 * angle)
    put(ring, at, y0)
    put(ring, at + gap, y1)
    put(ring, at + 2 * gap, y2)
    put(ring, at + 3 * gap, y3)


@inline
def _butterfly_2(ring: Array, at: int, gap: int, roots: Array, angle: int) -> None:
    y0, y1 = plus_minus(get(ring, at), get(ring, at + gap))
    put(ring, at, y0)
    put(ring, at + gap, turn(y1, roots, angle))


@inline
def _butterfly_odd(
    ring: Array, at: int, gap: int, roots: Array, angle: int, radix: int, sums: Array
) -> None:
    half, circle = radix // 2, len(roots)
    first = total = get(ring, at)
    for q in range(1, half + 1):
        plus, minus = plus_minus(get(ring, at + q * gap), get(ring, at + (radix - q) * gap))
        put(sums, 2 * q, plus)
        put(sums, 2 * q + 1, minus)
        total = total[0] + plus[0], total[1] + plus[1]
    put(ring, at, total)
    unit, zero = circle // radix, convert(0.0, ring)
    for k in range(1, half + 1):
        even, odd, index = first, (zero, zero), 0
        for q in range(1, half + 1):
            index += k * unit
            index = index - circle if index >= circle else index
            cosine, sine = roots[np.uint64(index), 0], roots[np.uint64(index), 1]
            plus, minus = get(sums, 2 * q), get(sums, 2 * q + 1)
            even = even[0] + plus[0] * cosine, even[1] + plus[1] * cosine
            odd = odd[0] + minus[0] * sine, odd[1] + minus[1] * sine
        up, down = plus_minus_i(even, odd)
        put(ring, at + k * gap, turn(up, roots, k * angle))
        put(ring, at + (radix - k) * gap, turn(down, roots, (radix - k) * angle))


@inline
def _pass(
    ring: Array,
    first: int,
    stop: int,
    span: int,
    roots: Array,
    sums: Array,
    streams: Streams,
    prefetched: int,
) -> tuple[int, int]:
    """Split each FFT of length `span` in ring[first:stop] into shorter ones.

    Returns their length, and the new count of the rows of `streams` that have been prefetched.
    """
    phases, row, maps, north, south = streams
    radix = _radix(span)
    gap, unit = span // radix, len(roots) // span
    for block in range(first, stop, span):
        if radix == 4:
            for j in range(gap):
                _butterfly_4(ring, block + j, gap, roots, j * unit)
                prefetch(maps, north + prefetched)
                prefetch(maps, south + prefetched)
                prefetch(phases, row + 2 * prefetched)
                prefetch(phases, row + 2 * prefetched + 1)
                prefetched += 1
        elif radix == 2:
            for j in range(gap):
                _butterfly_2(ring, block + j, gap, roots, j * unit)
        elif radix == 3:  # the compiler unrolls the loops of a radix that is a constant
            for j in range(gap):
                _butterfly_odd(ring, block + j, gap, roots, j * unit, 3, sums)
        elif radix == 5:
            for j in range(gap):
                _butterfly_odd(ring, block + j, gap, roots, j * unit, 5, sums)
        else:
            for j in range(gap):
                _butterfly_odd(ring, block + j, gap, roots, j * unit, radix, sums)
    return gap, prefetched


@kernel
def fft(ring: Array, roots: Array, sums: Array, streams: Streams) -> None:
    """Replace `ring` by its Fourier transform, y_j = sum over k of z_k exp(2 pi i j k / length).

    The outputs are left in the shuffled order that the function `places` gives. `roots` is a table
    of cosines and sines, and `sums` is scratch space. While it works, the FFT asks the processor to
    prefetch the data that `streams` points to, which the caller needs next.
    """
    length = span = len(roots) // 2
    prefetched = 0
    while span > _FITS_IN_CACHE:
        span, prefetched = _pass(ring, 0, length, span, roots, sums, streams, prefetched)
    # The rest are independent short FFTs. Each is finished while it is in the fastest cache.
    for first in range(0, length, span):
        rest = span
        while rest > 1:
            stop = first + span
            rest, prefetched = _pass(ring, first, stop, rest, roots, sums, streams, prefetched)
