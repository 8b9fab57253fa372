"""The three questions that a user comes with, answered in plain words."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcsim.covariance import MEASURED
from mcsim.results.display import Table
from mcsim.results.estimator import EstimatorResult
from mcsim.results.ranking import Entry, Ranking
from mcsim.wording import duration, joined

_HEADLINES = {
    "holds": "Yes",
    "in part": "In part",
    "fails": "Only the measured ones",
    "undecided": "Not decided yet",
    "untested": "Not tested",
}
_IMPROBABLE = 0.01
_FAR = 3  # sigmas


class Answer(NamedTuple):
    question: str
    headline: str
    text: str
    state: str = "neutral"  # or that of an `Advice`


def answers(command: str, estimators: Sequence[EstimatorResult], ranking: Ranking) -> list[Answer]:
    """They are about the best estimator; or the first, if none is."""
    entry = ranking.best or next(iter(ranking.entries), None)
    estimator = entry.estimator if entry else estimators[0]
    second = consistency(estimator) if command == "estimate" else choice(ranking)
    return [_trust(estimator, estimators, entry), second, parameter(entry, ranking, command)]


def _trust(
    estimator: EstimatorResult, estimators: Sequence[EstimatorResult], entry: Entry | None
) -> Answer:
    advice, sentence = estimator.advice, estimator.advice.sentence
    text = f"For “{estimator.name}”, {sentence[0].lower()}{sentence[1:]}"
    headline, state = _HEADLINES[advice.state], advice.state
    if advice.ell and advice.ell != (estimator.ell_min[0], estimator.ell_max[-1]):
        headline += ", for ℓ {}-{}".format(*advice.ell)
    if advice.state == "fails" and advice.model != MEASURED:
        headline = "No"
    if entry and entry.fit and entry.miscovers and advice.state in ("holds", "undecided"):
        headline, state = _HEADLINES["in part"], "in part"
        text += f" But the 68% interval on {entry.fit.amplitude} covers {entry.fit.coverage:.1%}."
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
        text = "They share too few bands. Give them the same `bands`, or add [fit]."
        return Answer(question, "They cannot be ranked", text)
    others = [one for one in ranking.entries if one is not best]
    if ranking.is_by_parameter and (own := best.parameter_sigma):
        what, ratios = f"σ({ranking.parameter})", [(o.parameter_sigma or 0) / own for o in others]
    else:
        what, (own, _) = "σ in a typical band", best.relative_sigma() or (1.0, 1.0)
        ratios = [(one.relative_sigma() or [0])[0] / own for one in others]
    ranked = sorted((r, one.estimator.name) for r, one in zip(ratios, others, strict=True) if r)
    listed = joined([f"{ratio:.2f} with “{name}”" for ratio, name in ranked[:4]] or [""])
    text = f"Relative to it, {what} is {listed}." if ranked else "No other has a band in common."
    if (other := ranking.best_by_bands) and other is not best:
        text += f" By σ in a typical band, “{other.estimator.name}” is the best."
    if biased := [f"“{one.estimator.name}”" for one in others if one.estimator.advice.bias]:
        text += f" Shown to be biased: {', '.join(biased[:4])}."
    return Answer(question, f"Use “{best.estimator.name}”", text)


def parameter(entry: Entry | None, ranking: Ranking, command: str) -> Answer:
    question = "What does it do to my parameter?"
    if entry is None or entry.fit is None:
        text = "Name it in the `parameters` of [fit]. That keeps the stored samples."
        if entry and entry.estimator.fit_kinds:
            text = "The fit that [fit] asks for could not be made. The tables give the reason."
        return Answer(question, "No parameter is fitted", text)
    fit, name = entry.fit, entry.fit.amplitude
    source = "the pixels" if fit.likelihood == "pixel" else f"the {entry.fit_model} covariance"
    text = f"That is for “{entry.estimator.name}” with {source}"
    text += "." if entry.estimator.fit_kinds else ", and r alone fitted to all of BB."
    if command == "estimate":
        headline = f"{name} = {fit.values[0]:.3g} ± {fit.sigma:.2g}"
        if fit.posterior is not None:
            text += " 68% of its posterior lies from {:.3g} to {:.3g}".format(*fit.interval())
            text += f", and r < {fit.upper_limit():.3g} at 95%." if name == "r" else "."
        if fit.likelihood != "pixel" and abs(fit.values[0] - fit.truth) > _FAR * fit.sigma:
            text += f" The errors are those of {fit.truth:.3g}, so move the campaign to this fit."
        return Answer(question, headline, text)
    if entry.is_fit_tested:
        count, scatter = len(fit.values), fit.measured_sigma
        shift, chance = (fit.values.mean() - fit.truth) / scatter, np.sqrt(0.683 * 0.317 / count)
        text += (
            f" It claims {fit.sigma:.3g}, and the fits scatter by {scatter:.3g}. Their mean lies "
            f"{shift:+.2f}σ ± {count**-0.5:.2f}σ from the true {fit.truth:.3g}, and the 68% "
            f"interval holds that in {fit.coverage:.1%} ± {chance:.1%} of the skies."
        )
    if failed := int(np.sum(~fit.converged)):
        text += f" {failed:,} of the fits did not converge."
    return Answer(question, f"σ({name}) = {entry.parameter_sigma:.3g}", text)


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
    if test.get("simulations_above") == 0:  # a few simulations cannot say how improbable
        probability = min(probability, test["probability_to_exceed"])
    if probability < _IMPROBABLE:
        return Answer(question, "No, it lies too far from it", text, "fails")
    if test["probability_to_exceed"] > 1 - _IMPROBABLE:
        return Answer(question, "Too well: are its errors too large?", text, "in part")
    return Answer(question, "Yes", text, "holds")


def table(estimators: Sequence[EstimatorResult], ranking: Ranking) -> Table:
    """A row for each estimator, with its model, its relative errors, its parameter and its cost."""
    entries, kinds = {one.estimator.name: one for one in ranking.entries}, ranking.kinds
    fitted = [f"σ({ranking.parameter})"] * bool(ranking.parameter)
    header = ["estimator", "covariance to use", "its error bars"]
    header += [*(f"σ({kind}) over the best" for kind in kinds), *fitted, "cost on one core"]

    def row(one: EstimatorResult) -> list[str]:
        entry, advice = entries.get(one.name), one.advice
        relative = [entry and entry.relative_sigma(kind) for kind in kinds]
        sigma = entry and entry.parameter_sigma
        return [
            one.name,
            advice.model or "none",
            advice.words + f"; {advice.bias}" * bool(advice.bias),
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
