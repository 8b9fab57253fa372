"""The hits of a small patch, like those of the Simons Observatory's small telescopes.

It sees 35% of the sky, at a mean of 0.28 of its peak, about a centre far from the Galaxy.
"""

import numpy as np
from ducc0.healpix import Healpix_Base, ang2vec

from mcsim.arrays import Array
from mcsim.sphere import grid
from mcsim.sphere.frames import Frame, rotation

_CENTRE_DEG = 20, -45  # right ascension and declination
_SEEN = 0.35
_STEEPNESS = 2.6
_EDGE = 0.003  # of the peak. No pixel has fewer hits, as its noise would be boundless


def ground_hits(nside: int, frame: Frame) -> Array:
    """Return relative hits that fall as (1 - u)^2.6, where u is the share of the patch within."""
    longitude, latitude = np.radians(_CENTRE_DEG)
    centre = rotation("equatorial", frame) @ ang2vec(np.array([np.pi / 2 - latitude, longitude]))
    base, hits = Healpix_Base(nside, "RING"), np.empty(grid.pixel_count(nside))
    for piece in grid.pieces(len(hits)):
        within = (1 - base.pix2vec(np.arange(piece.start, piece.stop)) @ centre) / (2 * _SEEN)
        hits[piece] = (within < 1) * (_EDGE + (1 - within).clip(0) ** _STEEPNESS)
    return hits
