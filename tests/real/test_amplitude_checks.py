"""The sigma of a spectrum's overall amplitude, on made-up records whose truth is known."""

from dataclasses import replace

import numpy as np
import pytest
from made_up import observed_map, skies

import mcsim
from mcsim.inference.judging import RISK
from mcsim.inference.model_error import ModelError
from mcsim.inference.moments import GroupSums
from mcsim.report import check_words
from mcsim.sphere.bands import Bands
from mcsim.verdicts import checks
from mcsim.verdicts.amplitudes import (
    Amplitudes,
    AmplitudeSample,
    amplitude_deviation,
    amplitude_fault,
    amplitude_weights,
)
from mcsim.verdicts.covariances import NamedCovariance
from mcsim.verdicts.record import Record
from mcsim.verdicts.requests import Check

# EE and BB on the full sky with no noise, in bands of 10 from l = 30 to 299.
BANDS = Bands(tuple(range(30, 301, 10)))
MODES = np.diff(np.square(BANDS.edges))
POWER = np.array([BANDS.centres**-0.5, 1e-3 * (2 + np.sin(BANDS.centres / 40))])
GAUSSIAN = np.diag((2 * POWER**2 / MODES).ravel())
# All of BB moves together, which multiplies the variance of its amplitude by 1.4.
TOGETHER = np.sqrt(0.4 * 2 / MODES.sum()) * POWER * [[0], [1]]
LENSED = GAUSSIAN + np.outer(TOGETHER, TOGETHER)
LABELS = {"spectra": ("EE", "BB"), "bands": BANDS}


def lensed_skies(count, seed=0):
    rng = np.random.default_rng(seed)
    samples = POWER * rng.chisquare(MODES, (count, *POWER.shape)) / MODES
    return samples + rng.normal(size=(count, 1, 1)) * TOGETHER


def record_of(samples, expected=POWER, **covariances):
    covariances = covariances or {"exact": GAUSSIAN, "mine": LENSED}
    return Record.of_arrays(samples, covariances, expected=expected, **LABELS)


@pytest.fixture(scope="module")
def lensed():
    return record_of(lensed_skies(20_000))


def verdict(record, model, quantity="amplitude", **keys):
    return checks.verdict(Check(record.name, model, quantity, **keys), record)


def every_weight(record):
    return amplitude_weights(record, record.entries(record.spectra))


def test_a_term_that_no_band_shows_is_found_in_the_amplitude(lensed):
    assert np.sqrt(LENSED.diagonal() / GAUSSIAN.diagonal()).max() < 1.02
    assert verdict(lensed, "exact", "sigma")["verdict"] == "agrees"
    assert verdict(lensed, "exact", "chi_squared")["verdict"] == "agrees"
    entry = verdict(lensed, "exact")
    assert entry["verdict"] == "disagrees"
    assert entry["worst_spectrum"] == entry["failed_bands"] == "BB"
    assert entry["deviation"] == pytest.approx(1.4**0.5 - 1, abs=3 * entry["uncertainty"])
    assert entry["uncertainty"] == pytest.approx(np.sqrt(1.4 / (2 * 20_000)), rel=0.05)
    assert verdict(lensed, "mine")["verdict"] == "agrees"
    assert "BB" in amplitude_fault(lensed, "exact")
    assert not amplitude_fault(lensed, "mine")


def test_a_check_takes_spectra_and_a_range_of_multipoles(lensed):
    assert verdict(lensed, "exact", spectra=("EE",))["verdict"] == "agrees"
    low = verdict(lensed, "exact", spectra=("BB",), ell=(30, 129))
    factor = 1 + 0.4 * MODES[:10].sum() / MODES.sum()
    assert low["tested_ell"] == [30, 129]
    assert low["deviation"] == pytest.approx(factor**0.5 - 1, abs=3 * low["uncertainty"])


def test_the_weights_follow_the_modes_and_not_the_samples_or_the_tested_model(lensed):
    assert np.allclose(every_weight(lensed), MODES / POWER / MODES.sum(), rtol=1e-12, atol=0)
    others = record_of(lensed_skies(60, seed=1), mine=3 * LENSED, exact=GAUSSIAN)
    assert np.array_equal(every_weight(others), every_weight(lensed))
    unknown = [record_of(lensed_skies(60, seed), expected=None) for seed in (1, 2)]
    assert np.array_equal(*map(every_weight, unknown))


def test_the_weights_suit_noisy_bands_and_spectra_that_cross_zero_or_vanish():
    sigma = np.where(np.arange(len(MODES)) < 20, 1.0, 1e4) * np.ones((2, 1))
    crossing, rounding = 5.0 * np.arange(-10, 17), 1e-17 * np.random.default_rng(0).normal(size=27)
    expected = np.array([crossing, rounding])
    record = record_of(np.zeros((0, 2, 27)), expected, exact=np.diag(sigma.ravel() ** 2))
    weights = every_weight(record)
    # No unbiased amplitude has a smaller variance than this, by the Cramér-Rao bound.
    assert weights[0] @ crossing == pytest.approx(1)
    assert weights[0] ** 2 @ sigma[0] ** 2 == pytest.approx(1 / np.sum((crossing / sigma[0]) ** 2))
    assert np.allclose(weights[1] * sigma[1], np.sqrt(2 * MODES) / MODES.sum(), rtol=1e-12, atol=0)


@pytest.mark.parametrize("effect", ["few modes", "a drawn angle"])
def test_the_bounds_keep_their_risk_for_amplitudes_that_are_far_from_gaussian(effect):
    """A verdict can be wrong only if a bound on sigma excludes the truth. 1% is promised."""
    rng, count, spectra, wrong = np.random.default_rng(3), 300, 100, []
    block = np.diag([2 / 5, 2 / 7]) + (2 * 3**2 if effect == "a drawn angle" else 0)
    labels = {"expected": np.ones((spectra, 2)), "spectra": [str(k) for k in range(spectra)]}
    for _ in range(30):
        samples = rng.chisquare([5, 7], (count, spectra, 2)) / [5, 7]
        if effect == "a drawn angle":  # BB gains the square of a normal deviate
            samples += 3 * (rng.normal(size=(count, spectra, 1)) ** 2 - 1)
        covariances = {"mine": np.kron(np.eye(spectra), block)}
        record = Record.of_arrays(samples, covariances, kind="external", **labels)
        amplitudes = Amplitudes.of(record, AmplitudeSample.of(record, "mine"))
        low, high = amplitude_deviation(record, "mine", amplitudes, record.spectra).bounds(RISK)
        wrong.append([low > 0, high < 0])
    assert np.mean(wrong, axis=(0, 2)).max() < 0.01


def test_the_skies_that_a_check_asks_for_decide_it():
    first = verdict(record_of(lensed_skies(3)), "mine")
    assert first["verdict"] == "undecided"
    assert 2000 < first["realisations_needed"] < 6000
    enough = record_of(lensed_skies(first["realisations_needed"]))
    assert verdict(enough, "mine")["verdict"] == "agrees"
    assert not amplitude_fault(record_of(lensed_skies(40), exact=GAUSSIAN / 9), "exact")


def test_the_error_of_the_probes_can_leave_a_check_undecided(lensed):
    error = ModelError.from_sigma(np.full(POWER.size, 0.06))
    model = NamedCovariance(GAUSSIAN.reshape(POWER.shape * 2), True, error)
    probed = replace(lensed, models={"exact": model})
    entry = verdict(probed, "exact", spectra=("BB",))
    assert entry["verdict"] == "undecided"
    assert "exact_accuracy" in entry["remark"]
    assert "realisations_needed" not in entry
    assert not amplitude_fault(probed, "exact")


def test_few_noise_maps_do_not_refute_a_right_covariance():
    rng, labels, outcomes = np.random.default_rng(5), np.arange(4000) % 8, set()
    for _ in range(10):
        signal, noise = (rng.normal(size=(n, *POWER.shape)) for n in (4000, 8))
        samples = POWER + (signal + noise[labels]) * POWER / np.sqrt(MODES)
        alone = record_of(samples, exact=GAUSSIAN)
        sums = GroupSums.empty(8, POWER.size)
        sums.add(labels, (samples - alone.mean).reshape(4000, -1))
        moments = replace(alone.moments, scatter=alone.scatter.in_groups(sums))
        entry = verdict(replace(alone, moments=moments, noise_map_numbers=labels), "exact")
        assert entry["verdict"] == "undecided"
        outcomes |= {verdict(alone, "exact")["verdict"], "noise maps" in entry.get("remark", "")}
    assert {"disagrees", True} <= outcomes


def test_a_negative_variance_of_the_amplitude_disagrees(lensed):
    record = record_of(lensed.samples[:100], exact=GAUSSIAN - 4 * np.outer(TOGETHER, TOGETHER))
    entry = verdict(record, "exact")
    assert (entry["verdict"], entry["deviation"]) == ("disagrees", None)
    assert "BB" in entry["remark"]
    assert "BB" in amplitude_fault(record, "exact")


def test_the_corrected_covariance_is_tested_on_the_odd_rows_alone(lensed):
    samples = lensed.samples.copy()
    samples[::2] = POWER + 3 * (samples[::2] - POWER)
    record = record_of(samples, exact=GAUSSIAN, corrected=LENSED)
    assert verdict(record, "corrected", expect="agrees")["verdict"] == "agrees"


def test_the_covariance_of_an_observed_map_is_tested_on_the_simulations_given_with_it():
    coupled = {"exact": 0.95 * np.eye(20) + 0.05}
    assert "amplitude" in amplitude_fault(observed_map(20, coupled), "exact", skies(2000))
    assert not amplitude_fault(observed_map(20), "exact", skies(2000))


def test_judge_checks_the_amplitudes_of_spectra_that_lack_some_bands(lensed):
    kept = np.r_[:5, 27:54]
    samples = lensed.samples.reshape(-1, POWER.size)[:, kept]
    labels = {"spectra": np.repeat(["EE", "BB"], 27)[kept], "ell": np.tile(BANDS.centres, 2)[kept]}
    wanted = [
        {"model": "knox", "quantity": "amplitude", "expect": "disagrees"},
        {"model": "lensed", "quantity": "amplitude"},
        {"model": "knox", "quantity": "amplitude", "ell": [100, 300]},
    ]
    covariances = {"knox": GAUSSIAN[np.ix_(kept, kept)], "lensed": LENSED[np.ix_(kept, kept)]}
    results = mcsim.judge(samples, covariances, checks=wanted, **labels)
    assert [entry["verdict"] for entry in results.verdicts] == ["disagrees", "agrees", "disagrees"]
    failed = results.verdicts[2]
    assert failed["worst_spectrum"] == "BB"
    assert "overall amplitude" in check_words.failure(failed)
    assert f"{failed['deviation']:+.1%}" in check_words.finding(failed)
