"""Map filters, tapers and built-in masks on CAR pixels, against pixell and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from car_grids import BAND, PATCH, SPHERE
from car_instruments import channel_of, geometry_of, random_maps
from refusals import refused

from mcsim.config.car import CarSettings
from mcsim.filters.apodisation import C1, C2, Iterative, _convolve
from mcsim.grids.car import Car
from mcsim.observation.mapmaking.fourier_filter import FourierConfig, multipoles
from mcsim.observation.mapmaking.map_filters import MultipoleCut
from mcsim.observation.mapmaking.masks import galactic_mask
from mcsim.sphere import transforms

enmap = pytest.importorskip("pixell.enmap")

each_table = pytest.mark.parametrize("car", [BAND, PATCH, SPHERE], ids=["band", "patch", "sphere"])
GROUND = {"hits": "ground", "depth_t_uk_arcmin": 1}
WHOLE = Car(30, 60, 60, 30, 0.5, 0)
PARTS = {"band": (slice(9, 26), slice(0, 60)), "patch": (slice(0, 14), slice(7, 31))}
each_part = pytest.mark.parametrize("part", PARTS.values(), ids=list(PARTS))


def cut_out(part):
    """A part of WHOLE as a grid, and the indices of its pixels in WHOLE."""
    rows, columns = part
    pixels = np.arange(WHOLE.pixels).reshape(WHOLE.shape)[part]
    place = {"top": WHOLE.top + rows.start, "left": columns.start}
    return replace(WHOLE, rows=len(pixels), columns=pixels.shape[1], **place), pixels.ravel()


def assert_transposed(filter, grid):
    x, y = random_maps(grid, 1), random_maps(grid, 2)
    forward, backward = np.vdot(y, filter.apply(x.copy())), np.vdot(filter.adjoint(y.copy()), x)
    assert forward == pytest.approx(backward, rel=1e-10)


@each_table
@pytest.mark.parametrize(("edge", "window"), [("sharp", True), ("cosine", "bilinear")])
def test_the_fourier_filter_equals_a_pixell_pipeline(car, edge, window):
    keys = {"lx": 3.3, "ly": 2.7, "edge": edge, "undo_pixel_window": True}
    keys["taper"] = {"method": "C2", "radius_deg": 20}
    channel = channel_of(car, 8, pixel_window=window, noise=GROUND, filter={"fourier": keys})
    grid, maps = channel.grid, random_maps(channel.grid)
    shape, wcs = geometry_of(grid)
    ells = np.abs(enmap.lmap(shape, wcs)) / np.array([2.7, 3.3])[:, None, None]
    kept = ells >= 1 if edge == "sharp" else np.sin(np.pi / 2 * ells.clip(max=1)) ** 2
    taper = C2(20).apply(1.0 * (channel.hits > 0), grid)
    image = enmap.ndmap(grid.shaped(taper * maps[..., 0]), wcs)
    wanted = enmap.ifft(enmap.fft(image) * kept.prod(axis=0)).real
    wanted = enmap.unapply_window(wanted, order=int(window == "bilinear"))
    found = grid.shaped(channel.map_filter.apply(maps)[..., 0])
    np.testing.assert_allclose(found, wanted, atol=1e-11)
    assert_transposed(channel.map_filter, grid)


@pytest.mark.parametrize(("dec_deg", "highest"), [((-63, 23), 76), ((-50, -30), 68)])
def test_the_orders_that_acts_cut_removes_depend_on_the_rows(dec_deg, highest):
    grid = CarSettings(resolution_arcmin=5, dec_deg=dec_deg).grid(None)
    assert np.count_nonzero(FourierConfig(lx=90).factors(grid).across == 0) == 2 * highest + 1
    for found, wanted in zip(multipoles(grid), enmap.laxes(*geometry_of(grid)), strict=True):
        np.testing.assert_allclose(found, np.abs(wanted), rtol=1e-12)


@each_table
@pytest.mark.parametrize("key", ["m_cut", "ell_cut"])
def test_the_other_built_in_filters_have_exact_transposes(car, key):
    channel = channel_of(car, noise=GROUND, filter={key: 3})
    assert_transposed(channel.map_filter, channel.grid)


@each_part
def test_ell_cut_takes_the_sky_outside_the_image_as_unseen(part):
    (grid, pixels), maps = cut_out(part), random_maps(WHOLE)
    seen = 1.0 * np.isin(np.arange(WHOLE.pixels), pixels)
    found = MultipoleCut(grid, seen[pixels], 4).apply(maps[:, pixels])
    np.testing.assert_allclose(
        found, MultipoleCut(WHOLE, seen, 4).apply(maps)[:, pixels], atol=1e-11
    )


def test_ell_cut_removes_only_the_low_multipoles_of_a_whole_sphere():
    modes = np.random.default_rng(0).normal(size=(3, 100, 1))
    found = MultipoleCut(WHOLE, np.ones(WHOLE.pixels), 4).apply(transforms.synthesis(modes, WHOLE))
    modes[:, :16] = 0
    np.testing.assert_allclose(found, transforms.synthesis(modes, WHOLE), atol=1e-11)


def test_a_users_filter_sees_images_in_the_users_order():
    def southern_rows(maps):
        assert maps.shape == (3, 10, 40)
        return maps * (np.arange(10) < 3)[:, None]

    channel = channel_of(BAND, filter={"code": southern_rows, "adjoint": southern_rows})
    filtered = channel.map_filter.apply(random_maps(channel.grid))[0, :, 0]
    assert np.array_equal(np.flatnonzero(filtered), np.arange(7 * 40, 10 * 40))


@each_part
def test_tapers_follow_pixells_distance_to_the_masked_or_outside_sky(part):
    grid, pixels = cut_out(part)
    whole = np.zeros(WHOLE.pixels)
    whole[pixels] = np.random.default_rng(0).uniform(size=grid.pixels) > 0.01
    image = enmap.ndmap(WHOLE.shaped(whole > 0), geometry_of(WHOLE)[1])
    angles = WHOLE.flattened(np.array(enmap.distance_transform(image, method="simple")))[pixels]
    x = (np.sin(angles / 2) / np.sin(np.radians(25) / 2)).clip(max=1)
    for method, wanted in (
        (C1, x - np.sin(2 * np.pi * x) / (2 * np.pi)),
        (C2, np.sin(np.pi * x / 2) ** 2),
    ):
        np.testing.assert_allclose(method(25).apply(whole[pixels], grid), wanted, atol=1e-9)


@each_part
@pytest.mark.parametrize("fwhm_deg", [5, 25])  # the first is narrower than a pixel
def test_the_iterative_taper_of_a_part_is_that_of_a_masked_sphere(part, fwhm_deg):
    grid, pixels = cut_out(part)
    seen = 1.0 * np.isin(np.arange(WHOLE.pixels), pixels)
    wanted = _convolve(seen, WHOLE, fwhm_deg) / _convolve(np.ones(WHOLE.pixels), WHOLE, fwhm_deg)
    found = Iterative(fwhm_deg, 1).apply(np.ones(grid.pixels), grid)
    np.testing.assert_allclose(found, wanted[pixels], atol=1e-7)
    assert found.min() < 0.99


@pytest.mark.parametrize("method", [C1(30), C2(30), Iterative(30)])
@pytest.mark.parametrize("grid", [WHOLE, Car(19, 36, 36, 18, 0, 18)], ids=["Fejér", "CC"])
def test_a_whole_sphere_has_no_edge(method, grid):
    np.testing.assert_allclose(method.apply(np.ones(grid.pixels), grid), 1, atol=1e-12)


def test_a_band_without_a_mask_is_a_cut_sky():
    assert channel_of(BAND).sky_fraction == pytest.approx(np.sin(np.radians([63, 27])).mean(), 2e-3)


def test_the_built_in_mask_lies_on_the_galactic_plane_of_an_equatorial_map():
    from astropy.coordinates import SkyCoord

    grid = CarSettings(resolution_arcmin=180).grid(None)
    mask, (dec, ra) = galactic_mask(grid, "equatorial"), enmap.posmap(*geometry_of(grid))
    latitude = np.abs(SkyCoord(ra, dec, unit="rad").galactic.b.deg)
    assert (
        grid.shaped(mask)[latitude < 4].max() == 0
        and grid.shaped(mask)[latitude > 30].mean() > 0.99
    )
    assert grid.sky_mean(mask) == pytest.approx(0.79, abs=0.005)


@pytest.mark.parametrize("keys", [{"mask": "galactic"}, {"noise": {"hits": "ground"}}])
def test_a_built_in_map_that_leaves_nothing_of_a_patch_is_refused(keys):
    with refused("no pixels"):
        channel_of({"resolution_arcmin": 60, "dec_deg": [40, 44], "ra_deg": [306, 309]}, **keys)
