"""Sweeps: their variants, the set-up that those share, and the answer."""

import itertools
import json
import resource
import shutil

import healpy as hp
import numpy as np
import pytest
from campaigns import campaign, command, run, write
from hypothesis import given
from hypothesis import strategies as st
from refusals import refused

import mcsim
from mcsim.base.errors import Stopped
from mcsim.campaign import running
from mcsim.cli.main import main
from mcsim.config.sweep import Sweep
from mcsim.store.stored_cache import StoredCache

FLAT = {"kind": "pcl", "bands": 3, "spectra": ["BB"], "models": ["exact"]}
RADIUS, DEPTH = "estimators.flat.apodise.radius_deg", "noise.depth_p_uk_arcmin"


def swept(lines, nside=4, **keys):
    flat = FLAT | {"apodise": {"method": "C2", "radius_deg": 40}} | keys
    return campaign(nside, noise={"depth_p_uk_arcmin": 20}, flat=flat) | {"sweep": lines}


def sweep(table, out, **options):
    return mcsim.sweep(table, out, quiet=True, **options)


GRID = swept({RADIUS: [30, 50], DEPTH: [20, 200]}) | {"fit": {"parameters": ["r"]}}


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    out = tmp_path_factory.mktemp("grid")
    return out, sweep(GRID, out, realisations=200)


def test_each_variant_has_the_samples_of_a_lone_run_and_the_last_key_is_fastest(grid, tmp_path):
    out, comparison = grid
    table = comparison.table()
    assert table.dtype.names == (
        *("variant", RADIUS, DEPTH, "estimator"),
        *("sigma", "measured_sigma", "bias", "bias_error"),
    )
    first = mcsim.load(out / "0")["flat"].fit("r")
    for row, (radius, depth) in zip(table, itertools.product([30, 50], [20, 200]), strict=True):
        assert (row[RADIUS], row[DEPTH], row.estimator) == (radius, depth, "flat")
        lone = run(GRID, tmp_path / str(row.variant), 200, **{RADIUS: radius, DEPTH: depth})["flat"]
        assert np.array_equal(mcsim.load(out / str(row.variant))["flat"].samples, lone.samples)
        fit = lone.fit("r")
        shifts = fit.values - first.values
        wanted = fit.sigma, fit.values.std(ddof=1), shifts.mean(), shifts.std(ddof=1) / 200**0.5
        np.testing.assert_allclose(list(row)[-4:], wanted, atol=1e-15)


def test_the_answer_names_the_best_variant_and_the_page_plots_each_key(grid, tmp_path):
    _, comparison = grid
    table, (side,) = comparison.table(), comparison.sides
    best = table.measured_sigma.argmin()
    assert side.conclusion[0].startswith(f"variant {best}")
    places = [row[1] for row in comparison.ranking(side.numbers).rows]
    assert places[best] == "best" and places[1] == places[3] == "loses"
    by_radius, by_depth = comparison.charts(side.numbers)
    assert [len(chart.panels[0].series) for chart in (by_radius, by_depth)] == [4, 4]
    line = by_depth.panels[0].series[2]
    assert line.x.tolist() == [20, 200] and "50" in line.label
    np.testing.assert_allclose(line.y, table.measured_sigma[2:])
    page = comparison.write_page(tmp_path / "page.html").read_text()
    assert by_radius.title in page and by_depth.title in page


def test_a_sweep_of_r_makes_each_coupling_and_taper_once(tmp_path, monkeypatch):
    made, make = [], StoredCache._make
    monkeypatch.setattr(
        StoredCache, "_make", lambda cache, steps: (made.append(steps[0].label), make(cache, steps))
    )
    table = sweep(swept({"sky.r": np.linspace(0, 0.4, 5)}), tmp_path, realisations=8).table()
    assert table["sky.r"].tolist() == np.linspace(0, 0.4, 5).tolist()
    for label in ("mask", "weights", "PCL coupling", "PCL decoupling", "PCL noise"):
        assert made.count(label) == 1, label

    # A variant is an ordinary folder, and needs none of the others.
    made.clear()
    alone = shutil.copytree(tmp_path / "4", tmp_path / "copies" / "of" / "one")
    assert run(swept({}), alone, 16, **{"sky.r": 0.4}).realisations == 16
    assert not made


def test_a_stopped_sweep_resumes_and_a_finished_variant_is_not_redone(grid, tmp_path, monkeypatch):
    reduced, reduce_blocks = [], running.reduce_blocks

    def stopping_at_the_third(out, *arguments):
        reduced.append(out.name)
        if reduced == ["0", "1", "2"]:
            raise Stopped
        reduce_blocks(out, *arguments)

    monkeypatch.setattr(running, "reduce_blocks", stopping_at_the_third)
    with pytest.raises(Stopped):
        sweep(GRID, tmp_path, realisations=200)
    so_far = mcsim.compare(tmp_path)
    assert so_far.table().variant.tolist() == [0, 1] and "variants 2 and 3" in so_far.notes[0]
    assert np.array_equal(sweep(GRID, tmp_path, realisations=200).table(), grid[1].table())
    assert reduced == ["0", "1", "2", "2", "3"]
    sweep(GRID | {"checks": [{"tolerance": 0.5}]}, tmp_path)
    assert mcsim.load(tmp_path / "0").verdicts


def test_the_commands_share_a_sweep_among_ranks_and_shards(grid, tmp_path, capsys):
    path, out = write(GRID, tmp_path / "grid.toml"), tmp_path / "out"
    done = command("sweep", path, "-o", out, "-n", 200, "--shard", "1/2", ranks=2)
    assert done.returncode == 0, done.stderr
    assert main(["status", str(out)]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert ["200 of 200" in line for line in lines] == [False, True, False, True]
    assert main(["sweep", str(path), "-o", str(out), "-n", "200", "-q"]) == 0
    assert "Which is best, for flat? variant" in capsys.readouterr().out
    assert (out / "report.html").exists()
    assert np.array_equal(mcsim.compare(out).table(), grid[1].table())
    for arguments in (["run", path, "-o", out], ["check", out], ["sweep", path, "-o", out / "0"]):
        assert main(list(map(str, arguments))) == 2
        assert "sweep" in capsys.readouterr().err


def test_a_submitted_sweep_ends_with_a_job_that_compares(tmp_path, capsys):
    path = str(write(GRID, tmp_path / "grid.toml"))
    assert main(["submit", path, "--sweep", "--shards", "2", "--predict", "--dry-run"]) == 0
    scripts = capsys.readouterr().out
    assert f"-m mcsim sweep {path} " in scripts and "--predict --shard" in scripts
    assert "-m mcsim compare " in scripts and "grid.sweep" in scripts


def test_masks_may_be_files_arrays_or_none_and_keys_may_change_together(tmp_path):
    z = hp.pix2vec(4, np.arange(192))[2]
    hp.write_map(tmp_path / "cut.fits", (np.abs(z) > 0.2).astype(float))
    masks = [None, str(tmp_path / "cut.fits"), np.abs(z) > 0.4]
    lines = {"mask": masks, "sky.r, sky.a_lens": [[0, 1], [0.1, 0.5]]}
    comparison = sweep(swept(lines, apodise=None), tmp_path / "out", predict=True)
    table = comparison.table()
    assert table["sky.a_lens"].tolist() == [1, 0.5] * 3 and len(set(table["mask"])) == 3
    assert np.isnan([table.measured_sigma, table.bias, table.bias_error]).all()
    assert (np.diff(table.sigma[::2]) > 0).all()
    fractions = [mcsim.load(tmp_path / "out" / name).sky.sky_fraction for name in "024"]
    assert fractions == [1, np.mean(np.abs(z) > 0.2), np.mean(np.abs(z) > 0.4)]
    by_mask, _ = comparison.charts(comparison.sides[0].numbers)
    assert by_mask.ticks[0] == "unset" and by_mask.ticks[1].endswith("cut.fits")


def test_forecasts_with_different_models_are_not_ranked_together(tmp_path):
    lines = {"estimators.flat.models": [["exact"], ["narrow_kernel"]], DEPTH: [20, 200]}
    comparison = sweep(swept(lines, nside=8, lmin=5), tmp_path, predict=True)
    (side,) = comparison.sides
    ranked = {model: [entry.number for entry in of] for model, of in side.numbers.rankings.items()}
    assert ranked == {"exact": [0, 1], "narrow_kernel": [2, 3]}
    assert "not ranked together" in side.conclusion[0]


def test_a_removed_key_that_repeats_another_variant_is_pointed_out(tmp_path):
    comparison = sweep(swept({"mask.source": ["galactic", ""]}), tmp_path, predict=True)
    assert any("variant 1 repeat" in note for note in comparison.notes)


def test_variants_that_cannot_be_ranked_are_still_listed(tmp_path):
    lines = {"estimators.flat.spectra": [["TT"], ["EE"]]}
    comparison = sweep(swept(lines), tmp_path, predict=True)
    assert comparison.sides[0].conclusion[0] == "They cannot be ranked"
    assert "not ranked" in str(comparison) and len(comparison.table()) == 2
    assert mcsim.write_report(tmp_path).exists()


@pytest.mark.parametrize(
    ("lines", "kind", "named"),
    [
        ({}, "missing key", "[sweep]"),
        ({"sky.r": [0]}, "missing key", "two or more"),
        ({"sky.r": 0.1}, "bad value", "sky.r"),
        ({"sky.r": "0, 0.1"}, "bad value", "list"),
        ({"sky.rr": [0, 1]}, "unknown key", "variant 0"),
        ({"sky.nside": [4, 5]}, "bad value", "variant 1 (sky.nside = 5)"),
        ({"mask.source": ["galactic", "nowhere.fits"]}, "unreadable file", "variant 1"),
        ({"sky.r, sky.a_lens": [[0, 1], [0]]}, "bad value", "2 values"),
        ({"sky.r": [0, 1], "sky.r, run.seed": [[0, 1]]}, "conflicting keys", "twice"),
        ({"run.realisations": [5, 6]}, "conflicting keys", "run.realisations"),
        ({"run.seed": range(10**12)}, "too many variants", "500"),
        ({key: range(30) for key in ("run.seed", "sky.r")}, "too many variants", "30 x 30"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_work(lines, kind, named, tmp_path):
    with refused(kind, named):
        sweep(swept(lines), tmp_path / "out", realisations=4)
    assert not (tmp_path / "out").exists()


def test_values_that_would_renumber_the_variants_are_refused_and_others_are_added(grid, tmp_path):
    out = shutil.copytree(grid[0], tmp_path / "out")
    stored = (out / "sweep.json").read_text()
    with refused("another campaign", "first list"):
        sweep(GRID | {"sweep": {RADIUS: [30, 50], DEPTH: [20, 200, 400]}}, out)
    assert (out / "sweep.json").read_text() == stored
    longer = GRID | {"sweep": {RADIUS: [30, 50, 60], DEPTH: [20, 200]}}
    assert np.array_equal(sweep(longer, out, realisations=200).table()[:4], grid[1].table())
    (out / "sweep.json").write_text(json.dumps({"sweep": 1}))
    with refused("damaged file", "mcsim sweep"):
        mcsim.compare(out)
    assert len(sweep(longer, out).table()) == 6


def test_a_variant_that_fails_in_its_set_up_is_named_and_can_be_removed(tmp_path):
    def tapers(radii):
        return swept({DEPTH: [20, 200], RADIUS: radii}, nside=8, purify_b=True, models=[])

    with pytest.raises(mcsim.InputError, match=r"variant 1 \(.*purify_b"):
        sweep(tapers([70, 1]), tmp_path, realisations=4)
    finished = (tmp_path / "0" / "results.h5").stat().st_mtime_ns
    assert sweep(tapers([70]), tmp_path, realisations=4).table()[DEPTH].tolist() == [20, 200]
    assert (tmp_path / "0" / "results.h5").stat().st_mtime_ns == finished


def test_a_changed_sweep_that_stops_shows_no_old_result_as_a_new_one(tmp_path, monkeypatch):
    def stopping_at_the_third(campaign, out, predict=running.predict, **options):
        if out.name == "2":
            raise Stopped
        predict(campaign, out, **options)

    assert "also differ" not in str(sweep(swept({DEPTH: [20, 30, 40]}), tmp_path, predict=True))
    monkeypatch.setattr(running, "predict", stopping_at_the_third)
    with pytest.raises(Stopped):
        sweep(swept({DEPTH: [20, 30, 40]}), tmp_path, predict=True, overrides={"sky.r": 0.1})
    assert "also differ in sky.r," in mcsim.compare(tmp_path).notes[0]
    with pytest.raises(Stopped):
        sweep(swept({DEPTH: [20, 30, 400]}), tmp_path, predict=True)
    assert mcsim.compare(tmp_path).table()[DEPTH].tolist() == [20, 30]


def test_a_low_limit_on_open_files_is_raised(grid):
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    try:
        resource.setrlimit(resource.RLIMIT_NOFILE, (1000, limits[1]))
        mcsim.compare(grid[0])
        assert resource.getrlimit(resource.RLIMIT_NOFILE)[0] > 1000
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_a_plan_counts_the_variants_even_if_it_is_of_one_variant(tmp_path, capsys):
    assert main(["plan", str(write(GRID, tmp_path / "grid.toml")), "--set", f"{DEPTH}=200"]) == 0
    assert "Its 4 variants" in capsys.readouterr().out


@given(st.lists(st.lists(st.integers(), min_size=2, max_size=4), min_size=1, max_size=4))
def test_the_variants_are_every_combination_whether_or_not_the_keys_are_quoted(lists):
    quoted = {f"table.key{number}": values for number, values in enumerate(lists)}
    nested = {"table": {key.removeprefix("table."): values for key, values in quoted.items()}}
    wanted = [dict(zip(quoted, values, strict=True)) for values in itertools.product(*lists)]
    for lines in (quoted, nested):
        assert Sweep.of({"sweep": lines}, {}).variants() == wanted
    overrides = {f'sweep."{key}"': values for key, values in quoted.items()}
    assert Sweep.of({}, overrides).variants() == wanted
