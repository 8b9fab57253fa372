"""How a sky's modes reach the pixels, in the model and in a real map, for the pixel likelihood."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from mcsim import backends
from mcsim.base.arrays import Array
from mcsim.grids.car import Car
from mcsim.grids.grid import Grid
from mcsim.grids.healpix import Healpix
from mcsim.grids.pixel_window import pixel_window
from mcsim.observation import car_pixels
from mcsim.observation.model import ObservationModel
from mcsim.observation.real_sky import RealSky
from mcsim.observation.sky.components import joint_spectra
from mcsim.sphere import transforms
from mcsim.sphere.labels import TEB

# A pixel is modelled as the mean of 4 x 4 finer pixels up to this nside, and of 2 x 2 above it.
_LAST_NSIDE_OF_FOUR_BY_FOUR = 32
_FAINTEST_BEAM = 1e-4


@dataclass(frozen=True)
class PixelResponse:
    """The linear map from a sky's beamed modes to the pixels that the estimators assume."""

    grid: Grid  # on which the modes are synthesised

    def apply(self, modes: Array) -> Array:
        """Return the T, Q, U maps of a batch of modes."""
        return transforms.sky_synthesis(modes, self.grid)

    def adjoint(self, maps: Array, lmax: int) -> Array:
        """Apply the transpose of `apply`, and return modes up to `lmax`."""
        return transforms.sky_adjoint(maps, self.grid, lmax)


@dataclass(frozen=True)
class _RealHealpix(PixelResponse):
    """The sky is synthesised on a finer grid, and averaged over each pixel of `of_maps`."""

    grid: Healpix
    of_maps: Healpix

    @cached_property
    def _averaging(self) -> sparse.csr_array:
        return self.of_maps.averaging(self.grid)

    def apply(self, modes: Array) -> Array:
        return _each_stokes(self._averaging, super().apply(modes))

    def adjoint(self, maps: Array, lmax: int) -> Array:
        return super().adjoint(_each_stokes(self._averaging.T, maps), lmax)


@dataclass(frozen=True)
class _RealCar(PixelResponse):
    """Each CAR pixel has its true window, which does not join the image's edges as the FFT does."""

    grid: Car

    def apply(self, modes: Array) -> Array:
        return backends.current().stack(car_pixels.synthesis(modes, self.grid), float)

    def adjoint(self, maps: Array, lmax: int) -> Array:
        return car_pixels.adjoint(maps, self.grid, lmax)


def of_real_sky(sky: RealSky, observation: ObservationModel) -> tuple[Array, PixelResponse]:
    """Return the spectra of a realistic sky, and the linear map from its modes to the pixels.

    The spectra include the beams and continue above lmax. Their shape is (spectrum, l).
    """
    fields, grid = observation.fields, sky.grid
    beams = np.array([sky.beams[field.channel][int(field.polarised)] for field in fields])
    last = max(np.flatnonzero(beams.max(axis=0) > _FAINTEST_BEAM).max(), observation.lmax)
    beams, response = beams[:, : last + 1], PixelResponse(grid)
    if isinstance(grid, Healpix) and sky.has_pixel_window:
        nside = grid.nside * (4 if grid.nside <= _LAST_NSIDE_OF_FOUR_BY_FOUR else 2)
        beams = beams * pixel_window(nside, last)[[int(field.polarised) for field in fields]]
        response = _RealHealpix(Healpix(nside), grid)
    first, second = np.transpose(fields.pairs)
    spectra = joint_spectra(sky.components, fields)[:, : last + 1] * beams[first] * beams[second]
    if isinstance(grid, Car):
        return _with_aliases(spectra, sky.last_exact_ell, grid, observation), _RealCar(grid)
    return spectra, response


def _with_aliases(spectra: Array, last: int, grid: Car, observation: ObservationModel) -> Array:
    """End the spectra at l = `last`, and add the higher multipoles' aliases to the lower ones."""
    if spectra.shape[1] <= last + 1:
        return spectra
    fields, kept = observation.fields, np.any([c.kept for c in observation.channels.values()], 0)
    result = spectra[:, : last + 1].copy()
    for channels in fields.channel_pairs:
        aliases = car_pixels.folded(fields.block(spectra, *channels), last + 1, grid, kept)
        for row, spectrum in enumerate(fields.spectra):
            if spectrum.channels == channels:
                first, second = map(TEB.index, spectrum.plain)
                result[row, : len(aliases)] += aliases[:, first, second]
    return result


def _each_stokes(matrix: sparse.sparray, maps: Array) -> Array:
    return backends.current().stack([matrix @ np.asarray(stokes) for stokes in maps], float)
