"""The verdict on one [[checks]] entry, and the words in which it is reported."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mcsim.arrays import Array
from mcsim.covariance import CORRECTED
from mcsim.inference import verdicts
from mcsim.inference.scatter import FEWEST_TO_COMPARE, band_modes
from mcsim.results.estimator import EstimatorResult


def verdict(
    check: Mapping[str, Any], estimator: EstimatorResult, others_have: int
) -> dict[str, Any]:
    """Judge one check, and return its entry for verdicts.json: its own keys and what was found.

    An estimator that was added later needs as many realisations as the `others_have`.
    """
    low, high = check.get("ell", (0, np.inf))
    bands = np.flatnonzero((low <= estimator.ell) & (estimator.ell <= high))
    spectra, model = check.get("spectra", estimator.spectra), check.get("model")
    if estimator.realisations < FEWEST_TO_COMPARE:
        needed = realisations_for(
            check, estimator.ell_min[bands], estimator.ell_max[bands], len(spectra), 1.0
        )
        return {
            **check,
            "verdict": "undecided",
            "deviation": None,
            "uncertainty": None,
            "realisations_needed": max(needed, others_have),
        }
    deviation = estimator.deviation(model, spectra, bands)
    judgement = verdicts.judge(deviation, check["tolerance"])
    spectrum, band = judgement.worst
    entry = {
        **check,
        "verdict": judgement.outcome,
        "deviation": judgement.deviation,
        "uncertainty": judgement.uncertainty,
        "worst_spectrum": spectra[spectrum],
        "worst_ell": float(estimator.ell[bands[band]]),
    }
    if judgement.realisations_needed:
        per_judged = round(estimator.realisations / deviation.scatter.count.max())
        entry["realisations_needed"] = judgement.realisations_needed * per_judged
    return entry


def realisations_for(
    check: Mapping[str, Any], ell_min: Array, ell_max: Array, spectra: int, sky_fraction: float
) -> int:
    """Estimate how many realisations a check needs to agree, if there is no true deviation."""
    kurtosis = np.tile(12 / band_modes(ell_min, ell_max, sky_fraction), spectra)
    error = np.sqrt((2 + kurtosis) / 4) if check.get("model") else np.ones(len(kurtosis))
    needed = verdicts.realisations_needed(0 * error, error, 1, check["tolerance"])
    return needed * (2 if check.get("model") == CORRECTED else 1)


def as_expected(entry: Mapping[str, Any]) -> bool:
    """Return whether a verdict is the one that the check's `expect` names."""
    return bool(entry["verdict"] == entry["expect"])


def subject(entry: Mapping[str, Any]) -> str:
    """Say in a few words what a check tests: the estimator, spectra, multipoles and tolerance."""
    what = f"sigma against {entry['model']}" if "model" in entry else "bias"
    where = "l {}-{}".format(*entry["ell"]) if "ell" in entry else "all l"
    limit = (
        f"{100 * entry['tolerance']:g}%" if "model" in entry else f"{entry['tolerance']:g} sigma"
    )
    spectra = " ".join(entry.get("spectra", ["all spectra"]))
    return f"{entry['estimator']}: {what}, {spectra}, {where}, within {limit}"


def finding(entry: Mapping[str, Any]) -> str:
    """Say what a check found in its worst band, and how many realisations would decide it."""
    parts = []
    if entry["deviation"] is not None:
        value, error = entry["deviation"], entry["uncertainty"]
        size = (
            f"{value:+.1%} ± {error:.1%}"
            if "model" in entry
            else f"{value:+.3f} ± {error:.3f} sigma"
        )
        parts.append(f"worst {size} at {entry['worst_spectrum']} l = {entry['worst_ell']:g}")
    if "realisations_needed" in entry:
        parts.append(f"about {entry['realisations_needed']:,} realisations would decide")
    return "; ".join(parts)
