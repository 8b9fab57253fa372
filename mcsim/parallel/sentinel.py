"""A small process on each host, which ends the host's MPI ranks when another host is lost.

MPI waits for ever for a host that crashes without a word. So the sentinels of a job form a ring of
idle TCP connections, on which the kernels exchange keepalive probes. A kernel answers while its
ranks are busy, suspended or waiting for a disk, and is silent only if its host is lost. The
sentinel that finds a host silent names it, and an alarm of one byte goes round the ring.

The sentinel is a process because a thread could not act while compiled code holds Python's lock.
It runs this file as a script, so the file imports only the standard library.
"""

import json
import os
import select
import signal
import socket
import struct
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

TOKEN_BYTES = 32
_GREETING_S = 10.0  # the time that a caller has to send the token
_ALARM = b"!"


class Post(NamedTuple):
    """A sentinel's place in the ring."""

    previous_host: str
    next_host: str
    next_port: int
    token: str  # random hexadecimal digits, which only the job's own processes know
    silence_s: int  # a host is lost when it has not answered for this long
    warns: bool  # whether to report that the next host cannot be reached


def grace_seconds(silence_s: int) -> float:
    """Return the time that the ranks get to sync their files after an alarm."""
    return min(silence_s / 2, 5.0)


def start(post: Post, for_hosts: socket.socket, for_ranks: socket.socket) -> subprocess.Popen:
    """Start this host's sentinel on two listening sockets. It ends when this process ends."""
    sockets = for_hosts.fileno(), for_ranks.fileno()
    # The pipe stays open until the process is gone, because MPI's last step may hang too.
    source, sink = os.pipe()
    os.write(sink, f"{json.dumps(post)}\n".encode())
    process = subprocess.Popen(
        [sys.executable, "-I", "-S", __file__, *map(str, sockets)],
        stdin=source,
        stdout=subprocess.DEVNULL,
        pass_fds=sockets,
        start_new_session=True,
    )
    os.close(source)
    return process


def in_background(work: Callable[..., object], *arguments: object) -> None:
    threading.Thread(target=work, args=arguments, daemon=True).start()


class _Sentinel:
    def __init__(self, post: Post) -> None:
        self._post = post
        self._greeting = post.token[:TOKEN_BYTES].encode()
        self._reply = post.token[TOKEN_BYTES:].encode()
        self._neighbours: list[socket.socket] = []
        self._ranks: dict[socket.socket, int] = {}  # the process id at the other end
        self.ending = threading.Lock()  # held from the alarm on

    def admit_ranks(self, listener: socket.socket) -> None:
        while True:
            link = listener.accept()[0]
            credentials = link.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
            process, user, _ = struct.unpack("iII", credentials)
            if user == os.geteuid():
                self._ranks[link] = process

    def watch_previous(self, listener: socket.socket) -> None:
        """Wait for the caller that knows the token, close the port, and watch that caller."""
        with listener:
            while not self._is_greeted(link := listener.accept()[0]):
                link.close()
        # Both neighbours of a lost host find it silent. This one waits longer, so one names it.
        self._watch(link, self._post.previous_host, spare_probes=2)

    def _is_greeted(self, link: socket.socket) -> bool:
        with suppress(OSError):
            link.settimeout(_GREETING_S)
            if link.recv(TOKEN_BYTES) == self._greeting:
                link.sendall(self._reply)
                link.settimeout(None)
                return True
        return False

    def watch_next(self) -> None:
        post = self._post
        try:
            link = socket.create_connection((post.next_host, post.next_port), post.silence_s)
            link.settimeout(None)
            link.sendall(self._greeting)
            if link.recv(TOKEN_BYTES) != self._reply:
                raise ConnectionError("the job does not answer there")
        except OSError as error:
            time.sleep(grace_seconds(post.silence_s))  # the job may just be ending
            if post.warns:
                _say(
                    f"warning: {socket.gethostname()} cannot connect to {post.next_host} "
                    f"({error}), so mcsim may not notice if a host crashes. The run goes on"
                )
            return
        self._watch(link, post.next_host, spare_probes=0)

    def _watch(self, link: socket.socket, host: str, spare_probes: int) -> None:
        silence = self._post.silence_s
        interval = max(silence // 12, 1)
        probes = max(silence // interval - 1, 1) + spare_probes
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, interval)
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, interval)
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPCNT, probes)
        link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self._neighbours.append(link)
        try:
            if link.recv(1):  # A host whose processes end closes the connection, and sends nothing.
                self._raise_alarm(None)
        except OSError:
            self._raise_alarm(host)

    def _raise_alarm(self, lost_host: str | None) -> None:
        """Pass the alarm to the neighbours and the ranks, and kill the ranks that do not end."""
        if not self.ending.acquire(blocking=False):
            return
        for link in [*self._neighbours, *self._ranks]:
            with suppress(OSError):
                link.send(_ALARM)
        if lost_host:
            in_background(  # the output may be blocked, if it went through the lost host
                _say,
                f"mcsim: the host {lost_host} has stopped answering, so all ranks are ending. The "
                "finished work is kept. Run the same command again to resume.",
            )
        deadline = time.monotonic() + 3 * grace_seconds(self._post.silence_s)
        for link, process in list(self._ranks.items()):
            has_ended = select.select([link], [], [], max(deadline - time.monotonic(), 0))[0]
            if process and not has_ended:  # the id is 0 for a rank in another container
                with suppress(OSError):
                    os.kill(process, signal.SIGKILL)
        os._exit(0)


def _say(text: str) -> None:
    with suppress(OSError):
        os.write(2, f"\n{text}\n".encode())


def _main() -> None:
    for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):  # these are for the ranks
        signal.signal(number, signal.SIG_IGN)
    for_hosts, for_ranks = (socket.socket(fileno=int(number)) for number in sys.argv[1:])
    sentinel = _Sentinel(Post(*json.loads(sys.stdin.readline())))
    in_background(sentinel.admit_ranks, for_ranks)
    in_background(sentinel.watch_previous, for_hosts)
    in_background(sentinel.watch_next)
    sys.stdin.read()  # returns when the rank that started this process has ended
    sentinel.ending.acquire()
    os._exit(0)


if __name__ == "__main__":
    _main()
