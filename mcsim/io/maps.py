"""Sky maps and templates: reading their T, Q and U, and writing them."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.grids import healpix
from mcsim.grids.frames import Frame
from mcsim.io.band_limited import band_limit_of
from mcsim.io.disk import replacing
from mcsim.io.fields import labels, stated_fields, which_field
from mcsim.io.files import require_memory
from mcsim.io.healpix import (
    UNSEEN,
    MapFile,
    open_extensions,
    open_map,
)
from mcsim.io.objects import held_array
from mcsim.io.source import Reading, Source, reading
from mcsim.io.stokes_columns import (
    POLARISED_FACTS,
    conversion_of,
    doubts_about_size,
    matching,
    units_of,
)
from mcsim.io.text import ascii_escaped
from mcsim.io.units import without_antenna
from mcsim.sphere.labels import STOKES

_STOKES_NAMES = {
    "I": r"(STOKES_?)?[IT](_?STOKES|_?MAP)?|TEMP(ERATURE)?|INTENSITY|SIGNAL",
    "Q": r"(STOKES_?)?Q(_?STOKES|_?MAP|[_-]?POL\w*)?",
    "U": r"(STOKES_?)?U(_?STOKES|_?MAP|[_-]?POL\w*)?",
}
_NOT_SKY = re.compile(r"HIT|N_?OBS|COV|VAR|MASK|WEIGHT|SIGMA|RMS|ERR|NOISE|^[IQU]{2}$", re.I)
_BAND_LIMIT_CARD = "BANDLIM"
_CUT_SKY_COLUMNS = ["SIGNAL", "N_OBS", "SERROR"]
_STOKES_BY_COUNT = {1: "I", 2: "QU", 3: "IQU"}
# Typical pixel values, in µK. The ends catch a CMB map that is out by a factor of 1000.
_PLAUSIBLE_T = (0.15, 1e4)
_PLAUSIBLE_OTHERWISE = (1e-4, 1e4)


@dataclass(frozen=True)
class SkyMap(Reading):
    unit: str = "uK"  # that in which its first field was stored
    band_limit: int | None = None  # the multipole up to which it says that it was synthesised


class _Part(NamedTuple):
    """The columns of a file, or of one of its extensions, that hold some of I, Q and U."""

    file: MapFile
    fields: list[int]
    stokes: str


def read_sky_map(source: Source, *, antenna: bool = False) -> SkyMap:
    """T, Q, U as (3, npix) in µK, RING and COSMO; NaN where unseen, and for an absent field.

    With `antenna`, those may be Rayleigh-Jeans µK, and the reading then says so.
    """
    with reading(source, "a sky map", *POLARISED_FACTS, "premasked", "band_limited", flags=True):
        parts = _spread_over_extensions(source) or [_in_one_place(source)]
        first = parts[0].file
        words: list[str] = []
        layout = first.describe(first.nside)
        require_memory((len(STOKES), 12 * first.nside**2))
        maps = np.full((len(STOKES), 12 * first.nside**2), np.nan)
        units = [unit for file, fields, _ in parts for unit in units_of(file, fields)]
        antenna = antenna and all(map(without_antenna, units))
        for file, fields, stokes in parts:
            factors, conversion = conversion_of(file, fields, stokes, power=1, antenna=antenna)
            row, words = "IQU".index(stokes[0]), words + conversion
            for pixels, values in file.pieces(fields, file.nside):
                maps[row : row + len(fields), pixels] = factors * values
        if np.isnan(maps).all():
            raise InputError("has no observed pixel; check the file, or choose another `field`")
    held = "".join(part.stokes for part in parts)
    content = {"I": "T alone (no Q, U)", "QU": "Q and U alone (no T)", "IQU": "T, Q, U"}[held]
    origin = f"columns {labels(first.names, parts[0].fields)}"
    if len(parts) > 1:
        origin = f"{len(parts)} extensions"
    words = [f"{content} from {origin}", *layout, *dict.fromkeys(words)]
    if unseen := np.count_nonzero(sum(np.isnan(maps["IQU".index(one)]) for one in held)):
        words.append(f"{unseen} pixels unseen")
    if band_limit := _band_limit(first):
        words.append(f"synthesised up to l = {band_limit}")
    doubts = _unit_doubts(source, maps)
    return SkyMap(maps, "; ".join(words), doubts, first.frame, antenna, units[0], band_limit)


def _band_limit(file: MapFile) -> int | None:
    """Return the band limit that a file's header states, or an array that stands in its place."""
    if file.source.is_array:
        return band_limit_of(held_array(file.source.file))
    stated = file.header.get(_BAND_LIMIT_CARD)
    return stated if type(stated) is int and stated > 0 else None


def read_template(source: Source, nside: int) -> Reading:
    """A template as (3, npix), in any unit: NaN where unseen, and zero for an absent field."""
    with reading(source, "a template", *POLARISED_FACTS):
        pass  # it refuses the facts that only a sky map has
    found = read_sky_map(replace(source, units="uK"))
    if (stored := healpix.nside_of(found.values.shape[1])) < nside or stored.bit_count() != 1:
        raise InputError(
            f"{source.file}: has nside {stored}, and the observation {nside}. Give the template at "
            f"nside {nside}, or on a finer grid"
        )
    maps = np.where(np.isnan(found.values).all(axis=1, keepdims=True), 0, found.values)
    description = found.description.replace("; in uK", "")
    if stored > nside:
        maps, description = (
            healpix.coarsen(maps, nside),
            f"{description}; averaged to nside {nside}",
        )
    return Reading(maps, description, frame=found.frame)


def _in_one_place(source: Source) -> _Part:
    file = open_map(source, "uK", _STOKES_BY_COUNT.values())
    fields = stated_fields(source, file.names, (1, 2, 3)) or _stokes_fields(file.names)
    return _Part(file, fields, _STOKES_BY_COUNT[len(fields)])


def _spread_over_extensions(source: Source) -> list[_Part]:
    """I, Q and U where each has an extension of its own, as in HEALPix's cut-sky format.

    They are known by the name of the column or of the extension. Three that all have that format's
    columns are I, Q and U in turn.
    """
    files = open_extensions(source)
    sky = [[i for i, name in enumerate(f.names) if not _NOT_SKY.search(name)] for f in files]
    single = [(f, fields) for f, fields in zip(files, sky, strict=True) if len(fields) == 1]
    stokes = [_named_stokes(f.names[i], str(f.header.get("EXTNAME", ""))) for f, (i,) in single]
    if stokes == ["I"] * len(STOKES) and all(f.names == _CUT_SKY_COLUMNS for f, _ in single):
        stokes = list("IQU")
    parts = [_Part(*one, name) for one, name in zip(single, stokes, strict=True) if name]
    parts.sort(key=lambda part: part.stokes)
    if "".join(part.stokes for part in parts) not in ("QU", "IQU") or single[0][0] is not files[0]:
        return []
    if len({(part.file.nside, part.file.frame) for part in parts}) > 1:
        raise InputError(
            "has I, Q and U in extensions of different nside or frame; make them alike"
        )
    if source.hdu is None and source.field is None:
        return parts
    if open_map(source).hdu in [part.file.hdu for part in parts if part.stokes != "I"]:
        raise InputError(
            "has Q and U in an extension each; leave out `hdu` and `field` to read both"
        )
    return []


def _named_stokes(*names: str) -> str:
    """The Stokes parameter that any of these names stands for, polarisation first; or ""."""
    return next((one for one in "QUI" if matching(_STOKES_NAMES[one], names)), "")


def write_sky_map(
    path: str | Path, maps: Array, *, frame: Frame | None, cards: dict[str, str | int]
) -> None:
    """Write (3, npix) RING, COSMO maps in µK. `cards` cannot override the map's own header."""
    import healpy as hp
    from astropy.io import fits

    columns = [
        fits.Column(f"{name}_STOKES", "D", "uK_CMB", array=np.where(np.isfinite(row), row, UNSEEN))
        for name, row in zip("IQU", maps, strict=True)
    ]
    table = fits.BinTableHDU.from_columns(columns, name="SKY")
    header = table.header
    header.update(PIXTYPE="HEALPIX", ORDERING="RING", NSIDE=hp.npix2nside(maps.shape[1]))
    header.update(INDXSCHM="IMPLICIT", OBJECT="FULLSKY", FIRSTPIX=0, LASTPIX=maps.shape[1] - 1)
    header.update(POLAR=True, POLCCONV="COSMO", BAD_DATA=UNSEEN)
    if band_limit := band_limit_of(maps):
        header[_BAND_LIMIT_CARD] = band_limit, "the signal was synthesised up to this multipole"
    if frame:
        header["COORDSYS"] = {"galactic": "G", "ecliptic": "E", "equatorial": "C"}[frame]
    # astropy warns of long keywords, which it then writes properly as HIERARCH cards.
    with replacing(path) as temporary, warnings.catch_warnings(action="ignore"):
        for key, value in cards.items():
            header.setdefault(key, ascii_escaped(value) if isinstance(value, str) else value)
        table.writeto(temporary)


def _stokes_fields(names: Sequence[str]) -> list[int]:
    """The columns of I, of Q and U, or of all three: by name, or failing that by position."""
    sky = [i for i, name in enumerate(names) if not _NOT_SKY.search(name)]
    i, q, u = (matching(pattern, names) for pattern in _STOKES_NAMES.values())
    others = len(sky) - len(i + q + u)
    if len(q) == len(u) == 1 and (len(i) == 1 or not (i or others)):
        return i + q + u
    if not (q or u):
        if len(i) == 1 and others < 2:
            return i
        if len(i) != 1 and len(sky) not in (0, 2):
            return sky[:3]
    raise which_field("does not say which columns are I, Q and U", names, min(3, len(names)))


def _unit_doubts(source: Source, maps: Array) -> tuple[str, ...]:
    """Judge the unit by the first map that varies, with medians that the Galaxy cannot sway."""
    for name, values in zip(STOKES, maps, strict=True):
        sample = values[:: 1 + values.size // 2**20]
        sample = sample[np.isfinite(sample) & (sample != 0)]
        if sample.size and (spread := np.median(np.abs(sample - np.median(sample)))):
            plausible = _PLAUSIBLE_T if name == "T" else _PLAUSIBLE_OTHERWISE
            return doubts_about_size(source, spread, plausible, "uK")
    return ()
