"""The passes over one estimator's samples, shared among the ranks and streamed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import h5py
import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.names import INPUT_SPECTRA
from mcsim.campaign import samples
from mcsim.campaign.draft import Draft
from mcsim.config import identity
from mcsim.config.definition import Campaign
from mcsim.covariance import CORRECTED, MEASURED
from mcsim.estimators.bands import Layout
from mcsim.inference import corrected
from mcsim.inference.control_variates import ControlVariates
from mcsim.inference.fitter import Fitted
from mcsim.inference.groups import GroupSums
from mcsim.inference.likelihood import Whitener
from mcsim.inference.moments import Moments
from mcsim.inference.scatter import FEWEST_TO_COMPARE, Scatter, band_modes
from mcsim.parallel.team import Team
from mcsim.results import layout, parameter_fits, sky
from mcsim.results.fitting import LinearFit
from mcsim.results.parameter_fits import BandFit
from mcsim.sphere.matrix import BlockMatrix
from mcsim.store import hdf
from mcsim.verdicts.requests import FitSettings


@dataclass(frozen=True)
class Statistics:
    """Every rank makes one of these for each estimator, and reads only its own `rows`."""

    name: str
    campaign: Campaign
    prediction: h5py.File  # open only on the ranks that have rows
    draft: Draft
    rows: range
    count: int  # of all ranks' rows

    def reduce(self) -> None:
        self._measure(controlled=False)
        if self.campaign.settings.run.control_variates:
            self._measure(controlled=True)
        for model in self._stored_models:
            self._apply(model, partial(self._predicted, model))
        if self._fit_keys and not self._stored_models and self.count > 1:
            self._apply(MEASURED, self._measured)
        models = self.campaign.specs[self.name].config.models or ()
        if CORRECTED in models and self.count >= FEWEST_TO_COMPARE:
            self._correct()

    def _measure(self, controlled: bool) -> None:
        """The mean, the covariance and the moments of each band power."""
        moments, shape = self._moments(controlled), self._layout.shape
        groups = self._group_sums(controlled, moments)

        def write(group: h5py.Group) -> None:
            target = group.create_group("controlled") if controlled else group
            target["mean"] = moments.mean.reshape(shape)
            if self.count < 2:
                return
            scatter = self._scatter(moments, controlled)
            if groups:
                scatter, group.attrs["noise_maps"] = scatter.in_groups(groups), len(groups.counts)
            target.create_group("scatter").update(scatter.arrays())
            covariance = moments.take_covariance().reshape(shape * 2)
            target["covariance"] = (
                self._variates.whole_covariance(covariance) if controlled else covariance
            )

        self._write(write)

    def _correct(self) -> None:
        """Calibrate the corrected model on the even rows, and keep the odd ones to judge it by."""
        controlled, spectra = self.campaign.settings.run.control_variates, self._layout.spectra
        even, odd = (self._moments(controlled, parity) for parity in range(2))
        base, centres = corrected.base_model(self._stored_models), self._layout.bands.centres
        factors = self._team.on_root(
            lambda: corrected.calibrate(
                self._predicted(base), self._scatter(even, controlled), centres
            )
        )

        def rescaled() -> Array:
            return corrected.rescale(self._predicted(base), factors)

        def write(group: h5py.Group) -> None:
            group.create_group("held_out").update(self._scatter(odd, controlled).arrays())
            matrix = BlockMatrix.from_dense(rescaled(), spectra, spectra)
            dataset = hdf.write_blocks(group["predicted"], CORRECTED, matrix)
            sound = group["predicted"][hdf.escape(base)].attrs["positive_definite"]
            dataset.attrs.update(base=base, positive_definite=sound)

        self._write(write)
        self._apply(CORRECTED, rescaled)

    def _apply(self, model: str, covariance: Callable[[], Array]) -> None:
        """Each realisation's chi-squared and fitted amplitude, as this model would give them."""
        settings, whitener, fit = self._fit_keys, None, None
        measured_on = self.count if model == MEASURED and not self._stored_models else None
        if self.rows and not measured_on:
            whitener = Whitener.of(covariance())
        if settings and settings.parameters:
            self._fit_parameters(model, covariance, measured_on)
        if self.rows and settings and settings.amplitude:
            what = self.name, self._layout, settings.amplitude, settings.ell
            fit = LinearFit.of(self.prediction, *what, covariance(), measured_on)
        chi_squared, amplitudes = [np.empty(0)], [np.empty(0)]
        for _, residuals in self._chunks(controlled=False) if whitener or fit else ():
            residuals -= self._expected
            if whitener:
                chi_squared.append(whitener.chi_squared(residuals))
            if fit:
                amplitudes.append(residuals @ fit.weights)
        gathered = self._team.gather((np.concatenate(chi_squared), np.concatenate(amplitudes)))

        def write(group: h5py.Group) -> None:
            judged = slice(1, None, 2) if model == CORRECTED else slice(None)
            chi_squared, offsets = (np.concatenate(p)[judged] for p in zip(*gathered, strict=True))
            if whitener:
                hdf.subgroup(group, "chi_squared")[hdf.escape(model)] = chi_squared
            if fit:
                fit.write(group, model, offsets)

        self._write(write)

    def _fit_parameters(
        self, model: str, covariance: Callable[[], Array], measured_on: int | None
    ) -> None:
        settings = identity.as_json(self.campaign.settings)
        likelihoods = self._team.on_root(
            lambda: parameter_fits.band_likelihoods(self.prediction, settings, self.name)
        )
        for likelihood in likelihoods:
            fit, reason = None, ""
            try:
                if self.rows:
                    fit = BandFit.of(
                        self.prediction, settings, self.name, likelihood, covariance(), measured_on
                    )
            except InputError as error:
                reason = str(error)
            mine = [fit.fit(rows) for _, rows in self._chunks(controlled=False)] if fit else []
            parts = [part for each in self._team.gather(mine) for part in each]
            self._write(partial(_store_fits, likelihood, model, fit, parts, reason))

    def _moments(self, controlled: bool, parity: int | None = None) -> Moments:
        """The moments of all rows with their covariance, or of the even or odd rows without."""
        whole = parity is None and self.count > 1 and len(self.rows) > 0
        moments = Moments.empty(self._layout.size, covariance=whole)
        for part, values in self._chunks(controlled):
            moments.add(values if parity is None else values[(parity - part.start) % 2 :: 2])
        return self._team.merge(moments, Moments.merge)

    def _group_sums(self, controlled: bool, moments: Moments) -> GroupSums | None:
        """The sums over the samples that share each noise map; None if no two share one."""
        if (count := self.campaign.reused_noise_maps) is None:
            return None
        with hdf.reading(self.draft.path) as file:
            labels = file["index"][()] % count
        if len(np.unique(labels)) in (1, len(labels)):
            return None
        mean, sums = (
            self._team.on_root(lambda: moments.mean),
            GroupSums.empty(count, self._layout.size),
        )
        for part, values in self._chunks(controlled):
            sums.add(labels[part.start : part.stop], values - mean)
        return self._team.merge(sums, GroupSums.merge)

    def _scatter(self, moments: Moments, controlled: bool) -> Scatter:
        spectra, bands = self._layout.spectra, self._layout.bands
        modes = band_modes(
            bands.ell_min, bands.ell_max, self.prediction["sky"].attrs["sky_fraction"]
        )
        known = self._variates.known_covariance.main_diagonal() if controlled else 0.0
        return Scatter.of(moments, np.tile(modes, (len(spectra), 1)), known)

    def _chunks(self, controlled: bool) -> Iterator[tuple[range, Array]]:
        names = [self.name] + [INPUT_SPECTRA] * controlled
        for part, arrays in samples.chunks(self.draft.path, names, self.rows):
            yield part, self._variates.controlled(*arrays) if controlled else arrays[0]

    def _write(self, change: Callable[[h5py.Group], Any]) -> None:
        self.draft.edit(lambda file: change(file[layout.estimator_path(self.name)]))

    def _predicted(self, model: str) -> Array:
        return self.prediction[layout.covariance_path(model, self.name, self.name)][()]

    def _measured(self) -> Array:
        with hdf.reading(self.draft.path) as file:
            return file[layout.estimator_path(self.name)]["covariance"][()]

    @property
    def _fit_keys(self) -> FitSettings | None:
        return (
            None
            if self.campaign.specs[self.name].config.is_null_test
            else self.campaign.settings.fit
        )

    @property
    def _team(self) -> Team:
        return self.draft.session.team

    @property
    def _layout(self) -> Layout:
        return self.campaign.layouts[self.name]

    @property
    def _stored_models(self) -> list[str]:
        supplied = self.campaign.specs[self.name].config.covariances
        return [*self.campaign.analytic_models(self.name), *supplied]

    @cached_property
    def _expected(self) -> Array:
        return self.prediction[layout.estimator_path(self.name)]["expected"][()].ravel()

    @cached_property
    def _windows(self) -> BlockMatrix:
        return layout.read_windows(self.prediction, self.name)

    @cached_property
    def _variates(self) -> ControlVariates:
        return ControlVariates(
            self._windows, sky.read_theory(self.prediction), sky.read_fields(self.prediction)
        )


def _store_fits(
    likelihood: str,
    model: str,
    fit: BandFit | None,
    parts: list[Fitted],
    reason: str,
    group: h5py.Group,
) -> None:
    if fit is None:
        parameter_fits.write_failure(group, likelihood, model, reason)
        return
    judged, fitter = slice(1, None, 2) if model == CORRECTED else slice(None), fit.fitter
    fitted = Fitted(*(one[judged] for one in Fitted.joined(parts, len(fitter.sigma))))
    parameter_fits.write(group, likelihood, model, fitter.sky, fitter.sigma, fitted)
