"""The built-in filters `m_cut` and `ell_cut`, which remove the largest scales."""

from dataclasses import dataclass

from msgspec import Struct

from mcsim import backends
from mcsim.arrays import Array
from mcsim.cache import SetupCache
from mcsim.errors import InputError
from mcsim.observation.cost import Size, Work
from mcsim.observation.map_filters import SeenSky
from mcsim.sphere import grid, pixels, transforms


class OrderCutConfig(Struct, frozen=True):
    orders: int

    def check(self, lmax: int) -> None:
        _require_some_left("m_cut", self.orders, lmax)

    def build(self, sky: SeenSky, cache: SetupCache) -> "OrderCut":
        return OrderCut(sky.seen, self.orders)

    def work(self, size: Size) -> Work:
        return Work(passes=3 * size.pixels)


@dataclass(frozen=True)
class OrderCut:
    """It removes the Fourier modes with |m| < `orders` from each ring of T, Q and U."""

    seen: Array
    orders: int

    def apply(self, spent: Array) -> Array:
        return backends.current().cut_rings(spent, self.orders, self.seen)

    adjoint = apply


class MultipoleCutConfig(Struct, frozen=True):
    first: int

    def check(self, lmax: int) -> None:
        _require_some_left("ell_cut", self.first, lmax)

    def build(self, sky: SeenSky, cache: SetupCache) -> "MultipoleCut":
        return MultipoleCut(sky.seen, self.first)

    def work(self, size: Size) -> Work:
        return Work(transforms=4, passes=12 * size.pixels)


@dataclass(frozen=True)
class MultipoleCut:
    """It fits the multipoles below `first` to the whole sphere, and subtracts them."""

    seen: Array
    first: int

    def apply(self, spent: Array) -> Array:
        maps = _times(self.seen, spent)
        low = transforms.analyse_iteratively(maps, self.first - 1)
        rest = backends.current().add(
            maps, transforms.synthesis(-low, grid.nside_of(len(self.seen)))
        )
        return _times(self.seen, rest)

    adjoint = apply


def _require_some_left(key: str, cut: int, lmax: int) -> None:
    if cut > lmax:
        raise InputError(f"filter.{key} removes all up to sky.lmax, {lmax}. Lower it.")


def _times(factors: Array, maps: Array) -> Array:
    return pixels.product(pixels.by_stokes(factors), maps)
