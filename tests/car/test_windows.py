"""PCL's band powers, windows and noise bias on CAR, against dense matrices."""

import car_dense
import numpy as np
import pytest
from car_grids import BAND, PATCH

import mcsim

LMAX = 9
IMAGES = {"band": car_dense.Image(BAND), "patch": car_dense.Image(PATCH)}
NOISE = {"depth_t_uk_arcmin": 5000.0, "depth_p_uk_arcmin": 50.0}
FOURIER = {"lx": 1.5, "ly": 1.0}


def observation(image, **keys):
    usual = {"car": image.table, "lmax": LMAX, "r": 0.5, "beam_fwhm_arcmin": 300, "noise": NOISE}
    return mcsim.Observation(**usual | {"precision": "double"} | keys)


@pytest.mark.parametrize("name", IMAGES)
@pytest.mark.parametrize("window", [False, True])
@pytest.mark.parametrize("fourier", [None, FOURIER])
def test_pcl_equals_brute_force(name, window, fourier):
    image = IMAGES[name]
    sky = observation(image, pixel_window=window, filter=fourier and {"fourier": fourier})
    estimator, ones = mcsim.pcl(sky, bands=4), np.ones(image.shape)
    filter = image.pseudo_filter(ones, LMAX) @ image.projector(image.dipole(), ones)
    map_filter = fourier and image.fourier_filter(ones, **fourier)
    noise = image.white_noise(*NOISE.values())
    car_dense.assert_equals_dense(estimator, image, filter, noise, window, map_filter, exact=False)
