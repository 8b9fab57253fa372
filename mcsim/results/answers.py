"""The three questions that a user comes with, answered in plain words."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcsim.covariance import EXACT, MEASURED
from mcsim.results.display import Table
from mcsim.results.estimator import EstimatorResult
from mcsim.results.main_fit import MainFit
from mcsim.results.parameter_fits import PIXEL
from mcsim.results.ranking import AS_GOOD, Entry, Ranking, Score
from mcsim.wording import counted, duration, joined

_HEADLINES = {
    "holds": "Yes",
    "in part": "In part",
    "fails": "Only the measured ones",
    "undecided": "Not decided yet",
    "not refuted": "As far as was tested",
    "untested": "Not tested",
}
_IMPROBABLE = 0.01
_MOST_NAMED = 4
_SURE = (EXACT, MEASURED, None)


class Answer(NamedTuple):
    question: str
    headline: str
    text: str
    state: str = "neutral"  # or that of an `Advice`


def answers(
    command: str,
    estimators: Sequence[EstimatorResult],
    ranking: Ranking,
    settings: Mapping[str, Any],
) -> list[Answer]:
    """They are about the best estimator; or the first, if none is."""
    entry = ranking.best or next(iter(ranking.entries), None)
    estimator = entry.estimator if entry else estimators[0]
    second = consistency(estimator) if command == "estimate" else choice(ranking)
    _, last_ell = settings.get("fit", {}).get("ell", (0, np.inf))
    # `estimate` has a warning of its own for the bands near the limit.
    third = parameter(entry, command, 0 if command == "estimate" else last_ell)
    return [_trust(estimator, estimators, entry), second, third]


def _trust(
    estimator: EstimatorResult, estimators: Sequence[EstimatorResult], entry: Entry | None
) -> Answer:
    advice, sentence = estimator.advice, estimator.advice.sentence
    text = f"For “{estimator.name}”, {sentence[0].lower()}{sentence[1:]}"
    headline, state = _HEADLINES[advice.state], advice.state
    whole = estimator.ell_min[0], estimator.ell_max[-1]
    if state != "undecided" and advice.ell and advice.ell != whole:
        headline += ", for ℓ {}-{}".format(*advice.ell)
    if advice.state == "fails" and advice.model != MEASURED:
        headline = "No"
    if entry and (main := entry.main) and main.miscovers and state in ("holds", "undecided"):
        headline, state = _HEADLINES["in part"], "in part"
        text += f" But the 68% interval on {main.fit.amplitude} covers {main.fit.coverage:.1%}."
    if advice.bias:
        headline, state = f"{headline}, but its mean is biased", "fails"
    if advice.state == "undecided" and advice.realisations_needed:
        text += f" About {advice.realisations_needed:,} skies would decide."
    refuted = [
        f"{model} for “{one.name}”: it fails {fault}"
        for one in [estimator, *estimators]
        for model, fault in one.advice.faults.items()
        if model != one.advice.model and one.advice.state != "fails"
    ]
    text += f" Do not use {refuted[0]}." if refuted else ""
    return Answer("Can I trust my error bars?", headline, text, state)


def choice(ranking: Ranking) -> Answer:
    question, best = "Which estimator should I use?", ranking.best
    if len(ranking.entries) < 2:
        text = "Add another to the campaign to compare them: the stored samples are kept."
        return Answer(
            question, f"“{best.estimator.name}” is the only one" if best else "None", text
        )
    if best is None:
        text = "That needs two with errors, and with the same spectra and bands or a fit."
        return Answer(question, "They cannot be ranked", text)
    scores = {one.entry.estimator.name: one for one in ranking.by_parameter or ranking.by_bands}
    what = f"σ({ranking.parameter})" if ranking.by_parameter else "σ in a typical band"
    own = scores[best.estimator.name]

    def relative(one: Score) -> str:
        ratio, noise = one.value / own.value, np.hypot(one.noise, own.noise)
        error = f" ± {ratio * noise:.2f}" * bool(ratio * noise >= 0.005)
        return f"{ratio:.2f}{error} with “{one.entry.estimator.name}”"

    others = sorted((one for one in scores.values() if one is not own), key=lambda one: one.value)
    text = f"Relative to it, {what} is {joined([*map(relative, others[:_MOST_NAMED])] or ['–'])}."
    every = [one.estimator for one in ranking.entries]
    if any(e.advice.state == "untested" and e.advice.model not in _SURE for e in every):
        text += " That rests on approximate models, which no sky has tested."
    by_bands, typical = ranking.best_by_bands, best.relative_sigma() or (0, 0)
    if by_bands and typical[0] > (1 + AS_GOOD) * (by_bands.relative_sigma() or typical)[0]:
        text += f" By σ in a typical band, “{by_bands.estimator.name}” is the best."
    text += _naming("Not compared", [one for one in every if one.name not in scores])
    text += _naming("Shown to be biased", [one for one in every if one.advice.bias])
    return Answer(question, f"Use “{best.estimator.name}”", text)


def _naming(words: str, estimators: Sequence[EstimatorResult]) -> str:
    names = [f"“{one.name}”" for one in estimators[:_MOST_NAMED]]
    names += ["more"] * (len(estimators) > _MOST_NAMED)
    return f" {words}: {joined(names)}." if names else ""


def parameter(entry: Entry | None, command: str, last_ell: float) -> Answer:
    """`last_ell` is the centre of the last band that may be fitted."""
    question = "What does it do to my parameter?"
    if entry is None or entry.main is None:
        text = 'Name it under [fit], as in parameters = ["tau"]. That keeps the stored samples.'
        if entry and entry.estimator.fit_kinds:
            text = "The fit that [fit] asks for could not be made. The tables give the reason."
        return Answer(question, "No parameter is fitted", text)
    main, fit, name = entry.main, entry.main.fit, entry.main.fit.amplitude
    text = _basis(main)
    headline = f"σ({name}) = {main.sigma:.3g}"
    if command == "estimate":
        headline, text = f"{name} = {fit.values[0]:.3g} ± {fit.sigma:.2g}", text + _of_a_map(main)
    elif main.is_tested:
        count, scatter = entry.estimator.independent_fits(fit), fit.measured_sigma
        shift, chance = (fit.values.mean() - fit.truth) / scatter, np.sqrt(0.683 * 0.317 / count)
        text += (
            f" It claims {fit.sigma:.3g}, and the fits scatter by {scatter:.3g}. Their mean lies "
            f"{shift:+z.2f}σ ± {count**-0.5:.2f}σ from the true {fit.truth:.3g}, and the 68% "
            f"interval holds that in {fit.coverage:.1%} ± {chance:.1%} of the skies."
        )
    fitted, limit = entry.estimator.ell <= last_ell, entry.estimator.trusted_lmax
    if entry.estimator.fit_kinds and entry.estimator.ell_max[fitted].max(initial=0) > limit:
        text += f" A real map needs a higher sky.lmax for the bands above ℓ = {limit}."
    failed = f"{fit.failures:,} of {counted(len(fit.values), 'fit')} did not converge"
    if not main.mostly_converged:
        return Answer(question, failed, f"{headline}. {text} Fit fewer parameters.", "fails")
    return Answer(question, headline, text + f" {failed}." * bool(fit.failures))


def _basis(main: MainFit) -> str:
    """What was fitted, to what and how."""
    estimator, others = main.estimator, main.others
    source = f"“{estimator.name}” with the {main.model} covariance"
    source += ", which is refuted" * (main.model in estimator.advice.faults)
    source += f" and the {main.fit.likelihood} likelihood" * (main.fit.likelihood != "gaussian")
    text = f"That is from {'the likelihood of the pixels' if main.model == PIXEL else source}; "
    if not estimator.fit_kinds:
        return f"{text}r alone is fitted to all of BB."
    names = joined(others) if 0 < len(others) <= 2 else f"{len(others)} other parameters"
    return text + (f"it is marginalised over {names}." if others else "all else is held fixed.")


def _of_a_map(main: MainFit) -> str:
    fit, text = main.fit, ""
    if fit.posterior is not None:
        text += " 68% of its posterior lies from {:.3g} to {:.3g}".format(*fit.interval())
        text += f", and r < {fit.upper_limit():.3g} at 95%." if fit.amplitude == "r" else "."
    if main.model != PIXEL and fit.is_far_off:
        text += f" The errors are those of {fit.truth:.3g}, so move the campaign to this fit."
    return text


def consistency(estimator: EstimatorResult) -> Answer:
    """Whether an observed map is like the campaign's skies."""
    question, (test, *_) = "Does my map fit the theory?", estimator.consistency[::-1] or [{}]
    if test.get("chi_squared") is None:
        return Answer(question, "Not tested", "That needs a covariance with an inverse.")
    probability = test["probability_to_exceed"]
    if "simulations" in test:
        probability = (test["simulations_above"] + 1) / (test["simulations"] + 1)
    basis = f" among {test['simulations']:,} simulations" if "simulations" in test else ""
    text = (
        f"χ² is {test['chi_squared']:.1f} for {test['freedom']:,} band powers of "
        f"“{estimator.name}”, with a probability to exceed of {probability:.2g}{basis}."
    )
    if test["model"] in estimator.advice.faults and "simulations" not in test:
        return Answer(question, "Not decided", f"{text} But its covariance is refuted.")
    if test.get("simulations_above") == 0:  # a few simulations cannot say how improbable
        probability = min(probability, test["probability_to_exceed"])
    if probability < _IMPROBABLE:
        return Answer(question, "No, it lies too far from it", text, "fails")
    if min(probability, test["probability_to_exceed"]) > 1 - _IMPROBABLE:
        text += " One sky in a hundred does so by chance; or its errors are too large."
        return Answer(question, "Too well", text, "in part")
    return Answer(question, "Yes", text, "holds")


def table(estimators: Sequence[EstimatorResult], ranking: Ranking) -> Table:
    """A row for each estimator, with its model, its relative errors, its parameter and its cost."""
    entries, kinds = {one.estimator.name: one for one in ranking.entries}, ranking.kinds
    fitted = [f"σ({ranking.parameter})"] * bool(ranking.parameter)
    header = ["estimator", "covariance to use", "its error bars"]
    header += [*(f"σ({kind}) over the best" for kind in kinds), *fitted, "cost on a typical core"]

    def row(one: EstimatorResult) -> list[str]:
        entry, advice = entries.get(one.name), one.advice
        relative = [entry and entry.relative_sigma(kind) for kind in kinds]
        sigma = entry and entry.main and entry.main.sigma
        return [
            one.name,
            advice.model or "none",
            advice.phrase,
            *("{:.2f}, at most {:.2f}".format(*pair) if pair else "–" for pair in relative),
            *[f"{sigma:.3g}" if sigma else "–"] * len(fitted),
            cost(one),
        ]

    return Table(header, [row(one) for one in estimators])


def cost(estimator: EstimatorResult) -> str:
    if estimator.seconds is None:
        return "–"
    each, setup = (float(f"{seconds:.2g}") for seconds in estimator.seconds)
    sky = f"{1e3 * each:g} ms" if each < 1 else duration(each)
    return f"{sky} a sky, {duration(setup)} to set up"
