"""Communication between the MPI ranks of a run.

MPI is started only if a launcher such as mpiexec or srun started mcsim. Otherwise a single process
does all the work.
"""

import functools
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from mcsim.backends.jax import starting
from mcsim.base.errors import BAD_INPUT, CRASHED, STOPPED, InputError, Stopped
from mcsim.parallel import launcher, stopping
from mcsim.parallel.lost_hosts import HostWatch
from mcsim.parallel.tally import ENTRY_BYTES, MpiTally, Tally

Value = TypeVar("Value")

_PATIENCE_S = 2.0


class Team:
    """The MPI ranks of a run. This base class is a single process, and MpiTeam is several.

    All ranks must call each method together, except `abort_unless_all_fail`.
    """

    rank, size, place_on_node, on_this_node = 0, 1, 0, 1

    def broadcast(self, value: Value) -> Value:
        return value

    def gather(self, values: list[Value]) -> list[Value]:
        """Join the lists of all MPI ranks, in rank order. Only rank 0 gets the joined list."""
        return values

    def merge(self, value: Value, combine: Callable[[Value, Value], Value]) -> Value:
        """Combine the values of all ranks, in rank order. Only rank 0 gets the full result."""
        return value

    def any(self, flag: bool) -> bool:
        return flag

    def helping(self, mine: Sequence[Value]) -> Iterator[Value]:
        """Yield this MPI rank's tasks `mine`, and then take over tasks from slower ranks.

        Only ranks on the same node share tasks, and a rank skips the tasks that others have taken.
        All ranks must make the call together, but each iterates at its own pace. Rarely, two ranks
        get the same task.
        """
        return iter(mine)

    @contextmanager
    def tally(self, tasks: int, show: Callable[[int], object]) -> Iterator[Tally]:
        """Yield a count of the work that all ranks finish in the `with` block, each at its pace.

        The tasks are numbered below `tasks`. On rank 0, `show` is called with the sum so far. At
        the end of the block, each rank waits for the others.
        """
        tally = Tally(bytearray(ENTRY_BYTES * tasks), show)
        yield tally
        tally.finish()

    def _deal(self, values: list[Value]) -> Value:
        return values[0]

    def abort_unless_all_fail(self, error: Exception) -> None:
        """Handle an error on this MPI rank, so that the other ranks do not wait for ever.

        If all ranks call this within two seconds, it returns. Otherwise it prints `error` and
        aborts the whole job. If `error` is Stopped, the other ranks get longer to stop too.
        """

    def on_root(self, work: Callable[[], Value]) -> Value:
        """Call `work` on MPI rank 0 only. Every rank gets its result, or raises its error."""
        outcome: tuple[Any, Exception | None] = None, None
        if self.rank == 0:
            try:
                outcome = work(), None
            except (InputError, Stopped, OSError) as error:
                outcome = None, error
        result, failure = self.broadcast(outcome)
        if failure:
            raise failure
        return result

    def scatter(self, divide: Callable[[], list[Value]]) -> Value:
        """Call `divide` on rank 0 to make one value for each rank, and return this rank's value."""
        values: list[Value] = []
        self.on_root(lambda: values.extend(divide()))
        return self._deal(values)


class MpiTeam(Team):
    def __init__(self, mpi: Any) -> None:
        from mpi4py.util import pkl5  # it passes messages of more than 2 GiB

        self._world = pkl5.Intracomm(mpi.COMM_WORLD.Dup())
        self._everyone = mpi.COMM_WORLD.Dup()  # for what ranks do outside their common order
        self.rank, self.size = self._world.Get_rank(), self._world.Get_size()
        self._node = mpi.COMM_WORLD.Split_type(mpi.COMM_TYPE_SHARED)
        self.place_on_node, self.on_this_node = self._node.Get_rank(), self._node.Get_size()
        self._mpi = mpi
        self._leaders = mpi.COMM_WORLD.Split(mpi.UNDEFINED if self.place_on_node else 0)
        # MPICH tells mpiexec of an abort only on COMM_WORLD itself. On a copy it tells each rank.
        self._abort = mpi.COMM_WORLD.Abort
        self._watch = HostWatch(self._node, self._leaders, self._abort)
        size = 16 * self.on_this_node * (self.place_on_node == 0)
        self._window = None
        with suppress(mpi.Exception):  # Some of Open MPI's components cannot share memory.
            self._window = mpi.Win.Allocate_shared(size, comm=self._node)
        if self.any(self._window is None):
            self._window = None

    def helping(self, mine: Sequence[Value]) -> Iterator[Value]:
        if self._window is None:
            return iter(mine)
        # Each rank's items from `first` up to `stop` are still to do. No lock is needed.
        shared = memoryview(self._window.Shared_query(0)[0]).cast("q")
        first, stop = shared[: self.on_this_node], shared[self.on_this_node :]
        me = self.place_on_node
        first[me], stop[me] = 0, len(mine)
        items = self._node.allgather(mine)

        def take() -> Iterator[Value]:
            while (index := first[me]) < stop[me]:
                first[me] = index + 1
                yield mine[index]
            while True:
                rank = max(range(len(items)), key=lambda other: stop[other] - first[other])
                if (index := stop[rank] - 1) < first[rank]:
                    return
                stop[rank] = index
                yield items[rank][index]

        return take()

    @contextmanager
    def tally(self, tasks: int, show: Callable[[int], object]) -> Iterator[Tally]:
        size = ENTRY_BYTES * tasks
        if self._window is None:  # With no shared memory, each rank reports for itself.
            window, memory, reporters = None, memoryview(bytearray(size)), self._everyone
        else:
            window = self._mpi.Win.Allocate_shared(
                0 if self.place_on_node else size, comm=self._node
            )
            memory, reporters = memoryview(window.Shared_query(0)[0])[:size], self._leaders
            if self.place_on_node == 0:
                memory[:] = bytes(size)
        _wait(self._world.Ibarrier())
        tally = MpiTally(memory, show, reporters)
        yield tally
        _wait(self._world.Ibarrier(), meanwhile=tally.pass_on)
        tally.finish()
        if window is not None:
            window.Free()

    def broadcast(self, value: Value) -> Value:
        _wait(self._world.Ibarrier())
        return self._world.bcast(value)

    def gather(self, values: list[Value]) -> list[Value]:
        _wait(self._world.Ibarrier())
        return [value for of_rank in self._world.gather(values) or [] for value in of_rank]

    def merge(self, value: Value, combine: Callable[[Value, Value], Value]) -> Value:
        _wait(self._world.Ibarrier())
        step = 1
        while step < self.size:
            if self.rank & step:
                self._world.send(value, self.rank - step)
                break
            if self.rank + step < self.size:
                value = combine(value, self._world.recv(source=self.rank + step))
            step *= 2
        return value

    def any(self, flag: bool) -> bool:
        _wait(self._world.Ibarrier())
        return bool(self._world.allreduce(int(flag)))

    def _deal(self, values: list[Value]) -> Value:
        return self._world.scatter(values or None)

    def abort_unless_all_fail(self, error: Exception) -> None:
        if isinstance(error, self._mpi.Exception):  # MPI may be the first to miss a lost host
            self._watch.wait_for_alarm()
        is_stop = isinstance(error, Stopped)
        if _wait(self._everyone.Ibarrier(), stopping.DEADLINE_S / 2 if is_stop else _PATIENCE_S):
            return
        if is_stop:
            status, message = STOPPED, stopping.MESSAGE
        elif isinstance(error, InputError):
            status, message = BAD_INPUT, f"mcsim: rank {self.rank}: {error}"
        else:
            cause = "".join(traceback.format_exception(error))
            status, message = CRASHED, f"mcsim: rank {self.rank}: {cause}"
        print(message, file=sys.stderr, flush=True)
        time.sleep(0.2)  # gives mpiexec or srun time to print the message
        self._abort(status)


def _wait(
    request: Any, seconds: float = float("inf"), meanwhile: Callable[[], None] = lambda: None
) -> bool:
    """Wait for an MPI request, and return whether it finished within `seconds`.

    The process sleeps while it waits. MPI's own wait would keep the core busy, and slow down any
    other rank on that core.
    """
    start = time.monotonic()
    while not request.Test():
        waited = time.monotonic() - start
        if waited > seconds:
            return False
        meanwhile()
        time.sleep(min(waited / 20, 0.02))
    return True


def srun_plugin() -> str:
    """Return the value of `srun --mpi` that suits the installed MPI library. MPI is not started."""
    import mpi4py

    mpi4py.rc.initialize = False
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        raise InputError(
            "no MPI library can be loaded here",
            "Load the cluster's MPI module, or give --mpi pmi2 for MPICH or --mpi pmix for "
            "Open MPI",
            kind="no mpi",
        ) from None
    if "CRAY" in MPI.Get_library_version():
        return "cray_shasta"
    return "pmix" if MPI.get_vendor()[0] == "Open MPI" else "pmi2"


@functools.cache
def current() -> Team:
    """Return the object through which the MPI ranks of this run communicate.

    MPI is started only if mpiexec or srun may have started more than one process.
    """
    if not launcher.may_have_others() and "mpi4py.MPI" not in sys.modules:
        return Team()
    with starting.only_own_card(launcher.place_on_node()):
        return _start_mpi()


def _start_mpi() -> Team:
    launched = launcher.size()
    # A Cray's modules may turn this on, and an mpi4py that is not linked for GPUs then aborts.
    # mcsim never sends the memory of a GPU.
    if "MPICH_GPU_SUPPORT_ENABLED" in os.environ and "mpi4py.MPI" not in sys.modules:
        os.environ["MPICH_GPU_SUPPORT_ENABLED"] = "0"
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        raise InputError(
            "mcsim was started as one of several processes, but no MPI library can be loaded",
            "Load the cluster's MPI module, or install mcsim's `mpich` extra",
            kind="no mpi",
        ) from None
    if MPI.COMM_WORLD.Get_size() == 1 and launched > 1:
        raise InputError(
            f"the launcher started {launched} processes, but each takes itself for rank 0 of "
            f"1: the launcher does not match this MPI library ({MPI.get_vendor()[0]})",
            "Use that library's own mpiexec, or srun --mpi=pmi2 for MPICH and srun "
            "--mpi=pmix for Open MPI",
            kind="no mpi",
        )
    return MpiTeam(MPI) if MPI.COMM_WORLD.Get_size() > 1 else Team()
