"""The layout, pixels and units of a HEALPix map file, which is read a piece at a time.

The readers of sky maps, weight maps and noise matrices are all built on this module.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from msgspec import structs

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.wording import counted
from mcsim.grids import grid
from mcsim.grids.frames import Frame
from mcsim.grids.healpix import Healpix
from mcsim.io.binary import Hdu, Header, candidate_hdus, read_array, stated_nside
from mcsim.io.source import Doubt, Source, file_format, inapplicable_fact
from mcsim.io.units import covariance_unit, is_stated, to_microkelvin, without_antenna

UNSEEN = -1.6375e30
# A value of this size counts as unseen. No sky or variance is so large in any unit, but UNSEEN is
# larger even after a change of unit.
LARGEST_VALUE = 1e17
LAYOUT_FACTS = ("field", "hdu", "frame", "ordering")
POLARISED_FACTS = (*LAYOUT_FACTS, "units", "convention")

_MAX_ARRAY_FIELDS = 11  # fewer than the pixels of any map, so the two axes cannot be confused
_INDEX_NAMES = ("PIXEL", "PIX", "IPIX", "PIXELS", "INDEX")
_FRAME_SPELLINGS: dict[Frame, tuple[str, ...]] = {
    "galactic": ("G", "GAL", "GALACTIC"),
    "ecliptic": ("E", "ECL", "ECLIPTIC"),
    "equatorial": ("C", "Q", "CEL", "EQU", "CELESTIAL", "EQUATORIAL", "ICRS", "FK5", "J2000"),
}

Pieces = Iterator[tuple[Array, Array]]
"""Pieces of a map. Each is a pair: n pixel numbers, and their values with shape (field, n)."""


@dataclass(frozen=True)
class MapFile:
    """A map file whose header has been read. A field is a column other than the pixel index."""

    source: Source
    header: Header
    nside: int
    names: list[str]  # of each field
    units: list[str]  # of each field, as the header gives them
    stored_pieces: Callable[[Sequence[int]], Pieces]  # reads fields, in the file's own ordering
    notes: tuple[str, ...] = ()  # phrases that tell the user how the file was read
    hdu: int | None = None  # the number of the HDU, if the map is a FITS table

    @property
    def is_nested(self) -> bool:
        """Whether the pixel ordering is NESTED.

        Raises InputError if neither the user nor the header gives the ordering.
        """
        ordering = str(self.source.ordering or self.header.get("ORDERING", "")).strip().upper()
        if ordering not in ("RING", "NEST", "NESTED"):
            cause = "the file does not say whether its ORDERING is RING or NESTED"
        elif ordering != "RING" and self.nside.bit_count() != 1:
            cause = f"the map cannot be NESTED, because nside {self.nside} is not a power of 2"
        else:
            return ordering != "RING"
        raise Doubt(cause, kind="unknown ordering", offer={"ordering": "ring"})

    @property
    def frame(self) -> Frame | None:
        """The coordinate frame that the user or the header states, if either does."""
        in_header = str(self.header.get("COORDSYS", "")).strip().upper()
        if self.source.frame or not is_stated(in_header):
            return self.source.frame
        for frame, spellings in _FRAME_SPELLINGS.items():
            if in_header in spellings:
                return frame
        raise Doubt(
            f"the header's COORDSYS = {in_header!r} is not a known frame",
            kind="unknown frame",
            offer={"frame": "galactic"},
        )

    def describe_layout(self, nside: int) -> list[str]:
        """Return phrases for the user on the file's resolution, pixel ordering and frame.

        `nside` is the resolution to which the map is regridded.
        """
        return [
            f"nside {self.nside}" + (f" regridded to {nside}" if nside != self.nside else ""),
            "NESTED reordered to RING" if self.is_nested else "RING",
            self.frame or "frame not stated",
            *self.notes,
        ]

    def pieces(self, fields: Sequence[int], nside: int, largest: float = LARGEST_VALUE) -> Pieces:
        """Yield the stored values of these fields, each with its RING pixel number at `nside`.

        `nside` may be lower than the file's, and several values then have the same pixel number.
        A value is NaN if the file marks it as unseen, or if its magnitude is `largest` or more.
        """
        import healpy as hp

        is_nested = self.is_nested
        bad_data = self.header.get("BAD_DATA")
        markers = {UNSEEN, bad_data} if isinstance(bad_data, int | float) else {UNSEEN}
        for pixels, values in self.stored_pieces(fields):
            values[np.abs(values) >= largest] = np.nan
            for marker in markers:
                # The marker has often been rounded to single precision.
                values[np.abs(values - marker) <= 1e-6 * abs(marker)] = np.nan
            if is_nested or nside != self.nside:
                pixels = pixels if is_nested else hp.ring2nest(self.nside, pixels)
                pixels = hp.nest2ring(nside, pixels // (self.nside // nside) ** 2)
            yield pixels, values

    def units_of(self, fields: Sequence[int]) -> list[str]:
        """Return the unit of each of these fields, as the user or else the header states it."""
        units = [self.source.units or self.units[field] for field in fields]
        # Some programs give the unit of the first column only.
        distinct = list(dict.fromkeys(filter(is_stated, units)))
        return distinct * len(fields) if len(distinct) == 1 else units

    def unit_factors(
        self, fields: Sequence[int], power: int, antenna: bool = False
    ) -> tuple[Array, str]:
        """Return the factors that convert the columns `fields` to µK (`power` 1) or µK² (2).

        The factors have shape (field, 1). The second result describes the unit for the user. If
        `antenna` is true, the columns are in Rayleigh-Jeans units and the factors give µK_RJ.
        """
        stated = self.units_of(fields)
        units = [str(without_antenna(unit)) for unit in stated] if antenna else stated
        if power == 2:
            units = [covariance_unit(self.source, unit) for unit in units]
        factors = np.array([[to_microkelvin(unit, power)] for unit in units])
        phrase = f"in {', '.join(dict.fromkeys(stated))}"
        if not antenna and (factors != 1).any():
            phrase += " converted to uK^2" if power == 2 else " converted to uK"
        return factors, phrase

    def cosmo_signs(self, quantities: Sequence[str]) -> tuple[Array, list[str]]:
        """Return the signs that convert columns to the COSMO polarisation convention.

        `quantities` names each column, such as "U" or "QU". IAU and COSMO differ in the sign of U.
        The signs have shape (column, 1). The second result describes the conversion for the user.
        """
        signs = np.ones((len(quantities), 1))
        odd_in_u = [i for i, name in enumerate(quantities) if name.count("U") == 1]
        if not odd_in_u:
            return signs, []
        keys = [key for key in ("POLCCONV", "POL_CONV", "POLCONV") if key in self.header]
        in_header = str(self.header[keys[0]]).strip().upper() if keys else ""
        convention = self.source.convention or in_header
        if convention == "IAU":
            signs[odd_in_u] = -1
            return signs, ["IAU converted to COSMO (U negated)"]
        if convention in ("COSMO", "HEALPIX"):
            return signs, ["COSMO"]
        if is_stated(convention):
            raise Doubt(
                f"the header's {keys[0]} = {convention!r} is neither COSMO nor IAU",
                kind="unknown convention",
                offer={"convention": "COSMO"},
            )
        return signs, ["no POLCCONV, so taken as COSMO"]


def open_map(source: Source, unit: str = "", row_names: Iterable[Sequence[str]] = ()) -> MapFile:
    """Open a map file and find its layout. The pixels of a FITS table are not read yet.

    Parameters
    ----------
    source : Source
        A FITS file, a .npy file, or a Python array. An array is taken to be RING and COSMO.
    unit : str
        The unit of a Python array that carries no unit.
    row_names : iterable of sequences of str
        Possible names for the rows of a Python array. The first of the right length is used.
    """
    if source.is_array:
        values, array_unit = source.array()
        header = {"ORDERING": "RING", "POLCCONV": "COSMO", "BUNIT": array_unit or unit}
        file = _from_array(source, header, values, ())
        fitting = [list(names) for names in row_names if len(names) == len(file.names)]
        return replace(file, names=fitting[0]) if fitting else file
    format_name = file_format(source)
    if format_name == "text":
        raise InputError(
            "the file is not a map", "Give a HEALPix map as FITS, .fits.gz or .npy", "not a map"
        )
    if format_name == "npy":
        if source.hdu is not None:
            raise inapplicable_fact("hdu", "a .npy file")
        return _from_array(source, {}, read_array(source)[0], ())
    hdus = candidate_hdus(source)
    hdu = next((hdu for hdu in hdus if "NSIDE" in hdu.header), hdus[0])
    notes = (f"HDU {hdu.index} {hdu.name}".strip(),) if len(hdus) > 1 or source.hdu else ()
    if hdu.is_table:
        return _from_table(source, hdu, notes)
    return _from_array(source, hdu.header, hdu.image(), notes)


def open_extensions(source: Source) -> list[MapFile]:
    """Return the map in each extension of a FITS file, ignoring the option `source.hdu`.

    The list is empty unless the file is FITS and at least two of its extensions hold maps.
    """
    if file_format(source) != "fits":
        return []
    hdus = candidate_hdus(structs.replace(source, hdu=None))
    tables = [hdu for hdu in hdus if hdu.is_table and stated_nside(hdu.header)]
    if len(tables) > 1:
        with suppress(InputError):  # The other extensions need not be maps.
            return [_from_table(source, hdu, ()) for hdu in tables]
    return []


def _from_array(source: Source, header: Header, array: Array, notes: tuple[str, ...]) -> MapFile:
    """Return the map in an array of shape (pixel,), (field, pixel) or (pixel, field)."""
    fields = np.atleast_2d(array)
    fields = fields.T if len(fields) > _MAX_ARRAY_FIELDS else fields
    if fields.ndim != 2 or not 0 < len(fields) <= _MAX_ARRAY_FIELDS:
        raise InputError(
            f"an array of shape {array.shape} is not a HEALPix map",
            "Give an array of shape (npix,) or (fields, npix)",
            kind="not a map",
        )
    field_count, npix = fields.shape

    def pieces(chosen: Sequence[int]) -> Pieces:
        for piece in grid.pieces(npix):
            yield np.arange(piece.start, piece.stop), np.array(fields[list(chosen), piece], float)

    names, units = [""] * field_count, [str(header.get("BUNIT", ""))] * field_count
    return MapFile(source, header, _full_sky_nside(npix, header), names, units, pieces, notes)


def _from_table(source: Source, hdu: Hdu, notes: tuple[str, ...]) -> MapFile:
    """Return the map in a FITS table, which holds every pixel or has a column of pixel numbers."""
    columns = hdu.columns()
    index = [column for column in columns if column.name.upper() in _INDEX_NAMES][:1]
    if not index and str(hdu.header.get("INDXSCHM", "")).upper() == "EXPLICIT":
        if _starts_with_index(hdu):
            index = columns[:1]
        else:
            notes += ("labelled EXPLICIT, but read as a whole map with no index",)
    repeat = (index or columns)[0].repeat
    fields = [column for column in columns if column not in index and column.repeat == repeat]
    length = hdu.shape[0] * repeat
    nside = stated_nside(hdu.header) if index else _full_sky_nside(length, hdu.header)
    if nside is None or not fields:
        raise InputError(
            "the table has a pixel index, but lacks NSIDE or a column of values",
            "Write the file again with NSIDE and values",
            kind="not a map",
        )

    def pieces_in_order(chosen: Sequence[int]) -> Pieces:
        first = 0
        for values in hdu.pieces([fields[i] for i in chosen]):
            yield np.arange(first, first + len(values[0])), np.array(values)
            first += len(values[0])

    def pieces_by_index(chosen: Sequence[int]) -> Pieces:
        is_listed = np.zeros(12 * nside**2, bool)
        for numbers, *values in hdu.pieces(index + [fields[i] for i in chosen]):
            if not _are_pixel_numbers(numbers, is_listed.size):
                raise _bad_index(f"the index lists pixels that do not exist at NSIDE {nside}")
            pixels = numbers.astype(np.int64)
            if is_listed[pixels].any() or not np.diff(np.sort(pixels)).all():
                raise _bad_index("the index lists a pixel more than once")
            is_listed[pixels] = True
            yield pixels, np.array(values)

    if index:
        notes += (f"{counted(length, 'pixel')} listed by index",)
    names = [column.name for column in fields]
    units = [column.unit or str(hdu.header.get("BUNIT", "")) for column in fields]
    pieces = pieces_by_index if index else pieces_in_order
    return MapFile(source, hdu.header, nside, names, units, pieces, notes, hdu.index)


def _bad_index(cause: str) -> InputError:
    return InputError(cause, "Correct the column of pixel numbers", kind="bad pixel index")


def _are_pixel_numbers(numbers: Array, npix: int) -> bool:
    """Return whether all the numbers are whole, and lie from 0 to npix - 1."""
    return bool(np.all((numbers >= 0) & (numbers < npix) & (numbers == numbers.round())))


def _starts_with_index(hdu: Hdu) -> bool:
    """Return whether the first column of a FITS map with INDXSCHM = EXPLICIT holds pixel numbers.

    For a partial map the answer is always yes. Some full-sky maps have that label by mistake, so
    for them the first rows are checked to be distinct pixel numbers.
    """
    first_column, *other_columns = hdu.columns()
    length = hdu.shape[0] * first_column.repeat
    if length != 12 * (stated_nside(hdu.header) or 0) ** 2:
        return True
    (numbers,) = next(hdu.pieces([first_column]))
    are_distinct = len(np.unique(numbers)) == len(numbers)
    return bool(other_columns) and _are_pixel_numbers(numbers, length) and are_distinct


def _full_sky_nside(npix: int, header: Header) -> int:
    """Return the nside of a map that stores every pixel, and check it against the header."""
    stated = stated_nside(header)
    nside = stated or max(1, Healpix.of_length(npix).nside)
    if npix != 12 * nside**2:
        needed = f"NSIDE {nside} needs {12 * nside**2}" if stated else "a map needs 12 nside^2"
        raise InputError(
            f"the input is not a whole HEALPix map: it has {npix} values, but {needed}",
            "Give a full-sky map, or a partial map with a PIXEL column",
            kind="not a map",
        )
    return nside


def no_observed_pixel() -> InputError:
    """Return the error to raise for a map in which every pixel is unseen."""
    return InputError(
        "the map has no observed pixel", "Check the file, or choose another `field`", "empty map"
    )


def columns_matching(pattern: str, names: Sequence[str]) -> list[int]:
    """Return the positions of the names that match a regular expression, ignoring case."""
    return [i for i, name in enumerate(names) if re.fullmatch(pattern, name.strip(), re.I)]


def coarser_nside(stored: int, wanted: int) -> int:
    """Return the lower of a file's nside and the wanted nside.

    If they differ, raise an error unless both are powers of 2, as regridding needs.
    """
    if stored != wanted and not stored.bit_count() == wanted.bit_count() == 1:
        raise InputError(
            f"the map cannot be regridded from nside {stored} to {wanted}, because both must be "
            "powers of 2",
            f"Give the map at nside {wanted}",
            kind="wrong nside",
        )
    return min(stored, wanted)


def refine(values: Array, coarse_nside: int, nside: int) -> Array:
    """Upgrade RING maps from `coarse_nside` to `nside`, copying each value to its subpixels."""
    import healpy as hp

    if coarse_nside == nside:
        return values
    parents = hp.ring2nest(nside, np.arange(12 * nside**2)) // (nside // coarse_nside) ** 2
    return values[..., hp.nest2ring(coarse_nside, parents)]
