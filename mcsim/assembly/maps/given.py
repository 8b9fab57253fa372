"""Reads a user's sky maps from files or arrays, and checks their nside, frame and coverage."""

import json
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from msgspec import structs

from mcsim.assembly.maps.map_statistics import look_nested
from mcsim.base.arrays import Array
from mcsim.base.errors import InputError, about
from mcsim.base.notices import spelled
from mcsim.base.wording import counted
from mcsim.config.decoding import decode
from mcsim.config.plain import plain
from mcsim.grids.frames import Frame
from mcsim.grids.healpix import Healpix
from mcsim.io.map_file import LARGEST_VALUE
from mcsim.io.maps import read_sky_map
from mcsim.io.objects import (
    PythonObject,
    as_numbers,
    band_limit_of,
    held_array,
    shape_of,
    with_band_limit,
)
from mcsim.io.source import Doubt, Source
from mcsim.io.units import to_microkelvin, without_antenna
from mcsim.observation.sky.foregrounds import Passband
from mcsim.sphere.labels import STOKES

_STOKES_BY_LENGTH = {1: "T", 2: "QU", 3: STOKES}
_BELOW_ANY_LMAX = 1  # the band limit that is recorded when a user states band_limited = true


@dataclass(frozen=True)
class Facts:
    """The metadata of one of the user's maps, such as its name, its unit and its band limit."""

    name: str  # the map's path, or a description of its array
    description: str = ""  # how the map was interpreted, such as its ordering and unit
    place: str = ""  # where the map is in a stack, such as "map 2, split 1"
    unit: str = "uK"  # the unit in which the map was stored
    antenna: bool = False  # whether its values are in Rayleigh-Jeans µK
    is_converted: bool = False  # whether it was converted from Rayleigh-Jeans to thermodynamic µK
    premasked: bool | None = None  # whether it is already multiplied by the pixel weights
    band_limit: float = math.inf  # the map has no power above this multipole
    states_units: bool = False  # whether the user stated the unit; a file's header does not count
    states_ordering: bool = False  # likewise for RING or NESTED

    @property
    def subject(self) -> str:
        """The name of the map in messages, with its position if it is in a stack of maps."""
        return f"{self.name} ({self.place})" if self.place else self.name

    @property
    def microkelvin(self) -> float:
        """The factor that converts the map's original unit to µK, such as 1000 for mK."""
        return to_microkelvin(without_antenna(self.unit) or self.unit, 1)

    def stating(self, premasked: bool | None, band_limited: bool | None) -> "Facts":
        """Return a copy of this map's metadata, updated with two options that the user can set.

        `premasked` says whether the map is already multiplied by the estimator's pixel weights.
        `band_limited` says whether it has no power above lmax. None keeps the old value.
        """
        facts = self if premasked is None else replace(self, premasked=premasked)
        if band_limited is None:
            return facts
        return replace(facts, band_limit=_BELOW_ANY_LMAX if band_limited else math.inf)


@dataclass(frozen=True)
class GivenMaps:
    """One map or a stack of maps from the user, with each map's name, unit and other metadata."""

    values: Array  # shape (..., Stokes, pixel), in µK, RING and COSMO; NaN in unseen pixels
    stokes: str  # what the Stokes axis holds: "T", "QU" or "TQU"
    facts: Array  # one `Facts` for each map, with shape (...)
    warnings: tuple[str, ...] = ()  # warnings that the unit may be wrong, for `mcsim.read_map`
    frame: Frame | None = None

    @classmethod
    def read(cls, maps: Any, antenna: bool = False) -> "GivenMaps":
        """Read maps in any form that a user may give them.

        `maps` is an array, a path, a dict such as {"file": path_or_array, "units": "mK"}, or a list
        of these. Rayleigh-Jeans units are refused unless `antenna` is true.
        """
        if _names_a_file(maps):
            return cls.of_source(as_source(maps, "map"), antenna)
        if isinstance(maps, list | tuple) and _lists_files(maps):
            return cls.stacked([cls.read(entry, antenna) for entry in maps])
        name = PythonObject.of_array(maps)
        with about(name):
            values, unit = _in_microkelvin(maps, antenna)
        facts = Facts(
            name,
            "taken to be RING, COSMO and, unless it carries a unit, in µK",
            unit=unit,
            antenna=bool(without_antenna(unit)),
            band_limit=band_limit_of(maps) or math.inf,
        )
        stokes = _STOKES_BY_LENGTH[values.shape[-2]]
        return cls(values, stokes, np.full(values.shape[:-2], facts))._without_empty_maps()

    @classmethod
    def of_source(cls, source: Source, antenna: bool = False) -> "GivenMaps":
        """Read maps from a file or an array, using the options in `source`, such as `units`."""
        if source.is_array:
            stack = held_array(source.file)
            if len(shape_of(stack)) > 2 and len(stack):
                layers = (
                    structs.replace(source, file=PythonObject.of_array(part)) for part in stack
                )
                return cls.stacked([cls.of_source(layer, antenna) for layer in layers])
        sky = read_sky_map(source, antenna=antenna)
        facts = Facts(
            source.file,
            sky.description,
            unit=sky.unit,
            antenna=sky.antenna,
            band_limit=sky.band_limit or math.inf,
            states_units=source.units is not None,
            states_ordering=source.ordering is not None,
        ).stating(source.premasked, source.band_limited)
        limit = int(facts.band_limit) if math.isfinite(facts.band_limit) else None
        values = with_band_limit(sky.values, limit)  # `mcsim.read_map` returns the limit too
        return cls(values, STOKES, np.array(facts), sky.warnings, sky.frame)._without_empty_maps()

    @classmethod
    def stacked(cls, parts: Sequence["GivenMaps"]) -> "GivenMaps":
        """Stack maps along a new first axis. Raise InputError if their grids or fields differ."""
        first, frame = parts[0], next((part.frame for part in parts if part.frame), None)
        for part in parts:
            is_alike = part.values.shape == first.values.shape and part.stokes == first.stokes
            if not is_alike or part.frame not in (None, frame):
                raise InputError(
                    f"{part.name} has a different nside, coordinate frame or set of Stokes "
                    "parameters from the maps before it",
                    "Give maps that agree in all three",
                    kind="wrong shape",
                )
        warnings = tuple(dict.fromkeys(warning for part in parts for warning in part.warnings))
        # A single map may be very large, so it is not copied.
        values = np.array([part.values for part in parts]) if parts[1:] else first.values[None]
        return cls(values, first.stokes, np.stack([part.facts for part in parts]), warnings, frame)

    @property
    def name(self) -> str:
        """The name that messages use for the first map: its path, or a description of its array."""
        return str(self.facts.flat[0].name)

    @property
    def premasked(self) -> Array:
        """For each map, whether it has already been multiplied by the estimator's pixel weights."""
        return self.fact_of_each_map("premasked").astype(bool)

    def fact_of_each_map(self, fact: str) -> Array:
        """Return an array of one item of metadata, such as "band_limit", with a value per map."""
        return np.reshape([getattr(facts, fact) for facts in self.facts.flat], self.facts.shape)

    def at(self, axis: int, place: int) -> "GivenMaps":
        """Return the maps whose index along the axis `axis` of the stack is `place`."""
        index: Any = *[slice(None)] * axis, place, ...
        return replace(self, values=self.values[index], facts=self.facts[index])

    def only(self, stokes: str) -> "GivenMaps":
        """Return the maps with only those Stokes parameters that are in `stokes`."""
        rows = [row for row, name in enumerate(self.stokes) if name in stokes]
        if len(rows) == len(self.stokes):
            return self
        remaining = "".join(self.stokes[row] for row in rows)
        return replace(self, values=self.values[..., rows, :], stokes=remaining)

    def with_facts(self, change: Callable[[Facts], Facts]) -> "GivenMaps":
        """Return the same maps, with each map's metadata replaced by `change(metadata)`."""
        by_map = np.array([change(facts) for facts in self.facts.flat])
        return replace(self, facts=by_map.reshape(self.facts.shape))

    def thermodynamic(self, passband: Passband | None) -> "GivenMaps":
        """Convert any maps in Rayleigh-Jeans µK to thermodynamic µK, with a channel's passband."""
        is_antenna = self.fact_of_each_map("antenna")
        if not is_antenna.any():
            return self
        if passband is None:
            raise InputError(
                "the map is in Rayleigh-Jeans units, whose conversion depends on the frequency",
                "Give its channel a frequency_ghz or a bandpass",
                kind="wrong unit",
                key=self.name,
            )
        factor = passband.cmb_per_antenna

        def converted(facts: Facts) -> Facts:
            if not facts.antenna:
                return facts
            description = f"{facts.description}; converted with 1 uK_RJ = {factor:.5g} uK_CMB"
            return replace(facts, description=description, antenna=False, is_converted=True)

        values = self.values * np.where(is_antenna, factor, 1)[..., None, None]
        return replace(self, values=values).with_facts(converted)

    def on_grid(self, kept: Array, frame: Frame, needed: str) -> Array:
        """Check the maps' nside, frame and coverage, and return their T, Q and U as an array.

        The array has shape (..., 3, pixel). Unseen pixels, and Stokes parameters that the maps
        lack, are set to zero.

        Parameters
        ----------
        kept : ndarray of bool, shape (Stokes, pixel)
            The pixels of the observation that will be read.
        frame : str
            The frame of the observation.
        needed : str
            The Stokes parameters that will be read, such as "QU".

        Raises
        ------
        InputError
            If the maps have another nside or frame, or if they lack a value that will be read.
        """
        with about(self.name):
            self._require_grid(Healpix.of_length(kept.shape[1]).nside, frame, needed)
        values = np.asarray(self.values)
        if np.isnan(values.min()):
            values = np.nan_to_num(values)
            self._require_seen(values, kept, needed)
        if self.stokes == STOKES:
            return values
        all_stokes = np.zeros((*values.shape[:-2], *kept.shape))
        all_stokes[..., stokes_rows(self.stokes), :] = values
        return all_stokes

    def _require_grid(self, nside: int, frame: Frame, needed: str) -> None:
        map_nside = Healpix.of_length(self.values.shape[-1]).nside
        if map_nside != nside:
            raise InputError(
                f"the map has nside {map_nside}, and the observation {nside}",
                f"Set {spelled('sky.nside')} = {map_nside}. A map is never resampled, because that "
                "would change its beam and its noise",
                kind="wrong nside",
            )
        if self.frame not in (None, frame):
            raise InputError(
                f"the map is in the {self.frame} frame, but the observation's frame is {frame}",
                f'Set {spelled("sky.frame")} = "{self.frame}", which rotates the mask and the hits '
                "to match",
                kind="wrong frame",
            )
        if set(needed) - set(self.stokes):
            raise InputError(
                f"the map holds only {', '.join(self.stokes)}, but the estimators need "
                f"{', '.join(needed)}",
                "Give those Stokes parameters too, or list fewer `spectra`",
                kind="missing stokes",
            )

    def _require_seen(self, with_zeros: Array, kept: Array, needed: str) -> None:
        """Raise InputError if a Stokes parameter in `needed` is NaN where `kept` is true."""
        used = self.only(needed)
        unseen = np.isnan(used.values) & kept[[STOKES.index(name) for name in used.stokes]]
        faulty = np.argwhere(unseen.any(axis=(-2, -1)))
        if not len(faulty):
            return
        index = tuple(faulty[0])
        facts = self.facts[index]
        # A wrong ordering moves unseen pixels into the unmasked sky, so test the ordering first.
        if not facts.states_ordering and look_nested(with_zeros[index]):
            raise wrong_ordering(facts)
        raise InputError(
            "the map has NaN, infinite or unseen values in "
            f"{counted(unseen[index].any(axis=0).sum(), 'pixel')} that the mask keeps",
            "Give a mask that is zero there",
            kind="unseen pixels",
            key=facts.subject,
        )

    def _without_empty_maps(self) -> "GivenMaps":
        """Return the maps without any Stokes parameter that is NaN in every pixel.

        If either Q or U is all NaN, both are removed.
        """
        rows = enumerate(self.stokes)
        empty = {name for row, name in rows if _is_unseen_everywhere(self.values[..., row, :])}
        if empty & {"Q", "U"}:
            empty |= {"Q", "U"}
        remaining = "".join(name for name in self.stokes if name not in empty)
        return self.only(remaining) if remaining else self


def stokes_rows(stokes: str) -> slice:
    """Return the slice that selects `stokes` ("T", "QU" or "TQU") from an array of T, Q and U."""
    return slice(STOKES.index(stokes[0]), STOKES.index(stokes[-1]) + 1)


def as_source(value: Any, key: str) -> Source:
    """Convert a path, an array, or a dict such as {"file": path, "units": "mK"} to a `Source`.

    `key` is the name of the value in error messages.
    """
    table = plain(value if isinstance(value, Mapping) else {"file": value}, ("sky", "maps"))
    return decode(table, Source, key)


def how_to_state(**fact: str | bool) -> str:
    """Return advice, for an error message, on how the user can set one option of a map.

    For example, `how_to_state(units="mK")` explains how to give that unit, both in Python and on
    the command line.
    """
    ((key, value),) = fact.items()
    if isinstance(value, str):
        in_python, flag = f'"{value}"', f"--{key} {value}"
    else:
        in_python, flag = str(value), f"--{key}" if value else f"--no-{key}"
    return (
        f'state {key} = {json.dumps(value)}, as in {{"file": maps, "{key}": {in_python}}} or {flag}'
    )


def wrong_ordering(facts: Facts) -> InputError:
    """Return the error to raise for a map that was read in RING order but looks NESTED."""
    return InputError(
        "the map was read in RING order, but it is far smoother when read in NESTED order",
        f'If it is NESTED, {how_to_state(ordering="nested")}. If not, state ordering = "ring"',
        kind="looks nested",
        key=facts.subject,
    )


def _names_a_file(value: Any) -> bool:
    return isinstance(value, str | os.PathLike | Mapping)


def _lists_files(entries: Sequence[Any]) -> bool:
    """Return whether a list, or a list of lists, holds paths or dicts, and not numbers."""
    if entries and isinstance(entries[0], list | tuple):
        return _lists_files(entries[0])
    return any(map(_names_a_file, entries[:2]))


def _in_microkelvin(maps: Any, antenna: bool) -> tuple[Array, str]:
    """Convert an array to maps in µK, and return them with the array's original unit.

    The maps have shape (..., Stokes, pixel). If `antenna` is true, a Rayleigh-Jeans unit is
    accepted, and is converted to Rayleigh-Jeans µK.
    """
    values, unit = as_numbers(maps)
    values = np.atleast_2d(values.astype(np.float64, copy=False))
    pixel_count = values.shape[-1]
    is_healpix = pixel_count == Healpix(Healpix.of_length(pixel_count).nside).pixels
    if not (values.size and is_healpix and values.shape[-2] in _STOKES_BY_LENGTH):
        raise InputError(
            "the array is no HEALPix map. Its last two axes must be Stokes, of length 3 (T, Q, U), "
            "2 (Q, U) or 1 (T), and 12 nside^2 pixels",
            "For a stack of T maps, pass maps[:, None]. For a raw FITS column, pass column.ravel()",
            kind="wrong shape",
        )
    if not -LARGEST_VALUE < values.min() <= values.max() < LARGEST_VALUE:
        values = np.where(np.abs(values) < LARGEST_VALUE, values, np.nan)
    if not unit:
        return values, "uK"
    try:
        return values * to_microkelvin((antenna and without_antenna(unit)) or unit, 1), unit
    except Doubt:
        raise InputError(
            f"the map is in {unit}", "Convert it to thermodynamic µK", kind="wrong unit"
        ) from None


def _is_unseen_everywhere(values: Array) -> bool:
    return bool(np.isnan(values.flat[0]) and np.isnan(values).all())
