"""Quadratic estimators: a filter, a weight on each pair of maps, and a linear map."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from mcsim.base.arrays import Array
from mcsim.base.fingerprint import fingerprint
from mcsim.covariance.pair import QuadraticForm
from mcsim.estimators.base import BuiltEstimator
from mcsim.filters.dipole import WithoutDipole
from mcsim.filters.weighted import Weighted
from mcsim.observation.batch import Batch
from mcsim.sphere.labels import TEB, Field, Spectrum, between
from mcsim.sphere.modes import power


@dataclass(frozen=True, kw_only=True)
class Quadratic(BuiltEstimator):
    """The band powers D (sum_ij lambda_ij cl(Phi x_i, Phi x_j) - N).

    N is the noise's mean in that sum, and `noise_bias` is D N.
    """

    form: QuadraticForm
    noise_bias: Array
    of_noise_maps: Array | None = None  # (spectrum, band, map), if `noise_bias` is their mean
    missed_signal: Array | float = 0.0  # the part of `noise_bias` that corrects probed windows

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
        return self.form.decoupling.apply_to_batch(spectra) - self._bias_in(batch)

    def take_in(self, batch: Batch, channel: str) -> None:
        if channel not in self._keys or (channel, self._keys[channel]) in batch.filtered:
            return
        total = None

        def summed(modes: Array) -> Array:
            nonlocal total
            if self._has_cross_spectra:
                total = modes if total is None else total + modes
            return modes

        splits: Iterable[Array] = self._filtered(batch, channel)
        if self.form.map_pairs.differences:  # the many null tests of one filter share its modes
            splits = batch.modes(channel, fingerprint(self.form.filters[channel]), splits)
        spectra = self.form.map_pairs.spectra(map(summed, splits))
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

    def _bias_in(self, batch: Batch) -> Array:
        """A simulation's own noise map is left out of the mean that is subtracted from it."""
        mean, each = self.noise_bias[..., None], self.of_noise_maps
        if each is None or batch.indices is None:
            return mean
        count = each.shape[2]
        return (count * mean - each[..., [index % count for index in batch.indices]]) / (count - 1)

    def _filtered(self, batch: Batch, channel: str) -> Iterator[Array]:
        filter = self.form.filters[channel]
        if not batch.recipes:
            return (filter.apply(maps, filter.lmax) for maps in batch.splits(channel))
        assert isinstance(filter, Weighted | WithoutDipole)
        return map(filter.apply_to_recipe, batch.recipes[channel])

    @cached_property
    def _keys(self) -> dict[str, str]:
        """For each channel, what tells its filtered spectra from another estimator's."""
        filters, map_pairs = self.form.filters, self.form.map_pairs
        crossed = self._has_cross_spectra
        return {name: fingerprint((one, map_pairs, crossed)) for name, one in filters.items()}

    @cached_property
    def _has_cross_spectra(self) -> bool:
        return any(a != b for a, b in self._read_by_pair)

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
