"""Quadratic estimators, such as PCL and QML: filter the maps, take spectra, and decouple."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from mcsim import backends
from mcsim.backends import threads
from mcsim.backends.interface import SPINS
from mcsim.base.arrays import Array, Arrays
from mcsim.base.cache import Tasks, step
from mcsim.base.fingerprint import fingerprint
from mcsim.covariance.pair import QuadraticForm
from mcsim.estimators.base import BuiltEstimator, NoiseMaps
from mcsim.filters.base import Filter, RingFilter
from mcsim.observation.batch import Batch
from mcsim.sphere.labels import TEB, Field, Spectrum, between
from mcsim.sphere.matrix import BlockMatrix
from mcsim.sphere.modes import batch_power
from mcsim.sphere.pending import Pending
from mcsim.sphere.wick import Schedule


@dataclass(frozen=True, kw_only=True)
class Quadratic(BuiltEstimator):
    """An estimator that filters the maps, takes their spectra, and decouples those into bands.

    The band powers are D (sum_ij lambda_ij cl(Phi x_i, Phi x_j) - N). Here x_i is the map of split
    i, and cl is a cross-spectrum. `form` holds the filter Phi, the weights lambda on pairs of
    splits, and the decoupling matrix D. N is the mean of the sum for noise alone, and `noise_bias`
    is D times N.
    """

    form: QuadraticForm
    noise_bias: Array
    # The band powers of the user's noise maps, with shape (spectrum, band, map), if `noise_bias` is
    # their mean.
    of_noise_maps: Array | None = None
    missed_signal: Array | float = 0.0  # the part of `noise_bias` that corrects the windows' error
    # Whether the splits' modes are converted to double precision before their spectra are taken.
    # The ILC needs this, because it takes small differences between the spectra of its channels.
    has_precise_spectra: bool = False

    def measure(self, batch: Batch) -> Array:
        for channel in self.form.filters:
            self.take_in(batch, channel)
            batch.complete(channel)
        key = "", self._key_of_bands  # so that a hybrid does not compute its inputs again
        if key not in batch.filtered:
            spectra = [self._spectra_of(batch, *pair) for pair in self._read_by_pair]
            batch.filtered[key] = self._decoupling.apply_to_batch(spectra)
        return batch.filtered[key] - self._bias_in(batch)

    def noise_in(self, batch: Batch) -> Array:
        """Return the noise that `measure` leaves out of the spectra of the mean of the splits.

        With one split, this is the noise bias. With more splits, it is measured from each sky's own
        splits. The shape is (spectrum, band, sky). Call `measure` first. The estimator must have
        spectra between different channels.
        """
        splits = self.observation.splits
        if splits == 1:
            return np.broadcast_to(self._bias_in(batch), (*self.layout.shape, batch.width))
        by_channel = (batch.filtered[key] for key in self._keys.items())
        noise = [batch_power(own.total, own.total) / splits**2 - own.spectra for own in by_channel]
        return self._decoupling_within_channels.apply_to_batch(noise) + self._bias_in(batch)

    @property
    def of_single_channels(self) -> BuiltEstimator | None:
        return None if self.spec.config.is_null_test else self

    def take_in(self, batch: Batch, channel: str) -> None:
        if channel not in self._keys or (channel, self._keys[channel]) in batch.filtered:
            return
        filter, unread = self.form.filters[channel], self._unread_spins[channel]
        if isinstance(filter, RingFilter):
            start = partial(filter.pending, lmax=filter.lmax, unread=unread)
        else:
            batch.splits(channel)  # which makes the maps whole
            start = partial(_of_whole_maps, filter)
        name, key = self._filter_names[channel], self._keys[channel]
        batch.request(channel, name, start, key, self._summary)

    def _summary(self, splits: Iterable[Array]) -> "Filtered":
        """Return what must be kept of the filtered modes of one channel's splits."""
        total = None

        def summed(modes: Array) -> Array:
            nonlocal total
            if self._has_cross_spectra:
                total = modes if total is None else _added(total, modes)
            return modes

        if self.has_precise_spectra:
            splits = (backends.current().stack(modes, np.float64) for modes in splits)
        spectra = self.form.map_pairs.spectra(map(summed, splits))
        return Filtered(spectra, total)

    def fields_read(self, spectrum: Spectrum) -> set[Field]:
        return {
            field.of(mixed.channel)
            for column in self._columns_by_row.get(spectrum, ())
            for mixed in column
            for group in self.form.filters[mixed.channel].groups
            if mixed.plain in group
            for field in group
        }

    def _spectra_of(self, batch: Batch, a: str, b: str) -> Array:
        """Return all the spectra of a channel, or those between two channels that are read."""
        first, second = (batch.filtered[name, self._keys[name]] for name in (a, b))
        if a == b:
            return first.spectra
        pairs = [(TEB.index(x.plain), TEB.index(y.plain)) for x, y in self._read_by_pair[a, b]]
        return batch_power(first.total, second.total, pairs) / self.observation.splits**2

    @cached_property
    def _decoupling(self) -> BlockMatrix:
        """The decoupling matrix, with its columns in the order of the results of `_spectra_of`."""
        by_pair = (between(a, a) if a == b else read for (a, b), read in self._read_by_pair.items())
        return self.form.decoupling.over(self.form.decoupling.rows, list(itertools.chain(*by_pair)))

    @cached_property
    def _decoupling_within_channels(self) -> BlockMatrix:
        columns = [spectrum for name in self._keys for spectrum in between(name, name)]
        return self.form.decoupling.over(self.layout.spectra, columns)

    @cached_property
    def _key_of_bands(self) -> str:
        """The key in `Batch.filtered` of the band powers before the bias is subtracted."""
        return fingerprint((self._keys, self._decoupling))

    def _bias_in(self, batch: Batch) -> Array:
        """Return the noise bias to subtract from each sky of a batch.

        The bias may be a mean over the user's noise maps. Each simulated sky then contains one of
        those maps, so its bias is the mean over all the other maps.
        """
        mean, by_map = self.noise_bias[..., None], self.of_noise_maps
        if by_map is None or batch.indices is None:
            return mean
        count = by_map.shape[2]
        return (count * mean - by_map[..., [index % count for index in batch.indices]]) / (
            count - 1
        )

    @cached_property
    def _unread_spins(self) -> dict[str, tuple[int, ...]]:
        """For each channel, the spins of the fields that no band power depends on."""
        read = {(f.channel, 2 * f.polarised) for pair in self.form.spectra_read for f in pair}
        return {
            name: tuple(spin for spin in SPINS if (name, spin) not in read)
            for name in self.form.filters
        }

    @cached_property
    def _filter_names(self) -> dict[str, str]:
        """For each channel, a name that estimators share if they need the same filtered modes."""
        filters, unread = self.form.filters, self._unread_spins
        return {name: fingerprint((filter, unread[name])) for name, filter in filters.items()}

    @cached_property
    def _keys(self) -> dict[str, str]:
        """For each channel, the key of its filtered modes and spectra in `Batch.filtered`.

        Estimators that have the same key share these results, so the maps are filtered only once.
        """
        options = self.form.map_pairs, self._has_cross_spectra, self.has_precise_spectra
        return {name: fingerprint((own, options)) for name, own in self._filter_names.items()}

    @cached_property
    def _has_cross_spectra(self) -> bool:
        return any(a != b for a, b in self._read_by_pair)

    @cached_property
    def _read_by_pair(self) -> dict[tuple[str, str], list[Spectrum]]:
        groups = itertools.groupby(self.form.spectra_read, lambda spectrum: spectrum.channels)
        return {pair: list(spectra) for pair, spectra in groups}

    @cached_property
    def _columns_by_row(self) -> dict[Spectrum, list[Spectrum]]:
        groups = itertools.groupby(sorted(self.form.decoupling.blocks), lambda place: place[0])
        return {row: [column for _, column in places] for row, places in groups}


def _added(first: Array, second: Array) -> Array:
    """Return the sum of two batches of modes. On the CPU, the threads share the work."""
    if not (isinstance(first, np.ndarray) and isinstance(second, np.ndarray)):
        return first + second
    total = np.empty_like(first)
    threads.elementwise(np.add, first, second, total, axis=1)
    return total


def _of_whole_maps(filter: Filter, maps: Array) -> Pending:
    return Pending([], partial(filter.apply, maps, filter.lmax))


@dataclass(frozen=True)
class Filtered:
    """The spectra and modes that a quadratic estimator keeps after filtering one channel's maps."""

    spectra: Array  # the channel's own spectra, with shape (spectrum, l, realisation)
    total: Array | None  # the sum of the splits' modes, for spectra with other channels


@dataclass(frozen=True)
class Measuring:
    """An estimator together with a hash, `fingerprint`, that identifies it in the cache."""

    estimator: BuiltEstimator
    fingerprint: str


@step("bias of the noise maps", version=1)
def noise_map_powers(measuring: Measuring, maps: NoiseMaps) -> Tasks[Array]:
    """Compute the band powers of each of the user's noise maps, with shape (spectrum, band, map).

    Spectra between two channels are set to zero, because their noise is assumed to be independent.
    """
    estimator = measuring.estimator
    schedule = Schedule(maps.count, estimator.observation.grid, estimator.observation.lmax)
    within = np.array([a.channel == b.channel for a, b in estimator.layout.spectra])

    def work(task: int) -> Arrays:
        batches = maps.batches(schedule.vectors_of(task))
        powers = [estimator.measure(batch)[..., batch.wanted] for batch in batches]
        return {"powers": np.concatenate(powers, axis=2) * within[:, None, None]}

    def combine(pieces: Iterator[Arrays]) -> Array:
        return np.concatenate([piece["powers"] for piece in pieces], axis=2)

    return Tasks(schedule.tasks, work, combine)
