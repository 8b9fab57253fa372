"""Rotations between the Galactic, ecliptic and equatorial frames of J2000."""

from typing import Literal

import numpy as np

from mcsim.arrays import Array

Frame = Literal["galactic", "ecliptic", "equatorial"]

_OBLIQUITY_DEG = 23.4392911
_GALACTIC_POLE_RA_DEG = 192.85948
_GALACTIC_POLE_DEC_DEG = 27.12825
_CELESTIAL_POLE_LONGITUDE_DEG = 122.93192


def rotation(source: Frame, target: Frame) -> Array:
    """Return the 3x3 matrix R that changes a vector's frame: ``v_target = R @ v_source``."""
    if source == target:
        return np.eye(3)
    return _FROM_EQUATORIAL[target] @ _FROM_EQUATORIAL[source].T


def _turn_axes(axis: int, angle_deg: float) -> Array:
    """Return the change of coordinates when the axes turn anticlockwise about one of them."""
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
