"""The channels and spectra that a user names.

Null tests: the spectra of a difference of two maps with another, (a - b) x (c - d).

Splits have one beam, so their maps are subtracted. Channels have their own beams and masks, so it
is their band powers that are: C_ac - C_ad - C_bc + C_bd. Either way TE is the mean of TE and ET.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mcsim.base.errors import InputError
from mcsim.base.wording import nearest
from mcsim.observation.cost import Size
from mcsim.observation.map_pairs import MapPairs
from mcsim.sphere.labels import NINE, SPECTRA, Fields, Spectrum, fields_in, names
from mcsim.sphere.matrix import BlockMatrix, Spectra


def require_channel(name: str, fields: Fields) -> None:
    """Raises InputError, with those that there are, unless there is such a channel."""
    if not fields.are_named:
        raise InputError(f"there is no channel {name!r}, as there is no table of [channels].")
    if name not in fields.channels:
        raise InputError(f"there is no channel {name!r}. {nearest(name, fields.channels)}")


def selected(spectra: Sequence[Spectrum], wanted: Sequence[str] | None) -> tuple[Spectrum, ...]:
    """The spectra that any of these names or kinds stands for, or all. Each must match some."""
    called = {one: one.every_name for one in spectra}
    known = set().union(*called.values())
    for name in wanted or ():
        if name not in known:
            raise InputError(_unknown(name, spectra))
    chosen = set(wanted or known)
    return tuple(one for one in spectra if called[one] & chosen)


def _unknown(name: str, spectra: Sequence[Spectrum]) -> str:
    kinds = tuple(dict.fromkeys(one.plain.name for one in spectra if one.plain in SPECTRA))
    fields, (kind, *channels) = (
        Fields(tuple({f.channel: 0 for f in fields_in(spectra)})),
        name.split(":"),
    )
    if len(channels) == 2 and kind in names(NINE):
        for channel in channels:
            require_channel(channel, fields)
    whole = f', or give a whole name such as "{spectra[-1].name}"' * fields.are_named
    return f"there is no spectrum {name!r} here. Choose from {', '.join(kinds)}{whole}."


Pairs = tuple[tuple[int | str, ...] | int | str, ...]  # `Difference.of` checks its shape


@dataclass(frozen=True)
class Difference:
    pairs: Sequence[Sequence[int | str]]  # one stands for itself twice

    @property
    def is_of_channels(self) -> bool:
        return isinstance(self.pairs[0][0], str)

    @classmethod
    def of(cls, given: Pairs) -> "Difference":
        pairs = [one for one in given if isinstance(one, tuple) and len(one) == 2]
        if len(pairs) != len(given) or len(pairs) not in (1, 2):
            raise InputError("difference takes one pair or two, as [[0, 1]] or [[0, 1], [2, 3]].")
        return cls(pairs)

    def require_sound(self, size: Size) -> None:
        """Raises InputError unless it names splits, or channels, that the observation has."""
        for pair in self.pairs:
            if pair[0] == pair[1]:
                raise InputError(f"difference takes {pair[0]!r} from itself. Name two maps.")
            for one in pair:
                if isinstance(one, str) != self.is_of_channels:
                    raise InputError("difference mixes splits and channels. Name one kind.")
                if isinstance(one, str):
                    require_channel(one, size.fields)
                elif not 0 <= one < size.splits:
                    raise InputError(
                        f"difference names split {one}, but noise.splits is {size.splits} and they "
                        "count from 0. Name others, or raise noise.splits."
                    )

    def map_pairs(self, splits: int) -> MapPairs:
        """The weight on the pairs of a channel's splits."""
        if self.is_of_channels:
            return MapPairs.of_splits(splits)
        (a, b), (c, d) = (map(int, pair) for pair in (self.pairs[0], self.pairs[-1]))
        return MapPairs.of_differences(splits, (a, b), (c, d))

    def between_channels(self, spectra: Spectra, fields: Fields, bands: int) -> BlockMatrix:
        """The matrix that gives these plain spectra from those of the channels that it needs."""
        first, second = (zip(map(str, self.pairs[i]), (1, -1), strict=True) for i in (0, -1))
        terms = [
            ((row, fields.spectra[fields.row(*row.of(*order))]), sign * other / 2 * np.eye(bands))
            for (a, sign), (c, other) in itertools.product(first, second)
            for order in [(a, c), (c, a)]
            for row in spectra
        ]
        matrix = BlockMatrix.summed(spectra, fields.spectra, (bands, bands), terms)
        used = {column for (_, column), block in matrix.blocks.items() if block.any()}
        return matrix.over(spectra, [one for one in fields.spectra if one in used])
