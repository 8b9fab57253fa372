from functools import cache

import brute_force
import healpy as hp
import numpy as np
import pytest
from campaigns import (
    C2,
    NOISES,
    WHITE,
    assert_matches_simulations,
    assert_within_chance,
    built,
    campaign,
    dense_noise,
    model_of,
    predict,
    run,
)

COUPLED = {"kind": "pcl", "deconvolve": False, "models": ["exact"]}


@pytest.mark.parametrize(
    ("noise", "splits"), [*((name, 1) for name in NOISES), ("white", 2), ("knee", 3)]
)
def test_every_block_equals_brute_force(noise, splits, tmp_path):
    table = campaign(
        noise=NOISES[noise] | {"splits": splits},
        sky={"lmax": 20},
        flat=COUPLED | {"apodise": C2, "lmax": 13},
        weighted=COUPLED | {"epsilon": 0.2, "lmax": 16},
    )
    sky, results = model_of(table), predict(table, tmp_path)
    signal, noise = brute_force.signal_covariance(sky.signal, 8), dense_noise(sky)
    filters = {
        name: brute_force.pseudo_filter(built(table, name).weight, lmax)
        for name, lmax in [("flat", 13), ("weighted", 16)]
    }

    @cache
    def wanted(first, second):
        s, n = (filters[first] @ c @ filters[second].T for c in (signal, noise))
        if splits == 1:
            return brute_force.spectra_covariance(s + n)[:, 2:, :, 2:]
        return brute_force.split_covariance(s, n, splits)[:, 2:, :, 2:]

    for first in filters:
        for second in filters:
            found = results.cross_covariance(first, second, "exact")
            diagonals = wanted(first, first), wanted(second, second)
            assert brute_force.covariance_error(found, wanted(first, second), *diagonals) < 1e-8


@pytest.mark.parametrize("noise", NOISES)
def test_it_matches_simulations_with_each_kind_of_noise(noise, tmp_path):
    flat = {"kind": "pcl", "epsilon": 0.2, "bands": 2, "models": ["exact"]}
    low = {"kind": "qml", "compress_lmax": 10, "bands": 2}
    check = {"estimator": "flat", "model": "scalar", "tolerance": 0.05}
    table = campaign(
        8, NOISES[noise], run={"precision": "single"}, checks=[check], flat=flat, low=low
    )
    results = run(table, tmp_path, 12000)
    assert_matches_simulations(results["flat"])
    assert_matches_simulations(results["low"])
    assert results.verdicts[0]["verdict"] == "disagrees"

    # The block between PCL and QML: the error of a correlation coefficient is about n^-1/2, and
    # at most twice that for the few modes of the lowest band.
    measured, predicted = (results.cross_covariance("flat", "low", m) for m in (None, "exact"))
    scale = np.multiply.outer(results["flat"].sigma(), results["low"].sigma())
    assert np.abs(measured / scale).max() > 0.5, "a block of zeros would pass"
    assert_within_chance((measured - predicted) / scale, 2 / np.sqrt(12000))


@pytest.mark.parametrize("bands", [1, 5])
@pytest.mark.parametrize("patch", [False, True])
def test_random_probes_state_their_own_error_in_each_band(patch, bands, tmp_path):
    table = campaign(16, whole=COUPLED | {"bands": bands})
    if patch:  # where the probes are far noisier
        table["mask"] = {"source": np.clip(4 * hp.pix2vec(16, np.arange(3072))[0] - 2.4, 0, 1)}
    exact = predict(table, tmp_path)["whole"]
    table["estimators"]["whole"]["probes"] = 8
    probed = predict(table, tmp_path)["whole"]
    errors = probed.sigma("exact") / exact.sigma("exact") - 1
    stated = probed.model_error_by_band("exact")
    assert exact.model_error("exact") is None
    assert np.array_equal(probed.model_error("exact"), stated.max(axis=1))
    # Verdicts take these to follow Student's t with 8 degrees of freedom, whose rms is sqrt(8/6).
    most = np.sqrt(8 / 6) * (1 + 3 / np.sqrt(2 * errors.size))
    assert 0.4 < np.sqrt(np.mean((errors / stated) ** 2)) < most
    assert np.abs(errors / stated).max() < 4


def test_a_verdict_counts_the_error_of_the_probes(tmp_path):
    flat = {"kind": "pcl", "bands": 10, "spectra": ["EE", "BB"], "probes": 2}
    table = campaign(16, checks=[{"model": "exact", "tolerance": 0.02}], flat=flat)
    table["mask"] = {"source": np.clip(4 * hp.pix2vec(16, np.arange(3072))[0] - 2.4, 0, 1)}
    results = run(table, tmp_path, 10000)
    assert np.abs(results["flat"].sigma_ratio("exact")[0] - 1).max() > 0.06
    assert results.verdicts[0]["verdict"] == "undecided"
    assert "Raise `probes`" in results.verdicts[0]["remark"]


def test_the_covariance_with_the_input_spectra_matches_simulations(tmp_path):
    table = campaign(8, WHITE, flat=COUPLED | {"bands": 5}, truth={"kind": "input", "bands": 5})
    results = run(table, tmp_path, 8000)
    measured, predicted = (results.cross_covariance("flat", "truth", m) for m in (None, "exact"))
    scale = np.multiply.outer(results["flat"].sigma(), results["truth"].sigma())
    assert_within_chance((measured - predicted) / scale, 2 / np.sqrt(8000))
