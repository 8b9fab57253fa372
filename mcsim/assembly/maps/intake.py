"""Checks the maps that a user gives in Python or to `mcsim estimate`, and measures their spectra.

`Intake.admit` checks the pixel values. `Intake.measure` then computes the band powers, and compares
them with those expected from the theory, beam and noise.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from mcsim import backends
from mcsim.assembly.experiment import Estimators, Experiment
from mcsim.assembly.maps.channel_checks import ChannelChecks
from mcsim.assembly.maps.cut_modes import FilterCheck
from mcsim.assembly.maps.filtering import filtered, lack_filter, pixels_read_by_filter
from mcsim.assembly.maps.given import GivenMaps
from mcsim.assembly.maps.map_checks import MapChecks
from mcsim.assembly.maps.map_statistics import WeightSlope, has_bright_spots
from mcsim.assembly.maps.mismatch import MOST_SKIES, MismatchTest, band_powers, cure_of_noise
from mcsim.assembly.maps.premasked import unweighted, weight_of
from mcsim.assembly.maps.skies import GivenSkies
from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.notices import Notice, spelled
from mcsim.config.keys import key_in
from mcsim.estimators.base import BuiltEstimator
from mcsim.estimators.combination import leaves
from mcsim.grids.grid import Grid
from mcsim.observation.batch import Batch
from mcsim.observation.simulator import Simulator
from mcsim.sphere.labels import STOKES, between

_MOST_WARNINGS_OF_MISMATCH = 3  # each is about one channel


@dataclass(frozen=True)
class Admitted:
    """A user's maps that have passed the checks on pixel values, and are ready to be measured."""

    skies: GivenSkies  # the maps as they were given
    stokes: str  # the Stokes parameters that were checked
    stacks: Mapping[str, Array]  # by channel: filtered, unweighted maps (sky, split, 3, pixel)
    is_real: Array  # for each sky, whether it may have power above lmax, as a real sky does
    notes: list[str]
    warnings: list[str]


@dataclass(frozen=True)
class Intake:
    """Checks a user's maps before estimators measure them. Estimators are built only if needed."""

    estimators: Estimators
    kept: Mapping[str, Array]  # by channel: which pixels the estimators read, shape (Stokes, pixel)
    left_out: frozenset[str]  # which of the beam, noise level and pixel window the user left unset
    has_effects: bool  # whether [[effects]] make the simulated skies differ from the theory
    _slopes: dict[tuple[str, int], list[WeightSlope]] = field(default_factory=dict)

    def admit(self, skies: GivenSkies, stokes: str) -> Admitted:
        """Check the pixel values of a user's maps, and return the maps ready to be measured.

        Only the Stokes parameters in `stokes` ("T", "QU" or "TQU") are checked.

        Raises
        ------
        InputError
            If a map would certainly give wrong band powers.
        """
        experiment = self._experiment
        stacks, notes, warnings = {}, list[str](), list[str]()
        for name, maps in skies.channels.items():
            maps = maps.thermodynamic(experiment.passbands.get(name))
            must_filter = lack_filter(maps, experiment.model, name)
            stacks[name], doubts = self._admit_channel(name, maps, stokes, must_filter)
            warnings += doubts
            label = f" ({name})" if name else ""
            notes += [f"{facts.name}{label}: {facts.description}" for facts in maps.facts[0]]
            if must_filter:
                notes.append(f"{maps.name}{label}: not filtered yet, so mcsim applied the filter")
            if maps.premasked.any():
                notes.append(f"{maps.name}{label}: premasked, so the weight is not applied again")
        self._channel_checks.require_distinct(stacks, stokes)
        if not skies.by_name:
            self._channel_checks.require_in_order(stacks, stokes)
        band_limits = [maps.fact_of_each_map("band_limit") for maps in skies.channels.values()]
        is_real = np.hstack(band_limits).max(axis=1) > experiment.model.lmax
        return Admitted(skies, stokes, stacks, is_real, notes, warnings)

    def measure(
        self, maps: Admitted, estimators: Mapping[str, BuiltEstimator]
    ) -> tuple[dict[str, Array], list[str]]:
        """Measure a user's maps, and return each estimator's band powers by name, and any warnings.

        The band powers have shape (sky, spectrum, band).

        Raises
        ------
        InputError
            If the maps clearly contradict a setting that the user left at its default. The defaults
            are no beam, no noise, and a pixel window.
        """
        is_real = bool(maps.is_real.any())
        tests = self.comparisons if is_real or not self.has_effects else []
        needed = [*estimators.values(), *(test.estimator for test in tests)]
        distinct = {id(estimator): estimator for estimator in needed}
        measured = band_powers(
            list(distinct.values()), batches_of(maps.stacks, self._experiment.model.grid)
        )
        powers = dict(zip(distinct, measured, strict=True))
        warnings: list[str] = []
        for test in tests:
            subject = partial(_subject, maps.skies, test.channel)
            smooth_stokes = partial(_stokes_without_bright_spots, maps, test)
            warnings += test.check(
                powers[id(test.estimator)], maps.stokes, is_real, subject, smooth_stokes
            )
        by_name = {name: powers[id(estimator)] for name, estimator in estimators.items()}
        caveats = [estimator.caveat for estimator in estimators.values() if estimator.caveat]
        return by_name, [*warnings[:_MOST_WARNINGS_OF_MISMATCH], *caveats]

    def require_noise_levels(self) -> None:
        """Raise InputError if a channel has noise.maps but no noise level for the error bars."""
        for name in self.kept:
            key, noise = key_in(name, "noise"), self._experiment.settings.every_channel[name].noise
            if key in self.left_out and noise and noise.maps:
                raise InputError(
                    f"{key}.maps is given without a noise level, so the analytic error bars would "
                    "include no noise",
                    f"Set the noise level of those maps, for example with {key}.depth_p_uk_arcmin",
                    kind="no noise level",
                )

    def require_stated_keys(self, simulator: Simulator, count: int) -> None:
        """Raise InputError if the user's sky.maps contradict a setting left at its default.

        The settings tested are the pixel window, the beam and the noise level. Only the first few
        of the simulator's `count` skies are measured.
        """
        settings = self._experiment.settings
        for name, keys in settings.every_channel.items() if settings.skies_hold_noise else ():
            if key_in(name, "noise") in self.left_out and not keys.noise_keys.maps:
                raise InputError(
                    "with_noise says that the maps hold noise, but no noise level is stated, so "
                    "the noise bias and the error bars would include no noise",
                    cure_of_noise(name),
                    kind="key left out",
                    key=spelled("sky.maps"),
                )
        has_noise_maps = any(noise.maps for noise in settings.noises)
        if self.has_effects or has_noise_maps or not self.left_out:
            return
        for test in self.comparisons:
            batches = simulator.batches(range(min(count, MOST_SKIES)))
            (powers,) = band_powers([test.estimator], batches)
            test.check(powers, STOKES, True, lambda _: spelled("sky.maps"), lambda _: STOKES)

    @cached_property
    def comparisons(self) -> list[MismatchTest]:
        """For each channel, a test of whether measured band powers fit the theory, beam and noise.

        Each test uses the estimator that covers the most multipoles of the channel's TT, EE and BB.
        """
        tests = []
        for channel in self.kept:
            candidates = [
                estimator.of_single_channels
                for estimator in self._estimators_reading(channel)
                if estimator.of_single_channels
            ]
            if candidates:
                widest = max(candidates, key=partial(_auto_multipoles, channel))
                tests.append(MismatchTest(self._experiment, widest, channel, self.left_out))
        return tests

    def _admit_channel(
        self, name: str, maps: GivenMaps, stokes: str, must_filter: bool
    ) -> tuple[Array, list[Notice]]:
        """Check one channel's maps, and return them as an array, with any warnings.

        The array has shape (sky, split, 3, pixel). If a map was already multiplied by the
        estimator's pixel weights, the weights are divided out. If `must_filter` is true, the maps
        are checked as they are, and are then filtered.
        """
        checks = (self._checks_before_filter if must_filter else self._map_checks)[name]
        values = maps.complete(self.kept[name], self._experiment.frame, stokes, checks.for_filter)
        facts = list(maps.facts.flat)
        weighting = self._estimators_reading(name) if maps.premasked.any() else []
        if weighting:  # the weight, and so a premasked map, may be zero in some kept pixels
            checks = replace(checks, kept=checks.kept & (weight_of(weighting[0], name) > 0))

        stack = values.reshape(-1, *values.shape[2:])
        checks.ordering(stack, facts, stokes)
        checks.forgotten_weight(stack, facts, stokes, partial(self._slopes_of, name))
        warnings = checks.fill_values(stack, facts, stokes)
        if weighting:
            values = unweighted(values, maps.premasked, weighting, name)
        stack = values.reshape(stack.shape)
        warnings += checks.unit(stack, facts, stokes)
        warnings += checks.identical_splits(values, stokes, f"in {name}" if name else "")
        if key_in(name, "noise") in self.left_out and checks.splits_differ(values, stokes):
            raise InputError(
                "the map's splits differ, so it has noise, but no noise level is stated",
                cure_of_noise(name),
                kind="key left out",
                key=maps.name,
            )
        filter_check = self._filter_checks[name]
        warnings += filter_check.check(stack, facts, stokes, said_filtered=not must_filter)
        warnings += checks.noise_level(values, maps.name, stokes)
        if must_filter:
            values = filtered(values, self._experiment.model.channels[name])
        return values, warnings

    @property
    def _experiment(self) -> Experiment:
        return self.estimators.experiment

    def _estimators_reading(self, channel: str) -> list[BuiltEstimator]:
        """Return the estimators that use a channel, with each hybrid replaced by its inputs."""
        every = (leaf for name in self.estimators.specs for leaf in leaves(self.estimators[name]))
        return list({id(leaf): leaf for leaf in every if channel in leaf.layout.channels}.values())

    def _slopes_of(self, channel: str, row: int) -> list[WeightSlope]:
        """Return, for each estimator, pairs of nearby pixels whose weights differ twofold or more.

        The pairs are used to detect a map that is already multiplied by the estimator's pixel
        weights. `row` is 0, 1 or 2 for T, Q or U.
        """
        if (channel, row) not in self._slopes:
            self._slopes[channel, row] = [
                WeightSlope.of(weight_of(estimator, channel)[row], estimator.observation.grid)
                for estimator in self._estimators_reading(channel)
            ]
        return self._slopes[channel, row]

    @cached_property
    def _map_checks(self) -> dict[str, MapChecks]:
        specs = [leaf for spec in self.estimators.specs.values() for leaf in spec.leaves]
        has_templates = any(spec.config.templates for spec in specs)
        channels = self._experiment.model.channels
        return {
            name: MapChecks(channels[name], kept, has_templates, self._signal_with_effects(name))
            for name, kept in self.kept.items()
        }

    @cached_property
    def _filter_checks(self) -> dict[str, FilterCheck]:
        channels = self._experiment.model.channels
        return {name: FilterCheck(channels[name], kept) for name, kept in self.kept.items()}

    @cached_property
    def _checks_before_filter(self) -> dict[str, MapChecks]:
        return {
            name: replace(
                checks,
                channel=replace(checks.channel, map_filter=None),
                for_filter=pixels_read_by_filter(checks.channel),
            )
            for name, checks in self._map_checks.items()
        }

    def _signal_with_effects(self, channel: str) -> Array | None:
        """Return a channel's beam-smoothed C_l with the built-in effects, or None without any."""
        experiment, model = self._experiment, self._experiment.model
        if not experiment.stages:
            return None
        spectra = experiment.effects.rough_spectra * model.spectrum_transfer
        return spectra[model.fields.rows(between(channel, channel))]

    @cached_property
    def _channel_checks(self) -> ChannelChecks:
        samples = {name: checks.samples for name, checks in self._map_checks.items()}
        return ChannelChecks(self._experiment, samples)


def batches_of(stacks: Mapping[str, Array], grid: Grid) -> Iterator[Batch]:
    """Yield the user's maps a few skies at a time, in double precision.

    Each channel's maps are given with shape (sky, split, Stokes, pixel).
    """
    start, count = 0, len(next(iter(stacks.values())))
    while start < count:
        width = backends.current().batch_width(grid, 0, count - start)
        make_splits = partial(_splits_of_batch, stacks, slice(start, start + width), width)
        yield Batch(make_splits, width, range(min(width, count - start)))
        start += width


def _splits_of_batch(
    stacks: Mapping[str, Array], skies: slice, width: int, channel: str
) -> list[Array]:
    """Return the slice `skies` of a channel's maps, as a list with one array for each split.

    Maps of zeros are appended if needed, so that each array holds `width` skies.
    """
    maps = stacks[channel][skies]
    if len(maps) < width:
        maps = np.pad(maps, [(0, width - len(maps)), (0, 0), (0, 0), (0, 0)])
    return [backends.current().stack(split, np.float64) for split in np.moveaxis(maps, 0, -1)]


def _auto_multipoles(channel: str, estimator: BuiltEstimator) -> int:
    """Return a score for how much of a channel's TT, EE and BB an estimator measures.

    The score is the estimator's lmax times the number of those spectra that it measures. The
    estimator with the highest score is used to check the channel's maps.
    """
    spectra = estimator.layout.spectra
    autos = sum(first == second and first.channel == channel for first, second in spectra)
    return autos * estimator.layout.bands.lmax


def _subject(skies: GivenSkies, channel: str, sky: int | None) -> str:
    """Return the name that messages use for one map, such as "maps.fits (map 2, f090)".

    `sky` is the map's index among the skies. If it is None, the name is for the mean of all skies.
    """
    facts = skies.channels[channel].facts
    mean = f"the mean of {len(facts)} maps" if len(facts) > 1 else ""
    place = ", ".join(filter(None, [mean if sky is None else f"map {sky}", channel]))
    return replace(facts[sky or 0, 0], place=place).subject


def _stokes_without_bright_spots(maps: Admitted, test: MismatchTest, sky: int) -> str:
    """Return which of one sky's Stokes parameters have no bright spots: "T", "QU", "TQU" or "".

    Bright spots are outlying pixels, such as point sources, the Galaxy or very noisy pixels. They
    are ignored if they hold less than a tenth of the power on the pixel scale.
    """
    values = maps.stacks[test.channel][sky].mean(axis=0)
    weight = weight_of(test.estimator, test.channel)

    def is_smooth(name: str) -> bool:
        row = STOKES.index(name)
        return not has_bright_spots(values[row], weight[row], test.estimator.observation.grid)

    groups = [group for group in ("T", "QU") if group in maps.stokes]
    return "".join(group for group in groups if all(map(is_smooth, group)))
