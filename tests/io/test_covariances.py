import numpy as np
import pytest
from numpy.testing import assert_allclose
from refusals import refused

from mcsim.io.matrices import read_covariance
from mcsim.io.source import Source

# Variances span many decades, as those of TT and BB do.
MATRIX = np.cov(np.random.default_rng(2).normal(size=(6, 40)) * np.logspace(3, -6, 6)[:, None])


def test_every_layout_gives_the_same_matrix(tmp_path):
    np.save(tmp_path / "flat.npy", MATRIX)
    np.save(tmp_path / "blocks.npy", MATRIX.reshape(2, 3, 2, 3))
    np.savetxt(tmp_path / "flat.csv", MATRIX, delimiter=",", header="From 40 simulations")
    for path in tmp_path.iterdir():
        assert_allclose(read_covariance(Source(str(path)), 2, 3).values, MATRIX.reshape(2, 3, 2, 3))


def changed(row, column, value):
    matrix = MATRIX.copy()
    matrix[row, column] = value
    return matrix


@pytest.mark.parametrize(
    ("matrix", "notice"),
    [
        (MATRIX.reshape(3, 2, 3, 2), ["wrong shape", "(2, 3, 2, 3) or (6, 6)"]),
        (changed(1, 2, np.nan), ["not finite", "[1, 2]"]),
        (changed(4, 5, 0), ["not symmetric", "[4, 5]"]),
        (changed(3, 3, -1), ["not a covariance", "row 3"]),
        (MATRIX.astype(complex), ["wrong type", "complex"]),
    ],
)
def test_refusals(tmp_path, matrix, notice):
    np.save(path := tmp_path / "covariance.npy", matrix)
    with refused(*notice):
        read_covariance(Source(str(path)), 2, 3)
