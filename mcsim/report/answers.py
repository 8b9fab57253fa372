"""The three questions that a user comes with, answered in plain words."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.wording import counted, duration, joined
from mcsim.covariance import EXACT, MEASURED
from mcsim.estimators import withheld
from mcsim.inference.coverage import ONE_SIGMA
from mcsim.inference.judging import FEWEST_REALISATIONS
from mcsim.report import check_words, description
from mcsim.report.display import Table
from mcsim.store.reading import ResultsFile
from mcsim.verdicts.advice import (
    Advice,
    advise,
)
from mcsim.verdicts.consistency import map_verdict
from mcsim.verdicts.fitting import MainFit
from mcsim.verdicts.parameters import PIXEL
from mcsim.verdicts.ranking import (
    AS_GOOD,
    Ranking,
    Rival,
    Score,
    Trust,
)
from mcsim.verdicts.record import NO_WINDOWS, Record

_HEADLINES = {
    "holds": "Yes",
    "in part": "In part",
    "fails": "Only the measured ones",
    "undecided": "Not decided yet",
    "not refuted": "As far as was tested",
    "untested": "Not tested",
}
_MOST_NAMED, _MOST_FAILURES, _MOST_LOSSES = 4, 3, 4
_SURE = (EXACT, MEASURED, None)


class Answer(NamedTuple):
    question: str
    headline: str
    text: str  # with a line for each paragraph
    state: str = "neutral"  # or that of an `Advice`


def answers(results: ResultsFile) -> list[Answer]:
    """Answer for the best estimator, or for the first if none is the best."""
    ranking, command = results.ranking, results.command
    rival = ranking.best or next(iter(ranking.rivals), None)
    record = rival.record if rival else results.records[0]
    checks = results.verdicts if command == "run" else []
    answer = trust(record, rival.main if rival else None, checks, results.records)
    return [
        answer._replace(text=f"{answer.text}\n{description.basis(results.settings, command)}"),
        consistency(record) if command == "estimate" else choice(ranking),
        parameter(rival, command),
    ]


def advice_phrase(advice: Advice) -> str:
    """Return the advice and any bias as a phrase for a cell of a table."""
    return f"{advice.words}; {advice.bias}" if advice.bias else advice.words


def advice_sentence(advice: Advice, start: str = "The") -> str:
    """Return the advice and any bias in whole sentences."""
    whose = "" if advice.model in (None, MEASURED) else f" {advice.model} model's"
    bias = f" The mean is {advice.bias}." if advice.bias else ""
    return f"{start}{whose} error bars {advice.words}.{bias}"


def trust(
    estimator: Record,
    main: MainFit | None = None,
    checks: Sequence[Mapping[str, Any]] = (),
    estimators: Sequence[Record] = (),
) -> Answer:
    """Answer "Can I trust my error bars?" for one of a campaign's `estimators`."""
    evidence = Trust.of(estimator, main, checks)
    advice, failed = evidence.advice, evidence.failed_checks
    sentences = [advice_sentence(advice, f"For “{estimator.name}”, the")]
    troubles = [f"{counted(len(failed), 'check')} failed"] if failed else []
    if advice.bias:
        troubles.append("the band powers are biased")
    elif evidence.biased_parameter:
        troubles.append(f"{evidence.biased_parameter} is biased")
    if evidence.miscovering_fit:
        name, coverage = (
            evidence.miscovering_fit.fit.parameter,
            evidence.miscovering_fit.fit.coverage,
        )
        troubles.append(
            f"the interval on {name} is too {'narrow' if coverage < ONE_SIGMA else 'wide'}"
        )
        sentences.append(
            f"The 68% interval on {name} holds the truth in {coverage:.1%} of the skies."
        )
    if advice.realisations_needed:
        sentences.append(f"About {advice.realisations_needed:,} skies would test every band.")
    if not (estimator.has_windows or estimator.is_null_test):
        sentences.append(f"Its mean is not judged: {NO_WINDOWS}.")
    named_above = {(entry["estimator"], entry.get("model")) for entry in failed}
    refuted = [
        f"Do not use {model} for “{other.name}”: it fails {fault}."
        for other in [estimator, *estimators]
        for model, fault in advise(other).faults.items()
        if not advise(other).is_refuted and (other.name, model) not in named_above
    ]
    paragraphs = [
        " ".join(sentences + refuted[:1]),
        *map(check_words.failure, failed[:_MOST_FAILURES]),
    ]
    if more := failed[_MOST_FAILURES:]:
        paragraphs.append(f"`mcsim check` gives the bands and cures of the other {len(more)}.")
    text = "\n".join(paragraphs)
    return Answer("Can I trust my error bars?", _headline(advice, troubles), text, evidence.state)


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


def withheld_bands(results: ResultsFile) -> str:
    """Name the bands that a real map would lose, or that the given map has lost."""
    command, estimators, ranking = results.command, results.records, results.ranking
    best = ranking.best and ranking.best.record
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
    cause = f"They are withheld because {withheld.CAUSE}. To keep them, {withheld.CURES}."
    return f"{start} {'. And '.join(parts)}. {cause}"


def _in_words(estimator: Record, flags: Array) -> str:
    edges = estimator.ell_min, estimator.ell_max
    return withheld.bands_in_words(estimator.spectra, *edges, flags, symbol="ℓ")


def _first_few(names: Sequence[str]) -> list[str]:
    more = names[_MOST_NAMED:]
    return [*names[:_MOST_NAMED], *([f"{len(more)} more"] if more else [])]


def choice(ranking: Ranking) -> Answer:
    question, best = "Which estimator should I use?", ranking.best
    if len(ranking.rivals) < 2:
        text = "Add another to the campaign to compare them: the stored samples are kept."
        return Answer(question, f"“{best.record.name}” is the only one" if best else "None", text)
    if best is None:
        text = "That needs two with errors and windows, and with the same bands or a fit."
        return Answer(question, "They cannot be ranked", text)
    scores = {one.rival.record.name: one for one in ranking.by_parameter or ranking.by_bands}
    what = f"σ({ranking.parameter})" if ranking.by_parameter else "σ in a typical band"
    own = scores[best.record.name]

    def relative(one: Score) -> str:
        ratio, noise = one.value / own.value, np.hypot(one.noise, own.noise)
        error = f" ± {ratio * noise:.2f}" if ratio * noise >= 0.005 else ""
        return f"{ratio:.2f}{error} with “{one.rival.record.name}”"

    others = sorted((one for one in scores.values() if one is not own), key=lambda one: one.value)
    text = f"Relative to it, {what} is {joined([*map(relative, others[:_MOST_NAMED])])}."
    text += "" if ranking.by_parameter else " That allows for the windows of each."
    every = [one.record for one in ranking.rivals]
    if any(advise(e).state == "untested" and advise(e).model not in _SURE for e in every):
        text += " That rests on approximate models, which no sky has tested."
    by_bands, typical = ranking.best_by_bands, best.relative_sigma() or (0, 0)
    if by_bands and typical[0] > (1 + AS_GOOD) * (by_bands.relative_sigma() or typical)[0]:
        text += f" By σ in a typical band, “{by_bands.record.name}” is the best."
    text += _naming("Not compared", [one for one in every if one.name not in scores])
    text += _naming("Shown to be biased", [e.record for e in ranking.rivals if e.is_biased])
    return Answer(question, f"Use “{best.record.name}”", text)


def _naming(words: str, estimators: Sequence[Record]) -> str:
    names = _first_few([f"“{one.name}”" for one in estimators])
    return f" {words}: {joined(names)}." if names else ""


def parameter(entry: Rival | None, command: str) -> Answer:
    question = "What does it do to my parameter?"
    if entry is None or entry.main is None:
        text = 'Name it under [fit], as in parameters = ["tau"]. That keeps the stored samples.'
        if entry and not entry.record.has_windows:
            text = "A fit needs the estimator's windows, and its code states none."
        elif entry and entry.record.fits:
            text = "The fit that [fit] asks for could not be made. The tables give the reason."
        return Answer(question, "No parameter is fitted", text)
    main, fit, name = entry.main, entry.main.fit, entry.main.fit.parameter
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
    fit, estimator = main.fit, main.record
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
    estimator, others = main.record, main.others
    model = "measured" if main.model == MEASURED else main.model
    source = f"“{estimator.name}” with the {model} covariance"
    if main.model in advise(estimator).faults:
        source += ", which is refuted"
    if main.fit.likelihood != "gaussian":
        source += f" and the {main.fit.likelihood} likelihood"
    text = f"That is from {'the likelihood of the pixels' if main.model == PIXEL else source}; "
    if not estimator.fits:
        return f"{text}r alone is fitted to BB."
    names = joined(others) if 0 < len(others) <= 2 else f"{len(others)} other parameters"
    return text + (f"it is marginalised over {names}." if others else "all else is held fixed.")


def _of_a_map(main: MainFit) -> Iterator[str]:
    fit = main.fit
    if fit.posterior is not None and not fit.on_edge[0]:
        limit = f", and r < {fit.upper_limit():.3g} at 95%" if fit.parameter == "r" else ""
        low, high = fit.interval()
        yield f"68% of its posterior lies from {low:.3g} to {high:.3g}{limit}."
    if main.model != PIXEL and fit.is_far_off:
        yield f"The errors are those of {fit.truth:.3g}, so move the campaign to this fit."


def consistency(estimator: Record) -> Answer:
    """Answer "Does my map fit the theory?"."""
    question, verdict = "Does my map fit the theory?", map_verdict(estimator)
    if verdict == "no windows":
        return Answer(question, "Not tested", "That needs the windows of the estimator.")
    if verdict == "no inverse":
        return Answer(question, "Not tested", "That needs a covariance with an inverse.")
    test = estimator.consistency[-1]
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
    if verdict == "refuted covariance":
        return Answer(question, "Not decided", f"{text} But its covariance is refuted.")
    if verdict == "approximate covariance":
        text += f' But {test["model"]} is an approximation. Add "{EXACT}" to the `models`.'
        return Answer(question, "Not decided", text, "in part")
    if verdict == "needs simulations":
        text += " But without simulations that may be several times too small. Give --simulations."
        return Answer(question, "Not decided", text, "in part")
    if verdict == "too far":
        return Answer(question, "No, it lies too far from it", text, "fails")
    if verdict == "too close":
        text += " One sky in a hundred does so by chance; or its errors are too large."
        return Answer(question, "Too well", text, "in part")
    return Answer(question, "Yes", text, "holds")


def table(estimators: Sequence[Record], ranking: Ranking) -> Table:
    """A row for each estimator, with its model, its relative errors, its parameter and its cost."""
    entries, kinds = {one.record.name: one for one in ranking.rivals}, ranking.kinds
    fitted = [f"σ({ranking.parameter})"] * bool(ranking.parameter)
    header = ["estimator", "sky used", "covariance to use", "its error bars"]
    header += [*(f"σ({kind}) over the best" for kind in kinds), *fitted, "cost on a typical core"]

    def row(one: Record) -> list[str]:
        entry, advice = entries.get(one.name), advise(one)
        relative = [entry and entry.relative_sigma(kind) for kind in kinds]
        return [
            one.name,
            description.sky_used(one),
            advice.model or "none",
            advice_phrase(advice),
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


def cost(estimator: Record) -> str:
    if estimator.seconds is None:
        return "–"
    each, setup = (float(f"{seconds:.2g}") for seconds in estimator.seconds)
    sky = f"{1e3 * each:g} ms" if each < 1 else duration(each)
    return f"{sky} a sky, {duration(setup)} to set up"
