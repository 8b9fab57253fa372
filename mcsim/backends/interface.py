"""What a back end must be able to do."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import sparray

from mcsim.base.arrays import Array
from mcsim.base.progress import Progress

Key = tuple[int, int]  # the two 32-bit words that select a random stream
SPINS = (0, 2)  # of T, and of the pair (Q, U)
Entries = Mapping[tuple[int, int], Array]  # the factor at each position, by row and column


def lmax_of(modes: Array) -> int:
    """The band limit of a batch of modes."""
    return math.isqrt(modes.shape[1]) - 1


@dataclass(frozen=True)
class Recipe:
    """A batch of T, Q, U maps that is never held whole: Y sum(L g) + sigma n, for deviates g, n."""

    nside: int
    indices: range  # of the realisations
    dtype: np.dtype
    signal: Sequence[tuple[Sequence[Key], Array]]  # each term's keys of g, and L (l, field, field)
    sigma: Array | None  # (field, pixel)
    noise_key: Key
    progress: Progress  # a batch may take minutes


class Backend(Protocol):
    """Operations on batches, which have the axes (field, position, realisation).

    A position is a HEALPix RING pixel or a real harmonic mode (see `mcsim.sphere.modes`). Any
    numpy array of that shape is a batch too. A result has the precision of the batch that it
    comes from.

    Callers may read, slice and do arithmetic on the batches that they get, but never write into
    them. An argument called `spent` is used up: the back end may put the result in its memory,
    so the caller must go on with the result alone. An array that serves every batch should be
    read-only, so that a device may keep its copy.
    """

    def accelerator(self) -> str | None:
        """The kind of device that holds its batches; None if they are in the host's memory."""

    def batch_width(self, nside: int, waiting: int | None = None) -> int:
        """How many realisations it prefers to take together, if no more than `waiting` are left."""

    def band_limit(self, nside: int, lmax: int) -> int:
        """The band limit from `lmax` up that it prefers, for work whose own keeps changing."""

    def recipe_width(self, nside: int) -> int | None:
        """How many realisations it takes together as a `Recipe`; None if whole maps do as well."""

    def stack(self, fields: Array | Sequence[Array | None], dtype: DTypeLike) -> Array:
        """A new batch of these fields (position, realisation). None stands for zeros."""

    def synthesis(
        self, modes: Array, nside: int, spins: Sequence[int], weight: Array | None
    ) -> Array:
        """The maps w Y a, where Y is the spherical harmonics at the centres of the pixels.

        Each spin in turn takes one field if it is 0, and two otherwise. The weight is one map, or
        one for each spin.
        """

    def adjoint(self, maps: Array, lmax: int, spins: Sequence[int], weight: Array | None) -> Array:
        """The modes Y' w x, which is the exact transpose of `synthesis`."""

    def adjoint_of_recipe(self, recipe: Recipe, lmax: int, weight: Array) -> Array:
        """The T, E, B modes Y' w x, up to an `lmax` that is at most the signal's."""

    def normals(self, keys: Sequence[Key], indices: range, count: int, dtype: DTypeLike) -> Array:
        """The first `count` unit normal deviates of these realisations, with a field per key."""

    def add_normals(self, spent: Array, sigma: Array, key: Key, indices: range) -> Array:
        """The batch plus sigma (field, position) times deviates of one stream, field by field."""

    def mix(self, matrices: Array, spent: Array) -> Array:
        """The fields of every mode, multiplied by the matrix (l, field, field) of its multipole."""

    def power(self, first: Array, second: Array, pairs: Sequence[tuple[int, int]]) -> Array:
        """The means over m of first[a] second[b], as doubles (pair (a, b), l, realisation)."""

    def inner(self, first: Array, second: Array) -> Array:
        """The sum of first x second over fields and positions, as a double per realisation."""

    def add(self, spent: Array, fields: Array | Sequence[Array | None]) -> Array:
        """The batch plus these fields, in the batch's precision. None stands for zeros."""

    def pointwise(self, entries: Entries, batch: Array, spent: Array | None = None) -> Array:
        """Add entries[row, column] x batch[column] to each row of `spent`, or of zeros.

        The products are added in the order of the entries.
        """

    def cut_rings(self, spent: Array, orders: int, weight: Array) -> Array:
        """The maps w R w x, where R takes from each ring its Fourier modes with |m| < `orders`."""

    def multiply(self, matrix: Array, columns: Array, rows: int | None = None) -> Array:
        """The first `rows` of a large dense matrix times (position, realisation), as doubles."""

    def multiply_transposed(self, matrix: Array, columns: Array) -> Array:
        """The same with the transpose of its first rows, as many as `columns` has."""

    def multiply_sparse(self, matrix: sparray, columns: Array) -> Array:
        """The same with a sparse matrix, which must not change."""

    def invert(self, spent: Array, progress: Progress) -> Array:
        """The inverse of a positive definite matrix, of which only the lower triangle is read.

        This is set-up, so the result is a numpy array that the caller owns and may write into.
        """

    def release(self) -> None:
        """Hand back any memory that is held for reuse, between stages of different sizes."""
