"""Whether the users' code still does what it did, by drawing some stored realisations again.

A checksum of the source cannot see a changed argument of a partial, a closure, an imported module
or a data file. The samples themselves can.
"""

from pathlib import Path

import numpy as np

from mcsim.api.experiment import Estimators
from mcsim.arrays import Array
from mcsim.config.definition import Campaign
from mcsim.errors import InputError
from mcsim.observation.simulator import Simulator
from mcsim.runtime.finished import Finished

# Of the scatter. Single precision rounds this differently from one kind of processor to another.
_ROUNDING = 1e-3


def to_replay(campaign: Campaign, finished: Finished, extended: list[str]) -> list[str]:
    """The estimators whose stored samples would be set beside new ones from the users' code."""
    if campaign.settings.run.trust_code or not extended:
        return []
    stored = [name for name in campaign.specs if finished.records.get(name)]
    if campaign.settings.runs_code:
        return stored
    return [
        name for name in stored if name in extended and campaign.specs[name].config.kind == "custom"
    ]


def require_same_samples(
    out: Path, names: list[str], estimators: Estimators, simulator: Simulator, finished: Finished
) -> None:
    """Raises InputError unless the first stored batch of each estimator comes out again."""
    for first in sorted({min(finished.records[name]) for name in names}):
        here = [name for name in names if min(finished.records[name]) == first]
        count = min(finished.count(here, first), simulator.observation.batch_width)
        batch = next(simulator.batches(range(first, first + count)))
        for name in here:
            now = batch.rows(estimators[name].measure(batch))
            if not _alike(now, finished.rows(name, first, *now.shape)):
                raise InputError(
                    f"your code no longer gives the samples of {name!r} that {out} holds. Put back "
                    "what it uses, or give a new output folder. If it only draws random numbers of "
                    "its own, or only the processor has changed, set run.trust_code = true."
                )


def _alike(now: Array, stored: Array) -> bool:
    scale = stored.std(axis=0) + _ROUNDING * np.abs(stored) if len(stored) > 1 else np.abs(stored)
    return bool((np.abs(now - stored) <= _ROUNDING * scale).all())
