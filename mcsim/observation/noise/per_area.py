"""Converts between the noise of a pixel and the noise per area, on pixels that differ in area.

White noise of the power N has the variance N / A in a pixel of area A. So hits, and inverse
variances, must be divided by A before they are compared between pixels.
"""

import numpy as np

from mcsim.base.arrays import Array
from mcsim.grids.grid import Grid


def relative_areas(grid: Grid, piece: slice = slice(None)) -> Array:
    """Return the area of each pixel in a slice, over the grid's mean area. It is 1 on HEALPix."""
    count = len(range(*piece.indices(grid.pixels)))
    return np.broadcast_to(grid.areas(piece) / grid.mean_area, count)


def mean_where_seen(per_area: Array, grid: Grid) -> float:
    """Return the mean of a map over the area in which the map is positive."""
    seen = per_area > 0
    areas = relative_areas(grid)[seen]
    return float(np.mean(per_area[seen] * areas) / areas.mean())
