"""Files are recognised by their contents, may be compressed with gzip, and have size limits."""

import gzip
import io
import math
import os
import stat
from pathlib import Path
from typing import Literal

from mcsim.base.errors import InputError

MAX_DECOMPRESSED_BYTES = 2**28
"""The size limit for a text file, and for a compressed file that is not a HEALPix map."""

_ZIP_SIGNATURE = b"PK\x03\x04"
_UNREADABLE_FORMATS = {
    _ZIP_SIGNATURE: "a zip archive or an Excel workbook",
    b"\x89HDF": "in the HDF5 format",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh9": "compressed with bzip2",
    b"version https://git-lfs": "a Git LFS pointer, not the data",
}


def open_stored(path: str | Path) -> io.BufferedReader:
    """Open a file without decompressing it. A pipe or a device is refused, as it may never end."""
    if "\0" in str(path) or not stat.S_ISREG(Path(path).stat().st_mode):
        raise InputError(
            "this path is not a regular file", "Give the path of a file", kind="unreadable file"
        )
    return Path(path).open("rb")


def is_compressed(path: str) -> bool:
    """Return whether a file is compressed with gzip."""
    with open_stored(path) as stream:
        return stream.read(2) == b"\x1f\x8b"


def open_contents(path: str) -> io.BufferedIOBase:
    """Open a file, and decompress it while reading if it is compressed with gzip."""
    return gzip.GzipFile(path) if is_compressed(path) else open_stored(path)


def is_npz(path: str) -> bool:
    """Return whether a file is a zip archive whose first member is a numpy array."""
    with open_stored(path) as stream:
        header = stream.read(30)
        first_member = stream.read(int.from_bytes(header[26:28], "little"))
    return header.startswith(_ZIP_SIGNATURE) and first_member.endswith(b".npy")


def file_format(path: str) -> Literal["fits", "npy", "text"]:
    """Return a file's format from its first bytes. An .npz file counts as "npy"."""
    if is_npz(path):
        return "npy"
    with open_contents(path) as stream:
        start = stream.read(32)
    if not start:
        raise damaged_file("the file is empty")
    for signature, description in _UNREADABLE_FORMATS.items():
        if start.startswith(signature):
            raise InputError(
                f"the file is {description}",
                "Save the data as FITS, .npy or text",
                kind="wrong format",
            )
    if start.startswith(b"SIMPLE  ="):
        return "fits"
    return "npy" if start.startswith(b"\x93NUMPY") else "text"


def damaged_file(cause: str) -> InputError:
    """Return the refusal of a file that is truncated or corrupted."""
    return InputError(cause, "Copy or write the file again", kind="damaged file")


def read_contents(path: str) -> bytes:
    """Return all the bytes of a file, decompressed. More than 256 MiB are refused."""
    pieces = []
    with open_contents(path) as stream:
        while piece := stream.read(2**20):
            pieces.append(piece)
            if stream.tell() > MAX_DECOMPRESSED_BYTES:
                raise InputError(
                    f"the file holds more than the limit of {MAX_DECOMPRESSED_BYTES >> 20} MiB "
                    "for text and compressed arrays",
                    "Save the data as an uncompressed .npy file",
                    kind="too large",
                )
    return b"".join(pieces)


def physical_memory() -> int:
    """Return the size of this machine's memory in bytes."""
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def require_memory(shape: tuple[int, ...]) -> None:
    """Refuse a float64 array of this shape if it is larger than the machine's memory.

    Without this check, the system would kill the process and give no message.
    """
    needed, available = 8 * math.prod(shape), physical_memory()
    if needed > available:
        raise InputError(
            f"reading the file needs {needed / 1e9:.1f} GB of memory, but this machine has "
            f"{available / 1e9:.1f} GB",
            "Use a lower nside",
            kind="too large",
        )
