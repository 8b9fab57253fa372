"""An observation as a Gaussian model: all that estimators and covariance models may know of it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcsim import backends
from mcsim.arrays import Array
from mcsim.observation.noise import NoiseModel
from mcsim.sphere import grid, modes, transforms
from mcsim.sphere.labels import TEB, Fields

_FAINT_TRANSFER = 0.01


@dataclass(frozen=True)
class ObservationModel:
    """The maps are x = Y b a + n, where the modes a have the spectra `theory` and b is the beam."""

    theory: Array  # (spectrum, l), raw C_l in µK²
    transfer: Array  # (2, l): beam times pixel window, for T and for polarisation
    mask: Array  # zero where a pixel is cut or has no hits
    hits: Array  # mean 1 where observed
    noise: NoiseModel
    precision: np.dtype  # of the transforms
    fields: Fields = TEB

    @property
    def nside(self) -> int:
        return grid.nside_of(len(self.mask))

    @property
    def lmax(self) -> int:
        return self.theory.shape[1] - 1

    @property
    def batch_width(self) -> int:
        return backends.current().batch_width(self.nside)

    @cached_property
    def kept(self) -> Array:
        """Which pixels the mask keeps."""
        return self.mask > 0

    @cached_property
    def sky_fraction(self) -> float:
        return float(self.kept.mean())

    @cached_property
    def field_transfer(self) -> Array:
        """What the modes of each field are multiplied by on their way into the map."""
        return self.transfer[[int(field.polarised) for field in self.fields]]

    @cached_property
    def spectrum_transfer(self) -> Array:
        """What each spectrum is multiplied by on its way into the map."""
        transfer = self.field_transfer
        return np.array([transfer[a] * transfer[b] for a, b in self.fields.pairs])

    @cached_property
    def signal(self) -> Array:
        """The spectra S of the signal in the map."""
        return self.theory * self.spectrum_transfer

    @property
    def trusted_lmax(self) -> int:
        """The multipole up to which a real sky's power beyond `lmax` should hardly show.

        The model has none, but the mask and the pixels bring it down into the last bands. That
        does not happen if the beam has removed it.
        """
        if np.abs(self.transfer[:, -1]).max() < _FAINT_TRANSFER:
            return self.lmax
        return min(2 * self.nside, 3 * self.lmax // 4)

    def covariance_times(self, maps: Array) -> Array:
        """The covariance of the pixels, C = Y S Y' + N, times a batch of maps."""
        return self.noise.add_covariance(self.signal_times(maps), maps)

    def signal_times(self, maps: Array) -> Array:
        """The signal's part of that, Y S Y', times a batch of maps."""
        seen = transforms.adjoint(maps, self.lmax)
        return transforms.synthesis(modes.mix(self.fields.matrices(self.signal), seen), self.nside)
