"""Commands in real processes that start quickly, as copies of one that has imported mcsim."""

import contextlib
import os
import socket
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

STARTUP = Path(__file__).with_name("startup")
SERVERS = "MCSIM_TEST_SERVERS"  # the variable that names the folder of the servers' sockets


@contextlib.contextmanager
def servers():
    """Keep two of startup/warm_server.py running, for this process and those that it starts."""
    with contextlib.ExitStack() as stack:
        folder = os.environ[SERVERS] = stack.enter_context(tempfile.TemporaryDirectory())
        for name in "01":
            with socket.create_server(f"{folder}/{name}", family=socket.AF_UNIX) as listener:
                file = listener.fileno()
                line = [sys.executable, STARTUP / "warm_server.py", str(file)]
                pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
                server = subprocess.Popen(line, pass_fds=[file], text=True, **pipes)
            stack.callback(lambda server=server: print(*server.communicate(), sep="", end=""))
        yield


@cache
def _stand_in():
    """The command of stand_in.py, once the servers are warm. They may have kernels to compile."""
    line = [sys.executable, "-IS", str(STARTUP / "stand_in.py"), os.environ[SERVERS]]
    for rank in "01":
        subprocess.run([*line, "raise SystemExit"], env={"PMI_RANK": rank}, check=True)
    return line


def warm_mcsim(before=""):
    """A command that acts like `mcsim`, in a process that first runs the Python code `before`."""
    return [*_stand_in(), before]


class Forked(subprocess.Popen):
    """One rank of `mcsim ARGUMENTS` in the working folder.

    The process first runs the Python code `before`. It is killed at the end of a `with` block.
    """

    def __init__(self, *arguments, variables=None, before=""):
        super().__init__(
            [*warm_mcsim(before), *map(str, arguments)],
            env=os.environ | (variables or {}),
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
        )

    def __exit__(self, *exception):
        self.kill()
        self.stderr.read()  # which returns once the copy has ended too
        super().__exit__(*exception)
