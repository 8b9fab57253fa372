import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from refusals import refused
from scipy.special import eval_legendre

from mcsim.grids.pixel_window import pixel_window


@pytest.mark.parametrize(
    ("nside", "tolerance"), [(8, 1e-6), (32, 1e-7), (64, 3e-6), (256, 2e-5), (2048, 2e-5)]
)
def test_equals_the_healpix_tables(public_data, nside, tolerance):
    table = fits.getdata(public_data / "pixwin" / f"pixel_window_n{nside:04d}.fits")
    expected = np.array([table["TEMPERATURE"].ravel(), table["POLARIZATION"].ravel()])
    expected[1, :2] = 1
    np.testing.assert_allclose(pixel_window(nside, 4 * nside), expected, rtol=tolerance)


@pytest.mark.parametrize("nside", [1, 2])
def test_equals_a_mean_over_pairs_of_subpixels(nside):
    ell = np.arange(4 * nside + 1)

    def square(split):
        pixels = np.arange(12 * (nside * split) ** 2).reshape(12 * nside**2, -1)
        vectors = np.array(hp.pix2vec(nside * split, pixels, nest=True))
        cosines = np.einsum("xpi,xpj->pij", vectors, vectors)
        return np.array([eval_legendre(degree, cosines).mean() for degree in ell])

    # The error of the mean falls as the square of the subpixels' side.
    expected = np.sqrt((4 * square(8) - square(4)) / 3)
    np.testing.assert_allclose(pixel_window(nside, ell[-1])[0], expected, atol=2e-3)


def test_depends_on_ell_over_nside_alone_for_small_pixels():
    np.testing.assert_allclose(
        pixel_window(8192, 32768)[:, ::2], pixel_window(4096, 16384), atol=3e-5
    )


def test_range_of_multipoles():
    np.testing.assert_allclose(pixel_window(4, 0), [[1], [1]])
    with refused("lmax too high", "l = 16", "l = 17"):
        pixel_window(4, 17)
