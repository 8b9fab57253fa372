"""PCL's decoupling matrix and band windows, for each pair of channels.

The work is divided into cached steps, so that a change of settings repeats as little as possible.
The mode-coupling matrix depends only on the pixel weights, and pairs of channels with the same
weights share it. The decoupling matrix and the windows also depend on the beams. The theory spectra
affect only the signal's mean pseudo-spectra, and the errors of windows that are estimated with
random probe vectors.

The matrix has a closed form unless a map-maker's filter or the pixel window of a CAR grid acts on
the sky's maps. It is then measured, by sending the sky's modes through the estimator.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.cache import SetupCache, step
from mcsim.base.errors import about
from mcsim.base.fingerprint import fingerprint
from mcsim.estimators import calibration
from mcsim.estimators.bands import Binned, Layout, decoupling, require_enough_left
from mcsim.estimators.calibration import PairPowers, WindowAccuracy
from mcsim.estimators.pcl import image_coupling
from mcsim.estimators.pcl.band_probes import BandProber, spread_of_errors
from mcsim.estimators.selection import channels_in_words
from mcsim.filters.band_response import NoiseResponse, SkyResponse
from mcsim.filters.base import Composed, LocalFilter, after
from mcsim.filters.deprojected import FilterWithFit, coupling_change
from mcsim.filters.image_response import ImagePair, isotropic_gain
from mcsim.filters.probed_response import MEAN_SAMPLES, FilterPair, merged_columns
from mcsim.filters.response import local_noise
from mcsim.grids.car import Car
from mcsim.observation.mapmaking.fourier_filter import FourierFilter
from mcsim.observation.model import ObservationModel
from mcsim.observation.noise.terms import NoiseModel
from mcsim.sphere import pixels
from mcsim.sphere.bands import Bands
from mcsim.sphere.coupling import Coupling
from mcsim.sphere.labels import NINE, SPECTRA, TEB, between
from mcsim.sphere.matrix import BlockMatrix, SomeColumns, Spectra, joined, total

Channels = tuple[str, str]


class Solved(NamedTuple):
    """PCL's decoupling matrix and band windows, for all the pairs of channels together.

    The arrays `coupled`, `mean_errors` and `transfer` cover every spectrum of the observation, even
    one that is not estimated.
    """

    decoupling: BlockMatrix  # from the pseudo-spectra to the band powers
    windows: BlockMatrix
    # The signal's mean pseudo-spectra as (spectrum, l), unfiltered, and with CAR's mean window.
    coupled: Array | None
    # The rest matter only if the mode-coupling matrix has no closed form.
    windows_error: BlockMatrix
    mean_errors: Array  # samples of the mean band powers' error: shape (spectrum, band, sample)
    transfer: Array  # the transfer function and its error, with shape (2, spectrum, band)


class _Pair(NamedTuple):
    """What PCL's decoupling needs for one pair of channels, besides the coupling matrix."""

    channels: Channels
    wanted: Spectra  # the spectra to estimate, labelled without their channels
    beams: Array  # the product of the two beams and pixel windows, with shape (spectrum, l)
    factor: float | None  # with deconvolve = false, the factor on the binned pseudo-spectra


class _Measured(NamedTuple):
    """A mode-coupling matrix that has no closed form, as `merged_columns` takes it."""

    filters: FilterPair
    rounds: list[SomeColumns]
    # Samples of the error of the mean binned pseudo-spectra, with shape (9, band, sample).
    errors: Mapping[Channels, Array]


@dataclass(frozen=True)
class _Decoupled:
    """PCL's decoupling matrix and band windows for one pair of channels.

    The spectra have plain labels such as TT, without the names of the channels.
    """

    decoupling: BlockMatrix  # from the pseudo-spectra to the band powers
    windows: BlockMatrix
    # These two are kept only if the mode-coupling matrix has no closed form.
    inverse: BlockMatrix | None = None  # from the binned pseudo-spectra to the band powers
    windows_error: BlockMatrix | None = None


@dataclass(frozen=True)
class _Probed:
    """PCL's matrices from a mode-coupling matrix with no closed form, and the transfer function."""

    pairs: tuple[_Decoupled, ...]
    transfer: Array  # the transfer function and its error, with shape (2, spectrum, band)


@dataclass(frozen=True)
class Decoupler:
    """Computes PCL's decoupling matrix and band windows for every pair of channels."""

    filters: Mapping[str, LocalFilter | FilterWithFit]
    weights: Mapping[str, Array]
    observation: ObservationModel
    layout: Layout
    scales: Mapping[str, float] | None  # with deconvolve = false: each `_PixelWeight.scale`
    accuracy: WindowAccuracy
    has_adjoint: bool  # whether every map-maker's filter has one
    has_coarse_probes: bool  # see `Parts.has_coarse_probes`
    cache: SetupCache
    # If `layout` has a band for each multipole: the wider bands that the caller will deconvolve.
    wider: Bands | None = None

    def solve(self) -> Solved:
        """Return the decoupling and the windows of all the wanted spectra."""
        observation, bands, cache = self.observation, self.layout.bands, self.cache
        fields, count = observation.fields, len(observation.fields.spectra)
        coupled = np.zeros((count, bands.lmax + 1))
        mean_errors = np.zeros((count, len(bands), error_samples(observation)))
        transfer = np.tile([[[1.0]], [[0.0]]], (count, len(bands)))
        decouplings, windows = [], []
        windows_errors = [BlockMatrix((), (), (len(bands), observation.lmax + 1), {})]
        groups = list(self._sharing_a_coupling())
        closed_forms = cache.together(partial(self._closed_form, alike) for alike, _ in groups)
        for (alike, same_filters), closed_form in zip(groups, closed_forms, strict=True):
            rows = np.array([fields.rows(between(*channels)) for channels in alike])
            pairs, binned, coupled[rows], decoupled = closed_form
            if needs_probes(observation, alike[0]):
                filters, rounds, errors = self._probe(same_filters)
                probed = cache.once(_solve_filtered, filters, rounds, binned, pairs)
                decoupled, transfer[:, rows] = probed.pairs, probed.transfer[:, None]
                for pair, matrices in zip(pairs, decoupled, strict=True):
                    assert matrices.inverse is not None
                    wanted = fields.rows(spectrum.of(*pair.channels) for spectrum in pair.wanted)
                    pseudo = errors[pair.channels][: len(pair.beams)]
                    mean_errors[wanted] = matrices.inverse.apply(pseudo)
            for pair, matrices in zip(pairs, decoupled, strict=True):
                decouplings.append(matrices.decoupling.of_channels(*pair.channels))
                windows.append(matrices.windows.of_channels(*pair.channels))
                if matrices.windows_error:
                    windows_errors.append(matrices.windows_error.of_channels(*pair.channels))
        labels = self.layout.spectra, fields.spectra
        return Solved(
            decoupling=joined(decouplings, *labels),
            windows=joined(windows, *labels),
            coupled=coupled,
            windows_error=joined(windows_errors, *labels),
            mean_errors=mean_errors,
            transfer=transfer,
        )

    def _closed_form(
        self, alike: list[Channels]
    ) -> tuple[list[_Pair], BlockMatrix, Array, tuple[_Decoupled, ...]]:
        """Solve for pairs of channels with one coupling, ignoring any filter or CAR's pixel window.

        Returns the wanted pairs, the binned coupling, the signal's mean pseudo-spectra in all the
        pairs, and the wanted pairs' matrices. If the mask alone makes the coupling singular, this
        raises InputError before any costly probe is sent.
        """
        fields, cache = self.observation.fields, self.cache
        coupling, binned = self._coupling(*alike[0])
        rows = np.array([fields.rows(between(*channels)) for channels in alike])
        pairs = [pair for pair in map(self._pair, alike) if pair.wanted]
        steps: list[Callable[[], Any]] = [
            partial(cache.once, _coupled_signal, coupling, self._seen_signal[rows]),
            partial(cache.once, _solve, coupling, binned, self.layout.bands, pairs),
        ]
        coupled, decoupled = cache.together(steps)
        return pairs, binned, coupled, decoupled

    @cached_property
    def _seen_signal(self) -> Array:
        return self.observation.signal * mean_window_power(self.observation)

    def filtered_noise(self, name: str, noise: NoiseModel) -> tuple[Array, Array | float]:
        """Return the mean pseudo-spectra of filtered noise in a channel, and samples of the error.

        The shapes are (spectrum, l) and (spectrum, l, sample). Only the error's mean over each band
        has a meaning.
        """
        channel, bands, accuracy = self.observation.channels[name], self.layout.bands, self.accuracy
        filter, pair, cache = after(channel, self.filters[name]), (name, name), self.cache
        if self._probes_bands and not accuracy.is_exact(bands.lmax):
            response = NoiseResponse(
                filter, noise.of_the_mean, bands, channel.grid, channel.lmax, channel.precision
            )
            if probed := self._prober(pair).noise_bias(response, self._sky_fraction(pair)):
                return probed[0], bands.unbinning(bands.lmax) @ probed[1]
        return calibration.pcl_noise(filter, noise, channel, accuracy, self.has_adjoint, cache)

    @property
    def _probes_bands(self) -> bool:
        """Whether probe vectors go from each band to the sky, which is quicker than the reverse."""
        return self.has_adjoint and self.has_coarse_probes

    def _sharing_a_coupling(self) -> Iterator[tuple[list[Channels], list[Channels]]]:
        """Yield (group, family) for each group of channel pairs with one mode-coupling matrix.

        A family lists all the pairs of channels that have the same filters. It has up to two
        groups, because their matrices differ in size: a channel paired with itself has six spectra,
        and two different channels have nine.
        """
        channels, by_filters = self.observation.channels, dict[str, list[Channels]]()
        for pair in self.observation.fields.channel_pairs:
            if self.filters.keys() >= set(pair):
                key = fingerprint(
                    [(self.filters[name], channels[name].map_filter) for name in pair]
                )
                by_filters.setdefault(key, []).append(pair)
        for same_filters in by_filters.values():
            for is_auto in (True, False):
                alike = [(a, b) for a, b in same_filters if (a == b) == is_auto]
                if alike:
                    yield alike, same_filters

    def _coupling(self, a: str, b: str) -> tuple[Coupling, BlockMatrix]:
        """Return the mode-coupling matrix between two channels, unbinned and with binned rows.

        Only the binned matrix includes the effect of subtracting fitted templates. On filtered CAR
        maps it does not, because the probes measure that effect for much less work.
        """
        first, second, cache = self.filters[a], self.filters[b], self.cache
        bands, lmax = self.layout.bands, self.observation.lmax
        steps: list[Callable[[], Any]] = [
            partial(cache.once, _coupling, _local(first), None if a == b else _local(second), lmax)
        ]
        is_filtered = any(self.observation.channels[name].map_filter for name in (a, b))
        is_probed = is_filtered and isinstance(self.observation.grid, Car)
        if isinstance(first, FilterWithFit) and isinstance(second, FilterWithFit) and not is_probed:
            steps.append(partial(first.side_of_change, second, bands, lmax, cache))
            steps.append(partial(second.side_of_change, first, bands, lmax, cache))
        coupling, *sides = cache.together(steps)
        return coupling, cache.once(_binned_coupling, coupling, sides or [None, None], bands)

    def _probe(self, pairs: list[Channels]) -> _Measured:
        """Estimate the mode-coupling matrix with a map-maker's filter and CAR's pixel window.

        All the `pairs` of channels must have the same filters, and so share the matrix. It is
        estimated with random probe vectors, and again with more vectors until it is accurate
        enough.
        """
        observation, cache = self.observation, self.cache
        is_exact = self.accuracy.is_exact(observation.lmax)
        first, second = (after(observation.channels[name], self.filters[name]) for name in pairs[0])
        precision = np.dtype(np.float64) if is_exact else observation.precision
        filters = FilterPair(
            first, second, self.layout.bands, observation.grid, observation.lmax, precision
        )
        powers = [] if is_exact else [self._powers(pair) for pair in pairs]
        if not is_exact and (cheap := self._by_control(filters, pairs, powers)):
            filters, rounds = cheap
        elif not is_exact and self._probes_bands:
            response = SkyResponse(**vars(filters))
            measured = self._prober(pairs[0]).coupling(response, powers)
            errors = dict(zip(pairs, measured.errors, strict=True))
            return _Measured(response, [measured.columns], errors)
        else:
            rounds = calibration.pcl_coupling(filters, powers, self.accuracy, cache)
        signals = np.array([observation.fields.nine(observation.signal, *pair) for pair in pairs])
        by_pair = cache.once(calibration.pcl_mean_errors, filters, rounds, signals)
        return _Measured(filters, rounds, dict(zip(pairs, by_pair, strict=True)))

    def _prober(self, pair: Channels) -> BandProber:
        bands, spread = self.layout.bands, np.eye(len(self.layout.bands))
        if self.scales is None:
            spread = self.cache.once(spread_of_errors, bands, self._coupling(*pair)[1], self.wider)
        weight = pixels.of_spin(self.weights[pair[0]], polarised=True)
        return BandProber(weight, spread, self.accuracy, self.cache)

    def _by_control(
        self, filters: FilterPair, pairs: list[Channels], powers: list[PairPowers]
    ) -> tuple[FilterPair, list[SomeColumns]] | None:
        """Do the work of `_probe` on CAR, with the closed form as a control variate.

        Returns None for any map-maker's filter but the Fourier filter. Also returns None if the
        control variate saves no work, as may happen on a very small grid.
        """
        channels, cache, grid, gains = self.observation.channels, self.cache, filters.grid, []
        for name in pairs[0]:
            fourier = channels[name].map_filter
            if not isinstance(grid, Car) or not isinstance(fourier, FourierFilter | None):
                return None
            gains.append(
                cache.once(isotropic_gain, self.weights[name], grid, fourier, filters.lmax)
            )
        image_pair = ImagePair(**vars(filters), gains=np.array(gains))
        # Two different channels have all nine spectra, and those of one channel are among them.
        _, closed_form = self._coupling(*max(pairs, key=lambda pair: pair[0] != pair[1]))
        signal = np.mean([channels[name].signal for name in self.filters], axis=0)
        columns = image_coupling.measure(
            image_pair, closed_form, signal, powers, self.accuracy.target, cache
        )
        return None if columns is None else (image_pair, [columns])

    def _pair(self, channels: Channels) -> _Pair:
        spectra, wanted = between(*channels), set(self.layout.spectra)
        return _Pair(
            channels,
            tuple(spectrum.plain for spectrum in spectra if spectrum in wanted),
            self.observation.spectrum_transfer[self.observation.fields.rows(spectra)],
            self.scales[channels[0]] * self.scales[channels[1]] if self.scales else None,
        )

    def _powers(self, pair: Channels) -> PairPowers:
        observation = self.observation

        def power(name: str) -> Array:
            """Return a channel's spectra of signal plus noise, for Knox's formula.

            The noise is its mean pseudo-spectrum divided by the mean square of the pixel weight.
            """
            channel, filter = observation.channels[name], _local(self.filters[name])
            noise = self.cache.once(local_noise, filter, channel.noise, channel.grid)
            by_spin = channel.grid.sky_mean(np.atleast_2d(self.weights[name]) ** 2)
            noise = noise / [[by_spin[-spectrum.first.polarised]] for spectrum in SPECTRA]
            noise = np.pad(noise, [(0, 0), (0, observation.lmax - filter.lmax)], "edge")
            return TEB.nine(channel.signal + noise, "", "")

        signal = observation.fields.nine(observation.signal, *pair)
        return PairPowers(signal, (power(pair[0]), power(pair[1])), self._sky_fraction(pair))

    def _sky_fraction(self, pair: Channels) -> float:
        both = np.atleast_2d(self.weights[pair[0]] * self.weights[pair[1]])
        sky_mean = self.observation.grid.sky_mean
        return float(f"{np.min(sky_mean(both) ** 2 / sky_mean(both**2).clip(1e-300)):.3g}")


def needs_probes(observation: ObservationModel, channels: Iterable[str]) -> bool:
    """Return whether PCL's mode-coupling matrices between some channels have no closed form."""
    return bool(observation.grid.image_window) or any(
        observation.channels[name].map_filter for name in channels
    )


def error_samples(observation: ObservationModel) -> int:
    """Return how many samples of the error of PCL's mean band powers are kept."""
    return MEAN_SAMPLES if needs_probes(observation, observation.channels) else 0


def mean_window_power(observation: ObservationModel) -> Array:
    """Return, for each l, the mean share of the signal's power that CAR's pixel window leaves.

    It is 1 on HEALPix, whose window is part of the beam. Only approximations may use it.
    """
    grid, lmax = observation.grid, observation.lmax
    return grid.mean_window(lmax)[0] ** 2 if grid.image_window else np.ones(lmax + 1)


def _local(filter: LocalFilter | FilterWithFit) -> LocalFilter:
    """Return a PCL filter (maps to modes) without the step that subtracts fitted templates."""
    return filter.inner if isinstance(filter, FilterWithFit) else filter


def among(spectra: Spectra, coupling: BlockMatrix) -> BlockMatrix:
    """Reduce a mode-coupling matrix of nine spectra to the six of a single channel, if needed.

    If `spectra` holds all nine, the matrix is returned unchanged.
    """
    return coupling if spectra == NINE else coupling.over(SPECTRA).by_all_pairs(TEB)


@step("PCL coupling", version=1)
def _coupling(first: LocalFilter, second: LocalFilter | None, lmax: int) -> Coupling:
    """Return the mode-coupling matrix between two channels' PCL filters.

    If `second` is None, it is the matrix of the channel `first` with itself.
    """
    return first.cross_coupling(second, lmax) if second else first.coupling(lmax)


@step("PCL binned coupling", version=1)
def _binned_coupling(
    coupling: Coupling, sides: Sequence[BlockMatrix | None], bands: Bands
) -> BlockMatrix:
    """Return the mode-coupling matrix with its rows summed over each band.

    `sides` holds the corrections for the templates that are subtracted from the two maps, if any.
    """
    changes = [among(coupling.spectra, term) for term in coupling_change(sides)]
    return total([coupling.binned(bands), *changes])


@step("PCL coupled signal", version=1, shapes_samples=False)
def _coupled_signal(coupling: Coupling, signals: Array) -> Array:
    """Return the mean pseudo-spectra of `signals`, with shape (pair of channels, spectrum, l)."""
    return coupling.apply(signals)


@step("PCL decoupling", version=1)
def _solve(
    coupling: Coupling, binned: BlockMatrix, bands: Bands, pairs: Sequence[_Pair]
) -> tuple[_Decoupled, ...]:
    """Return PCL's decoupling matrix and band window functions for each pair of channels."""

    def binned_in(trial: Bands) -> BlockMatrix:
        return binned if trial.edges == bands.edges else coupling.binned(trial)

    decoupled = []
    for pair in pairs:
        with about(channels_in_words(*pair.channels)):
            inverse = _inverse(pair, binned_in, bands)
        windows = (inverse @ binned).scale_columns(pair.beams)
        decoupled.append(_Decoupled(bands.spread(inverse), windows))
    return tuple(decoupled)


@step("PCL decoupling through a filter", version=1)
def _solve_filtered(
    filters: FilterPair,
    rounds: Sequence[SomeColumns],
    unfiltered: BlockMatrix,
    pairs: Sequence[_Pair],
) -> _Probed:
    """Compute PCL's decoupling matrix and windows from a measured mode-coupling matrix.

    `rounds` holds successive estimates, from random probe vectors, of the matrix that includes the
    map-maker's filter and CAR's pixel window. `unfiltered` is the binned matrix without the two.
    The result also holds their transfer function.
    """
    bands, flat = filters.rows, response_to_flat(unfiltered)
    binned, *samples = (
        among(unfiltered.rows, matrix) for matrix in merged_columns(filters, rounds)
    )
    if filters.has_independent_columns:
        squares = response_to_flat(total(sample.map(np.square) for sample in samples))
    else:
        squares = np.sum([response_to_flat(sample) ** 2 for sample in samples], axis=0)
    transfer = np.array([response_to_flat(binned), np.sqrt(squares)])
    transfer = np.divide(transfer, flat, out=0 * transfer, where=flat != 0)
    is_filtered = any(isinstance(filter, Composed) for filter in (filters.first, filters.second))
    decoupled = []
    for pair in pairs:
        with about(channels_in_words(*pair.channels)):
            if is_filtered and pair.factor is None:
                require_enough_left(binned, flat, bands)
            inverse = _inverse(pair, partial(bands.merge_rows, binned), bands)
        windows = (inverse @ binned).scale_columns(pair.beams)
        error = calibration.windows_error(inverse, samples, pair.beams)
        decoupled.append(_Decoupled(bands.spread(inverse), windows, inverse, error))
    return _Probed(tuple(decoupled), transfer)


def response_to_flat(coupling: BlockMatrix) -> Array:
    """Return the binned pseudo-spectra of a sky with C_l = 1 at all l >= 2.

    The result has the shape (spectrum, band). Mixing between spectra, such as EE into BB, is
    ignored.
    """
    zero = np.zeros(coupling.shape)
    diagonal = (coupling.blocks.get((spectrum, spectrum), zero) for spectrum in coupling.rows)
    return np.array([block[:, 2:].sum(axis=1) for block in diagonal])


def _inverse(pair: _Pair, binned: Binned, bands: Bands) -> BlockMatrix:
    """Return the matrix that turns binned pseudo-spectra into the wanted band powers.

    It is the inverse of the binned mode-coupling matrix, with the beams. With deconvolve = false,
    it is just a constant factor.
    """
    if pair.factor is not None:
        spectra = NINE[: len(pair.beams)]
        return BlockMatrix.diagonal(pair.factor * np.eye(len(bands)), spectra).over(pair.wanted)
    return decoupling(binned, pair.beams, bands).over(pair.wanted)
