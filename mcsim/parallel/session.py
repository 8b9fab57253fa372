"""The context in which a command runs: MPI ranks, threads, signals, progress and errors."""

import errno
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

from tqdm import tqdm

from mcsim import backends
from mcsim.backends import threads
from mcsim.base.errors import InputError, Stopped
from mcsim.parallel import stopping, team, warning_list

LOG_INTERVAL_S = 20.0  # between updates of a bar that goes to a file


@dataclass(frozen=True)
class Session:
    """The MPI ranks and threads of one command, and the means to print messages to the user."""

    team: team.Team
    threads: int
    quiet: bool
    lasting: ExitStack  # contexts entered here are closed when the session ends

    def say(self, text: str) -> None:
        if self.team.rank == 0 and not self.quiet:
            tqdm.write(text, file=sys.stderr)

    def warn(self, text: str) -> None:
        if self.team.rank == 0:
            warning_list.warn(text)

    def announce(self, notes: Iterable[str], warnings: Iterable[str]) -> None:
        for note in notes:
            self.say(note)
        for warning in warnings:
            self.warn(warning)

    def bar(self, label: str, total: int, **options: Any) -> tqdm:
        interval = 0.2 if sys.stderr.isatty() else LOG_INTERVAL_S
        hidden = self.quiet or self.team.rank > 0
        return tqdm(
            desc=label, total=total, disable=hidden, mininterval=interval, maxinterval=60, **options
        )

    def stop_if_asked(self) -> None:
        if self.team.any(stopping.requested()):
            raise Stopped


@contextmanager
def session(quiet: bool, *, resumable: bool = True) -> Iterator[Session]:
    """Start MPI, the threads and the signal handlers for one command.

    If all MPI ranks fail, the error is raised on each rank. If only some fail, the whole job is
    aborted. If `resumable` is false, the command has no work to save, so no signal handlers are
    installed.
    """
    with stopping.listening() if resumable else nullcontext():
        ranks = team.current()
        count = threads.available(ranks.on_this_node)
        try:
            with threads.using(count), _explaining_system_errors(), ExitStack() as lasting:
                yield Session(ranks, count, quiet, lasting)
        except Exception as error:
            ranks.abort_unless_all_fail(error)
            raise
        finally:
            backends.current().release()


@contextmanager
def _explaining_system_errors() -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise InputError(
            "out of memory",
            "Use fewer ranks on a node; `mcsim plan` shows how much memory each rank needs",
            kind="out of memory",
        ) from None
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise InputError(
                f"the disk is full ({error.strerror})",
                "Free some disk space, and run the same command again. The finished realisations "
                "are kept",
                kind="full disk",
                key=str(error.filename or "the output folder"),
            ) from None
        if error.filename is None:
            raise
        raise InputError(
            f"{error.strerror}",
            "Check the path and its permissions",
            kind="unwritable file",
            key=str(error.filename),
        ) from None
