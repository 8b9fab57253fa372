"""FITS tables and images, read a piece at a time.

astropy parses the header cards, and turns the column formats into the numpy type of a row. Its
`open` is not used because it refuses repeated column names, holds a compressed table in memory
whole, and believes whatever size a header claims.
"""

import io
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.io.files import MAX_SWOLLEN_BYTES, is_compressed, open_contents
from mcsim.io.source import Source, Unsettled
from mcsim.io.text import parse_number

MAX_NSIDE = 16384
MAX_BYTES_PER_PIXEL = 128
MAX_HEADER_BLOCKS = 1000
MAX_HDUS = 1000

_BLOCK = 2880
_CARD = 80
_PIECE_BYTES = 2**22

Header = dict[str, Any]


@dataclass(frozen=True)
class Column:
    """A numeric column, with `repeat` values in each row. FITS numbers columns from 1."""

    number: int
    name: str
    unit: str
    repeat: int


@dataclass(frozen=True)
class Hdu:
    """A table or an image, and where its data begin."""

    path: str
    index: int
    header: Header
    offset: int
    shape: tuple[int, ...]

    @property
    def name(self) -> str:
        return str(self.header.get("EXTNAME", ""))

    @property
    def is_table(self) -> bool:
        return self.header.get("XTENSION") in ("BINTABLE", "TABLE")

    @property
    def has_data(self) -> bool:
        return bool(self.shape) and all(self.shape)

    def columns(self) -> list[Column]:
        """The numeric columns of a table."""
        if self.header.get("ZIMAGE") or self.header.get("ZTABLE"):
            raise InputError("is tile-compressed; unpack it with funpack")
        if len(self.shape) != 2 or self.header["BITPIX"] != 8:
            raise _damaged("NAXIS")
        columns = []
        for n, column in enumerate(self._layout(), start=1):
            form = column.format
            if column.ascii:  # A single character is taken for a flag, not a number.
                repeat = int(form.format != "A" and form.width > 1)
            else:
                repeat = form.repeat if form.format in "LBIJKED" else 0
            if repeat:
                name, unit = (str(self.header.get(f"{key}{n}", "")) for key in ("TTYPE", "TUNIT"))
                columns.append(Column(n, name, unit, repeat))
        if not columns:
            raise InputError(f"HDU {self.index} holds no numbers; choose another with `hdu`")
        return columns

    def pieces(self, columns: Sequence[Column]) -> Iterator[list[Array]]:
        """The values of some columns as flat float64 arrays, a few megabytes at a time."""
        count, width = self.shape
        step, row = max(1, _PIECE_BYTES // width), self._layout().dtype.newbyteorder(">")
        with open_contents(self.path) as stream:
            stream.seek(self.offset)
            for first in range(0, count, step):
                size = min(step, count - first)
                rows = np.ndarray(size, row, stream.read(size * width), strides=width)
                yield [
                    self._values(rows[str(n)].ravel(), f"TSCAL{n}", f"TZERO{n}", f"TNULL{n}")
                    for n in (column.number for column in columns)
                ]

    def image(self) -> Array:
        """The values of an image, as a float64 array."""
        from astropy.io.fits import BITPIX2DTYPE

        dtype = np.dtype(BITPIX2DTYPE[self.header["BITPIX"]]).newbyteorder(">")
        with open_contents(self.path) as stream:
            stream.seek(self.offset)
            stored = np.frombuffer(stream.read(math.prod(self.shape) * dtype.itemsize), dtype)
        return self._values(stored, "BSCALE", "BZERO", "BLANK").reshape(self.shape)

    def _layout(self) -> Any:
        """astropy's definitions of a table's columns, named by number so that no name repeats."""
        from astropy.io import fits

        text, columns = self.header["XTENSION"] == "TABLE", []
        # astropy refuses a format with errors of many types.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            for n in range(1, _count(self.header, "TFIELDS") + 1):
                form = self.header[f"TFORM{n}"].strip().upper()
                start = _count(self.header, f"TBCOL{n}") if text else None
                if text and not (start and form[1].isdigit()):  # astropy would guess these.
                    raise ValueError
                form = "0A" if form.startswith(("0P", "0Q")) else form  # These take no room.
                columns.append(fits.Column(str(n), form, start=start, ascii=text))
            if (layout := fits.ColDefs(columns, ascii=text)).dtype.itemsize <= self.shape[1]:
                return layout
        raise _damaged("TFIELDS, a TFORM or a TBCOL")

    def _values(self, stored: Array, scale: str, zero: str, null: str) -> Array:
        """Apply the three keywords named: stored * scale + zero, or NaN where stored = null.

        astropy would scale some images in single precision, and leave a table's nulls as numbers.
        """
        if stored.dtype == np.int8:  # Only logical columns have this type.
            return (stored == ord("T")).astype(float)
        if stored.dtype.kind == "S":  # astropy refuses cells such as "1.0-100" and "*****".
            stored = np.array([parse_number(cell.decode("latin-1")) for cell in stored])
        for key in (scale, zero):
            if not isinstance(self.header.get(key, 0), int | float):
                raise _damaged(key)
        with np.errstate(all="ignore"):
            values = stored.astype(float) * self.header.get(scale, 1) + self.header.get(zero, 0)
        if stored.dtype.kind in "iu" and isinstance(self.header.get(null), int):
            values[stored == self.header[null]] = np.nan
        return values


def list_hdus(path: str) -> list[Hdu]:
    """Every HDU, once the file has proved to hold all that the headers claim."""
    hdus: list[Hdu] = []
    compressed, limit = is_compressed(path), MAX_SWOLLEN_BYTES
    with open_contents(path) as stream:
        while (block := stream.read(_BLOCK)).startswith((b"SIMPLE  =", b"XTENSION=")):
            header = _read_header(block, stream)
            shape, size = _data_size(header)
            hdus.append(Hdu(path, len(hdus), header, stream.tell(), shape))
            if len(hdus) > MAX_HDUS:
                raise InputError(f"has more than {MAX_HDUS} HDUs; save the one you need alone")
            limit = max(limit, MAX_BYTES_PER_PIXEL * 12 * (stated_nside(header) or 0) ** 2)
            if compressed and stream.tell() + size > limit:
                raise _swollen(limit)
            _skip(stream, size)
        # gzip tests its checksum only at the very end.
        while compressed and stream.read(_PIECE_BYTES):
            if stream.tell() > hdus[-1].offset + size + MAX_SWOLLEN_BYTES:
                raise _swollen(MAX_SWOLLEN_BYTES)
    return hdus


def candidate_hdus(source: Source) -> list[Hdu]:
    """The HDU that the user named, or else all that hold data; never none."""
    hdus = list_hdus(source.file)
    filled = [hdu for hdu in hdus if hdu.has_data]
    if not filled:
        raise InputError("holds headers but no data; it may be truncated, so copy it again")
    if source.hdu is not None:
        wanted = str(source.hdu).upper()
        named = [hdu for hdu in filled if wanted in (str(hdu.index), hdu.name.upper())]
        if not named:
            raise which_hdu(f"has no data in HDU {source.hdu!r}", filled)
        filled = named
    # Some writers describe the data in the primary header.
    shared = {k: v for k, v in hdus[0].header.items() if not hdus[0].has_data}
    return [replace(hdu, header=shared | hdu.header) for hdu in filled]


def which_hdu(cause: str, hdus: Sequence[Hdu]) -> Unsettled:
    listing = ", ".join(f"{hdu.index} {hdu.name}".strip() for hdu in hdus[:50])
    return Unsettled(f"{cause} (HDUs with data: {listing})", hdu=hdus[-1].index)


def stated_nside(header: Header) -> int | None:
    if "NSIDE" not in header:
        return None
    nside = parse_number(str(header["NSIDE"]))
    if nside > MAX_NSIDE:
        raise InputError(
            f"claims NSIDE = {header['NSIDE']}, above the limit of {MAX_NSIDE}; "
            "mend the header or lower the resolution"
        )
    # Files that are not maps put -1 or words here.
    return int(nside) if nside >= 1 and nside.is_integer() else None


def _read_header(block: bytes, stream: io.BufferedIOBase) -> Header:
    from astropy.io.fits import Card, VerifyError

    header: Header = {}
    for _ in range(MAX_HEADER_BLOCKS):
        if len(block) < _BLOCK:
            raise InputError("is truncated within a header; copy it again")
        for start in range(0, _BLOCK, _CARD):
            text = block[start : start + _CARD].decode("latin-1")
            if text[:8] == "END     ":
                return header
            if text[8] == "=":
                # One ill-formed card need not spoil a file, but it must not pass for absent.
                value = text[9:].strip()
                with warnings.catch_warnings(action="ignore"), suppress(VerifyError, ValueError):
                    value = Card.fromstring(text).value
                if isinstance(value, str | int | float):
                    header.setdefault(text[:8].strip().upper(), value)
        block = stream.read(_BLOCK)
    raise _damaged("END")


def _data_size(header: Header) -> tuple[tuple[int, ...], int]:
    """The shape of an HDU's data, slowest axis first, and their size in bytes."""
    if header.get("BITPIX") not in (8, 16, 32, 64, -32, -64):
        raise _damaged("BITPIX")
    if (axes := _count(header, "NAXIS")) > 32:
        raise _damaged("NAXIS")
    shape = tuple(_count(header, f"NAXIS{n}") for n in range(axes, 0, -1))
    items = math.prod(shape) + _count({"PCOUNT": 0} | header, "PCOUNT") if shape else 0
    return shape, items * int(abs(header["BITPIX"])) // 8


def _skip(stream: io.BufferedIOBase, size: int) -> None:
    """Pass over an HDU's data. The padding after them is often missing, and may be."""
    if size:
        try:
            stream.seek(size - 1, io.SEEK_CUR)
            complete = bool(stream.read(1))
        except (OverflowError, ValueError, OSError):
            complete = False
        if not complete:
            raise InputError(
                f"is truncated: a header claims {size} bytes of data, which the file does not "
                "hold; copy it again"
            )
        stream.read(-size % _BLOCK)


def _count(header: Header, key: str) -> int:
    value = header.get(key)
    if type(value) is not int or value < 0:
        raise _damaged(key)
    return value


def _damaged(key: str) -> InputError:
    return InputError(f"has a damaged FITS header ({key} is missing or wrong); write it again")


def _swollen(limit: int) -> InputError:
    return InputError(
        f"swells past the limit of {limit >> 20} MiB when decompressed; if it is sound, gunzip it"
    )
