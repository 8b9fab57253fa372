"""The defaults and the refusals of the sections that decide the maps.

What a channel takes from [sky], [noise], [mask] and [filter], where it states nothing itself.

The defaults of [foregrounds], which are those of Wolz et al. (2024), and its refusals.
"""

import math
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, TypeVar

from msgspec.structs import replace

from mcsim.base.errors import InputError, about
from mcsim.config import paths
from mcsim.config.decoding import decode
from mcsim.config.keys import (
    ChannelSettings,
    FilterSettings,
    ForegroundSettings,
    ForegroundsSettings,
    Maps,
    MaskSettings,
    NoiseSettings,
    Numbered,
    ObservationSettings,
    SkySettings,
)
from mcsim.io.source import Source
from mcsim.observation.mapmaking.masks import BUILT_IN_MASKS
from mcsim.observation.noise.scans import Scan
from mcsim.observation.sky.theory import BUILT_IN

AnySettings = TypeVar("AnySettings", bound=ObservationSettings)
Table = dict[str, Any]

_BEAM = {"beam", "beam_fwhm_arcmin"}
# Keys that set the same thing. A channel that states one takes none of the others.
_RIVALS = (
    _BEAM,
    {"sigma_t_uk", "depth_t_uk_arcmin", "matrix"},
    {"sigma_p_uk", "depth_p_uk_arcmin", "matrix"},
    {"detector_angles_deg", "matrix"},
)


def settings_of(table: Table, kind: type[AnySettings]) -> AnySettings:
    """The typed settings of a table, in which each channel holds all of its own keys."""
    settings: AnySettings = decode(table, kind)  # so that a refusal names the key as it was written
    if not settings.channels:
        return settings
    shared: Table = {key: table[key] for key in ("noise", "mask", "filter") if key in table}
    shared |= {key: table["sky"][key] for key in _BEAM & table["sky"].keys()}
    spread = {key: value for key, value in table.items() if key not in ("mask", "filter")}
    spread["sky"] = {key: value for key, value in table["sky"].items() if key not in _BEAM}
    spread["channels"] = {name: _over(shared, own) for name, own in table["channels"].items()}
    if "noise" in table:
        spread["noise"] = {"splits": settings.splits}
    return decode(spread, kind)


def _over(shared: Table, own: Table) -> Table:
    displaced = {key for rivals in _RIVALS if rivals & own.keys() for key in rivals}
    merged = {key: value for key, value in shared.items() if key not in displaced} | own
    for key, value in own.items():
        if _is_section(value) and _is_section(shared.get(key)) and key != "filter":
            merged[key] = _over(shared[key], value)
    return merged


def _is_section(value: Any) -> bool:
    """The facts about one file are not those about another."""
    return isinstance(value, dict) and "file" not in value


_EMISSION = {
    "dust": {"beta": 1.54, "pivot_ghz": 353.0, "temperature_k": 20.0},
    "synchrotron": {"beta": -3.0, "pivot_ghz": 23.0},
}
_POWER_LAW_KEYS = [
    f"{start}_{kind}{unit}"
    for start, unit in [("amplitude", "_uk2"), ("alpha", "")]
    for kind in ("tt", "ee", "bb")
]
_POWER_LAWS = {
    "dust": (0.0, 56.0, 28.0, -0.32, -0.32, -0.16),
    "synchrotron": (0.0, 9.0, 1.6, -0.7, -0.7, -0.93),
}


def resolve_foregrounds(settings: ObservationSettings, folder: Path) -> ForegroundsSettings | None:
    if (keys := settings.foregrounds) is None:
        return None
    if keys.correlation and len(keys.present) < 2:
        raise InputError(
            "foregrounds.correlation is that of dust with synchrotron. Add a table for each."
        )
    for name, channel in settings.every_channel.items() if keys.present else ():
        if channel.frequency_ghz is None and channel.bandpass is None:
            table = f"[channels.{name}]" if name else "a table such as [channels.f150]"
            raise InputError(f"foregrounds depend on the frequency. Give frequency_ghz in {table}.")
    drawn = settings.sky.maps is None
    tables = {name: _foreground(name, one, drawn, folder) for name, one in keys.present.items()}
    return replace(keys, **tables)


def _foreground(
    name: str, keys: ForegroundSettings, drawn: bool, folder: Path
) -> ForegroundSettings:
    section, defaults = f"foregrounds.{name}", dict(_EMISSION[name])
    if keys.temperature_k and "temperature_k" not in defaults:
        raise InputError(f"{section} is a power law in frequency. Remove `temperature_k`.")
    if keys.maps is not None and keys.simulate:
        raise InputError(f"{section}.maps stand in for its simulation. Remove `simulate`.")
    stated = [key for key in _POWER_LAW_KEYS if getattr(keys, key) is not None]
    if keys.spectra is None:
        defaults |= zip(_POWER_LAW_KEYS, _POWER_LAWS[name], strict=True)
    elif stated:
        raise InputError(f"{section}.spectra stands in place of `{stated[0]}`. Keep one.")
    return replace(
        keys,
        **{key: value for key, value in defaults.items() if getattr(keys, key) is None},
        spectra=paths.file(keys.spectra, folder, Source),
        maps=paths.file(keys.maps, folder, Numbered),
        simulate=drawn and keys.maps is None if keys.simulate is None else keys.simulate,
    )


BUILT_IN_HITS = ("uniform", "planck", "ground")
_MOST_CHANNELS = 64
_MOST_MULTIPLIED = 64
_CHANNEL_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,23}")  # it goes into the names of files


def resolve_observation(settings: AnySettings, folder: Path) -> AnySettings:
    """The settings with every default stated, and with their paths taken from `folder`."""
    sky, noise = _sky(settings.sky, folder), settings.noise
    resolved = replace(
        settings,
        sky=sky,
        noise=_noise(noise, sky.nside, folder) if noise and not settings.channels else noise,
        mask=settings.mask and resolve_mask(settings.mask, folder),
        filter=_filter(settings.filter, sky, folder),
        channels=_channels(replace(settings, sky=sky), folder),
        foregrounds=resolve_foregrounds(settings, folder),
        effects=tuple(replace(e, code=paths.code(e.code, folder)) for e in settings.effects),
    )
    signals = [sky.maps, *(one.maps for one in resolved.every_foreground.values())]
    if resolved.effects and resolved.filters and any(getattr(m, "filtered", None) for m in signals):
        raise InputError(
            "effects act on the signal before the filter, and its maps are `filtered` already. "
            "Give them unfiltered, or leave out the effects."
        )
    return resolved


def resolve_mask(mask: MaskSettings, folder: Path) -> MaskSettings:
    for key in mask.__struct_fields__:
        given = getattr(mask, key)
        if isinstance(given, tuple) and not 0 < len(given) <= _MOST_MULTIPLIED:
            raise InputError(f"mask.{key} must list from 1 to {_MOST_MULTIPLIED} masks.")
        if given is not None:
            mask = replace(mask, **{key: _maps(given, BUILT_IN_MASKS, folder)})
    return mask


def _maps(given: Maps, names: Collection[str], folder: Path) -> Maps:
    listed = given if isinstance(given, tuple) else (given,)
    first, *others = (paths.named_or_file(one, names, folder) for one in listed)
    return (first, *others) if others else first


def _only_one(table: object, section: str, *keys: str) -> None:
    stated = [f"{section}{key}" for key in keys if getattr(table, key) is not None]
    if len(stated) > 1:
        raise InputError(f"{' and '.join(stated)} both set the same thing. Keep one.")


def _sky(sky: SkySettings, folder: Path) -> SkySettings:
    if sky.nside & (sky.nside - 1):
        raise InputError(
            f"sky.nside must be a power of two, such as {2 ** sky.nside.bit_length()}."
        )
    if (sky.lmax or 0) >= 3 * sky.nside:
        raise InputError(
            f"sky.lmax = {sky.lmax} is more than the pixels can hold. Lower it to 3 nside - 1 = "
            f"{3 * sky.nside - 1}, or raise sky.nside."
        )
    finer = None if sky.simulate_nside == sky.nside else sky.simulate_nside
    if finer and (finer < sky.nside or finer & (finer - 1)):
        raise InputError(
            f"sky.simulate_nside must be a power of two above sky.nside, such as {4 * sky.nside}."
        )
    if finer and sky.pixel_window is False:
        raise InputError(
            "sky.simulate_nside averages the skies over each pixel, which gives them a pixel "
            "window, but sky.pixel_window is false. Remove one of the two keys."
        )
    _only_one(sky, "sky.", "r", "r_tt10")
    _only_one(sky, "sky.", "beam", "beam_fwhm_arcmin")
    spectra = paths.named_or_file(sky.spectra, BUILT_IN, folder)
    if isinstance(spectra, Source) and (sky.r or sky.r_tt10):
        raise InputError(
            "sky.r adds tensors to built-in spectra only. Remove it, and put them in the file."
        )
    if (sky.tau is not None and spectra != "planck2018") or (
        sky.a_lens is not None and isinstance(spectra, Source)
    ):
        raise InputError(
            'sky.tau changes the spectra "planck2018" only, and sky.a_lens any that are built in. '
            "Remove it, and put its effect in the file."
        )
    return replace(
        sky,
        lmax=sky.lmax or 2 * sky.nside,
        simulate_nside=finer,
        pixel_window=sky.pixel_window is not False,
        spectra=spectra,
        r=None if sky.r_tt10 is not None else sky.r or 0.0,
        beam=paths.file(sky.beam, folder, Source),
        beam_fwhm_arcmin=(sky.beam_fwhm_arcmin or 0.0) if sky.beam is None else None,
        maps=paths.file(sky.maps, folder, Numbered),
    )


def _channels(settings: ObservationSettings, folder: Path) -> dict[str, ChannelSettings]:
    if len(settings.channels) > _MOST_CHANNELS:
        raise InputError(f"there may be at most {_MOST_CHANNELS} channels. Combine some.")
    resolved, folded = {}, [name.lower() for name in settings.channels]
    for name, channel in settings.channels.items():
        if not _CHANNEL_NAME.fullmatch(name) or name == "file":
            raise InputError(
                f"channels: {name[:40]!r} cannot be a name. Use up to 24 letters, digits, _ and -, "
                "such as `f093`."
            )
        if folded.count(name.lower()) > 1:
            raise InputError(f"channels: {name!r} differs from another only in case. Rename it.")
        with about(f"channels.{name}"):
            resolved[name] = _channel(channel, settings, folder)
    return resolved


def _channel(keys: ChannelSettings, settings: ObservationSettings, folder: Path) -> ChannelSettings:
    _only_one(keys, "", "frequency_ghz", "bandpass")
    _only_one(keys, "", "beam", "beam_fwhm_arcmin")
    if keys.noise and keys.noise.splits != settings.splits:
        raise InputError("all channels have the same number of splits. Set `splits` in [noise].")
    return replace(
        keys,
        bandpass=paths.file(keys.bandpass, folder, Source),
        beam=paths.file(keys.beam, folder, Source),
        beam_fwhm_arcmin=(keys.beam_fwhm_arcmin or 0.0) if keys.beam is None else None,
        noise=keys.noise and _noise(keys.noise, settings.sky.nside, folder),
        mask=keys.mask and resolve_mask(keys.mask, folder),
        filter=_filter(keys.filter, settings.sky, folder),
    )


def _filter(keys: FilterSettings | None, sky: SkySettings, folder: Path) -> FilterSettings | None:
    """The checked keys, or None if they ask for nothing: so a channel drops the shared filter."""
    if keys is None:
        return None
    if len(kinds := keys.kinds) > 1:
        raise InputError(f"filter has {' and '.join(kinds)}. Keep one, or do both in `code`.")
    if (keys.adjoint or keys.options) and not keys.code:
        raise InputError("filter.adjoint and filter.options go with filter.code. Add that.")
    if config := keys.built_in:
        config.check(sky.lmax or 0)
    elif keys.matrix is None and not keys.code:
        return None
    return replace(
        keys,
        matrix=paths.file(keys.matrix, folder, Source),
        code=keys.code and paths.code(keys.code, folder),
        adjoint=keys.adjoint and paths.code(keys.adjoint, folder),
    )


def _noise(noise: NoiseSettings, nside: int, folder: Path) -> NoiseSettings:
    _only_one(noise, "noise.", "sigma_t_uk", "depth_t_uk_arcmin", "matrix")
    _only_one(noise, "noise.", "sigma_p_uk", "depth_p_uk_arcmin", "matrix")
    _only_one(noise, "noise.", "detector_angles_deg", "matrix")
    noise = replace(noise, hits=_hits(noise, folder))
    for key in ("scan", "detector_angles_deg"):
        if getattr(noise, key) is not None and noise.hits != "planck":
            raise InputError(f'noise.{key} describes the built-in scan. Set noise.hits = "planck".')
    noise = replace(
        noise,
        scan=(noise.scan or Scan()) if noise.hits == "planck" else None,
        maps=paths.file(noise.maps, folder, Numbered),
        spectrum=paths.file(noise.spectrum, folder, Source),
        covariance=paths.file(noise.covariance, folder, Source),
    )
    if noise.matrix is not None:
        return replace(noise, matrix=paths.file(noise.matrix, folder, Source))
    side_arcmin = 60 * math.degrees(math.sqrt(math.pi / 3) / nside)
    t, p = (
        sigma if depth is None else depth / side_arcmin
        for sigma, depth in [
            (noise.sigma_t_uk, noise.depth_t_uk_arcmin),
            (noise.sigma_p_uk, noise.depth_p_uk_arcmin),
        ]
    )
    if not (t or p) and (terms := noise.correlated()):
        raise InputError(
            f"noise.{next(iter(terms))} is set against the white level. Add noise.sigma_t_uk."
        )
    return replace(
        noise,
        sigma_t_uk=(p or 0) / math.sqrt(2) if t is None else t,
        sigma_p_uk=(t or 0) * math.sqrt(2) if p is None else p,
        depth_t_uk_arcmin=None,
        depth_p_uk_arcmin=None,
    )


def _hits(noise: NoiseSettings, folder: Path) -> Maps:
    if isinstance(noise.hits, tuple) and len(noise.hits) != noise.splits:
        raise InputError(
            f"noise.hits lists {len(noise.hits)} maps, and noise.splits is {noise.splits}. Give "
            "one for each split, or one for all without a list."
        )
    hits = _maps(noise.hits, BUILT_IN_HITS, folder)
    for key in ("matrix", "covariance"):
        if isinstance(hits, tuple) and getattr(noise, key) is not None:
            raise InputError(f"noise.{key} holds for all splits alike. Give it one map of `hits`.")
    if isinstance(hits, tuple) and not all(isinstance(one, Source) for one in hits):
        raise InputError("built-in hits are the same in every split. Name them without a list.")
    return hits
