"""Which covariance to use for an estimator, and what the simulations have shown of it."""

from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Literal

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.wording import listing
from mcsim.covariance import EXACT, MEASURED, MOST_TRUSTED_FIRST
from mcsim.inference import verdicts
from mcsim.inference.likelihood import Whitener
from mcsim.inference.verdicts import FEWEST_REALISATIONS, HOLDS_WITHIN
from mcsim.results import assessment
from mcsim.results.tested import TestedResult

State = Literal["holds", "in part", "fails", "undecided", "not refuted", "untested"]

_NO_INVERSE = "as a matrix (not positive definite)"
_WORTH_STATING = 0.5  # a looser bound on sigma says nothing


@dataclass(frozen=True)
class Advice:
    """The covariance to use for an estimator. Tables and exports take it by default.

    Attributes
    ----------
    model : str or None
        The most trusted model that is positive definite and that the simulations do not refute. If
        there is no such model, it is "simulations", unless that has no inverse either and
        "exact" is not refuted. It is None if there are no errors at all.
    state : {"holds", "in part", "fails", "undecided", "not refuted", "untested"}
        It is "holds" if that model is shown to be right in every band, and "in part" if a model is
        shown to be right in some. It is "fails" if every model is faulty and none holds anywhere.
    ell : tuple of int, or None
        The longest range in which a model's sigma is shown to be right within 5% in all spectra.
    words : str
        The same in a phrase.
    bias : str
        Where the mean is shown to be more than 0.1 sigma off. It is empty if it is nowhere.
    faults : dict of str to str
        What is wrong with each model that is refuted or not positive definite.
    realisations_needed : int or None
        About how many would show the model to hold in every band, if more would help.
    """

    model: str | None
    state: State
    words: str
    ell: tuple[int, int] | None = None
    bias: str = ""
    faults: dict[str, str] = field(default_factory=dict)
    realisations_needed: int | None = None

    @property
    def is_refuted(self) -> bool:
        """Whether it has models, and every one of them is faulty."""
        return bool(self.faults) and self.model in (MEASURED, *self.faults)

    @property
    def phrase(self) -> str:
        """The `words` and any bias, for a cell of a table."""
        return f"{self.words}; {self.bias}" if self.bias else self.words

    @property
    def sentence(self) -> str:
        """All of it in plain words."""
        whose = "The" if self.model in (None, MEASURED) else f"The {self.model} model's"
        bias = f" The mean is {self.bias}." if self.bias else ""
        return f"{whose} error bars {self.words}.{bias}"


def advise(estimator: TestedResult) -> Advice:
    known = [model for model in MOST_TRUSTED_FIRST if model in estimator.predicted]
    models = list(dict.fromkeys([*known, *estimator.predicted]))
    faults = {model: fault for model in models if (fault := _fault(estimator, model))}
    model = next((model for model in models if model not in faults), None)
    if estimator.realisations < FEWEST_REALISATIONS:
        return _without_simulations(estimator, model or estimator.default_model, faults)
    if model:
        advice = _of_sound(estimator, model)
    elif faults.get(EXACT) == _NO_INVERSE and Whitener.of(estimator.covariance) is None:
        advice = _of_sound(estimator, EXACT)  # the measured covariance is no better
        state = "in part" if advice.state == "holds" else advice.state
        advice = replace(
            advice, state=state, words=f"{advice.words}; but the matrix has no inverse"
        )
    else:
        advice = _of_measured(estimator, faults)
    return replace(advice, bias=_bias(estimator), faults=faults)


def _of_sound(estimator: TestedResult, model: str) -> Advice:
    """The advice to use a model that nothing refutes."""
    span = _span_that_holds(estimator, model)
    advice = Advice(model, "holds", f"hold {_within(span)}" if span else "", span)
    if span != (estimator.ell_min[0], estimator.ell_max[-1]):
        advice = replace(
            advice,
            state="in part" if span else "undecided",
            words=advice.words + _looser_bound(estimator, model, elsewhere=bool(span)),
            realisations_needed=_needed(estimator, model),
        )
    if (buried := np.asarray(estimator.buried_in_rounding().any(axis=1))).any():
        names = listing(list(compress(estimator.spectra, buried)))
        words = f"{advice.words}; but only rounding is left in {names}"
        return replace(advice, state="undecided", words=words)
    return advice


def _of_measured(estimator: TestedResult, faults: dict[str, str]) -> Advice:
    """The advice to use the measured covariance, where there is no model or all have `faults`."""
    words = f"are the measured ones, good to {estimator.sigma_error().max():.1%}"
    if not faults:
        return Advice(MEASURED, "untested", f"{words}; no model is tested")
    for model, fault in faults.items():
        # Where the whole matrix is at fault, no range of it is known to be sound.
        is_local = assessment.shown(estimator, model)[1].any()
        if is_local and (span := _span_that_holds(estimator, model)):
            words += f"; the {model} model holds {_within(span)}, but fails {fault}"
            return Advice(MEASURED, "in part", words, span)
    return Advice(MEASURED, "fails", f"{words}; {_all_fail(faults)}")


def _without_simulations(
    estimator: TestedResult, model: str | None, faults: dict[str, str]
) -> Advice:
    """The models of a map may have been refuted by the simulations that `estimate` was given."""
    if model is None:
        return Advice(None, "untested", "are unknown: there is no model, and too few skies")
    if model in faults:
        return Advice(model, "fails", f"fail {faults[model]}", faults=faults)
    if model == MEASURED and faults:
        return Advice(model, "fails", f"are the measured ones; {_all_fail(faults)}", faults=faults)
    words = f"are not tested: that takes a run of {FEWEST_REALISATIONS} skies or more"
    if estimator.was_judged(model):
        words = "are not refuted by the simulations, whose own report says how well they hold"
        return Advice(model, "not refuted", words, faults=faults)
    if count := estimator.measured_on(model):
        words = f"are those measured on {count:,} simulations"
    return Advice(model, "untested", words, faults=faults)


def _all_fail(faults: dict[str, str]) -> str:
    model, fault = next(iter(faults.items()))
    return f"the {model} model fails {fault}" + (", and no other holds" if len(faults) > 1 else "")


def _within(span: tuple[int, int]) -> str:
    return f"within {HOLDS_WITHIN:.0%} for ℓ {span[0]}-{span[1]}"


def _fault(estimator: TestedResult, model: str) -> str:
    """How a model fails, in words that follow "fail"; empty if it is not known to."""
    refutation = estimator.refutation(model)
    if refutation and estimator.realisations < FEWEST_REALISATIONS:
        return "against the simulations"
    if refutation and (wrong := assessment.shown(estimator, model)[1]).any():
        if (negative := estimator.variance(model) < 0).any():
            return f"with a negative variance at {_place(estimator, negative)}"
        if (empty := wrong & (estimator.variance(model) == 0)).any():
            return f"with no variance at {_place(estimator, empty)}"
        excess = np.where(wrong, estimator.deviation(model).value, 0)
        size = excess.flat[np.abs(excess).argmax()]
        amount = f"{abs(size):.0%}" if size < 1 else f"a factor of {1 + size:,.1f}"
        return f"by {amount} at {_place(estimator, np.abs(excess))}"
    if refutation:
        found = assessment.chi_squared(estimator, model)
        return f"with a mean χ² of {found.mean:.3g} for each band" if found else "somewhere"
    return "" if estimator.is_positive_definite(model) else _NO_INVERSE


def _bias(estimator: TestedResult) -> str:
    values = np.where(assessment.shown(estimator, None)[1], estimator.bias()[0], 0)
    if not values.any():
        return ""
    size = values.flat[np.abs(values).argmax()]
    return f"biased by {size:+.2g}σ at {_place(estimator, np.abs(values))}"


def _place(estimator: TestedResult, sizes: Array) -> str:
    row, band = divmod(int(sizes.argmax()), len(estimator.ell))
    return f"{estimator.spectra[row]} ℓ = {estimator.ell[band]:g}"


def _span_that_holds(estimator: TestedResult, model: str) -> tuple[int, int] | None:
    right, buried = assessment.shown(estimator, model)[0], estimator.buried_in_rounding()
    run = verdicts.longest_run(np.asarray((right | buried).all(axis=0) & ~buried.all(axis=0)))
    return (int(estimator.ell_min[run][0]), int(estimator.ell_max[run][-1])) if run.stop else None


def _looser_bound(estimator: TestedResult, model: str, elsewhere: bool) -> str:
    """The least tolerance at which a check of every band would agree."""
    deviation = estimator.deviation(model)
    furthest = np.where(estimator.buried_in_rounding(), 0, verdicts.furthest_off(deviation)).max()
    if not (0 < furthest < _WORTH_STATING and deviation.count >= FEWEST_REALISATIONS):
        return ", and are undecided elsewhere" if elsewhere else "cannot be judged on so few skies"
    bound = f"within {np.ceil(100 * furthest):.0f}%"
    if elsewhere:
        return f", and {bound} elsewhere"
    span = f"ℓ {estimator.ell_min[0]}-{estimator.ell_max[-1]}"
    return f"hold {bound} for {span}; the skies are too few to test {HOLDS_WITHIN:.0%}"


def _needed(estimator: TestedResult, model: str) -> int | None:
    """More skies would not help where shared noise maps or the probes' error stand in the way."""
    probes = estimator.model_error_by_band(model).max()
    if estimator.noise_map_numbers is not None or probes > HOLDS_WITHIN / 4:
        return None
    return max(assessment.realisations_to_show(estimator, model), 2 * estimator.realisations)
