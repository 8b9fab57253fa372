"""Count the work that all MPI ranks have finished, without making any rank wait for another."""

import time
from collections.abc import Callable
from typing import Any

ENTRY_BYTES = 4
_INTERVAL_S = 0.1
_MESSAGES_PER_S = 200  # at most this many reach rank 0, however many nodes there are


class Tally:
    """The amounts of the finished tasks of one process. `show` is called with their sum.

    Each task has its own entry in `memory`, so a task that is done twice counts once.
    """

    def __init__(self, memory: bytearray | memoryview, show: Callable[[int], object]) -> None:
        import numpy as np  # MPI starts before numpy is imported: see `shared_imports`

        self._amounts, self._show = np.frombuffer(memory, np.int32), show
        self._interval, self._due = _INTERVAL_S, 0.0

    def record(self, task: int, amount: int) -> None:
        self._amounts[task] = amount
        self.pass_on()

    def pass_on(self) -> None:
        """Bring the sum up to date, unless that was done a moment ago. This never waits."""
        if (now := time.monotonic()) >= self._due:
            self._due = now + self._interval
            self._exchange(is_last=False)

    def finish(self) -> None:
        """Show the final sum. All ranks must call this, after all have recorded their last task."""
        self._exchange(is_last=True)

    def _exchange(self, is_last: bool) -> None:
        self._show(int(self._amounts.sum()))


class MpiTally(Tally):
    """A tally of several nodes, whose sum rank 0 shows. The sum may lag, but is never too large.

    The ranks of a node share `memory`. One of them is the node's reporter, and sends their sum to
    rank 0. `reporters` is the MPI communicator of the reporters, or None on the other ranks.
    """

    def __init__(
        self, memory: bytearray | memoryview, show: Callable[[int], object], reporters: Any
    ) -> None:
        super().__init__(memory, show)
        self._reporters, self._sending = reporters, None
        if reporters:
            self._interval = max(_INTERVAL_S, reporters.Get_size() / _MESSAGES_PER_S)
            self._sums, self._awaited = [0] * reporters.Get_size(), 0
            # The first message between two hosts may wait for the receiver, so send it now.
            self._exchange(is_last=True)

    def _exchange(self, is_last: bool) -> None:
        if not self._reporters:
            return
        reporter, total = self._reporters.Get_rank(), int(self._amounts.sum())
        if reporter == 0:
            self._sums[0] = total
            self._awaited += len(self._sums) - 1 if is_last else 0
            self._receive()
            self._show(sum(self._sums))
        elif is_last:
            if self._sending:
                self._sending.Wait()
            self._reporters.send((reporter, total, True), 0)
        elif not self._sending or self._sending.Test():
            # This request ends only when rank 0 has the message, so messages cannot pile up.
            self._sending = self._reporters.issend((reporter, total, False), 0)

    def _receive(self) -> None:
        """Read the messages that have arrived, and wait for any last messages that are due."""
        while self._awaited > 0 or self._reporters.iprobe():
            reporter, total, is_last = self._reporters.recv()
            self._sums[reporter] = total
            self._awaited -= is_last
