"""USR1, TERM and Ctrl-C set a flag, which the work reads wherever it can stop without loss."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
_received: list[int] = []


def requested() -> bool:
    """Return whether a signal has asked the work to stop."""
    return bool(_received)


def _note(number: int, frame: object) -> None:
    _received.append(number)


@contextmanager
def listening() -> Iterator[None]:
    """Within this block, USR1, TERM and Ctrl-C set the flag and do not end the process.

    Blocks may be nested. Outside the main thread this does nothing, because Python lets only that
    thread handle signals.
    """
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGUSR1) is _note:
        yield
        return
    before = {number: signal.signal(number, _note) for number in _SIGNALS}
    try:
        yield
    finally:
        _received.clear()
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
