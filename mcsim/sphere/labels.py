"""Fields and spectra as labels.

A field is the T, E or B of one channel, and a spectrum is a pair of fields. Arrays have one row for
each, in the order that a `Fields` gives, and code finds a row by its label.
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mcsim.base.arrays import Array

KINDS = "TEB"
STOKES = "TQU"  # the maps of a channel, which stand in the same rows as its fields


class Field(NamedTuple):
    kind: str  # "T", "E" or "B"
    channel: str = ""  # the only channel of an observation has no name

    @property
    def polarised(self) -> bool:
        return self.kind != "T"

    @property
    def plain(self) -> "Field":
        """The same field with no channel, as a filter knows it."""
        return Field(self.kind)

    def of(self, channel: str) -> "Field":
        return Field(self.kind, channel)


class Spectrum(NamedTuple):
    first: Field
    second: Field

    @classmethod
    def named(cls, name: str) -> "Spectrum":
        """The spectrum called "EB", or "EB:f093:f145" for E of one channel with B of another."""
        kinds, *channels = name.split(":")
        return cls(*map(Field, kinds, channels or ("", "")))

    @property
    def name(self) -> str:
        channels = [field.channel for field in self if field.channel]
        return ":".join([self.first.kind + self.second.kind, *channels])

    @property
    def is_auto(self) -> bool:
        return self.first == self.second

    @property
    def channels(self) -> tuple[str, str]:
        return self.first.channel, self.second.channel

    @property
    def plain(self) -> "Spectrum":
        """The same kind of spectrum, with no channels."""
        return Spectrum(self.first.plain, self.second.plain)

    def of(self, first: str, second: str) -> "Spectrum":
        """The same kind of spectrum, between these channels."""
        return Spectrum(self.first.of(first), self.second.of(second))

    @property
    def every_name(self) -> set[str]:
        """Its name and its kind, with the two fields in either order. So "EB" also names BE."""
        both = self, Spectrum(self.second, self.first)
        return {one.name for either in both for one in (either, either.plain)}


@dataclass(frozen=True)
class Fields:
    """The fields of some channels, in order, and the spectra between them."""

    channels: tuple[str, ...] = ("",)

    def __iter__(self) -> Iterator[Field]:
        return (Field(kind, channel) for channel in self.channels for kind in KINDS)

    def __len__(self) -> int:
        return len(KINDS) * len(self.channels)

    def index(self, field: Field) -> int:
        """The row of a field."""
        return len(KINDS) * self.channels.index(field.channel) + KINDS.index(field.kind)

    @cached_property
    def spectra(self) -> tuple[Spectrum, ...]:
        """TT, EE, BB, TE, TB and EB of each pair of channels; between two, also ET, BT and BE."""
        return tuple(one for pair in self.channel_pairs for one in between(*pair))

    @cached_property
    def channel_pairs(self) -> tuple[tuple[str, str], ...]:
        return tuple(itertools.combinations_with_replacement(self.channels, 2))

    @property
    def are_named(self) -> bool:
        """Whether the observation has a table of channels."""
        return bool(self.channels[0])

    @cached_property
    def pairs(self) -> tuple[tuple[int, int], ...]:
        """The rows of the two fields of each spectrum."""
        return tuple((self.index(first), self.index(second)) for first, second in self.spectra)

    @cached_property
    def spectrum_rows(self) -> Array:
        """The row of the spectrum between any two rows of fields, as a symmetric matrix."""
        rows = np.empty((len(self), len(self)), int)
        for row, (a, b) in enumerate(self.pairs):
            rows[a, b] = rows[b, a] = row
        return rows

    def row(self, first: Field, second: Field) -> int:
        """The row of the spectrum between two fields, in either order."""
        return int(self.spectrum_rows[self.index(first), self.index(second)])

    def rows(self, spectra: Iterable[Spectrum]) -> list[int]:
        return [self.row(*one) for one in spectra]

    def nine(self, table: Array, first: str, second: str) -> Array:
        """The rows of a table between two channels, in the order of `NINE`."""
        return table[self.rows(one.of(first, second) for one in NINE)]

    def block(self, table: Array, first: str, second: str) -> Array:
        """A table between two channels as matrices: (l, the first's field, the second's field)."""
        rows = [[self.row(a.of(first), b.of(second)) for b in TEB] for a in TEB]
        return np.ascontiguousarray(np.moveaxis(table[rows], -1, 0))

    def table(self, spectra: Mapping[Spectrum, Array]) -> Array:
        """An array (spectrum, ...) that holds these spectra, and is zero for the others."""
        zero = np.zeros_like(next(iter(spectra.values())), float)
        return np.array([spectra.get(spectrum, zero) for spectrum in self.spectra])

    def only(self, wanted: Iterable[Spectrum], table: Array) -> Array:
        """A table (spectrum, l) with all but the wanted spectra set to zero."""
        wanted = set(wanted)
        return table * np.array([[spectrum in wanted] for spectrum in self.spectra])

    def matrices(self, table: Array) -> Array:
        """A table (spectrum, l) as one symmetric matrix for each multipole: (l, field, field)."""
        return np.ascontiguousarray(np.moveaxis(table[self.spectrum_rows], -1, 0))


def between(first: str, second: str) -> tuple[Spectrum, ...]:
    """The six spectra of a channel with itself, or the nine of two."""
    return tuple(one.of(first, second) for one in (SPECTRA if first == second else NINE))


def fields_in(spectra: Iterable[Spectrum]) -> tuple[Field, ...]:
    """The fields that these spectra are made from, in the order of their channels and kinds."""
    found = list(itertools.chain(*spectra))
    channels = dict.fromkeys(field.channel for field in found)
    return tuple(filter(set(found).__contains__, Fields(tuple(channels))))


def names(spectra: Iterable[Spectrum]) -> tuple[str, ...]:
    """The spectra as users write them."""
    return tuple(spectrum.name for spectrum in spectra)


def named(spectra: Iterable[str]) -> tuple[Spectrum, ...]:
    """The inverse of `names`."""
    return tuple(map(Spectrum.named, spectra))


def stokes_of(fields: Iterable[Field]) -> str:
    """The maps that these fields are made from: "T", "QU" or "TQU"."""
    polarised = {field.polarised for field in fields}
    return "T" * (False in polarised) + "QU" * (True in polarised)


# The fields and the spectra of one channel, which are what a batch holds and a filter gives.
TEB = Fields()
T, E, B = TEB
NINE = named(["TT", "EE", "BB", "TE", "TB", "EB", "ET", "BT", "BE"])  # between two sets of them
TT, EE, BB, TE, TB, EB, ET, BT, BE = NINE
SPECTRA = NINE[:6]
NINE_PAIRS = [(TEB.index(a), TEB.index(b)) for a, b in NINE]  # the rows of their fields
