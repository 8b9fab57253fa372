"""The Legendre half of a batched transform: between modes and the Fourier phases of rings.

The functions are recomputed for each m and shared by all lanes, so no table grows as nside^3.
Two sweeps of Givens rotations turn spin-2 coefficients of order m into scalar ones of order
|m - 2|, after which Q and U cost one scalar transform each.

Phases have the axes (northern ring, field, m, parity of l - order, real or imaginary, lane).
"""

import numpy as np

from mcsim.arrays import Array
from mcsim.backends import threads
from mcsim.backends.simd import buffers
from mcsim.backends.simd.compiling import inline, kernel
from mcsim.backends.simd.lanes import LANES, convert, load, prefetch, store
from mcsim.backends.simd.recursion import CHUNK, Tables
from mcsim.backends.simd.tiles import TILE, multiply_complex_tile

_TINY = 1e-25  # keeps subnormal numbers, which are slow, out of the products


def empty_phases(tables: Tables, lmax: int, fields: int) -> Array:
    """Return an uninitialised array of phases for one field (spin 0) or two (spin 2)."""
    # An odd number of m keeps successive rings out of the same cache sets.
    shape = (len(tables.cosine), fields, (lmax + 1) | 1, 2, 2, LANES)
    # Both spins ask for the same size, so they reuse one buffer that is still in the cache.
    return buffers.empty((2 // fields, *shape), tables.scale.dtype)[0]


def synthesise(tables: Tables, modes: Array, phases: Array) -> None:
    """Fill `phases` with the Legendre sums of `modes` (field, mode, lane).

    For spin 0 these are F_m(theta) = sum over l of a_lm Y_lm(theta, 0), with F_0 halved. The terms
    of even and odd l - m are kept apart: their sum is F_m on a northern ring, and their difference
    is F_m on its southern twin.
    """
    threads.share(_synthesise, tables, modes, phases, *_scratch(tables))


def adjoint(tables: Tables, phases: Array, modes: Array) -> None:
    """Fill `modes` by applying the adjoint of `synthesise` to `phases`."""
    threads.share(_adjoint, tables, modes, phases, *_scratch(tables))


def _scratch(tables: Tables) -> tuple[Array, Array]:
    rows, dtype = tables.scale.shape[1], tables.scale.dtype
    return (
        buffers.empty((threads.count(), rows, CHUNK), dtype),
        buffers.empty((threads.count(), rows, 4, LANES), dtype),
    )


@inline
def _order(m: int, fields: int) -> int:
    """Return the order of the scalar Legendre functions that are used for this m."""
    return abs(m - 2) if fields == 2 and m > 0 else m


@inline
def _recur(tables: Tables, order: int, chunk: int, count: int, functions: Array) -> None:
    """Tabulate f_n of `Tables` for n < `count`, on the CHUNK rings that start at `chunk`."""
    row = chunk // LANES
    x, y = load(tables.cosine, row), load(tables.cosine, row + 1)
    row += order * (len(tables.cosine) // LANES)
    f, g = load(tables.start, row), load(tables.start, row + 1)
    old_f = old_g = convert(0.0, tables.start)
    for n in range(count):
        store(functions, 2 * n, convert(f + _TINY, functions))
        store(functions, 2 * n + 1, convert(g + _TINY, functions))
        step = tables.step[order, n + 1]
        f, old_f = x * step * f - old_f, f
        g, old_g = y * step * g - old_g, g


@inline
def _rotate(work: Array, n: int, cosine: float, sine: float) -> None:
    """Apply one Givens rotation to the coefficients n and n + 1.

    Each coefficient has four rows. Rows 0 and 1 hold E + iB. Rows 2 and 3 hold E - iB, whose
    functions are mirrored about the equator, so they turn the other way.
    """
    for j in range(4):
        turn = sine if j < 2 else -sine
        low, high = load(work, 4 * n + j), load(work, 4 * n + 4 + j)
        store(work, 4 * n + j, high * turn + low * cosine)
        store(work, 4 * n + 4 + j, high * cosine - low * turn)


@inline
def _mode_row(ell: int, m: int) -> int:
    """Return the row of the real part of mode (l, m). For m > 0 the imaginary part follows it."""
    return ell * ell + max(2 * m - 1, 0)


@inline
def _read_mode(modes: Array, row: int, m: int) -> tuple[Array, Array]:
    prefetch(modes, row + 2)  # for the next m
    prefetch(modes, row + 3)
    return load(modes, row), load(modes, row + 1) if m else convert(0.0, modes)


@inline
def _write_mode(modes: Array, row: int, m: int, real: Array, imaginary: Array) -> None:
    prefetch(modes, row + 2)
    prefetch(modes, row + 3)
    store(modes, row, real)
    if m:
        store(modes, row + 1, imaginary)


@inline
def _norm(m: int) -> float:
    """Return the factor that turns a real mode into the coefficient that the FFT expects.

    For m > 0, a_lm is (real + i imaginary) / sqrt(2). The term m = 0 is halved, because the Fourier
    step adds the complex conjugate of every term.
    """
    return np.sqrt(0.5) if m else 0.5


@inline
def _gather_scalar(tables: Tables, modes: Array, m: int, lmax: int, work: Array) -> None:
    """Copy the scaled coefficients of one m from `modes` into `work`."""
    for n in range(lmax + 1 - m):
        real, imaginary = _read_mode(modes, _mode_row(m + n, m), m)
        scale = _norm(m) * tables.scale[m, n]
        store(work, 2 * n, real * scale)
        store(work, 2 * n + 1, imaginary * scale)


@inline
def _scatter_scalar(tables: Tables, modes: Array, m: int, lmax: int, work: Array) -> None:
    """Apply the adjoint of `_gather_scalar`."""
    for n in range(lmax + 1 - m):
        scale = _norm(m) * tables.scale[m, n]
        real, imaginary = load(work, 2 * n) * scale, load(work, 2 * n + 1) * scale
        _write_mode(modes, _mode_row(m + n, m), m, real, imaginary)


@inline
def _gather_spin(tables: Tables, modes: Array, m: int, lmax: int, work: Array) -> None:
    """Turn the E and B modes of one m into scaled scalar coefficients of Q and U in `work`."""
    first, order = max(m, 2), _order(m, 2)
    count = lmax + 1 - first
    sign = -1.0 if m == 1 else 1.0
    for n in range(count):
        row = _mode_row(first + n, m)
        er, ei = _read_mode(modes, row, m)
        br, bi = _read_mode(modes, row + modes.shape[1], m)
        store(work, 4 * n, er - bi)
        store(work, 4 * n + 1, ei + br)
        store(work, 4 * n + 2, (er + bi) * sign)
        store(work, 4 * n + 3, (ei - br) * sign)
    for row in range(4 * count, 4 * count + 8):
        store(work, row, 0.0)
    for sweep in range(2):
        for n in range(count - 1 + sweep, -1, -1):
            _rotate(work, n, tables.givens[m, sweep, n, 0], tables.givens[m, sweep, n, 1])
    for n in range(lmax + 1 - order):
        scale = -0.5 * _norm(m) * tables.scale[order, n]
        pr, pi = load(work, 4 * n), load(work, 4 * n + 1)
        mr, mi = load(work, 4 * n + 2), load(work, 4 * n + 3)
        store(work, 4 * n, (pr + mr) * scale)
        store(work, 4 * n + 1, (pi + mi) * scale)
        store(work, 4 * n + 2, (pi - mi) * scale)
        store(work, 4 * n + 3, (mr - pr) * scale)


@inline
def _scatter_spin(tables: Tables, modes: Array, m: int, lmax: int, work: Array) -> None:
    """Apply the adjoint of `_gather_spin`."""
    first, order = max(m, 2), _order(m, 2)
    count = lmax + 1 - first
    sign = -1.0 if m == 1 else 1.0
    for n in range(count + 2):
        scale = -0.5 * _norm(m) * tables.scale[order, n]
        qr, qi = load(work, 4 * n), load(work, 4 * n + 1)
        ur, ui = load(work, 4 * n + 2), load(work, 4 * n + 3)
        store(work, 4 * n, (qr - ui) * scale)
        store(work, 4 * n + 1, (qi + ur) * scale)
        store(work, 4 * n + 2, (qr + ui) * scale)
        store(work, 4 * n + 3, (qi - ur) * scale)
    for sweep in range(1, -1, -1):
        for n in range(count + sweep):
            _rotate(work, n, tables.givens[m, sweep, n, 0], -tables.givens[m, sweep, n, 1])
    for n in range(count):
        pr, pi = load(work, 4 * n), load(work, 4 * n + 1)
        mr, mi = load(work, 4 * n + 2) * sign, load(work, 4 * n + 3) * sign
        row = _mode_row(first + n, m)
        _write_mode(modes, row, m, pr + mr, pi + mi)
        _write_mode(modes, row + modes.shape[1], m, pi - mi, mr - pr)


@inline
def _prefetch_tile(phases: Array, row: int, down: int) -> None:
    for ring in range(TILE):
        prefetch(phases, row + ring * down)
        prefetch(phases, row + ring * down + 1)


@inline
def _first_tile(tables: Tables, order: int, count: int) -> int:
    """Return the tile nearest the pole on which any of the first `count` functions matters."""
    tile = 0
    while tables.onset[order, tile] >= count:
        tile += 1
    return tile


@kernel
def _synthesise(
    tables: Tables,
    modes: Array,
    phases: Array,
    all_functions: Array,
    all_work: Array,
    part: int,
    parts: int,
) -> None:
    functions, work = all_functions[part], all_work[part]
    lmax, fields = int(np.sqrt(modes.shape[1])) - 1, len(modes)
    width = 2 * fields
    along = 4 * phases.shape[2]
    down = fields * along
    for m in range(part, lmax + 1, parts):
        if fields == 1:
            _gather_scalar(tables, modes, m, lmax, work)
        else:
            _gather_spin(tables, modes, m, lmax, work)
        order = _order(m, fields)
        count = lmax + 1 - order
        first = TILE * _first_tile(tables, order, count)
        for chunk in range(first - first % CHUNK, len(tables.cosine), CHUNK):
            _recur(tables, order, chunk, count, functions)
            for ring in range(max(chunk, first), chunk + CHUNK, TILE):
                onset = tables.onset[order, ring // TILE] & ~1
                row = ring * down + 4 * m
                for parity in range(2):
                    n = onset + parity
                    for column in range(0, width, 2):
                        at = row + column // 2 * along + 2 * parity
                        _prefetch_tile(phases, at + 4 * parts, down)
                        multiply_complex_tile(
                            (phases, at, down),
                            (functions, n * CHUNK + ring - chunk, 1, 2 * CHUNK),
                            (work, n * width + column, 2 * width),
                            (count - n + 1) // 2,
                            False,
                        )


@kernel
def _adjoint(
    tables: Tables,
    modes: Array,
    phases: Array,
    all_functions: Array,
    all_work: Array,
    part: int,
    parts: int,
) -> None:
    functions, work = all_functions[part], all_work[part]
    lmax, fields = int(np.sqrt(modes.shape[1])) - 1, len(modes)
    width = 2 * fields
    along = 4 * phases.shape[2]
    down = fields * along
    for m in range(part, lmax + 1, parts):
        order = _order(m, fields)
        count = lmax + 1 - order
        padded = count + -count % (2 * TILE)
        for row in range((padded + 1) * width):
            store(work, row, 0.0)
        first = TILE * _first_tile(tables, order, count)
        for chunk in range(first - first % CHUNK, len(tables.cosine), CHUNK):
            _recur(tables, order, chunk, padded, functions)
            for top in range(0, padded, 2 * TILE):
                ring, stop = max(chunk, first), chunk + CHUNK
                while ring < stop and tables.onset[order, ring // TILE] >= top + 2 * TILE:
                    ring += TILE
                if ring == stop:
                    continue
                row = ring * down + 4 * m
                for parity in range(2):
                    n = top + parity
                    for column in range(0, width, 2):
                        at = row + column // 2 * along + 2 * parity
                        for ahead in range(top // 2, stop - ring, padded // 2):
                            _prefetch_tile(phases, at + ahead * down + 4 * parts, down)
                        multiply_complex_tile(
                            (work, n * width + column, 2 * width),
                            (functions, n * CHUNK + ring - chunk, 2 * CHUNK, 1),
                            (phases, at, down),
                            stop - ring,
                            True,
                        )
        if fields == 1:
            _scatter_scalar(tables, modes, m, lmax, work)
        else:
            _scatter_spin(tables, modes, m, lmax, work)
