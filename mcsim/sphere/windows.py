"""Power spectra of weight maps ("windows"), such as a mask, or a squared mask times the noise.

An exact mode-coupling matrix needs the window's spectrum up to the sky's lmax plus the estimator's
lmax. The a_lm up to that multipole would take more memory than the maps. So only the Fourier series
of each ring is kept, and the Legendre transform is done for a few m at a time.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import ducc0
import numpy as np

from mcsim.backends import threads
from mcsim.backends.ducc import ring_series
from mcsim.base.arrays import Array
from mcsim.grids.grid import Grid
from mcsim.sphere.modes import multiplicity

Windows = Callable[[slice], Sequence[Array]]  # gives every weight map in a slice of the pixels

_RINGS_AT_ONCE, _ORDERS_AT_ONCE = 256, 128


class _Rings(NamedTuple):
    """Some rings, with the Fourier coefficients of weight maps along each ring.

    For a map w, the coefficient of order m is F_m = sum over the ring's pixels of w exp(-i m phi).
    """

    theta: Array
    length: Array
    shifted: Array  # whether the first pixel lies half a step from longitude zero
    series: Array  # F_m with shape (weight map, ring, m), for m up to half the ring's length

    def phases(self, orders: Array) -> Array:
        """Return each ring's Fourier coefficients F_m for the m in `orders`.

        The shape is (weight map, ring, m). Only low m are stored, and the rest follow by symmetry.
        F_(-m) is the conjugate of F_m. On a ring of n pixels, F_(m + n) = F_m. That relation gets a
        minus sign if the ring's first pixel is half a pixel from longitude zero.
        """
        length = self.length[:, None]
        turns, rest = np.divmod(orders + length // 2, length)
        rest -= length // 2
        phases = np.take_along_axis(self.series, np.abs(rest)[None], axis=2)
        np.conjugate(phases, out=phases, where=rest < 0)
        return np.negative(phases, out=phases, where=self.shifted[:, None] & (turns % 2 == 1))


def spectra(windows: Windows, grid: Grid, lmax: int) -> Array:
    """Return the cross-spectra of all pairs of weight maps, with shape (map, map, lmax + 1).

    `windows` is a function that returns the values of all the maps in a given slice of the pixels.
    """
    groups = list(_ring_groups(windows, grid, lmax))
    theta, count = np.concatenate([group.theta for group in groups]), len(groups[0].series)
    sums = np.zeros((count, count, lmax + 1))
    for first in range(0, lmax + 1 if len(theta) else 0, _ORDERS_AT_ONCE):
        orders = np.arange(first, min(first + _ORDERS_AT_ONCE, lmax + 1))
        phases = np.concatenate([group.phases(orders) for group in groups], axis=1)
        alm = [
            _coefficients(window_phases, theta, orders, lmax)[:, first:] for window_phases in phases
        ]
        both_signs = np.where(orders, 2.0, 1.0)
        for u, v in zip(*np.tril_indices(count), strict=True):
            sums[u, v, first:] += both_signs @ (alm[u] * alm[v].conj()).real
            sums[v, u] = sums[u, v]
    return sums * grid.mean_area**2 / multiplicity(lmax)


def cross_spectra(first: Array, second: Array, grid: Grid, lmax: int) -> Array:
    """Return the cross-spectrum of each weight map in `first` with each weight map in `second`.

    Each argument is a single map, or an array of shape (map, pixel). The result has the shape (map
    of `first`, map of `second`, lmax + 1).
    """
    rows, columns = np.atleast_2d(first), np.atleast_2d(second)
    maps = list(rows) if second is first else [*rows, *columns]
    all_pairs = spectra(lambda pixels: [window[pixels] for window in maps], grid, lmax)
    return all_pairs[: len(rows), -len(columns) :]


def _ring_groups(windows: Windows, grid: Grid, lmax: int) -> Iterator[_Rings]:
    """Yield the Fourier coefficients of weight maps along the rings, in groups of rings.

    A ring on which all the maps are zero is left out.
    """
    # No spectrum changes if all the rings are turned alike, so CAR rings begin at longitude zero.
    rings = replace(grid.rings, phi0=grid.rings.phi0 - grid.rings.phi0.min())
    for first in range(0, len(rings), _RINGS_AT_ONCE):
        some = slice(first, first + _RINGS_AT_ONCE)
        start, length = int(rings.start[first]), rings.length[some].astype(np.int32)
        maps = np.array(windows(slice(start, start + int(rings.count[some].sum()))), np.float64)
        series = ring_series(maps, rings, min(int(length.max()) // 2, lmax), some)
        series *= rings.weight[some, None] / grid.mean_area
        seen = series.any(axis=(0, 2))
        shifted = rings.phi0[some] > 0
        yield _Rings(rings.theta[some][seen], length[seen], shifted[seen], series[:, seen])


def _coefficients(phases: Array, theta: Array, orders: Array, lmax: int) -> Array:
    """Return a map's a_lm, without the pixel area, from its Fourier coefficients on each ring.

    `phases` holds those coefficients for the m in `orders`. The result has the shape (m, l).
    """
    alm = np.zeros((len(orders), lmax + 1), complex)
    ducc0.sht.leg2alm(
        leg=phases[None],
        alm=alm.reshape(1, -1),
        lmax=lmax,
        theta=theta,
        mval=orders.astype(np.uintp),
        mstart=np.arange(len(orders), dtype=np.uintp) * (lmax + 1),
        nthreads=threads.count(),
    )
    return alm
