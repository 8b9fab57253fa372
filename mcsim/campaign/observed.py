"""The maps that `estimate` is given: which is whose, and what is wrong with them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mcsim.api.channel_maps import ChannelChecks, by_name, require_in_order
from mcsim.api.experiment import Experiment
from mcsim.api.given_maps import GivenMaps
from mcsim.api.map_checks import MapChecks
from mcsim.arrays import Array
from mcsim.config.definition import Campaign
from mcsim.errors import InputError, about
from mcsim.estimators.base import Spec
from mcsim.wording import counted


def read(maps: Any, campaign: Campaign) -> dict[str, list[GivenMaps]]:
    """The map of each split, by channel."""
    channels, splits = campaign.settings.every_channel, campaign.settings.splits
    if named := by_name(maps, campaign.settings.size().fields, list(channels)):
        items = {name: _flat(one) for name, one in named.items()}
        for name, own in items.items():
            with about(f"{campaign.name}: for {name}"):
                _require_count(len(own), [name], splits)
    else:
        flat = _flat(maps)
        with about(campaign.name):
            _require_count(len(flat), list(channels), splits)
            items = {name: flat[i * splits : (i + 1) * splits] for i, name in enumerate(channels)}
            require_in_order(items)
    antenna = any(one.frequency_ghz or one.bandpass for one in channels.values())
    given = {name: [GivenMaps.read(item, antenna) for item in own] for name, own in items.items()}
    for one in (one for own in given.values() for one in own):
        if one.values.ndim > 2:
            raise InputError(f"{one.name} is a stack. Give one map, or use `mcsim.build`.")
    return given


def checked(
    given: Mapping[str, list[GivenMaps]],
    stokes: str,
    experiment: Experiment,
    specs: Mapping[str, Spec],
) -> tuple[dict[str, Array], list[str], list[str]]:
    """Each channel's maps (split, T Q U, pixel), with the notes and the warnings about them."""
    kept = {name: experiment.kept(specs.values(), name) for name in given}
    maps, notes, warnings = {}, [], []
    for name, own in given.items():
        splits = [one.thermodynamic(experiment.passbands.get(name)) for one in own]
        notes += [f"{one.name}{f' ({name})' * bool(name)}: {one.description}" for one in splits]
        checks = MapChecks(experiment.model.channels[name], kept[name])
        maps[name] = np.array(
            [one.only(stokes).on_grid(kept[name], experiment.frame, stokes) for one in splits]
        )
        with about(name and f"in {name}"):
            warnings += checks.require_distinct(maps[name], stokes)
        for one, values in zip(splits, maps[name], strict=True):
            warnings += checks.doubts(one.name, values, stokes)
    stacks = {name: values[None] for name, values in maps.items()}
    return maps, notes, warnings + ChannelChecks(experiment, kept).doubts(stacks, stokes)


def _flat(maps: Any, deepest: int = 2) -> list[Any]:
    """The maps of a list or an array, which may be by channel and then by split."""
    nested = isinstance(maps, list | tuple) or (isinstance(maps, np.ndarray) and maps.ndim > 2)
    is_t_q_u = deepest < 2 and nested and all(getattr(one, "ndim", 0) == 1 for one in maps)
    if not (nested and deepest) or is_t_q_u:
        return [maps]
    return [one for part in maps for one in _flat(part, deepest - 1)]


def _require_count(count: int, channels: list[str], splits: int) -> None:
    if count == len(channels) * splits:
        return
    if len(channels) == 1:
        raise InputError(
            f"noise.splits is {splits}, but {counted(count, 'map')} came. Give one map per split, "
            f"or set noise.splits = {count}."
        )
    raise InputError(
        f"{len(channels)} channels in {counted(splits, 'split')} need {len(channels) * splits} "
        f"maps, but {count} came. Give them by channel, in the order {', '.join(channels)}, and "
        "then by split."
    )
