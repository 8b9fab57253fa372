"""Verdicts on band powers whose truth is known: chi-squared deviates of 2l + 1 modes."""

from collections import Counter

import numpy as np
import pytest
from trials import each_trial, stacked

from mcsim.inference.judging import judge
from mcsim.inference.moments import Moments
from mcsim.inference.scatter import Bias, Scatter, SigmaDeviation

MODES = np.array([[2, 3, 5, 7, 9, 12, 15, 20, 30, 50, 80, 120]], float)
VARIANCE = 2 / MODES


def scatters(count, trials, modes=MODES):
    rng = np.random.default_rng(count)
    for _ in range(trials):
        moments = Moments.empty(modes.size, covariance=False)
        moments.add(rng.chisquare(modes[0], (count, modes.size)) / modes[0])
        yield Scatter.of(moments, modes)


def verdicts(deviations, tolerance):
    return Counter(judge(deviation, tolerance).outcome for deviation in deviations)


@pytest.mark.parametrize(("count", "trials"), [(60, 1500), (300, 1500), (3000, 1000)])
def test_at_most_one_verdict_in_a_hundred_is_wrong_at_the_very_edge(count, trials):
    drawn, tolerance = stacked(scatters(count, trials)), 5 / np.sqrt(count)
    one_band = np.arange(MODES.size) == 0
    for sign in (1, -1):
        # Every band lies just inside the tolerance; then the least Gaussian one just outside it.
        for offset, wrong in [(0.999, "disagrees"), (1.001 * one_band, "agrees")]:
            shift = sign * offset * tolerance
            sigma = each_trial(SigmaDeviation(drawn, VARIANCE / (1 + shift) ** 2))
            bias = each_trial(Bias(drawn, 1 - shift * np.sqrt(VARIANCE)))
            assert verdicts(sigma, tolerance)[wrong] <= 0.01 * trials
            assert verdicts(bias, tolerance)[wrong] <= 0.01 * trials


@pytest.mark.parametrize(("kind", "model"), [(SigmaDeviation, VARIANCE), (Bias, 1.0)])
def test_stacked_trials_have_the_bounds_of_single_ones(kind, model):
    drawn = list(scatters(60, 3))
    for scatter, found in zip(drawn, each_trial(kind(stacked(drawn), model)), strict=True):
        wanted = kind(scatter, model)
        np.testing.assert_allclose(found.bounds(0.01), wanted.bounds(0.01), rtol=1e-12)
        assert judge(found, 0.3).realisations_needed == judge(wanted, 0.3).realisations_needed


@pytest.mark.parametrize("error", [0.9, 1.1])
def test_a_ten_per_cent_error_in_three_bands_of_many_is_caught(error):
    modes = 2 * np.arange(2.0, 129)[None] + 1
    variance = 2 / modes
    variance[0, 40:43] *= error**2
    found = [judge(SigmaDeviation(s, variance), 0.03) for s in scatters(4000, 20, modes)]
    assert {judgement.outcome for judgement in found} == {"disagrees"}
    assert all(40 <= judgement.worst < 43 for judgement in found)


def test_the_number_of_realisations_that_undecided_names_does_decide():
    first = judge(SigmaDeviation(next(scatters(300, 1)), VARIANCE), 0.05)
    assert first.outcome == "undecided"
    enough, too_few = (
        verdicts((SigmaDeviation(s, VARIANCE) for s in scatters(count, 40)), 0.05)
        for count in (first.realisations_needed, first.realisations_needed // 4)
    )
    assert enough["agrees"] >= 30
    assert too_few["undecided"] >= 30
