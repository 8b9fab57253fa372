"""Reading and writing maps of T, Q and U: sky maps, and the templates that are deprojected."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.notices import Notice
from mcsim.base.wording import counted
from mcsim.grids.frames import Frame
from mcsim.grids.grid import Grid
from mcsim.grids.healpix import Healpix
from mcsim.io.disk import replacing
from mcsim.io.healpix import (
    POLARISED_FACTS,
    UNSEEN,
    MapFile,
    columns_matching,
    no_observed_pixel,
    open_extensions,
    open_map,
)
from mcsim.io.objects import band_limit_of, held_array
from mcsim.io.source import (
    Doubt,
    Reading,
    Source,
    ask_for_field,
    column_labels,
    reading,
    require_memory,
    stated_fields,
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
_CONTENT_PHRASES = {"I": "T alone (no Q, U)", "QU": "Q and U alone (no T)", "IQU": "T, Q, U"}
# The range of a typical pixel, in µK. A CMB map whose unit is wrong by 1000 lies outside it.
_PLAUSIBLE_T = (0.15, 1e4)
_PLAUSIBLE_POLARISATION = (1e-4, 1e4)


@dataclass(frozen=True)
class SkyMap(Reading):
    """A sky map that was read from a file or an array, with its original unit and band limit."""

    unit: str = "uK"  # the unit in which the first field was stored
    band_limit: int | None = None  # the highest multipole, if the header or the array records it
    _: KW_ONLY
    grid: Grid  # the file's own pixels, with no pixel window


class _StokesColumns(NamedTuple):
    """An open map file or FITS extension, with the positions of its columns of I, Q or U."""

    file: MapFile
    fields: list[int]
    stokes: str  # such as "QU"


def read_sky_map(source: Source, *, antenna: bool = False) -> SkyMap:
    """Read a sky map, and convert it to µK, RING ordering and the COSMO convention.

    Parameters
    ----------
    source : Source
        The file or array.
    antenna : bool
        Whether Rayleigh-Jeans units are accepted. If the map is in such units, its values are
        returned in µK_RJ, and the result's `antenna` is true.

    Returns
    -------
    SkyMap
        Its values are T, Q and U, of shape (3, npix). Unseen pixels and absent fields are NaN.
    """
    facts = *POLARISED_FACTS, "premasked", "band_limited", "filtered"
    with reading(source, "a sky map", *facts, flags=True):
        return _read_stokes_maps(source, antenna=antenna, describe_unit=True)


def read_template(source: Source, nside: int) -> Reading:
    """Read a template to be deprojected, whose unit does not matter.

    The values are T, Q and U, of shape (3, npix), averaged down to `nside`. Unseen pixels are NaN,
    and absent fields are zero.
    """
    with reading(source, "a template", *POLARISED_FACTS):
        unconverted = source.stating({"units": "uK"})
        template = _read_stokes_maps(unconverted, antenna=False, describe_unit=False)
        stored_nside = Healpix.of_length(template.values.shape[1]).nside
        if stored_nside < nside or stored_nside.bit_count() != 1:
            raise InputError(
                f"the template has nside {stored_nside}, but the observation has nside {nside}",
                f"Give the template at nside {nside}, or at a higher power of 2",
                kind="wrong nside",
            )
    maps = np.where(np.isnan(template.values).all(axis=1, keepdims=True), 0, template.values)
    description = template.description
    if stored_nside > nside:
        maps = Healpix(stored_nside).coarsen(maps, Healpix(nside))
        description += f"; averaged to nside {nside}"
    return Reading(maps, description, frame=template.frame)


def _read_stokes_maps(source: Source, *, antenna: bool, describe_unit: bool) -> SkyMap:
    """Read T, Q and U from one table or array, or from a separate FITS extension for each."""
    parts = _columns_in_separate_extensions(source) or [_columns_in_one_table(source)]
    first_file = parts[0].file
    phrases = first_file.describe_layout(first_file.nside)
    shape = len(STOKES), 12 * first_file.nside**2
    require_memory(shape)
    maps = np.full(shape, np.nan)
    units = [unit for file, fields, _ in parts for unit in file.units_of(fields)]
    antenna = antenna and all(map(without_antenna, units))
    for file, fields, stokes in parts:
        factors, unit_phrase = file.unit_factors(fields, power=1, antenna=antenna)
        signs, convention_phrases = file.cosmo_signs(stokes)
        phrases += [unit_phrase, *convention_phrases] if describe_unit else convention_phrases
        row = "IQU".index(stokes[0])
        for pixels, values in file.pieces(fields, file.nside):
            maps[row : row + len(fields), pixels] = signs * factors * values
    if np.isnan(maps).all():
        raise no_observed_pixel()

    present = "".join(part.stokes for part in parts)
    origin = f"columns {column_labels(first_file.names, parts[0].fields)}"
    if len(parts) > 1:
        origin = f"{len(parts)} extensions"
    phrases = [f"{_CONTENT_PHRASES[present]} from {origin}", *dict.fromkeys(phrases)]
    unseen_count = np.count_nonzero(sum(np.isnan(maps["IQU".index(name)]) for name in present))
    if unseen_count:
        phrases.append(f"{counted(int(unseen_count), 'pixel')} unseen")
    band_limit = _stated_band_limit(first_file)
    if band_limit:
        phrases.append(f"synthesised up to l = {band_limit}")
    notices = _warnings_about_unit(source, maps)
    description = "; ".join(phrases)
    grid, frame = Healpix(first_file.nside), first_file.frame
    return SkyMap(maps, description, notices, frame, antenna, units[0], band_limit, grid=grid)


def _stated_band_limit(file: MapFile) -> int | None:
    """Return the highest multipole of a map, if its header or its Python array records one."""
    if file.source.is_array:
        return band_limit_of(held_array(file.source.file))
    lmax = file.header.get(_BAND_LIMIT_CARD)
    return lmax if type(lmax) is int and lmax > 0 else None


def _columns_in_one_table(source: Source) -> _StokesColumns:
    """Return the columns of I, Q and U in a file that holds them in one table or array."""
    file = open_map(source, "uK", _STOKES_BY_COUNT.values())
    fields = stated_fields(source, file.names, (1, 2, 3)) or _stokes_fields(file.names)
    return _StokesColumns(file, fields, _STOKES_BY_COUNT[len(fields)])


def _columns_in_separate_extensions(source: Source) -> list[_StokesColumns]:
    """Return the columns of I, Q and U if each has its own FITS extension, or else an empty list.

    The name of the column or of the extension tells which Stokes parameter an extension holds.
    Three extensions in HEALPix's cut-sky format, which has no such names, are I, Q and U in turn.
    """
    extensions = open_extensions(source)
    single_maps = []  # the extensions that have exactly one column of sky
    for file in extensions:
        fields = _sky_fields(file.names)
        if len(fields) == 1:
            stokes = _named_stokes(file.names[fields[0]], str(file.header.get("EXTNAME", "")))
            single_maps.append(_StokesColumns(file, fields, stokes))
    if [part.file.names for part in single_maps] == [_CUT_SKY_COLUMNS] * len(STOKES) and all(
        part.stokes == "I" for part in single_maps
    ):
        single_maps = [part._replace(stokes="IQU"[row]) for row, part in enumerate(single_maps)]
    parts = sorted((part for part in single_maps if part.stokes), key=lambda part: part.stokes)
    present = "".join(part.stokes for part in parts)
    if present not in ("QU", "IQU") or single_maps[0].file is not extensions[0]:
        return []
    if len({(part.file.nside, part.file.frame) for part in parts}) > 1:
        raise InputError(
            "the extensions that hold I, Q and U differ in nside or in frame",
            "Give I, Q and U with one nside and one frame",
            kind="wrong nside",
        )
    if source.hdu is None and source.field is None:
        return parts
    if open_map(source).hdu in [part.file.hdu for part in parts if part.stokes != "I"]:
        raise InputError(
            "the file has Q and U in separate extensions, and only one of the two would be read",
            "Leave out `hdu` and `field` to read both",
            kind="inapplicable fact",
        )
    return []


def _named_stokes(*names: str) -> str:
    """Return the Stokes parameter that a column's or extension's names indicate, or else "".

    The result is "I", "Q" or "U". If the names disagree, Q or U is preferred to I.
    """
    return next((stokes for stokes in "QUI" if columns_matching(_STOKES_NAMES[stokes], names)), "")


def _sky_fields(names: Sequence[str]) -> list[int]:
    """Return the positions of the columns that are not named as hits, masks or variances."""
    return [i for i, name in enumerate(names) if not _NOT_SKY.search(name)]


def _stokes_fields(names: Sequence[str]) -> list[int]:
    """Return the positions of a map's Stokes columns: I alone, Q and U, or all three.

    The columns are recognised by their `names` if possible, and otherwise by their order.
    """
    sky_fields = _sky_fields(names)
    i, q, u = (columns_matching(pattern, names) for pattern in _STOKES_NAMES.values())
    other_count = len(sky_fields) - len(i + q + u)
    if len(q) == len(u) == 1 and (len(i) == 1 or not (i or other_count)):
        return i + q + u
    if not (q or u):
        if len(i) == 1 and other_count < 2:
            return i
        if len(i) != 1 and len(sky_fields) not in (0, 2):
            return sky_fields[:3]
    cause = "the file does not say which columns are I, Q and U"
    raise ask_for_field(cause, names, min(3, len(names)))


def _warnings_about_unit(source: Source, maps: Array) -> tuple[Notice, ...]:
    """Return a warning if the fluctuations of the maps, in µK, are implausibly large or small.

    The first of T, Q and U that varies is tested. The fluctuations are measured by the median
    absolute deviation, which a bright Galaxy hardly changes.
    """
    for name, values in zip(STOKES, maps, strict=True):
        sample = values[:: 1 + values.size // 2**20]
        sample = sample[np.isfinite(sample) & (sample != 0)]
        size = np.median(np.abs(sample - np.median(sample))) if sample.size else 0
        if not size:
            continue
        low, high = _PLAUSIBLE_T if name == "T" else _PLAUSIBLE_POLARISATION
        if low <= size <= high:
            break
        cause = f"a typical pixel fluctuates by {size:.3g} uK, which is implausible"
        if source.is_array:
            doubt = Doubt(cause, "If the array is not in uK, convert it to uK", "implausible size")
        else:
            doubt = Doubt(
                cause,
                kind="implausible size",
                offer={"units": "uK" if size > high else "K"},
                offer_if="the map's stated unit is wrong",
            )
        return (doubt.notice.about(source.file),)
    return ()


def write_sky_map(
    path: str | Path, maps: Array, *, frame: Frame | None, cards: dict[str, str | int]
) -> None:
    """Write T, Q and U as a HEALPix FITS file.

    Parameters
    ----------
    path : str or Path
        The file to write. It is compressed if the name ends in ".gz".
    maps : ndarray, shape (3, npix)
        In µK, RING ordering and the COSMO convention. NaN is written as UNSEEN.
    frame : str or None
        The coordinate frame, for the header's COORDSYS.
    cards : dict
        Further header cards. They cannot replace the cards that describe the map.
    """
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
    band_limit = band_limit_of(maps)
    if band_limit:
        header[_BAND_LIMIT_CARD] = band_limit, "the signal was synthesised up to this multipole"
    if frame:
        header["COORDSYS"] = {"galactic": "G", "ecliptic": "E", "equatorial": "C"}[frame]
    # astropy warns of long keywords, which it then writes properly as HIERARCH cards.
    with replacing(path) as temporary, warnings.catch_warnings(action="ignore"):
        for key, value in cards.items():
            header.setdefault(key, ascii_escaped(value) if isinstance(value, str) else value)
        table.writeto(temporary)
