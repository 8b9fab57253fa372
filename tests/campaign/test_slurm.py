"""Scripts for SLURM, and jobs in a real one where a sandbox command for it is at hand."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from campaigns import MCSIM, campaign, run, write

import mcsim
from mcsim.cli.main import main
from mcsim.parallel import slurm

SANDBOX = Path(
    os.environ.get("MCSIM_TEST_SLURM", Path(__file__).parents[3] / "shared" / "slurm-sandbox")
)
TABLE = campaign(run={"realisations": 6000}, flat={"kind": "pcl", "bands": 3, "models": []})


@pytest.fixture(scope="module")
def in_slurm():
    if not SANDBOX.exists() or os.geteuid():
        pytest.skip("needs root, and MCSIM_TEST_SLURM: a command that runs another in a SLURM")

    def shell(script, folder):
        script = f'set -e; mcsim() {{ {shlex.join(MCSIM)} "$@"; }}\n{script}'
        done = subprocess.run(
            [SANDBOX, "bash", "-c", script], cwd=folder, capture_output=True, text=True, timeout=280
        )
        if done.returncode == 125:
            pytest.skip(f"SLURM does not start here: {done.stderr[-200:]}")
        logs = "".join(path.read_text() for path in folder.glob("*/slurm/*.out"))
        assert done.returncode == 0, done.stderr + logs
        return logs

    return shell


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return run(TABLE, tmp_path_factory.mktemp("reference"))["flat"].samples


@pytest.mark.parametrize("options", ["--ranks 2", "--shards 3 --setup-ranks 1"])
def test_a_submitted_campaign_runs_to_the_end(options, in_slurm, reference, tmp_path):
    name = "it's a $HOME <script>"
    write(TABLE, tmp_path / f"{name}.toml")
    extra = "--partition main --time 30 --preamble 'echo loaded modules' --wait"
    logs = in_slurm(f"mcsim submit {shlex.quote(name)}.toml {options} {extra}", tmp_path)
    assert "loaded modules" in logs
    assert ("2 ranks" in logs) == (options == "--ranks 2")
    assert np.array_equal(mcsim.load(tmp_path / f"{name}.out")["flat"].samples, reference)


def test_a_submitted_sweep_runs_in_shards_of_two_ranks(in_slurm, reference, tmp_path):
    write(TABLE | {"sweep": {"sky.r": [0, 0.5]}}, tmp_path / "c.toml")
    logs = in_slurm("mcsim submit c.toml --sweep -n 60 --shards 2 --ranks 2 --wait", tmp_path)
    assert logs.count("2 ranks with") == 2 and "Which is best, for flat? variant 0" in logs
    assert np.array_equal(mcsim.load(tmp_path / "c.sweep" / "1")["flat"].samples, reference[:60])
    assert (tmp_path / "c.sweep" / "report.html").exists()


@pytest.mark.parametrize(("options", "job"), [("--ranks 2", "1"), ("--shards 2", "1_1")])
def test_a_signalled_job_requeues_itself_and_finishes(options, job, in_slurm, reference, tmp_path):
    (tmp_path / "slow.py").write_text(
        "import os, time\n"
        "def slow(maps, rng):\n"
        "    time.sleep(0 if os.path.exists(__file__ + '.hurry') else 0.005)\n"
        "    return maps\n"
    )
    write(TABLE | {"effects": [{"code": "slow.py:slow"}]}, tmp_path / "c.toml")
    script = f"""
        mcsim submit c.toml {options}
        until [ "$(ls c.out/blocks/*/* 2>/dev/null | wc -l)" = 2 ]; do sleep 0.1; done
        scancel --batch --signal=USR1 {job}
        until grep -q "stopped early" c.out/slurm/*.out; do sleep 0.1; done
        touch slow.py.hurry
        while [ -n "$(squeue -h)" ]; do sleep 0.2; done
    """
    logs = in_slurm(script, tmp_path)
    assert logs.count("stopped early") == logs.count("realisations are already stored") == 1
    assert np.array_equal(mcsim.load(tmp_path / "c.out")["flat"].samples, reference)


def test_a_dry_run_needs_no_slurm_and_keeps_text_as_text(tmp_path, capsys, monkeypatch):
    path = write(TABLE, tmp_path / 'a "b"\n$(touch hacked) <script>.toml')
    flags = ["--set", "estimators.flat.flat_in=Dl", "-n", "50", "--sbatch", "mem=4G", "--dry-run"]
    monkeypatch.chdir(tmp_path)
    assert main(["submit", str(path), "-o", "x y", *flags]) == 0
    script = capsys.readouterr().out
    assert "#SBATCH --mem=4G\n" in script
    shown = subprocess.run(
        ["bash", "-c", f"srun() {{ printf '%s\\0' \"$@\"; }}\n{script}"],
        capture_output=True,
        text=True,
    )
    arguments = shown.stdout.split("\0")[3:-1]
    assert arguments[:7] == [
        sys.executable,
        "-m",
        "mcsim",
        "run",
        str(path),
        "-o",
        f"{tmp_path}/x y",
    ]
    assert arguments[7:] == ["--set=estimators.flat.flat_in=Dl", "-n", "50"]
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--account", "a\nrm -r x"], "cannot go into a SLURM script"),
        (["--time", "soon"], "--time: 'soon'"),
        (["--set", "sky.nside=7"], "power of two"),
        (["--nodes", "2", "--ranks-per-node", "4", "--ranks", "9"], "only 8 of the 9 ranks"),
        (["--budget", "--setup-ranks", "2"], "--setup-ranks does not apply"),
        ([], "there is no sbatch here"),
    ],
)
def test_refusals(flags, message, tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    path = write(TABLE, tmp_path / "c.toml")
    assert main(["submit", str(path), "-o", str(tmp_path / "out"), *flags]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("limit", "seconds"), [("3", 60), ("1:30", 30), ("0:06:00", 120), ("0-0:03", 60), ("2-0", 180)]
)
def test_a_short_job_is_warned_in_its_last_third(limit, seconds):
    assert slurm._warning_seconds([f"--time={limit}"]) == seconds


def test_failed_shards_are_named_and_too_many_are_explained(in_slurm, tmp_path):
    write(TABLE, tmp_path / "c.toml")
    script = """
        ! mcsim submit c.toml --shards 3 --wait 2>failed \\
            --preamble 'test "$SLURM_ARRAY_TASK_ID" = 1 && exit 1'
        ! mcsim submit c.toml --shards 5000 2>many
    """
    in_slurm(script + "true", tmp_path)
    assert "failed in 1 shard: 1." in (tmp_path / "failed").read_text()
    assert "MaxArraySize is 1001" in (tmp_path / "many").read_text()


def test_a_job_that_gets_no_further_ends(in_slurm, tmp_path):
    (tmp_path / "slow.py").write_text(
        "import pathlib, time\n"
        "def slow(maps, rng):\n"
        "    if pathlib.Path(__file__ + '.once').exists():\n"
        "        pathlib.Path(__file__ + '.stuck').touch()\n"
        "        time.sleep(0.1)\n"
        "    pathlib.Path(__file__ + '.once').touch()\n"
        "    return maps\n"
    )
    write(TABLE | {"effects": [{"code": "slow.py:slow"}]}, tmp_path / "c.toml")
    script = """
        mcsim submit c.toml
        for stops in 1 2; do
            until [ -e slow.py.stuck ]; do sleep 0.1; done
            scancel --batch --signal=USR1 1
            until [ "$(grep -c 'stopped early' c.out/slurm/*.out)" = $stops ]; do sleep 0.1; done
            rm slow.py.stuck
        done
        while [ -n "$(squeue -h)" ]; do sleep 0.2; done
    """
    assert in_slurm(script, tmp_path).count("one step is longer than the time limit") == 1


def test_in_an_interactive_shell_it_is_one_rank_unless_launched(in_slurm, tmp_path):
    write(TABLE, tmp_path / "c.toml")
    line = shlex.join([*MCSIM, "run", "c.toml", "-n", "10"])
    (tmp_path / "typed.sh").write_text(
        '[ "$SLURM_PROCID" = 0 ] || exit 0\n'
        f"{line} -o plain 2>plain.log\n"
        f"srun --overlap --mpi=pmi2 -n 2 {line} -o launched 2>launched.log\n"
        "true\n"
    )
    in_slurm("script -qec 'srun -n 2 --mpi=pmi2 --pty bash typed.sh' /dev/null", tmp_path)
    assert "1 rank with" in (tmp_path / "plain.log").read_text()
    assert "2 ranks with" in (tmp_path / "launched.log").read_text()


def test_the_users_options_win_and_the_reduce_has_its_own_size(tmp_path):
    request = slurm.Request(64, 1, 10, "pmi2", ["--nodes=4", "--no-requeue", "--mem=4G"], [])
    shards, reduce = slurm.scripts(tmp_path / "c.toml", tmp_path, [], request).values()
    assert "--requeue" not in shards
    assert "scontrol requeue" not in shards
    assert all(f"#SBATCH --{one}\n" in reduce for one in ("ntasks=1", "nodes=1", "mem=4G"))
    assert "--nodes=4" not in reduce


def submitted(tmp_path, capsys, *flags):
    """The scripts that `mcsim submit` would submit."""
    path = write(TABLE, tmp_path / "c.toml")
    line = ["submit", str(path), "-o", str(tmp_path / "out"), "--mpi=pmi2", "--dry-run", *flags]
    assert main(line) == 0
    return capsys.readouterr().out.split("#!/bin/bash\n")[1:]


def test_each_job_gets_the_nodes_that_its_ranks_and_threads_need(tmp_path, capsys):
    flags = "--nodes 100 --ranks-per-node 16 --threads 8 --setup-ranks 40 --shards 2 -n 70"
    scripts = submitted(tmp_path, capsys, *flags.split())
    names = "nodes", "ntasks", "ntasks-per-node", "cpus-per-task"
    sizes = [[int(re.search(rf"H --{name}=(.*)", text)[1]) for name in names] for text in scripts]
    assert sizes == [[3, 40, 16, 8], [100, 1600, 16, 8], [1, 1, 1, 8]]
    assert re.search(r"mcsim run .* -n 70 --setup-only &", scripts[0])


@pytest.mark.parametrize(
    ("status", "nodes_answer", "requeues"),
    [(137, False, True), (137, True, False), (75, True, True), (2, False, False)],
)
def test_a_job_requeues_after_a_lost_node_but_not_for_ever(
    status, nodes_answer, requeues, tmp_path, capsys, monkeypatch
):
    (script,) = submitted(tmp_path, capsys)
    srun = tmp_path / "srun"
    srun.write_text(
        f'#!/bin/sh\n[ "$1" = --overlap ] && exit {int(not nodes_answer)}\n'
        f'echo "started with $SLURM_EXPORT_ENV"; exit {status}\n'
    )
    srun.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")

    def attempt(restarts):
        job = f"SLURM_JOB_ID=7 SLURM_JOB_NUM_NODES=3 SLURM_RESTART_COUNT={restarts}"
        line = ["bash", "-c", f'scontrol() {{ echo "$@"; }}; {job}\n{script}']
        return subprocess.run(line, capture_output=True, text=True)

    assert attempt(0).stdout == "started with ALL\n" + ("requeue 7\n" if requeues else "")
    if requeues:
        assert ["requeue" in attempt(n).stdout for n in range(1, 7)] == [True] * 5 + [False]
        assert "restarted 5 times" in attempt(7).stderr
        (tmp_path / "out" / "blocks").mkdir()
        (tmp_path / "out" / "blocks" / "new.log").touch()
        assert "requeue" in attempt(8).stdout


def test_the_setup_job_leaves_only_the_skies_to_the_run(tmp_path):
    fit = {"fit": {"likelihood": ["gaussian", "pixel"], "ell": [2, 5]}}
    table = campaign(4, flat={"kind": "pcl", "models": ["exact"]}, low={"kind": "qml"}) | fit
    path, out = write(table, tmp_path / "c.toml"), tmp_path / "out"
    assert main(["run", str(path), "-o", str(out), "-q", "--setup-only"]) == 0
    assert not (out / "blocks").exists()
    stored = {*out.glob("setup/*")}
    run(path, out)
    assert [new.name[:10] for new in {*out.glob("setup/*")} - stored] == ["pixel-fits"]
