"""Starts the back end that the settings name."""

from collections.abc import Iterator
from contextlib import contextmanager

from mcsim import backends
from mcsim.backends.jax import starting
from mcsim.config.keys import ObservationSettings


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
