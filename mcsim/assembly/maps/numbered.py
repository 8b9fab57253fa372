"""Reads and checks the maps that were simulated elsewhere: sky.maps, noise.maps and the like."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np

from mcsim.assembly.inputs import Inputs
from mcsim.assembly.maps.cut_modes import FilterCheck
from mcsim.assembly.maps.filtering import (
    must_state_filtered,
    pixels_read_by_filter,
    require_filter_for,
    require_whole_box,
)
from mcsim.assembly.maps.given import GivenMaps
from mcsim.assembly.maps.map_checks import MapChecks
from mcsim.assembly.model import Assembly
from mcsim.base.arrays import Array
from mcsim.base.errors import InputError, about
from mcsim.base.notices import Notice
from mcsim.config.keys import as_typed
from mcsim.config.map_sets import MapSet
from mcsim.io.source import Source
from mcsim.observation.simulator import MapSource
from mcsim.observation.sky.components import CMB
from mcsim.sphere.labels import STOKES

_FEWEST_FOR_A_SHARED_BIAS = 100  # noise maps; the error of their mean is then at most 0.1 sigma

_MOST_NUMBERS_KEPT = 4_000_000  # in the maps that stay in memory between skies


@dataclass(frozen=True)
class NumberedMaps:
    """Reads and checks one set of the user's simulated maps, of the signal, the noise or both."""

    map_set: MapSet
    assembly: Assembly
    inputs: Inputs

    def source(self, kept: Mapping[str, Array], needed: str) -> MapSource:
        """Return the reader that a simulator calls for each map. It checks every map that it reads.

        Parameters
        ----------
        kept : dict of ndarray, shape (Stokes, pixel)
            By channel, the pixels that the estimators read.
        needed : str
            The Stokes parameters that the estimators read. If empty, a map may hold any of them.
        """
        is_fixed, checks, filter_checks, for_filter = self.map_set.is_fixed, {}, {}, {}
        for name in kept:
            channel = self.assembly.model.channels[name]
            if needed and channel.filter_mixes_spins:
                needed = STOKES
            for_filter[name] = self._pixels_for_filter(name)
            read_pixels = kept[name] if for_filter[name] is None else kept[name] | for_filter[name]
            checks[name] = self._checks(name, channel.kept_by_stokes & read_pixels)
            filter_checks[name] = FilterCheck(channel, channel.kept_by_stokes & kept[name])

        # Skies that cycle through a few small noise maps need not read and check each map again.
        count, model = 1 if is_fixed else self.map_set.numbered.count, self.assembly.model
        cycled = (count or 0) * model.splits * len(kept)
        are_small = cycled * len(STOKES) * model.grid.pixels <= _MOST_NUMBERS_KEPT

        @lru_cache(maxsize=cycled if are_small else int(is_fixed))
        def read(index: int, split: int, channel: str) -> Array:
            source = self.map_set.one_map(index, split, channel)
            with about(as_typed(self.map_set.key)):
                maps = self._read(source, channel)
                stokes = needed or maps.stokes
                values = maps.complete(
                    kept[channel], self.assembly.frame, stokes, for_filter[channel]
                )
                self._check(checks[channel], filter_checks[channel], maps, values, stokes)
                return values

        return MapSource(
            lambda index, *rest: read(index % count if count else index, *rest),
            self._is_filtered,
            self.map_set.is_signal_and_noise,
        )

    def remarks(self) -> tuple[list[str], list[Notice]]:
        """Check the first realisation of each channel's maps, and return notes and warnings."""
        notes, warnings, key = [], [], self.map_set.key
        for name in self.map_set.served_channels:
            channel = self.assembly.model.channels[name]
            checks = self._checks(name, channel.kept_by_stokes)
            filter_check = FilterCheck(channel, checks.kept)
            sources = [self.map_set.one_map(0, split, name) for split in range(self.map_set.splits)]
            with about(key):
                splits = [self._read(source, name) for source in sources]
                values = np.array(
                    [maps.complete(checks.kept, self.assembly.frame, "") for maps in splits]
                )
                first = splits[0]
                doubts = checks.identical_splits(values, first.stokes)
                doubts += self._check(checks, filter_check, first, values[0], first.stokes)
                if self.map_set.is_signal_and_noise:
                    doubts += checks.noise_level(values[None], first.name, first.stokes)
            warnings += [doubt.about(key) for doubt in doubts]
            if (facts := first.facts.item()).is_converted:
                notes.append(f"{key}: {facts.name}: {facts.description}")
        if self.map_set.is_signal_and_noise:
            notes.append(f"{key}: the maps hold their noise, so no noise is added")
        elif self.map_set.is_noise and self.inputs.settings.skies_hold_noise:
            notes.append(
                f"{key}: these maps are not added to the skies, which hold their own noise. They "
                'serve only estimators with noise_bias = "simulations"'
            )
            warnings += self._doubts_of_shared_bias()
        return notes, warnings

    def _doubts_of_shared_bias(self) -> list[Notice]:
        """Return a warning, in a list, if these noise maps are too few for a precise noise bias.

        This is for skies that hold their own noise. The mean of all n noise maps is subtracted from
        each of them, so its error, of up to sigma / sqrt(n), is the same in every sky.
        """
        count = self.map_set.numbered.count
        if not count or count >= _FEWEST_FOR_A_SHARED_BIAS:
            return []
        cause = (
            f"a noise bias from {count} noise maps has an error of up to {count**-0.5:.2f} sigma. "
            "That error is the same in every sky of sky.maps, so the verdicts see it as a bias, "
            "and not as scatter"
        )
        cure = f'Give {_FEWEST_FOR_A_SHARED_BIAS} noise maps or more, or set noise_bias = "model"'
        return [Notice(cause, cure, kind="few noise maps")]

    def _read(self, source: Source, channel: str) -> GivenMaps:
        """Read one map, in thermodynamic µK."""
        passband, model = self.assembly.passbands.get(channel), self.assembly.model
        maps = GivenMaps.of_source(source, model.grid, antenna=passband is not None)
        facts = maps.facts.item()
        if model.channels[channel].map_filter and facts.filtered not in (None, self._is_filtered):
            raise self._unclear_filter(f"only one of {facts.name} and the first map is filtered")
        if model.channels[channel].map_filter and self._is_filtered:
            require_whole_box(facts, model.grid)
        if source.filtered is None:  # A key may be shared by campaigns with and without a filter.
            require_filter_for(facts, model)
        return maps.thermodynamic(passband)

    @cached_property
    def _is_filtered(self) -> bool:
        """Whether the maps have been through the filter, as their key or else the first map says.

        The default is that they have not, but the Fourier filter has no default.
        """
        map_set, model = self.map_set, self.assembly.model
        names = [name for name in map_set.served_channels if model.channels[name].map_filter]
        if map_set.numbered.filtered is not None or not names or len(model.grid.shape) == 1:
            return bool(map_set.numbered.filtered)
        with about(as_typed(map_set.key)):
            first = GivenMaps.of_source(map_set.one_map(0, 0, names[0]), model.grid, antenna=True)
            stated = first.facts.item().filtered
            if stated is None and any(must_state_filtered(model.channels[name]) for name in names):
                raise self._unclear_filter("the maps do not say whether they are filtered")
            # Effects and some estimators need the signal before the filter, and go by the key.
            if stated and not (map_set.is_noise or map_set.is_signal_and_noise):
                raise self._unclear_filter(f"{first.name} says that it is filtered")
        return bool(stated)

    def _unclear_filter(self, cause: str) -> InputError:
        return InputError(
            cause,
            "Set filtered = true beside `file` if the observation's filter has been applied to all "
            "these maps, or filtered = false if mcsim is to apply it",
            kind="filtered or not",
        )

    def _pixels_for_filter(self, name: str) -> Array | None:
        """Return the pixels that the filter reads, or None if mcsim does not filter these maps."""
        channel = self.assembly.model.channels[name]
        is_pending = channel.map_filter and not self._is_filtered
        return pixels_read_by_filter(channel) if is_pending else None

    def _check(
        self,
        checks: MapChecks,
        filter_check: FilterCheck,
        maps: GivenMaps,
        values: Array,
        stokes: str,
    ) -> list[Notice]:
        """Check one map. Raise InputError if it is surely wrong, and otherwise return warnings."""
        warnings: list[Notice] = []
        filtering = partial(filter_check.check, said_filtered=self._is_filtered)
        for check in (checks.ordering, checks.fill_values, checks.unit, filtering):
            try:
                warnings += check(values[None], [maps.facts.item()], stokes) or []
            except InputError as error:
                if self.inputs.is_strict:
                    raise
                warnings.append(error.notice)  # an older release may already have used these maps
        return warnings

    def _checks(self, name: str, kept: Array) -> MapChecks:
        channel = self.assembly.model.channels[name]
        for_filter = self._pixels_for_filter(name) if must_state_filtered(channel) else None
        if not self._is_filtered:
            channel = replace(channel, map_filter=None)
        has_noise = self.map_set.is_noise or self.map_set.is_signal_and_noise
        return MapChecks(
            channel, kept, signal=self._signal(name), has_noise=has_noise, for_filter=for_filter
        )

    def _signal(self, channel: str) -> Array:
        """Return the beam-smoothed C_l of the signal that these simulated maps may contain.

        For noise.maps it is zero. For a foreground's maps it is the sum of all the foregrounds that
        mcsim does not simulate itself. For sky.maps it is that sum plus the CMB.
        """
        names = [CMB] if self.map_set.key == "sky.maps" else []
        if not self.map_set.is_noise:
            foregrounds = self.inputs.settings.every_foreground
            names += [name for name, keys in foregrounds.items() if not keys.simulate]
        components = (self.assembly.components[name] for name in names)
        spectra = sum(part.spectra * part.scaling(channel) ** 2 for part in components)
        return self.assembly.model.channels[channel].spectrum_transfer * spectra
