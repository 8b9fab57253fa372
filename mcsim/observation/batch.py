"""Some realisations' maps, which are made or read one channel at a time."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from mcsim.backends.interface import Recipe
from mcsim.base.arrays import Array


@dataclass
class Batch:
    """Some realisations may be padding.

    For estimators that need no whole maps, it may hold the recipes of the splits in their place.
    """

    make: Callable[
        [str], Sequence[Array]
    ]  # a channel's maps (Stokes, pixel, realisation), by split
    width: int
    wanted: Sequence[int]  # the places on the last axis of those that are not padding
    input_spectra: Array | None = None  # (spectrum, l, realisation) of the signal, with no beam
    recipes: Mapping[str, Sequence[Recipe]] = field(default_factory=dict)
    indices: range | None = None  # the numbers of the realisations, if they are simulated
    filtered: dict[tuple[str, str], Any] = field(default_factory=dict)  # for estimators to share
    _held: dict[str, Sequence[Array]] = field(default_factory=dict)
    _modes: dict[tuple[str, str], Sequence[Array]] = field(default_factory=dict)

    def splits(self, channel: str) -> Sequence[Array]:
        """The maps of one channel. They are kept until another's are asked for."""
        if channel not in self._held:
            self._held.clear()
            self._held[channel] = self.make(channel)
        return self._held[channel]

    def forget_maps(self) -> None:
        """Let go of the maps that are held, which are made again if they are asked for."""
        self._held.clear()

    def modes(self, channel: str, key: str, make: Iterable[Array]) -> Sequence[Array]:
        """A filter's modes of each split. They are kept until any others are asked for."""
        if (channel, key) not in self._modes:
            self._modes.clear()
            self._modes[channel, key] = list(make)
        return self._modes[channel, key]

    def rows(self, values: Array) -> Array:
        """Numbers (..., realisation) as one flat row for each realisation that is wanted."""
        return values.reshape(-1, self.width).T[self.wanted]
