"""The threads of this process. No result depends on the number of threads."""

import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from threadpoolctl import ThreadpoolController

_MOST_BY_DEFAULT = 8  # beyond this, more MPI ranks are faster than more threads
_FEWEST_SHARED = 2**18  # array elements, which take as long as waking the threads

_team: ContextVar[tuple[int, ThreadPoolExecutor] | None] = ContextVar("threads", default=None)


def count() -> int:
    """Return the number of threads that the current work may use."""
    team = _team.get()
    return team[0] if team else 1


def available(processes_on_node: int = 1) -> int:
    """Return the default number of threads for this process.

    If OMP_NUM_THREADS or SLURM_CPUS_PER_TASK is set, its value is used. Otherwise the number is 1
    inside a SLURM job. Outside SLURM it is this process's share of the cores, up to 8.
    """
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
    """Use this many threads for the compiled code and ducc0 inside the `with` block.

    BLAS gets one thread, because its rounding errors depend on the number of threads.
    """
    with ThreadPoolExecutor(threads) as pool, _libraries().limit(limits=1):
        token = _team.set((threads, pool))
        try:
            yield
        finally:
            _team.reset(token)


def share(work: Callable[..., None], *args: Any) -> None:
    """Run `work` on all threads at once, and wait for them to finish.

    Each thread calls work(*args, part, parts), where `part` is its index and `parts` is the number
    of threads.
    """
    team, parts = _team.get(), count()
    futures = [team[1].submit(work, *args, part, parts) for part in range(1, parts)] if team else []
    work(*args, 0, parts)
    for future in futures:
        future.result()


def elementwise(operation: Callable[..., object], *arrays: Any, axis: int = 0) -> None:
    """Call `operation` on matching parts of some arrays, with a part along `axis` for each thread.

    Small arrays are not divided.
    """

    def of_part(part: int, parts: int) -> None:
        start, stop = (arrays[0].shape[axis] * k // parts for k in (part, part + 1))
        operation(*(array.swapaxes(0, axis)[start:stop] for array in arrays))

    if count() > 1 and arrays[0].size >= _FEWEST_SHARED:
        share(of_part)
    else:
        operation(*arrays)


@functools.cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 (only a BLAS that is loaded can be limited)

    return ThreadpoolController()
