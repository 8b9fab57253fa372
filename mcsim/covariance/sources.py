"""The sources of `mcsim.covariance.contraction`: what links a field of one estimator to another's.

Their functions of l and their windows are numbered as they are met, and those that are alike get
one number. So channels that share their weights and their hits share all the transforms.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.fingerprint import fingerprint
from mcsim.covariance.pair import Pair
from mcsim.grids import healpix
from mcsim.observation.noise.knee import ModulatedNoise
from mcsim.observation.noise.terms import NoiseModel, WhiteNoise
from mcsim.sphere import pixels, windows
from mcsim.sphere.labels import NINE, TEB, B, E, Field, Spectrum

Signal = Callable[[str, str], Array]  # the nine spectra behind the weights, between two channels
Modulated = Callable[[str, ModulatedNoise], Array]  # the six of a term of a channel's noise

_TURN = np.zeros((len(TEB), len(TEB)))  # J
_TURN[TEB.index(E), TEB.index(B)], _TURN[TEB.index(B), TEB.index(E)] = 1, -1


class CovarianceSource(NamedTuple):
    direct: int | None  # the number of C among the amplitudes; None where it is zero
    turned: int | None  # the same for K
    window: int
    factor: float  # on that window


class _Window(NamedTuple):
    weights: tuple[Array, Array]
    variance: tuple[WhiteNoise, bool] | None  # a noise, and whether it is that of polarisation

    def values(self, piece: slice) -> Array:
        product = self.weights[0][piece] * self.weights[1][piece]
        if self.variance is None:
            return product
        return product * self.variance[0].at(piece).variances[self.variance[1]]


class Sources:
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
        self._gains: dict[int, WhiteNoise] = {}  # g², by the term that has the gain g

    def noise_of(self, channel: str) -> NoiseModel:
        return self._observation.channels[channel].noise

    def window_spectra(self) -> Array:
        """The spectra (window, window, L) between the windows that have been met."""
        every, top = list(self._windows.values()), self._pair.first.lmax + self._pair.second.lmax
        return windows.spectra(
            lambda at: [one.values(at) for one in every], self._observation.nside, top
        )

    def powers_of_weights(self) -> dict[int, float]:
        """The integral of (w1 w2)² over the sphere, for each window that holds no noise."""
        nside = self._observation.nside
        return {
            number: healpix.pixel_area(nside)
            * sum(np.sum(one.values(at) ** 2) for at in healpix.pieces(healpix.pixel_count(nside)))
            for number, one in enumerate(self._windows.values())
            if one.variance is None
        }

    def _signal(self, a: Field, c: Field) -> CovarianceSource:
        nine = self._spectra(a.channel, c.channel)
        matrices = nine[[[NINE.index(Spectrum(x, y)) for y in TEB] for x in TEB]].transpose(2, 0, 1)
        return CovarianceSource(*self._amplitudes(matrices, a, c), self._window(a, c, None), 1.0)

    def _noise(self, a: Field, c: Field, part: int | None = None) -> list[CovarianceSource]:
        """The sources of the noise in the mean of the splits, or in one of its `distinct_parts`."""
        if a.channel != c.channel or a.polarised != c.polarised:
            return []
        noise = self.noise_of(a.channel)
        noise = noise if part is None else noise.distinct_parts[part]
        terms = []
        if white := noise.within_pixels:
            unit = np.tile(np.eye(len(TEB)), (self._observation.lmax + 1, 1, 1))
            terms.append((white, unit, healpix.pixel_area(self._observation.nside)))
        for term in noise.correlated.values():
            if isinstance(term, ModulatedNoise):
                gain = self._gains.setdefault(id(term), WhiteNoise(term.gain))
                terms.append((gain, TEB.matrices(self._modulated(a.channel, term)), 1.0))
        return [
            CovarianceSource(
                *self._amplitudes(matrices, a, c), self._window(a, c, number), ratio * factor
            )
            for variance, matrices, factor in terms
            for number, ratio in [self._variance(variance, a.polarised)]
        ]

    def _amplitudes(self, matrices: Array, a: Field, c: Field) -> tuple[int | None, int | None]:
        entry = slice(None), TEB.index(a.plain), TEB.index(c.plain)
        turned = (_TURN @ matrices - matrices @ _TURN.T) / 2
        return self._number(matrices[entry]), self._number(turned[entry])

    def _number(self, values: Array) -> int | None:
        if not values.any():
            return None
        number = self._numbers.setdefault(values.tobytes(), len(self.amplitudes))
        if number == len(self.amplitudes):
            self.amplitudes.append(values.copy())
        return number

    def _variance(self, white: WhiteNoise, polarised: bool) -> tuple[int, float]:
        if (key := (id(white), polarised)) not in self._variances_met:
            self._variances_met[key] = self._find_variance(white, polarised)
        return self._variances_met[key]

    def _find_variance(self, white: WhiteNoise, polarised: bool) -> tuple[int, float]:
        """Most variances differ from an earlier one by a factor alone, which spares a transform."""
        for number, known in enumerate(self._variances):
            if (ratio := white.ratio(polarised, *known)) is not None:
                return number, ratio
        self._variances.append((white, polarised))
        return len(self._variances) - 1, 1.0

    def _window(self, a: Field, c: Field, variance: int | None) -> int:
        sides = (self._pair.first.weights[a.channel], a), (self._pair.second.weights[c.channel], c)
        key = *sorted((fingerprint(w), w.ndim > 1 and f.polarised) for w, f in sides), variance
        if key not in self._windows:
            first, second = (pixels.of_spin(weight, field.polarised) for weight, field in sides)
            noise = None if variance is None else self._variances[variance]
            self._windows[key] = _Window((first, second), noise)
        return list(self._windows).index(key)
