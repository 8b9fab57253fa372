import os
import shutil

import numpy as np
import pytest
from campaigns import campaign, predict, run
from matplotlib.figure import Figure

import mcsim

HOSTILE = "<script>document.title='hacked'</script> $x^{ / é"
FLAT = {"kind": "pcl", "bands": 2, "spectra": ["EE", "BB"], "models": ["exact", "corrected"]}
CHECKS = [{"estimator": HOSTILE, "model": "exact", "tolerance": 0.2, "claim": HOSTILE}]


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    out = tmp_path_factory.mktemp("report") / "<script>'a b'"
    return run(campaign(checks=CHECKS, **{HOSTILE: FLAT}) | {"fit": {}}, out, 1500)


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := os.environ.get("MCSIM_TEST_CHROMIUM") or shutil.which("chromium")):
        pytest.skip("no chromium on PATH; set MCSIM_TEST_CHROMIUM")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium)


def test_the_page_stands_alone_and_reads_well_at_any_width(results, browser):
    path, page, trouble = mcsim.write_report(results.path.parent), browser.new_page(), []
    page.on("console", lambda message: trouble.append(message.text))
    page.on("pageerror", trouble.append)
    page.on("request", lambda r: r.url.startswith(("data:", "file:")) or trouble.append(r.url))
    page.goto(path.as_uri())
    for width in (360, 1400):
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        sizes = page.evaluate("[...document.images].map(i => [i.naturalWidth, i.width, !!i.alt])")
        assert len(sizes) == 19
        assert all(natural > 500 and shown >= 320 and words for natural, shown, words in sizes)
    assert not trouble
    assert page.locator("script").count() == 0
    assert page.title() == "<script>'a b': mcsim report"
    verdict = page.locator(".verdict").first.inner_text()
    assert f"the “exact” error bars of “{HOSTILE}” are within 20%" in verdict
    assert "Agrees, as expected" in verdict


def test_it_works_for_predictions_maps_and_unfinished_runs(tmp_path):
    flat = FLAT | {"spectra": ["BB"], "models": ["scalar", "exact"]}
    bare = {"kind": "qml", "spectra": ["BB"], "models": []}
    table = campaign(
        sky={"spectra": "efstathiou2006", "r": 0.0},
        checks=[{"estimator": "flat"}],
        flat=flat,
        bare=bare,
    )
    predict(table, tmp_path / "no simulation")
    mcsim.estimate(
        table, mcsim.simulate(table, 0, quiet=True), tmp_path / "observed map", quiet=True
    )
    mcsim.run_shard(table, tmp_path / "unfinished", 0, 2, realisations=400, quiet=True)
    mcsim.reduce(tmp_path / "unfinished", quiet=True)
    run(table, tmp_path / "cannot tell", 1)
    for out in tmp_path.iterdir():
        body = mcsim.write_report(out).read_text().partition("</h1>")[2]
        assert out.name in body.partition('<h2 id="sky">')[0]


def test_plots_are_figures_of_the_stored_numbers(results):
    figure = mcsim.plots.sigma_ratio(results, HOSTILE, "BB")
    assert isinstance(figure, Figure)
    (axes,) = figure.axes
    drawn = {line.get_label(): line.get_ydata() for line in axes.lines}
    np.testing.assert_array_equal(drawn["exact"], results[HOSTILE].sigma_ratio("exact")[0][1])
    assert "µK²" in mcsim.plots.spectrum(results, HOSTILE, "EE").axes[0].get_ylabel()
    measured = mcsim.plots.correlation(results, HOSTILE).axes[0].images[0].get_array()
    np.testing.assert_allclose(measured, np.corrcoef(results[HOSTILE].samples.reshape(1500, -1).T))
