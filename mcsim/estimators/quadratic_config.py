"""The settings that PCL and QML share, and the steps that are common to building both."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal

import msgspec
import numpy as np

from mcsim.base.errors import InputError, about
from mcsim.base.fingerprint import fingerprint
from mcsim.covariance import EXACT
from mcsim.covariance.allocation import expected_probes
from mcsim.covariance.levels import Level
from mcsim.estimators.bands import Layout
from mcsim.estimators.base import BuiltEstimator, EstimatorConfig, Parts, Spec
from mcsim.estimators.calibration import Calibration
from mcsim.estimators.quadratic import Measuring, Quadratic, noise_map_powers
from mcsim.estimators.selection import Difference, Pairs, channels_in_words, selected
from mcsim.observation.cost import Size
from mcsim.observation.map_pairs import MapPairs
from mcsim.observation.mapmaking.beams import require_something_left
from mcsim.observation.model import ObservationModel
from mcsim.sphere.bands import Bands
from mcsim.sphere.labels import SPECTRA
from mcsim.sphere.modes import mode_count


class QuadraticConfig(EstimatorConfig, frozen=True, kw_only=True):
    """The settings that PCL and QML share. Each of them is a subclass that defines `of_spectra`."""

    deconvolve: bool = True
    remove_dipole: bool | Literal["unweighted"] = True
    assume_noise: Literal["full", "white"] = "full"
    noise_bias: Literal["model", "simulations"] | None = None
    difference: Pairs | None = None
    window_accuracy: Annotated[float, msgspec.Meta(ge=1e-3, le=0.3)] | None = None
    # `mcsim.config` checks the next two keys, which name files.
    mask: Any = None  # the keys of [mask]
    deproject: Any = None

    # About how many multipoles the estimator computes above its last band, to predict the run time.
    buffer_multipoles: ClassVar[int] = 0

    @property
    def own_mask(self) -> Any:
        return self.mask

    @property
    def templates(self) -> Any:
        return self.deproject

    @property
    def averages_noise_maps(self) -> bool:
        return self.noise_bias == "simulations"

    @property
    def is_null_test(self) -> bool:
        return self.difference is not None

    @property
    def leakage(self) -> float:
        """The multipole below which leaked power makes the exact covariance need more vectors."""
        return 0

    def allowed_models(self, inputs: Mapping[str, Spec]) -> tuple[str, ...]:
        return (EXACT,)

    def combinable(self) -> bool:
        return self.deconvolve and not self.difference

    def probe_count(
        self,
        bands: Bands,
        accuracy: float,
        sky_lmax: int,
        sky_fraction: float,
        levels: Sequence[Level] = (),
    ) -> float:
        """Estimate how many probe vectors the exact covariance of this estimator needs.

        A probe vector is a vector of harmonic modes, which is multiplied by the covariance of the
        filtered modes. If `accuracy` is 0, there is one unit vector for each mode. Otherwise there
        are enough random vectors to give each sigma to that fractional accuracy. A vector on
        one of the coarser `levels` counts in proportion to its time.
        """
        if accuracy:
            return expected_probes(bands, accuracy, sky_fraction, self.leakage, levels)
        return mode_count(min(bands.lmax + self.buffer_multipoles, sky_lmax))

    def build(self, spec: Spec, parts: Parts) -> BuiltEstimator:
        for name in spec.layout.channels:
            with about(channels_in_words(name)):
                require_something_left(parts.observation.channels[name].transfer)
        return self.quadratic(spec, parts)

    def quadratic(self, spec: Spec, parts: Parts) -> Quadratic:
        """Build the estimator of the spectra in `spec`, with its noise bias and any null test."""
        observation = parts.observation
        if self.assume_noise == "white":
            observation = observation.changed(
                lambda channel: replace(channel, noise=channel.noise.only_white())
            )
        measured = replace(spec, layout=spec.layout.measured)
        estimator = self.of_spectra(measured, replace(parts, observation=observation))
        estimator = replace(estimator, observation=parts.observation)
        if parts.noise_maps:
            estimator = _with_bias_of_maps(estimator, parts)
        return self._differenced(estimator, spec) if spec.layout.made_from else estimator

    def of_spectra(self, spec: Spec, parts: Parts) -> Quadratic:
        """Build the PCL or QML estimator of the spectra in `spec`.

        Two optional steps are left to `quadratic`: measuring the noise bias from the user's noise
        maps, and combining the spectra into a null test between channels.
        """
        raise NotImplementedError

    @property
    def subtracts_channels(self) -> bool:
        return bool(self.difference and Difference.of(self.difference).is_of_channels)

    def _map_pairs(self, observation: ObservationModel) -> MapPairs:
        if self.difference:
            return Difference.of(self.difference).map_pairs(observation.splits)
        return MapPairs.of_splits(observation.splits)

    def _layout(self, size: Size, bands: Bands) -> Layout:
        if self.difference is None:
            return super()._layout(size, bands)
        difference, fields = Difference.of(self.difference), size.fields
        difference.require_sound(size)
        if not difference.is_of_channels:
            all_spectra = msgspec.structs.replace(self, spectra=None)._spectra(size)
            within = [
                spectrum
                for spectrum in all_spectra
                if spectrum.first.channel == spectrum.second.channel
            ]
            return Layout(selected(within, self.spectra), bands, fields)
        if self.channels:
            raise InputError(
                "`difference` already names the channels, so `channels` cannot be given too",
                "Remove `channels`",
                kind="conflicting keys",
            )
        spectra = selected(SPECTRA, self.spectra)
        return Layout(
            spectra, bands, fields, difference.between_channels(spectra, fields, 1).columns
        )

    def _differenced(self, terms: Quadratic, spec: Spec) -> Quadratic:
        """Return the estimator of a null test between channels.

        `terms` estimates the spectra of the channels, which the null test adds and subtracts.
        """
        layout, form, calibration = spec.layout, terms.form, terms.calibration
        difference = Difference.of(self.difference or ())
        matrix = difference.between_channels(layout.spectra, layout.fields, len(layout.bands))
        # The covariance is a small difference of large terms, so it needs double precision.
        precise = form.observation.changed(
            lambda channel: replace(channel, precision=np.dtype(float))
        )
        return replace(
            terms,
            spec=spec,
            windows=matrix @ terms.windows,
            noise_bias=matrix.apply(terms.noise_bias),
            of_noise_maps=None
            if terms.of_noise_maps is None
            else matrix.apply(terms.of_noise_maps),
            calibration=calibration and Calibration(matrix.apply(calibration.mean_errors)),
            form=replace(form, decoupling=matrix @ form.decoupling, observation=precise),
        )


def _with_bias_of_maps(estimator: Quadratic, parts: Parts) -> Quadratic:
    """Return the estimator with its noise bias measured from the user's noise maps.

    The bias is the mean of the band powers of the maps in noise.maps.
    """
    assert parts.noise_maps is not None
    form, observation = estimator.form, estimator.observation
    raw = replace(estimator, noise_bias=np.zeros_like(estimator.noise_bias))
    # The cache key leaves out the theory, so the noise maps are not read again if only r changes.
    instrument = {
        name: (channel.mask, channel.hits, channel.map_filter, channel.precision)
        for name, channel in observation.channels.items()
    }
    identity = fingerprint((form.filters, form.map_pairs, form.decoupling, instrument))
    by_map = parts.cache.gather(noise_map_powers, Measuring(raw, identity), parts.noise_maps)
    by_map = by_map + np.expand_dims(estimator.missed_signal, -1)
    form = replace(form, noise_maps=parts.noise_maps.count, known_covariance=None)
    return replace(estimator, noise_bias=by_map.mean(axis=2), of_noise_maps=by_map, form=form)
