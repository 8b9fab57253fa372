"""The Legendre step of spherical harmonic transforms, for a batch of realisations.

It converts between harmonic modes and "phases", the Fourier coefficients of a map along each ring.

The Legendre functions are computed again in each transform, because a table of them would grow as
nside^3. All the realisations of a batch share that work.

Where it saves time, the sums over l are done on fewer rings, the "nodes", and are then interpolated
to the true rings. On coarse grids, and for the highest orders, the step is "direct": the nodes are
the rings themselves.

Phases have the axes (northern ring, field, m, parity of l - order, real or imaginary, realisation).
Here "order" is that of the scalar Legendre functions, which is m for spin 0. An array of phases may
cover only some of the rings, beginning at `first_ring`. The range changes no bit of a ring's
phases, and rings of zeros within it change no bit of the adjoint. The successive ranges of one
transform can share a `Seam`, so that no sum is repeated.
"""

from typing import NamedTuple

import numpy as np

from mcsim.backends import threads
from mcsim.backends.simd import buffers, interpolation, recursion
from mcsim.backends.simd.coefficients import Spin, gather, order_of, row_of, scatter
from mcsim.backends.simd.compiling import inline, kernel
from mcsim.backends.simd.interpolation import BandedMatrix, MeridianNodes, multiply_rows
from mcsim.backends.simd.lanes import LANES, prefetch, store
from mcsim.backends.simd.recursion import BLOCK, CHUNK, STRIDE, Recursion, beginning, recur
from mcsim.backends.simd.seams import Seam, Shared, hand_on, take_over
from mcsim.backends.simd.tiles import TILE, multiply_complex_tile
from mcsim.base.arrays import Array

# For each thread: the recursion's state, the functions, the coefficients and the nodes' phases.
Scratch = tuple[Array, ...]


class Tables(NamedTuple):
    """The tables of the Legendre step on the northern rings of one grid."""

    first_direct: int  # the lower orders are interpolated
    on_nodes: Recursion  # for those orders
    on_rings: Recursion  # for the others. Its `onset` covers all the orders.
    to_rings: BandedMatrix  # it has no rows if the nodes are the rings
    to_nodes: BandedMatrix

    @property
    def rings(self) -> int:
        """The number of northern rings, rounded up to a multiple of `CHUNK`."""
        return self.on_rings.onset.shape[1] * TILE


def tabulate(theta: Array, lmax: int, dtype: np.dtype, nodes: MeridianNodes | None) -> Tables:
    """Build the tables for the northern rings `theta`, in order from the pole to the equator."""
    if nodes is None:
        on_rings, none = recursion.tabulate(theta, lmax, dtype), interpolation.no_matrix(dtype)
        return Tables(0, on_rings, on_rings, none, none)
    theta = np.pad(theta, (0, -len(theta) % CHUNK), mode="edge")
    on_nodes = recursion.tabulate(nodes.theta, lmax, dtype)
    # The functions grow towards the equator, so the next node tells where they are negligible.
    following = np.searchsorted(nodes.theta[:-1], theta[TILE - 1 :: TILE])
    on_rings = recursion.tabulate(theta, lmax, dtype, nodes.orders)
    on_rings.onset[: nodes.orders] = on_nodes.onset[: nodes.orders, following // TILE]
    return Tables(nodes.orders, on_nodes, on_rings, *interpolation.matrices(theta, nodes, dtype))


def reach(tables: Tables, lmax: int, spin: int) -> Array:
    """Return how many orders m are not negligible, for each group of `TILE` rings.

    Near the poles, the Legendre functions of high m are so small that they can be skipped.
    """
    first_ell = tables.on_rings.onset[: lmax + 1] + np.arange(lmax + 1, dtype=np.int32)[:, None]
    return np.minimum(np.count_nonzero(first_ell <= lmax, axis=0) + spin, lmax + 1)


def empty_phases(rings: int, lmax: int, fields: int, dtype: np.dtype, room: int) -> Array:
    """Return an uninitialised array for the Fourier coefficients of some rings and fields.

    The array lies in a buffer that is large enough for `room` pairs (ring, field), so `room` must
    be at least `rings` times `fields`. Calls with the same `room` reuse one buffer, which is faster
    because that buffer is still in the CPU's cache.
    """
    # An odd number of m keeps successive rings out of the same cache sets.
    shape = rings, fields, (lmax + 1) | 1, 2, 2, LANES
    return buffers.empty((room, *shape[2:]), dtype)[: rings * fields].reshape(shape)


def synthesise(
    tables: Tables,
    spin: Spin,
    modes: Array,
    phases: Array,
    first_ring: int,
    seam: Seam | None = None,
) -> None:
    """Fill `phases` with each ring's Fourier coefficients F_m, computed from harmonic `modes`.

    For spin 0 these are F_m(theta) = sum over l of a_lm Y_lm(theta, 0), with F_0 halved. The terms
    with even and with odd l - m are summed separately. Even plus odd gives F_m on a northern ring,
    and even minus odd gives F_m on its mirror image in the south.
    """
    shared = (seam or Seam(range(0))).shared(tables.to_rings, phases, first_ring)
    threads.share(_synthesise, tables, spin, modes, phases, first_ring, shared, _scratch(tables))


def adjoint(
    tables: Tables,
    spin: Spin,
    phases: Array,
    first_ring: int,
    modes: Array,
    add: bool,
    seam: Seam | None = None,
) -> None:
    """Turn the rings' Fourier coefficients into harmonic modes, as the transpose of `synthesise`.

    The result overwrites `modes`, or with `add` is added to `modes`.
    """
    shared = (seam or Seam(range(0))).shared(tables.to_rings, phases, first_ring)
    threads.share(_adjoint, tables, spin, modes, phases, first_ring, shared, add, _scratch(tables))


def _scratch(tables: Tables) -> Scratch:
    count, dtype = threads.count(), tables.on_rings.scale.dtype
    pairs, nodes = (tables.on_rings.first[1] // 2 + 1) | 1, len(tables.to_nodes.start) * TILE | 1
    return buffers.scratch(
        ((count, 2, CHUNK), np.float64),
        ((count, 2, BLOCK // 2, CHUNK), dtype),
        ((count, 2, 2, pairs, 2, LANES), dtype),
        ((count, 2, 2, nodes, 2, LANES), dtype),
    )


@inline
def _row(phases: Array, first_ring: int, field: int, m: int, parity: int) -> tuple[int, int]:
    """Return the row of `phases` that ring 0 would have, and the distance between two rings."""
    along = 4 * phases.shape[2]
    down = phases.shape[1] * along
    return field * along + 4 * m + 2 * parity - first_ring * down, down


@inline
def _row_on_nodes(on_nodes: Array, field: int, parity: int) -> tuple[int, int]:
    """Return the same as `_row`, for the array that holds the phases of one m on the nodes."""
    return 2 * (2 * field + parity) * on_nodes.shape[3], 2


@inline
def _prefetch_rings(phases: Array, row: int, down: int, start: int, stop: int) -> None:
    for ring in range(start, stop):
        prefetch(phases, row + ring * down)
        prefetch(phases, row + ring * down + 1)


@inline
def _first_ring(onset: Array, order: int, count: int, ring: int, stop: int) -> int:
    """Return the first ring on which any of the lowest `count` Legendre functions is significant.

    The functions are those of the given `order`, which are negligible near the pole. The search
    goes from `ring` towards the equator in steps of `TILE` rings, and ends at `stop`.
    """
    while ring < stop and onset[np.uint64(order), np.uint64(ring) // np.uint64(TILE)] >= count:
        ring += TILE
    return ring


@inline
def _nodes_for(tables: Tables, order: int, count: int, rings: tuple[int, int]) -> tuple[int, int]:
    """Return the range of the significant nodes that a range of rings needs, in whole tiles."""
    if order >= tables.first_direct or rings[0] == rings[1]:
        return rings
    start = tables.to_rings.start[rings[0] // TILE]
    stop = tables.to_rings.stop[rings[1] // TILE - 1]
    stop += -stop % TILE
    return _first_ring(tables.on_nodes.onset, order, count, start - start % TILE, stop), stop


@kernel
def _synthesise(
    tables: Tables,
    spin: Spin,
    modes: Array,
    phases: Array,
    first_ring: int,
    shared: Shared,
    scratch: Scratch,
    part: int,
    parts: int,
) -> None:
    state, functions, work = scratch[0][part], scratch[1][part], scratch[2][part]
    lmax, fields = int(np.sqrt(modes.shape[1])) - 1, len(modes)
    own_nodes, last = scratch[3][part : part + 1], first_ring + len(phases)
    for m in range(part, lmax + 1, parts):
        order = order_of(m, spin.value)
        count, direct = lmax + 1 - order, order >= tables.first_direct
        steps, on_nodes = (tables.on_rings, phases) if direct else (tables.on_nodes, own_nodes)
        rings = _first_ring(tables.on_rings.onset, order, count, first_ring, last), last
        first, stop = nodes = _nodes_for(tables, order, count, rings)
        if first == stop:
            continue
        if not direct:
            first = take_over(shared, m, first, on_nodes, False)
        lowest = steps.onset[order, stop // TILE - 1] & ~1
        gather(steps, spin, modes, m, lmax, lowest, work)
        for chunk in range(first - first % CHUNK, stop if first < stop else 0, CHUNK):
            end = min(chunk + CHUNK, stop)
            # The phases to prefetch are those of the next chunk, which may belong to the next m.
            coming, ahead = (end, 0) if end < stop else (first, 4 * parts)
            for low in range(beginning(steps, order, chunk, state), count, BLOCK):
                high = min(low + BLOCK, count)
                recur(steps, order, chunk, low, high, state, functions)
                begin = _first_ring(steps.onset, order, high, max(chunk, first), end)
                for parity in range(2):
                    for field in range(fields):
                        at, down = (
                            _row(phases, first_ring, field, m, parity)
                            if direct
                            else _row_on_nodes(on_nodes, field, parity)
                        )
                        for node in range(begin, end, TILE):
                            onset = steps.onset[order, node // TILE] & ~1
                            n = max(onset, low) + parity
                            if direct and high == count:
                                ring = coming + node - chunk
                                _prefetch_rings(phases, at + ahead, down, ring, ring + TILE)
                            entry = (parity * BLOCK + n - low) // 2 * CHUNK + node - chunk
                            multiply_complex_tile(
                                (on_nodes, at + node * down, down),
                                (functions, entry, 1, CHUNK),
                                (work, row_of(work, field, n), 2),
                                (high - n + 1) // 2,
                                onset < low,
                            )
        if direct:
            continue
        hand_on(shared, tables.to_rings, m, last, nodes, on_nodes)
        for field in range(fields):
            for ring in range(rings[0], last, TILE):
                for parity in range(2):
                    source = on_nodes, *_row_on_nodes(on_nodes, field, parity)
                    sink = phases, *_row(phases, first_ring, field, m, parity)
                    _prefetch_rings(phases, sink[1], sink[2], ring + TILE, ring + 2 * TILE)
                    multiply_rows(tables.to_rings, order, parity, ring, nodes, source, sink)


@kernel
def _adjoint(
    tables: Tables,
    spin: Spin,
    modes: Array,
    phases: Array,
    first_ring: int,
    shared: Shared,
    add: bool,
    scratch: Scratch,
    part: int,
    parts: int,
) -> None:
    state, functions, work = scratch[0][part], scratch[1][part], scratch[2][part]
    lmax, fields = int(np.sqrt(modes.shape[1])) - 1, len(modes)
    own_nodes, last = scratch[3][part : part + 1], first_ring + len(phases)
    for m in range(part, lmax + 1, parts):
        order = order_of(m, spin.value)
        count, direct = lmax + 1 - order, order >= tables.first_direct
        steps, on_nodes = (tables.on_rings, phases) if direct else (tables.on_nodes, own_nodes)
        padded = count + -count % STRIDE
        rings = _first_ring(tables.on_rings.onset, order, count, first_ring, last), last
        first, stop = _nodes_for(tables, order, count, rings)
        for field in range(0 if direct else fields):
            for node in range(first, stop, TILE):
                group = node // TILE
                coming = tables.to_nodes.stop[min(group + 1, len(tables.to_nodes.stop) - 1)]
                for parity in range(2):
                    source = phases, *_row(phases, first_ring, field, m, parity)
                    sink = on_nodes, *_row_on_nodes(on_nodes, field, parity)
                    _prefetch_rings(
                        phases, source[1], source[2], tables.to_nodes.stop[group], coming
                    )
                    multiply_rows(tables.to_nodes, order, parity, node, rings, source, sink)
        if not direct and first < stop:
            take_over(shared, m, first, on_nodes, True)
            stop = hand_on(shared, tables.to_rings, m, last, (first, stop), on_nodes)
        if first == stop and add:
            continue
        lowest = steps.onset[order, stop // TILE - 1] // STRIDE * STRIDE if add else 0
        for series in range(2 * fields):
            for row in range(lowest, padded + 2):
                store(work, row_of(work, series // 2, series % 2) + row, 0.0)
        for chunk in range(first - first % CHUNK, stop if first < stop else 0, CHUNK):
            end = min(chunk + CHUNK, stop)
            coming, ahead = (end, 0) if end < stop else (first, 4 * parts)
            start = beginning(steps, order, chunk, state)
            each = CHUNK * STRIDE // max(padded - start, STRIDE) + 1  # rings to prefetch at once
            for low in range(start, padded, BLOCK):
                high = min(low + BLOCK, padded)
                recur(steps, order, chunk, low, high, state, functions)
                for parity in range(2):
                    for field in range(fields):
                        at, down = (
                            _row(phases, first_ring, field, m, parity)
                            if direct
                            else _row_on_nodes(on_nodes, field, parity)
                        )
                        for top in range(low, high, STRIDE):
                            node = _first_ring(
                                steps.onset, order, top + STRIDE, max(chunk, first), end
                            )
                            if direct:
                                ring = coming + (top - start) // STRIDE * each
                                _prefetch_rings(
                                    phases, at + ahead, down, ring, min(ring + each, coming + CHUNK)
                                )
                            entry = (parity * BLOCK + top - low) // 2 * CHUNK + node - chunk
                            multiply_complex_tile(
                                (work, row_of(work, field, top + parity), 2),
                                (functions, entry, CHUNK, 1),
                                (on_nodes, at + node * down, down),
                                end - node,
                                True,
                            )
        scatter(steps, spin, modes, m, lmax, lowest, work, add)
