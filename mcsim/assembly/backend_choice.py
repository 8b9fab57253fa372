"""Starts the back end (the CPU, or JAX for a GPU) that the setting `run.backend` chooses."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from mcsim import backends
from mcsim.backends.jax import starting
from mcsim.config.keys import ObservationSettings


@contextmanager
def on_backend(
    settings: ObservationSettings, place_on_node: int, ranks_on_node: int = 1
) -> Iterator[None]:
    """Run the body of a `with` block on the back end (CPU or JAX) given by `run.backend`.

    This node runs `ranks_on_node` MPI ranks, and this process is number `place_on_node` among them.
    The two numbers decide which GPU the process uses.
    """
    if settings.run.backend == "cpu":
        with backends.using(backends.default(True)) if settings.run.low_memory else nullcontext():
            yield
        return
    device = starting.device(place_on_node, ranks_on_node)
    from mcsim.backends.jax.backend import JaxBackend  # JAX is optional

    kinds = {config.kind for config in getattr(settings, "estimators", {}).values()}
    bytes_per_number = 8 if settings.run.precision == "double" or "qml" in kinds else 4
    backend = JaxBackend(device, bytes_per_number, settings.splits, len(settings.every_channel))
    with backends.using(backend), starting.explaining_a_full_card():
        yield
