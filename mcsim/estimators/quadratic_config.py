"""The keys that pcl and qml share, and the set-up that follows from them alone."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal

import msgspec
import numpy as np

from mcsim.base.errors import InputError
from mcsim.base.fingerprint import fingerprint
from mcsim.covariance import EXACT
from mcsim.estimators import noise_maps
from mcsim.estimators.bands import Bands, Layout
from mcsim.estimators.base import EstimatorConfig, Parts, Spec
from mcsim.estimators.calibration import Calibration
from mcsim.estimators.quadratic import Quadratic
from mcsim.estimators.selection import Difference, Pairs, selected
from mcsim.observation.cost import Size
from mcsim.observation.map_pairs import MapPairs
from mcsim.observation.model import ObservationModel
from mcsim.sphere.labels import SPECTRA


class QuadraticConfig(EstimatorConfig, frozen=True, kw_only=True):
    deconvolve: bool = True
    remove_dipole: bool | Literal["unweighted"] = True
    assume_noise: Literal["full", "white"] = "full"
    noise_bias: Literal["model", "simulations"] | None = None
    difference: Pairs | None = None
    window_accuracy: Annotated[float, msgspec.Meta(ge=1e-3, le=0.3)] | None = None
    # These two are resolved where files are known.
    mask: Any = None  # the keys of [mask]
    deproject: Any = None

    # If true, its covariance with another estimator uses its own `probes`, and not the other's.
    has_few_modes: ClassVar[bool] = False

    def allowed_models(self, inputs: Mapping[str, Spec]) -> tuple[str, ...]:
        return (EXACT,)

    def default_models(self) -> tuple[str, ...]:
        return (EXACT,)

    def combinable(self) -> bool:
        return self.deconvolve and not self.difference

    def precedence(self) -> str:
        """A sort key: of two filters with one lmax, `exact` runs over the modes of the lower.

        Any order is right. But it decides the rounding and the noise of the probes, and through a
        hybrid's weights its samples, so the order of the existing kinds must never change.
        """
        return self._as_text()

    def build(self, spec: Spec, parts: Parts) -> Quadratic:
        observation = parts.observation
        if self.assume_noise == "white":
            observation = observation.changed(
                lambda one: replace(one, noise=one.noise.only_white())
            )
        measured = replace(spec, layout=spec.layout.measured)
        estimator = self.of_spectra(measured, replace(parts, observation=observation))
        estimator = replace(estimator, observation=parts.observation)
        if parts.noise_maps:
            estimator = _with_bias_of_maps(estimator, parts)
        return self._differenced(estimator, spec) if spec.layout.made_from else estimator

    def of_spectra(self, spec: Spec, parts: Parts) -> Quadratic:
        """The estimator of the spectra that are measured, with the noise bias of the model."""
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
            every = msgspec.structs.replace(self, spectra=None)._spectra(size)
            within = [one for one in every if one.first.channel == one.second.channel]
            return Layout(selected(within, self.spectra), bands, fields)
        if self.channels:
            raise InputError("difference names its own channels. Remove `channels`.")
        spectra = selected(SPECTRA, self.spectra)
        return Layout(
            spectra, bands, fields, difference.between_channels(spectra, fields, 1).columns
        )

    def _differenced(self, whole: Quadratic, spec: Spec) -> Quadratic:
        """The difference of channels, from the spectra between them."""
        layout, form, known = spec.layout, whole.form, whole.calibration
        difference = Difference.of(self.difference or ())
        matrix = difference.between_channels(layout.spectra, layout.fields, len(layout.bands))
        # Its covariance is what is left of far larger terms.
        precise = form.observation.changed(lambda one: replace(one, precision=np.dtype(float)))
        return replace(
            whole,
            spec=spec,
            windows=matrix @ whole.windows,
            noise_bias=matrix.apply(whole.noise_bias),
            of_noise_maps=None
            if whole.of_noise_maps is None
            else matrix.apply(whole.of_noise_maps),
            calibration=known and Calibration(matrix.apply(known.mean_errors)),
            form=replace(form, decoupling=matrix @ form.decoupling, observation=precise),
        )

    def _as_text(self, *keys: str) -> str:
        return msgspec.json.encode([self.kind, *(getattr(self, key) for key in keys)]).decode()


def _with_bias_of_maps(estimator: Quadratic, parts: Parts) -> Quadratic:
    assert parts.noise_maps is not None
    raw = replace(estimator, noise_bias=np.zeros_like(estimator.noise_bias))
    measuring = noise_maps.Measuring(raw, fingerprint(estimator.form))
    each = parts.cache.gather(noise_maps.band_powers, measuring, parts.noise_maps)["powers"]
    each = each + np.expand_dims(estimator.missed_signal, -1)
    form = replace(estimator.form, noise_maps=parts.noise_maps.count, known_covariance=None)
    return replace(estimator, noise_bias=each.mean(axis=2), of_noise_maps=each, form=form)
