"""Kernels are compiled on first use, and their machine code is kept if any folder is writable."""

import hashlib
import os
import pickle
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.serialize import dumps

inline: Any = numba.njit(forceinline=True, error_model="numpy", _nrt=False)


def kernel(function: Callable[..., Any]) -> Any:
    compiled = numba.njit(function, nogil=True, error_model="numpy")
    # Without a writable folder, or with a numba that has moved these names, nothing is kept.
    with suppress(RuntimeError, AttributeError):
        compiled.enable_caching()
        compiled._cache._cache_file = _MachineCode(Path(compiled._cache.cache_path), function)
    return compiled


class _MachineCode:
    """One checksummed file for each kernel, signature and processor.

    numba's own store numbers its files in a shared index, so ranks that compile at once can be
    handed each other's code. Nor does it notice a change in a function from another file.
    """

    def __init__(self, folder: Path, function: Callable[..., Any]) -> None:
        self._folder, self._name = folder, f"{function.__module__}.{function.__name__}"

    def _path(self, key: Any) -> Path:
        identity = repr((key, sys.version, numba.__version__, _sources_digest()))
        return self._folder / f"{self._name}-{hashlib.sha256(identity.encode()).hexdigest()[:20]}"

    def load(self, key: Any) -> Any:
        with suppress(OSError):
            stored = self._path(key).read_bytes()
            if stored[:4] == _checksum(stored[4:]):
                return pickle.loads(stored[4:])
        return None

    def save(self, key: Any, code: Any) -> None:
        temporary, data = self._folder / os.urandom(8).hex(), dumps(code)
        with suppress(OSError):
            try:
                temporary.write_bytes(_checksum(data) + data)
                temporary.replace(self._path(key))
            finally:
                temporary.unlink(missing_ok=True)


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4, "little")


@cache
def _sources_digest() -> str:
    """Of every file that can hold a kernel or a function that one inlines."""
    package = Path(__file__).parents[2]
    paths = sorted([*package.glob("backends/simd/*.py"), *package.glob("[os]*/*.py")])
    sources = (path.read_bytes() for path in paths)
    return hashlib.sha256(b"".join(sources)).hexdigest()
