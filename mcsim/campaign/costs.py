"""What a campaign's set-up and each of its estimators cost, from the counts of their operations."""

import dataclasses

import h5py
from msgspec import structs

from mcsim.config.definition import Campaign
from mcsim.costs import effort
from mcsim.estimators.base import Spec
from mcsim.parallel.session import Session
from mcsim.results.layout import estimator_path
from mcsim.sphere.wick import MOST_TASKS


def of_setup(campaign: Campaign, sky_fraction: float, session: Session) -> float:
    """About how many seconds the set-up will take on these ranks, or 0 on a GPU."""
    if campaign.settings.run.backend != "cpu":
        return 0.0
    counts, typical = effort.effort(campaign, sky_fraction, 0), effort.typical_seconds(campaign)
    work = counts.serial + counts.shared * (1 / min(session.team.size, MOST_TASKS))
    return work.seconds(typical) / session.threads


def write(file: h5py.File, campaign: Campaign) -> None:
    """Store the seconds of a realisation and of the set-up, for each estimator if it were alone."""
    fraction, typical = float(file["sky"].attrs["sky_fraction"]), effort.typical_seconds(campaign)
    specs = {name: _as_chosen(spec, file) for name, spec in campaign.specs.items()}
    for name, spec in specs.items():
        if all(leaf.config.kind != "custom" for leaf in spec.leaves):
            alone = {one: specs[one] for one in filter(_with_inputs(spec).__contains__, specs)}
            counts = effort.effort(dataclasses.replace(campaign, specs=alone), fraction, 0)
            works = counts.realisation, counts.serial + counts.shared
            file[estimator_path(name)].attrs["seconds"] = [one.seconds(typical) for one in works]


def _as_chosen(spec: Spec, file: h5py.File) -> Spec:
    """An iterative estimator with the number of steps that it arrived at."""
    chosen = file[estimator_path(spec.name)]["chosen"].attrs
    steps = [int(count) for key, count in chosen.items() if key.startswith("steps_")]
    if not steps:
        return spec
    return dataclasses.replace(spec, config=structs.replace(spec.config, steps=max(steps)))


def _with_inputs(spec: Spec) -> set[str]:
    return {spec.name}.union(*map(_with_inputs, spec.inputs.values()))
