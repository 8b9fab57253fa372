"""The scalar approximation of Efstathiou (2006): the spectra are flat across the coupling.

It is the formula of `mcsim.covariance.contraction`, with the signal's own spectra in it.
"""

from mcsim.base.arrays import Arrays
from mcsim.base.cache import SetupCache, step
from mcsim.covariance import contraction
from mcsim.covariance.pair import ModelCovariance, Pair


def covariance(pair: Pair, cache: SetupCache) -> ModelCovariance:
    return ModelCovariance.unpack(cache.once(_covariance, pair))


@step("scalar covariance", version=1, shapes_samples=False)
def _covariance(pair: Pair) -> Arrays:
    fields, signal = pair.observation.fields, pair.observation.signal
    return contraction.covariance(
        "scalar", pair, lambda a, c: fields.nine(signal, a, c), lambda _, term: term.spectra
    )
