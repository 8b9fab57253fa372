"""The Gaussian model of the sky, beam, mask and noise that estimators and covariances assume."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mcsim import backends
from mcsim.backends.interface import acts_within_rings
from mcsim.base.arrays import Array, read_only
from mcsim.base.errors import InputError
from mcsim.grids.grid import Grid
from mcsim.observation.mapmaking.map_filters import MapFilter
from mcsim.observation.noise.per_area import relative_areas
from mcsim.observation.noise.terms import NoiseModel
from mcsim.sphere import pixels
from mcsim.sphere.labels import BB, EE, STOKES, TEB, TT, Fields
from mcsim.sphere.modes import peak_of_spin

_SAMPLE_PIXELS = 100_000  # the noise level is estimated from about this many pixels
# Rounding in single precision adds about 1e-14 of the peak power to all modes of equal spin.
# A field is "buried" by that rounding if its power is below this fraction of the peak.
BURIED = 1e-11


@dataclass(frozen=True)
class ChannelModel:
    """The model x = F (W Y b a + n) of one channel's map x.

    The sky's harmonic modes a are multiplied by the beam b, and Y transforms them to a map. W is
    the pixel window of a CAR grid. The noise n is added, and the map-maker's filter F is applied.

    Attributes
    ----------
    theory
        The spectra of the sky's modes, as raw C_l in µK², with shape (spectrum, l).
    transfer
        The beam times any pixel window of HEALPix, b, in one row for T and one for polarisation.
    mask
        Zero where a pixel is cut or has no hits. One map, or two maps for T and for polarisation.
    hits
        The relative hits per area in each pixel, with mean 1 over the observed area.
    precision
        The floating-point type of the transforms.
    map_filter
        F, or None if the maps are not filtered.
    """

    grid: Grid
    theory: Array
    transfer: Array
    mask: Array
    hits: Array
    noise: NoiseModel
    precision: np.dtype
    map_filter: MapFilter | None = None

    @property
    def lmax(self) -> int:
        return self.theory.shape[1] - 1

    @property
    def hit_counts(self) -> Array:
        """The relative hits in each pixel, as users give them, with mean 1 where observed."""
        areas = self.grid.areas()
        if isinstance(areas, float):
            return self.hits
        return read_only(self.hits * areas / np.mean((self.hits * areas)[self.hits > 0]))

    @cached_property
    def kept(self) -> Array:
        """A boolean map of the pixels that the mask keeps, in T or in polarisation."""
        return pixels.in_any(self.mask)

    @cached_property
    def kept_by_stokes(self) -> Array:
        """Boolean maps (Stokes, pixel) of the pixels that the mask keeps in T, in Q and in U."""
        return pixels.by_stokes(self.kept if self.mask.ndim == 1 else self.mask > 0)

    @cached_property
    def sky_fraction(self) -> float:
        return float(self.grid.sky_mean(self.kept))

    @property
    def acts_within_rings(self) -> bool:
        """Whether the noise and F accept programs. See `Campaign.keys_that_tie_rings`."""
        parts = [*self.noise.correlated.values(), *filter(None, [self.map_filter])]
        return all(map(acts_within_rings, parts))

    @cached_property
    def filter_mixes_spins(self) -> bool:
        """Whether the filter leaks T into Q and U, or Q and U into T."""
        if self.map_filter is None:
            return False
        maps = np.random.default_rng(0).normal(size=(3, len(self.hits), 2))
        maps[1:, :, 0] = maps[0, :, 1] = 0
        filtered = np.asarray(self.map_filter.apply(backends.current().stack(maps, float)))
        return bool(filtered[1:, :, 0].any() or filtered[0, :, 1].any())

    @cached_property
    def field_transfer(self) -> Array:
        """The beam times the pixel window for T, E and B, with the axes (field, l)."""
        return self.transfer[[int(field.polarised) for field in TEB]]

    @cached_property
    def spectrum_transfer(self) -> Array:
        """The factor by which beam and pixel window multiply each C_l, with shape (spectrum, l)."""
        transfer = self.field_transfer
        return np.array([transfer[a] * transfer[b] for a, b in TEB.pairs])

    @cached_property
    def signal(self) -> Array:
        """The signal's C_l after the beam and the pixel window, with shape (spectrum, l)."""
        return self.theory * self.spectrum_transfer

    @cached_property
    def least_noise(self) -> Array:
        """The white-noise power N_l of T, E and B, in µK² sr, with inverse-variance pixel weights.

        It is sum(A) / sum(1 / sigma²) over the unmasked pixels. No other weighting gives less.
        """
        white = self.noise.within_pixels
        if white is None:
            return np.zeros(len(TEB))
        sample = slice(None, None, 1 + self.grid.pixels // _SAMPLE_PIXELS)
        areas = relative_areas(self.grid, sample)
        by_spin = zip(white.at(sample).variances, self.kept_by_stokes[:2, sample], strict=True)
        with np.errstate(divide="ignore"):
            t, p = (areas[kept].mean() / np.mean(1 / variance[kept]) for variance, kept in by_spin)
        return np.array([t, p, p]) * self.grid.mean_area

    @property
    def is_buried_by_single_precision(self) -> bool:
        """Whether rounding in single precision could swamp the signal and noise of T, E or B."""
        signal = self.signal[TEB.rows([TT, EE, BB]), 2:]
        least = BURIED * peak_of_spin(signal)
        is_faint = signal.min(axis=1) < least
        return bool(is_faint.any() and (is_faint & (self.least_noise < least)).any())


@dataclass(frozen=True)
class ObservationModel:
    """The model of all channels, which share one grid and one sky, and have independent noise."""

    channels: Mapping[str, ChannelModel]  # by name; a single channel may have the name ""
    fields: Fields
    theory: Array  # (spectrum, l), raw C_l in µK² between all the fields

    @property
    def first(self) -> ChannelModel:
        """The first channel. All channels have its grid, lmax, precision and number of splits."""
        return self.channels[self.fields.channels[0]]

    @property
    def grid(self) -> Grid:
        return self.first.grid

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
        """Whether any channel has a map filter."""
        return any(channel.map_filter for channel in self.channels.values())

    @property
    def batch_width(self) -> int:
        """The number of realisations that this CPU or GPU simulates at the same time."""
        return backends.current().batch_width(self.grid, self.lmax)

    @property
    def sky_fraction(self) -> float:
        """The largest fraction of the sky that any channel keeps."""
        return max(channel.sky_fraction for channel in self.channels.values())

    @cached_property
    def spectrum_transfer(self) -> Array:
        """The factor on each C_l from the beams and the pixel window, with shape (spectrum, l)."""
        transfer = np.vstack([self.channels[name].field_transfer for name in self.fields.channels])
        return np.array([transfer[a] * transfer[b] for a, b in self.fields.pairs])

    @cached_property
    def signal(self) -> Array:
        """The signal's C_l after the beams and the pixel window, with shape (spectrum, l)."""
        return self.theory * self.spectrum_transfer

    def changed(self, change: Callable[[ChannelModel], ChannelModel]) -> "ObservationModel":
        """Return a copy of this observation with each channel replaced by change(channel)."""
        return replace(
            self, channels={name: change(channel) for name, channel in self.channels.items()}
        )

    def require_all_stokes(self, stokes: str) -> None:
        """Raise InputError if a filter mixes T with Q and U, and `stokes` lacks one of them."""
        if stokes != STOKES and any(
            channel.filter_mixes_spins for channel in self.channels.values()
        ):
            raise InputError(
                f"the maps hold only {' and '.join(stokes)}, but the filter mixes T with Q and U, "
                "so all three are needed to correct for the filter",
                "Give maps of T, Q and U",
                kind="missing stokes",
            )


def by_channel(arrays: Iterable[Array]) -> Array:
    """Stack one array for each channel along a new first axis.

    If there is only one channel, its array is returned without a new axis.
    """
    first, *others = arrays
    if others and all(array is first for array in others):
        return np.broadcast_to(first, (1 + len(others), *first.shape))
    return read_only(np.array(np.broadcast_arrays(first, *others))) if others else first
