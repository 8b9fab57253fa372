"""Simulations made elsewhere, as sets of numbered files or as stacks of arrays."""

import os
from collections.abc import Iterator
from dataclasses import dataclass

from msgspec.structs import replace

from mcsim.config.keys import Numbered, ObservationSettings
from mcsim.errors import InputError, about
from mcsim.io.objects import PythonObject, held_array, shape_of
from mcsim.io.source import Source


@dataclass(frozen=True)
class MapSet:
    key: str
    numbered: Numbered
    splits: int

    def source(self, index: int, split: int) -> Source:
        """The map of one realisation and split."""
        number = index + self.numbered.first_index
        file = self._array(number, split) if self.numbered.is_array else self._file(number, split)
        facts = {name: getattr(self.numbered, name) for name in Source.__struct_fields__}
        return replace(Source(**facts), file=file)

    def _array(self, number: int, split: int) -> str:
        with about(f"{self.key}: {self.numbered.file}"):
            stack = held_array(self.numbered.file)
            axes = ["realisation", *["split"] * (self.splits > 1), "Stokes", "pixel"]
            shape = shape_of(stack)
            if len(shape) != len(axes) or (self.splits > 1 and shape[1] != self.splits):
                raise InputError(
                    f"must have the axes ({', '.join(axes)}), as noise.splits is {self.splits}."
                )
            if number >= len(stack):
                count = max(len(stack) - self.numbered.first_index, 0)
                raise InputError(f"has no map {number}. Supply it, or run {count} realisations.")
        return PythonObject.of_array(stack[number][split] if self.splits > 1 else stack[number])

    def _file(self, number: int, split: int) -> str:
        try:
            return self.numbered.file.format(index=number, split=split)
        except (AttributeError, IndexError, KeyError, TypeError, ValueError):
            raise InputError(
                f"{self.key}: {self.numbered.file} may hold only {{index}} and {{split}} in "
                "braces, as in cmb_{index:04d}.fits."
            ) from None

    def files(self, realisations: int) -> Iterator[tuple[str, str]]:
        """A key and a path or array for each map. Raises InputError if one is missing."""
        if not self.numbered.is_array:
            self._check_pattern()
        for index in range(realisations):
            for split in range(self.splits):
                source = self.source(index, split)
                if not (source.is_array or os.path.exists(source.file)):  # noqa: PTH110 (no raise)
                    cure = f"or run {index} realisations" if index else "or set first_index"
                    raise InputError(f"{self.key}: {source.file} is missing. Supply it, {cure}.")
                yield f"{self.key}.{index}.{split}", source.file

    def _check_pattern(self) -> None:
        if self._file(0, 0) == self._file(1, 0):
            raise InputError(
                f"{self.key} names one file only. Put {{index}} where the number goes."
            )
        if self.splits > 1 and self._file(0, 0) == self._file(0, 1):
            raise InputError(f"{self.key} gives all splits one file. Put {{split}} in it, from 0.")


def map_sets(settings: ObservationSettings) -> dict[str, MapSet]:
    """The sets that stand in for the signal and for the noise, by key."""
    noise = settings.noise_keys
    given = {"sky.maps": (settings.sky.maps, 1), "noise.maps": (noise.maps, noise.splits)}
    return {
        key: MapSet(key, maps, splits)
        for key, (maps, splits) in given.items()
        if isinstance(maps, Numbered)
    }


def numbered_paths(settings: ObservationSettings) -> dict[str, str]:
    """Every map of the sets, by key. Raises InputError at the first that is missing."""
    count = settings.run.realisations
    return dict(file for maps in map_sets(settings).values() for file in maps.files(count))
