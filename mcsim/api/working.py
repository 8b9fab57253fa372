"""What surrounds each call of the library: threads, memory and the way that it warns."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from mcsim import backends
from mcsim.assembly.backend_choice import on_backend
from mcsim.backends import threads
from mcsim.config.keys import ObservationSettings


@contextmanager
def working(settings: ObservationSettings) -> Iterator[None]:
    """Use this machine's cores as a campaign's rank would, and keep no scratch memory after."""
    with threads.using(threads.available()), on_backend(settings):
        try:
            yield
        finally:
            backends.current().release()


def warn(texts: Iterable[str], depth: int = 1) -> None:
    """Give what a campaign prints as warnings to Python's, at the line of the user's call."""
    for text in texts:
        warnings.warn(text, UserWarning, stacklevel=2 + depth)
