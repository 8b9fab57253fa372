"""Chooses and starts the JAX device of a process, and explains any failure to do so."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mcsim.base.errors import InputError
from mcsim.base.notices import Notice, spelled

ON_CPU = Notice(
    "JAX has no GPU here, so it runs on the CPU",
    'Use the back end "cpu", which is faster on a CPU, or run on a machine with a GPU',
    kind="no gpu",
)

_VISIBLE = "CUDA_VISIBLE_DEVICES"
_OUT_OF_MEMORY = re.compile(
    "RESOURCE_EXHAUSTED|OUT_OF_MEMORY|ALLOC_FAILED|failed to (allocate|create cu)", re.I
)
_started: list[Any] = []
_REPEATABLE = "--xla_gpu_exclude_nondeterministic_ops=true"


def _use_the_cpu() -> str:
    """Return the advice to switch to the CPU back end, for use in error messages."""
    return f'set {spelled("run.backend")} = "cpu"'


def cards() -> list[str]:
    """Return the numbers of the NVIDIA GPUs that this process may use, without starting any GPU."""
    visible = os.environ.get(_VISIBLE)
    if visible is not None:
        return [card for card in visible.split(",") if card not in ("", "-1", "NoDevFiles")]
    return [str(number) for number, _ in enumerate(Path("/dev").glob("nvidia[0-9]*"))]


@contextmanager
def only_own_card(place_on_node: int | None) -> Iterator[None]:
    """Inside the `with` block, hide all GPUs but the one that `device` would give to this rank.

    MPI must start inside this block. An MPI library that knows of GPUs starts CUDA, and CUDA reads
    the list of GPUs only once. The list is then put back, because the campaign has not been read
    yet, and may not be for a GPU at all. Nothing is hidden if `place_on_node` is None.
    """
    gpus, before = cards(), os.environ.get(_VISIBLE)
    if place_on_node is not None and gpus:
        os.environ[_VISIBLE] = gpus[place_on_node % len(gpus)]
    try:
        yield
    finally:
        os.environ.pop(_VISIBLE, None)
        if before is not None:
            os.environ[_VISIBLE] = before


def device(place_on_node: int, ranks_on_node: int) -> Any:
    """Return this MPI rank's JAX device, which is started on the first call.

    The device is the rank's own GPU, or the CPU if the job has no GPU. `place_on_node` is the
    rank's number among the `ranks_on_node` ranks of its node.
    """
    if not _started:
        _started.append(_start(place_on_node, ranks_on_node))
    return _started[0]


def _start(place_on_node: int, ranks_on_node: int) -> Any:
    on_cpu = os.environ.get("JAX_PLATFORMS") == "cpu"
    gpus = [] if on_cpu else cards()
    if gpus:
        _take_one(gpus, place_on_node, ranks_on_node)
    try:
        import jax
    except ImportError:
        raise InputError(
            f'{spelled("run.backend")} = "jax" needs JAX',
            'Install JAX with `pip install "jax[cuda12]"` for a GPU or `pip install jax` for a '
            f"CPU, or {_use_the_cpu()}",
            kind="missing package",
        ) from None
    jax.config.update("jax_enable_x64", True)
    try:
        devices = jax.local_devices()
    except (RuntimeError, AssertionError) as error:
        cause = str(error).partition("\n")[0] or "JAX has no plug-in for the device"
        raise InputError(
            f"JAX cannot start its device ({cause})",
            f'Run on a node that has a free GPU and "jax[cuda12]" installed, or {_use_the_cpu()}',
            kind="no gpu",
        ) from None
    # JAX sees several GPUs if the user's program started CUDA before mcsim could hide any.
    chosen = devices[place_on_node % len(devices)]
    if len(devices) > 1:
        jax.config.update("jax_default_device", chosen)
    if chosen.platform != "cpu":
        _keep_compiled_code(jax.config, writes=place_on_node == 0)
    elif not on_cpu and (gpus or "SLURM_GPUS_PER_TASK" in os.environ):
        raise InputError(
            "this job has a GPU, but JAX finds none",
            'Install "jax[cuda12]". To run without the GPU, set JAX_PLATFORMS=cpu, or '
            f"{_use_the_cpu()}",
            kind="no gpu",
        )
    return chosen


def _take_one(gpus: list[str], place_on_node: int, ranks_on_node: int) -> None:
    """Hide all GPUs but one from JAX, which takes most of the memory of every GPU that it sees."""
    chosen_by_launcher = len(gpus) == 1 and _VISIBLE in os.environ
    if len(gpus) < ranks_on_node and not chosen_by_launcher:
        raise InputError(
            f"each MPI rank needs its own GPU, but this node has {len(gpus)} for {ranks_on_node} "
            "ranks",
            f"Start as many ranks on each node as there are GPUs, which is {len(gpus)}",
            kind="too few gpus",
        )
    os.environ[_VISIBLE] = gpus[place_on_node % len(gpus)]
    os.environ["XLA_FLAGS"] = f"{_REPEATABLE} {os.environ.get('XLA_FLAGS', '')}"


def _keep_compiled_code(config: Any, writes: bool) -> None:
    """Turn on JAX's disk cache of compiled code, which is read-only unless `writes` is True.

    The cache has no lock, so only one MPI rank on each node should write.
    """
    if not config.jax_compilation_cache_dir:
        home = Path(os.environ.get("XDG_CACHE_HOME", "~/.cache")).expanduser()
        config.update("jax_compilation_cache_dir", str(home / "mcsim" / "jax"))
    config.update("jax_persistent_cache_min_compile_time_secs", 0.1 if writes else float("inf"))


@contextmanager
def explaining_a_full_card() -> Iterator[None]:
    """Turn GPU out-of-memory errors inside the `with` block into an InputError with advice."""
    try:
        yield
    except (RuntimeError, ValueError) as error:
        if not _OUT_OF_MEMORY.search(str(error)):
            raise
        raise InputError(
            "the GPU is out of memory. The work that was finished is kept",
            "Check with `nvidia-smi` whether another MPI rank or job is using the GPU. If not, "
            f"the GPU is too small for this campaign, so {_use_the_cpu()}",
            kind="out of memory",
        ) from None
