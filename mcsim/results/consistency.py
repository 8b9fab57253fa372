"""Whether an observed map's band powers are those of the campaign's theory."""

import json
from typing import Any

import h5py
import numpy as np
from scipy import special

from mcsim.covariance import CORRECTED, MEASURED
from mcsim.inference.likelihood import Whitener
from mcsim.inference.verdicts import FEWEST_REALISATIONS
from mcsim.results import hdf
from mcsim.results.estimator import EstimatorResult


def add(name: str, file: h5py.File, simulated: EstimatorResult | None) -> None:
    """Store the tests with the estimator, and the covariances that only simulations give."""
    group, observed = hdf.subgroup(file, "estimators", name), EstimatorResult(name, file)
    if simulated and simulated.realisations > 1:
        rows = [simulated.position(spectrum) for spectrum in observed.spectra]
        matrices = {CORRECTED: simulated.predicted.get(CORRECTED), MEASURED: simulated.covariance}
        for model, matrix in matrices.items():
            if matrix is not None and model not in observed.predicted:
                dataset = group["predicted"].create_dataset(model, data=matrix[rows][:, :, rows])
                dataset.attrs["positive_definite"] = Whitener.of(dataset[()]) is not None
                if model == MEASURED:
                    dataset.attrs["realisations"] = simulated.realisations
    if simulated and simulated.realisations >= FEWEST_REALISATIONS:
        for model in set(observed.predicted) - {MEASURED}:
            dataset = group["predicted"][hdf.escape(model)]
            dataset.attrs["refutation"] = observed.refutation(model, simulated)
    if best := observed.default_model:
        sets = [[spectrum] for spectrum in observed.spectra]
        sets += [list(observed.spectra)] * (len(sets) > 1)
        group.attrs["consistency"] = json.dumps([_test(observed, s, best, simulated) for s in sets])


def _test(
    observed: EstimatorResult, spectra: list[str], model: str, simulated: EstimatorResult | None
) -> dict[str, Any]:
    freedom = len(spectra) * len(observed.ell)
    test = {"spectrum": "all" if spectra[1:] else spectra[0], "model": model, "freedom": freedom}
    whitener = Whitener.of(
        observed.predicted[model] if spectra[1:] else observed.block(spectra[0], spectra[0], model)
    )
    if whitener is None:
        return test | {"chi_squared": None}
    value = float(observed.chi_squared_of(observed.entries(spectra), whitener)[0])
    if model == MEASURED and simulated:
        # Hotelling's distribution allows for the noise in a sample covariance.
        n = simulated.realisations
        exceed = special.fdtrc(freedom, n - freedom, value * (n - freedom) / (freedom * (n - 1)))
        simulated = None  # those that made the covariance would rank too low
    else:
        exceed = special.chdtrc(freedom, value)
    test |= {"chi_squared": value, "probability_to_exceed": float(exceed)}
    if simulated:
        above = np.sum(simulated.chi_squared_of(simulated.entries(spectra), whitener) > value)
        test |= {"simulations": simulated.realisations, "simulations_above": int(above)}
    return test
