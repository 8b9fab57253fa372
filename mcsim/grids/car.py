"""The CAR (plate carrée) grid of ACT and the Simons Observatory: rows and columns of RA and dec.

Each row of the image is a ring. The rows of the whole sphere lie at the colatitudes k Δ on a
Clenshaw-Curtis grid, and at (k + 1/2) Δ on a Fejér grid, where Δ is the height of a pixel. Rows at
other colatitudes are allowed too. A "band" has whole rings, and a "patch" has a part of each ring.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Literal, Self

import ducc0
import numpy as np
from scipy import ndimage, sparse
from scipy.fft import next_fast_len

from mcsim.base.arrays import Array
from mcsim.grids.grid import Grid, ImageFilter, Rings

Window = Literal["top hat", "bilinear"]

_ROUNDING = 1e-6  # of a position, in pixels
# The steps (down, across) to a pixel's neighbours. The even steps cross a side.
_STEPS = np.array([(0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1), (-1, 0), (-1, 1)])
_WINDOW_NODES = 16  # the rows, and the directions, over which the pixel window is averaged


@dataclass(frozen=True)
class Car(Grid):
    """An image whose pixels are evenly spaced in right ascension and in declination.

    Attributes
    ----------
    rows, columns
        The size of the image.
    around
        The number of pixels that would go once round the sphere: 360° over a pixel's width.
    pole_to_pole
        180° over a pixel's height. It need not be a whole number.
    top
        The colatitude of the centre of the most northern row, in pixel heights.
    left
        The RA of the centre of the column from which RA rises, in pixel widths, below `around`.
    dec_rises, ra_falls
        The order of the rows and of the columns in the user's images. Both are true in pixell.
    window
        The pixel window that the signal has, or None.
    """

    rows: int
    columns: int
    around: int
    pole_to_pole: float
    top: float
    left: float
    dec_rises: bool = True
    ra_falls: bool = True
    window: Window | None = None

    def __str__(self) -> str:
        width, height = (f"{60 * math.degrees(side):.4g}" for side in (self.width, self.height))
        size = width if width == height else f"{width} by {height}"
        return f"{self.rows} × {self.columns} CAR pixels of {size} arcmin"

    @property
    def width(self) -> float:
        """The step in RA from one column to the next, in radians."""
        return 2 * math.pi / self.around

    @property
    def height(self) -> float:
        """The step in declination from one row to the next, in radians."""
        return math.pi / self.pole_to_pole

    @property
    def theta(self) -> Array:
        """The colatitude of each row from north to south, in radians."""
        return (np.pi * ((self.top + np.arange(self.rows)) / self.pole_to_pole)).clip(0, np.pi)

    @property
    def kind_of_rings(self) -> Literal["cc", "fejer1"] | None:
        """Whether the rows are those of a Clenshaw-Curtis grid, a Fejér grid, or neither (None)."""
        if self.pole_to_pole % 1 or self.top % 0.5:
            return None
        return "fejer1" if self.top % 1 else "cc"

    @property
    def rings(self) -> Rings:
        return _rings(replace(self, dec_rises=True, ra_falls=True, window=None))

    @property
    def pixels(self) -> int:
        return self.rows * self.columns

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.columns

    @property
    def highest_ell(self) -> int:
        return math.ceil(min(self.pole_to_pole, self.around / 2)) - 1

    @property
    def usual_lmax(self) -> int:
        return int(min(self.pole_to_pole, self.around / 2) / 2)

    @functools.cached_property
    def mean_area(self) -> float:
        return float(self._row_areas.mean())

    def areas(self, piece: slice = slice(None)) -> Array:
        return self._by_pixel(self._row_areas, piece)

    def quadrature(self, piece: slice = slice(None)) -> Array:
        return self._by_pixel(self.rings.weight, piece)

    def sky_mean(self, values: Array) -> Array:
        by_row = values.reshape(*values.shape[:-1], *self.shape).sum(axis=-1)
        return by_row @ self.rings.weight / (4 * np.pi)

    def directions(self, pixels: Array) -> Array:
        return self._vectors(*np.divmod(pixels, self.columns))

    def pixel_at(self, directions: Array) -> Array:
        x, y, z = np.moveaxis(directions, -1, 0)
        colatitude = np.arctan2(np.hypot(x, y), z).clip(max=np.pi - _ROUNDING * self.height)
        row = np.floor(colatitude / self.height - self.top + 0.5).astype(np.int64)
        column = np.floor(np.arctan2(y, x) / self.width - self.left + 0.5).astype(np.int64)
        return self.index(row, column)

    def disc(self, centre: Array, radius: float) -> Array:
        rows = np.flatnonzero(np.abs(self.theta - np.arccos(centre[2])) <= radius)
        theta, phi = self.theta[rows, None], (self.left + np.arange(self.columns)) * self.width
        across = centre[0] * np.cos(phi) + centre[1] * np.sin(phi)
        row, column = np.nonzero(
            np.sin(theta) * across + np.cos(theta) * centre[2] > np.cos(radius)
        )
        return rows[row] * self.columns + column

    def neighbours(self, pixels: Array) -> Array:
        row, column = np.divmod(pixels[:, None], self.columns)
        return self.index(row + _STEPS[:, 0], column + _STEPS[:, 1])

    def border(self, kept: Array) -> Array:
        inside = ndimage.binary_erosion(self._framed(kept, beyond_a_pole=True), np.ones((3, 3)))
        return kept & ~inside[1:-1, 1:-1].ravel()

    def rim(self, kept: Array) -> Array:
        near = ndimage.binary_dilation(self._framed(kept, beyond_a_pole=False), np.ones((3, 3)))
        row, column = np.nonzero(near & ~self._framed(kept, beyond_a_pole=True))
        return self._vectors(row - 1, column - 1)

    def coarser(self, factor: int) -> Self:
        if factor == 1:
            return self
        around = next_fast_len(max(math.ceil(self.around / factor), 4), real=True)
        pole_to_pole = max(math.ceil(self.pole_to_pole / factor), 2)
        north, south = self._row_edges[[0, -1]] / np.pi * pole_to_pole
        first = math.floor(north + _ROUNDING)
        columns = math.ceil(self.columns * around / self.around - _ROUNDING)
        return replace(
            self,
            rows=math.ceil(south - _ROUNDING) - first,
            columns=columns,
            around=around,
            pole_to_pole=float(pole_to_pole),
            top=first + 0.5,
            left=((self.left - 0.5) * around / self.around + 0.5) % around,
        )

    def coarsen(self, values: Array, coarse: Self) -> Array:
        # The two grids have the same western edge. Areas are even in RA and in cos(theta).
        down = _overlaps(-np.cos(coarse._row_edges), -np.cos(self._row_edges))
        across = _overlaps(*(np.arange(grid.columns + 1) / grid.around for grid in (coarse, self)))
        images = [down @ image @ across.T for image in values.reshape(-1, *self.shape)]
        return np.reshape(images, (*values.shape[:-1], coarse.pixels))

    def window_at(self, frequency: Array) -> Array:
        """Return the pixel window along one axis, for frequencies f in cycles per pixel.

        It is sinc(f) = sin(pi f) / (pi f) if each pixel is the mean of the sky within it. It is
        3 sinc²(f) / (2 + cos 2 pi f) if the map-maker interpolates bilinearly between pixels.
        """
        if self.window == "bilinear":
            return 3 * np.sinc(frequency) ** 2 / (2 + np.cos(2 * np.pi * frequency))
        return np.sinc(frequency) if self.window else np.ones(np.shape(frequency))

    def mean_window(self, lmax: int) -> Array:
        # A wave of multipole l at the angle psi to a meridian has l cos(psi) / 2 pi cycles per
        # radian of declination, and l sin(psi) sin(theta) / 2 pi per radian of RA.
        nodes = (np.arange(_WINDOW_NODES) + 0.5) / _WINDOW_NODES
        north, south = np.cos(self._row_edges[[0, -1]])
        sines = np.sqrt(1 - (north + (south - north) * nodes) ** 2)[:, None]
        ell = np.arange(lmax + 1)[:, None, None]
        cycles, psi = np.sqrt(ell * (ell + 1)) / (2 * np.pi), np.pi / 2 * nodes
        window = self.window_at(cycles * np.cos(psi) * self.height)
        window = window * self.window_at(cycles * np.sin(psi) * sines * self.width)
        return np.tile(np.sqrt(np.mean(window**2, axis=(1, 2))), (2, 1))

    @property
    def image_window(self) -> ImageFilter | None:
        if self.window is None:
            return None
        return ImageFilter(*(self.window_at(np.fft.fftfreq(count)) for count in self.shape))

    def flattened(self, images: Array) -> Array:
        return self.flipped(images).reshape(*images.shape[:-2], self.pixels)

    def shaped(self, maps: Array) -> Array:
        return self.flipped(maps.reshape(*maps.shape[:-1], *self.shape))

    def index(self, row: Array, column: Array) -> Array:
        """Return the index in a map of each row and column, or -1 if it lies outside the image."""
        column = column % self.around
        is_inside = (row >= 0) & (row < self.rows) & (column < self.columns)
        return np.where(is_inside, row * self.columns + column, -1)

    def flipped(self, images: Array) -> Array:
        """Change images from the user's order of rows and columns to mcsim's, or back."""
        return images[..., :: -1 if self.dec_rises else 1, :: -1 if self.ra_falls else 1]

    @property
    def _row_edges(self) -> Array:
        """The colatitudes of the edges between the rows, from north to south."""
        return ((self.top - 0.5 + np.arange(self.rows + 1)) * self.height).clip(0, np.pi)

    @property
    def _row_areas(self) -> Array:
        """The area of one pixel of each row, width (cos(northern edge) - cos(southern edge))."""
        north, south = self._row_edges[:-1], self._row_edges[1:]
        return 2 * self.width * np.sin((north + south) / 2) * np.sin((south - north) / 2)

    def _by_pixel(self, by_row: Array, piece: slice) -> Array:
        """Spread a value for each row over the pixels in a slice of the map."""
        return by_row[np.arange(*piece.indices(self.pixels)) // self.columns]

    def _vectors(self, row: Array, column: Array) -> Array:
        theta, phi = (self.top + row) * self.height, (self.left + column) * self.width
        sine = np.sin(theta)
        return np.stack([sine * np.cos(phi), sine * np.sin(phi), np.cos(theta)], axis=-1)

    def _framed(self, kept: Array, *, beyond_a_pole: bool) -> Array:
        """Return a boolean map as an image with a frame of one pixel around it.

        The frame is False, as the sky outside the image is masked. But a band's two ends are
        joined, and a row that would lie past a pole has the value `beyond_a_pole`.
        """
        image = np.pad(kept.reshape(self.shape), [(1, 1), (0, 0)])
        image = np.pad(image, [(0, 0), (1, 1)], "wrap" if self.rings.are_whole else "constant")
        image[0] = beyond_a_pole and self.top < 1
        image[-1] = beyond_a_pole and self.top + self.rows > self.pole_to_pole
        return image


@functools.lru_cache(maxsize=32)
def _rings(grid: Car) -> Rings:
    """Return the rings of a CAR grid.

    On Clenshaw-Curtis and Fejér rings, the weights are those of the quadrature rule of that name.
    On other rings they are the pixels' areas.
    """
    weight, first = grid._row_areas, int(grid.top)
    if grid.kind_of_rings:
        name, poles = ("CC", 1) if grid.kind_of_rings == "cc" else ("F1", 0)
        of_sphere = ducc0.sht.get_gridweights(name, int(grid.pole_to_pole) + poles)
        weight = of_sphere[first : first + grid.rows] / grid.around
    ones = np.ones(grid.rows, np.int64)
    return Rings(
        grid.theta, grid.around * ones, grid.columns * ones, grid.left * grid.width * ones, weight
    )


def _overlaps(coarse: Array, fine: Array) -> sparse.csr_array:
    """Return the share of each coarse interval that each fine interval fills.

    `coarse` and `fine` are the rising edges of the intervals. The shape is (coarse, fine).
    """
    edges = np.union1d(coarse, fine).clip(max(coarse[0], fine[0]), min(coarse[-1], fine[-1]))
    middles = (edges[:-1] + edges[1:]) / 2
    row, column = (np.searchsorted(ends[1:-1], middles) for ends in (coarse, fine))
    shares = np.diff(edges) / np.diff(coarse)[row]
    return sparse.csr_array((shares, (row, column)), (len(coarse) - 1, len(fine) - 1))
