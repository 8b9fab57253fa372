"""The covariance between any two estimators of one observation, under an analytic model."""

from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from mcsim.base.cache import SetupCache
from mcsim.base.errors import InputError
from mcsim.covariance import EXACT, MODELS, allocation, leakage
from mcsim.covariance.cosmic_variance import cosmic_variance
from mcsim.covariance.pair import ModelCovariance, Pair, Probing
from mcsim.estimators.base import BuiltEstimator, Spec
from mcsim.estimators.combination import Combination, leaves
from mcsim.estimators.input import InputSpectra
from mcsim.estimators.quadratic import Quadratic
from mcsim.estimators.quadratic_config import QuadraticConfig
from mcsim.sphere.labels import BB
from mcsim.sphere.matrix import total
from mcsim.sphere.modes import mode_count

_LEFT_BY_ROUNDING = 1e-14  # of the variance of the terms of a difference

USUAL_ACCURACY = 0.01
_USUAL_SKY_FRACTION = 0.7  # for choices that are made before any mask has been read
_BUFFER = 8  # about how far QML's filter reaches past its last band


def model_between(model: str, first: Spec, second: Spec) -> str:
    """The model that is used when this one is asked for.

    Where an approximation does not apply to one of the two, as to QML or pure B, it is `exact`.
    """
    return model if model in first.allowed_models and model in second.allowed_models else EXACT


def require_adjoint(model: str, spec: Spec) -> None:
    """Raises InputError if this is `exact`, and the maps' filter is code without its transpose."""
    if model == EXACT and not spec.has_exact:
        raise InputError(
            "the exact model needs the transpose of filter.code. Give that as filter.adjoint, or "
            "use the covariance of simulations, or name an approximation such as narrow_kernel."
        )


def probing_between(first: Spec, second: Spec) -> Probing:
    """The finer probing of the two. An estimator that asks for none has no say."""
    strict = first if first.config.weighs_by_modes() else second
    return strict.finest_of(first, second)


def probing_of_leaves(model: str, fewer_modes: Spec, asked: Probing) -> Probing:
    """What is used between two pcl or qml estimators, of which this is the one that is probed."""
    config = fewer_modes.config
    assert isinstance(config, QuadraticConfig)
    if model != EXACT:
        return Probing()
    return Probing() if config.has_few_modes and not asked.accuracy else asked


def doubt_about_probes(model: str, found: ModelCovariance, probing: Probing) -> str:
    """A warning if a hybrid's weights have made the error far larger than was asked for."""
    if not (found.probe_error and probing.accuracy):
        return ""
    if (worst := found.probe_error.of_sigma(found.matrix).max()) <= 3 * probing.accuracy:
        return ""
    return (
        f"the {model} model has an error of up to {worst:.1%} in sigma, as the weights magnify the "
        'noise of the probes; give the hybrid weights_model = "exact" and its own exact_accuracy'
    )


def covariance(
    model: str, first: BuiltEstimator, second: BuiltEstimator, probing: Probing, cache: SetupCache
) -> ModelCovariance:
    """Raises InputError for an estimator whose covariance no model can give."""
    if isinstance(first, Combination):
        # Cov(sum_k H_k x_k, y) = sum_k H_k Cov(x_k, y)
        parts = {k: covariance(model, x, second, probing, cache) for k, x in first.inputs.items()}
        warning = next((one.warning for k, one in parts.items() if _bears_on(first, k, one)), "")
        matrix = total(first.weights[k] @ parts[k].matrix for k in parts)
        errors = [
            error.map(first.weights[k].__matmul__)
            for k, part in parts.items()
            if (error := part.probe_error)
        ]
        return ModelCovariance(matrix, warning, reduce(add, errors) if errors else None)
    if isinstance(second, Combination):
        return covariance(model, second, first, probing, cache).T
    if isinstance(first, Quadratic) and isinstance(second, Quadratic):
        return _of_quadratics(model, first, second, probing, cache)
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
    model: str, first: BuiltEstimator, second: BuiltEstimator, probing: Probing, cache: SetupCache
) -> None:
    """Put all that `covariance` needs in the cache, and leave the products of hybrids undone.

    The ranks of a campaign do this together, and then one alone does the rest.
    """
    for one in leaves(first):
        for other in leaves(second):
            covariance(model, one, other, probing, cache)


def _of_quadratics(
    model: str, first: Quadratic, second: Quadratic, probing: Probing, cache: SetupCache
) -> ModelCovariance:
    # The exact model runs over the modes of the second, so that should have the fewer.
    if _order(first) < _order(second):
        return _of_quadratics(model, second, first, probing, cache).T
    model = model_between(model, first.spec, second.spec)
    require_adjoint(model, first.spec)
    pair = Pair(first.form, second.form, probing_of_leaves(model, second.spec, probing))
    with cache.progress.working_on(" x ".join(dict.fromkeys([first.spec.name, second.spec.name]))):
        found = MODELS[model](pair, cache)
    if first is second and first.layout.made_from:
        return replace(found, warning=_doubt_about_rounding(first, found))
    if (
        model == EXACT
        or first is not second
        or found.warning
        or not first.form.map_pairs.signal_share
    ):
        return found
    if not any(one.plain == BB for one in first.layout.spectra):
        return found
    bands = first.layout.bands
    warning, last = leakage.warning(model, first.form, bands.ell_min, bands.ell_max)
    return replace(found, warning=warning, last_warned_ell=last)


def _bears_on(hybrid: Combination, name: str, found: ModelCovariance) -> bool:
    """Whether a warning about an input matters, as QML may stand in its place in those bands."""
    if not found.warning or found.last_warned_ell is None:
        return bool(found.warning)
    warned = hybrid.layout.bands.ell_min <= found.last_warned_ell
    blocks = hybrid.weights[name].blocks
    return any(block[warned].any() for (row, _), block in blocks.items() if row.plain == BB)


def _doubt_about_rounding(null: Quadratic, found: ModelCovariance) -> str:
    """A warning if a difference of channels cancels more of the variance than doubles hold."""
    form, bands = null.form, null.layout.bands
    if form.coupled_signal is None:
        return ""
    terms = form.decoupling.map(np.abs).apply(np.abs(form.coupled_signal))
    lost = np.abs(found.matrix.main_diagonal()) < _LEFT_BY_ROUNDING * terms**2 / bands.means.modes
    if not lost.any():
        return ""
    rows, last = np.flatnonzero(lost.any(axis=1)), np.flatnonzero(lost.any(axis=0))[-1]
    return (
        f"the {EXACT} model is lost in rounding in {', '.join(null.layout.names[i] for i in rows)} "
        f"up to l = {bands.ell_max[last]}, where the sky is so far above the noise; set lmin above "
        "that, or use the covariance of the simulations"
    )


def _order(estimator: Quadratic) -> tuple[int, str, str]:
    return estimator.form.lmax, _config(estimator).precedence(), estimator.spec.name


def _config(estimator: Quadratic) -> QuadraticConfig:
    assert isinstance(estimator.spec.config, QuadraticConfig)
    return estimator.spec.config


def cure_of_indefinite(model: str, found: ModelCovariance) -> str:
    """What to do about a covariance that is not positive definite."""
    if model not in MODELS:
        return "check the matrix in `covariances`, and the order of its spectra and bands"
    if model != EXACT:
        return "widen the bands, or use `exact`"
    if found.probe_error:
        return "set a lower `exact_accuracy`, in place of any `probes`, or widen the bands"
    return "widen the bands, or keep fewer `spectra` or `channels`"


def gain_of_probes(spec: Spec, lmax: int) -> float:
    """About how many times less work `exact` is at the usual accuracy than by every mode."""
    leaves = [one for one in spec.leaves if isinstance(one.config, QuadraticConfig)]
    slow, quick = (
        sum(probe_count(one, probing, lmax, _USUAL_SKY_FRACTION) for one in leaves)
        for probing in (Probing(), Probing(accuracy=USUAL_ACCURACY))
    )
    return slow / quick if leaves else 1.0


def probe_count(spec: Spec, probing: Probing, lmax: int, sky_fraction: float) -> float:
    """How many vectors `exact` applies the covariance to."""
    bands = spec.layout.bands
    if probing.accuracy:
        leaky = spec.config.kind == "pcl" and not getattr(spec.config, "purify_b", False)
        return allocation.expected_probes(bands.means, probing.accuracy, sky_fraction, leaky)
    return mode_count(min(bands.lmax + _BUFFER * (spec.config.kind == "qml"), lmax))
