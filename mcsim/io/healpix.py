"""HEALPix maps in FITS and .npy files, whatever their layout, as a stream of pixels."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from msgspec import structs

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.grids.frames import Frame
from mcsim.io.files import file_format
from mcsim.io.fits import Hdu, Header, candidate_hdus, stated_nside
from mcsim.io.numpy_files import read_npy
from mcsim.io.source import Source, Unsettled
from mcsim.io.units import is_stated

UNSEEN = -1.6375e30
# No sky or variance is this large in any unit, and UNSEEN still is after a change of unit.
LARGEST_VALUE = 1e17
LAYOUT_FACTS = ("field", "hdu", "frame", "ordering")

_PIECE_PIXELS = 2**20
_MAX_ARRAY_FIELDS = 11  # fewer than the pixels of any map, so the two axes cannot be confused
_INDEX_NAMES = ("PIXEL", "PIX", "IPIX", "PIXELS", "INDEX")
_FRAMES: dict[Frame, tuple[str, ...]] = {
    "galactic": ("G", "GAL", "GALACTIC"),
    "ecliptic": ("E", "ECL", "ECLIPTIC"),
    "equatorial": ("C", "Q", "CEL", "EQU", "CELESTIAL", "EQUATORIAL", "ICRS", "FK5", "J2000"),
}

Pieces = Iterator[tuple[Array, Array]]
"""Pixel numbers (n,) with their values (fields, n)."""


@dataclass(frozen=True)
class MapFile:
    """The fields of a map file. The pixel index of a partial sky is not one of them."""

    source: Source
    header: Header
    nside: int
    names: list[str]
    units: list[str]
    stored_pieces: Callable[[Sequence[int]], Pieces]
    notes: tuple[str, ...] = ()
    hdu: int | None = None  # its number, in a FITS table

    @property
    def nested(self) -> bool:
        ordering = str(self.source.ordering or self.header.get("ORDERING", "")).strip().upper()
        if ordering not in ("RING", "NEST", "NESTED"):
            raise Unsettled("does not say whether its ORDERING is RING or NESTED", ordering="ring")
        if ordering != "RING" and self.nside.bit_count() != 1:
            raise Unsettled(f"cannot be NESTED at nside {self.nside}", ordering="ring")
        return ordering != "RING"

    @property
    def frame(self) -> Frame | None:
        stated = str(self.header.get("COORDSYS", "")).strip().upper()
        if self.source.frame or not is_stated(stated):
            return self.source.frame
        for frame, spellings in _FRAMES.items():
            if stated in spellings:
                return frame
        raise Unsettled(f"COORDSYS = {stated!r} is not a known frame", frame="galactic")

    def describe(self, nside: int) -> list[str]:
        """The layout, and what becomes of it at `nside`."""
        return [
            f"nside {self.nside}" + (f" regridded to {nside}" if nside != self.nside else ""),
            "NESTED reordered to RING" if self.nested else "RING",
            self.frame or "frame not stated",
            *self.notes,
        ]

    def pieces(self, fields: Sequence[int], nside: int, largest: float = LARGEST_VALUE) -> Pieces:
        """Each stored value, NaN if unseen, with the RING pixel at `nside` that contains it.

        `nside` may be lower than the file's, but not higher. Values beyond `largest` are unseen.
        """
        import healpy as hp

        nested = self.nested
        bad = self.header.get("BAD_DATA")
        markers = {UNSEEN, bad} if isinstance(bad, int | float) else {UNSEEN}
        for pixels, values in self.stored_pieces(fields):
            values[np.abs(values) >= largest] = np.nan
            for marker in markers:
                # The marker has often been through single precision.
                values[np.abs(values - marker) <= 1e-6 * abs(marker)] = np.nan
            if nested or nside != self.nside:
                pixels = pixels if nested else hp.ring2nest(self.nside, pixels)
                pixels = hp.nest2ring(nside, pixels // (self.nside // nside) ** 2)
            yield pixels, values


def open_map(source: Source, unit: str = "", names: Iterable[Sequence[str]] = ()) -> MapFile:
    """Look at a map file, without yet reading a table's pixels.

    An array that was passed in Python has no header. It is taken to be RING and COSMO, in `unit`
    unless it carries one, and its rows to have whichever of the `names` are as many as they are.
    """
    if source.is_array:
        values, carried = source.array()
        header = {"ORDERING": "RING", "POLCCONV": "COSMO", "BUNIT": carried or unit}
        file = _from_array(source, header, values, ())
        fitting = [list(some) for some in names if len(some) == len(file.names)]
        return replace(file, names=fitting[0]) if fitting else file
    kind = file_format(source.file)
    if kind == "text":
        raise InputError("is not a map; give a HEALPix map as FITS, .fits.gz or .npy")
    if kind == "npy":
        if source.hdu is not None:
            raise InputError("`hdu` does not apply to a .npy file; remove it")
        return _from_array(source, {}, read_npy(source), ())
    hdus = candidate_hdus(source)
    hdu = next((hdu for hdu in hdus if "NSIDE" in hdu.header), hdus[0])
    notes = (f"HDU {hdu.index} {hdu.name}".strip(),) if len(hdus) > 1 or source.hdu else ()
    if hdu.is_table:
        return _from_table(source, hdu, notes)
    return _from_array(source, hdu.header, hdu.image(), notes)


def open_extensions(source: Source) -> list[MapFile]:
    """Every table of pixels in a FITS file that has several, whatever `hdu` says; else none."""
    if source.is_array or file_format(source.file) != "fits":
        return []
    hdus = candidate_hdus(structs.replace(source, hdu=None))
    tables = [hdu for hdu in hdus if hdu.is_table and stated_nside(hdu.header)]
    if len(tables) > 1:
        with suppress(InputError):  # Other extensions need not be maps.
            return [_from_table(source, hdu, ()) for hdu in tables]
    return []


def _from_array(source: Source, header: Header, array: Array, notes: tuple[str, ...]) -> MapFile:
    fields = np.atleast_2d(array)
    fields = fields.T if len(fields) > _MAX_ARRAY_FIELDS else fields
    if fields.ndim != 2 or not 0 < len(fields) <= _MAX_ARRAY_FIELDS:
        raise InputError(
            f"is not a HEALPix map: its shape is {array.shape}; give (npix,) or (fields, npix)"
        )
    count, npix = fields.shape

    def pieces(chosen: Sequence[int]) -> Pieces:
        for first in range(0, npix, _PIECE_PIXELS):
            stop = min(first + _PIECE_PIXELS, npix)
            yield np.arange(first, stop), np.array(fields[list(chosen), first:stop], dtype=float)

    units = [str(header.get("BUNIT", ""))] * count
    return MapFile(source, header, _whole_sky(npix, header), [""] * count, units, pieces, notes)


def _from_table(source: Source, hdu: Hdu, notes: tuple[str, ...]) -> MapFile:
    columns = hdu.columns()
    index = [column for column in columns if column.name.upper() in _INDEX_NAMES][:1]
    if not index and str(hdu.header.get("INDXSCHM", "")).upper() == "EXPLICIT":
        index = columns[:1] if _starts_with_index(hdu) else []
        notes += () if index else ("labelled EXPLICIT, but read as a whole map with no index",)
    repeat = (index or columns)[0].repeat
    fields = [column for column in columns if column not in index and column.repeat == repeat]
    length = hdu.shape[0] * repeat
    nside = stated_nside(hdu.header) if index else _whole_sky(length, hdu.header)
    if nside is None or not fields:
        raise InputError("has a pixel index, but no NSIDE or no values; write it again with both")

    def implicit(chosen: Sequence[int]) -> Pieces:
        first = 0
        for values in hdu.pieces([fields[i] for i in chosen]):
            yield np.arange(first, first + len(values[0])), np.array(values)
            first += len(values[0])

    def explicit(chosen: Sequence[int]) -> Pieces:
        listed = np.zeros(12 * nside**2, bool)
        for numbers, *values in hdu.pieces(index + [fields[i] for i in chosen]):
            if not np.all((numbers >= 0) & (numbers < listed.size) & (numbers == numbers.round())):
                raise InputError(f"lists pixels that do not exist at NSIDE {nside}; mend the index")
            pixels = numbers.astype(np.int64)
            if listed[pixels].any() or not np.diff(np.sort(pixels)).all():
                raise InputError("lists a pixel more than once; mend the index")
            listed[pixels] = True
            yield pixels, np.array(values)

    if index:
        notes += (f"{length} pixels listed by index",)
    names = [column.name for column in fields]
    units = [column.unit or str(hdu.header.get("BUNIT", "")) for column in fields]
    pieces = explicit if index else implicit
    return MapFile(source, hdu.header, nside, names, units, pieces, notes, hdu.index)


def _starts_with_index(hdu: Hdu) -> bool:
    """Whether a table's first column is a pixel index. In a whole map that lists each pixel."""
    first, *others = hdu.columns()
    count = hdu.shape[0] * first.repeat
    if count != 12 * (stated_nside(hdu.header) or 0) ** 2:
        return True
    (numbers,) = next(hdu.pieces([first]))
    exist = np.all((numbers >= 0) & (numbers < count) & (numbers == numbers.round()))
    return bool(others and exist and len(np.unique(numbers)) == len(numbers))


def _whole_sky(npix: int, header: Header) -> int:
    """The nside of a map that stores every pixel."""
    nside = stated_nside(header) or max(1, math.isqrt(npix // 12))
    if npix != 12 * nside**2:
        need = f"NSIDE {nside} needs {12 * nside**2}" if stated_nside(header) else "not 12 nside^2"
        raise InputError(
            f"is not a whole HEALPix map: it has {npix} values ({need}); give a full-sky map, "
            "or a partial one with a PIXEL column"
        )
    return nside


def coarser(stored: int, wanted: int) -> int:
    """The lower of two nsides, if the pixels of one nest in those of the other."""
    if stored != wanted and not stored.bit_count() == wanted.bit_count() == 1:
        raise InputError(
            f"cannot be regridded from nside {stored} to {wanted}, as both must be powers of 2; "
            f"give it at nside {wanted}"
        )
    return min(stored, wanted)


def refine(values: Array, coarse: int, nside: int) -> Array:
    """RING maps at a finer nside, each pixel taking the value of the one it lies in."""
    import healpy as hp

    if coarse == nside:
        return values
    parents = hp.ring2nest(nside, np.arange(12 * nside**2)) // (nside // coarse) ** 2
    return values[..., hp.nest2ring(coarse, parents)]
