"""From the keys of a mask and of noise, and the inputs that they name, to maps.

The keys are those of `Inputs.by_contents`. So equal keys give equal maps, which are made once.

The inputs that one estimator names for itself: its templates and its mask.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from mcsim.assembly.inputs import Inputs
from mcsim.base.arrays import Array, Arrays
from mcsim.base.cache import SetupCache, step
from mcsim.base.errors import InputError, about
from mcsim.config.inputs import role
from mcsim.config.keys import Maps, MaskSettings, NoiseSettings
from mcsim.filters.templates import Templates
from mcsim.grids import healpix
from mcsim.grids.frames import Frame, rotate_weight_map
from mcsim.io.source import Source
from mcsim.observation.mapmaking.masks import galactic_mask
from mcsim.observation.model import ObservationModel
from mcsim.observation.noise import scans, white
from mcsim.observation.noise.scans import ground_hits
from mcsim.observation.noise.terms import WhiteNoise
from mcsim.sphere import pixels


class Footprint(NamedTuple):
    mask: Array  # zero where there are no hits; two maps if T's differs from polarisation's
    hits: Array  # mean 1 where observed
    split_hits: Array | None  # (split, pixel), whose sum is `hits`; None if the splits are even
    stated_noise: WhiteNoise | None  # that of a matrix


class Footprints:
    """Makes the maps of an observation's channels, and keeps notes on what it did."""

    def __init__(self, inputs: Inputs, frame: Frame) -> None:
        self.notes: list[str] = []
        self._inputs, self._frame, self._nside = inputs, frame, inputs.settings.sky.nside
        self._made: dict[object, Footprint] = {}
        self._given = cache(self._in_frame)

    def of(self, mask: MaskSettings | None, noise: NoiseSettings) -> Footprint:
        placing = NoiseSettings(noise.hits, scan=noise.scan, matrix=noise.matrix)
        if noise.covariance:  # it stands for the hits, unless other noise is set against them
            placing = noise
        if (mask, placing) not in self._made:
            self._made[mask, placing] = self._footprint(mask, placing)
        return self._made[mask, placing]

    def mask(self, keys: MaskSettings | None) -> Array:
        """The product of its maps; or that for T and that for polarisation, if they differ."""
        if keys is None:
            return np.ones(healpix.pixel_count(self._nside))
        of_t = self._product(keys.source)
        of_p = of_t if keys.source_p is None else self._product(keys.source_p)
        return of_t if of_p is of_t or np.array_equal(of_t, of_p) else np.array([of_t, of_p])

    def white_noise(self, noise: NoiseSettings, footprint: Footprint) -> list[WhiteNoise]:
        """The white noise of the splits' mean, and then its parts if they are uneven; or none."""
        levels = noise.sigma_t_uk or 0.0, noise.sigma_p_uk or 0.0
        if footprint.stated_noise or not any(levels):
            return [footprint.stated_noise] if footprint.stated_noise else []
        if footprint.split_hits is not None:
            parts = [
                white.from_levels(*levels, noise.splits**2 * one) for one in footprint.split_hits
            ]
            return [WhiteNoise(np.sqrt(sum(part.root**2 for part in parts))), *parts]
        if noise.scan is None or noise.detector_angles_deg is None:
            return [white.from_levels(*levels, footprint.hits)]
        crossings = scans.scan_crossings(noise.scan, self._nside, self._frame)
        with about("noise.detector_angles_deg"):
            return [
                white.from_detectors(*levels, footprint.hits, crossings, noise.detector_angles_deg)
            ]

    def _footprint(self, mask_keys: MaskSettings | None, noise: NoiseSettings) -> Footprint:
        mask, hits, by_split, stated = self.mask(mask_keys), self._hits(noise), None, None
        if hits is not None and hits.ndim > 1:
            by_split = hits * (hits > 0).all(axis=0)
            if not (hits := by_split.sum(axis=0)).any():
                raise InputError("no pixel has hits in every split. Check the files of noise.hits.")
            by_split /= hits[hits > 0].mean()
        if isinstance(noise.matrix, Source):
            entries = self._given(noise.matrix)
            stated, hits = white.from_matrix(entries, pixels.in_any(mask), hits)
        if isinstance(noise.covariance, Source):
            hits = self._hits_of_matrix(noise, hits)
        hits = np.ones(mask.shape[-1]) if hits is None else hits / hits[hits > 0].mean()
        if unseen := np.count_nonzero(pixels.in_any(mask)[hits == 0]):
            some = " in some split" * (by_split is not None)
            self.notes.append(f"{unseen} pixels have no hits{some}, and are masked")
        return Footprint(where_seen(mask, hits), hits, by_split, stated)

    def _hits_of_matrix(self, noise: NoiseSettings, stated: Array | None) -> Array:
        """Zero where a dense matrix has no noise. If it is the whole noise, 1 over its variance."""
        source = noise.covariance
        assert isinstance(source, Source)
        diagonal = self._given(source).diagonal().reshape(-1, healpix.pixel_count(self._nside))
        diagonal = diagonal[diagonal.any(axis=1)]
        if not (seen := diagonal.all(axis=0) & (True if stated is None else stated > 0)).any():
            raise InputError(
                "noise.covariance has no pixel with hits and all its variances. Check it."
            )
        if stated is not None or noise.sigma_t_uk or noise.sigma_p_uk or noise.spectrum:
            return np.where(seen, 1.0 if stated is None else stated, 0)
        return seen * np.where(seen, diagonal.mean(axis=0), 1) ** (1 if source.inverse else -1)

    def _hits(self, noise: NoiseSettings) -> Array | None:
        if isinstance(noise.hits, tuple):
            return np.array([self._given(one) for one in noise.hits])
        if isinstance(noise.hits, Source):
            return self._given(noise.hits)
        if noise.scan:
            with about("noise.scan"):
                return scans.scan_hits(noise.scan, self._nside, self._frame)
        return ground_hits(self._nside, self._frame) if noise.hits == "ground" else None

    def _product(self, listed: Maps) -> Array:
        factors = (
            self._given(one)
            if isinstance(one, Source)
            else galactic_mask(self._nside, self._frame, faint_sources=one == "galactic_sources")
            for one in (listed if isinstance(listed, tuple) else (listed,))
        )
        product = reduce(np.multiply, factors)
        if not product.any():
            raise InputError("the masks in the list share no pixel. Check their frames and order.")
        return product

    def _in_frame(self, source: Source) -> Array:
        reading, key, frame = self._inputs[source], self._inputs.key_of(source), self._frame
        if reading.frame is None:
            self.notes.append(f"{key}: states no frame, and is taken to be {frame}")
        if reading.frame is None or reading.frame == frame:
            return reading.values
        if reading.values.ndim > 1:
            self._inputs.require_frame(source, frame)
        self.notes.append(f"{key}: rotated from the {reading.frame} to the {frame} frame")
        return rotate_weight_map(reading.values, reading.frame, frame)


def where_seen(mask: Array, hits: Array) -> Array:
    """The mask, without the pixels that have no hits. Raises InputError if nothing is left."""
    mask = mask * (hits > 0)
    if not mask.any(axis=-1).all():
        raise InputError("the mask keeps no pixel that has hits. Check the frames of both files.")
    return mask


def templates_of(
    files: Sequence[Source], frame: Frame, inputs: Inputs, cache: SetupCache
) -> Templates:
    """The maps of an estimator's `deproject`, whose keys are those of `Inputs.by_contents`."""
    for source in files:
        if (own := inputs.summary.frames[inputs.key_of(source)]) not in (None, frame):
            raise InputError(
                f"{inputs.naming(source)}: is in the {own} frame, and the maps in the {frame}. "
                "Rotate the template, as with healpy's Rotator."
            )
    maps = cache.once(_templates, files, inputs)["maps"]
    inputs.forget_numbers()
    return Templates(tuple(f"deproject.{number}" for number in range(len(files))), maps)


@step("templates", version=1)
def _templates(files: Sequence[Source], inputs: Inputs) -> Arrays:
    return {"maps": np.array([inputs[source].values for source in files])}


def with_mask(
    model: ObservationModel, keys: MaskSettings, inputs: Inputs, frame: Frame, cache: SetupCache
) -> ObservationModel:
    """The observation with another mask, whose keys are those of `Inputs.by_contents`."""
    mask = cache.once(_mask, keys, model.nside, frame, inputs)["mask"]
    inputs.forget_numbers()
    return model.changed(lambda one: replace(one, mask=cache.once(_seen, mask, one.hits)["mask"]))


def remarks_on_own_masks(
    observed: Inputs, own: Inputs, frame: Frame
) -> tuple[list[str], list[str]]:
    """Notes and warnings on estimators' masks that are rotated.

    They have no say in the frame, as adding an estimator must not change the skies.
    """
    stated = [
        one for key, one in observed.summary.frames.items() if not key.startswith("estimators.")
    ]
    rotated = [
        f"{key}: rotated from the {theirs} to the {frame} frame"
        for key, theirs in own.summary.frames.items()
        if key.startswith("estimators.")
        and role(key) != "deproject"
        and theirs not in (None, frame)
    ]
    if observed.settings.sky.frame or any(stated):
        return rotated, []
    return [], [f"{text}, which is the maps' only by default; state sky.frame" for text in rotated]


@step("mask of an estimator", version=1)
def _mask(keys: MaskSettings, nside: int, frame: Frame, inputs: Inputs) -> Arrays:
    return {"mask": Footprints(inputs, frame).mask(keys)}


@step("mask where seen", version=1)
def _seen(mask: Array, hits: Array) -> Arrays:
    return {"mask": where_seen(mask, hits)}
