"""Draw one realisation of a campaign as maps, for `mcsim simulate`."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from mcsim.assembly.experiment import realisation_number
from mcsim.assembly.inputs import Inputs
from mcsim.assembly.maps.noise_content import require_noise_as_stated
from mcsim.base.arrays import Array
from mcsim.base.cache import SetupCache
from mcsim.base.errors import about
from mcsim.campaign.setting_up import observe, require_memory
from mcsim.config import file, inputs
from mcsim.config.decoding import encode
from mcsim.config.file import CampaignLike, Overrides, PathLike
from mcsim.config.keys import ObservationSettings
from mcsim.io.disk import protect_inputs
from mcsim.io.maps import write_sky_map
from mcsim.io.objects import with_marks
from mcsim.parallel.session import session


def simulate(
    campaign: CampaignLike,
    index: int,
    out: PathLike | None,
    *,
    overrides: Overrides,
    quiet: bool,
) -> Array:
    """Return the maps of realisation `index`, and write them to files if `out` is given.

    See `mcsim.simulate` for the details.
    """
    index = realisation_number(index)
    with session(quiet, resumable=False) as work:
        definition = file.read(campaign, overrides)
        paths = map_paths(Path(out), definition.settings) if out else {}
        for path in paths.values():
            protect_inputs(path, encode(definition.settings), [definition.name])
        skies = replace(definition, specs={})  # no estimator is built, so none needs memory
        with about(definition.name):
            inputs.checksums(definition.settings)
        require_memory(skies, 0.0, work)
        experiment = observe(skies, Inputs(skies.settings), SetupCache(), work)
        seed, channels = definition.settings.run.seed, experiment.model.channels
        with about(definition.name):
            require_noise_as_stated(experiment, definition.specs.values())
            simulator = experiment.simulator(seed, definition.specs.values())
            maps = {name: simulator.alone(index, name) for name in channels}
        for name, channel in channels.items():
            maps[name][..., channel.hits == 0] = np.nan
        grid, marks = experiment.model.grid, experiment.marks
        for (name, split), path in paths.items():
            cards: dict[str, str | int] = {"SEED": str(seed), "INDEX": index, "SPLIT": split}
            cards |= {"CHANNEL": name} if name else {}
            if marks.filtered is not None:
                cards["FILTERED"] = channels[name].map_filter is not None
            values, frame = with_marks(maps[name][split], marks), experiment.frame
            work.team.on_root(
                partial(write_sky_map, path, values, grid=grid, frame=frame, cards=cards)
            )
    first, *others = maps.values()
    return with_marks(grid.shaped(np.stack([first, *others]) if others else first), marks)


def map_paths(path: Path, settings: ObservationSettings) -> dict[tuple[str, int], Path]:
    """Return the path of the map file for each (channel, split)."""
    ending = "".join(path.suffixes[-2:] if path.suffix == ".gz" else path.suffixes[-1:])
    stem, splits = path.name.removesuffix(ending), settings.splits
    paths = {}
    for name in settings.every_channel:
        for split in range(splits):
            of_channel = f"_{name}" if name else ""
            of_split = f"_split{split}" if splits > 1 else ""
            paths[name, split] = path.parent / f"{stem}{of_channel}{of_split}{ending}"
    return paths
