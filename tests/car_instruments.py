"""Channels on small CAR grids, and the same grids in pixell, for the tests of the instrument."""

import numpy as np

import mcsim


def channel_of(car, lmax=6, **keys):
    return mcsim.Observation(car=car, lmax=lmax, **keys)._experiment.model.first


def geometry_of(grid):
    """pixell's shape and wcs, with declination rising and RA falling."""
    from pixell import wcsutils

    width, height = np.degrees([grid.width, grid.height])
    wcs = wcsutils.WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.cdelt = ["RA---CAR", "DEC--CAR"], [-width, height]
    middle = (grid.columns - 1) / 2
    wcs.wcs.crval = [(grid.left + middle) * width % 360, 0]
    wcs.wcs.crpix = [middle + 1, grid.top + grid.rows - grid.pole_to_pole / 2]
    return grid.shape, wcs


def random_maps(grid, seed=0, width=1):
    return np.random.default_rng(seed).normal(size=(3, grid.pixels, width))
