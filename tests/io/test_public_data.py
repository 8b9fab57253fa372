"""Each public file is read rightly, or refused naming the key that settles it."""

import tracemalloc

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose
from refusals import refused

from mcsim.base.errors import InputError
from mcsim.grids.healpix import Healpix
from mcsim.io.beams import read_beam
from mcsim.io.maps import read_sky_map
from mcsim.io.source import Source
from mcsim.io.spectra import read_spectra
from mcsim.io.weights import read_weight_map

CAMB = {"columns": ("ell", "TT", "EE", "BB", "TE"), "form": "Dl"}
WMAP7_W = "maps/wmap_band_iqumap_r9_7yr_W_v4_udgraded32.fits"


@pytest.fixture
def read(public_data):
    """Read the files that match; any facts given must be ones that the reader asks for."""

    def read(reader, pattern, *arguments, **facts):
        paths = sorted(public_data.glob(pattern))
        assert paths
        for path in paths:
            if facts:
                with pytest.raises(InputError, match=f"{next(iter(facts))} = "):
                    reader(Source(str(path)), *arguments)
            yield path, reader(Source(str(path), **facts), *arguments)

    return read


@pytest.mark.parametrize(
    ("pattern", "facts", "factor", "warned"),
    [
        ("maps/*smth*", {}, 1e3, False),
        ("maps/*iqumap*", {"units": "mK"}, 1e3, False),
        ("odd/*masked.fits", {"units": "mK"}, 1e3, False),
        ("odd/justq*", {"units": "uK"}, 1, False),
        ("odd/simonsobs*", {}, 1, False),
        ("odd/cmb_0000*", {}, 1e6, True),
        ("namaster/mps.fits", {"units": "mK"}, 1e3, False),
    ],
)
def test_sky_maps_match_healpy(read, pattern, facts, factor, warned):
    for path, reading in read(read_sky_map, pattern, **facts):
        expected = hp.ma(np.atleast_2d(hp.read_map(path, field=None, dtype=float))).filled(np.nan)
        present = ~np.isnan(reading.values).all(axis=1)
        assert_allclose(reading.values[present], factor * expected)
        assert bool(reading.warnings) == warned


@pytest.mark.parametrize(("pattern", "seen"), [("*kcmb.fits", 12288), ("*partial.fits", 7602)])
def test_one_map_in_other_forms(read, pattern, seen):
    ((_, plain),) = read(read_sky_map, WMAP7_W, units="mK")
    ((_, other),) = read(read_sky_map, f"odd/derived/{pattern}")
    kept = np.isfinite(other.values[0])
    assert kept.sum() == seen
    assert_allclose(other.values[:, kept], plain.values[:, kept], rtol=1e-6)


@pytest.mark.parametrize(
    "pattern", ["hits/*", "masks/derived/*", "masks/*r7.fits", "maps/*mask*", "namaster/msk.fits"]
)
def test_weights_match_healpy(read, pattern):
    for path, reading in read(read_weight_map, pattern, Healpix(32)):
        wanted = hp.ud_grade(hp.read_map(path, dtype=float), 32)
        assert_allclose(reading.values, np.where(wanted > 1e-12 * wanted.max(), wanted, 0))


@pytest.mark.parametrize(
    ("pattern", "facts", "f_sky"),
    [
        ("odd/Four_Masks*", {"field": 1}, 0.755),
        ("odd/Three_Masks*", {"ordering": "ring", "field": 0}, 0.514),
        ("masks/gmaskP*", {}, 0.973),
        ("masks/psmaskP*", {}, 0.990),
    ],
)
def test_sky_fractions(read, pattern, facts, f_sky):
    ((_, reading),) = read(read_weight_map, pattern, Healpix(8), **facts)
    assert reading.values.mean() == pytest.approx(f_sky, abs=6e-4)


def test_a_large_mask_is_never_held_whole(read):
    tracemalloc.start()
    try:
        ((_, reading),) = read(read_weight_map, "masks/planck_PR3_lensing_n2048*", Healpix(64))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 150e6
    ((_, derived),) = read(read_weight_map, "masks/derived/*n64*", Healpix(64))
    assert np.array_equal(reading.values > 0.5, derived.values)


def test_counts_with_an_explicit_index(read):
    ((path, reading),) = read(read_weight_map, "odd/hpx_cmap*", Healpix(32))
    stored = fits.getdata(path)
    assert_allclose(reading.values[hp.nest2ring(32, stored["PIX"])], stored["CHANNEL0"])
    assert (reading.values.sum(), reading.frame) == (stored["CHANNEL0"].sum(), "galactic")


def test_ten_rows_are_not_a_map(read):
    with refused("not a map", "10 values", "PIXEL"):
        next(read(read_sky_map, "odd/CMB_testmap*"))


@pytest.mark.parametrize(
    ("pattern", "facts", "quadrupoles"),
    [
        ("COM_*", {}, [1016.73, 0.0308827, 1.81847e-6, 2.61753]),
        ("base_*", {}, [1017.48, 0.0308940, 1.81852e-6, 2.61914]),
        ("FFP10*lensedCls*", {}, [1035.5, 0.034610, 1.8856e-6, 2.8063]),
        ("FFP10*potential*", {}, [1035.4, 0.034608, 0, 2.8063]),
        ("*00_cl.dat", {}, [1026.10, 0.0310197, 0, 2.61163]),
        ("*00_cl_lensed.dat", {}, [1026.11, 0.0310214, 1.72585e-6, 2.61163]),
        ("Cls_*", {}, [1021.10, 0.0310924, 1.82632e-6, 2.63531]),
        ("cl.fits", {}, [756.934, 5.73395e-7, 0, 0.0204849]),
        ("wmap_lcdm*", {}, [1221.2975, 0.0627, 0, 3.6534]),
        ("wmap_tt*", {}, [150.6398, 0, 0, 0]),
        ("totcls.dat", CAMB, [1726.1, 0.067367, 0.027107, 3.6347]),
        ("camb_lens_nobb.dat", CAMB, [1210.6, 0.053040, 1.6195e-6, 3.4679]),
        ("camb_lens_r1.dat", CAMB, [1779.1, 0.070473, 0.027455, 3.8495]),
    ],
)
def test_spectra(read, pattern, facts, quadrupoles):
    ((_, reading),) = read(read_spectra, f"spectra/{pattern}", 800, **facts)
    assert_allclose(reading.values[:4, 2] * 3 / np.pi, quadrupoles, rtol=1e-5)
    assert not reading.values[:, :2].any()
    assert reading.warnings == ()


def test_white_noise_spectra(read):
    ((_, reading),) = read(read_spectra, "namaster/noise_cl.txt", 100, form="Cl", units="uK^2")
    assert_allclose(reading.values[0, 2:], 1.120082444431e-8)


def test_band_powers_are_not_theory_spectra(public_data):
    paths = [*public_data.glob("namaster/bm_*"), public_data / "namaster/wmap9_VxW_binary.txt"]
    for path in paths:
        with refused("unknown columns", "`columns`, `form` and `units`"):
            read_spectra(Source(str(path)), 10)


@pytest.mark.parametrize(("pattern", "arcmin"), [("*LF1*", 91), ("*MF1*", 30), ("gauss*", 10)])
def test_gaussian_beams(read, pattern, arcmin):
    ((_, reading),) = read(read_beam, f"beams/{pattern}", 100)
    expected = hp.gauss_beam(np.radians(arcmin / 60), 100)
    assert_allclose(reading.values, [expected, expected], rtol=1e-3)


def test_a_measured_beam(read):
    ((path, reading),) = read(read_beam, "beams/LFI*", 2048, hdu="BEAMWF_070X070")
    assert_allclose(reading.values[1], fits.getdata(path, "BEAMWF_070X070")["BL"])


def test_pixel_windows_serve_as_beams_but_not_as_spectra(read):
    for path, reading in read(read_beam, "pixwin/*", 32):
        assert_allclose(reading.values[:, 2:], hp.read_cl(path)[:, 2:33])
        with pytest.raises(InputError, match="does not look like the CMB"):
            read_spectra(Source(str(path)), 32)
