"""The layout of a CAR map file: a FITS image of shape (..., ny, nx), or an array of that shape."""

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import ClassVar

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.grids.car import Car
from mcsim.grids.frames import Frame
from mcsim.grids.grid import Grid
from mcsim.grids.matching import have_one_box, places_on, require_coincident
from mcsim.io.binary import Hdu, Header
from mcsim.io.car_geometry import CarGeometry, names_a_projection
from mcsim.io.map_file import MapFile, Pieces
from mcsim.io.source import Source, inapplicable_fact

_PIECE_PIXELS = 2**18
_MOST_PLANES = 2**16
_STOKES_BY_CODE = {1: "T", 2: "Q", 3: "U", 4: "V"}  # the values along a FITS axis of type STOKES

# Yields the rows of one plane in the stored order. The arguments are those of `Hdu.plane_pieces`.
PlaneReader = Callable[[int, range, int], Iterator[Array]]


@dataclass(frozen=True)
class CarFile(MapFile):
    """A CAR map file whose header has been read. Its fields are its planes, in the stored order."""

    grid: Car
    frame_of_axes: Frame | None  # None for a plain array, which has no geometry of its own
    leading_shape: tuple[int, ...]  # the lengths of the axes before (ny, nx)
    stokes_axis: int | None  # which of those axes runs over T, Q and U, if one is known to
    read_plane: PlaneReader
    usual_unit: ClassVar[str] = "uK"  # pixell writes no unit

    def __post_init__(self) -> None:
        if self.source.ordering:
            raise inapplicable_fact("ordering", "a CAR map")

    @property
    def frame(self) -> Frame | None:
        return self.source.frame or self.frame_of_axes

    @property
    def stack_shape(self) -> tuple[int, ...]:
        lengths = enumerate(self.leading_shape)
        return tuple(length for axis, length in lengths if axis != self.stokes_axis)

    @property
    def may_be_q_and_u(self) -> bool:
        """Whether the last leading axis has two planes, and no axis is known to be Stokes."""
        return self.stokes_axis is None and self.leading_shape[-1:] == (2,)

    def planes_of_maps(self) -> Array:
        """Return the planes of each map in the stack, with shape (*stack_shape, Stokes)."""
        planes = np.arange(len(self.names)).reshape(self.leading_shape)
        if self.stokes_axis is None:
            return planes[..., None]
        return np.moveaxis(planes, self.stokes_axis, -1)

    def describe_layout(self, grid: Grid) -> list[str]:
        pixels = str(self.grid)
        if not isinstance(grid, Car):
            pixels += f" regridded to {grid}"
        elif not have_one_box(self.grid, grid):
            pixels += f" cropped or padded to {grid.rows} × {grid.columns}"
        return [pixels, self.frame or "frame not stated", *self.notes]

    def _stored_pieces(self, fields: Sequence[int], grid: Grid) -> Pieces:
        require_coincident(self.grid, grid)
        assert isinstance(grid, Car)
        own, rows_at_once = self.grid, max(1, _PIECE_PIXELS // self.grid.columns)
        from_north = np.arange(own.rows)[:: -1 if own.dec_rises else 1]  # of each stored row
        row_on_grid = from_north + round(own.top - grid.top)
        needed = np.flatnonzero((row_on_grid >= 0) & (row_on_grid < grid.rows))
        rows = range(needed[0], needed[-1] + 1)
        planes = [self.read_plane(field, rows, rows_at_once) for field in fields]
        for first, *images in zip(rows[::rows_at_once], *planes, strict=True):
            places = places_on(grid, own, from_north[first : first + len(images[0])])
            places = places[:, :: -1 if own.ra_falls else 1]
            yield places[places >= 0], np.array([image[places >= 0] for image in images], float)


def from_array(
    source: Source, header: Header, array: Array, grid: Car, frame: Frame | None
) -> CarFile:
    """Return the maps in an array of shape (..., ny, nx), whose pixels are those of `grid`."""

    def read_plane(plane: int, rows: range, rows_at_once: int) -> Iterator[Array]:
        image = array[np.unravel_index(plane, array.shape[:-2])][rows.start : rows.stop]
        return (image[first : first + rows_at_once] for first in range(0, len(rows), rows_at_once))

    leading_shape = array.shape[:-2]
    axis, names = _named_planes(header, leading_shape)
    units = [str(header.get("BUNIT", ""))] * len(names)
    return CarFile(source, header, grid, names, units, (), frame, leading_shape, axis, read_plane)


def from_images(source: Source, hdus: Sequence[Hdu]) -> CarFile:
    """Return the maps in the first FITS image that has a projection.

    If that image is a single plane, later HDUs with the same pixels count as further planes.
    """
    images = [hdu for hdu in hdus if names_a_projection(hdu.header)]
    first = images[0]
    if first.is_table:
        first.columns()  # This refuses an image that is tile-compressed.
    geometry = CarGeometry.of_header(first.header, first.shape)
    grid, leading_shape = geometry.grid(), first.shape[:-2]
    alike = [hdu for hdu in images if _has_geometry(hdu, first.shape, geometry)]
    if math.prod(leading_shape) > 1 or len(alike) == 1:
        header, read_plane = first.header, first.plane_pieces
        axis, names = _named_planes(header, leading_shape)
        if len(names) == 1 and len(hdus) + bool(source.hdu) > 1:
            names = [_name_of(first) or names[0]]
        units = [str(header.get("BUNIT", ""))] * len(names)
        notes = (f"HDU {first.index} {first.name}".strip(),) if hdus[1:] or source.hdu else ()
    else:

        def read_plane(plane: int, rows: range, rows_at_once: int) -> Iterator[Array]:
            return alike[plane].plane_pieces(0, rows, rows_at_once)

        header = reduce(operator.or_, (hdu.header for hdu in alike))
        axis, names, leading_shape = 0, list(map(_name_of, alike)), (len(alike),)
        units = [str(hdu.header.get("BUNIT", "")) for hdu in alike]
        notes = (f"each plane is one of {len(alike)} HDUs",)
    return CarFile(
        source, header, grid, names, units, notes, geometry.frame, leading_shape, axis, read_plane
    )


def _has_geometry(hdu: Hdu, shape: tuple[int, ...], geometry: CarGeometry) -> bool:
    return hdu.shape == shape and CarGeometry.of_header(hdu.header, shape) == geometry


def _name_of(hdu: Hdu) -> str:
    """Return what an HDU says that it holds. NaMaster's files use the card DESCR."""
    if hdu.header.get("CTYPE3") == "STOKES" and "CRVAL3" in hdu.header:
        return _stokes_along(hdu.header, 3, 1)
    return str(hdu.header.get("DESCR", hdu.name)).strip()


def _named_planes(header: Header, leading_shape: tuple[int, ...]) -> tuple[int | None, list[str]]:
    """Return which leading axis of an image is Stokes, if any is, and a name for each plane.

    It is the axis that the header calls STOKES. Otherwise it is the last leading axis if that has
    three planes or one, as in pixell. In a stack, a plane's name starts with its place, as in
    "[1, 0] Q".
    """
    if not 0 < math.prod(leading_shape) <= _MOST_PLANES:
        raise InputError(
            f"the image has {math.prod(leading_shape)} planes, but must have from 1 to "
            f"{_MOST_PLANES}",
            "Save the planes that you need as a separate file",
            kind="wrong shape",
        )
    stokes = {1: "T", 3: "TQU"}.get(leading_shape[-1], "") if leading_shape else ""
    axis = len(leading_shape) - 1 if stokes else None
    for place, length in enumerate(leading_shape):
        number = len(leading_shape) + 2 - place  # FITS counts the axes from the last, and from 1
        if header.get(f"CTYPE{number}") == "STOKES":
            axis, stokes = place, _stokes_along(header, number, length)
    names = []
    for index in np.ndindex(leading_shape):
        in_stack = [i for place, i in enumerate(index) if place != axis]
        label = str(in_stack) if math.prod(leading_shape) > len(stokes) > 0 else ""
        names.append(f"{label} {'' if axis is None else stokes[index[axis]]}".strip())
    return axis, names


def _stokes_along(header: Header, number: int, length: int) -> str:
    """Return the Stokes parameters along the FITS axis `number`, such as "TQU" or "QU"."""
    stated = [header.get(f"{key}{number}", 1) for key in ("CRVAL", "CDELT", "CRPIX")]
    value, step, pixel = (x if isinstance(x, int | float) else math.nan for x in stated)
    codes = [value + step * (place + 1 - pixel) for place in range(length)]
    if not set(codes) <= _STOKES_BY_CODE.keys() or len(set(codes)) < length:
        raise InputError(
            f"the STOKES axis runs from {codes[0]:g} to {codes[-1]:g}, but T, Q, U are 1, 2, 3",
            f"Correct CRVAL{number}, CDELT{number} and CRPIX{number}",
            kind="unknown columns",
        )
    return "".join(_STOKES_BY_CODE[int(code)] for code in codes)
