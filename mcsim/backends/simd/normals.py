"""Gaussian random numbers from the Philox generator, computed with SIMD instructions.

The logarithm, sine and cosine are short series in single precision, so that the deviates do not
depend on any library of mathematical functions. The work goes in several short loops over a run of
deviates, because a processor overlaps the turns of a short loop better than those of a long one.
"""

from typing import Any

import numpy as np

from mcsim.backends import threads
from mcsim.backends.interface import Key, RandomModes
from mcsim.backends.philox import KEY_STEPS, MULTIPLIERS
from mcsim.backends.simd import products
from mcsim.backends.simd.compiling import inline, kernel, spliced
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
Run = tuple[Array, Array]  # the random words of `_RUN` deviates, and room for their radii

_RUN = 32  # deviates of each realisation that are made together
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
        lanes = np.arange(LANES, dtype=np.uint64)
        for lane, index in enumerate(numbers):
            threads.share(_draw_one, target[:, lane], sigma, key, index, lanes)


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


@spliced
def _empty_run() -> Run:
    return np.empty((_RUN, LANES), np.uint32), np.empty((_RUN, LANES), np.float32)


@inline
def _start_run(run: Run, counter: Any, index: Any, key: Key) -> None:
    """Prepare the deviates from position 4 * `counter` of realisation `index`, for `_two_normals`.

    `counter` and `index` are SIMD vectors. `key` selects the random stream.
    """
    words = run[0]
    for row in range(0, _RUN, 4):
        a, b, c, d = _philox((counter + row // 4, convert(0, np.uint64), index, index >> 32), key)
        store(words, row, a)
        store(words, row + 1, b)
        store(words, row + 2, c)
        store(words, row + 3, d)
    _find_radii(*run)


@inline
def _find_radii(words: Array, radii: Array) -> None:
    """Set each even row of `radii` to the Box-Muller radius of the same row of `words`."""
    # The logarithm: split off the power of two, and sum the series of atanh for the rest.
    for row in range(0, _RUN, 2):
        # One is added to the exponent, because the input 0 would otherwise make it underflow.
        uniform = convert(load(words, row), np.float32) + 0.5
        bits = reinterpret(uniform, np.uint32) - (_SQRT_HALF_BITS - 2**23)
        mantissa = reinterpret((bits & 0x7FFFFF) + _SQRT_HALF_BITS, np.float32)
        store(radii, row, convert(reinterpret(bits >> 23, np.int32) - 33, np.float32))
        store(radii, row + 1, (mantissa - 1.0) / (mantissa + 1.0))
    for row in range(0, _RUN, 2):
        octaves, s = load(radii, row), load(radii, row + 1)
        z = s * s
        series = s * (4.0 + z * (4 / 3 + z * (4 / 5 + z * (4 / 7 + z * (4 / 9)))))
        store(radii, row, sqrt(octaves * (-2 * np.log(2.0)) - series))


@inline
def _two_normals(run: Run, row: int) -> tuple[Any, Any]:
    """Return the unit normal deviates `row` and `row` + 1 of a run. `row` must be even."""
    angular, radius = load(run[0], row + 1), load(run[1], row)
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
def _deposit(target: Array, sigma: Array, row: int, deviates: Any) -> None:
    if 0 <= row < len(target):
        values = convert(deviates, target)
        store(target, row, load(target, row) + values * sigma[row] if len(sigma) else values)


@inline
def _adds_nothing(sigma: Array, start: int) -> bool:
    """Return whether `sigma` is zero throughout the run that begins at `start`."""
    row, stop = max(start, 0), min(start + _RUN, len(sigma))
    while row < stop and not sigma[row]:
        row += 1
    return row == stop


@kernel
def _draw_batch(
    target: Array, sigma: Array, key: Key, indices: Array, first: int, part: int, parts: int
) -> None:
    runs, index, run = (first % 4 + len(target) + _RUN - 1) // _RUN, load(indices, 0), _empty_run()
    for number in range(part * runs // parts, (part + 1) * runs // parts):
        start = number * _RUN - first % 4
        if len(sigma) and _adds_nothing(sigma, start):
            continue
        _start_run(run, convert((first + start) // 4, indices), index, key)
        for row in range(0, _RUN, 2):
            a, b = _two_normals(run, row)
            _deposit(target, sigma, start + row, a)
            _deposit(target, sigma, start + row + 1, b)


@inline
def _add_mode(modes: Array, mode: int, roots: Array, ell: int, stream: int, deviates: Any) -> None:
    """Add the deviates of one stream to a mode of each field. The first stream overwrites it."""
    if mode < modes.shape[1]:
        values = convert(deviates, modes)
        for field in range(len(modes)):
            row, term = field * modes.shape[1] + mode, values * roots[np.uint64(ell), field, stream]
            store(modes, row, load(modes, row) + term if stream else term)


@kernel
def _draw_modes(
    modes: Array, roots: Array, keys: Array, indices: Array, part: int, parts: int
) -> None:
    runs, index, run = (modes.shape[1] + _RUN - 1) // _RUN, load(indices, 0), _empty_run()
    ells = np.empty(_RUN, np.int32)
    for number in range(part * runs // parts, (part + 1) * runs // parts):
        start = number * _RUN
        for row in range(_RUN):
            ells[row] = np.sqrt(start + row)
        for stream in range(len(keys)):
            _start_run(run, convert(start // 4, indices), index, (keys[stream, 0], keys[stream, 1]))
            for row in range(0, _RUN, 2):
                a, b = _two_normals(run, row)
                _add_mode(modes, start + row, roots, ells[row], stream, a)
                _add_mode(modes, start + row + 1, roots, ells[row + 1], stream, b)


@kernel
def _draw_one(
    target: Array,
    sigma: Array,
    key: Key,
    index: int,
    lanes: Array,
    part: int,
    parts: int,
) -> None:
    """Draw unit normal deviates for the single realisation `index`, as one of `parts` threads.

    They overwrite `target`. If `sigma` is not empty, they are multiplied by it and added instead.
    Each of the `lanes` makes one run of them.
    """
    drawn, run = np.empty((_RUN, LANES), np.float32), _empty_run()
    for start in range(_RUN * LANES * part, len(target), _RUN * LANES * parts):
        _start_run(run, load(lanes, 0) * (_RUN // 4) + start // 4, convert(index, lanes), key)
        for row in range(0, _RUN, 2):
            a, b = _two_normals(run, row)
            store(drawn, row, a)
            store(drawn, row + 1, b)
        for position in range(start, min(start + _RUN * LANES, len(target))):
            value = drawn[position % _RUN, (position - start) // _RUN]
            target[position] = target[position] + value * sigma[position] if len(sigma) else value
