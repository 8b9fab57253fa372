"""Gaussian random numbers from the Philox generator, computed with SIMD instructions.

The logarithm, sine and cosine are short series in single precision, so that the deviates do not
depend on any library of mathematical functions.
"""

from typing import Any

import numpy as np

from mcsim.backends import threads
from mcsim.backends.interface import Key, RandomModes
from mcsim.backends.philox import KEY_STEPS, MULTIPLIERS
from mcsim.backends.simd import products
from mcsim.backends.simd.compiling import inline, kernel
from mcsim.backends.simd.lanes import (
    LANES,
    constant,
    convert,
    exchanged,
    load,
    reinterpret,
    sqrt,
    store,
    wide_product,
)
from mcsim.base.arrays import Array

Words = tuple[Any, Any, Any, Any]  # four SIMD vectors of integers

_SQRT_HALF_BITS = 0x3F3504F3
_SIGN_BIT = 0x80000000


def draw(
    target: Array, key: Key, indices: range, sigma: Array | None = None, first: int = 0
) -> None:
    """Fill `target` with unit normal deviates, with one column for each realisation.

    If `sigma` is given, it holds an rms for each row. The deviates are then multiplied by `sigma`
    and added to `target`. A whole batch may begin at the position `first` of the random stream.
    """
    numbers = np.array(indices, np.uint64)
    sigma = constant(np.empty(0) if sigma is None else sigma)
    if len(numbers) == LANES:
        threads.share(_draw_batch, target, sigma, key, numbers, first)
    else:
        counters = np.arange(LANES, dtype=np.uint64)
        for lane, index in enumerate(numbers):
            threads.share(_draw_one, target[:, lane], sigma, key, index, counters)


def draw_modes(modes: RandomModes, target: Array) -> Array:
    """Draw a batch of Gaussian modes into `target`, and return it."""
    numbers = np.array(modes.indices, np.uint64)
    keys = np.array([key for keys, _ in modes.components for key in keys])
    roots = np.concatenate([roots for _, roots in modes.components], axis=2, dtype=modes.dtype)
    used = np.flatnonzero(roots.any(axis=(0, 1))).tolist() or [0]  # zeros must be written too
    threads.share(_draw_modes, target, np.ascontiguousarray(roots[..., used]), keys[used], numbers)
    if modes.factors is not None:
        for field in target:
            products.scale(field, constant(modes.factors))
    return target


@inline
def _round(words: Words, key: Key, number: int) -> Words:
    """Do one round of Philox. The lanes of the first two words are `exchanged`, in and out."""
    a, b, c, d = words
    first, second = wide_product(a, MULTIPLIERS[0]), wide_product(c, MULTIPLIERS[1])
    b, d = b ^ (key[0] + number * KEY_STEPS[0]), d ^ (key[1] + number * KEY_STEPS[1])
    return second[0] ^ b, second[1], first[0] ^ d, first[1]


@inline
def _five_rounds(words: Words, key: Key, first: int) -> Words:
    # The compiler would not unroll a loop, and would then compute the keys again for each counter.
    words = _round(_round(_round(words, key, first), key, first + 1), key, first + 2)
    return _round(_round(words, key, first + 3), key, first + 4)


@inline
def _philox(counter: Words, key: Key) -> Words:
    """Turn a counter into four random 32-bit words, with the ten rounds of the Philox generator."""
    a, b = exchanged(convert(counter[0], np.uint32)), exchanged(convert(counter[1], np.uint32))
    words = a, b, convert(counter[2], np.uint32), convert(counter[3], np.uint32)
    a, b, c, d = _five_rounds(_five_rounds(words, key, 0), key, 5)
    return exchanged(a), exchanged(b), c, d


@inline
def _box_muller(radial: Any, angular: Any) -> tuple[Any, Any]:
    # The logarithm: split off the power of two, and sum the series of atanh for the rest.
    # One is added to the exponent, because the input 0 would otherwise make it underflow.
    bits = reinterpret(convert(radial, np.float32) + 0.5, np.uint32) - (_SQRT_HALF_BITS - 2**23)
    octaves = convert(reinterpret(bits >> 23, np.int32) - 33, np.float32)
    mantissa = reinterpret((bits & 0x7FFFFF) + _SQRT_HALF_BITS, np.float32)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    z = s * s
    series = s * (4.0 + z * (4 / 3 + z * (4 / 5 + z * (4 / 7 + z * (4 / 9)))))
    radius = sqrt(octaves * (-2 * np.log(2.0)) - series)

    # The angle: 31 bits cover -pi/2 to pi/2, and the top bit gives the sign of the cosine.
    x = convert(reinterpret((angular << 1) | 1, np.int32), np.float32) * (np.pi / 2**32)
    z = x * x
    sine = 1 / 362880 - z * (1 / 39916800)
    sine = x * (1.0 + z * (-1 / 6 + z * (1 / 120 + z * (-1 / 5040 + z * sine))))
    cosine = 1 / 40320 + z * (-1 / 3628800 + z * (1 / 479001600))
    cosine = 1.0 + z * (-1 / 2 + z * (1 / 24 + z * (-1 / 720 + z * cosine)))
    cosine = reinterpret(reinterpret(cosine, np.uint32) ^ (angular & _SIGN_BIT), np.float32)
    return radius * cosine, radius * sine


@inline
def four_normals(counter: Any, index: Any, key: Key) -> tuple[Any, Any, Any, Any]:
    """Return four consecutive unit normal deviates from the random stream `key`.

    Each realisation has its own sequence of deviates. These four start at position 4 * `counter` in
    the sequence of realisation `index`. `counter`, `index` and the results are SIMD vectors.
    """
    a, b, c, d = _philox((counter, convert(0, np.uint64), index, index >> 32), key)
    return _box_muller(a, b) + _box_muller(c, d)


@inline
def _deposit(target: Array, sigma: Array, row: int, deviates: Any) -> None:
    if 0 <= row < len(target):
        values = convert(deviates, target)
        store(target, row, load(target, row) + values * sigma[row] if len(sigma) else values)


@kernel
def _draw_batch(
    target: Array, sigma: Array, key: Key, indices: Array, first: int, part: int, parts: int
) -> None:
    counters, index = (first % 4 + len(target) + 3) // 4, load(indices, 0)
    for number in range(part * counters // parts, (part + 1) * counters // parts):
        a, b, c, d = four_normals(convert(first // 4 + number, indices), index, key)
        row = 4 * number - first % 4
        _deposit(target, sigma, row, a)
        _deposit(target, sigma, row + 1, b)
        _deposit(target, sigma, row + 2, c)
        _deposit(target, sigma, row + 3, d)


@inline
def _add_mode(modes: Array, mode: int, roots: Array, stream: int, deviates: Any) -> None:
    """Add the deviates of one stream to a mode of each field. The first stream overwrites it."""
    if mode < modes.shape[1]:
        values, ell = convert(deviates, modes), np.uint64(np.sqrt(mode))
        for field in range(len(modes)):
            row, term = field * modes.shape[1] + mode, values * roots[ell, field, stream]
            store(modes, row, load(modes, row) + term if stream else term)


@kernel
def _draw_modes(
    modes: Array, roots: Array, keys: Array, indices: Array, part: int, parts: int
) -> None:
    counters, index = (modes.shape[1] + 3) // 4, load(indices, 0)
    for counter in range(part * counters // parts, (part + 1) * counters // parts):
        for stream in range(len(keys)):
            key = keys[stream, 0], keys[stream, 1]
            a, b, c, d = four_normals(convert(counter, indices), index, key)
            _add_mode(modes, 4 * counter, roots, stream, a)
            _add_mode(modes, 4 * counter + 1, roots, stream, b)
            _add_mode(modes, 4 * counter + 2, roots, stream, c)
            _add_mode(modes, 4 * counter + 3, roots, stream, d)


@kernel
def _draw_one(
    target: Array,
    sigma: Array,
    key: Key,
    index: int,
    counters: Array,
    part: int,
    parts: int,
) -> None:
    """Draw unit normal deviates for the single realisation `index`, as one of `parts` threads.

    They overwrite `target`. If `sigma` is not empty, they are multiplied by it and added instead.
    """
    drawn = np.empty((4, LANES), np.float32)
    for start in range(4 * LANES * part, len(target), 4 * LANES * parts):
        deviates = four_normals(load(counters, 0) + start // 4, convert(index, counters), key)
        for word in range(4):
            store(drawn, word, deviates[word])
        for position in range(start, min(start + 4 * LANES, len(target))):
            value = drawn[position % 4, (position - start) // 4]
            target[position] = target[position] + value * sigma[position] if len(sigma) else value
