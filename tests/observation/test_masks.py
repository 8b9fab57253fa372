import hashlib

import healpy as hp
import numpy as np
import pytest

from mcsim.grids.healpix import Healpix
from mcsim.observation.mapmaking.masks import galactic_mask

FRAMES = {"galactic": "G", "ecliptic": "E", "equatorial": "C"}


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize("nside", [8, 16, 32, 64, 128])
def test_removes_21_per_cent(nside, frame):
    mask = galactic_mask(Healpix(nside), frame)
    assert mask.shape == (12 * nside**2,)
    assert mask.dtype == np.float64
    assert set(np.unique(mask)) == {0, 1}
    assert 1 - mask.mean() == pytest.approx(0.21, abs=0.005)


@pytest.fixture(scope="module")
def fine():
    return galactic_mask(Healpix(512))


@pytest.mark.parametrize("frame", FRAMES)
def test_is_one_mask_at_every_nside_and_in_every_frame(fine, frame):
    nside = 64
    centres = hp.pix2ang(nside, np.arange(12 * nside**2))
    sampled = hp.get_interp_val(fine, *hp.Rotator(coord=[FRAMES[frame], "G"])(*centres))
    clear_of_edges = np.abs(sampled - np.round(sampled)) < 1e-9
    assert clear_of_edges.mean() > 0.98
    mask = galactic_mask(Healpix(nside), frame)
    np.testing.assert_array_equal(mask[clear_of_edges], np.round(sampled[clear_of_edges]))


@pytest.mark.parametrize(("faint", "fewest", "most"), [(False, 1, 24), (True, 150, 400)])
def test_has_a_band_with_a_bulge_and_holes(faint, fewest, most):
    mask = galactic_mask(Healpix(64), faint_sources=faint)
    longitude, latitude = hp.pix2ang(64, np.arange(mask.size), lonlat=True)
    from_centre = np.abs((longitude + 180) % 360 - 180)
    assert not mask[np.abs(latitude) < 4].any()
    assert not mask[(np.abs(latitude) < 13) & (from_centre < 10)].any()
    assert mask[(np.abs(latitude) > 12) & (np.abs(latitude) < 13) & (longitude > 220)].mean() > 0.5

    holes = np.flatnonzero((mask == 0) & (np.abs(latitude) > 30))
    masked_neighbours = (mask[hp.get_all_neighbours(64, holes)] == 0).sum(axis=0)
    assert fewest <= np.sum(masked_neighbours <= 2) <= most


def test_never_changes():
    """Stored results depend on every pixel."""
    digest = hashlib.sha256(np.packbits(galactic_mask(Healpix(64)) > 0)).hexdigest()
    assert digest[:16] == "1e43f2af616b2d2d"
