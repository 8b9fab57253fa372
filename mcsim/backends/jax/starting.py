"""Which device a process gets, and what is said when it can get none."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mcsim.base.errors import InputError

ON_CPU = (
    'JAX has no GPU here and runs on the CPU, where the back end "cpu" is faster; use that, or run '
    "where JAX finds a GPU"
)

_PLACES = ("OMPI_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID", "SLURM_LOCALID")
_FULL = re.compile(
    "RESOURCE_EXHAUSTED|OUT_OF_MEMORY|ALLOC_FAILED|failed to (allocate|create cu)", re.I
)
_started: list[Any] = []
_REPEATABLE = "--xla_gpu_exclude_nondeterministic_ops=true"
_CURE = 'set run.backend = "cpu"'


def cards() -> list[str]:
    """The NVIDIA cards that this process may use, found without starting any."""
    if (stated := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return [card for card in stated.split(",") if card not in ("", "-1", "NoDevFiles")]
    return [str(number) for number, _ in enumerate(Path("/dev").glob("nvidia[0-9]*"))]


def device(place_on_node: int | None = None, ranks_on_node: int = 1) -> Any:
    """Start JAX on this rank's own GPU, or on the CPU of a machine that has none and wants none.

    A process that does not know its place on the node takes it from its launcher. It starts once.
    """
    if not _started:
        stated = [os.environ[name] for name in _PLACES if os.environ.get(name, "").isdigit()]
        place = int([*stated, "0"][0]) if place_on_node is None else place_on_node
        _started.append(_start(place, ranks_on_node))
    return _started[0]


def _start(place_on_node: int, ranks_on_node: int) -> Any:
    on_cpu = os.environ.get("JAX_PLATFORMS") == "cpu"
    if found := [] if on_cpu else cards():
        _take_one(found, place_on_node, ranks_on_node)
    try:
        import jax
    except ImportError:
        raise InputError(
            'run.backend = "jax" needs JAX. Install it with `pip install "jax[cuda12]"`, or plain '
            f'"jax" for a CPU; or {_CURE}.'
        ) from None
    jax.config.update("jax_enable_x64", True)
    try:
        chosen = jax.local_devices()[0]
    except (RuntimeError, AssertionError) as error:
        cause = str(error).partition("\n")[0] or "it has no plug-in for it"
        raise InputError(
            f"JAX cannot start its device ({cause}). Run on a node with a free GPU, with "
            f'"jax[cuda12]" installed; or {_CURE}.'
        ) from None
    if chosen.platform != "cpu":
        _keep_compiled_code(jax.config, writes=place_on_node == 0)
    elif not on_cpu and (found or "SLURM_GPUS_PER_TASK" in os.environ):
        raise InputError(
            'this job has a GPU, but JAX finds none. Install "jax[cuda12]"; or set '
            f"JAX_PLATFORMS=cpu to go without; or {_CURE}."
        )
    return chosen


def _take_one(found: list[str], place_on_node: int, ranks_on_node: int) -> None:
    """JAX takes most of every card that it sees, so it is shown just one."""
    bound = len(found) == 1 and "CUDA_VISIBLE_DEVICES" in os.environ  # by the launcher
    if len(found) < ranks_on_node and not bound:
        raise InputError(
            f"each rank needs a GPU of its own, but this node has {len(found)} for "
            f"{ranks_on_node} ranks. Start {len(found)} on each node."
        )
    os.environ["CUDA_VISIBLE_DEVICES"] = found[place_on_node % len(found)]
    os.environ["XLA_FLAGS"] = f"{_REPEATABLE} {os.environ.get('XLA_FLAGS', '')}"


def _keep_compiled_code(config: Any, writes: bool) -> None:
    """JAX's store has no lock, so one rank of a node fills it."""
    if not config.jax_compilation_cache_dir:
        home = Path(os.environ.get("XDG_CACHE_HOME", "~/.cache")).expanduser()
        config.update("jax_compilation_cache_dir", str(home / "mcsim" / "jax"))
    config.update("jax_persistent_cache_min_compile_time_secs", 0.1 if writes else float("inf"))


@contextmanager
def explaining_a_full_card() -> Iterator[None]:
    try:
        yield
    except (RuntimeError, ValueError) as error:
        if not _FULL.search(str(error)):
            raise
        raise InputError(
            "the GPU is out of memory; what was finished is kept. See with `nvidia-smi` that "
            f"no other rank or job uses it. If so, it is too small for this campaign: {_CURE}."
        ) from None
