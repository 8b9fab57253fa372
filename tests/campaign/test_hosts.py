"""Several hosts, where a command that makes them is at hand, and a stand-in for NFS's caches."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from campaigns import MCSIM, MPIEXEC, campaign, run, with_set_up_of, write
from forked import Forked, warm_mcsim

import mcsim
from mcsim.parallel import lost_hosts, team
from mcsim.store.status import status

TWO_HOSTS = Path(
    os.environ.get("MCSIM_TEST_HOSTS", Path(__file__).parents[3] / "shared" / "two-hosts")
)
COUNT = 1500
TABLE = campaign(
    run={"realisations": COUNT},
    flat={"kind": "pcl", "bands": 3, "models": ["exact"]},
    low={"kind": "qml", "bands": 3, "compress_lmax": 6},
)
# An effect that changes nothing. The host that STUCK names stores one block, and never another.
EFFECTS = """
import os, pathlib, socket, time

def stick(maps, rng):
    if socket.gethostname() == os.environ.get("STUCK") and any(pathlib.Path().glob("out/*/01/*")):
        time.sleep(600)
    return maps
"""
# Ranks without a campaign. They wait for each other, or for ever in C with Python's lock held.
RANKS = """
import ctypes, os, pathlib, socket, sys
from mcsim.parallel import team

ranks = team.current()
ranks.any(True)
pathlib.Path(f"up.{socket.gethostname()}").write_text(str(os.getpid()))
while socket.gethostname() in sys.argv:
    ctypes.PyDLL(None).sleep(600)
ranks.any(True)
"""
FUNCTIONS = f"""
mcsim=({shlex.join(MCSIM)}) python={shlex.quote(sys.executable)} launcher={shlex.quote(MPIEXEC)}
export MCSIM_HOST_TIMEOUT_S=2
mpiexec() {{ timeout -s KILL 100 "$launcher" "$@"; }}
await() {{ until eval "$1"; do ((SECONDS < 100)) || exit 1; sleep 0.1; done; }}
is_idle() {{ ! on-host "$1" pgrep -r R,S,D,T python >/dev/null; }}
"""

pytestmark = pytest.mark.skipif(not Path(MPIEXEC).exists(), reason="the mpich extra is absent")


@pytest.fixture(scope="module")
def on_hosts():
    if not TWO_HOSTS.exists() or os.geteuid():
        pytest.skip("needs root, and MCSIM_TEST_HOSTS: a command that runs another among hosts")
    tried = subprocess.run([TWO_HOSTS, "true"], capture_output=True, text=True, timeout=60)
    if tried.returncode:
        pytest.skip(f"hosts cannot be made here: {tried.stderr[-200:]}")

    def shell(script, folder, hosts=2, per_host=1):
        """Run a script, and return the words of its output and the text of its errors."""
        done = subprocess.run(
            [TWO_HOSTS, "bash", "-c", FUNCTIONS + script],
            cwd=folder,
            env=os.environ | {"HOSTS": str(hosts), "PER_HOST": str(per_host)},
            capture_output=True,
            text=True,
            timeout=200,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.split(), done.stderr

    return shell


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return run(TABLE, tmp_path_factory.mktemp("reference"))


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "effects.py").write_text(EFFECTS)
    (tmp_path / "ranks.py").write_text(RANKS)
    write(TABLE | {"effects": [{"code": "effects.py:stick"}]}, tmp_path / "c.toml")
    return tmp_path


def assert_same_bits(results, reference):
    assert all(np.array_equal(results[name].samples, reference[name].samples) for name in reference)


def test_ranks_on_two_hosts_give_the_bits_of_one_rank(on_hosts, reference, folder):
    script = 'mpiexec -n 3 -prepend-rank "${mcsim[@]}" run c.toml -o out'
    _, errors = on_hosts(f"PYTHONVERBOSE=1 {script}", folder, per_host=2)
    assert_same_bits(mcsim.load(folder / "out"), reference)
    assert f"{COUNT}/{COUNT}" in errors
    readers = re.findall(r"^\[(\d)\] # code object from .*/numpy/", errors, re.MULTILINE)
    assert set(readers) == {"0"}


@pytest.mark.parametrize("crash", ["cut-host node2; kill-host node2", "kill-host node2"])
def test_a_lost_host_ends_the_run_which_then_resumes(crash, on_hosts, reference, folder):
    out = with_set_up_of(reference, folder / "out")
    script = f"""
        STUCK=node2 mpiexec -n 2 "${{mcsim[@]}}" run c.toml -o out >/dev/null & job=$!
        await 'compgen -G "out/blocks/00/*" >/dev/null && compgen -G "out/blocks/01/*" >/dev/null'
        {crash}
        wait $job; echo $?
        await 'is_idle node1'
    """
    (code,), errors = on_hosts(script, folder)
    assert code != "0"
    if "cut" in crash:
        assert code == "75"
        assert re.findall(r"mcsim: .{20}", errors) == ["mcsim: the host node2 has s"]
    stored = status(out).done
    assert max(map(int, re.findall(rf"(\d+)/{COUNT}", errors))) <= stored
    assert 0 < stored < COUNT
    assert_same_bits(run(folder / "c.toml", out), reference)


def test_busy_or_suspended_ranks_raise_no_alarm_and_yet_end_with_a_lost_host(on_hosts, folder):
    script = """
        mpiexec -n 4 "$python" ranks.py node2 node3 node4 >/dev/null & job=$!
        await '[ -s up.node1 -a -s up.node2 -a -s up.node3 -a -s up.node4 ]'
        sleep 0.5
        suspended=$(on-host node2 pgrep python)
        on-host node2 kill -STOP $suspended; sleep 3; on-host node2 kill -CONT $suspended
        kill -0 $job && echo running
        cut-host node3; kill-host node3
        wait $job; echo $?
        await 'is_idle node1 && is_idle node2 && is_idle node4'
    """
    words, errors = on_hosts(script, folder, hosts=4)
    assert words == ["running", "75"]
    assert re.findall(r"the host (\S+)", errors) == ["node3"]


def test_ranks_end_even_if_the_launcher_is_lost_and_they_hold_pythons_lock(on_hosts, folder):
    script = """
        "$launcher" -n 2 "$python" ranks.py node2 &>/dev/null &
        trap "kill -KILL $!" EXIT
        await '[ -s up.node1 -a -s up.node2 ]'
        sleep 0.5
        is_idle node1 || is_idle node2 || echo running
        ip link set br0 down
        await 'is_idle node1 && is_idle node2'
    """
    assert on_hosts(script, folder)[0] == ["running"]


def test_a_caller_without_the_token_is_ignored_and_a_closed_path_only_warns(on_hosts, folder):
    # The first host cannot reach the second's port, and a stranger calls there instead.
    (folder / "unreachable.py").write_text(
        "import socket, time\n"
        "from mcsim.parallel import sentinel, team\n"
        "start = sentinel.start\n"
        "def misled(post, *sockets):\n"
        "    if post.next_host == 'node2':\n"
        "        open('port', 'w').write(str(post.next_port))\n"
        "        post = post._replace(next_port=1)\n"
        "    return start(post, *sockets)\n"
        "sentinel.start = misled\n"
        "ranks = team.current()\n"
        "if ranks.rank == 0:\n"
        "    with socket.create_connection(('node2', int(open('port').read()))) as stranger:\n"
        "        stranger.sendall(b'!' * sentinel.TOKEN_BYTES)\n"
        "        assert stranger.recv(1) == b''\n"
        "    time.sleep(2)\n"
        "ranks.any(True)\n"
    )
    _, errors = on_hosts('mpiexec -n 2 "$python" unreachable.py', folder)
    assert errors.count("node1 cannot connect to node2") == 1


def test_the_tally_counts_the_tasks_of_all_hosts_once_while_a_rank_is_busy(on_hosts, folder):
    # The last rank records its second task only when rank 0 has shown all the others.
    (folder / "count.py").write_text(
        "import pathlib, time\n"
        "from mcsim.parallel import team\n"
        "ranks, shown = team.current(), []\n"
        "def show(total):\n"
        "    shown.append(total)\n"
        "    pathlib.Path(f'shown.{total}').touch()\n"
        "with ranks.tally(5, show) as tally:\n"
        "    for _ in range(2):\n"
        "        tally.record(ranks.rank, 10**ranks.rank)\n"
        "    if ranks.rank == 3:\n"
        "        while not pathlib.Path('shown.1111').exists():\n"
        "            time.sleep(0.05)\n"
        "        tally.record(4, 10_000)\n"
        "if ranks.rank == 0:\n"
        "    print(*shown)\n"
    )
    shown = list(map(int, on_hosts('mpiexec -n 4 "$python" count.py', folder, per_host=2)[0]))
    assert shown == sorted(shown)
    assert sorted(set(shown))[-2:] == [1111, 11111]


def test_shards_on_two_hosts_give_the_bits_of_one_rank(on_hosts, reference, folder):
    out = with_set_up_of(reference, folder / "out")
    script = """
        on-host node1 "${mcsim[@]}" run c.toml -o out --shard 1/2 & first=$!
        on-host node2 "${mcsim[@]}" run c.toml -o out --shard 2/2 && wait $first
    """
    on_hosts(script, folder)
    assert_same_bits(mcsim.reduce(out, quiet=True), reference)


@pytest.mark.parametrize("text", ["-1", "1.5", "a minute", "100000"])
def test_a_bad_timeout_is_refused(text, monkeypatch):
    monkeypatch.setenv("MCSIM_HOST_TIMEOUT_S", text)
    with pytest.raises(mcsim.InputError, match=r"MCSIM_HOST_TIMEOUT_S.*whole number of seconds"):
        lost_hosts.HostWatch(None, None, sys.exit)


def test_mpi_starts_without_a_crays_support_for_gpus(monkeypatch):
    monkeypatch.setenv("MPICH_GPU_SUPPORT_ENABLED", "1")
    monkeypatch.delitem(sys.modules, "mpi4py.MPI", raising=False)
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    with pytest.raises(mcsim.InputError, match="no MPI library"):
        team._start_mpi()
    assert os.environ["MPICH_GPU_SUPPORT_ENABLED"] == "0"


def as_on_nfs(folder):
    """Code that makes a process a host of its own, which looked for the output too early."""
    names = ["", "campaign.json", "results.h5", "setup", "blocks", "blocks/00", "blocks/01"]
    missed = [f"out/{name}" for name in names]
    return f"import as_on_nfs; as_on_nfs.remember_misses({str(folder)!r}, {missed})"


def on_two_nfs_clients(folder, *arguments):
    line = [MPIEXEC, "-n", "2", *warm_mcsim(as_on_nfs(folder)), *arguments]
    done = subprocess.run(line, cwd=folder, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr


def test_ranks_find_the_files_that_other_nfs_clients_wrote(reference, folder):
    on_two_nfs_clients(folder, "run", "c.toml", "-o", "out")
    assert_same_bits(mcsim.load(folder / "out"), reference)


def test_shards_and_reduce_find_the_files_that_other_nfs_clients_wrote(reference, folder):
    out, before = folder / "out", as_on_nfs(folder)
    shard = ["run", folder / "c.toml", "-o", out, "--shard"]
    with Forked(*shard, "1/2", before=before) as one, Forked(*shard, "2/2", before=before) as two:
        assert [one.wait(120), two.wait(120)] == [0, 0], one.stderr.read() + two.stderr.read()
    on_two_nfs_clients(folder, "reduce", "out")
    assert_same_bits(mcsim.load(out), reference)
    written = (out / "campaign.json").stat().st_ino
    mcsim.run_shard(folder / "c.toml", out, 1, 2, quiet=True)
    assert (out / "campaign.json").stat().st_ino == written  # or another client's read could fail
    for command in ("status", "check"):
        with Forked(command, out, before=before) as looking:
            assert looking.wait(120) == 0, looking.stderr.read()
