"""The "corrected" covariance: analytic correlations combined with simulated variances."""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import make_smoothing_spline

from mcsim.base.arrays import Array
from mcsim.inference.scatter import Scatter

_FEWEST_TO_SMOOTH = 10


def base_model(models: Sequence[str]) -> str:
    """Choose the covariance model whose correlations the "corrected" covariance keeps."""
    return next((model for model in ("narrow_kernel", "scalar") if model in models), models[0])


def calibrate(covariance: Array, scatter: Scatter, ell: Array) -> Array:
    """Return the factors that scale the sigmas of `covariance` to the simulated sigmas.

    The result has the shape (spectrum, band).
    """
    freedom = scatter.freedom / scatter.sampled_share.clip(1e-3) ** 2
    return _factors(np.einsum("sbsb->sb", covariance), scatter.sigma**2, freedom, ell)


def rescale(covariance: Array, factors: Array) -> Array:
    """Multiply each row and each column of a covariance by its factor, in place.

    `covariance` has the shape (spectrum, band, spectrum, band).
    """
    covariance *= factors
    covariance *= factors[..., None, None]
    return covariance


def _factors(model: Array, measured: Array, freedom: Array, ell: Array) -> Array:
    """Return the factor f (spectrum, band) that scales a predicted sigma to the simulated sigma.

    `model` and `measured` are variances, and `measured` has nu = `freedom` degrees of freedom. Then

        2 ln f = ln(measured / model) + 1 / nu,

    where 1 / nu removes the bias of the logarithm. With ten bands or more, this is smoothed in ln l
    by a spline whose stiffness is chosen by cross-validation. Where a variance is not positive, f
    is 1.
    """
    factors = np.ones_like(model)
    for factor, predicted, simulated, dof in zip(factors, model, measured, freedom, strict=True):
        usable = (predicted > 0) & (simulated > 0)
        ratio = np.log(simulated[usable] / predicted[usable]) + 1 / dof[usable]
        if len(ratio) >= _FEWEST_TO_SMOOTH:
            x = np.log(ell[usable])
            x = (x - x[0]) / np.ptp(x) * len(x)
            ratio = make_smoothing_spline(x, ratio, dof[usable] / dof[usable].mean())(x)
        factor[usable] = np.exp(ratio / 2)
    return factors
