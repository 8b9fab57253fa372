"""Noise maps that were made elsewhere: as the noise bias, and used with many skies."""

from collections import defaultdict

import campaigns
import dense_pipeline as dense
import numpy as np
import pytest
from refusals import refused
from trials import each_trial, stacked

import mcsim
from mcsim.inference import judging
from mcsim.inference.model_error import ModelError
from mcsim.inference.moments import GroupSums, Moments
from mcsim.inference.scatter import Bias, Scatter, SigmaDeviation
from mcsim.inference.whole_matrix import ChiSquaredDeviation, CorrelationDeviation

pytestmark = pytest.mark.usefixtures("rough_aliasing")

NOISE = {"sigma_t_uk": 60.0, "sigma_p_uk": 0.5}


def noise_maps(count, seed=0, splits=1):
    maps = np.random.default_rng(seed).normal(size=(count, splits, 3, 768))
    return (maps * np.sqrt(splits) * [[60], [0.5], [0.5]]).squeeze()


def table_of(maps, checks=(), **keys):
    flat = {"kind": "pcl", "bands": 5, "models": ["exact"], **keys}
    return campaigns.campaign(noise=NOISE | {"maps": maps}, checks=checks, flat=flat)


@pytest.mark.parametrize("kind", ["pcl", "qml"])
def test_the_noise_bias_is_the_mean_of_the_other_maps(tmp_path, kind):
    maps = 1.3 * noise_maps(5)
    table = table_of(maps, kind=kind, noise_bias="simulations") | {"filter": {"m_cut": 2}}
    found = campaigns.run(table, tmp_path, 12)["flat"]
    table["estimators"]["flat"]["noise_bias"] = "model"
    plain = mcsim.build(table, overrides={"noise.maps": {"file": maps, "count": 5}})["flat"]
    filtered = mcsim.Observation(nside=8, maps=maps, filter={"m_cut": 2}, precision="double")
    each = np.asarray(plain(filtered.simulate(range(5))) + plain.noise_bias)
    assert np.allclose(found.noise_bias, each.mean(axis=0), rtol=1e-9)
    others = np.array([np.delete(each, index % 5, 0).mean(axis=0) for index in range(12)])
    wanted = plain(plain.observation.simulate(range(12))) + plain.noise_bias - others
    assert np.abs((found.samples - wanted) / found.sigma("exact")).max() < 1e-8


@pytest.mark.filterwarnings("ignore:.*implausible for the CMB")
def test_exact_counts_the_scatter_of_such_a_bias():
    """With three maps and no sky, the other two add half of the variance again."""
    quiet = {
        "spectra": {"file": 1e-12 * mcsim.Observation(nside=8).theory, "units": "uK^2"},
        "r": 0,
    }
    sky = dense.observation(**quiet, noise=NOISE | {"maps": noise_maps(3)})
    model, maps = (mcsim.pcl(sky, bands=5, noise_bias=one) for one in ("model", "simulations"))
    for name in ("exact", "scalar"):
        assert np.allclose((maps.sigma(name) / model.sigma(name)) ** 2, 1.5)


def test_noise_that_the_splits_share_is_subtracted_too():
    shared = noise_maps(200, seed=1)[:, None]
    sky = dense.observation(noise=NOISE | {"splits": 2, "maps": noise_maps(200, splits=2) + shared})
    bias = mcsim.pcl(sky, bands=5, noise_bias="simulations").noise_bias
    wanted = mcsim.pcl(dense.observation(noise=NOISE), bands=5).noise_bias
    assert np.allclose(bias[:3], wanted[:3], rtol=0.25)


def test_files_are_counted_and_a_changed_one_is_noticed(tmp_path):
    for index, maps in enumerate(noise_maps(4)):
        np.save(tmp_path / f"n{index}.npy", maps)
    files = {"file": str(tmp_path / "n{index}.npy"), "units": "uK", "ordering": "ring"}
    table = table_of(files, noise_bias="simulations")
    before = campaigns.predict(table, tmp_path / "out")["flat"].noise_bias
    np.save(tmp_path / "n3.npy", 2 * maps)
    path = campaigns.write(table, tmp_path / "c.toml")
    assert (
        campaigns.command("run", path, "-o", tmp_path / "out", "-n", 600, ranks=2).returncode == 0
    )
    results = mcsim.load(tmp_path / "out")
    assert (results["flat"].noise_bias[:3] > 1.2 * before[:3]).all()
    assert "share 4 noise maps" in results.summary()
    alone = campaigns.run(table, tmp_path / "alone", 600)["flat"]
    assert np.allclose(results["flat"].bias(), alone.bias(), rtol=1e-9)
    np.save(tmp_path / "n3.npy", maps)
    with refused("another campaign", "noise.maps.3.0"):
        campaigns.run(table, tmp_path / "out", 700)


def test_too_few_maps_are_not_used_again_unasked(tmp_path):
    with refused("missing map", "count = 30"):
        campaigns.run(table_of(noise_maps(30)), tmp_path, 100)
    with refused("missing key", "noise_bias", "noise.maps"):
        mcsim.pcl(dense.observation(), noise_bias="simulations")


@pytest.mark.parametrize("bias", ["model", "simulations"])
def test_a_campaign_of_30_maps_and_3000_skies_refutes_no_right_model(tmp_path, bias):
    checks = [{"tolerance": 0.05}] + [
        {"model": "exact", "quantity": one, "tolerance": 0.02}
        for one in ("sigma", "correlations", "chi_squared")
    ]
    checks += [{"model": "exact", "spectra": ["TT"], "ell": [2, 6], "tolerance": 0.2}]
    table = table_of({"file": noise_maps(30), "count": 30}, checks, noise_bias=bias)
    results = campaigns.run(table, tmp_path, 3000)
    *limited, of_the_sky = results.verdicts
    assert all("share 30 noise maps" in one["remark"] for one in limited)
    assert {one["verdict"] for one in limited} == {"undecided"} and of_the_sky[
        "verdict"
    ] == "agrees"
    assert not results["flat"].refutation("exact")
    campaigns.assert_within_chance(*results["flat"].bias())
    assert len(results._stored.independent_rows) == 30
    if bias == "model":  # taken for independent, the skies would show a bias
        assert np.abs(results["flat"].bias()[0]).max() > 10 / np.sqrt(3000)


@pytest.mark.parametrize("noise_share", [0.1, 0.5, 0.9, 1.0])
def test_with_30_maps_and_3000_skies_at_most_one_verdict_in_a_hundred_is_wrong(noise_share):
    """Three bands of 5, 20 and 60 modes, whose truth is known and lies just at each tolerance."""
    rng, modes, labels = np.random.default_rng(4), np.array([5, 20, 60]), np.arange(3000) % 30
    variance, trials, scatters, deviations = (2 / modes)[None], 1000, [], defaultdict(list)
    off_diagonal = np.sqrt(variance.T * variance) * (1 - np.eye(3))
    no_error = ModelError.from_sigma(np.zeros(3))
    for _ in range(trials):
        # Given a noise map's power, a band is a noncentral chi-squared.
        noise = noise_share * rng.chisquare(modes, (30, 3))[labels]
        signal = max(1 - noise_share, 1e-6)
        samples = signal * rng.noncentral_chisquare(modes, noise / signal) / modes - 1
        moments, sums = Moments.empty(3, covariance=True), GroupSums.empty(30, 3)
        moments.add(samples)
        sums.add(labels, samples - moments.mean)
        scatters.append(Scatter.of(moments, modes[None]).in_groups(sums))
        reduced, covariance = (samples**2 / variance) @ np.full(3, 1 / 3), moments.take_covariance()
        flat = scatters[-1][0]
        for sign in (-1, 1):
            model = np.diag(variance[0]) + sign * 0.1 * off_diagonal
            alone = CorrelationDeviation.of(covariance, model, flat.excess_kurtosis, 3000, no_error)
            deviations["correlations", sign].append(alone.in_groups(flat))
            chi_squared = ChiSquaredDeviation(reduced * (1 + sign * 0.1), 0.0, labels)
            deviations["chi_squared", sign].append(chi_squared)
    scatter = stacked(scatters)
    for sign in (-1, 1):
        deviations["bias", sign] = each_trial(Bias(scatter, sign * 0.1 * np.sqrt(variance)))
        model = variance / (1 + sign * 0.1) ** 2
        deviations["sigma", sign] = each_trial(SigmaDeviation(scatter, model))
    # A hair within the tolerance "disagrees" is wrong, and a hair outside "agrees".
    wrong = {
        case: sum(judging.judge(one, 0.1).outcome != "undecided" for one in of_trials)
        for case, of_trials in deviations.items()
    }
    assert max(wrong.values()) <= 0.01 * trials, wrong
