"""Reads a user's sky maps from files or arrays, and checks their grid, frame and coverage."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from msgspec import structs

from mcsim.assembly.maps.facts import Facts, how_to_state, wrong_ordering
from mcsim.assembly.maps.map_statistics import look_nested
from mcsim.assembly.maps.orientation import Flip
from mcsim.base.arrays import Array
from mcsim.base.errors import InputError, about
from mcsim.base.notices import spelled
from mcsim.base.wording import counted
from mcsim.config.decoding import decode
from mcsim.config.plain import plain
from mcsim.grids.frames import Frame
from mcsim.grids.grid import Grid
from mcsim.grids.healpix import Healpix
from mcsim.grids.matching import have_one_box, on_grid
from mcsim.io.car_geometry import geometry_of_object
from mcsim.io.map_file import LARGEST_VALUE
from mcsim.io.maps import SkyMap, maps_in, read_sky_map
from mcsim.io.objects import PythonObject, as_numbers, held_array, marks_of, shape_of
from mcsim.io.source import Doubt, Source
from mcsim.io.units import to_microkelvin, without_antenna
from mcsim.observation.sky.foregrounds import Passband
from mcsim.sphere.labels import STOKES

_STOKES_BY_LENGTH = {1: "T", 2: "QU", 3: STOKES}


class Use(NamedTuple):
    """Why a map needs values in some pixels, in the words of a refusal."""

    reader: str  # it ends the phrase "the pixels that ..."
    cure: str


BY_MASK = Use("the mask keeps", "Give a mask that is zero there")
BY_FILTER = Use(
    "the filter reads",
    "The filter spreads each pixel over the map, so a mask does not help. Give hits, an ivar or "
    "a taper of the Fourier filter that is zero there",
)


@dataclass(frozen=True)
class GivenMaps:
    """One map or a stack of maps from the user, with each map's name, unit and other metadata."""

    values: Array  # shape (..., Stokes, pixel), in µK and COSMO; NaN in unseen pixels
    stokes: str  # what the Stokes axis holds: "T", "QU" or "TQU"
    facts: Array  # one `Facts` for each map, with shape (...)
    grid: Grid  # the observation's pixels, in whose order the values are
    frame: Frame | None = None

    @classmethod
    def read(cls, maps: Any, grid: Grid, antenna: bool = False) -> "GivenMaps":
        """Read maps in any form that a user may give them, and put them on the pixels of `grid`.

        `maps` is an array, a pixell map, a path, a dict such as {"file": path_or_array, "units":
        "mK"}, or a list of these. Rayleigh-Jeans units are refused unless `antenna` is true.
        """
        if names_a_file(maps):
            maps = single_maps(as_source(maps, "map"), grid)
            if isinstance(maps, Source):
                return cls.of_source(maps, grid, antenna)
        if isinstance(maps, list | tuple) and _lists_whole_maps(maps):
            return cls.stacked([cls.read(entry, grid, antenna) for entry in maps])
        name, marks = PythonObject.of_array(maps), marks_of(maps)
        with about(name):
            geometry = geometry_of_object(maps)
            values, unit = as_numbers(maps)
            stored = geometry.grid() if geometry else _grid_of_plain_array(values.shape, grid)
            values = _with_stokes_axis(on_grid(values, stored, grid))
            values, unit = _in_microkelvin(values, unit, antenna), unit or "uK"
        order = "RING" if isinstance(grid, Healpix) else "on the observation's pixels"
        box = "" if have_one_box(stored, grid) else f"; cropped or padded to {grid}"
        facts = Facts(
            name,
            stored,
            f"taken to be {'on the pixels of its wcs' if geometry else order}, COSMO and, unless "
            f"it carries a unit, in µK{box}",
            unit=unit,
            antenna=bool(without_antenna(unit)),
            filtered=marks.filtered,
            band_limit=marks.band_limit or math.inf,
            is_plain=not geometry,
        )
        stokes, by_map = _STOKES_BY_LENGTH[values.shape[-2]], np.full(values.shape[:-2], facts)
        frame = geometry.frame if geometry else None
        return cls(values, stokes, by_map, grid, frame)._without_empty_maps()

    @classmethod
    def of_source(cls, source: Source, grid: Grid, antenna: bool = False) -> "GivenMaps":
        """Read one map from a file or an array, using the options in `source`, such as `units`."""
        return cls.of_reading(read_sky_map(source, grid, antenna=antenna), source)

    @classmethod
    def of_reading(cls, sky: SkyMap, source: Source) -> "GivenMaps":
        """Return the map that was read from `source`, with the facts that `source` states."""
        facts = Facts(
            source.file,
            sky.own_grid,
            sky.description,
            unit=sky.unit,
            antenna=sky.antenna,
            filtered=sky.filtered,
            band_limit=sky.band_limit or math.inf,
            is_plain=sky.is_plain,
            states_units=source.units is not None,
            states_ordering=source.ordering is not None,
        ).stating(source.premasked, source.band_limited, source.filtered)
        return cls(sky.values, STOKES, np.array(facts), sky.grid, sky.frame)._without_empty_maps()

    @classmethod
    def stacked(cls, parts: Sequence["GivenMaps"]) -> "GivenMaps":
        """Stack maps along a new first axis. Raise InputError if their frames or fields differ."""
        first, frame = parts[0], next((part.frame for part in parts if part.frame), None)
        for part in parts:
            is_alike = part.values.shape == first.values.shape and part.stokes == first.stokes
            if not is_alike or part.frame not in (None, frame):
                raise InputError(
                    f"{part.name} has a different shape, coordinate frame or set of Stokes "
                    "parameters from the maps before it",
                    "Give maps that agree in all three",
                    kind="wrong shape",
                )
        # A single map may be very large, so it is not copied.
        values = np.array([part.values for part in parts]) if parts[1:] else first.values[None]
        facts = np.stack([part.facts for part in parts])
        return cls(values, first.stokes, facts, first.grid, frame)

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

    def complete(
        self, kept: Array, frame: Frame, needed: str, for_filter: Array | None = None
    ) -> Array:
        """Check the maps' frame and coverage, and return their T, Q and U as an array.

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
        for_filter : ndarray of bool, shape (pixel,), optional
            The pixels that the filter reads, if the maps have yet to be filtered.

        Raises
        ------
        InputError
            If the maps have another frame, or if they lack a value that will be read.
        """
        with about(self.name):
            self._require_frame_and_stokes(frame, needed)
        values = np.asarray(self.values)
        if np.isnan(values.min()):
            values = np.nan_to_num(values)
            self._require_seen(values, kept, needed, BY_MASK)
            if for_filter is not None:
                self._require_seen(
                    values, np.broadcast_to(for_filter, kept.shape), needed, BY_FILTER
                )
        if self.stokes == STOKES:
            return values
        all_stokes = np.zeros((*values.shape[:-2], *kept.shape))
        all_stokes[..., stokes_rows(self.stokes), :] = values
        return all_stokes

    def _require_frame_and_stokes(self, frame: Frame, needed: str) -> None:
        if self.frame not in (None, frame):
            raise InputError(
                f"the map is in the {self.frame} frame, but the observation's frame is {frame}",
                f'Set {spelled("sky.frame")} = "{self.frame}", which rotates a HEALPix mask and '
                f"hits to match. If the map is mislabelled, {how_to_state(frame=frame)}",
                kind="wrong frame",
            )
        if set(needed) - set(self.stokes):
            raise InputError(
                f"the map holds only {', '.join(self.stokes)}, but the estimators need "
                f"{', '.join(needed)}",
                "Give those Stokes parameters too, or list fewer `spectra`",
                kind="missing stokes",
            )

    def _require_seen(self, with_zeros: Array, kept: Array, needed: str, use: Use) -> None:
        """Raise InputError if a Stokes parameter in `needed` is NaN where `kept` is true."""
        used = self.only(needed)
        read = kept[[STOKES.index(name) for name in used.stokes]]
        unseen = np.isnan(used.values) & read
        faulty = np.argwhere(unseen.any(axis=(-2, -1)))
        if not len(faulty):
            return
        index = tuple(faulty[0])
        facts = self.facts[index]
        # A wrong ordering moves unseen pixels into the unmasked sky, so test the ordering first.
        if not facts.states_ordering and look_nested(with_zeros[index], self.grid):
            raise wrong_ordering(facts)
        for flip in Flip.all_of(self.grid) if facts.is_plain else ():
            if flip.fills(np.isnan(used.values[index]), read):
                raise flip.refusal(f"it have values in all the pixels that {use.reader}", facts)
        beyond = "" if have_one_box(facts.own_grid, self.grid) else ", or ends short of them"
        raise InputError(
            "the map has NaN, infinite or unseen values in "
            f"{counted(unseen[index].any(axis=0).sum(), 'pixel')} that {use.reader}{beyond}",
            use.cure,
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
    if isinstance(value, Source):
        return value
    table = plain(value if isinstance(value, Mapping) else {"file": value}, ("sky", "maps"))
    return decode(table, Source, key)


def single_maps(source: Source, grid: Grid) -> Any:
    """Return a source of one map, or nested lists of such sources if `source` holds a stack.

    A stack has axes before its Stokes axis. Those of a file are dropped if their length is 1.
    """
    if not source.is_array:
        return maps_in(source, grid).squeeze().tolist()
    stack = held_array(source.file)
    if len(shape_of(stack)) <= 1 + len(grid.shape) or not len(stack):
        return source
    layers = (structs.replace(source, file=PythonObject.of_array(part)) for part in stack)
    return [single_maps(layer, grid) for layer in layers]


def names_a_file(value: Any) -> bool:
    """Return whether a value is a path, or a file or an array together with its options."""
    return isinstance(value, str | os.PathLike | Mapping | Source)


def _lists_whole_maps(entries: Sequence[Any]) -> bool:
    """Return whether a list, or a list of lists, holds maps that must be read one by one.

    Paths and dicts must, and so must pixell maps with a Stokes axis, as each has its own geometry.
    """
    if entries and isinstance(entries[0], list | tuple):
        return _lists_whole_maps(entries[0])
    has_geometry = any(hasattr(entry, "wcs") and np.ndim(entry) > 2 for entry in entries)
    return has_geometry or any(map(names_a_file, entries[:2]))


def _grid_of_plain_array(shape: tuple[int, ...], grid: Grid) -> Grid:
    """Return `grid` if an array of this shape fits it, or else the array's own HEALPix grid."""
    if shape[-len(grid.shape) :] == grid.shape:
        return grid
    *_, fields, pixel_count = 1, 1, *shape
    healpix = Healpix.of_length(pixel_count)
    if pixel_count and pixel_count == healpix.pixels and fields in _STOKES_BY_LENGTH:
        return healpix
    if isinstance(grid, Healpix):
        raise InputError(
            "the array is no HEALPix map. Its last two axes must be Stokes and 12 nside^2 pixels",
            "For a raw FITS column, pass column.ravel(). For a CAR map, set "
            f"{spelled('sky.car')} in place of {spelled('sky.nside')}",
            kind="wrong shape",
        )
    cure = "Give it as a pixell map or a FITS file, which mcsim can crop or pad"
    if shape[:-3:-1] == grid.shape:
        cure = "If its axes are RA and then dec, pass maps.swapaxes(-1, -2)"
    raise InputError(
        f"the array has no geometry of its own, so its last two axes must be the {grid.shape} rows "
        "and columns of the observation",
        cure,
        kind="wrong shape",
    )


def _with_stokes_axis(maps: Array) -> Array:
    """Return flat maps with the axes (..., Stokes, pixel). A single map is taken to be T."""
    maps = np.atleast_2d(maps)
    if not maps.size or maps.shape[-2] not in _STOKES_BY_LENGTH:
        raise InputError(
            "the array holds no maps of the sky. Its axis before the pixels must be Stokes, of "
            "length 3 (T, Q, U), 2 (Q, U) or 1 (T)",
            "For a stack of T maps, pass maps[:, None]",
            kind="wrong shape",
        )
    return maps


def _in_microkelvin(values: Array, unit: str | None, antenna: bool) -> Array:
    """Convert an array to µK from the unit that it carried, if it carried one.

    If `antenna` is true, a Rayleigh-Jeans unit is accepted, and is converted to Rayleigh-Jeans µK.
    """
    values = values.astype(np.float64, copy=False)
    if not -LARGEST_VALUE < values.min(initial=0) <= values.max(initial=0) < LARGEST_VALUE:
        values = np.where(np.abs(values) < LARGEST_VALUE, values, np.nan)
    if not unit:
        return values
    try:
        return values * to_microkelvin((antenna and without_antenna(unit)) or unit, 1)
    except Doubt:
        raise InputError(
            f"the map is in {unit}", "Convert it to thermodynamic µK", kind="wrong unit"
        ) from None


def _is_unseen_everywhere(values: Array) -> bool:
    return bool(np.isnan(values.flat[0]) and np.isnan(values).all())
