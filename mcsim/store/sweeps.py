"""The folder of a sweep: the file sweep.json, and one campaign's folder for each variant."""

from collections.abc import Iterator
from pathlib import Path

import msgspec

from mcsim.base.errors import InputError
from mcsim.base.names import SWEEP
from mcsim.base.version import FORMAT_VERSION, check_format
from mcsim.config.sweep import Sweep
from mcsim.io import disk


class _Contents(msgspec.Struct):
    format_version: int
    sweep: Sweep  # each value is a number, or else text that describes the value


def is_sweep(out: Path) -> bool:
    """Return whether `out` is the output folder of `mcsim sweep`."""
    return disk.is_there(out / SWEEP)


def folder_of(out: Path, variant: int) -> Path:
    """Return the folder that holds the campaign of one variant of the sweep in `out`."""
    return out / str(variant)


def write(out: Path, sweep: Sweep) -> None:
    """Record the swept keys and their values in the sweep's folder, `out`."""
    disk.make_folder(out)
    contents = msgspec.json.encode(_Contents(FORMAT_VERSION, sweep))
    disk.write_text(out / SWEEP, msgspec.json.format(contents, indent=1).decode() + "\n")


def read(out: Path) -> Sweep:
    """Return the swept keys and their values, as `write` recorded them."""
    try:
        contents = msgspec.json.decode((out / SWEEP).read_bytes(), type=_Contents)
        contents.sweep.variants()
    except (OSError, ValueError, msgspec.MsgspecError):
        cure = "Run `mcsim sweep` into this folder again. The finished variants are kept"
        raise InputError("is damaged", cure, kind="damaged file", key=str(out / SWEEP)) from None
    check_format(contents.format_version, out / SWEEP)
    return contents.sweep


def in_other_variants(path: Path) -> Iterator[Path]:
    """Yield the files of the other variants of a sweep that have the same name as `path`.

    `path` is a file in the folder setup/ of a campaign. Nothing is yielded if that campaign is not
    a variant of a sweep.
    """
    out = path.absolute().parent.parent.parent
    if (out / SWEEP).is_file():  # `is_sweep` would list a folder that may not be mcsim's
        yield from out.glob(f"*/{path.parent.name}/{path.name}")
