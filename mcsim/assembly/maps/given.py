"""Sky maps that the user gives, as files or as arrays, fitted to an observation's grid."""

import json
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from msgspec import structs

from mcsim import backends
from mcsim.assembly.maps.map_statistics import look_nested
from mcsim.base.arrays import Array
from mcsim.base.errors import InputError, about
from mcsim.config.decoding import decode
from mcsim.config.plain import plain
from mcsim.grids import healpix
from mcsim.grids.frames import Frame
from mcsim.io.band_limited import band_limit_of, with_band_limit
from mcsim.io.healpix import LARGEST_VALUE
from mcsim.io.maps import read_sky_map
from mcsim.io.objects import PythonObject, as_numbers, held_array, shape_of
from mcsim.io.source import Source, Unsettled
from mcsim.io.units import to_microkelvin, without_antenna
from mcsim.observation.batch import Batch
from mcsim.observation.sky.foregrounds import Passband
from mcsim.sphere.labels import STOKES

_STOKES_BY_LENGTH = {len(stokes): stokes for stokes in ("T", "QU", STOKES)}
_LOWEST_LIMIT = 1  # of a map that is said to be band-limited for any observation


def how_to_state(**fact: str | bool) -> str:
    """Return the words for stating one fact about a map, in Python and on the command line."""
    ((key, value),) = fact.items()
    flag = f"--{key} {value}" if isinstance(value, str) else f"--{key}" if value else f"--no-{key}"
    table = f'{{"file": maps, "{key}": {value!r}}}'.replace("'", '"')
    return f"state {key} = {json.dumps(value)}, as in {table} or {flag}"


NESTED = (
    "is read as RING, but is far smoother as NESTED. If it is NESTED, "
    f'{how_to_state(ordering="nested")}; if not, state ordering = "ring"'
)


@dataclass(frozen=True)
class Facts:
    """What is known of one map, beside its values."""

    name: str  # a path, or the text that carries an array
    description: str = ""
    place: str = ""  # where it stands in a stack
    unit: str = "uK"  # that in which it was stored
    antenna: bool = False  # whether its µK are Rayleigh-Jeans ones
    premasked: bool | None = None
    band_limit: float = math.inf
    states_units: bool = False  # whether the user did, and not just a header
    states_ordering: bool = False

    @property
    def subject(self) -> str:
        return f"{self.name} ({self.place})" if self.place else self.name

    @property
    def microkelvin(self) -> float:
        """The µK in its unit."""
        return to_microkelvin(without_antenna(self.unit) or self.unit, 1)

    def stating(self, premasked: bool | None, band_limited: bool | None) -> "Facts":
        """Return the facts with these two in place of their own, unless they are None."""
        limit = {True: _LOWEST_LIMIT, False: math.inf, None: self.band_limit}[band_limited]
        premasked = self.premasked if premasked is None else premasked
        return replace(self, premasked=premasked, band_limit=limit)


@dataclass(frozen=True)
class GivenMaps:
    values: Array  # (..., Stokes, pixel) in µK, RING and COSMO; NaN where unseen
    stokes: str  # the maps along that axis: "T", "QU" or "TQU"
    facts: Array  # (...) of Facts
    warnings: tuple[str, ...] = ()  # about the unit; `MapChecks` judges that better, where it can
    frame: Frame | None = None

    @property
    def name(self) -> str:
        return str(self.facts.flat[0].name)

    @property
    def description(self) -> str:
        return str(self.facts.flat[0].description)

    @property
    def antenna(self) -> Array:
        return self._each("antenna")

    @property
    def premasked(self) -> Array:
        return self._each("premasked").astype(bool)

    @property
    def band_limit(self) -> Array:
        return self._each("band_limit")

    def _each(self, fact: str) -> Array:
        return np.reshape([getattr(facts, fact) for facts in self.facts.flat], self.facts.shape)

    @classmethod
    def read(cls, given: Any, antenna: bool = False) -> "GivenMaps":
        """Read an array, a path, a table of either as `file` with facts about it, or a list.

        Rayleigh-Jeans units are refused unless `antenna` is set.
        """
        if isinstance(given, str | os.PathLike | Mapping):
            return cls.of_source(as_source(given, "map"), antenna)
        if isinstance(given, list | tuple) and _names_files(given):
            return cls.stacked([cls.read(part, antenna) for part in given])
        name = PythonObject.of_array(given)
        with about(name):
            values, unit = _in_microkelvin(given, antenna)
        description = "taken to be RING, COSMO and, unless it carries a unit, in µK"
        limit, antenna = band_limit_of(given) or math.inf, bool(without_antenna(unit))
        facts = Facts(name, description, unit=unit, antenna=antenna, band_limit=limit)
        stokes = _STOKES_BY_LENGTH[values.shape[-2]]
        return cls(values, stokes, np.full(values.shape[:-2], facts))._without_empty_maps()

    @classmethod
    def of_source(cls, source: Source, antenna: bool = False) -> "GivenMaps":
        if source.is_array and len(shape_of(stack := held_array(source.file))) > 2 and len(stack):
            each = (structs.replace(source, file=PythonObject.of_array(part)) for part in stack)
            return cls.stacked([cls.of_source(part, antenna) for part in each])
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
        values = with_band_limit(sky.values, limit)  # for `mcsim.read_map` to hand on
        return cls(values, STOKES, np.array(facts), sky.warnings, sky.frame)._without_empty_maps()

    @classmethod
    def stacked(cls, parts: Sequence["GivenMaps"]) -> "GivenMaps":
        """Return the maps along a new first axis. Raises InputError if they are not alike."""
        first, frame = parts[0], next((part.frame for part in parts if part.frame), None)
        for part in parts:
            alike = part.values.shape == first.values.shape and part.stokes == first.stokes
            if not alike or part.frame not in (None, frame):
                raise InputError(
                    f"{part.name} differs from the maps before it in its nside, its frame or which "
                    "of T, Q and U it holds. Give maps of one observation."
                )
        warnings = tuple(dict.fromkeys(text for part in parts for text in part.warnings))
        values = np.array([part.values for part in parts]) if parts[1:] else first.values[None]
        return cls(values, first.stokes, np.stack([part.facts for part in parts]), warnings, frame)

    def at(self, axis: int, place: int) -> "GivenMaps":
        """Return the maps at one place along an axis of the stack."""
        index: Any = *[slice(None)] * axis, place, ...
        return replace(self, values=self.values[index], facts=self.facts[index])

    def with_facts(self, change: Callable[[Facts], Facts]) -> "GivenMaps":
        """Return the maps with the same change to the facts of each."""
        distinct = {id(facts): facts for facts in self.facts.flat}
        changed = {key: change(facts) for key, facts in distinct.items()}
        each = np.array([changed[id(facts)] for facts in self.facts.flat])
        return replace(self, facts=each.reshape(self.facts.shape))

    def thermodynamic(self, passband: Passband | None) -> "GivenMaps":
        """Return the maps in µK of the CMB, for a channel that has this passband."""
        if not self.antenna.any():
            return self
        if passband is None:
            raise InputError(
                f"{self.name}: is in Rayleigh-Jeans units, whose conversion depends on the "
                "frequency. Give its channel a frequency_ghz or a bandpass."
            )
        factor = passband.cmb_per_antenna

        def converted(facts: Facts) -> Facts:
            description = f"{facts.description}; converted with 1 uK_RJ = {factor:.5g} uK_CMB"
            return (
                replace(facts, description=description, antenna=False) if facts.antenna else facts
            )

        values = self.values * np.where(self.antenna, factor, 1)[..., None, None]
        return replace(self, values=values).with_facts(converted)

    def _without_empty_maps(self) -> "GivenMaps":
        """Drop T, or Q and U, where none of their pixels is seen."""
        empty = {s for row, s in enumerate(self.stokes) if _is_empty(self.values[..., row, :])}
        stokes = "".join(s for s in self.stokes if not empty & set("T" if s == "T" else "QU"))
        return self.only(stokes) if stokes else self

    def only(self, stokes: str) -> "GivenMaps":
        """The maps among these that it holds."""
        rows = [row for row, name in enumerate(self.stokes) if name in stokes]
        if len(rows) == len(self.stokes):
            return self
        kept = "".join(self.stokes[row] for row in rows)
        return replace(self, values=self.values[..., rows, :], stokes=kept)

    def on_grid(self, kept: Array, frame: Frame, needed: str) -> Array:
        """The maps (..., T Q U, pixel), with zeros wherever they are unseen or absent.

        Raises InputError unless they have the grid and the frame of the observation, and unless
        the `needed` ones are seen in every pixel that is `kept`, which is (Stokes, pixel).
        """
        nside, wanted = healpix.nside_of(self.values.shape[-1]), healpix.nside_of(kept.shape[1])
        with about(self.name):
            if nside != wanted:
                raise InputError(
                    f"has nside {nside}, and the observation {wanted}. Set sky.nside = {nside}: "
                    "resampling a map would change its beam and noise."
                )
            if self.frame not in (None, frame):
                raise InputError(
                    f"is in the {self.frame} frame, and the observation in the {frame}. Set "
                    f'sky.frame = "{self.frame}", which rotates the mask and hits to match.'
                )
            if set(needed) - set(self.stokes):
                raise InputError(
                    f"holds {', '.join(self.stokes)} alone, but the estimators need "
                    f"{', '.join(needed)}. Give those maps, or list fewer `spectra`."
                )
        values = self._seen(kept, needed)
        if self.stokes == STOKES:
            return values
        whole = np.zeros((*values.shape[:-2], *kept.shape))
        whole[..., [STOKES.index(name) for name in self.stokes], :] = values
        return whole

    def _seen(self, kept: Array, needed: str) -> Array:
        if not np.isnan(self.values.min()):
            return np.asarray(self.values)
        used = self.only(needed)
        values = np.nan_to_num(np.asarray(self.values))
        unseen = np.isnan(used.values) & kept[[STOKES.index(name) for name in used.stokes]]
        for index in map(tuple, np.argwhere(unseen.any(axis=(-2, -1)))):
            facts = self.facts[index]
            if not facts.states_ordering and look_nested(values[index]):
                raise InputError(f"{facts.subject}: {NESTED}.")
            raise InputError(
                f"{facts.subject}: has NaN, infinite or unseen values in "
                f"{unseen[index].any(axis=0).sum()} pixels that the mask keeps. Give a mask that "
                "is zero there."
            )
        return values


def as_source(given: Any, key: str) -> Source:
    """A path, an array, or a table of either as `file` with facts about it."""
    table = plain(given if isinstance(given, Mapping) else {"file": given}, ("sky", "maps"))
    return decode(table, Source, key)


def batches(stacks: Mapping[str, Array]) -> Iterator[Batch]:
    """Each channel's maps (realisation, split, Stokes, pixel) as batches of doubles."""
    count, *_, pixels = next(iter(stacks.values())).shape
    start = 0
    while start < count:
        width = backends.current().batch_width(healpix.nside_of(pixels), count - start)
        make = partial(_splits, stacks, slice(start, start + width), width)
        yield Batch(make, width, range(min(width, count - start)))
        start += width


def _splits(stacks: Mapping[str, Array], rows: slice, width: int, channel: str) -> list[Array]:
    some = stacks[channel][rows]
    padded = np.pad(some, [(0, width - len(some)), *[(0, 0)] * 3]) if len(some) < width else some
    return [backends.current().stack(maps, np.float64) for maps in np.moveaxis(padded, 0, -1)]


def _names_files(given: list[Any] | tuple[Any, ...]) -> bool:
    """Whether a list, or a list of lists, holds paths or tables and not numbers."""
    if given and isinstance(given[0], list | tuple):
        return _names_files(given[0])
    return any(isinstance(one, str | os.PathLike | Mapping) for one in given[:2])


def _in_microkelvin(given: Any, antenna: bool) -> tuple[Array, str]:
    """Return the numbers and their former unit, which may be a Rayleigh-Jeans one if `antenna`."""
    values, unit = as_numbers(given)
    plain = without_antenna(unit) if unit and antenna else None
    values = np.atleast_2d(values.astype(np.float64, copy=False))
    pixels = values.shape[-1]
    on_a_grid = pixels == healpix.pixel_count(healpix.nside_of(pixels))
    if not (values.size and on_a_grid and values.shape[-2] in _STOKES_BY_LENGTH):
        raise InputError(
            "is no HEALPix map. The last two axes must be Stokes, of length 3 (T, Q, U), 2 (Q, U) "
            "or 1 (T), and 12 nside^2 pixels. For a stack of T maps, pass maps[:, None]; for a raw "
            "FITS column, column.ravel()."
        )
    if not -LARGEST_VALUE < values.min() <= values.max() < LARGEST_VALUE:
        values = np.where(np.abs(values) < LARGEST_VALUE, values, np.nan)
    try:
        return values * to_microkelvin(plain or unit, 1) if unit else values, unit or "uK"
    except Unsettled:
        raise InputError(f"is in {unit}. Convert it to thermodynamic µK.") from None


def _is_empty(values: Array) -> bool:
    return bool(np.isnan(values.flat[0]) and np.isnan(values).all())
