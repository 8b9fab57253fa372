"""Summaries of how well a covariance model describes an estimator's simulations."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mcsim.base.arrays import Array
from mcsim.covariance import CORRECTED
from mcsim.inference import verdicts
from mcsim.inference.scatter import FEWEST_TO_COMPARE
from mcsim.inference.whole_matrix import ChiSquaredDeviation
from mcsim.results.tested import TestedResult

UNBIASED_WITHIN = 0.1  # sigma: the tolerance for a mean that no check names


@dataclass(frozen=True)
class Worst:
    """The value, error and multipole of the band that is the most standard errors off."""

    value: float
    error: float
    ell: float
    significance: float  # in standard errors

    @classmethod
    def of(cls, values: Array, errors: Array, ell: Array, centre: float) -> "Worst":
        """Find the band with the largest |value - centre| / error."""
        off = np.nan_to_num(np.abs(values - centre) / errors.clip(1e-12), nan=-1)
        return cls(*(float(each[np.argmax(off)]) for each in (values, errors, ell, off)))


@dataclass(frozen=True)
class Row:
    """The comparison of a model with the simulations, for one spectrum."""

    spectrum: str
    mean_ratio: float  # sigma_MC / sigma_model, averaged over the bands
    mean_ratio_error: float
    worst_ratio: Worst
    correlation_gap: float  # the largest difference of a correlation coefficient
    correlation_noise: float  # the gap that Monte-Carlo noise alone would typically give
    right: Array  # for each band, whether its sigma is shown to be right
    wrong: Array  # and whether it is shown to be wrong


@dataclass(frozen=True)
class ChiSquared:
    """The realisations' chi-squared, compared with the distribution that the model implies."""

    freedom: int
    mean: float  # the mean chi-squared per degree of freedom
    mean_error: float
    width: float  # the standard deviation divided by its nominal value, sqrt(2 freedom)
    beyond_99: float  # the share of realisations past the nominal 99th percentile


def worst_bias(estimator: TestedResult) -> list[Worst]:
    """Return the band with the most significant bias in each spectrum."""
    return [Worst.of(*row, estimator.ell, 0) for row in zip(*estimator.bias(), strict=True)]


def shown(estimator: TestedResult, model: str | None) -> tuple[Array, Array]:
    """Whether each band's sigma is shown to be right, and whether it is shown to be wrong.

    With no model it is the same for the mean. What holds only rounding is never wrong, and nothing
    is shown of a mean whose expectation is unknown.
    """
    if model is None and not estimator.has_windows:
        return np.zeros(estimator.expected.shape, bool), np.zeros(estimator.expected.shape, bool)
    deviation = estimator.deviation(model)
    tolerance = verdicts.HOLDS_WITHIN if model else UNBIASED_WITHIN
    wrong = (verdicts.excess_over(deviation, tolerance) > 0) & ~estimator.buried_in_rounding()
    enough = deviation.count >= verdicts.FEWEST_REALISATIONS
    return verdicts.shown_within(deviation, tolerance), wrong & enough


def assess(estimator: TestedResult, model: str) -> list[Row]:
    """Compare a model's sigmas and correlations with the measured ones, in a row per spectrum."""
    ratios, errors = estimator.sigma_ratio(model)
    right, wrong = shown(estimator, model)
    real = np.isfinite(ratios)  # as the model's variance may be negative
    rows = []
    for i, spectrum in enumerate(estimator.spectra):
        found, modelled = (estimator.correlations_of(spectrum, one) for one in (None, model))
        gap = np.abs(found - modelled).max()
        # Two variances are correlated as the square of their bands' correlation.
        own = np.where(real[i], errors[i], 0)
        mean_error = np.sqrt(own @ found[:, i] ** 2 @ own) / max(real[i].sum(), 1)
        chance = verdicts.largest_by_chance(ratios.size * len(estimator.ell))
        rows.append(
            Row(
                spectrum,
                float(ratios[i, real[i]].mean()) if real[i].any() else np.nan,
                float(mean_error),
                Worst.of(ratios[i], errors[i], estimator.ell, 1),
                float(gap),
                float(np.tanh(chance / np.sqrt(max(_independent(estimator) - 3, 1)))),
                right[i],
                wrong[i],
            )
        )
    return rows


def _independent(estimator: TestedResult) -> float:
    """About how many independent samples would measure the correlations as well."""
    scatter = estimator.scatter
    return 1 / (1 / estimator.realisations + scatter.shared_share.max() ** 2 / scatter.independent)


def realisations_to_show(estimator: TestedResult, model: str) -> int:
    """About how many realisations would show a right model to hold in every band."""
    error, count = estimator.sigma_error(), estimator.realisations
    halved = 2 if model == CORRECTED else 1
    return halved * verdicts.realisations_needed(0 * error, error, count, verdicts.HOLDS_WITHIN)


def chi_squared(estimator: TestedResult, model: str) -> ChiSquared | None:
    """Summarise the realisations' chi-squared under a model.

    Returns None if the model is not positive definite, if there are too few realisations, or if
    their expectation is unknown.
    """
    is_known = estimator.has_windows and estimator.realisations >= FEWEST_TO_COMPARE
    if model not in estimator.chi_squared or not is_known:
        return None
    values, freedom = estimator.chi_squared[model], estimator.expected.size
    own = estimator.own_error(model).of_chi_squared
    return ChiSquared(
        freedom,
        float(values.mean() / freedom),
        float(ChiSquaredDeviation(values / freedom, own, estimator.noise_map_numbers).error[0]),
        float(values.std() / np.sqrt(2 * freedom)),
        float(np.mean(values > special.chdtri(freedom, 0.01))),
    )
