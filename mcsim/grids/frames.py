"""The Galactic, ecliptic and equatorial frames of J2000, and rotations of vectors and masks."""

from typing import Literal

import numpy as np

from mcsim.base.arrays import Array

Frame = Literal["galactic", "ecliptic", "equatorial"]

_OBLIQUITY_DEG = 23.4392911
_GALACTIC_POLE_RA_DEG = 192.85948
_GALACTIC_POLE_DEC_DEG = 27.12825
_CELESTIAL_POLE_LONGITUDE_DEG = 122.93192

_PIECE_PIXELS = 2**18  # a map is rotated this many pixels at a time, to save memory


def coordinate_names(frame: str) -> tuple[str, str]:
    """Return the names of the longitude and the latitude in a coordinate frame."""
    return ("RA", "dec") if frame == "equatorial" else (f"{frame} longitude", "latitude")


def rotation(source: Frame, target: Frame) -> Array:
    """Return the 3x3 matrix R that changes a vector's frame: ``v_target = R @ v_source``."""
    if source == target:
        return np.eye(3)
    return _FROM_EQUATORIAL[target] @ _FROM_EQUATORIAL[source].T


def _turn_axes(axis: int, angle_deg: float) -> Array:
    """Return the 3x3 matrix that gives a vector's coordinates after the axes are rotated.

    The axes turn anticlockwise by `angle_deg` about x, y or z, for `axis` = 0, 1 or 2.
    """
    cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    matrix = np.eye(3)
    plane = [(axis + 1) % 3, (axis + 2) % 3]
    matrix[np.ix_(plane, plane)] = [[cos, sin], [-sin, cos]]
    return matrix


_FROM_EQUATORIAL: dict[Frame, Array] = {
    "equatorial": np.eye(3),
    "ecliptic": _turn_axes(0, _OBLIQUITY_DEG),
    "galactic": _turn_axes(2, 180 - _CELESTIAL_POLE_LONGITUDE_DEG)
    @ _turn_axes(1, 90 - _GALACTIC_POLE_DEC_DEG)
    @ _turn_axes(2, _GALACTIC_POLE_RA_DEG),
}


def rotate_weight_map(values: Array, source_frame: Frame, target_frame: Frame) -> Array:
    """Rotate a mask or a hit-count map, in RING order, from one coordinate frame to another.

    A new pixel is zero if its centre falls in a zero pixel of the input. Otherwise its value is
    interpolated among the neighbours that are not zero, so a binary mask stays binary and keeps its
    area.
    """
    import healpy as hp

    if source_frame == target_frame:
        return values
    nside = hp.npix2nside(values.size)
    to_source = rotation(target_frame, source_frame)
    rotated = np.zeros(values.size)
    for first in range(0, values.size, _PIECE_PIXELS):
        pixels = np.arange(first, min(first + _PIECE_PIXELS, values.size))
        centres = to_source @ np.array(hp.pix2vec(nside, pixels))
        kept = values[hp.vec2pix(nside, *centres)] > 0
        neighbours, shares = hp.get_interp_weights(nside, *hp.vec2ang(centres.T))
        neighbour_values = values[neighbours]
        total, nonzero_share = (
            (shares * neighbour_values).sum(axis=0),
            (shares * (neighbour_values > 0)).sum(axis=0),
        )
        rotated[pixels] = np.divide(
            total, nonzero_share, np.zeros(pixels.size), where=kept & (nonzero_share > 0)
        )
    return rotated
