"""The table of a model against the simulations: by spectrum, or by kind if there are many."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcsim.base.wording import MOST_LISTED
from mcsim.estimators.withheld import ranges_in_words
from mcsim.inference import verdicts
from mcsim.results import assessment
from mcsim.results.assessment import Row, Worst
from mcsim.results.display import Table
from mcsim.results.tested import TestedResult
from mcsim.sphere.labels import SPECTRA, named

MOST_OF_THE_WORST = 5


class Words(NamedTuple):
    """The header of a table, and the forms of its cells."""

    header: Sequence[str]
    band: str
    correlations: str
    span: str
    symbol: str  # of the multipole


TERSE = Words(
    ["worst bias/sigma", "sigma_MC/model", "worst", "correlations", "holds"],
    "({:g})",
    "{:.3f} ({:.3f})",
    "l {}-{}",
    "l",
)
IN_FULL = Words(
    [
        "bias over σ, in the worst band",
        "measured σ over the model's, on average",
        "the same in the worst band",
        "largest error of a correlation",
        f"σ is shown to be right within {verdicts.HOLDS_WITHIN:.0%}",
    ],
    "at ℓ = {:g}",
    "{:.3f}; chance gives {:.3f}",
    "for ℓ {}-{}",
    "ℓ",
)


def has_many(estimator: TestedResult) -> bool:
    return len(estimator.spectra) > MOST_LISTED


def by_kind(spectra: Sequence[str]) -> dict[str, list[int]]:
    """The rows of each kind of spectrum that there is. BE counts as EB, and so on."""
    called = [one.every_name for one in named(spectra)]
    kinds = {one.name: [i for i, own in enumerate(called) if one.name in own] for one in SPECTRA}
    return {kind: rows for kind, rows in kinds.items() if rows}


def model_table(estimator: TestedResult, model: str | None, words: Words = TERSE) -> Table:
    """Many spectra get a row for each kind, and then those that are furthest off."""
    spectra, biases = estimator.spectra, assessment.worst_bias(estimator)
    rows = assessment.assess(estimator, model) if model else []

    def cells(label: str, among: list[int]) -> list[str]:
        compared = _compared(estimator, [rows[i] for i in among], words) if rows else []
        bias = _worst([biases[i] for i in among], words, "+")
        return [label, bias if estimator.has_windows else "no windows", *compared]

    sets = {name: [row] for row, name in enumerate(spectra)}
    if has_many(estimator):
        sets = {f"all {len(own)} {kind}": own for kind, own in by_kind(spectra).items()}
        worst = _furthest_off(biases, rows)[:MOST_OF_THE_WORST]
        sets |= {f"worst: {spectra[row]}": [row] for row in worst}
    corner = model or "no model" if words is TERSE else "spectrum"
    header = [corner, *(words.header if rows else words.header[:1])]
    return Table(header, [cells(*one) for one in sets.items()])


def _furthest_off(biases: Sequence[Worst], rows: Sequence[Row]) -> list[int]:
    each = [biases, [row.worst_ratio for row in rows]] if rows else [biases]
    return np.argsort(-np.max([[one.significance for one in own] for own in each], axis=0)).tolist()


def _worst(several: Sequence[Worst], words: Words, sign: str = "") -> str:
    worst = max(several, key=lambda one: one.significance)
    return f"{worst.value:{sign}.3f} ± {worst.error:.3f} {words.band.format(worst.ell)}"


def _compared(estimator: TestedResult, rows: Sequence[Row], words: Words) -> list[str]:
    """The spectra of a kind may be fully correlated, so their mean is given their mean error."""
    ratio, error = np.mean([(row.mean_ratio, row.mean_ratio_error) for row in rows], axis=0)
    gap = max(rows, key=lambda row: row.correlation_gap)
    right, wrong = np.all([r.right for r in rows], axis=0), np.any([r.wrong for r in rows], axis=0)
    low, high, run = estimator.ell_min, estimator.ell_max, verdicts.longest_run(right)
    holds = [words.span.format(low[run][0], high[run][-1])] if run.stop else []
    if wrong.any():
        holds.append(f"fails {ranges_in_words(low, high, wrong, words.symbol)}")
    return [
        f"{ratio:.4f} ± {error:.4f}",
        _worst([row.worst_ratio for row in rows], words),
        words.correlations.format(gap.correlation_gap, gap.correlation_noise),
        "; ".join(holds) or "undecided",
    ]
