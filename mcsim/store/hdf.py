"""Helpers that read and write HDF5 files.

They use no file locks, they raise a clean error if the disk is full, and they do not store the
blocks of a matrix that are zero.
"""

import atexit
import io
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mcsim.base.errors import InputError
from mcsim.base.names import INPUT_SPECTRA, RESULTS
from mcsim.io import disk
from mcsim.sphere.matrix import BlockMatrix

IN_BLOCKS = "blocks"  # the group that locates the samples, if the file does not hold them
PROBE_ERROR = "probe_error_"  # the prefix of the attributes that hold a `ModelError`
_being_read: weakref.WeakValueDictionary[int, h5py.File] = weakref.WeakValueDictionary()


class _FileWithDelayedErrors(io.FileIO):
    """A file that hides write errors from HDF5, which can crash if a write fails.

    The error is saved in `failure`, to be raised after HDF5 has closed the file.
    """

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        try:
            if not self.failure:
                disk.write_fully(self, data)
        except OSError as error:
            self.failure = error
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return size or 0


@contextmanager
def writing(path: Path, mode: str) -> Iterator[h5py.File]:
    """Open an HDF5 file for writing. `mode` is "w" for a new file and "r+" to add to a file."""
    with _FileWithDelayedErrors(path, "w+" if mode == "w" else "r+") as raw:
        try:
            with h5py.File(raw, mode, track_order=True) as file:
                yield file
        finally:
            if raw.failure:
                raise raw.failure


def in_memory(contents: io.BytesIO) -> h5py.File:
    """Open a new HDF5 file for writing, whose bytes go to `contents` and not to the disk."""
    return h5py.File(contents, "w", track_order=True)


class _SelfClosing(io.FileIO):
    """A file that closes itself when h5py no longer refers to it."""

    def __del__(self) -> None:
        self.close()


def reading(path: Path) -> h5py.File:
    """Open an HDF5 file for reading, without a lock that would clash with a user's h5py.File."""
    if not path.exists():
        disk.refresh(path)  # another host may have just made it
    return reading_from(_SelfClosing(path))


def reading_from(contents: io.FileIO | io.BytesIO) -> h5py.File:
    """Open the HDF5 data in a Python file for reading. They are closed, at the latest, at exit."""
    file = h5py.File(contents, "r")
    _being_read[id(file)] = file
    return file


@atexit.register
def _close_files() -> None:
    """Close the files that are still being read. HDF5 can crash if they outlive Python."""
    for file in list(_being_read.values()):
        file.close()


def escape(name: str) -> str:
    """Return `name` with "/" and "%" encoded, so that it can name an HDF5 group or dataset."""
    return name.replace("%", "%25").replace("/", "%2F")


def unescape(name: str) -> str:
    return name.replace("%2F", "/").replace("%25", "%")


def estimator_path(name: str) -> str:
    return f"estimators/{escape(name)}"


def samples_path(name: str) -> str:
    """Return the HDF5 path of an estimator's simulated band powers, or of the input spectra."""
    return "sky/input_spectra" if name == INPUT_SPECTRA else f"{estimator_path(name)}/samples"


def places_path(name: str) -> str:
    """Return the HDF5 path of the table that says where an estimator's blocks are in the logs."""
    return f"{IN_BLOCKS}/{samples_path(name)}"


def covariance_path(model: str, first: str, second: str) -> str:
    """Return the HDF5 path of a covariance matrix of one estimator, or between two estimators."""
    if first == second:
        return f"{estimator_path(first)}/predicted/{escape(model)}"
    return "/".join(map(escape, ["cross", first, second, model]))


def subgroup(parent: h5py.Group, *names: str) -> h5py.Group:
    """Return the group at this path. A missing group is created, and keeps its members in order."""
    for name in map(escape, names):
        parent = parent[name] if name in parent else parent.create_group(name, track_order=True)
    return parent


def write_blocks(group: h5py.Group, path: str, matrix: BlockMatrix) -> h5py.Dataset:
    """Write a block matrix as an HDF5 dataset. Blocks of zeros take no space on disk.

    The dataset has the shape (row spectrum, row within the block, column spectrum, column within
    the block).
    """
    (height, width), rows, columns = matrix.shape, matrix.rows, matrix.columns
    shape, chunks = (len(rows), height, len(columns), width), (1, height, 1, width)
    # track_order allows the dataset's attributes to be larger than 64 kB.
    dataset = group.create_dataset(path, shape, "f8", chunks=chunks, track_order=True)
    for row, column, block in matrix.numbered():
        dataset.id.write_direct_chunk((row, 0, column, 0), np.asarray(block, "=f8").tobytes())
    return dataset


def rows_of(file: h5py.File, name: str) -> int:
    """Return the number of an estimator's samples, wherever they are kept."""
    if IN_BLOCKS in file and name in file[IN_BLOCKS].attrs["estimators"]:
        return int(file.attrs["realisations"])
    return len(file[samples_path(name)])


def simulated_rows(out: Path, name: str | None = None) -> int:
    """Return the number of simulated realisations in the results file of the folder `out`.

    If `name` is given, only that estimator's realisations are counted. The result is 0 if the file
    cannot be read.
    """
    disk.refresh(out / RESULTS)
    with suppress(OSError, KeyError), reading(out / RESULTS) as file:
        if file.attrs["command"] == "run":
            if name is None:
                return int(file.attrs["realisations"])
            return rows_of(file, name)
    return 0


def is_judged(out: Path) -> bool:
    """Return whether the folder `out` holds results that `mcsim judge` wrote."""
    with suppress(OSError, KeyError), reading(out / RESULTS) as file:
        return bool(file.attrs["command"] == "judge")
    return False


def refuse_judged(out: Path) -> None:
    """Raise InputError if `mcsim judge` wrote the folder `out`, which then holds no campaign."""
    if is_judged(out):
        raise InputError(
            "holds the finished results of `mcsim judge`, and no campaign that could be run, "
            "resumed or reduced",
            "Read them with `mcsim check` or `mcsim report`. Give a campaign another folder",
            kind="judged folder",
            key=str(out),
        )
