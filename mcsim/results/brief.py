"""Results on one screen: the verdicts, the model for each estimator, and what to do next."""

import shlex
import textwrap
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mcsim.base.wording import counted, joined
from mcsim.covariance import EXACT
from mcsim.inference.verdicts import FEWEST_REALISATIONS
from mcsim.results import checks
from mcsim.results.answers import Answer, shifts_in_words
from mcsim.results.description import sky_used
from mcsim.results.display import Table
from mcsim.results.estimator import EstimatorResult

if TYPE_CHECKING:
    from mcsim.results.reader import Results

_MOST_ROWS, _ROWS_OF_MANY, _WIDTH = 6, 3, 100


def brief(results: "Results") -> str:
    trust, second, parameter = results.answers
    has_second = results.command == "estimate" or len(results.ranking.entries) > 1
    sections = [
        [results.extent],
        _wrapped(trust),
        _verdicts(results),
        _advice(results),
        [
            *(_wrapped(second) if has_second else []),
            *(_wrapped(parameter, ask=False) if results.ranking.parameter else []),
            *textwrap.wrap(results.withheld_line, _WIDTH, break_on_hyphens=False),
        ],
        ["next:", *steps] if (steps := [f"  {step}" for step in next_steps(results)]) else [],
    ]
    return "\n\n".join("\n".join(lines) for lines in map(list, sections) if lines)


def _wrapped(answer: Answer, ask: bool = True) -> list[str]:
    text = f"{answer.question if ask else ''} {answer.headline}. {answer.text}".strip()
    wrapper = textwrap.TextWrapper(_WIDTH, break_on_hyphens=False)
    return [line for paragraph in text.splitlines() for line in wrapper.wrap(paragraph)]


def _verdicts(results: "Results") -> Iterator[str]:
    """Of many checks, those that failed come first, and then those that are undecided."""
    if tests := results.null_tests:
        yield from str(tests).splitlines()[: 1 + (tests.verdict == "fails")]
    if results.command != "run" or not (entries := results.verdicts):
        return
    yield f"checks: {sum(map(checks.as_expected, entries))} of {len(entries)} as expected"
    shown = len(entries)
    if shown > _MOST_ROWS:
        entries = sorted(entries, key=lambda e: (not checks.has_failed(e), checks.as_expected(e)))
        shown = max(_ROWS_OF_MANY, sum(map(checks.has_failed, entries)))
    for entry in entries[:shown]:
        yield f"  {entry['verdict']:<10} {checks.subject(entry)}{_note(entry)}"
    if more := entries[shown:]:
        yield f"  and {len(more)} more, {sum(map(checks.as_expected, more))} of them as expected"


def _note(entry: Mapping[str, Any]) -> str:
    notes = [] if checks.as_expected(entry) else [f"expected: {entry['expect']}"]
    if entry["verdict"] == entry["expect"] == "disagrees":
        notes.append("as expected")
    if "remark" in entry:
        notes.append("`mcsim check` has a remark")
    return f"  [{'; '.join(notes)}]" if notes else ""


def _advice(results: "Results") -> Iterator[str]:
    """Of many estimators, those of the sky come first, and among them those in trouble."""
    estimators, shown = results.estimators, len(results.estimators)
    if shown > _MOST_ROWS:
        estimators = sorted(estimators, key=lambda one: (one.is_null_test, not _in_trouble(one)))
        shown = _ROWS_OF_MANY
    biases = {one.estimator.name: one.main.biases for one in results.ranking.entries if one.main}

    def row(estimator: EstimatorResult) -> list[str]:
        words = [estimator.advice.phrase, *shifts_in_words(biases.get(estimator.name, {}))[:1]]
        return [
            estimator.name,
            sky_used(estimator),
            estimator.advice.model or "none",
            "; ".join(words),
        ]

    table = Table(["estimator", "sky", "use", "its error bars"], [*map(row, estimators[:shown])])
    yield from (line[2:] for line in table.lines())
    if more := estimators[shown:]:
        yield f"and {len(more)} more, {sum(map(_in_trouble, more))} of them biased or refuted"


def _in_trouble(estimator: EstimatorResult) -> bool:
    return bool(estimator.advice.bias) or estimator.advice.is_refuted


def next_steps(results: "Results") -> Iterator[str]:
    """What to mend, and then the commands that show and export the results."""
    out, estimators = shlex.quote(str(results.path.parent)), results.estimators
    if results.command == "predict":
        yield "`mcsim run` into the same folder tests these errors, and reuses the set-up"
    elif results.unfinished:
        yield "`mcsim run` finishes the campaign"
    elif results.command == "run" and results.realisations < FEWEST_REALISATIONS:
        yield f"run again with a larger -n: below {FEWEST_REALISATIONS} skies nothing is tested"
    elif results.command == "run" and (needed := _realisations_needed(results)):
        yield f"run again with -n {needed}, which should decide what is undecided"
    refuted = [one for one in estimators if one.advice.is_refuted]
    if names := [e.name for e in refuted if EXACT not in e.predicted and e.kind != "custom"]:
        yield f'add "exact" to the `models` of {joined(names[:4])}; a new run keeps the samples'
    if buried := [e for e in estimators if e.realisations > 1 and e.buried_in_rounding().any()]:
        count = counted(int(buried[0].buried_in_rounding().sum()), "band power")
        yield f'set run.precision = "double": {count} of {buried[0].name} hold only rounding'
    if not results.path.exists():  # they are held in memory
        return
    yield f"mcsim report {out}  # the figures; `mcsim check` prints all the tables"
    if (best := results.ranking.best) and (model := best.estimator.advice.model):
        chosen = f"--estimator {shlex.quote(best.estimator.name)} --model {shlex.quote(model)}"
        yield f"mcsim export {out} {chosen} --table bands.txt{_or_sacc(best.estimator)}"


def _or_sacc(estimator: EstimatorResult) -> str:
    """A SACC file needs windows, and a covariance with an inverse that can be trusted."""
    advice = estimator.advice
    count = estimator.measured_on(str(advice.model))
    is_shared = estimator.noise_map_numbers is not None
    is_too_noisy = count is not None and (count <= np.sum(~estimator.left_out) + 2 or is_shared)
    is_possible = estimator.has_windows and advice.model not in advice.faults and not is_too_noisy
    return "  # or --sacc" if is_possible else ""


def _realisations_needed(results: "Results") -> int:
    """For the checks; or, if there are none, for the best estimator's model."""
    if results.verdicts:
        return max(entry.get("realisations_needed", 0) for entry in results.verdicts)
    best = results.ranking.best
    advice = (best.estimator if best else results.estimators[0]).advice
    return advice.realisations_needed or 0
