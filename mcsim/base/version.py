"""The version of mcsim, and the version of the format of its stored files."""

from pathlib import Path

from mcsim.base.errors import InputError

VERSION = "0.3.0"

# The format covers the layout of every stored file, the random streams, and how inputs are read.
FORMAT_VERSION = 3


def check_format(version: int, path: Path) -> None:
    """Raise InputError if the file at `path` has a newer format than this mcsim can read."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"this file has format version {version}, but mcsim {VERSION} reads only versions up "
            f"to {FORMAT_VERSION}",
            "Upgrade mcsim",
            kind="newer format",
            key=str(path),
        )
