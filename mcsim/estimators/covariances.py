"""The analytic covariance between the band powers of any two estimators of one observation."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from operator import add

import msgspec
import numpy as np

from mcsim.base.cache import SetupCache
from mcsim.base.errors import InputError
from mcsim.base.notices import Notice
from mcsim.covariance import EXACT, FULL, MODELS, WITHOUT_APPROXIMATION, approximate
from mcsim.covariance.cosmic_variance import cosmic_variance
from mcsim.covariance.pair import ModelCovariance, Pair
from mcsim.estimators.base import BuiltEstimator, Spec, strictest_accuracy
from mcsim.estimators.combination import Combination
from mcsim.estimators.input import InputSpectra
from mcsim.estimators.quadratic import Quadratic
from mcsim.estimators.quadratic_config import QuadraticConfig
from mcsim.sphere.labels import BB
from mcsim.sphere.matrix import total

USUAL_ACCURACY = 0.01  # the default of `exact_accuracy`
_USUAL_SKY_FRACTION = 0.7  # assumed in choices that are made before any mask has been read
# Rounding errors dominate if a null test's variance is below this fraction of its terms' variance.
_LEFT_BY_ROUNDING = 1e-14


def model_between(model: str, first: Spec, second: Spec) -> str:
    """Return the covariance model to use between two estimators when `model` is asked for.

    It is `model` if both estimators allow it, and otherwise "exact". For example, QML and pure B
    allow no approximation.
    """
    return model if model in first.allowed_models and model in second.allowed_models else EXACT


def require_adjoint(model: str, spec: Spec) -> None:
    """Raise InputError if `model` is "exact" or "full", and a map filter has no adjoint."""
    if model in WITHOUT_APPROXIMATION and not spec.has_exact:
        raise InputError(
            f"the {model} covariance needs the transpose of the map-maker's filter, but "
            "filter.code gives only the filter itself",
            "Give the transpose as filter.adjoint, or use the covariance of simulations, or use "
            "an approximate covariance such as narrow_kernel",
            kind="no adjoint",
        )


def require_effects(model: str, spec: Spec) -> None:
    """Raise InputError if `model` is "full", and the observation has no built-in effect."""
    if model == FULL and not spec.effects:
        raise InputError(
            'the covariance model "full" adds the terms of built-in effects, such as lensing or an '
            "error of the gain, but this observation has no such effect",
            'Use "exact", which is the whole covariance of a sky without effects',
            kind="no effects",
        )


def accuracy_between(first: Spec, second: Spec) -> float:
    """Return the `exact_accuracy` to use for the covariance between two estimators.

    It is the allowed fractional error of each sigma. With 0, the covariance is summed over every
    mode, without random probe vectors.
    """
    if first.config.weighs_by_modes() or second.config.weighs_by_modes():
        return 0.0
    return strictest_accuracy([first, second])


def doubt_about_probes(model: str, result: ModelCovariance, accuracy: float) -> str:
    """Return a warning if a hybrid's covariance is much less accurate than requested, or else "".

    A hybrid's weights can magnify the error from random probe vectors. The warning is given if the
    fractional error of any sigma exceeds three times `accuracy`.
    """
    if not (result.probe_error and accuracy):
        return ""
    worst = result.probe_error.of_sigma(result.matrix).max()
    if worst <= 3 * accuracy:
        return ""
    return Notice(
        f"the {model} covariance has an error of up to {worst:.1%} in sigma. It is estimated "
        "with random probe vectors, and the hybrid's weights magnify their error",
        'In the hybrid\'s own settings, set weights_model = "exact" and add exact_accuracy',
        kind="magnified probes",
    )


def covariance(
    model: str, first: BuiltEstimator, second: BuiltEstimator, accuracy: float, cache: SetupCache
) -> ModelCovariance:
    """Return the covariance between two estimators' band powers, under a covariance model.

    `accuracy` is the fractional error of each sigma that random probe vectors may leave in the
    exact covariance. With 0, every mode is summed instead. An estimator that has no analytic
    covariance, such as a custom estimator, is refused.
    """
    return through_leaves(
        first, second, lambda left, right: _of_leaves(model, left, right, accuracy, cache)
    )


def through_leaves(
    first: BuiltEstimator,
    second: BuiltEstimator,
    of_leaves: Callable[[BuiltEstimator, BuiltEstimator], ModelCovariance],
) -> ModelCovariance:
    """Return a covariance between two estimators, either of which may be a hybrid.

    `of_leaves` gives that covariance for two estimators that are not hybrids.
    """
    if isinstance(first, Combination):
        # Cov(sum_k H_k x_k, y) = sum_k H_k Cov(x_k, y)
        parts = {
            name: through_leaves(estimator, second, of_leaves)
            for name, estimator in first.inputs.items()
        }
        warnings = (part.warning for name, part in parts.items() if _bears_on(first, name, part))
        warning = next(warnings, "")
        matrix = total(first.weights[name] @ part.matrix for name, part in parts.items())
        errors = [
            part.probe_error.map(first.weights[name].__matmul__)
            for name, part in parts.items()
            if part.probe_error
        ]
        return ModelCovariance(matrix, warning, reduce(add, errors) if errors else None)
    if isinstance(second, Combination):
        return through_leaves(second, first, of_leaves).T
    return of_leaves(first, second)


def _of_leaves(
    model: str, first: BuiltEstimator, second: BuiltEstimator, accuracy: float, cache: SetupCache
) -> ModelCovariance:
    if isinstance(first, Quadratic) and isinstance(second, Quadratic):
        return _of_quadratics(model, first, second, accuracy, cache)
    for estimator in (first, second):
        if not isinstance(estimator, Quadratic | InputSpectra):
            raise InputError(
                f"{estimator.spec.name!r} is not a quadratic estimator, such as pcl or qml, so "
                "mcsim has no formula for its covariance",
                "Measure the covariance with a campaign, or supply it in `covariances`",
                kind="no model",
            )
    theory, fields = first.observation.theory, first.observation.fields
    return ModelCovariance(cosmic_variance(first.windows, second.windows, theory, fields))


def _of_quadratics(
    model: str, first: Quadratic, second: Quadratic, accuracy: float, cache: SetupCache
) -> ModelCovariance:
    # The exact covariance loops over the second estimator's modes, so the smaller lmax goes second.
    if _order(first) < _order(second):
        return _of_quadratics(model, second, first, accuracy, cache).T
    model = model_between(model, first.spec, second.spec)
    require_adjoint(model, first.spec)
    pair = Pair(first.form, second.form, accuracy if model == EXACT else 0.0)
    with cache.progress.working_on(" x ".join(dict.fromkeys([first.spec.name, second.spec.name]))):
        result = MODELS[model](pair, cache)
    if first is not second:
        return result
    if first.spec.config.subtracts_channels:
        return replace(result, warning=_doubt_about_rounding(first, result))
    has_bb = any(spectrum.plain == BB for spectrum in first.layout.spectra)
    if model != EXACT and not result.warning and has_bb and first.form.map_pairs.signal_share:
        return approximate.with_leakage_warning(model, result, first.form)
    return result


def _bears_on(hybrid: Combination, name: str, result: ModelCovariance) -> bool:
    """Return whether a warning about the covariance of the estimator `name` affects a hybrid.

    `name` is one of the estimators that the hybrid combines. A warning about some bands of BB
    matters only if the hybrid uses that estimator in those bands.
    """
    if not result.warning or result.last_warned_ell is None:
        return bool(result.warning)
    warned = hybrid.layout.bands.ell_min <= result.last_warned_ell
    blocks = hybrid.weights[name].blocks
    return any(block[warned].any() for (row, _), block in blocks.items() if row.plain == BB)


def _doubt_about_rounding(null: Quadratic, result: ModelCovariance) -> str:
    """Return a warning if rounding errors dominate a null test's exact variance, or else ""."""
    form, bands = null.form, null.layout.bands
    if form.coupled_signal is None:
        return ""
    terms = form.decoupling.map(np.abs).apply(np.abs(form.coupled_signal))
    lost = np.abs(result.matrix.main_diagonal()) < _LEFT_BY_ROUNDING * terms**2 / bands.modes
    if not lost.any():
        return ""
    rows, last = np.flatnonzero(lost.any(axis=1)), np.flatnonzero(lost.any(axis=0))[-1]
    spectra = ", ".join(null.layout.names[row] for row in rows)
    return Notice(
        f"the {EXACT} covariance of this null test is dominated by rounding errors in {spectra} up "
        f"to l = {bands.ell_max[last]}, because the signal that cancels is far above the noise",
        "Set lmin above that multipole, or use the covariance of the simulations",
        kind="lost in rounding",
    )


def _order(estimator: Quadratic) -> tuple[int, bool, bytes, str]:
    """Return a sort key. The estimator with the larger key gives the rows of a covariance.

    Either order gives the right covariance, but the error from random probe vectors differs. The
    key holds lmax, the kind, the other settings, and lastly the name. The name has the lowest
    priority because estimators that are made in Python have none, and they should give the same
    result as in a campaign.
    """
    config = estimator.spec.config
    assert isinstance(config, QuadraticConfig)
    shared_keys = QuadraticConfig.__struct_fields__
    keys = [
        value for key, value in msgspec.structs.asdict(config).items() if key not in shared_keys
    ]
    text = msgspec.json.encode([bool(config.remove_dipole), *keys])
    return estimator.form.lmax, config.kind != "qml", text, estimator.spec.name


def cure_of_indefinite(model: str, result: ModelCovariance) -> str:
    """Return advice on a covariance that is not positive definite, to go inside a sentence."""
    if model not in (*MODELS, FULL):
        return "check the matrix in `covariances`, and the order of its spectra and bands"
    if model not in WITHOUT_APPROXIMATION:
        return "widen the bands, or use `exact`"
    cure = "widen the bands, or keep fewer `spectra`"
    if result.probe_error:
        cure = "set a lower `exact_accuracy`, or widen the bands"
    if len({channel for spectrum in result.matrix.rows for channel in spectrum.channels}) > 1:
        return (
            "channels with nearly the same map make it singular, as when T is far above the noise, "
            f'so keep fewer `channels`, or only `spectra` such as ["EE", "BB"]. Otherwise {cure}'
        )
    return cure


def gain_of_probes(spec: Spec, lmax: int) -> float:
    """Estimate how many times faster the exact covariance is when random vectors are used.

    The cost with random vectors, at the default `exact_accuracy`, is compared with the cost of the
    sum over every mode.
    """
    by_modes = by_probes = 0.0
    for leaf in spec.leaves:
        if isinstance(leaf.config, QuadraticConfig):
            bands = leaf.layout.bands
            by_modes += leaf.config.probe_count(bands, 0.0, lmax, _USUAL_SKY_FRACTION)
            by_probes += leaf.config.probe_count(bands, USUAL_ACCURACY, lmax, _USUAL_SKY_FRACTION)
    return by_modes / by_probes if by_probes else 1.0
