"""A map-maker's filter that multiplies the maps by a constant."""

from dataclasses import dataclass

from msgspec import Struct

from mcsim.base.arrays import Array, read_only
from mcsim.base.cache import SetupCache
from mcsim.base.errors import InputError
from mcsim.observation.cost import Size, Work
from mcsim.observation.mapmaking.map_filters import SeenSky
from mcsim.sphere import pixels


class GainConfig(Struct, frozen=True):
    factor: float

    def check(self, lmax: int) -> None:
        if not self.factor:
            raise InputError("filter.gain leaves nothing. Give a factor that is not zero.")

    def build(self, sky: SeenSky, cache: SetupCache) -> "Gain":
        return Gain(read_only(pixels.by_stokes(self.factor * sky.seen)))

    def work(self, size: Size) -> Work:
        return Work(passes=3 * size.pixels)


@dataclass(frozen=True)
class Gain:
    factors: Array  # (Stokes, pixel)

    def apply(self, maps: Array) -> Array:
        return pixels.product(self.factors, maps)

    adjoint = apply
