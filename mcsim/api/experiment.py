"""An observation made ready: what the library's objects and a campaign both work through."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from mcsim.api.assembly import assemble
from mcsim.api.given_maps import GivenMaps
from mcsim.api.inputs import Inputs
from mcsim.api.map_checks import MapChecks
from mcsim.arrays import Array
from mcsim.cache import SetupCache
from mcsim.config.code import load_code
from mcsim.config.keys import EffectSettings, ObservationSettings
from mcsim.config.map_sets import MapSet, map_sets
from mcsim.covariance.pair import ModelCovariance
from mcsim.errors import InputError, about
from mcsim.estimators import covariances
from mcsim.estimators.base import Estimator, Parts, Spec
from mcsim.io.covariances import read_covariance
from mcsim.io.source import Source
from mcsim.observation.model import ObservationModel
from mcsim.observation.noise import NoiseModel, Survey, WhiteNoise
from mcsim.observation.simulator import Effect, MapSource, Simulator
from mcsim.sphere.frames import Frame
from mcsim.sphere.labels import stokes_of
from mcsim.sphere.matrix import BlockMatrix

_PRECISIONS = {"single": "float32", "double": "float64"}


@dataclass(frozen=True)
class Experiment:
    settings: ObservationSettings
    model: ObservationModel
    frame: Frame
    r: float  # A_t/A_s in the theory
    tensors: Array  # the spectra of r = 1
    digests: Mapping[str, str]  # of each input as it was read
    reading_version: int
    notes: list[str]  # what each input was taken to be
    warnings: list[str]
    cache: SetupCache

    @classmethod
    def of(cls, inputs: Inputs, cache: SetupCache) -> "Experiment":
        settings, noise, read = inputs.settings, inputs.settings.noise_keys, inputs.summary
        made = assemble(inputs, cache)
        frame, hits = made["frame"].item(), made["hits"]
        white = WhiteNoise(made["noise"]) if "noise" in made else None
        correlated = {}
        for name, config in noise.correlated().items():
            assert white is not None
            with about(f"noise.{name}"):
                survey = Survey(white, hits, settings.size().lmax, noise.scan, frame)
                correlated[name] = config.build(survey, cache)
        inputs.forget_numbers()
        return cls(
            settings=settings,
            model=ObservationModel(
                theory=made["theory"],
                transfer=made["transfer"],
                mask=made["mask"],
                hits=hits,
                noise=NoiseModel(white, correlated, noise.splits),
                precision=np.dtype(_PRECISIONS[settings.run.precision]),
            ),
            frame=frame,
            r=made["r"].item(),
            tensors=made["tensors"],
            digests=read.digests,
            reading_version=inputs.reading_version,
            notes=read.notes + made["notes"].tolist(),
            warnings=read.warnings + made["warnings"].tolist(),
            cache=cache,
        )

    @cached_property
    def checks(self) -> MapChecks:
        return MapChecks(self.model)

    def simulator(self, seed: int, specs: Collection[Spec] = ()) -> Simulator:
        """The skies of a seed, with all that these estimators need of them."""
        sets = map_sets(self.settings)
        needed = stokes_of(field for spec in specs for one in spec.layout.spectra for field in one)
        whole_sky = any(spec.config.reads_input_spectra for spec in specs)
        return Simulator(
            self.model,
            seed,
            effects=[_effect(effect) for effect in self.settings.effects],
            signal_maps=self._maps(sets.get("sky.maps"), needed, whole_sky),
            noise_maps=self._maps(sets.get("noise.maps"), needed, whole_sky=False),
            keep_input=whole_sky or self.settings.run.control_variates,
        )

    def build(self, spec: Spec, inputs: Mapping[str, Estimator]) -> Estimator:
        """Do an estimator's set-up."""
        code = load_code(spec.config.code) if hasattr(spec.config, "code") else None
        with self.cache.progress.working_on(spec.name):
            estimator = spec.config.build(spec, Parts(self.model, self.cache, inputs, code))
        self.cache.release()
        return estimator

    def covariance(self, model: str, first: Estimator, second: Estimator) -> ModelCovariance:
        """The covariance under an analytic model."""
        probing = covariances.probing_between(first.spec, second.spec)
        found = covariances.covariance(model, first, second, probing, self.cache)
        if first is not second:
            return replace(found, probe_error=None)
        warning = found.warning or covariances.doubt_about_probes(model, found, probing)
        return replace(found, matrix=(found.matrix + found.matrix.T) * 0.5, warning=warning)

    def doubts_about_map_sets(self) -> list[str]:
        """Warnings about the first of the simulations that were made elsewhere."""
        found = []
        for key, files in map_sets(self.settings).items():
            with about(key):
                given = [GivenMaps.of_source(files.source(0, s)) for s in range(files.splits)]
                maps = np.array([one.on_grid(self.model.kept, self.frame, "") for one in given])
                stokes, is_signal = given[0].stokes, key == "sky.maps"
                found += self.checks.require_distinct(maps, stokes)
            name = f"{key}: {given[0].name}"
            found += self.checks.doubts(name, maps, stokes, signal=is_signal, noise=not is_signal)
        return found

    def _maps(self, files: MapSet | None, needed: str, whole_sky: bool) -> MapSource | None:
        if files is None:
            return None
        kept = self.model.kept | whole_sky

        def read(index: int, split: int) -> Array:
            source = files.source(index, split)
            with about(files.key):
                maps = GivenMaps.of_source(source)
                if self.reading_version == 1 and needed:
                    maps = maps.only(needed) if set(needed) <= set(maps.stokes) else maps
                return maps.on_grid(kept, self.frame, needed or maps.stokes)

        return read


@dataclass(frozen=True)
class Estimators:
    """The estimators of a campaign by name, each built when it is first asked for."""

    experiment: Experiment
    specs: Mapping[str, Spec]
    built: dict[str, Estimator] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Estimator:
        if name not in self.built:
            inputs = {other: self[other] for other in self.specs[name].inputs}
            with about(f"estimators.{name}"):
                self.built[name] = self.experiment.build(self.specs[name], inputs)
        return self.built[name]


def supplied_covariance(spec: Spec, model: str) -> BlockMatrix:
    """A covariance that the user names in an estimator's `covariances`."""
    file: Any = spec.config.covariances[model]
    with about(f"covariances.{model}"):
        values = read_covariance(Source(file), *spec.layout.shape).values
    return BlockMatrix.from_dense(values, spec.layout.spectra, spec.layout.spectra)


def _effect(settings: EffectSettings) -> Effect:
    function = load_code(settings.code)

    def effect(maps: Array, rng: np.random.Generator) -> Array:
        changed: Any = function(maps, rng, **settings.options)
        if np.shape(changed) != maps.shape or not np.isfinite(changed).all():
            raise InputError(
                f"{settings.code} must return finite T, Q, U maps of shape {maps.shape}."
            )
        return changed

    return effect
