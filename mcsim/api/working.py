"""What surrounds each call of the library: threads, memory and the way that it warns."""

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from mcsim import backends
from mcsim.backends import threads
from mcsim.backends.jax import starting
from mcsim.config.keys import ObservationSettings, SkySettings
from mcsim.errors import InputError

_SECTION_PREFIX = re.compile(
    rf"(?<![\w/])(?:sky\.(?=(?:{'|'.join(SkySettings.__struct_fields__)})\b)|run\.(?=precision|backend))"
    r"|(?<=^mask)\.source\b|^estimators\.\w+\.(?=mask)"
)


@contextmanager
def on_backend(
    settings: ObservationSettings, place_on_node: int | None = None, ranks_on_node: int = 1
) -> Iterator[None]:
    """Do the work within on the back end that `run.backend` names."""
    if settings.run.backend == "cpu":
        yield
        return
    device = starting.device(place_on_node, ranks_on_node)
    from mcsim.backends.jax.backend import JaxBackend  # which needs JAX

    kinds = {config.kind for config in getattr(settings, "estimators", {}).values()}
    size = 4 if settings.run.precision != "double" and "qml" not in kinds else 8
    backend = JaxBackend(device, size, settings.splits)
    with backends.using(backend), starting.explaining_a_full_card():
        yield


@contextmanager
def working(settings: ObservationSettings) -> Iterator[None]:
    """Use this machine's cores as a campaign's rank would, and keep no scratch memory after."""
    with threads.using(threads.available()), on_backend(settings):
        try:
            yield
        finally:
            backends.current().release()


@contextmanager
def facts_as_keywords() -> Iterator[None]:
    """Have a reader's refusals ask for keywords, where a campaign's ask for keys beside `file`."""
    try:
        yield
    except InputError as error:
        text = re.sub(r" \(for mcsim estimate: .*\)$", "", str(error))
        raise InputError(re.sub("([Bb])eside `file`", r"\1y keyword", text)) from None


@contextmanager
def in_keywords() -> Iterator[None]:
    """Have refusals say `nside` and `mask`, where a campaign's say sky.nside and mask.source."""
    try:
        yield
    except InputError as error:
        raise InputError(_SECTION_PREFIX.sub("", str(error))) from None


def warn(texts: Iterable[str], depth: int = 1) -> None:
    """Give what a campaign prints as warnings to Python's, at the line of the user's call."""
    for text in texts:
        warnings.warn(text, UserWarning, stacklevel=2 + depth)
