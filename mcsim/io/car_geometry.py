"""The geometry of a CAR image, as a FITS header or a pixell map's `wcs` gives it.

Column i, counted from 1, lies at the RA CRVAL1 + CDELT1 (i - CRPIX1), and rows likewise. This rule
is used in place of astropy's WCS, which has no coordinates beyond 180° from CRVAL1.
"""

import math
from typing import Any, Self

from msgspec import Struct

from mcsim.base.errors import InputError
from mcsim.grids.car import Car
from mcsim.grids.frames import Frame, coordinate_names
from mcsim.grids.grid import Grid
from mcsim.grids.matching import PROJECTING
from mcsim.io.binary import Header, first_header, list_hdus
from mcsim.io.source import Source, file_format, reading

FINEST_ARCMIN, COARSEST_ARCMIN = 0.1, 2700
MOST_PIXELS = 2**31 - 1  # twice as many as the whole sphere has at ACT's 0.5 arcmin

_AXES: dict[Frame, tuple[str, str]] = {
    "equatorial": ("RA---CAR", "DEC--CAR"),
    "galactic": ("GLON-CAR", "GLAT-CAR"),
    "ecliptic": ("ELON-CAR", "ELAT-CAR"),
}
# Headers round their numbers. A count of pixels is taken as whole if it is within both limits.
_COUNT_ROUNDING, _RELATIVE_ROUNDING = 0.05, 1e-5
_POSITION_ROUNDING = 1e-3  # in pixels
_DECIMALS = 8  # of a number that is neither whole nor a half, so that equal grids compare equal
_REPROJECT = (
    "Put the map on CAR pixels with pixell, such as shape, wcs = enmap.band_geometry(dec_range, "
    f"res=res). A sky map or a mask takes {PROJECTING[0]}, an ivar or hits take {PROJECTING[1]}, "
    f"and a variance takes {PROJECTING[-1]}"
)


class CarGeometry(Struct, frozen=True, forbid_unknown_fields=True):
    """The numbers of a FITS header that place a CAR image on the sky.

    Each pair is for the columns and then the rows, as in the header. Angles are in degrees, and
    CRVAL2 is always 0.
    """

    naxis: tuple[int, int]
    crpix: tuple[float, float]
    cdelt: tuple[float, float]
    crval1: float
    frame: Frame = "equatorial"

    @classmethod
    def of_header(cls, header: Header, shape: tuple[int, ...]) -> Self:
        """Return the geometry of an image of shape (..., ny, nx), or refuse what is not CAR."""
        frame = _frame(header)
        if len(shape) < 2:
            raise _bad_geometry("the image has fewer than two axes", "Give a map with two axes")
        if _number(header, "CRVAL2", 0):
            raise _bad_geometry(
                f"CRVAL2 is {header['CRVAL2']:g} and not 0, so the rows are not rings of constant "
                "declination",
                _REPROJECT,
            )
        crpix = _number(header, "CRPIX1"), _number(header, "CRPIX2")
        naxis = int(shape[-1]), int(shape[-2])
        return cls(naxis, crpix, _steps(header), _number(header, "CRVAL1"), frame)

    @classmethod
    def of_grid(cls, grid: Car, frame: Frame) -> Self:
        """Return a grid's geometry, whose reference pixel is in the middle of the equator."""
        width, height = 360 / grid.around, 180 / grid.pole_to_pole
        from_north = grid.pole_to_pole / 2 - grid.top  # rows from the top row to the equator
        middle = (grid.left + (grid.columns - 1) / 2 + grid.around / 2) % grid.around
        return cls(
            (grid.columns, grid.rows),
            ((grid.columns + 1) / 2, grid.rows - from_north if grid.dec_rises else 1 + from_north),
            (-width if grid.ra_falls else width, height if grid.dec_rises else -height),
            (middle - grid.around / 2) * width,
            frame,
        )

    def grid(self) -> Car:
        """Return the pixels. Raises InputError unless they are parts of rings on the sphere."""
        columns, rows = self.naxis
        self._require_sane_numbers()
        around, pole_to_pole = _count(360 / abs(self.cdelt[0])), _count(180 / abs(self.cdelt[1]))
        if around % 1:
            raise _bad_geometry(
                f"360° is {around:.3f} times the width of a pixel, and not a whole number of times",
                _REPROJECT,
            )
        if columns > around:
            raise _bad_geometry(
                f"the image has {columns} columns, but {around:.0f} go once round the sphere",
                f"Remove the repeated columns with pixell: m[..., :{around:.0f}]",
            )
        ra_falls, dec_rises = self.cdelt[0] < 0, self.cdelt[1] > 0
        east = self.crpix[0] - columns if ra_falls else 1 - self.crpix[0]
        north = rows - self.crpix[1] if dec_rises else self.crpix[1] - 1
        left = _position((self.crval1 % 360 / 360 * around + east) % around) % around
        top = _position(pole_to_pole / 2 - north)
        if top < 0 or top + rows - 1 > pole_to_pole + _POSITION_ROUNDING:
            highest, lowest = (90 - 180 * row / pole_to_pole for row in (top, top + rows - 1))
            raise _bad_geometry(
                f"the rows run from the declination {lowest:.6g}° to {highest:.6g}°, past a pole",
                "Remove the rows whose centres lie beyond 90°",
            )
        return Car(rows, columns, int(around), pole_to_pole, top, left, dec_rises, ra_falls)

    def cards(self) -> Header:
        """Return the header cards of the two axes on the sky."""
        cards: Header = {}
        for axis, crval in enumerate((self.crval1, 0.0)):
            values = _AXES[self.frame][axis], "deg", crval, self.crpix[axis], self.cdelt[axis]
            keys = (f"{key}{axis + 1}" for key in ("CTYPE", "CUNIT", "CRVAL", "CRPIX", "CDELT"))
            cards |= zip(keys, values, strict=True)
        return cards | ({} if self.frame == "galactic" else {"RADESYS": "ICRS"})

    def _require_sane_numbers(self) -> None:
        columns, rows = self.naxis
        if not all(abs(number) < 1e9 for number in (*self.crpix, self.crval1)):
            raise _bad_geometry("CRPIX or CRVAL is not a usable number", "Correct the header")
        for step in self.cdelt:
            if not FINEST_ARCMIN * (1 - _RELATIVE_ROUNDING) <= 60 * abs(step) <= COARSEST_ARCMIN:
                raise _bad_geometry(
                    f"a pixel's side is {60 * abs(step):.4g} arcmin, but must be from "
                    f"{FINEST_ARCMIN} to {COARSEST_ARCMIN} arcmin",
                    "Check CDELT, whose unit is the degree",
                )
        if min(columns, rows) < 1:
            raise _bad_geometry("the image has no pixels", "Check NAXIS1 and NAXIS2")
        if columns * rows > MOST_PIXELS:
            raise InputError(
                f"the image has {rows} × {columns} pixels, but the limit is {MOST_PIXELS:,}",
                "Use larger pixels, or less of the sky",
                kind="too large",
            )


def names_a_projection(header: Header) -> bool:
    """Return whether a header describes a projection of the sky, such as CAR, CEA or TAN."""
    return str(header.get("CTYPE1", ""))[4:5] == "-" and "NSIDE" not in header


def geometry_of_file(path: str) -> CarGeometry:
    """Return the geometry of the first image in a FITS file. The file need not hold any data."""
    source = Source(path)
    with reading(source, "a geometry"):
        if file_format(source) == "fits":
            header = first_header(path)
            headers = [header] if names_a_projection(header) else []
            for header in headers or [hdu.header for hdu in list_hdus(path)]:
                if names_a_projection(header):
                    key = "ZNAXIS" if header.get("ZIMAGE") else "NAXIS"  # ZIMAGE: packed by fpack
                    shape = tuple(int(_number(header, f"{key}{axis}")) for axis in (2, 1))
                    geometry = CarGeometry.of_header(header, shape)
                    geometry.grid()  # A fault is reported with the name of the file.
                    return geometry
        raise InputError(
            "the file has no FITS header with a CAR geometry",
            "Give a CAR map, or what pixell's enmap.write_map_geometry writes. For HEALPix maps, "
            "give `nside` in place of `car`",
            kind="wrong format",
        )


def geometry_of_object(value: Any) -> CarGeometry | None:
    """Return the geometry of a pixell map, of a list of such maps, or of a pair (shape, wcs).

    The result is None for anything else, such as a plain array.
    """
    if isinstance(value, list | tuple) and len(value) == 2 and hasattr(value[1], "to_header"):
        shape, wcs = value
    elif isinstance(value, list | tuple):
        first, *others = [geometry_of_object(item) for item in value] or [None]
        if any((other and other.grid()) != (first and first.grid()) for other in others):
            raise InputError(
                "the maps in the list have different geometries",
                "Give maps that have one shape and one wcs",
                kind="wrong shape",
            )
        return first
    elif hasattr(value, "shape"):
        shape, wcs = value.shape, getattr(value, "wcs", None)
    else:
        return None
    if not hasattr(wcs, "to_header") or not names_a_projection(header := dict(wcs.to_header())):
        return None
    return CarGeometry.of_header(header, tuple(shape))


def wcs_of(grid: Car, frame: Frame) -> Any:
    """Return a grid as astropy's WCS, with which pixell makes a map: enmap.ndmap(values, wcs)."""
    from astropy.wcs import WCS

    return WCS(CarGeometry.of_grid(grid, frame).cards())


def kind_of_image(grid: Car) -> str:
    """Return "patch", "band" or "sphere"."""
    if not grid.rings.are_whole:
        return "patch"
    return "sphere" if math.isclose(grid.pixels * grid.mean_area, 4 * math.pi) else "band"


def extent_in_words(grid: Car, frame: str) -> str:
    """Return where the pixels' centres lie, such as "a band from dec −62° to 22°"."""
    longitude, latitude = coordinate_names(frame)
    north, south = (_degrees(math.pi / 2 - theta) for theta in grid.theta[[0, -1]])
    west, east = (
        _degrees(grid.width * ((grid.left + column) % grid.around))
        for column in (0, grid.columns - 1)
    )
    span = f"from {latitude} {south} to {north}"
    return {
        "sphere": "the whole sphere",
        "band": f"a band {span}",
        "patch": f"a patch {span}, and from {longitude} {west} to {east}",
    }[kind_of_image(grid)]


def notes_on_grid(grid: Grid, frame: str) -> list[str]:
    """Return a note on the shape, the extent and the sky fraction of a CAR grid, or else none."""
    if not isinstance(grid, Car):
        return []
    percentage = 100 * grid.pixels * grid.mean_area / (4 * math.pi)
    return [f"sky.car: {grid}; {extent_in_words(grid, frame)}; {percentage:.3g}% of the sky"]


def _degrees(radians: float) -> str:
    return f"{round(math.degrees(radians), 2) + 0:g}°".replace("-", "−")


def _frame(header: Header) -> Frame:
    """Return the frame that a header's axes name. Raises InputError unless they are CAR's."""
    axes = tuple(str(header.get(f"CTYPE{axis}", "")).strip().upper() for axis in (1, 2))
    if axes[0][5:] != "CAR":
        raise InputError(
            f"the map is in the {axes[0][5:]} projection, but mcsim takes only CAR and HEALPix",
            _REPROJECT,
            kind="wrong projection",
        )
    for frame, names in _AXES.items():
        if axes == names:
            return frame
    raise _bad_geometry(
        f"the axes are {axes[0]} and {axes[1]}",
        "Give a map whose first axis is RA, GLON or ELON, and whose second is DEC, GLAT or ELAT",
    )


def _steps(header: Header) -> tuple[float, float]:
    """Return the steps in degrees along a row and a column. Raises InputError for a rotation."""
    for key in ("CUNIT1", "CUNIT2"):
        if not (str(header.get(key, "")).strip() or "deg").lower().startswith("deg"):
            raise _bad_geometry(f"{key} is {header[key]!r}", "Write the header in degrees")
    turning = "CROTA1", "CROTA2", "PC1_2", "PC2_1", "CD1_2", "CD2_1", "PV1_1", "PV1_2", "LONPOLE"
    rotations = [key for key in turning if abs(_number(header, key, 0)) > 1e-12]
    if _number(header, "LATPOLE", 90) < 0:
        rotations.append("LATPOLE")
    elif _number(header, "LONPOLE", 0) % 180 == 0 and "LONPOLE" in rotations:
        rotations.remove("LONPOLE")  # With CRVAL2 = 0, 180° gives the same positions as 0°.
    if rotations:
        key = rotations[0]
        raise _bad_geometry(f"the image is rotated, since {key} is {header[key]:g}", _REPROJECT)
    if "CD1_1" in header and "PC1_1" not in header:
        return _number(header, "CD1_1"), _number(header, "CD2_2")
    across, down = (_number(header, f"CDELT{n}") * _number(header, f"PC{n}_{n}", 1) for n in (1, 2))
    return across, down


def _number(header: Header, key: str, default: float | None = None) -> float:
    value = header.get(key, default)
    if not isinstance(value, int | float) or not math.isfinite(value):
        raise _bad_geometry(f"the header's {key} is missing or is no number", "Correct the header")
    return float(value)


def _count(pixels: float) -> float:
    """Return a number of pixels without the rounding error of the header that it comes from."""
    is_whole = abs(pixels - round(pixels)) <= min(_COUNT_ROUNDING, _RELATIVE_ROUNDING * pixels)
    return round(pixels, 0 if is_whole else _DECIMALS)


def _position(pixels: float) -> float:
    """Return a position in pixels, snapped to a whole or half pixel if it is very near one."""
    nearest = round(2 * pixels) / 2
    return nearest if abs(pixels - nearest) <= _POSITION_ROUNDING else round(pixels, _DECIMALS)


def _bad_geometry(cause: str, cure: str) -> InputError:
    return InputError(cause, cure, kind="bad geometry")
