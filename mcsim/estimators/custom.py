"""The `custom` estimator, which runs a function that the user wrote."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from msgspec import field

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.estimators.bands import Layout
from mcsim.estimators.base import BuiltEstimator, EstimatorConfig, Parts, Spec
from mcsim.estimators.cleaning import Cleaning, cmb_spectra, require_several
from mcsim.estimators.selection import selected
from mcsim.grids.healpix import Healpix
from mcsim.observation.batch import Batch
from mcsim.observation.cost import Size
from mcsim.observation.model import ChannelModel, by_channel
from mcsim.sphere import pixels
from mcsim.sphere.bands import Bands
from mcsim.sphere.labels import SPECTRA, STOKES, named_channels
from mcsim.sphere.matrix import BlockMatrix, Spectra
from mcsim.sphere.pairs import by_pair

_CHANGE = "Change the code, or change those keys"


@dataclass(frozen=True)
class Setup:
    """The description of the observation that a custom estimator's code is given.

    Maps are in µK. HEALPix maps are in RING order. On CAR, the axis "pixel" stands for (ny, nx), in
    the order of `wcs`. The estimator must apply the mask itself, and the maps may hold any value
    where the mask is 0. With several channels, the maps, `mask`, `hits`, `noise_variance` and
    `transfer` each have an extra first axis for the channel.

    Attributes
    ----------
    nside, lmax : int
        The resolution of the maps, and the band limit of the sky. `nside` is None on CAR.
    spectra : tuple of str
        The names of the spectra that the estimator must return, in order.
    ell_min, ell_max : ndarray, shape (band,)
        The first and the last multipole of each band.
    binning : ndarray, shape (band, lmax + 1)
        The matrix that takes the mean of C_l, or of D_l, over each band. If the estimator's
        mean is the theory binned in this way, set ``estimate.windows = setup.binning``, where
        ``estimate`` is the function that your code returns. With ``cleaned = true``, such windows
        act on the CMB alone.
    mask, hits : ndarray, shape (pixel,)
        The mask, and the hit counts scaled to a mean of 1 over the observed pixels. A mask that
        differs between T and polarisation has the shape (2, pixel).
    noise_variance : ndarray, shape (3, pixel)
        The variance of the white noise of T, Q and U in the mean of the splits, in µK².
    splits : int
        The number of data splits. The estimator is given one map for each.
    transfer : ndarray, shape (2, lmax + 1)
        The beam times the pixel window, for T and for polarisation. On CAR it is the beam alone.
    theory : ndarray, shape (6, lmax + 1)
        Raw C_l in µK², in the order TT, EE, BB, TE, TB, EB. With named channels, the shape is
        (pair of channels, 9, lmax + 1), as in `mcsim.Observation`.
    channels : tuple of str
        The channels whose maps the estimator is given, in the order of the maps. That is the
        observation's order, and not that of the key `channels`. Empty if there are no channels.
    cmb : ndarray, shape (6, lmax + 1)
        The theory of the CMB alone, without the foregrounds.
    wcs : astropy.wcs.WCS or None
        The geometry of CAR maps, with which ``enmap.ndmap(maps, setup.wcs)`` is a pixell map.
    pixel_window : tuple of two ndarray, or None
        The pixel window of CAR maps, as factors on the Fourier transform along a column and along a
        row, in the order of ``numpy.fft.fftfreq``. It is None on HEALPix, or with no window.
    """

    nside: int | None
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
    channels: tuple[str, ...]
    cmb: Array
    wcs: Any = None
    pixel_window: tuple[Array, Array] | None = None


@dataclass(frozen=True, kw_only=True)
class UserEstimator(BuiltEstimator):
    """Calls the user's function on the maps of one sky at a time."""

    function: Callable[..., Any]
    code: str

    @property
    def has_windows(self) -> bool:
        """Whether the user's code gives band windows. If not, `windows` only bins the theory."""
        return hasattr(self.function, "windows")

    @property
    def expected(self) -> Array:
        if self.cleaning and self.cleaning.residual_foregrounds is None:
            return self.windows.apply(self.cleaning.cmb)  # the windows act on the CMB alone
        return super().expected

    def take_in(self, batch: Batch, channel: str) -> None:
        if len(self.observation.channels) == 1:  # the other estimators can share the whole maps
            batch.splits(channel)

    def measure(self, batch: Batch) -> Array:
        powers = np.zeros((*self.layout.shape, batch.width))
        channel_splits = [batch.splits(channel) for channel in self.layout.channels]
        what, cure = f"the result of {self.code}", _CHANGE
        if len(channel_splits) > 1 and not self.cleaning:
            cure += (
                ". If the code combines the channels into spectra of the CMB, set cleaned = true"
            )
        for place in batch.wanted:
            maps = np.array(
                [[np.asarray(split[..., place]) for split in splits] for splits in channel_splits],
                float,
            )
            maps = np.ascontiguousarray(self.observation.grid.shaped(maps))
            result = self.function(*(maps.swapaxes(0, 1) if len(channel_splits) > 1 else maps[0]))
            powers[..., place] = _checked(result, self.layout.shape, what, cure)
        return powers


class CustomConfig(EstimatorConfig, frozen=True, kw_only=True, tag="custom"):
    """The settings of `kind = "custom"`, an estimator that the user writes.

    The key `code` names the user's function, which is called once as `code(setup, **options)`. It
    must return a second function. That function takes one map for each data split, and returns band
    powers with shape (spectrum, band).

    The function gets the maps of all the channels in `channels`, or by default of the channels that
    its spectra name. With `cleaned`, its spectra are those of the CMB, and are named without
    channels. It then gets every channel by default.
    """

    code: str
    options: dict[str, Any] = field(default_factory=dict)
    cleaned: bool | None = None
    mask: Any = None  # the keys of [mask], which `mcsim.config` checks

    @property
    def own_mask(self) -> Any:
        return self.mask

    def _layout(self, size: Size, bands: Bands) -> Layout:
        channels, fields = self._channels(size), size.fields
        if self.cleaned:
            require_several(channels, fields, "a custom estimator with cleaned = true")
        spectra = selected(SPECTRA, self.spectra) if self.cleaned else self._spectra(size)
        read = fields.spectra_among(channels) if self.cleaned or self.channels else ()
        return Layout(spectra, bands, fields, read)

    def build(self, spec: Spec, parts: Parts) -> UserEstimator:
        assert parts.code is not None
        observation, layout, bands = parts.observation, spec.layout, spec.layout.bands
        channels = [observation.channels[name] for name in layout.channels]
        fields, cmb = observation.fields, cmb_spectra(parts.real_sky, observation.lmax)
        grid = observation.grid

        def for_user(maps: Iterable[Array]) -> Array:
            return np.array(grid.shaped(by_channel(maps)), order="C")

        setup = Setup(
            nside=grid.nside if isinstance(grid, Healpix) else None,
            lmax=observation.lmax,
            spectra=layout.names,
            ell_min=bands.ell_min,
            ell_max=bands.ell_max,
            binning=bands.binning(observation.lmax),
            mask=for_user(channel.mask for channel in channels),
            hits=for_user(channel.hit_counts for channel in channels),
            noise_variance=for_user(map(_white_variance, channels)),
            splits=observation.splits,
            transfer=np.array(by_channel(channel.transfer for channel in channels)),
            theory=by_pair(np.array(observation.theory), fields),
            channels=named_channels(layout.channels),
            cmb=cmb.copy(),
            wcs=parts.wcs,
            pixel_window=grid.image_window,
        )
        function = parts.code(setup, **self.options)
        if not callable(function):
            raise InputError(
                f"{self.code} did not return a function",
                "Make it return the function that turns maps into band powers",
                kind="bad code",
            )
        columns = SPECTRA if self.cleaned else fields.shown_spectra
        is_by_pairs = np.shape(getattr(function, "windows", ()))[2:3] == (len(fields.spectra),)
        if self.cleaned and is_by_pairs:
            columns = fields.spectra
        windows, cleaning = self._stated_windows(function, layout, columns, observation.lmax), None
        if not self.cleaned:
            windows = windows.by_all_pairs(fields)
        elif is_by_pairs:
            cleaning = Cleaning._of_windows(windows, layout.channels, observation.theory, cmb)
        else:
            cleaning = Cleaning(layout.channels, cmb, windows.dense())
        return UserEstimator(
            spec=spec,
            observation=observation,
            windows=windows,
            cleaning=cleaning,
            function=function,
            code=self.code,
        )

    def _stated_windows(
        self, function: Any, layout: Layout, columns: Spectra, lmax: int
    ) -> BlockMatrix:
        """Return the band windows that the user's `function` states, or else plain binning.

        `columns` are the theory spectra on which the windows act.
        """
        binning, what = layout.bands.binning(lmax), f"`windows` of {self.code}"
        stated = getattr(function, "windows", binning)
        if np.shape(stated) != binning.shape:
            dense = _checked(stated, (*layout.shape, len(columns), lmax + 1), what)
            return BlockMatrix.from_dense(dense, layout.spectra, columns)
        block = _checked(stated, binning.shape, what)
        blocks = {(spectrum, spectrum.plain): block for spectrum in layout.spectra}
        return BlockMatrix(layout.spectra, columns, binning.shape, blocks)


def _white_variance(channel: ChannelModel) -> Array:
    white = channel.noise.within_pixels
    return (
        pixels.diagonal(white.covariance) if white else np.zeros((len(STOKES), len(channel.hits)))
    )


def _checked(values: Any, shape: tuple[int, ...], what: str, cure: str = _CHANGE) -> Array:
    array = np.asarray(values, np.float64)
    if array.shape != shape:
        raise InputError(
            f"{what} has shape {array.shape}, but the keys `spectra` and `bands` require {shape}",
            cure,
            kind="bad code",
        )
    if not np.isfinite(array).all():
        raise InputError(
            f"{what} holds NaN or infinity", "Make the code return finite numbers", kind="bad code"
        )
    return array
