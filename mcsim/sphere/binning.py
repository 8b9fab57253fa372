"""Weighted sums over bands of multipoles."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from mcsim.base.arrays import Array
from mcsim.sphere.matrix import BlockMatrix


@dataclass(frozen=True)
class Binning:
    """The matrix W (band, l), whose band b sums l = edges[b] to edges[b + 1] - 1 with `weights`."""

    edges: tuple[int, ...]
    weights: Array  # (l,), up to the last multipole

    @classmethod
    def identity(cls, lmax: int) -> "Binning":
        """Each multipole from 0 as a band of its own."""
        return cls(tuple(range(lmax + 2)), np.ones(lmax + 1))

    def __len__(self) -> int:
        return len(self.edges) - 1

    @property
    def lmax(self) -> int:
        return self.edges[-1] - 1

    @property
    def centres(self) -> Array:
        return (np.add(self.edges[:-1], self.edges[1:]) - 1) / 2

    @property
    def modes(self) -> Array:
        """How many modes of one field each band holds."""
        return np.diff(np.square(self.edges))

    @cached_property
    def matrix(self) -> sparse.csr_array:
        ell = np.arange(self.edges[0], self.edges[-1])
        starts = np.subtract(self.edges, self.edges[0])
        return sparse.csr_array((self.weights[ell], ell, starts), (len(self), self.lmax + 1))

    def modes_of(self, band: int) -> slice:
        """Where a band's modes stand among those of a field."""
        return slice(self.edges[band] ** 2, self.edges[band + 1] ** 2)

    def of_rows(self, matrix: BlockMatrix) -> BlockMatrix:
        """W times each block of a matrix."""
        return matrix.map(lambda block: self.matrix @ block)

    def times(self, factors: Array) -> "Binning":
        """W diag(factors), for factors that reach at least to its last multipole."""
        return replace(self, weights=self.weights * factors[: self.lmax + 1])
