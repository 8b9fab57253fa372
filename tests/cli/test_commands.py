import re

import numpy as np
import pytest
from campaigns import campaign, write

import mcsim
from mcsim.cli.main import main
from mcsim.config import file


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write(campaign(checks=[{"model": "exact", "tolerance": 0.15}]), tmp_path / "c.toml")

    def call(line, status=0):
        assert main(line.split()) == status
        return capsys.readouterr()

    return call


def test_run_prints_results_and_check_sets_the_exit_status(cli):
    shown = cli("run c.toml")
    assert "simulating" in shown.err
    assert "simulating" not in shown.out
    needed = re.search(r"undecided (?s:.*)run again with -n (\d+)", shown.out)[1]
    assert f"about {int(needed):,} realisations would decide" in cli("check c.out", 1).out
    cli("run c.toml -n 3000")
    assert "1 of 1 as expected" in cli("check c.out").out
    assert "done: 3000 of 3000" in cli("status c.out").out
    cli("run c.toml -n 3000 --set checks.0.expect=disagrees")
    assert "[expected: disagrees]" in cli("check c.out", 1).out


@pytest.mark.parametrize("name", ["", "hybrid"])
def test_init_prints_a_valid_campaign(name, cli, tmp_path):
    (tmp_path / "new.toml").write_text(cli(f"init {name}").out)
    assert file.read(tmp_path / "new.toml").settings.checks


def test_set_takes_toml_or_text_and_an_empty_value_removes(cli):
    cli("predict c.toml --set estimators.flat.bands=[2,5,9] --set noise.hits=uniform --set mask=")
    results = mcsim.load("c.out")
    assert list(results["flat"].ell_max) == [4, 8]
    assert results.sky.sky_fraction == results.sky.hits.max() == 1


def test_plan_spends_nothing_and_its_disk_and_realisations_are_about_right(cli, tmp_path):
    shown = cli("plan c.toml -n 20000 --ranks 2").out
    assert all(word in shown for word in ("memory per rank", "memory per node", "core-hours"))
    assert not (tmp_path / "c.out").exists()
    needed = int(re.search(r"([\d,]+)  flat: sigma", shown)[1].replace(",", ""))
    cli(f"run c.toml -n {2 * needed}")
    cli("check c.out")
    cli("run c.toml -n 20000")
    used = sum(path.stat().st_size for path in tmp_path.glob("c.out/**/*"))
    assert float(re.search(r"disk: (\S+) GB", shown)[1]) * 1e9 == pytest.approx(used, rel=0.2)


def test_export_writes_the_mean_and_its_errors(cli):
    cli("run c.toml")
    assert "with the covariance of exact" in cli("export c.out --table bands.txt").out
    cli("run c.toml -n 16 -o few")
    assert "Export with --model exact" in cli("export few --table few.txt --model simulations").err
    flat, table = mcsim.load("c.out")["flat"], np.loadtxt("bands.txt")
    np.testing.assert_allclose(table[:, 3::2].T, flat.mean)
    np.testing.assert_allclose(table[:, 4::2].T, flat.sigma("exact"))


def test_export_takes_the_last_estimator_and_names_the_advised_one(cli, tmp_path):
    keys = {"kind": "pcl", "bands": 3, "spectra": ["TT"], "models": ["exact"]}
    write(campaign(wide=keys, short=keys | {"lmax": 10}), tmp_path / "c.toml")
    assert "--estimator wide" in cli("predict c.toml").out
    shown = cli("export c.out --table bands.txt").out
    assert "expectation of short" in shown
    assert "--estimator wide" in shown
    assert "advises" not in cli("export c.out --table bands.txt --estimator short").out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run absent.toml", "absent.toml: the file cannot be read"),
        ("run c.toml -n 0", "not a whole number"),
        ("run c.toml --shard 5/3", "there is no shard 5/3"),
        ("run c.toml --set nside", "is not KEY=VALUE"),
        ("run c.toml -o c.toml", "is a file. Give a folder"),
        ("predict c.toml -o c.toml/below", "c.toml/below"),
        ("simulate c.toml --index -1 -o m.fits", "They count from 0"),
        ("simulate c.toml -o absent/m.fits", "cannot be written"),
        ("estimate c.toml a.fits b.fits -o out", "a.fits: the file cannot be read"),
        ("init hybird", "Did you mean `hybrid`"),
        *((f"{name} nowhere", "nowhere") for name in ("check", "status", "reduce", "report")),
        ("fly", "invalid choice"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(line, message, cli):
    shown = cli(line, 2)
    assert shown.out == ""
    assert message in shown.err.splitlines()[-1]
    assert shown.err.count("mcsim: ") == 1


def test_more_maps_than_splits_are_refused(cli):
    cli("simulate c.toml -o a.fits")
    assert "noise.splits is 1" in cli("estimate c.toml a.fits a.fits -o out", 2).err
