"""An estimator that the user wrote."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from msgspec import field

from mcsim.arrays import Array
from mcsim.errors import InputError
from mcsim.estimators.base import Estimator, EstimatorConfig, Parts, Spec
from mcsim.observation.simulator import Batch
from mcsim.sphere import pixels
from mcsim.sphere.labels import STOKES
from mcsim.sphere.matrix import BlockMatrix


@dataclass(frozen=True)
class Setup:
    """What the code of a custom estimator is told. Maps are HEALPix RING.

    The estimator must apply the mask itself. Where that is 0, its maps may hold anything.

    Attributes
    ----------
    nside, lmax : int
        The resolution of the maps, and the band limit of the sky.
    spectra : tuple of str
        The rows that the estimator must return.
    ell_min, ell_max : ndarray, shape (band,)
        The inclusive edges of its bands.
    binning : ndarray, shape (band, lmax + 1)
        The matrix that takes the mean of C_l, or of D_l, over each band.
    mask, hits : ndarray, shape (pixel,)
        The mask, and the hits with mean 1 where observed.
    noise_variance : ndarray, shape (3, pixel)
        The white noise of T, Q and U in the mean of the splits, in µK².
    splits : int
        The number of maps that the estimator is given.
    transfer : ndarray, shape (2, lmax + 1)
        The beam times the pixel window, for T and for polarisation.
    theory : ndarray, shape (6, lmax + 1)
        Raw C_l in µK², in the order TT, EE, BB, TE, TB, EB.
    """

    nside: int
    lmax: int
    spectra: tuple[str, ...]
    ell_min: Array
    ell_max: Array
    binning: Array
    mask: Array
    hits: Array
    noise_variance: Array
    splits: int
    transfer: Array
    theory: Array


@dataclass(frozen=True, kw_only=True)
class UserEstimator(Estimator):
    function: Callable[..., Any]
    code: str

    def measure(self, batch: Batch) -> Array:
        powers = np.zeros((*self.layout.shape, batch.width))
        for place in batch.wanted:
            result = self.function(*batch.maps(place))
            powers[..., place] = _checked(result, self.layout.shape, f"the result of {self.code}")
        return powers


class CustomConfig(EstimatorConfig, frozen=True, kw_only=True, tag="custom"):
    """`code(setup, **options)` returns a function from one map per split to band powers."""

    code: str
    options: dict[str, Any] = field(default_factory=dict)

    def build(self, spec: Spec, parts: Parts) -> UserEstimator:
        assert parts.code is not None
        observation, layout, bands = parts.observation, spec.layout, spec.layout.bands
        white, silent = observation.noise.white, np.zeros((len(STOKES), len(observation.mask)))
        setup = Setup(
            nside=observation.nside,
            lmax=observation.lmax,
            spectra=layout.names,
            ell_min=bands.ell_min,
            ell_max=bands.ell_max,
            binning=bands.binning(observation.lmax),
            mask=np.array(observation.mask),
            hits=np.array(observation.hits),
            noise_variance=np.array(pixels.diagonal(white.covariance)) if white else silent,
            splits=observation.noise.splits,
            transfer=np.array(observation.transfer),
            theory=np.array(observation.theory),
        )
        function = parts.code(setup, **self.options)
        if not callable(function):
            raise InputError(f"{self.code} must return the function that takes the maps.")
        windows = layout.binning(observation.fields, observation.lmax)
        if hasattr(function, "windows"):
            shape = *layout.shape, *observation.theory.shape
            dense = _checked(function.windows, shape, f"`windows` of {self.code}")
            windows = BlockMatrix.from_dense(dense, layout.spectra, observation.fields.spectra)
        return UserEstimator(
            spec=spec, observation=observation, windows=windows, function=function, code=self.code
        )


def _checked(values: Any, shape: tuple[int, ...], what: str) -> Array:
    array = np.asarray(values, np.float64)
    if array.shape != shape:
        raise InputError(
            f"{what} has shape {array.shape}, but `spectra` and `bands` call for {shape}. "
            "Change the code or those keys."
        )
    if not np.isfinite(array).all():
        raise InputError(f"{what} holds NaN or infinity. Make it return finite numbers.")
    return array
