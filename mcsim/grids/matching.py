"""Moving maps from the pixels of a file to the pixels of an observation.

A sky map or a noise level is never resampled, since that would change its beam and its noise. It is
only cropped or padded, between CAR grids whose pixels coincide. A mask or another smooth map may be
resampled, as from HEALPix to CAR.
"""

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.notices import spelled
from mcsim.grids.car import Car
from mcsim.grids.frames import Frame, rotation
from mcsim.grids.grid import Grid
from mcsim.grids.healpix import Healpix

MUCH_FINER = 4  # a map is averaged, and not sampled, if its pixels are this many times narrower
_SAME_PLACE = 2e-3  # in pixels
_NEVER_RESAMPLED = "A map is never resampled, because that would change its beam and its noise"
# pixell's calls that resample a map m, by the power of a pixel's area with which its values grow.
# That is 1 for an ivar or hits, and -1 for a variance. With order=0, no unseen pixel is mixed in.
# (enmap.project with order=0 loses the last row.)
PROJECTING = {
    0: "enmap.project(m, shape, wcs, order=1)",
    1: "(m / m.pixsizemap()).at(enmap.posmap(shape, wcs), order=0) * enmap.pixsizemap(shape, wcs)",
    -1: "(m * m.pixsizemap()).at(enmap.posmap(shape, wcs), order=0) / enmap.pixsizemap(shape, wcs)",
}


def require_coincident(stored: Grid, grid: Grid, area_power: int = 0) -> None:
    """Raise InputError unless the pixels of a map, `stored`, are pixels of the observation's grid.

    Two CAR images may cover different parts of the sky. `area_power` is a key of `PROJECTING`.
    """
    if isinstance(stored, Car) and isinstance(grid, Car):
        _offsets(stored, grid, area_power)
    elif isinstance(stored, Car):
        raise InputError(
            f"the map has {stored}, but the observation is HEALPix",
            f"Set {spelled('sky.car')} to this map, in place of {spelled('sky.nside')}",
            kind="wrong grid",
        )
    elif isinstance(grid, Car):
        raise InputError(
            f"the map is HEALPix, but the observation has {grid}",
            "Convert a sky map with pixell: reproject.healpix2map(m, shape, wcs), adding "
            'rot="gal,equ" if it is Galactic',
            kind="wrong grid",
        )
    elif stored != grid:
        assert isinstance(stored, Healpix) and isinstance(grid, Healpix)
        raise InputError(
            f"the map has nside {stored.nside}, and the observation {grid.nside}",
            f"Set {spelled('sky.nside')} = {stored.nside}. {_NEVER_RESAMPLED}",
            kind="wrong nside",
        )


def places_on(grid: Car, stored: Car, rows: Array) -> Array:
    """Return where the pixels in some rows of the image `stored` lie in a map on `grid`.

    The shape is (row, column), in mcsim's order. A pixel outside `grid` has the place -1.
    """
    down, across = _offsets(stored, grid)
    return grid.index(rows[:, None] + down, np.arange(stored.columns) + across)


def have_one_box(stored: Grid, grid: Grid) -> bool:
    """Return whether two grids whose pixels coincide also cover the same sky.

    Whole rings may start at different RA.
    """
    if not isinstance(stored, Car) or not isinstance(grid, Car):
        return True
    row, column = _offsets(stored, grid)
    return stored.shape == grid.shape and row == 0 and (column == 0 or grid.rings.are_whole)


def on_grid(images: Array, stored: Grid, grid: Grid) -> Array:
    """Crop a user's maps from the grid `stored` to `grid`, and pad them with NaN.

    The last axes of `images` are `stored.shape`, and the result has the shape (..., pixel). Only
    the pixels within `grid` are copied. `require_coincident` says which grids are refused.
    """
    require_coincident(stored, grid)
    if not isinstance(stored, Car) or not isinstance(grid, Car):
        return images
    down, across = _offsets(stored, grid)
    if (stored.shape, down, across) == (grid.shape, 0, 0):
        return stored.flattened(images)
    moved, images = np.full((*images.shape[:-2], grid.pixels), np.nan), stored.flipped(images)
    for row in range(max(-down, 0), min(stored.rows, grid.rows - down)):
        (places,) = places_on(grid, stored, np.array([row]))
        moved[..., places[places >= 0]] = images[..., row, places >= 0]
    return moved


def resampled(
    values: Array,
    stored: Grid,
    grid: Grid,
    stored_frame: Frame | None = None,
    frame: Frame | None = None,
) -> Array:
    """Return a scalar map of shape (pixel,) on another grid, rotated if both frames are given.

    Each new pixel takes the value at its centre, which is NaN outside the stored image. Sampling a
    much finer map would miss most of its small holes and enlarge the others. So a new pixel then
    takes the mean, by area, of the fine pixels whose centres it holds and that are not NaN.
    """
    turn = rotation(stored_frame, frame) if stored_frame and frame else np.eye(3)
    result = np.empty(grid.pixels)
    for piece in grid.pieces():
        pixels = stored.pixel_at(grid.directions(np.arange(piece.start, piece.stop)) @ turn)
        result[piece] = np.where(pixels >= 0, values[pixels], np.nan)
    if MUCH_FINER * stored.side_deg > grid.side_deg:
        return result
    total, covered = np.zeros((2, grid.pixels))
    for piece in stored.pieces():
        pixels = grid.pixel_at(stored.directions(np.arange(piece.start, piece.stop)) @ turn.T)
        counts = (pixels >= 0) & ~np.isnan(values[piece])
        areas = np.broadcast_to(stored.areas(piece), counts.shape)[counts]
        np.add.at(total, pixels[counts], areas * values[piece][counts])
        np.add.at(covered, pixels[counts], areas)
    return np.divide(total, covered, result, where=(covered > 0) & ~np.isnan(result))


def _offsets(stored: Car, grid: Car, area_power: int = 0) -> tuple[int, int]:
    """Return the row and the column of `grid` on which the first pixel of `stored` lies.

    Raises InputError if the pixels of the two grids do not coincide, or if the images share none.
    """
    if not _have_one_resolution(stored, grid):
        raise InputError(
            f"the file has {stored}, but the observation has {grid}",
            _how_to_resample(stored, grid, area_power),
            kind="wrong grid",
        )
    down, across = stored.top - grid.top, stored.left - grid.left
    if not _coincide(stored, grid):
        raise InputError(
            f"the file's pixels lie {abs(down - round(down)):.3g} of a pixel in declination, and "
            f"{abs(across - round(across)):.3g} in RA, from those of the observation",
            _how_to_resample(stored, grid, area_power),
            kind="wrong grid",
        )
    row, column = round(down), round(across) % grid.around
    if not -stored.rows < row < grid.rows or grid.columns <= column <= grid.around - stored.columns:
        raise InputError(
            "the file and the observation cover different parts of the sky, and share no pixel",
            f"Check the file and {spelled('sky.car')}",
            kind="no pixels",
        )
    return row, column


def _how_to_resample(stored: Car, grid: Car, area_power: int) -> str:
    factor = stored.around // grid.around
    if area_power >= 0 and factor > 1 and _coincide(_downgraded(stored, factor), grid):
        verb, option = ("Add up", ", op=np.sum") if area_power else ("Average", "")
        return f"{verb} its pixels with pixell: enmap.downgrade(m, {factor}{option})"
    effect = "allowing for the pixels' areas"
    effect = effect if area_power else "which changes a sky map's beam and noise"
    return (
        f"Set {spelled('sky.car')} to this file. Or resample the file with pixell, {effect}: "
        f"{PROJECTING[area_power]}"
    )


def _have_one_resolution(stored: Car, grid: Car) -> bool:
    has_same_height = abs(stored.pole_to_pole - grid.pole_to_pole) <= _SAME_PLACE
    return stored.around == grid.around and has_same_height


def _coincide(stored: Car, grid: Car) -> bool:
    """Return whether two grids have pixels of one size, and are offset by whole pixels."""
    offsets = stored.top - grid.top, stored.left - grid.left
    are_whole = all(abs(offset - round(offset)) <= _SAME_PLACE for offset in offsets)
    return are_whole and _have_one_resolution(stored, grid)


def _downgraded(grid: Car, factor: int) -> Car:
    """Return the grid whose pixels are blocks of `factor` × `factor` pixels of `grid`.

    The blocks start from the first pixel of the user's image, as in pixell.
    """
    top = grid.top + (grid.rows % factor if grid.dec_rises else 0) + (factor - 1) / 2
    left = grid.left + (grid.columns % factor if grid.ra_falls else 0) + (factor - 1) / 2
    rows, columns, around = (count // factor for count in (*grid.shape, grid.around))
    return Car(rows, columns, around, grid.pole_to_pole / factor, top / factor, left / factor)
