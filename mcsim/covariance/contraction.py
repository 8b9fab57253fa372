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
from typing import NamedTuple

import numpy as np

from mcsim.arrays import Array
from mcsim.cache import Arrays
from mcsim.covariance.pair import Pair
from mcsim.sphere import coupling, grid
from mcsim.sphere.labels import BB, EE, SPECTRA, TE, TEB, TT, B, E, Field, Spectrum, T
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
    spectra: Array  # C, as (l, field, field)
    turned: Array  # K, likewise
    window: Array  # its modes
    is_noise: bool


class _Term(NamedTuple):
    """One product {x, y} Xi[u, v] in one block of the covariance."""

    place: Place
    x: Array
    y: Array
    share: float  # of signal and noise, by the weights on pairs of maps
    sources: tuple[int, int]  # u and v, in rising order
    kind: str


def covariance(model: str, pair: Pair, signal: Array) -> Arrays:
    """The packed covariance of band powers, if the signal behind the weights has these spectra."""
    sources = _sources(pair, signal)
    rows, columns = pair.first.filter.lmax + 1, pair.second.filter.lmax + 1
    terms = list(_terms(pair, sources))
    kernels = _kernels(terms, sources, rows - 1, columns - 1)

    def evaluate(term: _Term) -> Array:
        x, y = term.x, term.y
        product = np.c_[x[:rows], y[:rows]] @ (term.share / 2 * np.array([y, x])[:, :columns])
        return product * kernels[term.sources][term.kind]

    blocks = ((term.place, evaluate(term)) for term in terms)
    filtered = BlockMatrix.summed(SPECTRA, SPECTRA, (rows, columns), blocks)
    warning = _warning(model, pair, sources[0].window)
    return {**pair.propagate(filtered).pack(), "warning": np.array(warning)}


def _sources(pair: Pair, signal: Array) -> list[_Source]:
    """The signal, and then the white noise of T and of polarisation."""
    product, one = np.prod(pair.weights, axis=0), np.ones(signal.shape[1])
    parts = [(signal, product)]
    if white := pair.observation.noise.white:
        area = grid.pixel_area(pair.observation.nside)
        in_t, in_p = (product * variance * area for variance in white.variances)
        parts += [(TEB.table({TT: one}), in_t), (TEB.table({EE: one, BB: one}), in_p)]
    turn = np.zeros((len(TEB), len(TEB)))
    turn[TEB.index(E), TEB.index(B)], turn[TEB.index(B), TEB.index(E)] = 1, -1
    lmax = pair.first.filter.lmax + pair.second.filter.lmax
    return [
        _Source(c, (turn @ c - c @ turn.T) / 2, coupling.window_modes(window, lmax), number > 0)
        for number, (spectra, window) in enumerate(parts)
        for c in [TEB.matrices(spectra)]
    ]


def _terms(pair: Pair, sources: list[_Source]) -> Iterator[_Term]:
    """Every product in every block that is not zero."""
    shares = pair.shares
    for place in itertools.product(SPECTRA, SPECTRA):
        (a, b), second = place
        for c, d in (second, second[::-1]):
            kind = _KERNEL_KINDS[frozenset([_by_spin(a, c), _by_spin(b, d)])]
            ac, bd = (np.s_[:, TEB.index(one), TEB.index(other)] for one, other in [(a, c), (b, d)])
            for (i, u), (j, v) in itertools.product(enumerate(sources), repeat=2):
                share, both = float(shares[u.is_noise + v.is_noise]), (min(i, j), max(i, j))
                direct = _Term(place, u.spectra[ac], v.spectra[bd], share, both, kind)
                turned = _Term(place, u.turned[ac], v.turned[bd], share, both, "--")
                yield from (t for t in (direct, turned) if share and t.x.any() and t.y.any())


def _by_spin(first: Field, second: Field) -> Spectrum:
    return Spectrum(
        *(E if polarised else T for polarised in sorted([first.polarised, second.polarised]))
    )


def _kernels(
    terms: list[_Term], sources: list[_Source], lmax: int, lmax_in: int
) -> dict[tuple[int, int], dict[str, Array]]:
    """The kernels that the terms call for, by pair of sources and by kind."""
    kinds: dict[tuple[int, int], set[str]] = {}
    for term in terms:
        kinds.setdefault(term.sources, set()).add(term.kind)
    wanted = [
        (coupling.window_spectrum(sources[u].window, sources[v].window), sorted(needed))
        for (u, v), needed in kinds.items()
    ]
    return dict(zip(kinds, coupling.kernels(wanted, lmax, lmax_in), strict=True)) if kinds else {}


def _warning(model: str, pair: Pair, window: Array) -> str:
    if pair.observation.noise.correlated:
        return f"the {model} model leaves out correlated noise; use `exact`"
    lmax = pair.first.filter.lmax // 2
    spectrum = coupling.window_spectrum(window, window)[: lmax + 1]
    product = np.prod(pair.weights, axis=0)
    rough = 1 - spectrum @ multiplicity(lmax) / (4 * np.pi * np.mean(product**2))
    if rough > _ROUGHEST:
        return (
            f"the weights are too rough for the {model} model to hold: {rough:.0%} of their "
            f"coupling reaches beyond l = {lmax}; apodise them, raise epsilon or use `exact`"
        )
    return ""
