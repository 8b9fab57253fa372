"""The observed sky as a Gaussian model: all that estimators and covariance models may know."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcsim.arrays import Array
from mcsim.observation.noise import Noise
from mcsim.sphere import grid, modes, transforms
from mcsim.sphere.spectra import FIELD_PAIRS


@dataclass(frozen=True)
class Sky:
    theory: Array  # (6, l), raw C_l in µK²
    transfer: Array  # (2, l): beam times pixel window, for T and for polarisation
    mask: Array  # zero where a pixel is cut or has no hits
    hits: Array  # mean 1 where observed
    noise: Noise
    precision: np.dtype  # of the transforms

    @property
    def nside(self) -> int:
        return grid.nside_of(len(self.mask))

    @property
    def lmax(self) -> int:
        return self.theory.shape[1] - 1

    @property
    def batch_width(self) -> int:
        return transforms.batch_width(self.nside)

    @cached_property
    def field_transfer(self) -> Array:
        return self.transfer[[0, 1, 1]]

    @cached_property
    def spectrum_transfer(self) -> Array:
        """What each of the six spectra is multiplied by on its way into the map."""
        return np.array([self.field_transfer[a] * self.field_transfer[b] for a, b in FIELD_PAIRS])

    @cached_property
    def signal(self) -> Array:
        """The spectra of the signal in the map."""
        return self.theory * self.spectrum_transfer

    def signal_times(self, maps: Array) -> Array:
        """The signal's pixel covariance Y S Y' times `maps`."""
        matrices = modes.field_matrices(self.signal)
        return transforms.synthesis(
            modes.mix(matrices, transforms.adjoint(maps, self.lmax)), self.nside
        )
