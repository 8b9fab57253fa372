"""Reading and writing maps of T, Q and U: sky maps, and the templates that are deprojected."""

import math
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.notices import Notice
from mcsim.base.wording import counted
from mcsim.grids.car import Car
from mcsim.grids.frames import Frame
from mcsim.grids.grid import Grid
from mcsim.grids.healpix import Healpix
from mcsim.grids.matching import require_coincident
from mcsim.io.car import CarFile
from mcsim.io.car_geometry import CarGeometry
from mcsim.io.disk import replacing
from mcsim.io.healpix import HealpixFile, open_extensions
from mcsim.io.map_file import POLARISED_FACTS, UNSEEN, MapFile, columns_matching, no_observed_pixel
from mcsim.io.objects import band_limit_of, held_array, marks_of
from mcsim.io.opening import open_map
from mcsim.io.source import (
    Doubt,
    Reading,
    Source,
    ask_for_field,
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
_SKY_FACTS = (*POLARISED_FACTS, "premasked", "band_limited", "filtered")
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
    filtered: bool | None = None  # whether [filter] has been applied, if the map or the user says
    grid: Grid = field(kw_only=True)  # the pixels of `values`
    own_grid: Grid = field(kw_only=True)  # the file's pixels, before they were cropped or padded
    is_plain: bool = False  # whether the map is an image with no geometry of its own


class _StokesColumns(NamedTuple):
    """An open map file or FITS extension, with the positions of its columns of I, Q or U."""

    file: MapFile
    fields: list[int]
    stokes: str  # such as "QU"


def read_sky_map(source: Source, grid: Grid | None = None, *, antenna: bool = False) -> SkyMap:
    """Read a sky map, and convert it to µK, mcsim's order of pixels and the COSMO convention.

    Parameters
    ----------
    source : Source
        The file or array.
    grid : Grid, optional
        The pixels of the result, by default the file's own. Of a CAR image, only the part within
        `grid` is read. An image with no geometry is taken to have these pixels.
    antenna : bool
        Whether Rayleigh-Jeans units are accepted. If the map is in such units, its values are
        returned in µK_RJ, and the result's `antenna` is true.

    Returns
    -------
    SkyMap
        Its values are T, Q and U, of shape (3, pixel). Unseen pixels and absent fields are NaN.
    """
    with reading(source, "a sky map", *_SKY_FACTS, flags=True):
        parts = _stokes_columns(source, grid)
        grid = grid or parts[0].file.grid
        require_coincident(parts[0].file.grid, grid)
        return _read_stokes_maps(parts, grid, antenna=antenna, describe_unit=True)


def maps_in(source: Source, grid: Grid | None = None) -> Array:
    """Return a `Source` for each sky map in a file, whose `field` picks that map's planes.

    The result is an array with the shape of a CAR image's axes before Stokes, such as (channel,
    split). It has the shape () and holds `source` if there is one map, or if `field` is stated.
    """
    with reading(source, "a sky map", *_SKY_FACTS, flags=True):
        file = open_map(source, grid)
        if source.field is not None or not isinstance(file, CarFile) or not _is_stack(file):
            return np.array(source)
        if file.may_be_q_and_u:
            return np.array(source)  # The reader asks whether these are Q and U, or two maps of T.
        sources = np.empty(file.stack_shape, object)
        for index in np.ndindex(file.stack_shape):
            sources[index] = source.stating({"field": _planes_of_map(file, index)})
        return sources


def read_template(source: Source, grid: Grid) -> Reading:
    """Read a template to be deprojected, whose unit does not matter.

    The values are T, Q and U, of shape (3, pixel), on `grid`. A HEALPix template is averaged down,
    and a CAR template is cropped or padded. Unseen pixels are NaN, and absent fields are zero.
    """
    with reading(source, "a template", *POLARISED_FACTS):
        parts = _stokes_columns(source.stating({"units": "uK"}), grid)
        stored = parts[0].file.grid
        if not isinstance(stored, Healpix) or not isinstance(grid, Healpix):
            require_coincident(stored, grid)
            stored = grid
        elif stored.nside < grid.nside or stored.nside.bit_count() != 1:
            raise InputError(
                f"the template has {stored}, but the observation has {grid}",
                f"Give the template at {grid}, or at a higher power of 2",
                kind="wrong nside",
            )
        template = _read_stokes_maps(parts, stored, antenna=False, describe_unit=False)
    maps = np.where(np.isnan(template.values).all(axis=1, keepdims=True), 0, template.values)
    description = template.description
    if stored != grid:
        maps = stored.coarsen(maps, grid)
        description += f"; averaged to {grid}"
    return Reading(maps, description, frame=template.frame)


def _read_stokes_maps(
    parts: Sequence[_StokesColumns], grid: Grid, *, antenna: bool, describe_unit: bool
) -> SkyMap:
    """Read T, Q and U on a grid whose pixels are of the file's size."""
    first_file = parts[0].file
    source, phrases = first_file.source, first_file.describe_layout(grid)
    shape = len(STOKES), grid.pixels
    require_memory(shape)
    maps = np.full(shape, np.nan)
    units = [unit for file, fields, _ in parts for unit in file.units_of(fields)]
    antenna = antenna and all(map(without_antenna, units))
    for file, fields, stokes in parts:
        factors, unit_phrase = file.unit_factors(fields, power=1, antenna=antenna)
        signs, convention_phrases = file.cosmo_signs(stokes)
        phrases += [unit_phrase, *convention_phrases] if describe_unit else convention_phrases
        row = "IQU".index(stokes[0])
        for pixels, values in file.pieces(fields, grid):
            maps[row : row + len(fields), pixels] = signs * factors * values
    if all(np.isnan(maps[:, piece]).all() for piece in grid.pieces()):
        raise no_observed_pixel()

    present = "".join(part.stokes for part in parts)
    origin = (
        f"{len(parts)} extensions" if parts[1:] else first_file.describe_fields(parts[0].fields)
    )
    phrases = [f"{_CONTENT_PHRASES[present]} from {origin}", *dict.fromkeys(phrases)]
    rows = ["IQU".index(name) for name in present]
    unseen_count = sum(np.isnan(maps[rows, piece]).any(axis=0).sum() for piece in grid.pieces())
    if unseen_count:
        phrases.append(f"{counted(int(unseen_count), 'pixel')} unseen")
    band_limit = _stated_band_limit(first_file)
    if band_limit:
        phrases.append(f"synthesised up to l = {band_limit}")
    return SkyMap(
        maps,
        "; ".join(phrases),
        _warnings_about_unit(source, maps),
        first_file.frame,
        antenna,
        units[0],
        band_limit,
        _stated_filtering(first_file),
        grid=grid,
        own_grid=first_file.grid,
        is_plain=isinstance(first_file, CarFile) and first_file.frame_of_axes is None,
    )


def _stated_filtering(file: MapFile) -> bool | None:
    """Return whether a map has been filtered, if the user, its header or its Python array says."""
    if file.source.filtered is not None:
        return file.source.filtered
    if file.source.is_array:
        return marks_of(held_array(file.source.file)).filtered
    recorded = file.header.get("FILTERED")
    return recorded if isinstance(recorded, bool) else None


def _stated_band_limit(file: MapFile) -> int | None:
    """Return the highest multipole of a map, if its header or its Python array records one."""
    if file.source.is_array:
        return band_limit_of(held_array(file.source.file))
    lmax = file.header.get(_BAND_LIMIT_CARD)
    return lmax if type(lmax) is int and lmax > 0 else None


def _stokes_columns(source: Source, grid: Grid | None) -> list[_StokesColumns]:
    """Return the fields of I, Q and U: those of one table or image, or of an extension for each."""
    file = open_map(source, grid, "uK")
    if isinstance(file, HealpixFile):
        if parts := _columns_in_separate_extensions(file):
            return parts
        if source.is_array and len(file.names) in _STOKES_BY_COUNT:
            file = replace(file, names=list(_STOKES_BY_COUNT[len(file.names)]))
    elif isinstance(file, CarFile) and source.is_array and file.leading_shape == (2,):
        file = replace(file, names=["Q", "U"], stokes_axis=0)
    fields = stated_fields(source, file.names, (1, 2, 3))
    if not fields and isinstance(file, CarFile) and _is_stack(file):
        raise _ask_for_one_map(file)
    fields = fields or _stokes_fields(file.names)
    return [_StokesColumns(file, fields, _STOKES_BY_COUNT[len(fields)])]


def _ask_for_one_map(stack: CarFile) -> Doubt:
    if stack.may_be_q_and_u:
        return Doubt(
            "the image has no STOKES axis to say whether two planes are Q and U, or two maps of T",
            "For a map of T, pick one plane",
            kind="unknown columns",
            offer={"field": [0, 1]},
            offer_if="the planes are Q and U",
        )
    return Doubt(
        f"the image holds a stack of maps, of shape {stack.stack_shape}, but one map is needed",
        kind="unknown columns",
        offer={"field": _planes_of_map(stack, (0,) * len(stack.stack_shape))},
    )


def _is_stack(file: CarFile) -> bool:
    return math.prod(file.stack_shape) > 1


def _planes_of_map(file: CarFile, index: tuple[int, ...]) -> list[int]:
    """Return the planes of I, Q and U of the map at one place in a stack."""
    planes = file.planes_of_maps()[index]
    stokes = [file.names[plane].rpartition(" ")[2] for plane in planes]  # "[1, 0] Q" gives "Q"
    return planes[_stokes_fields(stokes)].tolist()


def _columns_in_separate_extensions(chosen: MapFile) -> list[_StokesColumns]:
    """Return the columns of I, Q and U if each has its own FITS extension, or else an empty list.

    The name of the column or of the extension tells which Stokes parameter an extension holds.
    Three extensions in HEALPix's cut-sky format, which has no such names, are I, Q and U in turn.
    `chosen` is the extension that would be read otherwise.
    """
    source = chosen.source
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
    if len({(part.file.grid, part.file.frame) for part in parts}) > 1:
        raise InputError(
            "the extensions that hold I, Q and U differ in nside or in frame",
            "Give I, Q and U with one nside and one frame",
            kind="wrong nside",
        )
    if source.hdu is None and source.field is None:
        return parts
    if chosen.hdu in [part.file.hdu for part in parts if part.stokes != "I"]:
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
    path: str | Path,
    maps: Array,
    *,
    grid: Grid,
    frame: Frame | None,
    cards: Mapping[str, str | int],
) -> None:
    """Write T, Q and U as a FITS file: a HEALPix table, or a CAR image of shape (3, ny, nx).

    Parameters
    ----------
    path : str or Path
        The file to write. It is compressed if the name ends in ".gz".
    maps : ndarray, shape (3, pixel)
        In µK, mcsim's order of pixels and the COSMO convention. HEALPix has UNSEEN for NaN.
    grid : Grid
        The pixels. A CAR image is written in the user's order of rows and columns.
    frame : str or None
        The coordinate frame, for the header.
    cards : dict
        Further header cards. They cannot replace the cards that describe the map.
    """
    hdu = _car_image(maps, grid, frame) if isinstance(grid, Car) else _healpix_table(maps, frame)
    band_limit = band_limit_of(maps)
    if band_limit:
        hdu.header[_BAND_LIMIT_CARD] = band_limit, "the signal was synthesised up to this multipole"
    # astropy warns of long keywords, which it then writes properly as HIERARCH cards.
    with replacing(path) as temporary, warnings.catch_warnings(action="ignore"):
        for key, value in cards.items():
            hdu.header.setdefault(key, ascii_escaped(value) if isinstance(value, str) else value)
        hdu.writeto(temporary)


def _healpix_table(maps: Array, frame: Frame | None) -> Any:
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
    if frame:
        header["COORDSYS"] = {"galactic": "G", "ecliptic": "E", "equatorial": "C"}[frame]
    return table


def _car_image(maps: Array, grid: Car, frame: Frame | None) -> Any:
    from astropy.io import fits

    # astropy writes a strided array one value at a time, so the flipped image is copied.
    image = fits.PrimaryHDU(np.ascontiguousarray(grid.shaped(np.asarray(maps)), ">f8"))
    image.header.update(CarGeometry.of_grid(grid, frame or "equatorial").cards())
    image.header.update(CTYPE3="STOKES", CRVAL3=1.0, CRPIX3=1.0, CDELT3=1.0)
    image.header.update(POLCCONV="COSMO", BUNIT="uK")
    return image
