"""Groups of harmonic modes that a given pixel weight hardly couples, for random probe vectors.

The error of a probe vector comes from the pairs of its modes that the weight couples. At high l,
that coupling depends on the offset (dl, dm) between the two modes, and hardly on l. So it is
measured once. With n groups, the mode (l, m) then goes into the group (m + s l) mod n, where the
shear s is chosen to leave the least coupling within a group.
"""

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.cache import step
from mcsim.grids.grid import Grid
from mcsim.sphere import transforms
from mcsim.sphere.bands import Bands

_BATCHES, _WIDTH = 3, 16  # of the unit modes on which the coupling is measured
_HIGH_ELL, _HIGH_IN_WIDTHS = 64, 6  # the coupling is measured above both, if the bands go so far
_TABULATED = 64  # the error is predicted for fewer groups than this


def multipoles_and_orders(low: int, high: int) -> tuple[Array, Array]:
    """Return l and m of each real mode with `low` <= l < `high`. Two modes share each m > 0."""
    rows = np.arange(low**2, high**2)
    ell = np.sqrt(rows).astype(int)
    return ell, (rows - ell**2 + 1) // 2


@step("coupling by offset", version=1, shapes_samples=False)
def coupling_by_offset(grid: Grid, binning: Bands, weight: Array, variance: Array | None) -> Array:
    """Return how much two modes of a band add to a probe vector's squared error, by their offset.

    The signal couples modes through the map u = w², and white noise through u = w² q `variance`,
    where w is `weight`. Let R be Y' q u Y within one band. A band's variance is the trace of R², so
    each pair of modes adds the square of its entry in R². The result has the shape (dl, dm), and
    the offset (0, 0) is in its centre.
    """
    width = max(min(int(np.median(np.diff(binning.edges))), binning.lmax // 3), 1)
    high = min(max(_HIGH_ELL, _HIGH_IN_WIDTHS * width) + width, binning.lmax + 1)
    low, factor = high - width, 1
    while grid.coarser(2 * factor).usual_lmax >= max(high, _HIGH_ELL):
        factor *= 2
    coarse, (ell, order) = grid.coarser(factor), multipoles_and_orders(low, high)
    numbers = np.arange(_BATCHES * _WIDTH)
    unit_ell, unit_order = low + numbers % width, (2 * numbers + 1) * low // (2 * len(numbers))
    units = unit_ell**2 + 2 * unit_order
    offsets = ell[:, None] - unit_ell + width - 1, order[:, None] - unit_order + high - 1

    def squares(coupler: Array, rows: Array) -> Array:
        modes = np.zeros((1, high**2, len(rows)))
        modes[0, rows, range(len(rows))] = 1
        for _ in range(2):
            maps = transforms.synthesis(modes, coarse, spins=[0])
            modes = np.array(transforms.adjoint(maps, coarse, high - 1, coupler, spins=[0]))
            modes[:, : low**2] = 0
        return modes[0, low**2 :] ** 2

    result = np.zeros((2 * width - 1, 2 * high - 1))
    for power in [1.0] if variance is None else [1.0, variance * grid.quadrature()]:
        coupler = grid.coarsen(weight**2 * power, coarse) * coarse.quadrature()
        if coupler.any():
            entries = np.hstack(
                [squares(coupler / coupler.max(), rows) for rows in np.split(units, _BATCHES)]
            )
            np.add.at(result, offsets, entries / entries[units - low**2, numbers].sum())
    return result


def _left_by_shear(coupling: Array, groups: int, width: int) -> Array:
    """Return the `coupling` that each shear leaves within the groups of a band this wide."""
    down, along = (np.arange(size) - size // 2 for size in coupling.shape)
    left = np.zeros(groups)
    for offset, row in zip(down, coupling, strict=True):
        if abs(offset) < width:
            folded = np.bincount(along % groups, row * ((along != 0) | (offset != 0)), groups)
            left += folded[-np.arange(groups) * offset % groups]
    return left


def precisions(coupling: Array) -> Array:
    """Return the factor by which n groups lower the squared error of one group, for n = 0, 1, ...

    The factor is kept between n and n², since `coupling` is only a model.
    """
    counts = np.arange(1, _TABULATED)
    left = np.array([_left_by_shear(coupling, int(n), len(coupling)).min() for n in counts])
    factors = np.divide(left[0], left, out=np.full(len(left), np.inf), where=left > 0)
    return np.r_[0, factors.clip(counts, counts**2)]


def groups_of_modes(coupling: Array, low: int, high: int, groups: int) -> Array:
    """Divide the modes with `low` <= l < `high` into `groups`, and return the group of each."""
    ell, order = multipoles_and_orders(low, high)
    if groups >= len(ell):
        return np.arange(len(ell))
    shear = np.argmin(_left_by_shear(coupling, groups, high - low))
    return (order + shear * ell) % groups
