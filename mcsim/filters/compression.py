"""The data that QML works on: a linear function D of the kept pixels, as (field, datum, lane)."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mcsim.arrays import Array
from mcsim.backends.simd import buffers
from mcsim.observation.theory import gaussian_beam
from mcsim.sphere import grid, modes, pixels, transforms

_FAINTEST_SMOOTHING = 1e-3  # the Gaussian is cut off where it has fallen to this


class Compression(Protocol):
    @property
    def size(self) -> int:
        """The number of data for each of the three fields."""

    def apply(self, maps: Array) -> Array: ...

    def adjoint(self, data: Array) -> Array: ...


@dataclass(frozen=True)
class KeptPixels:
    kept: Array

    @property
    def size(self) -> int:
        return int(self.kept.sum())

    def apply(self, maps: Array) -> Array:
        return np.compress(self.kept, maps, axis=1)

    def adjoint(self, data: Array) -> Array:
        maps = buffers.zeros((3, len(self.kept), data.shape[2]), data.dtype)
        maps[:, self.kept] = data
        return maps


@dataclass(frozen=True)
class Harmonic:
    """The modes of the weighted map. The weight is one per pixel, or a pixel matrix."""

    weight: Array
    lmax: int

    @property
    def size(self) -> int:
        return modes.mode_count(self.lmax)

    def apply(self, maps: Array) -> Array:
        if self.weight.ndim == 1:
            return transforms.adjoint(maps, self.lmax, self.weight)
        return transforms.adjoint(pixels.product(self.weight, maps), self.lmax)

    def adjoint(self, data: Array) -> Array:
        nside = grid.nside_of(self.weight.shape[-1])
        if self.weight.ndim == 1:
            return transforms.synthesis(data, nside, self.weight)
        return pixels.product(self.weight, transforms.synthesis(data, nside))


@dataclass(frozen=True)
class Resampled:
    """The paper's way: mask, smooth, and sample at the centres of the kept coarse pixels."""

    harmonic: Harmonic
    smoothing: Array  # (l, 3, 3)
    coarse: KeptPixels

    @classmethod
    def of(cls, kept: Array, nside: int, fwhm_deg: float) -> "Resampled":
        beam = gaussian_beam(60 * fwhm_deg, 3 * grid.nside_of(len(kept)) - 1)
        beam = beam[beam > _FAINTEST_SMOOTHING]
        weight = kept.astype(float)
        coarse = KeptPixels(grid.coarsen(weight, nside) > 0.5)
        return cls(Harmonic(weight, len(beam) - 1), beam[:, None, None] * np.eye(3), coarse)

    @property
    def size(self) -> int:
        return self.coarse.size

    def apply(self, maps: Array) -> Array:
        smooth = modes.mix(self.smoothing, self.harmonic.apply(maps))
        return self.coarse.apply(transforms.synthesis(smooth, grid.nside_of(len(self.coarse.kept))))

    def adjoint(self, data: Array) -> Array:
        spread = transforms.adjoint(self.coarse.adjoint(data), self.harmonic.lmax)
        return self.harmonic.adjoint(modes.mix(self.smoothing, spread))
