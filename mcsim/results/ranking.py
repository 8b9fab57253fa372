"""The estimators of a campaign side by side: their errors, their parameter, and which is best."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcsim.arrays import Array
from mcsim.covariance import EXACT, MEASURED
from mcsim.errors import InputError
from mcsim.inference.coverage import ONE_SIGMA, CoverageDeviation, covers
from mcsim.inference.verdicts import FEWEST_REALISATIONS, judge
from mcsim.results.estimator import EstimatorResult
from mcsim.results.fit import Fit
from mcsim.results.parameter_fits import PIXEL
from mcsim.sphere.labels import named

_AS_GOOD = 1.01  # within this factor of the best, the cheaper estimator wins
_COVERS_WITHIN = 0.025
_MOST_FITTED_UNASKED = 6000  # band powers

Band = tuple[str, int, int, str]  # its spectrum, its edges, and what it is flat in


@dataclass(frozen=True)
class Entry:
    """One estimator of the sky. `relative` is its sigma over the least that any has, by band."""

    estimator: EstimatorResult
    relative: Mapping[Band, float]
    fit: Fit | None
    fit_model: str | None

    @property
    def is_fit_tested(self) -> bool:
        """The skies that made a covariance cannot test it."""
        enough = self.fit is not None and len(self.fit.values) >= FEWEST_REALISATIONS
        return enough and self.fit_model != MEASURED

    @property
    def miscovers(self) -> bool:
        """Whether the 68% interval is shown to miss by more than 5% in sigma would make it."""
        if self.fit is None or not self.is_fit_tested:
            return False
        labels = self.estimator.noise_map_numbers
        labels = None if labels is None else labels[: len(self.fit.values)]
        covered = covers(self.fit.pulls, ONE_SIGMA)
        deviation = CoverageDeviation(covered, self.fit.converged, ONE_SIGMA, labels)
        return judge(deviation, _COVERS_WITHIN).outcome == "disagrees"

    @property
    def parameter_sigma(self) -> float | None:
        """The claimed error if its model stands, as that has no noise; otherwise the scatter."""
        if self.fit is None:
            return None
        refuted = self.is_fit_tested and self.fit_model in self.estimator.advice.faults
        return self.fit.measured_sigma if refuted or self.miscovers else self.fit.sigma

    def relative_sigma(self, kind: str | None = None) -> tuple[float, float] | None:
        """The geometric mean and the largest of `relative`, in one kind of spectrum or in all."""
        own = [value for band, value in self.relative.items() if kind in (None, band[0][:2])]
        return (float(np.exp(np.log(own).mean())), max(own)) if own else None


@dataclass(frozen=True)
class Ranking:
    entries: Sequence[Entry]
    basis: str  # of the relative sigmas

    @classmethod
    def of(cls, estimators: Sequence[EstimatorResult], settings: Mapping[str, Any]) -> "Ranking":
        """Null tests and the skies' own spectra are no rivals. Coupled spectra are, in a fit."""
        of_the_sky = [one for one in estimators if one.kind != "input" and not one.is_null_test]
        keys = settings["estimators"]
        rivals = [one for one in of_the_sky if keys[one.name].get("deconvolve", True)]
        basis, sigmas = _sigmas([one for one in rivals if one.advice.model])
        by_band: dict[Band, list[float]] = {}
        for own in sigmas.values():
            for band, value in own.items():
                by_band.setdefault(band, []).append(value)
        least = {band: min(values) for band, values in by_band.items() if len(values) > 1}

        def entry(one: EstimatorResult) -> Entry:
            own = sigmas.get(one.name, {})
            relative = {band: value / least[band] for band, value in own.items() if band in least}
            return Entry(one, relative, *main_fit(one, settings))

        return cls([entry(one) for one in of_the_sky], basis)

    @property
    def kinds(self) -> list[str]:
        """The kinds of spectrum in which some can be compared: the auto-spectra, if any."""
        found = dict.fromkeys(band[0][:2] for one in self.entries for band in one.relative)
        return [kind for kind in ("TT", "EE", "BB") if kind in found] or list(found)

    @property
    def parameter(self) -> str | None:
        return next((one.fit.amplitude for one in self.entries if one.fit), None)

    @property
    def is_by_parameter(self) -> bool:
        """Whether the choice goes by the error of a parameter that was fitted to band powers."""
        return sum(bool(one.fit and one.fit.likelihood != PIXEL) for one in self.entries) > 1

    @property
    def best(self) -> Entry | None:
        """That with the least error of the parameter; or else of the band powers, of those that
        have the most multipoles. One that is biased comes last. It is None if they share nothing.
        """
        if len(self.entries) == 1:
            return self.entries[0]
        if self.is_by_parameter:
            scored = [(one.parameter_sigma, one) for one in self.entries if one.parameter_sigma]
        else:
            scored = [(own[0], one) for one in self.entries if (own := one.relative_sigma())]
        scored = [pair for pair in scored if not pair[1].estimator.advice.bias] or scored
        if not scored:
            return None
        if not self.is_by_parameter:
            widest = max(_reach(one) for _, one in scored)
            scored = [pair for pair in scored if _reach(pair[1]) == widest]
        least = min(score for score, _ in scored)
        good = [one for score, one in scored if score <= _AS_GOOD * least]
        return min(good, key=lambda one: (-_reach(one), (one.estimator.seconds or [np.inf])[0]))


def main_fit(
    estimator: EstimatorResult, settings: Mapping[str, Any]
) -> tuple[Fit | None, str | None]:
    """The fit of r, or of the first parameter, and its model: the advised one if that has a fit.

    With no [fit], r is fitted now, unless foregrounds would have to be held fixed.
    """
    advised = estimator.advice.model
    if "fit" not in settings:
        is_simple = (
            "foregrounds" not in settings and estimator.expected.size <= _MOST_FITTED_UNASKED
        )
        is_sound = estimator.realisations < 2 or not estimator.buried_in_rounding().any()
        has_b = any(name.startswith("BB") for name in estimator.spectra)
        models = [advised, *[MEASURED] * (estimator.realisations >= FEWEST_REALISATIONS)]
        for one in filter(None, models) if is_simple and is_sound and has_b else ():
            if fit := estimator.fit_of_r(one):
                return fit, one
        return None, None
    tried = sorted(
        estimator.fit_kinds,
        key=lambda one: (one[1] == PIXEL, one[0] != advised, one[0] != estimator.default_model),
    )
    for model, likelihood in tried:
        with suppress(InputError):
            fits = estimator.all_fits(model, likelihood)
            return fits.get("r") or next(iter(fits.values())), model
    return None, None


def _reach(entry: Entry) -> int:
    one = entry.estimator
    return len(one.spectra) * int(one.ell_max[-1] + 1 - one.ell_min[0])


def _sigmas(estimators: Sequence[EstimatorResult]) -> tuple[str, dict[str, dict[Band, float]]]:
    """All come from one source: `exact` if it stands for each, or else the simulations."""
    if all(one.advice.model == EXACT and EXACT not in one.advice.faults for one in estimators):
        return "the exact model", {e.name: _by_band(e, e.sigma(EXACT)) for e in estimators}
    if all(one.realisations >= FEWEST_REALISATIONS for one in estimators):
        return "the simulations", {e.name: _by_band(e, e.sigma()) for e in estimators}
    models = {e.name: e.advice.model if e.advice.model in e.predicted else None for e in estimators}
    return "each one's model", {e.name: _by_band(e, e.sigma(models[e.name])) for e in estimators}


def _by_band(estimator: EstimatorResult, sigma: Array) -> dict[Band, float]:
    edges = list(zip(estimator.ell_min.tolist(), estimator.ell_max.tolist(), strict=True))
    return {
        (spectrum.name, *band, estimator.flat_in): value
        for spectrum, row in zip(named(estimator.spectra), sigma.tolist(), strict=True)
        for band, value in zip(edges, row, strict=True)
        if value > 0
    }
