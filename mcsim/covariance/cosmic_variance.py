"""The covariance of the spectra of a full Gaussian sky."""

import numpy as np

from mcsim.base.arrays import Array
from mcsim.sphere.labels import Fields
from mcsim.sphere.matrix import BlockMatrix
from mcsim.sphere.modes import multiplicity


def cosmic_variance(
    first: BlockMatrix, second: BlockMatrix, theory: Array, fields: Fields
) -> BlockMatrix:
    """The covariance between two sets of windows on the sky's own spectra, by Knox's formula.

    Cov(ab, cd) = (C_ac C_bd + C_ad C_bc) / (2l + 1) at each l. Given the sky's own spectra, the
    mean of a quadratic estimator is its windows times them. So this is also its exact covariance
    with the `input` estimator.
    """
    modes, row_of = multiplicity(theory.shape[1] - 1), fields.row
    read = sorted({column for _, column in second.blocks})
    weighted = (
        ((row, other), block * variance / modes)
        for (row, (a, b)), block in first.blocks.items()
        for other in read
        for c, d in [other]
        if np.any(
            variance := theory[row_of(a, c)] * theory[row_of(b, d)]
            + theory[row_of(a, d)] * theory[row_of(b, c)]
        )
    )
    return BlockMatrix.summed(first.rows, fields.spectra, first.shape, weighted) @ second.T
