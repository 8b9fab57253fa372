"""The tables from which the Legendre functions and the spin rotations are recomputed."""

from typing import NamedTuple

import numpy as np

from mcsim.arrays import Array
from mcsim.backends.simd.compiling import kernel
from mcsim.backends.simd.lanes import LANES
from mcsim.backends.simd.tiles import TILE

CHUNK = 2 * LANES  # rings whose functions are tabulated together
_SPARE = 2 * TILE + 2  # rows that a tile may reach past lmax


class Tables(NamedTuple):
    """The coefficients of the recursion in l for the normalised Legendre functions.

    With n = l - order and x = cos(theta),

        Y_l,order(theta, 0) = scale[order, n] f_n,    f_n = step[order, n] x f_(n-1) - f_(n-2).
    """

    cosine: Array  # (ring,) x = cos(theta), padded to whole chunks
    start: Array  # (order, ring) f_0
    step: Array  # (order, n)
    scale: Array  # (order, n)
    onset: Array  # (order, tile of rings) the first n that is not negligible
    givens: Array  # (m, sweep, n, cosine or sine)


def tabulate(theta: Array, lmax: int, dtype: np.dtype) -> Tables:
    """Build the tables for the northern rings, whose colatitudes `theta` run pole to equator."""
    theta = np.pad(theta, (0, -len(theta) % CHUNK), mode="edge")
    order = np.arange(lmax + 1.0)[:, None]
    ell = order + np.arange(1, lmax + _SPARE)
    growth = np.sqrt((4 * ell**2 - 1) / (ell**2 - order**2))
    scale = np.ones((lmax + 1, lmax + _SPARE))
    for n in (2, 3):
        scale[:, n::2] = np.cumprod((growth[:, 1:] / growth[:, :-1])[:, n - 2 :: 2], axis=1)
    step = np.zeros_like(scale)
    step[:, 1:] = growth * scale[:, :-1] / scale[:, 1:]

    factors = np.r_[1 / np.sqrt(4 * np.pi), -np.sqrt(1 + 0.5 / np.arange(1, lmax + 1))]
    start = np.cumprod(factors)[:, None] * np.sin(theta) ** order
    start[np.abs(start) < 1e-290] = 0  # would not become significant below l = 1700
    cosine = np.cos(theta)
    negligible = np.finfo(dtype).eps / 100
    onset = _find_onsets(cosine, start, step, scale, negligible)
    return Tables(cosine, start, step, scale.astype(dtype), onset, _givens(lmax).astype(dtype))


def _givens(lmax: int) -> Array:
    """Return the rotations that turn spin-2 coefficients into scalar ones, in order of use.

    Each sweep lowers a parameter of the Jacobi polynomials by two (Slevinsky 2019).
    """
    n = np.arange(lmax + 2.0)

    def lower_to(alpha: int, beta: int) -> Array:
        cosine_squared = (alpha + 1) * (2 * n + alpha + beta + 3)
        sine_squared = (n + 1) * (n + beta + 1)
        return np.sqrt(
            np.c_[cosine_squared, sine_squared] / (cosine_squared + sine_squared)[:, None]
        )

    sweeps = [
        [lower_to(0, 2), lower_to(0, 0) * [1, -1]],
        [lower_to(1, 1), np.ones((len(n), 1)) * [1, 0]],
        *([lower_to(m, m - 2), lower_to(m - 2, m - 2)] for m in range(2, lmax + 1)),
    ]
    return np.array(sweeps)


@kernel
def _find_onsets(cosine: Array, start: Array, step: Array, scale: Array, limit: float) -> Array:
    """For each order and tile of rings, find the first n at which the function reaches `limit`."""
    onset = np.empty((len(start), len(cosine) // TILE), np.int64)
    for order in range(len(start)):
        for tile in range(onset.shape[1]):
            ring = TILE * tile + TILE - 1
            n, before, now = 0, 0.0, start[order, ring]
            while abs(now * scale[order, n]) < limit and n < step.shape[1] - 1:
                n += 1
                before, now = now, step[order, n] * cosine[ring] * now - before
            onset[order, tile] = n
    return onset


def reach(tables: Tables, lmax: int, fields: int) -> Array:
    """Return, for each tile of rings, the number of m whose functions are not negligible there."""
    first_ell = tables.onset[: lmax + 1] + np.arange(lmax + 1)[:, None]
    orders = np.count_nonzero(first_ell <= lmax, axis=0)
    return np.minimum(orders + 2 * (fields - 1), lmax + 1)
