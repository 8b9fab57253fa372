"""The keys of [sky.car], which put the maps on the CAR grid of ACT and the Simons Observatory."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct, structs

from mcsim.base.errors import InputError, about
from mcsim.base.notices import spelled
from mcsim.base.wording import counted
from mcsim.config import paths
from mcsim.grids.car import Car, Window
from mcsim.grids.frames import Frame
from mcsim.io.car_geometry import COARSEST_ARCMIN, FINEST_ARCMIN, CarGeometry, geometry_of_file

Declination = Annotated[float, Meta(ge=-90, le=90)]
RightAscension = Annotated[float, Meta(ge=-360, le=720)]

_ROUNDING = 1e-6  # of a position, in pixels
_ARCMIN_FROM_POLE_TO_POLE = 180 * 60
_FEWEST_ACROSS = 4  # rows or columns; a narrower image has no two-dimensional modes to speak of


class CarSettings(Struct, frozen=True, forbid_unknown_fields=True):
    """The keys of [sky.car]. The grid holds the pixels whose centres lie within the two ranges.

    If the user gives a file or a pixell map, `header` holds its geometry in place of the other
    keys. So the settings do not depend on that file once they are resolved.
    """

    resolution_arcmin: Annotated[float, Meta(ge=FINEST_ARCMIN, le=COARSEST_ARCMIN)] | None = None
    dec_deg: tuple[Declination, Declination] | None = None
    ra_deg: tuple[RightAscension, RightAscension] | None = None  # eastwards from the first
    rings: Literal["fejer1", "cc"] | None = None
    header: CarGeometry | None = None

    @property
    def frame(self) -> Frame:
        """The default of sky.frame."""
        return self.header.frame if self.header else "equatorial"

    def grid(self, window: Window | None) -> Car:
        """Return the pixels, for a signal that has this pixel window."""
        return replace(self.header.grid() if self.header else self._within_ranges(), window=window)

    def _within_ranges(self) -> Car:
        """Return the pixels of pixell's `fullsky_geometry` whose centres lie within the ranges."""
        assert self.resolution_arcmin
        pole_to_pole = round(_ARCMIN_FROM_POLE_TO_POLE / self.resolution_arcmin)
        step, around = 180 / pole_to_pole, 2 * pole_to_pole
        offset = 0.0 if self.rings == "cc" else 0.5
        south, north = self.dec_deg or (-90, 90)
        first = math.ceil((90 - north) / step - offset - _ROUNDING)
        last = math.floor((90 - south) / step - offset + _ROUNDING)
        left, columns = around // 2 + 1, around  # A whole row ends at RA 180°, as in pixell.
        if self.ra_deg and self.ra_deg[1] - self.ra_deg[0] not in (360, -360):
            start, end = self.ra_deg
            left = math.ceil(start / step - _ROUNDING)
            columns = math.floor((start + (end - start) % 360) / step + _ROUNDING) - left + 1
        rows, columns = last - first + 1, min(columns, around)
        return Car(rows, columns, around, float(pole_to_pole), first + offset, float(left % around))


def resolve_car(car: str | CarSettings | None, folder: Path) -> CarSettings | None:
    """Check sky.car, read its file if it names one, and fill in its defaults.

    A relative path starts from `folder`. Resolving the result again changes nothing.
    """
    if car is None:
        return None
    with about(spelled("sky.car")):
        if isinstance(car, str):
            car = CarSettings(header=geometry_of_file(paths.absolute(car, folder)))
        if car.header is None:
            return _resolve_table(car)
        if car != CarSettings(header=car.header):
            raise InputError(
                "`header` gives the whole geometry, so no other key applies",
                "Keep either `header` or the other keys",
                kind="conflicting keys",
            )
        # Many headers describe the same pixels. One form for all lets settings be compared.
        return CarSettings(header=CarGeometry.of_grid(car.header.grid(), car.frame))


def _resolve_table(car: CarSettings) -> CarSettings:
    if car.resolution_arcmin is None:
        raise InputError(
            "`resolution_arcmin` is missing",
            "Give the side of a pixel, or give the path of a CAR map in place of the table",
            kind="missing key",
        )
    rows = _ARCMIN_FROM_POLE_TO_POLE / car.resolution_arcmin
    if not math.isclose(rows, round(rows), rel_tol=1e-6):
        raise InputError(
            f"resolution_arcmin = {car.resolution_arcmin:g} does not divide 180°",
            f"The nearest value that does is {_ARCMIN_FROM_POLE_TO_POLE / round(rows):.9g}",
            kind="bad geometry",
        )
    car = structs.replace(car, dec_deg=car.dec_deg or (-90.0, 90.0), rings=car.rings or "fejer1")
    assert car.dec_deg
    if car.dec_deg[0] > car.dec_deg[1]:
        raise InputError(
            "dec_deg must run from south to north",
            f"Write dec_deg = [{car.dec_deg[1]:g}, {car.dec_deg[0]:g}]",
            kind="bad geometry",
        )
    if car.ra_deg and abs(car.ra_deg[1] - car.ra_deg[0]) > 360:
        raise InputError(
            "ra_deg spans more than 360°", "Leave it out for whole rings", kind="bad geometry"
        )
    _require_clear_ranges(car.dec_deg, car.ra_deg)
    grid = car.grid(None)
    for key, count, line in (("dec_deg", grid.rows, "row"), ("ra_deg", grid.columns, "column")):
        if count < _FEWEST_ACROSS:
            first, last = getattr(car, key)
            raise InputError(
                f"{key} = [{first:g}, {last:g}] holds {counted(count, line)} of pixels, but an "
                f"image needs at least {_FEWEST_ACROSS}",
                "Widen the range, which is in degrees, or use smaller pixels",
                kind="bad geometry",
            )
    CarGeometry.of_grid(grid, car.frame).grid()  # This refuses an image that is too large.
    return car


def _require_clear_ranges(dec_deg: tuple[float, float], ra_deg: tuple[float, float] | None) -> None:
    """Ask about ranges that may follow pixell, whose boxes are in radians and have RA falling."""
    if ra_deg is None:
        if max(map(abs, dec_deg)) <= round(math.pi / 2, 3):
            south, north = (round(math.degrees(limit), 1) for limit in dec_deg)
            raise InputError(
                f"dec_deg = [{dec_deg[0]:g}, {dec_deg[1]:g}] is a strip only "
                f"{dec_deg[1] - dec_deg[0]:g}° high, so it may be in radians",
                f"If it is, write dec_deg = [{south:g}, {north:g}]. If that strip is meant, add "
                "ra_deg = [0, 360]",
                kind="unclear range",
            )
        return
    start, end = ra_deg
    if 0 < start - end < 360 and (end < 0 or start - end < 180):
        raise InputError(
            f"ra_deg = [{start:g}, {end:g}] may run west, as a box does in pixell, or east",
            f"For the {start - end:g}° between the two values, write ra_deg = [{end:g}, {start:g}]"
            f". For the other {360 + end - start:g}°, write ra_deg = [{start:g}, {end + 360:g}]",
            kind="unclear range",
        )
