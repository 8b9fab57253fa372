"""simulate: one realisation, as maps."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from mcsim.arrays import Array
from mcsim.campaign.experiment import Experiment, announce
from mcsim.campaign.observation import observe
from mcsim.campaign.running import Overrides, PathLike
from mcsim.config import file, inputs, needs
from mcsim.config.file import CampaignLike
from mcsim.errors import InputError, about
from mcsim.io.maps import write_sky_map
from mcsim.runtime.session import session
from mcsim.workshop import Workshop


def simulate(
    campaign: CampaignLike,
    index: int,
    out: PathLike | None = None,
    *,
    overrides: Overrides = None,
    quiet: bool = False,
) -> Array:
    """Realisation `index` as unmasked maps (split, 3, pixel) in µK; NaN where there are no hits.

    With `out` they are also written as FITS; splits get _split0, _split1 before its ending.
    """
    if not 0 <= index < 2**63:
        raise InputError(f"there is no realisation {index}. They count from 0.")
    with session(quiet) as work:
        definition = file.read(campaign, overrides)
        with about(definition.name):
            inputs.checksums(definition)
            needs.require_memory(replace(definition, layouts={}), 0.0, work)
            observation = observe(definition, Workshop())
            announce(observation, work)
            maps = Experiment(definition, observation, Workshop()).simulator.maps(index)
        maps[..., observation.sky.hits == 0] = np.nan
        for split, path in enumerate(split_paths(Path(out), len(maps)) if out else ()):
            cards: dict[str, str | int] = {
                "SEED": str(definition.settings.run.seed),
                "INDEX": index,
                "SPLIT": split,
            }
            work.team.lead(
                partial(write_sky_map, path, maps[split], frame=observation.frame, cards=cards)
            )
    return maps


def split_paths(path: Path, splits: int) -> list[Path]:
    ending = "".join(path.suffixes[-2:] if path.suffix == ".gz" else path.suffixes[-1:])
    stem = path.name.removesuffix(ending)
    return (
        [path]
        if splits == 1
        else [path.with_name(f"{stem}_split{i}{ending}") for i in range(splits)]
    )
