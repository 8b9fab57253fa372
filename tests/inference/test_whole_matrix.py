"""Verdicts on correlations and chi², and repeated looks, for band powers whose truth is known.

They are the TT, EE and TE of a few modes of a full sky, which are far from Gaussian.
"""

from collections import Counter

import numpy as np
import pytest
from scipy import linalg
from trials import each_trial, stacked

from mcsim.inference import judging
from mcsim.inference.likelihood import Whitener
from mcsim.inference.model_error import ModelError
from mcsim.inference.moments import Moments
from mcsim.inference.scatter import Scatter, SigmaDeviation
from mcsim.inference.whole_matrix import ChiSquaredDeviation, CorrelationDeviation

MODES, R = np.array([3, 5, 9, 25]), 0.6
WICK = np.array([[2, 2 * R**2, 2 * R], [2 * R**2, 2, 2 * R], [2 * R, 2 * R, 1 + R**2]])
COVARIANCE = linalg.block_diag(*(WICK / modes for modes in MODES))
SIGMA = np.sqrt(COVARIANCE.diagonal())


def residuals(rng, count):
    columns = []
    for modes in MODES:  # by Bartlett's decomposition
        a, c, b = (
            rng.chisquare(modes, count),
            rng.chisquare(modes - 1, count),
            rng.normal(size=count),
        )
        shared = R * np.sqrt(a) + np.sqrt(1 - R**2) * b
        ee, te = shared**2 + (1 - R**2) * c, np.sqrt(a) * shared
        columns += [a / modes - 1, ee / modes - 1, te / modes - R]
    return np.transpose(columns)


def scatter_of(rows):
    moments = Moments.empty(rows.shape[1], covariance=False)
    moments.add(rows)
    return Scatter.of(moments, np.repeat(MODES, 3)[None].astype(float))


def outcomes(deviations, tolerance):
    return Counter(judging.judge(one, tolerance).outcome for one in deviations)


def measured(rows):
    return np.cov(rows.T), scatter_of(rows).excess_kurtosis[0], len(rows)


def correlations(measurement, model):
    covariance, kurtosis, count = measurement
    no_error = ModelError.from_sigma(np.zeros(len(model)))
    return CorrelationDeviation.of(covariance, model, kurtosis, count, no_error)


@pytest.mark.parametrize("count", [60, 300, 2000])
def test_at_most_one_verdict_in_a_hundred_is_wrong_at_the_very_edge(count):
    rng, trials, tolerance = np.random.default_rng(count), 600, 7 / np.sqrt(count)
    drawn = [residuals(rng, count) for _ in range(trials)]
    chi_squared = [Whitener.of(COVARIANCE).chi_squared(rows) / len(SIGMA) for rows in drawn]
    measurements = list(map(measured, drawn))
    every, one_pair = 1 - np.eye(len(SIGMA)), np.zeros_like(COVARIANCE)
    one_pair[0, 1] = 1
    for sign in (1, -1):
        for offsets, wrong in [(0.999 * every, "disagrees"), (1.001 * one_pair, "agrees")]:
            model = COVARIANCE + sign * tolerance * offsets * np.outer(SIGMA, SIGMA)
            deviations = (correlations(one, model) for one in measurements)
            assert outcomes(deviations, tolerance)[wrong] <= 6
            factor = 1 + sign * offsets.max() * tolerance / 2
            means = (ChiSquaredDeviation(factor * values) for values in chi_squared)
            assert outcomes(means, tolerance / 2)[wrong] <= 6


def test_the_right_matrix_agrees_and_its_diagonal_alone_does_not():
    found = measured(residuals(np.random.default_rng(1), 20000))
    assert outcomes([correlations(found, COVARIANCE)], 0.08) == {"agrees": 1}
    assert outcomes([correlations(found, np.diag(SIGMA**2))], 0.08) == {"disagrees": 1}


def test_looking_many_times_keeps_the_one_in_a_hundred():
    rng, planned, tolerance = np.random.default_rng(2), 3000, 0.15
    looks, wrong = judging.early_looks(planned, 16), Counter()
    assert len(looks) >= 10
    risks = dict.fromkeys(looks, judging.RISK_OF_EARLY_LOOKS / len(looks))
    counts, drawn = (*looks, planned), (residuals(rng, planned) for _ in range(500))
    by_trial = [[scatter_of(rows[:count]) for count in counts] for rows in drawn]
    by_look = list(map(stacked, zip(*by_trial, strict=True)))
    for offset, bad in [(0.999, "disagrees"), (1.001 * (np.arange(12) == 0), "agrees")]:
        variance = (SIGMA / (1 + offset * tolerance))[None] ** 2
        deviations = (each_trial(SigmaDeviation(scatter, variance)) for scatter in by_look)
        for trial in zip(*deviations, strict=True):
            for count, deviation in zip(counts, trial, strict=True):
                risk = risks.get(count, judging.RISK)
                if (outcome := judging.judge(deviation, tolerance, risk).outcome) != "undecided":
                    break
            wrong[bad] += outcome == bad
    assert max(wrong.values()) <= 5
