"""The estimators of a campaign side by side: their errors, their parameter, and which is best."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mcsim.covariance import EXACT
from mcsim.inference.verdicts import FEWEST_REALISATIONS
from mcsim.results.estimator import EstimatorResult
from mcsim.results.main_fit import MainFit
from mcsim.results.parameter_fits import PIXEL
from mcsim.results.stored import StoredResult

AS_GOOD = 0.01  # so near to the best, or within twice the noise, the cheaper estimator wins

Band = tuple[str, int, int]  # its spectrum and its edges


@dataclass(frozen=True)
class Entry:
    """One estimator of the sky. `relative` is its comparable sigma over the least, by band."""

    estimator: EstimatorResult
    relative: Mapping[Band, float]
    main: MainFit | None

    @property
    def is_biased(self) -> bool:
        """Whether its band powers or a parameter are shown to be biased."""
        return bool(self.estimator.advice.bias or (self.main and self.main.biases))

    def relative_sigma(self, kind: str | None = None) -> tuple[float, float] | None:
        """The geometric mean and the largest of `relative`, in one kind of spectrum or in all."""
        own = [value for band, value in self.relative.items() if kind in (None, band[0][:2])]
        return (float(np.exp(np.log(own).mean())), max(own)) if own else None


class Score(NamedTuple):
    entry: Entry
    value: float  # the less, the better
    noise: float = 0.0  # its relative uncertainty


@dataclass(frozen=True)
class Ranking:
    entries: Sequence[Entry]
    basis: str  # of the relative sigmas

    @classmethod
    def of(cls, estimators: Sequence[EstimatorResult], settings: Mapping[str, Any]) -> "Ranking":
        """Null tests and the skies' own spectra are no rivals. Coupled spectra are, in a fit."""
        of_the_sky = [one for one in estimators if one.is_of_the_sky and not one.left_out.all()]
        rivals = [
            one for one in of_the_sky if one.advice.model and one.has_windows and not one.is_coupled
        ]
        alike = (
            [e for e in rivals if e.flat_in == one.flat_in and have_like_bands(e, one)]
            for one in rivals
        )
        compared = max(alike, key=len, default=[])
        basis, sigmas = _sigmas(compared if len(compared) > 1 else [])
        by_band: dict[Band, list[float]] = {}
        for own in sigmas.values():
            for band, value in own.items():
                by_band.setdefault(band, []).append(value)
        least = {band: min(values) for band, values in by_band.items() if len(values) > 1}
        fits = [MainFit.of(one, settings) for one in of_the_sky]
        if any(main and main.model != PIXEL for main in fits):  # the pixels' fit is no estimator's
            fits = [None if main and main.model == PIXEL else main for main in fits]

        def relative(name: str) -> dict[Band, float]:
            own = sigmas.get(name, {})
            return {band: value / least[band] for band, value in own.items() if band in least}

        pairs = zip(of_the_sky, fits, strict=True)
        return cls([Entry(one, relative(one.name), main) for one, main in pairs], basis)

    @property
    def kinds(self) -> list[str]:
        """The kinds of spectrum in which some can be compared: the auto-spectra, if any."""
        found = dict.fromkeys(band[0][:2] for one in self.entries for band in one.relative)
        return [kind for kind in ("TT", "EE", "BB") if kind in found] or list(found)

    @property
    def parameter(self) -> str | None:
        return next((one.main.fit.amplitude for one in self.entries if one.main), None)

    @cached_property
    def by_parameter(self) -> list[Score]:
        """The errors of the parameter, if two or more have fitted it to their band powers."""
        fits = [(one, main) for one in self.entries if (main := one.main) and main.model != PIXEL]
        scores = [Score(one, main.sigma, main.noise) for one, main in fits if main.mostly_converged]
        return scores if len(scores) > 1 else []

    @cached_property
    def by_bands(self) -> list[Score]:
        """The relative sigma of a typical band."""
        return [Score(one, own[0]) for one in self.entries if (own := one.relative_sigma())]

    @cached_property
    def best(self) -> Entry | None:
        """That with the least error of the parameter, or else `best_by_bands`."""
        return _least(_unbiased(self.by_parameter)) or self.best_by_bands

    @cached_property
    def best_by_bands(self) -> Entry | None:
        """That with the least sigma, of those with the most multipoles; None if none compare."""
        if len(self.entries) == 1:
            return self.entries[0]
        scores = _unbiased(self.by_bands)
        widest = max((_reach(one.entry) for one in scores), default=0)
        return _least([one for one in scores if _reach(one.entry) == widest])


def have_like_bands(one: StoredResult, other: StoredResult) -> bool:
    """Whether they share most bands where their ranges overlap, and not just one by chance."""
    own, theirs = set(one.spans), set(other.spans)
    overlap = min(one.ell_max[-1], other.ell_max[-1]) + 1 - max(one.ell_min[0], other.ell_min[0])
    return 0 < overlap <= 2 * sum(high + 1 - low for low, high in own & theirs)


def _unbiased(scores: list[Score]) -> list[Score]:
    """Those that are not shown to be biased; or all, if all are."""
    return [one for one in scores if not one.entry.is_biased] or scores


def _least(scores: list[Score]) -> Entry | None:
    """Of those that are as good, that with the most multipoles, the least noise and cost."""
    if not scores:
        return None
    least = min(scores, key=lambda one: one.value)

    def is_as_good(one: Score) -> bool:
        return one.value / least.value - 1 <= max(AS_GOOD, 2 * np.hypot(one.noise, least.noise))

    def drawbacks(one: Score) -> tuple[float, ...]:
        return -_reach(one.entry), one.noise > 0, (one.entry.estimator.seconds or [np.inf])[0]

    return min(filter(is_as_good, scores), key=drawbacks).entry


def _reach(entry: Entry) -> int:
    """How many multipoles it has in all its spectra, without any that a map has lost."""
    estimator = entry.estimator
    return int(np.sum(~estimator.left_out * (estimator.ell_max + 1 - estimator.ell_min)))


def _sigmas(estimators: Sequence[EstimatorResult]) -> tuple[str, dict[str, dict[Band, float]]]:
    """All come from one source: `exact` if it stands for each, or else the simulations."""
    basis = "each one's model"
    models = [one.advice.model if one.advice.model in one.predicted else None for one in estimators]
    if all(one.advice.model == EXACT and EXACT not in one.advice.faults for one in estimators):
        basis = "the exact model"
    elif all(one.realisations >= FEWEST_REALISATIONS for one in estimators):
        basis, models = "the simulations", [None] * len(estimators)

    def by_band(one: EstimatorResult, model: str | None) -> dict[Band, float]:
        edges, sigma = one.spans, np.where(one.left_out, 0, one.comparable_sigma(model))
        return {
            (spectrum, *band): value
            for spectrum, row in zip(one.spectra, sigma.tolist(), strict=True)
            for band, value in zip(edges, row, strict=True)
            if value > 0
        }

    return basis, {one.name: by_band(one, m) for one, m in zip(estimators, models, strict=True)}
