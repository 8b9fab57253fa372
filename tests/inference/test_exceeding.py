"""The probability to exceed is right in its tail, though band powers are far from Gaussian."""

import campaigns
import numpy as np
import pytest
from scipy import stats

import mcsim
from mcsim.inference import exceeding
from mcsim.sphere.labels import named


def test_the_variance_of_chi_squared_is_that_of_wishart_matrices():
    draws = stats.wishart(6, np.eye(3) / 6).rvs(200_000, np.random.default_rng(0))
    chi_squared = 3 * np.sum((draws - np.eye(3)) ** 2, axis=(1, 2))
    spectra = named(["TT", "EE", "BB", "TE", "TB", "EB"])
    variance = exceeding.variance_of_chi_squared(spectra, np.array([6]), np.ones((6, 1), bool))
    assert variance == pytest.approx(chi_squared.var(), rel=0.04)
    assert 0.007 < np.mean(exceeding.by_gamma(chi_squared, 6, variance) < 0.01) < 0.02


@pytest.mark.parametrize("simulations", [50, 200])
def test_a_rank_is_right_beyond_the_last_simulation_too(simulations):
    powers = np.random.default_rng(1).chisquare(5, (4000, simulations + 1, 3))
    every = np.sum((powers - 5) ** 2 / 10, axis=2)
    exceed = np.array([exceeding.by_rank(skies[0], skies[1:]) for skies in every])
    for level in 0.003, 0.01, 0.1:
        assert level / 2 < np.mean(exceed <= level) < 2 * level


@pytest.fixture(scope="module")
def sharp(tmp_path_factory):
    """PCL at low l on a sharp mask, where a few strong modes reach every band."""
    flat = {"kind": "pcl", "bands": 3, "spectra": ["EE", "BB"], "models": ["exact"]}
    table = campaigns.campaign(8, {"depth_p_uk_arcmin": 3}, {"r": 0.01}, flat=flat)
    return table, campaigns.run(table, tmp_path_factory.mktemp("sharp"), 3000)


def test_one_true_sky_in_a_hundred_falls_below_one_per_cent(sharp):
    table, simulations = sharp
    chi_squared = simulations["flat"].chi_squared["exact"]
    assert np.mean(stats.chi2.sf(chi_squared, 10) < 0.01) > 0.03
    order = np.argsort(-chi_squared)

    def test_of(share, **options):
        maps = mcsim.simulate(table, int(order[int(share * 3000)]), quiet=True)
        return mcsim.estimate(table, maps, None, quiet=True, **options)["flat"].consistency[-1]

    assert test_of(0.003)["probability_to_exceed"] < 0.01 < test_of(0.02)["probability_to_exceed"]
    ranked = test_of(0.02, simulations=simulations.path.parent)
    assert ranked["probability_to_exceed"] == pytest.approx(0.02, abs=0.001)
