"""The maps of an observation's channels as a user gives them: by name, or along an axis."""

import itertools
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mcsim.api.experiment import Experiment
from mcsim.api.given_maps import GivenMaps
from mcsim.api.map_checks import spread_of
from mcsim.arrays import Array
from mcsim.errors import InputError
from mcsim.estimators.selection import require_channel
from mcsim.observation.simulator import Simulator
from mcsim.sphere.labels import STOKES, Fields

_SAMPLE_PIXELS = 4000
_LEAST_CONTRAST = 0.25  # between the logarithms of two channels' roughness, for a swap to show


def by_name(maps: Any, fields: Fields, needed: Sequence[str]) -> dict[str, Any] | None:
    """The needed entries of a table of maps by channel; None if `maps` is no such table."""
    if not (fields.are_named and isinstance(maps, Mapping) and "file" not in maps):
        return None
    for name in maps:
        require_channel(name, fields)
    if missing := [name for name in needed if name not in maps]:
        raise InputError(f"the maps of the channel {missing[0]!r} are missing. Add them.")
    return {name: maps[name] for name in needed}


def read_channels(maps: Any, experiment: Experiment, needed: Sequence[str]) -> dict[str, GivenMaps]:
    """The maps (..., [split,] Stokes, pixel) of each channel that is needed."""
    fields, antenna = experiment.model.fields, bool(experiment.passbands)
    if named := by_name(maps, fields, needed):
        return {name: GivenMaps.read(one, antenna) for name, one in named.items()}
    channels, given = fields.channels, GivenMaps.read(maps, antenna)
    if len(channels) == 1:
        return {channels[0]: given}
    has_splits = experiment.model.splits > 1
    axis = given.values.ndim - 3 - has_splits
    if axis < 0 or given.values.shape[axis] != len(channels):
        raise InputError(
            f"the observation has {len(channels)} channels, so the maps need the axes (..., "
            f"channel, {'split, ' * has_splits}Stokes, pixel), with {', '.join(channels)} along "
            "the channel axis. Or give a dict of maps by channel."
        )
    if axis == 0 and isinstance(maps, list | tuple):
        require_in_order(dict(zip(channels, maps, strict=True)))
    return {name: given.at(axis, channels.index(name), f"the map of {name}") for name in needed}


def require_in_order(files: Mapping[str, Any]) -> None:
    """Raises InputError if the files bear their channels' names, and one is out of its place."""
    called = [
        (name, _channels_in(path, files)) for name, own in files.items() for path in _paths(own)
    ]
    if set().union(*(names for _, names in called)) != set(files):
        return
    in_all = set.intersection(*(names for _, names in called))
    for channel, names in called:
        if (others := sorted(names - in_all)) and channel not in others and channel not in in_all:
            raise InputError(
                f"a map whose name has {others[0]!r} in it stands in the place of {channel!r}. "
                f"Give the maps by channel, in the order {', '.join(files)}, and then by split."
            )


def _paths(given: Any) -> list[Path]:
    if isinstance(given, list | tuple):
        return [path for one in given for path in _paths(one)]
    path = given.get("file") if isinstance(given, Mapping) else given
    return [Path(path)] if isinstance(path, str | os.PathLike) else []


def _channels_in(path: Path, channels: Iterable[str]) -> set[str]:
    """Those that stand as whole words in its name; of "f90" and "f90_b", only the longer."""
    found = [k for k in channels if re.search(rf"(?<![^\W_]){re.escape(k)}(?![^\W_])", path.name)]
    return {name for name in found if not any(name in other != name for other in found)}


@dataclass(frozen=True)
class ChannelChecks:
    """What is wrong with maps (realisation, split, Stokes, pixel) that shows between channels."""

    experiment: Experiment
    kept: Mapping[str, Array]  # (Stokes, pixel), by channel

    def doubts(self, stacks: Mapping[str, Array], stokes: str) -> list[str]:
        """Warnings of swapped maps. Raises InputError if two noisy channels have the same map."""
        if len(stacks) < 2:
            return []
        rows = [STOKES.index(name) for name in stokes]
        found = {name: self._roughness(name, stack[0], rows) for name, stack in stacks.items()}
        expected = {name: self._expected[name][rows] for name in stacks}
        swaps = []
        for a, b in itertools.combinations(stacks, 2):
            self._require_distinct(a, b, stacks, rows[-1])
            seen, wanted = (np.nan_to_num(one[a] - one[b]) for one in (found, expected))
            if _size(wanted) > _LEAST_CONTRAST and 3 * _size(seen + wanted) < _size(seen - wanted):
                swaps.append((_size(seen + wanted) / _size(wanted), a, b))
        return [
            f"the maps of {a} and {b} look swapped: from pixel to pixel, each varies as the other "
            "should. Check their order, and the noise levels of the two channels"
            for _, a, b in sorted(swaps)[:1]
        ]

    def _require_distinct(self, a: str, b: str, stacks: Mapping[str, Array], row: int) -> None:
        at, channels = self._samples[a][row], self.experiment.model.channels
        first, second = stacks[a][:, :, None, row, at], stacks[b][:, None, :, row, at]
        same = (first == second).all(axis=-1) & first.any(axis=-1)
        if same.any() and (channels[a].noise.terms or channels[b].noise.terms):
            raise InputError(
                f"the channels {a} and {b} are given the same map, whose noise would pass for "
                "signal. Give each its own."
            )

    def _roughness(self, name: str, splits: Array, rows: Sequence[int]) -> Array:
        """The logarithm of the typical step between neighbours, which noise and beam decide."""
        steps = [
            splits[:, row, at + 1] - splits[:, row, at]
            for row in rows
            for at in [self._samples[name][row]]
        ]
        return np.log([(one.size and spread_of(one).mean()) or np.nan for one in steps])

    @cached_property
    def _samples(self) -> dict[str, list[Array]]:
        """By channel and Stokes parameter, some kept pixels whose next one is kept too."""
        both = {k: [np.flatnonzero(row[:-1] & row[1:]) for row in v] for k, v in self.kept.items()}
        return {
            name: [at[:: 1 + len(at) // _SAMPLE_PIXELS].copy() for at in rows]
            for name, rows in both.items()
        }

    @cached_property
    def _expected(self) -> dict[str, Array]:
        """The roughness of one sky of the model."""
        skies = Simulator(self.experiment.model, 0, list(self.experiment.components.values()))
        rows = range(len(STOKES))
        with suppress(InputError):  # a pickle may have lost the users' filter
            return {name: self._roughness(name, skies.alone(0, name), rows) for name in self.kept}
        return {name: np.full(len(STOKES), np.nan) for name in self.kept}


def _size(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
