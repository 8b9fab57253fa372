"""Predicts which band powers of a real map would be spoilt by aliasing, and so must be withheld.

A real sky has power beyond the band limit, which the estimators do not expect. A few simulated
trial skies measure its effect. Let r and e be the parts of a trial sky within and beyond the band
limit. Let s be the ideal, band-limited version of that sky, and n the noise. If Q gives the
estimator's band powers, their bias is

    shift = mean of (Q(r + e + n) + Q(r - e + n)) / 2 - Q(s + n).

Using both signs of e cancels its cross term with r + n. That term has zero mean, but gives most of
the variance that e adds. The shift is compared with sigma, which is the scatter of the band powers
over a larger set of band-limited skies.

Above nside 64 only one trial sky is affordable, so sigma is replaced by its lower bound from Knox's
formula. Two shifts are then tested: the shift from e alone, and the whole shift, which includes the
effect of the pixels' shapes.

A CAR grid counts as the nside that costs as much. There r differs from s only near the image's
edges, so the whole shift alone is tested. On a small image, power that leaks from the edges can
raise sigma far above Knox's bound. So the bound is scaled to the scatter of one batch of skies.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from mcsim import backends
from mcsim.base.arrays import Array, Arrays, read_only
from mcsim.base.cache import SetupCache, Tasks, TaskStage, step
from mcsim.base.fingerprint import fingerprint
from mcsim.base.flattening import flatten, restore
from mcsim.estimators.base import BuiltEstimator, EstimatorConfig
from mcsim.estimators.cleaning import cmb_of, for_the_cmb, in_every_pair
from mcsim.estimators.combination import Combination, combine, leaves
from mcsim.estimators.custom import UserEstimator
from mcsim.estimators.ilc.of_data import DataIlc
from mcsim.estimators.ilc.of_model import ModelIlc
from mcsim.estimators.quadratic import Filtered, Measuring, Quadratic
from mcsim.grids.grid import Grid
from mcsim.grids.healpix import Healpix
from mcsim.observation.batch import Batch
from mcsim.observation.cost import Work
from mcsim.observation.model import ChannelModel
from mcsim.observation.real_sky import (
    LAST_NSIDE_OF_MANY_SKIES,
    SEED,
    WIDTH,
    RealSky,
    equivalent_nside,
)
from mcsim.observation.simulator import Simulator
from mcsim.observation.sky.theory import HIGHEST_ELL
from mcsim.observation.streams import Stream
from mcsim.sphere import modes, transforms
from mcsim.sphere.labels import TEB, between, fields_in

MOST_SHIFT = 0.3  # a band is withheld if its mean moves by more than this many sigma
MOST_GROWTH = 0.05  # or if its sigma grows by more than this fraction
MOST_WHOLE_SHIFT = 0.4  # above nside 64: the limit on the whole shift, in units of Knox's sigma

_MODEL_SKIES_PER_REAL_ONE = 4
_SMOOTHED_BANDS = 5
_MOST_IN_A_SMALL_IMAGE = 2**21  # of pixels, and of modes


class Aliasing(NamedTuple):
    """How a real sky's power beyond the band limit changes each band power.

    Every array has the shape (spectrum, band).
    """

    shift: Array  # the change in the mean, in units of sigma
    growth: Array  # the fractional increase of sigma
    excess: Array  # the change in the mean in µK², before any smoothing
    withheld: Array  # True where the band power is withheld from real maps


@dataclass(frozen=True)
class _Trials:
    """The band powers of the simulated skies that measure an estimator's aliasing.

    Each array of band powers has the shape (spectrum, band, sky). In the comments below, Q is the
    estimator and n is the noise. A realistic sky has the parts r within the band limit and e beyond
    it, and s is the ideal, band-limited version of that sky.
    """

    ideal: Array  # Q(s + n)
    plus: Array  # Q(r + e + n)
    minus: Array  # Q(r - e + n)
    model: Array | None = None  # Q of more band-limited skies, for sigma; not on large grids
    within: Array | None = None  # Q(r + n); only on HEALPix above nside 64
    aliased: Array | None = None  # the spectra of e, with shape (spectrum, l); only above nside 64


def predicted(estimator: BuiltEstimator, sky: RealSky, cache: SetupCache) -> Aliasing:
    """Predict the effect of a real sky's power beyond the band limit on an estimator.

    The effect is zero for an `input` estimator, which reads no maps. It is also zero for a null
    test between data splits, in which the sky cancels.
    """
    sees_sky = any(block.any() for block in estimator.windows.blocks.values())
    if estimator.spec.config.reads_input_spectra or not sees_sky:
        zeros = np.zeros(estimator.layout.shape)
        return Aliasing(zeros, zeros, zeros, read_only(zeros > 0))
    if isinstance(estimator, UserEstimator) and estimator.cleaning:
        estimator, sky = _of_the_cmb_alone(estimator, sky)
    trials = _trials_of(estimator, sky, cache)
    ideal, plus, minus = trials.ideal, trials.plus, trials.minus
    even, odd = (plus + minus) / 2 - ideal, (plus - minus) / 2
    if sky.batch_width == 1:
        aliased = trials.aliased
        assert aliased is not None
        fraction = max(map(_sky_fraction, leaves(estimator)))
        variance = _knox_variance(estimator, 0 * aliased, fraction)
        added = _knox_variance(estimator, aliased, fraction) - variance
        if estimator.spec.config.is_null_test:  # most of the aliased power cancels in a null test
            added = ndimage.uniform_filter1d(odd[..., 0] ** 2, _SMOOTHED_BANDS, mode="nearest")
        if trials.model is not None:
            rise = _ratio(np.var(trials.model, axis=2, ddof=1), variance)
            rise = ndimage.median_filter(rise, (1, _SMOOTHED_BANDS), mode="mirror")
            rise = np.where(np.isfinite(rise), rise, 1).clip(min=1)
            variance, added = variance * rise, added * np.sqrt(rise)
        beyond = even if trials.within is None else (plus + minus) / 2 - trials.within
        shift, by_beyond = (
            _smoothed(_ratio(change[..., 0], np.sqrt(variance))) for change in (even, beyond)
        )
        is_biased = (np.abs(by_beyond) > MOST_SHIFT) | (np.abs(shift) > MOST_WHOLE_SHIFT)
    else:
        assert trials.model is not None
        skies = np.concatenate([ideal, trials.model], axis=2)
        variance = np.var(skies, axis=2, ddof=1)
        added = np.var(even, axis=2, ddof=1) + np.mean(odd**2, axis=2)
        shift = _ratio(even.mean(axis=2), np.sqrt(variance))
        is_biased = np.abs(shift) > MOST_SHIFT
    growth = np.sqrt(1 + _ratio(added, variance)) - 1
    return Aliasing(shift, growth, even.mean(axis=2), read_only(is_biased | (growth > MOST_GROWTH)))


def _of_the_cmb_alone(estimator: UserEstimator, sky: RealSky) -> tuple[BuiltEstimator, RealSky]:
    """Return a substitute for a custom estimator of cleaned spectra, and a sky with only the CMB.

    The user's cleaning is not run, so the foregrounds are taken to cancel. The substitute reads one
    channel, and applies the estimator's windows for the CMB. That channel is the one that measures
    the estimator's highest multipole with the least noise, or the sharpest if there is no noise.
    """
    assert estimator.cleaning is not None
    layout, cmb = estimator.layout, estimator.cleaning.cmb
    observation = replace(
        estimator.observation.changed(lambda channel: replace(channel, theory=cmb)),
        theory=in_every_pair(cmb, layout.fields.spectra),
    )
    field = max(map(TEB.index, fields_in(layout.spectra)))  # T only if nothing else is wanted

    def depth(name: str) -> float:
        channel = observation.channels[name]
        noise = max(channel.least_noise[field], 1e-100)
        return float(channel.field_transfer[field, layout.bands.lmax] ** 2 / noise)

    best, windows = max(layout.channels, key=depth), for_the_cmb(estimator.windows)
    blocks = {(row, own.of(best, best)): block for (row, own), block in windows.blocks.items()}
    substitute = _OverSkyFraction(
        spec=replace(estimator.spec, layout=replace(layout, made_from=between(best, best))),
        observation=observation,
        windows=replace(windows, columns=layout.fields.spectra, blocks=blocks),
    )
    return substitute, replace(sky, components=[cmb_of(sky)])


def _smoothed(values: Array) -> Array:
    """Return the running median of `values` over bands, which reduces their random scatter."""
    return ndimage.median_filter(values, (1, _SMOOTHED_BANDS), mode="nearest")


def work_of_trials(
    config: EstimatorConfig, grid: Grid, lmax: int, drawing: Work, measuring: Work
) -> Work:
    """Estimate the work of predicting an estimator's aliasing from simulated skies.

    `drawing` is the work of simulating one sky. `measuring` is the work of estimating that sky's
    band powers.
    """
    nside = equivalent_nside(grid)
    # A fine CAR grid needs no finer grid, and only two transforms, of which one goes to its limit.
    is_cheap = not isinstance(grid, Healpix) and nside > LAST_NSIDE_OF_MANY_SKIES
    of_model = (drawing + measuring) * _model_skies(grid, lmax)
    if nside > LAST_NSIDE_OF_MANY_SKIES:
        # A real sky has little power beyond the built-in spectra, however fine the grid is.
        beyond = 2 if is_cheap else (min(8 * nside, HIGHEST_ELL) / max(lmax, nside)) ** 2
        return (drawing * (4 + beyond) + measuring * 4).singly() + of_model
    # Two transforms on a grid with 16 times the pixels, of which one goes far beyond lmax.
    one_sky = drawing * 50 + measuring * 3
    return (one_sky * WIDTH + of_model) * _batch_count(config, nside)


def tasks_of_trials(config: EstimatorConfig, grid: Grid, lmax: int, channels: Sized) -> int:
    """Return how many MPI ranks can share the prediction of an estimator's aliasing."""
    per_batch = len(channels) + bool(_model_skies(grid, lmax))
    return _batch_count(config, equivalent_nside(grid)) * per_batch


def _model_skies(grid: Grid, lmax: int) -> int:
    """Return how many band-limited skies measure sigma, for each batch of trial skies."""
    if equivalent_nside(grid) <= LAST_NSIDE_OF_MANY_SKIES:
        return _MODEL_SKIES_PER_REAL_ONE * WIDTH
    is_small = max(grid.pixels, modes.mode_count(lmax)) <= _MOST_IN_A_SMALL_IMAGE
    return WIDTH if is_small and not isinstance(grid, Healpix) else 0


def _batch_count(config: EstimatorConfig, nside: int) -> int:
    """Return how many batches of simulated skies are used to predict an estimator's aliasing.

    Above nside 64 there is only one batch. Otherwise QML gets three times as many batches as other
    estimators, because a few pixels at the poles can dominate QML's bias in BB.
    """
    if nside > LAST_NSIDE_OF_MANY_SKIES:
        return 1
    return (1 if nside == LAST_NSIDE_OF_MANY_SKIES else 2) * (3 if config.kind == "qml" else 1)


def _ratio(values: Array, scale: Array) -> Array:
    """Return values / scale. Division by 0 gives 0 for a value of 0, and otherwise infinity."""
    return np.divide(values, scale, out=np.where(values == 0, 0, np.inf), where=scale > 0)


def _combined(hybrid: Combination, inputs: dict[str, _Trials]) -> _Trials:
    """Return a hybrid's band powers on the test skies that are used to predict aliasing.

    `inputs` holds the band powers of the estimators that the hybrid combines. Only the skies that
    all of them have measured are used.
    """

    def combined(powers: list[Any]) -> Any:
        if powers[0] is None:
            return None
        count = min(array.shape[2] for array in powers)
        by_name = {name: array[..., :count] for name, array in zip(inputs, powers, strict=True)}
        return combine(hybrid.weights, by_name)

    parts = inputs.values()
    aliased = [part.aliased for part in parts if part.aliased is not None]
    return _Trials(
        ideal=combined([part.ideal for part in parts]),
        plus=combined([part.plus for part in parts]),
        minus=combined([part.minus for part in parts]),
        model=combined([part.model for part in parts]),
        within=combined([part.within for part in parts]),
        aliased=np.max(aliased, axis=0) if aliased else None,
    )


def _trials_of(estimator: BuiltEstimator, sky: RealSky, cache: SetupCache) -> _Trials:
    if isinstance(estimator, Combination):
        inputs = {name: _trials_of(part, sky, cache) for name, part in estimator.inputs.items()}
        return _combined(estimator, inputs)
    if isinstance(estimator, Quadratic):
        identity = fingerprint((estimator.form, estimator.observation))  # any noise bias cancels
        return cache.gather(_trials, Measuring(estimator, identity), sky)
    if isinstance(estimator, DataIlc):
        identity = fingerprint((estimator.of_model.form, estimator.observation, "weights of data"))
        return cache.gather(_trials, Measuring(estimator, identity), sky)
    stand_in = _OverSkyFraction(
        spec=estimator.spec, observation=estimator.observation, windows=estimator.windows
    )
    identity = fingerprint((estimator.windows, estimator.observation))
    return cache.gather(_trials, Measuring(stand_in, identity), sky)


@step("power beyond the band limit", version=1, shapes_samples=False)
def _trials(measuring: Measuring, sky: RealSky) -> Tasks[_Trials]:
    """Compute an estimator's band powers on test skies with and without aliased power.

    Each batch of skies has a task for each channel, and one for any further band-limited skies.
    The tasks always run on the CPU, so that every back end withholds the same bands.
    """
    estimator, width = measuring.estimator, sky.batch_width
    channels, count = estimator.layout.channels, _model_skies(sky.grid, estimator.observation.lmax)
    per_batch = len(channels) + bool(count)

    def work(task: int) -> Arrays:
        batch, part = divmod(task, per_batch)
        with backends.using(backends.default()):
            if part < len(channels):
                stream = Stream(SEED, range(batch * width, (batch + 1) * width))
                piece = _filtered_versions(estimator, sky, stream, channels[part])
            else:
                indices = range(batch * count, (batch + 1) * count)
                piece = {"model": _of_model_skies(estimator, sky, indices)}
            backends.current().release()
        return piece

    def measure(_: int, pieces: Sequence[Arrays]) -> Arrays:
        with backends.using(backends.default()):
            powers = _measured_versions(estimator, sky, dict(zip(channels, pieces, strict=False)))
        return {**powers, **pieces[-1]} if count else powers

    def combine(pieces: Iterator[Arrays]) -> _Trials:
        batches = list(pieces)
        return _Trials(
            **{key: np.concatenate([batch[key] for batch in batches], -1) for key in batches[0]}
        )

    number = tasks_of_trials(estimator.spec.config, sky.grid, estimator.observation.lmax, channels)
    return Tasks(number, work, combine, [TaskStage(per_batch, measure)], are_large=True)


def _signs(sky: RealSky) -> dict[str, int | None]:
    """Return the sign of e in each version of a sky, named as in `_Trials`, or None for s."""
    signs = {"ideal": None, "plus": 1, "minus": -1}
    return (
        signs | {"within": 0} if sky.batch_width == 1 and isinstance(sky.grid, Healpix) else signs
    )


def _filtered_versions(
    estimator: BuiltEstimator, sky: RealSky, stream: Stream, name: str
) -> Arrays:
    """Return what the estimator keeps of one channel, for each version of a batch of skies.

    On a grid so fine that the batch has one sky, the weighted modes of e are returned too.
    """
    channel, width = estimator.observation.channels[name], sky.batch_width
    is_null = width == 1 and estimator.spec.config.is_null_test  # rounding would look like a bias
    precise = replace(channel, precision=np.dtype(np.float64))
    ideal, within, beyond = sky.maps(name, precise if is_null else channel, stream)

    def splits(sign: int | None, _: str) -> list[Array]:
        maps = ideal if sign is None else within + sign * beyond
        return _observed(maps, channel, stream.branch(f"noise of {name}"))

    piece: dict[str, Array] = {}
    for version, sign in _signs(sky).items():
        batch = Batch(partial(splits, sign), width, range(width))
        estimator.take_in(batch, name)
        batch.complete(name)
        batch.forget_maps()
        piece |= flatten({key: kept for (_, key), kept in batch.filtered.items()}, f"{version}/")
    return piece | {"beyond": _weighted_modes(estimator, name, beyond)} if width == 1 else piece


def _measured_versions(
    estimator: BuiltEstimator, sky: RealSky, by_channel: Mapping[str, Arrays]
) -> Arrays:
    """Return the fields of `_Trials` for one batch, from each channel's `_filtered_versions`."""
    observation, width = estimator.observation, sky.batch_width
    powers = {}
    for version in _signs(sky):
        batch = Batch(lambda _: (), width, range(width))  # no map is needed any more
        for name, piece in by_channel.items():
            by_key = restore(dict[str, Filtered], piece, f"{version}/")
            batch.filtered |= {(name, key): kept for key, kept in by_key.items()}
        powers[version] = estimator.measure(batch)
    if width == 1:
        powers["aliased"] = np.zeros(observation.theory.shape)
        for a, b in itertools.combinations_with_replacement(by_channel, 2):
            # Only the ILC adds channels up, so only it needs the aliased power between them.
            if a == b or estimator.spec.config.sums_channels:
                spectra = _spectra(a, b, by_channel[a]["beyond"], by_channel[b]["beyond"])
                powers["aliased"][observation.fields.rows(between(a, b))] = spectra[..., 0]
    return powers


def _spectra(first: str, second: str, of_first: Array, of_second: Array) -> Array:
    """Return all the spectra between the modes of two channels, as (spectrum, l, sky)."""
    places = [(TEB.index(a.plain), TEB.index(b.plain)) for a, b in between(first, second)]
    return modes.power(of_first, of_second, places)


def _without_beams(spectra: Array, beams: Array) -> Array:
    """Divide spectra by their beams. The result is 0 where a beam has fallen to nothing."""
    return np.divide(spectra, beams, out=np.zeros(spectra.shape), where=beams != 0)


def _weighted_modes(estimator: BuiltEstimator, channel: str, maps: Array) -> Array:
    """Return the harmonic modes of maps multiplied by an estimator's pixel weights or mask.

    The weights are normalised to a mean square of 1, so that the power of the maps is preserved.
    """
    model = estimator.observation.channels[channel]
    weight = estimator.pixel_weights.get(channel, model.mask)
    weight = weight / weight.max()
    weight *= model.grid.quadrature() / np.sqrt(model.grid.sky_mean(weight**2))[..., None]
    return transforms.adjoint(maps, model.grid, model.lmax, weight)


def _observed(signal: Array, channel: ChannelModel, noise: Stream) -> list[Array]:
    """Return each split's maps: the signal plus new noise, after any map-maker's filter."""
    copies = (backends.current().stack(signal, signal.dtype) for _ in range(channel.noise.splits))
    splits = [
        channel.noise.add_draw(maps, noise.branch(split), split)
        for split, maps in enumerate(copies)
    ]
    return list(map(channel.map_filter.apply, splits)) if channel.map_filter else splits


def _of_model_skies(estimator: BuiltEstimator, sky: RealSky, indices: range) -> Array:
    observation = estimator.observation
    within = [
        replace(component, spectra=component.spectra[:, : observation.lmax + 1])
        for component in sky.components
    ]
    batches = Simulator(observation, SEED + 1, within).batches(indices)
    return np.concatenate(
        [estimator.measure(replace(batch, indices=None)) for batch in batches], axis=2
    )


def _knox_variance(estimator: BuiltEstimator, aliased: Array, sky_fraction: float) -> Array:
    """Return Knox's lower bound on each band power's variance, with shape (spectrum, band).

    For the spectrum ab, the bound is the sum over l of W² (C_aa C_bb + C_ab²) / ((2l + 1) f_sky),
    where W is the band window. The spectra C include the signal, the noise and the extra power
    `aliased`.
    """
    observation, fields = estimator.observation, estimator.observation.fields
    power = np.zeros(aliased.shape) if estimator.spec.config.is_null_test else observation.signal
    # The window of CAR pixels is not in the beams. It lowers the signal, but not the other terms.
    grid = observation.grid
    window = grid.mean_window(observation.lmax)[0] ** 2 if grid.image_window else 1.0
    power = power + aliased / window
    for name, channel in observation.channels.items():
        autos = [fields.row(field.of(name), field.of(name)) for field in TEB]
        power[autos] += channel.least_noise[:, None] / window
    windows = estimator.windows
    ilc = estimator.of_model if isinstance(estimator, DataIlc) else estimator
    if isinstance(ilc, ModelIlc):
        windows, fields, power = for_the_cmb(windows), TEB, ilc.cleaned_power(power)
    else:
        power = _without_beams(power, observation.spectrum_transfer)
    count = modes.multiplicity(observation.lmax) * sky_fraction
    variance = np.zeros(estimator.layout.shape)
    for row, column, block in windows.numbered():
        a, b = windows.columns[column]
        products = power[fields.row(a, a)] * power[fields.row(b, b)] + power[fields.row(a, b)] ** 2
        variance[row] += block**2 @ (products / count)
    return variance


def _sky_fraction(estimator: BuiltEstimator) -> float:
    """Return the effective sky fraction, <w²>² / <w⁴>, of an estimator's pixel weights w.

    With several weights, the largest fraction is returned. With none, it is the mask's f_sky.
    """
    weights = {id(w): w for w in estimator.pixel_weights.values()}.values()
    squares = (row**2 for w in weights for row in np.atleast_2d(w / w.max()))
    mean = estimator.observation.grid.sky_mean
    shares = (float(mean(square) ** 2 / mean(square**2)) for square in squares)
    return max(shares, default=estimator.observation.sky_fraction)


@dataclass(frozen=True, kw_only=True)
class _OverSkyFraction(BuiltEstimator):
    """A fast substitute for a custom estimator, used to predict its aliasing.

    It divides the masked maps' spectra by f_sky and the beams, and applies the estimator's windows.
    """

    def take_in(self, batch: Batch, channel: str) -> None:
        if (channel, "masked") not in batch.filtered:
            mean = np.mean(batch.splits(channel), axis=0)
            weighted = _weighted_modes(self, channel, mean)
            batch.filtered[channel, "masked"] = Filtered(np.zeros(0), weighted)

    def measure(self, batch: Batch) -> Array:
        observation, fields = self.observation, self.observation.fields
        for channel in self.layout.channels:
            self.take_in(batch, channel)
        spectra = np.zeros((*observation.theory.shape, batch.width))
        for pair in fields.channel_pairs:
            if set(pair) <= set(self.layout.channels):
                first, second = (batch.filtered[name, "masked"].total for name in pair)
                spectra[fields.rows(between(*pair))] = _spectra(*pair, first, second)
        return self.windows.apply(_without_beams(spectra, observation.spectrum_transfer[..., None]))
