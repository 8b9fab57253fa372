"""QML with no matrix: the choice of its filter, and its windows and noise bias from probes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.cache import SetupCache
from mcsim.covariance.allocation import next_odd_prime
from mcsim.covariance.pair import QuadraticForm
from mcsim.estimators import calibration
from mcsim.estimators.bands import Bands, Layout, decoupling, require_enough_information
from mcsim.estimators.base import Parts, Spec
from mcsim.estimators.calibration import Calibration
from mcsim.estimators.quadratic import Quadratic
from mcsim.filters import backward, forward, tuning
from mcsim.filters.backward import Filtered
from mcsim.filters.base import Group, after, fields_of
from mcsim.filters.iterated import Iterated, Iteration
from mcsim.filters.templates import Templates
from mcsim.filters.weighting import weighting_of
from mcsim.grids import healpix
from mcsim.observation.cost import Cost, Size, Work
from mcsim.observation.map_pairs import MapPairs
from mcsim.observation.model import ChannelModel, ObservationModel
from mcsim.sphere.binning import Binning
from mcsim.sphere.labels import TEB, Spectrum, between
from mcsim.sphere.matrix import BlockMatrix, total
from mcsim.sphere.modes import mode_count, multiplicity
from mcsim.sphere.probes import ByBand

USUAL_LOSS = 0.02  # of the variance
_LARGE_LOSS = 0.2  # beyond this it warns, even if `steps` is stated
USUAL_ACCURACY = 0.025  # of a band's sigma
FEW_MODES = 1200  # so many cost no more than the probes and the skies
_MODES_PROBED = 1000  # a band's groups times its modes on the sky, for 3% in its windows' shape
_MOST_GROUPS = 5000
_USUAL_STEPS = 64
_SKIES_OF_TUNING = 600.0  # choosing the steps costs as much as filtering so many


@dataclass(frozen=True, kw_only=True)
class IterativeSolver:
    """Fields that have the name of a key of qml hold that key."""

    bands: Bands  # with the buffer above those that are reported
    groups: list[Group]
    deconvolve: bool
    remove_dipole: bool
    steps: int | None
    variance_loss: float | None
    window_accuracy: float | None

    def cost(self, layout: Layout, size: Size) -> Cost:
        """What one channel needs. How many steps it will choose is a guess."""
        bands, groups = self.bands, self.groups
        fields, accuracy = sum(map(len, groups)), self.window_accuracy
        share = fields / len(TEB) * (self.steps or _USUAL_STEPS) * (1 + size.correlated_noise)
        each = Work(transforms=2, passes=3 * size.lmax**2 + 9 * size.pixels * size.filtered) * share
        vectors = float(mode_count(bands.lmax))
        skies = _SKIES_OF_TUNING
        if not is_by_modes(bands.lmax, accuracy):
            vectors = 2.0 * shape_groups(bands.means, size.sky_fraction or 1).sum()
            draws = 0.5 * (accuracy or USUAL_ACCURACY) ** -2 * (size.splits == 1)
            skies += 4 * first_lattices(accuracy) + draws
        windows = 8 * 30 * len(layout.channels) * len(bands) * size.lmax
        return Cost(
            stored_bytes=8 * 2 * size.pixels + 3 * windows,
            setup_bytes=8 * 400 * size.lmax**2 + 6 * windows * len(layout.channels),
            serial=each * _SKIES_OF_TUNING,
            shared=each * (vectors * max(map(len, groups)) + skies - _SKIES_OF_TUNING),
            each=each,
            cure="lower sky.lmax",
        )

    def build(self, spec: Spec, parts: Parts, map_pairs: MapPairs) -> Quadratic:
        observation, cache, layout, bands = parts.observation, parts.cache, spec.layout, self.bands
        channels = {name: observation.channels[name] for name in layout.channels}
        filters, chosen, warnings = Tuner(
            self.groups,
            layout.bands.means,
            bands.lmax,
            replace(parts.templates, dipole=self.remove_dipole),
            self.variance_loss or USUAL_LOSS,
            self.steps,
            parts.earlier,
            cache,
        ).tuned(channels, parts.channels_for_weights(channels))
        binning = bands.means.times(multiplicity(bands.lmax))
        wanted = Filtered(
            {name: after(channels[name], one) for name, one in filters.items()}, observation
        )
        lattices = int(parts.earlier.get("lattices", 0)) or None
        found = response(wanted, binning, map_pairs, self.window_accuracy, lattices, cache)
        inverse = _band_inverse(found.coupling, observation, bands, self.deconvolve)
        inverse = inverse.over(layout.spectra).map(lambda block: block[: len(layout.bands)])
        beams, known = map_pairs.signal_share * observation.spectrum_transfer, None
        if found.mean_errors is not None:
            squares = total((inverse @ one).map(np.square) for one in found.coupling_samples)
            known = Calibration(
                inverse.apply(found.mean_errors), squares.map(np.sqrt).scale_columns(np.abs(beams))
            )
        to_spectra = np.tile(multiplicity(bands.lmax), (len(inverse.columns), 1))
        return Quadratic(
            spec=spec,
            observation=observation,
            windows=(inverse @ found.coupling).scale_columns(beams),
            noise_bias=inverse.apply(found.offset),
            missed_signal=0.0 if found.missed is None else inverse.apply(found.missed),
            chosen=chosen | ({"lattices": found.lattices} if found.lattices else {}),
            calibration=known,
            warnings=warnings,
            form=QuadraticForm(
                filters=filters,
                map_pairs=map_pairs,
                decoupling=bands.spread(inverse).scale_columns(to_spectra),
                binning=binning,
                observation=observation,
            ),
        )


def _band_inverse(
    coupling: BlockMatrix, observation: ObservationModel, bands: Bands, deconvolve: bool
) -> BlockMatrix:
    """K, which acts on the binned spectra of v, from their coupling to the sky."""
    if not deconvolve:
        square = bands.unbin(coupling)
        own = {
            (r, c): np.diag(1 / one.sum(axis=1)) for (r, c), one in square.blocks.items() if r == c
        }
        return replace(square, blocks=own)
    if observation.is_filtered:
        require_enough_information(coupling, bands)
    return decoupling(partial(bands.merged, coupling), observation.spectrum_transfer, bands)[0]


class Tuned(NamedTuple):
    filters: dict[str, Iterated]
    chosen: dict[str, float]
    warnings: list[str]


@dataclass(frozen=True)
class Tuner:
    """It chooses each channel's filter, with as many steps as the allowed loss of variance needs.

    What a stored campaign chose `earlier` is used again, so that its samples stay alike.
    """

    groups: Sequence[Group]
    bands: Binning  # those that are reported
    lmax: int  # of the filter
    templates: Templates
    loss: float  # that is allowed
    steps: int | None
    earlier: Mapping[str, float]
    cache: SetupCache

    def tuned(
        self, simulated: Mapping[str, ChannelModel], for_weights: Mapping[str, ChannelModel]
    ) -> Tuned:
        """The loss holds for the `simulated` sky, and for the real one that the weights expect."""
        filters, chosen, warnings = {}, dict[str, float](), list[str]()
        for name, channel in for_weights.items():
            skies = [channel] if channel is simulated[name] else [channel, simulated[name]]
            weighting, floors, doubts = weighting_of(
                channel, self.bands.lmax, self.templates, self.cache
            )
            warnings += [f"in {name}, " * bool(name) + text for text in doubts]
            schedules = {}
            for group in self.groups:
                polarised = group[0].polarised
                spin = "p" if polarised else "t"
                keys = [
                    f"{key}_{spin}{f' of {name}' * bool(name)}"
                    for key in ("steps", "level", "variance_loss")
                ]
                if self.earlier.keys() >= set(keys):
                    steps, level, loss = (self.earlier[key] for key in keys)
                else:
                    level = self.cache.once(tuning.level, weighting, group)["level"].item()
                    asked = skies, weighting, group, level, self.bands, self.loss, self.steps
                    found = self.cache.once(tuning.steps, *asked, self.cache.progress)
                    steps, loss = found["steps"].item(), float(f"{found['loss']:.2g}")
                schedules[group] = Iteration(int(steps), float(level))
                chosen |= zip(keys, (steps, level, loss), strict=True)
                if floor := floors[int(polarised)].item():
                    key = f"noise_floor_{spin}_uk"
                    chosen[key] = max(floor, chosen.get(key, 0))
                if loss > (_LARGE_LOSS if self.steps else self.loss):
                    warnings.append(
                        f"{keys[0]} = {steps} may add {loss:.0%} to the variance of the worst "
                        "band; set more `steps`"
                    )
            filters[name] = Iterated(weighting, tuning.auto_spectra(channel), schedules, self.lmax)
        return Tuned(filters, chosen, warnings)


class ProbedResponse(NamedTuple):
    """The mean of the binned spectra of the filtered maps: coupling times signal, plus `offset`."""

    coupling: BlockMatrix
    coupling_samples: list[BlockMatrix]  # of the error of its shape
    offset: Array  # (spectrum, band): the noise, and what the coupling misses of the signal
    mean_errors: Array | None  # (spectrum, band, sample); None if all is exact
    lattices: int
    missed: Array | None = None  # that second part of the offset


def is_by_modes(lmax: int, accuracy: float | None) -> bool:
    """Whether the windows are exact, for this value of the key `window_accuracy`."""
    return accuracy is None and mode_count(lmax) <= FEW_MODES


def shape_groups(binning: Binning, sky_fraction: float) -> Array:
    """How many groups of probes each band is given, for the shape of its windows."""
    wanted = (_MODES_PROBED / (binning.modes * sky_fraction)).clip(3)
    groups = np.array([next_odd_prime(math.ceil(count)) for count in wanted])
    return np.where(3 * groups >= binning.modes, binning.modes, groups)


def first_lattices(accuracy: float | None) -> int:
    return next_odd_prime(math.ceil(0.5 * (accuracy or USUAL_ACCURACY) ** -1.5))


def response(
    wanted: Filtered,
    binning: Binning,
    map_pairs: MapPairs,
    accuracy: float | None,
    lattices: int | None,
    cache: SetupCache,
) -> ProbedResponse:
    """Measure the response of the filters: by every mode if they are few, or else by probes.

    `lattices` is the number that an earlier set-up arrived at, if there was one.
    """
    observation, by_modes = wanted.observation, is_by_modes(binning.lmax, accuracy)
    groups = binning.modes if by_modes else shape_groups(binning, observation.sky_fraction)
    found = cache.gather(backward.rows, wanted, ByBand(binning, groups), map_pairs)
    coupling, *samples = backward.coupling_and_samples(found)
    if by_modes:
        return ProbedResponse(coupling, samples, found["noise"], None, 0)
    noise, errors = _noise(wanted, binning, map_pairs, accuracy or USUAL_ACCURACY, cache)
    if not map_pairs.signal_share:
        return ProbedResponse(coupling, samples, noise, errors, 0)
    count = lattices or first_lattices(accuracy)
    while True:
        signal = cache.gather(backward.signal, wanted, binning, count)
        mean = signal["mean"].sum(axis=0)
        worst = _worst_error(wanted, binning, mean, signal["samples"])
        excess = worst / (accuracy or USUAL_ACCURACY)
        if lattices or excess <= 1.3 or count >= _MOST_GROUPS:
            break
        count = next_odd_prime(
            math.ceil(min(count * 2 ** math.ceil(1.5 * math.log2(excess)), _MOST_GROUPS))
        )
    coupling = _rescaled(coupling, signal["mean"], wanted)
    missed = mean - coupling.apply(observation.signal)
    return ProbedResponse(
        coupling, samples, noise + missed, errors + signal["samples"], count, missed
    )


def _rescaled(coupling: BlockMatrix, measured: Array, wanted: Filtered) -> BlockMatrix:
    """The coupling, scaled so that each family of the signal gives TT, EE and BB as `measured`.

    The response of a field to a family takes the root of that factor, in every other block too.
    """
    fields, roots = wanted.observation.fields, backward.signal_roots(wanted.observation)
    first, second = np.transpose(fields.pairs)
    signals = np.einsum("flsp,flsp->fsl", roots[:, :, first], roots[:, :, second])
    predicted = np.array([coupling.apply(one) for one in signals])
    are_known = (predicted > 0) & (measured > 0)
    gains = np.sqrt(np.divide(measured, predicted, out=np.ones(measured.shape), where=are_known))

    def gain(row: Spectrum, column: Spectrum) -> Array:
        own = [Spectrum(field, field).of(*row.channels) for field in row]
        return gains[[*map(backward.family, column)], fields.rows(own)].prod(axis=0)[:, None]

    return replace(
        coupling, blocks={at: gain(*at) * block for at, block in coupling.blocks.items()}
    )


def _worst_error(wanted: Filtered, binning: Binning, mean: Array, samples: Array) -> float:
    """The largest error of an auto-spectrum's signal, in units of its sigma by Knox's formula."""
    observation, worst = wanted.observation, 0.0
    for name, filter in wanted.filters.items():
        channel = observation.channels[name]
        scatter = np.sqrt(2 / (binning.modes * channel.sky_fraction).clip(1))
        shares = 1 - _noise_shares(channel)[:, binning.centres.astype(int)]
        for field in fields_of(filter):
            row = observation.fields.row(field.of(name), field.of(name))
            error = np.linalg.norm(samples[row], axis=1) * shares[TEB.index(field)]
            sigma = mean[row] * scatter
            worst = max(worst, np.divide(error, sigma, out=0 * sigma, where=sigma > 0).max())
    return worst


def _noise_shares(channel: ChannelModel) -> Array:
    """About how much of each field's power (field, l) is white noise."""
    signal, white = tuning.auto_spectra(channel), channel.noise.within_pixels
    if white is None:
        return np.zeros(signal.shape)
    t, p = np.square(white.median_sigmas(channel.kept)) * healpix.pixel_area(channel.nside)
    noise = np.array([[t], [p], [p]])
    return np.divide(noise, signal + noise, out=np.zeros(signal.shape), where=noise > 0)


def _noise(
    wanted: Filtered, binning: Binning, map_pairs: MapPairs, accuracy: float, cache: SetupCache
) -> tuple[Array, Array]:
    """The binned noise bias and the samples of its error. A small share needs fewer draws."""
    fields = wanted.observation.fields
    sets = np.zeros((len(fields.spectra), len(binning), forward.NOISE_SAMPLES))
    for name, filter in wanted.filters.items():
        channel, used = wanted.observation.channels[name], [*map(TEB.index, fields_of(filter))]
        share = _noise_shares(channel)[used, binning.edges[0] : binning.lmax + 1].max()
        share = 1.0 if channel.noise.correlated or not map_pairs.signal_share else round(share, 1)
        for factor, part in map_pairs.noise_in_mean(channel.noise):
            asked = (
                filter,
                part,
                channel.nside,
                channel.precision,
                calibration.noise_draws(accuracy / max(share, 0.1)),
            )
            spectra = cache.gather(forward.noise_draws, *asked)["spectra"]
            sets[fields.rows(between(name, name))] += factor * np.array(
                [binning.matrix @ one for one in spectra]
            )
    return calibration.mean_and_errors(sets)
