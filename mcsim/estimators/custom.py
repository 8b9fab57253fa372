"""An estimator that the user wrote."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from msgspec import field

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.estimators.base import BuiltEstimator, EstimatorConfig, Parts, Spec
from mcsim.observation.batch import Batch
from mcsim.observation.model import ChannelModel, by_channel
from mcsim.sphere import pixels
from mcsim.sphere.labels import NINE, SPECTRA, STOKES
from mcsim.sphere.matrix import BlockMatrix
from mcsim.sphere.pairs import by_pair


@dataclass(frozen=True)
class Setup:
    """What the code of a custom estimator is told. Maps are HEALPix RING.

    The estimator must apply the mask itself. Where that is 0, its maps may hold anything. With
    several channels, they have a first axis more, as have `mask`, `hits`, `noise_variance` and
    `transfer`.

    Attributes
    ----------
    nside, lmax : int
        The resolution of the maps, and the band limit of the sky.
    spectra : tuple of str
        The rows that the estimator must return.
    ell_min, ell_max : ndarray, shape (band,)
        The inclusive edges of its bands.
    binning : ndarray, shape (band, lmax + 1)
        The matrix that takes the mean of C_l, or of D_l, over each band. An estimator whose mean
        is just that says so by ``estimate.windows = setup.binning``.
    mask, hits : ndarray, shape (pixel,)
        The mask, and the hits with mean 1 where observed. A mask that differs between T and
        polarisation has the shape (2, pixel).
    noise_variance : ndarray, shape (3, pixel)
        The white noise of T, Q and U in the mean of the splits, in µK².
    splits : int
        The number of maps that the estimator is given.
    transfer : ndarray, shape (2, lmax + 1)
        The beam times the pixel window, for T and for polarisation.
    theory : ndarray, shape (6, lmax + 1)
        Raw C_l in µK², in the order TT, EE, BB, TE, TB, EB. With channels it is as in
        `mcsim.Observation`.
    channels : tuple of str
        The names of the channels whose maps it is given; empty if the observation has none.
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
    channels: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class UserEstimator(BuiltEstimator):
    function: Callable[..., Any]
    code: str

    @property
    def has_windows(self) -> bool:
        """Whether the code states its windows. Otherwise `windows` is only the binning."""
        return hasattr(self.function, "windows")

    def measure(self, batch: Batch) -> Array:
        powers = np.zeros((*self.layout.shape, batch.width))
        every = [batch.splits(channel) for channel in self.layout.channels]
        for place in batch.wanted:
            maps = np.array([[np.asarray(one[..., place]) for one in own] for own in every], float)
            result = self.function(*(maps.swapaxes(0, 1) if len(every) > 1 else maps[0]))
            powers[..., place] = _checked(result, self.layout.shape, f"the result of {self.code}")
        return powers


class CustomConfig(EstimatorConfig, frozen=True, kw_only=True, tag="custom"):
    """`code(setup, **options)` returns a function from one map per split to band powers."""

    code: str
    options: dict[str, Any] = field(default_factory=dict)
    mask: Any = None  # the keys of [mask], which are resolved where files are known

    def build(self, spec: Spec, parts: Parts) -> UserEstimator:
        assert parts.code is not None
        observation, layout, bands = parts.observation, spec.layout, spec.layout.bands
        channels, fields = (
            [observation.channels[name] for name in layout.channels],
            observation.fields,
        )
        setup = Setup(
            nside=observation.nside,
            lmax=observation.lmax,
            spectra=layout.names,
            ell_min=bands.ell_min,
            ell_max=bands.ell_max,
            binning=bands.binning(observation.lmax),
            mask=np.array(by_channel(one.mask for one in channels)),
            hits=np.array(by_channel(one.hits for one in channels)),
            noise_variance=np.array(by_channel(map(_white_variance, channels))),
            splits=observation.splits,
            transfer=np.array(by_channel(one.transfer for one in channels)),
            theory=by_pair(np.array(observation.theory), fields),
            channels=layout.channels if fields.are_named else (),
        )
        function = parts.code(setup, **self.options)
        if not callable(function):
            raise InputError(f"{self.code} must return the function that takes the maps.")
        windows = layout.binning(observation.lmax)
        if np.shape(stated := getattr(function, "windows", ())) == setup.binning.shape:
            block = _checked(stated, setup.binning.shape, f"`windows` of {self.code}")
            windows = replace(windows, blocks=dict.fromkeys(windows.blocks, block))
        elif hasattr(function, "windows"):
            columns = NINE if fields.are_named else SPECTRA
            shape = *layout.shape, len(columns), observation.lmax + 1
            dense = _checked(function.windows, shape, f"`windows` of {self.code}")
            windows = BlockMatrix.from_dense(dense, layout.spectra, columns).by_all_pairs(fields)
        return UserEstimator(
            spec=spec, observation=observation, windows=windows, function=function, code=self.code
        )


def _white_variance(channel: ChannelModel) -> Array:
    white = channel.noise.within_pixels
    return (
        pixels.diagonal(white.covariance) if white else np.zeros((len(STOKES), len(channel.hits)))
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
