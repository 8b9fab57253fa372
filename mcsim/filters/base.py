"""The interface of a filter, and a filter applied after a map-maker's filter.

An estimator's filter Phi turns maps into harmonic modes. If the map-maker has applied a filter F,
the sky and the noise go through Phi F.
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

Group = tuple[Field, ...]  # fields that are made from the same maps, such as E and B

BY_SPIN: tuple[Group, ...] = ((T,), (E, B))


class Filter(Protocol):
    """A linear map Phi from a batch of T, Q, U maps to a batch of T, E, B modes.

    Maps have the shape (Stokes, pixel, realisation), and modes (field, mode, realisation). A filter
    must be a frozen dataclass, so that the set-up cache can hash it.
    """

    @property
    def lmax(self) -> int: ...

    @property
    def groups(self) -> tuple[Group, ...]:
        """The output fields, in groups that each read only their own maps. The rest are 0."""

    def apply(self, maps: Array, lmax: int) -> Array:
        """Return the modes Phi x up to `lmax`, which is at most the filter's `lmax`."""

    def adjoint(self, modes: Array) -> Array:
        """Return the maps Phi' a. The modes a may stop below the filter's `lmax`."""


class LocalFilter(Filter, Protocol):
    """A filter that weights pixels and then transforms. Its mean spectra have closed forms."""

    def coupling(self, lmax_in: int, gain: Array | None = None) -> Coupling:
        """Return the mode-coupling matrix, for a sky that each pixel multiplies by `gain`."""

    def cross_coupling(self, other: Self, lmax_in: int) -> Coupling:
        """Return the mode-coupling matrix of the nine spectra with another channel's filter."""

    def white_power(self, white: WhiteNoise) -> Array:
        """Return the mean filtered spectra (spectrum, l) of noise with independent pixels."""


def fields_of(filter: Filter) -> list[Field]:
    """Return the fields that a filter outputs."""
    return [field for group in filter.groups for field in group]


@dataclass(frozen=True)
class Composed:
    """The filter Phi F: a map-maker's filter F, followed by an estimator's filter Phi."""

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
    """Return Phi F, where F is a channel's map-maker's filter. Without an F, return Phi."""
    return Composed(filter, channel.map_filter) if channel.map_filter else filter
