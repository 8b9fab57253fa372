"""Quadratic estimators: a filter, a weight on each pair of maps, and a linear map."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Literal, NamedTuple

import msgspec

from mcsim.arrays import Array
from mcsim.covariance import EXACT
from mcsim.covariance.pair import QuadraticForm
from mcsim.estimators.base import Estimator, EstimatorConfig, Spec
from mcsim.filters.weighted import Weighted
from mcsim.fingerprint import fingerprint
from mcsim.observation.batch import Batch
from mcsim.observation.model import ObservationModel
from mcsim.sphere.labels import TEB, Field, Spectrum, between
from mcsim.sphere.modes import power


@dataclass(frozen=True, kw_only=True)
class Quadratic(Estimator):
    """The band powers D (sum_ij lambda_ij cl(Phi x_i, Phi x_j) - N).

    N is the noise's mean in that sum, and `noise_bias` is D N.
    """

    form: QuadraticForm
    noise_bias: Array

    def measure(self, batch: Batch) -> Array:
        for channel in self.form.filters:
            self.take_in(batch, channel)
        spectra: dict[Spectrum, Array] = {}
        for (a, b), wanted in self._read_by_pair.items():
            first, second = (batch.filtered[name, self._keys[name]] for name in (a, b))
            if a == b:
                spectra |= zip(between(a, a), first.spectra, strict=True)
            else:
                pairs = [(TEB.index(x.plain), TEB.index(y.plain)) for x, y in wanted]
                found = power(first.total, second.total, pairs) / self.observation.splits**2
                spectra |= zip(wanted, found, strict=True)
        return self.form.decoupling.apply_to_batch(spectra) - self.noise_bias[..., None]

    def take_in(self, batch: Batch, channel: str) -> None:
        if channel not in self._keys or (channel, self._keys[channel]) in batch.filtered:
            return
        total = None

        def summed(modes: Array) -> Array:
            nonlocal total
            if len(self._keys) > 1:
                total = modes if total is None else total + modes
            return modes

        spectra = self.form.map_pairs.spectra(map(summed, self._filtered(batch, channel)))
        batch.filtered[channel, self._keys[channel]] = _Filtered(spectra, total)

    def fields_read(self, spectrum: Spectrum) -> set[Field]:
        return {
            field.of(mixed.channel)
            for column in self._columns_by_row.get(spectrum, ())
            for mixed in column
            for group in self.form.filters[mixed.channel].groups
            if mixed.plain in group
            for field in group
        }

    def _filtered(self, batch: Batch, channel: str) -> Iterator[Array]:
        filter = self.form.filters[channel]
        if not batch.recipes:
            return (filter.apply(maps, filter.lmax) for maps in batch.splits(channel))
        assert isinstance(filter, Weighted)
        return map(filter.apply_to_recipe, batch.recipes[channel])

    @cached_property
    def _keys(self) -> dict[str, str]:
        """For each channel, what tells its filtered spectra from another estimator's."""
        filters, map_pairs = self.form.filters, self.form.map_pairs
        return {
            name: fingerprint((one, map_pairs, len(filters) > 1)) for name, one in filters.items()
        }

    @cached_property
    def _read_by_pair(self) -> dict[tuple[str, str], list[Spectrum]]:
        found = itertools.groupby(self.form.spectra_read, lambda one: one.channels)
        return {pair: list(spectra) for pair, spectra in found}

    @cached_property
    def _columns_by_row(self) -> dict[Spectrum, list[Spectrum]]:
        found = itertools.groupby(sorted(self.form.decoupling.blocks), lambda place: place[0])
        return {row: [column for _, column in places] for row, places in found}


class _Filtered(NamedTuple):
    """What is kept of one channel's maps."""

    spectra: Array  # (spectrum, l, realisation), of the channel itself
    total: Array | None  # the sum of its splits' modes, for the spectra with other channels


class QuadraticConfig(EstimatorConfig, frozen=True, kw_only=True):
    deconvolve: bool = True
    remove_dipole: bool = False
    assume_noise: Literal["full", "white"] = "full"
    mask: Any = None  # the keys of [mask], which are resolved where files are known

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
        return observation.changed(lambda one: replace(one, noise=one.noise.only_white()))
