"""The exact covariance of a Gaussian sky.

The covariance R of two filters' modes is applied to every mode of the second filter, and
`mcsim.sphere.wick` sums the results. With `probes` or `exact_accuracy`, random vectors stand for
the modes: see `mcsim.covariance.probed`.
"""

import math
from collections.abc import Iterator

from mcsim.cache import Arrays, SetupCache, Tasks, step
from mcsim.covariance import probed
from mcsim.covariance.operator import ModeCovariance
from mcsim.covariance.pair import ModelCovariance, Pair
from mcsim.filters.base import fields_of
from mcsim.sphere import wick
from mcsim.sphere.labels import TEB
from mcsim.sphere.matrix import BlockMatrix


def covariance(pair: Pair, cache: SetupCache) -> ModelCovariance:
    operator = ModeCovariance.of(pair)
    if operator.is_symmetric and pair.first.known_covariance:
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
def _of_spectra(operator: ModeCovariance) -> Tasks:
    """The covariance of the filtered spectra, which estimators with the same filters share."""
    first, second, symmetric = operator.first, operator.second, operator.is_symmetric
    units = wick.UnitModes(second.lmax, operator.observation.nside)

    def work(task: int) -> Arrays:
        sums = wick.Sums(TEB, units, task, first.lmax)
        for batch in units.batches(task):
            modes = units.modes(batch)
            # A symmetric matrix needs only its entries with l <= l'.
            lmax = math.isqrt(len(modes)) - 1 if symmetric else first.lmax
            for weight, responses in operator.responses(modes, fields_of(second), lmax):
                sums.add(batch, responses, weight)
        return sums.piece()

    def combine(pieces: Iterator[Arrays]) -> Arrays:
        matrix = wick.assemble(TEB, pieces, first.lmax, second.lmax)
        return (wick.mirrored(matrix) if symmetric else matrix).pack()

    return Tasks(units.tasks, work, combine)
