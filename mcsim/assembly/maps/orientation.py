"""Detects a CAR array whose rows or columns run the other way than those of the observation.

A plain array has no geometry of its own, so it is taken to be in the observation's order. If it is
not, its empty pixels and its noise are the mirror image of the mask and the hits.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcsim.assembly.maps.facts import Facts
from mcsim.assembly.maps.map_statistics import PixelSample
from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.grids.grid import Grid

_FEWEST_EMPTY_PIXELS = 20
_FEWEST_NOISY_PIXELS = 100
_NOISE_CONTRAST = 1.7  # the least ratio of the noise's rms in a pixel to that in its mirror image
_CLEAR_RATIO = 1.3  # between two measures of the differences between neighbouring pixels


@dataclass(frozen=True)
class Flip:
    """A reversal of the rows of an image, or of its columns, or of both."""

    grid: Grid
    axes: tuple[int, ...]  # -2 reverses the order of the rows, and -1 that of the columns

    @classmethod
    def all_of(cls, grid: Grid) -> list["Flip"]:
        """Return the three flips of a grid's images. A HEALPix map has none."""
        is_image = len(grid.shape) == 2
        return [cls(grid, axes) for axes in [(-2,), (-1,), (-2, -1)] if is_image]

    def __call__(self, maps: Array) -> Array:
        images = maps.reshape(*maps.shape[:-1], *self.grid.shape)
        return np.flip(images, self.axes).reshape(maps.shape)

    def fills(self, is_empty: Array, kept: Array) -> bool:
        """Return whether the flip moves a map's many empty pixels all out of the pixels `kept`."""
        is_many = np.count_nonzero(is_empty & kept) >= _FEWEST_EMPTY_PIXELS
        return bool(is_many and not (self(is_empty) & kept).any())

    def matches(self, is_empty: Array, seen: Array) -> bool:
        """Return whether a map is empty just where it is not `seen`, but only after the flip."""
        is_many = np.count_nonzero(is_empty == seen) >= _FEWEST_EMPTY_PIXELS
        return bool(is_many and not (self(is_empty) == seen).any())

    def refusal(self, evidence: str, facts: Facts) -> InputError:
        """Return the error for an array in which `evidence`, such as "noise", shows this flip."""
        names = " and ".join({-2: "rows", -1: "columns"}[axis] for axis in self.axes)
        index = ", ".join("::-1" if axis in self.axes else ":" for axis in (-2, -1))
        return InputError(
            f"the array seems to have its {names} in the opposite order to the observation's, "
            f"because only then does {evidence}",
            f"If so, give maps[..., {index}], and leave the sign of U as it is. A FITS file or a "
            "pixell map states its own order, and is not tested",
            kind="looks flipped",
            key=facts.subject,
        )


@dataclass(frozen=True)
class NoisePattern:
    """Tests whether a map is noisy where it should be quiet, and quiet in the mirror image."""

    flip: Flip
    kept: Array  # a boolean map of the pixels that are used
    variance: Array  # a map that is proportional to the variance of the noise

    def is_flipped(self, values: Array, noise: Array) -> bool:
        """Return whether one map of T, Q or U has the flipped pattern of the simulated `noise`.

        Foregrounds can only make a map rougher. So the map must be smoother than the noise alone
        where that is high, and not only rougher where it is low.
        """
        if len(self._noisy.pixels) < _FEWEST_NOISY_PIXELS:
            return False
        here, mirrored, high, low = (
            self._noisy.roughness(field)
            for field in (values, self.flip(values), noise, self.flip(noise))
        )
        misfits = _CLEAR_RATIO * here < min(high, mirrored) and mirrored > _CLEAR_RATIO * low
        return bool(misfits and _CLEAR_RATIO * here > low and _CLEAR_RATIO * mirrored > high)

    @cached_property
    def _noisy(self) -> PixelSample:
        """A sample of the pixels that are much noisier than their mirror images."""
        is_noisier = self.variance > _NOISE_CONTRAST**2 * self.flip(self.variance)
        return PixelSample.of(self.kept & self.flip(self.kept) & is_noisier, self.flip.grid)
