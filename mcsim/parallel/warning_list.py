"""A command's warnings stand together at its end, where they cannot scroll away.

A long command also shows each as it arises, so that its user can stop it in time.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_PATIENCE_S = 20.0


class _List:
    def __init__(self) -> None:
        self.texts: dict[str, None] = {}
        self.is_long = False

    def show_from_now(self) -> None:
        self.is_long = True
        for text in list(self.texts):
            _show(text)


_lists: list[_List] = []


def warn(text: str, *, at_once: bool = True) -> None:
    """Show a warning, or keep it for the end of a command."""
    if _lists and text in _lists[-1].texts:
        return
    if _lists:
        _lists[-1].texts[text] = None
    if not _lists or (at_once and _lists[-1].is_long):
        _show(text)


@contextmanager
def gathered() -> Iterator[None]:
    """Show the warnings of the work within at its end, however it ends, and each of them once."""
    _lists.append(own := _List())
    timer = threading.Timer(_PATIENCE_S, own.show_from_now)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        for text in _lists.pop().texts:
            print(f"warning: {text}", file=sys.stderr, flush=True)


def _show(text: str) -> None:
    from tqdm import tqdm  # which `mcsim --help` has no need of

    tqdm.write(f"warning: {text}", file=sys.stderr)
