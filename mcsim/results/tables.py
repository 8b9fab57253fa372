"""The table of a model against the simulations: by spectrum, or by kind if there are many."""

from collections.abc import Sequence

import numpy as np

from mcsim.inference import verdicts
from mcsim.results import assessment
from mcsim.results.assessment import Row, Worst
from mcsim.results.estimator import EstimatorResult
from mcsim.sphere.labels import SPECTRA, named
from mcsim.wording import MOST_LISTED

Table = tuple[Sequence[str], Sequence[Sequence[str]]]  # the header and the rows

MOST_OF_THE_WORST = 5


def has_many(estimator: EstimatorResult) -> bool:
    return len(estimator.spectra) > MOST_LISTED


def by_kind(spectra: Sequence[str]) -> dict[str, list[int]]:
    """The rows of each kind of spectrum that there is. BE counts as EB, and so on."""
    called = [one.every_name for one in named(spectra)]
    kinds = {one.name: [i for i, own in enumerate(called) if one.name in own] for one in SPECTRA}
    return {kind: rows for kind, rows in kinds.items() if rows}


def model_table(estimator: EstimatorResult, model: str | None) -> Table:
    """Many spectra get a row for each kind, and then those that are furthest off."""
    spectra, biases = estimator.spectra, assessment.worst_bias(estimator)
    rows = assessment.assess(estimator, model) if model else []

    def cells(label: str, among: list[int]) -> list[str]:
        bias = _worst([biases[i] for i in among], "+")
        return [label, bias, *(_compared(estimator, [rows[i] for i in among]) if rows else ())]

    sets = {name: [row] for row, name in enumerate(spectra)}
    if has_many(estimator):
        sets = {f"all {len(own)} {kind}": own for kind, own in by_kind(spectra).items()}
        worst = _furthest_off(biases, rows)[:MOST_OF_THE_WORST]
        sets |= {f"worst: {spectra[row]}": [row] for row in worst}
    header = ["sigma_MC/model", "worst", "correlations", "holds"] * bool(rows)
    return [model or "no model", "worst bias/sigma", *header], [cells(*one) for one in sets.items()]


def worth_showing(estimator: EstimatorResult, simulated: bool) -> list[str]:
    """All its spectra; or, of many, some auto-spectra and those that are furthest off."""
    spectra, model = estimator.spectra, estimator.default_model
    if not has_many(estimator):
        return list(spectra)
    autos = [row for row, one in enumerate(named(spectra)) if one.is_auto] or range(len(spectra))
    chosen = [autos[i] for i in np.linspace(0, len(autos) - 1, 6).round().astype(int)]
    if simulated:
        rows = assessment.assess(estimator, model) if model else []
        chosen += _furthest_off(assessment.worst_bias(estimator), rows)[:3]
    return [spectra[row] for row in sorted(set(chosen))]


def _furthest_off(biases: Sequence[Worst], rows: Sequence[Row]) -> list[int]:
    each = [biases, [row.worst_ratio for row in rows]] if rows else [biases]
    return np.argsort(-np.max([[one.significance for one in own] for own in each], axis=0)).tolist()


def _worst(several: Sequence[Worst], sign: str = "") -> str:
    worst = max(several, key=lambda one: one.significance)
    return f"{worst.value:{sign}.3f} ± {worst.error:.3f} ({worst.ell:g})"


def _compared(estimator: EstimatorResult, rows: Sequence[Row]) -> list[str]:
    """The spectra of a kind may be fully correlated, so their mean is given their mean error."""
    ratio, error = np.mean([(row.mean_ratio, row.mean_ratio_error) for row in rows], axis=0)
    gap = max(rows, key=lambda row: row.correlation_gap)
    right, wrong = np.all([r.right for r in rows], axis=0), np.any([r.wrong for r in rows], axis=0)
    if len(starts := estimator.ell_min[run := verdicts.longest_run(right)]):
        holds = f"l {starts[0]}-{estimator.ell_max[run][-1]}"
    else:
        holds = "nowhere" if wrong.all() else "undecided"
    return [
        f"{ratio:.4f} ± {error:.4f}",
        _worst([row.worst_ratio for row in rows]),
        f"{gap.correlation_gap:.3f} ({gap.correlation_noise:.3f})",
        holds,
    ]
