"""A noise term that is white, and the same in every pixel whatever the hits."""

from dataclasses import dataclass

import numpy as np
from msgspec import Struct

from mcsim.base.arrays import Array, read_only
from mcsim.base.cache import SetupCache
from mcsim.observation.cost import Cost, Size, Work
from mcsim.observation.noise.terms import Survey
from mcsim.observation.streams import Stream
from mcsim.sphere import pixels


class FloorConfig(Struct, frozen=True):
    sigma_uk: float

    def build(self, survey: Survey, cache: SetupCache) -> "Floor":
        return Floor(read_only(np.full((3, len(survey.hits)), self.sigma_uk)))

    def cost(self, size: Size) -> Cost:
        return Cost(each=Work(deviates=3 * size.pixels))


@dataclass(frozen=True)
class Floor:
    sigma: Array  # (Stokes, pixel)

    def add_draw(self, maps: Array, stream: Stream, scale: float) -> Array:
        return stream.add_normals(maps, scale * self.sigma)

    def add_covariance(self, total: Array, maps: Array) -> Array:
        return pixels.product(self.sigma**2, maps, total)
