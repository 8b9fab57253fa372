"""Sky maps that the user gives, as files or as arrays, fitted to an observation's grid."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from msgspec import structs

from mcsim import backends
from mcsim.arrays import Array
from mcsim.config.decoding import decode
from mcsim.config.plain import plain
from mcsim.errors import InputError, about
from mcsim.io.band_limited import band_limit_of
from mcsim.io.healpix import LARGEST_VALUE
from mcsim.io.maps import read_sky_map
from mcsim.io.objects import PythonObject, as_numbers, held_array, shape_of
from mcsim.io.source import Source, Unsettled
from mcsim.io.units import to_microkelvin, without_antenna
from mcsim.observation.batch import Batch
from mcsim.observation.passband import Passband
from mcsim.sphere import grid
from mcsim.sphere.frames import Frame
from mcsim.sphere.labels import STOKES

_STOKES_BY_LENGTH = {len(stokes): stokes for stokes in ("T", "QU", STOKES)}


@dataclass(frozen=True)
class GivenMaps:
    name: str  # for messages
    values: Array  # (..., Stokes, pixel) in µK, RING and COSMO; NaN where unseen
    stokes: str  # the maps along that axis: "T", "QU" or "TQU"
    description: str
    warnings: tuple[str, ...] = ()  # about the unit; `MapChecks` judges that better, where it can
    frame: Frame | None = None
    antenna: Array | bool = False  # whether the µK of all, or of each, are Rayleigh-Jeans ones
    premasked: Array | bool = False  # and whether they carry the weight
    band_limit: Array | float = np.inf  # 0 if `band_limited` is stated

    @classmethod
    def read(cls, given: Any, antenna: bool = False) -> "GivenMaps":
        """Read an array, a path, a table of either as `file` with facts about it, or a list.

        Rayleigh-Jeans units are refused unless `antenna` is set.
        """
        if isinstance(given, str | os.PathLike | Mapping):
            return cls.of_source(as_source(given, "map"), antenna)
        if isinstance(given, list | tuple) and _names_files(given):
            return cls._stacked([cls.read(one, antenna) for one in given])
        name = PythonObject.of_array(given)
        with about(name):
            values, antenna = _in_microkelvin(given, antenna)
        stokes = _STOKES_BY_LENGTH[values.shape[-2]]
        description = "taken to be RING, COSMO and, unless it carries a unit, in µK"
        limit = band_limit_of(given) or np.inf
        return cls(
            name, values, stokes, description, antenna=antenna, band_limit=limit
        )._without_empty_maps()

    @classmethod
    def of_source(cls, source: Source, antenna: bool = False) -> "GivenMaps":
        if source.is_array and len(shape_of(stack := held_array(source.file))) > 2 and len(stack):
            each = (structs.replace(source, file=PythonObject.of_array(one)) for one in stack)
            return cls._stacked([cls.of_source(one, antenna) for one in each])
        found = read_sky_map(source, antenna=antenna)
        facts = (
            found.description,
            found.warnings,
            found.frame,
            found.antenna,
            bool(source.premasked),
            {True: 0, False: np.inf, None: found.band_limit or np.inf}[source.band_limited],
        )
        return cls(source.file, found.values, STOKES, *facts)._without_empty_maps()

    @classmethod
    def _stacked(cls, parts: list["GivenMaps"]) -> "GivenMaps":
        first = parts[0]
        for one in parts:
            alike = one.values.shape == first.values.shape and one.stokes == first.stokes
            if not alike or one.frame != first.frame:
                raise InputError(
                    f"{one.name} differs from {first.name} in its nside, its frame or which of "
                    "T, Q and U it holds. Give maps of one observation."
                )
        warnings = tuple(dict.fromkeys(text for one in parts for text in one.warnings))
        antenna, premasked, limit = np.swapaxes([one._flags() for one in parts], 0, 1)
        values = np.array([one.values for one in parts])
        return replace(
            first,
            values=values,
            warnings=warnings,
            antenna=antenna > 0,
            premasked=premasked > 0,
            band_limit=limit,
        )

    def _flags(self) -> list[Array]:
        """`antenna` and `premasked`, for each map of the stack."""
        return [
            np.broadcast_to(one, self.values.shape[:-2])
            for one in (self.antenna, self.premasked, self.band_limit)
        ]

    def at(self, axis: int, place: int, name: str) -> "GivenMaps":
        """The maps at one place along an axis of the stack."""
        index: Any = *[slice(None)] * axis, place
        antenna, premasked, limit = (flags[index] for flags in self._flags())
        return replace(
            self,
            name=name,
            values=self.values[index],
            antenna=antenna,
            premasked=premasked,
            band_limit=limit,
        )

    def thermodynamic(self, passband: Passband | None) -> "GivenMaps":
        """The maps in µK of the CMB, for a channel that has this passband."""
        if not np.any(self.antenna):
            return self
        if passband is None:
            raise InputError(
                f"{self.name}: is in Rayleigh-Jeans units, whose conversion depends on the "
                "frequency. Give its channel a frequency_ghz or a bandpass."
            )
        factor = passband.cmb_per_antenna
        return replace(
            self,
            values=self.values * np.where(self.antenna, factor, 1)[..., None, None],
            description=f"{self.description}; converted with 1 uK_RJ = {factor:.5g} uK_CMB",
            antenna=False,
        )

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
        nside, wanted = grid.nside_of(self.values.shape[-1]), grid.nside_of(kept.shape[1])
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
            return self.values
        used = self.only(needed)
        unseen = np.isnan(used.values).any(axis=tuple(range(self.values.ndim - 2)))
        unseen &= kept[[STOKES.index(name) for name in used.stokes]]
        if count := np.count_nonzero(unseen.any(axis=0)):
            raise InputError(
                f"has NaN, infinite or unseen values in {count} pixels that the mask keeps. Give "
                "a mask that is zero there."
            )
        return np.nan_to_num(self.values)


def as_source(given: Any, key: str) -> Source:
    """A path, an array, or a table of either as `file` with facts about it."""
    table = plain(given if isinstance(given, Mapping) else {"file": given}, ("sky", "maps"))
    return decode(table, Source, key)


def batches(stacks: Mapping[str, Array]) -> Iterator[Batch]:
    """Each channel's maps (realisation, split, Stokes, pixel) as batches of doubles."""
    count, *_, pixels = next(iter(stacks.values())).shape
    start = 0
    while start < count:
        width = backends.current().batch_width(grid.nside_of(pixels), count - start)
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


def _in_microkelvin(given: Any, antenna: bool) -> tuple[Array, bool]:
    """The numbers, and whether their µK are Rayleigh-Jeans ones, as `antenna` allows."""
    values, unit = as_numbers(given)
    plain = without_antenna(unit) if unit and antenna else None
    values = np.atleast_2d(values.astype(np.float64, copy=False))
    pixels = values.shape[-1]
    on_a_grid = pixels == grid.pixel_count(grid.nside_of(pixels))
    if not (values.size and on_a_grid and values.shape[-2] in _STOKES_BY_LENGTH):
        raise InputError(
            "is no HEALPix map. The last two axes must be Stokes, of length 3 (T, Q, U), 2 (Q, U) "
            "or 1 (T), and 12 nside^2 pixels. For a stack of T maps, pass maps[:, None]; for a raw "
            "FITS column, column.ravel()."
        )
    if not -LARGEST_VALUE < values.min() <= values.max() < LARGEST_VALUE:
        values = np.where(np.abs(values) < LARGEST_VALUE, values, np.nan)
    try:
        return values * to_microkelvin(plain or unit, 1) if unit else values, bool(plain)
    except Unsettled:
        raise InputError(f"is in {unit}. Convert it to thermodynamic µK.") from None


def _is_empty(values: Array) -> bool:
    return bool(np.isnan(values.flat[0]) and np.isnan(values).all())
