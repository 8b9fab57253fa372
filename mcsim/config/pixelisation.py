"""Refuses the keys that do not suit the kind of pixels, HEALPix or CAR, or their size."""

from mcsim.base.errors import InputError
from mcsim.base.notices import spelled
from mcsim.config.keys import NSIDE_RULE, FourierSettings, NoiseSettings, SkySettings
from mcsim.grids.car import Car


def check_grid(sky: SkySettings) -> None:
    """Raise InputError if the keys of the pixels are missing or invalid, or conflict with lmax."""
    if sky.car is not None:
        _check_car(sky)
    elif sky.nside is not None:
        _check_healpix(sky, sky.nside)
    else:
        raise InputError(
            f"{spelled('sky.nside')} is missing",
            f"Give {spelled('sky.nside')} for HEALPix maps, or {spelled('sky.car')} for CAR maps",
            kind="missing key",
        )


def _check_car(sky: SkySettings) -> None:
    grid = sky.grid
    if (sky.lmax or 0) > grid.highest_ell:
        raise InputError(
            f"{spelled('sky.lmax')} = {sky.lmax} is too high for {grid}",
            f"Lower it to {grid.highest_ell}, or use smaller pixels",
        )
    if sky.simulate_nside is not None:
        raise InputError(
            f"{spelled('sky.simulate_nside')} draws the skies on a finer HEALPix grid, so it does "
            f"not apply to {spelled('sky.car')}",
            "Remove that key. To test skies with power above lmax, make them elsewhere and give "
            f"them as {spelled('sky.maps')}",
            kind="conflicting keys",
        )


def _check_healpix(sky: SkySettings, nside: int) -> None:
    nside_key, finer_key = spelled("sky.nside"), spelled("sky.simulate_nside")
    if nside.bit_count() != 1:
        raise InputError(
            f"{nside_key} must be {NSIDE_RULE}; got {nside}",
            f"The next power of two is {2 ** nside.bit_length()}",
        )
    if (sky.lmax or 0) >= 3 * nside:
        raise InputError(
            f"{spelled('sky.lmax')} = {sky.lmax} is too high for this nside",
            f"Lower it to 3 nside - 1 = {3 * nside - 1}, or raise {nside_key}",
        )
    if sky.pixel_window == "bilinear":
        raise InputError(
            f'{spelled("sky.pixel_window")} = "bilinear" is a window of CAR pixels, but these maps '
            "are HEALPix",
            "Set it to true for the window of HEALPix, or to false",
            kind="conflicting keys",
        )
    if sky.simulate_nside is None:
        return
    if sky.simulate_nside < nside or sky.simulate_nside.bit_count() != 1:
        raise InputError(
            f"{finer_key} must be a power of two above {nside_key}; got {sky.simulate_nside}",
            f"A usual choice is {4 * nside}",
        )
    if sky.pixel_window is False:
        raise InputError(
            f"{finer_key} averages the skies over each pixel, which gives them a pixel window, but "
            f"{spelled('sky.pixel_window')} is false",
            "Remove one of the two keys",
            kind="conflicting keys",
        )


def refuse_sigmas_on_car(noise: NoiseSettings, sky: SkySettings) -> None:
    """Raise InputError if the noise of CAR maps is given as an rms per pixel."""
    sigmas = {"t": noise.sigma_t_uk, "p": noise.sigma_p_uk}
    stated = {spin: sigma for spin, sigma in sigmas.items() if sigma is not None}
    if sky.car is None or not stated:
        return
    side_arcmin = 60 * sky.grid.side_deg
    depths = (f"depth_{spin}_uk_arcmin = {side_arcmin * rms:.6g}" for spin, rms in stated.items())
    raise InputError(
        f"noise.sigma_{next(iter(stated))}_uk is the rms in one pixel, but CAR pixels differ in "
        "area",
        f"Give {' and '.join(depths)} instead, which is that noise in a pixel of the mean area. "
        "For an rms in each pixel, give noise.ivar",
        kind="conflicting keys",
    )


def check_fourier_filter(keys: FourierSettings, sky: SkySettings) -> None:
    """Raise InputError if [filter.fourier] cannot act on these pixels, or leaves no signal."""
    grid = sky.grid
    if not isinstance(grid, Car):
        raise InputError(
            "filter.fourier acts on the 2-D Fourier transform of a CAR image, but these maps are "
            "HEALPix",
            "Use filter.m_cut, which removes the low orders along each ring, or give "
            f"{spelled('sky.car')} in place of {spelled('sky.nside')}",
            kind="conflicting keys",
        )
    if keys.undo_pixel_window and not sky.pixel_window:
        raise InputError(
            "filter.fourier.undo_pixel_window divides by the pixel window, but "
            f"{spelled('sky.pixel_window')} = false says that the maps have none",
            "Remove one of the two keys",
            kind="conflicting keys",
        )
    if keys.lowest_ell(grid) > (sky.lmax or 0):
        raise InputError(
            f"filter.fourier with lx = {keys.lx:g} and ly = {keys.ly:g} removes all modes up to "
            f"{spelled('sky.lmax')} = {sky.lmax}",
            "Lower lx and ly, or use smaller pixels and a higher lmax",
            kind="nothing left",
        )
