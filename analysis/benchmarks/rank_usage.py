"""Run a command of mcsim as one MPI rank, and record what each phase of it uses.

Run as ``python rank_usage.py REPORTS run FILE -o OUT``. Each rank writes a JSON file to the folder
REPORTS, which `scaling.py` reads. This needs Linux.

The ranks may outnumber the cores, so times are processor times, without those of the MPI calls in
which a rank waits.

Bytes are those of read and write calls, from the start of the process. They leave out mapped files,
of which all the ranks of a node share one copy.
"""

import json
import os
import sys
import time
from collections import Counter, defaultdict
from contextlib import ExitStack, contextmanager
from pathlib import Path

from mcsim.cli import main
from mcsim.parallel import launcher, team

PHASES = "start-up", "set-up", "simulation", "reduction", "the rest"
_ON_NAMES = {"open", "os.listdir", "os.scandir", "os.mkdir", "os.rename", "os.remove", "os.rmdir"}


class Meter:
    """What this process has used in each phase. `out` is the campaign's output folder."""

    def __init__(self, out: str) -> None:
        self.phase, self.usage, self._before = PHASES[0], defaultdict(Counter), Counter()
        # By phase, the seconds before each meeting of all the ranks. The meetings are numbered.
        self.stretches, self.meetings = defaultdict(Counter), 0
        self._out, self._is_waiting, self._clock = out, False, 0.0
        self._counters = os.open("/proc/self/io", os.O_RDONLY)
        sys.addaudithook(self._audit)

    def _audit(self, event: str, arguments: tuple) -> None:
        if event in _ON_NAMES:
            self.usage[self.phase]["names"] += 1
        # The files elsewhere, such as modules and compiled kernels, are read whole.
        if event == "open" and not isinstance(arguments[0], int):
            path = Path(os.fsdecode(arguments[0]))
            if not path.is_relative_to(self._out) and path.is_file():
                self.usage[self.phase]["bytes elsewhere"] += path.stat().st_size

    def _count_seconds(self) -> None:
        before, self._clock = self._clock, time.thread_time()
        self.stretches[self.phase][self.meetings] += self._clock - before

    def begin(self, phase: str) -> None:
        self._count_seconds()
        words = os.pread(self._counters, 1000, 0).split()
        read, written, reads, writes = map(int, words[1:8:2])
        now = Counter(bytes=read + written, calls=reads + writes)
        self.usage[self.phase].update(now - self._before)
        self.phase, self._before = phase, now

    def ending(self, function, next_phase: str):
        """Wrap a function so that the next phase begins when it returns."""

        def wrapper(*arguments):
            result = function(*arguments)
            self.begin(next_phase)
            return result

        return wrapper

    def waiting(self, function, *, is_meeting: bool = False):
        """Wrap a function so that its time is not counted."""

        def wrapper(*arguments, **options):
            was_waiting, self._is_waiting = self._is_waiting, True
            if not was_waiting:
                self._count_seconds()
            self.meetings += is_meeting
            result = function(*arguments, **options)
            if not was_waiting:
                self._clock = time.thread_time()
            self._is_waiting = was_waiting
            return result

        return wrapper


def leave_out_waiting(meter: Meter) -> None:
    tally = team.MpiTeam.tally

    @contextmanager
    def uncounted_tally(*arguments):
        with ExitStack() as stack:
            yield meter.waiting(stack.enter_context)(tally(*arguments))
            meter.waiting(stack.close)()

    team.MpiTeam.tally = uncounted_tally
    team._wait = meter.waiting(team._wait, is_meeting=True)
    for name in "broadcast", "gather", "any", "helping", "_deal":
        setattr(team.MpiTeam, name, meter.waiting(getattr(team.MpiTeam, name)))
    ranks = meter.waiting(team.current)()
    if ranks.size > 1:
        for name in "send", "recv":
            setattr(type(ranks._world), name, meter.waiting(getattr(type(ranks._world), name)))
        main._share_imports()  # before anything imports numpy
        main._share_imports = lambda: None


def mark_phases(meter: Meter) -> None:
    from mcsim.campaign import running
    from mcsim.store import writing

    running._begin_in = meter.ending(running._begin_in, "set-up")
    running.prepare = meter.ending(running.prepare, "simulation")
    running.simulate_missing = meter.ending(running.simulate_missing, "reduction")
    writing._write_verdicts = meter.ending(writing._write_verdicts, "the rest")  # only on rank 0
    running.reduce_blocks = meter.ending(running.reduce_blocks, "the rest")


if __name__ == "__main__":
    reports, *command = sys.argv[1:]
    meter = Meter(command[command.index("-o") + 1])
    leave_out_waiting(meter)
    mark_phases(meter)
    status = main.main(command)
    meter.begin("")
    usage = {phase: {**meter.usage[phase], "stretches": meter.stretches[phase]} for phase in PHASES}
    Path(reports, f"{launcher.rank()}.json").write_text(json.dumps(usage))
    sys.exit(status)
