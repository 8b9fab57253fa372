"""The keys of [sky.car], which put the maps on the CAR grid of ACT and the Simons Observatory."""

import math
from typing import Annotated, Literal

from msgspec import Meta, Struct

from mcsim.grids.car import Car, Window

Declination = Annotated[float, Meta(ge=-90, le=90)]
RightAscension = Annotated[float, Meta(ge=-360, le=720)]

_ROUNDING = 1e-6  # of a position, in pixels


class CarSettings(Struct, frozen=True, forbid_unknown_fields=True):
    """The keys of [sky.car]. The grid holds the pixels whose centres lie within the two ranges."""

    resolution_arcmin: Annotated[float, Meta(ge=0.1, le=2700)]
    dec_deg: tuple[Declination, Declination] = (-90.0, 90.0)
    ra_deg: tuple[RightAscension, RightAscension] | None = None  # eastwards from the first
    rings: Literal["fejer1", "cc"] = "fejer1"

    def grid(self, window: Window | None) -> Car:
        """Return the pixels, which are among those of pixell's `fullsky_geometry`."""
        pole_to_pole = round(180 * 60 / self.resolution_arcmin)
        step, around = 180 / pole_to_pole, 2 * pole_to_pole
        offset = 0.5 if self.rings == "fejer1" else 0.0
        south, north = sorted(self.dec_deg)
        first = math.ceil((90 - north) / step - offset - _ROUNDING)
        last = math.floor((90 - south) / step - offset + _ROUNDING)
        # A whole row ends at RA 180°, as in pixell.
        left, columns = around // 2 + 1, around
        if self.ra_deg and (self.ra_deg[1] - self.ra_deg[0]) % 360:
            west, east = self.ra_deg
            left = math.ceil(west / step - _ROUNDING)
            columns = math.floor((west + (east - west) % 360) / step + _ROUNDING) - left + 1
        return Car(
            last - first + 1,
            min(columns, around),
            around,
            float(pole_to_pole),
            first + offset,
            float(left % around),
            window=window,
        )
