"""HDF5 as the results use it: safe on a full disk, with no locks, and with zero blocks left out."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mcsim.base.names import INPUT_SPECTRA
from mcsim.io import disk
from mcsim.sphere.matrix import BlockMatrix

PROBE_ERROR = "probe_error_"  # the prefix of the attributes that hold a `ModelError`


class _Forgiving(io.FileIO):
    """HDF5 can crash after a failed write, so it is told of none; the caller is told later."""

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
    """`mode` is "w" for a new file and "r+" to add to one."""
    with _Forgiving(path, "w+" if mode == "w" else "r+") as raw:
        try:
            with h5py.File(raw, mode, track_order=True) as file:
                yield file
        finally:
            if raw.failure:
                raise raw.failure


class _SelfClosing(io.FileIO):
    """It stays open for as long as HDF5 has a group or a dataset of it."""

    def __del__(self) -> None:
        self.close()


def reading(path: Path) -> h5py.File:
    """Open through Python, so that this process may also open the file with h5py's own locks."""
    return h5py.File(_SelfClosing(path), "r")


def escape(name: str) -> str:
    """A user's name as the name of a group or dataset."""
    return name.replace("%", "%25").replace("/", "%2F")


def unescape(name: str) -> str:
    return name.replace("%2F", "/").replace("%25", "%")


def estimator_path(name: str) -> str:
    return f"estimators/{escape(name)}"


def samples_path(name: str) -> str:
    """Return the dataset that holds an estimator's samples, or the skies' own spectra."""
    return "sky/input_spectra" if name == INPUT_SPECTRA else f"{estimator_path(name)}/samples"


def covariance_path(model: str, first: str, second: str) -> str:
    """Return the dataset that holds a model's covariance of one estimator, or between two."""
    if first == second:
        return f"{estimator_path(first)}/predicted/{escape(model)}"
    return "/".join(map(escape, ["cross", first, second, model]))


def subgroup(parent: h5py.Group, *names: str) -> h5py.Group:
    """The group at this path, made if need be, which keeps its members in the order they came."""
    for name in map(escape, names):
        parent = parent[name] if name in parent else parent.create_group(name, track_order=True)
    return parent


def write_blocks(group: h5py.Group, path: str, matrix: BlockMatrix) -> h5py.Dataset:
    """A dataset (row spectrum, row, column spectrum, column) whose zero blocks take no space."""
    (height, width), rows, columns = matrix.shape, matrix.rows, matrix.columns
    shape, chunks = (len(rows), height, len(columns), width), (1, height, 1, width)
    # Tracking their order lets its attributes be larger than 64 kB.
    dataset = group.create_dataset(path, shape, "f8", chunks=chunks, track_order=True)
    for row, column, block in matrix.numbered():
        dataset.id.write_direct_chunk((row, 0, column, 0), np.asarray(block, "=f8").tobytes())
    return dataset
