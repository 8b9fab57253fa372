"""Skies that `estimate` draws for itself, to rank a map among where it is given no simulations."""

import h5py
import numpy as np

from mcsim.api.experiment import Estimators
from mcsim.arrays import Array
from mcsim.campaign.samples import Hybrids
from mcsim.config.definition import Campaign
from mcsim.errors import Stopped
from mcsim.estimators.base import measure_all
from mcsim.observation.simulator import Simulator
from mcsim.results.layout import estimator_path
from mcsim.runtime import stopping
from mcsim.runtime.team import Team

_MOST_SKIES = 999
_FEWEST_SKIES = 199  # a rank among fewer is no better than a count of the modes
_SECONDS = 20  # of a typical core; they may also take as long as the set-up did
_FIRST_INDEX = 2**30  # beyond the skies of any campaign, one of which may be the map


def draw(
    campaign: Campaign, estimators: Estimators, prediction: h5py.File, team: Team
) -> dict[str, Array]:
    """Return each estimator's band powers (sky, spectrum, band) of the model's own Gaussian skies.

    All ranks share the work, and the first gets the result. It is empty if the skies would cost
    too much, or if the noise comes from files. A custom estimator, of unknown cost, is left out.
    """
    groups = {name: prediction[estimator_path(name)] for name in campaign.specs}
    seconds = {name: g.attrs["seconds"] for name, g in groups.items() if "seconds" in g.attrs}
    names = [name for name in campaign.row_lengths if name in seconds]
    if not names or any(noise.maps for noise in campaign.settings.noises):
        return {}
    each_sky, setup = np.sum([seconds[name] for name in names], axis=0)
    count = min(int(max(_SECONDS, setup) / each_sky), _MOST_SKIES)
    if count < _FEWEST_SKIES:
        return {}

    experiment, measuring = estimators.experiment, [estimators[name] for name in names]
    components = list(experiment.components.values())
    simulator = Simulator(experiment.model, campaign.settings.run.seed, components)
    start, stop = (_FIRST_INDEX + count * rank // team.size for rank in (team.rank, team.rank + 1))
    parts = []
    for batch in simulator.batches(range(start, stop)):
        parts.append([batch.rows(powers) for powers in measure_all(measuring, batch)])
        if stopping.requested():
            break
    if team.any(stopping.requested()):
        raise Stopped
    parts = [part for of_rank in team.gather(parts) for part in of_rank]
    if not parts:
        return {}
    rows = dict(zip(names, map(np.concatenate, zip(*parts, strict=True)), strict=True))
    rows = Hybrids.of(campaign, prediction, list(seconds)).complete(rows, count)
    return {name: rows[name].reshape(count, *campaign.layouts[name].shape) for name in rows}
