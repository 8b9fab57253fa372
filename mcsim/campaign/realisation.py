"""simulate: one realisation, as maps."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from mcsim.api.inputs import Inputs
from mcsim.api.observation import realisation_number
from mcsim.arrays import Array
from mcsim.cache import SetupCache
from mcsim.campaign.setting_up import observe, require_memory
from mcsim.config import file, inputs
from mcsim.config.decoding import encode
from mcsim.config.file import CampaignLike, Overrides, PathLike
from mcsim.errors import about
from mcsim.io.maps import write_sky_map
from mcsim.io.outputs import protect_inputs
from mcsim.runtime.session import session


def simulate(
    campaign: CampaignLike,
    index: int,
    out: PathLike | None = None,
    *,
    overrides: Overrides = None,
    quiet: bool = False,
) -> Array:
    """Draw one realisation of a campaign, as maps.

    Parameters
    ----------
    campaign, overrides, quiet
        As for `run`.
    index : int
        The realisation, from 0.
    out : path, optional
        A FITS file to write it to. Splits get ``_split0``, ``_split1`` before the ending.

    Returns
    -------
    ndarray, shape (split, 3, pixel)
        Unmasked T, Q and U in µK, with NaN where there are no hits. The split axis is always there.

    Raises
    ------
    InputError
        For bad input.

    Examples
    --------
    >>> mcsim.simulate({"sky": {"nside": 4}, "estimators": {"flat": {"kind": "pcl"}}}, 7).shape
    (1, 3, 192)
    """
    index = realisation_number(index)
    with session(quiet, resumable=False) as work:
        definition = file.read(campaign, overrides)
        for path in split_paths(Path(out), definition.settings.noise_keys.splits) if out else ():
            protect_inputs(path, encode(definition.settings), [definition.name])
        skies = replace(definition, specs={})  # no estimator is built, so none needs memory
        with about(definition.name):
            inputs.checksums(definition.settings)
        require_memory(skies, 0.0, work)
        experiment = observe(skies, Inputs(skies.settings), SetupCache(), work)
        simulator = experiment.simulator(definition.settings.run.seed, definition.specs.values())
        with about(definition.name):
            maps = simulator.alone(index)
        maps[..., experiment.model.hits == 0] = np.nan
        for split, path in enumerate(split_paths(Path(out), len(maps)) if out else ()):
            cards: dict[str, str | int] = {
                "SEED": str(definition.settings.run.seed),
                "INDEX": index,
                "SPLIT": split,
            }
            work.team.on_root(
                partial(write_sky_map, path, maps[split], frame=experiment.frame, cards=cards)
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
