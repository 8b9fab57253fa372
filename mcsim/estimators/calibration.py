"""Computes band windows and noise bias numerically, for estimators that have no formula for them.

These are PCL on maps that a map-maker has filtered, and iterative QML. If there are few harmonic
modes, each mode is sent through the estimator, and the result is exact. Otherwise random probe
vectors are sent instead. Vectors are added until the error of each mean band power is below
`window_accuracy` times its sigma. The true sigma is not yet known, so Knox's formula is used.

`mcsim.filters.probed_response` applies the estimators' filters to the vectors.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.cache import SetupCache, step
from mcsim.filters import probed_response, response, tuning
from mcsim.filters.base import Filter, fields_of
from mcsim.filters.probed_response import MEAN_SAMPLES, FilterPair, ProbedSignal, noise_draws
from mcsim.filters.response import FilteredChannels
from mcsim.observation.map_pairs import MapPairs
from mcsim.observation.model import ChannelModel
from mcsim.observation.noise.terms import NoiseModel
from mcsim.sphere.bands import Bands
from mcsim.sphere.labels import NINE, TEB, Spectrum, between
from mcsim.sphere.matrix import BlockMatrix, SomeColumns, total
from mcsim.sphere.modes import mode_count
from mcsim.sphere.probes import more_groups, next_odd_prime, refine, rounded_groups, split_samples

_FIRST_GROUPS = 3  # the groups of modes at each l, in the first estimate of PCL's coupling
_ELLS_TOGETHER = 16  # errors are summed over this many l, as one l's can be small by chance
# A range of l gets more vectors if it adds at least this fraction of what the worst range adds to a
# band's squared error.
_MAIN_SHARE = 0.3
_MODES_PROBED = 1000  # a band's groups times its observed modes; gives QML's window shapes to 3%
_MOST_LATTICES = 5000


@dataclass(frozen=True)
class WindowAccuracy:
    """How accurately to estimate band windows with random probe vectors.

    By default, a small problem is summed exactly over every mode. If the user sets
    `window_accuracy`, random probe vectors are always used.
    """

    target: float  # the allowed error of a band's mean, in units of its sigma
    most_exact_modes: int = 0  # up to this many modes, the exact sum is faster than random vectors

    @classmethod
    def of_pcl(cls, stated: float | None) -> "WindowAccuracy":
        """Return the accuracy of PCL's windows.

        `stated` is the user's `window_accuracy`, or None for the default.
        """
        return cls(stated) if stated else cls(0.02, 5000)

    @classmethod
    def of_iterative_qml(cls, stated: float | None) -> "WindowAccuracy":
        """Return the accuracy of iterative QML's windows.

        `stated` is the user's `window_accuracy`, or None for the default.
        """
        return cls(stated) if stated else cls(0.025, 1200)

    def is_exact(self, lmax: int) -> bool:
        """Return whether the windows are summed exactly over every mode up to `lmax`."""
        return mode_count(lmax) <= self.most_exact_modes

    def noise_draws(self, noise_share: float = 1.0) -> int:
        """Return how many noise maps must be simulated to measure the noise bias.

        `noise_share` is the fraction of a band's power that is noise.
        """
        return math.ceil((self.target / noise_share) ** -2)

    @property
    def first_lattices(self) -> int:
        """The number of lattices with which iterative QML first tries to normalise its windows.

        The sky's harmonic modes are divided into sparse sets, called lattices. QML's mean response
        to the signal is measured on simulated skies that each contain only one lattice. More
        lattices give a smaller error.
        """
        return next_odd_prime(math.ceil(0.5 * self.target**-1.5))


@dataclass(frozen=True)
class Calibration:
    """The errors of an estimator's windows and mean band powers, due to random probe vectors."""

    # The shape is (spectrum, band, sample). The squares add up to each mean's squared error.
    mean_errors: Array
    windows_error: BlockMatrix | None = None  # the rms error of each entry of the windows
    # The transfer function of the map-maker's filter, and its error: shape (2, spectrum, band).
    transfer: Array | None = None

    @property
    def expected_error(self) -> Array:
        """The rms error of the mean band powers, with shape (spectrum, band)."""
        return np.sqrt(np.sum(self.mean_errors**2, axis=2))


def windows_error(
    inverse: BlockMatrix, samples: Iterable[BlockMatrix], beams: Array
) -> BlockMatrix:
    """Return the rms error of each entry of the band window functions.

    The window functions are `inverse` times the binned mode-coupling matrix times `beams`. That
    matrix is estimated with random vectors, and `samples` holds random realisations of its error.
    """
    squares = total((inverse @ sample).map(np.square) for sample in samples)
    return squares.map(np.sqrt).scale_columns(np.abs(beams))


def _mean_and_errors(sets: Array) -> tuple[Array, Array]:
    """Return the mean of `sets` over the last axis, and each entry's deviation from that mean.

    The deviations are scaled so that their squares add up to the squared standard error of the
    mean.
    """
    mean = sets.mean(axis=-1)
    return mean, (sets - mean[..., None]) / np.sqrt(MEAN_SAMPLES * (MEAN_SAMPLES - 1))


class PairPowers(NamedTuple):
    """The inputs of Knox's formula for a pair of channels: their spectra and the sky fraction.

    Each array holds the nine spectra of T, E and B, with shape (9, l).
    """

    signal: Array  # between the two channels
    powers: tuple[Array, Array]  # the signal plus the noise, within each channel
    sky_fraction: float


def knox_variances(coupling: BlockMatrix, pair: PairPowers, bands: Bands) -> Array:
    """Return C_aa C_bb over the observed modes of each band, for the nine pseudo-spectra ab.

    This is Knox's formula without its term C_ab², so it errs on the low side.
    """
    autos = [
        [NINE.index(Spectrum(field, field)) for field in side] for side in zip(*NINE, strict=True)
    ]
    first, second = (
        coupling.apply(power)[rows] for power, rows in zip(pair.powers, autos, strict=True)
    )
    return first * second / (bands.modes * pair.sky_fraction).clip(1)


def pcl_coupling(
    filters: FilterPair, pairs: Sequence[PairPowers], accuracy: WindowAccuracy, cache: SetupCache
) -> list[SomeColumns]:
    """Estimate PCL's mode-coupling matrix after a map-maker's filter, with random probe vectors.

    The estimate is repeated with more vectors until the mean band powers meet `accuracy` for every
    pair of channels in `pairs`. Returns the columns of the matrix that each repetition computed.
    """
    modes = filters.columns.modes
    by_modes = accuracy.is_exact(filters.lmax) | (modes <= 4 * _FIRST_GROUPS)
    _, rounds = refine(
        np.where(by_modes, modes, _FIRST_GROUPS),
        lambda groups: cache.gather(probed_response.probe_columns, filters, groups),
        lambda rounds, groups: cache.once(
            _next_round, filters, rounds, groups, pairs, accuracy.target
        ),
    )
    return rounds


def _by_multipole(matrix: BlockMatrix, signal: Array) -> Array:
    """Return each multipole's contribution to the product of `matrix` and the spectra `signal`.

    The result has the shape (spectrum, band, l). Its sum over l is the product.
    """
    terms = np.zeros((len(matrix.rows), *matrix.shape))
    for row, column, block in matrix.numbered():
        terms[row] += block * signal[column]
    return terms


@step("error of the mean pseudo-spectra", version=1, shapes_samples=False)
def pcl_mean_errors(filters: FilterPair, rounds: Sequence[SomeColumns], signals: Array) -> Array:
    """Propagate the error of an estimated mode-coupling matrix to the mean binned pseudo-spectra.

    `signals` holds the sky's spectra, with shape (pair of channels, 9, l). The result has the shape
    (pair of channels, 9, band, sample). Its squares, summed over the samples, estimate each squared
    error.
    """
    _, *samples = probed_response.merged_columns(filters, rounds)

    def errors(signal: Array) -> Array:
        if filters.has_independent_columns:
            terms = np.concatenate([_by_multipole(sample, signal) for sample in samples], axis=2)
        else:
            terms = np.stack([sample.apply(signal) for sample in samples], axis=2)
        # The terms are independent, so adding them into fewer samples keeps the total variance.
        return terms @ np.eye(MEAN_SAMPLES)[np.arange(terms.shape[2]) % MEAN_SAMPLES]

    return np.array(list(map(errors, signals)))


@step("allocation of window probes", version=1)
def _next_round(
    filters: FilterPair,
    rounds: Sequence[SomeColumns],
    groups: Array,
    pairs: Sequence[PairPowers],
    accuracy: float,
) -> Array:
    """Decide which columns of PCL's mode-coupling matrix must be estimated more accurately.

    Each column belongs to one multipole. Its modes are divided into groups, which are probed with
    random vectors, and more groups give a smaller error. `rounds` holds the estimates made so far.
    Returns the new number of groups for each multipole, or 0 where the error is already small
    enough.
    """
    coupling, *samples = probed_response.merged_columns(filters, rounds)
    starts = np.arange(0, filters.lmax + 1, _ELLS_TOGETHER)
    excess = np.zeros(len(starts))
    for pair in pairs:
        allowed = accuracy**2 * knox_variances(coupling, pair, filters.rows)
        squares = np.sum([_by_multipole(sample, pair.signal) ** 2 for sample in samples], axis=0)
        parts = np.add.reduceat(squares, starts, axis=2)
        ratio = np.divide(parts.sum(axis=2), allowed, out=0 * allowed, where=allowed > 0)
        blamed = parts >= _MAIN_SHARE * parts.max(axis=2, keepdims=True)
        excess = np.maximum(excess, (np.sqrt(ratio)[..., None] * blamed).max(axis=(0, 1)))
    excess_by_ell = np.repeat(excess, _ELLS_TOGETHER)[: filters.lmax + 1]
    return more_groups(filters.columns, groups, excess_by_ell)


def pcl_noise(
    filter: Filter,
    noise: NoiseModel,
    channel: ChannelModel,
    accuracy: WindowAccuracy,
    has_adjoint: bool,
    cache: SetupCache,
) -> tuple[Array, Array | float]:
    """Return PCL's noise bias for maps that a map-maker has filtered, and its error.

    The bias is the mean pseudo-spectra of the noise, with shape (spectrum, l). If the bias is
    summed over every mode, the error is 0. If it is simulated, the error is an array of random
    samples.
    """
    count = accuracy.noise_draws()
    if has_adjoint and (accuracy.is_exact(filter.lmax) or mode_count(filter.lmax) <= count):
        return cache.gather(response.noise_by_modes, filter, noise, channel.grid), 0.0
    return _mean_and_errors(
        cache.gather(noise_draws, filter, noise, channel.grid, channel.precision, count)
    )


class QmlResponse(NamedTuple):
    """The mean binned spectra of QML-filtered maps, as a linear function of the sky's spectra.

    The mean is `coupling` times the sky's spectra, plus `offset`.
    """

    coupling: BlockMatrix
    coupling_samples: list[BlockMatrix]  # random realisations of the error of `coupling`
    offset: Array  # the noise bias plus `missed`, with shape (spectrum, band)
    mean_errors: Array | None = None  # shape (spectrum, band, sample), or None if the mean is exact
    lattices: int = 0  # the number of sparse sets of modes on which the signal was measured
    missed: Array | None = None  # the signal's measured spectra minus those that `coupling` gives


def shape_groups(bands: Bands, sky_fraction: float) -> Array:
    """Return, for each band, the number of groups of modes used to estimate QML's windows.

    A band's harmonic modes are divided into groups, and each group gets its own random probe
    vectors. These numbers are enough to find the shape of each window. Its normalisation is
    measured separately.
    """
    wanted = (_MODES_PROBED / (bands.modes * sky_fraction)).clip(3)
    return rounded_groups(wanted, bands.modes, by_modes_from=1 / 3)


def qml_response(
    channels: FilteredChannels,
    bands: Bands,
    map_pairs: MapPairs,
    accuracy: WindowAccuracy,
    stored_lattices: int,
    cache: SetupCache,
) -> QmlResponse:
    """Compute the binned mode-coupling matrix and the noise bias of iterative QML.

    With few harmonic modes, both are summed exactly over every mode. Otherwise the noise bias is
    simulated, and the matrix is estimated with random probe vectors. The matrix is then normalised
    on simulated skies that each contain one sparse set of modes, called a lattice.
    `stored_lattices` is the number of lattices that an earlier run used, or 0 to choose the number.
    """
    observation, is_exact = channels.observation, accuracy.is_exact(bands.lmax)
    groups = bands.modes if is_exact else shape_groups(bands, observation.sky_fraction)
    rows = cache.gather(probed_response.probe_rows, channels, bands, groups, map_pairs)
    coupling, *samples = (matrix.T for matrix in split_samples(rows.coupling, len(bands)))
    if is_exact:
        return QmlResponse(coupling, samples, rows.noise)
    noise, errors = _qml_noise(channels, bands, map_pairs, accuracy, cache)
    if not map_pairs.signal_share:
        return QmlResponse(coupling, samples, noise, errors)
    lattices = stored_lattices or accuracy.first_lattices
    while True:
        signal = cache.gather(probed_response.probe_signal, channels, bands, lattices)
        excess = _worst_error(channels, bands, signal) / accuracy.target
        if stored_lattices or excess <= 1.3 or lattices >= _MOST_LATTICES:
            break
        wanted = lattices * 2 ** math.ceil(1.5 * math.log2(excess))
        lattices = next_odd_prime(min(wanted, _MOST_LATTICES))
    coupling = _rescaled(coupling, signal.mean, channels)
    missed = signal.mean.sum(axis=0) - coupling.apply(observation.signal)
    return QmlResponse(coupling, samples, noise + missed, errors + signal.samples, lattices, missed)


def _qml_noise(
    channels: FilteredChannels,
    bands: Bands,
    map_pairs: MapPairs,
    accuracy: WindowAccuracy,
    cache: SetupCache,
) -> tuple[Array, Array]:
    """Simulate QML's binned noise bias, and return it with samples of its error.

    Fewer noise maps are drawn if the noise is a small part of the power.
    """
    fields = channels.observation.fields
    sets = np.zeros((len(fields.spectra), len(bands), MEAN_SAMPLES))
    for name, filter in channels.filters.items():
        channel, share = channels.observation.channels[name], 1.0
        if map_pairs.signal_share and not channel.noise.correlated:
            used = [TEB.index(field) for field in fields_of(filter)]
            share = round(_noise_shares(channel)[used, bands.edges[0] : bands.lmax + 1].max(), 1)
        count = accuracy.noise_draws(max(share, 0.1))
        for factor, part in map_pairs.noise_in_mean(channel.noise):
            spectra = cache.gather(
                noise_draws, filter, part, channel.grid, channel.precision, count
            )
            binned = np.array([bands.matrix @ spectrum for spectrum in spectra])
            sets[fields.rows(between(name, name))] += factor * binned
    return _mean_and_errors(sets)


def _noise_shares(channel: ChannelModel) -> Array:
    """Return about what fraction of the power is white noise, with shape (field, l)."""
    signal, white = tuning.auto_spectra(channel), channel.noise.within_pixels
    if white is None:
        return np.zeros(signal.shape)
    t, p = np.square(white.median_sigmas(channel.kept, channel.grid)) * channel.grid.mean_area
    noise = np.array([[t], [p], [p]])
    return np.divide(noise, signal + noise, out=np.zeros(signal.shape), where=noise > 0)


def _worst_error(channels: FilteredChannels, bands: Bands, signal: ProbedSignal) -> float:
    """Return the largest Monte-Carlo error in QML's mean response to the signal.

    `signal` holds the mean binned spectra of the QML-filtered signal, as measured on test skies.
    The maximum is over the bands of TT, EE and BB, in units of each band's sigma from Knox's
    formula.
    """
    observation, mean, worst = channels.observation, signal.mean.sum(axis=0), 0.0
    for name, filter in channels.filters.items():
        channel = observation.channels[name]
        scatter = np.sqrt(2 / (bands.modes * channel.sky_fraction).clip(1))
        shares = 1 - _noise_shares(channel)[:, bands.centres.astype(int)]
        for field in fields_of(filter):
            row = observation.fields.row(field.of(name), field.of(name))
            error = np.linalg.norm(signal.samples[row], axis=1) * shares[TEB.index(field)]
            sigma = mean[row] * scatter
            worst = max(worst, np.divide(error, sigma, out=0 * sigma, where=sigma > 0).max())
    return worst


def _rescaled(coupling: BlockMatrix, measured: Array, channels: FilteredChannels) -> BlockMatrix:
    """Rescale QML's mode-coupling matrix so that it predicts the `measured` TT, EE and BB.

    `measured` holds the mean binned spectra of the QML-filtered signal. It has two parts, one from
    the sky's T and E and one from the sky's B. For each part, each field has a gain, which is the
    square root of its measured power over its predicted power. The rows of the spectrum XY are
    multiplied by the gains of X and Y.
    """
    fields, roots = channels.observation.fields, probed_response.signal_roots(channels.observation)
    first, second = np.transpose(fields.pairs)
    signals = np.einsum("flsp,flsp->fsl", roots[:, :, first], roots[:, :, second])
    predicted = np.array([coupling.apply(signal) for signal in signals])
    are_known = (predicted > 0) & (measured > 0)
    gains = np.sqrt(np.divide(measured, predicted, out=np.ones(measured.shape), where=are_known))

    def gain(row: Spectrum, column: Spectrum) -> Array:
        autos = [Spectrum(field, field).of(*row.channels) for field in row]
        return gains[[*map(probed_response.family, column)], fields.rows(autos)].prod(axis=0)[
            :, None
        ]

    return replace(
        coupling, blocks={place: gain(*place) * block for place, block in coupling.blocks.items()}
    )
