"""The layout of a HEALPix map file: a FITS table, or an array, in RING or NESTED order."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from msgspec import structs

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.wording import counted
from mcsim.grids.frames import Frame
from mcsim.grids.grid import Grid, pieces
from mcsim.grids.healpix import Healpix
from mcsim.io.binary import Hdu, Header, candidate_hdus, stated_nside
from mcsim.io.map_file import MapFile, Pieces
from mcsim.io.source import Doubt, Source, file_format
from mcsim.io.units import is_stated

_MAX_ARRAY_FIELDS = 11  # fewer than the pixels of any map, so the two axes cannot be confused
_INDEX_NAMES = ("PIXEL", "PIX", "IPIX", "PIXELS", "INDEX")
_FRAME_SPELLINGS: dict[Frame, tuple[str, ...]] = {
    "galactic": ("G", "GAL", "GALACTIC"),
    "ecliptic": ("E", "ECL", "ECLIPTIC"),
    "equatorial": ("C", "Q", "CEL", "EQU", "CELESTIAL", "EQUATORIAL", "ICRS", "FK5", "J2000"),
}


@dataclass(frozen=True)
class HealpixFile(MapFile):
    """A HEALPix map file whose header has been read. The pixel index is not one of its fields."""

    grid: Healpix
    in_file_order: Callable[[Sequence[int]], Pieces]  # reads fields, in the file's own ordering

    @property
    def is_nested(self) -> bool:
        """Whether the pixel ordering is NESTED.

        Raises InputError if neither the user nor the header gives the ordering.
        """
        ordering = str(self.source.ordering or self.header.get("ORDERING", "")).strip().upper()
        if ordering not in ("RING", "NEST", "NESTED"):
            cause = "the file does not say whether its ORDERING is RING or NESTED"
        elif ordering != "RING" and self.grid.nside.bit_count() != 1:
            cause = f"the map cannot be NESTED, because {self.grid} is not a power of 2"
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

    @property
    def may_be_nested(self) -> bool:
        return not self.is_nested

    def describe_layout(self, grid: Grid) -> list[str]:
        return [
            f"{self.grid}" + (f" regridded to {grid}" if grid != self.grid else ""),
            "NESTED reordered to RING" if self.is_nested else "RING",
            self.frame or "frame not stated",
            *self.notes,
        ]

    def _stored_pieces(self, fields: Sequence[int], grid: Grid) -> Pieces:
        import healpy as hp

        assert isinstance(grid, Healpix)
        is_nested = self.is_nested
        for pixels, values in self.in_file_order(fields):
            if is_nested or grid != self.grid:
                pixels = pixels if is_nested else hp.ring2nest(self.grid.nside, pixels)
                pixels = hp.nest2ring(grid.nside, pixels // (self.grid.pixels // grid.pixels))
            yield pixels, values


def open_extensions(source: Source) -> list[HealpixFile]:
    """Return the map in each extension of a FITS file, ignoring the option `source.hdu`.

    The list is empty unless the file is FITS and at least two of its extensions hold maps.
    """
    if file_format(source) != "fits":
        return []
    hdus = candidate_hdus(structs.replace(source, hdu=None))
    tables = [hdu for hdu in hdus if hdu.is_table and stated_nside(hdu.header)]
    if len(tables) > 1:
        with suppress(InputError):  # The other extensions need not be maps.
            return [from_table(source, hdu, ()) for hdu in tables]
    return []


def from_array(source: Source, header: Header, array: Array, notes: tuple[str, ...]) -> HealpixFile:
    """Return the map in an array of shape (pixel,), (field, pixel) or (pixel, field)."""
    fields = np.atleast_2d(array)
    fields = fields.T if len(fields) > _MAX_ARRAY_FIELDS else fields
    if fields.ndim != 2 or not 0 < len(fields) <= _MAX_ARRAY_FIELDS:
        raise InputError(
            f"an array of shape {array.shape} is not a HEALPix map",
            "Give an array of shape (npix,) or (fields, npix). A CAR map needs its geometry, so "
            "give it as a FITS file or a pixell map",
            kind="not a map",
        )
    field_count, npix = fields.shape

    def in_order(chosen: Sequence[int]) -> Pieces:
        for piece in pieces(npix):
            yield np.arange(piece.start, piece.stop), np.array(fields[list(chosen), piece], float)

    names, units = [""] * field_count, [str(header.get("BUNIT", ""))] * field_count
    grid = Healpix(_full_sky_nside(npix, header))
    return HealpixFile(source, header, grid, names, units, notes, in_order)


def from_table(source: Source, hdu: Hdu, notes: tuple[str, ...]) -> HealpixFile:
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
    read = pieces_by_index if index else pieces_in_order
    return HealpixFile(source, hdu.header, Healpix(nside), names, units, notes, read, hdu=hdu.index)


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


def coarser_of(stored: Healpix, wanted: Healpix) -> Healpix:
    """Return the coarser of a file's grid and the wanted grid.

    If they differ, raise an error unless each nside is a power of 2, as regridding needs.
    """
    if stored != wanted and not stored.nside.bit_count() == wanted.nside.bit_count() == 1:
        raise InputError(
            f"the map cannot be regridded from {stored} to {wanted.nside}, because both must be "
            "powers of 2",
            f"Give the map at {wanted}",
            kind="wrong nside",
        )
    return Healpix(min(stored.nside, wanted.nside))


def refine(values: Array, coarse: Grid, grid: Grid) -> Array:
    """Upgrade RING maps from the grid `coarse` to `grid`, copying each value to its subpixels."""
    import healpy as hp

    if coarse == grid:
        return values
    assert isinstance(coarse, Healpix) and isinstance(grid, Healpix)
    parents = hp.ring2nest(grid.nside, np.arange(grid.pixels)) // (grid.pixels // coarse.pixels)
    return values[..., hp.nest2ring(coarse.nside, parents)]
