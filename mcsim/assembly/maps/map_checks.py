"""Checks that the pixel values of one channel's maps are plausible for the observation.

The checks find a wrong pixel ordering, pixel weights that were already applied, placeholders for
missing data (such as -9999), a wrong unit, and data splits that are copies of each other.
"""

import itertools
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcsim import backends
from mcsim.assembly.maps import map_statistics
from mcsim.assembly.maps.facts import Facts, how_to_state, wrong_ordering
from mcsim.assembly.maps.filtering import filtered
from mcsim.assembly.maps.given import BY_FILTER, BY_MASK, stokes_rows
from mcsim.assembly.maps.map_statistics import PixelSample, WeightSlope
from mcsim.assembly.maps.orientation import Flip, NoisePattern
from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.notices import Notice
from mcsim.base.wording import counted, joined
from mcsim.observation.model import ChannelModel
from mcsim.observation.streams import Stream
from mcsim.sphere import transforms
from mcsim.sphere.labels import BB, EE, STOKES, TEB, TT
from mcsim.sphere.modes import mix, multiplicity

_IMPLAUSIBLE_FACTOR = 30  # about the square root of 1000, the factor between two units
_BRIGHTEST_FOREGROUNDS = 300  # outside a mask, foregrounds are less than this times the CMB
_CLEAR_NOISE_RATIO = 1.6  # a sample of pixels tells apart two noise levels with this ratio
_FEWEST_PIXELS_FOR_A_DIPOLE = 20
_FEWEST_PIXELS_FOR_A_NOISE_LEVEL = 100
_ROUNDING = 1e-3  # splits that differ by less than this fraction differ only by rounding
_MICROKELVIN_BY_UNIT = {"K": 1e6, "mK": 1e3, "uK": 1.0, "nK": 1e-3}
_GROUPS = {"T": slice(0, 1), "Q and U": slice(1, 3)}  # the rows that are tested together


@dataclass(frozen=True)
class MapChecks:
    """Checks on the pixel values of one channel's maps. Each reports only the first bad map.

    A check raises InputError if a map is certainly wrong. Some checks also return a list of
    warnings, for a map that is only suspicious.

    In the methods, `maps` has the shape (map, Stokes, pixel), with T, Q and U. `facts` holds each
    map's metadata, such as its name and unit. `stokes` names the Stokes parameters that are used:
    "T", "QU" or "TQU".
    """

    channel: ChannelModel
    kept: Array  # which pixels are used, with shape (Stokes, pixel)
    has_templates: bool = False  # if templates are removed, a map may be arbitrarily bright
    signal: Array | None = None  # the maps' beam-smoothed C_l; None means the channel's signal
    has_noise: bool = True  # whether the maps should contain the channel's noise
    for_filter: Array | None = None  # the pixels that a filter has yet to read, with shape (pixel,)

    @cached_property
    def samples(self) -> list[PixelSample]:
        """For each of T, Q and U, a sample of a few hundred unmasked pixels."""
        t, polarised = (PixelSample.of(kept, self.channel.grid) for kept in self.kept[:2])
        return [t, polarised, polarised]

    def ordering(self, maps: Array, facts: Sequence[Facts], stokes: str) -> None:
        """Refuse a map that looks NESTED, or a CAR array that looks flipped.

        A map passes if the user has stated its ordering, or if it has a geometry of its own. The
        plain arrays of a stack are in one order, so only the first of them is tested for a flip.
        """
        grid = self.channel.grid
        for number in _where(map_statistics.look_nested(maps[:, stokes_rows(stokes)], grid)):
            if not facts[number].states_ordering:
                raise wrong_ordering(facts[number])
        for number in _where(np.array([map_facts.is_plain for map_facts in facts]))[:1]:
            self._require_unflipped(maps[number], facts[number], stokes)

    def _require_unflipped(self, sky: Array, facts: Facts, stokes: str) -> None:
        """Refuse an array whose empty pixels or noise fit the observation only after a flip."""
        for flip, (_, rows) in itertools.product(Flip.all_of(self.channel.grid), _groups(stokes)):
            values, kept = sky[rows.start], self.kept[rows.start]
            if flip.fills(values == 0, kept) or flip.matches(values == 0, self.channel.hits > 0):
                raise flip.refusal("it lack values only where the mask or the hits are zero", facts)
            pattern = self._noise_patterns.get(flip)
            if pattern and pattern.is_flipped(values, self._noise_as_given[rows.start]):
                raise flip.refusal("its noise follow the hits", facts)

    def forgotten_weight(
        self,
        maps: Array,
        facts: Sequence[Facts],
        stokes: str,
        slopes_of: Callable[[int], list[WeightSlope]],
    ) -> None:
        """Refuse a map that seems to be already multiplied by an estimator's pixel weights.

        Such a map is zero in masked pixels, and is fainter where the weight is lower. A map is not
        tested if the user has set its option `premasked`.

        `slopes_of(row)` gives the pixels to compare: for each estimator, pairs of nearby pixels,
        one of low weight and one of high weight. `row` is 0, 1 or 2 for T, Q or U.
        """
        is_unstated = np.array([map_facts.premasked is None for map_facts in facts])
        for group, rows in _groups(stokes):
            is_suspect = is_unstated & ~maps[:, rows, self._masked_pixels[group]].any(axis=(1, 2))
            if not is_suspect.any():
                continue
            for slope in slopes_of(rows.start):
                fading = _where(is_suspect & slope.is_followed(maps[:, rows]))
                if fading and not self._fades_by_filter(slope, maps[fading[0]], rows):
                    raise InputError(
                        "the map seems to have been multiplied by the estimator's weight already, "
                        "so the weight would be applied twice",
                        f"If it has been, {how_to_state(premasked=True)}. If not, "
                        "set premasked = false",
                        kind="weight applied twice",
                        key=facts[fading[0]].subject,
                    )

    def fill_values(self, maps: Array, facts: Sequence[Facts], stokes: str) -> list[Notice]:
        """Find unmasked pixels that hold a placeholder for missing data, such as 0 or -9999.

        The values tested are 0, a map's minimum and maximum if they are outliers, and any value
        that repeats in a sample of pixels.
        """
        rows = [row for row in map(STOKES.index, stokes) if self._expected_spread[row] > 0]
        zeros, repeats = np.full((2, len(maps), len(STOKES), 1), np.nan)
        outliers = np.full((len(maps), len(STOKES), 2), np.nan)
        for row in rows:
            values, kept, sample = maps[:, row], self._nonempty_pixels[row], self.samples[row]
            zeros[((values == 0) & kept).any(axis=-1), row] = 0
            outliers[:, row], repeats[:, row] = map_statistics.odd_values(values, kept, sample)
        if self.channel.map_filter:  # a filter may leave a ring whose values repeat
            repeats[:] = np.nan
        suspects = np.concatenate([zeros, outliers, repeats], axis=-1)
        for number in _where(np.isfinite(suspects).any(axis=(1, 2))):
            fields = [maps[number, row, self._nonempty_pixels[row]] for row in rows]
            for value in np.unique(suspects[number][np.isfinite(suspects[number])]):
                is_outlier = value in outliers[number]
                is_customary = is_outlier and map_statistics.is_customary_fill_value(value)
                if is_customary or map_statistics.is_too_common(value, fields):
                    return self._report_fill(maps[number], facts[number], rows, value, is_outlier)
        return []

    def _report_fill(
        self, sky: Array, facts: Facts, rows: list[int], value: float, is_outlier: bool
    ) -> list[Notice]:
        """Raise InputError for a map in which `value` seems to be a placeholder for missing data.

        A warning is returned instead if the value could be real data, and the user has confirmed
        this by setting `premasked` to false.
        """
        is_filled = (sky == value)[rows] & self._nonempty_pixels[rows]
        names = [STOKES[rows[place]] for place in _where(is_filled.any(axis=1))]
        is_unmasked = (is_filled & self.kept[rows]).any()
        cause = (
            f"the map is exactly {f'{value:g} uK' if value else '0'} in {joined(names)}, at "
            f"{counted(is_filled.any(axis=0).sum(), 'pixel')} that "
            f"{(BY_MASK if is_unmasked else BY_FILTER).reader}, and that value would count as sky"
        )
        cure = "If the value marks missing data, mask those pixels, or leave out an empty field"
        if self.for_filter is not None:
            cure = BY_FILTER.cure
        if value == 0 or not is_outlier:  # the value could be sky
            if facts.premasked is False:
                return [Notice(cause, cure, "fill values", facts.subject)]
            cure += f". If the value is real data, {how_to_state(premasked=False)}"
        raise InputError(cause, cure, "fill values", facts.subject)

    def unit(self, maps: Array, facts: Sequence[Facts], stokes: str) -> list[Notice]:
        """Find a map whose fluctuations are far too small or too large to be in µK.

        InputError is raised if either T or polarisation is 30 times fainter than expected, or if
        both are 300 times brighter. A map that is 30 times brighter may hold foregrounds, so it
        gets only a warning.
        """
        groups = {name: rows for name, rows in _groups(stokes) if self._expected_spread[rows].all()}
        if not groups:
            return []
        expected = np.array([self._expected_spread[rows].mean() for rows in groups.values()])
        least = np.array([self._least_spread[rows].mean() for rows in groups.values()])
        spreads = np.array([self._spread(maps, rows) for rows in groups.values()]).T  # (map, group)
        ratios = np.where(spreads > 0, spreads / expected, 1)
        is_too_faint = ((spreads > 0) & (spreads * _IMPLAUSIBLE_FACTOR < least)).any(axis=1)
        is_too_bright = (ratios.min(axis=1) > _BRIGHTEST_FOREGROUNDS) & (not self.has_templates)
        is_bright = ratios.max(axis=1) > _IMPLAUSIBLE_FACTOR

        def is_excused(number: int) -> bool:
            return facts[number].states_units or self._is_noise_alone(maps[number], stokes)

        def notice(number: int, group: int, cure: str, kind: str) -> Notice:
            cause = (
                f"the fluctuations of {list(groups)[group]} are {spreads[number, group]:.2g} uK, "
                f"but the theory and noise in the settings predict {expected[group]:.2g} uK"
            )
            return Notice(cause, cure, kind, facts[number].subject)

        for number in itertools.filterfalse(is_excused, _where(is_too_faint | is_too_bright)):
            cure = _cure_of_unit(ratios[number], facts[number])
            raise InputError(notice(number, ratios[number].argmin(), cure, "wrong unit"))
        for number in itertools.filterfalse(is_excused, _where(is_bright)):
            cure = (
                "Check the map's unit, its foregrounds, the noise level and the order of T, Q and U"
            )
            return [notice(number, ratios[number].argmax(), cure, "bright map")]
        return []

    def identical_splits(self, splits: Array, stokes: str, key: str = "") -> list[Notice]:
        """Find two data splits whose maps are identical, so that their noise is not independent.

        `splits` has shape (..., split, 3, pixel). If the observation has no noise, identical splits
        are expected, and cause only a warning. `key` is put in front of the message.
        """
        warnings, pairs = [], itertools.combinations(range(splits.shape[-3]), 2)
        for (group, rows), (first, second) in itertools.product(_groups(stokes), pairs):
            pixels = self.samples[rows.start].pixels
            values, others = (splits[..., split, rows, :][..., pixels] for split in (first, second))
            if np.any((values == others).all(axis=(-2, -1)) & values.any(axis=(-2, -1))):
                notice = Notice(
                    f"splits {first} and {second} are the same in {group}, so their noise would "
                    "count as signal",
                    "Give maps with independent noise, or give one map with splits = 1",
                    kind="same map twice",
                    key=key,
                )
                if self._noise_sizes[0, rows].any():
                    raise InputError(notice)
                warnings.append(notice)
        return warnings[:1]

    def splits_differ(self, splits: Array, stokes: str) -> bool:
        """Return whether the first two data splits of the first sky differ by more than rounding.

        `splits` has shape (sky, split, 3, pixel).
        """
        if splits.shape[1] < 2:
            return False
        first, second = splits[0, :2]
        difference, size = self._sizes(first - second)[1], self._sizes(first)[1]
        return bool((difference > _ROUNDING * size)[stokes_rows(stokes)].any())

    def noise_level(self, splits: Array, name: str, stokes: str) -> list[Notice]:
        """Warn if the difference of two data splits does not match the stated noise level.

        `splits` has shape (sky, split, 3, pixel). Only the first two splits of one sky are used.
        """
        if splits.shape[1] < 2 or self.channel.map_filter:
            return []
        measured, expected = self._sizes(splits[0, 0] - splits[0, 1])[1], self._noise_of_difference
        for group, rows in _groups(stokes):
            has_enough = len(self.samples[rows.start].pixels) > _FEWEST_PIXELS_FOR_A_NOISE_LEVEL
            if not (has_enough and expected[rows].all() and measured[rows].all()):
                continue
            ratio = np.mean(measured[rows] / expected[rows])
            if not 1 / _CLEAR_NOISE_RATIO < ratio < _CLEAR_NOISE_RATIO:
                cause = (
                    f"the difference of the splits shows {ratio:.2g} times the stated noise level "
                    f"in {group}"
                )
                cure = "Check that level, because the error bars depend on it"
                return [Notice(cause, cure, "wrong noise level", name)]
        return []

    def _spread(self, maps: Array, rows: slice) -> Array:
        """Return the size of each map's fluctuations. For T, the solar dipole is left out."""
        sample = self.samples[rows.start]
        spread = sample.spread(maps[:, rows]).mean(axis=1)
        if rows.start > 0 or len(sample.pixels) < _FEWEST_PIXELS_FOR_A_DIPOLE:
            return spread
        return np.clip(sample.spread_without_dipole(maps[:, 0]), spread / 1000, spread)

    def _sizes(self, sky: Array) -> Array:
        """Return two measures of the fluctuations in each of a map's T, Q and U.

        The result has shape (2, Stokes). Row 0 is a robust standard deviation of the pixel values.
        Row 1 is the same for the differences between neighbouring pixels.
        """
        fields = zip(self.samples, sky, strict=True)
        return np.array([[sample.spread(row), sample.roughness(row)] for sample, row in fields]).T

    def _is_noise_alone(self, sky: Array, stokes: str) -> bool:
        """Return whether a map seems to hold only the channel's noise and no sky, like a null map.

        Two scatters are measured: that of the pixel values, and that of the differences between
        neighbouring pixels. Each is divided by its value in simulated noise. The ratios must be
        similar, and between 0.1 and 2.
        """
        rows = stokes_rows(stokes)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = self._sizes(sky)[:, rows] / self._noise_sizes[:, rows]
        return bool(ratios.min() > 0.1 and ratios.max() < min(_CLEAR_NOISE_RATIO * ratios.min(), 2))

    def _fades_by_filter(self, slope: WeightSlope, sky: Array, rows: slice) -> bool:
        """Return whether the map-maker's filter explains why `sky` fades with the pixel weight.

        If it does, a filtered map could be mistaken for a map that is already multiplied by the
        estimator's pixel weights. The test uses one random sky.
        """
        simulated = self._filtered_sky
        return simulated is not None and slope.is_explained_by(simulated[1][rows], sky[rows])

    def _spread_of_contents(self, weights: Array | float) -> Array:
        """Return the expected rms of T, Q and U, from the signal and any noise.

        The signal's variance is the sum over l of `weights` times (2l + 1) C_l / 4 pi.
        """
        signal = self.channel.signal if self.signal is None else self.signal
        variance = signal @ (weights * multiplicity(self.channel.lmax)) / (4 * np.pi)
        t, e, b = (variance[TEB.row(field, field)] for field in TEB)
        signal_rms = np.sqrt([t, (e + b) / 2, (e + b) / 2])
        return np.hypot(signal_rms, self._noise_sizes[0]) if self.has_noise else signal_rms

    @cached_property
    def _expected_spread(self) -> Array:
        """The expected rms of T, Q and U over the whole sky, in µK."""
        return self._spread_of_contents(1.0)

    @cached_property
    def _least_spread(self) -> Array:
        """A low estimate of the rms of T, Q and U in the unmasked region, after any filter.

        Multipoles whose angular scale is larger than that region are given less weight.
        """
        area = 4 * np.pi * self.channel.grid.sky_mean(self.kept).mean()
        visible_share = np.minimum(np.arange(self.channel.lmax + 1) ** 2 * area / 40, 1)
        spread = self._spread_of_contents(visible_share)
        if self._filtered_sky is None:
            return np.zeros(len(STOKES)) if self.channel.map_filter else spread
        before, after = (self._sizes(sky)[0] for sky in self._filtered_sky)
        return spread * np.minimum(after / np.where(before > 0, before, 1), 1)

    @cached_property
    def _masked_pixels(self) -> dict[str, Array]:
        """The indices of about 50 masked pixels for T, and of about 50 for polarisation."""
        cut = {group: np.flatnonzero(~self.kept[rows.start]) for group, rows in _GROUPS.items()}
        return {group: pixels[:: 1 + len(pixels) // 50].copy() for group, pixels in cut.items()}

    @cached_property
    def _filtered_sky(self) -> tuple[Array, Array] | None:
        """One random sky before and after the map-maker's filter, or None if there is no filter."""
        if self.channel.map_filter is None:
            return None
        roots = np.sqrt(TEB.matrices(TEB.only([TT, EE, BB], self.channel.signal)))
        deviates = Stream(0, range(1)).unit_modes(self.channel.lmax, np.float64)
        sky = transforms.sky_synthesis(mix(roots, deviates), self.channel.grid)
        before = np.array(sky)[..., 0]
        with suppress(InputError):  # after unpickling, the user's filter code may be missing
            return before, np.array(self.channel.map_filter.apply(sky))[..., 0]
        return None

    @cached_property
    def _nonempty_pixels(self) -> Array:
        """Which pixels are read, and are not set to zero by the map-maker's filter.

        The array is boolean, with shape (Stokes, pixel). A ring at a pole is left out, because its
        values may rightly repeat.
        """
        read = self.kept if self.for_filter is None else self.kept | self.for_filter
        read = read & map_statistics.off_the_poles(self.channel.grid)
        if self._filtered_sky is None:
            return read
        size = np.abs(self._filtered_sky[1])
        return read & (size > 1e-9 * size.max(axis=1, keepdims=True))

    def _draw_noise(self, split: int) -> Array:
        """Simulate the noise of one data split, and return maps with shape (Stokes, pixel)."""
        zeros = backends.current().stack(np.broadcast_to(0.0, (*self.kept.shape, 1)), np.float64)
        noise = self.channel.noise.add_draw(zeros, Stream(split, range(1)), split)
        return np.asarray(noise)[..., 0]

    @cached_property
    def _noise_patterns(self) -> dict[Flip, NoisePattern]:
        """For each flip of the maps, its test by the uneven noise. Without noise there is none."""
        white, kept = self.channel.noise.within_pixels, np.asarray(self.kept.all(axis=0))
        if not (self.has_noise and self.channel.noise.terms):
            return {}
        variance = white.variances[1] if white else 1 / np.where(kept, self.channel.hits, 1)
        return {flip: NoisePattern(flip, kept, variance) for flip in Flip.all_of(self.channel.grid)}

    @cached_property
    def _noise_as_given(self) -> Array:
        """One split's simulated noise, after any filter, with shape (Stokes, pixel)."""
        noise = self._draw_noise(0)
        with suppress(InputError):  # after unpickling, the user's filter code may be missing
            return filtered(noise, self.channel) if self.channel.map_filter else noise
        return np.zeros_like(noise)

    @cached_property
    def _noise_sizes(self) -> Array:
        """The size of the fluctuations in one split's simulated noise, with shape (2, Stokes).

        Row 0 is a robust standard deviation of the pixel values. Row 1 is the same for the
        differences between neighbouring pixels.
        """
        return self._sizes(self._draw_noise(0))

    @cached_property
    def _noise_of_difference(self) -> Array:
        """The expected small-scale noise in the difference map of two data splits, for T, Q and U.

        It is the scatter between neighbouring pixels of that map, measured on simulated noise.
        """
        return self._sizes(self._draw_noise(0) - self._draw_noise(1))[1]


def _cure_of_unit(ratios: Array, facts: Facts) -> str:
    """Return advice that suggests the true unit of a map whose fluctuations have the wrong size.

    `ratios` is the measured size divided by the expected size, for T and for polarisation.
    """
    if ratios.max() >= _BRIGHTEST_FOREGROUNDS * ratios.min():
        return (
            "Give T, Q and U in one unit and in that order. If the map is right as it is, "
            + how_to_state(units=facts.unit)
        )
    microkelvin = facts.microkelvin / ratios.min()
    unit = min(
        _MICROKELVIN_BY_UNIT, key=lambda name: abs(np.log(_MICROKELVIN_BY_UNIT[name] / microkelvin))
    )
    cure = f"If it is in {unit}, {how_to_state(units=unit)}"
    if unit != facts.unit:
        cure += f'. If it is in {facts.unit}, state units = "{facts.unit}"'
    return cure


def _groups(stokes: str) -> list[tuple[str, slice]]:
    """Divide `stokes` into temperature and polarisation, and return a (name, rows) pair for each.

    The name is "T" or "Q and U". `rows` is the slice that selects them from an array of T, Q and U.
    """
    return [(group, rows) for group, rows in _GROUPS.items() if STOKES[rows] in stokes]


def _where(flags: Array) -> list[int]:
    return np.flatnonzero(flags).tolist()
