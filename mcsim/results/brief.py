"""Results on one screen: the verdicts, the model for each estimator, and what to do next."""

import shlex
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from mcsim.covariance import EXACT
from mcsim.inference.verdicts import FEWEST_REALISATIONS
from mcsim.results import checks
from mcsim.results.display import Table
from mcsim.results.estimator import EstimatorResult
from mcsim.wording import counted, joined

if TYPE_CHECKING:
    from mcsim.results.reader import Results

_MOST_CHECKS, _MOST_ESTIMATORS, _WIDTH = 8, 6, 100


def brief(results: "Results") -> str:
    estimators = results.estimators
    sections = [
        [results.extent],
        _verdicts(results),
        _advice(estimators),
        _conclusions(results),
        ["next:", *steps] if (steps := [f"  {one}" for one in next_steps(results)]) else [],
    ]
    return "\n\n".join("\n".join(lines) for lines in map(list, sections) if lines)


def _verdicts(results: "Results") -> Iterator[str]:
    if tests := results.null_tests:
        yield from str(tests).splitlines()[: 1 + (tests.verdict == "fails")]
    if results.command != "run" or not (entries := results.verdicts):
        return
    yield f"checks: {sum(map(checks.as_expected, entries))} of {len(entries)} as expected"
    if len(entries) > _MOST_CHECKS:
        entries = sorted(entries, key=checks.as_expected)
    for entry in entries[:_MOST_CHECKS]:
        yield f"  {entry['verdict']:<10} {checks.subject(entry)}{_note(entry)}"
    if more := entries[_MOST_CHECKS:]:
        yield f"  and {len(more)} more, {sum(map(checks.as_expected, more))} of them as expected"


def _note(entry: Mapping[str, Any]) -> str:
    notes = [f"expected: {entry['expect']}"] * (not checks.as_expected(entry))
    notes += ["as expected"] * (entry["verdict"] == entry["expect"] == "disagrees")
    notes += ["has a remark"] * ("remark" in entry)
    return f"  [{'; '.join(notes)}]" if notes else ""


def _advice(estimators: Sequence[EstimatorResult]) -> Iterator[str]:
    """Of many, those of the sky come first, and then those in trouble."""
    if len(estimators) > _MOST_ESTIMATORS:
        estimators = sorted(estimators, key=lambda one: (one.is_null_test, not _in_trouble(one)))
    first = estimators[:_MOST_ESTIMATORS]
    rows = [[one.name, one.advice.model or "none", one.advice.phrase] for one in first]
    yield from (line[2:] for line in Table(["estimator", "use", "its error bars"], rows).lines())
    if more := estimators[_MOST_ESTIMATORS:]:
        yield f"and {len(more)} more, {sum(map(_in_trouble, more))} of them biased or refuted"


def _in_trouble(estimator: EstimatorResult) -> bool:
    return bool(estimator.advice.bias) or estimator.advice.is_refuted


def _conclusions(results: "Results") -> Iterator[str]:
    _, second, parameter = results.answers
    if results.command == "estimate":
        yield from textwrap.wrap(f"{second.question} {second.headline}. {second.text}", _WIDTH)
    elif len(results.ranking.entries) > 1:
        yield from textwrap.wrap(f"{second.headline}. {second.text}", _WIDTH)
    if results.ranking.parameter:
        yield from textwrap.wrap(f"{parameter.headline}. {parameter.text}", _WIDTH)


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
        yield f"mcsim export {out} {chosen} --table bands.txt  # or --sacc"


def _realisations_needed(results: "Results") -> int:
    """For the checks; or, if there are none, for the best estimator's model."""
    if results.verdicts:
        return max(entry.get("realisations_needed", 0) for entry in results.verdicts)
    best = results.ranking.best
    advice = (best.estimator if best else results.estimators[0]).advice
    return advice.realisations_needed or 0
