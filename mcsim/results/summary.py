"""Results as text, with all their tables."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mcsim.base.errors import InputError
from mcsim.base.wording import counted
from mcsim.covariance import MEASURED
from mcsim.estimators import withheld
from mcsim.inference.scatter import FEWEST_TO_COMPARE
from mcsim.inference.sky_model import SCALED
from mcsim.inference.verdicts import HOLDS_WITHIN
from mcsim.results import assessment, checks
from mcsim.results.display import Table
from mcsim.results.estimator import EstimatorResult
from mcsim.results.fit import Fit
from mcsim.results.parameter_fits import PIXEL
from mcsim.results.stored import NO_WINDOWS
from mcsim.results.tables import MOST_OF_THE_WORST, by_kind, has_many, model_table

LEGEND = (
    "worst: the band furthest off for its uncertainty, with its l. correlations: the largest\n"
    "difference from the model, and (about what chance alone gives). holds: the longest range in\n"
    f"which every band's sigma is shown to be right within {HOLDS_WITHIN:.0%}, and where any fails."
)
_DETAILS = ("level_", "lattices")  # of what an estimator chose, which its title leaves out


def summarise(
    command: str,
    realisations: int,
    planned: int,
    estimators: Sequence[EstimatorResult],
    verdicts: Sequence[Mapping[str, Any]],
) -> str:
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
    return "\n\n".join([*sections, *([verdict_lines(verdicts)] if verdicts else [])])


def verdict_lines(verdicts: Sequence[Mapping[str, Any]]) -> str:
    lines = [f"checks: {sum(map(checks.as_expected, verdicts))} of {len(verdicts)} as expected"]
    for entry in verdicts:
        note = "" if checks.as_expected(entry) else f"  [expected: {entry['expect']}]"
        note += "  [see the remark]" * ("remark" in entry and entry["verdict"] == "agrees")
        lines.append(f"  {entry['verdict']:<10} {checks.subject(entry)}{note}")
        texts = entry.get("claim"), checks.finding(entry), entry.get("cure")
        lines += [f"{'':13}{text}" for text in texts if text]
    return "\n".join(lines)


def title(estimator: EstimatorResult) -> str:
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


def _comparison(estimator: EstimatorResult) -> Iterator[str]:
    yield title(estimator)
    if not estimator.predicted:
        yield from model_table(estimator, None).lines()
    for model in estimator.predicted:
        yield from model_table(estimator, model).lines()
        notes = *model_notes(estimator, model), *fit_lines(estimator, model)
        yield from (f"    {line}" for line in notes)
    if MEASURED not in estimator.predicted:
        measured = fit_lines(estimator, MEASURED)
        yield from (f"  with the measured covariance, {line}" for line in measured)
    yield from (f"  {line}" for line in (*fit_lines(estimator, PIXEL), *sample_notes(estimator)))


def model_notes(estimator: EstimatorResult, model: str) -> Iterator[str]:
    if negative := np.count_nonzero(estimator.variance(model) < 0):
        yield f"its variance is negative in {counted(int(negative), 'band')}, not in the ratios"
    if estimator.realisations >= FEWEST_TO_COMPARE:
        needed = assessment.realisations_to_show(estimator, model)
        independent = estimator.noise_map_numbers is None
        if needed > estimator.realisations and independent and not estimator.refutation(model):
            yield f"to show that it holds in every band takes about {needed:,} realisations"
    if not estimator.is_positive_definite(model):
        yield "not positive definite, so chi-squared cannot be tested"
    elif found := assessment.chi_squared(estimator, model):
        yield (
            f"chi-squared / {found.freedom}: mean {found.mean:.4f} ± {found.mean_error:.4f}, width "
            f"{found.width:.2f} of nominal, {found.beyond_99:.1%} beyond the 99% point"
        )
    if remark := estimator.probe_remark(model):
        yield remark


def fit_lines(estimator: EstimatorResult, model: str) -> Iterator[str]:
    """A line for each parameter and likelihood that was fitted under a model, or in pixels."""
    if not estimator.has_windows:  # the fits would take the binned theory for its expectation
        return
    for likelihood in (kind for own, kind in estimator.fit_kinds if own == model):
        try:
            fits = list(estimator.all_fits(model, likelihood).values())
        except InputError as reason:
            yield str(reason)
            continue
        refuted = model in estimator.predicted and estimator.refutation(model)
        for fit in fits:
            yield _fit_line(
                fit, model, tested=model in (*estimator.predicted, PIXEL)
            ) + "; the simulations refute that covariance" * bool(refuted)
        if remark := fits[0].edge_remark:
            yield remark
        if failed := fits[0].failures:
            yield f"{failed:,} of the {likelihood} fits did not converge, and count as misses"


def failed_fits(estimator: EstimatorResult) -> Iterator[str]:
    """The reason for each fit that was tried and could not be made."""
    for model, likelihood in estimator.fit_kinds:
        try:
            estimator.all_fits(model, likelihood)
        except InputError as reason:
            yield f"With {model}, {reason}"


def _fit_line(fit: Fit, model: str, tested: bool) -> str:
    """The skies that made a covariance cannot have `tested` it."""
    name = f"{fit.amplitude} amplitude" if fit.amplitude in SCALED else fit.amplitude
    name = f"{fit.likelihood}: " * (fit.likelihood != "gaussian") + name
    if not len(fit.values):
        return f"{name} = {fit.truth:.4g}: sigma {fit.sigma:.3g} predicted"
    if len(fit.values) == 1:
        error, basis = f"± {fit.sigma:.3g}", f", with the {model} covariance" * (model != PIXEL)
        if fit.on_edge[0]:
            error = "(on the edge of its prior)"
        elif fit.posterior is not None:
            error = "(68% of its posterior in {:.4g} to {:.4g})".format(*fit.interval())
            error += f"; r < {fit.upper_limit():.3g} at 95%" if fit.amplitude == "r" else ""
        if model != PIXEL and fit.is_far_off:
            basis += f"; those errors are for {fit.truth:.4g}, so move the campaign to this fit"
        return f"{name} = {fit.values[0]:.4g} {error}{basis}"
    line = f"{name} = {fit.values.mean():.4g} (true {fit.truth:.4g}): sigma {fit.sigma:.3g}"
    if not tested:
        return line
    line += f" predicted, {fit.measured_sigma:.3g} measured"
    return f"{line}; the 68% interval covers {fit.coverage:.1%}"


def sample_notes(estimator: EstimatorResult) -> Iterator[str]:
    if not estimator.has_windows:
        yield f"its mean is not judged: {NO_WINDOWS}"
    if buried := np.count_nonzero(estimator.buried_in_rounding()):
        yield (
            f"{counted(int(buried), 'band power')} hold only the rounding of single precision, and "
            'say nothing of any model: set run.precision = "double"'
        )
    if estimator.realisations <= estimator.expected.size + 2:
        yield (
            f"the measured covariance is stored, but tests that need its inverse cannot run on "
            f"fewer than {estimator.expected.size + 3} realisations"
        )
    if (errors := estimator.expected_error).any():
        worst = np.max(errors / np.where(estimator.sigma() > 0, estimator.sigma(), np.inf))
        yield f"probes of the windows leave {worst:.2g} sigma rms in the worst band's expectation"
    equivalent = np.median(estimator.equivalent_realisations, axis=1)
    if (np.abs(equivalent / estimator.realisations - 1) > 1e-9).any():
        kinds = by_kind(estimator.spectra).items()
        worth = ", ".join(f"{kind} {np.median(equivalent[rows]):,.0f}" for kind, rows in kinds)
        yield f"control variates: equivalent realisations for sigma, in the median band: {worth}"


def _prediction(estimator: EstimatorResult) -> Iterator[str]:
    yield title(estimator)
    for model in estimator.predicted:
        notes = [*model_notes(estimator, model), *fit_lines(estimator, model)]
        first, *others = notes or ["positive definite"]
        yield from (f"  {model}: {first}", *(f"    {line}" for line in others))


def _band_powers(estimator: EstimatorResult) -> Iterator[str]:
    model = estimator.advice.model
    errors = f"errors from {model}" if model else "no model gives errors"
    yield f"{title(estimator)}: {estimator.flat_in} in µK², {errors}"
    if has_many(estimator) or estimator.is_null_test:
        yield "  its band powers are in the results, and --table F writes them as text"
    else:
        yield from _values(estimator, model)
    bands = estimator.spectra, estimator.ell_min, estimator.ell_max
    if lost := withheld.line(*bands, estimator.left_out):
        yield f"  {lost}"
    if model and (remark := estimator.probe_remark(model)):
        yield f"  {model} is {remark}"
    if not estimator.has_windows:
        yield f"  it is not set against the theory: {NO_WINDOWS}"
    elif not estimator.is_null_test:  # those are judged together
        yield from (f"  {line}" for line in consistency_lines(estimator))
    yield from (
        f"  {line}" for own in (*estimator.predicted, PIXEL) for line in fit_lines(estimator, own)
    )
    refutations = map(estimator.refutation, estimator.predicted)
    yield from (f"  {refutation}" for refutation in refutations if refutation)


def _values(estimator: EstimatorResult, model: str | None) -> Iterator[str]:
    cells, left_out = np.char.mod("%+.4e", estimator.mean), estimator.left_out
    if model:
        cells = np.char.add(cells, np.char.mod(" ± %.1e", estimator.sigma(model)))
    cells = np.where(left_out, "–", cells)
    marked = estimator.near_band_limit & ~left_out.any(axis=0)  # by an earlier release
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


def consistency_lines(estimator: EstimatorResult) -> list[str]:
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
