"""A synthetic Galactic mask that resembles WMAP's Kp0.

The mask is defined as a region of the sphere, and a pixel is masked if its centre lies in that
region.
"""

import hashlib

import numpy as np
from ducc0.healpix import ang2vec

from mcsim.base.arrays import Array
from mcsim.grids.frames import Frame, rotation
from mcsim.grids.grid import Grid

BUILT_IN_MASKS = ("galactic", "galactic_sources")

# How far the band reaches from the plane, in degrees, at longitudes 0, 20, ..., 340.
_NORTH = (20, 17, 13, 9, 10, 12, 12, 10, 8, 8, 7, 6, 6, 8, 8, 10, 13, 19)
_SOUTH = (18, 15, 12, 9, 9, 9, 8, 10, 15, 16, 14, 10, 8, 10, 11, 11, 11, 15)
_RAGGEDNESS = 0.22
_WIDTH_SCALE = 1.02  # chosen so that the mask removes 21% of the sky

# Discs as (longitude, latitude, radius) in degrees.
_CLOUDS = ((356, 21, 5), (170, -17, 5), (208, -19, 4.5), (280, -33, 3), (303, -44, 1.5))
_ISLANDS = ((33, 10, 2), (112, 7, 1.5), (186, -10, 2), (266, -6, 1.5), (328, -8, 2))
_SOURCE_COUNT = 400


def galactic_mask(grid: Grid, frame: Frame = "galactic", *, faint_sources: bool = False) -> Array:
    """Return a mask that is 0 on a ragged Galactic band, clouds and sources, and 1 elsewhere.

    Only the bright sources are masked, unless `faint_sources` is set.
    """
    to_frame = rotation("galactic", frame)
    mask = np.empty(grid.pixels)
    for piece in grid.pieces():
        mask[piece] = _outside_band(grid.directions(np.arange(piece.start, piece.stop)) @ to_frame)

    for value, discs in ((1, _ISLANDS), (0, _CLOUDS), (0, _sources(faint_sources))):
        for longitude, latitude, radius in np.radians(discs):
            centre = to_frame @ ang2vec(np.array([np.pi / 2 - latitude, longitude]))
            mask[grid.disc(centre, radius)] = value
    return mask


def _outside_band(vectors: Array) -> Array:
    """Return whether each direction (a Galactic unit vector) is outside the mask's Galactic cut."""
    outside = np.abs(vectors[:, 2]) > 0.5  # the band nowhere reaches 30 degrees
    x, y, z = vectors[~outside].T
    longitude, latitude = np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arcsin(z))
    north, south = _reach(longitude, _NORTH, b"north"), _reach(longitude, _SOUTH, b"south")
    outside[~outside] = (latitude > north) | (latitude < -south)
    return outside


def _reach(longitude: Array, outline: tuple[int, ...], label: bytes) -> Array:
    """Return the distance in degrees from the Galactic plane to one edge of the masked band.

    `outline` gives that distance at every 20 degrees of longitude. Pseudo-random changes, seeded by
    `label`, are made every four degrees, and the result is interpolated to `longitude`.
    """
    knots = np.arange(0, 360, 4)
    reach = _WIDTH_SCALE * np.interp(knots, np.arange(0, 360, 20), outline, period=360)
    reach *= 1 + _RAGGEDNESS * (2 * _uniform(label, knots.size) - 1)
    return np.interp(longitude, knots, reach, period=360)


def _sources(faint: bool) -> Array:
    """Return the discs that mask point sources, as (longitude, latitude, radius) in degrees."""
    u, v, brightness = _uniform(b"sources", 3 * _SOURCE_COUNT).reshape(3, -1)
    latitude = np.degrees(np.arcsin(2 * v - 1))
    bright = brightness > 0.95
    return np.column_stack([360 * u, latitude, np.where(bright, 1.2, 0.6)])[bright | faint]


def _uniform(label: bytes, count: int) -> Array:
    """Return `count` uniform pseudo-random numbers in [0, 1), seeded by `label`.

    They come from a hash function, so they are the same with every version of numpy.
    """
    return np.frombuffer(hashlib.shake_128(label).digest(4 * count), "<u4") / 2**32
