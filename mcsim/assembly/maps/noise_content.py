"""Tests whether the maps in sky.maps hold noise, so that the noise is neither doubled nor missing.

The first few of the user's maps are compared with simulated signal and simulated noise. All are
filtered and weighted in the same way, and their power is measured in a few wide ranges of l. No
estimator is used, so the test also serves campaigns that have only custom estimators.

The ranges go on above sky.lmax, as far as the pixels resolve. Noise is most distinct there: it
stays flat, while a signal either stops at its band limit or falls with the beam and the window.
"""

import itertools
import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mcsim import backends
from mcsim.assembly.experiment import Experiment
from mcsim.assembly.maps.yardstick import effective_sky_fractions
from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.notices import spelled
from mcsim.config.keys import Numbered, key_in
from mcsim.config.map_sets import checked_map_sets
from mcsim.estimators.base import Spec
from mcsim.filters.apodisation import C2
from mcsim.observation.model import ChannelModel, ObservationModel
from mcsim.observation.noise.terms import NoiseModel
from mcsim.observation.simulator import Simulator
from mcsim.observation.sky.components import CMB
from mcsim.observation.streams import Stream
from mcsim.sphere import transforms
from mcsim.sphere.labels import STOKES, stokes_of

_SEED = 2020
_FEWEST_SKIES, _MOST_SKIES = 4, 16  # fewer skies do not show how much the leakage scatters
_PIXELS_TESTED = 12 * 64**2 * 4  # a finer grid has more modes, and so needs fewer skies
_TAPER_IN_PIXELS = 5  # a taper of this radius stops most of the leakage from low l

_SIGMAS = 3.5  # a difference of fewer standard errors than this may be chance
_NOISE_TOLERANCE = 0.25  # the maps' noise power may differ from the stated power by this fraction
_SIGNAL_TOLERANCE = 0.25  # likewise for their signal
_FEWEST_RANGES = 2  # a refusal needs evidence from this many ranges of l

# The rows of T, Q, U and of T, E, B that are tested together, by their name in messages.
_ROWS = {"T": slice(0, 1), "Q and U": slice(1, 3)}
_WITH_NOISE = "maps = { file = ..., with_noise = true }"


def require_noise_as_stated(experiment: Experiment, specs: Collection[Spec] = ()) -> None:
    """Raise InputError if the maps in sky.maps clearly contradict their option `with_noise`.

    If the option is left out, the maps must not hold the noise that mcsim would add to them. If it
    is true, they must not lack that noise. If it is false, or if the user has fewer than four
    skies, the power of the maps is not tested.

    Parameters
    ----------
    experiment : Experiment
    specs : collection of Spec, optional
        The settings of the estimators. Only the pixels and Stokes parameters that they read are
        tested. By default all those of the observation are tested.
    """
    settings, keys = experiment.settings, experiment.settings.sky.maps
    if not isinstance(keys, Numbered) or keys.with_noise is False:
        return
    sets, key = checked_map_sets(settings), spelled("sky.maps")
    if settings.splits > 1 and sets[0].names_splits and not keys.with_noise:
        raise InputError(
            "there is a file for each split, but the files count as signal alone, so only split 0 "
            "would be read, and noise would be added to it",
            f"If the files hold their noise, write {_WITH_NOISE}. If they hold none, write "
            "with_noise = false there",
            kind="noise twice",
            key=key,
        )
    enough = _PIXELS_TESTED // settings.sky.grid.pixels
    most = min(max(enough, _FEWEST_SKIES), _MOST_SKIES)
    count = min(map_set.leading(most) for map_set in (sets[:1] if keys.with_noise else sets))
    if count < _FEWEST_SKIES:
        return
    noisy = [
        name
        for name, channel in settings.every_channel.items()
        if channel.noise_keys.has_model or (channel.noise_keys.maps and not keys.with_noise)
    ]
    fields = (field for spec in specs for spectrum in spec.layout.spectra for field in spectrum)
    stokes = stokes_of(fields) or STOKES
    with backends.using(backends.default()):
        simulator = experiment.simulator(_SEED, specs)
        for name in noisy:
            kept = experiment.kept(specs, name)
            test = _NoiseTest(experiment, simulator, name, kept, range(count))
            for group, rows in _ROWS.items():
                if STOKES[rows] not in stokes or not test.applies_to(rows):
                    continue
                if keys.with_noise and test.lacks_noise(rows):
                    raise _missing_noise(group, name, key)
                if not keys.with_noise and test.holds_noise(rows):
                    raise _noise_twice(group, name, key, settings.splits)


def _noise_twice(group: str, channel: str, key: str, splits: int) -> InputError:
    of_splits = ", and give a map for each split" if splits > 1 else ""
    return InputError(
        f"the power of the maps in {group} shows that they already hold the noise that "
        f"`{key_in(channel, 'noise')}` describes, so that noise would be added twice",
        f"If the maps hold signal and noise, write {_WITH_NOISE}{of_splits}. If they hold only "
        "signal, write with_noise = false there",
        kind="noise twice",
        key=key,
    )


def _missing_noise(group: str, channel: str, key: str) -> InputError:
    noise = key_in(channel, "noise")
    return InputError(
        f"with_noise is true, but the maps have less power in {group} than the noise that "
        f"`{noise}` describes would have alone",
        "If the maps hold only signal, set with_noise = false, and mcsim adds the noise. If they "
        f"hold a fainter noise, state its level in `{noise}`",
        kind="noise missing",
        key=key,
    )


class _Power(NamedTuple):
    """The mean power of some skies in a few wide ranges of l, and its standard error.

    Both arrays have the shape (field, range of l), where the fields are T, E and B.
    """

    mean: Array
    error: Array

    def of(self, rows: slice) -> "_Power":
        """Return the power of only those fields, among T, E and B, that `rows` selects."""
        return _Power(self.mean[rows], self.error[rows])


@dataclass(frozen=True)
class _NoiseTest:
    """Tests whether the user's maps of one channel (sky.maps) already hold noise.

    It compares their power with that of simulated signal and of simulated noise. In the methods,
    `rows` selects either T, or both E and B.
    """

    experiment: Experiment
    simulator: Simulator  # the campaign's own simulator, which reads the user's maps
    name: str  # of the channel
    kept: Array  # which pixels are used, with shape (Stokes, pixel)
    skies: range

    def applies_to(self, rows: slice) -> bool:
        """Return whether both the user's maps and the noise have power in the fields `rows`."""
        return bool(self._given.mean[rows].any() and self._noise.mean[rows].any())

    def lacks_noise(self, rows: slice) -> bool:
        """Return whether the user's maps clearly hold no noise.

        Let D, S and N be the powers of the maps, of the simulated signal and of the simulated
        noise. Only the ranges of l below lmax with N > 2 S are used. The result is true if
        D < S + N / 4 in all of them, and D is clearly below N in at least two. So maps whose noise
        is only a little too faint are accepted.
        """
        given, signal, noise = (x.of(rows) for x in (self._given, self._band_limited, self._noise))
        chance = _SIGMAS * np.sqrt(given.error**2 + signal.error**2 + (noise.error / 4) ** 2)
        telling = self._is_within_limit & (noise.mean > 2 * signal.mean + _SIGMAS * noise.error)
        is_faint = given.mean < signal.mean + noise.mean / 4 + chance
        is_below_noise = given.mean < noise.mean - _SIGMAS * np.hypot(given.error, noise.error)
        return bool(is_faint[telling].all() and (is_below_noise & telling).sum() >= _FEWEST_RANGES)

    def holds_noise(self, rows: slice) -> bool:
        """Return whether the user's maps clearly hold the noise that the settings describe.

        Let D, S and N be the powers of the maps, of the simulated signal and of the simulated
        noise. The result is true if D = S + N fits in every range of l, and D = S is ruled out in
        at least two ranges. If D = S is ruled out in four or more, the ranges with N < S need not
        fit, because foregrounds may add power there.

        S is tried both with and without power above lmax, since the maps may be of either kind.
        """
        given, noise = self._given.of(rows), self._noise.of(rows)

        def margin(signal: _Power, error_of_noise: Array | float) -> Array:
            variance = given.error**2 + signal.error**2 + error_of_noise**2
            return _SIGNAL_TOLERANCE * signal.mean + _SIGMAS * np.sqrt(variance)

        def fits_with_noise(signal: _Power) -> bool:
            allowed = margin(signal, noise.error) + _NOISE_TOLERANCE * noise.mean
            fits = np.abs(given.mean - signal.mean - noise.mean) < allowed
            needs_noise = np.minimum(given.mean - signal.mean, noise.mean) > margin(signal, 0)
            evidence = np.sum(fits & needs_noise)
            if evidence >= 2 * _FEWEST_RANGES:
                return bool(fits[noise.mean > signal.mean].all())
            return bool(evidence >= _FEWEST_RANGES and fits.all())

        def fits_alone(signal: _Power) -> bool:
            return bool((np.abs(given.mean - signal.mean) < margin(signal, 0)).all())

        band_limited = self._band_limited.of(rows)
        least = (1 - _NOISE_TOLERANCE) * noise.mean - margin(band_limited, noise.error)
        if (given.mean < least).any():  # most maps of signal end here, before the slow real sky
            return False
        real = self._real.of(rows)
        return (fits_with_noise(band_limited) or fits_with_noise(real)) and not fits_alone(real)

    @cached_property
    def _given(self) -> _Power:
        """The power of the user's maps, with nothing added to them."""
        if self.experiment.settings.skies_hold_noise:
            return self._simulated(self._only(noise_maps=self.simulator.noise_maps))
        sky_maps = self.simulator.signal_maps[:1]
        return self._simulated(self._only(observation=self._noiseless, signal_maps=sky_maps))

    @cached_property
    def _noise(self) -> _Power:
        """The power of the noise that mcsim would add, or that the maps should already hold."""
        is_added = not self.experiment.settings.skies_hold_noise
        return self._simulated(self._only(noise_maps=self.simulator.noise_maps if is_added else {}))

    @cached_property
    def _band_limited(self) -> _Power:
        """The power of simulated noiseless maps whose signal is zero above sky.lmax."""
        components = [self.experiment.components[name] for name in self._contents]
        return self._simulated(self._only(observation=self._noiseless, components=components))

    @cached_property
    def _real(self) -> _Power:
        """The power of simulated noiseless maps whose signal continues above sky.lmax.

        They imitate maps of the real sky, which has no band limit.
        """
        real_sky, channel = self.experiment.real_sky, self._channel
        by_name = dict(zip(self.experiment.components, real_sky.components, strict=True))
        real_sky = replace(real_sky, components=[by_name[name] for name in self._contents])

        def draw(index: int) -> Array:
            maps = real_sky.maps(self.name, channel, Stream(_SEED, range(index, index + 1)))
            total = backends.current().stack(maps.within + maps.beyond, channel.precision)
            return (channel.map_filter.apply(total) if channel.map_filter else total)[..., 0]

        return self._power(map(draw, self.skies))

    @property
    def _contents(self) -> list[str]:
        """The names of the sky's components that the maps in sky.maps should hold."""
        foregrounds = self.experiment.settings.every_foreground.items()
        return [CMB, *(name for name, keys in foregrounds if not (keys.simulate or keys.maps))]

    @property
    def _channel(self) -> ChannelModel:
        return self.experiment.model.channels[self.name]

    @cached_property
    def _noiseless(self) -> ObservationModel:
        return self.experiment.model.changed(lambda channel: replace(channel, noise=NoiseModel()))

    def _only(self, **parts: Any) -> Simulator:
        """Return a simulator that makes only the maps that the keywords `parts` ask for.

        `parts` sets attributes of `Simulator`. With no keywords, it makes noise and no signal.
        """
        return replace(Simulator(self.experiment.model, _SEED, components=()), **parts)

    def _simulated(self, simulator: Simulator) -> _Power:
        """Return the power of a simulator's maps, after averaging each sky over its splits."""
        return self._power(simulator.alone(index, self.name).mean(axis=0) for index in self.skies)

    def _power(self, skies: Iterable[Array]) -> _Power:
        """Return the mean square of the weighted skies' harmonic modes, in each range of l.

        Each sky has the shape (Stokes, pixel). The error of one sky's power is its scatter over the
        skies, or Knox's sqrt(2 / (modes f_sky)) times the power if that is larger. For the pixel
        weight w, f_sky = <w²>² / <w⁴>.
        """
        starts, grid, by_sky = np.square(self._edges), self._channel.grid, []
        weight = self._weight * (grid.quadrature() / grid.mean_area)
        for sky in skies:
            modes = transforms.adjoint((weight * sky)[..., None], grid, self._edges[-1] - 1)
            squares = np.square(np.asarray(modes)[..., 0])
            by_sky.append([squares[:, a:b].mean(axis=1) for a, b in itertools.pairwise(starts)])
        mean, scatter = np.mean(by_sky, axis=0).T, np.std(by_sky, axis=0).T
        sky_fractions = effective_sky_fractions(self._weight, grid)
        knox = mean * np.sqrt(2 / np.outer(sky_fractions, np.diff(starts)))
        return _Power(mean, np.maximum(knox, scatter) / np.sqrt(len(by_sky)))

    @cached_property
    def _edges(self) -> Array:
        """The edges of the ranges of l in which power is measured.

        Three ranges lie below lmax, and two above it. The lowest quarter of the multipoles is left
        out, because it has few modes, and foregrounds dominate it. The last range ends at the
        grid's limit, or sooner on a patch whose modes up to there would far outnumber its pixels.
        """
        grid, end = self._channel.grid, self._channel.lmax + 1
        last_end = min(grid.highest_ell + 1, max(math.isqrt(3 * grid.pixels // 4), 3 * end // 2))
        edges = np.r_[np.linspace(end / 4, end, 4), np.linspace(end, last_end, 3)]
        return np.unique(edges.round().astype(int).clip(2))

    @property
    def _is_within_limit(self) -> Array:
        """For each range of l, whether it lies below sky.lmax."""
        return self._edges[:-1] <= self._channel.lmax

    @cached_property
    def _weight(self) -> Array:
        """The pixel weight: the tapered mask times sqrt(hits), with shape (Stokes, pixel).

        The factor sqrt(hits) gives white noise the same variance in every pixel.
        """
        grid = self._channel.grid
        taper = C2(min(_TAPER_IN_PIXELS * grid.side_deg, 90))
        t, p = (
            taper.apply(kept, grid) if grid.border(kept).any() else kept for kept in self.kept[:2]
        )
        return np.array([t, p, p]) * np.sqrt(self._channel.hits)
