"""The narrow-kernel approximation (NKA), with the spectra as the weights couple them.

It is the formula of `mcsim.covariance.contraction`, with each spectrum C replaced by
M C / <w1 w2>, where M is the mode-coupling matrix between the two weights.
"""

from mcsim.cache import Arrays, SetupCache, step
from mcsim.covariance import contraction
from mcsim.covariance.pair import ModelCovariance, Pair
from mcsim.sphere.coupling import Master


def covariance(pair: Pair, cache: SetupCache) -> ModelCovariance:
    return ModelCovariance.unpack(cache.once(_covariance, pair))


@step("narrow_kernel covariance", version=1, shapes_samples=False)
def _covariance(pair: Pair) -> Arrays:
    (first, second), observation = pair.weights, pair.observation
    coupled = pair.first.coupled_signal
    if coupled is None or not pair.is_same:
        lmax = max(pair.first.filter.lmax, pair.second.filter.lmax)
        coupled = Master.of(first, second, lmax, observation.lmax).apply(observation.signal)
    return contraction.covariance("narrow_kernel", pair, coupled * len(first) / (first @ second))
