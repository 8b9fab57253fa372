"""The scalar and narrow-kernel covariances on CAR grids."""

import numpy as np
import pytest

import mcsim

pytestmark = pytest.mark.filterwarnings("ignore:.*the (scalar|narrow_kernel) model")

BAND = {"resolution_arcmin": 360, "dec_deg": [-80, 30]}
TAPER = {"method": "C2", "radius_deg": 25}


@pytest.mark.parametrize("rings", ["cc", "fejer1"])
def test_for_white_noise_in_t_the_approximations_are_exact(rings):
    """Uneven areas must enter the noise's window once, with the weights q of the rings."""
    noise = {"hits": "planck", "depth_t_uk_arcmin": 1e9}
    car = {"resolution_arcmin": 600, "dec_deg": [-90, 20], "rings": rings}
    sky = mcsim.Observation(car=car, noise=noise, pixel_window=False, precision="double")
    estimator = mcsim.pcl(sky, bands=2, spectra=["TT"], remove_dipole=False, exact_accuracy=0)
    for model in "scalar", "narrow_kernel":
        assert np.allclose(estimator.covariance(model), estimator.covariance("exact"), 1e-8, 0)


@pytest.mark.parametrize(
    ("fourier", "apodise"),
    [
        (None, TAPER),
        ({"undo_pixel_window": True}, TAPER),
        ({"lx": 16, "edge": "cosine"}, TAPER),
        ({"taper": TAPER}, None),
    ],
    ids=["window", "undone window", "soft edge", "the filter's taper"],
)
def test_the_narrow_kernel_allows_for_the_pixel_window_and_the_filter(fourier, apodise):
    sky = mcsim.Observation(car=BAND, lmax=26, filter=fourier and {"fourier": fourier})
    estimator = mcsim.pcl(sky, bands=5, lmin=13, lmax=22, spectra=["TT"], apodise=apodise)
    ratio = estimator.sigma("narrow_kernel") / estimator.sigma("exact")
    assert ratio[0, -1] == pytest.approx(1, abs=0.04)
