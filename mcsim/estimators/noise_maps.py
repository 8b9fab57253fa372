"""A noise bias that is the mean over noise maps which were made elsewhere."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mcsim.base.arrays import Arrays
from mcsim.base.cache import Tasks, step
from mcsim.estimators.base import BuiltEstimator, NoiseMaps
from mcsim.sphere.wick import Schedule


@dataclass(frozen=True)
class Measuring:
    """An estimator that subtracts nothing, with what tells its band powers from any other's."""

    estimator: BuiltEstimator
    fingerprint: str


@step("bias of the noise maps", version=1)
def band_powers(measuring: Measuring, maps: NoiseMaps) -> Tasks[Arrays]:
    """The band powers of each noise map, as "powers" (spectrum, band, map).

    They are zero between two channels, whose noise is taken to be independent.
    """
    estimator = measuring.estimator
    schedule = Schedule(maps.count, estimator.observation.nside, estimator.observation.lmax)
    within = np.array([a.channel == b.channel for a, b in estimator.layout.spectra])

    def work(task: int) -> Arrays:
        batches = maps.batches(index for batch in schedule.batches(task) for index in batch)
        powers = [estimator.measure(batch)[..., batch.wanted] for batch in batches]
        return {"powers": np.concatenate(powers, axis=2) * within[:, None, None]}

    def combine(pieces: Iterator[Arrays]) -> Arrays:
        return {"powers": np.concatenate([piece["powers"] for piece in pieces], axis=2)}

    return Tasks(schedule.tasks, work, combine)
