"""Opens a map file of either kind, HEALPix or CAR, and relates it to the observation's pixels."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.notices import spelled
from mcsim.grids.car import Car
from mcsim.grids.frames import Frame
from mcsim.grids.grid import Grid
from mcsim.grids.healpix import Healpix
from mcsim.grids.matching import require_coincident
from mcsim.io import car, healpix
from mcsim.io.binary import Header, candidate_hdus, read_array
from mcsim.io.car_geometry import geometry_of_object, names_a_projection
from mcsim.io.map_file import MapFile
from mcsim.io.objects import held_array
from mcsim.io.source import Doubt, Source, file_format, inapplicable_fact


def open_map(
    source: Source,
    grid: Grid | None = None,
    unit: str = "",
    row_names: Iterable[Sequence[str]] = (),
) -> MapFile:
    """Open a map file and find its layout. The pixels of a FITS table or a CAR image are not read.

    Parameters
    ----------
    source : Source
        A FITS file, a .npy file, or a Python array. An array is taken to be COSMO, and RING if it
        is HEALPix. A pixell map brings its own geometry.
    grid : Grid, optional
        The observation's pixels. An image that has no geometry is taken to have these.
    unit : str
        The unit of a Python array that carries no unit.
    row_names : iterable of sequences of str
        Possible names for the rows of a Python array. The first of the right length is used.
    """
    if source.is_array:
        values, array_unit = source.array()
        header = {"ORDERING": "RING", "POLCCONV": "COSMO", "BUNIT": array_unit or unit}
        file: MapFile
        if geometry := geometry_of_object(held_array(source.file)):
            file = car.from_array(source, header, values, geometry.grid(), geometry.frame)
        else:
            file = _from_plain_array(source, header, values, grid)
        fitting = [list(names) for names in row_names if len(names) == len(file.names)]
        return replace(file, names=fitting[0]) if fitting else file
    format_name = file_format(source)
    if format_name == "text":
        raise InputError(
            "the file is not a map", "Give a map as FITS, .fits.gz or .npy", "not a map"
        )
    if format_name == "npy":
        if source.hdu is not None:
            raise inapplicable_fact("hdu", "a .npy file")
        return _from_plain_array(source, {}, read_array(source)[0], grid)
    hdus = candidate_hdus(source)
    hdu = next((hdu for hdu in hdus if "NSIDE" in hdu.header), hdus[0])
    if "NSIDE" not in hdu.header and any(names_a_projection(other.header) for other in hdus):
        return car.from_images(source, hdus)
    notes = (f"HDU {hdu.index} {hdu.name}".strip(),) if len(hdus) > 1 or source.hdu else ()
    if hdu.is_table:
        return healpix.from_table(source, hdu, notes)
    return replace(_from_plain_array(source, hdu.header, hdu.image(), grid), notes=notes)


def _from_plain_array(source: Source, header: Header, array: Array, grid: Grid | None) -> MapFile:
    """Return the maps in an array that has no geometry, for an observation on `grid`."""
    if isinstance(grid, Car):
        if array.shape[-2:] == grid.shape:
            return car.from_array(source, header, array, replace(grid, window=None), None)
        length = max(array.shape, default=0)
        nside = Healpix.of_length(length).nside
        if length == grid.pixels or nside.bit_count() != 1 or length != 12 * nside**2:
            raise InputError(
                f"the array has the shape {array.shape}, but the observation has {grid}",
                f"Give an array of shape (..., {grid.rows}, {grid.columns}), or a pixell map",
                kind="wrong shape",
            )
    return healpix.from_array(source, header, array, ())


def grid_to_sum_on(file: MapFile, grid: Grid, area_power: int) -> Grid:
    """Return the grid on which to add up a file's `pieces`, to bring the file to `grid`.

    For HEALPix it is the coarser of the two grids, from which `healpix.refine` leads to `grid`.
    Otherwise it is `grid`, and InputError is raised unless the pixels coincide. For its cure,
    the file's values grow as a pixel's area to the power `area_power`.
    """
    if isinstance(file.grid, Healpix) and isinstance(grid, Healpix):
        return healpix.coarser_of(file.grid, grid)
    require_same_pixels(file, grid, area_power)
    return grid


def require_same_pixels(file: MapFile, grid: Grid, area_power: int) -> None:
    """Refuse a file of noise levels unless its pixels are those of the observation's `grid`."""
    if isinstance(file.grid, Healpix) and isinstance(grid, Car):
        raise InputError(
            f"the file gives the noise in HEALPix pixels, but the observation has {grid}",
            f"Give a CAR map, or give HEALPix hits as {spelled('noise.hits')}, with a depth",
            kind="wrong grid",
        )
    require_coincident(file.grid, grid, area_power)


def require_frame_of_image(file: MapFile, frame: Frame | None) -> None:
    """Refuse a CAR file in another frame than `frame`, which is that of a CAR observation.

    The file is not rotated, because pixell calls its axes RA and dec whatever the frame is.
    """
    if frame and file.frame not in (None, frame):
        raise Doubt(
            f"the CAR map is in the {file.frame} frame, but the observation's frame is {frame}",
            f'Set {spelled("sky.frame")} = "{file.frame}", or give a HEALPix map, which is rotated',
            kind="wrong frame",
            offer={"frame": frame},
            offer_if="the map's axes are mislabelled",
        )
