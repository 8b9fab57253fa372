"""The approximate covariances of PCL: the scalar and the narrow-kernel approximation (NKA).

Both assume that the pixel weights vary slowly. They extend Efstathiou (2006, sections 2 and 4.1) to
all pairs of spectra, and to two different weights w1 and w2. Let a, b, c and d be fields (T, E or B
of a channel). The covariance between the pseudo-spectra ab and cd is

    Cov(ab at l, cd at l') = G(ac, bd) + G(ad, bc),

    G(ac, bd) = sum over sources u, v of {C^u_ac, C^v_bd} Xi[u, v] + {K^u_ac, K^v_bd} Xi--[u, v],

where {x, y} = (x_l y_l' + x_l' y_l) / 2. A source is the signal or one term of the noise. Each
source has spectra C, and a map that is called its window:

    source                          spectra                 window
    the signal                      the signal's C_l        w1 w2
    the white noise of T            TT = 1                  w1 w2 q sigma_T²
    the white noise of Q and U      EE = BB = 1             w1 w2 q sigma_P²
    a noise N_l with the gain g     N_l                     w1 w2 g²

Here w1 is the weight of field a, w2 is the weight of field c, and q is a pixel's weight in an
integral, which is nearly its area. The gain g is a map that modulates the noise's amplitude.
Different channels have independent noise. Xi[u, v] is the mode-coupling kernel of the windows of u
and v, for the spins of the four fields.

The second term of G arises because the mask mixes E and B. Its spectra are K = (J C - C J') / 2,
where J is the rotation E -> B -> -E. So K_EB = (EE + BB) / 2, K_TB = TE / 2 and K_TE = -TB / 2.

The scalar approximation uses the spectra C as they are. The NKA replaces C by M C / <w1 w2>, where
M is the mode-coupling matrix of the two weights. For a noise N_l, each weight includes the gain.

`mcsim.covariance.isotropic` first puts a CAR grid's pixel window and Fourier filter into this form.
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
from mcsim.covariance import isotropic
from mcsim.covariance.pair import ModelCovariance, Pair, QuadraticForm
from mcsim.filters.weighted import Weighted
from mcsim.grids.grid import Grid
from mcsim.observation.noise.terms import ModulatedNoise, NoiseModel, WhiteNoise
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

_TURN = np.zeros((len(TEB), len(TEB)))  # J, the rotation E -> B -> -E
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
    """An approximate covariance of PCL, and a measure of how rough the pixel weights are."""

    matrix: BlockMatrix  # the covariance of the band powers
    roughness: float  # the fraction of the power of w1 w2 beyond lmax / 2, for the worst weights


class _Source(NamedTuple):
    """One contribution to the covariance of two fields: the signal, or one term of the noise.

    It has spectra, and a map that is a product of pixel weights (its window). Both are given as
    indices into lists that `_Sources` keeps.
    """

    direct: int | None  # the index of the spectrum C in `amplitudes`, or None if C is zero
    turned: int | None  # the same for K, the spectrum of the term that mixes E and B
    window: int
    factor: float  # multiplies the window


class _Variance(NamedTuple):
    """The variance of white noise in each pixel, or the squared gain of a noise with a spectrum."""

    noise: WhiteNoise
    polarised: bool
    uneven: Grid | None  # the grid, if the map is also multiplied by q over the mean area

    def values(self, piece: slice) -> Array:
        values, grid = self.noise.at(piece).variances[self.polarised], self.uneven
        return values * (grid.quadrature(piece) / grid.mean_area) if grid else values

    def over(self, other: "_Variance") -> float | None:
        """Return the ratio of this map to `other`, or None if it varies over the pixels."""
        if self.uneven != other.uneven:
            return None
        return self.noise.ratio(self.polarised, other.noise, other.polarised)


class _Window(NamedTuple):
    """A map that is the product of two pixel weights and, for a noise term, the noise variance."""

    weights: tuple[Array, Array]
    variance: _Variance | None

    def values(self, piece: slice) -> Array:
        product = self.weights[0][piece] * self.weights[1][piece]
        return product if self.variance is None else product * self.variance.values(piece)


class _Sources:
    """Lists the signal and noise terms in the covariance between two estimators' weighted maps.

    Each term consists of power spectra and a window, which is a map of the product of two pixel
    weights. Each distinct spectrum or window is stored once, under an index. So a window that
    several channels share needs only one harmonic transform.
    """

    def __init__(self, pair: Pair, signal: Signal, modulated: Modulated) -> None:
        self.shares = pair.shares
        self.amplitudes: list[Array] = []
        self.signal, self.noise = cache(self._signal), cache(self._noise)
        self._pair, self._spectra, self._observation = pair, cache(signal), pair.observation
        self._modulated = modulated
        self._numbers: dict[bytes, int] = {}
        self._windows: dict[tuple[object, ...], _Window] = {}
        self._variances: list[_Variance] = []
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
            lambda piece: [window.values(piece) for window in needed], self._observation.grid, top
        )

    def powers_of_weights(self) -> dict[int, float]:
        """Return the integral of (w1 w2)² over the sphere, for each product of two pixel weights.

        The key is the index of the map w1 w2. Products that include a noise variance are left out.
        """
        grid = self._observation.grid
        return {
            number: sum(
                np.sum(window.values(piece) ** 2 * grid.quadrature(piece))
                for piece in grid.pieces()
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
        """Return the noise terms in the covariance between the fields `a` and `c`.

        Each term consists of noise spectra and a product of pixel weights. By default, the noise is
        that of the mean of the data splits. If the splits differ in their noise, `part` can select
        one split by its index.
        """
        if a.channel != c.channel or a.polarised != c.polarised:
            return []
        noise = self.noise_of(a.channel)
        noise = noise if part is None else noise.distinct_parts[part]
        terms, grid, white = [], self._observation.grid, noise.within_pixels
        if white:
            unit = np.tile(np.eye(len(TEB)), (self._observation.lmax + 1, 1, 1))
            uneven = grid if np.ndim(grid.quadrature(slice(1))) else None
            terms.append((_Variance(white, a.polarised, uneven), unit, grid.mean_area))
        for term in noise.correlated.values():
            if isinstance(term, ModulatedNoise):
                gain = self._gains.setdefault(id(term), WhiteNoise(term.gain))
                matrices = TEB.matrices(self._modulated(a.channel, term))
                terms.append((_Variance(gain, a.polarised, None), matrices, 1.0))
        return [
            _Source(*self._amplitudes(matrices, a, c), self._window(a, c, number), ratio * factor)
            for variance, matrices, factor in terms
            for number, ratio in [self._variance(variance)]
        ]

    def _amplitudes(self, matrices: Array, a: Field, c: Field) -> tuple[int | None, int | None]:
        """Store the two spectra that the approximate covariance needs for the fields `a` and `c`.

        One is their cross-spectrum. The other enters because the mask mixes E and B. Both are taken
        from `matrices`, which holds all the spectra with shape (l, field, field). Returns their two
        indices in the list `amplitudes`, with None for a spectrum that is zero.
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

    def _variance(self, variance: _Variance) -> tuple[int, float]:
        key = id(variance.noise), variance.polarised
        if key not in self._variances_met:
            self._variances_met[key] = self._find_variance(variance)
        return self._variances_met[key]

    def _find_variance(self, variance: _Variance) -> tuple[int, float]:
        """Return a map of the noise's variance as (index of a stored map, factor on it).

        A new map is stored only if no stored map is proportional to it. This saves transforms.
        """
        for number, earlier in enumerate(self._variances):
            ratio = variance.over(earlier)
            if ratio is not None:
                return number, ratio
        self._variances.append(variance)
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


# Which mode-coupling kernel Xi enters the first term of G(ac, bd). The key holds the pairs of
# fields ac and bd, with B written as E.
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
    # An estimator's covariance with itself is symmetric, so only half of the blocks are computed.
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
    """Yield the nonzero terms in the covariance between two pseudo-spectra, named by `place`."""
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
    pair = isotropic.equivalent(pair)
    fields, signal = pair.observation.fields, pair.observation.signal
    return _contract(pair, lambda a, c: fields.nine(signal, a, c), lambda _, term: term.spectra)


@step("narrow_kernel covariance", version=1, shapes_samples=False)
def _narrow_kernel(pair: Pair) -> _Approximation:
    pair = isotropic.equivalent(pair)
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
                couplings[key] = Coupling.of_weights(
                    *weights, observation.grid, lmax, observation.lmax, NINE
                )
            coupled = couplings[key].apply(fields.nine(observation.signal, a, c))
        return _over_mean_weight(coupled, weights, observation.grid, NINE)

    def noise_spectra(channel: str, term: ModulatedNoise) -> Array:
        """Return the mean pseudo-spectra of noise with a spectrum N_l, divided by <w1 w2>.

        Here w1 and w2 are the two estimators' pixel weights, each multiplied by the map that
        modulates the noise's amplitude. The mean <w1 w2> is over the sphere.
        """
        if id(term) not in noises:
            gain = term.gain[:2]  # the gains of T and Q; U has the same gain as Q
            weights = first.weights[channel] * gain, second.weights[channel] * gain
            coupled = Coupling.of_weights(*weights, observation.grid, lmax, observation.lmax).apply(
                term.spectra
            )
            noises[id(term)] = _over_mean_weight(coupled, weights, observation.grid, SPECTRA)
        return noises[id(term)]

    return _contract(pair, spectra, noise_spectra)


def _over_mean_weight(
    coupled: Array, weights: tuple[Array, Array], grid: Grid, labels: Spectra
) -> Array:
    """Divide each pseudo-spectrum in `coupled` by the mean product of its two pixel weights."""
    (first, second), area = map(np.atleast_2d, weights), grid.quadrature()
    if isinstance(area, float):
        means = first @ second.T / grid.pixels
    else:
        means = first @ (second * area).T / (4 * np.pi)
    mean = np.array([[means[-x.polarised, -y.polarised]] for x, y in labels])
    return np.divide(coupled, mean, out=np.zeros_like(coupled), where=mean > 0)


def _with_warning(model: str, pair: Pair, approximation: _Approximation) -> ModelCovariance:
    """Return the covariance, with a warning if the approximation's assumptions fail."""
    channels = pair.observation.channels.values()
    noise_terms = [term for channel in channels for term in channel.noise.correlated.values()]
    warning = ""
    if pair.first.transfer is not None:
        warning = Notice(
            f"the {model} model ignores how the map-maker's filter couples modes, and "
            "only rescales each band by the filter's transfer function",
            "Use the `exact` model",
            kind="model ignores filter",
        )
    elif not all(isinstance(term, ModulatedNoise) for term in noise_terms):
        warning = Notice(
            f"the {model} model ignores the correlated noise that comes from scan "
            "stripes or from a dense noise matrix",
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
    """Return `covariance`, with a warning if E-to-B leakage is a large part of any band of BB.

    The approximate covariances assume that the B modes are spread over all the unmasked sky. But
    leaked E lies along the mask's edges, and so has far fewer independent modes.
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
    signal = isotropic.with_mean_window(channel).signal[row, : form.lmax + 1]
    unleaked = channel.grid.sky_mean(polarised**2) * signal
    white = channel.noise.within_pixels
    with_noise = coupled + (
        Weighted(channel.grid, weight, form.lmax).white_power(white)[row] if white else 0
    )
    for term in channel.noise.correlated.values():
        if isinstance(term, ModulatedNoise):
            mean_square = channel.grid.sky_mean((polarised * term.gain[1]) ** 2)
            with_noise += mean_square * term.spectra[row, : form.lmax + 1]
    return np.divide(coupled - unleaked, with_noise, out=0 * unleaked, where=with_noise > 0)
