"""Results as text, with all their tables: what `mcsim check` and --verbose print."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcsim.base.errors import InputError
from mcsim.base.wording import MOST_LISTED, counted
from mcsim.covariance import MEASURED
from mcsim.estimators import withheld
from mcsim.estimators.withheld import ranges_in_words
from mcsim.inference import judging
from mcsim.inference.judging import HOLDS_WITHIN
from mcsim.inference.scatter import FEWEST_TO_COMPARE
from mcsim.inference.sky_model import SCALED
from mcsim.report import check_words
from mcsim.report.display import Table
from mcsim.sphere.labels import SPECTRA, named
from mcsim.store.reading import ResultsFile
from mcsim.verdicts.advice import (
    SpectrumTest,
    WorstBand,
    advise,
    assess,
    chi_squared_summary,
    realisations_to_show,
    refutation,
    worst_bias,
)
from mcsim.verdicts.checks import as_expected
from mcsim.verdicts.consistency import NullTestSet
from mcsim.verdicts.parameters import PIXEL, Fit
from mcsim.verdicts.record import NO_WINDOWS, Record

LEGEND = (
    "worst: the band furthest off for its uncertainty, with its l. correlations: the largest\n"
    "difference from the model, and (about what chance alone gives). holds: the longest range in\n"
    f"which every band's sigma is shown to be right within {HOLDS_WITHIN:.0%}, and where any fails."
)
MOST_NULL_TESTS = 10
_DETAILS = ("level_", "lattices")  # of what an estimator chose, which its title leaves out


def summarise(results: ResultsFile) -> str:
    """Return the tables of every estimator, and then the verdicts of the checks and null tests."""
    tests = results.null_tests
    return "\n".join([_tables(results), *(["", *null_test_lines(tests)] if tests else [])])


def null_test_lines(tests: NullTestSet) -> list[str]:
    """Return the verdict on the null tests, and then a line for each of the least probable."""
    return [null_test_headline(tests)] + [
        f"  {test['estimator']} {test['spectrum']}: chi-squared {test['chi_squared']:.1f} for "
        f"{test['freedom']} bands, probability to exceed {test['probability_to_exceed']:.3g}"
        for test in tests.worst_first()[:MOST_NULL_TESTS]
    ]


def null_test_headline(tests: NullTestSet) -> str:
    """Say in a sentence what the verdict on the null tests is, and what it rests on."""
    subject = f"null tests: the set of {counted(len(tests.tests), 'test')}"
    if not tests.tests:
        return "null tests: undecided, as no model gives a chi-squared. Add --simulations"
    if tests.verdict == "undecided":
        return (
            f"{subject} is undecided: a false-alarm rate of {tests.false_alarm_rate:g} needs "
            f"{math.ceil(1 / tests.false_alarm_rate) - 1:,} independent simulations, and there "
            f"are {tests.simulations:,}"
        )
    basis = f"among {tests.simulations:,} simulations"
    if not tests.simulations:
        basis = "or less, by a gamma distribution, which --simulations would replace"
    return (
        f"{subject} {tests.verdict}, with a probability of {tests.probability:.3g} {basis} "
        f"(it fails at {tests.false_alarm_rate:g})"
    )


def probe_remark(record: Record, model: str) -> str:
    """Say what error random probes leave in a model. The text is empty if they leave none."""
    error = record.probe_error(model).max()
    if not error:
        return ""
    return f"made with random probes, which leave {error:.2%} rms in the worst band's sigma"


def _tables(results: ResultsFile) -> str:
    command, estimators = results.command, results.records
    realisations, planned = results.realisations, results.settings.run.realisations
    if command == "estimate":
        return "\n\n".join("\n".join(_band_powers(estimator)) for estimator in estimators)
    heading = counted(realisations, "realisation")
    if 0 < realisations < planned:
        heading += f" of {planned:,}: the campaign is unfinished"
    if behind := [one.name for one in estimators if one.realisations < realisations]:
        heading += f"; none yet for {', '.join(behind)}, until `mcsim run` has made them all"
    numbers = next((one.noise_map_numbers for one in estimators if one.realisations), None)
    if numbers is not None:
        heading += (
            f"; they share {numbers.max() + 1:,} noise maps, which the uncertainties allow for"
        )
    sections = [heading]
    for one in estimators:
        describe = _comparison if one.realisations >= FEWEST_TO_COMPARE else _prediction
        sections.append("\n".join(describe(one)))
    sections += [LEGEND] * (realisations >= FEWEST_TO_COMPARE)
    return "\n\n".join(
        [*sections, *([verdict_lines(results.verdicts)] if results.verdicts else [])]
    )


def verdict_lines(verdicts: Sequence[Mapping[str, Any]]) -> str:
    lines = [f"checks: {sum(map(as_expected, verdicts))} of {len(verdicts)} as expected"]
    for entry in verdicts:
        note = "" if as_expected(entry) else f"  [expected: {entry['expect']}]"
        note += "  [see the remark]" * ("remark" in entry and entry["verdict"] == "agrees")
        lines.append(f"  {entry['verdict']:<10} {check_words.subject(entry)}{note}")
        texts = entry.get("claim"), check_words.finding(entry), entry.get("cure")
        lines += [f"{'':13}{text}" for text in texts if text]
    return "\n".join(lines)


def title(estimator: Record) -> str:
    bands = counted(len(estimator.ell), "band")
    span = f"{bands} over l {estimator.ell_min[0]}-{estimator.ell_max[-1]}"
    chosen = [
        f"{key} = {value:.3g}"
        for key, value in estimator.chosen.items()
        if not (key.startswith(_DETAILS) or " of " in key)
    ]
    if has_many(estimator):
        span = f"{len(estimator.spectra):,} spectra in {span}"
    kind = estimator.kind + " null test" * estimator.is_null_test
    return f"{estimator.name} ({', '.join([kind, span, *chosen])})"


def _comparison(estimator: Record) -> Iterator[str]:
    yield title(estimator)
    if not estimator.models:
        yield from model_table(estimator, None).lines()
    for model in estimator.models:
        yield from model_table(estimator, model).lines()
        notes = *model_notes(estimator, model), *fit_lines(estimator, model)
        yield from (f"    {line}" for line in notes)
    if MEASURED not in estimator.models:
        measured = fit_lines(estimator, MEASURED)
        yield from (f"  with the measured covariance, {line}" for line in measured)
    yield from (f"  {line}" for line in (*fit_lines(estimator, PIXEL), *sample_notes(estimator)))


def model_notes(estimator: Record, model: str) -> Iterator[str]:
    if negative := np.count_nonzero(estimator.variance(model) < 0):
        yield f"its variance is negative in {counted(int(negative), 'band')}, not in the ratios"
    if estimator.realisations >= FEWEST_TO_COMPARE:
        needed = realisations_to_show(estimator, model)
        independent = estimator.noise_map_numbers is None
        if needed > estimator.realisations and independent and not refutation(estimator, model):
            yield f"to show that it holds in every band takes about {needed:,} realisations"
    if not estimator.is_positive_definite(model):
        yield "not positive definite, so chi-squared cannot be tested"
    elif found := chi_squared_summary(estimator, model):
        yield (
            f"chi-squared / {found.freedom}: mean {found.mean:.4f} ± {found.mean_error:.4f}, width "
            f"{found.width:.2f} of nominal, {found.beyond_99:.1%} beyond the 99% point"
        )
    if remark := probe_remark(estimator, model):
        yield remark


def fit_lines(estimator: Record, model: str) -> Iterator[str]:
    """A line for each parameter and likelihood that was fitted under a model, or in pixels."""
    if not estimator.has_windows:  # the fits would take the binned theory for its expectation
        return
    for likelihood in (kind for own, kind in estimator.fits if own == model):
        try:
            fits = list(estimator.all_fits(model, likelihood).values())
        except InputError as reason:
            yield str(reason)
            continue
        refuted = model in estimator.models and refutation(estimator, model)
        for fit in fits:
            yield _fit_line(
                fit, model, tested=model in (*estimator.models, PIXEL)
            ) + "; the simulations refute that covariance" * bool(refuted)
        if remark := fits[0].edge_remark:
            yield remark
        if failed := fits[0].failures:
            yield f"{failed:,} of the {likelihood} fits did not converge, and count as misses"


def failed_fits(estimator: Record) -> Iterator[str]:
    """The reason for each fit that was tried and could not be made."""
    for model, likelihood in estimator.fits:
        try:
            estimator.all_fits(model, likelihood)
        except InputError as reason:
            yield f"With {model}, {reason}"


def _fit_line(fit: Fit, model: str, tested: bool) -> str:
    """The skies that made a covariance cannot have `tested` it."""
    name = f"{fit.parameter} amplitude" if fit.parameter in SCALED else fit.parameter
    name = f"{fit.likelihood}: " * (fit.likelihood != "gaussian") + name
    if not len(fit.values):
        return f"{name} = {fit.truth:.4g}: sigma {fit.sigma:.3g} predicted"
    if len(fit.values) == 1:
        error, basis = f"± {fit.sigma:.3g}", f", with the {model} covariance" * (model != PIXEL)
        if fit.on_edge[0]:
            error = "(on the edge of its prior)"
        elif fit.posterior is not None:
            error = "(68% of its posterior in {:.4g} to {:.4g})".format(*fit.interval())
            error += f"; r < {fit.upper_limit():.3g} at 95%" if fit.parameter == "r" else ""
        if model != PIXEL and fit.is_far_off:
            basis += f"; those errors are for {fit.truth:.4g}, so move the campaign to this fit"
        return f"{name} = {fit.values[0]:.4g} {error}{basis}"
    line = f"{name} = {fit.values.mean():.4g} (true {fit.truth:.4g}): sigma {fit.sigma:.3g}"
    if not tested:
        return line
    line += f" predicted, {fit.measured_sigma:.3g} measured"
    return f"{line}; the 68% interval covers {fit.coverage:.1%}"


def sample_notes(estimator: Record) -> Iterator[str]:
    if not estimator.has_windows:
        yield f"its mean is not judged: {NO_WINDOWS}"
    if buried := np.count_nonzero(estimator.buried):
        yield (
            f"{counted(int(buried), 'band power')} hold only the rounding of single precision, and "
            'say nothing of any model: set run.precision = "double"'
        )
    if estimator.realisations <= estimator.expected.size + 2:
        yield (
            f"the measured covariance is stored, but tests that need its inverse cannot run on "
            f"fewer than {estimator.expected.size + 3} realisations"
        )
    if (errors := estimator.error_of_expected).any():
        worst = np.max(errors / np.where(estimator.sigma() > 0, estimator.sigma(), np.inf))
        yield f"probes of the windows leave {worst:.2g} sigma rms in the worst band's expectation"
    equivalent = np.median(estimator.equivalent_realisations, axis=1)
    if (np.abs(equivalent / estimator.realisations - 1) > 1e-9).any():
        kinds = by_kind(estimator.spectra).items()
        worth = ", ".join(f"{kind} {np.median(equivalent[rows]):,.0f}" for kind, rows in kinds)
        yield f"control variates: equivalent realisations for sigma, in the median band: {worth}"


def _prediction(estimator: Record) -> Iterator[str]:
    yield title(estimator)
    for model in estimator.models:
        notes = [*model_notes(estimator, model), *fit_lines(estimator, model)]
        first, *others = notes or ["positive definite"]
        yield from (f"  {model}: {first}", *(f"    {line}" for line in others))


def _band_powers(estimator: Record) -> Iterator[str]:
    model = advise(estimator).model
    errors = f"errors from {model}" if model else "no model gives errors"
    yield f"{title(estimator)}: {estimator.flat_in} in µK², {errors}"
    if has_many(estimator) or estimator.is_null_test:
        yield "  its band powers are in the results, and --table F writes them as text"
    else:
        yield from _values(estimator, model)
    bands = estimator.spectra, estimator.ell_min, estimator.ell_max
    if lost := withheld.line(*bands, estimator.left_out):
        yield f"  {lost}"
    if model and (remark := probe_remark(estimator, model)):
        yield f"  {model} is {remark}"
    if not estimator.has_windows:
        yield f"  it is not set against the theory: {NO_WINDOWS}"
    elif not estimator.is_null_test:  # those are judged together
        yield from (f"  {line}" for line in consistency_lines(estimator))
    yield from (
        f"  {line}" for own in (*estimator.models, PIXEL) for line in fit_lines(estimator, own)
    )
    refutations = (refutation(estimator, name) for name in estimator.models)
    yield from (f"  {text}" for text in refutations if text)


def _values(estimator: Record, model: str | None) -> Iterator[str]:
    cells, left_out = np.char.mod("%+.4e", estimator.mean), estimator.left_out
    if model:
        cells = np.char.add(cells, np.char.mod(" ± %.1e", estimator.sigma(model)))
    cells = np.where(left_out, "–", cells)
    marked = estimator.marked_near_limit
    marked = np.zeros(len(estimator.ell), bool) if marked is None else marked
    rows = [
        [
            (f"{low}" if low == high else f"{low}-{high}") + (" *" if marked[band] else ""),
            *cells[:, band],
        ]
        for band, (low, high) in enumerate(estimator.spans)
        if not left_out[:, band].all()
    ]
    yield from Table(["l", *estimator.spectra], rows).lines()
    if marked.any():
        yield "  * near the band limit: too high, if the map has power beyond it"


def consistency_lines(estimator: Record) -> list[str]:
    """The tests of an observed map; of many, the test of all and then the least probable."""
    tests = estimator.consistency
    if not (tests and has_many(estimator)):
        return list(map(_consistency_line, tests))
    *each, whole = tests
    worst = sorted(each, key=lambda test: test.get("probability_to_exceed", 0))[:MOST_OF_THE_WORST]
    heading = (
        f"the least probable of {len(each):,}, where chance alone gives about {1 / len(each):.1g}:"
    )
    return [_consistency_line(whole), heading, *map(_consistency_line, worst)]


def _consistency_line(test: Mapping[str, Any]) -> str:
    if test["chi_squared"] is None:
        return f"{test['spectrum']}: no chi-squared: the {test['model']} covariance has no inverse"
    line = (
        f"{test['spectrum']}: chi-squared {test['chi_squared']:.1f} for {test['freedom']} bands, "
        f"probability to exceed {test['probability_to_exceed']:.3g}"
    )
    if "simulations" in test:
        line += f"; {test['simulations_above']:,} of {test['simulations']:,} simulations lie higher"
    return line


MOST_OF_THE_WORST = 5


class TableWording(NamedTuple):
    """The header of a table, and the forms of its cells."""

    header: Sequence[str]
    band: str
    correlations: str
    span: str
    symbol: str  # of the multipole


TERSE = TableWording(
    ["worst bias/sigma", "sigma_MC/model", "worst", "correlations", "holds"],
    "({:g})",
    "{:.3f} ({:.3f})",
    "l {}-{}",
    "l",
)
IN_FULL = TableWording(
    [
        "bias over σ, in the worst band",
        "measured σ over the model's, on average",
        "the same in the worst band",
        "largest error of a correlation",
        f"σ is shown to be right within {judging.HOLDS_WITHIN:.0%}",
    ],
    "at ℓ = {:g}",
    "{:.3f}; chance gives {:.3f}",
    "for ℓ {}-{}",
    "ℓ",
)


def has_many(estimator: Record) -> bool:
    return len(estimator.spectra) > MOST_LISTED


def by_kind(spectra: Sequence[str]) -> dict[str, list[int]]:
    """The rows of each kind of spectrum that there is. BE counts as EB, and so on."""
    called = [one.every_name for one in named(spectra)]
    kinds = {one.name: [i for i, own in enumerate(called) if one.name in own] for one in SPECTRA}
    return {kind: rows for kind, rows in kinds.items() if rows}


def model_table(estimator: Record, model: str | None, words: TableWording = TERSE) -> Table:
    """Many spectra get a row for each kind, and then those that are furthest off."""
    spectra, biases = estimator.spectra, worst_bias(estimator)
    rows = assess(estimator, model) if model else []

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


def _furthest_off(biases: Sequence[WorstBand], rows: Sequence[SpectrumTest]) -> list[int]:
    each = [biases, [row.worst_ratio for row in rows]] if rows else [biases]
    return np.argsort(-np.max([[one.significance for one in own] for own in each], axis=0)).tolist()


def _worst(several: Sequence[WorstBand], words: TableWording, sign: str = "") -> str:
    worst = max(several, key=lambda one: one.significance)
    return f"{worst.value:{sign}.3f} ± {worst.error:.3f} {words.band.format(worst.ell)}"


def _compared(estimator: Record, rows: Sequence[SpectrumTest], words: TableWording) -> list[str]:
    """The spectra of a kind may be fully correlated, so their mean is given their mean error."""
    ratio, error = np.mean([(row.mean_ratio, row.mean_ratio_error) for row in rows], axis=0)
    gap = max(rows, key=lambda row: row.correlation_gap)
    right, wrong = np.all([r.right for r in rows], axis=0), np.any([r.wrong for r in rows], axis=0)
    low, high, run = estimator.ell_min, estimator.ell_max, judging.longest_run(right)
    holds = [words.span.format(low[run][0], high[run][-1])] if run.stop else []
    if wrong.any():
        holds.append(f"fails {ranges_in_words(low, high, wrong, words.symbol)}")
    return [
        f"{ratio:.4f} ± {error:.4f}",
        _worst([row.worst_ratio for row in rows], words),
        words.correlations.format(gap.correlation_gap, gap.correlation_noise),
        "; ".join(holds) or "undecided",
    ]
