"""Maps of a foreground's amplitude and index: the built-in template, regridding and smoothing."""

import numpy as np

from mcsim.base.arrays import Array
from mcsim.grids import matching
from mcsim.grids.car import Car
from mcsim.grids.frames import Frame, rotation
from mcsim.grids.grid import Grid
from mcsim.grids.healpix import Healpix
from mcsim.sphere import transforms
from mcsim.sphere.modes import per_mode

BUILT_IN_TEMPLATES = ("galactic",)
BUILT_IN_GRID = Healpix(64)

_HALF_THICKNESS = 0.15  # of the Galactic plane, in sin(latitude)
_TOWARDS_THE_CENTRE = 0.3
_CLOUDS, _CLOUD_CONTRAST = 32, 0.5  # the number of waves, and the rms of their sum
_WAVE_NUMBERS = 2, 12
_SEED = 3  # chosen so that the clouds raise sigma on a southern patch about as much as real dust
_OVERSAMPLING = 4  # a fine map is rotated at this multiple of the nside that is wanted
_SIGMAS_OF_A_KERNEL = 7  # a Gaussian kernel is kept up to l = this number / sigma


def galactic_template() -> Array:
    """Return a synthetic map of a foreground's amplitude, in the Galactic frame and in any unit.

    It is (1 + 0.3 cos(b) cos(l)) exp(g) / sqrt(sin²(b) + 0.15²) at the longitude l and latitude b.
    That is a slab which is brighter towards the Galactic centre. Its clouds g are a fixed sum of
    waves, with multipoles of about 2 to 12 and an rms of 0.5.
    """
    vectors = BUILT_IN_GRID.directions(np.arange(BUILT_IN_GRID.pixels))
    # These raw numbers are the same with every version of numpy.
    height, azimuth, size, phase = np.random.PCG64(_SEED).random_raw((4, _CLOUDS)) / 2.0**64
    z, angle = 2 * height - 1, 2 * np.pi * azimuth
    directions = np.array([np.cos(angle), np.sin(angle), z]) * np.sqrt([1 - z**2, 1 - z**2, z**0])
    lowest, highest = _WAVE_NUMBERS
    waves = np.cos(vectors @ directions * lowest * (highest / lowest) ** size + 2 * np.pi * phase)
    clouds = _CLOUD_CONTRAST * np.sqrt(2 / _CLOUDS) * waves.sum(axis=1)
    slab = (1 + _TOWARDS_THE_CENTRE * vectors[:, 0]) / np.hypot(vectors[:, 2], _HALF_THICKNESS)
    return slab * np.exp(clouds)


def regridded(values: Array, stored: Grid, source: Frame, grid: Grid, target: Frame) -> Array:
    """Convert a scalar map on the grid `stored` in the frame `source` to another grid and frame.

    A finer map is averaged, and a coarser or rotated map is interpolated linearly. Pixels that are
    NaN are ignored. A new pixel is NaN only if all the pixels that it is made from are NaN, or if
    it lies outside a CAR image.
    """
    sums = np.array([np.nan_to_num(values), ~np.isnan(values)])
    if isinstance(stored, Healpix) and isinstance(grid, Healpix):
        is_nested = stored.nside.bit_count() == 1  # whether its pixels nest with the new ones
        fine = Healpix(max(grid.nside, 1 << (stored.nside - 1).bit_length()))
        if is_nested and stored.nside > _OVERSAMPLING * grid.nside:
            fine = Healpix(_OVERSAMPLING * grid.nside)
            sums, stored = stored.coarsen(sums, fine), fine
        if source != target or stored != fine:
            sums = _interpolated(sums, stored, rotation(target, source), fine)
        total, seen = fine.coarsen(sums, grid)
    elif matching.MUCH_FINER * stored.side_deg <= grid.side_deg:
        return matching.resampled(values, stored, grid, source, target)
    else:
        total, seen = _interpolated(sums, stored, rotation(target, source), grid)
    return np.divide(total, seen, out=np.full(len(total), np.nan), where=seen > 0)


def _interpolated(maps: Array, stored: Grid, to_source: Array, grid: Grid) -> Array:
    """Return `maps`, of shape (map, pixel), interpolated to a grid in another coordinate frame.

    `to_source` is the rotation matrix from the new frame to the frame of `maps`.
    """
    import healpy as hp

    result = np.empty((len(maps), grid.pixels))
    for piece in grid.pieces():
        pixels = np.arange(piece.start, piece.stop)
        if isinstance(grid, Healpix):  # stored campaigns depend on healpy's rounding
            centres = np.array(hp.pix2vec(grid.nside, pixels))
        else:
            centres = grid.directions(pixels).T
        theta, phi = hp.vec2ang((to_source @ centres).T)
        if isinstance(stored, Car):
            neighbours, shares = _corners(stored, theta, phi)
        else:
            neighbours, shares = hp.get_interp_weights(hp.npix2nside(stored.pixels), theta, phi)
        result[:, piece] = (maps[:, neighbours] * shares).sum(axis=1)
    return result


def _corners(grid: Car, theta: Array, phi: Array) -> tuple[Array, Array]:
    """Return the four pixels around each place, and their bilinear weights, as (4, place).

    The weight is 0 for a pixel outside the image, and for all four if the place is outside it.
    """
    row, column = np.round([theta / grid.height - grid.top, phi / grid.width - grid.left], 6)
    rows, columns = np.floor(row) + np.c_[[0, 0, 1, 1]], np.floor(column) + np.c_[[0, 1, 0, 1]]
    shares = (1 - np.abs(rows - row)) * (1 - np.abs(columns - column))
    pixels = grid.index(rows.astype(int), columns.astype(int))
    is_inside = np.where(pixels >= 0, shares, 0).max(axis=0) == shares.max(axis=0)
    return pixels, shares * (pixels >= 0) * is_inside


def smoothed_apart(values: Array, kept: Array, grid: Grid, fwhm_deg: float) -> Array:
    """Smooth a map with a Gaussian kernel, so that nothing leaks across the edge of a mask.

    A pixel where `kept` is true gets a weighted mean of the kept pixels only, and any other pixel
    gets a mean of the other pixels. A kernel that is narrower than a pixel changes nothing.
    """
    fwhm = np.radians(fwhm_deg)
    if fwhm**2 < grid.mean_area:
        return values
    sigma = fwhm / np.sqrt(8 * np.log(2))
    ell = np.arange(int(_SIGMAS_OF_A_KERNEL / sigma) + 2)
    kernel = per_mode(np.exp(-ell * (ell + 1) * sigma**2 / 2))[:, None]

    def summed(weighted: Array) -> Array:
        """Return a map convolved with the Gaussian kernel."""
        modes = transforms.analyse_map(weighted[None], grid, len(ell) - 1)[..., None] * kernel
        return np.asarray(transforms.synthesis(modes, grid, spins=[0]))[0, :, 0]

    result = np.empty(len(values))
    for region in kept, ~kept:
        result[region] = summed(values * region)[region] / summed(region)[region]
    return result.clip(values.min(), values.max())
