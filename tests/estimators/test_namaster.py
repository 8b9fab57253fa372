"""Band powers against NaMaster's on the same map, as tests/data/make_namaster.py stored them."""

import numpy as np
import pytest
from data import make_namaster_channels as channels
from data.make_namaster import INDEX, STORED, cases

import mcsim

pytestmark = pytest.mark.filterwarnings("ignore:the narrow_kernel model")  # it only sets the unit


def differences(name, public_data=STORED.parent):
    table = cases(public_data)[name]
    estimator, (model,) = mcsim.build(table)["pcl"], table["estimators"]["pcl"]["models"]
    powers = np.asarray(estimator(estimator.observation.simulate(INDEX)))
    return estimator.ell, np.abs(powers - np.load(STORED)[name]) / np.asarray(
        estimator.sigma(model)
    )


@pytest.mark.parametrize("name", ["sharp", "apodised"])
def test_plain_band_powers_are_the_same(name):
    assert differences(name)[1].max() < 1e-6


def test_they_are_the_same_on_the_planck_mask_with_a_camb_file(public_data):
    assert differences("planck", public_data)[1].max() < 1e-6


def test_pure_b_agrees_to_a_small_part_of_sigma():
    ell, difference = differences("pure")
    # NaMaster cuts the weight's spectrum off at 3 nside, which shows in its coupling near 2 nside.
    assert difference[:, ell < 110].max() < 0.05


def test_they_are_the_same_between_channels_whose_t_and_polarisation_are_masked_apart():
    flat = mcsim.build(channels.case())["flat"]
    powers, theirs = flat(flat.observation.simulate(channels.INDEX)), np.load(channels.STORED)
    sigma = flat.sigma()
    assert len(theirs) == 36  # each of the 21 spectra, with its fields in either order
    for name in theirs:
        assert np.abs((powers[name] - theirs[name]) / sigma[name]).max() < 1e-6
