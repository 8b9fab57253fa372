"""The verdicts on a campaign's [[checks]], each as an entry of verdicts.json.

An entry is a dict with the check's own keys and what was found. `mcsim.Results.verdicts` lists
the keys. A verdict is "agrees", "disagrees" or "undecided", by the rules of `inference.judging`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from msgspec import structs

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.wording import counted
from mcsim.covariance import CORRECTED, EXACT, MEASURED, MODELS
from mcsim.estimators.selection import selected
from mcsim.estimators.withheld import bands_in_words
from mcsim.inference import judging, model_error
from mcsim.inference.coverage import ONE_SIGMA, CoverageDeviation, covers
from mcsim.inference.likelihood import Whitener
from mcsim.inference.scatter import FEWEST_TO_COMPARE, Bias, band_modes
from mcsim.inference.whole_matrix import ChiSquaredDeviation, CorrelationDeviation
from mcsim.sphere.labels import named, names
from mcsim.verdicts.advice import advise
from mcsim.verdicts.fitting import rows_that_test
from mcsim.verdicts.record import NO_WINDOWS, Record
from mcsim.verdicts.requests import Check

_NEED_THE_EXPECTATION = ("bias", "chi_squared", "coverage")
_ROUNDING = 1e-3  # in an eigenvalue of correlations, as of a matrix that was written as text


def as_expected(entry: Mapping[str, Any]) -> bool:
    """Return whether a check's verdict is the one that the user asked for with `expect`.

    `entry` is the dict that describes the check and its result in verdicts.json.
    """
    return bool(entry["verdict"] == entry["expect"])


def has_failed(entry: Mapping[str, Any]) -> bool:
    """Return whether a check is decided, with a verdict other than the expected verdict."""
    return entry["verdict"] != "undecided" and not as_expected(entry)


def entry_of(check: Check) -> dict[str, Any]:
    """Return the settings of one [[checks]] table as a dict, for writing to verdicts.json."""
    stated = {key: value for key, value in structs.asdict(check).items() if value is not None}
    lists = {key: list(value) for key, value in stated.items() if isinstance(value, tuple)}
    return stated | lists | {"quantity": check.judged_quantity}


def verdict(
    check: Check, record: Record, others_have: int = 0, risk: float = judging.RISK
) -> dict[str, Any]:
    """Judge one check, and return its entry for verdicts.json.

    `others_have` is the number of realisations of the campaign's other estimators, which a newly
    added estimator must reach. `risk` is the probability of a wrong verdict.
    """
    bands, quantity = np.flatnonzero(record.bands.within(check.ell)), check.judged_quantity
    spectra = list(names(selected(named(record.spectra), check.spectra)))
    ell_min, ell_max = record.ell_min[bands], record.ell_max[bands]
    entry = entry_of(check) | {
        "tested_ell": [int(ell_min[0]), int(ell_max[-1])],
        "realisations": record.realisations,
        "verdict": "undecided",
        "deviation": None,
        "uncertainty": None,
    }
    if not record.has_windows and quantity in _NEED_THE_EXPECTATION:
        return entry | {"remark": f"withheld: {NO_WINDOWS}"}
    if record.realisations < FEWEST_TO_COMPARE:
        needed = realisations_for(check, ell_min, ell_max, len(spectra), 1.0)
        return entry | {"realisations_needed": max(needed, others_have)}
    if quantity == "coverage":
        entry |= _coverage(check, record, risk)
    else:
        checked = _CheckedBands(record, check.model, spectra, bands)
        entry |= checked.judge(quantity, check.tolerance, risk)
    if has_failed(entry):
        return entry | {"cure": _cure(entry, record)}
    entry.pop("failed_bands", None)
    return entry


def _cure(entry: Mapping[str, Any], record: Record) -> str:
    """Say what to do about a check that failed."""
    model, advised = entry.get("model"), advise(record).model
    if entry["verdict"] == "agrees":
        return "Remove its `expect`, or lower its tolerance."
    if entry["quantity"] == "bias":
        return "Leave those bands out, or make the estimator allow for all that the skies hold."
    if model not in (advised, None) and advised in record.models:
        return f"Use the {advised} covariance in its place."
    if model and EXACT not in record.models and record.kind != "custom":
        return f'Add "{EXACT}" to the `models` of {record.name}, and use that.'
    if entry["quantity"] == "coverage":
        return "Try another fit.likelihood, or leave the lowest bands out with fit.ell."
    return f"Use the measured covariance, with `mcsim export --model {MEASURED}`."


def _coverage(check: Check, record: Record, risk: float) -> dict[str, Any]:
    try:
        fit = record.fit(str(check.parameter), check.model, check.likelihood)
    except InputError as reason:
        return {"remark": str(reason)}
    level, tolerance = check.level or ONE_SIGMA, check.tolerance
    covered = covers(fit.pulls, level, check.side or "both")
    deviation = CoverageDeviation(covered, fit.converged, level, record.noise_map_numbers)
    judgement = judging.judge(deviation, tolerance, risk)
    findings: dict[str, Any] = {
        "likelihood": fit.likelihood,
        "verdict": judgement.outcome,
        "deviation": judgement.deviation,
        "uncertainty": judgement.uncertainty,
    }
    if failed := fit.failures:
        findings["remark"] = f"{counted(failed, 'fit')} did not converge, and may or may not cover"
    if judgement.realisations_needed and failed < tolerance * deviation.count:
        findings["realisations_needed"] = judgement.realisations_needed * round(
            record.realisations / deviation.count
        )
    return findings


def realisations_for(
    check: Check, ell_min: Array, ell_max: Array, spectra: int, sky_fraction: float
) -> int:
    """Estimate how many realisations a check needs to agree, if there is no true deviation."""
    kurtosis = np.tile(12 / band_modes(ell_min, ell_max, sky_fraction), spectra)
    match check.judged_quantity:
        case "bias":
            variance = np.ones(len(kurtosis))
        case "coverage":
            level = check.level or ONE_SIGMA
            variance = np.array([level * (1 - level)])
        case "sigma":
            variance = (2 + kurtosis) / 4
        case "correlations":
            variance = 1 + np.sqrt(np.outer(kurtosis[:1000], kurtosis[:1000])).ravel()
        case _:
            variance = np.mean(2 + spectra * kurtosis, keepdims=True) / len(kurtosis)
    needed = judging.realisations_needed(0 * variance, np.sqrt(variance), 1, check.tolerance)
    return needed * (2 if check.model == CORRECTED else 1)


@dataclass(frozen=True)
class _CheckedBands:
    """The band powers that one of the campaign's [[checks]] tests against the simulations."""

    record: Record
    model: str | None
    spectra: list[str]
    bands: Array

    def judge(self, quantity: str, tolerance: float, risk: float) -> dict[str, Any]:
        record, model = self.record, self.model
        if (buried := self._part(record.buried)).any():
            return {
                "remark": f"withheld: {self._name(int(np.argmax(buried)))} holds only the rounding "
                'of single precision. Set run.precision = "double", in a new folder'
            }
        if model and (negative := self._part(record.variance(model)) < 0).any():
            where = self._name(int(np.argmax(negative)))
            return self._unsound(f"the model's variance is negative at {where}", tolerance)
        deviation, no_covariance = self._deviation(quantity), "the matrix is not positive definite"
        if deviation is None:
            return self._unsound(f"{no_covariance}, so it gives no chi-squared", tolerance)
        judgement = judging.judge(deviation, tolerance, risk)
        findings: dict[str, Any] = {
            "verdict": judgement.outcome,
            "deviation": judgement.deviation,
            "uncertainty": judgement.uncertainty,
            **self._place(quantity, judgement.worst),
        }
        if judgement.outcome == "disagrees" and quantity != "chi_squared":
            failed = judging.excess_over(deviation, tolerance, risk) > 0
            findings["failed_bands"] = self._bands_in_words(quantity, failed)
        if judgement.outcome != "disagrees" and self._is_no_covariance():
            fault = "it is no covariance, since it gives some sums of bands a negative variance"
            return self._unsound(f"{fault}, and no likelihood can use it", tolerance)
        if judgement.realisations_needed:
            per_judged = round(record.realisations / deviation.count)
            findings["realisations_needed"] = judgement.realisations_needed * per_judged
        if model and not record.is_positive_definite(model):
            findings["remark"] = f"{no_covariance}, so no likelihood can use it"
        if judgement.outcome == "undecided":
            obstacle = self._obstacle(quantity, deviation, tolerance, risk)
            if obstacle:
                findings["remark"] = obstacle
                del findings["realisations_needed"]
        return findings

    def _bands_in_words(self, quantity: str, flags: Array) -> str:
        """Return words that name the spectra and multipoles at which `flags` is True.

        If `quantity` is a correlation, a band power is named if it belongs to any flagged pair.
        """
        if quantity == "correlations":
            pairs = np.array(np.triu_indices(len(self._entries), 1))
            flags = np.isin(np.arange(len(self._entries)), pairs[:, flags])
        low, high = self.record.ell_min[self.bands], self.record.ell_max[self.bands]
        return bands_in_words(self.spectra, low, high, flags.reshape(len(self.spectra), -1))

    def _is_no_covariance(self) -> bool:
        """Return whether the covariance model has a clearly negative eigenvalue.

        A user's matrix is tested as a whole. A built-in model is tested only in the checked bands.

        A covariance that was estimated with random vectors always gives False.
        """
        record, model = self.record, self.model
        if not model or record.is_positive_definite(model) or self._error.sigma.any():
            return False
        size, is_supplied = record.expected.size, model not in (*MODELS, CORRECTED)
        matrix = record.matrix(model)[()].reshape(size, size) if is_supplied else self._modelled()
        scale = np.sqrt(np.abs(matrix.diagonal()))
        scale[scale == 0] = 1
        return bool(np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0] < -_ROUNDING)

    def _obstacle(
        self, quantity: str, deviation: judging.Deviation, tolerance: float, risk: float
    ) -> str:
        """Return the reason why more simulations could never decide the check, if there is one.

        One such reason is that the prediction under test has a numerical error that is nearly as
        large as `tolerance`.
        """
        probe_error = (
            deviation.own_error.max()
            if isinstance(deviation, Bias)
            else self._probe_error(quantity)
        )
        if model_error.reach(probe_error, risk) > 0.9 * tolerance:
            if isinstance(deviation, Bias):
                return (
                    f"the error of {probe_error:.2g} sigma, from estimating the band windows with "
                    "random vectors, fills the tolerance. Use an estimator with a "
                    "`window_accuracy` of "
                    f"{tolerance / 5:.2g}"
                )
            return (
                f"the error of {probe_error:.2%} from estimating the covariance with random "
                f"vectors fills the tolerance. {self._finer_probes(tolerance)}"
            )
        shared = self._part(self.record.scatter.shared_share)
        maps = self.record.scatter.independent
        variance = {
            "bias": shared.max(),
            "sigma": shared.max() ** 2 / 2,
            "correlations": shared.max() ** 2,
            "chi_squared": 2 * np.mean(shared**2) / len(shared),
        }[quantity]
        if model_error.reach(np.sqrt(variance / maps), risk) <= 0.9 * tolerance:
            return ""
        error = np.full(1 if quantity == "chi_squared" else len(shared), np.sqrt(variance))
        return (
            f"the skies share {maps} noise maps, whose own scatter fills the tolerance. About "
            f"{judging.realisations_needed(0 * error, error, 1, tolerance):,} of them would decide"
        )

    def _unsound(self, fault: str, tolerance: float) -> dict[str, Any]:
        """Return a check's result when the matrix under test is not a valid covariance.

        The verdict is "disagrees", unless the matrix was estimated with random vectors. Their error
        could have caused the `fault`, so in that case only a remark is returned.
        """
        if not self._error.sigma.any():
            return {"verdict": "disagrees", "remark": fault}
        return {
            "remark": f"{fault}; the random vectors that estimate it may be to blame. "
            f"{self._finer_probes(tolerance)}"
        }

    def _finer_probes(self, tolerance: float) -> str:
        accuracy = min(model_error.accuracy_for(tolerance), self._error.sigma.max() / 2)
        where = "a new hybrid like it" if self.record.kind == "hybrid" else repr(self.record.name)
        return f"Give {where} an `exact_accuracy` of {accuracy:.2g}"

    def _probe_error(self, quantity: str) -> float:
        """Return the largest numerical error of the covariance model's prediction of `quantity`.

        The error arises when the covariance is estimated with random vectors. `quantity` is the
        sigma, the correlation or the chi².
        """
        if quantity == "chi_squared":
            return self._error.of_chi_squared
        return float((self._error.sigma if quantity == "sigma" else self._error.correlation).max())

    @cached_property
    def _error(self) -> model_error.ModelError:
        return self.record.model(str(self.model)).error[self._entries]

    def _deviation(self, quantity: str) -> judging.Deviation | None:
        record = self.record
        if quantity == "correlations":
            kurtosis = self._part(record.scatter.excess_kurtosis)
            matrices = self._matrix(record.covariance), self._modelled()
            findings = CorrelationDeviation.of(
                *matrices, kurtosis, record.realisations, self._error
            )
            if record.noise_map_numbers is None:
                return findings
            return findings.in_groups(record.scatter[np.divmod(self._entries, len(record.ell))])
        if quantity != "chi_squared":
            return record.deviation(self.model, self.spectra, self.bands)
        if (values := self._chi_squared()) is None:
            return None
        probe_error, labels = self._error.of_chi_squared, record.noise_map_numbers
        return ChiSquaredDeviation(values / len(self._entries), probe_error, labels)

    def _chi_squared(self) -> Array | None:
        record = self.record
        if len(self._entries) == record.expected.size:
            return record.chi_squared.get(str(self.model))
        if (whitener := Whitener.of(self._modelled())) is None:
            return None
        values = record.chi_squared_of(self._entries, whitener)
        return values[rows_that_test(str(self.model))]

    def _place(self, quantity: str, worst: tuple[int, ...]) -> dict[str, Any]:
        """Return the keys of verdicts.json that locate the worst band, or pair of bands."""
        if quantity == "chi_squared":
            return {}
        if quantity == "correlations":
            pair = (int(side[worst]) for side in np.triu_indices(len(self._entries), 1))
            places = dict(zip(("worst", "other"), map(self._unravel, pair), strict=True))
        else:
            places = {"worst": (worst[0], worst[1])}
        return {
            key: value
            for name, (row, band) in places.items()
            for key, value in [
                (f"{name}_spectrum", self.spectra[row]),
                (f"{name}_ell", float(self.record.ell[self.bands[band]])),
            ]
        }

    @cached_property
    def _entries(self) -> Array:
        """The indices of the checked band powers among all the flattened band powers."""
        return self.record.entries(self.spectra, self.bands)

    def _part(self, values: Array) -> Array:
        return values.ravel()[self._entries]

    def _matrix(self, covariance: Array) -> Array:
        size = self.record.expected.size
        return covariance.reshape(size, size)[np.ix_(self._entries, self._entries)]

    def _modelled(self) -> Array:
        return self._matrix(self.record.matrix(self.model)[()])

    def _unravel(self, entry: int) -> tuple[int, int]:
        return divmod(entry, len(self.bands))

    def _name(self, entry: int) -> str:
        row, band = self._unravel(entry)
        return f"{self.spectra[row]} l = {self.record.ell[self.bands[band]]:g}"
