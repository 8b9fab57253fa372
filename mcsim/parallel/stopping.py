"""Stop a run cleanly on a signal.

The signals USR1, TERM and Ctrl-C only set a flag. The run checks this flag at the points where it
can stop without losing work. A command that is slow to reach such a point is ended, and so is one
that gets a second TERM or Ctrl-C. Only the step in progress is then lost.
"""

import os
import select
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from mcsim.base.errors import STOPPED, Stopped
from mcsim.parallel import launcher

DEADLINE_S = 30.0  # after a signal, a command that has not stopped by itself is ended
MESSAGE = "mcsim: stopped early. Run the same command again to resume."

_URGENT = (signal.SIGTERM, signal.SIGINT)
_SIGNALS = (signal.SIGUSR1, *_URGENT)
_ECHO_S = 0.1  # two signals this close count as one, because mpiexec may repeat a signal
_received: list[tuple[int, float]] = []


def requested() -> bool:
    """Return whether a signal has asked the work to stop."""
    return bool(_received)


def request() -> None:
    """Ask the work to stop, as the signal USR1 does. Any thread may call this."""
    _note(signal.SIGUSR1, None)


def raise_if_requested() -> None:
    """Raise Stopped, on this rank only, if a signal has arrived."""
    if requested():
        raise Stopped


def _is_second(number: int, earlier: list[tuple[int, float]]) -> bool:
    before = time.monotonic() - _ECHO_S
    return number in _URGENT and any(
        previous in _URGENT and when < before for previous, when in earlier
    )


def _note(number: int, frame: object) -> None:
    if _is_second(number, _received):
        raise KeyboardInterrupt
    _received.append((number, time.monotonic()))


def _is_listening() -> bool:
    return signal.getsignal(signal.SIGUSR1) is _note


def _hold_term(how: int) -> None:
    if _is_listening():
        signal.pthread_sigmask(how, [signal.SIGTERM])


def _detach_child() -> None:
    """Let TERM end a forked process, and keep that process's signals from stopping the run.

    A user's code may fork workers, which `multiprocessing` ends with TERM.
    """
    if _is_listening():
        signal.set_wakeup_fd(-1)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
    _hold_term(signal.SIG_UNBLOCK)


os.register_at_fork(
    before=lambda: _hold_term(signal.SIG_BLOCK),
    after_in_parent=lambda: _hold_term(signal.SIG_UNBLOCK),
    after_in_child=_detach_child,
)


@contextmanager
def listening(*, impatient: bool = False) -> Iterator[None]:
    """Within a `with` block, make USR1, TERM and Ctrl-C request a stop, and not end the process.

    A second TERM or Ctrl-C raises KeyboardInterrupt. If `impatient` is true, it ends the process
    instead, and so does a stop that takes too long. Calls may be nested. Outside the main thread
    this does nothing, because Python handles signals only in that thread.
    """
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or _is_listening():
        yield
        return
    before = {number: signal.signal(number, _note) for number in _SIGNALS}
    try:
        with _watching() if impatient else nullcontext():
            yield
    finally:
        _received.clear()
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


@contextmanager
def _watching() -> Iterator[None]:
    """End the process on a second TERM or Ctrl-C, or at the deadline after the first signal.

    A separate thread watches for the signals, because Python's own signal handlers do not run
    during a long call of compiled code.
    """

    def end() -> None:
        if launcher.rank() == 0:
            os.write(2, f"\n{MESSAGE}\n".encode())  # below any progress bar
        else:
            time.sleep(1)  # the launcher may kill rank 0 as soon as any rank has ended
        os._exit(STOPPED)

    def watch() -> None:
        seen: list[tuple[int, float]] = []
        while True:
            left = max(seen[0][1] + DEADLINE_S - time.monotonic(), 0) if seen else None
            if not select.select([source], [], [], left)[0]:
                end()
            if not (number := os.read(source, 1)):
                break
            if _is_second(number[0], seen):
                end()
            if number[0] in _SIGNALS:
                seen.append((number[0], time.monotonic()))
        os.close(source)

    source, sink = os.pipe()
    os.set_blocking(sink, False)
    earlier = signal.set_wakeup_fd(sink)
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(earlier)
        os.close(sink)
