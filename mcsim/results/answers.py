"""The three questions that a user comes with, answered in plain words."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.wording import counted, duration, joined
from mcsim.covariance import EXACT, MEASURED, MODELS
from mcsim.estimators import withheld
from mcsim.inference.coverage import ONE_SIGMA
from mcsim.inference.verdicts import FEWEST_REALISATIONS
from mcsim.results import checks, description
from mcsim.results.advice import Advice
from mcsim.results.display import Table
from mcsim.results.estimator import EstimatorResult
from mcsim.results.main_fit import MainFit
from mcsim.results.parameter_fits import PIXEL
from mcsim.results.ranking import AS_GOOD, Entry, Ranking, Score
from mcsim.results.stored import NO_WINDOWS

_HEADLINES = {
    "holds": "Yes",
    "in part": "In part",
    "fails": "Only the measured ones",
    "undecided": "Not decided yet",
    "not refuted": "As far as was tested",
    "untested": "Not tested",
}
_IMPROBABLE = 0.01
_MOST_NAMED, _MOST_FAILURES, _MOST_LOSSES = 4, 3, 4
_SURE = (EXACT, MEASURED, None)


class Answer(NamedTuple):
    question: str
    headline: str
    text: str  # with a line for each paragraph
    state: str = "neutral"  # or that of an `Advice`


def answers(
    command: str,
    estimators: Sequence[EstimatorResult],
    ranking: Ranking,
    settings: Mapping[str, Any],
    verdicts: Sequence[Mapping[str, Any]],
) -> list[Answer]:
    """They are about the best estimator; or the first, if none is."""
    entry = ranking.best or next(iter(ranking.entries), None)
    estimator = entry.estimator if entry else estimators[0]
    trust = _trust(estimator, estimators, entry.main if entry else None, verdicts)
    return [
        trust._replace(text=f"{trust.text}\n{description.basis(settings, command)}"),
        consistency(estimator) if command == "estimate" else choice(ranking),
        parameter(entry, command),
    ]


def _trust(
    estimator: EstimatorResult,
    estimators: Sequence[EstimatorResult],
    main: MainFit | None,
    verdicts: Sequence[Mapping[str, Any]],
) -> Answer:
    """It is "Yes" only if every band holds, and nothing else is shown to be wrong."""
    advice, failed = estimator.advice, list(filter(checks.has_failed, verdicts))
    sentences = [f"For “{estimator.name}”, {advice.sentence[0].lower()}{advice.sentence[1:]}"]
    troubles = [f"{counted(len(failed), 'check')} failed"] if failed else []
    if advice.bias:
        troubles.append("the band powers are biased")
    elif main and main.biases:
        troubles.append(f"{next(iter(main.biases))} is biased")
    state = "fails" if troubles else advice.state
    if main and main.miscovers and not advice.is_refuted:
        name, coverage = main.fit.amplitude, main.fit.coverage
        troubles.append(
            f"the interval on {name} is too {'narrow' if coverage < ONE_SIGMA else 'wide'}"
        )
        sentences.append(
            f"The 68% interval on {name} holds the truth in {coverage:.1%} of the skies."
        )
        state = "fails" if state == "fails" else "in part"
    if advice.realisations_needed:
        sentences.append(f"About {advice.realisations_needed:,} skies would test every band.")
    if not (estimator.has_windows or estimator.is_null_test):
        sentences.append(f"Its mean is not judged: {NO_WINDOWS}.")
    named_above = {(entry["estimator"], entry.get("model")) for entry in failed}
    refuted = [
        f"Do not use {model} for “{other.name}”: it fails {fault}."
        for other in [estimator, *estimators]
        for model, fault in other.advice.faults.items()
        if not other.advice.is_refuted and (other.name, model) not in named_above
    ]
    paragraphs = [" ".join(sentences + refuted[:1]), *map(checks.failure, failed[:_MOST_FAILURES])]
    if more := failed[_MOST_FAILURES:]:
        paragraphs.append(f"`mcsim check` gives the bands and cures of the other {len(more)}.")
    text = "\n".join(paragraphs)
    return Answer("Can I trust my error bars?", _headline(advice, troubles), text, state)


def _headline(advice: Advice, troubles: Sequence[str]) -> str:
    headline = _HEADLINES[advice.state]
    if advice.state == "fails" and advice.model in advice.faults:
        headline = "No"
    if advice.state == "in part" and advice.ell:
        headline += ", for ℓ {}-{}".format(*advice.ell)
    if not troubles:
        return headline
    if advice.state == "holds":
        return f"{_HEADLINES['in part']}: {joined(troubles)}"
    return f"{headline}, {'but' if advice.state == 'in part' else 'and'} {joined(troubles)}"


def withheld_bands(command: str, estimators: Sequence[EstimatorResult], ranking: Ranking) -> str:
    """One line on the bands that a real map would lose, or that the given map has lost."""
    best = ranking.best and ranking.best.estimator
    of_the_sky = [estimator for estimator in estimators if estimator.is_of_the_sky] or estimators
    by_bands: dict[str, list[str]] = {}
    for estimator in sorted(of_the_sky, key=lambda other: other is not best):
        flags = estimator.left_out if command == "estimate" else estimator.withheld
        if flags is None:
            return "These results are too old to say which bands a real map would lose."
        if flags.any():
            bands = _in_words(estimator, flags)
            by_bands.setdefault(bands, []).append(f"“{estimator.name}”")
    if not by_bands:
        return "" if command == "estimate" else "A real map would lose no band."
    parts = [f"of {joined(_first_few(names))}: {bands}" for bands, names in by_bands.items()]
    if others := sum(map(len, list(by_bands.values())[_MOST_LOSSES:])):
        parts[_MOST_LOSSES:] = [f"some of {counted(others, 'more estimator')}"]
    start = (
        "These are the withheld bands"
        if command == "estimate"
        else "A real map would lose these bands"
    )
    cause = withheld.CAUSE[0].upper() + withheld.CAUSE[1:]
    return f"{start} {'. And '.join(parts)}. {cause}. To keep them, {withheld.CURES}."


def _in_words(estimator: EstimatorResult, flags: Array) -> str:
    edges = estimator.ell_min, estimator.ell_max
    return withheld.bands_in_words(estimator.spectra, *edges, flags, symbol="ℓ")


def _first_few(names: Sequence[str]) -> list[str]:
    more = names[_MOST_NAMED:]
    return [*names[:_MOST_NAMED], *([f"{len(more)} more"] if more else [])]


def choice(ranking: Ranking) -> Answer:
    question, best = "Which estimator should I use?", ranking.best
    if len(ranking.entries) < 2:
        text = "Add another to the campaign to compare them: the stored samples are kept."
        return Answer(
            question, f"“{best.estimator.name}” is the only one" if best else "None", text
        )
    if best is None:
        text = "That needs two with errors and windows, and with the same bands or a fit."
        return Answer(question, "They cannot be ranked", text)
    scores = {one.entry.estimator.name: one for one in ranking.by_parameter or ranking.by_bands}
    what = f"σ({ranking.parameter})" if ranking.by_parameter else "σ in a typical band"
    own = scores[best.estimator.name]

    def relative(one: Score) -> str:
        ratio, noise = one.value / own.value, np.hypot(one.noise, own.noise)
        error = f" ± {ratio * noise:.2f}" if ratio * noise >= 0.005 else ""
        return f"{ratio:.2f}{error} with “{one.entry.estimator.name}”"

    others = sorted((one for one in scores.values() if one is not own), key=lambda one: one.value)
    text = f"Relative to it, {what} is {joined([*map(relative, others[:_MOST_NAMED])])}."
    text += "" if ranking.by_parameter else " That allows for the windows of each."
    every = [one.estimator for one in ranking.entries]
    if any(e.advice.state == "untested" and e.advice.model not in _SURE for e in every):
        text += " That rests on approximate models, which no sky has tested."
    by_bands, typical = ranking.best_by_bands, best.relative_sigma() or (0, 0)
    if by_bands and typical[0] > (1 + AS_GOOD) * (by_bands.relative_sigma() or typical)[0]:
        text += f" By σ in a typical band, “{by_bands.estimator.name}” is the best."
    text += _naming("Not compared", [one for one in every if one.name not in scores])
    text += _naming("Shown to be biased", [e.estimator for e in ranking.entries if e.is_biased])
    return Answer(question, f"Use “{best.estimator.name}”", text)


def _naming(words: str, estimators: Sequence[EstimatorResult]) -> str:
    names = _first_few([f"“{one.name}”" for one in estimators])
    return f" {words}: {joined(names)}." if names else ""


def parameter(entry: Entry | None, command: str) -> Answer:
    question = "What does it do to my parameter?"
    if entry is None or entry.main is None:
        text = 'Name it under [fit], as in parameters = ["tau"]. That keeps the stored samples.'
        if entry and not entry.estimator.has_windows:
            text = "A fit needs the estimator's windows, and its code states none."
        elif entry and entry.estimator.fit_kinds:
            text = "The fit that [fit] asks for could not be made. The tables give the reason."
        return Answer(question, "No parameter is fitted", text)
    main, fit, name = entry.main, entry.main.fit, entry.main.fit.amplitude
    headline, sentences, state = f"σ({name}) = {main.sigma:.3g}", [_basis(main)], "neutral"
    if command == "estimate":
        headline = f"{name} = {fit.values[0]:.3g} ± {fit.sigma:.2g}"
        sentences += _of_a_map(main)
    else:
        sentences += _of_a_campaign(main)
    if fit.edge_remark:
        sentences.append(fit.edge_remark)
        state = "in part"
        if command == "estimate" and fit.on_edge[0]:
            headline = f"{name} lies on the edge of its prior, at {fit.values[0]:.3g}"
        else:
            headline += ", near the edge of a prior"
    if main.biases:
        shifts = shifts_in_words(main.biases)
        headline, state = f"σ({name}) = {main.sigma:.3g}, but {joined(_first_few(shifts))}", "fails"
    failed = f"{fit.failures:,} of {counted(len(fit.values), 'fit')} did not converge"
    if not main.mostly_converged:
        text = " ".join([f"{headline}.", *sentences, "Fit fewer parameters."])
        return Answer(question, failed, text, "fails")
    sentences += [f"{failed}."] if fit.failures else []
    return Answer(question, headline, " ".join(sentences), state)


def shifts_in_words(biases: Mapping[str, float]) -> list[str]:
    """A phrase for each biased parameter, from the largest bias down."""
    ordered = sorted(biases.items(), key=lambda pair: -abs(pair[1]))
    return [f"{name} is biased by {size:+.{1 if abs(size) > 1 else 2}f}σ" for name, size in ordered]


def _of_a_campaign(main: MainFit) -> Iterator[str]:
    fit, estimator = main.fit, main.estimator
    if main.is_tested:
        chance = np.sqrt(ONE_SIGMA * (1 - ONE_SIGMA) / estimator.independent_fits(fit))
        yield (
            f"The fits claim {fit.sigma:.3g} and scatter by {fit.measured_sigma:.3g}, and the 68% "
            f"interval holds the truth in {fit.coverage:.1%} ± {chance:.1%} of the skies."
        )
    if main.biases or len(fit.values) >= FEWEST_REALISATIONS:
        shift, error = main.shift(fit)
        yield (
            f"The fits average {fit.values.mean():.3g} for a true {fit.truth:.3g}, which is "
            f"{shift:+z.2f}σ ± {error:.2f}σ off."
        )
    if (lost := main.lost_bands).any():
        bands = _in_words(estimator, lost)
        yield f"This σ uses bands that a real map would lose ({bands}). Without them it is larger."


def _basis(main: MainFit) -> str:
    """What was fitted, to what and how."""
    estimator, others = main.estimator, main.others
    model = "measured" if main.model == MEASURED else main.model
    source = f"“{estimator.name}” with the {model} covariance"
    if main.model in estimator.advice.faults:
        source += ", which is refuted"
    if main.fit.likelihood != "gaussian":
        source += f" and the {main.fit.likelihood} likelihood"
    text = f"That is from {'the likelihood of the pixels' if main.model == PIXEL else source}; "
    if not estimator.fit_kinds:
        return f"{text}r alone is fitted to BB."
    names = joined(others) if 0 < len(others) <= 2 else f"{len(others)} other parameters"
    return text + (f"it is marginalised over {names}." if others else "all else is held fixed.")


def _of_a_map(main: MainFit) -> Iterator[str]:
    fit = main.fit
    if fit.posterior is not None and not fit.on_edge[0]:
        limit = f", and r < {fit.upper_limit():.3g} at 95%" if fit.amplitude == "r" else ""
        low, high = fit.interval()
        yield f"68% of its posterior lies from {low:.3g} to {high:.3g}{limit}."
    if main.model != PIXEL and fit.is_far_off:
        yield f"The errors are those of {fit.truth:.3g}, so move the campaign to this fit."


def consistency(estimator: EstimatorResult) -> Answer:
    """Whether an observed map is like the campaign's skies."""
    question, (test, *_) = "Does my map fit the theory?", estimator.consistency[::-1] or [{}]
    if not estimator.has_windows:
        return Answer(question, "Not tested", "That needs the windows of the estimator.")
    if test.get("chi_squared") is None:
        return Answer(question, "Not tested", "That needs a covariance with an inverse.")
    probability = test["probability_to_exceed"]
    count = test.get("simulations") or test.get("drawn")
    basis = f" among {count:,} simulations" if count else ""
    text = (
        f"χ² is {test['chi_squared']:.1f} for {test['freedom']:,} band powers of "
        f"“{estimator.name}”, with a probability to exceed of {probability:.2g}{basis}."
    )
    if test["model"] == MEASURED:
        text += (
            " The noise of a measured covariance raises χ², and the probability allows for that."
        )
    if test["model"] in estimator.advice.faults and "simulations" not in test:
        return Answer(question, "Not decided", f"{text} But its covariance is refuted.")
    if probability < _IMPROBABLE and test["model"] in MODELS.keys() - {EXACT} and not count:
        text += f' But {test["model"]} is an approximation. Add "{EXACT}" to the `models`.'
        return Answer(question, "Not decided", text, "in part")
    if probability < _IMPROBABLE and not count and estimator.kind != "qml":
        text += " But without simulations that may be several times too small. Give --simulations."
        return Answer(question, "Not decided", text, "in part")
    if probability < _IMPROBABLE:
        return Answer(question, "No, it lies too far from it", text, "fails")
    if probability > 1 - _IMPROBABLE:
        text += " One sky in a hundred does so by chance; or its errors are too large."
        return Answer(question, "Too well", text, "in part")
    return Answer(question, "Yes", text, "holds")


def table(estimators: Sequence[EstimatorResult], ranking: Ranking) -> Table:
    """A row for each estimator, with its model, its relative errors, its parameter and its cost."""
    entries, kinds = {one.estimator.name: one for one in ranking.entries}, ranking.kinds
    fitted = [f"σ({ranking.parameter})"] * bool(ranking.parameter)
    header = ["estimator", "sky used", "covariance to use", "its error bars"]
    header += [*(f"σ({kind}) over the best" for kind in kinds), *fitted, "cost on a typical core"]

    def row(one: EstimatorResult) -> list[str]:
        entry, advice = entries.get(one.name), one.advice
        relative = [entry and entry.relative_sigma(kind) for kind in kinds]
        return [
            one.name,
            description.sky_used(one),
            advice.model or "none",
            advice.phrase,
            *("{:.2f}, at most {:.2f}".format(*pair) if pair else "–" for pair in relative),
            *([_sigma_of_parameter(entry.main if entry else None)] if fitted else []),
            cost(one),
        ]

    return Table(header, [row(one) for one in estimators])


def _sigma_of_parameter(main: MainFit | None) -> str:
    if main is None:
        return "–"
    notes = shifts_in_words(main.biases)[:1]
    notes += ["with bands that a real map loses"] if main.lost_bands.any() else []
    return ", ".join([f"{main.sigma:.3g}", *notes])


def cost(estimator: EstimatorResult) -> str:
    if estimator.seconds is None:
        return "–"
    each, setup = (float(f"{seconds:.2g}") for seconds in estimator.seconds)
    sky = f"{1e3 * each:g} ms" if each < 1 else duration(each)
    return f"{sky} a sky, {duration(setup)} to set up"
