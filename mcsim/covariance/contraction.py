"""Wick's theorem for weights that vary slowly, which the approximate models share.

This is the scalar approximation of Efstathiou (2006, sections 2 and 4.1), for all pairs of spectra
and two different weights w1 and w2. For the pseudo-spectra of fields a, b and c, d,

    Cov(ab at l, cd at l') = G(ac, bd) + G(ad, bc),

    G(ac, bd) = sum over sources u, v of {C^u_ac, C^v_bd} Xi[u, v] + {K^u_ac, K^v_bd} Xi--[u, v],

where {x, y} = (x_l y_l' + x_l' y_l) / 2. A source has spectra C and a window on the sky:

    the signal                      its own spectra,        w1 w2
    the white noise of T            TT = 1,                 w1 w2 Omega sigma_T²
    the white noise of Q and U      EE = BB = 1,            w1 w2 Omega sigma_P²

Xi[u, v] is a coupling kernel of the two windows, whose kind follows from the spins of the fields.
The second term is what the cut turns from E into B and back. With J the turn E -> B -> -E, it has
K = (J C - C J') / 2, so that K_EB = (EE + BB) / 2, K_TB = TE / 2 and K_TE = -TB / 2.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcsim.arrays import Array
from mcsim.cache import Arrays
from mcsim.covariance.pair import Pair
from mcsim.observation.map_pairs import Shares
from mcsim.sphere import grid, kernels, windows
from mcsim.sphere.kernels import Product
from mcsim.sphere.labels import BB, EE, TE, TEB, TT, B, E, Field, Spectrum, T
from mcsim.sphere.matrix import BlockMatrix, Place
from mcsim.sphere.modes import multiplicity

_ROUGHEST = 0.3  # it warns if a window has more than this share of its power beyond lmax / 2

# The kind of Xi in the first term of G(ac, bd), by its two pairs of fields. B counts as E.
_KERNEL_KINDS = {
    frozenset(pairs): kind
    for pairs, kind in {
        (TT, TT): "00",
        (TT, TE): "00",
        (TE, TE): "00",
        (TT, EE): "02",
        (TE, EE): "++",
        (EE, EE): "++",
    }.items()
}


class _Source(NamedTuple):
    direct: Array  # for each entry of C, its number among the amplitudes; -1 where it is zero
    turned: Array  # the same for K
    is_noise: bool


def covariance(model: str, pair: Pair, signal: Array) -> Arrays:
    """The packed covariance of band powers, if the signal behind the weights has these spectra."""
    first, second = pair.first, pair.second
    amplitudes: list[Array] = []
    sources = _sources(signal, pair.observation.noise.white is not None, amplitudes)
    spectra = _window_spectra(pair)
    rows, columns = first.band_decoupling.columns, second.band_decoupling.columns
    # One estimator's matrix is symmetric, so half of its blocks give the rest.
    places = [(r, c) for r in rows for c in columns if r <= c or not pair.is_same]
    products = [one for place in places for one in _products(place, sources, pair.shares)]
    blocks = kernels.binned_sums(products, amplitudes, spectra, first.binning, second.binning)
    found = {place: blocks[place] for place in places if place in blocks}
    binned = BlockMatrix(rows, columns, (len(first.binning), len(second.binning)), found)
    if pair.is_same:
        binned = replace(binned, blocks={**binned.T.blocks, **binned.blocks})
    return {**pair.decouple(binned).pack(), "warning": np.array(_warning(model, pair, spectra[0]))}


def _sources(signal: Array, has_noise: bool, amplitudes: list[Array]) -> list[_Source]:
    """The signal, and then the white noise of T and of polarisation.

    Each different function of l among their spectra is put into `amplitudes`.
    """

    def number(values: Array) -> int:
        if not values.any():
            return -1
        same = [n for n, known in enumerate(amplitudes) if np.array_equal(known, values)]
        amplitudes.extend([] if same else [values.copy()])
        return same[0] if same else len(amplitudes) - 1

    one, turn = np.ones(signal.shape[1]), np.zeros((len(TEB), len(TEB)))
    turn[TEB.index(E), TEB.index(B)], turn[TEB.index(B), TEB.index(E)] = 1, -1
    tables = [signal, *[TEB.table({TT: one}), TEB.table({EE: one, BB: one})] * has_noise]
    sources = []
    for u, c in enumerate(map(TEB.matrices, tables)):
        direct, turned = (
            np.apply_along_axis(number, 0, m) for m in (c, (turn @ c - c @ turn.T) / 2)
        )
        sources.append(_Source(direct, turned, is_noise=u > 0))
    return sources


def _window_spectra(pair: Pair) -> list[Array]:
    """The spectra between the windows of the sources, in the order that `_window_of` gives."""
    (first, second), white = pair.weights, pair.observation.noise.white
    nside, top = pair.observation.nside, pair.first.filter.lmax + pair.second.filter.lmax
    # Most often the noise of T and of polarisation differ by a factor, which spares a transform.
    ratio = white.polarised_ratio if white else None

    def distinct(pixels: slice) -> list[Array]:
        product = first[pixels] * second[pixels]
        variances = white.at(pixels).variances if white else ()
        return [product, *(product * one for one in variances[: 2 if ratio is None else 1])]

    found, area = windows.spectra(distinct, nside, top), grid.pixel_area(nside)
    sources = [(1.0, 0)]  # the factor of each, and its number among the distinct
    if white:
        sources += [(area, 1), (area, 2) if ratio is None else (area * ratio, 1)]
    return [a * b * found[i, j] for u, (a, i) in enumerate(sources) for b, j in sources[: u + 1]]


def _window_of(u: int, v: int) -> int:
    return max(u, v) * (max(u, v) + 1) // 2 + min(u, v)


def _products(place: Place, sources: list[_Source], shares: Shares) -> Iterator[Product]:
    """Every product in one block that is not zero."""
    (a, b), second = place
    for c, d in (second, second[::-1]):
        kind = _KERNEL_KINDS[frozenset([_by_spin(a, c), _by_spin(b, d)])]
        ac, bd = (TEB.index(a), TEB.index(c)), (TEB.index(b), TEB.index(d))
        for (i, u), (j, v) in itertools.product(enumerate(sources), repeat=2):
            half, window = float(shares[u.is_noise + v.is_noise]) / 2, _window_of(i, j)
            for x, y, own in (u.direct[ac], v.direct[bd], kind), (u.turned[ac], v.turned[bd], "--"):
                if half and min(x, y) >= 0:
                    yield Product(place, half, int(x), window, int(y), own)
                    yield Product(place, half, int(y), window, int(x), own)


def _by_spin(first: Field, second: Field) -> Spectrum:
    return Spectrum(
        *(E if polarised else T for polarised in sorted([first.polarised, second.polarised]))
    )


def _warning(model: str, pair: Pair, window: Array) -> str:
    """`window` is the spectrum of w1 w2."""
    if pair.observation.noise.correlated:
        return f"the {model} model leaves out correlated noise; use `exact`"
    lmax, product = pair.first.filter.lmax // 2, np.multiply(*pair.weights)
    whole = 4 * np.pi * (product @ product) / len(product)
    if (rough := 1 - window[: lmax + 1] @ multiplicity(lmax) / whole) > _ROUGHEST:
        return (
            f"the weights are too rough for the {model} model to hold: {rough:.0%} of their "
            f"coupling reaches beyond l = {lmax}; apodise them, raise epsilon or use `exact`"
        )
    return ""
