"""A campaign made ready to run: its sky, its estimators and its simulator."""

import itertools
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from mcsim.arrays import Array
from mcsim.campaign.given_maps import on_grid
from mcsim.campaign.observation import Observation, observe
from mcsim.config import identity, needs
from mcsim.config.code import load_code
from mcsim.config.definition import Campaign
from mcsim.config.keys import EffectSettings
from mcsim.config.map_sets import MapSet, map_sets
from mcsim.covariance.joint import Estimators
from mcsim.errors import InputError, Stopped, about
from mcsim.estimators.base import MapEstimator
from mcsim.io import disk
from mcsim.io.maps import read_sky_map
from mcsim.observation.simulator import Batch, Effect, MapSource, Simulator
from mcsim.runtime import stopping
from mcsim.runtime.session import Session
from mcsim.runtime.workshop import StoredWorkshop
from mcsim.workshop import Workshop


@dataclass(frozen=True)
class Experiment:
    campaign: Campaign
    observation: Observation
    workshop: Workshop

    @cached_property
    def estimators(self) -> Estimators:
        campaign = self.campaign
        code = partial(load_code, campaign)
        recipes = campaign.settings.estimators
        return Estimators(self.observation.sky, recipes, campaign.layouts, self.workshop, code)

    @cached_property
    def simulator(self) -> Simulator:
        settings, sets = self.campaign.settings, map_sets(self.campaign)
        wanted = any(recipe.reads_input_spectra for recipe in settings.estimators.values())
        return Simulator(
            self.observation.sky,
            settings.run.seed,
            effects=[self._effect(effect) for effect in settings.effects],
            signal_maps=self._maps(sets.get("sky.maps"), whole_sky=wanted),
            noise_maps=self._maps(sets.get("noise.maps"), whole_sky=False),
            keep_input=wanted or settings.run.control_variates,
        )

    def rows(self, batch: Batch) -> Array:
        """What a block stores for these realisations, one in each row."""
        parts = []
        for name in self.campaign.measured:
            estimator = self.estimators.estimator(name)
            assert isinstance(estimator, MapEstimator)
            parts.append(estimator.measure(batch))
        if self.campaign.settings.run.control_variates and batch.input_spectra is not None:
            parts.append(batch.input_spectra)
        return np.concatenate([part.reshape(-1, part.shape[2]) for part in parts]).T[: batch.count]

    def _effect(self, settings: EffectSettings) -> Effect:
        function = load_code(self.campaign, settings.code)

        def effect(maps: Array, rng: np.random.Generator) -> Array:
            changed: Any = function(maps, rng, **settings.options)
            if np.shape(changed) != maps.shape or not np.isfinite(changed).all():
                raise InputError(
                    f"{settings.code} must return finite T, Q, U maps of shape {maps.shape}."
                )
            return changed

        return effect

    def _maps(self, files: MapSet | None, whole_sky: bool) -> MapSource | None:
        if files is None:
            return None
        mask, frame = self.observation.sky.mask, self.observation.frame
        mask = np.ones(len(mask)) if whole_sky else mask
        letters = "".join(s for layout in self.campaign.layouts.values() for s in layout.spectra)
        fields = "T" * ("T" in letters) + "QU" * bool(set(letters) - {"T"})

        def read(index: int, split: int) -> Array:
            with about(files.key):
                source = files.source(index, split)
                return on_grid(read_sky_map(source), source.file, mask, frame, fields)

        return read


@contextmanager
def setting_up(
    campaign: Campaign, checksums: Mapping[str, str], folder: Path, session: Session
) -> Iterator[Experiment]:
    """Makes the sky, and keeps other runs out of `folder` while the caller builds on it."""
    waits = itertools.count()

    def waiting() -> None:
        if next(waits) == 0:
            session.say(f"waiting for the set-up of another run in {folder}")
        if stopping.requested():
            raise Stopped

    def claim() -> None:
        folder.mkdir(parents=True, exist_ok=True)
        held.append(disk.lock(folder / "lock", waiting))
        disk.sweep(folder)

    held: list[Any] = []
    session.team.lead(claim)
    try:
        key = identity.sky_key(identity.identity(campaign.settings, checksums))
        workshop = StoredWorkshop(folder, key, session)
        with about(campaign.name):
            observation = observe(campaign, workshop)
        announce(observation, session)
        needs.require_memory(campaign, float(np.mean(observation.sky.mask > 0)), session)
        yield Experiment(campaign, observation, workshop)
    finally:
        for lock in held:
            lock.close()


def announce(observation: Observation, session: Session) -> None:
    for note in observation.notes:
        session.say(note)
    for warning in observation.warnings:
        session.warn(warning)
