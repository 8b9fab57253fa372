"""Write report.html, with the conclusions at the top and expandable details below."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import tomli_w

from mcsim.base.arrays import Array
from mcsim.covariance import MEASURED
from mcsim.inference.judging import FEWEST_REALISATIONS
from mcsim.report import (
    answers,
    band_charts,
    check_words,
    description,
    effects,
    figures,
    sample_charts,
    summary,
    templating,
)
from mcsim.report.band_charts import BandCharts, autos_first
from mcsim.report.band_table import BandTable
from mcsim.report.display import Table
from mcsim.sphere.labels import fields_in, named
from mcsim.store.reading import ResultsFile
from mcsim.verdicts.advice import WorstBand, advise, right_and_wrong, worst_bias
from mcsim.verdicts.checks import as_expected, has_failed
from mcsim.verdicts.consistency import IMPROBABLE
from mcsim.verdicts.labels import band_in_words, kind_of
from mcsim.verdicts.parameters import PIXEL, Fit
from mcsim.verdicts.record import Record

_MOST_SHOWN = 9  # the most channels with a map, and the most spectra that are compared or printed
_ROOM_FOR_SPECTRA = 5.5e6  # the most characters of HTML for the charts of the spectra
_MOST_TABULATED = 12_000  # the most band powers in the tables of all the estimators together
_MOST_WITH_PICTURES = 8  # the most estimators that get pictures


def write_report(results: ResultsFile) -> Path:
    """Write report.html beside the results, and return its path."""
    all_charts = [BandCharts(results, record) for record in results.records]
    room = _ROOM_FOR_SPECTRA / len(all_charts)
    pictured = sorted(results.records, key=lambda record: record.is_null_test)[:_MOST_WITH_PICTURES]
    return templating.write(
        results.path.with_name("report.html"),
        "report.html.jinja",
        results=results,
        title=description.title(results),
        extent=description.extent(results),
        answers=answers.answers(results),
        withheld_line=answers.withheld_bands(results),
        campaign=tomli_w.dumps(results.settings_table),
        advise=advise,
        advice_sentence=answers.advice_sentence,
        as_expected=as_expected,
        any_failed=any(map(has_failed, results.verdicts)),
        count_as_expected=sum(map(as_expected, results.verdicts)),
        across=answers.table(results.records, results.ranking),
        observation=None if results.command == "judge" else _observation(results),
        estimators=[
            (charts.estimator, charts, SpectrumGrid.of(charts, room)) for charts in all_charts
        ],
        band_table=partial(BandTable.of, most=_MOST_TABULATED // len(all_charts)),
        most_printed=_MOST_SHOWN,
        errors=[band_charts.errors(all_charts, name) for name in _compared(results.records)],
        pictured=pictured,
        plots=figures,
        samples=sample_charts,
        checks=check_words,
        summary=summary,
        fit_table=_fit_table,
        effects=effects,
    )


def _observation(results: ResultsFile) -> dict[str, Any]:
    """Return the words on the sky, the table of the instrument, and the channels that get a map."""
    channels = results.sky.channels
    return {
        "sky": description.sky(results.settings, results.sky.r),
        "instrument": description.instrument(results),
        "geometry": description.geometry(results),
        "channels": channels[:: -(-len(channels) // _MOST_SHOWN) or 1],
    }


def _compared(estimators: Sequence[Record]) -> list[str]:
    """Return the names of the spectra for which the report compares the estimators.

    If there are many spectra, only a few are returned, and auto-spectra are preferred.
    """
    compared = [record for record in estimators if not (record.is_null_test or record.is_external)]
    names = [name for record in compared for name in record.spectra]
    spectra = named(dict.fromkeys(names))
    if len(spectra) > _MOST_SHOWN:
        spectra = tuple(spectrum for spectrum in spectra if spectrum.is_auto) or spectra
        spectra = tuple(sorted(spectra, key=lambda spectrum: spectrum.first.kind))
    return [spectrum.name for spectrum in spectra[:_MOST_SHOWN]]


def _fit_table(estimator: Record, is_map: bool) -> Table:
    """Return a table of the fits, with a row for each parameter, covariance and likelihood."""
    header = ["parameter: covariance, likelihood", "the campaign's value", "σ predicted"]
    if is_map:
        header += ["best fit", "68% of the posterior"]
    else:
        header += ["σ measured", "mean fit", "68% interval covers"]

    def row(label: str, fit: Fit) -> list[str]:
        cells = [f"{fit.parameter}: {label}", f"{fit.truth:.4g}", f"{fit.sigma:.3g}"]
        failed = f"; {fit.failures:,} did not converge" if fit.failures else ""
        if is_map:
            span = "on the edge of its prior" if fit.on_edge[0] else "–"
            if fit.posterior is not None and not fit.on_edge[0]:
                span = "{:.4g} to {:.4g}".format(*fit.interval())
            return [*cells, f"{fit.values[0]:.4g}{failed}", span]
        if len(fit.values) < FEWEST_REALISATIONS:
            return [*cells, "–", "–", "–"]
        error = fit.measured_sigma / estimator.independent_fits(fit) ** 0.5
        mean = f"{fit.values.mean():.4g} ± {error:.1g}"
        is_tested = estimator.models or fit.likelihood == PIXEL
        covers = f"{fit.coverage:.1%}" if is_tested else "not tested"
        return [*cells, f"{fit.measured_sigma:.3g}", mean, covers + failed]

    fits = sample_charts.every_fit(estimator)
    return Table(header, [row(*pair) for by_label in fits.values() for pair in by_label.items()])


State = Literal["holds", "fails", "undecided"]

_FEWEST_DRAWN = 6
_VERDICTS = {"holds": "right", "fails": "wrong", "undecided": "undecided"}


@dataclass(frozen=True)
class Cell:
    """One spectrum's cell in the report's grid of spectra.

    `text` is the short text in the cell, `verdict` says in a word what the cell's colour means, and
    `words` explains both.
    """

    spectrum: str
    state: State = "undecided"
    text: str = "·"
    verdict: str = ""
    words: str = ""
    concern: float = 0.0  # larger for a spectrum that is further off


@dataclass(frozen=True)
class SpectrumGrid:
    """A grid in the report with a cell for each spectrum. A click on a cell shows its charts.

    Each of `lines` is a label, and a dict from the number of a column to the index of the spectrum
    that lies there. `drawn` holds the charts of as many spectra as the page has room for, by the
    index of the spectrum, with the worst first.
    """

    model: str | None  # the covariance model whose sigma the cells show
    cells: list[Cell]
    columns: list[str]
    lines: list[tuple[str, dict[int, int]]]
    drawn: dict[int, str]

    @classmethod
    def of(cls, charts: BandCharts, room: float) -> "SpectrumGrid":
        """Build the report's table of clickable spectra for one estimator, with their charts.

        `room` is about how many characters of HTML the charts may take up.
        """
        result, advised = charts.estimator, advise(charts.estimator).model
        model = result.default_model if advised == MEASURED else advised
        if charts.results.command == "estimate":
            cells = _cells_of_map(result)
        elif result.realisations >= FEWEST_REALISATIONS:
            cells = _cells_of_simulations(result, model)
        else:
            cells = [Cell(name, text=kind_of(name)) for name in result.spectra]
        drawn: dict[int, str] = {}
        has_ratios = len(result.models) > (0 if charts.is_simulated else 1)
        for row in sorted(autos_first(result), key=lambda row: -cells[row].concern):
            if room < 0 and len(drawn) >= _FEWEST_DRAWN:
                break
            name = result.spectra[row]
            text = templating.draw(charts.spectrum(name))
            text += templating.draw(charts.sigma_ratio(name)) if has_ratios else ""
            text += templating.draw(charts.effects(name)) if result.terms else ""
            drawn[row], room = text, room - len(text)
        return cls(model, cells, *_layout(result), drawn)

    @property
    def has_worst(self) -> bool:
        return any(cell.concern for cell in self.cells)

    @cached_property
    def places(self) -> dict[int, int]:
        """For the index of each spectrum that is drawn, its place in the order from the worst."""
        return {row: place for place, row in enumerate(self.drawn)}

    @property
    def table(self) -> Table:
        """The grid as a table to save, with a row for each spectrum."""
        rows = [[cell.spectrum, cell.verdict, cell.words] for cell in self.cells]
        return Table(["spectrum", "verdict", "finding"], rows)


def _layout(result: Record) -> tuple[list[str], list[tuple[str, dict[int, int]]]]:
    """Return the `columns` and `lines` of a `SpectrumGrid`.

    There is a column and a line for each field. Another pipeline's spectra have no known fields.
    The part of such a name before any colon gives its column, and the rest gives its line.
    """
    if result.is_external:
        kinds = list(dict.fromkeys(map(kind_of, result.spectra)))
        by_rest: dict[str, dict[int, int]] = {}
        for row, name in enumerate(result.spectra):
            kind = kind_of(name)
            by_rest.setdefault(name.removeprefix(kind), {})[kinds.index(kind)] = row
        return kinds, [(rest.removeprefix(":"), rows) for rest, rows in by_rest.items()]
    spectra = named(result.spectra)
    fields = list(fields_in(spectra))
    labels = [f"{field.kind} {field.channel}".strip() for field in fields]
    lines = [(label, dict[int, int]()) for label in labels]
    for row, spectrum in enumerate(spectra):
        line, column = sorted(map(fields.index, spectrum))
        lines[line][1][column] = row
    return labels, lines


def _cells_of_simulations(result: Record, model: str | None) -> list[Cell]:
    """Return a cell for each spectrum in the report's grid of simulated spectra.

    A cell shows how far the covariance model's sigma is from the simulated sigma in the worst band.
    It shows the bias instead if the mean is biased, or if there is no covariance model.
    """
    (unbiased, biased), biases = right_and_wrong(result, None), worst_bias(result)
    right, wrong = right_and_wrong(result, model) if model else (unbiased, biased)
    ratios = zip(*result.sigma_ratio(model), strict=True) if model else ()
    worst = [WorstBand.of(*pair, result.ell, 1) for pair in ratios]

    def where(band: WorstBand) -> str:
        return band_in_words(band.ell, result.axis, "ℓ")

    def cell(row: int, name: str) -> Cell:
        bias, state = biases[row], _state(right[row] | result.absent[row], wrong[row] | biased[row])
        size = f"{bias.value:+.3f}σ ± {bias.error:.3f}σ"
        words = f"The mean is furthest off at {where(bias)}, by {size}."
        text, concern = f"{bias.value:+.2f}σ", bias.significance
        if not result.has_windows:
            words = "The mean is not tested, because its expected value is unknown."
            text, concern = "·", 0.0
        if model:
            band = worst[row]
            words = (
                f"The measured σ is furthest from the {model} model's at {where(band)}, by "
                f"{band.value - 1:+.1%} ± {band.error:.1%}. {words}"
            )
            text = text if biased[row].any() else _ratio_as_change(band.value)
            concern = max(concern, band.significance)
        verdict = "biased" if biased[row].any() else _VERDICTS[state]
        return Cell(name, state, text, verdict, words, concern + 1e6 * (state == "fails"))

    return [cell(row, name) for row, name in enumerate(result.spectra)]


def _cells_of_map(result: Record) -> list[Cell]:
    """Return cells that show each spectrum's probability to exceed, for an observed map."""
    tests = {test["spectrum"]: test for test in result.consistency}

    def cell(name: str) -> Cell:
        if result.left_out[result.position(name)].all():
            return Cell(name, verdict="withheld", words="All its bands are withheld.")
        if (test := tests.get(name, {})).get("chi_squared") is None or not result.has_windows:
            return Cell(name, text=kind_of(name), verdict="not tested")
        probability, freedom = test["probability_to_exceed"], test["freedom"]
        words = summary.chi_squared_sentence(test, "bands")
        fails = probability < IMPROBABLE / len(result.spectra)
        text = f"{probability:.2f}" if probability >= 0.005 else f"{probability:.0e}"
        state: State = "fails" if fails else "holds"
        verdict = "improbable" if fails else "consistent"
        return Cell(name, state, text, verdict, words, test["chi_squared"] / freedom)

    return [cell(name) for name in result.spectra]


def _state(right: Array, wrong: Array) -> State:
    return "fails" if wrong.any() else "holds" if right.all() else "undecided"


def _ratio_as_change(ratio: float) -> str:
    if not np.isfinite(ratio):
        return "?"
    return f"{ratio - 1:+.0%}" if ratio < 2 else f"×{min(ratio, 999):.2g}"
