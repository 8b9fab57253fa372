"""Whether an observed map's band powers are those of the campaign's theory."""

import json
from typing import Any

import h5py
import numpy as np

from mcsim.base.arrays import Array
from mcsim.covariance import CORRECTED, MEASURED
from mcsim.inference import exceeding
from mcsim.inference.likelihood import Whitener
from mcsim.inference.verdicts import FEWEST_REALISATIONS
from mcsim.results.estimator import EstimatorResult
from mcsim.sphere.labels import named
from mcsim.store import hdf


def add(
    name: str, file: h5py.File, simulated: EstimatorResult | None, drawn: Array | None = None
) -> None:
    """Store the tests with the estimator, and the covariances that only simulations give.

    The map is ranked among the skies of `simulated` if they are enough, or else among the band
    powers (sky, spectrum, band) that were `drawn` for it.
    """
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
                if model == MEASURED and simulated.noise_map_numbers is not None:
                    dataset.attrs["noise_maps"] = simulated.noise_map_numbers.max() + 1
    if simulated and simulated.realisations >= FEWEST_REALISATIONS:
        for model in set(observed.predicted) - {MEASURED}:
            dataset = group["predicted"][hdf.escape(model)]
            dataset.attrs["refutation"] = observed.refutation(model, simulated)
    if observed.default_model and observed.has_windows:
        powers = zip(observed.spectra, observed.mean, strict=True)
        left = [spectrum for spectrum, values in powers if np.isfinite(values).any()]
        sets = [[spectrum] for spectrum in left] + ([left] if len(left) > 1 else [])
        tests = [_test(observed, spectra, simulated, drawn) for spectra in sets]
        group.attrs["consistency"] = json.dumps(tests)


def _test(
    observed: EstimatorResult,
    spectra: list[str],
    simulated: EstimatorResult | None,
    drawn: Array | None,
) -> dict[str, Any]:
    """The chi² of these spectra's band powers, but for the withheld ones, and its PTE."""
    kept = np.isfinite(observed.mean.ravel()[observed.entries(spectra)])
    entries = observed.entries(spectra)[kept]
    test: dict[str, Any] = {"spectrum": "all" if spectra[1:] else spectra[0]}
    for model in filter(None, [observed.advice.model, observed.default_model]):
        test |= {"model": model, "freedom": len(entries)}
        matrix = _covariance(observed, spectra, model)[np.ix_(kept, kept)]
        if whitener := Whitener.of(matrix):
            break
    else:
        return test | {"chi_squared": None}
    value = test["chi_squared"] = float(observed.chi_squared_of(entries, whitener)[0])
    variance, others = variance_by_modes(observed, entries), np.empty(0)
    if simulated:
        theirs = simulated.entries(spectra)[kept]
        others = simulated.chi_squared_of(theirs, whitener)
        if model == MEASURED:
            residual = (observed.mean - observed.expected).ravel()[entries]
            value, others = _each_left_out(residual, matrix, simulated, theirs)
        if (numbers := simulated.noise_map_numbers) is not None:
            others = others[np.unique(numbers, return_index=True)[1]]
        test |= {"simulations": len(others), "simulations_above": int(np.sum(others >= value))}

    if len(others) >= FEWEST_REALISATIONS:
        exceed = exceeding.by_rank(value, others)
    elif model == MEASURED and simulated:
        count = simulated.realisations
        exceed = exceeding.by_hotelling(test["chi_squared"], len(entries), variance, count)
    elif drawn is not None:
        residuals = (drawn - observed.expected).reshape(len(drawn), -1)[:, entries]
        exceed = exceeding.by_rank(value, whitener.chi_squared(residuals))
        test["drawn"] = len(drawn)
    else:
        # The noise that probes leave in a covariance raises the mean of chi².
        mean = len(entries) + observed.own_error(model).chi_squared_bias[entries].sum()
        exceed = float(exceeding.by_gamma(value, mean, variance))
    return test | {"probability_to_exceed": exceed}


def variance_by_modes(estimator: EstimatorResult, entries: Array) -> float:
    """Return the variance of these band powers' chi², as the modes of their bands give it."""
    used = np.zeros(estimator.expected.shape, bool)
    used.flat[entries] = True
    return exceeding.variance_of_chi_squared(named(estimator.spectra), estimator.modes, used)


def _covariance(observed: EstimatorResult, spectra: list[str], model: str) -> Array:
    if len(spectra) == 1:
        return observed.block(spectra[0], spectra[0], model)
    entries = observed.entries(spectra)
    return observed.predicted[model].reshape(observed.expected.size, -1)[np.ix_(entries, entries)]


def _each_left_out(
    residual: Array, covariance: Array, simulated: EstimatorResult, entries: Array
) -> tuple[float, Array]:
    """Return the map's chi² and each simulation's, under the scatter of all the other skies.

    The skies that made a covariance have too low a chi² under it, and so cannot rank the map. If
    a sky has x under the sum of all outer products, it has x / (1 - x) under that of the others.
    """
    count, offset = simulated.realisations, (simulated.mean - simulated.expected).ravel()[entries]
    products = (count - 1) * covariance + count * np.outer(offset, offset)
    without_map = Whitener.of(products)
    # A map that is very far off makes the whole sum singular, and outranks every sky anyway.
    whole = Whitener.of(products + np.outer(residual, residual)) or without_map
    assert without_map is not None and whole is not None
    shares = simulated.chi_squared_of(entries, whole).clip(max=1 - 1e-12)
    return float(without_map.chi_squared(residual[None])[0]), shares / (1 - shares)
