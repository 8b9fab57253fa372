"""The plain pseudo-C_l filter: weight the pixels, then transform."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcsim.arrays import Array
from mcsim.sphere import coupling, grid, pixels, transforms
from mcsim.sphere.matrix import BlockMatrix


@dataclass(frozen=True)
class Weighted:
    key: str
    lmax: int
    weight: Array
    fields = (0, 1, 2)

    @cached_property
    def _with_area(self) -> Array:
        return self.weight * (4 * np.pi / len(self.weight))

    def apply(self, maps: Array, lmax: int) -> Array:
        return transforms.adjoint(maps, lmax, self._with_area)

    def adjoint(self, modes: Array) -> Array:
        return transforms.synthesis(modes, grid.nside_of(len(self.weight)), self._with_area)

    def coupling(self, lmax_in: int, gain: Array | None = None) -> BlockMatrix:
        weight = self.weight if gain is None else self.weight * gain
        return coupling.coupling_matrix(weight, weight, self.lmax, lmax_in)

    def white_power(self, covariance: Array) -> Array:
        t, q, u = pixels.diagonal(covariance) @ self._with_area**2 / (4 * np.pi)
        spectra = np.zeros((6, self.lmax + 1))
        spectra[0], spectra[1:3, 2:] = t, (q + u) / 2
        return spectra
