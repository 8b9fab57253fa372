"""Simulations made elsewhere, as sets of numbered files or as stacks of arrays."""

import itertools
import os
from collections.abc import Iterator
from dataclasses import dataclass

from msgspec.structs import replace

from mcsim.base.errors import InputError, about
from mcsim.config.inputs import sameness, with_sources
from mcsim.config.keys import Numbered, ObservationSettings, key_in
from mcsim.config.observing import AnySettings
from mcsim.io.objects import PythonObject, held_array, shape_of
from mcsim.io.source import Source

_LONGEST_GAP = 20  # a file that lies within so many of the last shows that one is missing


@dataclass(frozen=True)
class MapSet:
    key: str
    numbered: Numbered
    splits: int
    channels: tuple[str, ...]  # all of the observation's
    noise_of: str | None = None  # the channel whose noise it is; None for a signal

    @property
    def served(self) -> tuple[str, ...]:
        """The channels that it has maps for."""
        return self.channels if self.noise_of is None else (self.noise_of,)

    @property
    def is_fixed(self) -> bool:
        """Whether every realisation has the same map, as that of a foreground may."""
        if self.numbered.is_array:
            return "realisation" not in self._axes()
        return self._file(0, 0, "") == self._file(1, 0, "")

    def source(self, index: int, split: int, channel: str) -> Source:
        """The map of one realisation, split and channel."""
        find = self._array if self.numbered.is_array else self._file
        index = index % self.numbered.count if self.numbered.count else index
        facts = {name: getattr(self.numbered, name) for name in Source.__struct_fields__}
        return replace(
            Source(**facts), file=find(index + self.numbered.first_index, split, channel)
        )

    def files(self, realisations: int) -> Iterator[tuple[str, str]]:
        """A key and a path or array for each map. Raises InputError if one is missing."""
        fixed = self.is_fixed
        for index in range(1 if fixed else self.numbered.count or realisations):
            for channel, split in itertools.product(self.served, range(self.splits)):
                source = self.source(index, split, channel)
                if not (source.is_array or os.path.exists(source.file)):  # noqa: PTH110 (no raise)
                    cure = "" if fixed else self._with_only(index)
                    raise InputError(f"{self.key}: {source.file} is missing. Supply it{cure}.")
                yield (
                    f"{self.key}.{'fixed' if fixed else index}.{split}"
                    + f".{channel}" * bool(channel),
                    source.file,
                )

    def count(self) -> int:
        """How many realisations it has maps for: the number stated, or those before any gap."""
        first, channel = self.numbered.first_index, self.served[0]
        if self.numbered.count or self.numbered.is_array:
            return self.numbered.count or max(len(held_array(self.numbered.file)) - first, 0)

        def exists(index: int) -> bool:
            return os.path.exists(self._file(first + index, 0, channel))  # noqa: PTH110

        count = next(index for index in itertools.count() if not exists(index))
        if count < 2 or any(map(exists, range(count, count + _LONGEST_GAP))):
            missing = self._file(first + count, 0, channel)
            raise InputError(
                f"{self.key}: {missing} is missing. Supply it{self._with_only(count)}."
            )
        return count

    def _with_only(self, count: int) -> str:
        """What can be done with so many maps, if there are no more."""
        if not count:
            return ", or set first_index"
        again = f"set count = {count} beside `file`, to use each noise map with many skies"
        if self.numbered.count:
            return f", or {again}" * (count > 1)
        return f", or run {count} realisations" + f", or {again}" * (self._is_noise and count > 1)

    def require_sound(self) -> None:
        """Raises InputError if it gives one file where different ones are needed."""
        if self.numbered.count and not self._is_noise:
            raise InputError(f"{self.key}: only noise maps can be used again. Remove `count`.")
        if self.numbered.premasked:
            raise InputError(f"{self.key}: only the maps of `estimate` may be `premasked`.")
        if self.numbered.is_array:
            return
        if self.is_fixed and not self._is_foreground:
            raise InputError(
                f"{self.key} names one file only. Put {{index}} where the number goes."
            )
        if self.splits > 1 and self._file(0, 0, "") == self._file(0, 1, ""):
            raise InputError(f"{self.key} gives all splits one file. Put {{split}} in it, from 0.")
        if len({self._file(0, 0, name) for name in self.served}) < len(self.served):
            raise InputError(f"{self.key} gives all channels one file. Put {{channel}} in it.")

    def sameness(self) -> object:
        """What is equal for two channels that would be given the same noise."""
        if not self.numbered.is_array:
            return self._file(self.numbered.first_index, 0, self.served[0])
        return self.served if "channel" in self._axes() else sameness(self.numbered)

    @property
    def _is_noise(self) -> bool:
        return self.noise_of is not None

    @property
    def _is_foreground(self) -> bool:
        return self.key.startswith("foregrounds.")

    def _axes(self) -> list[str]:
        """The axes before Stokes. A foreground may lack realisations, and noise channels."""
        lengths = {"channel": len(self.channels), "split": self.splits}
        axes = ["realisation", *(name for name, length in lengths.items() if length > 1)]
        with about(f"{self.key}: {self.numbered.file}"):
            shape = shape_of(held_array(self.numbered.file))[:-2]
            spare = "realisation" if self._is_foreground else "channel" * bool(self.noise_of)
            if len(shape) == len(axes) - 1 and spare in axes:
                axes.remove(spare)
            if len(shape) != len(axes) or any(
                lengths.get(name, length) != length
                for name, length in zip(axes, shape, strict=True)
            ):
                channels = f" and there are {len(self.channels)} channels" * ("channel" in axes)
                raise InputError(
                    f"must have the axes ({', '.join(axes)}, Stokes, pixel), as noise.splits is "
                    f"{self.splits}{channels}."
                )
        return axes

    def _array(self, number: int, split: int, channel: str) -> str:
        axes, maps = self._axes(), held_array(self.numbered.file)
        if "realisation" in axes and number >= len(maps):
            count = max(len(maps) - self.numbered.first_index, 0)
            raise InputError(
                f"{self.key}: {self.numbered.file}: has no map {number}. Supply "
                f"it{self._with_only(count)}."
            )
        places = {"realisation": number, "channel": self.channels.index(channel), "split": split}
        for axis in axes:
            maps = maps[places[axis]]
        return PythonObject.of_array(maps)

    def _file(self, number: int, split: int, channel: str) -> str:
        named = {"channel": channel} if self.channels[0] else {}
        try:
            return self.numbered.file.format(index=number, split=split, **named)
        except (AttributeError, IndexError, KeyError, TypeError, ValueError):
            raise InputError(
                f"{self.key}: {self.numbered.file} may hold only {'{channel}, ' * bool(named)}"
                "{index} and {split} in braces, as in cmb_{index:04d}.fits."
            ) from None


def map_sets(settings: ObservationSettings) -> list[MapSet]:
    """The sets that stand in for the signal, for a foreground and for a channel's noise."""
    channels = tuple(settings.every_channel)
    signals = {"sky.maps": settings.sky.maps}
    signals |= {f"foregrounds.{k}.maps": one.maps for k, one in settings.every_foreground.items()}
    sets = [
        MapSet(k, maps, 1, channels) for k, maps in signals.items() if isinstance(maps, Numbered)
    ]
    noises = [
        MapSet(key_in(name, "noise.maps"), noise.maps, noise.splits, channels, name)
        for name, noise in zip(channels, settings.noises, strict=True)
        if isinstance(noise.maps, Numbered)
    ]
    return sets + noises


def checked_map_sets(settings: ObservationSettings) -> list[MapSet]:
    """The `map_sets`. Raises InputError if one map would serve where different ones are needed."""
    sets = map_sets(settings)
    for one in sets:
        one.require_sound()
    if len({one.numbered.count for one in sets if one.noise_of is not None}) > 1:
        raise InputError("the channels' noise.maps differ in `count`. Give all the same.")
    noises = [one.sameness() for one in sets if one.noise_of]
    if len(set(noises)) < len(noises):
        raise InputError(
            "noise.maps gives two channels the same maps, whose noise would pass for signal. Put "
            "{channel} in the name of the files, or give an array an axis of channels."
        )
    return sets


def with_noise_maps_counted(settings: AnySettings) -> AnySettings:
    """The settings with `count` stated, which a noise bias that is made from the maps rests on."""
    if settings.noise_map_count:
        return settings
    counts = [one.count() for one in checked_map_sets(settings) if one.noise_of is not None]
    if len(set(counts)) > 1:
        raise InputError(
            f"the channels have from {min(counts)} to {max(counts)} noise maps. Set count = "
            f"{min(counts)} in noise.maps."
        )

    def counted(key: str, source: Source) -> Source:
        return replace(source, count=counts[0]) if key.endswith("noise.maps") else source

    return with_sources(settings, counted)


def numbered_paths(settings: ObservationSettings) -> dict[str, str]:
    """Every map of the sets, by key. Raises InputError at the first that is missing."""
    count = settings.run.realisations
    return dict(file for maps in checked_map_sets(settings) for file in maps.files(count))
