"""Real processes: ranks, shards, signals and kills. Set MCSIM_TEST_MPIEXEC for another MPI."""

import contextlib
import os
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from campaigns import MPIEXEC, campaign, command, command_line, run, with_set_up_of, write
from forked import Forked

import mcsim
from mcsim.store.status import status

pytestmark = pytest.mark.skipif(not Path(MPIEXEC).exists(), reason="the mpich extra is absent")

TABLE = campaign(
    run={"precision": "single", "realisations": 1500},
    flat={"kind": "pcl", "bands": 3, "models": ["exact", "corrected"]},
    low={"kind": "qml", "bands": 3, "compress_lmax": 10},
    best={"kind": "hybrid", "inputs": ["flat", "low"]},
) | {"fit": {}}

# An effect that changes nothing, and takes as long as the environment says.
EFFECTS = """
import os, time

def slow(maps, rng):
    time.sleep(float(os.environ.get("PAUSE", 0)))
    return maps

RANK_ONE = "1" in (os.environ.get("PMI_RANK"), os.environ.get("OMPI_COMM_WORLD_RANK"))

def slow_on_rank_one(maps, rng):
    time.sleep(0.005 * RANK_ONE)
    return maps

def fail_on_rank_one(maps, rng):
    if RANK_ONE:
        raise ZeroDivisionError("the cause")
    return slow(maps, rng)
"""


def slow_campaign(folder, effect="slow", realisations=12000, table=TABLE):
    (folder / "effects.py").write_text(EFFECTS)
    table = table | {"effects": [{"code": f"effects.py:{effect}"}]}
    table["run"] = table["run"] | {"realisations": realisations}
    return write(table, folder / "c.toml")


@contextlib.contextmanager
def started(*arguments, ranks=1, pause=2e-4, afresh=False):
    if ranks == 1:
        with Forked(*arguments, "-q", variables={"PAUSE": str(pause)}) as process:
            yield process
        return
    with subprocess.Popen(
        [*command_line(ranks, afresh), *map(str, arguments), "-q"],
        env=os.environ | {"PAUSE": str(pause)},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            yield process
        finally:
            kill_tree(process.pid)


def kill_tree(pid):
    """The launcher puts its ranks in groups of their own."""
    listed = subprocess.run(["pgrep", "-P", str(pid)], capture_output=True, text=True).stdout
    for child in listed.split():
        kill_tree(int(child))
    with contextlib.suppress(ProcessLookupError):
        os.kill(pid, signal.SIGKILL)


def done(out):
    return status(out).done if (out / "campaign.json").exists() else 0


def wait_until(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return run(TABLE, tmp_path_factory.mktemp("reference"), 12000)


def assert_same_samples(out, reference):
    results = mcsim.load(out)
    assert results.realisations == results.settings["run"]["realisations"]
    for name in reference:
        assert np.array_equal(
            results[name].samples, reference[name].samples[: results.realisations]
        )


def test_any_number_of_ranks_gives_the_same_bits_and_statistics(reference, tmp_path):
    path = write(TABLE, tmp_path / "c.toml")
    for ranks in (2, 3):
        out = tmp_path / str(ranks)
        finished = command("run", path, "-o", out, "-n", 12000, ranks=ranks)
        assert finished.returncode == 0, finished.stderr
        assert finished.stderr.count(f"{ranks} ranks with 1 thread each") == 1
        assert finished.stdout.count("12,000 realisations") == 1
        assert_same_samples(out, reference)
        found, wanted = mcsim.load(out)["flat"], reference["flat"]
        np.testing.assert_allclose(found.covariance, wanted.covariance, rtol=1e-8)
        np.testing.assert_allclose(found.sigma("corrected"), wanted.sigma("corrected"), rtol=1e-4)
        np.testing.assert_allclose(found.fit("r", "exact").values, wanted.fit("r", "exact").values)


def test_twenty_kills_on_changing_rank_counts_change_no_bit(reference, tmp_path):
    path, out, rng = slow_campaign(tmp_path), tmp_path / "out", np.random.default_rng(0)

    def activity():
        return sorted(map(str, [*out.glob("setup/*"), *out.glob("blocks/*/*")]))

    for kill in range(20):
        # The first few come in the set-up, the last few in the reduction, the rest among blocks.
        reducing, before = kill >= 17, (activity(), set(out.glob(".partial.*")))
        pause = 0 if reducing else 2e-3
        ranks = {1: 2, 4: 3, 14: 3, 16: 2, 18: 2}.get(kill, 1)
        with started("run", path, "-o", out, ranks=ranks, pause=pause) as process:
            if reducing:
                wait_until(lambda old=before[1]: set(out.glob(".partial.*")) - old, process)
            else:
                wait_until(lambda old=before[0]: activity() != old, process)
            time.sleep(rng.uniform(0, 0.03 if reducing else 0.2))
            assert process.poll() is None
        assert reducing or done(out) < 12000
    assert command("run", path, "-o", out, ranks=2).returncode == 0
    assert_same_samples(out, reference)
    assert not list(out.glob("**/.partial.*"))


def test_shards_side_by_side_and_a_run_started_twice_spoil_nothing(reference, tmp_path):
    path, out = slow_campaign(tmp_path, realisations=3000), tmp_path / "out"
    with contextlib.ExitStack() as stack:
        shards = ["0/3", "1/3", "2/3", "1/3"]
        running = [
            stack.enter_context(started("run", path, "-o", out, "--shard", s)) for s in shards
        ]
        assert [process.wait(120) for process in running] == [0] * 4
    assert command("reduce", out, ranks=2).returncode == 0
    assert_same_samples(out, reference)


@pytest.mark.parametrize(
    ("number", "ranks"), [(signal.SIGUSR1, 2), (signal.SIGTERM, 1), (signal.SIGINT, 1)]
)
def test_a_signal_stops_with_75_and_the_run_resumes(number, ranks, reference, tmp_path):
    path, out = slow_campaign(tmp_path, realisations=6000), tmp_path / "out"
    with_set_up_of(reference, out)
    with started("run", path, "-o", out, ranks=ranks, pause=4e-3, afresh=True) as process:
        wait_until(lambda: done(out), process)
        # Looking does no harm while the run writes.
        so_far = mcsim.reduce(out, quiet=True)
        assert np.array_equal(so_far["best"].samples, reference["best"].samples[so_far.index])
        assert status(out).running
        process.send_signal(number)
        assert process.wait(60) == 75
        assert process.stderr.read().count("stopped early") == 1
    assert 0 < done(out) < 6000
    run(path, out)
    assert_same_samples(out, reference)


def test_a_slow_rank_is_helped_by_the_others_on_its_node(reference, tmp_path):
    path, out = slow_campaign(tmp_path, "slow_on_rank_one", 5120), tmp_path / "out"
    with_set_up_of(reference, out)
    assert command("run", path, "-o", out, ranks=2).returncode == 0
    assert_same_samples(out, reference)
    fast, slow = (log.read_bytes().count(b"mcsimblk") for log in sorted(out.glob("blocks/*/*")))
    assert fast > slow


def test_one_ranks_failure_ends_all_with_its_cause(tmp_path):
    plain = campaign(flat={"kind": "pcl", "bands": 3, "models": []})
    path = slow_campaign(tmp_path, "fail_on_rank_one", 10**6, plain)
    failed = command("run", path, "-o", tmp_path / "out", ranks=2, variables={"PAUSE": "1e-3"})
    assert failed.returncode not in (0, 75)
    assert "rank 1" in failed.stderr
    assert "ZeroDivisionError: the cause" in failed.stderr


@pytest.mark.parametrize(
    ("setting", "ranks"),
    [("sky.nsdie=8", 3), ("mask.source=no.fits", 2), ("estimators.flat.purify_b=true", 2)],
)
def test_bad_input_is_reported_once(setting, ranks, tmp_path):
    path = write(TABLE, tmp_path / "c.toml")
    refused = command("run", path, "-o", tmp_path / "out", "--set", setting, ranks=ranks)
    assert refused.returncode == 2
    assert refused.stderr.count("mcsim: ") == 1
    assert "Traceback" not in refused.stderr


def test_copies_of_rank_zero_are_detected(tmp_path):
    path, copies = write(TABLE, tmp_path / "c.toml"), {"SLURM_STEP_NUM_TASKS": "4"}
    refused = command("run", path, "-o", tmp_path / "out", variables=copies)
    assert refused.returncode == 2
    assert "each takes itself for rank 0 of 1" in refused.stderr
    assert "--mpi=pmi2" in refused.stderr


def test_with_no_mpi_library_it_runs_as_one_rank(reference, tmp_path):
    path, absent = write(TABLE, tmp_path / "c.toml"), {"MPI4PY_LIBMPI": str(tmp_path / "none.so")}
    assert command("run", path, "-o", tmp_path / "out", variables=absent).returncode == 0
    assert_same_samples(tmp_path / "out", reference)
