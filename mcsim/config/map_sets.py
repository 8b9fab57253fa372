"""Simulations made elsewhere, as sets of numbered files."""

import os
from collections.abc import Iterator
from dataclasses import dataclass

from msgspec.structs import replace

from mcsim.config.definition import Campaign
from mcsim.config.keys import Numbered
from mcsim.errors import InputError
from mcsim.io.source import Source


@dataclass(frozen=True)
class MapSet:
    key: str
    numbered: Numbered
    splits: int

    def source(self, index: int, split: int) -> Source:
        try:
            file = self.numbered.file.format(index=index + self.numbered.first_index, split=split)
        except (AttributeError, IndexError, KeyError, TypeError, ValueError):
            raise InputError(
                f"{self.key}: {self.numbered.file} may hold only {{index}} and {{split}} in "
                "braces, as in cmb_{index:04d}.fits."
            ) from None
        facts = {name: getattr(self.numbered, name) for name in Source.__struct_fields__}
        return replace(Source(**facts), file=file)

    def files(self, realisations: int) -> Iterator[tuple[str, str]]:
        """A key and a path for each file. Raises InputError at the first that is missing."""
        if self.source(0, 0).file == self.source(1, 0).file:
            raise InputError(
                f"{self.key} names one file only. Put {{index}} where the number goes."
            )
        if self.splits > 1 and self.source(0, 0).file == self.source(0, 1).file:
            raise InputError(f"{self.key} gives all splits one file. Put {{split}} in it, from 0.")
        for index in range(realisations):
            for split in range(self.splits):
                path = self.source(index, split).file
                if not os.path.exists(path):  # noqa: PTH110 (Path's may raise)
                    cure = f"or run {index} realisations" if index else "or set first_index"
                    raise InputError(f"{self.key}: {path} is missing. Supply it, {cure}.")
                yield f"{self.key}.{index}.{split}", path


def map_sets(campaign: Campaign) -> dict[str, MapSet]:
    given = {
        "sky.maps": (campaign.settings.sky.maps, 1),
        "noise.maps": (campaign.noise.maps, campaign.noise.splits),
    }
    return {
        k: MapSet(k, maps, splits)
        for k, (maps, splits) in given.items()
        if isinstance(maps, Numbered)
    }


def numbered_paths(campaign: Campaign) -> dict[str, str]:
    """Every file of the sets, by key. Raises InputError at the first that is missing."""
    count = campaign.settings.run.realisations
    return dict(file for maps in map_sets(campaign).values() for file in maps.files(count))
