"""Wick's theorem for weights that vary slowly, which the approximate models share.

This is the scalar approximation of Efstathiou (2006, sections 2 and 4.1), for all pairs of spectra
and two different weights w1 and w2. For the pseudo-spectra of fields a, b and c, d,

    Cov(ab at l, cd at l') = G(ac, bd) + G(ad, bc),

    G(ac, bd) = sum over sources u, v of {C^u_ac, C^v_bd} Xi[u, v] + {K^u_ac, K^v_bd} Xi--[u, v],

where {x, y} = (x_l y_l' + x_l' y_l) / 2. A source has spectra C and a window on the sky:

    the signal                      its own spectra,        w1 w2
    the white noise of T            TT = 1,                 w1 w2 Omega sigma_T²
    the white noise of Q and U      EE = BB = 1,            w1 w2 Omega sigma_P²
    a noise N_l with the gain g     N_l,                    w1 w2 g²

Here w1 is the weight of a and w2 that of c, and noise links two fields of one channel alone.
Xi[u, v] is a coupling kernel of the two windows, whose kind follows from the spins of the fields.
The second term is what the cut turns from E into B and back. With J the turn E -> B -> -E, it has
K = (J C - C J') / 2, so that K_EB = (EE + BB) / 2, K_TB = TE / 2 and K_TE = -TB / 2.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mcsim.base.arrays import Array, Arrays
from mcsim.covariance.pair import Pair
from mcsim.covariance.sources import CovarianceSource, Modulated, Signal, Sources
from mcsim.observation.noise.knee import ModulatedNoise
from mcsim.sphere import kernels
from mcsim.sphere.kernels import Product
from mcsim.sphere.labels import EE, TE, TT, E, Field, Spectrum, T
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


def covariance(model: str, pair: Pair, signal: Signal, modulated: Modulated) -> Arrays:
    """The packed covariance of band powers, if what is behind the weights has these spectra."""
    first, second, sources = pair.first, pair.second, Sources(pair, signal, modulated)
    rows, columns, same = first.spectra_read, second.spectra_read, pair.is_same
    # One estimator's matrix is symmetric, so half of its blocks give the rest.
    places = [(r, c) for r in rows for c in columns if r <= c or not same]
    products = [one for place in places for one in _products(place, sources)]
    spectra = sources.window_spectra()
    windows = [spectra[u, v] for u in range(len(spectra)) for v in range(u + 1)]
    binnings = first.binning, second.binning
    blocks = kernels.binned_sums(products, sources.amplitudes, windows, *binnings)
    found = {place: blocks[place] for place in places if place in blocks}
    binned = BlockMatrix(rows, columns, (len(first.binning), len(second.binning)), found)
    if same:
        binned = replace(binned, blocks={**binned.T.blocks, **binned.blocks})
    warning = _warning(model, pair, sources, spectra)
    return {**pair.decouple(binned).pack(), "warning": np.array(warning)}


def _products(place: Place, sources: Sources) -> Iterator[Product]:
    """Every product in one block that is not zero."""
    (a, b), second = place
    for c, d in (second, second[::-1]):
        kind = _KERNEL_KINDS[frozenset([_by_spin(a, c), _by_spin(b, d)])]
        for share, u, v in _pairs_of_sources(sources, (a, c), (b, d)):
            high, low = max(u.window, v.window), min(u.window, v.window)
            half, window = share * u.factor * v.factor / 2, high * (high + 1) // 2 + low
            for x, y, own in (u.direct, v.direct, kind), (u.turned, v.turned, "--"):
                if half and x is not None and y is not None:
                    yield Product(place, half, x, window, y, own)
                    yield Product(place, half, y, window, x, own)


def _pairs_of_sources(
    sources: Sources, ac: tuple[Field, Field], bd: tuple[Field, Field]
) -> Iterator[tuple[float, CovarianceSource, CovarianceSource]]:
    """The terms of G(ac, bd), each with the share that the weights on pairs of maps give it."""
    shares, channel = sources.shares, ac[0].channel
    s, t, m, n = sources.signal(*ac), sources.signal(*bd), sources.noise(*ac), sources.noise(*bd)
    terms = [(shares.signal, [s], [t]), (shares.mixed, [s], n), (shares.mixed, m, [t])]
    if m and n and channel != bd[0].channel:
        terms.append((shares.signal, m, n))
    elif m and n:
        for (i, j), share in np.ndenumerate(shares.of_noise(sources.noise_of(channel))):
            terms.append((share, sources.noise(*ac, i), sources.noise(*bd, j)))
    return (
        (float(share), u, v) for share, left, right in terms if share for u in left for v in right
    )


def _by_spin(first: Field, second: Field) -> Spectrum:
    return Spectrum(
        *(E if polarised else T for polarised in sorted([first.polarised, second.polarised]))
    )


def _warning(model: str, pair: Pair, sources: Sources, spectra: Array) -> str:
    if pair.first.transfer is not None:
        return (
            f"the {model} model only rescales by the transfer function of the filter; use `exact`"
        )
    terms = (t for one in pair.observation.channels.values() for t in one.noise.correlated.values())
    if not all(isinstance(term, ModulatedNoise) for term in terms):
        return f"the {model} model leaves out correlated noise; use `exact`"
    lmax, rough = pair.first.lmax // 2, 0.0
    for number, whole in sources.powers_of_weights().items():
        if whole:
            rough = max(rough, 1 - spectra[number, number, : lmax + 1] @ multiplicity(lmax) / whole)
    if rough > _ROUGHEST:
        return (
            f"the weights are too rough for the {model} model to hold: {rough:.0%} of their "
            f"coupling reaches beyond l = {lmax}; apodise them, raise epsilon or use `exact`"
        )
    return ""
