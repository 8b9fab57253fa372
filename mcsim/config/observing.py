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
from mcsim.config.decoding import decode
from mcsim.config.foregrounds import resolve_foregrounds
from mcsim.config.keys import (
    NSIDE_RULE,
    ChannelSettings,
    FilterSettings,
    MaskSettings,
    NoiseSettings,
    Numbered,
    ObservationSettings,
    OneOrMoreMaps,
    SkySettings,
    as_typed,
)
from mcsim.config.plain import is_section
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
    ("sigma_t_uk", "depth_t_uk_arcmin", "matrix"),
    ("sigma_p_uk", "depth_p_uk_arcmin", "matrix"),
    ("detector_angles_deg", "matrix"),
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
    groups = (_BEAM_KEYS, *_EXCLUSIVE_NOISE_KEYS)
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
    if sky.simulate_nside == sky.nside:
        sky = replace(sky, simulate_nside=None)
    _require_at_most_one(sky, "sky.", "nside", "car")
    if sky.car is None:
        _check_grid(sky)
    lmax = sky.lmax or sky.grid.usual_lmax
    _require_at_most_one(sky, "sky.", "r", "r_tt10")
    _require_at_most_one(sky, "sky.", *_BEAM_KEYS)
    sky = replace(sky, spectra=paths.built_in_or_file(sky.spectra, BUILT_IN, folder))
    _check_changes_to_spectra(sky)
    return replace(
        sky,
        lmax=lmax,
        pixel_window=True if sky.pixel_window is None else sky.pixel_window,
        frame=sky.frame or ("equatorial" if sky.car else None),
        r=None if sky.r_tt10 is not None else sky.r or 0.0,
        beam=paths.file(sky.beam, folder, Source),
        beam_fwhm_arcmin=(sky.beam_fwhm_arcmin or 0.0) if sky.beam is None else None,
        maps=paths.file(sky.maps, folder, Numbered),
        lensing=sky.lensing and sky.lensing.resolved(lmax, folder),
    )


def _check_grid(sky: SkySettings) -> None:
    """Raise InputError if nside, lmax, simulate_nside and pixel_window are invalid or conflict."""
    nside_key, finer_key = spelled("sky.nside"), spelled("sky.simulate_nside")
    if sky.nside is None:
        raise InputError(
            f"{nside_key} is missing",
            f"Give {nside_key} for HEALPix maps, or {spelled('sky.car')} for CAR maps",
            kind="missing key",
        )
    if sky.nside.bit_count() != 1:
        raise InputError(
            f"{nside_key} must be {NSIDE_RULE}; got {sky.nside}",
            f"The next power of two is {2 ** sky.nside.bit_length()}",
        )
    if (sky.lmax or 0) >= 3 * sky.nside:
        raise InputError(
            f"{spelled('sky.lmax')} = {sky.lmax} is too high for this nside",
            f"Lower it to 3 nside - 1 = {3 * sky.nside - 1}, or raise {nside_key}",
        )
    if sky.simulate_nside is None:
        return
    if sky.simulate_nside < sky.nside or sky.simulate_nside.bit_count() != 1:
        raise InputError(
            f"{finer_key} must be a power of two above {nside_key}; got {sky.simulate_nside}",
            f"A usual choice is {4 * sky.nside}",
        )
    if sky.pixel_window is False:
        raise InputError(
            f"{finer_key} averages the skies over each pixel, which gives them a pixel window, but "
            f"{spelled('sky.pixel_window')} is false",
            "Remove one of the two keys",
            kind="conflicting keys",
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
    noise = replace(noise, hits=_resolve_hits(noise, folder))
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
    return noise if noise.matrix or not sky.nside else _with_both_sigmas(noise, sky.nside)


def _with_both_sigmas(noise: NoiseSettings, nside: int) -> NoiseSettings:
    """Return the noise settings with both white-noise levels as an rms per pixel, in µK.

    A depth in µK arcmin is divided by the side of a pixel. If only one of the levels of T and of
    polarisation is given, the other follows from sigma_p = sqrt(2) sigma_t.
    """
    side_arcmin = 60 * math.degrees(math.sqrt(math.pi / 3) / nside)
    sigma_t, sigma_p = noise.sigma_t_uk, noise.sigma_p_uk
    if noise.depth_t_uk_arcmin is not None:
        sigma_t = noise.depth_t_uk_arcmin / side_arcmin
    if noise.depth_p_uk_arcmin is not None:
        sigma_p = noise.depth_p_uk_arcmin / side_arcmin
    if noise.correlated() and not (sigma_t or sigma_p):
        raise InputError(
            f"noise.{next(iter(noise.correlated()))} is defined relative to the level of the white "
            "noise, which is not stated",
            "Add noise.sigma_t_uk",
            kind="missing key",
        )
    return replace(
        noise,
        sigma_t_uk=(sigma_p or 0) / math.sqrt(2) if sigma_t is None else sigma_t,
        sigma_p_uk=(sigma_t or 0) * math.sqrt(2) if sigma_p is None else sigma_p,
        depth_t_uk_arcmin=None,
        depth_p_uk_arcmin=None,
    )


def _resolve_hits(noise: NoiseSettings, folder: Path) -> OneOrMoreMaps:
    if isinstance(noise.hits, tuple) and len(noise.hits) != noise.splits:
        raise InputError(
            f"noise.hits lists {len(noise.hits)} maps, and noise.splits is {noise.splits}",
            "List one map for each split, or give a single map for all splits",
            kind="conflicting keys",
        )
    hits = _resolve_maps(noise.hits, BUILT_IN_HITS, folder)
    if not isinstance(hits, tuple):
        return hits
    for key in ("matrix", "covariance"):
        if getattr(noise, key) is not None:
            raise InputError(
                f"noise.{key} is the same for all splits, so their hits cannot differ",
                "Give a single map as noise.hits",
                kind="conflicting keys",
            )
    if not all(isinstance(split_hits, Source) for split_hits in hits):
        raise InputError(
            "noise.hits lists a built-in name, but built-in hits are the same in every split",
            "Give the name without a list",
        )
    return hits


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
