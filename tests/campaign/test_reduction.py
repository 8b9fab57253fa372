"""No verdict waits for the samples, no shard reads another's, and large samples are stored once."""

import json
import mmap
import os
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from campaigns import MPIEXEC, campaign, run, with_set_up_of
from forked import warm_mcsim
from hypothesis import given
from hypothesis import strategies as st
from refusals import refused

import mcsim
from mcsim.cli.main import main
from mcsim.inference.likelihood import Whitener
from mcsim.parallel.team import Team
from mcsim.report.sample_charts import convergence
from mcsim.store import blocks
from mcsim.store.sharing import SharedMatrices
from mcsim.store.writing import ResultsWriter
from mcsim.verdicts.advice import advise
from mcsim.verdicts.checks import verdict
from mcsim.verdicts.fitting import MainFit

pytestmark = pytest.mark.usefixtures("rough_aliasing")

CHECKS = [
    {"estimator": "flat", "model": model, "quantity": quantity, "tolerance": 0.2, **part}
    for model in ("exact", "corrected")
    for quantity in ("amplitude", "chi_squared")
    for part in ({}, {"spectra": ["EE", "BB"], "ell": [4, 8]})
]
TABLE = campaign(
    nside=4,
    run={"realisations": 700, "control_variates": True},
    checks=CHECKS,
    flat={"kind": "pcl", "bands": 2, "models": ["exact", "corrected"]},
    tapered={"kind": "pcl", "bands": 2, "apodise": {"method": "C2", "radius_deg": 40}},
    best={"kind": "hybrid", "inputs": ["flat", "tapered"]},
) | {"fit": {}}


@pytest.fixture(scope="module")
def ordinary(tmp_path_factory):
    return run(TABLE, tmp_path_factory.mktemp("ordinary"))


@pytest.fixture
def out(ordinary, tmp_path):
    return Path(shutil.copytree(ordinary.path.parent, tmp_path / "out"))


@pytest.fixture
def all_are_large(monkeypatch):
    monkeypatch.setattr("mcsim.costs.storage.MOST_BYTES_OF_SAMPLES_IN_RESULTS", 0)


@pytest.fixture
def large(all_are_large, out):
    mcsim.reduce(out, quiet=True)
    return out


def test_ordinary_results_stand_alone(ordinary, tmp_path):
    alone = shutil.copy(ordinary.path, tmp_path)
    assert np.array_equal(mcsim.load(alone)["best"].samples, ordinary["best"].samples)
    with h5py.File(alone) as file:
        assert file["estimators/best/samples"].shape == (700, *ordinary["best"].mean.shape)
        assert len(file["index"]) == len(file["sky/input_spectra"]) == 700
        assert "blocks" not in file


def test_large_samples_are_read_from_the_blocks_wherever_the_folder_goes(large, ordinary):
    results = mcsim.load(large.rename(large.with_name("moved")))
    with h5py.File(results.path) as file:
        assert not any("samples" in group for group in file["estimators"].values())
    assert np.array_equal(results.index, ordinary.index)
    assert results.summary().splitlines()[1:] == ordinary.summary().splitlines()[1:]
    for name, wanted in ordinary.items():
        assert np.array_equal(results[name].samples, wanted.samples)
        for rows in (slice(250, 520, 7), slice(-3, None), slice(5, 5)):
            assert np.array_equal(results[name].rows(rows), wanted.rows(rows))
    between = [one.cross_covariance("flat", "best") for one in (results, ordinary)]
    assert np.array_equal(*between)


def test_large_samples_may_have_gaps_and_be_extended(all_are_large, ordinary, tmp_path, capsys):
    mcsim.run_shard(TABLE, with_set_up_of(ordinary, tmp_path), 0, 2, quiet=True)
    partial = mcsim.reduce(tmp_path, quiet=True)
    assert "Keep that folder beside results.h5" in capsys.readouterr().err
    assert partial.unfinished
    assert partial.index.tolist() == [*range(256), *range(512, 700)]
    assert np.array_equal(partial["best"].samples, ordinary["best"].samples[partial.index])
    assert np.array_equal(run(TABLE, tmp_path, 800)["best"].samples[:700], ordinary["best"].samples)


def test_without_their_blocks_large_results_keep_all_but_the_samples(large, ordinary):
    shutil.rmtree(large / "blocks")
    results = mcsim.load(large)
    assert results.verdicts == ordinary.verdicts
    assert results["best"].advice == ordinary["best"].advice
    assert np.array_equal(results["flat"].fit("r").values, ordinary["flat"].fit("r").values)
    assert mcsim.write_report(large).exists()
    with refused("lost blocks", "blocks/"):
        results["flat"].samples  # noqa: B018
    with refused("lost blocks", "700 realisations"):
        mcsim.reduce(large, quiet=True)
    assert mcsim.load(large).realisations == 700


def test_a_summary_and_a_plot_make_do_with_the_skies_before_a_lost_log(
    all_are_large, ordinary, tmp_path, capsys
):
    table = {key: value for key, value in TABLE.items() if key != "fit"}
    run(table, with_set_up_of(ordinary, tmp_path), 1024)
    (first,) = tmp_path.glob("blocks/*/*.log")
    run(table, tmp_path, 1100)
    (second,) = set(tmp_path.glob("blocks/*/*.log")) - {first}
    second.unlink()
    record = mcsim.reduce(tmp_path, quiet=True)._stored.record("flat")
    assert record.realisations == 1100
    assert len(MainFit.of(record).fit.values) == 1024
    assert 700 < convergence(record).panels[0].series[-1].x[-1] <= 1024
    first.unlink()
    assert main(["status", str(tmp_path)]) == 0
    assert "1100 realisations, but their files in blocks/ are gone" in capsys.readouterr().out


def test_a_block_that_is_damaged_later_is_refused_and_then_made_again(large, ordinary):
    (log,) = large.glob("blocks/*/*.log")
    data = bytearray(log.read_bytes())
    data[1000] ^= 1
    log.write_bytes(data)
    with refused("lost blocks", log.name):
        mcsim.load(large)["best"].samples  # noqa: B018
    assert np.array_equal(run(TABLE, large)["best"].samples, ordinary["best"].samples)


def test_the_verdicts_exist_before_a_sample_is_copied(ordinary, out, monkeypatch):
    seen, copy = [], ResultsWriter.copy_samples

    def look_and_copy(*arguments):
        seen.append(json.loads((out / "verdicts.json").read_text()))
        copy(*arguments)

    (out / "verdicts.json").unlink()
    monkeypatch.setattr(ResultsWriter, "copy_samples", look_and_copy)
    mcsim.reduce(out, quiet=True)
    assert seen == [ordinary.verdicts]


def test_a_slow_reduce_keeps_the_results_of_a_run_that_ends_meanwhile(
    ordinary, tmp_path, monkeypatch
):
    mcsim.run_shard(TABLE, with_set_up_of(ordinary, tmp_path), 0, 2, quiet=True)
    copy = ResultsWriter.copy_samples

    def copy_slowly(*arguments):
        shutil.copy(ordinary.path, tmp_path)
        copy(*arguments)

    monkeypatch.setattr(ResultsWriter, "copy_samples", copy_slowly)
    assert mcsim.reduce(tmp_path, quiet=True).realisations == 700
    assert json.loads((tmp_path / "verdicts.json").read_text()) == ordinary.verdicts


@pytest.mark.parametrize("noise_maps", [False, True])
def test_the_stored_sums_give_the_verdicts_that_the_samples_do(noise_maps, ordinary, tmp_path):
    results = ordinary
    if noise_maps:
        maps = np.random.default_rng(0).normal(size=(30, 3, 192)) * [[20], [0.2], [0.2]]
        noise = {"sigma_t_uk": 20, "sigma_p_uk": 0.2, "maps": {"file": maps, "count": 30}}
        table = campaign(4, noise, checks=CHECKS[:4], flat={"kind": "pcl", "bands": 2})
        results = run(table, tmp_path, 700)
    record = results._stored.record("flat")
    assert (len(record.amplitudes), len(record.chi_squared_in_part)) == (
        (2, 1) if noise_maps else (4, 2)
    )
    assert (record.noise_maps == 30) == noise_maps
    plain = replace(record, amplitudes={}, chi_squared_in_part={})
    for check in results._stored.checks:
        stored, read = verdict(check, record), verdict(check, plain)
        for key in ("deviation", "uncertainty"):
            assert stored.pop(key) == pytest.approx(read.pop(key), rel=1e-8)
        assert stored == read
    assert advise(record) == advise(plain)


@pytest.mark.skipif(not Path(MPIEXEC).exists(), reason="the mpich extra is absent")
def test_a_rank_that_alone_cannot_fit_its_skies_ends_the_reduction(out):
    before = (
        "from mcsim.base.errors import InputError\n"
        "from mcsim.parallel import launcher, team\n"
        "from mcsim.verdicts.fitting import BandFit\n"
        "team._PATIENCE_S = 0\n"
        "def refuse(*arguments): raise InputError('this host cannot read the prediction')\n"
        "if launcher.rank() == 1: BandFit.under = refuse\n"
    )
    line = [MPIEXEC, "-n", "2", *warm_mcsim(before), "reduce", out]
    done = subprocess.run(line, capture_output=True, text=True, timeout=120)
    assert "rank 1: this host cannot read" in done.stderr
    assert len(mcsim.load(out)["flat"].fit("r", model="exact").values) == 700


def test_a_shard_reads_only_its_own_blocks_and_opens_no_log_of_another(
    ordinary, out, tmp_path, monkeypatch
):
    sharded = with_set_up_of(ordinary, tmp_path / "sharded")
    for shard in range(3):
        mcsim.run_shard(TABLE, sharded, shard, 3, quiet=True)
    reads, pread = [], os.pread

    def counting(file, size, offset):
        reads.append((os.fstat(file).st_ino, size))
        return pread(file, size, offset)

    monkeypatch.setattr(os, "pread", counting)
    mcsim.run_shard(TABLE, out, 1, 3, quiet=True)
    (log,) = out.glob("blocks/*/*.log")
    assert sum(size for _, size in reads) == pytest.approx(log.stat().st_size * 256 / 700, rel=0.01)
    reads.clear()
    mcsim.run_shard(TABLE, sharded, 1, 3, quiet=True)
    (own,) = sharded.glob("blocks/*/*-shard1of3.log")
    assert {inode for inode, _ in reads} == {own.stat().st_ino}


SHARDS = st.integers(1, 12).flatmap(
    lambda n: st.builds(blocks.Shard, st.integers(0, n), st.just(n))
)


@given(SHARDS, SHARDS)
def test_a_shard_skips_a_log_only_if_it_can_hold_none_of_its_blocks(reader, writer):
    numbers = np.arange(reader.shards * writer.shards)
    log = str(blocks.Log(Path("out"), 0, writer)._path)
    assert reader.may_be_in(log) == (reader.has(numbers) & writer.has(numbers)).any()


def test_a_large_factor_reaches_the_ranks_as_a_mapped_file(tmp_path):
    team, rng = Team(), np.random.default_rng(0)
    team.size = 2
    rows = rng.normal(size=(500, 400))
    covariance = rows.T @ rows
    with SharedMatrices(tmp_path, team) as shared:
        whitener = shared.once(lambda: Whitener.of(covariance))
        assert np.array_equal(shared.once(lambda: np.arange(3)), [0, 1, 2])
        assert len(list(tmp_path.iterdir())) == 1
        wanted = np.vecdot(rows, np.linalg.solve(covariance, rows.T).T)
        assert np.allclose(whitener.chi_squared(rows), wanted)
        owner = whitener.factor
        while isinstance(owner, np.ndarray):
            owner = owner.base.obj if isinstance(owner.base, memoryview) else owner.base
        assert isinstance(owner, mmap.mmap)
    assert not list(tmp_path.iterdir())
