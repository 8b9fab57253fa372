"""The narrow-kernel approximation (NKA), with the spectra as the weights couple them.

It is the formula of `mcsim.covariance.contraction`, with each spectrum C replaced by
M C / <w1 w2>, where M is the mode-coupling matrix between the two weights.
"""

import numpy as np

from mcsim.arrays import Array
from mcsim.cache import Arrays, SetupCache, step
from mcsim.covariance import contraction
from mcsim.covariance.pair import ModelCovariance, Pair
from mcsim.fingerprint import fingerprint
from mcsim.sphere.coupling import Master
from mcsim.sphere.labels import NINE


def covariance(pair: Pair, cache: SetupCache) -> ModelCovariance:
    return ModelCovariance.unpack(cache.once(_covariance, pair))


@step("narrow_kernel covariance", version=1, shapes_samples=False)
def _covariance(pair: Pair) -> Arrays:
    first, second, observation = pair.first, pair.second, pair.observation
    fields, lmax = observation.fields, max(first.lmax, second.lmax)
    couplings: dict[str, Master] = {}

    def spectra(a: str, c: str) -> Array:
        weights = first.weights[a], second.weights[c]
        if first.coupled_signal is not None and pair.is_same:
            coupled = fields.nine(first.coupled_signal, a, c)
        else:
            if (key := fingerprint(weights)) not in couplings:
                couplings[key] = Master.of(*weights, lmax, observation.lmax, NINE)
            coupled = couplings[key].apply(fields.nine(observation.signal, a, c))
        means = np.atleast_2d(weights[0]) @ np.atleast_2d(weights[1]).T / weights[0].shape[-1]
        mean = np.array([[means[-x.polarised, -y.polarised]] for x, y in NINE])
        return np.divide(coupled, mean, out=np.zeros_like(coupled), where=mean > 0)

    return contraction.covariance("narrow_kernel", pair, spectra)
