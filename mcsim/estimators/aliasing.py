"""What a real sky's power beyond the band limit does to band powers, and which are withheld.

A few skies go through the estimator three times, with the same noise n: as the model's sky s, and
as a real sky with each sign of its part e beyond the band limit. With Q the band powers and r the
real sky's part within the limit,

    shift = mean of (Q(r + e + n) + Q(r - e + n)) / 2 - Q(s + n).

The two signs cancel the term between e and the rest, which has no mean, and which gives most of
the variance that e adds. Sigma is the scatter of more skies of the model.

A fine grid can afford only one sky, and Knox's formula gives a lower bound on sigma. There the part
of the shift that e gives is judged apart from the whole, which includes the shapes of the pixels.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mcsim import backends
from mcsim.base.arrays import Array, Arrays, read_only
from mcsim.base.cache import SetupCache, Tasks, step
from mcsim.base.fingerprint import fingerprint
from mcsim.estimators.base import BuiltEstimator, EstimatorConfig
from mcsim.estimators.combination import Combination, combine, leaves
from mcsim.estimators.noise_maps import Measuring
from mcsim.estimators.quadratic import Quadratic
from mcsim.grids import healpix
from mcsim.observation.batch import Batch
from mcsim.observation.cost import Work
from mcsim.observation.model import ChannelModel
from mcsim.observation.real_sky import LAST_NSIDE_OF_MANY_SKIES, SEED, WIDTH, RealSky, SkyMaps
from mcsim.observation.simulator import Simulator
from mcsim.observation.streams import Stream
from mcsim.sphere import modes, transforms
from mcsim.sphere.labels import TEB, between

MOST_SHIFT = 0.3  # of sigma
MOST_GROWTH = 0.05  # of sigma
MOST_WHOLE_SHIFT = 0.4  # of the lower bound on sigma, on a fine grid

_MODEL_SKIES_PER_REAL_ONE = 4
_SMOOTHED_BANDS = 5


class Aliasing(NamedTuple):
    """What a real sky does to each band power (spectrum, band), in units of its sigma."""

    shift: Array  # of its mean
    growth: Array  # of its sigma
    excess: Array  # the shift in µK², before any smoothing
    withheld: Array


def predicted(estimator: BuiltEstimator, sky: RealSky, cache: SetupCache) -> Aliasing:
    """Predict the effect on an estimator. A difference of splits has none, as the sky cancels."""
    sees_sky = any(block.any() for block in estimator.windows.blocks.values())
    if estimator.spec.config.reads_input_spectra or not sees_sky:
        zeros = np.zeros(estimator.layout.shape)
        return Aliasing(zeros, zeros, zeros, read_only(zeros > 0))
    ideal, plus, minus = (_powers(estimator, sky, cache, key) for key in ("ideal", "plus", "minus"))
    even, odd = (plus + minus) / 2 - ideal, (plus - minus) / 2
    if sky.batch_width == 1:
        aliased = np.max([_trials_of(leaf, sky, cache)["aliased"] for leaf in leaves(estimator)], 0)
        variance = _knox_variance(estimator, 0 * aliased)
        added = _knox_variance(estimator, aliased) - variance
        if estimator.spec.config.is_null_test:  # most of the aliased power cancels there too
            added = ndimage.uniform_filter1d(odd[..., 0] ** 2, _SMOOTHED_BANDS, mode="nearest")
        beyond = (plus + minus) / 2 - _powers(estimator, sky, cache, "within")
        shift, by_beyond = (_smoothed(_over(x[..., 0], np.sqrt(variance))) for x in (even, beyond))
        is_biased = (np.abs(by_beyond) > MOST_SHIFT) | (np.abs(shift) > MOST_WHOLE_SHIFT)
    else:
        skies = np.concatenate([ideal, _powers(estimator, sky, cache, "model")], axis=2)
        variance = np.var(skies, axis=2, ddof=1)
        added = np.var(even, axis=2, ddof=1) + np.mean(odd**2, axis=2)
        shift = _over(even.mean(axis=2), np.sqrt(variance))
        is_biased = np.abs(shift) > MOST_SHIFT
    growth = np.sqrt(1 + _over(added, variance)) - 1
    return Aliasing(shift, growth, even.mean(axis=2), read_only(is_biased | (growth > MOST_GROWTH)))


def _smoothed(shifts: Array) -> Array:
    """A running median takes out the scatter of one sky, and leaves a steady rise as it is."""
    return ndimage.median_filter(shifts, (1, _SMOOTHED_BANDS), mode="nearest")


def work_of_trials(config: EstimatorConfig, nside: int, drawing: Work, measuring: Work) -> Work:
    """About what the prediction takes, given the work of drawing a signal and of the rest."""
    one_sky = drawing * 20 + measuring * 3
    if nside > LAST_NSIDE_OF_MANY_SKIES:
        return one_sky * 4  # a map alone is so many times slower than one of a batch
    of_model = (drawing + measuring) * _MODEL_SKIES_PER_REAL_ONE
    return (one_sky + of_model) * (WIDTH * _batch_count(config, nside))


def _batch_count(config: EstimatorConfig, nside: int) -> int:
    """QML gets more, as a few pixels at the poles can rule its shift in BB."""
    if nside > LAST_NSIDE_OF_MANY_SKIES:
        return 1
    return (1 if nside == LAST_NSIDE_OF_MANY_SKIES else 2) * (3 if config.kind == "qml" else 1)


def _over(values: Array, scale: Array) -> Array:
    """A ratio that is infinite where a band power has no scatter and yet is moved."""
    return np.divide(values, scale, out=np.where(values == 0, 0, np.inf), where=scale > 0)


def _powers(estimator: BuiltEstimator, sky: RealSky, cache: SetupCache, key: str) -> Array:
    """The band powers (spectrum, band, sky) of one kind of trial sky."""
    if isinstance(estimator, Combination):
        inputs = {name: _powers(each, sky, cache, key) for name, each in estimator.inputs.items()}
        count = min(powers.shape[2] for powers in inputs.values())
        return combine(estimator.weights, {name: x[..., :count] for name, x in inputs.items()})
    return _trials_of(estimator, sky, cache)[key]


def _trials_of(estimator: BuiltEstimator, sky: RealSky, cache: SetupCache) -> Arrays:
    if isinstance(estimator, Quadratic):
        identity = fingerprint((estimator.form, estimator.observation))  # a noise bias cancels
        return cache.gather(_trials, Measuring(estimator, identity), sky)
    parts = {"spec": estimator.spec, "observation": estimator.observation}
    stand_in = _OverSkyFraction(windows=estimator.windows, **parts)  # type: ignore[arg-type]
    identity = fingerprint((estimator.windows, estimator.observation))
    return cache.gather(_trials, Measuring(stand_in, identity), sky)


@step("power beyond the band limit", version=1, shapes_samples=False)
def _trials(measuring: Measuring, sky: RealSky) -> Tasks[Arrays]:
    """The band powers of the skies "ideal", "plus" and "minus", and of more skies of the "model".

    A fine grid has none of the last. It has the real sky's part "within" the limit, and the spectra
    of the part beyond it as "aliased".
    """
    estimator, width = measuring.estimator, sky.batch_width
    is_fine = width == 1

    def work(task: int) -> Arrays:
        # The processor does this on any back end, so that all withhold the same bands.
        with backends.using(backends.default()):
            stream = Stream(SEED, range(task * width, (task + 1) * width))
            powers = _real_and_ideal(estimator, sky, stream, is_fine)
            if not is_fine:
                powers["model"] = _of_model_skies(estimator, sky, task)
            backends.current().release()
        return powers

    def combine(pieces: Iterator[Arrays]) -> Arrays:
        every = list(pieces)
        return {key: np.concatenate([piece[key] for piece in every], -1) for key in every[0]}

    return Tasks(_batch_count(estimator.spec.config, sky.nside), work, combine)


def _real_and_ideal(
    estimator: BuiltEstimator, sky: RealSky, stream: Stream, is_fine: bool
) -> Arrays:
    observation, width = estimator.observation, len(stream.indices)

    @lru_cache(maxsize=1)
    def signal(name: str) -> SkyMaps:
        channel = observation.channels[name]
        if is_fine and estimator.spec.config.is_null_test:  # rounding would pass for a shift
            channel = replace(channel, precision=np.dtype(np.float64))
        return sky.maps(name, channel, stream)

    def splits(sign: int | None, name: str) -> list[Array]:
        ideal, within, beyond = signal(name)
        maps = ideal if sign is None else within + sign * beyond
        return _observed(maps, observation.channels[name], stream.branch(f"noise of {name}"))

    signs = {"ideal": None, "plus": 1, "minus": -1} | ({"within": 0} if is_fine else {})
    batches = {
        key: Batch(partial(splits, sign), width, range(width)) for key, sign in signs.items()
    }
    aliased = np.zeros(observation.theory.shape)
    for name in estimator.layout.channels:
        for batch in batches.values():
            estimator.take_in(batch, name)
            batch.forget_maps()
        if is_fine:
            seen = _weighted_modes(estimator, name, signal(name).beyond)
            aliased[observation.fields.rows(between(name, name))] = modes.power(seen, seen)[..., 0]
    powers = {key: estimator.measure(batch) for key, batch in batches.items()}
    return powers | {"aliased": aliased} if is_fine else powers


def _weighted_modes(estimator: BuiltEstimator, channel: str, maps: Array) -> Array:
    """The modes of maps under an estimator's weight or mask, scaled to keep their power."""
    model = estimator.observation.channels[channel]
    weight = estimator.pixel_weights.get(channel, model.mask)
    weight = weight / weight.max()
    weight *= healpix.pixel_area(model.nside) / np.sqrt(np.mean(weight**2, axis=-1, keepdims=True))
    return transforms.adjoint(maps, model.lmax, weight)


def _observed(signal: Array, channel: ChannelModel, noise: Stream) -> list[Array]:
    """F (signal + noise), for each split."""
    copies = (backends.current().stack(signal, signal.dtype) for _ in range(channel.noise.splits))
    splits = [channel.noise.add_draw(x, noise.branch(n), n) for n, x in enumerate(copies)]
    return list(map(channel.map_filter.apply, splits)) if channel.map_filter else splits


def _of_model_skies(estimator: BuiltEstimator, sky: RealSky, task: int) -> Array:
    observation, count = estimator.observation, _MODEL_SKIES_PER_REAL_ONE * sky.batch_width
    within = [replace(c, spectra=c.spectra[:, : observation.lmax + 1]) for c in sky.components]
    batches = Simulator(observation, SEED + 1, within).batches(
        range(task * count, task * count + count)
    )
    return np.concatenate([estimator.measure(replace(b, indices=None)) for b in batches], axis=2)


def _knox_variance(estimator: BuiltEstimator, aliased: Array) -> Array:
    """A lower bound on the variance (spectrum, band), with these spectra added to the maps'.

    It is the sum over l of W² (C_aa C_bb + C_ab²) / ((2l + 1) f_sky), for the windows W.
    """
    observation, fields = estimator.observation, estimator.observation.fields
    power = np.zeros(aliased.shape) if estimator.spec.config.is_null_test else observation.signal
    power = power + aliased
    for name, channel in observation.channels.items():
        autos = [fields.row(field.of(name), field.of(name)) for field in TEB]
        power[autos] += channel.least_noise[:, None]
    power = power / observation.spectrum_transfer
    count = modes.multiplicity(observation.lmax) * max(map(_sky_fraction, leaves(estimator)))
    variance = np.zeros(estimator.layout.shape)
    for row, column, block in estimator.windows.numbered():
        a, b = estimator.windows.columns[column]
        products = power[fields.row(a, a)] * power[fields.row(b, b)] + power[fields.row(a, b)] ** 2
        variance[row] += block**2 @ (products / count)
    return variance


def _sky_fraction(estimator: BuiltEstimator) -> float:
    """The largest <w²>² / <w⁴> of its weights w; or, if it has none, the share that it keeps."""
    squares = [
        row**2 for w in estimator.pixel_weights.values() for row in np.atleast_2d(w / w.max())
    ]
    shares = (np.mean(square) ** 2 / np.mean(square**2) for square in squares)
    return max(shares, default=estimator.observation.sky_fraction)


@dataclass(frozen=True, kw_only=True)
class _OverSkyFraction(BuiltEstimator):
    """A stand-in for the users' code, which may be slow: its windows on the masked spectra."""

    def take_in(self, batch: Batch, channel: str) -> None:
        if (channel, "masked") not in batch.filtered:
            mean = np.mean(batch.splits(channel), axis=0)
            batch.filtered[channel, "masked"] = _weighted_modes(self, channel, mean)

    def measure(self, batch: Batch) -> Array:
        observation, fields = self.observation, self.observation.fields
        for channel in self.layout.channels:
            self.take_in(batch, channel)
        spectra = np.zeros((*observation.theory.shape, batch.width))
        for pair in fields.channel_pairs:
            if set(pair) <= set(self.layout.channels):
                wanted = between(*pair)
                places = [(TEB.index(a.plain), TEB.index(b.plain)) for a, b in wanted]
                first, second = (batch.filtered[name, "masked"] for name in pair)
                spectra[fields.rows(wanted)] = modes.power(first, second, places)
        return self.windows.apply(spectra / observation.spectrum_transfer[..., None])
