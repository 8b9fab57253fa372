"""The interface of an estimator's filter, which is its linear map Phi from pixels to modes.

The map-maker may already have applied its own filter F to the maps. The sky and the noise then go
through Phi F, which the class `Composed` represents.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, Self

from mcsim import backends
from mcsim.backends.interface import acts_within_rings
from mcsim.base.arrays import Array
from mcsim.grids.grid import Grid
from mcsim.observation.mapmaking.map_filters import MapFilter
from mcsim.observation.model import ChannelModel
from mcsim.observation.noise.terms import WhiteNoise
from mcsim.sphere.coupling import Coupling
from mcsim.sphere.labels import TEB, B, E, Field, T
from mcsim.sphere.pending import Pending

Group = tuple[Field, ...]  # fields that are made from the same maps, such as E and B

BY_SPIN: tuple[Group, ...] = ((T,), (E, B))


class Filter(Protocol):
    """An estimator's filter: its linear map Phi from T, Q, U maps to T, E, B harmonic modes.

    Maps have the shape (Stokes, pixel, realisation), and modes have the shape
    (field, mode, realisation). A filter must be a frozen dataclass, because its hash is used to
    cache the matrices that are computed from it.
    """

    @property
    def lmax(self) -> int: ...

    @property
    def groups(self) -> tuple[Group, ...]:
        """The fields that the filter outputs, in groups such as (T,) and (E, B).

        Each group is computed from its own maps only: T from T, and E and B from Q and U. A field
        that is in no group has modes of zero.
        """

    def apply(self, maps: Array, lmax: int) -> Array:
        """Filter the maps, and return their modes up to `lmax` (at most the filter's `lmax`)."""

    def adjoint(self, modes: Array) -> Array:
        """Apply the filter's transpose to harmonic modes, and return maps.

        `modes` may have a lower band limit than the filter's `lmax`.
        """


class RingFilter(ABC):
    """A filter that reads the maps one ring at a time, so that they need never be whole."""

    acts_within_rings = True

    @abstractmethod
    def pending(self, maps: Array, lmax: int, unread: Sequence[int] = ()) -> Pending:
        """Return what `apply` returns, as a value that waits for a pass over the rings.

        `unread` lists the spins, 0 or 2, whose modes the caller ignores. They may have any values.
        """

    def apply(self, maps: Array, lmax: int) -> Array:
        return self.pending(maps, lmax).value()


class LocalFilter(Filter, Protocol):
    """A PCL filter (from pixels to modes): a pixel weight, followed by a harmonic transform.

    Its mode-coupling matrix and its bias from white noise have closed forms.
    """

    @property
    def grid(self) -> Grid: ...

    def pending(self, maps: Array, lmax: int, unread: Sequence[int] = ()) -> Pending:
        """See `RingFilter.pending`."""

    def coupling(self, lmax_in: int, gain: Array | None = None) -> Coupling:
        """Return the mode-coupling matrix. The optional map `gain` first multiplies the sky."""

    def cross_coupling(self, other: Self, lmax_in: int) -> Coupling:
        """Return the mode-coupling matrix between this filter and another channel's filter.

        It covers all nine cross-spectra of T, E and B.
        """

    def white_power(self, white: WhiteNoise) -> Array:
        """Return the mean spectra of filtered white noise, with shape (spectrum, l)."""


def span_of(group: Group) -> slice:
    """Return the slice of the rows (T, E, B) that holds a group of fields, such as (E, B)."""
    return slice(TEB.index(group[0]), TEB.index(group[-1]) + 1)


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

    @property
    def acts_within_rings(self) -> bool:
        return acts_within_rings(self.outer) and acts_within_rings(self.map_filter)

    def apply(self, maps: Array, lmax: int) -> Array:
        copy = backends.current().stack(maps, maps.dtype)
        return self.outer.apply(self.map_filter.apply(copy), lmax)

    def adjoint(self, modes: Array) -> Array:
        return self.map_filter.adjoint(self.outer.adjoint(modes))


def after(channel: ChannelModel, filter: Filter) -> Filter:
    """Return `filter`, preceded by the map-maker's filter if the channel has one.

    `filter` is an estimator's linear map from pixels to modes.
    """
    return Composed(filter, channel.map_filter) if channel.map_filter else filter
