"""What surrounds each call of the library: threads, memory and the way that it warns."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from mcsim import backends
from mcsim.backends import threads


@contextmanager
def working() -> Iterator[None]:
    """Use this machine's cores as a campaign's rank would, and keep no scratch memory after."""
    with threads.using(threads.available()):
        try:
            yield
        finally:
            backends.current().release()


def warn(texts: Iterable[str]) -> None:
    """Give what a campaign prints as warnings to Python's, at the line of the user's call."""
    for text in texts:
        warnings.warn(text, UserWarning, stacklevel=3)
