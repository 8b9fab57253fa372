"""Fit the sky's parameters to band powers, and choose the fit that summaries quote."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.notices import Notice
from mcsim.covariance import CORRECTED, EXACT, MEASURED
from mcsim.estimators.withheld import nothing_left
from mcsim.inference.band_likelihoods import LIKELIHOODS, hamimeche_lewis
from mcsim.inference.band_likelihoods.base import Fiducial
from mcsim.inference.corrected import rows_that_test
from mcsim.inference.coverage import ONE_SIGMA, CoverageDeviation, covers
from mcsim.inference.fitter import Fitted, Fitter, LinearResponse, covariance_from, slopes_at_truth
from mcsim.inference.judging import FEWEST_REALISATIONS, RISK, judge
from mcsim.inference.likelihood import Whitener
from mcsim.inference.priors import Priors
from mcsim.inference.scatter import bounds_of_mean
from mcsim.inference.sky_model import SkyModel
from mcsim.verdicts.advice import UNBIASED_WITHIN, advise
from mcsim.verdicts.fitted_bands import FittedBands
from mcsim.verdicts.parameters import PIXEL, Fit, FitKind
from mcsim.verdicts.record import Record
from mcsim.verdicts.requests import FitSettings

_FEW_MODES = 200  # a band power with this many modes has a skewness of 0.2
# Correlated bands bias the Hamimeche-Lewis likelihood. By default, mcsim subtracts a bias between
# these limits (in sigma), and uses the Gaussian likelihood if the bias is larger.
_SLIGHT_BIAS, _MOST_BIAS = 0.07, 0.2

_COVERS_WITHIN = 0.025  # an error of 5% in sigma changes the 68% coverage by about this much
_MOST_FAILED = 0.1  # the fraction of fits that may fail to converge
_FEWEST_FOR_A_BIAS = 10  # skies; finding a large bias needs fewer than testing an error bar

# If a campaign has no [fit], r is fitted when a summary or a report needs it.
_R_ALONE = FitSettings(parameters=("r",), likelihood=("gaussian",), spectra=("BB",))
_MOST_BAND_POWERS_FOR_R = 6000


class FitCovariance(NamedTuple):
    """The factorised covariance of the fitted band powers, which MPI ranks can share."""

    model: str
    likelihood: str
    fiducial: Fiducial
    kept: Array  # False for the fitted band powers that a real map loses
    whitener: Whitener  # of those that are kept
    offset: Array  # the shift of the band powers that stands for the likelihood's own bias

    @classmethod
    def of(
        cls,
        record: Record,
        sky: SkyModel,
        keys: FitSettings,
        likelihood: str,
        covariance: Array,
        measured_on: int | None,
        model: str,
    ) -> "FitCovariance":
        """Factorise the covariance of a fit, or raise InputError if no fit is possible.

        `model` is the name of `covariance`, which decides whether the mean includes the effects.

        If `covariance` is a sample covariance from n = `measured_on` skies, it is enlarged so that
        the intervals have the right coverage for a new sky. For p band powers, and P parameters
        with no Gaussian prior, the factor is (n - 1)(n - 2) / ((n - p + P - 1)(n - p + P - 2)).
        """
        fitted = FittedBands.of(record, keys)
        if not fitted.entries.size:
            cause = "the estimator has no band power among the fit's `spectra` and `ell`"
            raise InputError(cause, kind="no fit")
        kept = ~record.left_out.ravel()[fitted.entries]
        if not kept.any():
            raise InputError(nothing_left("all the band powers in the fit"))
        fitted.require_known_response(sky)
        fitted.require_effects_modelled(sky, model)
        matrix, priors = fitted.covariance(covariance, sky, model), _priors(sky, keys)
        if measured_on:
            n = measured_on
            spare = n - kept.sum() + len(sky.names) - len(priors) - 1
            has_inverse = n > kept.sum() + 2
            matrix = (
                matrix * (n - 1) * (n - 2) / (spare * (spare - 1)) if has_inverse else 0 * matrix
            )
        whitener = Whitener.of(matrix[np.ix_(kept, kept)])
        if whitener is None:
            cause = "the covariance of the fitted band powers has no inverse"
            raise InputError(cause, kind="not positive definite")

        offset = np.zeros(len(kept))
        if likelihood == "hl" and not keys.likelihoods:
            bias, change = _bias_of_hl(fitted, priors)
            offset = change if bias > _SLIGHT_BIAS else offset
        return cls(model, likelihood, fitted.fiducial(matrix, model), kept, whitener, offset)


@dataclass(frozen=True)
class BandFit:
    """A fit to an estimator's band powers, under one likelihood and one covariance."""

    fitter: Fitter
    entries: Array  # the indices of its data among the flattened band powers
    priors: Priors

    @classmethod
    def of(
        cls,
        record: Record,
        sky: SkyModel,
        keys: FitSettings,
        likelihood: str,
        covariance: Array,
        measured_on: int | None = None,
        model: str = EXACT,
    ) -> "BandFit":
        """Prepare a fit to an estimator's band powers, or raise InputError if none is possible.

        The arguments are those of `FitCovariance.of`.
        """
        factorised = FitCovariance.of(record, sky, keys, likelihood, covariance, measured_on, model)
        return cls.under(factorised, record, sky, keys)

    @classmethod
    def under(
        cls, covariance: FitCovariance, record: Record, sky: SkyModel, keys: FitSettings
    ) -> "BandFit":
        """Prepare a fit with a covariance that is already factorised."""
        model, likelihood, fiducial, kept, whitener, offset = covariance
        fitted, priors = FittedBands.of(record, keys), _priors(sky, keys)
        mean, deviations = fitted.mean(sky, model), LIKELIHOODS[likelihood](fiducial)

        def residuals(data: Array, points: Array) -> Array:
            return whitener.whiten((deviations(data, mean(points)) - offset)[:, kept])

        linear = None
        if likelihood == "gaussian" and sky.is_linear:
            slopes = slopes_at_truth(mean, sky, np.ones(len(sky.names)))[:, kept]
            linear = LinearResponse(kept, slopes, whitener.solve(slopes.T).T)
        at_truth = mean(sky.truth[None]) if sky.has_effects else fiducial.expected
        fitter = priors.added_to(Fitter(sky, residuals, at_truth.ravel(), linear))
        _ = fitter.sigma  # this raises InputError if the data cannot tell the parameters apart
        return cls(fitter, fitted.entries, priors)

    def fit(self, rows: Array, index: Array | None = None) -> Fitted:
        """Return the best-fit parameters of each sky. A row of `rows` holds a sky's band powers.

        For simulated skies, `index` holds their realisation numbers. These give each sky its own
        centres of the priors, and its own true value of any drawn gain or angle.
        """
        truths = None if index is None else self.fitter.sky.truths(index)
        return self.fitter.fit(self.priors.appended_to(rows[:, self.entries], index), truths)

    def by_parameter(
        self,
        likelihood: str,
        fitted: Fitted,
        observed: Array | None = None,
        index: Array | None = None,
    ) -> dict[str, Fit]:
        """Split the joint best fits in `fitted` into a `Fit` for each parameter, by name.

        If the band powers of an `observed` map are given, each `Fit` also gets a posterior. For
        simulated skies, `index` holds their realisation numbers.
        """
        fitter, sky, posteriors, truths = self.fitter, self.fitter.sky, None, {}
        if observed is not None:
            (data,) = self.priors.appended_to(observed[None, self.entries], None)
            posteriors = fitter.posteriors(data, fitted.values[0])
        if index is not None and (points := sky.truths(index)) is not None:
            columns = zip(sky.names, points.T, strict=True)
            truths = {name: values for name, values in columns if name in sky.drawn}
        return Fit.each_of(
            sky.names, sky.truth, fitter.sigma, fitted, likelihood, posteriors, truths
        )


def _priors(sky: SkyModel, keys: FitSettings) -> Priors:
    stated = keys.every_prior.items()
    centres = {name: prior.centre for name, prior in stated if prior.centre is not None}
    return Priors(sky, {name: prior.sigma for name, prior in stated}, centres)


def band_likelihoods(record: Record, sky: SkyModel, keys: FitSettings, splits: int) -> list[str]:
    """Return the band-power likelihoods that [fit] names, or else this estimator's default.

    The default is "hl" (Hamimeche-Lewis) for QML if a fitted band has few modes, and if the band
    powers nearly follow the Wishart distribution that "hl" assumes. Otherwise it is "gaussian". The
    Wishart distribution is a poor match for PCL on a sharp mask, for cross-spectra of splits or
    channels, and for strongly correlated bands.
    """
    if keys.likelihoods:
        return [likelihood for likelihood in keys.likelihoods if likelihood != PIXEL]
    fitted = FittedBands.of(record, keys)
    channels = {channel for spectrum in fitted.spectra for channel in spectrum.channels}
    is_of_one_map = len(channels) == 1 and splits == 1
    if record.kind == "qml" and is_of_one_map and (record.modes[fitted.bands] < _FEW_MODES).any():
        with suppress(InputError):
            if _bias_of_hl(fitted, _priors(sky, keys))[0] <= _MOST_BIAS:
                return ["hl"]
    return ["gaussian"]


def _bias_of_hl(fitted: FittedBands, priors: Priors) -> tuple[float, Array]:
    """Predict how much the Hamimeche-Lewis likelihood biases the fitted parameters.

    The first result is the largest bias of any parameter, in units of its sigma. The second is the
    shift of the band powers that would cause the same biases. Both are computed from the exact
    covariance.
    """
    sky, has_exact = priors.sky, EXACT in fitted.record.models
    covariance = (
        fitted.record.covariance_of(fitted.entries, EXACT) if has_exact else np.zeros((1, 1))
    )
    whitener = Whitener.of(covariance)
    if whitener is None:
        cause = "the estimator has no exact covariance with an inverse"
        raise InputError(cause, kind="not positive definite")
    slopes = slopes_at_truth(fitted.mean(sky), sky)
    weights = whitener.solve(slopes.T).T
    fisher = weights @ slopes.T
    errors = covariance_from(fisher + priors.fisher, sky.names)
    score = hamimeche_lewis.mean_score(fitted.fiducial(covariance), slopes, weights)
    shifts, sigma = errors @ score, np.sqrt(errors.diagonal())
    bias = float(np.abs(shifts / sigma).max())
    if priors:  # a prior lessens the bias, but not the shift of the band powers that causes it
        shifts = sigma * np.linalg.lstsq(fisher * np.outer(sigma, sigma), score * sigma, 1e-10)[0]
    return bias, shifts @ slopes


def _rows_to_fit(record: Record, samples: Array) -> Array:
    """Reshape band powers from (sky, spectrum, band) to one row for each sky, ready for a fit.

    For a real map, the predicted aliasing of power from above lmax is subtracted first.
    """
    if record.aliasing is not None:
        samples = samples - record.aliasing
    return samples.reshape(-1, record.expected.size)


def fits_without_simulations(
    record: Record, sky: SkyModel, keys: FitSettings, splits: int
) -> dict[FitKind, Mapping[str, Fit] | Notice]:
    """Forecast the parameters' errors under each covariance, and fit the observed map, if any."""
    rows = _rows_to_fit(record, record.samples[()])
    observed = rows[0] if len(rows) else None
    fits: dict[FitKind, Mapping[str, Fit] | Notice] = {}
    for likelihood in band_likelihoods(record, sky, keys, splits):
        for name, model in record.models.items():
            kind = FitKind(name, likelihood)
            try:
                matrix = model.matrix[()]
                fit = BandFit.of(record, sky, keys, likelihood, matrix, model.measured_on, name)
            except InputError as error:
                fits[kind] = error.notice
            else:
                fits[kind] = fit.by_parameter(likelihood, fit.fit(rows), observed)
    return fits


def fit_of_r(record: Record, model: str) -> Fit | None:
    """Fit r alone to all of BB, with the Gaussian likelihood. Return None if no fit is possible."""
    if record.theory is None or record.windows is None:
        return None
    sky = SkyModel.with_r_alone(record.theory)
    covariance = record.matrix(model)[()] if model in record.models else record.covariance
    try:
        measured_on = record.measured_on(model)
        fit = BandFit.of(record, sky, _R_ALONE, "gaussian", covariance, measured_on, model)
    except InputError:
        return None
    parts = []
    with suppress(InputError):  # if some files of samples are lost, the skies before them will do
        for samples in record.chunks(0, record.rows_to_glance_at):
            parts.append(fit.fit(_rows_to_fit(record, samples)))
    fitted = Fitted.joined(parts, 1).of_rows(rows_that_test(model))
    return fit.by_parameter("gaussian", fitted)["r"]


@dataclass(frozen=True)
class MainFit:
    """The parameter fit that the summary and the report quote for an estimator.

    It is the fit of r, or of the first parameter if r is not fitted. It uses the estimator's
    recommended covariance.
    """

    record: Record
    fit: Fit
    model: str
    keys: FitSettings | None = _R_ALONE

    @classmethod
    def of(cls, record: Record, keys: FitSettings | None = None) -> "MainFit | None":
        """Return the parameter fit that summaries quote for an estimator, or None if it has none.

        If the campaign has no [fit] table and no foregrounds, this method fits r itself.
        """
        if record.is_null_test or record.is_external or not record.has_windows:
            return None
        if record.fits or keys:
            return cls._among_those_asked_for(record, keys)
        return None if record.theory and record.theory.has_foregrounds else cls._of_r(record)

    @classmethod
    def _among_those_asked_for(cls, record: Record, keys: FitSettings | None) -> "MainFit | None":
        advised, usual = advise(record).model, record.default_model

        def drawbacks(kind: FitKind) -> tuple[bool, ...]:
            return kind.likelihood == PIXEL, kind.model != advised, kind.model != usual

        for kind in sorted(record.fits, key=drawbacks):
            with suppress(InputError):
                fits = record.all_fits(*kind)
                return cls(record, fits.get("r") or next(iter(fits.values())), kind.model, keys)
        return None

    @classmethod
    def _of_r(cls, record: Record) -> "MainFit | None":
        has_bb = any(name.startswith("BB") for name in record.spectra)
        if not has_bb or record.expected.size > _MOST_BAND_POWERS_FOR_R:
            return None
        if record.realisations > 1 and record.buried.any():
            return None
        advice = advise(record)
        models = [advice.model] if advice.model else []
        if record.realisations >= FEWEST_REALISATIONS:
            # If the sample covariance has no inverse, fit with a refuted covariance model. The
            # quoted error is then the scatter of the fits.
            models += [MEASURED, *advice.faults]
        for model in models:
            if fit := fit_of_r(record, model):
                return cls(record, fit, model)
        return None

    @property
    def rows(self) -> Array:
        """The row numbers of the simulated skies to which the parameter was fitted."""
        every_row = np.arange(self.record.realisations)
        return every_row[rows_that_test(self.model)][: len(self.fit.values)]

    @property
    def is_tested(self) -> bool:
        """Whether enough skies were fitted, and the covariance was not measured on those skies."""
        return not self._uses_own_samples and len(self.fit.values) >= FEWEST_REALISATIONS

    @property
    def others(self) -> list[str]:
        """The other parameters of the fit, which are marginalised."""
        return list(self.fit.others)

    @property
    def mostly_converged(self) -> bool:
        return self.fit.failures <= _MOST_FAILED * len(self.fit.values)

    @cached_property
    def biases(self) -> dict[str, float]:
        """The bias of each fitted parameter that is shown to be biased by more than 0.1 sigma.

        The bias is (mean best fit - true value) / sigma. The keys are the names of the parameters.
        Fits with the same covariance but another likelihood are tested too, and have keys such as
        "r (hl likelihood)".
        """
        fits = {self.fit.parameter: self.fit}
        for model, likelihood in self.record.fits:
            suffix = "" if likelihood == self.fit.likelihood else f" ({likelihood} likelihood)"
            with suppress(InputError):
                if model == self.model:
                    by_name = self.record.all_fits(model, likelihood)
                    fits |= {name + suffix: fit for name, fit in by_name.items()}
        tail = RISK / (2 * len(fits))
        return {
            name: self.shift(fit)[0] for name, fit in fits.items() if self._is_biased(fit, tail)
        }

    def shift(self, fit: Fit) -> tuple[float, float]:
        """Return a parameter's bias, (mean best fit - true value) / sigma, and its error."""
        shift = float(fit.errors.mean()) / self._scatter(fit)
        return shift, float(np.sqrt((1 + shift**2 / 2) / self.record.independent_fits(fit)))

    def _scatter(self, fit: Fit) -> float:
        # Fits scatter too little if the same skies gave the covariance. Then use the prediction.
        return (
            fit.measured_sigma if not self._uses_own_samples and np.ptp(fit.values) else fit.sigma
        )

    def _is_biased(self, fit: Fit, tail: float) -> bool:
        count = self.record.independent_fits(fit)
        if count < _FEWEST_FOR_A_BIAS:
            return False
        skewness = np.mean(((fit.errors - fit.errors.mean()) / self._scatter(fit)) ** 3)
        shift, error = np.array(self.shift(fit))
        low, high = bounds_of_mean(shift, error, skewness, count, tail)
        return bool(max(low, -high) > UNBIASED_WITHIN)

    @property
    def lost_bands(self) -> Array:
        """Which of the fitted band powers could not be used for a real map, because of aliasing.

        The result is a boolean array with shape (spectrum, band). It is all False for the fit of an
        observed map, because that fit already leaves out such band powers.
        """
        record, is_fitted = self.record, np.zeros(self.record.expected.shape, bool)
        if record.withheld is None or record.is_observed or self.model == PIXEL or not self.keys:
            return is_fitted
        is_fitted.flat[FittedBands.of(record, self.keys).entries] = True
        return record.withheld & is_fitted

    @cached_property
    def miscovers(self) -> bool:
        """Whether the 68% interval contains the true value clearly too seldom or too often."""
        if not self.is_tested:
            return False
        numbers, covered = self.record.noise_map_numbers, covers(self.fit.pulls, ONE_SIGMA)
        labels = None if numbers is None else numbers[self.rows]
        deviation = CoverageDeviation(covered, self.fit.converged, ONE_SIGMA, labels)
        return judge(deviation, _COVERS_WITHIN).outcome == "disagrees"

    @property
    def sigma(self) -> float:
        """The parameter's error, as predicted from the covariance.

        If the simulations contradict that prediction, this is the scatter of the best fits.
        """
        return self.fit.measured_sigma if self._is_doubted else self.fit.sigma

    @property
    def noise(self) -> float:
        """The relative Monte-Carlo uncertainty of the parameter's error bar, `sigma`.

        It is zero if `sigma` is analytic. If `sigma` comes from n skies, it is
        sqrt((2 + excess kurtosis) / 4n). If the fit uses the sample covariance of p band powers, n
        is replaced by an estimate of n - p.
        """
        count, fit = self.record.independent_fits(self.fit), self.fit
        if count < 2 or not (self._uses_own_samples or self._is_doubted or self.model == CORRECTED):
            return 0.0
        offsets = fit.errors - fit.errors.mean()
        kurtosis = max(
            np.mean(offsets**4) / np.mean(offsets**2) ** 2 - 3,
            self.record.scatter.excess_kurtosis.mean(),
        )
        inflation = fit.sigma / fit.measured_sigma if self._uses_own_samples else 1.0
        return float(np.sqrt(inflation * (2 + kurtosis) / (4 * count)))

    @property
    def _uses_own_samples(self) -> bool:
        """Whether the fit's covariance was measured on the same skies that were fitted."""
        return self.model != PIXEL and self.model not in self.record.models

    @property
    def _is_doubted(self) -> bool:
        return self.is_tested and (self.miscovers or self.model in advise(self.record).faults)
