"""What is wrong with a channel's maps that shows only beside the observation that they are of."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mcsim import backends
from mcsim.assembly.maps.given import NESTED, Facts, how_to_state
from mcsim.assembly.maps.map_statistics import (
    Sample,
    Slope,
    is_fill_value,
    look_nested,
    suspect_values,
)
from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.observation.model import ChannelModel
from mcsim.observation.streams import Stream
from mcsim.sphere import transforms
from mcsim.sphere.labels import BB, EE, STOKES, TEB, TT
from mcsim.sphere.modes import mix, multiplicity

_IMPLAUSIBLE = 30  # half way, in the logarithm, to a unit that is wrong by 1000
_BEYOND_THE_GALAXY = 300  # foregrounds outside a mask are not this much brighter than the CMB
_OTHER_NOISE = 1.6  # a ratio of levels that a sample of pixels shows for sure
_ENOUGH_FOR_A_DIPOLE = 20  # pixels
_ROUNDING = 1e-3
_UNITS = {"K": 1e6, "mK": 1e3, "uK": 1.0, "nK": 1e-3}
_GROUPS = {"T": slice(0, 1), "Q and U": slice(1, 3)}


class Fault(NamedTuple):
    text: str
    is_certain: bool = True


def refuse_or_warn(faults: Iterable[Fault]) -> list[str]:
    """Return the warnings. Raises InputError at the first fault that is certain."""
    warnings = []
    for text, is_certain in faults:
        if is_certain:
            raise InputError(f"{text}.")
        warnings.append(text)
    return warnings


@dataclass(frozen=True)
class MapChecks:
    """Maps have the axes (map, T Q U, pixel), and `stokes` names the fields that are used.

    Each check reports the first map that fails it.
    """

    channel: ChannelModel
    kept: Array  # (Stokes, pixel): where the maps are used
    has_templates: bool = False  # whether something of any brightness is fitted out of them

    def faults(
        self, maps: Array, facts: Sequence[Facts], stokes: str, signal: Array, noise: bool
    ) -> Iterator[Fault]:
        """Check maps that hold a part of the observation: this `signal`, and perhaps the noise."""
        yield from self.ordering(maps, facts, stokes)
        yield from self.fill_values(maps, facts, stokes, signal=signal, noise=noise)
        yield from self.unit(maps, facts, stokes, signal=signal, noise=noise)

    def ordering(self, maps: Array, facts: Sequence[Facts], stokes: str) -> Iterator[Fault]:
        for number in np.flatnonzero(look_nested(maps[:, _rows(stokes)])).tolist():
            if not facts[number].states_ordering:
                yield Fault(f"{facts[number].subject}: {NESTED}")
                return

    def forgotten_weight(
        self, maps: Array, facts: Sequence[Facts], stokes: str, slopes: Callable[[int], list[Slope]]
    ) -> Iterator[Fault]:
        """Find a map that already has an estimator's weight. `slopes` gives those of a field."""
        for group, rows in _groups(stokes):
            is_cut = ~maps[:, rows, self._outside[group]].any(axis=(1, 2))
            suspects = [n for n in np.flatnonzero(is_cut).tolist() if facts[n].premasked is None]
            for slope in slopes(rows.start) if suspects else ():
                fading = slope.is_followed(maps[:, rows])
                for number in (n for n in suspects if fading[n]):
                    if self._filtered is None or not slope.is_followed(self._filtered[1][rows]):
                        yield Fault(
                            f"{facts[number].subject}: fades where the estimator's weight does, so "
                            "the weight would be applied twice. If the map carries that weight, "
                            f"{how_to_state(premasked=True)}; if not, state premasked = false"
                        )
                        return

    def fill_values(
        self,
        maps: Array,
        facts: Sequence[Facts],
        stokes: str,
        *,
        signal: Array | None = None,
        noise: bool = True,
    ) -> Iterator[Fault]:
        """Find kept pixels that hold 0, -9999 or any other value that stands for no data."""
        is_sky = np.hypot(self._signal_spread(signal), noise * self._noise_sizes[0]) > 0
        rows = [row for row in map(STOKES.index, stokes) if is_sky[row]]
        suspects = np.full((len(maps), len(STOKES), 4), np.nan)
        for row in rows:
            suspects[:, row] = suspect_values(maps[:, row], self._filled[row], self.samples[row])
        if self.channel.map_filter:  # a filter can leave few modes in a ring, whose values repeat
            suspects[..., 3] = np.nan
        for number in np.flatnonzero(np.isfinite(suspects).any(axis=(1, 2))).tolist():
            fields = [maps[number, row, self._filled[row]] for row in rows]
            for value in np.unique(suspects[number][np.isfinite(suspects[number])]):
                is_outlier = value in suspects[number, :, 1:3]
                if is_fill_value(value, fields, is_outlier):
                    holds = (maps[number] == value)[rows] & self._filled[rows]
                    *others, last = (STOKES[row] for row in np.array(rows)[holds.any(axis=1)])
                    names = f"{', '.join(others)} and {last}" if others else last
                    amount = f"{value:g} uK" if value else "0"
                    text = (
                        f"{facts[number].subject}: {holds.any(axis=0).sum()} pixels that the mask "
                        f"keeps are exactly {amount} in {names}, and "
                        "would count as sky. If they hold no data, give a mask that is zero "
                        "there, or leave out a field that is empty"
                    )
                    if is_outlier and value:  # no sky has such a value, whatever is stated
                        yield Fault(text)
                    elif facts[number].premasked is False:
                        yield Fault(text, is_certain=False)
                    else:
                        yield Fault(f"{text}. If they are sky, {how_to_state(premasked=False)}")
                    return

    def unit(
        self,
        maps: Array,
        facts: Sequence[Facts],
        stokes: str,
        *,
        signal: Array | None = None,
        noise: bool = True,
    ) -> Iterator[Fault]:
        """Find a map whose fluctuations are far too small or too large to be in µK."""
        groups, noises = dict(_groups(stokes)), noise * self._noise_sizes[0]
        wanted = np.hypot(self._signal_spread(signal), noises)
        groups = {name: rows for name, rows in groups.items() if wanted[rows].all()}
        if not groups:
            return
        seen = np.array([self._spread(maps, rows) for rows in groups.values()]).T
        ratios = np.where(seen > 0, seen / [wanted[rows].mean() for rows in groups.values()], 1)
        # A filter takes much of a sky away, and a small patch lacks its largest scales.
        least = np.hypot(self._signal_spread(signal, self._steps), noises) * self._share_left
        too_small = (seen > 0) & (seen * _IMPLAUSIBLE < [least[r].mean() for r in groups.values()])
        too_large = (ratios.min(axis=1) > _BEYOND_THE_GALAXY) & (not self.has_templates)
        is_odd, warning = too_small | (ratios > _IMPLAUSIBLE), None
        for number in np.flatnonzero(is_odd.any(axis=1)).tolist():
            if facts[number].states_units or self._is_noise(maps[number], stokes):
                continue
            is_refused = too_small[number].any() or too_large[number]
            place = ratios[number].argmin() if is_refused else ratios[number].argmax()
            group, ratio = list(groups)[place], ratios[number, place]
            text = (
                f"{facts[number].subject}: the fluctuations of {group} are "
                f"{seen[number, place]:.2g} uK, which is implausible where the stated sky and "
                f"noise give {seen[number, place] / ratio:.2g}. "
            )
            if is_refused:
                in_one_unit = ratios[number].max() < _BEYOND_THE_GALAXY * ratio
                yield Fault(text + _cure_of_unit(ratio, facts[number], in_one_unit))
                return
            causes = "Check its unit, the foregrounds, the noise level and the order of T, Q and U"
            warning = warning or Fault(text + causes, is_certain=False)
        if warning:
            yield warning

    def require_distinct(self, splits: Array, stokes: str) -> list[str]:
        """Raises InputError if two splits (..., split, Stokes, pixel) have the same noise.

        Where the observation has no noise its own splits are alike, so that is only a warning.
        """
        warnings = []
        for group, rows in _groups(stokes if splits.shape[-3] > 1 else ""):
            sample = splits[..., rows, self.samples[rows.start].pixels]
            for second in range(splits.shape[-3]):
                earlier, later = sample[..., :second, :, :], sample[..., second, None, :, :]
                same = (earlier == later).all(axis=(-2, -1)) & later.any(axis=(-2, -1))
                if same.any():
                    warnings.append(
                        f"splits {np.argwhere(same)[0, -1]} and {second} are the same in {group}, "
                        "so their noise would pass for signal. Give maps with independent noise, "
                        "or one map with splits = 1."
                    )
                    if self._noise_sizes[0, rows].any():
                        raise InputError(warnings[-1])
        return warnings[:1]

    def have_noise(self, splits: Array, stokes: str) -> bool:
        """Return whether the splits of maps (sky, split, Stokes, pixel) differ beyond rounding."""
        for row in map(STOKES.index, stokes if splits.shape[1] > 1 else ""):
            sample, first, second = self.samples[row], splits[0, 0, row], splits[0, 1, row]
            if sample.roughness(first - second) > _ROUNDING * sample.roughness(first):
                return True
        return False

    def doubts_about_noise(self, name: str, splits: Array, stokes: str) -> list[str]:
        """Warn if two splits differ far more or less than the stated noise would have them."""
        if splits.shape[1] < 2 or self.channel.map_filter:
            return []
        seen, wanted = self._sizes(splits[0, 0] - splits[0, 1])[1], self._noise_of_difference
        for group, rows in _groups(stokes):
            if (
                len(self.samples[rows.start].pixels) > 100
                and wanted[rows].all()
                and seen[rows].all()
            ):
                ratio = np.mean(seen[rows] / wanted[rows])
                if not 1 / _OTHER_NOISE < ratio < _OTHER_NOISE:
                    return [
                        f"{name}: the difference of its splits shows {ratio:.2g} times the stated "
                        f"noise level in {group}. Check that level, on which the error bars rest"
                    ]
        return []

    @cached_property
    def samples(self) -> list[Sample]:
        """Some kept pixels of each of T, Q and U."""
        polarised = Sample.of(self.kept[1])
        return [Sample.of(self.kept[0]), polarised, polarised]

    def _spread(self, maps: Array, rows: slice) -> Array:
        """Return the size of each map's fluctuations. The Sun's dipole is no part of those of T."""
        sample = self.samples[rows.start]
        spread = sample.spread(maps[:, rows]).mean(axis=1)
        if rows.start > 0 or len(sample.pixels) < _ENOUGH_FOR_A_DIPOLE:
            return spread
        return np.clip(sample.spread_without_dipole(maps[:, 0]), spread / 1000, spread)

    def _is_noise(self, sky: Array, stokes: str) -> bool:
        """Return whether a map looks like the stated noise alone, as half a difference does."""
        rows = _rows(stokes)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = self._sizes(sky)[:, rows] / self._noise_sizes[:, rows]
        return bool(ratios.min() > 0.1 and ratios.max() < min(1.6 * ratios.min(), 2))

    def _signal_spread(self, spectra: Array | None, weights: Array | float = 1.0) -> Array:
        """Return the rms of T, Q and U, from the sum of (2l + 1) C_l / 4 pi."""
        spectra = self.channel.signal if spectra is None else spectra
        variance = spectra @ (weights * multiplicity(self.channel.lmax)) / (4 * np.pi)
        t, e, b = (variance[TEB.row(field, field)] for field in TEB)
        return np.sqrt([t, (e + b) / 2, (e + b) / 2])

    @cached_property
    def _steps(self) -> Array:
        """Roughly the share of each multipole that shows across the kept pixels."""
        area = 4 * np.pi * self.kept.mean()
        return np.minimum(np.arange(self.channel.lmax + 1) ** 2 * area / 40, 1)

    @cached_property
    def _outside(self) -> dict[str, Array]:
        """For each group of fields, a few pixels that the mask cuts."""
        cut = {group: np.flatnonzero(~self.kept[rows.start]) for group, rows in _GROUPS.items()}
        return {group: pixels[:: 1 + len(pixels) // 50].copy() for group, pixels in cut.items()}

    @cached_property
    def _filtered(self) -> tuple[Array, Array] | None:
        """One sky before and after the channel's filter, if it has one."""
        if (map_filter := self.channel.map_filter) is not None:
            roots = np.sqrt(TEB.matrices(TEB.only([TT, EE, BB], self.channel.signal)))
            unit = Stream(0, range(1)).unit_modes(self.channel.lmax, np.float64)
            sky = transforms.synthesis(mix(roots, unit), self.channel.nside)
            before = np.array(sky)[..., 0]
            with suppress(InputError):  # a pickle may have lost the users' function
                return before, np.array(map_filter.apply(sky))[..., 0]
        return None

    @cached_property
    def _share_left(self) -> Array:
        """The share of the rms of T, Q and U that any filter leaves."""
        if self._filtered is None:
            return np.full(len(STOKES), float(self.channel.map_filter is None))
        before, after = (self._sizes(sky)[0] for sky in self._filtered)
        return np.minimum(after / np.where(before > 0, before, 1), 1)

    @cached_property
    def _filled(self) -> Array:
        """The kept pixels that no filter empties."""
        if self._filtered is None:
            return self.kept
        size = np.abs(self._filtered[1])
        return self.kept & (size > 1e-9 * size.max(axis=1, keepdims=True))

    def _sizes(self, sky: Array) -> Array:
        """Return the spread and the roughness (2, Stokes) of one map."""
        fields = zip(self.samples, sky, strict=True)
        return np.array([[sample.spread(row), sample.roughness(row)] for sample, row in fields]).T

    def _noise(self, split: int) -> Array:
        """Return one draw of a split's noise. Its terms may be of any kind."""
        zeros = backends.current().stack(np.broadcast_to(0.0, (*self.kept.shape, 1)), np.float64)
        return np.asarray(self.channel.noise.add_draw(zeros, Stream(split, range(1)), split))[
            ..., 0
        ]

    @cached_property
    def _noise_of_difference(self) -> Array:
        return self._sizes(self._noise(0) - self._noise(1))[1]

    @cached_property
    def _noise_sizes(self) -> Array:
        return self._sizes(self._noise(0))


def _cure_of_unit(ratio: float, facts: Facts, in_one_unit: bool) -> str:
    """Name the unit in which fluctuations of this `ratio` to the expected ones would be right."""
    if not in_one_unit:
        return (
            "Give T, Q and U in one unit and in that order. If the map is right, "
            + how_to_state(units=facts.unit)
        )
    wanted = facts.microkelvin / ratio
    unit = min(_UNITS, key=lambda name: abs(np.log(_UNITS[name] / wanted)))
    right = (
        f'. If it is in {facts.unit}, state units = "{facts.unit}"' if unit != facts.unit else ""
    )
    return f"If it is in {unit}, {how_to_state(units=unit)}{right}"


def _rows(stokes: str) -> slice:
    return slice(STOKES.index(stokes[0]), STOKES.index(stokes[-1]) + 1)


def _groups(stokes: str) -> Iterator[tuple[str, slice]]:
    return ((group, rows) for group, rows in _GROUPS.items() if STOKES[rows] in stokes)
