"""The narrow-kernel approximation (NKA), with the spectra as the weights couple them.

It is the formula of `mcsim.covariance.contraction`, with each spectrum C replaced by
M C / <w1 w2>, where M is the mode-coupling matrix between the two weights. For a noise N_l, each
weight is taken times its gain.
"""

import numpy as np

from mcsim.base.arrays import Array, Arrays
from mcsim.base.cache import SetupCache, step
from mcsim.base.fingerprint import fingerprint
from mcsim.covariance import contraction
from mcsim.covariance.pair import ModelCovariance, Pair
from mcsim.observation.noise.knee import ModulatedNoise
from mcsim.sphere.coupling import MasterCoupling
from mcsim.sphere.labels import NINE, SPECTRA
from mcsim.sphere.matrix import Spectra


def covariance(pair: Pair, cache: SetupCache) -> ModelCovariance:
    return ModelCovariance.unpack(cache.once(_covariance, pair))


@step("narrow_kernel covariance", version=1, shapes_samples=False)
def _covariance(pair: Pair) -> Arrays:
    first, second, observation = pair.first, pair.second, pair.observation
    fields, lmax = observation.fields, max(first.lmax, second.lmax)
    couplings: dict[str, MasterCoupling] = {}
    noises: dict[int, Array] = {}

    def spectra(a: str, c: str) -> Array:
        weights = first.weights[a], second.weights[c]
        if first.coupled_signal is not None and pair.is_same:
            coupled = fields.nine(first.coupled_signal, a, c)
        else:
            if (key := fingerprint(weights)) not in couplings:
                couplings[key] = MasterCoupling.of(*weights, lmax, observation.lmax, NINE)
            coupled = couplings[key].apply(fields.nine(observation.signal, a, c))
        return _over_mean_weight(coupled, weights, NINE)

    def noise_spectra(channel: str, term: ModulatedNoise) -> Array:
        if id(term) not in noises:
            gain = term.gain[:2]  # U has that of Q
            weights = first.weights[channel] * gain, second.weights[channel] * gain
            coupled = MasterCoupling.of(*weights, lmax, observation.lmax).apply(term.spectra)
            noises[id(term)] = _over_mean_weight(coupled, weights, SPECTRA)
        return noises[id(term)]

    return contraction.covariance("narrow_kernel", pair, spectra, noise_spectra)


def _over_mean_weight(coupled: Array, weights: tuple[Array, Array], labels: Spectra) -> Array:
    means = np.atleast_2d(weights[0]) @ np.atleast_2d(weights[1]).T / weights[0].shape[-1]
    mean = np.array([[means[-x.polarised, -y.polarised]] for x, y in labels])
    return np.divide(coupled, mean, out=np.zeros_like(coupled), where=mean > 0)
