"""The threads of this process. Work is divided so that their number changes no result."""

import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from threadpoolctl import ThreadpoolController

_MOST_BY_DEFAULT = 8  # beyond this, more ranks do better than more threads

_team: ContextVar[tuple[int, ThreadPoolExecutor] | None] = ContextVar("threads", default=None)


def count() -> int:
    """How many threads the work at hand may use."""
    return team[0] if (team := _team.get()) else 1


def available(processes_on_node: int = 1) -> int:
    """As many threads as the environment asks for, or else this process's share of the cores."""
    for variable in ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK"):
        stated = os.environ.get(variable, "").split(",")[0]
        if stated.isdigit() and int(stated) > 0:
            return int(stated)
    cores = os.cpu_count() or 1
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else cores
    if "SLURM_JOB_ID" in os.environ:
        return 1  # SLURM's own default for a task
    return max(1, min(usable, cores // processes_on_node, _MOST_BY_DEFAULT))


@contextmanager
def using(threads: int) -> Iterator[None]:
    """Give the kernels and ducc0 this many threads, and BLAS one: on more it rounds differently."""
    with ThreadPoolExecutor(threads) as pool, _libraries().limit(limits=1):
        token = _team.set((threads, pool))
        try:
            yield
        finally:
            _team.reset(token)


def share(work: Callable[..., None], *args: Any) -> None:
    """Call work(*args, part, parts) once on each thread."""
    team, parts = _team.get(), count()
    others = [team[1].submit(work, *args, part, parts) for part in range(1, parts)] if team else []
    work(*args, 0, parts)
    for other in others:
        other.result()


@functools.cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 (only a BLAS that is loaded can be limited)

    return ThreadpoolController()
