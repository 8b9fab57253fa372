"""The error that random probes leave in the sigma of each band.

The probes of different multipoles are independent. So the variance V_b of a band is a sum of
independent terms, one for each multipole that is probed, and two independent estimates give

    the square of its error = sum over l of ((first term_l - second term_l) / 2)².
"""

import numpy as np

from mcsim.arrays import Array
from mcsim.sphere.matrix import BlockMatrix

_FEWEST_MULTIPOLES = 12  # an error that is measured on fewer is too uncertain


def of_bands(
    decoupling: BlockMatrix, one: BlockMatrix, other: BlockMatrix, variance: Array
) -> Array:
    """The relative error (spectrum, band) of sigma in the mean of two covariances of spectra."""
    difference = one * 0.5 + other * -0.5
    # An entry off the diagonal comes from the probes of its higher multipole, and counts twice.
    spread = decoupling @ difference.map(lambda block: np.triu(block) + np.triu(block, 1))
    terms = np.zeros((*variance.shape, decoupling.shape[1]))
    for (row, column), block in decoupling.blocks.items():
        terms[decoupling.rows.index(row)] += block * spread.blocks.get((row, column), 0)
    error = np.sqrt(np.sum(terms**2, axis=2))
    squares = np.divide(error, 2 * variance, out=np.zeros_like(error), where=variance > 0) ** 2

    bands, multipoles = decoupling.shape
    reach = int(np.ceil((_FEWEST_MULTIPOLES * bands / multipoles - 1) / 2))
    near = np.abs(np.subtract.outer(np.arange(bands), np.arange(bands))) <= reach
    return np.sqrt(np.maximum(squares, squares @ near / near.sum(axis=0)))
