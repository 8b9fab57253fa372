"""An estimator's filter after a map-maker's, Phi F, which the sky and the noise go through."""

from dataclasses import dataclass

from mcsim import backends
from mcsim.arrays import Array
from mcsim.filters.base import Filter, Group
from mcsim.observation.map_filters import MapFilter
from mcsim.observation.model import ChannelModel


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
