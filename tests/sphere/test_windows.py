import healpy as hp
import numpy as np
import pytest

from mcsim.grids.healpix import Healpix
from mcsim.sphere import windows


def by_healpy(maps, lmax):
    alm = [hp.map2alm(one, lmax, iter=0) for one in maps]
    return np.array([[hp.alm2cl(a, b) for b in alm] for a in alm])


@pytest.mark.parametrize(("nside", "lmax"), [(1, 4), (4, 16), (8, 9), (128, 512)])
def test_the_spectra_equal_those_of_healpy_far_beyond_the_grid(nside, lmax):
    maps = np.random.default_rng(nside).random((2, 12 * nside**2))
    found = windows.spectra(lambda pixels: maps[:, pixels], Healpix(nside), lmax)
    wanted = by_healpy(maps, lmax)
    # The monopole is a million times the rest, and has its own rounding.
    np.testing.assert_allclose(found, wanted, rtol=1e-13, atol=1e-10 * np.median(wanted[0, 0]))


def test_rings_that_no_window_reaches_change_nothing():
    maps = np.random.default_rng(0).random((2, 12 * 128**2))
    maps[:, : 8 * 128**2] = maps[0, 11 * 128**2 :] = 0
    found = windows.cross_spectra(*maps, Healpix(128), 300)[0, 0]
    np.testing.assert_allclose(found, by_healpy(maps, 300)[0, 1], rtol=1e-9, atol=1e-18)
    assert not windows.cross_spectra(0 * maps[0], 0 * maps[1], Healpix(128), 300).any()


def test_coarsening_in_pieces_equals_healpy():
    values = np.random.default_rng(0).normal(size=12 * 512**2)
    assert len(list(Healpix(512).pieces())) > 1
    np.testing.assert_allclose(
        Healpix(512).coarsen(values, Healpix(8)), hp.ud_grade(values, 8), atol=1e-15
    )
