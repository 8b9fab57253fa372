"""PCL's coupling and noise bias for maps that have been through a filter, each with its error.

No closed form gives them. They are exact where the sky has few modes. Otherwise random probes stand
for the modes, and more are used wherever the error that they leave in a band's mean is too large.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcsim.base.arrays import Array, Arrays
from mcsim.base.cache import SetupCache, step
from mcsim.covariance import allocation
from mcsim.filters import forward, response
from mcsim.filters.base import Filter
from mcsim.filters.forward import NOISE_SAMPLES, Probed
from mcsim.observation.model import ChannelModel
from mcsim.observation.noise.terms import NoiseModel
from mcsim.sphere.labels import NINE, Spectrum
from mcsim.sphere.matrix import BlockMatrix
from mcsim.sphere.modes import mode_count

USUAL_ACCURACY = 0.02  # of a band's sigma
FEW_MODES = 5000  # so many cost no more than the probes for that accuracy
_FIRST_GROUPS = 3
_ALIKE = 16  # so many multipoles are refined together, so that none passes by chance
_MAIN_SHARE = 0.3  # of the largest part of a band's error


@dataclass(frozen=True)
class Calibration:
    """How well an estimator knows a response that has no closed form."""

    mean_errors: Array  # (spectrum, band, sample): their squares add up to the mean's squared error
    windows_error: BlockMatrix | None = None  # the rms error of each entry
    transfer: Array | None = None  # (value and error, spectrum, band)

    @property
    def expected_error(self) -> Array:
        return np.sqrt(np.sum(self.mean_errors**2, axis=2))


class Judged(NamedTuple):
    """A pair of channels, by which the error of a coupling is judged. Spectra are (nine, l)."""

    signal: Array
    powers: tuple[Array, Array]  # each channel's own signal and noise
    sky_fraction: float


def is_by_modes(lmax: int, accuracy: float | None) -> bool:
    """Whether the coupling is exact, for this value of the key `window_accuracy`."""
    return accuracy is None and mode_count(lmax) <= FEW_MODES


def probed_rounds(
    wanted: Probed, pairs: Sequence[Judged], accuracy: float | None, cache: SetupCache
) -> list[Arrays]:
    """The rounds of `forward.columns`, of which the last leaves a small enough error."""
    modes, rounds = wanted.columns.modes, []
    by_modes = is_by_modes(wanted.lmax, accuracy) | (modes <= 4 * _FIRST_GROUPS)
    groups = again = np.where(by_modes, modes, _FIRST_GROUPS)
    while again.any():
        groups = np.maximum(groups, again)
        rounds.append(cache.gather(forward.columns, wanted, again))
        asked = wanted, rounds, groups, pairs, accuracy or USUAL_ACCURACY
        again = cache.once(_next_round, *asked)["groups"]
    return rounds


def by_multipole(sample: BlockMatrix, signal: Array) -> Array:
    """What each multipole of a sky adds to a matrix's product with it, as (spectrum, band, l)."""
    terms = np.zeros((len(sample.rows), *sample.shape))
    for row, column, block in sample.numbered():
        terms[row] += block * signal[column]
    return terms


def mean_errors(samples: Sequence[BlockMatrix], signal: Array) -> Array:
    """The errors of the columns are independent, and are dealt out to `NOISE_SAMPLES` sums."""
    terms = np.concatenate([by_multipole(sample, signal) for sample in samples], axis=2)
    return terms @ np.eye(NOISE_SAMPLES)[np.arange(terms.shape[2]) % NOISE_SAMPLES]


@step("allocation of window probes", version=1)
def _next_round(
    wanted: Probed,
    rounds: Sequence[Arrays],
    groups: Array,
    pairs: Sequence[Judged],
    accuracy: float,
) -> Arrays:
    """The "groups" of the multipoles that must be probed again, and 0 for the others.

    Knox's formula stands for a band's sigma, which is not known yet.
    """
    coupling, *samples = forward.merged(wanted, rounds)
    starts = np.arange(0, wanted.lmax + 1, _ALIKE)
    excess = np.zeros(len(starts))
    for pair in pairs:
        first, second = (
            coupling.apply(power)[[NINE.index(Spectrum(one[side], one[side])) for one in NINE]]
            for side, power in enumerate(pair.powers)
        )
        allowed = accuracy**2 * first * second / (wanted.rows.modes * pair.sky_fraction).clip(1)
        squares = np.sum([by_multipole(sample, pair.signal) ** 2 for sample in samples], axis=0)
        parts = np.add.reduceat(squares, starts, axis=2)
        ratio = np.divide(parts.sum(axis=2), allowed, out=0 * allowed, where=allowed > 0)
        blamed = parts >= _MAIN_SHARE * parts.max(axis=2, keepdims=True)
        excess = np.maximum(excess, (np.sqrt(ratio)[..., None] * blamed).max(axis=(0, 1)))
    each = np.repeat(excess, _ALIKE)[: wanted.lmax + 1]
    return {"groups": allocation.more_groups(wanted.columns, groups, each)}


def noise_draws(accuracy: float | None) -> int:
    """The mean of n draws has an error of at most sigma over the root of n."""
    return math.ceil((accuracy or USUAL_ACCURACY) ** -2)


def noise_power(
    filter: Filter,
    noise: NoiseModel,
    channel: ChannelModel,
    accuracy: float | None,
    has_adjoint: bool,
    cache: SetupCache,
) -> tuple[Array, Array | float]:
    """The mean spectra (spectrum, l) of filtered noise, and the samples of their error."""
    count = noise_draws(accuracy)
    if has_adjoint and (is_by_modes(filter.lmax, accuracy) or mode_count(filter.lmax) <= count):
        return cache.gather(response.noise_by_modes, filter, noise, channel.nside)["power"], 0.0
    asked = filter, noise, channel.nside, channel.precision, count
    return mean_and_errors(cache.gather(forward.noise_draws, *asked)["spectra"])


def mean_and_errors(sets: Array) -> tuple[Array, Array]:
    """The mean over the last axis, and samples of its error along that axis."""
    mean = sets.mean(axis=-1)
    return mean, (sets - mean[..., None]) / np.sqrt(NOISE_SAMPLES * (NOISE_SAMPLES - 1))
