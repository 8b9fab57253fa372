"""Finds the maps that were simulated elsewhere, in numbered files or in a stack of arrays.

Such maps are named by the keys sky.maps, noise.maps and foregrounds.NAME.maps.
"""

import itertools
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from msgspec.structs import replace

from mcsim.base.errors import InputError, about
from mcsim.base.wording import counted
from mcsim.config.inputs import source_id, with_sources
from mcsim.config.keys import Numbered, ObservationSettings, as_typed, key_in
from mcsim.config.observing import AnySettings
from mcsim.grids.grid import Grid
from mcsim.io.maps import maps_in
from mcsim.io.objects import PythonObject, held_array, shape_of
from mcsim.io.source import Source

# The first missing file marks the end of a set of maps. But if a file exists within this many
# numbers after it, the missing file is an error.
_LONGEST_GAP = 20


@dataclass(frozen=True)
class MapSet:
    """The user's simulated maps under one setting, such as noise.maps.

    There is a map for each realisation, split and channel. One CAR file may hold the maps of all
    channels or of all splits, along its leading axes (channel, split).
    """

    key: str
    numbered: Numbered  # the value of that key
    splits: int
    channels: tuple[str, ...]  # all the channels of the observation
    grid: Grid
    noise_of: str | None = None  # the channel whose noise the maps are; None for maps of a signal

    @property
    def is_noise(self) -> bool:
        """Whether the maps hold noise, and not the CMB or a foreground."""
        return self.noise_of is not None

    @property
    def is_signal_and_noise(self) -> bool:
        """Whether the maps hold both the sky and its noise, as sky.maps does with `with_noise`."""
        return bool(self.numbered.with_noise)

    @property
    def names_splits(self) -> bool:
        """Whether the maps are files whose path differs between data splits."""
        return not self.numbered.is_array and self._path(0, 0, "") != self._path(0, 1, "")

    @property
    def served_channels(self) -> tuple[str, ...]:
        """The frequency channels for which the user supplies these simulated maps."""
        return self.channels if self.noise_of is None else (self.noise_of,)

    @property
    def is_fixed(self) -> bool:
        """Whether all realisations use the same map, which is allowed only for a foreground."""
        if self.numbered.is_array:
            return "realisation" not in self._axes()
        return self._path(0, 0, "") == self._path(1, 0, "")

    def source(self, index: int, split: int, channel: str) -> Source:
        """Return the file or array of the map for one realisation, split and channel.

        The result has the options that the user gave for the whole set, such as `units`.
        """
        if self.numbered.count:
            index %= self.numbered.count
        find = self._array if self.numbered.is_array else self._path
        facts = {name: getattr(self.numbered, name) for name in Source.__struct_fields__}
        facts["file"] = find(index + self.numbered.first_index, split, channel)
        return Source(**facts)

    def one_map(self, index: int, split: int, channel: str) -> Source:
        """Return `source`, with `field` set if one file holds several channels or splits."""
        source = self.source(index, split, channel)
        if self._stacked == (1, 1):
            return source
        in_file = maps_in(source, self.grid)
        if in_file.size != math.prod(self._stacked):
            raise InputError(
                f"{source.file} holds {counted(in_file.size, 'map')}, unlike the first file",
                "Give files that all have the same axes",
                kind="wrong shape",
            )
        channels, splits = self._stacked
        return in_file.reshape(channels, splits)[
            self.channels.index(channel) % channels, split % splits
        ]

    def files(self, realisations: int) -> Iterator[tuple[str, str]]:
        """Yield a label and a path for each map needed to run this many realisations.

        For example, the label "noise.maps.3.0" means realisation 3 and split 0 of noise.maps. For a
        map in a Python array, the path is a placeholder (a `PythonObject`). A missing map raises
        InputError.
        """
        is_fixed = self.is_fixed
        for index in range(1 if is_fixed else self.numbered.count or realisations):
            for channel, split in itertools.product(self.served_channels, range(self.splits)):
                source = self.source(index, split, channel)
                if not (source.is_array or os.path.exists(source.file)):  # noqa: PTH110 (no raise)
                    raise self._missing(f"{source.file} is missing", index)
                key = f"{self.key}.{'fixed' if is_fixed else index}.{split}"
                yield f"{key}.{channel}" if channel else key, source.file

    def leading(self, most: int) -> int:
        """Return how many of the realisations 0, 1, 2 and so on have maps, but at most `most`."""
        if self.is_fixed or self.numbered.count:
            return most
        if self.numbered.is_array:
            return min(most, self._length_of_stack())
        return next((index for index in range(most) if not self._exists(index)), most)

    def count(self) -> int:
        """Return the number of realisations in the set: `count` if set, or else all that exist."""
        if self.numbered.count or self.numbered.is_array:
            return self.numbered.count or self._length_of_stack()
        count = next(index for index in itertools.count() if not self._exists(index))
        if count < 2 or any(map(self._exists, range(count, count + _LONGEST_GAP))):
            raise self._missing(f"{self._first_path(count)} is missing", count)
        return count

    def require_distinct_files(self) -> None:
        """Raise InputError if realisations, splits or channels would wrongly share one map file.

        The option `premasked` is refused too, and so are `count` for maps other than noise and
        `with_noise` for maps other than sky.maps.
        """
        key = as_typed(self.key)
        if self.numbered.count and not self.is_noise:
            raise InputError(
                f"{key} has `count`, but only noise maps can be used more than once",
                "Remove `count`",
            )
        if self.numbered.with_noise is not None and self.key != "sky.maps":
            raise InputError(
                f"{key} has `with_noise`, which applies only to {as_typed('sky.maps')}",
                f"Give maps of signal plus noise as {as_typed('sky.maps')}, or remove `with_noise`",
                kind="conflicting keys",
            )
        if self.numbered.premasked:
            raise InputError(
                f"{key} has `premasked`, which applies only to maps passed to `estimate`",
                "Remove `premasked`, and give maps that are not multiplied by a mask or weights",
            )
        if self.numbered.is_array:
            return
        paths_of_channels = {self._path(0, 0, channel) for channel in self.served_channels}
        if self.is_fixed and not self._is_foreground:
            cause, cure = "names one file only", "Put {index} where the number goes in its path"
        elif self.splits > self._stacked[1] and not self.names_splits:
            cause = "gives all splits one file, so its noise would stay in their cross-spectra"
            cure = "Put {split} in its path; the first split is 0"
        elif self._stacked[0] * len(paths_of_channels) < len(self.served_channels):
            cause, cure = "gives all channels one file", "Put {channel} in its path"
        else:
            return
        raise InputError(f"{key} {cause}", cure, kind="same map twice")

    def noise_id(self) -> object:
        """Return an identifier of these noise maps, to detect two channels that share them."""
        if not self.numbered.is_array:
            place = self.served_channels if self._stacked[0] > 1 else self.numbered.field
            return self._first_path(0), place
        return self.served_channels if "channel" in self._axes() else source_id(self.numbered)

    @property
    def _is_foreground(self) -> bool:
        return self.key.startswith("foregrounds.")

    @cached_property
    def _stacked(self) -> tuple[int, int]:
        """How many channels, and how many splits, each file holds along its leading axes.

        A file holds all the channels if its path does not name them, and likewise the splits. An
        axis of length 1 may be left out. The result is (1, 1) for a file with any other axes.
        """
        if self.numbered.is_array or len(self.grid.shape) == 1 or not self._exists(0):
            return 1, 1
        with about(as_typed(self.key)):
            axes = maps_in(self.source(0, 0, self.served_channels[0]), self.grid).shape
        names_channels = self._path(0, 0, "a") != self._path(0, 0, "b")
        splits = 1 if self.names_splits else self.splits
        for shape in (1 if names_channels else len(self.channels), splits), (1, splits):
            if axes in (shape, tuple(length for length in shape if length > 1)):
                return shape
        return 1, 1

    def _first_path(self, index: int) -> str:
        """Return the path of a realisation's map, for its first split and its first channel."""
        return self._path(self.numbered.first_index + index, 0, self.served_channels[0])

    def _exists(self, index: int) -> bool:
        return os.path.exists(self._first_path(index))  # noqa: PTH110 (Path's may raise)

    def _missing(self, cause: str, available: int) -> InputError:
        """Return the error for a missing map. `available` is the number of maps found before it."""
        cures = ["Supply it"]
        if not (available or self.is_fixed):
            cures.append("set first_index")
        if available and not self.numbered.count:
            cures.append(f"run {available} realisations")
        if available > 1 and self.is_noise:
            cures.append(
                f"set count = {available} beside `file`, to use each noise map with many skies"
            )
        return InputError(cause, ", or ".join(cures), kind="missing map", key=as_typed(self.key))

    def _length_of_stack(self) -> int:
        return max(len(held_array(self.numbered.file)) - self.numbered.first_index, 0)

    def _axes(self) -> list[str]:
        """Return the names of the axes of the user's array of maps, other than Stokes and pixel.

        The possible names are "realisation", "channel" and "split". A foreground's array need not
        have a realisation axis, and an array of noise need not have a channel axis.
        """
        lengths = {"channel": len(self.channels), "split": self.splits}
        axes = ["realisation", *(name for name, length in lengths.items() if length > 1)]
        with about(as_typed(self.key)), about(self.numbered.file):
            shape = shape_of(held_array(self.numbered.file))[: -1 - len(self.grid.shape)]
            if len(shape) == len(axes) - 1:
                if self._is_foreground:
                    axes.remove("realisation")
                elif self.is_noise and "channel" in axes:
                    axes.remove("channel")
            if len(shape) != len(axes) or any(
                lengths.get(name, length) != length
                for name, length in zip(axes, shape, strict=True)
            ):
                holds_noise = self.is_noise or self.is_signal_and_noise
                reason = f"noise.splits is {self.splits}"
                if not holds_noise:
                    reason = "a signal is the same in every split"
                if "channel" in axes:
                    reason += f" and there are {len(self.channels)} channels"
                cure = "If the maps hold the noise of each split, set with_noise = true"
                raise InputError(
                    f"the array must have the axes ({', '.join(axes)}, Stokes, {self.grid.axes}), "
                    f"because {reason}",
                    cure if self.key == "sky.maps" and not holds_noise else "",
                    kind="wrong shape",
                )
        return axes

    def _array(self, number: int, split: int, channel: str) -> str:
        """Return one map from the user's array of maps, wrapped in a `PythonObject`."""
        axes, maps = self._axes(), held_array(self.numbered.file)
        if "realisation" in axes and number >= len(maps):
            cause = f"the {self.numbered.file} has no map {number}"
            raise self._missing(cause, self._length_of_stack())
        places = {"realisation": number, "channel": self.channels.index(channel), "split": split}
        for axis in axes:
            maps = maps[places[axis]]
        return PythonObject.of_array(maps)

    def _path(self, number: int, split: int, channel: str) -> str:
        """Return the path of one map, by filling in {index}, {split} and {channel} in `file`."""
        values: dict[str, int | str] = {"index": number, "split": split}
        if self.channels[0]:
            values["channel"] = channel
        try:
            return self.numbered.file.format(**values)
        except (AttributeError, IndexError, KeyError, TypeError, ValueError):
            allowed = ", ".join(f"{{{name}}}" for name in values)
            raise InputError(
                f"the path {self.numbered.file} may hold only these names in braces: {allowed}",
                "An example is cmb_{index:04d}.fits",
                key=as_typed(self.key),
            ) from None


def map_sets(settings: ObservationSettings) -> list[MapSet]:
    """Return the user's sets of simulated maps for the CMB, the foregrounds and the noise.

    The sets come in that order.
    """
    channels, grid = tuple(settings.every_channel), settings.sky.grid
    splits = {"sky.maps": settings.splits} if settings.skies_hold_noise else {}
    signals = {"sky.maps": settings.sky.maps}
    for name, foreground in settings.every_foreground.items():
        signals[f"foregrounds.{name}.maps"] = foreground.maps
    signal_sets = [
        MapSet(key, maps, splits.get(key, 1), channels, grid)
        for key, maps in signals.items()
        if isinstance(maps, Numbered)
    ]
    noise_sets = [
        MapSet(key_in(name, "noise.maps"), noise.maps, noise.splits, channels, grid, name)
        for name, noise in zip(channels, settings.noises, strict=True)
        if isinstance(noise.maps, Numbered)
    ]
    return signal_sets + noise_sets


def checked_map_sets(settings: ObservationSettings) -> list[MapSet]:
    """Return the user's sets of simulated maps, such as sky.maps and noise.maps.

    Raise InputError if realisations, splits or channels that need different maps would share one.
    """
    sets = map_sets(settings)
    for map_set in sets:
        map_set.require_distinct_files()
    noise_sets = [map_set for map_set in sets if map_set.is_noise]
    if len(noise_sets) < 2:
        return sets
    if len({map_set.numbered.count for map_set in noise_sets}) > 1:
        raise InputError(
            "the channels' noise.maps differ in `count`",
            "Give every channel the same `count`",
            kind="conflicting keys",
        )
    if len({map_set.noise_id() for map_set in noise_sets}) < len(noise_sets):
        raise InputError(
            "noise.maps gives two channels the same maps, so their noise would count as signal",
            "Put {channel} in the path of the files, or give the array an axis of channels",
            kind="same map twice",
        )
    return sets


def with_noise_maps_counted(settings: AnySettings) -> AnySettings:
    """Return the settings with noise.maps.count set to the number of noise maps that exist.

    The number is recorded because it affects a noise bias that is averaged over the maps. If the
    user has already set the count, it is kept.
    """
    if any(map_set.numbered.count for map_set in map_sets(settings) if map_set.is_noise):
        return settings
    counts = [map_set.count() for map_set in checked_map_sets(settings) if map_set.is_noise]
    if len(set(counts)) > 1:
        raise InputError(
            f"the channels have different numbers of noise maps, from {min(counts)} to "
            f"{max(counts)}",
            f"Set count = {min(counts)} in noise.maps",
            kind="missing map",
        )

    def with_count(key: str, source: Source) -> Source:
        return replace(source, count=counts[0]) if key.endswith("noise.maps") else source

    return with_sources(settings, with_count)


def numbered_paths(settings: ObservationSettings) -> dict[str, str]:
    """Return the path of each simulated map that the user supplies for a run.

    The keys are labels such as "noise.maps.3.0". A missing map raises InputError.
    """
    paths: dict[str, str] = {}
    for map_set in checked_map_sets(settings):
        # Skies that hold their noise take no noise map. A noise bias still reads `count` of them.
        is_in_skies = not (map_set.is_noise and settings.skies_hold_noise)
        paths.update(map_set.files(settings.run.realisations if is_in_skies else 0))
    return paths
