"""Whether an observed map's band powers are those of the campaign's theory."""

import json
from typing import Any

import h5py
import numpy as np
from scipy import special

from mcsim.arrays import Array
from mcsim.covariance import CORRECTED, MEASURED
from mcsim.inference.likelihood import Whitener
from mcsim.inference.scatter import SigmaDeviation
from mcsim.inference.verdicts import FEWEST_REALISATIONS
from mcsim.results import hdf
from mcsim.results.estimator import EstimatorResult

_CHUNK_ROWS = 1024


def add(name: str, file: h5py.File, simulated: EstimatorResult | None) -> None:
    """Store the tests with the estimator, and the covariances that only simulations give."""
    group, observed = hdf.subgroup(file, "estimators", name), EstimatorResult(name, file)
    if simulated and simulated.realisations > 1:
        rows = [simulated.spectra.index(spectrum) for spectrum in observed.spectra]
        matrices = {CORRECTED: simulated.predicted.get(CORRECTED), MEASURED: simulated.covariance}
        for model, matrix in matrices.items():
            if matrix is not None and model not in observed.predicted:
                dataset = group["predicted"].create_dataset(model, data=matrix[rows][:, :, rows])
                dataset.attrs["positive_definite"] = Whitener.of(dataset[()]) is not None
    if simulated and simulated.realisations >= FEWEST_REALISATIONS:
        for model in set(observed.predicted) - {MEASURED}:
            dataset = group["predicted"][hdf.escape(model)]
            dataset.attrs["refutation"] = _refutation(observed, model, simulated)
    if best := observed.default_model:
        sets = [[spectrum] for spectrum in observed.spectra]
        sets += [list(observed.spectra)] * (len(sets) > 1)
        group.attrs["consistency"] = json.dumps([_test(observed, s, best, simulated) for s in sets])


def _refutation(observed: EstimatorResult, model: str, simulated: EstimatorResult) -> str:
    """How the simulations refute one of the map's models, which they need not have stored."""
    rows = [simulated.spectra.index(spectrum) for spectrum in observed.spectra]
    variance, error = simulated.scatter.variance.copy(), np.zeros(simulated.expected.shape)
    variance[rows], error[rows] = observed.variance(model), observed.model_error_by_band(model)
    chi_squared = (
        simulated.chi_squared.get(model) if observed.spectra == simulated.spectra else None
    )
    sigma = SigmaDeviation(simulated.scatter, variance, error)
    return simulated._refutation_of(model, sigma, chi_squared)


def _test(
    observed: EstimatorResult, spectra: list[str], model: str, simulated: EstimatorResult | None
) -> dict[str, Any]:
    def residuals(estimator: EstimatorResult, rows: slice) -> Array:
        chosen = [estimator.spectra.index(spectrum) for spectrum in spectra]
        return (estimator.rows(rows) - estimator.expected)[:, chosen].reshape(-1, freedom)

    freedom = len(spectra) * len(observed.ell)
    test = {"spectrum": "all" if spectra[1:] else spectra[0], "model": model, "freedom": freedom}
    whitener = Whitener.of(
        np.block([[observed.block(a, b, model) for b in spectra] for a in spectra])
    )
    if whitener is None:
        return test | {"chi_squared": None}
    value = float(whitener.chi_squared(residuals(observed, slice(1)))[0])
    if model == MEASURED and simulated:
        # Hotelling's distribution allows for the noise in a sample covariance.
        n = simulated.realisations
        exceed = special.fdtrc(freedom, n - freedom, value * (n - freedom) / (freedom * (n - 1)))
        simulated = None  # those that made the covariance would rank too low
    else:
        exceed = special.chdtrc(freedom, value)
    test |= {"chi_squared": value, "probability_to_exceed": float(exceed)}
    if simulated:
        chunks = (slice(s, s + _CHUNK_ROWS) for s in range(0, simulated.realisations, _CHUNK_ROWS))
        above = sum(
            np.sum(whitener.chi_squared(residuals(simulated, rows)) > value) for rows in chunks
        )
        test |= {"simulations": simulated.realisations, "simulations_above": int(above)}
    return test
