"""Kernels are compiled on first use, and their machine code is kept if any folder is writable."""

import hashlib
import os
import pickle
import sys
import tempfile
import warnings
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

inline: Any = numba.njit(forceinline=True, error_model="numpy", _nrt=False)
# An `inline` function counts no references, so one that returns an array must be this instead.
spliced: Any = numba.njit(inline="always")


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function on its first call, and keep the machine code for later processes.

    The code is kept by `_MachineCode` or not at all, and never in numba's own store.
    """
    jit = numba.njit(nogil=True, error_model="numpy")
    if not numba.config.DISABLE_JIT:
        try:
            return _with_our_store(jit(function), function)
        except (RuntimeError, OSError):  # Not even a temporary folder can be made.
            pass
        except (AttributeError, ImportError):
            _warn_of_no_store()
    # This is a new dispatcher, because the first may have been left with numba's store.
    return jit(function)


def _with_our_store(compiled: Any, function: Callable[..., Any]) -> Any:
    """Replace numba's store, raising AttributeError or ImportError if a private name has moved."""
    from numba.core.serialize import dumps

    try:
        compiled.enable_caching()
    except RuntimeError:  # numba found no writable folder, and wants one even to read.
        with tempfile.TemporaryDirectory() as scratch:
            stated, numba.config.CACHE_DIR = numba.config.CACHE_DIR, scratch
            try:
                compiled.enable_caching()
            finally:
                numba.config.CACHE_DIR = stated
    # Assigning to a name that numba no longer uses would succeed, so it is read first.
    theirs = compiled._cache._cache_file
    if not (hasattr(theirs, "load") and hasattr(theirs, "save")):
        raise AttributeError("numba's store has other methods")
    compiled._cache._cache_file = _MachineCode(Path(compiled._cache.cache_path), function, dumps)
    return compiled


@cache
def _warn_of_no_store() -> None:
    """Warn once in a process, however many kernels there are."""
    warnings.warn(
        f"mcsim cannot keep its compiled code with numba {numba.__version__}, so every run "
        "compiles it again. Results are not affected. To start faster, install a version of numba "
        "that mcsim supports; `pip check` names them.",
        RuntimeWarning,
        stacklevel=1,
    )


class _MachineCode:
    """One checksummed file for each kernel, signature and processor.

    numba's own store numbers its files in a shared index, so ranks that compile at once can be
    handed each other's code. Nor does it notice a change in a function from another file.
    """

    def __init__(
        self, folder: Path, function: Callable[..., Any], dumps: Callable[[Any], bytes]
    ) -> None:
        self._folder, self._name = folder, f"{function.__module__}.{function.__name__}"
        self._dumps, self._beside_source = (
            dumps,
            Path(function.__code__.co_filename).parent / "__pycache__",
        )

    def _path(self, key: Any) -> Path:
        identity = repr((key, sys.version, numba.__version__, _sources_digest()))
        return self._folder / f"{self._name}-{hashlib.sha256(identity.encode()).hexdigest()[:20]}"

    def load(self, key: Any) -> Any:
        """Look also where numba would not, as it passes over folders that are read-only."""
        stated = Path(numba.config.CACHE_DIR).glob("*") if numba.config.CACHE_DIR else ()
        name = self._path(key).name
        for folder in (self._folder, *stated, self._beside_source):
            with suppress(OSError):
                stored = (folder / name).read_bytes()
                if stored[:4] == _checksum(stored[4:]):
                    return pickle.loads(stored[4:])
        return None

    def save(self, key: Any, code: Any) -> None:
        temporary, data = self._folder / os.urandom(8).hex(), self._dumps(code)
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
    """A hash of the back ends' sources, which hold every kernel and all that a kernel inlines."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()
