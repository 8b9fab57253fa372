"""Real CAR maps that pixell makes: skies on a much finer grid, averaged in blocks."""

from dataclasses import replace

import healpy as hp
import numpy as np
from pixell import curvedsky, enmap


def geometry(grid, parts=1):
    """The shape and WCS of a grid in mcsim's order, with each pixel cut into parts x parts."""
    width, height = np.degrees([grid.width, grid.height]) / parts
    dec, ra = 90 - np.degrees(grid.height * (grid.top - 0.5)), 360 * (grid.left - 0.5) / grid.around
    # pixell wants the reference point near the middle of the image.
    middle = grid.columns * parts / 2
    wcs = enmap.wcsutils.WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---CAR", "DEC--CAR"], [width, -height]
    wcs.wcs.crval, wcs.wcs.crpix = [ra + middle * width, 0], [middle + 0.5, dec / height + 0.5]
    return (3, grid.rows * parts, grid.columns * parts), wcs


def at_points(alm, grid, parts=1):
    """A sky's values at parts x parts points in each pixel, as (Stokes, row, column)."""
    return curvedsky.alm2map(alm, enmap.zeros(*geometry(grid, parts)))


def block_means(alm, grid, parts):
    """The mean of a sky over each pixel, from parts x parts smaller pixels.

    The small pixels get their own window by an FFT, in a margin that is then cut off.
    """
    down, across = int(grid.top > 2), int(grid.columns < grid.around)
    wider = replace(grid, rows=grid.rows + 2 * down, top=grid.top - down)
    wider = replace(wider, columns=grid.columns + 2 * across, left=grid.left - across)
    means = enmap.downgrade(enmap.apply_window(at_points(alm, wider, parts)), parts)
    return np.array(means[:, down : down + grid.rows, across : across + grid.columns])


def real_and_ideal(spectra, grid, lmax, parts, seed):
    """One sky's ideal map, and its real maps below and above lmax, in the user's order.

    `spectra` holds TT, EE, BB and TE with the beam.
    """
    np.random.seed(seed)  # noqa: NPY002 (healpy draws from numpy's global generator)
    alm = hp.synalm(spectra, new=True)
    last = spectra.shape[1] - 1
    low = np.array([hp.resize_alm(field, last, last, lmax, lmax) for field in alm])
    alm[:, hp.Alm.getlm(last)[0] <= lmax] = 0
    maps = [enmap.apply_window(at_points(low, grid))]
    maps += [block_means(part, grid, parts) for part in (low, alm)]
    return grid.shaped(np.array(maps).reshape(3, 3, -1))
