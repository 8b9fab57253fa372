"""Sorts a user's maps by channel, sky and split, however the user has arranged them."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mcsim.assembly.maps.facts import Facts
from mcsim.assembly.maps.given import GivenMaps, as_source, names_a_file, single_maps
from mcsim.base.arrays import Array
from mcsim.base.errors import InputError, about
from mcsim.base.wording import counted
from mcsim.config.plain import is_section
from mcsim.estimators.selection import require_channel
from mcsim.grids.grid import Grid
from mcsim.io.objects import require_read
from mcsim.io.source import Source
from mcsim.observation.model import ObservationModel
from mcsim.sphere.labels import STOKES, Fields


@dataclass(frozen=True)
class GivenSkies:
    """The user's maps for each channel, as arrays with the axes (sky, split, Stokes, pixel)."""

    channels: Mapping[str, GivenMaps]
    shape: tuple[int, ...]  # the user's leading axes, before they were flattened into one sky axis
    by_name: bool  # whether each map's channel is known from a name, and not only from the order

    @classmethod
    def read_stack(
        cls, maps: Any, model: ObservationModel, needed: Sequence[str], antenna: bool
    ) -> "GivenSkies":
        """Read any number of skies from one stack of maps, or from a dict of stacks by channel.

        One stack has the axes (..., channel, split, Stokes) and then those of a map. It has no
        channel axis if there is only one channel, and no split axis if there is only one split.
        Only the `needed` channels are kept. Rayleigh-Jeans units are allowed if `antenna` is true.
        """
        fields, splits, grid = model.fields, model.splits, model.grid
        channels = fields.channels
        if _is_by_channel(maps, fields):
            entries = _needed_entries(maps, fields, needed).items()
            by_channel = {name: GivenMaps.read(entry, grid, antenna) for name, entry in entries}
            return cls._of(by_channel, splits, by_name=True)
        stack = GivenMaps.read(maps, grid, antenna)
        if len(channels) == 1:
            return cls._of({channels[0]: stack}, splits, by_name=True)
        axes = ["channel", *(["split"] if splits > 1 else []), "Stokes"]
        channel_axis = stack.values.ndim - 1 - len(axes)
        if channel_axis < 0 or stack.values.shape[channel_axis] != len(channels):
            raise InputError(
                f"the observation has {len(channels)} channels, so the maps need the axes (..., "
                f"{', '.join(axes)}, {grid.axes})",
                f"Put {', '.join(channels)} along the channel axis, or give a dict of maps by "
                "channel",
                kind="wrong shape",
            )
        lists_channels = channel_axis == 0 and isinstance(maps, list | tuple)
        by_name = lists_channels and _are_named_after_channels(
            dict(zip(channels, maps, strict=True))
        )
        by_channel = {name: stack.at(channel_axis, channels.index(name)) for name in needed}
        return cls._of(by_channel, splits, by_name)

    @classmethod
    def read_one(
        cls, maps: Any, fields: Fields, splits: int, grid: Grid, antenna: bool
    ) -> "GivenSkies":
        """Read the maps of one sky, given as a dict by channel, a nested list or a flat list.

        A flat list holds all the splits of the first channel, then those of the second, and so on.
        A CAR file with axes before its Stokes axis counts as the list of its maps.
        """
        if _is_by_channel(maps, fields):
            given, by_name = _needed_entries(maps, fields, fields.channels), True
            entries = {name: _unpacked(entry, grid) for name, entry in given.items()}
        else:
            entries = _entries_by_position(_unpacked(maps, grid), fields.channels, splits, grid)
            by_name = _are_named_after_channels(entries)
        splits_by_channel = {}
        for name, entry in entries.items():
            with about(f"for {name}" if name else ""):
                listed = _list_of_splits(entry, splits, grid, may_list_stokes=bool(name))
            splits_by_channel[name] = [GivenMaps.read(split, grid, antenna) for split in listed]
        every_map = [split for listed in splits_by_channel.values() for split in listed]
        for split in every_map:
            if split.values.ndim > 2:
                raise InputError(
                    f"{split.name} is a stack of maps",
                    "Give one map, or apply an estimator from `mcsim.build` to the stack",
                    kind="wrong shape",
                )
        stokes = _common_stokes(every_map)
        by_channel = {
            name: GivenMaps.stacked([split.only(stokes) for split in listed])
            for name, listed in splits_by_channel.items()
        }
        return cls._of(by_channel, splits, by_name)

    @classmethod
    def _of(cls, by_channel: Mapping[str, GivenMaps], splits: int, by_name: bool) -> "GivenSkies":
        """Reshape each channel's maps to (sky, split, Stokes, pixel), and return a `GivenSkies`."""
        shapes = {maps.facts.shape for maps in by_channel.values()}
        if splits > 1 and any(shape[-1:] != (splits,) for shape in shapes):
            grid = next(iter(by_channel.values())).grid
            raise InputError(
                f"the observation has {splits} splits, so the maps need the axes (..., split, "
                f"Stokes, {grid.axes})",
                f"Put {splits} maps along the split axis. For T alone, give the Stokes axis "
                "the length 1",
                kind="wrong shape",
            )
        if len(shapes) > 1:
            raise InputError(
                "the channels have different numbers of maps",
                "Give every channel the same number of maps",
                kind="wrong shape",
            )
        channels = {
            name: replace(
                maps,
                values=maps.values.reshape(-1, splits, *maps.values.shape[-2:]),
                facts=_with_places(maps.facts.reshape(-1, splits), name),
            )
            for name, maps in by_channel.items()
        }
        shape = shapes.pop()
        return cls(channels, shape[:-1] if splits > 1 else shape, by_name)

    @property
    def stokes(self) -> str:
        """The Stokes parameters that every map holds."""
        return _common_stokes(list(self.channels.values()))

    @property
    def facts(self) -> list[Facts]:
        """The metadata of each map, such as its name and unit, as one flat list."""
        return [facts for maps in self.channels.values() for facts in maps.facts.flat]

    def stating(
        self, premasked: bool | None, band_limited: bool | None, filtered: bool | None
    ) -> "GivenSkies":
        """Return a copy of these maps, whose metadata are updated as by `Facts.stating`."""
        channels = {
            name: maps.with_facts(lambda facts: facts.stating(premasked, band_limited, filtered))
            for name, maps in self.channels.items()
        }
        return replace(self, channels=channels)


def _common_stokes(maps: Sequence[GivenMaps]) -> str:
    return "".join(name for name in STOKES if all(name in entry.stokes for entry in maps))


def _with_places(facts: Array, channel: str) -> Array:
    """Return the maps' metadata, each labelled with its position, such as "map 2, split 1".

    `facts` and the result have shape (sky, split). The labels are used in messages.
    """
    skies, splits = facts.shape
    placed = np.empty_like(facts)
    for (sky, split), map_facts in np.ndenumerate(facts):
        words = [f"map {sky}" if skies > 1 else "", channel, f"split {split}" if splits > 1 else ""]
        placed[sky, split] = replace(map_facts, place=", ".join(filter(None, words)))
    return placed


def _is_by_channel(maps: Any, fields: Fields) -> bool:
    """Return whether `maps` is a dict of maps by the names of the observation's channels."""
    return bool(fields.channel_names) and is_section(maps)


def _needed_entries(
    maps: Mapping[str, Any], fields: Fields, needed: Sequence[str]
) -> dict[str, Any]:
    """Take a dict of maps by channel name, and return it with only the `needed` channels."""
    for name in maps:
        require_channel(name, fields)
    for name in needed:
        if name not in maps:
            raise InputError(
                f"the maps of the channel {name!r} are missing",
                "Add them to the dict",
                kind="missing map",
            )
    return {name: maps[name] for name in needed}


def _unpacked(maps: Any, grid: Grid) -> Any:
    """Return `maps`, with each file that holds several maps replaced by those maps in order."""
    require_read(maps)
    if names_a_file(maps):
        in_file = np.array(single_maps(as_source(maps, "map"), grid), object)
        return list(in_file.flat) if in_file.size > 1 else maps
    if not isinstance(maps, list | tuple):
        return maps
    unpacked: list[Any] = []
    for entry in maps:
        parts = _unpacked(entry, grid)
        unpacked += parts if names_a_file(entry) and parts is not entry else [parts]
    return unpacked


def _is_list(maps: Any, grid: Grid) -> bool:
    """Return whether `maps` holds several maps: a list, or an array with an axis before Stokes."""
    is_stack = isinstance(maps, np.ndarray) and maps.ndim > 1 + len(grid.shape)
    return is_stack or isinstance(maps, list | tuple)


def _entries_by_position(
    maps: Any, channels: Sequence[str], splits: int, grid: Grid
) -> dict[str, Any]:
    """Divide a list of maps among the channels, and return the parts by channel name.

    The list has either one entry for each channel, or one for each split of each channel.
    """
    if len(channels) == 1:
        return {channels[0]: maps}
    entries = list(maps) if _is_list(maps, grid) else [maps]
    are_lists = all(_is_list(entry, grid) for entry in entries)
    if len(entries) == len(channels) and (splits == 1 or are_lists):
        return dict(zip(channels, entries, strict=True))
    if len(entries) == len(channels) * splits:
        return {
            name: entries[place * splits : (place + 1) * splits]
            for place, name in enumerate(channels)
        }
    raise InputError(
        f"{len(channels)} channels and {counted(splits, 'split')} need "
        f"{len(channels) * splits} maps, but {len(entries)} could be found in the input",
        f"Give the channels in the order {', '.join(channels)}, with each channel's splits "
        "together",
        kind="wrong number of maps",
    )


def _list_of_splits(maps: Any, splits: int, grid: Grid, may_list_stokes: bool) -> list[Any]:
    """Return one channel's maps as a list with an entry for each data split.

    If `may_list_stokes` is true and there is only one split, a list of single fields is read as the
    T, Q and U of that split.
    """
    entries = list(maps) if _is_list(maps, grid) else [maps]
    are_single_fields = all(getattr(entry, "ndim", 0) == len(grid.shape) for entry in entries)
    if splits == 1 and may_list_stokes and are_single_fields:
        return [maps]
    if len(entries) != splits:
        raise InputError(
            f"noise.splits is {splits}, but you gave {counted(len(entries), 'map')}",
            f"Give one map for each split, or set noise.splits = {len(entries)}",
            kind="wrong number of maps",
        )
    return entries


def _are_named_after_channels(entries: Mapping[str, Any]) -> bool:
    """Return whether the name of every map file includes the name of that map's channel.

    `entries` holds the user's maps, by channel.

    Raises
    ------
    InputError
        If the files are named after the channels, but a file is given for the wrong channel.
    """
    names_by_file = [
        (channel, _channels_in_name(path, entries))
        for channel, entry in entries.items()
        for path in _paths(entry)
    ]
    if set().union(*(names for _, names in names_by_file)) != set(entries):
        return False
    # A word that is in the name of every file says nothing about any one file.
    in_every_name = set.intersection(*(names for _, names in names_by_file))
    for channel, names in names_by_file:
        others = sorted(names - in_every_name)
        if others and channel not in names:
            raise InputError(
                f"the map given for the channel {channel!r} has {others[0]!r} in its file name",
                f"Give the channels in the order {', '.join(entries)}, with each channel's splits "
                "together",
                kind="swapped channels",
            )
    return all(channel in names - in_every_name for channel, names in names_by_file)


def _paths(entry: Any) -> list[Path]:
    """Return the paths of all the map files in `entry`, which is one map or nested lists of maps.

    Maps that are given as arrays are skipped.
    """
    if isinstance(entry, list | tuple):
        return [path for item in entry for path in _paths(item)]
    if isinstance(entry, Source):
        return [] if entry.is_array else [Path(entry.file)]
    path = entry.get("file") if isinstance(entry, Mapping) else entry
    return [Path(path)] if isinstance(path, str | os.PathLike) else []


def _channels_in_name(path: Path, channels: Iterable[str]) -> set[str]:
    """Return the channel names that occur as whole words in a file's name.

    If one match is a part of another, as "f90" is of "f90_b", only the longer match counts.
    """
    matches = [
        name
        for name in channels
        if re.search(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", path.name)
    ]
    return {name for name in matches if not any(name in other != name for other in matches)}
