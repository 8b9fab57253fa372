"""The maps of an observation's channels and splits, as a user arranges them."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mcsim.assembly.maps.given import Facts, GivenMaps
from mcsim.base.errors import InputError, about
from mcsim.base.wording import counted
from mcsim.estimators.selection import require_channel
from mcsim.sphere.labels import STOKES, Fields


@dataclass(frozen=True)
class Skies:
    """Maps with the axes (sky, split, Stokes, pixel), by channel."""

    channels: Mapping[str, GivenMaps]
    shape: tuple[int, ...]  # of the stack of skies, as it was given
    by_name: bool  # whether the user said which maps are whose

    @classmethod
    def read_stack(
        cls, maps: Any, fields: Fields, splits: int, needed: Sequence[str], antenna: bool
    ) -> "Skies":
        """Read maps (..., [channel,] [split,] Stokes, pixel), or a dict of them by channel."""
        channels = fields.channels
        if named := _by_name(maps, fields, needed):
            given = {name: GivenMaps.read(part, antenna) for name, part in named.items()}
            return cls._of(given, splits, by_name=True)
        stack = GivenMaps.read(maps, antenna)
        if len(channels) == 1:
            return cls._of({channels[0]: stack}, splits, by_name=True)
        axis = stack.values.ndim - 3 - (splits > 1)
        if axis < 0 or stack.values.shape[axis] != len(channels):
            raise InputError(
                f"the observation has {len(channels)} channels, so the maps need the axes (..., "
                f"channel, {'split, ' if splits > 1 else ''}Stokes, pixel), with "
                f"{', '.join(channels)} along the channel axis. Or give a dict of maps by channel."
            )
        is_list = axis == 0 and isinstance(maps, list | tuple)
        by_name = is_list and _bear_their_names(dict(zip(channels, maps, strict=True)))
        given = {name: stack.at(axis, channels.index(name)) for name in needed}
        return cls._of(given, splits, by_name)

    @classmethod
    def read_one(cls, maps: Any, fields: Fields, splits: int, antenna: bool) -> "Skies":
        """Read the maps of one sky, which may also be a flat list by channel and then by split."""
        items, by_name = _by_name(maps, fields, fields.channels), True
        if items is None:
            items = _by_place(maps, fields, splits)
            by_name = _bear_their_names(items)
        parts = {}
        for name, item in items.items():
            with about(name and f"for {name}"):
                item = _by_split(item, splits, lone=not name)
            parts[name] = [GivenMaps.read(split, antenna) for split in item]
        every = [split for channel in parts.values() for split in channel]
        if stacks := [split.name for split in every if split.values.ndim > 2]:
            raise InputError(f"{stacks[0]} is a stack. Give one map, or use `mcsim.build`.")
        stokes = _in_common(every)
        given = {
            name: GivenMaps.stacked([split.only(stokes) for split in channel])
            for name, channel in parts.items()
        }
        return cls._of(given, splits, by_name)

    @classmethod
    def _of(cls, given: Mapping[str, GivenMaps], splits: int, by_name: bool) -> "Skies":
        shapes = {maps.facts.shape for maps in given.values()}
        if splits > 1 and any(shape[-1:] != (splits,) for shape in shapes):
            raise InputError(
                f"the observation has {splits} splits, so the maps need the axes (..., split, "
                f"Stokes, pixel) with {splits} along the split axis. For T alone, the Stokes axis "
                "has length 1."
            )
        if len(shapes) > 1:
            raise InputError("the channels have different numbers of maps. Give each as many.")
        channels = {
            name: replace(
                maps,
                values=maps.values.reshape(-1, splits, *maps.values.shape[-2:]),
                facts=_placed(maps.facts.reshape(-1, splits), name),
            )
            for name, maps in given.items()
        }
        return cls(channels, shapes.pop()[: -1 if splits > 1 else None], by_name)

    @property
    def stokes(self) -> str:
        """The fields that all the maps hold."""
        return _in_common(list(self.channels.values()))

    @property
    def facts(self) -> list[Facts]:
        return [facts for maps in self.channels.values() for facts in maps.facts.flat]

    def stating(self, premasked: bool | None, band_limited: bool | None) -> "Skies":
        """Return the maps with these facts in place of their own, unless they are None."""
        if premasked is None and band_limited is None:
            return self
        channels = {
            name: maps.with_facts(lambda facts: facts.stating(premasked, band_limited))
            for name, maps in self.channels.items()
        }
        return replace(self, channels=channels)


def _in_common(parts: Sequence[GivenMaps]) -> str:
    return "".join(name for name in STOKES if all(name in part.stokes for part in parts))


def _placed(facts: np.ndarray, channel: str) -> np.ndarray:
    """Return the facts (sky, split), each with its place for messages."""
    skies, splits = facts.shape
    placed = np.empty_like(facts)
    for (sky, split), known in np.ndenumerate(facts):
        words = [f"map {sky}" if skies > 1 else "", channel, f"split {split}" if splits > 1 else ""]
        placed[sky, split] = replace(known, place=", ".join(filter(None, words)))
    return placed


def _by_name(maps: Any, fields: Fields, needed: Sequence[str]) -> dict[str, Any] | None:
    """Return the needed entries of a table of maps by channel; None if `maps` is no such table."""
    if not (fields.are_named and isinstance(maps, Mapping) and "file" not in maps):
        return None
    for name in maps:
        require_channel(name, fields)
    if missing := [name for name in needed if name not in maps]:
        raise InputError(f"the maps of the channel {missing[0]!r} are missing. Add them.")
    return {name: maps[name] for name in needed}


def _is_list(maps: Any) -> bool:
    return isinstance(maps, list | tuple) or (isinstance(maps, np.ndarray) and maps.ndim > 2)


def _by_place(maps: Any, fields: Fields, splits: int) -> dict[str, Any]:
    """Return each channel's part of a list or an array, which is flat or has an entry for each."""
    channels = fields.channels
    if len(channels) == 1:
        return {channels[0]: maps}
    items = list(maps) if _is_list(maps) else [maps]
    if len(items) == len(channels) and (splits == 1 or all(map(_is_list, items))):
        return dict(zip(channels, items, strict=True))
    if len(items) == len(channels) * splits:
        return {name: items[i * splits : (i + 1) * splits] for i, name in enumerate(channels)}
    raise InputError(
        f"{len(channels)} channels in {counted(splits, 'split')} need {len(channels) * splits} "
        f"maps, but {len(items)} came. Give them by channel, in the order {', '.join(channels)}, "
        "and then by split."
    )


def _by_split(maps: Any, splits: int, lone: bool) -> list[Any]:
    """Return a channel's splits. Unless it is `lone`, its list may be that of T, Q and U."""
    items = list(maps) if _is_list(maps) else [maps]
    if splits == 1 and not lone and all(getattr(item, "ndim", 0) == 1 for item in items):
        return [maps]
    if len(items) != splits:
        raise InputError(
            f"noise.splits is {splits}, but {counted(len(items), 'map')} came. Give one map per "
            f"split, or set noise.splits = {len(items)}."
        )
    return items


def _bear_their_names(files: Mapping[str, Any]) -> bool:
    """Return whether files are named for their channels. Raises InputError if one is misplaced."""
    called = [
        (name, _channels_in(path, files)) for name, own in files.items() for path in _paths(own)
    ]
    if set().union(*(names for _, names in called)) != set(files):
        return False
    in_all = set.intersection(*(names for _, names in called))
    for channel, names in called:
        if (others := sorted(names - in_all)) and channel not in others and channel not in in_all:
            raise InputError(
                f"a map whose name has {others[0]!r} in it stands in the place of {channel!r}. "
                f"Give the maps by channel, in the order {', '.join(files)}, and then by split."
            )
    return all(channel in names - in_all for channel, names in called)


def _paths(given: Any) -> list[Path]:
    if isinstance(given, list | tuple):
        return [path for one in given for path in _paths(one)]
    path = given.get("file") if isinstance(given, Mapping) else given
    return [Path(path)] if isinstance(path, str | os.PathLike) else []


def _channels_in(path: Path, channels: Iterable[str]) -> set[str]:
    """Those that stand as whole words in its name; of "f90" and "f90_b", only the longer."""
    found = [k for k in channels if re.search(rf"(?<![^\W_]){re.escape(k)}(?![^\W_])", path.name)]
    return {name for name in found if not any(name in other != name for other in found)}
