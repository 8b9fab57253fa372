"""The statistics of one estimator's samples, shared among the ranks and streamed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import h5py
import numpy as np

from mcsim.arrays import Array
from mcsim.campaign.samples import INPUT_SPECTRA, SampleFile
from mcsim.config.definition import Campaign
from mcsim.covariance import CORRECTED
from mcsim.covariance.cosmic_variance import cosmic_variance
from mcsim.estimators.base import Layout
from mcsim.inference import corrected
from mcsim.inference.likelihood import Whitener
from mcsim.inference.moments import Moments
from mcsim.inference.scatter import FEWEST_TO_COMPARE, Scatter, band_modes
from mcsim.results import hdf
from mcsim.runtime.team import Team
from mcsim.sphere.matrix import BlockMatrix
from mcsim.sphere.spectra import SPECTRA

# Takes a function that adds to the estimator's group, and calls it on the first rank alone.
Writer = Callable[[Callable[[h5py.Group], Any]], None]


@dataclass(frozen=True)
class Statistics:
    """Every rank makes one of these for each estimator, and reads only its own `rows`."""

    name: str
    campaign: Campaign
    forecast: h5py.File  # open only on the ranks that have rows
    samples: SampleFile
    rows: range
    count: int  # of all ranks' rows
    team: Team
    write: Writer

    def reduce(self) -> None:
        self._measure(controlled=False)
        if self.campaign.settings.run.control_variates:
            self._measure(controlled=True)
        for model in self._stored_models:
            self._apply(model, partial(self._predicted, model))
        models = self.campaign.settings.estimators[self.name].models or ()
        if CORRECTED in models and self.count >= FEWEST_TO_COMPARE:
            self._correct()

    @property
    def _layout(self) -> Layout:
        return self.campaign.layouts[self.name]

    @property
    def _stored_models(self) -> list[str]:
        supplied = self.campaign.settings.estimators[self.name].covariances
        return [*self.campaign.analytic_models(self.name), *supplied]

    @cached_property
    def _group(self) -> h5py.Group:
        return hdf.subgroup(self.forecast, "estimators", self.name)

    @cached_property
    def _expected(self) -> Array:
        return self._group["expected"][()].ravel()

    @cached_property
    def _windows(self) -> BlockMatrix:
        return hdf.read_blocks(self._group["windows"], self._layout.spectra, SPECTRA)

    @cached_property
    def _known(self) -> BlockMatrix:
        """The covariance that the input spectra cause, which is known exactly."""
        return cosmic_variance(self._windows, self.forecast["sky/theory"][()], self._windows)

    def _predicted(self, model: str) -> Array:
        return self._group["predicted"][hdf.escape(model)][()]

    def _chunks(self, controlled: bool) -> Iterator[tuple[range, Array]]:
        """With control variates, each row has the effect of its own input spectra taken out.

        What is left is uncorrelated with those spectra, since they fix the estimator's mean.
        """
        keys = [hdf.escape(self.name)] + [INPUT_SPECTRA] * controlled
        for part, (samples, *spectra) in self.samples.chunks(self.rows, keys):
            if controlled:
                followed = self._windows.apply(
                    spectra[0].T.reshape(6, -1, len(part)), self._layout.spectra
                )
                samples += self._expected - followed.reshape(-1, len(part)).T
            yield part, samples

    def _moments(self, controlled: bool, parity: int | None = None) -> Moments:
        """Of all rows with their covariance, or of the even or the odd rows without."""
        whole = parity is None and self.count > 1 and len(self.rows) > 0
        moments = Moments.empty(self._layout.size, covariance=whole)
        for part, samples in self._chunks(controlled):
            moments.add(samples if parity is None else samples[(parity - part.start) % 2 :: 2])
        return self.team.merge(moments, Moments.merge)

    def _scatter(self, moments: Moments, controlled: bool) -> Scatter:
        spectra, bands = self._layout.spectra, self._layout.bands
        modes = band_modes(bands.ell_min, bands.ell_max, self.forecast["sky"].attrs["sky_fraction"])
        known = self._known.main_diagonal(spectra) if controlled else 0.0
        return Scatter.of(moments, np.tile(modes, (len(spectra), 1)), known)

    def _measure(self, controlled: bool) -> None:
        moments = self._moments(controlled)
        spectra, shape = self._layout.spectra, self._layout.shape

        def write(group: h5py.Group) -> None:
            target = group.create_group("controlled") if controlled else group
            target["mean"] = moments.mean.reshape(shape)
            if self.count < 2:
                return
            target.create_group("scatter").update(self._scatter(moments, controlled).arrays())
            covariance = moments.take_covariance().reshape(shape * 2)
            for (row, column), block in self._known.blocks.items() if controlled else ():
                covariance[spectra.index(row), :, spectra.index(column)] += block
            target["covariance"] = covariance

        self.write(write)

    def _correct(self) -> None:
        """Calibrate on the even rows, and keep the odd ones to judge by."""
        controlled = self.campaign.settings.run.control_variates
        even, odd = (self._moments(controlled, parity) for parity in range(2))
        stored = self._stored_models
        base = next((model for model in ("narrow_kernel", "scalar") if model in stored), stored[0])
        shape, spectra = self._layout.shape, self._layout.spectra

        def calibrate() -> Array:
            scatter = self._scatter(even, controlled)
            variance = (
                self._predicted(base).reshape(self._layout.size, -1).diagonal().reshape(shape)
            )
            freedom = scatter.freedom / scatter.sampled_share.clip(1e-3) ** 2
            return corrected.rescaling(
                variance, scatter.sigma**2, freedom, self._layout.bands.centres
            )

        factors = self.team.lead(calibrate)

        def rescaled() -> Array:
            covariance = self._predicted(base)
            covariance *= factors
            covariance *= factors[..., None, None]
            return covariance

        def write(group: h5py.Group) -> None:
            group.create_group("held_out").update(self._scatter(odd, controlled).arrays())
            matrix = BlockMatrix.from_dense(rescaled(), spectra, spectra)
            dataset = hdf.write_blocks(group["predicted"], CORRECTED, matrix, spectra, spectra)
            sound = self._group["predicted"][hdf.escape(base)].attrs["positive_definite"]
            dataset.attrs.update(base=base, positive_definite=sound)

        self.write(write)
        self._apply(CORRECTED, rescaled)

    def _apply(self, model: str, covariance: Callable[[], Array]) -> None:
        """Each realisation's chi-squared and fitted amplitude, as this model would give them."""
        whitener = Whitener.of(covariance()) if self.rows else None
        fit = self._amplitude_weights(covariance) if self.rows else None
        chi_squared, amplitudes = [np.empty(0)], [np.empty(0)]
        for _, samples in self._chunks(controlled=False) if whitener or fit else ():
            samples -= self._expected
            if whitener:
                chi_squared.append(whitener.chi_squared(samples))
            if fit:
                amplitudes.append(samples @ fit[0])
        gathered = self.team.gather((np.concatenate(chi_squared), np.concatenate(amplitudes)))

        def write(group: h5py.Group) -> None:
            judged = slice(1, None, 2) if model == CORRECTED else slice(None)
            chi_squared, offsets = (
                np.concatenate(parts)[judged] for parts in zip(*gathered, strict=True)
            )
            if whitener:
                hdf.subgroup(group, "chi_squared")[hdf.escape(model)] = chi_squared
            if fit and (settings := self.campaign.settings.fit):
                truth = self.forecast["sky"].attrs["r"] if settings.amplitude == "r" else 1.0
                dataset = hdf.subgroup(group, "fit").create_dataset(
                    hdf.escape(model), data=truth + offsets
                )
                dataset.attrs.update(amplitude=settings.amplitude, truth=truth, sigma=fit[1])

        self.write(write)

    def _amplitude_weights(self, covariance: Callable[[], Array]) -> tuple[Array, float] | None:
        """None unless the campaign asks for a fit that this estimator and model can make."""
        settings, layout = self.campaign.settings.fit, self._layout
        if settings is None:
            return None
        spectrum = "BB" if settings.amplitude == "r" else settings.amplitude
        shape = self.forecast["sky/tensors" if settings.amplitude == "r" else "sky/theory"][()]
        if settings.amplitude != "r":
            shape *= (np.array(SPECTRA) == spectrum)[:, None]
        template = self._windows.apply(shape, layout.spectra).ravel()
        used = np.outer(
            np.array(layout.spectra) == spectrum, layout.bands.within(settings.ell)
        ).ravel()
        if not template[used].any():
            return None
        whitener = Whitener.of(covariance().reshape(layout.size, -1)[np.ix_(used, used)])
        if whitener is None:
            return None
        weights = np.zeros(layout.size)
        weights[used], sigma = whitener.amplitude_weights(template[used])
        return weights, sigma
