"""The plain pseudo-C_l filter, which weights the pixels and then takes the harmonic transform."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcsim import backends
from mcsim.backends.interface import StreamedMaps
from mcsim.base.arrays import Array, read_only
from mcsim.filters.base import BY_SPIN
from mcsim.grids import healpix
from mcsim.observation.noise.terms import WhiteNoise
from mcsim.sphere import modes, transforms
from mcsim.sphere.coupling import Coupling
from mcsim.sphere.labels import BB, EE, NINE, TEB, TT


@dataclass(frozen=True)
class Weighted:
    """The filter that multiplies maps by a pixel weight, and returns their harmonic modes."""

    weight: Array  # one map, or two: for T and for polarisation
    lmax: int
    groups = BY_SPIN

    @property
    def nside(self) -> int:
        return healpix.nside_of(self.weight.shape[-1])

    @cached_property
    def _with_area(self) -> Array:
        return read_only(self.weight * healpix.pixel_area(self.nside))

    def apply(self, maps: Array, lmax: int) -> Array:
        return transforms.adjoint(maps, lmax, self._with_area)

    def apply_to_streamed(self, streamed_maps: StreamedMaps) -> Array:
        """Return the filtered modes of maps that are made a few rings at a time."""
        analysed = backends.current().adjoint_of_streamed(streamed_maps, self.lmax, self.weight)
        area = healpix.pixel_area(streamed_maps.nside) * np.eye(len(TEB))
        return modes.mix(np.tile(area, (self.lmax + 1, 1, 1)), analysed)

    def adjoint(self, values: Array) -> Array:
        return transforms.synthesis(values, self.nside, self._with_area)

    def coupling(self, lmax_in: int, gain: Array | None = None) -> Coupling:
        weight = self.weight if gain is None else self.weight * gain
        return Coupling.of_weights(weight, weight, self.lmax, lmax_in)

    def cross_coupling(self, other: "Weighted", lmax_in: int) -> Coupling:
        return Coupling.of_weights(self.weight, other.weight, self.lmax, lmax_in, NINE)

    def white_power(self, white: WhiteNoise) -> Array:
        """Return the mean pseudo-spectra of white noise, with shape (spectrum, l).

        Each is the pixel area times the sky average of the squared weight times the noise variance.
        EE and BB use the mean variance of Q and U.
        """
        sums = [
            np.vecdot(np.array(part.variances), self.weight[..., piece] ** 2)
            for piece, part in white.pieces()
        ]
        t, p = np.sum(sums, axis=0) * healpix.pixel_area(self.nside) ** 2 / (4 * np.pi)
        ell = np.arange(self.lmax + 1)
        polarised = p * (ell >= 2)
        return TEB.table({TT: np.full(len(ell), t), EE: polarised, BB: polarised})
