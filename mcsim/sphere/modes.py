"""Real harmonic modes and their spectra.

A field's modes are a_l0, sqrt2 Re a_lm and sqrt2 Im a_lm, each of variance C_l. They are stored by
l, so that multipole l is rows l^2 to (l + 1)^2 and a lower band limit is a prefix. A batch has the
axes (field, mode, realisation); a batch of maps has (field, pixel, realisation).
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from mcsim.arrays import Array
from mcsim.backends import threads
from mcsim.backends.simd.compiling import inline, kernel
from mcsim.backends.simd.lanes import LANES, convert, load, store
from mcsim.sphere.spectra import FIELD_PAIRS, PAIR_INDEX


def mode_count(lmax: int) -> int:
    return (lmax + 1) ** 2


def lmax_of(modes: Array) -> int:
    return math.isqrt(modes.shape[1]) - 1


def multiplicity(lmax: int) -> Array:
    return 2 * np.arange(lmax + 1) + 1


def per_mode(per_ell: Array) -> Array:
    """Repeat the last axis, which runs over l, for each mode."""
    return np.repeat(per_ell, multiplicity(per_ell.shape[-1] - 1), axis=-1)


def field_matrices(spectra: Array) -> Array:
    """Six spectra as one symmetric matrix over T, E, B for each l."""
    return np.ascontiguousarray(np.moveaxis(spectra[PAIR_INDEX], -1, 0))


def mix(matrices: Array, modes: Array) -> Array:
    """Multiply the fields of every mode, in place, by the matrix of its multipole."""
    matrices = matrices[: lmax_of(modes) + 1].astype(modes.dtype)
    threads.share(_mix, matrices, modes.reshape(3, -1), modes.shape[2])
    return modes


@kernel
def _mix(matrices: Array, flat: Array, width: int, part: int, parts: int) -> None:
    for ell in range(part, len(matrices), parts):
        rows = slice(width * ell**2, width * (ell + 1) ** 2)
        t, e, b = flat[0, rows], flat[1, rows], flat[2, rows]
        (tt, te, tb), (et, ee, eb), (bt, be, bb) = matrices[ell]
        for i in range(len(t)):
            x, y, z = t[i], e[i], b[i]
            t[i] = tt * x + te * y + tb * z
            e[i] = et * x + ee * y + eb * z
            b[i] = bt * x + be * y + bb * z


def power(first: Array, second: Array, pairs: Sequence[tuple[int, int]] = FIELD_PAIRS) -> Array:
    """Spectra (pair, l, realisation) between fields of two batches, summed in double precision."""
    lmax, width = lmax_of(first), first.shape[2]
    sums = np.empty((len(pairs), lmax + 1, width))
    if width == LANES:
        first, second = np.ascontiguousarray(first), np.ascontiguousarray(second)
        threads.share(_sum_products, first, second, np.array(pairs), sums)
    else:
        for total, (a, b) in zip(sums, pairs, strict=True):
            products = np.multiply(first[a], second[b], dtype=np.float64)
            np.add.reduceat(products, np.arange(lmax + 1) ** 2, out=total)
    sums /= multiplicity(lmax)[:, None]
    return sums


@inline
def _wide(modes: Array, row: int) -> Array:
    return convert(load(modes, row), np.float64)


@kernel
def _sum_products(
    first: Array, second: Array, pairs: Array, sums: Array, part: int, parts: int
) -> None:
    multipoles = sums.shape[1]
    for ell in range(part, multipoles, parts):
        for pair in range(len(pairs)):
            a = pairs[pair, 0] * first.shape[1] + ell**2
            b = pairs[pair, 1] * second.shape[1] + ell**2
            real, imaginary = _wide(first, a) * _wide(second, b), convert(0.0, sums)
            for j in range(1, 2 * ell, 2):
                real = real + _wide(first, a + j) * _wide(second, b + j)
                imaginary = imaginary + _wide(first, a + j + 1) * _wide(second, b + j + 1)
            store(sums, pair * multipoles + ell, real + imaginary)


def to_alm(modes: Array) -> Array:
    """Modes (field, mode) as complex coefficients in the order of healpy and ducc0."""
    lmax = lmax_of(modes)
    rows = _alm_rows(lmax)
    alm = np.empty((len(modes), len(rows)), np.result_type(modes, np.complex64))
    alm.real = modes[:, rows]
    alm.imag[:, : lmax + 1] = 0
    alm.imag[:, lmax + 1 :] = modes[:, rows[lmax + 1 :] + 1]
    alm[:, lmax + 1 :] *= math.sqrt(0.5)
    return alm


def from_alm(alm: Array, lmax: int) -> Array:
    rows = _alm_rows(lmax)
    modes = np.empty((len(alm), mode_count(lmax)), alm.real.dtype)
    modes[:, rows[: lmax + 1]] = alm.real[:, : lmax + 1]
    modes[:, rows[lmax + 1 :]] = alm.real[:, lmax + 1 :] * math.sqrt(2)
    modes[:, rows[lmax + 1 :] + 1] = alm.imag[:, lmax + 1 :] * math.sqrt(2)
    return modes


@functools.lru_cache(maxsize=2)
def _alm_rows(lmax: int) -> Array:
    squares = np.arange(lmax + 1) ** 2
    return np.concatenate([squares[m:] + max(2 * m - 1, 0) for m in range(lmax + 1)])
