"""The grid of an estimator's spectra, from which a reader goes to the charts of any one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mcsim.base.arrays import Array
from mcsim.covariance import MEASURED
from mcsim.inference.verdicts import FEWEST_REALISATIONS
from mcsim.report.band_charts import BandCharts
from mcsim.report.charts import Chart
from mcsim.results import assessment
from mcsim.results.estimator import EstimatorResult
from mcsim.sphere.labels import Field, fields_in, named

State = Literal["holds", "fails", "undecided"]

_FEWEST_DRAWN = 6
_IMPROBABLE = 0.01  # of any of a map's spectra


@dataclass(frozen=True)
class Cell:
    spectrum: str
    state: State = "undecided"
    text: str = "·"
    words: str = ""
    concern: float = 0.0  # the larger, the worse


@dataclass(frozen=True)
class Browser:
    """`drawn` has the charts of as many spectra as there was room for, from the worst on."""

    model: str | None  # whose sigma the cells judge
    fields: list[Field]
    cells: dict[tuple[Field, Field], tuple[int, Cell]]  # each with its spectrum's number
    drawn: dict[int, tuple[Cell, str]]
    has_worst: bool

    @classmethod
    def of(cls, charts: BandCharts, draw: Callable[[Chart], str], room: float) -> "Browser":
        """`room` is how many characters of the page the charts may take."""
        result, model = charts.estimator, _judged_model(charts.estimator)
        if charts.results.command == "estimate":
            cells = _of_a_map(result)
        elif result.realisations >= FEWEST_REALISATIONS:
            cells = _of_simulations(result, model)
        else:
            cells = [Cell(name) for name in result.spectra]
        spectra, drawn = named(result.spectra), dict[int, tuple[Cell, str]]()
        has_ratios = len(result.predicted) > (0 if charts.is_simulated else 1)
        for row in sorted(
            range(len(cells)), key=lambda i: (-cells[i].concern, not spectra[i].is_auto)
        ):
            if room < 0 and len(drawn) >= _FEWEST_DRAWN:
                break
            name = result.spectra[row]
            text = draw(charts.spectrum(name))
            text += draw(charts.sigma_ratio(name)) if has_ratios else ""
            drawn[row], room = (cells[row], text), room - len(text)
        fields = list(fields_in(spectra))
        places = [tuple(sorted(one, key=fields.index)) for one in spectra]
        by_place = {(a, b): pair for (a, b), pair in zip(places, enumerate(cells), strict=True)}
        return cls(model, fields, by_place, drawn, any(cell.concern for cell in cells))


def _judged_model(result: EstimatorResult) -> str | None:
    model = result.advice.model
    return result.default_model if model == MEASURED else model


def _of_simulations(result: EstimatorResult, model: str | None) -> list[Cell]:
    """A cell shows how far sigma is off in its worst band; or the mean, if that is biased."""
    (unbiased, biased), biases = assessment.shown(result, None), assessment.worst_bias(result)
    right, wrong = assessment.shown(result, model) if model else (unbiased, biased)
    ratios = zip(*result.sigma_ratio(model), strict=True) if model else ()
    worst = [assessment.Worst.of(*pair, result.ell, 1) for pair in ratios]

    def cell(row: int, name: str) -> Cell:
        bias, state = biases[row], _state(right[row], wrong[row] | biased[row])
        size = f"{bias.value:+.3f}σ ± {bias.error:.3f}σ"
        words = f"The mean is furthest off at ℓ = {bias.ell:g}, by {size}."
        text, concern = f"{bias.value:+.2f}σ", bias.significance
        if not result.has_windows:
            words, text, concern = "The mean is not judged, as no windows are stated.", "·", 0.0
        if model:
            own = worst[row]
            words = (
                f"The measured σ is furthest from the {model} model's at ℓ = {own.ell:g}, by "
                f"{own.value - 1:+.1%} ± {own.error:.1%}. {words}"
            )
            text = text if biased[row].any() else _change(own.value)
            concern = max(concern, own.significance)
        return Cell(name, state, text, words, concern + 1e6 * (state == "fails"))

    return [cell(row, name) for row, name in enumerate(result.spectra)]


def _of_a_map(result: EstimatorResult) -> list[Cell]:
    tests = {test["spectrum"]: test for test in result.consistency}

    def cell(name: str) -> Cell:
        if result.left_out[result.position(name)].all():
            return Cell(name, words="All its bands are withheld.")
        if (test := tests.get(name, {})).get("chi_squared") is None or not result.has_windows:
            return Cell(name)
        probability, freedom = test["probability_to_exceed"], test["freedom"]
        words = (
            f"χ² is {test['chi_squared']:.1f} for {freedom} bands, with a probability to exceed of "
            f"{probability:.2g}."
        )
        fails = probability < _IMPROBABLE / len(result.spectra)
        text = f"{probability:.2f}" if probability >= 0.005 else f"{probability:.0e}"
        return Cell(name, "fails" if fails else "holds", text, words, test["chi_squared"] / freedom)

    return [cell(name) for name in result.spectra]


def _state(right: Array, wrong: Array) -> State:
    return "fails" if wrong.any() else "holds" if right.all() else "undecided"


def _change(ratio: float) -> str:
    if not np.isfinite(ratio):
        return "?"
    return f"{ratio - 1:+.0%}" if ratio < 2 else f"×{min(ratio, 999):.2g}"
