"""The back ends, which do the arithmetic on batches of realisations.

The rest of mcsim calls `current()` for a back end, and never knows which back end it gets. All back
ends give the same numbers, apart from rounding errors.
"""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # MPI starts, through `jax.starting`, before numpy is imported
    from mcsim.backends.interface import Backend

_chosen: "ContextVar[Backend | None]" = ContextVar("backend", default=None)


def current() -> "Backend":
    """Return the back end in use. Outside `using`, this is the default back end."""
    return _chosen.get() or default()


@contextmanager
def using(backend: "Backend") -> Iterator[None]:
    """Use `backend` for all the arithmetic inside the `with` block."""
    token = _chosen.set(backend)
    try:
        yield
    finally:
        _chosen.reset(token)


@functools.cache
def default(low_memory: bool = False) -> "Backend":
    """Return the default back end, which runs compiled code on the CPU."""
    from mcsim.backends.simd.backend import SimdBackend  # numba takes a while to import

    return SimdBackend(low_memory)
