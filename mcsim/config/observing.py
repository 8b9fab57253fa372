"""Checks [sky], [noise], [mask], [filter] and [channels], and fills in their defaults.

In function names, "resolve" means: fill in the defaults, make the paths absolute, and refuse keys
that conflict. Resolving the settings a second time changes nothing.
"""

import math
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, TypeVar

from msgspec.structs import replace

from mcsim.base.errors import InputError, about
from mcsim.base.notices import spelled
from mcsim.config import paths
from mcsim.config.car import resolve_car
from mcsim.config.decoding import decode
from mcsim.config.foregrounds import resolve_foregrounds
from mcsim.config.keys import (
    ChannelSettings,
    FilterSettings,
    FourierSettings,
    MaskSettings,
    NoiseSettings,
    Numbered,
    ObservationSettings,
    OneOrMoreMaps,
    SkySettings,
    TaperFile,
    as_typed,
)
from mcsim.config.pixelisation import check_fourier_filter, check_grid, refuse_sigmas_on_car
from mcsim.config.plain import is_section
from mcsim.io.pixel_noise import ivar_by_split
from mcsim.io.source import Source
from mcsim.observation.mapmaking.masks import BUILT_IN_MASKS
from mcsim.observation.noise.scans import Scan
from mcsim.observation.sky.theory import BUILT_IN

AnySettings = TypeVar("AnySettings", bound=ObservationSettings)
Table = dict[str, Any]

BUILT_IN_HITS = ("uniform", "planck", "ground")

_MOST_CHANNELS = 64
_MOST_MASKS_IN_A_LIST = 64
_CHANNEL_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,23}")  # it is used in the names of files

# Each group holds keys that set the same thing, so only one key of a group may be stated.
_MOVED_TO_CHANNELS = "mask", "filter", "systematics"
_BEAM_KEYS = "beam", "beam_fwhm_arcmin"
_EXCLUSIVE_NOISE_KEYS = (
    ("sigma_t_uk", "depth_t_uk_arcmin", "matrix", "ivar"),
    ("sigma_p_uk", "depth_p_uk_arcmin", "matrix", "ivar"),
    ("detector_angles_deg", "matrix", "ivar"),
    ("scan", "ivar"),
)


def settings_of(table: Table, kind: type[AnySettings]) -> AnySettings:
    """Convert a campaign's TOML table to settings of the class `kind`.

    Each channel inherits any shared key that it does not set itself.

    The shared keys are the beam of [sky], and all of [noise], [mask], [filter] and
    [systematics].
    """
    settings: AnySettings = decode(table, kind)  # done first, so errors name keys as written
    if not settings.channels:
        return settings
    # The tables are merged before decoding, as typed settings do not show which keys were stated.
    shared: Table = {key: table[key] for key in ("noise", *_MOVED_TO_CHANNELS) if key in table}
    shared |= {key: table["sky"][key] for key in _BEAM_KEYS if key in table["sky"]}
    merged = {key: value for key, value in table.items() if key not in _MOVED_TO_CHANNELS}
    merged["sky"] = {key: value for key, value in table["sky"].items() if key not in _BEAM_KEYS}
    merged["channels"] = {name: _inherit(shared, keys) for name, keys in table["channels"].items()}
    if "noise" in table:
        merged["noise"] = {"splits": settings.splits}
    return decode(merged, kind)


def _inherit(shared: Table, stated: Table) -> Table:
    """Return a channel's own settings, `stated`, with the `shared` settings added as defaults.

    A shared key is not added if the channel sets the same quantity in another way. For example, a
    channel that sets `beam` does not inherit `beam_fwhm_arcmin`.
    """
    groups = (_BEAM_KEYS, *_EXCLUSIVE_NOISE_KEYS, ("hits", "ivar"))
    overridden = {key for group in groups if stated.keys() & group for key in group}
    merged = {key: value for key, value in shared.items() if key not in overridden} | stated
    for key, value in stated.items():
        if is_section(value) and is_section(shared.get(key)) and key != "filter":
            merged[key] = _inherit(shared[key], value)
    return merged


def resolve_observation(settings: AnySettings, folder: Path) -> AnySettings:
    """Check the settings, fill in their defaults, and make paths absolute by using `folder`."""
    sky, noise = _resolve_sky(settings.sky, folder), settings.noise
    if noise and not settings.channels:
        noise = _resolve_noise(noise, sky, folder)
    effects = (replace(effect, code=paths.code(effect.code, folder)) for effect in settings.effects)
    resolved = replace(
        settings,
        sky=sky,
        noise=noise,
        mask=settings.mask and resolve_mask(settings.mask, folder),
        filter=_resolve_filter(settings.filter, sky, folder),
        channels=_resolve_channels(replace(settings, sky=sky), folder),
        foregrounds=resolve_foregrounds(settings, folder),
        systematics=settings.systematics and settings.systematics.resolved(folder),
        effects=tuple(effects),
    )
    if resolved.effects and resolved.skies_hold_noise:
        raise InputError(
            "[[effects]] change the signal before the noise is added, but the maps in "
            f"{spelled('sky.maps')} already hold their noise, as `with_noise` says",
            "Give maps of the signal alone, or leave out the effects",
            kind="conflicting keys",
        )
    # A fixed map of a foreground is only added to the sky, so it may come after the noise.
    changing = [name for name in resolved.built_in_effects if not name.endswith(".maps")]
    if changing and resolved.skies_hold_noise:
        raise InputError(
            f"{spelled(changing[0])} changes the sky before the noise is "
            f"added, but the maps in {spelled('sky.maps')} already hold their noise, as "
            "`with_noise` says",
            "Put the effect in your own maps and leave out its keys, or let mcsim draw the skies",
            kind="conflicting keys",
        )
    signal_maps = [sky.maps, *(keys.maps for keys in resolved.every_foreground.values())]
    is_filtered = any(isinstance(maps, Numbered) and maps.filtered for maps in signal_maps)
    if resolved.effects and resolved.filters and is_filtered:
        raise InputError(
            "[[effects]] must be applied before the filter, but your signal maps are marked as "
            "already `filtered`",
            "Give unfiltered maps, or leave out the effects",
            kind="conflicting keys",
        )
    return resolved


def _resolve_sky(sky: SkySettings, folder: Path) -> SkySettings:
    _require_at_most_one(sky, "sky.", "nside", "car")
    car = resolve_car(sky.car, folder)
    sky = replace(sky, car=car)
    if sky.simulate_nside == sky.nside:
        sky = replace(sky, simulate_nside=None)
    check_grid(sky)
    lmax = sky.lmax or sky.grid.usual_lmax
    _require_at_most_one(sky, "sky.", "r", "r_tt10")
    _require_at_most_one(sky, "sky.", *_BEAM_KEYS)
    sky = replace(sky, spectra=paths.built_in_or_file(sky.spectra, BUILT_IN, folder))
    _check_changes_to_spectra(sky)
    return replace(
        sky,
        lmax=lmax,
        pixel_window=True if sky.pixel_window is None else sky.pixel_window,
        frame=sky.frame or (car.frame if car else None),
        r=None if sky.r_tt10 is not None else sky.r or 0.0,
        beam=paths.file(sky.beam, folder, Source),
        beam_fwhm_arcmin=(sky.beam_fwhm_arcmin or 0.0) if sky.beam is None else None,
        maps=paths.file(sky.maps, folder, Numbered),
        lensing=sky.lensing and sky.lensing.resolved(lmax, folder),
    )


def _check_changes_to_spectra(sky: SkySettings) -> None:
    """Raise InputError if r, a_lens or tau is set for theory spectra that do not support it."""
    is_file = isinstance(sky.spectra, Source)
    if is_file and (sky.r or sky.r_tt10):
        key, limit = "sky.r" if sky.r else "sky.r_tt10", "adds tensors to built-in spectra only"
    elif is_file and sky.a_lens is not None:
        key, limit = "sky.a_lens", "changes built-in spectra only"
    elif sky.tau is not None and sky.spectra != "planck2018":
        key, limit = "sky.tau", 'changes the spectra "planck2018" only'
    else:
        return
    raise InputError(
        f"{spelled(key)} {limit}",
        "Remove that key, and give a file of spectra that includes its effect",
        kind="conflicting keys",
    )


def _resolve_noise(noise: NoiseSettings, sky: SkySettings, folder: Path) -> NoiseSettings:
    for group in _EXCLUSIVE_NOISE_KEYS:
        _require_at_most_one(noise, "noise.", *group)
    refuse_sigmas_on_car(noise, sky)
    if noise.ivar is not None and noise.hits != "uniform":
        raise InputError(
            "noise.hits and noise.ivar both set how the noise varies over the map",
            "Keep one of these keys",
            kind="conflicting keys",
        )
    if not isinstance(noise.ivar, tuple) and (source := paths.file(noise.ivar, folder, Source)):
        noise = replace(noise, ivar=ivar_by_split(source, sky.grid, noise.splits))
    noise = replace(
        noise,
        hits=_resolve_by_split(noise, "hits", BUILT_IN_HITS, folder),
        ivar=None if noise.ivar is None else _resolve_by_split(noise, "ivar", (), folder),
    )
    for key in ("scan", "detector_angles_deg"):
        if getattr(noise, key) is not None and noise.hits != "planck":
            raise InputError(
                f"noise.{key} applies only to the built-in scan",
                'Set noise.hits = "planck"',
                kind="conflicting keys",
            )
    noise = replace(
        noise,
        scan=(noise.scan or Scan()) if noise.hits == "planck" else None,
        maps=paths.file(noise.maps, folder, Numbered),
        spectrum=paths.file(noise.spectrum, folder, Source),
        covariance=paths.file(noise.covariance, folder, Source),
        matrix=paths.file(noise.matrix, folder, Source),
    )
    return noise if noise.matrix or noise.ivar else _with_both_levels(noise, sky.nside)


def _with_both_levels(noise: NoiseSettings, nside: int | None) -> NoiseSettings:
    """Return the noise settings with the white-noise levels of both T and polarisation.

    On HEALPix they are given as an rms per pixel, so a depth is divided by the side of a pixel. On
    CAR, where `nside` is None, they stay depths. If only one of the two levels is given, the other
    follows from polarisation = sqrt(2) T.
    """
    t, p = noise.depth_t_uk_arcmin, noise.depth_p_uk_arcmin
    if nside:
        side_arcmin = 60 * math.degrees(math.sqrt(math.pi / 3) / nside)
        t = noise.sigma_t_uk if t is None else t / side_arcmin
        p = noise.sigma_p_uk if p is None else p / side_arcmin
    if noise.correlated() and not (t or p):
        raise InputError(
            f"noise.{next(iter(noise.correlated()))} is defined relative to the level of the white "
            "noise, which is not stated",
            f"Add noise.{'sigma_t_uk' if nside else 'depth_t_uk_arcmin'}",
            kind="missing key",
        )
    t, p = (p or 0) / math.sqrt(2) if t is None else t, (t or 0) * math.sqrt(2) if p is None else p
    if not nside:
        return replace(noise, depth_t_uk_arcmin=t, depth_p_uk_arcmin=p)
    return replace(
        noise, sigma_t_uk=t, sigma_p_uk=p, depth_t_uk_arcmin=None, depth_p_uk_arcmin=None
    )


def _resolve_by_split(
    noise: NoiseSettings, key: str, built_in: Collection[str], folder: Path
) -> OneOrMoreMaps:
    """Resolve the key "hits" or "ivar", which gives one map, or a list with one for each split."""
    maps = getattr(noise, key)
    if isinstance(maps, tuple) and len(maps) != noise.splits:
        raise InputError(
            f"noise.{key} lists {len(maps)} maps, and noise.splits is {noise.splits}",
            "List one map for each split, or give a single map for all splits",
            kind="conflicting keys",
        )
    maps = _resolve_maps(maps, built_in, folder)
    if not isinstance(maps, tuple):
        return maps
    for shared in ("matrix", "covariance"):
        if getattr(noise, shared) is not None:
            raise InputError(
                f"noise.{shared} is the same for all splits, so their {key} cannot differ",
                f"Give a single map as noise.{key}",
                kind="conflicting keys",
            )
    if not all(isinstance(of_split, Source) for of_split in maps):
        raise InputError(
            "noise.hits lists a built-in name, but built-in hits are the same in every split",
            "Give the name without a list",
        )
    return maps


def resolve_mask(mask: MaskSettings, folder: Path) -> MaskSettings:
    """Return a mask's settings with absolute paths. Relative paths start from `folder`."""
    for key in mask.__struct_fields__:
        maps = getattr(mask, key)
        if isinstance(maps, tuple) and not 0 < len(maps) <= _MOST_MASKS_IN_A_LIST:
            raise InputError(
                f"{as_typed(f'mask.{key}')} must list from 1 to {_MOST_MASKS_IN_A_LIST} masks; got "
                f"{len(maps)}"
            )
        if maps is not None:
            mask = replace(mask, **{key: _resolve_maps(maps, BUILT_IN_MASKS, folder)})
    return mask


def _resolve_maps(maps: OneOrMoreMaps, built_in: Collection[str], folder: Path) -> OneOrMoreMaps:
    """Make the paths of mask or hit maps absolute. A list of one map is replaced by that map."""
    listed = maps if isinstance(maps, tuple) else (maps,)
    resolved = tuple(paths.built_in_or_file(entry, built_in, folder) for entry in listed)
    return resolved if len(resolved) > 1 else resolved[0]


def _resolve_filter(
    keys: FilterSettings | None, sky: SkySettings, folder: Path
) -> FilterSettings | None:
    """Check the [filter] settings, and return them with absolute paths, or None for no filter.

    An empty table means no filter. A channel can use one to turn off the campaign's shared filter.
    """
    if keys is None:
        return None
    if len(keys.kinds) > 1:
        raise InputError(
            f"filter has {' and '.join(keys.kinds)}, but only one kind of filter can be applied",
            "Keep one of them, or apply them all in your own function, as filter.code",
            kind="conflicting keys",
        )
    if (keys.adjoint or keys.options) and not keys.code:
        raise InputError(
            "filter.adjoint and filter.options need filter.code, which is missing",
            "Add filter.code",
            kind="missing key",
        )
    if keys.fourier:
        keys = replace(keys, fourier=_resolve_fourier(keys.fourier, sky, folder))
    if keys.built_in:
        keys.built_in.check(sky.lmax or 0)
    elif keys.matrix is None and not keys.code:
        return None
    return replace(
        keys,
        matrix=paths.file(keys.matrix, folder, Source),
        code=keys.code and paths.code(keys.code, folder),
        adjoint=keys.adjoint and paths.code(keys.adjoint, folder),
    )


def _resolve_fourier(
    keys: FourierSettings, sky: SkySettings, folder: Path
) -> FourierSettings | None:
    """Check [filter.fourier], and make its path absolute. Return None if it changes no map."""
    check_fourier_filter(keys, sky)
    if isinstance(keys.taper, str | TaperFile):
        return replace(keys, taper=paths.file(keys.taper, folder, TaperFile))
    return keys if keys.lx or keys.ly or keys.taper or keys.undo_pixel_window else None


def _resolve_channels(settings: ObservationSettings, folder: Path) -> dict[str, ChannelSettings]:
    if len(settings.channels) > _MOST_CHANNELS:
        raise InputError(
            f"there may be at most {_MOST_CHANNELS} channels; got {len(settings.channels)}",
            "Combine some channels",
        )
    lower_case_names = [name.lower() for name in settings.channels]
    resolved = {}
    for name, channel in settings.channels.items():
        if not _CHANNEL_NAME.fullmatch(name) or name == "file":
            raise InputError(
                f"{name[:40]!r} cannot be a name for a channel",
                "Use up to 24 letters, digits, _ and -, as in `f093`",
                kind="bad name",
            )
        if lower_case_names.count(name.lower()) > 1:
            raise InputError(
                f"the channel {name!r} differs from another only in upper or lower case",
                "Rename one of the two channels",
                kind="bad name",
            )
        with about(f"channels.{name}"):
            errors = channel.systematics and channel.systematics.resolved(folder)
            resolved[name] = replace(
                _resolve_channel(channel, settings, folder), systematics=errors
            )
    return resolved


def _resolve_channel(
    keys: ChannelSettings, settings: ObservationSettings, folder: Path
) -> ChannelSettings:
    _require_at_most_one(keys, "", "frequency_ghz", "bandpass")
    _require_at_most_one(keys, "", *_BEAM_KEYS)
    if keys.noise and keys.noise.splits != settings.splits:
        raise InputError(
            "all channels must have the same number of splits",
            "Set `splits` in [noise], and not in a channel",
            kind="conflicting keys",
        )
    return replace(
        keys,
        bandpass=paths.file(keys.bandpass, folder, Source),
        beam=paths.file(keys.beam, folder, Source),
        beam_fwhm_arcmin=(keys.beam_fwhm_arcmin or 0.0) if keys.beam is None else None,
        noise=keys.noise and _resolve_noise(keys.noise, settings.sky, folder),
        mask=keys.mask and resolve_mask(keys.mask, folder),
        filter=_resolve_filter(keys.filter, settings.sky, folder),
    )


def _require_at_most_one(section: object, prefix: str, *keys: str) -> None:
    """Raise InputError if more than one of `keys` is set in the table `section`."""
    stated = [as_typed(prefix + key) for key in keys if getattr(section, key) is not None]
    if len(stated) > 1:
        raise InputError(
            f"{' and '.join(stated)} both set the same thing",
            "Keep one of these keys",
            kind="conflicting keys",
        )
