"""A model's correlations with the variances of simulations, smoothed in l."""

import numpy as np
from scipy.interpolate import make_smoothing_spline

from mcsim.arrays import Array

_FEWEST_TO_SMOOTH = 10


def rescaling(model: Array, measured: Array, freedom: Array, ell: Array) -> Array:
    """The factor (spectrum, band) on the model's sigma.

    `model` and `measured` are variances, the latter with `freedom` degrees of freedom. The
    logarithm of their ratio is smoothed as far as cross-validation finds that it helps.
    """
    factors = np.ones_like(model)
    for factor, predicted, found, dof in zip(factors, model, measured, freedom, strict=True):
        usable = (predicted > 0) & (found > 0)
        ratio = np.log(found[usable] / predicted[usable]) + 1 / dof[usable]  # a logarithm's bias
        if len(ratio) >= _FEWEST_TO_SMOOTH:
            x = np.log(ell[usable])
            x = (x - x[0]) / np.ptp(x) * len(x)
            ratio = make_smoothing_spline(x, ratio, dof[usable] / dof[usable].mean())(x)
        factor[usable] = np.exp(ratio / 2)
    return factors
