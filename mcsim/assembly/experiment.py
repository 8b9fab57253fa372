"""The class `Experiment`, which simulates the skies of an observation and builds its estimators.

mcsim works through an `Experiment` both when it runs a campaign and when it is called from Python.
"""

import itertools
import operator
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from msgspec import structs

from mcsim.assembly.beyond_limit import real_sky_of
from mcsim.assembly.footprint import templates_of, with_mask
from mcsim.assembly.inputs import Inputs
from mcsim.assembly.instrument import UserFunction, beam_of
from mcsim.assembly.maps.numbered import NumberedMaps
from mcsim.assembly.model import Assembly, assemble, on_finer_grid
from mcsim.base.arrays import Array
from mcsim.base.cache import SetupCache
from mcsim.base.errors import InputError, about
from mcsim.base.fingerprint import fingerprint
from mcsim.config.keys import ChannelSettings, EffectSettings, ObservationSettings, key_in
from mcsim.config.map_sets import MapSet, checked_map_sets
from mcsim.config.user_code import load_code
from mcsim.covariance import FULL
from mcsim.covariance.pair import ModelCovariance
from mcsim.estimators import aliasing, covariances
from mcsim.estimators.aliasing import Aliasing
from mcsim.estimators.base import BuiltEstimator, NoiseMaps, Parts, Spec
from mcsim.estimators.combination import leaves
from mcsim.estimators.full import Effects
from mcsim.grids.car import Car
from mcsim.grids.grid import Grid
from mcsim.io.car_geometry import wcs_of
from mcsim.io.matrices import read_covariance
from mcsim.io.objects import Marks
from mcsim.io.source import Source
from mcsim.observation.model import ObservationModel
from mcsim.observation.real_sky import RealSky
from mcsim.observation.simulator import Effect, MapSource, Simulator
from mcsim.observation.sky.components import CMB
from mcsim.observation.stages import FixedMaps, TwoPoint
from mcsim.sphere.labels import stokes_of
from mcsim.sphere.matrix import BlockMatrix

_COARSE_PROBES = "coarse_probes"  # the name under which a folder stores `Parts.has_coarse_probes`


@dataclass(frozen=True)
class Experiment(Assembly):
    """An observation's sky, beams, masks and noise, from which maps and estimators are made.

    It also holds the input files, and the cache of precomputed results such as coupling matrices.
    """

    inputs: Inputs
    cache: SetupCache
    finer: Assembly | None  # the sky on the grid of `simulate_nside`, if that key is set
    real_sky: RealSky

    @classmethod
    def of(cls, inputs: Inputs, cache: SetupCache) -> "Experiment":
        """Read the input files, and build the experiment that `inputs.settings` describes."""
        settings, assembly = inputs.settings, assemble(inputs, cache)
        finer = on_finer_grid(settings, cache) if settings.sky.simulate_nside else None
        window = beam_of(ChannelSettings(), settings.sky, inputs, cache).transfer  # with no beam
        real_sky = real_sky_of(settings, assembly, window)
        return cls(**vars(assembly), inputs=inputs, cache=cache, finer=finer, real_sky=real_sky)

    @property
    def settings(self) -> ObservationSettings:
        """The settings of the observation, with every default filled in."""
        return self.inputs.settings

    @property
    def digests(self) -> Mapping[str, str]:
        """A hash of each input file's data. The dict's keys are settings, such as "noise.hits"."""
        return self.inputs.summary.digests

    @cached_property
    def effects(self) -> Effects:
        """The effects, such as lensing, with the ideal sky on which they act."""
        ideal = TwoPoint.of(list(self.components.values()), self.model.fields)
        settings = self.inputs.by_contents(self.settings)
        channels = [structs.replace(keys, filter=None) for keys in settings.every_channel.values()]
        sky = structs.replace(settings.sky, maps=None)
        key = fingerprint((ideal, sky, settings.foregrounds, channels))
        return Effects(ideal, self.stages, key)

    @property
    def without_term(self) -> tuple[str, ...]:
        """The names of the simulated effects whose covariance the model `full` does not include."""
        built_in = (stage.key for stage in self.stages if not stage.has_term)
        return *built_in, *names_of_own_effects(self.settings)

    def simulator_of_model(self, seed: int) -> Simulator:
        """Return a simulator of the stated sky and noise, with the built-in effects.

        These are the skies that the covariance model `full` describes. They hold any fixed map of
        a foreground, but none of the user's other maps, and none of the user's [[effects]].
        """
        simulator = self.gaussian_simulator(seed)
        if not self.stages:
            return simulator
        sky = self.effects.skies[-1]
        drawn = [name for name in self.components if (name, name) in sky.spectra]
        return replace(
            simulator,
            components=[self.components[name] for name in drawn],
            signal_maps=[_in_every_sky(maps) for maps in sky.fixed],
            stages=self.stages,
        )

    def simulator(self, seed: int, specs: Collection[Spec] = ()) -> Simulator:
        """Return a simulator that draws skies from the random seed `seed`.

        `specs` holds the settings of the estimators that will measure the skies. Any simulated maps
        that the user supplies must have data in the pixels that these estimators read. If an
        estimator needs the spectra of each sky's full-sky signal, the simulator keeps those too.
        """
        settings = self.settings
        needs_input_sky = any(spec.config.reads_input_spectra for spec in specs)
        drawn = [] if settings.sky.maps else [CMB]
        drawn += [name for name, keys in settings.every_foreground.items() if keys.simulate]
        finer = None
        if self.finer is not None:
            components = [self.finer.components[key] for key in drawn]
            finer = Simulator(self.finer.model, seed, components, stages=self.finer.stages)
        signal_maps, noise_maps = [], {}
        for map_set in checked_map_sets(settings):
            whole_sky = needs_input_sky and not map_set.is_noise
            kept = {name: self.kept(specs, name) | whole_sky for name in map_set.served_channels}
            if map_set.is_signal_and_noise:
                noise_maps = dict.fromkeys(kept, self._map_source(map_set, specs, kept))
            elif map_set.noise_of is None:
                signal_maps.append(self._map_source(map_set, specs, kept))
            elif not settings.skies_hold_noise:
                noise_maps[map_set.noise_of] = self._map_source(map_set, specs, kept)
        return Simulator(
            self.model,
            seed,
            components=[self.components[name] for name in drawn],
            signal_maps=signal_maps,
            noise_maps=noise_maps,
            effects=[
                _effect(keys, self.model.channels, self.model.grid) for keys in settings.effects
            ],
            keep_input=needs_input_sky or settings.run.control_variates,
            finer=finer,
            stages=self.stages,
        )

    @property
    def wcs(self) -> Any:
        """The geometry of CAR maps as astropy's WCS, or None on HEALPix."""
        grid = self.model.grid
        return wcs_of(grid, self.frame) if isinstance(grid, Car) else None

    @property
    def marks(self) -> Marks:
        """The facts that the simulated maps state about themselves, in an array or in a header.

        The band limit is sky.lmax, unless the signal may have power beyond it. A CAR map also says
        whether it is filtered.
        """
        settings, grid = self.settings, self.model.grid
        lmax = None if settings.sky.simulate_nside or settings.reads_signal else settings.sky.lmax
        filtered = self.model.is_filtered if settings.sky.car else None
        return Marks(lmax, filtered, len(grid.shape))

    def build(
        self,
        spec: Spec,
        inputs: Mapping[str, BuiltEstimator],
        files: Inputs | None = None,
        earlier: Mapping[str, float] | None = None,
    ) -> BuiltEstimator:
        """Build one estimator: precompute all that it needs in order to measure maps.

        Parameters
        ----------
        spec : Spec
            The estimator's settings, with every default filled in.
        inputs : dict
            The estimators that a hybrid combines, by name.
        files : Inputs, optional
            The files of the estimator's own mask and templates. The default is `self.inputs`.
        earlier : dict, optional
            Values that the estimator tuned in an earlier run, such as its number of iterations.
            They are reused, so that new skies are measured in the same way as the stored skies.
        """
        code = load_code(spec.config.code) if hasattr(spec.config, "code") else None
        files = files or self.inputs
        with self.cache.progress.working_on(spec.name):
            observation = self._observation_for(spec, files)
            parts = Parts(observation, self.real_sky, self.cache, inputs, earlier=earlier or {})
            if self.model.is_filtered and earlier is not None and _COARSE_PROBES not in earlier:
                parts = replace(parts, has_coarse_probes=False)
            if code:
                parts = replace(parts, code=code, wcs=self.wcs)
            if spec.config.templates:
                keys = files.by_contents(spec.config.templates, f"estimators.{spec.name}.deproject")
                parts = replace(parts, templates=templates_of(keys, self.frame, files, self.cache))
            if spec.config.averages_noise_maps:
                parts = replace(parts, noise_maps=self._noise_maps(spec, observation))
            estimator = spec.config.build(spec, parts)
        self.cache.release()
        return estimator

    def covariance(
        self, model: str, first: BuiltEstimator, second: BuiltEstimator
    ) -> ModelCovariance:
        """Return the analytic covariance between the band powers of two estimators.

        `model` names the covariance model, which is the formula to use, such as "exact".
        """
        accuracy = covariances.accuracy_between(first.spec, second.spec)
        result = self._covariance(model, first, second, accuracy)
        if first is not second:
            return replace(result, probe_error=None)
        warning = result.warning or covariances.doubt_about_probes(model, result, accuracy)
        return replace(result, matrix=(result.matrix + result.matrix.T) * 0.5, warning=warning)

    def shift(self, estimator: BuiltEstimator) -> Array:
        """Return what the effects add to an estimator's mean, with shape (spectrum, band)."""
        with self.cache.progress.working_on(estimator.spec.name):
            return self.effects.shift(estimator, self.cache)

    def terms(self, estimator: BuiltEstimator) -> dict[str, BlockMatrix]:
        """Return each effect's part of an estimator's `full` covariance minus its `exact` one."""
        accuracy = covariances.accuracy_between(estimator.spec, estimator.spec)
        terms = self.effects.terms(estimator, estimator, accuracy, self.cache)
        return {key: (term + term.T) * 0.5 for key, term in terms.items()}

    def prepare(self, model: str, estimator: BuiltEstimator) -> None:
        """Compute and cache the costly parts of one of an estimator's covariances.

        All the MPI ranks call this method, and share the work. One rank can then call `covariance`,
        `shift` and `terms`, which are quick. For a hybrid, the costly parts are the covariances of
        the estimators that it combines.
        """
        accuracy = covariances.accuracy_between(estimator.spec, estimator.spec)
        for first, second in itertools.product(leaves(estimator), repeat=2):
            self._covariance(model, first, second, accuracy)
            if model == FULL:
                self.effects.terms(first, second, accuracy, self.cache)
        if model == FULL:
            self.shift(estimator)

    def _covariance(
        self, model: str, first: BuiltEstimator, second: BuiltEstimator, accuracy: float
    ) -> ModelCovariance:
        if model == FULL:
            return self.effects.covariance(first, second, accuracy, self.cache)
        return covariances.covariance(model, first, second, accuracy, self.cache)

    def aliasing(self, estimator: BuiltEstimator) -> Aliasing:
        """Predict how aliasing of a real sky's power above lmax affects the band powers."""
        with self.cache.progress.working_on(estimator.spec.name):
            return aliasing.predicted(estimator, self.real_sky, self.cache)

    def kept(self, specs: Collection[Spec], channel: str) -> Array:
        """Return which pixels of a channel are used by at least one estimator.

        `specs` holds the settings of the estimators. The result is a boolean array with shape
        (Stokes, pixel).
        """
        leaves = [leaf for spec in specs for leaf in spec.leaves if channel in leaf.layout.channels]
        models = [self._observation_for(leaf, self.inputs) for leaf in leaves] or [self.model]
        kept = [model.channels[channel].kept_by_stokes for model in models]
        return kept[0] if all(flags is kept[0] for flags in kept) else np.logical_or.reduce(kept)

    def sky_fraction(self, specs: Collection[Spec], files: Inputs | None = None) -> float:
        """Return the largest unmasked fraction of the sky, over the estimators and the channels."""
        readers = [spec for spec in specs if not spec.inputs]
        models = [self._observation_for(spec, files or self.inputs) for spec in readers]
        return max(model.sky_fraction for model in models or [self.model])

    def remarks_on_map_sets(self) -> tuple[list[str], list[str]]:
        """Check the first realisation of each set of simulated maps that the user supplies.

        Return a list of notes and a list of warnings about those maps.
        """
        notes, warnings = list[str](), list[str]()
        for map_set in checked_map_sets(self.settings):
            set_notes, set_warnings = NumberedMaps(map_set, self, self.inputs).remarks()
            notes += set_notes
            warnings += set_warnings
        return notes, warnings

    def _observation_for(self, spec: Spec, files: Inputs) -> ObservationModel:
        """Return the observation as an estimator sees it: with its own mask, if it has one."""
        if spec.config.own_mask is None:
            return self.model
        keys = files.by_contents(spec.config.own_mask, f"estimators.{spec.name}.mask")
        return with_mask(self.model, keys, files, self.frame, self.cache)

    def _noise_maps(self, spec: Spec, observation: ObservationModel) -> NoiseMaps:
        """Return the user's noise maps, whose mean band powers are an estimator's noise bias."""
        sets = {map_set.noise_of: map_set for map_set in checked_map_sets(self.settings)}
        sources = {}
        for name in spec.layout.channels:
            if name not in sets:
                raise InputError(
                    'noise_bias = "simulations" averages over noise maps, but '
                    f"{key_in(name, 'noise.maps')} is not set",
                    "Add those maps, or leave out `noise_bias`",
                    kind="missing key",
                )
            kept = {name: observation.channels[name].kept_by_stokes}
            sources[name] = self._map_source(sets[name], [spec], kept)
        count = min(sets[name].count() for name in sources)
        if count < 2:
            raise InputError(
                'noise_bias = "simulations" needs two noise maps or more',
                "Add more maps to noise.maps",
                kind="missing map",
            )
        simulator = Simulator(self.model, 0, components=(), noise_maps=sources)
        return NoiseMaps(simulator.batches, count, self.inputs.digest_of_noise_maps)

    def _map_source(
        self, map_set: MapSet, specs: Collection[Spec], kept: Mapping[str, Array]
    ) -> MapSource:
        spectra = (spectrum for spec in specs for spectrum in spec.layout.spectra)
        needed = stokes_of(field for spectrum in spectra for field in spectrum)
        return NumberedMaps(map_set, self, self.inputs).source(kept, needed)


@dataclass(frozen=True)
class Estimators:
    """The estimators of a campaign, by name. Each is built when it is first asked for."""

    experiment: Experiment
    specs: Mapping[str, Spec]
    # The `coefficients` that an earlier run chose. A resumed run must use the same values.
    earlier: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    built: dict[str, BuiltEstimator] = field(default_factory=dict)

    @property
    def coefficients(self) -> dict[str, Mapping[str, float]]:
        """The choices that a resumed run must repeat, such as the iterations of iterative QML."""
        choices: dict[str, Mapping[str, float]] = {}
        for name, spec in self.specs.items():
            if spec.config.iterates:
                choices[name] = self.earlier.get(name) or self[name].chosen
            elif self.experiment.model.is_filtered:
                choices[name] = self.earlier.get(name, {_COARSE_PROBES: 1})
        return choices

    def __getitem__(self, name: str) -> BuiltEstimator:
        if name not in self.built:
            inputs = {other: self[other] for other in self.specs[name].inputs}
            with about(f"estimators.{name}"):
                self.built[name] = self.experiment.build(
                    self.specs[name], inputs, earlier=self.earlier.get(name)
                )
        return self.built[name]


def supplied_covariance(spec: Spec, model: str) -> BlockMatrix:
    """Read a covariance matrix of band powers that the user supplies for an estimator.

    `model` is the name of the matrix in the estimator's setting `covariances`.
    """
    file: Any = spec.config.covariances[model]
    with about(f"covariances.{model}"):
        values = read_covariance(Source(file), *spec.layout.shape).values
    return BlockMatrix.from_dense(values, spec.layout.spectra, spec.layout.spectra)


def _in_every_sky(maps: FixedMaps) -> MapSource:
    """Return a source that gives every simulated sky the same map of a foreground."""
    read = lru_cache(maxsize=1)(maps.read)
    return MapSource(lambda index, split, channel: read(channel), maps.filtered)


def _effect(keys: EffectSettings, channels: Collection[str], grid: Grid) -> Effect:
    """Load a user's function that changes simulated maps, and wrap it for the simulator."""
    by_channel = {name: UserFunction(keys.code, keys.options, name, 2, grid) for name in channels}
    return lambda maps, rng, channel: by_channel[channel](maps, rng)


def names_of_own_effects(settings: ObservationSettings) -> list[str]:
    """Return the key of each of the user's [[effects]], such as "effects.0"."""
    return [f"effects.{place}" for place in range(len(settings.effects))]


def realisation_number(index: Any) -> int:
    """Return `index` as an int. Raise InputError unless it is an integer from 0 to 2^63 - 1."""
    if not (hasattr(index, "__index__") and 0 <= index < 2**63):
        raise InputError(
            f"there is no realisation {index}",
            "Realisations are numbered by integers. They count from 0",
        )
    return operator.index(index)
