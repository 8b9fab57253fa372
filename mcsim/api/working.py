"""What surrounds each call of the library: threads, memory and the way that it warns."""

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from mcsim import backends
from mcsim.assembly.backend_choice import on_backend
from mcsim.backends import threads
from mcsim.base.errors import InputError
from mcsim.base.notices import in_library
from mcsim.config.keys import ObservationSettings, SkySettings

_SECTION_PREFIX = re.compile(
    rf"(?<![\w/])(?:sky\.(?=(?:{'|'.join(SkySettings.__struct_fields__)})\b)|run\.(?=precision|backend))"
    r"|(?<=^mask)\.source\b|^estimators\.\w+\.(?=mask)"
)


@contextmanager
def working(settings: ObservationSettings) -> Iterator[None]:
    """Use this machine's cores as a campaign's rank would, and keep no scratch memory after."""
    with threads.using(threads.available()), on_backend(settings):
        try:
            yield
        finally:
            backends.current().release()


@contextmanager
def in_keywords() -> Iterator[None]:
    """Have refusals say `nside` and `mask`, where a campaign's say sky.nside and mask.source."""
    try:
        with in_library():
            yield
    except InputError as error:
        cause, cure, kind, key = error.notice.__getnewargs__()
        cause, cure, key = (_SECTION_PREFIX.sub("", text) for text in (cause, cure, key))
        raise InputError(cause, cure, kind, key) from None


def warn(texts: Iterable[str], depth: int = 1) -> None:
    """Give what a campaign prints as warnings to Python's, at the line of the user's call."""
    for text in texts:
        warnings.warn(text, UserWarning, stacklevel=2 + depth)
