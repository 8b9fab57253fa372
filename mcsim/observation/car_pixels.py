"""What CAR pixels make of a real sky, which has no band limit and goes on beyond the image.

A pixel is the mean of the sky within it, or a bilinear fit to the sky. Either multiplies a wave of
f cycles per pixel along a row or a column by W(f), which is `Car.window_at`. That holds above the
Nyquist frequency f = 1/2 too, where the wave then looks like one of a lower frequency.

`synthesis` applies W exactly. Along a row, the wave of order m has f = m / (pixels in a ring).
Along a column, W is applied by an FFT, on rows that lie close enough for the sky's highest
multipole, and that go on beyond the image and over the poles. The FFT of the image itself, which
the estimators assume, joins the opposite edges instead. So it is wrong in the outermost pixels.

The cost of that grows as the cube of the highest multipole. `folded` approximates what lies above.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import ducc0
import numpy as np
from scipy import fft

from mcsim.backends import threads
from mcsim.backends.ducc import fields_by_spin, from_alm, ring_series, to_alm
from mcsim.backends.interface import SPINS, lmax_of
from mcsim.base.arrays import Array
from mcsim.grids.car import Car
from mcsim.sphere.labels import TEB
from mcsim.sphere.modes import mode_count

_MARGIN = 12  # the number of the image's rows by which the sky is continued to the north and south
_ELLS, _DIRECTIONS, _LATITUDES = 33, 8, 4  # the numbers of nodes at which `folded` is evaluated


def synthesis(modes: Array, grid: Car) -> Array:
    """Return the T, Q, U maps that the pixels make of T, E, B modes, whose lmax may be any.

    The shapes are (field, mode, sky) and (Stokes, pixel, sky). This always runs on the CPU.
    """
    return syntheses(modes, [grid])[0]


def syntheses(modes: Array, grids: Sequence[Car]) -> Array:
    """Return `synthesis` on grids that differ only in their window, at about the cost of one."""
    modes, lmax = np.asarray(modes), lmax_of(modes)
    rows, rings = _close_rows(grids[0], lmax), grids[0].rings
    maps = np.zeros((len(grids), len(modes), grids[0].pixels, modes.shape[2]), modes.dtype)
    for sky in range(modes.shape[2]):
        for spin, fields in fields_by_spin(SPINS):
            series = ducc0.sht.alm2leg(alm=to_alm(modes[fields, :, sky]), **rows.for_ducc(spin))
            series[:, rows.is_over_a_pole, 1::2] *= -1
            for grid, result in zip(grids, maps, strict=True):
                means = rows.windowed(series * rows.taper, grid) if grid.window else series
                whole = ducc0.sht.leg2map(
                    leg=means[:, rows.centres], nthreads=threads.count(), **rings.for_ducc()
                )
                images = whole.reshape(len(whole), grid.rows, -1)[..., : grid.columns]
                result[fields, :, sky] = images.reshape(len(whole), -1)
    return maps


def adjoint(maps: Array, grid: Car, lmax: int) -> Array:
    """Apply the transpose of `synthesis` to T, Q, U maps, and return modes up to `lmax`."""
    maps, rows = np.asarray(maps), _close_rows(grid, lmax)
    modes = np.zeros((len(maps), mode_count(lmax), maps.shape[2]), maps.dtype)
    for sky in range(maps.shape[2]):
        for spin, fields in fields_by_spin(SPINS):
            own = ring_series(maps[fields, :, sky], grid.rings, lmax)
            series = np.zeros((len(own), len(rows.theta), lmax + 1), own.dtype)
            series[:, rows.centres] = own
            series = rows.windowed(series, grid) * rows.taper
            series[:, rows.is_over_a_pole, 1::2] *= -1
            alm = ducc0.sht.leg2alm(leg=series, **rows.for_ducc(spin))
            modes[fields, :, sky] = from_alm(alm, lmax)
    return modes


class _CloseRows(NamedTuple):
    """Evenly spaced rows that resolve a sky up to `lmax`, and reach beyond an image."""

    lmax: int
    theta: Array  # the colatitudes, which may lie outside 0 to pi
    centres: slice  # the rows that are the image's own; its step is the number of rows in a pixel
    taper: Array  # falls to 0 at both ends, which the FFT joins; with shape (row, 1)

    @property
    def is_over_a_pole(self) -> Array:
        """Whether each row lies past a pole, where it is a ring that is turned by 180°."""
        return np.sin(self.theta) < 0

    def for_ducc(self, spin: int) -> dict[str, object]:
        """Return the keywords of ducc0's Legendre transform on these rows."""
        theta = np.abs(np.angle(np.exp(1j * self.theta)))
        return {"theta": theta, "spin": spin, "lmax": self.lmax, "nthreads": threads.count()}

    def windowed(self, series: Array, grid: Car) -> Array:
        """Apply the pixel window to Fourier series of shape (field, row, m), overwriting them."""
        options = {"axis": 1, "overwrite_x": True, "workers": threads.count()}
        series = fft.fft(series, **options)
        series *= grid.window_at(fft.fftfreq(len(self.theta)) * self.centres.step)[:, None]
        series *= grid.window_at(np.arange(self.lmax + 1) / grid.around)
        return fft.ifft(series, **options)


def _close_rows(grid: Car, lmax: int) -> _CloseRows:
    step = int(lmax / grid.pole_to_pole) + 1
    first, span = step * _MARGIN, step * (grid.rows - 1) + 1
    index = np.arange(fft.next_fast_len(span + 2 * first))
    theta = (grid.top + (index - first) / step) * grid.height
    from_the_end = np.minimum(index, index[::-1]) + 0.5
    taper = np.sin(np.pi / 2 * (2 * from_the_end / first).clip(max=1)) ** 2
    return _CloseRows(lmax, theta, slice(first, first + span, step), taper.astype("f4")[:, None])


def folded(spectra: Array, first: int, grid: Car, weight: Array) -> Array:
    """Return the spectra of an isotropic sky that stands for the aliases of the highest multipoles.

    On a flat sky, the wave at the frequencies f + n of the image looks like the wave at f, for each
    pair of integers n. So the image has the extra power

        A(f) = sum over n of W²(f + n) R C(f + n) R',

    where R turns E into B by twice the angle between the two waves. The result is the mean of A
    over the directions of f and over the rows, divided by the mean of W²(f).

    Parameters
    ----------
    spectra : ndarray, shape (l, 3, 3)
        The sky's C_l between T, E and B, with the beam.
    first : int
        Only the multipoles from this one on are used. It must be above `grid.highest_ell`.
    grid : Car
    weight : ndarray, shape (pixel,)
        How much each pixel counts in the mean.

    Returns
    -------
    ndarray, shape (grid.highest_ell + 1, 3, 3)
    """
    shares = np.cumsum(weight.reshape(grid.shape).sum(axis=1) * grid.rings.weight)
    rows = np.searchsorted(shares, shares[-1] * (np.arange(_LATITUDES) + 0.5) / _LATITUDES)
    ells, kernels = _folding(grid, tuple(rows), first, len(spectra) - 1)
    plain, by_cosine, by_square = np.tensordot(kernels, spectra, 1)
    is_polarised = np.array([field.polarised for field in TEB], int)
    quarter_turn = np.array([[0, 0, 0], [0, 0, 1], [0, -1, 0]])  # takes B to E, and E to -B
    at_nodes = np.choose(np.add.outer(is_polarised, is_polarised), [plain, by_cosine, by_square])
    at_nodes += quarter_turn @ (plain - by_square) @ quarter_turn.T
    ell = np.arange(grid.highest_ell + 1)
    result = np.apply_along_axis(lambda values: np.interp(ell, ells, values), 0, at_nodes)
    return result * ((ell >= 2) / grid.mean_window(grid.highest_ell)[0] ** 2)[:, None, None]


@functools.lru_cache(maxsize=4)
def _folding(grid: Car, rows: tuple[int, ...], first: int, last: int) -> tuple[Array, Array]:
    """Return some multipoles, and the share of each C_l from `first` to `last` that folds to them.

    The shares have the shape (3, multipole, l). They are weighted by 1, cos(a) and cos²(a), where a
    is twice the angle by which a wave is turned. They are averaged over the image's `rows`.
    """
    ells = np.linspace(0, grid.highest_ell, min(_ELLS, grid.highest_ell + 1))
    # A wave vector is a complex number. Its real part runs along a column of the image.
    seen = np.outer(ells + 0.5, np.exp(0.5j * np.pi * (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS))
    kernels = np.zeros((3, len(ells) * (last + 1)))
    for width in grid.width * np.sin(grid.theta[list(rows)]).clip(grid.height / 4):
        down, across = (_aliases(side, last + grid.highest_ell) for side in (grid.height, width))
        waves = seen[..., None] + np.add.outer(down, 1j * across).ravel()
        node, direction, _ = used = np.nonzero((first <= abs(waves)) & (abs(waves) < last + 1))
        waves = waves[used]
        window = grid.window_at(waves.real * grid.height / (2 * np.pi))
        window *= grid.window_at(waves.imag * width / (2 * np.pi))
        cosine = np.cos(2 * np.angle(waves / seen[node, direction]))
        places = node * (last + 1) + abs(waves).astype(int)
        kernels += [np.bincount(places, window**2 * cosine**n, kernels.shape[1]) for n in range(3)]
    return ells, kernels.reshape(3, len(ells), -1) / (_DIRECTIONS * len(rows))


def _aliases(side: float, highest: int) -> Array:
    """Return the wave numbers up to `highest` that look constant in pixels of this side."""
    count = int(highest * side / (2 * np.pi))
    return 2 * np.pi / side * np.arange(-count, count + 1)
