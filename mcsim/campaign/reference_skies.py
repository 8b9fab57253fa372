"""Skies that `estimate` draws for itself, to rank a map among where it is given no simulations."""

from dataclasses import replace

import h5py
import numpy as np

from mcsim.assembly.experiment import Estimators
from mcsim.base.arrays import Array
from mcsim.campaign.samples import Hybrids
from mcsim.config.definition import Campaign
from mcsim.costs.effort import effort, typical_seconds
from mcsim.estimators.base import measure_all
from mcsim.observation.simulator import Simulator
from mcsim.parallel.team import Team

_MOST_SKIES = 999
_FEWEST_SKIES = 199  # a rank among fewer is no better than a count of the modes
_SECONDS = 20  # of a typical core, or a quarter of the set-up; the fewest may take as long as that
_FIRST_INDEX = 2**30  # beyond the skies of any campaign, one of which may be the map


def draw(
    campaign: Campaign, estimators: Estimators, prediction: h5py.File, team: Team
) -> dict[str, Array]:
    """Return each estimator's band powers (sky, spectrum, band) of the model's own Gaussian skies.

    All ranks share the work, and the first gets the result. It is empty if the skies would cost
    too much. A custom estimator, of unknown cost, is left out.
    """
    specs = {
        name: spec
        for name, spec in campaign.specs.items()
        if all(leaf.config.kind != "custom" for leaf in spec.leaves)
    }
    if not specs:
        return {}
    campaign = replace(campaign, specs=specs)
    if not (count := _affordable(campaign, estimators.experiment.model.sky_fraction)):
        return {}

    names = list(campaign.row_lengths)
    experiment, measuring = estimators.experiment, [estimators[name] for name in names]
    components = list(experiment.components.values())
    simulator = Simulator(experiment.model, campaign.settings.run.seed, components)
    width, parts = experiment.model.batch_width, []
    mine = range(0, count, width)[team.rank :: team.size]
    for start in experiment.cache.progress.steps("skies to rank the map among", mine):
        indices = [_FIRST_INDEX + index for index in range(start, min(start + width, count))]
        for batch in simulator.batches(indices):
            parts.append([batch.rows(powers) for powers in measure_all(measuring, batch)])
    parts = [part for of_rank in team.gather(parts) for part in of_rank]
    if not parts:
        return {}
    rows = dict(zip(names, map(np.concatenate, zip(*parts, strict=True)), strict=True))
    rows = Hybrids.of(campaign, prediction, list(specs)).complete(rows, count)
    return {name: rows[name].reshape(count, *campaign.layouts[name].shape) for name in rows}


def _affordable(campaign: Campaign, sky_fraction: float) -> int:
    """How many skies to draw. Nothing is timed, so every machine draws as many."""
    work, typical = effort(campaign, sky_fraction, 0), typical_seconds(campaign)
    set_up, each = (work.serial + work.shared).seconds(typical), work.realisation.seconds(typical)
    if _FEWEST_SKIES * each > max(_SECONDS, set_up):
        return 0
    return int(np.clip(max(_SECONDS, set_up / 4) / each, _FEWEST_SKIES, _MOST_SKIES))
