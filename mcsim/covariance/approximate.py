"""The approximate covariances of PCL: the scalar and the narrow-kernel approximation (NKA).

Both assume that the weights vary slowly. They extend Efstathiou (2006, sections 2 and 4.1) to all
pairs of spectra and to two different weights w1 and w2. For the pseudo-spectra of fields a, b and
c, d,

    Cov(ab at l, cd at l') = G(ac, bd) + G(ad, bc),

    G(ac, bd) = sum over sources u, v of {C^u_ac, C^v_bd} Xi[u, v] + {K^u_ac, K^v_bd} Xi--[u, v],

where {x, y} = (x_l y_l' + x_l' y_l) / 2. Each source has spectra C and a window on the sky:

    source                          spectra                 window
    the signal                      the signal's C_l        w1 w2
    the white noise of T            TT = 1                  w1 w2 Omega sigma_T²
    the white noise of Q and U      EE = BB = 1             w1 w2 Omega sigma_P²
    a noise N_l with the gain g     N_l                     w1 w2 g²

Here w1 is the weight of field a, w2 is the weight of field c, and Omega is a pixel's area. Noise
correlates two fields only within one channel. Xi[u, v] is a coupling kernel of the two windows, and
the spins of the fields decide its kind.

The second term of G is the mixing of E and B by the mask. With J the rotation E -> B -> -E, it has
K = (J C - C J') / 2, so that K_EB = (EE + BB) / 2, K_TB = TE / 2 and K_TE = -TB / 2.

The scalar approximation uses the spectra C as they are. The NKA replaces C by M C / <w1 w2>, where
M is the mode-coupling matrix of the two weights. For a noise N_l, each weight includes the gain.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.cache import SetupCache, step
from mcsim.base.fingerprint import fingerprint
from mcsim.base.notices import Notice
from mcsim.covariance.pair import ModelCovariance, Pair, QuadraticForm
from mcsim.filters.weighted import Weighted
from mcsim.grids import healpix
from mcsim.observation.noise.knee import ModulatedNoise
from mcsim.observation.noise.terms import NoiseModel, WhiteNoise
from mcsim.sphere import kernels, pixels, windows
from mcsim.sphere.coupling import Coupling
from mcsim.sphere.kernels import Product
from mcsim.sphere.labels import BB, EE, NINE, SPECTRA, TE, TEB, TT, B, E, Field, Spectrum, T
from mcsim.sphere.matrix import BlockMatrix, Place, Spectra
from mcsim.sphere.modes import multiplicity

Signal = Callable[[str, str], Array]  # gives the signal's nine spectra C between two channels
Modulated = Callable[[str, ModulatedNoise], Array]  # gives the six spectra C of a channel's N_l

_ROUGHEST = 0.3  # the largest fraction of a weight's power beyond lmax / 2 that gives no warning
_MOST_LEAKAGE = 0.2  # the largest fraction of pseudo-BB from leaked E that gives no warning

_TURN = np.zeros((len(TEB), len(TEB)))  # J
_TURN[TEB.index(E), TEB.index(B)], _TURN[TEB.index(B), TEB.index(E)] = 1, -1


def scalar(pair: Pair, cache: SetupCache) -> ModelCovariance:
    """Return the covariance of PCL band powers in the scalar approximation.

    It assumes that the spectra are constant over the multipoles that the mask couples.
    """
    return _with_warning("scalar", pair, cache.once(_scalar, pair))


def narrow_kernel(pair: Pair, cache: SetupCache) -> ModelCovariance:
    """Return the covariance of PCL band powers in the narrow-kernel approximation (NKA).

    It is the scalar approximation with each spectrum replaced by its mean pseudo-spectrum, divided
    by the mean product of the two pixel weights.
    """
    return _with_warning("narrow_kernel", pair, cache.once(_narrow_kernel, pair))


@dataclass(frozen=True)
class _Approximation:
    """An approximate covariance, with a measure of how well its assumption holds."""

    matrix: BlockMatrix  # the covariance of the band powers
    roughness: float  # the largest fraction of the power of a window w1 w2 beyond lmax / 2


class _Source(NamedTuple):
    """One contribution to the covariance of two fields: the signal, or one term of the noise.

    It has spectra, and a map that is a product of pixel weights (its window). Both are given as
    indices into lists that `_Sources` keeps.
    """

    direct: int | None  # the index of C among the amplitudes, or None if C is zero
    turned: int | None  # the index of K among the amplitudes, or None if K is zero
    window: int
    factor: float  # multiplies the window


class _Window(NamedTuple):
    """A map that is the product of two pixel weights and, for a noise term, the noise variance."""

    weights: tuple[Array, Array]
    variance: tuple[WhiteNoise, bool] | None  # the noise, and True for polarisation or False for T

    def values(self, piece: slice) -> Array:
        product = self.weights[0][piece] * self.weights[1][piece]
        if self.variance is None:
            return product
        return product * self.variance[0].at(piece).variances[self.variance[1]]


class _Sources:
    """Finds the signal and noise terms that correlate the fields of two estimators.

    Each term has spectra, and a map that is a product of pixel weights (its window). Each distinct
    spectrum or window is stored once and gets an index. Channels with the same weights and hits
    therefore have the same windows, which are transformed only once.
    """

    def __init__(self, pair: Pair, signal: Signal, modulated: Modulated) -> None:
        self.shares = pair.shares
        self.amplitudes: list[Array] = []
        self.signal, self.noise = cache(self._signal), cache(self._noise)
        self._pair, self._spectra, self._observation = pair, cache(signal), pair.observation
        self._modulated = modulated
        self._numbers: dict[bytes, int] = {}
        self._windows: dict[tuple[object, ...], _Window] = {}
        self._variances: list[tuple[WhiteNoise, bool]] = []
        self._variances_met: dict[tuple[int, bool], tuple[int, float]] = {}
        self._gains: dict[int, WhiteNoise] = {}  # g², by the id of the noise term

    def noise_of(self, channel: str) -> NoiseModel:
        return self._observation.channels[channel].noise

    def window_spectra(self) -> Array:
        """Return the cross-spectra between the products of pixel weights that were found so far.

        Each product is a map, called a window. The result has the shape (window, window, L).
        """
        needed, top = list(self._windows.values()), self._pair.first.lmax + self._pair.second.lmax
        return windows.spectra(
            lambda piece: [window.values(piece) for window in needed], self._observation.nside, top
        )

    def powers_of_weights(self) -> dict[int, float]:
        """Return the integral over the sphere of each squared product of two pixel weights.

        The keys are the indices of the windows. Windows that include a noise variance are left out.
        """
        nside = self._observation.nside
        return {
            number: healpix.pixel_area(nside)
            * sum(
                np.sum(window.values(piece) ** 2)
                for piece in healpix.pieces(healpix.pixel_count(nside))
            )
            for number, window in enumerate(self._windows.values())
            if window.variance is None
        }

    def _signal(self, a: Field, c: Field) -> _Source:
        """Return the signal's term in the covariance between two fields.

        The term consists of the signal's spectra and the product of the two fields' pixel weights.
        Field `a` belongs to the first estimator, and field `c` to the second.
        """
        nine = self._spectra(a.channel, c.channel)
        matrices = nine[[[NINE.index(Spectrum(x, y)) for y in TEB] for x in TEB]].transpose(2, 0, 1)
        return _Source(*self._amplitudes(matrices, a, c), self._window(a, c, None), 1.0)

    def _noise(self, a: Field, c: Field, part: int | None = None) -> list[_Source]:
        """Return the noise terms in the covariance between two fields.

        Each term consists of spectra and a product of pixel weights. The noise is that of the mean
        of the splits. If `part` is given, it is instead the entry with that index in the noise
        model's `distinct_parts`.
        """
        if a.channel != c.channel or a.polarised != c.polarised:
            return []
        noise = self.noise_of(a.channel)
        noise = noise if part is None else noise.distinct_parts[part]
        terms = []
        white = noise.within_pixels
        if white:
            unit = np.tile(np.eye(len(TEB)), (self._observation.lmax + 1, 1, 1))
            terms.append((white, unit, healpix.pixel_area(self._observation.nside)))
        for term in noise.correlated.values():
            if isinstance(term, ModulatedNoise):
                gain = self._gains.setdefault(id(term), WhiteNoise(term.gain))
                terms.append((gain, TEB.matrices(self._modulated(a.channel, term)), 1.0))
        return [
            _Source(*self._amplitudes(matrices, a, c), self._window(a, c, number), ratio * factor)
            for variance, matrices, factor in terms
            for number, ratio in [self._variance(variance, a.polarised)]
        ]

    def _amplitudes(self, matrices: Array, a: Field, c: Field) -> tuple[int | None, int | None]:
        """Store the spectrum between fields a and c, and the spectrum of its E-B mixing term.

        Returns their indices in `amplitudes`, with None for a spectrum that is zero. `matrices`
        holds all the spectra, with shape (l, field, field).
        """
        entry = slice(None), TEB.index(a.plain), TEB.index(c.plain)
        turned = (_TURN @ matrices - matrices @ _TURN.T) / 2
        return self._number(matrices[entry]), self._number(turned[entry])

    def _number(self, values: Array) -> int | None:
        """Store a function of l in `amplitudes` if it is new, and return its index there.

        Returns None if the function is zero everywhere.
        """
        if not values.any():
            return None
        number = self._numbers.setdefault(values.tobytes(), len(self.amplitudes))
        if number == len(self.amplitudes):
            self.amplitudes.append(values.copy())
        return number

    def _variance(self, white: WhiteNoise, polarised: bool) -> tuple[int, float]:
        key = id(white), polarised
        if key not in self._variances_met:
            self._variances_met[key] = self._find_variance(white, polarised)
        return self._variances_met[key]

    def _find_variance(self, white: WhiteNoise, polarised: bool) -> tuple[int, float]:
        """Return the index of a variance map, and the factor that scales it to this noise.

        Most variance maps are multiples of an earlier map, and then need no new transform.
        """
        for number, earlier in enumerate(self._variances):
            ratio = white.ratio(polarised, *earlier)
            if ratio is not None:
                return number, ratio
        self._variances.append((white, polarised))
        return len(self._variances) - 1, 1.0

    def _window(self, a: Field, c: Field, variance: int | None) -> int:
        """Return the index of the product of two fields' pixel weights, in a list of such maps.

        The product is added to the list if it is new. If `variance` is not None, the product also
        includes the noise variance map with that index.
        """
        sides = (self._pair.first.weights[a.channel], a), (self._pair.second.weights[c.channel], c)
        key = *sorted((fingerprint(w), w.ndim > 1 and f.polarised) for w, f in sides), variance
        if key not in self._windows:
            first, second = (pixels.of_spin(weight, field.polarised) for weight, field in sides)
            noise = None if variance is None else self._variances[variance]
            self._windows[key] = _Window((first, second), noise)
        return list(self._windows).index(key)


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


def _contract(pair: Pair, signal: Signal, modulated: Modulated) -> _Approximation:
    """Compute the approximate covariance of two PCL estimators' band powers.

    `signal` and `modulated` are functions that give the spectra to assume for the signal, and for
    noise that has a spectrum N_l. The formula is at the top of this file.
    """
    first, second, sources = pair.first, pair.second, _Sources(pair, signal, modulated)
    rows, columns, is_symmetric = first.spectra_read, second.spectra_read, pair.is_same
    # One estimator's matrix is symmetric, so half of its blocks give the rest.
    places = [(r, c) for r in rows for c in columns if r <= c or not is_symmetric]
    products = [product for place in places for product in _products(place, sources)]
    spectra = sources.window_spectra()
    window_spectra = [spectra[u, v] for u in range(len(spectra)) for v in range(u + 1)]
    binnings = first.binning, second.binning
    blocks = kernels.binned_sums(products, sources.amplitudes, window_spectra, *binnings)
    ordered = {place: blocks[place] for place in places if place in blocks}
    binned = BlockMatrix(rows, columns, (len(first.binning), len(second.binning)), ordered)
    if is_symmetric:
        binned = replace(binned, blocks={**binned.T.blocks, **binned.blocks})
    lmax, roughness = first.lmax // 2, 0.0
    for number, power in sources.powers_of_weights().items():
        if power:
            smooth_power = spectra[number, number, : lmax + 1] @ multiplicity(lmax)
            roughness = max(roughness, 1 - smooth_power / power)
    return _Approximation(pair.decouple(binned), roughness)


def _products(place: Place, sources: _Sources) -> Iterator[Product]:
    """Yield every nonzero term of the covariance between the two spectra in `place`."""
    (a, b), second = place
    for c, d in (second, second[::-1]):
        kind = _KERNEL_KINDS[frozenset([_by_spin(a, c), _by_spin(b, d)])]
        for share, u, v in _pairs_of_sources(sources, (a, c), (b, d)):
            high, low = max(u.window, v.window), min(u.window, v.window)
            half, window = share * u.factor * v.factor / 2, high * (high + 1) // 2 + low
            for x, y, kernel_kind in (u.direct, v.direct, kind), (u.turned, v.turned, "--"):
                if half and x is not None and y is not None:
                    yield Product(place, half, x, window, y, kernel_kind)
                    yield Product(place, half, y, window, x, kernel_kind)


def _pairs_of_sources(
    sources: _Sources, ac: tuple[Field, Field], bd: tuple[Field, Field]
) -> Iterator[tuple[float, _Source, _Source]]:
    """Yield (factor, u, v) for each product of two signal or noise terms in the covariance.

    The term u correlates the fields `ac`, and the term v correlates the fields `bd`. The factor
    comes from the weights that the estimators give to pairs of splits.
    """
    shares, channel = sources.shares, ac[0].channel
    signal_ac, signal_bd = sources.signal(*ac), sources.signal(*bd)
    noise_ac, noise_bd = sources.noise(*ac), sources.noise(*bd)
    terms = [
        (shares.signal, [signal_ac], [signal_bd]),
        (shares.mixed, [signal_ac], noise_bd),
        (shares.mixed, noise_ac, [signal_bd]),
    ]
    if noise_ac and noise_bd and channel != bd[0].channel:
        terms.append((shares.signal, noise_ac, noise_bd))
    elif noise_ac and noise_bd:
        for (i, j), share in np.ndenumerate(shares.of_noise(sources.noise_of(channel))):
            terms.append((share, sources.noise(*ac, i), sources.noise(*bd, j)))
    return (
        (float(share), u, v) for share, left, right in terms if share for u in left for v in right
    )


def _by_spin(first: Field, second: Field) -> Spectrum:
    """Return TT if neither field is polarised, TE if one is, and EE if both are."""
    return Spectrum(
        *(E if polarised else T for polarised in sorted([first.polarised, second.polarised]))
    )


@step("scalar covariance", version=1, shapes_samples=False)
def _scalar(pair: Pair) -> _Approximation:
    fields, signal = pair.observation.fields, pair.observation.signal
    return _contract(pair, lambda a, c: fields.nine(signal, a, c), lambda _, term: term.spectra)


@step("narrow_kernel covariance", version=1, shapes_samples=False)
def _narrow_kernel(pair: Pair) -> _Approximation:
    first, second, observation = pair.first, pair.second, pair.observation
    fields, lmax = observation.fields, max(first.lmax, second.lmax)
    couplings: dict[str, Coupling] = {}
    noises: dict[int, Array] = {}

    def spectra(a: str, c: str) -> Array:
        """Return the signal's mean pseudo-spectra between channels a and c, normalised.

        Each is divided by the mean product of its two pixel weights.
        """
        weights = first.weights[a], second.weights[c]
        if first.coupled_signal is not None and pair.is_same:
            coupled = fields.nine(first.coupled_signal, a, c)
        else:
            key = fingerprint(weights)
            if key not in couplings:
                couplings[key] = Coupling.of_weights(*weights, lmax, observation.lmax, NINE)
            coupled = couplings[key].apply(fields.nine(observation.signal, a, c))
        return _over_mean_weight(coupled, weights, NINE)

    def noise_spectra(channel: str, term: ModulatedNoise) -> Array:
        """Return the mean pseudo-spectra of a noise term that has a spectrum N_l, normalised.

        Each is divided by the mean product of its two pixel weights. Both weights include the map
        that modulates the noise's amplitude.
        """
        if id(term) not in noises:
            gain = term.gain[:2]  # the gains of T and Q; U has the same gain as Q
            weights = first.weights[channel] * gain, second.weights[channel] * gain
            coupled = Coupling.of_weights(*weights, lmax, observation.lmax).apply(term.spectra)
            noises[id(term)] = _over_mean_weight(coupled, weights, SPECTRA)
        return noises[id(term)]

    return _contract(pair, spectra, noise_spectra)


def _over_mean_weight(coupled: Array, weights: tuple[Array, Array], labels: Spectra) -> Array:
    """Divide each coupled spectrum by <w1 w2>, the mean product of its two weights."""
    means = np.atleast_2d(weights[0]) @ np.atleast_2d(weights[1]).T / weights[0].shape[-1]
    mean = np.array([[means[-x.polarised, -y.polarised]] for x, y in labels])
    return np.divide(coupled, mean, out=np.zeros_like(coupled), where=mean > 0)


def _with_warning(model: str, pair: Pair, approximation: _Approximation) -> ModelCovariance:
    """Return the covariance, with a warning if the approximation's assumptions fail."""
    channels = pair.observation.channels.values()
    noise_terms = [term for channel in channels for term in channel.noise.correlated.values()]
    warning = ""
    if pair.first.transfer is not None:
        warning = Notice(
            f"the {model} model only rescales by the transfer function, and ignores how the "
            "map-maker's filter couples modes",
            "Use the `exact` model",
            kind="model ignores filter",
        )
    elif not all(isinstance(term, ModulatedNoise) for term in noise_terms):
        warning = Notice(
            f"the {model} model leaves out correlated noise from stripes or a dense matrix",
            "Use the `exact` model",
            kind="model ignores noise",
        )
    elif approximation.roughness > _ROUGHEST:
        warning = Notice(
            f"the {model} model needs smooth pixel weights, but these weights have "
            f"{approximation.roughness:.0%} of their power beyond l = {pair.first.lmax // 2}",
            "Apodise the mask, raise `epsilon`, or use the `exact` model",
            kind="rough weights",
        )
    return ModelCovariance(approximation.matrix, warning)


def with_leakage_warning(
    model: str, covariance: ModelCovariance, form: QuadraticForm
) -> ModelCovariance:
    """Return the covariance, with a warning if leaked E is a large part of some bands of BB.

    The approximations treat pseudo-BB as a Gaussian field that fills the mask. Leaked E lies along
    the mask's edges, and so has far fewer modes.
    """
    by_ell = np.max([_leaked_shares(form, name) for name in form.weights], axis=0)
    bands = form.binning
    by_band = np.array([by_ell[low:high].mean() for low, high in itertools.pairwise(bands.edges)])
    leaky = by_band > _MOST_LEAKAGE
    if not leaky.any():
        return covariance
    first, last = bands.ell_min[leaky][0], int(bands.ell_max[leaky][-1])
    warning = Notice(
        f"the {model} model does not hold where E leaks into B. Leaked E is up to "
        f"{by_band.max():.0%} of BB in {leaky.sum()} of the bands over l {first}-{last}",
        "Use the `exact` model for those bands, or apodise the mask more widely",
        kind="leakage",
    )
    return replace(covariance, warning=warning, last_warned_ell=last)


def _leaked_shares(form: QuadraticForm, name: str) -> Array:
    """Return the fraction of a channel's mean pseudo-BB that has leaked from E, for each l."""
    assert form.coupled_signal is not None
    channel, weight, row = form.observation.channels[name], form.weights[name], TEB.row(*BB)
    coupled = form.coupled_signal[form.observation.fields.row(*BB.of(name, name))]
    polarised = pixels.of_spin(weight, polarised=True)
    unleaked = polarised @ polarised / len(polarised) * channel.signal[row, : form.lmax + 1]
    white = channel.noise.within_pixels
    with_noise = coupled + (Weighted(weight, form.lmax).white_power(white)[row] if white else 0)
    for term in channel.noise.correlated.values():
        if isinstance(term, ModulatedNoise):
            with_noise += (
                np.mean((polarised * term.gain[1]) ** 2) * term.spectra[row, : form.lmax + 1]
            )
    return np.divide(coupled - unleaked, with_noise, out=0 * unleaked, where=with_noise > 0)
