"""Masks and hit counts, taken from one frame to another."""

import numpy as np

from mcsim.arrays import Array
from mcsim.sphere.frames import Frame, rotation

_PIECE_PIXELS = 2**18


def rotate_weight_map(values: Array, source_frame: Frame, target_frame: Frame) -> Array:
    """A RING weight map in another frame.

    A pixel is zero if its centre falls in a zero pixel. Otherwise it is interpolated among the
    neighbours that are not zero, so that a binary mask stays binary and keeps its area.
    """
    import healpy as hp

    if source_frame == target_frame:
        return values
    nside = hp.npix2nside(values.size)
    back = rotation(target_frame, source_frame)
    rotated = np.zeros(values.size)
    for first in range(0, values.size, _PIECE_PIXELS):
        pixels = np.arange(first, min(first + _PIECE_PIXELS, values.size))
        centres = back @ np.array(hp.pix2vec(nside, pixels))
        kept = values[hp.vec2pix(nside, *centres)] > 0
        neighbours, shares = hp.get_interp_weights(nside, *hp.vec2ang(centres.T))
        near = values[neighbours]
        total, share = (shares * near).sum(axis=0), (shares * (near > 0)).sum(axis=0)
        rotated[pixels] = np.divide(total, share, np.zeros(pixels.size), where=kept & (share > 0))
    return rotated
