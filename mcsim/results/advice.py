"""Which covariance to use for an estimator, and what the simulations have shown of it."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from mcsim.arrays import Array
from mcsim.covariance import EXACT, MEASURED, MOST_TRUSTED_FIRST
from mcsim.inference import verdicts
from mcsim.inference.verdicts import FEWEST_REALISATIONS, HOLDS_WITHIN
from mcsim.results import assessment
from mcsim.results.tested import TestedResult
from mcsim.wording import listing

State = Literal["holds", "in part", "fails", "undecided", "not refuted", "untested"]

_WORTH_STATING = 0.5  # a looser bound on sigma says nothing


@dataclass(frozen=True)
class Advice:
    """The covariance to use for an estimator.

    Attributes
    ----------
    model : str or None
        The most trusted model that the simulations do not refute. If they refute all, it is the one
        that holds over the most bands, or else "simulations". It is None if there are no errors.
    state : {"holds", "in part", "fails", "undecided", "not refuted", "untested"}
        "holds" needs at least half the bands. It is "in part" if that model is shown to be wrong
        elsewhere, and "fails" if every model is.
    ell : tuple of int, or None
        The longest range in which its sigma is shown to be right within 5%, in every spectrum.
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
        """Whether every model is shown to be wrong somewhere."""
        return self.state in ("fails", "in part")

    @property
    def phrase(self) -> str:
        """The `words` and any bias, for a cell of a table."""
        return self.words + f"; {self.bias}" * bool(self.bias)

    @property
    def sentence(self) -> str:
        """All of it in plain words."""
        source = f"The {self.model} model's" if self.model not in (None, MEASURED) else "Its"
        return f"{source} error bars {self.words}." + f" It is {self.bias}." * bool(self.bias)


def advise(estimator: TestedResult) -> Advice:
    known = [model for model in MOST_TRUSTED_FIRST if model in estimator.predicted]
    models = list(dict.fromkeys([*known, *estimator.predicted]))
    if estimator.realisations < FEWEST_REALISATIONS:
        return _without_simulations(estimator, models)
    bias, faults = _bias(estimator), {m: fault for m in models if (fault := _fault(estimator, m))}
    runs = {model: _run_that_holds(estimator, model) for model in models}
    sound = [model for model in models if model not in faults]
    partly = [model for model in models if runs[model].stop]
    if not (sound or partly):
        words = f"are measured to {estimator.sigma_error().max():.1%}"
        if not models:
            return Advice(MEASURED, "untested", f"{words}, and no model is tested", bias=bias)
        words += f"; every model fails, {models[0]} {faults[models[0]]}"
        return Advice(MEASURED, "fails", words, None, bias, faults)
    model = max(sound or partly, key=lambda one: runs[one].stop - runs[one].start)
    model = EXACT if EXACT in sound else model
    run, span, words = runs[model], None, ""
    if run.stop:
        span = int(estimator.ell_min[run][0]), int(estimator.ell_max[run][-1])
        words = "hold within {:.0%} for ℓ {}-{}".format(HOLDS_WITHIN, *span)
    if model in faults:
        return Advice(model, "in part", f"{words}, but fail {faults[model]}", span, bias, faults)
    share, needed = (run.stop - run.start) / len(estimator.ell), None
    if share < 1:
        words += _looser_bound(estimator, model, elsewhere=bool(span))
        needed = _needed(estimator, model)
    state: State = "holds" if share >= 0.5 else "undecided"
    if (buried := np.asarray(estimator.buried_in_rounding().any(axis=1))).any():
        names = listing([name for name, one in zip(estimator.spectra, buried, strict=True) if one])
        state, words = "undecided", f"{words}; but only rounding is left in {names}"
    return Advice(model, state, words, span, bias, faults, needed)


def _without_simulations(estimator: TestedResult, models: list[str]) -> Advice:
    """Those of a map may have been refuted by the simulations that `estimate` was given."""
    faults = {model: fault for model in models if (fault := _fault(estimator, model))}
    model = next((one for one in models if one not in faults), estimator.default_model)
    if model is None:
        return Advice(None, "untested", "are unknown: it has no model, and too few skies")
    if model in faults:
        return Advice(model, "fails", f"fail {faults[model]}", faults=faults)
    if model == MEASURED and faults:
        words = f"are the measured ones; every model fails, {models[0]} {faults[models[0]]}"
        return Advice(model, "fails", words, faults=faults)
    words = f"are not tested: that takes a run of {FEWEST_REALISATIONS} skies or more"
    if estimator.was_judged(model):
        words = "are not refuted by the simulations, whose own report says how well they hold"
        return Advice(model, "not refuted", words, faults=faults)
    if count := estimator.measured_on(model):
        words = f"are those measured on {count:,} simulations"
    return Advice(model, "untested", words, faults=faults)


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
    return "" if estimator.is_positive_definite(model) else "as a matrix (not positive definite)"


def _bias(estimator: TestedResult) -> str:
    values = np.where(assessment.shown(estimator, None)[1], estimator.bias()[0], 0)
    if not values.any():
        return ""
    size = values.flat[np.abs(values).argmax()]
    return f"biased by {size:+.2g}σ at {_place(estimator, np.abs(values))}"


def _place(estimator: TestedResult, sizes: Array) -> str:
    row, band = divmod(int(sizes.argmax()), len(estimator.ell))
    return f"{estimator.spectra[row]} ℓ = {estimator.ell[band]:g}"


def _run_that_holds(estimator: TestedResult, model: str) -> slice:
    right, buried = assessment.shown(estimator, model)[0], estimator.buried_in_rounding()
    return verdicts.longest_run(np.asarray((right | buried).all(axis=0) & ~buried.all(axis=0)))


def _looser_bound(estimator: TestedResult, model: str, elsewhere: bool) -> str:
    """The least tolerance at which a check of every band would agree."""
    deviation = estimator.deviation(model)
    furthest = np.where(estimator.buried_in_rounding(), 0, verdicts.furthest_off(deviation)).max()
    if not (0 < furthest < _WORTH_STATING and deviation.count >= FEWEST_REALISATIONS):
        return ", and are undecided elsewhere" if elsewhere else "are undecided"
    bound = f"within {np.ceil(100 * furthest):.0f}%"
    if elsewhere:
        return f", and {bound} elsewhere"
    span = f"ℓ {estimator.ell_min[0]}-{estimator.ell_max[-1]}"
    return f"hold {bound} for {span}; {HOLDS_WITHIN:.0%} is undecided"


def _needed(estimator: TestedResult, model: str) -> int | None:
    """More skies would not help where shared noise maps or the probes' error stand in the way."""
    probes = estimator.model_error_by_band(model).max()
    if estimator.noise_map_numbers is not None or probes > HOLDS_WITHIN / 4:
        return None
    return max(assessment.realisations_to_show(estimator, model), 2 * estimator.realisations)
