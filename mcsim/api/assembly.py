"""From the keys of sky, noise and mask, and the inputs that they name, to the arrays of a model."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np
from msgspec import Struct, structs

from mcsim.api.inputs import Inputs
from mcsim.arrays import Array
from mcsim.cache import Arrays, SetupCache, step
from mcsim.config.keys import MaskSettings, NoiseSettings, SkySettings
from mcsim.errors import InputError, about
from mcsim.io.source import Reading, Source
from mcsim.observation import beams, scan, theory, white
from mcsim.observation.masks import galactic_mask
from mcsim.observation.noise import WhiteNoise
from mcsim.sphere import grid
from mcsim.sphere.frames import Frame
from mcsim.sphere.pixel_window import pixel_window
from mcsim.sphere.rotating import rotate_weight_map

Section = TypeVar("Section", bound=Struct | None)

# A matrix cannot be rotated, so its frame comes first.
_MAPS = ("noise.matrix", "mask.source", "noise.hits")


def assemble(inputs: Inputs, cache: SetupCache) -> Arrays:
    """The spectra, the transfer function and the maps of an observation, with notes on them."""
    sky, noise, mask = inputs.settings.sky, inputs.settings.noise, inputs.settings.mask
    return cache.once(_assemble, _pathless(sky), _pathless(noise), _pathless(mask), inputs)


def _pathless(section: Section) -> Section:
    """The keys without the paths, which change nothing: `inputs` stands for what they hold."""
    if section is None:
        return section
    files = [name for name, value in structs.asdict(section).items() if isinstance(value, Source)]
    return structs.replace(section, **dict.fromkeys(files, Source("")))


@step("observation", version=1)
def _assemble(
    sky: SkySettings, noise: NoiseSettings | None, mask: MaskSettings | None, inputs: Inputs
) -> Arrays:
    readings = inputs.readings
    spectra = _theory(sky, readings) | {"transfer": _transfer(sky, readings)}
    warnings = beams.warnings_about(spectra["transfer"])
    stated = [sky.frame, *(readings[key].frame for key in _MAPS if key in readings)]
    frame: Frame = next((one for one in stated if one), "galactic")
    notes: list[str] = []
    given = {key: _in_frame(key, readings[key], frame, notes) for key in readings if key in _MAPS}
    maps = _maps(sky.nside, noise or NoiseSettings(), mask, frame, given, notes)
    if noise and "noise" not in maps:
        warnings.append("[noise] sets no level, so the models assume no noise; add sigma_t_uk")
    texts = {"frame": frame, "notes": notes, "warnings": warnings}
    return spectra | maps | {key: np.array(text, str) for key, text in texts.items()}


def _theory(sky: SkySettings, readings: Mapping[str, Reading]) -> Arrays:
    """The theory, the spectra of tensors with r = 1, and the r that the theory holds."""
    assert sky.lmax is not None
    if reading := readings.get("sky.spectra"):
        shown = min(sky.lmax, theory.HIGHEST_ELL)
        tensors = np.pad(
            theory.tensor_spectra("planck2018", shown), [(0, 0), (0, sky.lmax - shown)]
        )
        return {"theory": reading.values, "tensors": tensors, "r": np.array(0.0)}
    name = str(sky.spectra)
    with about("sky.spectra"):
        r = theory.r_from_tt10(name, sky.r_tt10) if sky.r_tt10 else sky.r or 0.0
        scalars, tensors = (
            theory.scalar_spectra(name, sky.lmax),
            theory.tensor_spectra(name, sky.lmax),
        )
    return {"theory": scalars + r * tensors, "tensors": tensors, "r": np.array(r)}


def _transfer(sky: SkySettings, readings: Mapping[str, Reading]) -> Array:
    assert sky.lmax is not None
    reading = readings.get("sky.beam")
    gaussian = beams.gaussian_beam(sky.beam_fwhm_arcmin or 0, sky.lmax)
    transfer = reading.values if reading else np.array([gaussian, gaussian])
    return transfer * pixel_window(sky.nside, sky.lmax) if sky.pixel_window else transfer


def _in_frame(key: str, reading: Reading, frame: Frame, notes: list[str]) -> Array:
    if reading.frame is None:
        notes.append(f"{key}: states no frame, and is taken to be {frame}")
    if reading.frame is None or reading.frame == frame:
        return reading.values
    if reading.values.ndim > 1:
        raise InputError(
            f'{key} is in the {reading.frame} frame. Set sky.frame = "{reading.frame}".'
        )
    notes.append(f"{key}: rotated from the {reading.frame} to the {frame} frame")
    return rotate_weight_map(reading.values, reading.frame, frame)


def _maps(
    nside: int,
    noise: NoiseSettings,
    mask_keys: MaskSettings | None,
    frame: Frame,
    given: Mapping[str, Array],
    notes: list[str],
) -> Arrays:
    """The mask, the hits and, if there is any noise, the root of its white part."""
    mask, hits = given.get("mask.source"), given.get("noise.hits")
    if mask_keys is None:
        mask = np.ones(grid.pixel_count(nside))
    elif mask is None:
        mask = galactic_mask(nside, frame, faint_sources=mask_keys.source == "galactic_sources")
    if noise.scan:
        with about("noise.scan"):
            hits = scan.scan_hits(noise.scan, nside, frame)
    stated = None
    if "noise.matrix" in given:
        stated, hits = white.from_matrix(given["noise.matrix"], mask, hits)
    hits = np.ones(len(mask)) if hits is None else hits / hits[hits > 0].mean()
    if unseen := np.count_nonzero(mask[hits == 0]):
        notes.append(f"{unseen} pixels have no hits, and are masked")
    mask = mask * (hits > 0)
    if not mask.any():
        raise InputError("the mask keeps no pixel that has hits. Check the frames of both files.")
    stated = stated or _white_from_levels(noise, hits, frame)
    if stated:
        t, p = stated.median_sigmas(mask > 0)
        notes.append(f"noise: the median kept pixel has sigma {t:.5g} uK in T, {p:.5g} in Q and U")
    return {"mask": mask, "hits": hits} | ({"noise": stated.root} if stated else {})


def _white_from_levels(noise: NoiseSettings, hits: Array, frame: Frame) -> WhiteNoise | None:
    levels = noise.sigma_t_uk or 0.0, noise.sigma_p_uk or 0.0
    if not any(levels):
        return None
    if noise.scan is None or noise.detector_angles_deg is None:
        return white.from_levels(*levels, hits)
    crossings = scan.scan_crossings(noise.scan, grid.nside_of(len(hits)), frame)
    with about("noise.detector_angles_deg"):
        return white.from_detectors(*levels, hits, crossings, noise.detector_angles_deg)
