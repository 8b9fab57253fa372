"""The geometry of sky.car, from a table, a header or a pixell map."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pixell import enmap, wcsutils
from refusals import refused

import mcsim
from mcsim.config import file as campaign_files
from mcsim.config.car import CarSettings, resolve_car
from mcsim.config.decoding import decode, encode
from mcsim.config.plain import plain
from mcsim.grids.car import Car
from mcsim.io.car_geometry import CarGeometry, wcs_of

AXES = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CRVAL2": 0.0}
SPHERE = AXES | {"CRPIX1": 18.5, "CRPIX2": 9.5, "CRVAL1": 5.0, "CDELT1": -10.0, "CDELT2": 10.0}


def resolved(car, folder=Path()):
    return resolve_car(decode(plain(car, ("sky", "car")), str | CarSettings, "sky.car"), folder)


def assert_same_pixels(grid, shape, wcs):
    """The grid's pixels, in the user's order, lie where pixell puts those of (shape, wcs).

    Positions are rounded to 1e-8 of a pixel.
    """
    dec, ra = np.asarray(enmap.posmap(shape, wcs))
    vectors = [np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)]
    assert_allclose(grid.shaped(grid.directions(np.arange(grid.pixels)).T), vectors, atol=1e-8)


@pytest.mark.parametrize("rings", ["fejer1", "cc"])
@pytest.mark.parametrize("degrees", [10, 12])  # an even and an odd number of rows
def test_a_table_gives_the_pixels_of_pixell(rings, degrees):
    shape, wcs = enmap.fullsky_geometry(res=np.radians(degrees), variant=rings)
    grid = resolved({"resolution_arcmin": 60 * degrees, "rings": rings}).grid(None)
    assert_same_pixels(grid, shape, wcs)
    assert grid == resolved((shape, wcs)).grid(None)
    assert wcsutils.equal(wcs_of(grid, "equatorial"), wcs)


def test_a_table_gives_the_band_of_the_simons_observatory_and_patches_across_ra_0_and_180():
    band = resolved({"resolution_arcmin": 5, "dec_deg": [-70, 20]}).grid(None)
    assert band == CarGeometry((4320, 1080), (2160.5, 840.5), (-1 / 12, 1 / 12), 1 / 24).grid()
    for ra_deg, left in ([340, 20], 34), ([-20, 20], 34), ([160, 200], 16):
        patch = resolved({"resolution_arcmin": 600, "ra_deg": ra_deg}).grid(None)
        assert (patch.left, patch.columns) == (left, 5)


def test_the_notes_give_the_extent_of_a_table_that_was_made_clear():
    car = {"resolution_arcmin": 600, "dec_deg": [-30, 30], "ra_deg": [60, 380]}
    assert mcsim.Observation(car=car).notes[0] == (
        "sky.car: 6 × 33 CAR pixels of 600 arcmin; a patch from dec −25° to 25°, and from RA 60° "
        "to 20°; 45.8% of the sky"  # sin(30°) × 330 / 360
    )
    strip = resolved({"resolution_arcmin": 5, "dec_deg": [-1.25, 1.25], "ra_deg": [0, 360]})
    assert strip.grid(None).shape == (30, 4320)


@pytest.mark.parametrize(
    "change",
    [
        lambda m: m[::-1],
        lambda m: m[2:9, ::-1],
        lambda m: m[3:7, 15:24],  # across RA 0
        lambda m: m[12:15, 2:6],  # The reference pixel is outside.
        lambda m: enmap.downgrade(m, 2),  # The rings are neither Fejér's nor Clenshaw-Curtis.
        lambda m: enmap.downgrade(m, (4, 3)),
    ],
)
def test_a_pixell_map_gives_its_pixels_in_its_order(change):
    image = change(enmap.zeros(*enmap.fullsky_geometry(res=np.radians(10), variant="cc")))
    car = resolved(image)
    assert_same_pixels(car.grid(None), image.shape, image.wcs)
    assert wcsutils.is_compatible(wcs_of(car.grid(None), car.frame), image.wcs)
    assert resolved(encode(car)) == car == resolved(enmap.Geometry(image.shape, image.wcs))


@pytest.mark.parametrize(
    ("naxis", "crpix", "crval1", "step", "expected"),
    [
        ((3913, 1672), (1957.5, 861.0), -2.85416666667, 0.00833333333333, (43200, 9989, 40902)),
        ((21600, 5400), (10800.5, 4200.5), 0.041666666666667, 1 / 60, (21600, 4200.5, 10803)),
        ((1032, 1031), (7282.0, 1268.0), 0, 0.0083333333333333, (43200, 11037, 6250)),
        ((4320, 1080), (2160.5, 840.5), 0.0416667, 0.083333, (4320, 840.5, 2161)),
    ],
    ids=["ACT D5", "SO", "nemo", "few digits"],
)
def test_real_headers_snap_to_their_rings(naxis, crpix, crval1, step, expected):
    grid = CarGeometry(naxis, crpix, (-step, step), crval1).grid()
    assert (grid.around, grid.top, grid.left) == expected
    assert grid.kind_of_rings


@st.composite
def grids(draw):
    around, pole_to_pole = draw(st.integers(8, 50_000)), draw(st.integers(32, 160_000)) / 8
    rows = draw(st.integers(1, int(pole_to_pole)))
    top = draw(st.integers(0, int(8 * (pole_to_pole - rows + 1)))) / 8
    columns, left = draw(st.integers(1, around)), draw(st.integers(0, 8 * around - 1)) / 8
    orders = draw(st.booleans()), draw(st.booleans())
    return Car(rows, columns, around, pole_to_pole, top, left, *orders)


@settings(max_examples=40)
@given(grids(), st.sampled_from(["equatorial", "galactic", "ecliptic"]))
def test_a_grid_survives_the_text_of_a_header(grid, frame):
    text = fits.Header(CarGeometry.of_grid(grid, frame).cards()).tostring()
    read = CarGeometry.of_header(dict(fits.Header.fromstring(text)), grid.shape)
    assert (read.grid(), read.frame) == (grid, frame)


@pytest.mark.parametrize(
    ("cards", "kind", "named"),
    [
        ({"CTYPE1": "RA---CEA", "CTYPE2": "DEC--CEA"}, "wrong projection", "CEA"),
        ({"CTYPE1": "DEC--CAR", "CTYPE2": "RA---CAR"}, "bad geometry", "axes"),
        ({"CRVAL2": -30.0}, "bad geometry", "CRVAL2"),
        ({"CROTA2": 5.0}, "bad geometry", "CROTA2"),
        ({"PC1_2": 0.1}, "bad geometry", "PC1_2"),
        ({"LATPOLE": -90.0}, "bad geometry", "LATPOLE"),
        ({"CUNIT1": "rad"}, "bad geometry", "CUNIT1"),
        ({"CDELT1": -7.0}, "bad geometry", "whole"),
        ({"CDELT1": -12.0}, "bad geometry", ":30"),
        ({"CDELT2": 0.0}, "bad geometry", "CDELT"),
        ({"CRPIX2": 8.5}, "bad geometry", "pole"),
        ({"CRPIX1": "middle"}, "bad geometry", "CRPIX1"),
    ],
)
def test_a_header_that_is_not_car_is_refused_by_name(cards, kind, named):
    with refused(kind, named):
        CarGeometry.of_header(SPHERE | cards, (18, 36)).grid()


def test_the_steps_may_be_in_a_matrix():
    wanted = CarGeometry.of_header(SPHERE, (18, 36))
    for cards in {"CD1_1": -10.0, "CD2_2": 10.0}, {"PC1_1": -10.0, "PC2_2": 10.0}:
        assert (
            CarGeometry.of_header(SPHERE | {"CDELT1": 1, "CDELT2": 1} | cards, (18, 36)) == wanted
        )


@pytest.mark.parametrize(
    ("car", "kind", "named"),
    [
        ({"dec_deg": [0, 10]}, "missing key", "resolution_arcmin"),
        ({"resolution_arcmin": 7}, "bad geometry", "6.99935"),
        ({"resolution_arcmin": 60, "dec_deg": [20, -60]}, "bad geometry", "[-60, 20]"),
        ({"resolution_arcmin": 600, "dec_deg": [6, 14]}, "bad geometry", "dec_deg"),
        ({"resolution_arcmin": 600, "ra_deg": [30, 30]}, "bad geometry", "ra_deg"),
        ({"resolution_arcmin": 600, "ra_deg": [-90, 300]}, "bad geometry", "360"),
        ({"resolution_arcmin": 600, "ra_deg": [10, 30]}, "bad geometry", "3 columns"),
        ({"resolution_arcmin": 60, "ra_deg": [40, -40]}, "unclear range", "[-40, 40]"),
        ({"resolution_arcmin": 60, "ra_deg": [160, -160]}, "unclear range", "[160, 200]"),
        ({"resolution_arcmin": 60, "ra_deg": [60, 20]}, "unclear range", "[60, 380]"),
        ({"resolution_arcmin": 5, "dec_deg": [-1.1, 0.4]}, "unclear range", "[-63, 22.9]"),
        ({"resolution_arcmin": 0.1}, "too large", "pixels"),
        ({"file": "a.fits", "rings": "cc"}, "unknown key", "path"),
        (np.zeros((18, 36)), "bad value", "pixell"),
        ("absent.fits", "unreadable file", "absent.fits"),
        (__file__, "wrong format", "CAR"),
    ],
)
def test_bad_settings_are_refused(car, kind, named):
    with refused(kind, named, "car"):
        resolved(car)


@pytest.mark.parametrize("packed", [bytes, gzip.compress])
def test_the_settings_do_not_need_the_header_once_they_are_resolved(packed, tmp_path):
    size = {"SIMPLE": True, "BITPIX": -32, "NAXIS": 2, "NAXIS1": 36, "NAXIS2": 18}
    header = fits.Header(size | SPHERE | {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR"})
    (path := tmp_path / "geometry.fits").write_bytes(packed(header.tostring().encode()))
    table = {"sky": {"car": path}, "estimators": {"flat": {"kind": "pcl"}}}
    first = campaign_files.read(table).settings
    path.unlink()
    assert (first.sky.frame, first.sky.grid.shape) == ("galactic", (18, 36))
    assert campaign_files.read(encode(first)).settings == first
    resumed = campaign_files.RawCampaign.of(table).with_geometry_of(encode(first))
    assert resumed.resolved(None).settings == first


def test_a_fact_of_a_taper_can_be_set_beside_its_path():
    table = {
        "sky": {"car": {"resolution_arcmin": 600}},
        "filter": {"fourier": {"lx": 2, "taper": "v.fits"}},
        "estimators": {"flat": {"kind": "pcl"}},
    }
    campaign = campaign_files.read(table, {"filter.fourier.taper.frame": "galactic"})
    assert campaign.settings.filter.fourier.taper.frame == "galactic"
