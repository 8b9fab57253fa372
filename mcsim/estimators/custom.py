"""An estimator that the user wrote."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from msgspec import field

from mcsim.arrays import Array
from mcsim.errors import InputError
from mcsim.estimators.base import Context, Layout, MapEstimator, Recipe
from mcsim.observation.simulator import Batch
from mcsim.sphere import pixels
from mcsim.sphere.matrix import BlockMatrix


@dataclass(frozen=True)
class Setup:
    """What a user's estimator is told. Maps are HEALPix RING; spectra are raw C_l in µK²."""

    nside: int
    lmax: int  # of the sky
    spectra: tuple[str, ...]  # the rows that the estimator returns
    ell_min: Array  # its bands, with inclusive edges
    ell_max: Array
    binning: Array  # (band, lmax + 1): the mean of C_l, or of D_l, over each band
    mask: Array
    hits: Array
    noise_variance: Array  # (3, pixel): white noise of T, Q, U in the mean of the splits, in µK²
    splits: int
    transfer: Array  # (2, lmax + 1): beam times pixel window, for T and for polarisation
    theory: Array  # (6, lmax + 1)


@dataclass(frozen=True, kw_only=True)
class UserEstimator(MapEstimator):
    function: Callable[..., Any]
    code: str

    def measure(self, batch: Batch) -> Array:
        powers = np.zeros((*self.layout.shape, batch.splits[0].shape[2]))
        for lane in range(batch.count):
            result = self.function(*(maps[..., lane].astype(np.float64) for maps in batch.splits))
            powers[..., lane] = _checked(result, self.layout.shape, f"the result of {self.code}")
        return powers


class Custom(Recipe, frozen=True, kw_only=True, tag="custom"):
    """`code(setup, **options)` returns a function from one map per split to band powers."""

    code: str
    options: dict[str, Any] = field(default_factory=dict)

    def allowed_models(self, others: Mapping[str, Recipe]) -> Literal["none"]:
        return "none"

    def default_models(self) -> tuple[str, ...]:
        return ()

    def build(self, layout: Layout, context: Context) -> UserEstimator:
        sky, bands = context.sky, layout.bands
        white = sky.noise.white
        setup = Setup(
            nside=sky.nside,
            lmax=sky.lmax,
            spectra=layout.spectra,
            ell_min=bands.ell_min,
            ell_max=bands.ell_max,
            binning=bands.binning(sky.lmax),
            mask=np.array(sky.mask),
            hits=np.array(sky.hits),
            noise_variance=np.array(
                pixels.diagonal(white.covariance) if white else np.zeros((3, len(sky.mask)))
            ),
            splits=sky.noise.splits,
            transfer=np.array(sky.transfer),
            theory=np.array(sky.theory),
        )
        function = context.code(self.code)(setup, **self.options)
        if not callable(function):
            raise InputError(f"{self.code} must return the function that takes the maps.")
        windows = BlockMatrix.diagonal(bands.binning(sky.lmax), layout.spectra)
        if hasattr(function, "windows"):
            shape = (*layout.shape, 6, sky.lmax + 1)
            dense = _checked(function.windows, shape, f"`windows` of {self.code}")
            windows = BlockMatrix.from_dense(dense, layout.spectra)
        return UserEstimator(layout=layout, windows=windows, function=function, code=self.code)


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
