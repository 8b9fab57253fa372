"""An observation made ready: what the library's objects and a campaign both work through."""

import operator
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np

from mcsim.assembly.beyond_limit import real_sky_of
from mcsim.assembly.footprint import remarks_on_own_masks, templates_of, with_mask
from mcsim.assembly.inputs import Inputs
from mcsim.assembly.instrument import Assembly, assemble, on_finer_grid
from mcsim.assembly.maps.given import GivenMaps
from mcsim.assembly.maps.map_checks import MapChecks, refuse_or_warn
from mcsim.base.arrays import Array
from mcsim.base.cache import SetupCache
from mcsim.base.errors import InputError, about
from mcsim.config.keys import EffectSettings, ObservationSettings, key_in
from mcsim.config.map_sets import MapSet, checked_map_sets
from mcsim.config.paths import has_parameter, load_code, require_arguments
from mcsim.covariance.pair import ModelCovariance
from mcsim.estimators import aliasing, covariances
from mcsim.estimators.aliasing import Aliasing
from mcsim.estimators.base import BuiltEstimator, NoiseMaps, Parts, Spec
from mcsim.io.covariances import read_covariance
from mcsim.io.source import Source
from mcsim.observation.model import ObservationModel
from mcsim.observation.real_sky import RealSky
from mcsim.observation.simulator import Effect, MapSource, Simulator
from mcsim.observation.sky.components import CMB
from mcsim.sphere.labels import STOKES, stokes_of
from mcsim.sphere.matrix import BlockMatrix


@dataclass(frozen=True)
class Experiment(Assembly):
    inputs: Inputs
    cache: SetupCache
    finer: Assembly | None  # the sky on the grid of `simulate_nside`
    real_sky: RealSky

    @classmethod
    def of(cls, inputs: Inputs, cache: SetupCache) -> "Experiment":
        read, made = inputs.summary, assemble(inputs, cache)
        notes, warnings = remarks_on_own_masks(inputs, inputs, made.frame)
        notes, warnings = read.notes + made.notes + notes, read.warnings + made.warnings + warnings
        made = replace(made, notes=notes, warnings=warnings)
        finer = (
            on_finer_grid(inputs.settings, cache) if inputs.settings.sky.simulate_nside else None
        )
        real_sky = real_sky_of(inputs.settings, made)
        return cls(**vars(made), inputs=inputs, cache=cache, finer=finer, real_sky=real_sky)

    @property
    def settings(self) -> ObservationSettings:
        return self.inputs.settings

    @property
    def digests(self) -> Mapping[str, str]:
        """The hash of each input as it was read, by key."""
        return self.inputs.summary.digests

    def simulator(self, seed: int, specs: Collection[Spec] = ()) -> Simulator:
        """The skies of a seed, with all that these estimators need of them."""
        settings, sets = self.settings, checked_map_sets(self.settings)
        whole_sky = any(spec.config.reads_input_spectra for spec in specs)
        drawn = [CMB] * (settings.sky.maps is None)
        drawn += [name for name, keys in settings.every_foreground.items() if keys.simulate]
        finer = (
            None
            if self.finer is None
            else Simulator(self.finer.model, seed, [self.finer.components[name] for name in drawn])
        )
        return Simulator(
            self.model,
            seed,
            components=[self.components[name] for name in drawn],
            signal_maps=[self._maps(one, specs, whole_sky) for one in sets if one.noise_of is None],
            noise_maps={
                one.noise_of: self._maps(one, specs, whole_sky=False)
                for one in sets
                if one.noise_of is not None
            },
            effects=[_effect(effect) for effect in settings.effects],
            keep_input=whole_sky or settings.run.control_variates,
            finer=finer,
        )

    def build(
        self,
        spec: Spec,
        inputs: Mapping[str, BuiltEstimator],
        files: Inputs | None = None,
        earlier: Mapping[str, float] | None = None,
    ) -> BuiltEstimator:
        """Do an estimator's set-up. `files` are those of its mask, if it is not the campaign's."""
        code = load_code(spec.config.code) if hasattr(spec.config, "code") else None
        with self.cache.progress.working_on(spec.name):
            files = files or self.inputs
            parts = Parts(
                self._masked_for(spec, files),
                self.real_sky,
                self.cache,
                inputs,
                code,
                earlier=earlier or {},
            )
            if spec.config.templates:
                keys = files.by_contents(spec.config.templates, f"estimators.{spec.name}.deproject")
                parts = replace(parts, templates=templates_of(keys, self.frame, files, self.cache))
            if spec.config.averages_noise_maps:
                parts = replace(parts, noise_maps=self._noise_maps(spec, parts.observation))
            estimator = spec.config.build(spec, parts)
        self.cache.release()
        return estimator

    def covariance(
        self, model: str, first: BuiltEstimator, second: BuiltEstimator
    ) -> ModelCovariance:
        """The covariance under an analytic model."""
        probing = covariances.probing_between(first.spec, second.spec)
        found = covariances.covariance(model, first, second, probing, self.cache)
        if first is not second:
            return replace(found, probe_error=None)
        warning = found.warning or covariances.doubt_about_probes(model, found, probing)
        return replace(found, matrix=(found.matrix + found.matrix.T) * 0.5, warning=warning)

    def aliasing(self, estimator: BuiltEstimator) -> Aliasing:
        """Predict what a real sky's power beyond the band limit does to an estimator."""
        with self.cache.progress.working_on(estimator.spec.name):
            return aliasing.predicted(estimator, self.real_sky, self.cache)

    def kept(self, specs: Collection[Spec], channel: str) -> Array:
        """The pixels (Stokes, pixel) of a channel that any of these estimators may read."""
        leaves = [leaf for spec in specs for leaf in spec.leaves if channel in leaf.layout.channels]
        models = [self._masked_for(leaf, self.inputs) for leaf in leaves]
        kept = [model.channels[channel].kept_by_stokes for model in models or [self.model]]
        return np.logical_or.reduce(kept) if len(set(map(id, kept))) > 1 else kept[0]

    def sky_fraction(self, specs: Collection[Spec], files: Inputs | None = None) -> float:
        """The most that any of these estimators keeps of any channel."""
        models = [self._masked_for(spec, files or self.inputs) for spec in specs if not spec.inputs]
        return max(model.sky_fraction for model in models or [self.model])

    def on_grid(self, maps: GivenMaps, channel: str, kept: Array, needed: str) -> Array:
        """A channel's maps (..., T Q U, pixel) in µK of the CMB, checked by `GivenMaps.on_grid`."""
        return maps.thermodynamic(self.passbands.get(channel)).on_grid(kept, self.frame, needed)

    def remarks_on_map_sets(self) -> tuple[list[str], list[str]]:
        """Notes and warnings about the first of the simulations that were made elsewhere."""
        notes, warnings = [], []
        for files in checked_map_sets(self.settings):
            for name in files.served:
                band, checks = self.passbands.get(name), self._checks(files, name)
                with about(files.key):
                    sources = [files.source(0, split, name) for split in range(files.splits)]
                    given = [GivenMaps.of_source(one, antenna=bool(band)) for one in sources]
                    maps = np.array([self.on_grid(one, name, checks.kept, "") for one in given])
                    first = given[0]
                    warnings += checks.require_distinct(maps, first.stokes)
                    doubts = self._checked(files, name, checks, first, maps[0], first.stokes)
                warnings += [f"{files.key}: {text}" for text in doubts]
                if np.any(first.antenna):
                    description = first.thermodynamic(band).description
                    notes.append(f"{files.key}: {first.name}: {description}")
        return notes, warnings

    def _checks(self, files: MapSet, name: str) -> MapChecks:
        channel = self.model.channels[name]
        as_stored = channel if files.numbered.filtered else replace(channel, map_filter=None)
        return MapChecks(as_stored, channel.kept_by_stokes)

    def _checked(
        self, files: MapSet, name: str, checks: MapChecks, given: GivenMaps, sky: Array, stokes: str
    ) -> list[str]:
        """Refuse a map of a set as any given map is refused, and return the warnings about it."""
        signal, is_noise = self._signal_in(files, name), files.noise_of is not None
        faults = checks.faults(sky[None], [given.facts.item()], stokes, signal, is_noise)
        if self.inputs.reading_version < 3:  # its stored skies may rest on such maps
            return [fault.text for fault in faults]
        return refuse_or_warn(faults)

    def _signal_in(self, files: MapSet, channel: str) -> Array:
        """The spectra that a set's maps should have, in which any that are not drawn may be."""
        held = [name for name, keys in self.settings.every_foreground.items() if not keys.simulate]
        held = [CMB, *held] if files.key == "sky.maps" else held * (files.noise_of is None)
        transfer = self.model.channels[channel].spectrum_transfer
        parts = (self.components[name] for name in held)
        return transfer * sum(one.spectra * one.scaling(channel) ** 2 for one in parts)

    def _masked_for(self, spec: Spec, files: Inputs) -> ObservationModel:
        if spec.config.own_mask is None:
            return self.model
        keys = files.by_contents(spec.config.own_mask, f"estimators.{spec.name}.mask")
        return with_mask(self.model, keys, files, self.frame, self.cache)

    def _noise_maps(self, spec: Spec, masked: ObservationModel) -> NoiseMaps:
        sets = {one.noise_of: one for one in checked_map_sets(self.settings)}
        if lacking := [name for name in spec.layout.channels if name not in sets]:
            raise InputError(
                f'noise_bias = "simulations" is the mean over {key_in(lacking[0], "noise.maps")}, '
                "which is not given. Add it, or leave out `noise_bias`."
            )
        if (count := min(sets[name].count() for name in spec.layout.channels)) < 2:
            raise InputError('noise_bias = "simulations" needs two noise maps or more. Add some.')
        sources = {
            name: self._source(sets[name], [spec], {name: masked.channels[name].kept_by_stokes})
            for name in spec.layout.channels
        }
        skies = Simulator(self.model, 0, components=(), noise_maps=sources)
        return NoiseMaps(skies.batches, count, self.inputs.digest_of_noise_maps)

    def _maps(self, files: MapSet, specs: Collection[Spec], whole_sky: bool) -> MapSource:
        kept = {name: self.kept(specs, name) | whole_sky for name in files.served}
        return self._source(files, specs, kept)

    def _source(
        self, files: MapSet, specs: Collection[Spec], kept: Mapping[str, Array]
    ) -> MapSource:
        """The maps of a set, which must hold all the `kept` pixels, and all that a filter reads."""
        needed = stokes_of(field for spec in specs for one in spec.layout.spectra for field in one)
        is_fixed, is_filtered, kept = files.is_fixed, bool(files.numbered.filtered), dict(kept)
        for name in kept:
            if (channel := self.model.channels[name]).map_filter and not is_filtered:
                kept[name] = kept[name] | (channel.hits > 0)
            if needed and channel.filter_mixes_spins:
                needed = STOKES

        checks = {name: self._checks(files, name) for name in kept}
        checks = {name: replace(one, kept=one.kept & kept[name]) for name, one in checks.items()}

        @lru_cache(maxsize=int(is_fixed))
        def read(index: int, split: int, channel: str) -> Array:
            source = files.source(index, split, channel)
            with about(files.key):
                maps = GivenMaps.of_source(source, antenna=channel in self.passbands)
                stokes = needed or maps.stokes
                sky = self.on_grid(maps, channel, kept[channel], stokes)
                self._checked(files, channel, checks[channel], maps, sky, stokes)
                return sky

        return MapSource(lambda index, *rest: read(0 if is_fixed else index, *rest), is_filtered)


@dataclass(frozen=True)
class Estimators:
    """The estimators of a campaign by name, each built when it is first asked for."""

    experiment: Experiment
    specs: Mapping[str, Spec]
    earlier: Mapping[str, Mapping[str, float]] = field(default_factory=dict)  # what each chose
    built: dict[str, BuiltEstimator] = field(default_factory=dict)

    @property
    def coefficients(self) -> dict[str, Mapping[str, float]]:
        """What those that iterate have chosen. Any that has not yet done so is built."""
        iterating = (name for name, spec in self.specs.items() if spec.config.iterates)
        return {name: self.earlier.get(name) or self[name].chosen for name in iterating}

    def __getitem__(self, name: str) -> BuiltEstimator:
        if name not in self.built:
            inputs = {other: self[other] for other in self.specs[name].inputs}
            with about(f"estimators.{name}"):
                self.built[name] = self.experiment.build(
                    self.specs[name], inputs, earlier=self.earlier.get(name)
                )
        return self.built[name]


def supplied_covariance(spec: Spec, model: str) -> BlockMatrix:
    """A covariance that the user names in an estimator's `covariances`."""
    file: Any = spec.config.covariances[model]
    with about(f"covariances.{model}"):
        values = read_covariance(Source(file), *spec.layout.shape).values
    return BlockMatrix.from_dense(values, spec.layout.spectra, spec.layout.spectra)


def _effect(settings: EffectSettings) -> Effect:
    function = load_code(settings.code)
    asks = "channel" not in settings.options and has_parameter(function, "channel")
    require_arguments(
        settings.code, function, 2, settings.options | ({"channel": ""} if asks else {})
    )

    def effect(maps: Array, rng: np.random.Generator, channel: str) -> Array:
        named = {"channel": channel} if asks and channel else {}
        changed: Any = function(maps, rng, **settings.options, **named)
        if np.shape(changed) != maps.shape or not np.isfinite(changed).all():
            raise InputError(
                f"{settings.code} must return finite T, Q, U maps of shape {maps.shape}."
            )
        return changed

    return effect


def band_limit_of_skies(settings: ObservationSettings) -> int | None:
    """Return sky.lmax if the simulated signal is synthesised up to it, or else None."""
    return None if settings.sky.simulate_nside or settings.reads_signal else settings.sky.lmax


def realisation_number(index: Any) -> int:
    """An index as a plain number. Raises InputError if no realisation has it."""
    if not (hasattr(index, "__index__") and 0 <= index < 2**63):
        raise InputError(f"there is no realisation {index}. They count from 0.")
    return operator.index(index)
