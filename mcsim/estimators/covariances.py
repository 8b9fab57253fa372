"""The covariance between any two estimators of one observation, under an analytic model."""

from dataclasses import replace

import numpy as np

from mcsim.arrays import Array
from mcsim.cache import SetupCache
from mcsim.covariance import EXACT, MODELS, leakage
from mcsim.covariance.cosmic_variance import cosmic_variance
from mcsim.covariance.pair import ModelCovariance, Pair
from mcsim.errors import InputError
from mcsim.estimators.base import Estimator, Spec
from mcsim.estimators.combination import Combination
from mcsim.estimators.input import InputSpectra
from mcsim.estimators.quadratic import Quadratic, QuadraticConfig
from mcsim.sphere.labels import BB
from mcsim.sphere.matrix import total


def model_between(model: str, first: Spec, second: Spec) -> str:
    """The model that is used when this one is asked for.

    Where an approximation does not apply to one of the two, as to QML or pure B, it is `exact`.
    """
    return model if model in first.allowed_models and model in second.allowed_models else EXACT


def probes_between(first: Spec, second: Spec) -> int | None:
    """The most probes that either estimator asks for; None if both take every mode."""
    return max(first.probes, second.probes) or None


def covariance(
    model: str, first: Estimator, second: Estimator, probes: int | None, cache: SetupCache
) -> ModelCovariance:
    """Raises InputError for an estimator whose covariance no model can give."""
    if isinstance(first, Combination):
        # Cov(sum_k H_k x_k, y) = sum_k H_k Cov(x_k, y)
        parts = {k: covariance(model, x, second, probes, cache) for k, x in first.inputs.items()}
        warning = next((part.warning for part in parts.values() if part.warning), "")
        matrix = total(first.weights[k] @ parts[k].matrix for k in parts)
        error = _error_of_inputs(model, first, probes, cache) if first is second else None
        return ModelCovariance(matrix, warning, error)
    if isinstance(second, Combination):
        return _transposed(covariance(model, second, first, probes, cache))
    if isinstance(first, Quadratic) and isinstance(second, Quadratic):
        return _of_quadratics(model, first, second, probes, cache)
    for one in (first, second):
        if not isinstance(one, Quadratic | InputSpectra):
            raise InputError(
                f"{one.spec.name!r} is not a quadratic estimator of filtered maps, so no analytic "
                "model gives its covariance. Measure it with a campaign, or supply one in "
                "`covariances`."
            )
    theory, fields = first.observation.theory, first.observation.fields
    return ModelCovariance(cosmic_variance(first.windows, second.windows, theory, fields))


def prepare(
    model: str, first: Estimator, second: Estimator, probes: int | None, cache: SetupCache
) -> None:
    """Put all that `covariance` needs in the cache, and leave the products of hybrids undone.

    The ranks of a campaign do this together, and then one alone does the rest.
    """
    for one in _leaves(first):
        for other in _leaves(second):
            covariance(model, one, other, probes, cache)


def _error_of_inputs(
    model: str, hybrid: Estimator, probes: int | None, cache: SetupCache
) -> Array | None:
    """The largest error that probes leave in any input's sigma, which stands for a hybrid's."""
    errors = np.zeros(hybrid.layout.shape)
    for leaf in _leaves(hybrid) if probes else ():
        own = covariance(model, leaf, leaf, probes, cache).band_error
        count = min(len(leaf.layout.bands), len(hybrid.layout.bands))
        for row, spectrum in enumerate(hybrid.layout.spectra):
            if own is not None and spectrum in leaf.layout.spectra:
                theirs = own[leaf.layout.spectra.index(spectrum), :count]
                errors[row, :count] = np.maximum(errors[row, :count], theirs)
    return errors if errors.any() else None


def _of_quadratics(
    model: str, first: Quadratic, second: Quadratic, probes: int | None, cache: SetupCache
) -> ModelCovariance:
    # The exact model runs over the modes of the second, so that should have the fewer.
    if _order(first) < _order(second):
        return _transposed(_of_quadratics(model, second, first, probes, cache))
    model = model_between(model, first.spec, second.spec)
    if _config(second).has_few_modes:
        probes = _config(second).probes
    pair = Pair(first.form, second.form, probes if model == EXACT else None)
    with cache.progress.working_on(" x ".join(dict.fromkeys([first.spec.name, second.spec.name]))):
        found = MODELS[model](pair, cache)
    if model == EXACT or first is not second or found.warning or BB not in first.layout.spectra:
        return found
    bands = first.layout.bands
    return replace(found, warning=leakage.warning(model, first.form, bands.ell_min, bands.ell_max))


def _order(estimator: Quadratic) -> tuple[int, str, str]:
    return estimator.form.filter.lmax, _config(estimator).precedence(), estimator.spec.name


def _config(estimator: Quadratic) -> QuadraticConfig:
    assert isinstance(estimator.spec.config, QuadraticConfig)
    return estimator.spec.config


def _leaves(estimator: Estimator) -> list[Estimator]:
    if not isinstance(estimator, Combination):
        return [estimator]
    return [leaf for one in estimator.inputs.values() for leaf in _leaves(one)]


def _transposed(found: ModelCovariance) -> ModelCovariance:
    return replace(found, matrix=found.matrix.T)
