"""The error that random probes leave in the sigma of each band.

The probes of different multipoles are independent. So the variance V_b of a band is a sum of
independent terms, one for each multipole that is probed, and two independent estimates give

    the square of its error = sum over l of ((first term_l - second term_l) / 2)².
"""

import numpy as np

from mcsim.arrays import Array
from mcsim.sphere.matrix import BlockMatrix
from mcsim.sphere.modes import multiplicity

_FEWEST_MULTIPOLES = 12  # an error that is measured on fewer is too uncertain


def of_bands(
    decoupling: BlockMatrix, one: BlockMatrix, other: BlockMatrix, variance: Array
) -> Array:
    """The relative error (spectrum, band) of sigma in the mean of two covariances of spectra."""
    scale = np.divide(0.5, variance, out=np.zeros_like(variance), where=variance > 0) ** 2
    squares = scale * _squared_terms(decoupling, one * 0.5 + other * -0.5).sum(axis=2)
    # A probe averages over the modes of its multipole, so low multipoles are the noisiest.
    per_mode = 1 / multiplicity(decoupling.shape[1] - 1)
    sizes = scale * (_squared_terms(decoupling, one * 0.5 + other * 0.5) @ per_mode)

    # A band that rests on a few multipoles may seem exact by chance. So it is given at least the
    # relative error per term that the bands around it have.
    bands, multipoles = decoupling.shape
    reach = max(int(np.ceil((_FEWEST_MULTIPOLES * bands / multipoles - 1) / 2)), 1)
    near = np.abs(np.subtract.outer(np.arange(bands), np.arange(bands))) <= reach
    per_term = np.divide(squares, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    return np.sqrt(np.maximum(squares, sizes * (per_term @ near) / near.sum(axis=0)))


def _squared_terms(decoupling: BlockMatrix, matrix: BlockMatrix) -> Array:
    """The squares (spectrum, band, l) of what each l adds to the diagonal of D matrix D'."""
    # An entry off the diagonal comes from the probes of its higher multipole, and counts twice.
    spread = decoupling @ matrix.map(lambda block: np.triu(block) + np.triu(block, 1))
    terms = np.zeros((len(decoupling.rows), *decoupling.shape))
    for (row, column), block in decoupling.blocks.items():
        terms[decoupling.rows.index(row)] += block * spread.blocks.get((row, column), 0)
    return terms**2
