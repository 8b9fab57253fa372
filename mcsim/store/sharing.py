"""Lets MPI rank 0 compute a large matrix for all ranks, of which each node holds one copy."""

import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Self, TypeVar

import numpy as np

from mcsim.io import disk
from mcsim.parallel.team import Team
from mcsim.store import array_file

Value = TypeVar("Value")

_MOST_BYTES_SENT = 1 << 20  # for less than this, a file is not worth while


class SharedMatrices:
    """Passes large arrays to all MPI ranks through temporary files, which they map into memory.

    The files are in `folder`, and are deleted at the end of a `with` block.
    """

    def __init__(self, folder: Path, team: Team) -> None:
        self._folder, self._team = folder, team
        self._files: list[Path] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for path in self._files:
            path.unlink(missing_ok=True)

    def once(self, work: Callable[[], Value]) -> Value:
        """Call `work` on rank 0, and return its result on all ranks. Do not change its arrays."""
        if self._team.size == 1:
            return work()
        pickled, path = self._team.on_root(lambda: self._packed(work()))
        return pickle.loads(pickled, buffers=array_file.read(path).values() if path else ())

    def _packed(self, value: object) -> tuple[bytes, Path | None]:
        """Pickle a value. If its arrays are large, their numbers go to a file instead."""
        buffers: list[pickle.PickleBuffer] = []
        pickled = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
        arrays = {str(k): np.frombuffer(one.raw(), np.uint8) for k, one in enumerate(buffers)}
        if sum(map(len, arrays.values())) <= _MOST_BYTES_SENT:
            return pickle.dumps(value), None
        self._files.append(path := disk.temporary_for(self._folder / "shared.arrays"))
        array_file.write(path, arrays)
        return pickled, path
