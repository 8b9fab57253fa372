"""What a filter is.

An estimator's filter after a map-maker's, Phi F, which the sky and the noise go through.
"""

from dataclasses import dataclass
from typing import Protocol, Self

from mcsim import backends
from mcsim.base.arrays import Array
from mcsim.observation.mapmaking.map_filters import MapFilter
from mcsim.observation.model import ChannelModel
from mcsim.observation.noise.terms import WhiteNoise
from mcsim.sphere.coupling import Coupling
from mcsim.sphere.labels import B, E, Field, T

Group = tuple[Field, ...]  # fields that are made from the same maps

BY_SPIN: tuple[Group, ...] = ((T,), (E, B))


class Filter(Protocol):
    """A linear map Phi from a batch of T, Q, U maps to one of T, E, B modes.

    It is a frozen dataclass, so that its fingerprint tells it from any other.
    """

    @property
    def lmax(self) -> int: ...

    @property
    def groups(self) -> tuple[Group, ...]:
        """The fields that it gives, in sets that each read only their own maps. Others are zero."""

    def apply(self, maps: Array, lmax: int) -> Array:
        """The modes Phi x up to `lmax`, which is at most the filter's own."""

    def adjoint(self, modes: Array) -> Array:
        """The maps Phi' a, for modes up to any such `lmax`."""


class LocalFilter(Filter, Protocol):
    """A filter that only weights pixels before it transforms, and so has closed forms."""

    def coupling(self, lmax_in: int, gain: Array | None = None) -> Coupling:
        """Its mean spectra per unit of a sky's, which is seen through a gain in each pixel."""

    def cross_coupling(self, other: Self, lmax_in: int) -> Coupling:
        """The coupling of its nine spectra with a filter of its own kind, on another channel."""

    def white_power(self, white: WhiteNoise) -> Array:
        """Its mean spectra (spectrum, l) for noise that is independent between pixels."""


def fields_of(filter: Filter) -> list[Field]:
    """The fields that a filter gives."""
    return [field for group in filter.groups for field in group]


@dataclass(frozen=True)
class Composed:
    outer: Filter
    map_filter: MapFilter

    @property
    def lmax(self) -> int:
        return self.outer.lmax

    @property
    def groups(self) -> tuple[Group, ...]:
        return self.outer.groups

    def apply(self, maps: Array, lmax: int) -> Array:
        copy = backends.current().stack(maps, maps.dtype)
        return self.outer.apply(self.map_filter.apply(copy), lmax)

    def adjoint(self, modes: Array) -> Array:
        return self.map_filter.adjoint(self.outer.adjoint(modes))


def after(channel: ChannelModel, filter: Filter) -> Filter:
    """Phi F for a channel's F; Phi itself if it has none."""
    return Composed(filter, channel.map_filter) if channel.map_filter else filter
