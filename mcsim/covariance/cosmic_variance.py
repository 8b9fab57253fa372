"""The covariance of the spectra of a full Gaussian sky."""

from collections.abc import Iterator

from mcsim.base.arrays import Array
from mcsim.sphere.labels import Fields
from mcsim.sphere.matrix import BlockMatrix, Place
from mcsim.sphere.modes import multiplicity


def cosmic_variance(
    first: BlockMatrix, second: BlockMatrix, theory: Array, fields: Fields
) -> BlockMatrix:
    """Return the cosmic-variance covariance between two sets of band powers.

    Each set is a matrix of band windows, `first` or `second`, applied to the spectra of a full sky.
    Knox's formula gives Cov(ab, cd) = (C_ac C_bd + C_ad C_bc) / (2l + 1) at each l, where C is
    `theory`, with shape (spectrum, l).

    For fixed full-sky spectra, the mean of a quadratic estimator is its windows times those
    spectra. So the result is also the exact covariance of such an estimator with the `input`
    estimator.
    """
    modes, row_of = multiplicity(theory.shape[1] - 1), fields.row
    columns = sorted({column for _, column in second.blocks})

    def terms() -> Iterator[tuple[Place, Array]]:
        for (row, (a, b)), block in first.blocks.items():
            for column in columns:
                c, d = column
                variance = (
                    theory[row_of(a, c)] * theory[row_of(b, d)]
                    + theory[row_of(a, d)] * theory[row_of(b, c)]
                )
                if variance.any():
                    yield (row, column), block * variance / modes

    return BlockMatrix.summed(first.rows, fields.spectra, first.shape, terms()) @ second.T
