"""Sets the threads, frees scratch memory and issues warnings for the public Python functions."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from mcsim import backends
from mcsim.assembly.backend_choice import on_backend
from mcsim.backends import threads
from mcsim.config.keys import ObservationSettings
from mcsim.parallel import launcher


@contextmanager
def working(settings: ObservationSettings) -> Iterator[None]:
    """Inside the `with` block, compute on all available cores, or on a GPU if `settings` say so.

    Scratch memory is freed when the block ends.
    """
    with threads.using(threads.available()), on_backend(settings, launcher.place_on_node() or 0):
        try:
            yield
        finally:
            backends.current().release()


def warn(notices: Iterable[str], depth: int = 1) -> None:
    """Issue each message as a Python warning that points at the line of the user's call.

    An empty message is skipped. `depth` is the number of mcsim's own calls between the user's code
    and this function.
    """
    for notice in filter(None, notices):
        warnings.warn(notice, UserWarning, stacklevel=2 + depth)
