"""What is wrong with a map that shows only beside the observation that it is said to be of."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcsim import backends
from mcsim.arrays import Array
from mcsim.errors import InputError
from mcsim.observation.model import ChannelModel
from mcsim.observation.streams import Stream
from mcsim.sphere import transforms
from mcsim.sphere.labels import BB, EE, STOKES, TEB, TT
from mcsim.sphere.modes import mix, multiplicity
from mcsim.sphere.ordering import looks_nested

_SAMPLE_PIXELS = 300
_ABSURD_RATIO = 30  # half way, in the logarithm, to a unit that is wrong by 1000
_SIGMA_PER_MEDIAN_DEVIATION = 1.4826  # of a Gaussian
_GROUPS = {"T": slice(0, 1), "Q and U": slice(1, 3)}


@dataclass(frozen=True)
class MapChecks:
    """Maps have the axes (..., T Q U, pixel), and `stokes` names those of them that are used."""

    channel: ChannelModel
    kept: Array  # (Stokes, pixel): where the maps are used

    def doubts(
        self,
        name: str,
        maps: Array,
        stokes: str,
        *,
        signal: Array | None = None,
        noise: bool = True,
    ) -> list[str]:
        """Warnings about maps of one split. They may lack its noise, or have another `signal`."""
        spread = _signal_spread(self.channel.signal if signal is None else signal)
        found, (share_left, filled) = [], self._through_filter
        for group, rows in _groups(stokes):
            wanted = np.hypot(spread[rows], noise * self._noise_spread[rows]).mean()
            spreads = spread_of(maps[..., rows, self._samples[group]]).mean(axis=-1)
            if not wanted:
                continue
            least = wanted * share_left[rows].mean() / _ABSURD_RATIO
            too_small = (spreads > 0) & (spreads < least)
            if (absurd := np.flatnonzero(too_small | (spreads > wanted * _ABSURD_RATIO))).size:
                where = f" in map {absurd[0]}" * (spreads.size > 1)
                found.append(
                    f"{name}: the fluctuations of {group}{where} are {spreads.flat[absurd[0]]:.2g} "
                    f"uK, which is implausible where the stated sky and noise give {wanted:.2g}. "
                    "If its unit is wrong, convert it to uK or state its `units`; if not, check "
                    "the noise level and the order of T, Q and U"
                )
            if count := _empty_pixels(maps[..., rows, :], filled[rows.start]):
                found.append(
                    f"{name}: {count} pixels that the mask keeps are exactly 0 in {group}, and "
                    "count as sky. If they hold no data, give a mask that is zero there"
                )
        row = STOKES.index(stokes[0])
        if looks_nested(maps[(0,) * (maps.ndim - 2)][row], self.kept[row]):
            found.append(
                f"{name}: is read as RING, but is far smoother as NESTED. If it is that, reorder "
                "it or state its `ordering`"
            )
        return found

    def require_distinct(self, splits: Array, stokes: str) -> list[str]:
        """Raises InputError if two splits (..., split, Stokes, pixel) have the same noise.

        Where the observation has no noise its own splits are alike, so that is only a warning.
        """
        found = []
        for group, rows in _groups(stokes):
            sample = splits[..., self._samples[group]]
            for second in range(splits.shape[-3]):
                earlier, one = sample[..., :second, rows, :], sample[..., second, None, rows, :]
                same = (earlier == one).all(axis=(-2, -1)) & one.any(axis=(-2, -1))
                if same.any():
                    found.append(
                        f"splits {np.argwhere(same)[0, -1]} and {second} are the same in {group}, "
                        "so their noise would pass for signal. Give maps with independent noise, "
                        "or one map with splits = 1."
                    )
                    if self._noise_spread[rows].any():
                        raise InputError(found[-1])
        return found[:1]

    @cached_property
    def _samples(self) -> dict[str, Array]:
        """For each group of maps, some kept pixels from all over the sky."""
        kept = {group: np.flatnonzero(self.kept[rows.start]) for group, rows in _GROUPS.items()}
        return {group: at[:: 1 + len(at) // _SAMPLE_PIXELS].copy() for group, at in kept.items()}

    @cached_property
    def _through_filter(self) -> tuple[Array, Array]:
        """The share of a sky's rms that any filter leaves, and the kept pixels that it fills."""
        if (map_filter := self.channel.map_filter) is not None:
            roots = np.sqrt(TEB.matrices(TEB.only([TT, EE, BB], self.channel.signal)))
            unit = Stream(0, range(1)).unit_modes(self.channel.lmax, np.float64)
            sky = transforms.synthesis(mix(roots, unit), self.channel.nside)
            before = self._spreads(sky)
            with suppress(InputError):  # a pickle may have lost the users' function
                after = map_filter.apply(sky)
                share = np.minimum(self._spreads(after) / np.where(before > 0, before, 1), 1)
                return share, self.kept & (np.asarray(after)[..., 0] != 0)
        return np.full(len(STOKES), float(map_filter is None)), self.kept

    def _spreads(self, batch: Array) -> Array:
        maps, groups = np.asarray(batch), _GROUPS.items()
        return np.concatenate([spread_of(maps[rows, self._samples[k], 0]) for k, rows in groups])

    @cached_property
    def _noise_spread(self) -> Array:
        """The rms of the noise of a split, from one draw, as its terms may be of any kind."""
        zeros = backends.current().stack(np.broadcast_to(0.0, (*self.kept.shape, 1)), np.float64)
        return self._spreads(self.channel.noise.add_draw(zeros, Stream(0, range(1))))


def _signal_spread(spectra: Array) -> Array:
    """The rms of T, Q and U, from the sum of (2l + 1) C_l / 4 pi."""
    variance = spectra @ multiplicity(spectra.shape[1] - 1) / (4 * np.pi)
    t, e, b = (variance[TEB.row(field, field)] for field in TEB)
    return np.sqrt([t, (e + b) / 2, (e + b) / 2])


def _empty_pixels(maps: Array, kept: Array) -> int:
    if maps.all():
        return 0
    empty = ~maps.any(axis=-2).reshape(-1, maps.shape[-1]).all(axis=0)
    return int(np.count_nonzero(empty & kept))


def _groups(stokes: str) -> Iterator[tuple[str, slice]]:
    return ((group, rows) for group, rows in _GROUPS.items() if STOKES[rows] in stokes)


def spread_of(maps: Array) -> Array:
    """The rms of each map, by a median that the Galaxy cannot sway."""
    deviations = np.abs(maps - np.median(maps, axis=-1, keepdims=True))
    return _SIGMA_PER_MEDIAN_DEVIATION * np.median(deviations, axis=-1)
