"""The maps that `estimate` is given: which is whose, and what is wrong with them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mcsim.api.channel_maps import ChannelChecks, by_name, require_in_order
from mcsim.api.experiment import Estimators
from mcsim.api.given_maps import GivenMaps
from mcsim.api.map_checks import MapChecks
from mcsim.api.premasked import unweighted
from mcsim.arrays import Array
from mcsim.config.definition import Campaign
from mcsim.errors import InputError, about
from mcsim.sphere.labels import fields_in, stokes_of
from mcsim.wording import counted


def read(maps: Any, campaign: Campaign) -> dict[str, list[GivenMaps]]:
    """The map of each split, by channel."""
    channels, splits = campaign.settings.every_channel, campaign.settings.splits
    with about(campaign.name):
        items = by_name(maps, campaign.settings.size().fields, list(channels))
        if items is None:
            require_in_order(items := _by_place(maps, list(channels), splits))
        for name, own in items.items():
            with about(name and f"for {name}"):
                items[name] = _by_split(own, splits, lone=not name)
    antenna = any(one.frequency_ghz or one.bandpass for one in channels.values())
    given = {name: [GivenMaps.read(item, antenna) for item in own] for name, own in items.items()}
    for one in (one for own in given.values() for one in own):
        if one.values.ndim > 2:
            raise InputError(f"{one.name} is a stack. Give one map, or use `mcsim.build`.")
    return given


def checked(
    given: Mapping[str, list[GivenMaps]],
    stokes: str,
    estimators: Estimators,
) -> tuple[dict[str, Array], list[str], list[str]]:
    """Each channel's maps (split, T Q U, pixel), with the notes and the warnings about them."""
    experiment, specs = estimators.experiment, estimators.specs
    kept = {name: experiment.kept(specs.values(), name) for name in given}
    maps, notes, warnings = {}, [], []
    used = stokes_of(field for one in specs.values() for field in fields_in(one.layout.spectra))
    read = "".join(name for name in stokes if name in used)
    for name, own in given.items():
        splits = [one.thermodynamic(experiment.passbands.get(name)) for one in own]
        notes += [f"{one.name}{f' ({name})' * bool(name)}: {one.description}" for one in splits]
        checks = MapChecks(experiment.model.channels[name], kept[name])
        maps[name] = np.array(
            [one.only(stokes).on_grid(kept[name], experiment.frame, stokes) for one in splits]
        )
        if any(flags := [bool(one.premasked) for one in splits]):
            built = [estimators[other] for other in specs]
            maps[name] = unweighted(maps[name], np.array(flags), built, name)
            notes.append(f"{f'{name}: ' * bool(name)}premasked, so the weight is not applied again")
        with about(name and f"in {name}"):
            if checks.require_distinct(maps[name], stokes):  # but warn only of those in use
                warnings += checks.require_distinct(maps[name], read)
        for one, values in zip(splits, maps[name], strict=True):
            warnings += checks.doubts(one.name, values, stokes)
    stacks = {name: values[None] for name, values in maps.items()}
    return maps, notes, warnings + ChannelChecks(experiment, kept).doubts(stacks, stokes)


def _is_nested(maps: Any) -> bool:
    return isinstance(maps, list | tuple) or (isinstance(maps, np.ndarray) and maps.ndim > 2)


def _by_place(maps: Any, channels: list[str], splits: int) -> dict[str, Any]:
    """Each channel's part of a list or an array, which is flat or has an entry for each."""
    if len(channels) == 1:
        return {channels[0]: maps}
    items = list(maps) if _is_nested(maps) else [maps]
    if len(items) == len(channels) and (splits == 1 or all(map(_is_nested, items))):
        return dict(zip(channels, items, strict=True))
    if len(items) == len(channels) * splits:
        return {name: items[i * splits : (i + 1) * splits] for i, name in enumerate(channels)}
    raise InputError(
        f"{len(channels)} channels in {counted(splits, 'split')} need {len(channels) * splits} "
        f"maps, but {len(items)} came. Give them by channel, in the order {', '.join(channels)}, "
        "and then by split."
    )


def _by_split(maps: Any, splits: int, lone: bool) -> list[Any]:
    """The list of a `lone` unnamed channel is of splits. Another's may be of its T, Q and U."""
    items = list(maps) if _is_nested(maps) else [maps]
    if splits == 1 and not lone and all(getattr(one, "ndim", 0) == 1 for one in items):
        return [maps]
    if len(items) != splits:
        raise InputError(
            f"noise.splits is {splits}, but {counted(len(items), 'map')} came. Give one map per "
            f"split, or set noise.splits = {len(items)}."
        )
    return items
