"""Conversion between the modes of one m and the coefficients of scalar Legendre functions.

For spin s, Givens rotations turn the coefficients of order m into scalar coefficients of order
|m - s|. The rotations make s passes ("sweeps") over the multipoles. Q and U then need one scalar
transform each.

The coefficients are held in the array `work`, with the axes (field, parity of n, n // 2, real or
imaginary, realisation), where n = l - order.
"""

from typing import NamedTuple

import numpy as np

from mcsim.backends.simd.compiling import inline
from mcsim.backends.simd.lanes import convert, load, prefetch, store
from mcsim.backends.simd.recursion import Recursion
from mcsim.base.arrays import Array

Pair = tuple[Array, Array]  # two SIMD vectors: (Re E, Im B) or (Im E, Re B), and likewise Q and U
Carry = tuple[Pair, Pair]  # the coefficient that each of the two sweeps has rotated only once

_AHEAD = 12  # the modes are prefetched this many multipoles before they are needed


class Spin(NamedTuple):
    """The Givens rotations that reduce a transform of spin `value` to scalar transforms.

    The two sweeps over the coefficients of each m are done together, with the second one step
    behind the first. ``givens[first[m] + n, sweep]`` holds the cosine and sine that mix the
    coefficients n + sweep - 2 and n + sweep - 1. A rotation that is not needed is the identity.
    """

    value: int
    first: Array
    givens: Array


def tabulate(spin: int, lmax: int, dtype: np.dtype) -> Spin:
    """Compute the Givens rotations that reduce a spin-weighted transform to scalar transforms.

    For each m up to `lmax`, the rotations make `spin` passes over the multipoles. Spin-weighted
    harmonics are Jacobi polynomials in cos(theta), apart from a prefactor. Each pass lowers one
    parameter of those polynomials by two (Slevinsky 2019).
    """
    first = np.cumsum([0, *range(lmax + 3, 2, -1)])
    givens = np.zeros((first[-1] if spin else 0, 2, 2), dtype)
    givens[..., 0] = 1

    def lower_to(alpha: int, beta: int, sweep: Array) -> None:
        n = np.arange(float(len(sweep)))
        squares = np.array([(alpha + 1) * (2 * n + alpha + beta + 3), (n + 1) * (n + beta + 1)])
        sweep[:] = np.sqrt(squares / squares.sum(axis=0)).T

    for m in range(lmax + 1 if spin else 0):
        sweeps = [givens[first[m] + 2 - sweep : first[m + 1], sweep] for sweep in range(2)]
        if m >= spin:
            for sweep in range(spin):
                lower_to(m + spin - 2 - 2 * sweep, m - spin, sweeps[sweep])
        elif spin == 2 and m == 0:
            lower_to(0, 2, sweeps[0])
            lower_to(0, 0, sweeps[1])
            sweeps[1][:, 1] *= -1
        elif spin == 2:
            lower_to(1, 1, sweeps[0])
    return Spin(spin, first, givens)


@inline
def order_of(m: int, spin: int) -> int:
    """Return the order of the scalar Legendre functions that are used for this m and spin.

    Harmonics of nonzero spin are computed as combinations of scalar functions of that order.
    """
    return 0 if spin == 2 and m == 0 else abs(m - spin)


@inline
def row_of(work: Array, field: int, n: int) -> int:
    """Return the row of `work` that holds the real part of a field's nth Legendre coefficient.

    The imaginary part is in the next row.
    """
    return 2 * ((2 * field + (n & 1)) * work.shape[2] + (n >> 1))


@inline
def gather(
    recursion: Recursion, spin: Spin, modes: Array, m: int, lmax: int, lowest: int, work: Array
) -> None:
    """Convert the `modes` of one m to coefficients of scalar Legendre functions, in `work`.

    The coefficients below n = `lowest` are left out.
    """
    scales, first = recursion.first[order_of(m, spin.value)], max(m, spin.value)
    if not spin.value:
        for n in range(lowest, lmax + 1 - m):
            _prefetch_modes(modes, m + n + _AHEAD, m)
            scale = _norm(m) * recursion.scale[np.uint64(scales + n)]
            for part in range(2):
                store(work, row_of(work, 0, n) + part, _read(modes, 0, m + n, m, part) * scale)
        return
    real = imaginary = _no_carry(work)
    for n in range(lmax + 2 - first, lowest - 1, -1):
        _prefetch_modes(modes, first + n - 2 - _AHEAD, m)
        scale = recursion.scale[np.uint64(scales + n)]
        real = _gather_step(spin, modes, m, n, 0, scale, real, work)
        imaginary = _gather_step(spin, modes, m, n, 1, scale, imaginary, work)


@inline
def scatter(
    recursion: Recursion,
    spin: Spin,
    modes: Array,
    m: int,
    lmax: int,
    lowest: int,
    work: Array,
    add: bool,
) -> None:
    """Convert the coefficients of scalar Legendre functions in `work` to the `modes` of one m.

    This is the transpose of `gather`. With `add`, the result is added to `modes`.
    """
    scales, first = recursion.first[order_of(m, spin.value)], max(m, spin.value)
    if not spin.value:
        for n in range(lowest, lmax + 1 - m):
            _prefetch_modes(modes, m + n + _AHEAD, m)
            scale = _norm(m) * recursion.scale[np.uint64(scales + n)]
            for part in range(2):
                _write(modes, 0, m + n, m, part, load(work, row_of(work, 0, n) + part) * scale, add)
        return
    real = imaginary = _no_carry(work)
    for n in range(lowest, lmax + 3 - first):
        _prefetch_modes(modes, first + n - 2 + _AHEAD, m)
        scale = recursion.scale[np.uint64(scales + n)]
        real = _scatter_step(spin, modes, m, n, 0, scale, real, work, add)
        imaginary = _scatter_step(spin, modes, m, n, 1, scale, imaginary, work, add)


@inline
def _no_carry(work: Array) -> Carry:
    zero = convert(0.0, work)
    return (zero, zero), (zero, zero)


@inline
def _gather_step(
    spin: Spin, modes: Array, m: int, n: int, part: int, scale: float, carry: Carry, work: Array
) -> Carry:
    """Take one more mode into the two sweeps, and write the coefficient n, which leaves them."""
    (factor, turn, swap), ell = _conventions(m, spin.value, part), max(m, spin.value) + n - 2
    mode = _no_carry(work)[0]
    if n >= 2:
        mode = _read(modes, 0, ell, m, part), _read(modes, 1, ell, m, 1 - part)
    once, between = _rotated(mode, carry[0], spin, spin.first[m] + n, 0, turn)
    twice, done = _rotated(between, carry[1], spin, spin.first[m] + n, 1, turn)
    store(work, row_of(work, swap, n) + (part ^ swap), done[0] * (factor * scale))
    store(work, row_of(work, 1 - swap, n) + 1 - (part ^ swap), done[1] * (factor * scale))
    return once, twice


@inline
def _scatter_step(
    spin: Spin,
    modes: Array,
    m: int,
    n: int,
    part: int,
    scale: float,
    carry: Carry,
    work: Array,
    add: bool,
) -> Carry:
    """Apply the transpose of `_gather_step`."""
    (factor, turn, swap), ell = _conventions(m, spin.value, part), max(m, spin.value) + n - 2
    done = (
        load(work, row_of(work, swap, n) + (part ^ swap)) * (factor * scale),
        load(work, row_of(work, 1 - swap, n) + 1 - (part ^ swap)) * (factor * scale),
    )
    between, twice = _rotated(carry[1], done, spin, spin.first[m] + n, 1, -turn)
    mode, once = _rotated(carry[0], between, spin, spin.first[m] + n, 0, -turn)
    if n >= 2:
        _write(modes, 0, ell, m, part, mode[0], add)
        _write(modes, 1, ell, m, 1 - part, mode[1], add)
    return once, twice


@inline
def _prefetch_modes(modes: Array, ell: int, m: int) -> None:
    for field in range(len(modes)):
        prefetch(modes, _mode_row(modes, field, ell, m))
        prefetch(modes, _mode_row(modes, field, ell, m) + 1)


@inline
def _conventions(m: int, spin: int, part: int) -> tuple[float, float, int]:
    """Return how (Re E, Im B) for `part` 0, or (Im E, Re B) for `part` 1, turns into Q and U.

    The results are an overall factor, the sense of the rotations, and 1 if E goes to U and B to Q.
    """
    swap = int((spin == 1) != (m == spin - 1))
    sign = -1.0 if (spin == 1) == (swap and not part) else 1.0
    return sign * _norm(m), 1.0 if part else -1.0, swap


@inline
def _rotated(
    low: Pair, high: Pair, spin: Spin, entry: int, sweep: int, turn: float
) -> tuple[Pair, Pair]:
    """Apply a Givens rotation to two successive coefficients, in the sense `turn`.

    The harmonics of E + iB and E - iB are mirror images about the equator, so those two are rotated
    in opposite senses. The rotation therefore mixes E at one multipole with B at the next.
    """
    cosine = spin.givens[np.uint64(entry), sweep, 0]
    sine = spin.givens[np.uint64(entry), sweep, 1] * turn
    return (
        (high[1] * sine + low[0] * cosine, high[0] * sine + low[1] * cosine),
        (high[0] * cosine - low[1] * sine, high[1] * cosine - low[0] * sine),
    )


@inline
def _mode_row(modes: Array, field: int, ell: int, m: int) -> int:
    """Return the row of the real part of mode (l, m). For m > 0 the imaginary part follows it."""
    return field * modes.shape[1] + ell * ell + max(2 * m - 1, 0)


@inline
def _read(modes: Array, field: int, ell: int, m: int, part: int) -> Array:
    """Return the real (`part` 0) or imaginary (`part` 1) part of a mode."""
    return load(modes, _mode_row(modes, field, ell, m) + part) if part <= m else convert(0.0, modes)


@inline
def _write(modes: Array, field: int, ell: int, m: int, part: int, value: Array, add: bool) -> None:
    if part <= m:
        row = _mode_row(modes, field, ell, m) + part
        store(modes, row, load(modes, row) + value if add else value)


@inline
def _norm(m: int) -> float:
    """Return the factor that turns the stored real and imaginary parts of a_lm into FFT input.

    For m > 0 it is 1 / sqrt(2), because the stored parts are sqrt(2) times those of a_lm. For m = 0
    it is 1/2, because the Fourier step adds the complex conjugate of every term.
    """
    return np.sqrt(0.5) if m else 0.5
