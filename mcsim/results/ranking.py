"""The estimators of a campaign side by side: their errors, their parameter, and which is best."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mcsim.covariance import EXACT, MEASURED
from mcsim.errors import InputError
from mcsim.inference.coverage import ONE_SIGMA, CoverageDeviation, covers
from mcsim.inference.verdicts import FEWEST_REALISATIONS, judge
from mcsim.results.estimator import EstimatorResult
from mcsim.results.fit import Fit
from mcsim.results.parameter_fits import PIXEL
from mcsim.results.stored import StoredResult

_AS_GOOD = 1.01  # within this factor of the best, the cheaper estimator wins
_COVERS_WITHIN = 0.025
_MOST_FITTED_UNASKED = 6000  # band powers

Band = tuple[str, int, int, str]  # its spectrum, its edges, and the first estimator with such bands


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

    @cached_property
    def best(self) -> Entry | None:
        """That with the least error of the parameter, or else `best_by_bands`."""
        if not self.is_by_parameter:
            return self.best_by_bands
        return _least(_unbiased([(s, one) for one in self.entries if (s := one.parameter_sigma)]))

    @cached_property
    def best_by_bands(self) -> Entry | None:
        """That with the least sigma, of those with the most multipoles; None if none compare."""
        if len(self.entries) == 1:
            return self.entries[0]
        scored = _unbiased([(s[0], one) for one in self.entries if (s := one.relative_sigma())])
        widest = max((_reach(one) for _, one in scored), default=0)
        return _least([pair for pair in scored if _reach(pair[1]) == widest])


def _unbiased(scored: list[tuple[float, Entry]]) -> list[tuple[float, Entry]]:
    """Those that are not shown to be biased; or all, if all are."""
    return [pair for pair in scored if not pair[1].estimator.advice.bias] or scored


def _least(scored: list[tuple[float, Entry]]) -> Entry | None:
    """Of those that are as good, that with the most multipoles, and then the cheapest."""
    good = [one for score, one in scored if score <= _AS_GOOD * min(s for s, _ in scored)]
    return min(good, key=lambda e: (-_reach(e), (e.estimator.seconds or [np.inf])[0]), default=None)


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


def have_like_bands(one: StoredResult, other: StoredResult) -> bool:
    """Whether they share most bands where their ranges overlap, and not just one by chance."""
    own, theirs = (set(zip(e.ell_min, e.ell_max, strict=True)) for e in (one, other))
    overlap = min(one.ell_max[-1], other.ell_max[-1]) + 1 - max(one.ell_min[0], other.ell_min[0])
    return 0 < overlap <= 2 * sum(high + 1 - low for low, high in own & theirs)


def _reach(entry: Entry) -> int:
    one = entry.estimator
    return len(one.spectra) * int(one.ell_max[-1] + 1 - one.ell_min[0])


def _sigmas(estimators: Sequence[EstimatorResult]) -> tuple[str, dict[str, dict[Band, float]]]:
    """All come from one source: `exact` if it stands for each, or else the simulations."""
    basis = "each one's model"
    models = [one.advice.model if one.advice.model in one.predicted else None for one in estimators]
    if all(one.advice.model == EXACT and EXACT not in one.advice.faults for one in estimators):
        basis = "the exact model"
    elif all(one.realisations >= FEWEST_REALISATIONS for one in estimators):
        basis, models = "the simulations", [None] * len(estimators)

    def by_band(one: EstimatorResult, model: str | None) -> dict[Band, float]:
        like = next(e for e in estimators if e.flat_in == one.flat_in and have_like_bands(e, one))
        edges = list(zip(one.ell_min.tolist(), one.ell_max.tolist(), strict=True))
        return {
            (spectrum, *band, like.name): value
            for spectrum, row in zip(one.spectra, one.sigma(model).tolist(), strict=True)
            for band, value in zip(edges, row, strict=True)
            if value > 0
        }

    return basis, {one.name: by_band(one, m) for one, m in zip(estimators, models, strict=True)}
