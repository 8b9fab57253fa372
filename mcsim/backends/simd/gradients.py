"""The first-order lensing of a batch of polarised skies, grad(phi) . grad(P), where P = Q + iU.

The kernels transform fields of spin 0, 1 and 2, so the field of spin 3 that `DuccBackend` uses is
avoided. Let d be the gradient of phi, and let S be the spin-1 field whose modes are E times
sqrt((l + 2)(l - 1)). The derivative of P along a ring needs only P's own Fourier coefficients:

    A = (dP / d longitude) / sin(theta) + 2i cot(theta) P.

The derivative across the rings is S + iA, so the product is d_theta (S + iA) + d_longitude A.
It is formed on one pair of Gauss-Legendre rings at a time, and no whole map is ever in memory.
"""

import functools
from typing import NamedTuple

import numpy as np

from mcsim.backends import threads
from mcsim.backends.gauss_legendre import gauss_rings
from mcsim.backends.interface import lmax_of
from mcsim.backends.simd import buffers, coefficients, fourier, legendre, recursion
from mcsim.backends.simd.compiling import inline, kernel
from mcsim.backends.simd.fft import fft, get, put
from mcsim.backends.simd.fourier import fold, tables_of, unfold
from mcsim.backends.simd.interpolation import cheapest_nodes
from mcsim.backends.simd.lanes import LANES, convert, load, store
from mcsim.backends.simd.seams import Seam
from mcsim.backends.simd.tiles import TILE
from mcsim.base.arrays import Array

_SPINS = 1, 1, 2  # of d, S and P
_FIELDS = 2 * len(_SPINS)
_PHASE_BYTES = 4e8  # the most memory for the Fourier coefficients of one group of rings


class _GradientPlan(NamedTuple):
    tables: legendre.Tables
    rings: fourier.RingPairs
    spins: dict[int, coefficients.Spin]
    reach: Array  # how many m matter on each tile of rings: for d, S, P, and then for the result
    factors: Array  # 1 / sin(theta), 2 cot(theta) and a pixel's area, for each northern ring


def gradient_product(modes: Array, lmax: int) -> Array:
    """Return the E and B modes of grad(phi) . grad(P) up to `lmax`. `modes` holds E and phi."""
    band_limit, dtype = lmax_of(modes), modes.dtype
    plan, sources = _plan(band_limit, lmax, dtype), _sources(modes)
    result = buffers.empty((2, (lmax + 1) ** 2, LANES), dtype)
    result.fill(0)
    # An odd number of m keeps successive rings out of the same cache sets.
    of_ring = 2, (max(band_limit, lmax) + 1) | 1, 2, 2, LANES
    chunks = plan.tables.rings // recursion.CHUNK
    chunk_bytes = len(_SPINS) * recursion.CHUNK * np.prod(of_ring) * dtype.itemsize
    groups = -(-chunks // max(int(_PHASE_BYTES // chunk_bytes), 1))
    at_once = -(-chunks // groups) * recursion.CHUNK
    room = buffers.empty((len(_SPINS) * at_once, *of_ring), dtype)
    scratch = buffers.empty((threads.count(), _FIELDS + 2, plan.rings.length[-1], 2, LANES), dtype)
    *seams, last_seam = (Seam(range(plan.tables.rings)) for _ in range(len(_SPINS) + 1))
    for first in range(0, plan.tables.rings, at_once):
        count = min(at_once, plan.tables.rings - first)
        phases = room[: len(_SPINS) * count].reshape(len(_SPINS), count, *of_ring)
        for spin, source, target, seam in zip(_SPINS, sources, phases, seams, strict=True):
            legendre.synthesise(plan.tables, plan.spins[spin], source, target, first, seam)
        threads.share(_multiply, plan.rings, plan.factors, plan.reach, phases, first, scratch)
        phases[0, len(plan.rings.length) - first :] = 0  # the rings that only pad the last group
        legendre.adjoint(plan.tables, plan.spins[2], phases[0], first, result, True, last_seam)
    return result


def _sources(modes: Array) -> Array:
    """Return the gradient and curl modes of d, S and P, with shape (3, 2, mode, realisation)."""
    sources = buffers.empty((len(_SPINS), *modes.shape), modes.dtype)
    threads.share(_fill_sources, np.ascontiguousarray(modes), sources)
    return sources


@functools.lru_cache(maxsize=2)
def _plan(band_limit: int, lmax: int, dtype: np.dtype) -> _GradientPlan:
    rings, top = gauss_rings(2 * band_limit + lmax), max(band_limit, lmax)
    northern = slice(len(rings) // 2)
    theta = rings.theta[northern]
    tables = legendre.tabulate(theta, top, dtype, cheapest_nodes(theta, top, dtype))
    reach = [legendre.reach(tables, band_limit, spin) for spin in _SPINS]
    return _GradientPlan(
        tables,
        fourier.tabulate(rings, dtype),
        {spin: coefficients.tabulate(spin, top, dtype) for spin in set(_SPINS)},
        np.array([*reach, legendre.reach(tables, lmax, 2)]),
        np.c_[1 / np.sin(theta), 2 / np.tan(theta), rings.weight[northern]],
    )


@kernel
def _fill_sources(modes: Array, sources: Array, part: int, parts: int) -> None:
    count = modes.shape[1]
    for ell in range(part, int(np.sqrt(count)), parts):
        to_d, to_s = np.sqrt(ell * (ell + 1)), np.sqrt((ell + 2) * (ell - 1)) if ell > 1 else 0.0
        for row in range(ell**2, (ell + 1) ** 2):
            e = load(modes, row)
            store(sources, row, load(modes, count + row) * to_d)
            store(sources, 2 * count + row, e * to_s)
            store(sources, 4 * count + row, e)
            for curl in range(1, _FIELDS, 2):
                store(sources, curl * count + row, 0.0)


@inline
def _differentiate(
    phases: Array, q_at: int, u_at: int, orders: int, cosecant: float, turning: float
) -> None:
    """Replace the Fourier coefficients of Q and U on a pair of rings by those of their derivative.

    The derivative is A, along the rings. `turning` is 2 cot(theta). It changes sign between the two
    rings, so it exchanges the parts that are even and odd about the equator.
    """
    for m in range(orders):
        q, u, rate = q_at + 2 * m, u_at + 2 * m, m * cosecant
        q0, q1, u0, u1 = get(phases, q), get(phases, q + 1), get(phases, u), get(phases, u + 1)
        put(phases, q, (q0[1] * -rate - u1[0] * turning, q0[0] * rate - u1[1] * turning))
        put(phases, q + 1, (q1[1] * -rate - u0[0] * turning, q1[0] * rate - u0[1] * turning))
        put(phases, u, (q1[0] * turning - u0[1] * rate, q1[1] * turning + u0[0] * rate))
        put(phases, u + 1, (q0[0] * turning - u1[1] * rate, q0[1] * turning + u1[0] * rate))


@kernel
def _multiply(
    rings: fourier.RingPairs,
    factors: Array,
    reach: Array,
    phases: Array,
    first_ring: int,
    scratch: Array,
    part: int,
    parts: int,
) -> None:
    """Form the product on each ring, and write its Fourier coefficients in the place of d's."""
    pixels, count, stride = scratch[part], phases.shape[1], 2 * phases.shape[3]
    sums, ordered, gap = pixels[_FIELDS], pixels[_FIELDS + 1], 2 * pixels.shape[1]
    for r in range(first_ring + part, min(first_ring + count, len(rings.length)), parts):
        (roots, place), length = tables_of(rings, r), rings.length[r]
        at, between = 2 * (r - first_ring) * stride, 2 * count * stride
        of_p = at + 2 * between
        _differentiate(
            phases, of_p, of_p + stride, reach[2, r // TILE], factors[r, 0], factors[r, 1]
        )
        for field in range(_FIELDS):
            start = at + field // 2 * between + field % 2 * stride
            fold(rings, r, phases, start, reach[field // 2, r // TILE], pixels[field])
            following = at + (field + 1) // 2 * between + (field + 1) % 2 * stride
            fft(pixels[field], roots, sums, (phases, 2 * following, ordered, 0, 0))
        area = convert(factors[r, 2], pixels)
        for row in range(2 * length):  # the FFTs have shuffled all the fields alike
            south, east = load(pixels, row) * area, load(pixels, gap + row) * area
            a_q, a_u = load(pixels, 4 * gap + row), load(pixels, 5 * gap + row)
            store(pixels, row, south * (load(pixels, 2 * gap + row) - a_u) + east * a_q)
            store(pixels, gap + row, south * (load(pixels, 3 * gap + row) + a_q) + east * a_u)
        for field in range(2):
            for j in range(length):
                put(ordered, j, get(pixels, field * pixels.shape[1] + place[j]))
            start = at + field * stride
            fft(ordered, roots, sums, (phases, 2 * (start + 2 * (between + stride)), ordered, 0, 0))
            unfold(rings, r, ordered, phases, start, reach[3, r // TILE])
