"""Judge each of a campaign's [[checks]] against the simulations.

Each result is a dict with the check's settings and findings, which is written to verdicts.json.
`mcsim.Results.verdicts` lists its keys. The verdict is "agrees", "disagrees" or "undecided", by the
rules of `inference.judging`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from msgspec import structs

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.wording import counted, listing
from mcsim.covariance import BUILT_IN, CORRECTED, FULL, MEASURED
from mcsim.estimators.withheld import bands_in_words
from mcsim.inference import judging, model_error
from mcsim.inference.corrected import rows_that_test
from mcsim.inference.coverage import ONE_SIGMA, CoverageDeviation, covers
from mcsim.inference.likelihood import Whitener
from mcsim.inference.scatter import FEWEST_TO_COMPARE, Bias, SigmaDeviation, band_modes
from mcsim.inference.whole_matrix import ChiSquaredDeviation, CorrelationDeviation
from mcsim.verdicts.advice import advise
from mcsim.verdicts.amplitudes import Amplitudes, AmplitudeSample, amplitude_deviation
from mcsim.verdicts.correlations import correlation_deviation
from mcsim.verdicts.covariances import lowest_eigenvalue
from mcsim.verdicts.labels import ELL, symbol_of
from mcsim.verdicts.record import Record, key_of_part
from mcsim.verdicts.requests import Check

_OfBands = Bias | SigmaDeviation | CorrelationDeviation | ChiSquaredDeviation

_NEED_THE_EXPECTATION = ("bias", "chi_squared", "coverage")
_ROUNDING = 1e-3  # the error allowed in an eigenvalue, as a matrix may be read from a text file


def as_expected(entry: Mapping[str, Any]) -> bool:
    """Return whether a check's verdict is the one that the user asked for with `expect`.

    `entry` is the dict that describes the check and its result in verdicts.json.
    """
    return bool(entry["verdict"] == entry["expect"])


def has_failed(entry: Mapping[str, Any]) -> bool:
    """Return whether a check's verdict is neither "undecided" nor the one that the user expects."""
    return entry["verdict"] != "undecided" and not as_expected(entry)


def entry_of(check: Check) -> dict[str, Any]:
    """Return the settings of one [[checks]] table as a dict, for writing to verdicts.json."""
    stated = {key: value for key, value in structs.asdict(check).items() if value is not None}
    lists = {key: list(value) for key, value in stated.items() if isinstance(value, tuple)}
    return stated | lists | {"quantity": check.judged_quantity}


def spectra_and_bands(check: Check, record: Record) -> tuple[list[str], Array]:
    """Return the spectra that a check tests, and the numbers of the bands that they have."""
    spectra, bands = record.selected(check.spectra), np.flatnonzero(record.bands.within(check.ell))
    return spectra, np.unique(record.entries(spectra, bands) % len(record.ell))


def verdict(
    check: Check, record: Record, others_have: int = 0, risk: float = judging.RISK
) -> dict[str, Any]:
    """Judge one of the campaign's [[checks]], and return the result as a dict for verdicts.json.

    `risk` is the allowed probability of a wrong verdict. `others_have` is the number of
    realisations that the campaign's other estimators already have. An estimator that was just added
    is told to run at least that many.
    """
    (spectra, bands), quantity = spectra_and_bands(check, record), check.judged_quantity
    ell_min, ell_max = record.ell_min[bands], record.ell_max[bands]
    entry = entry_of(check) | {
        "tested_ell": [ell_min[0].item(), ell_max[-1].item()],
        "realisations": record.realisations,
        "verdict": "undecided",
        "deviation": None,
        "uncertainty": None,
    }
    if record.axis != ELL:
        entry["axis"] = record.axis
    has_centre = record.has_chi_squared if quantity == "chi_squared" else record.has_windows
    if quantity in _NEED_THE_EXPECTATION and not has_centre:
        return entry | {"remark": f"withheld: {record.why_not_expected}"}
    if record.realisations < FEWEST_TO_COMPARE:
        needed = realisations_for(check, ell_min, ell_max, len(spectra), 1.0)
        return entry | {"realisations_needed": max(needed, others_have)}
    if quantity == "coverage":
        entry |= _coverage(check, record, risk)
    else:
        checked = _CheckedBands(record, check.model, quantity, spectra, bands, check.tolerance)
        entry |= checked.judge(risk)
    if has_failed(entry):
        return entry | {"cure": _cure(entry, record)}
    entry.pop("failed_bands", None)
    return entry


def _cure(entry: Mapping[str, Any], record: Record) -> str:
    """Say what to do about a check that failed."""
    model, advised = entry.get("model"), advise(record).model
    if entry["verdict"] == "agrees":
        return "Remove its `expect`, or lower its tolerance."
    if entry["quantity"] == "bias" and record.is_external:
        return "Check that the expected band powers include the band windows and any noise bias."
    if entry["quantity"] == "bias" and FULL in record.models and record.shift_under(model) is None:
        return f'Use the model "{FULL}", whose mean includes the simulated effects.'
    if entry["quantity"] == "bias":
        return "Leave those bands out, or make the estimator allow for every simulated effect."
    is_high = entry["quantity"] == "chi_squared" and (entry["deviation"] or 0) > 0
    if is_high and record.is_external and record.has_windows and model not in advise(record).faults:
        return "A bias also raises χ². To test the covariance alone, leave out `expected`."
    if model not in (advised, None) and advised in record.models:
        return f"Use the {advised} covariance in its place."
    if record.is_external:
        return "Correct the covariance, or use the one that the simulations measure."
    if model and record.model_to_add:
        return f'Add "{record.model_to_add}" to the `models` of {record.name}, and use that.'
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
    findings = _findings(judgement, record.realisations / deviation.count)
    if failed := fit.failures:
        findings["remark"] = f"{counted(failed, 'fit')} did not converge, so coverage is uncertain"
    if failed >= tolerance * deviation.count:  # more skies would not decide the check
        findings.pop("realisations_needed", None)
    return {"likelihood": fit.likelihood} | findings


def _findings(judgement: judging.Judgement, skies_per_judged_sky: float) -> dict[str, Any]:
    """Return a check's verdict, deviation and uncertainty as a dict for verdicts.json.

    An undecided check also gets the number of realisations that it needs. That number is multiplied
    by `skies_per_judged_sky`, which is 2 if the check can use only half of the simulated skies.
    """
    findings: dict[str, Any] = {
        "verdict": judgement.outcome,
        "deviation": judgement.deviation,
        "uncertainty": judgement.uncertainty,
    }
    if needed := judgement.realisations_needed:
        findings["realisations_needed"] = needed * round(skies_per_judged_sky)
    return findings


def realisations_for(
    check: Check, ell_min: Array, ell_max: Array, spectra: int, sky_fraction: float
) -> int:
    """Estimate how many realisations a check needs to confirm a prediction that is correct."""
    kurtosis = np.tile(12 / band_modes(ell_min, ell_max, sky_fraction), spectra)
    match check.judged_quantity:
        case "bias":
            variance = np.ones(len(kurtosis))
        case "coverage":
            level = check.level or ONE_SIGMA
            variance = np.array([level * (1 - level)])
        case "sigma":
            variance = (2 + kurtosis) / 4
        case "amplitude":
            variance = np.full(spectra, (2 + 1 / np.sum(1 / kurtosis[: len(ell_min)])) / 4)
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
    quantity: str
    spectra: list[str]
    bands: Array
    tolerance: float

    def judge(self, risk: float) -> dict[str, Any]:
        record, model = self.record, self._tested_covariance
        if (buried := self._entries[record.buried[self._part]]).size:
            return {
                "remark": f"withheld: {record.name_of(buried[0])} holds only the rounding error of "
                'single precision. Set run.precision = "double", in a new folder'
            }
        if model and (negative := self._entries[record.variance(model)[self._part] < 0]).size:
            fault = f"the model's variance is negative at {record.name_of(negative[0])}"
            return self._unsound(fault)
        deviation, no_covariance = self._deviation(), "the matrix is not positive definite"
        if deviation is None:
            return self._unsound(f"{no_covariance}, so it gives no chi-squared")
        if isinstance(deviation, SigmaDeviation) and deviation.model_variance.min() < 0:
            spectrum = self._spectra_with_bands[deviation.model_variance.argmin()]
            return self._unsound(f"the model gives the amplitude of {spectrum} a negative variance")
        judgement = judging.judge(deviation, self.tolerance, risk)
        if judgement.outcome != "disagrees" and self._is_no_covariance():
            fault = "it is no covariance, since it gives some sums of bands a negative variance"
            return self._unsound(f"{fault}, and no likelihood can use it")
        findings = _findings(judgement, record.realisations / deviation.count)
        if self.quantity == "amplitude":
            findings |= self._worst_spectra(judgement)
        elif self.quantity != "chi_squared":
            findings |= self._places(judgement)
        if model and not record.is_positive_definite(model):
            findings["remark"] = f"{no_covariance}, so no likelihood can use it"
        is_undecided = judgement.outcome == "undecided"
        if is_undecided and (obstacle := self._obstacle(deviation, risk)):
            findings["remark"] = obstacle
            del findings["realisations_needed"]
        return findings

    def _worst_spectra(self, judgement: judging.Judgement) -> dict[str, Any]:
        """Return the keys of verdicts.json that name the worst amplitude, and those that failed."""
        spectra = self._spectra_with_bands
        places = {"worst_spectrum": spectra[judgement.worst]}
        if judgement.outcome == "disagrees":
            places["failed_bands"] = listing(list(compress(spectra, judgement.is_outside)))
        return places

    def _places(self, judgement: judging.Judgement) -> dict[str, Any]:
        """Return the keys of verdicts.json that name the worst band power, and those that failed.

        A correlation belongs to a pair of band powers, so both of them are named.
        """
        record, entries = self.record, self._entries
        # Each column holds the one or two band powers that a judged number belongs to.
        owners = entries[None]
        if self.quantity == "correlations":
            owners = entries[np.array(np.triu_indices(len(entries), 1))]
        places: dict[str, Any] = {}
        for name, entry in zip(("worst", "other"), owners[:, judgement.worst], strict=False):
            row, band = divmod(entry, len(record.ell))
            places[f"{name}_spectrum"] = record.spectra[row]
            places[f"{name}_ell"] = float(record.ell[band])
        if judgement.outcome == "disagrees":
            failed = np.zeros(record.expected.shape, bool)
            failed.flat[owners[:, judgement.is_outside]] = True
            places["failed_bands"] = bands_in_words(
                record.spectra, *record.edges_as_text, failed, symbol_of(record.axis)
            )
        return places

    def _is_no_covariance(self) -> bool:
        """Return whether the covariance model has a clearly negative eigenvalue.

        A matrix that the user supplied is tested in all bands, and a built-in covariance model only
        in this check's bands. A matrix that was estimated with random probe vectors is not tested,
        and gives False.
        """
        record, model = self.record, self._tested_covariance
        if not model or record.is_positive_definite(model) or self._error.sigma.any():
            return False
        is_built_in = record.is_built_in(model, *BUILT_IN)
        entries = self._entries if is_built_in else record.entries(record.spectra)
        return lowest_eigenvalue(record.covariance_of(entries, model)) < -_ROUNDING

    def _obstacle(self, deviation: _OfBands, risk: float) -> str:
        """Return why more simulated skies could never decide the check, or "" if they could.

        There are two such reasons. The prediction may have a numerical error that is nearly as
        large as `tolerance`. Or the skies may reuse too few noise maps.
        """
        error_of_probes = np.max(deviation.model_error)
        if model_error.reach(error_of_probes, risk) > 0.9 * self.tolerance:
            if self.quantity == "bias":
                return (
                    f"the error of {error_of_probes:.2g} sigma, from estimating the band windows "
                    "with random vectors, is too large for the tolerance. Use an estimator with a "
                    f"`window_accuracy` of {self.tolerance / 5:.2g}"
                )
            return (
                f"the error of {error_of_probes:.2%} from estimating the covariance with random "
                f"vectors is too large for the tolerance. {self._finer_probes()}"
            )
        scatter = self.record.scatter[self._part]
        if self.quantity == "amplitude" and isinstance(deviation, SigmaDeviation):
            scatter = deviation.scatter
        shared, maps = scatter.shared_share, scatter.independent
        variance = {
            "bias": shared.max(),
            "sigma": shared.max() ** 2 / 2,
            "amplitude": shared.max() ** 2 / 2,
            "correlations": shared.max() ** 2,
            "chi_squared": 2 * np.mean(shared**2) / len(shared),
        }[self.quantity]
        if model_error.reach(np.sqrt(variance / maps), risk) <= 0.9 * self.tolerance:
            return ""
        error = np.full(1 if self.quantity == "chi_squared" else len(shared), np.sqrt(variance))
        needed = judging.realisations_needed(0 * error, error, 1, self.tolerance)
        return (
            f"the skies share {maps} noise maps, which is too few for this tolerance. About "
            f"{needed:,} noise maps would decide the check"
        )

    def _unsound(self, fault: str) -> dict[str, Any]:
        """Return a check's result when the matrix under test is not a valid covariance.

        The verdict is normally "disagrees". But if the matrix was estimated with random probe
        vectors, their noise may have caused the `fault`. The result is then only a remark, with no
        verdict.
        """
        if not self._error.sigma.any():
            return {"verdict": "disagrees", "remark": fault}
        return {
            "remark": f"{fault}; the random vectors that estimate it may be to blame. "
            f"{self._finer_probes()}"
        }

    def _finer_probes(self) -> str:
        accuracy = min(model_error.accuracy_for(self.tolerance), self._error.sigma.max() / 2)
        where = "a new hybrid like it" if self.record.kind == "hybrid" else repr(self.record.name)
        return f"Give {where} an `exact_accuracy` of {accuracy:.2g}"

    @property
    def _tested_covariance(self) -> str | None:
        """The model whose matrix is tested. In a check of the bias, a model only sets the mean."""
        return None if self.quantity == "bias" else self.model

    @cached_property
    def _error(self) -> model_error.ModelError:
        return self.record.model(str(self.model)).error[self._entries]

    def _deviation(self) -> _OfBands | None:
        """Return how far the simulations lie from the prediction, in the quantity being checked.

        The result is None if that quantity is chi² and the covariance has no inverse.
        """
        record, entries = self.record, self._entries
        if self.quantity == "correlations":
            return correlation_deviation(record, str(self.model), entries)
        if self.quantity == "amplitude":
            amplitudes = Amplitudes.of(
                record, AmplitudeSample.of(record, str(self.model), self.bands)
            )
            spectra = self._spectra_with_bands
            return amplitude_deviation(record, str(self.model), amplitudes, spectra)
        if self.quantity == "bias":
            return record.deviation_of_mean(self.model, self._part)
        if self.quantity == "sigma":
            return record.deviation(self.model, self._part)
        if (values := self._chi_squared()) is None:
            return None
        probe_error, labels = self._error.of_chi_squared, record.noise_map_numbers
        return ChiSquaredDeviation(values / len(entries), probe_error, labels)

    def _chi_squared(self) -> Array | None:
        record, entries, model = self.record, self._entries, str(self.model)
        if len(entries) == record.size:
            return record.chi_squared.get(model)
        if (key := key_of_part(model, entries)) in record.chi_squared_in_part:
            return record.chi_squared_in_part[key]
        whitener = Whitener.of(record.covariance_of(entries, model))
        rows = slice(None) if record.is_external else rows_that_test(model)
        return record.chi_squared_of(entries, whitener, model)[rows] if whitener else None

    @cached_property
    def _entries(self) -> Array:
        """The indices of the checked band powers among all the flattened band powers."""
        return self.record.entries(self.spectra, self.bands)

    @property
    def _spectra_with_bands(self) -> list[str]:
        """The checked spectra, without any spectrum of another pipeline that lacks these bands."""
        return [self.record.spectra[row] for row in np.unique(self._part[0])]

    @property
    def _part(self) -> tuple[Array, Array]:
        """The index of the checked band powers in an array with shape (spectrum, band)."""
        return np.divmod(self._entries, len(self.record.ell))
