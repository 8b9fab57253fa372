"""The null tests of observed maps: one for each spectrum of each estimator with a `difference`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.wording import counted
from mcsim.covariance import CORRECTED, MEASURED, MOST_TRUSTED_FIRST
from mcsim.inference import null_tests
from mcsim.inference.likelihood import Whitener
from mcsim.results import display
from mcsim.results.consistency import variance_by_modes
from mcsim.results.estimator import EstimatorResult

_MOST_LISTED = 10


@dataclass(frozen=True)
class NullTests:
    """The null tests of a set of maps, and the verdict on all of them.

    Attributes
    ----------
    verdict : {"passes", "fails", "undecided"}
        The set fails if its `probability` is at most the `false_alarm_rate`. It is undecided if
        the simulations are too few for that to happen, or if no test has a chi-squared.
    probability : float
        The chance that clean maps have a test as bad as the worst one here.
    false_alarm_rate : float
        How often clean maps fail.
    simulations : int
        How many the maps were ranked among. With none, the probabilities are those of a gamma
        distribution that allows for each band's few modes, and the set's is Bonferroni's bound.
    tests : list of dict
        Each has its "estimator", "spectrum", "model", "freedom", "chi_squared" and
        "probability_to_exceed". The model is None where the simulations' sigmas stood in for one.
    """

    verdict: str
    probability: float
    false_alarm_rate: float
    simulations: int
    tests: list[dict[str, Any]]

    def __str__(self) -> str:
        return "\n".join(
            [self.headline, *(f"  {_line(test)}" for test in self.worst_first()[:_MOST_LISTED])]
        )

    def _repr_html_(self) -> str:
        header = ["estimator", "spectrum", "χ²", "bands", "probability to exceed"]
        rows = [
            [t["estimator"], t["spectrum"], f"{t['chi_squared']:.1f}", str(t["freedom"]), chance]
            for t in self.worst_first()[:_MOST_LISTED]
            for chance in [f"{t['probability_to_exceed']:.3g}"]
        ]
        return display.paragraph(f"{self.headline}.") + display.Table(header, rows).html()

    def worst_first(self) -> list[dict[str, Any]]:
        """Return the tests, from the least probable on."""
        return sorted(
            self.tests, key=lambda t: (t["probability_to_exceed"], -t["chi_squared"] / t["freedom"])
        )

    @property
    def headline(self) -> str:
        """The verdict, and what it rests on, in a sentence."""
        subject = f"null tests: the set of {counted(len(self.tests), 'test')}"
        if not self.tests:
            return "null tests: undecided, as no model gives a chi-squared. Add --simulations"
        if self.verdict == "undecided":
            return (
                f"{subject} is undecided: a false-alarm rate of {self.false_alarm_rate:g} needs "
                f"{math.ceil(1 / self.false_alarm_rate) - 1:,} independent simulations, and there "
                f"are {self.simulations:,}"
            )
        basis = f"among {self.simulations:,} simulations"
        if not self.simulations:
            basis = "or less, by a gamma distribution, which --simulations would replace"
        return (
            f"{subject} {self.verdict}, with a probability of {self.probability:.3g} {basis} "
            f"(it fails at {self.false_alarm_rate:g})"
        )


def _line(test: Mapping[str, Any]) -> str:
    return (
        f"{test['estimator']} {test['spectrum']}: chi-squared {test['chi_squared']:.1f} for "
        f"{test['freedom']} bands, probability to exceed {test['probability_to_exceed']:.3g}"
    )


def by_spectrum(estimator: EstimatorResult, powers: Any) -> dict[str, Array]:
    """Band powers (S, B) by their spectra. Those of the library may hold only some spectra."""
    spectra, values = getattr(powers, "spectra", estimator.spectra), np.asarray(powers, float)
    if values.shape != (len(spectra), len(estimator.ell)) or np.isinf(values).any():
        raise InputError(
            f"the band powers of {estimator.name!r} must be finite or withheld, and of the shape "
            f"{estimator.expected.shape}. Give those of one set of maps."
        )
    return dict(zip(spectra, values, strict=True))


def judged(
    observed: Mapping[str, Mapping[str, Array]],
    estimators: Mapping[str, EstimatorResult],
    rows: Array,
    false_alarm_rate: float,
    drawn: Mapping[str, Array] | None = None,
) -> NullTests:
    """Judge band powers, by estimator and spectrum, among these rows of the estimators' samples.

    With no rows, the band powers that were `drawn` take their place if they are enough for the
    false-alarm rate. Band powers that are withheld, and so are NaN, are left out.
    """
    skies = {
        name: estimators[name].rows(slice(rows.max(initial=-1) + 1))[rows] for name in observed
    }
    if (
        not len(rows)
        and drawn
        and all(
            name in drawn and (len(drawn[name]) + 1) * false_alarm_rate >= 1 for name in observed
        )
    ):
        skies = {name: drawn[name] for name in observed}
    count = min(map(len, skies.values()))
    tests, simulated, tested = [], [], []
    for name, spectra in observed.items():
        estimator = estimators[name]
        for spectrum, values in spectra.items():
            row, bands = estimator.position(spectrum), np.flatnonzero(np.isfinite(values))
            residuals = np.vstack([values, skies[name][:, row]]) - estimator.expected[row]
            if bands.size and (found := _chi_squared(estimator, spectrum, bands, residuals)):
                model, (own, *others) = found
                test = {"estimator": name, "spectrum": spectrum, "model": model}
                tests.append(test | {"freedom": len(bands), "chi_squared": float(own)})
                simulated.append(others)
                tested.append((estimator, estimator.entries([spectrum], bands)))
    if not tests:
        return NullTests("undecided", 1.0, false_alarm_rate, count, [])
    values, freedom = (
        np.array([test[key] for test in tests]) for key in ("chi_squared", "freedom")
    )
    if count:
        each, whole = null_tests.ranked(values, np.transpose(simulated), freedom)
    else:
        variances = np.array([variance_by_modes(*band_powers) for band_powers in tested])
        each, whole = null_tests.modelled(values, freedom, variances)
    return NullTests(
        null_tests.verdict(whole, 1 / (count + 1) if count else 0, false_alarm_rate),
        whole,
        false_alarm_rate,
        count,
        [test | {"probability_to_exceed": float(p)} for test, p in zip(tests, each, strict=True)],
    )


def _chi_squared(
    estimator: EstimatorResult, spectrum: str, bands: Array, residuals: Array
) -> tuple[str | None, Array] | None:
    """The best model with an inverse, and each row's chi² under it in these bands.

    It must treat all rows alike, so it is none that was made from the simulations alone.
    """
    residuals = residuals[:, bands]
    models = dict.fromkeys([*MOST_TRUSTED_FIRST, *estimator.predicted])
    for model in (m for m in models if m in estimator.predicted and m not in (CORRECTED, MEASURED)):
        if whitener := Whitener.of(
            estimator.block(spectrum, spectrum, model)[np.ix_(bands, bands)]
        ):
            return model, whitener.chi_squared(residuals)
    squares = residuals**2
    if len(squares) < 2 or not squares.any(axis=0).all():
        return None
    return None, np.sum(squares / squares.mean(axis=0), axis=1)
