"""The one fit of an estimator that the answers speak of, and how far it can be believed."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.covariance import CORRECTED, MEASURED
from mcsim.inference.coverage import ONE_SIGMA, CoverageDeviation, covers
from mcsim.inference.scatter import bounds_of_mean
from mcsim.inference.verdicts import FEWEST_REALISATIONS, RISK, judge
from mcsim.results.assessment import UNBIASED_WITHIN
from mcsim.results.estimator import EstimatorResult
from mcsim.results.fit import Fit
from mcsim.results.parameter_fits import PIXEL
from mcsim.sphere.labels import named

_COVERS_WITHIN = 0.025  # what 5% in sigma does to the 68% interval
_MOST_FAILED = 0.1
_FEWEST_FOR_A_BIAS = 10  # skies; a large bias shows long before an error bar can be tested
_MOST_FITTED_UNASKED = 6000  # band powers


@dataclass(frozen=True)
class MainFit:
    """The fit of r, or else of the first parameter, under the advised model if that has one."""

    estimator: EstimatorResult
    fit: Fit
    model: str
    keys: Mapping[str, Any] = field(default_factory=dict)  # those of [fit]

    @classmethod
    def of(cls, estimator: EstimatorResult, settings: Mapping[str, Any]) -> "MainFit | None":
        """With no [fit], r is fitted now, unless foregrounds would have to be held fixed."""
        if estimator.is_null_test or not estimator.has_windows:
            return None
        if estimator.fit_kinds or "fit" in settings:
            return cls._stored(estimator, settings.get("fit", {}))
        return None if "foregrounds" in settings else cls._unasked(estimator)

    @classmethod
    def _stored(cls, estimator: EstimatorResult, keys: Mapping[str, Any]) -> "MainFit | None":
        advised, usual = estimator.advice.model, estimator.default_model
        kinds = sorted(
            estimator.fit_kinds, key=lambda k: (k[1] == PIXEL, k[0] != advised, k[0] != usual)
        )
        for model, likelihood in kinds:
            with suppress(InputError):
                fits = estimator.all_fits(model, likelihood)
                return cls(estimator, fits.get("r") or next(iter(fits.values())), model, keys)
        return None

    @classmethod
    def _unasked(cls, estimator: EstimatorResult) -> "MainFit | None":
        has_b = any(name.startswith("BB") for name in estimator.spectra)
        if not has_b or estimator.expected.size > _MOST_FITTED_UNASKED:
            return None
        if estimator.realisations > 1 and estimator.buried_in_rounding().any():
            return None
        is_measured, advice = estimator.realisations >= FEWEST_REALISATIONS, estimator.advice
        # Too few skies may leave only a refuted model, which is then judged by its fits' scatter.
        for model in filter(
            None, [advice.model, *([MEASURED, *advice.faults] if is_measured else [])]
        ):
            if fit := estimator.fit_of_r(model):
                return cls(estimator, fit, model)
        return None

    @property
    def rows(self) -> Array:
        """The rows of the samples that were fitted. The corrected model was made of the others."""
        every = np.arange(self.estimator.realisations)
        return (every[1::2] if self.model == CORRECTED else every)[: len(self.fit.values)]

    @property
    def is_tested(self) -> bool:
        """The skies that made a covariance cannot test it."""
        return self._is_apart and len(self.fit.values) >= FEWEST_REALISATIONS

    @property
    def others(self) -> list[str]:
        """The parameters that were fitted with it, and so are marginalised."""
        if not self.estimator.fit_kinds:
            return []
        every = self.estimator.all_fits(self.model, self.fit.likelihood)
        return [name for name in every if name != self.fit.amplitude]

    @property
    def mostly_converged(self) -> bool:
        return self.fit.failures <= _MOST_FAILED * len(self.fit.values)

    @cached_property
    def biases(self) -> dict[str, float]:
        """The shift, in sigma, of each parameter whose fits are shown to be over 0.1 sigma off.

        It covers every likelihood under this covariance. Any but the main one is in the name.
        """
        fits = {self.fit.amplitude: self.fit}
        for model, likelihood in self.estimator.fit_kinds:
            suffix = "" if likelihood == self.fit.likelihood else f" ({likelihood} likelihood)"
            with suppress(InputError):
                if model == self.model:
                    every = self.estimator.all_fits(model, likelihood)
                    fits |= {name + suffix: fit for name, fit in every.items()}
        tail = RISK / (2 * len(fits))
        return {
            name: self.shift(fit)[0] for name, fit in fits.items() if self._is_biased(fit, tail)
        }

    def shift(self, fit: Fit) -> tuple[float, float]:
        """The mean of the fits less the truth, in their sigma, and its standard error."""
        shift = float(fit.values.mean() - fit.truth) / self._scatter(fit)
        return shift, float(np.sqrt((1 + shift**2 / 2) / self.estimator.independent_fits(fit)))

    def _scatter(self, fit: Fit) -> float:
        """The skies that made a covariance scatter too little under it, so its claim is taken."""
        return fit.measured_sigma if self._is_apart and np.ptp(fit.values) else fit.sigma

    def _is_biased(self, fit: Fit, tail: float) -> bool:
        if (count := self.estimator.independent_fits(fit)) < _FEWEST_FOR_A_BIAS:
            return False
        skewness = np.mean(((fit.values - fit.values.mean()) / self._scatter(fit)) ** 3)
        shift, error = np.array(self.shift(fit))
        low, high = bounds_of_mean(shift, error, skewness, count, tail)
        return bool(max(low, -high) > UNBIASED_WITHIN)

    @property
    def lost_bands(self) -> Array:
        """Which of the fitted band powers (S, B) a real map would lose; none for a map itself."""
        estimator, keys = self.estimator, self.keys
        if estimator.withheld is None or estimator.is_observed or self.model == PIXEL:
            return np.zeros(estimator.expected.shape, bool)
        amplitude = self.fit.amplitude
        wanted = set(keys.get("spectra") or ["BB" if amplitude == "r" else amplitude])
        rows = [bool(spectrum.every_name & wanted) for spectrum in named(estimator.spectra)]
        return estimator.withheld & np.outer(rows, estimator.bands.within(keys.get("ell")))

    @cached_property
    def miscovers(self) -> bool:
        """Whether the 68% interval is shown to hold the truth too seldom, or too often."""
        if not self.is_tested:
            return False
        numbers, covered = self.estimator.noise_map_numbers, covers(self.fit.pulls, ONE_SIGMA)
        labels = None if numbers is None else numbers[self.rows]
        deviation = CoverageDeviation(covered, self.fit.converged, ONE_SIGMA, labels)
        return judge(deviation, _COVERS_WITHIN).outcome == "disagrees"

    @property
    def sigma(self) -> float:
        """The claimed error if its model stands, as that has no noise; otherwise the scatter."""
        return self.fit.measured_sigma if self._is_doubted else self.fit.sigma

    @property
    def noise(self) -> float:
        """The relative uncertainty of `sigma`, if that rests on the skies.

        Its square is (2 + kurtosis) / 4n. A measured covariance of p band powers leaves n - p in
        place of n, and its claim is about n / (n - p) times the scatter of its own skies.
        """
        count, is_own = self.estimator.independent_fits(self.fit), not self._is_apart
        if count < 2 or not (is_own or self._is_doubted or self.model == CORRECTED):
            return 0.0
        offsets = self.fit.values - self.fit.values.mean()
        kurtosis = max(
            np.mean(offsets**4) / np.mean(offsets**2) ** 2 - 3,
            self.estimator.scatter.excess_kurtosis.mean(),
        )
        lost = self.fit.sigma / self.fit.measured_sigma if is_own else 1.0
        return float(np.sqrt(lost * (2 + kurtosis) / (4 * count)))

    @property
    def _is_apart(self) -> bool:
        return self.model == PIXEL or self.model in self.estimator.predicted

    @property
    def _is_doubted(self) -> bool:
        return self.is_tested and (self.miscovers or self.model in self.estimator.advice.faults)
