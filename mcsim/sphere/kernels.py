"""How a window on the sphere couples multipoles (Efstathiou 2006, section 2).

With W_L the spectrum of the window, J0 = 3j(l l' L; 0 0 0) and J2 = 3j(l l' L; -2 2 0), a kernel is

    Xi(l, l') = sum over L of (2L + 1) W_L / (4 pi) x J0^2     for "00",
                                                      J0 J2    for "02", with l + l' + L even,
                                                      J2^2     for "++", with l + l' + L even,
                                                      J2^2     for "--", with l + l' + L odd.

It is also the mean over cos(theta) of d^l_mn xi d^l'_mn, where xi is the window's correlation
function. Wide bands are summed inside that integral. For narrow ones the 3j symbols are quicker.
"""

import itertools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import ducc0
import numpy as np

from mcsim.backends import threads
from mcsim.base.arrays import Array
from mcsim.sphere import quadrature
from mcsim.sphere.binning import Binning
from mcsim.sphere.modes import multiplicity
from mcsim.sphere.quadrature import Spins

# Each kind as a sum of those integrals, with the factor for each m and n.
KINDS: dict[str, dict[Spins, float]] = {
    "00": {(0, 0): 1},
    "02": {(2, 0): 1},
    "++": {(2, 2): 0.5, (2, -2): 0.5},
    "--": {(2, 2): 0.5, (2, -2): -0.5},
}
_NARROWEST_FOR_QUADRATURE = 4


class Product(NamedTuple):
    """The matrix factor x_l Xi(l, l') y_l', as a term of the sum that `place` names."""

    place: Hashable
    factor: float
    x: int  # these three are numbers in lists
    window: int
    y: int
    kind: str


def are_wide(binning: Binning) -> bool:
    """Whether the bands are wide enough to be summed inside the integral."""
    return _NARROWEST_FOR_QUADRATURE * len(binning) <= binning.lmax


def by_3j(wanted: Sequence[tuple[Array, str]], lmax: int, lmax_in: int) -> Array:
    """The kernels Xi (number, l, l') of some window spectra, each of one kind.

    The 3j symbols are most of the cost, and one call shares them.
    """
    spectra = np.array([spectrum for spectrum, _ in wanted])
    operations = [list(KINDS).index(kind) for _, kind in wanted]
    result = np.zeros((len(wanted), lmax + 1, lmax_in + 1))
    ducc0.misc.experimental.coupling_matrix_rect(
        spectra, operations, result, nthreads=threads.count()
    )
    return result


def binned_sums(
    products: Sequence[Product],
    amplitudes: Sequence[Array],
    windows: Sequence[Array],
    left: Binning,
    right: Binning,
) -> dict[Hashable, Array]:
    """For each place, W1 (the sum of its products) W2'. `windows` holds spectra."""
    route = _by_quadrature if are_wide(left) and are_wide(right) else _by_kernels
    return route(products, amplitudes, windows, left, right) if products else {}


def _by_kernels(
    products: Sequence[Product],
    amplitudes: Sequence[Array],
    windows: Sequence[Array],
    left: Binning,
    right: Binning,
) -> dict[Hashable, Array]:
    wanted = sorted({(one.window, one.kind) for one in products})
    kernels = by_3j([(windows[number], kind) for number, kind in wanted], left.lmax, right.lmax)
    result = {}
    for place in dict.fromkeys(one.place for one in products):
        whole = np.zeros(kernels.shape[1:])
        for key, kernel in zip(wanted, kernels, strict=True):
            if own := [p for p in products if p.place == place and (p.window, p.kind) == key]:
                x = np.array([p.factor * amplitudes[p.x][: left.lmax + 1] for p in own])
                term = x.T @ [amplitudes[p.y][: right.lmax + 1] for p in own]
                term *= kernel
                whole += term
        result[place] = left.matrix @ whole @ right.matrix.T
    return result


def _by_quadrature(
    products: Sequence[Product],
    amplitudes: Sequence[Array],
    windows: Sequence[Array],
    left: Binning,
    right: Binning,
) -> dict[Hashable, Array]:
    top = left.lmax + right.lmax
    sums = np.array(windows) * multiplicity(top)
    # Many products share an integral: those with the same spins, x, window and y.
    integrals = {
        (spins, p.x, p.window, p.y): np.zeros((len(left), len(right)))
        for p in products
        for spins in KINDS[p.kind]
    }
    for nodes in quadrature.nodes(top):
        correlations = nodes.correlation((0, 0), sums)
        for spins, keys in itertools.groupby(sorted(integrals), lambda key: key[0]):
            _, xs, numbers, ys = zip(*keys, strict=True)
            rows, columns = (
                {
                    one: side.times(amplitudes[one]).matrix @ nodes.wigner(spins, side.lmax)
                    for one in set(used)
                }
                for side, used in [(left, xs), (right, ys)]
            )
            for x, window, y in zip(xs, numbers, ys, strict=True):
                integrals[spins, x, window, y] += rows[x] * correlations[window] @ columns[y].T
    result: dict[Hashable, Array] = {}
    for p in products:
        for spins, share in KINDS[p.kind].items():
            term = p.factor * share * integrals[spins, p.x, p.window, p.y]
            result[p.place] = result[p.place] + term if p.place in result else term
    return result
