"""An observation as a Gaussian model: all that estimators and covariance models may know of it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mcsim import backends
from mcsim.base.arrays import Array, read_only
from mcsim.base.errors import InputError
from mcsim.grids import healpix
from mcsim.observation.mapmaking.map_filters import MapFilter
from mcsim.observation.noise.terms import NoiseModel
from mcsim.sphere import pixels
from mcsim.sphere.labels import BB, EE, STOKES, TEB, TT, Fields
from mcsim.sphere.modes import peak_of_spin

_SAMPLE_PIXELS = 100_000
# Single precision spreads 1e-14 of the strongest power over all the modes of the same spin.
BURIED = 1e-11


@dataclass(frozen=True)
class ChannelModel:
    """One channel alone: x = F (Y b a + n), where b is the beam and a has the spectra `theory`."""

    theory: Array  # (spectrum, l), raw C_l in µK²
    transfer: Array  # (2, l): beam times pixel window, for T and for polarisation
    mask: Array  # zero where a pixel is cut or has no hits; or two, for T and for polarisation
    hits: Array  # mean 1 where observed
    noise: NoiseModel
    precision: np.dtype  # of the transforms
    map_filter: MapFilter | None = None  # F

    @property
    def nside(self) -> int:
        return healpix.nside_of(len(self.hits))

    @property
    def lmax(self) -> int:
        return self.theory.shape[1] - 1

    @cached_property
    def kept(self) -> Array:
        """Which pixels the mask keeps, in T or in polarisation."""
        return pixels.in_any(self.mask)

    @cached_property
    def kept_by_stokes(self) -> Array:
        """Which it keeps in each, as (Stokes, pixel)."""
        return pixels.by_stokes(self.kept if self.mask.ndim == 1 else self.mask > 0)

    @cached_property
    def sky_fraction(self) -> float:
        return float(self.kept.mean())

    @cached_property
    def filter_mixes_spins(self) -> bool:
        """Whether F turns any T into Q and U, or the other way."""
        if self.map_filter is None:
            return False
        maps = np.random.default_rng(0).normal(size=(3, len(self.hits), 2))
        maps[1:, :, 0] = maps[0, :, 1] = 0
        found = np.asarray(self.map_filter.apply(backends.current().stack(maps, float)))
        return bool(found[1:, :, 0].any() or found[0, :, 1].any())

    @cached_property
    def field_transfer(self) -> Array:
        """What the modes of each field are multiplied by on their way into the map."""
        return self.transfer[[int(field.polarised) for field in TEB]]

    @cached_property
    def spectrum_transfer(self) -> Array:
        """What each spectrum is multiplied by on its way into the map."""
        transfer = self.field_transfer
        return np.array([transfer[a] * transfer[b] for a, b in TEB.pairs])

    @cached_property
    def signal(self) -> Array:
        """The spectra S of the signal in the map."""
        return self.theory * self.spectrum_transfer

    @cached_property
    def least_noise(self) -> Array:
        """The N_l of T, E and B that the white noise gives under the best weights."""
        if (white := self.noise.within_pixels) is None:
            return np.zeros(len(TEB))
        every = 1 + len(self.hits) // _SAMPLE_PIXELS
        kept = self.kept_by_stokes[:2, ::every]
        variances = white.at(slice(None, None, every)).variances
        with np.errstate(divide="ignore"):
            t, p = (1 / np.mean(1 / v[used]) for v, used in zip(variances, kept, strict=True))
        return np.array([t, p, p]) * healpix.pixel_area(self.nside)

    @property
    def is_buried_by_single_precision(self) -> bool:
        """Whether any field has so little signal and noise that rounding would be all of it."""
        signal = self.signal[TEB.rows([TT, EE, BB]), 2:]
        least = BURIED * peak_of_spin(signal)
        is_faint = signal.min(axis=1) < least
        return bool(is_faint.any() and (is_faint & (self.least_noise < least)).any())


@dataclass(frozen=True)
class ObservationModel:
    """Channels on one grid, which see one sky and have independent noise."""

    channels: Mapping[str, ChannelModel]  # the only one may have the name ""
    fields: Fields
    theory: Array  # (spectrum, l), raw C_l in µK² between all the fields

    @property
    def first(self) -> ChannelModel:
        return self.channels[self.fields.channels[0]]

    @property
    def nside(self) -> int:
        return self.first.nside

    @property
    def lmax(self) -> int:
        return self.first.lmax

    @property
    def precision(self) -> np.dtype:
        return self.first.precision

    @property
    def splits(self) -> int:
        return self.first.noise.splits

    @property
    def is_filtered(self) -> bool:
        return any(channel.map_filter for channel in self.channels.values())

    @property
    def batch_width(self) -> int:
        return backends.current().batch_width(self.nside)

    @property
    def sky_fraction(self) -> float:
        """The largest share of the sky that any channel keeps."""
        return max(channel.sky_fraction for channel in self.channels.values())

    @cached_property
    def spectrum_transfer(self) -> Array:
        """What each spectrum is multiplied by on its way into the maps."""
        transfer = np.vstack([self.channels[name].field_transfer for name in self.fields.channels])
        return np.array([transfer[a] * transfer[b] for a, b in self.fields.pairs])

    @cached_property
    def signal(self) -> Array:
        """The spectra S of the signal in the maps."""
        return self.theory * self.spectrum_transfer

    def changed(self, change: Callable[[ChannelModel], ChannelModel]) -> "ObservationModel":
        """The same sky, with one change to each channel."""
        return replace(self, channels={name: change(one) for name, one in self.channels.items()})

    def require_all_stokes(self, stokes: str) -> None:
        """Raises InputError for maps that lack T, or Q and U, if a filter mixes those."""
        if stokes != STOKES and any(one.filter_mixes_spins for one in self.channels.values()):
            raise InputError(
                f"the maps hold {', '.join(stokes)} alone, but the filter mixes T with Q and U, "
                "and that is undone with all three. Give them all."
            )


def by_channel(arrays: Iterable[Array]) -> Array:
    """One array for each channel as users get them: with a first axis, unless there is just one."""
    first, *others = arrays
    if others and all(one is first for one in others):
        return np.broadcast_to(first, (1 + len(others), *first.shape))
    return read_only(np.array(np.broadcast_arrays(first, *others))) if others else first
