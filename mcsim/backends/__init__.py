"""The arithmetic on batches of realisations.

The rest of mcsim asks `current()` for a back end, and never knows which one it gets. All of them
give the same numbers, to rounding.
"""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mcsim.backends.interface import Backend

_chosen: ContextVar[Backend | None] = ContextVar("backend", default=None)


def current() -> Backend:
    """The back end in use, which by default is that of the compiled kernels."""
    return _chosen.get() or default()


@contextmanager
def using(backend: Backend) -> Iterator[None]:
    """Do the work within on this back end."""
    token = _chosen.set(backend)
    try:
        yield
    finally:
        _chosen.reset(token)


@functools.cache
def default() -> Backend:
    """The compiled kernels, on the processor."""
    from mcsim.backends.simd.backend import SimdBackend  # numba takes a while to import

    return SimdBackend()
