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

from mcsim.arrays import Array

KINDS = "TEB"
STOKES = "TQU"  # the maps of a channel, which stand in the same rows as its fields


class Field(NamedTuple):
    kind: str  # "T", "E" or "B"
    channel: str = ""  # the only channel of an observation has no name

    @property
    def polarised(self) -> bool:
        return self.kind != "T"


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
        within = [*zip(KINDS, KINDS, strict=True), *itertools.combinations(KINDS, 2)]
        between = within + [(b, a) for a, b in within if a != b]
        return tuple(
            Spectrum(Field(a, first), Field(b, second))
            for first, second in itertools.combinations_with_replacement(self.channels, 2)
            for a, b in (within if first == second else between)
        )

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
TT, EE, BB, TE, TB, EB = SPECTRA = TEB.spectra
