"""The report: the answers on its first screen, and the details folded below them."""

import os
from collections.abc import Sequence
from pathlib import Path

from mcsim.inference.verdicts import FEWEST_REALISATIONS
from mcsim.report import band_charts, pages, plots, sample_charts
from mcsim.report.band_charts import BandCharts
from mcsim.report.browser import Browser
from mcsim.results import answers, checks, description, summary, tables
from mcsim.results.display import Table
from mcsim.results.estimator import EstimatorResult
from mcsim.results.fit import Fit
from mcsim.results.parameter_fits import PIXEL
from mcsim.results.reader import load
from mcsim.sphere.labels import named

_MOST_SHOWN = 9  # channels, and spectra that estimators are compared in
_ROOM_FOR_SPECTRA = 5.5e6  # characters of the page
_MOST_WITH_PICTURES = 8  # estimators


def write_report(out: str | os.PathLike[str]) -> Path:
    """Write report.html beside a campaign's results, replacing any that is there.

    The page holds its own pictures and style, so it can be copied or sent alone.

    Parameters
    ----------
    out : str or path-like
        The campaign's output folder, or the results file itself.

    Returns
    -------
    Path
        The path of the report.

    Raises
    ------
    InputError
        If the results cannot be read, or the report cannot be written.
    """
    results = load(out)
    every, channels = [BandCharts(results, one) for one in results.estimators], results.sky.channels
    room = _ROOM_FOR_SPECTRA / len(every)
    pictured = sorted(results.estimators, key=lambda one: one.is_null_test)[:_MOST_WITH_PICTURES]
    return pages.write(
        results.path.with_name("report.html"),
        "report.html.jinja",
        results=results,
        across=answers.table(results.estimators, results.ranking),
        instrument=description.instrument(results.settings),
        sky=description.sky(results.settings, results.sky.r),
        estimators=[(one.estimator, one, Browser.of(one, pages.draw, room)) for one in every],
        errors=[band_charts.errors(every, name) for name in _compared(results.estimators)],
        pictured=pictured,
        channels=channels[:: -(-len(channels) // _MOST_SHOWN) or 1],
        plots=plots,
        samples=sample_charts,
        checks=checks,
        summary=summary,
        tables=tables,
        fit_table=_fit_table,
    )


def _compared(estimators: Sequence[EstimatorResult]) -> list[str]:
    """The spectra of the sky; or, of many, some of their auto-spectra."""
    names = [name for one in estimators if not one.is_null_test for name in one.spectra]
    spectra = named(dict.fromkeys(names))
    if len(spectra) > _MOST_SHOWN:
        spectra = tuple(one for one in spectra if one.is_auto) or spectra
        spectra = tuple(sorted(spectra, key=lambda one: one.first.kind))
    return [one.name for one in spectra[:_MOST_SHOWN]]


def _fit_table(estimator: EstimatorResult, is_map: bool) -> Table:
    """A row for each parameter, covariance and likelihood."""
    header = ["parameter", "covariance, likelihood", "the campaign's value", "σ claimed"]
    if is_map:
        header += ["best fit", "68% of the posterior"]
    else:
        header += ["σ measured", "mean fit", "68% interval covers"]

    def row(label: str, fit: Fit) -> list[str]:
        cells = [fit.amplitude, label, f"{fit.truth:.4g}", f"{fit.sigma:.3g}"]
        failed = f"; {fit.failures:,} did not converge" * bool(fit.failures)
        if is_map:
            span = "on the edge of its prior" if fit.on_edge[0] else "–"
            if fit.posterior is not None and not fit.on_edge[0]:
                span = "{:.4g} to {:.4g}".format(*fit.interval())
            return [*cells, f"{fit.values[0]:.4g}{failed}", span]
        if len(fit.values) < FEWEST_REALISATIONS:
            return [*cells, "–", "–", "–"]
        error = fit.measured_sigma / estimator.independent_fits(fit) ** 0.5
        mean = f"{fit.values.mean():.4g} ± {error:.1g}"
        is_tested = estimator.predicted or fit.likelihood == PIXEL
        covers = f"{fit.coverage:.1%}" if is_tested else "not tested"
        return [*cells, f"{fit.measured_sigma:.3g}", mean, covers + failed]

    fits = sample_charts.every_fit(estimator)
    return Table(header, [row(*pair) for own in fits.values() for pair in own.items()])
