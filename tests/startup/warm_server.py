"""Runs `mcsim` commands as forked copies of one process that has loaded mcsim and its kernels.

Each connection comes from stand_in.py, whose arguments, folder, variables and open files the copy
takes over. The server loads nothing until the first connection, and ends when its input is closed.
"""

import contextlib
import gc
import os
import pickle
import select
import signal
import socket
import sys
import tempfile
import threading


def warm_up():
    import bs4.dammit  # noqa: F401 (mcsim imports it only when it reads a file)

    import mcsim.cli.main
    from mcsim.parallel import team

    estimators = {"flat": {"kind": "pcl", "models": ["exact"]}, "low": {"kind": "qml"}}
    for precision in ("single", "double"):
        table = {"run": {"precision": precision}, "sky": {"nside": 4}, "noise": {"sigma_p_uk": 1}}
        with tempfile.TemporaryDirectory() as out:
            mcsim.run(table | {"estimators": estimators}, out, realisations=16, quiet=True)
    team.current.cache_clear()  # a copy may be one of several ranks
    gc.freeze()


def connections(listener):
    while sys.stdin not in select.select([sys.stdin, listener], [], [])[0]:
        yield listener.accept()[0]


def supervise(connection, pid):
    """Pass the stand-in's signals to the copy `pid`, and the copy's exit status back."""

    def pass_signals():
        with contextlib.suppress(OSError):
            while number := connection.recv(1):
                os.kill(pid, number[0])
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)  # because the stand-in has gone

    threading.Thread(target=pass_signals, daemon=True).start()
    status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    with contextlib.suppress(OSError):
        connection.sendall(str(status).encode())
    os._exit(0)


def become_the_command(connection):
    """Fork, and take the stand-in's place in the new process. The old one supervises it."""
    size, files, *_ = socket.recv_fds(connection, 8, 4)
    request = connection.recv(int.from_bytes(size), socket.MSG_WAITALL)
    if pid := os.fork():
        supervise(connection, pid)
    connection.close()
    (before, *arguments), folder, variables = pickle.loads(request)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(variables)
    for number, file in enumerate(files[:3]):
        os.dup2(file, number)
    if "PMI_FD" in variables:
        os.environ["PMI_FD"] = str(files[3])
    sys.argv = ["mcsim", *arguments]
    exec(before, {})


def serve(listener):
    """Return only in a copy, which is then ready to run its command."""
    supervisors = []
    for connection in connections(listener):
        if not supervisors:
            warm_up()
        if not (pid := os.fork()):
            listener.close()
            return become_the_command(connection)
        connection.close()
        supervisors.append(pid)
    for pid in supervisors:
        os.waitpid(pid, 0)
    os._exit(0)


if __name__ == "__main__":
    serve(socket.socket(fileno=int(sys.argv[1])))
    from mcsim.cli.main import main

    sys.exit(main())
