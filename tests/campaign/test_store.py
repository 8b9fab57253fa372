"""Nothing that was finished is lost, and nothing that differs is mixed in."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import healpy as hp
import numpy as np
import pytest
from campaigns import campaign, run, with_set_up_of, write
from forked import Forked
from refusals import refused

import mcsim
from mcsim.store.status import status

TABLE = campaign(
    run={"precision": "single", "realisations": 1500},
    flat={"kind": "pcl", "bands": 3},
    low={"kind": "qml", "bands": 3, "compress_lmax": 10},
    best={"kind": "hybrid", "inputs": ["flat", "low"]},
)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    run(TABLE, folder)
    return folder


@pytest.fixture
def out(finished, tmp_path):
    return Path(shutil.copytree(finished, tmp_path / "out"))


def assert_same_samples(one, other):
    one, other = mcsim.load(one), mcsim.load(other)
    assert all(np.array_equal(one[name].samples, other[name].samples) for name in other)


def contents(folder, pattern="**/*"):
    files = (path for path in folder.glob(pattern) if path.is_file())
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in files}


def test_an_extended_run_equals_one_made_at_once_and_reuses_its_set_up(finished, tmp_path):
    run(TABLE, tmp_path, 1000)
    set_up = contents(tmp_path, "setup/*")
    run(TABLE, tmp_path, 1500)
    assert_same_samples(tmp_path, finished)
    assert contents(tmp_path, "setup/*") == set_up


def test_a_smaller_count_drops_no_block(out):
    assert run(TABLE, out, 300).realisations == 300
    blocks = contents(out, "blocks/*/*")
    assert run(TABLE, out, 1500).realisations == 1500
    assert contents(out, "blocks/*/*") == blocks


def test_reduce_takes_the_shards_that_are_done(finished, tmp_path):
    with_set_up_of(mcsim.load(finished), tmp_path)
    mcsim.run_shard(TABLE, tmp_path, 1, 3, quiet=True)
    partial = mcsim.reduce(tmp_path, quiet=True)
    assert status(tmp_path).done == partial.realisations == 512
    assert "unfinished" in partial.summary()
    assert np.array_equal(
        partial["best"].samples, mcsim.load(finished)["best"].samples[partial.index]
    )


@pytest.mark.parametrize("damage", ["truncated", "flipped", "flipped header"])
def test_a_damaged_block_is_named_and_redone(damage, finished, out, capsys):
    (log,) = out.glob("blocks/*/*.log")
    data = bytearray(log.read_bytes())
    if damage == "truncated":
        del data[-100:]
    else:
        starts = [found.start() for found in re.finditer(b"mcsimblk", data)]  # two for each block
        data[starts[2] + (20 if "header" in damage else 5000)] ^= 4
    log.write_bytes(data)
    run(TABLE, out)
    named = {"truncated": "block 5 ", "flipped": "block 1 ", "flipped header": "a block"}[damage]
    assert re.search(f"{named}.*damaged in {re.escape(str(log))}", capsys.readouterr().err)
    assert_same_samples(out, finished)
    (redone,) = set(out.glob("blocks/*/*.log")) - {log}
    assert redone.read_bytes().count(b"mcsimblk") == 2  # that one block, for each estimator


def test_pieces_that_a_kill_left_beside_a_finished_matrix_are_deleted(finished, tmp_path):
    with_set_up_of(mcsim.load(finished), tmp_path)
    pieces = next(tmp_path.glob("setup/exact-columns*")).with_suffix(".parts")
    pieces.mkdir()
    (pieces / "0").touch()
    mcsim.predict(TABLE, tmp_path, quiet=True)
    assert not pieces.exists()


def test_a_script_that_holds_results_and_has_a_thread_ends_cleanly(finished):
    script = f"""
import mcsim, threading
flat = mcsim.load({str(finished)!r})["flat"]
threading.Thread(target=lambda: threading.Event().wait(), daemon=True).start()
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_damaged_set_up_is_made_again(finished, out, capsys):
    for path in [*out.glob("setup/*.arrays"), *out.glob("setup/*.h5")]:
        data = bytearray(path.read_bytes())
        data[len(data) // 2] ^= 1
        path.write_bytes(data)
    shutil.rmtree(out / "blocks")
    run(TABLE, out)
    assert "is damaged, and will be made again" in capsys.readouterr().err
    assert_same_samples(out, finished)


@pytest.mark.parametrize(("limit", "kept"), [(20_000, 0), (520_000, 1280), (800_000, 1500)])
def test_a_full_disk_is_explained_and_loses_no_finished_block(limit, kept, finished, tmp_path):
    """A limit on the size of files fills the disk in the set-up, the blocks and the results."""
    restrict = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))"
    path, out = write(TABLE, tmp_path / "c.toml"), tmp_path / "c.out"
    with Forked("run", path, "-o", out, "-q", before=restrict) as process:
        assert process.wait(120) == 2
        said = process.stderr.read()
    assert "the disk is full" in said
    assert "Traceback" not in said
    assert not kept or status(out).done == kept
    run(path, out)
    assert_same_samples(out, finished)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("run.seed", 2, "run.seed was 1 and is now 2"),
        ("noise.sigma_t_uk", 3.0, "noise.sigma_t_uk was 20.0 and is now 3.0"),
        ("estimators.flat.epsilon", 1.0, "estimators.flat.epsilon was unset and is now 1.0"),
    ],
)
def test_other_settings_are_refused_by_name_and_nothing_is_touched(key, value, message, out):
    before = contents(out)
    with refused("another campaign", message):
        run(TABLE, out, **{key: value})
    assert contents(out) == before


def test_an_input_counts_by_its_contents_and_not_its_path(tmp_path):
    mask = np.ones(768)
    for name in ("one.fits", "moved.fits"):
        hp.write_map(tmp_path / name, mask)
    run(campaign(), tmp_path / "out", **{"mask.source": tmp_path / "one.fits"})
    run(campaign(), tmp_path / "out", **{"mask.source": tmp_path / "moved.fits"})
    hp.write_map(tmp_path / "one.fits", mask * (np.arange(768) > 0), overwrite=True)
    with refused("another campaign", "mask.source.file was", "SHA-256"):
        run(campaign(), tmp_path / "out", **{"mask.source": tmp_path / "one.fits"})


def test_new_checks_and_models_reuse_the_samples(out):
    blocks = contents(out, "blocks/*/*")
    checks = [{"estimator": "flat", "model": "exact", "tolerance": 0.2}]
    results = run(TABLE, out, **{"checks": checks, "estimators.best.models": ["corrected"]})
    assert results.verdicts[0]["verdict"] == "agrees"
    assert "corrected" in results["best"].predicted
    assert contents(out, "blocks/*/*") == blocks


def test_results_whose_blocks_were_deleted_are_not_replaced(finished, out):
    shutil.rmtree(out / "blocks")
    with refused("lost blocks", "would be replaced"):
        mcsim.predict(TABLE, out, quiet=True)
    (out / "campaign.json").unlink()
    with refused("lost blocks", "would be replaced"):
        run(campaign(), out)
    with refused("lost blocks", "would be replaced"):
        mcsim.estimate(TABLE, np.ones((3, 768)), out, quiet=True)
    assert_same_samples(out, finished)


def test_a_late_look_at_the_first_blocks_leaves_the_whole_results(finished, out):
    (log,) = out.glob("blocks/*/*.log")
    log.write_bytes(log.read_bytes()[:200_000])
    mcsim.reduce(out, quiet=True)
    assert_same_samples(out, finished)


def test_a_newer_format_is_refused(out):
    manifest = json.loads((out / "campaign.json").read_text())
    (out / "campaign.json").write_text(json.dumps(manifest | {"format_version": 99, "new": 1}))
    with h5py.File(out / "results.h5", "r+") as file:
        file.attrs["format_version"] = 99
    with refused("newer format", "format version 99", "Upgrade mcsim"):
        mcsim.load(out)
    # The edit has also broken the manifest's checksum, so the file may be damaged or newer.
    for action in (mcsim.reduce, status, lambda out: run(TABLE, out)):
        with refused("damaged file", "format version 99", "Upgrade mcsim"):
            action(out)


def test_samples_that_are_not_finite_are_never_stored(tmp_path):
    table = campaign(run={"precision": "single"}) | {"effects": [{"code": lambda m, rng: m * 1e38}]}
    with (
        refused("not finite", "realisation 0"),
        np.errstate(all="ignore"),
    ):
        run(table, tmp_path)
    assert status(tmp_path).done == 0
