"""The class `Grid`: the pixels of a map, as a list of rings of constant latitude.

Inside mcsim a map is a flat array of pixels. It holds ring after ring from north to south, and the
longitude rises along each ring. Whatever needs to know where those pixels lie is given a `Grid`.
"""

import json
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from mcsim.base.arrays import Array, Arrays

_PIECE = 2**20  # the number of pixels in each slice from `pieces`
_SAME_COLATITUDE = 1e-12  # in radians


def pieces(pixels: int) -> Iterator[slice]:
    """Yield consecutive slices of a map's pixels, so that a large map can be processed in parts."""
    return (slice(first, min(first + _PIECE, pixels)) for first in range(0, pixels, _PIECE))


class MirrorPairs(NamedTuple):
    """The rings of a grid, each paired with its mirror image across the equator.

    The pairs run from the poles to the equator. A ring on the equator counts as northern.
    """

    theta: Array  # the colatitude of the pair's northern place, whether or not a ring lies there
    north: Array  # the index of the northern ring, or -1 if the grid has no such ring
    south: Array  # the index of the southern ring, or -1


@dataclass(frozen=True, eq=False)
class Rings:
    """Rings of evenly spaced pixels, from north to south. Each array has an entry for each ring.

    Equal grids share one such object, so it can be the key of a cache of tables.
    """

    theta: Array  # the colatitude, in radians
    length: Array  # how many pixels would go once round the sphere
    count: Array  # how many pixels the map holds; fewer than `length` on a patch
    phi0: Array  # the longitude of the first pixel, in radians
    weight: Array  # the weight q of one pixel in an integral over the sphere, in steradians

    def __len__(self) -> int:
        return len(self.theta)

    @cached_property
    def start(self) -> Array:
        """The index of each ring's first pixel in a map."""
        return np.cumsum(self.count) - self.count

    @cached_property
    def are_whole(self) -> bool:
        """Whether every ring goes all the way round the sphere."""
        return bool(np.all(self.count == self.length))

    @cached_property
    def pairs(self) -> MirrorPairs:
        """The rings in mirror pairs, which share their Legendre functions."""
        is_south = self.theta > np.pi / 2 + _SAME_COLATITUDE
        folded = np.where(is_south, np.pi - self.theta, self.theta)
        order = np.argsort(folded)
        pair = np.empty(len(self), np.int64)
        pair[order] = np.cumsum(np.diff(folded[order], prepend=-1) > _SAME_COLATITUDE) - 1
        north, south = np.full((2, pair.max() + 1), -1)
        north[pair[~is_south]] = np.flatnonzero(~is_south)
        south[pair[is_south]] = np.flatnonzero(is_south)
        return MirrorPairs(folded[np.where(north >= 0, north, south)], north, south)

    def for_ducc(self, rings: slice = slice(None)) -> dict[str, Array]:
        """Return ducc0's keywords for the longitudes of some rings, stored whole and in order."""
        length = self.length[rings].astype(np.uint64)
        return {"nphi": length, "phi0": self.phi0[rings], "ringstart": np.cumsum(length) - length}


class ImageFilter(NamedTuple):
    """Factors on the 2-D Fourier transform of a rectangular image, as a product of two factors.

    Each array is real and even, and is in the order of `numpy.fft.fftfreq`. So the filter is its
    own transpose.
    """

    down: Array  # one factor for each frequency along a column
    across: Array  # one factor for each frequency along a row


class Grid(ABC):
    """The pixels of a map. A subclass is a frozen dataclass of numbers and strings.

    A quantity of each pixel, such as its area, is given as a single number if all the pixels of the
    grid have the same value.
    """

    @property
    @abstractmethod
    def rings(self) -> Rings:
        """The rings on which the pixels lie."""

    @property
    @abstractmethod
    def pixels(self) -> int:
        """The number of pixels in a map."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape in which a user gives and gets one map."""

    @property
    def axes(self) -> str:
        """The names of the axes of `shape`, for messages."""
        return "pixel" if len(self.shape) == 1 else "ny, nx"

    @property
    @abstractmethod
    def highest_ell(self) -> int:
        """The highest lmax that a sky on this grid may have."""

    @property
    @abstractmethod
    def usual_lmax(self) -> int:
        """The default of sky.lmax."""

    @property
    @abstractmethod
    def mean_area(self) -> float:
        """The mean area of a pixel, in steradians."""

    @abstractmethod
    def areas(self, piece: slice = slice(None)) -> Array | float:
        """Return the area A of each pixel in a slice of the map, in steradians."""

    @abstractmethod
    def quadrature(self, piece: slice = slice(None)) -> Array | float:
        """Return the weight q of each pixel in a slice, with which a sum is an integral on the sky.

        The weight q is nearly the pixel's area, except at a pole.
        """

    @abstractmethod
    def sky_mean(self, values: Array) -> Array:
        """Average maps of shape (..., pixel) over the sphere. They count as 0 outside the grid."""

    @abstractmethod
    def directions(self, pixels: Array) -> Array:
        """Return the unit vectors to the centres of some pixels, with shape (..., 3)."""

    @abstractmethod
    def pixel_at(self, directions: Array) -> Array:
        """Return the pixel that holds each unit vector of shape (..., 3), or -1 if none does."""

    @abstractmethod
    def disc(self, centre: Array, radius: float) -> Array:
        """Return the pixels whose centres lie within `radius` radians of a unit vector."""

    @abstractmethod
    def neighbours(self, pixels: Array) -> Array:
        """Return the pixels around each of `pixels`, with shape (pixel, 8), and -1 where none is.

        The even columns hold the four neighbours that share a side with the pixel.
        """

    @abstractmethod
    def border(self, kept: Array) -> Array:
        """Return a boolean map of the `kept` pixels that touch a masked pixel or the grid's end."""

    @abstractmethod
    def rim(self, kept: Array) -> Array:
        """Return the unit vectors to the masked pixels that touch a `kept` pixel.

        The sky beyond the grid's ends counts as masked. The shape is (pixel, 3).
        """

    @abstractmethod
    def coarser(self, factor: int) -> Self:
        """Return a grid that covers the same sky with pixels about `factor` times as wide.

        `factor` must be a power of two.
        """

    @abstractmethod
    def coarsen(self, values: Array, coarse: Self) -> Array:
        """Average maps of shape (..., pixel) over each pixel of a grid from `coarser`."""

    @abstractmethod
    def mean_window(self, lmax: int) -> Array:
        """Return the rms over all directions of the pixel window, with shape (2, lmax + 1).

        The rows are for temperature and for polarisation.
        """

    @property
    def image_window(self) -> ImageFilter | None:
        """The pixel window, if it acts on the sky's image and cannot be made part of the beam."""
        return None

    @abstractmethod
    def flattened(self, images: Array) -> Array:
        """Turn a user's maps, whose last axes are `shape`, into maps of shape (..., pixel)."""

    @abstractmethod
    def shaped(self, maps: Array) -> Array:
        """Turn maps of shape (..., pixel) into the shape and order that the user's maps have."""

    @property
    def side_deg(self) -> float:
        """The side of a square with the mean area of a pixel, in degrees."""
        return math.degrees(math.sqrt(self.mean_area))

    def pieces(self) -> Iterator[slice]:
        """Yield consecutive slices of the pixels, so that a large map can be handled in parts."""
        return pieces(self.pixels)

    def pack(self, prefix: str) -> Arrays:
        """Return the grid as one named array, so that a cached result can hold a grid."""
        numbers = astuple(self)  # type: ignore[call-overload]
        return {prefix: np.array(json.dumps([type(self).__name__, *numbers]))}

    @staticmethod
    def unpack(arrays: Arrays, prefix: str) -> "Grid":
        """Rebuild a grid from the result of `pack`."""
        name, *numbers = json.loads(arrays[prefix].item())
        return {kind.__name__: kind for kind in Grid.__subclasses__()}[name](*numbers)
