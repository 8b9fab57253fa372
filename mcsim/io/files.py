"""Files as bytes: what kind they are, and reading them within limits."""

import gzip
import io
import math
import os
import stat
from pathlib import Path
from typing import Literal

from mcsim.base.errors import InputError

MAX_SWOLLEN_BYTES = 2**28
"""The most that is read of a text file, or of a compressed file that is not a HEALPix map."""

_ZIP = b"PK\x03\x04"
_OTHER_FORMATS = {
    _ZIP: "a zip archive of other things than arrays (.zip or .xlsx)",
    b"\x89HDF": "an HDF5 file",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh9": "compressed with bzip2",
    b"version https://git-lfs": "a Git LFS pointer, not the data",
}


def open_stored(path: str | Path) -> io.BufferedReader:
    """Open a regular file. A pipe or a device could be read for ever."""
    if "\0" in str(path) or not stat.S_ISREG(Path(path).stat().st_mode):
        raise InputError("is not a regular file; give the path of one")
    return Path(path).open("rb")


def is_compressed(path: str) -> bool:
    with open_stored(path) as stream:
        return stream.read(2) == b"\x1f\x8b"


def open_contents(path: str) -> io.BufferedIOBase:
    """Open a file, looking through gzip."""
    return gzip.GzipFile(path) if is_compressed(path) else open_stored(path)


def is_npz(path: str) -> bool:
    """Whether a file is a zip archive that begins with one of numpy's arrays."""
    with open_stored(path) as stream:
        header = stream.read(30)
        name = stream.read(int.from_bytes(header[26:28], "little"))
    return header.startswith(_ZIP) and name.endswith(b".npy")


def file_format(path: str) -> Literal["fits", "npy", "text"]:
    """The format by content, since names mislead. An .npz file counts as "npy"."""
    if is_npz(path):
        return "npy"
    with open_contents(path) as stream:
        start = stream.read(32)
    if not start:
        raise InputError("is empty; copy it again")
    for magic, name in _OTHER_FORMATS.items():
        if start.startswith(magic):
            raise InputError(f"is {name}; save the data as FITS, .npy or text")
    if start.startswith(b"SIMPLE  ="):
        return "fits"
    return "npy" if start.startswith(b"\x93NUMPY") else "text"


def read_contents(path: str) -> bytes:
    """All of a file that should be of modest size."""
    pieces = []
    with open_contents(path) as stream:
        while piece := stream.read(2**20):
            pieces.append(piece)
            if stream.tell() > MAX_SWOLLEN_BYTES:
                raise InputError(
                    f"holds more than the limit of {MAX_SWOLLEN_BYTES >> 20} MiB for text and "
                    "compressed arrays; save it as an uncompressed .npy file"
                )
    return b"".join(pieces)


def physical_memory() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def require_memory(shape: tuple[int, ...]) -> None:
    """Refuse a float64 array that would get the process killed rather than raise an error."""
    need = 8 * math.prod(shape)
    have = physical_memory()
    if need > have:
        raise InputError(
            f"needs {need / 1e9:.1f} GB of memory and this machine has {have / 1e9:.1f} GB; "
            "use a lower nside"
        )
