"""Quadratic estimators: a filter, a weight on each pair of maps, and a linear map."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Literal

import msgspec

from mcsim.arrays import Array
from mcsim.covariance import EXACT
from mcsim.covariance.pair import QuadraticForm
from mcsim.estimators.base import Estimator, EstimatorConfig, Spec
from mcsim.filters.weighted import Weighted
from mcsim.fingerprint import fingerprint
from mcsim.observation.model import ObservationModel
from mcsim.observation.simulator import Batch
from mcsim.sphere.labels import Field, Spectrum


@dataclass(frozen=True, kw_only=True)
class Quadratic(Estimator):
    """The band powers D (sum_ij lambda_ij cl(Phi x_i, Phi x_j) - N).

    N is the noise's mean in that sum, and `noise_bias` is D N.
    """

    form: QuadraticForm
    noise_bias: Array

    def measure(self, batch: Batch) -> Array:
        form, shared = self.form, batch.filtered_spectra
        if self._spectra_key not in shared:
            shared[self._spectra_key] = form.map_pairs.spectra(self._filtered(batch))
        return (
            form.decoupling.apply_to_batch(shared[self._spectra_key]) - self.noise_bias[..., None]
        )

    def fields_read(self, spectrum: Spectrum) -> set[Field]:
        mixed = {
            f for row, column in self.form.decoupling.blocks if row == spectrum for f in column
        }
        return {field for group in self.form.filter.groups if mixed & set(group) for field in group}

    def _filtered(self, batch: Batch) -> Iterator[Array]:
        filter = self.form.filter
        if not batch.recipes:
            return (filter.apply(maps, filter.lmax) for maps in batch.splits)
        assert isinstance(filter, Weighted)
        return map(filter.apply_to_recipe, batch.recipes)

    @cached_property
    def _spectra_key(self) -> str:
        return fingerprint((self.form.filter, self.form.map_pairs))


class QuadraticConfig(EstimatorConfig, frozen=True, kw_only=True):
    deconvolve: bool = True
    remove_dipole: bool = False
    assume_noise: Literal["full", "white"] = "full"

    # If true, its covariance with another estimator uses its own `probes`, and not the other's.
    has_few_modes: ClassVar[bool] = False

    def allowed_models(self, inputs: Mapping[str, Spec]) -> tuple[str, ...]:
        return (EXACT,)

    def default_models(self) -> tuple[str, ...]:
        return (EXACT,)

    def combinable(self) -> bool:
        return self.deconvolve

    def precedence(self) -> str:
        """A sort key: of two filters with one lmax, `exact` runs over the modes of the lower.

        Any order is right. But it decides the rounding and the noise of the probes, and through a
        hybrid's weights its samples, so the order of the existing kinds must never change.
        """
        return self._as_text()

    def _as_text(self, *keys: str) -> str:
        return msgspec.json.encode([self.kind, *(getattr(self, key) for key in keys)]).decode()

    def _assumed(self, observation: ObservationModel) -> ObservationModel:
        """The observation without the noise terms that the estimator is told to ignore."""
        if self.assume_noise == "full":
            return observation
        return replace(observation, noise=replace(observation.noise, correlated={}))
