"""A complex FFT of any length, done in place for all the realisations of a batch at once."""

import numpy as np

from mcsim.backends.simd.compiling import inline, kernel, spliced
from mcsim.backends.simd.lanes import LANES, convert, load, prefetch, store
from mcsim.backends.simd.tiles import TILE, multiply_complex_tile
from mcsim.base.arrays import Array

Complex = tuple[Array, Array]  # real and imaginary parts, each a SIMD vector
# The rows to prefetch: (phases, a row of them, maps, a northern row, a southern row).
Streams = tuple[Array, int, Array, int, int]

_FITS_IN_CACHE = 200  # this many complex vectors fit in the L1 cache, in single precision
_LARGE_PRIME = 11  # from this length, a product of matrices is the quickest FFT of a prime length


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


def cost(length: int) -> float:
    """Return a rough measure of the time that an FFT of this length takes."""
    rest, per_entry = length, 0.0
    while rest > 1:
        radix = _radix.py_func(rest)
        per_entry += 4 + (radix / 2 if radix == rest >= _LARGE_PRIME else radix * (radix % 2))
        rest //= radix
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
def _butterfly_4(ring: Array, at: int, gap: int, roots: Array, angle: int, turned: bool) -> None:
    """Do an FFT of length 4. The steps are in an order that fits in the registers of AVX2."""
    y2_real, even_real, odd_real = _sums_of_4(ring, 2 * at, 2 * gap)
    y2_imaginary, even_imaginary, odd_imaginary = _sums_of_4(ring, 2 * at + 1, 2 * gap)
    y2 = y2_real, y2_imaginary
    put(ring, at + 2 * gap, turn(y2, roots, 2 * angle) if turned else y2)
    y1, y3 = plus_minus_i((even_real, even_imaginary), (odd_real, odd_imaginary))
    put(ring, at + gap, turn(y1, roots, angle) if turned else y1)
    put(ring, at + 3 * gap, turn(y3, roots, 3 * angle) if turned else y3)


@inline
def _sums_of_4(ring: Array, row: int, gap: int) -> tuple[Array, Array, Array]:
    """Replace x0 by x0 + x1 + x2 + x3, and return x0 - x1 + x2 - x3, x0 - x2 and x1 - x3."""
    x0, x1 = load(ring, row), load(ring, row + gap)
    x2, x3 = load(ring, row + 2 * gap), load(ring, row + 3 * gap)
    store(ring, row, (x0 + x2) + (x1 + x3))
    return (x0 + x2) - (x1 + x3), x0 - x2, x1 - x3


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
        put(sums, 2 * q - 2, plus)
        put(sums, 2 * q - 1, minus)
        total = total[0] + plus[0], total[1] + plus[1]
    put(ring, at, total)
    unit, zero = circle // radix, convert(0.0, ring)
    for k in range(1, half + 1):
        even, odd, index = first, (zero, zero), 0
        for q in range(1, half + 1):
            index += k * unit
            index = index - circle if index >= circle else index
            cosine, sine = roots[np.uint64(index), 0], roots[np.uint64(index), 1]
            plus, minus = get(sums, 2 * q - 2), get(sums, 2 * q - 1)
            even = even[0] + plus[0] * cosine, even[1] + plus[1] * cosine
            odd = odd[0] + minus[0] * sine, odd[1] + minus[1] * sine
        up, down = plus_minus_i(even, odd)
        put(ring, at + k * gap, turn(up, roots, k * angle))
        put(ring, at + (radix - k) * gap, turn(down, roots, (radix - k) * angle))


@inline
def _prefetch_next(streams: Streams, prefetched: int) -> int:
    """Prefetch one more entry of each of the `streams`, and return the new count of entries."""
    phases, row, maps, north, south = streams
    prefetch(maps, north + prefetched)
    prefetch(maps, south + prefetched)
    prefetch(phases, row + 2 * prefetched)
    prefetch(phases, row + 2 * prefetched + 1)
    return prefetched + 1


@inline
def _pass(
    ring: Array,
    block: int,
    stop: int,
    span: int,
    unit: int,
    roots: Array,
    sums: Array,
    streams: Streams,
    prefetched: int,
) -> tuple[int, int, int]:
    """Split each FFT of length `span` in ring[block:stop] into shorter ones.

    `unit` is len(roots) / span. Returns the new `span`, `unit` and `prefetched`.
    """
    radix = _radix(span)
    gap = span >> 2 if radix == 4 else span // radix
    while block < stop:
        if radix == 4:
            _butterfly_4(ring, block, gap, roots, 0, False)
            prefetched = _prefetch_next(streams, prefetched)
            for j in range(1, gap):
                _butterfly_4(ring, block + j, gap, roots, j * unit, True)
                prefetched = _prefetch_next(streams, prefetched)
        elif radix == 2:
            for j in range(gap):
                _butterfly_2(ring, block + j, gap, roots, j * unit)
        elif radix == 3:  # the compiler unrolls the loops of a radix that is a constant
            for j in range(gap):
                _butterfly_odd(ring, block + j, gap, roots, j * unit, 3, sums)
                prefetched = _prefetch_next(streams, prefetched)
        elif radix == 5:
            for j in range(gap):
                _butterfly_odd(ring, block + j, gap, roots, j * unit, 5, sums)
                prefetched = _prefetch_next(streams, prefetched)
        else:
            for j in range(gap):
                _butterfly_odd(ring, block + j, gap, roots, j * unit, radix, sums)
                prefetched = _prefetch_next(streams, prefetched)
        block += span
    return gap, unit * radix, prefetched


@inline
def _fill_powers(powers: Array, prime: int) -> None:
    """Fill `powers` with g^k modulo `prime`, where g is such that the +-g^k are all residues."""
    for base in range(2, prime):
        powers[0], k = 1, 1
        while k < len(powers):
            powers[k] = np.uint32(powers[k - 1] * base) % np.uint32(prime)
            if k < prime // 2 and powers[k] in (1, prime - 1):
                break
            k += 1
        if k == len(powers):
            return


@spliced
def _last_pass(
    ring: Array, prime: int, roots: Array, sums: Array, streams: Streams, prefetched: int
) -> None:
    """Do the FFTs of length `prime` that fill the ring, as products of matrices.

    With the inputs and outputs in the order of the powers of one number, entry (k, q) of the matrix
    depends only on k + q (Rader 1968). So one row of cosines and one of sines hold all of it.
    """
    half, unit = prime // 2, len(roots) // prime
    powers = np.empty(prime + TILE, np.int64)
    _fill_powers(powers, prime)
    waves = np.empty((2, len(powers)), roots.dtype)
    for k in range(len(powers)):
        waves[0, k], waves[1, k] = roots[powers[k] * unit, 0], roots[powers[k] * unit, 1]
    products = np.empty((2 * TILE, 2, LANES), roots.dtype)
    for at in range(0, len(roots) // 2, prime):
        first = total = get(ring, at)
        for q in range(half):
            plus, minus = plus_minus(get(ring, at + powers[q]), get(ring, at + prime - powers[q]))
            put(sums, q, plus)
            put(sums, half + q, minus)
            total = total[0] + plus[0], total[1] + plus[1]
        put(ring, at, total)
        for top in range(0, half, TILE):
            for wave in range(2):
                for _ in range(TILE // 2):
                    prefetched = _prefetch_next(streams, prefetched)
                table, source = (waves, wave * len(powers) + top, 1, 1), (sums, 2 * wave * half, 2)
                multiply_complex_tile((products, 2 * wave * TILE, 2), table, source, half, False)
            for k in range(min(TILE, half - top)):
                even = get(products, k)
                up, down = plus_minus_i(
                    (even[0] + first[0], even[1] + first[1]), get(products, TILE + k)
                )
                put(ring, at + powers[top + k], up)
                put(ring, at + prime - powers[top + k], down)


@kernel
def fft(ring: Array, roots: Array, sums: Array, streams: Streams) -> None:
    """Replace `ring` by its Fourier transform, y_j = sum over k of z_k exp(2 pi i j k / length).

    The outputs are left in the shuffled order that the function `places` gives. `roots` is a table
    of cosines and sines, and `sums` is scratch space. While it works, the FFT asks the processor to
    prefetch the data that `streams` points to, which the caller needs next.
    """
    length = span = last = len(roots) // 2
    # The greatest prime factor, if it is large, is left for a last pass over the whole ring.
    while last > 1 and _radix(last) < last:
        last //= _radix(last)
    last = last if last >= _LARGE_PRIME else 1
    unit, prefetched = 2, 0
    while span > max(_FITS_IN_CACHE, last):
        span, unit, prefetched = _pass(
            ring, 0, length, span, unit, roots, sums, streams, prefetched
        )
    # The rest are independent short FFTs. Each is finished while it is in the fastest cache.
    for first in range(0, length, span):
        rest, step, stop = span, unit, first + span
        while rest > last:
            rest, step, prefetched = _pass(
                ring, first, stop, rest, step, roots, sums, streams, prefetched
            )
    if last > 1:
        _last_pass(ring, last, roots, sums, streams, prefetched)
