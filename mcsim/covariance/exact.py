"""The exact covariance of a Gaussian sky.

The covariance R of two filters' modes is applied to every mode of the second filter, and
`mcsim.sphere.wick` sums the results. With `probes` or `exact_accuracy`, random vectors stand for
the modes: see `mcsim.covariance.probed`.
"""

import math
from collections.abc import Iterator

from mcsim.base.arrays import Arrays
from mcsim.base.cache import SetupCache, Tasks, step
from mcsim.covariance import probed
from mcsim.covariance.operator import ModeCovariance
from mcsim.covariance.pair import ModelCovariance, Pair
from mcsim.sphere import wick
from mcsim.sphere.matrix import BlockMatrix


def covariance(pair: Pair, cache: SetupCache) -> ModelCovariance:
    operator = ModeCovariance.of(pair)
    if operator.has_one_filter and pair.first.known_covariance and pair.second.known_covariance:
        of_spectra = pair.first.known_covariance
    elif pair.probing:
        return probed.covariance(pair, cache)
    else:
        of_spectra = BlockMatrix.unpack(cache.gather(_of_spectra, operator))
    return ModelCovariance.unpack(cache.once(_of_band_powers, pair, of_spectra))


@step("exact covariance", version=1, shapes_samples=False)
def _of_band_powers(pair: Pair, of_spectra: BlockMatrix) -> Arrays:
    return pair.propagate(of_spectra).pack()


@step("exact model", version=1, shapes_samples=False)
def _of_spectra(operator: ModeCovariance) -> Tasks[Arrays]:
    """The covariance of the filtered spectra, which estimators with the same filters share."""
    spectra, symmetric = (operator.rows, operator.columns), operator.is_symmetric
    lmax, probed_lmax = operator.limits
    units = wick.UnitModes(probed_lmax, operator.observation.nside)

    def work(task: int) -> Arrays:
        sums = wick.Sums(*spectra, units, task, lmax)
        for batch in units.batches(task):
            modes = units.modes(batch)
            # A symmetric matrix needs only its entries with l <= l'.
            reach = math.isqrt(len(modes)) - 1 if symmetric else lmax
            for weight, responses in operator.responses(modes, reach):
                sums.add(batch, responses, weight)
        return sums.piece()

    def combine(pieces: Iterator[Arrays]) -> Arrays:
        matrix = wick.assemble(*spectra, pieces, lmax, probed_lmax)
        return (wick.mirrored(matrix) if symmetric else matrix).pack()

    return Tasks(units.tasks, work, combine)
