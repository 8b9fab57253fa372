"""Makes the maps that say where the sky is observed and used: hits, masks and templates.

The results are cached, and are looked up by their settings. In these settings, `Inputs.by_contents`
has replaced each path by a hash of the file's data. Each cached function gets only the settings
that it uses, so a change to any other setting does not make it run again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from msgspec import structs

from mcsim.assembly.inputs import Inputs
from mcsim.base.arrays import Array
from mcsim.base.cache import SetupCache, step
from mcsim.base.errors import InputError, about
from mcsim.base.notices import Notice, spelled
from mcsim.config.inputs import role, sources
from mcsim.config.keys import ChannelSettings, MaskSettings, NoiseSettings, OneOrMoreMaps, as_typed
from mcsim.filters.apodisation import Apodisation
from mcsim.filters.templates import Templates
from mcsim.grids.frames import Frame, rotate_weight_map
from mcsim.grids.grid import Grid
from mcsim.io.source import Source
from mcsim.observation.mapmaking.masks import galactic_mask
from mcsim.observation.model import ObservationModel
from mcsim.observation.noise import scans, white
from mcsim.observation.noise.per_area import mean_where_seen, relative_areas
from mcsim.sphere import pixels


@dataclass(frozen=True)
class Hits:
    """The hits per area in each pixel, which measure how long the sky there was observed."""

    total: Array  # shape (pixel,), with mean 1 over the observed area
    by_split: Array | None  # shape (split, pixel), summing to `total`; None if all are equal
    root_of_matrix: Array | None  # the Cholesky factor of noise.matrix, if that key is set


@dataclass(frozen=True)
class ObservedMask:
    """A mask that is zero wherever there are no hits."""

    values: Array  # shape (pixel,), or (2, pixel) if the masks of T and of polarisation differ
    pixels_lost: int  # how many pixels were masked only because they have no hits


@dataclass(frozen=True)
class GridInFrame:
    """The pixels and the coordinate frame of an observation's maps."""

    grid: Grid
    frame: Frame


def footprint_of(
    place: GridInFrame,
    inputs: Inputs,
    cache: SetupCache,
    keys: MaskSettings | None,
    noise: NoiseSettings,
) -> tuple[ObservedMask, Hits]:
    """Return a channel's mask and its map of hit counts.

    `keys` are the mask's settings. `noise` must hold only the noise settings that affect the hit
    counts, as `keys_of_hits` returns them.
    """

    def mask_of_keys() -> Any:
        return cache.once(_mask, keys, place, inputs)

    def hits_of_keys() -> Any:
        return cache.once(_hits, noise, mask_of_keys() if noise.matrix else None, place, inputs)

    mask, hits = cache.together([mask_of_keys, hits_of_keys])
    return _observed(mask, hits.total, cache), hits


def keys_of_hits(noise: NoiseSettings) -> NoiseSettings:
    """Return a copy of the noise settings with only those that affect the map of hit counts."""
    keys = NoiseSettings(
        noise.hits, noise.ivar, scan=noise.scan, matrix=noise.matrix, covariance=noise.covariance
    )
    # With noise.covariance, the hits depend on whether there is other noise, but not on its level.
    has_other_noise = any(noise.levels) or noise.spectrum
    return structs.replace(keys, sigma_t_uk=1.0) if noise.covariance and has_other_noise else keys


def notes_on_frames(keys: ChannelSettings, frame: Frame, inputs: Inputs) -> list[str]:
    """Return notes on the coordinate frames of a channel's mask, hits and noise matrices.

    An input gets a note if it is rotated to `frame`, or if its own frame is not known.
    """
    noise, notes = keys.noise_keys, []
    maps = keys.mask, noise.hits, noise.ivar, noise.matrix, noise.covariance
    for source in sources(maps).values():
        key, stated = inputs.key_of(source), inputs.frame_of(source)
        if stated is None:
            notes.append(f"{key}: states no frame, and is taken to be {frame}")
        elif stated != frame:
            notes.append(f"{key}: rotated from the {stated} to the {frame} frame")
    return notes


def _in_frame(source: Source, frame: Frame, inputs: Inputs) -> Array:
    """Return the values of an input file in the coordinate frame `frame`.

    A single HEALPix map in another frame is rotated. A noise matrix or an ivar map in another frame
    raises InputError. For a CAR observation, the readers have already changed the frame.
    """
    reading = inputs[source]
    if reading.frame is None or reading.frame == frame:
        return reading.values
    if reading.values.ndim > 1:
        inputs.require_frame(source, frame)
    return rotate_weight_map(reading.values, reading.frame, frame)


@step("mask", version=1)
def _mask(keys: MaskSettings | None, place: GridInFrame, inputs: Inputs) -> Array:
    """Return the mask, with shape (pixel,), or (2, pixel) if T and polarisation differ."""
    if keys is None:
        return np.ones(place.grid.pixels)
    mask_t = _product_of_masks(keys.source, place, inputs)
    if keys.source_p is None:
        return mask_t
    mask_p = _product_of_masks(keys.source_p, place, inputs)
    return mask_t if np.array_equal(mask_t, mask_p) else np.array([mask_t, mask_p])


def _product_of_masks(masks: OneOrMoreMaps, place: GridInFrame, inputs: Inputs) -> Array:
    listed = masks if isinstance(masks, tuple) else (masks,)
    factors = (
        _in_frame(mask, place.frame, inputs)
        if isinstance(mask, Source)
        else galactic_mask(place.grid, place.frame, faint_sources=mask == "galactic_sources")
        for mask in listed
    )
    product = np.array(reduce(np.multiply, factors))  # a copy, as the cache makes it read-only
    if not product.any() and len(listed) == 1:
        raise InputError(
            "the mask keeps no pixel of the maps",
            "Check the frame of the mask, and the part of the sky that the maps cover",
            kind="no pixels",
        )
    if not product.any():
        raise InputError(
            "the masks in the list share no pixel",
            "Check the frame and the pixel ordering of each mask",
            kind="no pixels",
        )
    return product


def _observed(mask: Array, hits: Array, cache: SetupCache) -> ObservedMask:
    """Return the mask, set to zero in the pixels that have no hits.

    If every pixel has hits, the mask is not copied. The cache then recognises it as the same mask,
    and reuses results such as the mode-coupling matrix even if the hits change.
    """
    return ObservedMask(mask, 0) if hits.all() else cache.once(_mask_where_seen, mask, hits)


@step("mask where seen", version=1)
def _mask_where_seen(mask: Array, hits: Array) -> ObservedMask:
    observed = mask * (hits > 0)
    if not observed.any(axis=-1).all():
        raise InputError(
            "the mask keeps no pixel that has hits",
            "Check the frames of the mask and of the hits",
            kind="no pixels",
        )
    return ObservedMask(observed, int(np.count_nonzero(pixels.in_any(mask)[hits == 0])))


@step("hits", version=1)
def _hits(noise: NoiseSettings, mask: Array | None, place: GridInFrame, inputs: Inputs) -> Hits:
    """Return the relative hits per area in each pixel, as given by the noise settings.

    `mask` is needed only if the noise is given as a matrix in each pixel (noise.matrix).
    """
    hits, by_split, matrix_noise = _stated_hits(noise, place, inputs), None, None
    if hits is not None and hits.ndim > 1:
        by_split = hits * (hits > 0).all(axis=0)
        hits = by_split.sum(axis=0)
        if not hits.any():
            raise InputError(
                "there is no pixel that has hits in all the splits",
                f"Check the files of noise.{'ivar' if noise.ivar else 'hits'}",
                kind="no pixels",
            )
        by_split /= mean_where_seen(hits, place.grid)
    if isinstance(noise.matrix, Source):
        assert mask is not None
        entries = _in_frame(noise.matrix, place.frame, inputs)
        areas = relative_areas(place.grid)
        matrix_noise, hits = white.from_matrix(entries, pixels.in_any(mask), hits, areas)
    if isinstance(noise.covariance, Source):
        hits = _hits_with_dense_covariance(noise, hits, place, inputs)
    if hits is None:
        return Hits(np.ones(place.grid.pixels), None, None)
    total = hits / mean_where_seen(hits, place.grid)
    return Hits(total, by_split, matrix_noise.root if matrix_noise else None)


def _stated_hits(noise: NoiseSettings, place: GridInFrame, inputs: Inputs) -> Array | None:
    """Return the hits per area given by noise.hits or noise.ivar, or None if they are uniform.

    They are not normalised. The shape is (pixel,), or (split, pixel) with a map for each split.
    """
    if noise.ivar:
        in_t = [_in_frame(file, place.frame, inputs)[0] for file in sources(noise.ivar).values()]
        return (np.array(in_t) if len(in_t) > 1 else in_t[0]) / relative_areas(place.grid)
    if isinstance(noise.hits, tuple):
        files = sources(noise.hits).values()
        return np.array([_in_frame(file, place.frame, inputs) for file in files])
    if isinstance(noise.hits, Source):
        return _in_frame(noise.hits, place.frame, inputs)
    if noise.scan:
        with about("noise.scan"):
            return scans.scan_hits(noise.scan, place.grid, place.frame)
    return scans.ground_hits(place.grid, place.frame) if noise.hits == "ground" else None


def _hits_with_dense_covariance(
    noise: NoiseSettings, stated_hits: Array | None, place: GridInFrame, inputs: Inputs
) -> Array:
    """Return the map of hit counts for noise that is given as a pixel-pixel covariance matrix.

    A pixel has no hits if its variance in noise.covariance is zero. The other pixels keep their
    `stated_hits`. Without `stated_hits`, a pixel's hits per area are 1 / (variance x area), or are
    1 if the settings also give other noise.
    """
    assert isinstance(noise.covariance, Source)
    diagonal = _in_frame(noise.covariance, place.frame, inputs).diagonal()
    diagonal = diagonal.reshape(-1, place.grid.pixels)
    diagonal = diagonal[diagonal.any(axis=1)]
    is_seen = diagonal.all(axis=0)
    if stated_hits is not None:
        is_seen &= stated_hits > 0
    if not is_seen.any():
        raise InputError(
            "every pixel either has no hits, or has a variance of zero in noise.covariance",
            "Check the diagonal of that matrix",
            kind="no pixels",
        )
    if stated_hits is not None or noise.sigma_t_uk:
        return np.where(is_seen, 1.0 if stated_hits is None else stated_hits, 0)
    exponent = 1 if noise.covariance.inverse else -1
    return (
        is_seen
        * np.where(is_seen, diagonal.mean(axis=0), 1) ** exponent
        / relative_areas(place.grid)
    )


@step("taper of the filter", version=1)
def taper_of(taper: Source | Apodisation, seen: Array, place: GridInFrame, inputs: Inputs) -> Array:
    """Return the taper v of the Fourier filter, which is zero wherever `seen` is."""
    if isinstance(taper, Source):
        values = seen * _in_frame(taper, place.frame, inputs)
    else:
        values = taper.apply(seen, place.grid)
    if not values.any():
        raise InputError(
            "filter.fourier.taper is zero in every pixel that has hits",
            "Give a taper that covers the observed sky",
            kind="no pixels",
        )
    return values


def with_mask(
    model: ObservationModel, keys: MaskSettings, inputs: Inputs, frame: Frame, cache: SetupCache
) -> ObservationModel:
    """Return a copy of the observation `model`, with every channel's mask set by `keys`."""
    mask = cache.once(_mask, keys, GridInFrame(model.grid, frame), inputs)
    inputs.forget_numbers()
    return model.changed(
        lambda channel: replace(channel, mask=_observed(mask, channel.hits, cache).values)
    )


def remarks_on_own_masks(
    observation_inputs: Inputs, estimator_inputs: Inputs, frame: Frame
) -> tuple[list[str], list[str]]:
    """Return notes and warnings about estimators' own masks that must be rotated to `frame`.

    `frame` is the observation's coordinate frame. If sky.frame or an input file of the observation
    gives that frame, each rotated mask gets a note. Otherwise `frame` is only a default and may be
    wrong, so each rotated mask gets a warning.
    """
    # An estimator's mask never decides the frame, because adding an estimator must not change the
    # simulated skies.
    rotations = {
        key: f"rotated from the {stated} to the {frame} frame"
        for key, stated in estimator_inputs.summary.frames.items()
        if key.startswith("estimators.")
        and role(key) != "deproject"
        and stated not in (None, frame)
    }
    is_frame_stated = observation_inputs.settings.sky.frame or any(
        stated
        for key, stated in observation_inputs.summary.frames.items()
        if not key.startswith(("estimators.", "foregrounds."))
    )
    if is_frame_stated:
        return [f"{key}: {rotation}" for key, rotation in rotations.items()], []
    return [], [
        Notice(
            f"the mask is {rotation}, but the maps are in that frame only by default",
            f"Set {spelled('sky.frame')} to the coordinate frame of your maps",
            kind="frame not stated",
            key=as_typed(key),
        )
        for key, rotation in rotations.items()
    ]


def templates_of(
    files: Sequence[Source], frame: Frame, inputs: Inputs, cache: SetupCache
) -> Templates:
    """Read the template maps that an estimator fits and removes (its setting `deproject`)."""
    for source in files:
        if inputs.frame_of(source) not in (None, frame):
            raise InputError(
                f"the template is in the {inputs.frame_of(source)} frame, but the maps are in "
                f"the {frame} frame",
                "Rotate the template, for example with healpy's Rotator. If it is mislabelled, set "
                f'frame = "{frame}" beside `file`',
                kind="wrong frame",
                key=inputs.key_and_path(source),
            )
    maps = cache.once(_templates, files, inputs)
    inputs.forget_numbers()
    return Templates(tuple(f"deproject.{number}" for number in range(len(files))), maps)


@step("templates", version=1)
def _templates(files: Sequence[Source], inputs: Inputs) -> Array:
    return np.array([inputs[source].values for source in files])
