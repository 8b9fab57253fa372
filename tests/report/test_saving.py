"""The files that can be saved from a page, read without a browser."""

import base64
import csv
import gzip
import io
import subprocess

import healpy as hp
import numpy as np
import pytest
from browsers import program
from bs4 import BeautifulSoup
from campaigns import campaign, predict
from hypothesis import given, settings
from hypothesis import strategies as st
from refusals import refused

import mcsim
from mcsim.grids.healpix import Healpix
from mcsim.report import band_table, maps, saving
from mcsim.report.charts import Chart, Curve, Panel
from mcsim.report.display import Table


def read(text):
    return list(csv.reader(io.StringIO(text.removeprefix("\ufeff"))))


def csv_in(element):
    packed = element.select_one("[value=csv]")["data-packed"]
    return read(gzip.decompress(base64.b64decode(packed)).decode())


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.text("=+-@\t\r\n \"',;aA1(", max_size=8), st.floats(allow_nan=False))
def test_csv_holds_no_formula_and_every_digit(text, number):
    ((cell, digits, missing),) = read(saving.as_csv([[text, number, np.nan]]))
    assert (float(digits), missing) == (number, "")
    assert " ".join(text.split()) in (cell, cell.removeprefix("'"))
    if cell.lstrip().startswith(tuple("=+-@")):
        float(cell)


def test_a_chart_saves_each_point_once_with_its_labels():
    line = Curve.numbered(0, "flat", np.arange(2), np.array([1.5, 2.5]))
    band = Curve("chance", np.array([1]), np.array([2.0]), "band", 1.0)
    panel = Panel("σ(r)", [*line.with_bars(np.array([0.5, 0.25])), band])
    chart = Chart("", [panel], "mask", ticks=["=wide", "narrow"])
    assert read(saving.as_csv(saving.numbers_of(chart))) == [
        ["quantity", "curve", "mask", "value", "lower", "upper"],
        ["σ(r)", "flat", "'=wide", "1.5", "1.0", "2.0"],
        ["σ(r)", "flat", "narrow", "2.5", "2.25", "2.75"],
        ["σ(r)", "chance", "narrow", "", "1.0", "3.0"],
    ]


def test_a_fine_map_is_saved_as_the_means_of_its_unmasked_pixels():
    nested = np.random.default_rng(0).uniform(1, 2, (12 * 32**2, 4))
    nested[0, 1:] = nested[1] = np.nan
    values = hp.reorder(nested.ravel(), n2r=True)
    header, *rows = maps.numbers(values, Healpix(64), "galactic", "µK")
    means = hp.reorder(np.ma.masked_invalid(nested).mean(axis=1).filled(np.nan), n2r=True)
    assert "nside 32" in header[0] and "µK" in header[1]
    np.testing.assert_allclose(np.array(rows)[:, 1], means, rtol=5e-4)


def test_latex_prints_users_text_as_text_and_fits_the_page(tmp_path):
    names = [r"\input{x}", "[a]", "*b", "50%&#$", "<a|b>", "{{"]
    short = Table(["name", "σ(r) in µK²"], [[name, "(-1.5 ± 0.2)e-7"] for name in names])
    rows = [
        [f"a_{row}^~λΩ", *[f"-{row}.5 ± 0.1"] * 9, "holds for ℓ 2-121 “é”"] for row in range(60)
    ]
    long = Table(["χ²", *(f"column{column}" for column in range(10))], rows)
    tables = saving.as_latex(short, r"\stop}") + saving.as_latex(long, "Dℓ")
    assert r"$(-1.5 \pm 0.2) \times 10^{-7}$" in tables
    start = r"\documentclass{article}\usepackage{longtable}\begin{document}"
    (tmp_path / "a.tex").write_text(f"{start}\n{tables}\\end{{document}}", encoding="utf-8")
    command = [program("pdflatex"), "-halt-on-error", "-interaction=nonstopmode", "a.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert log.returncode == 0 and "Overfull" not in log.stdout, log.stdout
    command = [program("pdftotext"), "-raw", "a.pdf", "-"]
    printed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    printed = "".join(printed.split())
    assert all(text in printed for text in [*names, r"\stop}", *long.header[1:], "−59.5±0.1"])


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1234.56, 12.3, "1235 ± 12"),
        (-3.21e-9, 4.5e-11, "(-3.210 ± 0.045)e-9"),
        (0.5, np.nan, "0.5"),
        (np.nan, 1, "withheld"),
    ],
)
def test_a_band_power_is_rounded_to_its_error(value, error, text):
    assert band_table._cell(value, error) == text


def test_a_page_of_many_spectra_says_what_it_leaves_out(tmp_path, monkeypatch):
    monkeypatch.setattr("mcsim.report.page._MOST_TABULATED", 24)
    monkeypatch.setattr("mcsim.report.page._ROOM_FOR_SPECTRA", 1e5)
    table = campaign(nside=4, flat={"kind": "pcl", "bands": 4, "models": ["scalar"]})
    results = predict(table | {"channels": {name: {} for name in "abcd"}}, tmp_path)
    page = BeautifulSoup(mcsim.write_report(tmp_path).read_text(), "html.parser")
    spectra = results["flat"].spectra

    assert sorted(cell["title"] for cell in page.select(".piece .cells [title]")) == sorted(spectra)
    assert 9 < len(page.select(".spectrum")) == len(page.select(".cells input")) < len(spectra)
    assert "the charts of only 9 of the\n78 spectra" in page.select_one(".browser .card").text
    powers = page.select_one(".band-powers")
    autos = {f"{kind}:{name}:{name}" for kind in ("TT", "EE", "BB") for name in "abcd"}
    assert {row[0] for row in csv_in(powers)[1:]} == autos
    assert "leave out 66 of the spectra" in powers.text


@pytest.mark.parametrize("has_expected", [True, False])
def test_the_page_of_another_pipeline_assumes_no_sky_and_no_unit(has_expected, tmp_path):
    spectra = ["xi:<a>:$b$"] * 3 + ["=gamma t"] * 2
    centres, mean = [0.5, 1.5, 9.5, 1.0, 9.5], 1e-9 * np.arange(1, 6)
    samples = np.random.default_rng(0).normal(mean, [1e-10] * 3 + [2e-10] * 2, (8000, 5))
    results = mcsim.judge(
        samples,
        {"exact": np.diag([1e-20] * 5)},
        expected=mean if has_expected else None,
        spectra=spectra,
        ell=centres,
        out=tmp_path,
    )
    page = BeautifulSoup(mcsim.write_report(tmp_path).read_text(), "html.parser")
    assert not any(words in page.text for words in ("µK", "Dℓ", "theory", "nside", " nan"))
    assert ("residual in σ" in page.text) == has_expected and page.select(".verdict")
    verdicts = {cell["title"]: cell.small.text for cell in page.select(".cells [title]")}
    assert verdicts == {"xi:<a>:$b$": "right", "=gamma t": "wrong"}

    _, *rows = csv_in(page.select_one(".band-powers"))
    assert [row[0].removeprefix("'") for row in rows] == spectra
    wanted = [centres, samples.mean(axis=0), samples.std(axis=0, ddof=1)]
    np.testing.assert_allclose(np.array(rows)[:, 1:4].astype(float).T, wanted, rtol=1e-9)
    drawn = [row[2:4] for row in csv_in(page.select_one(".spectrum")) if "mean" in row[1]]
    np.testing.assert_allclose(np.array(drawn, float).T, np.array(wanted)[:2, 3:], rtol=1e-7)
    with refused("judged folder"):
        mcsim.plots.errors(results, "=gamma t")
