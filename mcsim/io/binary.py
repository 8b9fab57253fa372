"""Arrays and tables in binary files: FITS, .npy and .npz. Nothing is ever unpickled.

astropy opens a FITS file, parses its headers and column formats, and reads its images. This module
adds size limits, allows repeated column names, and reads the rows of a table a piece at a time.
"""

import io
import math
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.io.objects import require_real
from mcsim.io.source import (
    MAX_DECOMPRESSED_BYTES,
    Doubt,
    Source,
    damaged_file,
    is_compressed,
    is_npz,
    open_contents,
    read_contents,
    require_memory,
)
from mcsim.io.text import parse_number

MAX_NSIDE = 16384
MAX_BYTES_PER_PIXEL = 128
MAX_HDUS = 1000

_PIECE_BYTES = 2**22
_MAX_LISTED_NAMES = 50
_SPARSE_MEMBERS = {"data", "format", "shape"}  # the arrays that scipy.sparse.save_npz writes

Header = dict[str, Any]


@dataclass(frozen=True)
class Column:
    """A numeric column of a FITS table."""

    number: int  # counted from 1, as in the header
    name: str
    unit: str
    repeat: int  # the number of values in each row


@dataclass(frozen=True)
class Hdu:
    """One table or image of a FITS file (a "header and data unit"), without its data."""

    path: str
    index: int
    header: Header
    offset: int  # the position of the data in the decompressed file, in bytes
    shape: tuple[int, ...]  # for a table: the number of rows, and the bytes in a row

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
        """Return the numeric columns of this table."""
        if self.header.get("ZIMAGE") or self.header.get("ZTABLE"):
            raise InputError(
                "the file is tile-compressed", "Unpack the file with funpack", kind="wrong format"
            )
        if len(self.shape) != 2 or self.header["BITPIX"] != 8:
            raise _damaged_header("NAXIS")
        columns = []
        for n, column in enumerate(self._column_definitions(), start=1):
            form = column.format
            if column.ascii:  # A single character is taken for a flag, not a number.
                repeat = int(form.format != "A" and form.width > 1)
            else:
                repeat = form.repeat if form.format in "LBIJKED" else 0
            if repeat:
                name, unit = (str(self.header.get(f"{key}{n}", "")) for key in ("TTYPE", "TUNIT"))
                columns.append(Column(n, name, unit, repeat))
        if not columns:
            raise InputError(
                f"HDU {self.index} holds no numbers",
                "Choose another HDU with `hdu`",
                kind="unknown hdu",
            )
        return columns

    def pieces(self, columns: Sequence[Column]) -> Iterator[list[Array]]:
        """Yield the values of these columns as flat float64 arrays, a few megabytes at a time.

        astropy's `data` is not used, because it holds a compressed table in memory whole. For a
        gzipped mask of nside 2048, that was measured to add 400 MB to the peak memory.
        """
        row_count, row_bytes = self.shape
        rows_per_piece = max(1, _PIECE_BYTES // row_bytes)
        row_type = self._column_definitions().dtype.newbyteorder(">")
        with open_contents(self.path) as stream:
            stream.seek(self.offset)
            for first in range(0, row_count, rows_per_piece):
                count = min(rows_per_piece, row_count - first)
                rows = np.ndarray(
                    count, row_type, stream.read(count * row_bytes), strides=row_bytes
                )
                yield [
                    self._scaled(rows[str(n)].ravel(), f"TSCAL{n}", f"TZERO{n}", f"TNULL{n}")
                    for n in (column.number for column in columns)
                ]

    def image(self) -> Array:
        """Return the values of this image as a float64 array."""
        with open_contents(self.path) as stream, _open_fits(stream) as hdus:
            stored = hdus[self.index].data.reshape(self.shape)
            return self._scaled(stored, "BSCALE", "BZERO", "BLANK")

    def plane_pieces(self, plane: int, rows: range, rows_at_once: int) -> Iterator[Array]:
        """Yield some rows of an image as float64 arrays of shape (row, column), a few at a time.

        `plane` counts the 2-D images in the order in which they are stored. astropy's `data` is not
        used, because it holds a compressed image in memory whole.
        """
        bits, (row_count, column_count) = self.header["BITPIX"], self.shape[-2:]
        kind = np.dtype(f">{'f' if bits < 0 else 'u' if bits == 8 else 'i'}{abs(bits) // 8}")
        row_bytes = column_count * kind.itemsize
        with open_contents(self.path) as stream:
            stream.seek(self.offset + (plane * row_count + rows.start) * row_bytes)
            for first in rows[::rows_at_once]:
                data = stream.read(min(rows_at_once, rows.stop - first) * row_bytes)
                stored = np.frombuffer(data, kind).reshape(-1, column_count)
                yield self._scaled(stored, "BSCALE", "BZERO", "BLANK")

    def _column_definitions(self) -> Any:
        """Return astropy's definitions of this table's columns, each named by its number.

        astropy refuses a table in which a column name is repeated, as it is in some public maps.
        """
        from astropy.io import fits

        is_ascii, columns = self.header["XTENSION"] == "TABLE", []
        # astropy raises errors of many types for a bad column format.
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            for n in range(1, _count(self.header, "TFIELDS") + 1):
                form = self.header[f"TFORM{n}"].strip().upper()
                start = _count(self.header, f"TBCOL{n}") if is_ascii else None
                if is_ascii and not (start and form[1].isdigit()):
                    raise ValueError("astropy would guess the start or the width of this column")
                form = "0A" if form.startswith(("0P", "0Q")) else form  # Such a column is empty.
                columns.append(fits.Column(str(n), form, start=start, ascii=is_ascii))
            definitions = fits.ColDefs(columns, ascii=is_ascii)
            if definitions.dtype.itemsize <= self.shape[1]:
                return definitions
        raise _damaged_header("TFIELDS, a TFORM or a TBCOL")

    def _scaled(self, stored: Array, scale: str, zero: str, null: str) -> Array:
        """Convert raw FITS values to doubles: stored * scale + zero, with NaN for null values.

        `scale`, `zero` and `null` are the names of the header keywords that hold those numbers.

        astropy would scale some images in single precision, and leave a table's nulls as numbers.
        """
        if stored.dtype == np.int8:  # Only logical columns have this type.
            return (stored == ord("T")).astype(float)
        if stored.dtype.kind == "S":  # astropy refuses cells such as "1.0-100" and "*****".
            stored = np.array([parse_number(cell.decode("latin-1")) for cell in stored])
        for key in (scale, zero):
            if not isinstance(self.header.get(key, 0), int | float):
                raise _damaged_header(key)
        with np.errstate(all="ignore"):
            values = stored.astype(float) * self.header.get(scale, 1) + self.header.get(zero, 0)
        if stored.dtype.kind in "iu" and isinstance(self.header.get(null), int):
            values[stored == self.header[null]] = np.nan
        return values


def list_hdus(path: str) -> list[Hdu]:
    """Return every HDU of a FITS file, after checking that the file is whole and not too large."""
    hdus: list[Hdu] = []
    compressed, size_limit, end_of_data = is_compressed(path), MAX_DECOMPRESSED_BYTES, 0
    with open_contents(path) as stream:
        position = 0  # of the next header
        _has_header_at(stream, position)  # This call only checks the first header's NAXIS.
        with _open_fits(stream) as astropy_hdus:
            # astropy reads an HDU only when it is asked for, so the limits are checked in time.
            while not hdus or _has_header_at(stream, position):
                astropy_hdu = astropy_hdus[len(hdus)]
                hdu = _described(path, len(hdus), astropy_hdu)
                position = hdu.offset + astropy_hdu.fileinfo()["datSpan"]
                hdus.append(hdu)
                if len(hdus) > MAX_HDUS:
                    raise InputError(
                        f"the file has more than {MAX_HDUS} HDUs",
                        "Save the HDU that you need as a separate file",
                        kind="too large",
                    )
                if hdu.has_data:
                    end_of_data = hdu.offset + math.prod(hdu.shape) * abs(hdu.header["BITPIX"]) // 8
                pixel_count = 12 * (stated_nside(hdu.header) or 0) ** 2
                if str(hdu.header.get("CTYPE1")).endswith("-CAR"):
                    pixel_count = min(math.prod(hdu.shape[-2:]), 12 * MAX_NSIDE**2)
                size_limit = max(size_limit, MAX_BYTES_PER_PIXEL * pixel_count)
                if compressed and end_of_data > size_limit:
                    raise _too_large_when_decompressed(size_limit)
            # gzip tests its checksum only at the very end of the file.
            while compressed and stream.read(_PIECE_BYTES):
                if stream.tell() > end_of_data + MAX_DECOMPRESSED_BYTES:
                    raise _too_large_when_decompressed(MAX_DECOMPRESSED_BYTES)
            length = stream.tell() if compressed else stream.seek(0, io.SEEK_END)
    if length < end_of_data:
        raise damaged_file(
            f"the file is truncated: its headers describe {end_of_data:,} bytes, but the file has "
            f"only {length:,}"
        )
    return hdus


def first_header(path: str) -> Header:
    """Return the primary header of a FITS file, without reading or checking the file's data."""
    with open_contents(path) as stream:
        start = io.BytesIO(stream.read(_PIECE_BYTES))
    _has_header_at(start, 0)  # This call only checks the header's NAXIS.
    with _open_fits(start) as astropy_hdus:
        return _described(path, 0, astropy_hdus[0]).header


@contextmanager
def _open_fits(stream: io.BufferedIOBase) -> Iterator[Any]:
    """Open a FITS file with astropy. In the `with` block, astropy's errors become InputError."""
    from astropy.io import fits

    options = {
        "ignore_missing_end": True,  # Bytes after the last HDU are not an error.
        "disable_image_compression": True,
        "do_not_scale_image_data": True,  # `Hdu._scaled` scales in double precision.
    }
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(stream, **options) as hdus:
            yield hdus
    except (InputError, MemoryError):
        raise
    except Exception as error:  # astropy raises errors of many types for a damaged file.
        raise damaged_file(f"the FITS file is truncated or damaged ({error})") from None


def _has_header_at(stream: io.BufferedIOBase, position: int) -> bool:
    """Return whether a FITS header starts at `position`. If so, leave the stream at its start.

    A header with NAXIS of 100 or more is refused as damaged. astropy would loop over all those
    axes, however many the header claims.
    """
    stream.seek(position)
    first_cards = stream.read(3 * 80)
    if not first_cards.startswith((b"SIMPLE  =", b"XTENSION=")):
        return False
    if re.search(rb"NAXIS   = *\+?0*[1-9]\d\d", first_cards):
        raise _damaged_header("NAXIS")
    stream.seek(position)
    return True


def _described(path: str, index: int, astropy_hdu: Any) -> Hdu:
    """Return the header, position and shape of an HDU that astropy has found."""
    header: Header = {}
    for card in astropy_hdu.header.cards:
        card.verify("silentfix+ignore")  # An ill-formed value becomes text, and is not dropped.
        if isinstance(card.value, str | int | float):
            header.setdefault(card.keyword.upper(), card.value)
    if type(header.get("BITPIX")) is not int or header["BITPIX"] not in (8, 16, 32, 64, -32, -64):
        raise _damaged_header("BITPIX")
    shape = tuple(_count(header, f"NAXIS{n}") for n in range(_count(header, "NAXIS"), 0, -1))
    return Hdu(path, index, header, astropy_hdu.fileinfo()["datLoc"], shape)


def candidate_hdus(source: Source) -> list[Hdu]:
    """Return a list of the FITS HDUs that hold data, or only the HDU that `source.hdu` names.

    Raise an error if there is no such HDU.
    """
    hdus = list_hdus(source.file)
    candidates = [hdu for hdu in hdus if hdu.has_data]
    if not candidates:
        raise damaged_file("the file holds headers but no data, and may be truncated")
    if source.hdu is not None:
        wanted = str(source.hdu).upper()
        named = [hdu for hdu in candidates if wanted in (str(hdu.index), hdu.name.upper())]
        if not named:
            raise ask_for_hdu(f"the file has no data in HDU {source.hdu!r}", candidates)
        candidates = named
    # Some programs describe an extension's data in the primary header.
    primary_cards = {} if hdus[0].has_data else hdus[0].header
    return [replace(hdu, header=primary_cards | hdu.header) for hdu in candidates]


def ask_for_hdu(cause: str, hdus: Sequence[Hdu]) -> Doubt:
    """Return an error that lists a FITS file's HDUs, and asks the user to choose with `hdu`."""
    listing = ", ".join(f"{hdu.index} {hdu.name}".strip() for hdu in hdus[:_MAX_LISTED_NAMES])
    return Doubt(
        f"{cause} (the HDUs with data are {listing})",
        kind="unknown hdu",
        offer={"hdu": hdus[-1].index},
    )


def stated_nside(header: Header) -> int | None:
    """Return the NSIDE of a header, or None if the header has no NSIDE that a map could have."""
    if "NSIDE" not in header:
        return None
    nside = parse_number(str(header["NSIDE"]))
    if nside > MAX_NSIDE:
        raise InputError(
            f"the header has NSIDE = {header['NSIDE']}, which is above the limit of {MAX_NSIDE}",
            "Correct the header, or lower the resolution",
            kind="too large",
        )
    # Files that are not maps put -1 or words here.
    return int(nside) if nside >= 1 and nside.is_integer() else None


def _count(header: Header, key: str) -> int:
    """Return the value of a header key that must be a whole number and not negative."""
    value = header.get(key)
    if type(value) is not int or value < 0:
        raise _damaged_header(key)
    return value


def _damaged_header(key: str) -> InputError:
    return damaged_file(f"the file has a damaged FITS header: {key} is missing or wrong")


def _too_large_when_decompressed(limit: int) -> InputError:
    return InputError(
        f"the decompressed file is larger than the limit of {limit >> 20} MiB",
        "If the file is not damaged, decompress the file with gunzip",
        kind="too large",
    )


def read_array(source: Source) -> tuple[Array, str | None]:
    """Return the real numbers in a Python array, a .npy file or an .npz file, and their unit.

    Only an astropy quantity has a unit. An .npz file with several arrays needs `source.key`. An
    uncompressed .npy file is memory-mapped.
    """
    if source.is_array:
        return source.array()
    if is_npz(source.file):
        key = _chosen_key(source)
        with _numpy_errors(), np.load(source.file, allow_pickle=False) as archive:
            return require_real(archive[key]), None
    contents = io.BytesIO(read_contents(source.file)) if is_compressed(source.file) else None
    with _numpy_errors():
        if contents:
            return require_real(np.load(contents, allow_pickle=False)), None
        return require_real(np.load(source.file, mmap_mode="r", allow_pickle=False)), None


def _chosen_key(source: Source) -> str:
    """Return the name of the array to read from an .npz file."""
    names = list(_array_sizes(source.file))
    if source.key is None and len(names) == 1:
        return names[0]
    if source.key is None and set(names) >= _SPARSE_MEMBERS:
        raise InputError(
            "the file holds a sparse matrix, which is allowed only for the key filter.matrix",
            "Save the matrix as a dense array",
            kind="wrong format",
        )
    if source.key is None or source.key not in names:
        fault = "holds several arrays" if source.key is None else f"has no array {source.key!r}"
        raise Doubt(
            f"the file {fault} (its arrays are {', '.join(names[:_MAX_LISTED_NAMES])})",
            kind="unknown array",
            offer={"key": names[0]},
        )
    return source.key


def read_npz_columns(source: Source, max_numbers: int) -> dict[str, Array]:
    """Return the arrays of an .npz file by name, if they can be the columns of one table.

    That needs several 1-D arrays of one length. The result is empty if the file holds anything
    else, or if the user has picked one array with the option `key`.
    """
    if source.key is not None or not is_npz(source.file):
        return {}
    sizes = _array_sizes(source.file)
    if len(sizes) < 2 or sum(sizes.values()) > 8 * max_numbers:
        return {}
    with _numpy_errors(), np.load(source.file, allow_pickle=False) as archive:
        arrays = {name: require_real(archive[name]) for name in sizes}
    length = next(iter(arrays.values())).size
    return arrays if length and all(array.shape == (length,) for array in arrays.values()) else {}


def read_sparse(path: str) -> sparse.csr_array:
    """Return the matrix in a file that `scipy.sparse.save_npz` wrote."""
    if not is_npz(path) or not _array_sizes(path).keys() >= _SPARSE_MEMBERS:
        raise InputError(
            "the file is not a sparse matrix",
            "Save the matrix with scipy.sparse.save_npz",
            kind="wrong format",
        )
    with _numpy_errors("scipy.sparse.save_npz"):
        matrix = sparse.load_npz(path)
        if hasattr(matrix, "check_format"):
            matrix.check_format()
        return sparse.csr_array(matrix)


def _array_sizes(path: str) -> dict[str, int]:
    """Return the size in bytes of each array in an .npz file, by name.

    Raise an error if the arrays do not fit in memory together.
    """
    with _numpy_errors(), zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    sizes = {member.filename.removesuffix(".npy"): member.file_size for member in members}
    require_memory((sum(sizes.values()) // 8,))
    return sizes


@contextmanager
def _numpy_errors(writer: str = "numpy.save") -> Iterator[None]:
    """Turn any error from loading a numpy file in the `with` block into an InputError.

    The message tells the user to save the file again with the function that `writer` names.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:  # numpy raises errors of many types for a damaged file.
        raise InputError(
            f"the file is truncated, or is not an array of numbers ({error})",
            f"Save the file again with {writer}",
            kind="damaged file",
        ) from None
