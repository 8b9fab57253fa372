"""The recursion that computes the Legendre functions, and its tables."""

from typing import NamedTuple

import numpy as np

from mcsim.backends.simd.compiling import inline, kernel
from mcsim.backends.simd.lanes import LANES, convert, has_wide_registers, load, store
from mcsim.backends.simd.tiles import TILE
from mcsim.base.arrays import Array

CHUNK = 2 * LANES  # rings whose functions are tabulated together
STRIDE = 2 * TILE  # TILE functions of even l - order, and TILE of odd l - order
BLOCK = 12 * STRIDE  # the number of functions tabulated at once, which fit in the L1 cache

_SPARE = STRIDE + 2  # extra entries, because the matrix products may read past lmax
_NEVER = 2**30
_TINY = 1e-25  # keeps subnormal numbers, which are slow, out of the products
_UNIT = 2.0**-400  # a value too small for a double is held as a number times a power of this


class Recursion(NamedTuple):
    """The coefficients of the recursion in l for the normalised Legendre functions.

    With n = l - order, i = first[order] + n and x = cos(theta),

        Y_l,order(theta, 0) = scale[i] f_n,    f_n = step[i] x f_(n-1) - f_(n-2).

    Near the poles the first functions are negligible, and above l = 1700 they can be too small for
    a double. So the recursion starts at the first n whose function is not negligible.
    """

    cosine: Array  # cos(theta) of each ring, padded to a multiple of CHUNK rings
    first: Array  # where each order begins in `step` and `scale`
    step: Array
    scale: Array
    onset: Array  # for each order and group of TILE rings, the first n that is not negligible
    start: Array  # the starting f_n and f_(n-1), with shape (order, group of CHUNK rings, 2, ring)


def tabulate(theta: Array, lmax: int, dtype: np.dtype, first_order: int = 0) -> Recursion:
    """Build the tables of the Legendre recursion for the northern rings.

    `theta` holds the rings' colatitudes, in order from the pole to the equator. The orders below
    `first_order` are left out.
    """
    theta = np.pad(theta, (0, -len(theta) % CHUNK), mode="edge")
    first = np.cumsum([0, *range(lmax + _SPARE, _SPARE - 1, -1)])
    step, scale = np.zeros(first[-1]), np.ones(first[-1])
    for order in range(first_order, lmax + 1):
        ell = np.arange(order + 1.0, lmax + _SPARE)
        growth = np.sqrt((4 * ell**2 - 1) / (ell**2 - order**2))
        order_scale = scale[first[order] : first[order + 1]]
        for n in (2, 3):
            order_scale[n::2] = np.cumprod((growth[1:] / growth[:-1])[n - 2 :: 2])
        step[first[order] + 1 : first[order + 1]] = growth * order_scale[:-1] / order_scale[1:]
    onset = np.full((lmax + 1, len(theta) // TILE), _NEVER, np.int32)
    start = np.zeros((lmax + 1, len(theta) // CHUNK, 2, CHUNK))
    tables = Recursion(np.cos(theta), first, step, scale, onset, start)
    _find_onsets(tables, np.sin(theta), np.finfo(dtype).eps / 100, first_order)
    return tables._replace(scale=scale.astype(dtype))


@kernel
def _find_onsets(tables: Recursion, sine: Array, limit: float, first_order: int) -> None:
    """Find where the Legendre recursion can start, since its first values are tiny near the poles.

    The rings are taken in groups of `TILE`, and the ring nearest the equator is tested. For each
    order and group, `tables.onset` is set to the first l - order at which the function reaches
    `limit`. `tables.start` is set to the starting values of the recursion.
    """
    for chunk in range(0, len(sine), CHUNK):
        x, tile = tables.cosine[chunk : chunk + CHUNK], chunk // TILE
        lowest, lowest_powers = np.full(CHUNK, 1 / np.sqrt(4 * np.pi)), np.zeros(CHUNK)
        for order in range(len(tables.onset)):
            for j in range(CHUNK if order else 0):
                lowest[j] *= -np.sqrt(1 + 0.5 / order) * sine[chunk + j]
                if abs(lowest[j]) < _UNIT:
                    lowest[j], lowest_powers[j] = lowest[j] / _UNIT, lowest_powers[j] + 1
            if order < first_order:
                continue
            now, before, powers = lowest.copy(), np.zeros(CHUNK), lowest_powers.copy()
            waiting, first = CHUNK // TILE, tables.first[order]
            for n in range(tables.first[order + 1] - first - 1):
                if n % STRIDE == 0:
                    for j in range(CHUNK):
                        if powers[j] and abs(now[j]) > 1:
                            now[j], before[j] = now[j] * _UNIT, before[j] * _UNIT
                            powers[j] -= 1
                        if waiting == CHUNK // TILE:
                            size = 1.0 if powers[j] == 0 else _UNIT if powers[j] == 1 else 0.0
                            tables.start[order, chunk // CHUNK, 0, j] = now[j] * size
                            tables.start[order, chunk // CHUNK, 1, j] = before[j] * size
                while waiting:
                    j = TILE * waiting - 1
                    if powers[j] or abs(now[j] * tables.scale[first + n]) < limit:
                        break
                    waiting -= 1
                    tables.onset[order, tile + waiting] = n
                if not waiting:
                    break
                step = tables.step[first + n + 1]
                for j in range(CHUNK):
                    before[j], now[j] = now[j], step * x[j] * now[j] - before[j]
            if waiting == CHUNK // TILE:
                break  # every higher order is negligible on these rings too


@inline
def beginning(tables: Recursion, order: int, chunk: int, state: Array) -> int:
    """Load the starting values of the Legendre recursion for a group of rings into `state`.

    `chunk` is the first ring of the group. Returns n = l - order, for the multipole l at which the
    recursion starts.
    """
    at = 4 * (order * tables.start.shape[1] + chunk // CHUNK)
    for row in range(4):
        store(state, row, load(tables.start, at + row))
    return tables.onset[order, (chunk + CHUNK) // TILE - 1] // STRIDE * STRIDE


@inline
def recur(
    tables: Recursion, order: int, chunk: int, low: int, high: int, state: Array, functions: Array
) -> None:
    """Run the Legendre recursion from n = `low` to `high`, and store the values in `functions`.

    Here n = l - order, and `low` must be even. The recursion covers `CHUNK` rings, starting at ring
    number `chunk`. `state` holds the last two values on each ring, and is updated. `functions` has
    the axes (parity of n, (n - low) // 2, ring).
    """
    at, both = np.uint64(tables.first[order] + low + 1), has_wide_registers()
    # The registers of AVX2 hold the recursion for only half of the rings at a time.
    for half in range(1 if both else 2):
        x, y = load(tables.cosine, chunk // LANES + half), load(tables.cosine, chunk // LANES + 1)
        f, old_f = load(state, half), load(state, 2 + half)
        g, old_g = load(state, 1), load(state, 3)
        for pair in range((high - low + 1) // 2):
            for parity in range(2):
                row = parity * BLOCK + 2 * pair + half
                step = tables.step[at + np.uint64(2 * pair + parity)]
                store(functions, row, convert(f + _TINY, functions))
                f, old_f = x * step * f - old_f, f
                if both:
                    store(functions, row + 1, convert(g + _TINY, functions))
                    g, old_g = y * step * g - old_g, g
        store(state, half, f)
        store(state, 2 + half, old_f)
        if both:
            store(state, 1, g)
            store(state, 3, old_g)
