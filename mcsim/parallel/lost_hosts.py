"""What the MPI ranks do so that a lost host ends the job: start sentinels, and obey their alarm."""

import os
import socket
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

from mcsim.base.errors import STOPPED, InputError
from mcsim.parallel import sentinel, stopping

_VARIABLE = "MCSIM_HOST_TIMEOUT_S"
_SILENCE_S = 60
_LONGEST_SILENCE_S = 86_400


class HostWatch:
    """Ends this rank with the status STOPPED when any host of the job is lost.

    All ranks must make the watch together. `node` is the MPI communicator of this host's ranks, and
    `leaders` is that of each host's first rank, or None on the other ranks. `abort` ends the job.
    """

    def __init__(self, node: Any, leaders: Any, abort: Callable[[int], None]) -> None:
        self._silence_s, self._abort = _silence_seconds(), abort
        is_wanted = self._silence_s > 0 and sys.platform == "linux"
        address = self._start_sentinel(leaders, is_wanted) if leaders else None
        self._is_watching = False
        if address := node.bcast(address):
            # The connection fails if this rank is in a container with a network of its own.
            with suppress(OSError), socket.socket(socket.AF_UNIX) as link:
                link.connect(address)
                # Python would close a socket as it exits, which is before MPI's last step.
                sentinel.in_background(self._obey_alarm, link.detach())
                self._is_watching = True

    def _start_sentinel(self, leaders: Any, is_wanted: bool) -> bytes | None:
        """Start this host's sentinel, and return the address at which the ranks find it."""
        if leaders.Get_size() == 1:
            return None
        token = leaders.bcast(os.urandom(sentinel.TOKEN_BYTES).hex())
        with ExitStack() as sockets:
            port = 0
            with suppress(OSError):  # a job that may not listen on a port runs without the watch
                if is_wanted:
                    for_hosts = sockets.enter_context(socket.create_server(("", 0)))
                    for_ranks = sockets.enter_context(socket.socket(socket.AF_UNIX))
                    for_ranks.bind("")  # Linux chooses a name, and makes no file
                    for_ranks.listen(socket.SOMAXCONN)
                    port = for_hosts.getsockname()[1]
            hosts, me = leaders.allgather((socket.gethostname(), port)), leaders.Get_rank()
            if not port or len({name for name, _ in hosts}) == 1:
                return None
            previous, (following, its_port) = hosts[me - 1][0], hosts[(me + 1) % len(hosts)]
            post = sentinel.Post(previous, following, its_port, token, self._silence_s, me == 0)
            try:
                self._sentinel = sentinel.start(post, for_hosts, for_ranks)
            except OSError:  # the host's other ranks are waiting for this one
                return None
            return for_ranks.getsockname()

    def _obey_alarm(self, link: int) -> None:
        with suppress(OSError):
            if os.read(link, 1):
                grace = sentinel.grace_seconds(self._silence_s)
                stopping.request()  # the main loop then syncs and closes its file
                time.sleep(grace)
                # Only an abort makes mpiexec give up on the lost host, but an abort may hang.
                sentinel.in_background(self._abort, STOPPED)
                time.sleep(grace)
                os._exit(STOPPED)

    def wait_for_alarm(self) -> None:
        """Give the sentinels the time to find a lost host. If there is one, this never returns."""
        if self._is_watching:
            time.sleep(1.5 * self._silence_s + 3 * sentinel.grace_seconds(self._silence_s))


def _silence_seconds() -> int:
    """Return the time after which a silent host counts as lost, or 0 if it never does."""
    text = os.environ.get(_VARIABLE) or str(_SILENCE_S)
    if not text.isdecimal() or int(text) > _LONGEST_SILENCE_S:
        raise InputError(
            f"{text!r} is not a whole number of seconds from 0 to {_LONGEST_SILENCE_S}",
            f"Give a number such as {_SILENCE_S}, or 0 to wait for a silent host for ever",
            key=_VARIABLE,
        )
    return int(text)
