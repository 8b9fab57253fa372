"""Compiles functions with numba on their first use, and caches the machine code in files."""

import copy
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

from mcsim.base.notices import Notice

inline: Any = numba.njit(forceinline=True, error_model="numpy", _nrt=False)
# `inline` turns reference counting off, so a function that returns an array must use `spliced`.
spliced: Any = numba.njit(inline="always")

# numba's cache object for the first kernel of each folder of source files.
_first_caches: dict[Path, Any] = {}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function with numba on its first call, and cache the machine code on disk.

    The cache is mcsim's own, because numba's is not safe when several processes compile at once.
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
    """Make a numba function cache its machine code in mcsim's files instead of numba's.

    This relies on private names in numba, and raises AttributeError or ImportError if a name has
    changed.
    """
    from numba.core.serialize import dumps

    # numba tests its folder by making a file there. Thousands of ranks must not do that often.
    sources = Path(function.__code__.co_filename).parent
    if hasattr(first := _first_caches.get(sources), "_py_func"):
        compiled._cache = copy.copy(first)
        compiled._cache._py_func = function
    else:
        _enable_caching(compiled)
    # Assigning to a name that numba no longer uses would succeed, so it is read first.
    numba_store = compiled._cache._cache_file
    if not (hasattr(numba_store, "load") and hasattr(numba_store, "save")):
        raise AttributeError("numba's store has other methods")
    compiled._cache._cache_file = _MachineCode(Path(compiled._cache.cache_path), function, dumps)
    _first_caches.setdefault(sources, compiled._cache)
    return compiled


def _enable_caching(compiled: Any) -> None:
    try:
        compiled.enable_caching()
    except RuntimeError:  # numba found no writable folder, and wants one even to read.
        with tempfile.TemporaryDirectory() as scratch:
            cache_dir, numba.config.CACHE_DIR = numba.config.CACHE_DIR, scratch
            try:
                compiled.enable_caching()
            finally:
                numba.config.CACHE_DIR = cache_dir


@cache
def _warn_of_no_store() -> None:
    """Warn that compiled code cannot be kept. The warning is given once in each process."""
    warnings.warn(
        Notice(
            f"mcsim cannot keep its compiled code with numba {numba.__version__}, so every run "
            "compiles the code again. Results are not affected",
            "To start faster, install a version of numba that mcsim supports; `pip check` names "
            "the supported versions",
            kind="compiled code not kept",
        ),
        RuntimeWarning,
        stacklevel=1,
    )


class _MachineCode:
    """A disk cache of machine code, with a file for each function, signature and processor.

    Each file has a checksum. This replaces numba's cache, which has two faults. MPI ranks that
    compile at the same time can get each other's code, because they share one index of the files.
    Also, numba does not notice a change in an inlined function from another source file.
    """

    def __init__(
        self, folder: Path, function: Callable[..., Any], dumps: Callable[[Any], bytes]
    ) -> None:
        self._folder, self._name = folder, f"{function.__module__}.{function.__name__}"
        self._dumps = dumps
        self._beside_source = Path(function.__code__.co_filename).parent / "__pycache__"

    def _path(self, key: Any) -> Path:
        identity = repr((key, sys.version, numba.__version__, _sources_digest()))
        return self._folder / f"{self._name}-{hashlib.sha256(identity.encode()).hexdigest()[:20]}"

    def load(self, key: Any) -> Any:
        """Return the stored code, or None. Unlike numba, this also searches read-only folders."""
        cache_folders = Path(numba.config.CACHE_DIR).glob("*") if numba.config.CACHE_DIR else ()
        name = self._path(key).name
        for folder in (self._folder, *cache_folders, self._beside_source):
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
    """Return a hash of the kernels' source files, so that any edit recompiles the code."""
    folder = Path(__file__).parent
    paths = [*sorted(folder.glob("*.py")), folder.parent / "philox.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()
