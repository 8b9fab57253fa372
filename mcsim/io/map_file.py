"""What all map files have in common: fields with names and units, read a piece at a time.

The readers of sky maps, weight maps and noise matrices are all built on the class `MapFile`.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.grids.frames import Frame
from mcsim.grids.grid import Grid
from mcsim.io.binary import Header
from mcsim.io.source import Doubt, Source, column_labels, require_memory
from mcsim.io.units import covariance_unit, is_stated, to_microkelvin, without_antenna

UNSEEN = -1.6375e30
# A value of this size counts as unseen. No sky or variance is so large in any unit, but UNSEEN is
# larger even after a change of unit.
LARGEST_VALUE = 1e17
LAYOUT_FACTS = ("field", "hdu", "frame", "ordering")
POLARISED_FACTS = (*LAYOUT_FACTS, "units", "convention")

Pieces = Iterator[tuple[Array, Array]]
"""Pieces of a map. Each is a pair: n pixel numbers, and their values with shape (field, n)."""


@dataclass(frozen=True)
class MapFile(ABC):
    """A map file whose header has been read.

    A field is one map in the file: a column of a HEALPix table, or a plane of a CAR image.
    """

    source: Source
    header: Header
    grid: Grid  # the file's own pixels
    names: list[str]  # of each field
    units: list[str]  # of each field, as the header gives them
    notes: tuple[str, ...]  # phrases that tell the user how the file was read
    hdu: int | None = field(default=None, kw_only=True)  # its number, if the map is a FITS table
    usual_unit: ClassVar[str] = "mK"  # of a sky map whose file gives none, such as WMAP's

    @property
    @abstractmethod
    def frame(self) -> Frame | None:
        """The coordinate frame that the user or the header states, if either does."""

    @property
    def may_be_nested(self) -> bool:
        """Whether the file is read as RING, and so could be NESTED by mistake."""
        return False

    @property
    def stack_shape(self) -> tuple[int, ...]:
        """The lengths of the axes before Stokes, if the file holds a stack of sky maps."""
        return ()

    @abstractmethod
    def describe_layout(self, grid: Grid) -> list[str]:
        """Return phrases for the user on the file's pixels and frame, and the move to `grid`."""

    def describe_fields(self, fields: Sequence[int]) -> str:
        """Return words for some fields, such as "columns 1 Q_STOKES, 2 U_STOKES"."""
        noun = "plane" if len(self.grid.shape) > 1 else "column"
        return f"{noun}{'s' if len(fields) > 1 else ''} {column_labels(self.names, fields)}"

    @abstractmethod
    def _stored_pieces(self, fields: Sequence[int], grid: Grid) -> Pieces:
        """Yield what `pieces` does, but with the values as they are stored."""

    def pieces(self, fields: Sequence[int], grid: Grid, largest: float = LARGEST_VALUE) -> Pieces:
        """Yield the values of these fields, each with the number of its pixel on `grid`.

        For HEALPix, `grid` may have a lower nside than the file, and several values then have the
        same pixel. For CAR it may be another box of the same pixels, and values outside it are left
        out. A value is NaN if the file marks it as unseen, or if its size is `largest` or more.
        """
        bad_data = self.header.get("BAD_DATA")
        markers = {UNSEEN, bad_data} if isinstance(bad_data, int | float) else {UNSEEN}
        for pixels, values in self._stored_pieces(fields, grid):
            values[np.abs(values) >= largest] = np.nan
            for marker in markers:
                # The marker has often been rounded to single precision.
                values[np.abs(values - marker) <= 1e-6 * abs(marker)] = np.nan
            yield pixels, values

    def read(self, fields: Sequence[int], grid: Grid, largest: float = LARGEST_VALUE) -> Array:
        """Return these fields, with shape (field, pixel), on a grid with pixels of the file's size.

        Pixels that are unseen, or that the file lacks, are NaN.
        """
        require_memory((len(fields), grid.pixels))
        maps = np.full((len(fields), grid.pixels), np.nan)
        for pixels, values in self.pieces(fields, grid, largest):
            maps[:, pixels] = values
        return maps

    def units_of(self, fields: Sequence[int]) -> list[str]:
        """Return the unit of each of these fields, as the user or else the header states it."""
        units = [self.source.units or self.units[place] for place in fields]
        # Some programs give the unit of the first column only.
        distinct = list(dict.fromkeys(filter(is_stated, units)))
        return distinct * len(fields) if len(distinct) == 1 else units

    def unit_factors(
        self, fields: Sequence[int], power: int, antenna: bool = False
    ) -> tuple[Array, str]:
        """Return the factors that convert the columns `fields` to µK (`power` 1) or µK² (2).

        The factors have shape (field, 1). The second result describes the unit for the user. If
        `antenna` is true, the columns are in Rayleigh-Jeans units and the factors give µK_RJ.
        """
        stated = self.units_of(fields)
        units = [str(without_antenna(unit)) for unit in stated] if antenna else stated
        if power == 2:
            units = [covariance_unit(self.source, unit) for unit in units]
        factors = np.array([[to_microkelvin(unit, power, self.usual_unit)] for unit in units])
        phrase = f"in {', '.join(dict.fromkeys(stated))}"
        if not antenna and (factors != 1).any():
            phrase += " converted to uK^2" if power == 2 else " converted to uK"
        return factors, phrase

    def cosmo_signs(self, quantities: Sequence[str]) -> tuple[Array, list[str]]:
        """Return the signs that convert columns to the COSMO polarisation convention.

        `quantities` names each column, such as "U" or "QU". IAU and COSMO differ in the sign of U.
        The signs have shape (column, 1). The second result describes the conversion for the user.
        """
        signs = np.ones((len(quantities), 1))
        odd_in_u = [i for i, name in enumerate(quantities) if name.count("U") == 1]
        if not odd_in_u:
            return signs, []
        keys = [key for key in ("POLCCONV", "POL_CONV", "POLCONV") if key in self.header]
        in_header = str(self.header[keys[0]]).strip().upper() if keys else ""
        convention = self.source.convention or in_header
        if convention == "IAU":
            signs[odd_in_u] = -1
            return signs, ["IAU converted to COSMO (U negated)"]
        if convention in ("COSMO", "HEALPIX"):
            return signs, ["COSMO"]
        if is_stated(convention):
            raise Doubt(
                f"the header's {keys[0]} = {convention!r} is neither COSMO nor IAU",
                kind="unknown convention",
                offer={"convention": "COSMO"},
            )
        if "STOKES" in (self.header.get(f"CTYPE{axis}") for axis in range(3, 10)):
            raise Doubt(
                "the header has a STOKES axis but no POLCCONV, so the sign of U is unclear",
                "pixell reads such a file as IAU",
                kind="unknown convention",
                offer={"convention": "IAU"},
            )
        return signs, ["no POLCCONV, so taken as COSMO"]


def no_observed_pixel() -> InputError:
    """Return the error to raise for a map in which every pixel is unseen."""
    return InputError(
        "the map has no observed pixel", "Check the file, or choose another `field`", "empty map"
    )


def columns_matching(pattern: str, names: Sequence[str]) -> list[int]:
    """Return the positions of the names that match a regular expression, ignoring case."""
    return [i for i, name in enumerate(names) if re.fullmatch(pattern, name.strip(), re.I)]
