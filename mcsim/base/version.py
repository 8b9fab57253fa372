"""The release, and the version of what it stores."""

from pathlib import Path

from mcsim.base.errors import InputError

VERSION = "0.3.0"

# It covers the layout of every stored file, the random streams, and how inputs are read.
FORMAT_VERSION = 3


def check_format(version: int, path: Path) -> None:
    """Raises InputError for a file that a later mcsim wrote."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: has format version {version}, and mcsim {VERSION} reads up to "
            f"{FORMAT_VERSION}. Upgrade mcsim."
        )
