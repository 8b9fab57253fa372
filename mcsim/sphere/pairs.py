"""Spectra as users are given them where there are channels: nine for each pair."""

from typing import Any

import numpy as np

from mcsim.base.arrays import Array
from mcsim.sphere.labels import NINE, Fields, Spectrum


class ByPair(np.ndarray):
    """An array (pair, 9, l) of the spectra TT, EE, BB, TE, TB, EB, ET, BT and BE.

    ``theory["f093", "f145"]`` is the nine of one pair of channels, in either order, and
    ``theory["EB:f093:f145"]`` is one spectrum. `pairs` names the first axis.
    """

    pairs: tuple[tuple[str, str], ...] = ()

    def __getitem__(self, index: Any) -> Any:
        match index:
            case (str(first), str(second)):
                return self._nine(first, second)
            case str(name) if name.count(":") == 2 and Spectrum.named(name).plain in NINE:
                spectrum = Spectrum.named(name)
                return self._nine(*spectrum.channels)[NINE.index(spectrum.plain)]
            case str(name):
                raise KeyError(f'{name!r} is no spectrum. Give a name such as "BB:f093:f145".')
        return np.asarray(self)[index]

    def __array_wrap__(self, array: Array, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)

    def __reduce__(self) -> tuple[Any, ...]:
        return _labelled, (np.asarray(self), self.pairs)

    def _nine(self, first: str, second: str) -> Array:
        if (first, second) in self.pairs:
            return np.asarray(self)[self.pairs.index((first, second))]
        if (second, first) not in self.pairs:
            raise KeyError(f"there is no pair of channels {first!r} and {second!r}.")
        return self._nine(second, first)[[NINE.index(Spectrum(b, a)) for a, b in NINE]]


def by_pair(table: Array, fields: Fields) -> Array:
    """A table (spectrum, l) by the pairs of its channels, or as it is if there are none."""
    if not fields.are_named:
        return table
    values = np.array([fields.nine(table, *pair) for pair in fields.channel_pairs])
    values.flags.writeable = table.flags.writeable
    return _labelled(values, fields.channel_pairs)


def _labelled(values: Array, pairs: tuple[tuple[str, str], ...]) -> ByPair:
    found = values.view(ByPair)
    found.pairs = pairs
    return found
