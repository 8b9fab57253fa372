"""Commands in real processes that start quickly, as copies of one that has imported mcsim."""

import multiprocessing
import os
import sys
import tempfile

from mcsim.cli.main import main

_SERVER = multiprocessing.get_context("forkserver")
_SERVER.set_forkserver_preload(["mcsim.api.campaigns", "warmed_up"])


def _run(arguments, variables, before, errors):
    os.environ.clear()
    os.environ.update(variables)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    os.dup2(os.open(errors, os.O_WRONLY), 2)
    exec(before, {})
    sys.exit(main(arguments))


class Forked:
    """One rank of `mcsim ARGUMENTS` in the working folder, with the methods of subprocess.Popen.

    The process first runs the Python code `before`. It is killed at the end of a `with` block.
    """

    def __init__(self, *arguments, variables=None, before=""):
        self.stderr = tempfile.NamedTemporaryFile("r")  # noqa: SIM115 (__exit__ closes it)
        given = list(map(str, arguments)), os.environ | (variables or {}), before, self.stderr.name
        self._process = _SERVER.Process(target=_run, args=given)
        self._process.start()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self._process.kill()
        self._process.join()
        self.stderr.close()

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout):
        self._process.join(timeout)
        return self.poll()

    def send_signal(self, number):
        os.kill(self._process.pid, number)
