"""Launchers, file systems and signals as clusters have them."""

import contextlib
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from campaigns import MCSIM, MPIEXEC, campaign, command, run, write
from forked import Forked, warm_mcsim

import mcsim
from mcsim.campaign import planning
from mcsim.cli.main import main
from mcsim.costs import memory
from mcsim.parallel import launcher

TABLE = campaign(run={"realisations": 1024}, flat={"kind": "pcl", "models": ["exact"]})
SHELL = {"SLURM_PTY_PORT": 1, "SLURM_STEP_NUM_TASKS": 4, "SLURM_PROCID": 0, "PMI_SIZE": 4}


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return run(TABLE, tmp_path_factory.mktemp("reference"))["flat"].samples


def patched(folder, code):
    """Variables under which every process first runs this code."""
    (folder / "sitecustomize.py").write_text(code)
    return {"PYTHONPATH": os.pathsep.join([str(folder), os.environ.get("PYTHONPATH", "")])}


@pytest.mark.parametrize(
    ("variables", "rank", "others"),
    [
        ({"PMI_SIZE": 1, "PMI_RANK": 0}, 0, False),
        ({"PMI_SIZE": 1, "PMI_RANK": 0, "SLURM_STEP_NUM_TASKS": 4, "SLURM_PROCID": 2}, 2, True),
        ({"PMI_SIZE": 1, "PMIX_RANK": 0}, 0, True),
        ({"PMI_ID": 0}, 0, True),
        ({"PMI_RANK": 0}, 0, True),
        ({"PMI_ID": 3}, 3, True),
        ({"PMI_SIZE": 1, "MPI_LOCALNRANKS": 1, "SLURM_STEP_NUM_TASKS": 2}, 0, False),
        (SHELL | {"SLURM_TASK_PID": 7}, 0, False),
        (SHELL | {"SLURM_TASK_PID": 8}, 0, True),
        (SHELL | {"SLURM_TASK_PID": 7, "MPI_LOCALNRANKS": 2, "PMI_RANK": 1}, 1, True),
    ],
)
def test_what_the_variables_say(variables, rank, others, monkeypatch):
    monkeypatch.setattr(os, "environ", {key: str(value) for key, value in variables.items()})
    monkeypatch.setattr(os, "getsid", lambda pid: 7)
    assert (launcher.rank(), launcher.may_have_others()) == (rank, others)


def test_memory_per_cpu_is_honoured(monkeypatch):
    monkeypatch.delenv("MCSIM_MEMORY_GB", raising=False)
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "3")
    assert memory.available_memory() == 300 << 20


def test_shards_need_no_locks(reference, tmp_path):
    code = "import fcntl\ndef flock(*a): raise OSError(524, 'unsupported')\nfcntl.flock = flock"
    arguments = ["run", write(TABLE, tmp_path / "c.toml"), "-o", tmp_path / "out", "-q", "--shard"]
    with contextlib.ExitStack() as stack:
        shards = [stack.enter_context(Forked(*arguments, f"{i}/4", before=code)) for i in range(4)]
        assert [shard.wait(120) for shard in shards] == [0] * 4
    assert np.array_equal(mcsim.reduce(tmp_path / "out", quiet=True)["flat"].samples, reference)


def test_it_goes_on_without_a_shared_window(reference, tmp_path):
    code = (
        "import os\n"
        "if 'PMI_RANK' in os.environ or 'OMPI_COMM_WORLD_RANK' in os.environ:\n"
        "    from mpi4py import MPI\n"
        "    class Win:\n"
        "        def Allocate_shared(*a, **k): raise MPI.Exception(MPI.ERR_INTERN)\n"
        "    MPI.Win = Win\n"
    )
    path = write(TABLE, tmp_path / "c.toml")
    done = command("run", path, "-o", tmp_path / "out", ranks=2, variables=patched(tmp_path, code))
    assert done.returncode == 0, done.stderr
    assert np.array_equal(mcsim.load(tmp_path / "out")["flat"].samples, reference)


def test_ranks_that_see_different_folders_are_told_so(tmp_path):
    path, line = write(TABLE, tmp_path / "c.toml"), [MPIEXEC]
    for name in "ab":
        (tmp_path / name).mkdir()
        line += ["-n", "1", "-wdir", tmp_path / name, *MCSIM, "run", path, "-o", "out", ":"]
    refused = subprocess.run(line[:-1], capture_output=True, text=True, timeout=120)
    assert refused.returncode == 2
    assert refused.stderr.count("some ranks do not see this folder") == 1


@pytest.mark.parametrize(
    ("arguments", "signals", "status"),
    [
        (["run", "-o", "out"], [signal.SIGINT] * 2, 75),
        (["run", "-o", "out"], [signal.SIGTERM] * 2, 75),
        (["run", "-o", "out"], [signal.SIGUSR1], 75),
        (["simulate", "-o", "sky.fits"], [signal.SIGTERM], -signal.SIGTERM),
    ],
)
def test_a_step_that_does_not_return_can_be_ended(
    arguments, signals, status, tmp_path, monkeypatch
):
    (tmp_path / "stuck.py").write_text(
        "import hashlib, pathlib\n"
        "def stuck(maps, rng):\n"
        "    pathlib.Path('began').touch()\n"
        "    hashlib.pbkdf2_hmac('sha512', b'', b'', 2**31 - 1)\n"
    )
    write(TABLE | {"effects": [{"code": "stuck.py:stuck"}]}, tmp_path / "c.toml")
    monkeypatch.chdir(tmp_path)
    sooner = "from mcsim.parallel import stopping; stopping.DEADLINE_S = 0.3"
    before = sooner if signals == [signal.SIGUSR1] else ""
    with Forked(*arguments, "c.toml", "-q", before=before) as process:
        while not (tmp_path / "began").exists() and process.poll() is None:
            time.sleep(0.1)
        for number in signals:
            time.sleep(0.5)
            assert process.poll() is None
            process.send_signal(number)
        assert process.wait(20) == status


def test_a_signal_for_a_child_of_the_users_code_ends_only_that_child():
    program = (
        "import multiprocessing, time\n"
        "from mcsim.parallel import stopping\n"
        "stopping.DEADLINE_S = 0\n"
        "with stopping.listening(impatient=True):\n"
        "    child = multiprocessing.get_context('fork').Process(target=time.sleep, args=[1])\n"
        "    child.start()\n"
        "    child.terminate()  # as a multiprocessing.Pool does at the end of its `with` block\n"
        "    child.join()\n"
        "print(child.exitcode)\n"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, f"{-signal.SIGTERM}\n")


def test_a_rank_that_stops_alone_ends_those_that_wait_for_it(tmp_path):
    before = (
        "from mcsim.campaign import running\n"
        "from mcsim.parallel import launcher, stopping\n"
        "stopping.DEADLINE_S = 0.5\n"
        "def stop(*arguments): raise stopping.Stopped\n"
        "if launcher.rank() == 1: running.prepare = stop\n"
    )
    arguments = ["run", write(TABLE, tmp_path / "c.toml"), "-o", tmp_path / "out"]
    line = [f"{sys.prefix}/bin/mpiexec", "-n", "2", *warm_mcsim(before), *arguments]
    stopped = subprocess.run(line, capture_output=True, text=True, timeout=120)
    assert (stopped.returncode, stopped.stderr.count("stopped early")) == (75, 1)


def test_the_first_ctrl_c_ends_a_plan(tmp_path, monkeypatch):
    def interrupted(*arguments):
        os.kill(os.getpid(), signal.SIGINT)
        time.sleep(1)
        pytest.fail("it went on")

    monkeypatch.setattr(planning.timing, "measured_seconds", interrupted)
    # A shell has its background jobs ignore Ctrl-C, and this may be one.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert main(["plan", str(write(TABLE, tmp_path / "c.toml")), "-q"]) == 75
    finally:
        signal.signal(signal.SIGINT, before)
