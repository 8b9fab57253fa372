"""Computes and stores the statistics of one estimator's simulated band powers."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.names import INPUT_SPECTRA
from mcsim.base.notices import Notice
from mcsim.campaign.divided_samples import DividedSamples, Quantities
from mcsim.config.definition import Campaign
from mcsim.covariance import CORRECTED, FULL, MEASURED
from mcsim.inference import corrected
from mcsim.inference.control_variates import ControlVariates
from mcsim.inference.corrected import rows_that_test
from mcsim.inference.fitter import Fitted
from mcsim.inference.likelihood import Whitener
from mcsim.inference.moments import Moments
from mcsim.inference.scatter import FEWEST_TO_COMPARE, Scatter, band_modes
from mcsim.inference.sky_model import SkyModel
from mcsim.sphere.matrix import BlockMatrix
from mcsim.store.reading import ResultsFile
from mcsim.store.sharing import SharedMatrices
from mcsim.store.writing import Draft, ResultsWriter
from mcsim.verdicts.amplitudes import AmplitudeSample, amplitudes_of, scatter_of_amplitudes
from mcsim.verdicts.checks import spectra_and_bands
from mcsim.verdicts.covariances import SampleMoments, submatrix
from mcsim.verdicts.fitting import BandFit, FitCovariance, band_likelihoods
from mcsim.verdicts.parameters import FitKind
from mcsim.verdicts.record import Record, key_of_part
from mcsim.verdicts.requests import Check, FitSettings

Covariance = Callable[[], Array]  # reads or makes a covariance matrix, which only rank 0 needs


class Statistics:
    """The statistics of one estimator, which all MPI ranks compute together.

    Rank 0 factorises each covariance for all the ranks, and stores the results in `draft`. They
    include whatever the verdicts need, so that no verdict reads a sample.
    """

    def __init__(
        self,
        name: str,
        campaign: Campaign,
        prediction: Path,
        samples: DividedSamples,
        shared: SharedMatrices,
        draft: Draft,
    ) -> None:
        self._name, self._campaign, self._prediction_path = name, campaign, prediction
        self._samples, self._shared, self._draft = samples, shared, draft
        self._team, self._count = samples.team, len(samples.stored)
        self._layout, self._config = campaign.layouts[name], campaign.specs[name].config
        self._models = [*campaign.analytic_models(name), *self._config.covariances]
        self._open_files = ExitStack()

    def store(self) -> None:
        is_controlled, tested = self._campaign.settings.run.control_variates, list(self._models)
        with self._open_files:
            self._measure(None)
            variates = self._shared.once(self._control_variates) if is_controlled else None
            if variates:
                self._measure(variates)
            for model in self._models:
                self._test(model, partial(self._predicted, model))
            if not self._models and self._count > 1:
                self._fit(MEASURED, self._sample_covariance, measured_on=self._count)
            if self._count < FEWEST_TO_COMPARE:
                return
            if CORRECTED in (self._config.models or ()):
                self._correct(variates)
                tested.append(CORRECTED)
            for sample, weights in self._team.on_root(lambda: self._amplitudes_to_test(tested)):
                self._measure_amplitudes(sample, weights)

    # The moments.

    def _band_powers(self, variates: ControlVariates | None) -> Quantities:
        if variates:
            return Quantities([self._name, INPUT_SPECTRA], self._layout.size, variates.controlled)
        return Quantities([self._name], self._layout.size)

    def _measure(self, variates: ControlVariates | None) -> None:
        """Store the mean, covariance, skewness and kurtosis, with any control `variates`."""
        powers = self._band_powers(variates)
        sums = self._samples.moments(powers, covariance=self._count > 1)
        groups = self._samples.group_sums(powers, sums)

        def write(writer: ResultsWriter) -> None:
            moments = SampleMoments.of(sums, self._modes, _known_variance(variates))
            if variates and moments.covariance is not None:
                whole = variates.whole_covariance(moments.covariance[()])
                moments = replace(moments, covariance=whole)
            if groups and moments.scatter:
                moments = replace(moments, scatter=moments.scatter.in_groups(groups))
            writer.moments(self._name, moments, variates is not None, self._samples.noise_maps)

        self._draft.edit(write)

    def _correct(self, variates: ControlVariates | None) -> None:
        """Rescale a covariance to match the simulations, and store it under the name "corrected".

        Every second realisation is used to find the scale factors. The other realisations are used
        to test the result.
        """
        powers, spectra = self._band_powers(variates), self._layout.spectra
        even, odd = (self._samples.moments(replace(powers, rows=slice(k, None, 2))) for k in (0, 1))
        # Only `full` has the correlations that the effects cause.
        base = FULL if FULL in self._models else corrected.base_model(self._models)

        def scatter(moments: Moments) -> Scatter:
            return Scatter.of(moments, self._modes, _known_variance(variates))

        def calibrate() -> Array:
            centres = self._layout.bands.centres
            return corrected.calibrate(self._predicted(base), scatter(even), centres)

        def rescaled() -> Array:
            return corrected.rescale(self._predicted(base), factors)

        def write(writer: ResultsWriter) -> None:
            matrix = BlockMatrix.from_dense(rescaled(), spectra, spectra)
            writer.corrected_model(self._name, base, matrix, scatter(odd))

        factors = self._team.on_root(calibrate)
        self._draft.edit(write)
        self._test(CORRECTED, rescaled)

    def _amplitudes_to_test(self, models: list[str]) -> list[tuple[AmplitudeSample, Array]]:
        """Return the amplitudes that the advice and the checks will test, with their weights."""
        record = self._record
        wanted = {AmplitudeSample.of(record, model) for model in models} | {
            AmplitudeSample.of(record, str(check.model), spectra_and_bands(check, record)[1])
            for check in self._checks("amplitude")
        }
        return [(sample, sample.weights(record)) for sample in sorted(wanted)]

    def _measure_amplitudes(self, sample: AmplitudeSample, weights: Array) -> None:
        """Store the moments of each spectrum's overall amplitude."""
        of_rows = partial(amplitudes_of, weights)
        amplitudes = Quantities([self._name], len(weights), of_rows, sample.rows)
        sums = self._samples.moments(amplitudes)
        groups = self._samples.group_sums(amplitudes, sums)

        def write(writer: ResultsWriter) -> None:
            scatter = scatter_of_amplitudes(weights, writer.scatter_of(self._name), sums, groups)
            writer.amplitudes(self._name, sample.key, scatter)

        self._draft.edit(write)

    # The results for each sky.

    def _test(self, model: str, covariance: Covariance) -> None:
        """Store each sky's fitted parameters and chi², computed with one covariance model."""

        def parts() -> dict[str, Array]:
            record = self._record
            checks = (check for check in self._checks("chi_squared") if check.model == model)
            entries = (record.entries(*spectra_and_bands(check, record)) for check in checks)
            return {key_of_part(model, part): part for part in entries if len(part) < record.size}

        self._fit(model, covariance)
        self._store_chi_squared(model, covariance, None, None)
        for key, entries in self._team.on_root(parts).items():
            self._store_chi_squared(model, covariance, key, entries)

    def _store_chi_squared(
        self, model: str, covariance: Covariance, key: str | None, entries: Array | None
    ) -> None:
        """Store each sky's chi² of all the band powers, or of those in `entries` under a `key`."""
        used = slice(None) if entries is None else entries

        def factorise() -> tuple[Whitener | None, Array]:
            matrix = covariance() if entries is None else submatrix(covariance(), entries)
            return Whitener.of(matrix), self._record.expected_under(model).ravel()[used]

        whitener, centre = self._shared.once(factorise)
        if whitener is None:
            return
        parts = self._samples.of_each_sky(
            self._name, lambda rows, index: whitener.chi_squared(rows[:, used] - centre)
        )

        def write(writer: ResultsWriter) -> None:
            values = np.concatenate(parts)[rows_that_test(model)]
            if key:
                writer.chi_squared_in_part(self._name, key, values)
            else:
                writer.chi_squared(self._name, model, values)

        self._draft.edit(write)

    def _fit(self, model: str, covariance: Covariance, measured_on: int | None = None) -> None:
        """Fit the parameters in [fit] to each sky, under each likelihood, and store the fits."""
        keys, splits = self._campaign.settings.fit, self._campaign.settings.splits
        if keys is None or self._config.is_null_test:
            return

        def factorise(likelihood: str) -> FitCovariance:
            record, sky = self._record, self._sky_model
            return FitCovariance.of(record, sky, keys, likelihood, covariance(), measured_on, model)

        for likelihood in self._team.on_root(
            lambda: band_likelihoods(self._record, self._sky_model, keys, splits)
        ):
            self._fit_under(FitKind(model, likelihood), keys, partial(factorise, likelihood))

    def _fit_under(
        self, kind: FitKind, keys: FitSettings, factorise: Callable[[], FitCovariance]
    ) -> None:
        fit: BandFit | Notice | None = None
        try:
            covariance = self._shared.once(factorise)
            if self._samples.rows:
                fit = BandFit.under(covariance, self._record, self._sky_model, keys)
        except InputError as error:
            fit = error.notice
        # If only some ranks failed, the fits of their skies would be missing.
        is_refused = self._team.broadcast(isinstance(fit, Notice))
        if isinstance(fit, Notice) and not is_refused:
            raise InputError(fit)
        parts = self._samples.of_each_sky(self._name, fit.fit if isinstance(fit, BandFit) else None)

        def write(writer: ResultsWriter) -> None:
            if isinstance(fit, Notice):
                writer.fits(self._name, kind, fit)
            elif fit:
                tested = rows_that_test(kind.model)
                fitted = Fitted.joined(parts, len(fit.fitter.sigma)).of_rows(tested)
                index = self._samples.stored.index[tested]
                writer.fits(
                    self._name, kind, fit.by_parameter(kind.likelihood, fitted, index=index)
                )

        self._draft.edit(write)

    # What is read from the prediction. Ranks other than the first read it only for fits.

    def _checks(self, quantity: str) -> list[Check]:
        own = (check for check in self._campaign.settings.checks if check.estimator == self._name)
        return [check for check in own if check.judged_quantity == quantity]

    @property
    def _modes(self) -> Array:
        """About how many modes each band power averages, with shape (spectrum, band)."""
        bands = self._layout.bands
        modes = band_modes(bands.ell_min, bands.ell_max, self._prediction.sky_fraction)
        return np.tile(modes, (len(self._layout.spectra), 1))

    def _predicted(self, model: str) -> Array:
        return self._prediction.covariance(model, self._name, self._name)

    def _sample_covariance(self) -> Array:
        with ResultsFile(self._draft.path) as results:
            return results.record(self._name).covariance

    @cached_property
    def _prediction(self) -> ResultsFile:
        file = ResultsFile(self._prediction_path, self._campaign.settings)
        return self._open_files.enter_context(file)

    @property
    def _record(self) -> Record:
        return self._prediction.record(self._name)

    @cached_property
    def _sky_model(self) -> SkyModel:
        keys = self._campaign.settings.fit
        assert keys and keys.parameters
        return self._prediction.sky_model(keys.parameters)

    def _control_variates(self) -> ControlVariates:
        theory = self._prediction.theory
        return ControlVariates(self._prediction.windows(self._name), theory.spectra, theory.fields)


def _known_variance(variates: ControlVariates | None) -> Array | float:
    return variates.known_covariance.main_diagonal() if variates else 0.0
