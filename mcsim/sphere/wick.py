"""Band-power windows and covariances of power spectra, summed mode by mode with Wick's theorem.

Let p and q be vectors of Gaussian harmonic modes, with the covariance R = <p q'>. Take a vector
that is 1 in one mode (l', m) of field c, and 0 elsewhere. Let v^c be R times that vector, and let
v^c_a be field a of the result. With cl for a cross-spectrum,

    Cov(p's spectrum ab at l, q's spectrum cd at l')
        = mean over the modes of l' of [cl(v^c_a, v^d_b) + cl(v^d_a, v^c_b)]_l

This is the formula of Camphuis et al. (2022), with polarisation.
"""

import functools
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from mcsim import backends
from mcsim.backends import sizes
from mcsim.base.arrays import Array, Arrays
from mcsim.grids.grid import Grid
from mcsim.sphere.labels import Field
from mcsim.sphere.matrix import BlockMatrix, SomeColumns, Spectra
from mcsim.sphere.modes import mode_count, power

_TASK_GRAIN = 16  # the vectors in a batch on the CPU
_MOST_SMALL_TASKS = 128
_PIXELS_OF_A_TASK = 2**19  # batches with this many pixels in all take about a second


def vectors_worth_a_file(grid: Grid, lmax: int) -> int:
    """Return the whole batches of vectors whose transforms take about a second, in vectors."""
    return _TASK_GRAIN * max(_PIXELS_OF_A_TASK // max(grid.pixels, mode_count(lmax)), 1)


def batches_in_a_task(batches: int, grid: Grid, lmax: int) -> int:
    """Return how many of some `batches` of vectors on a grid go into one task for an MPI rank.

    Each task leaves a file. So there are many tasks only if each takes a second or more.
    """
    most = vectors_worth_a_file(grid, lmax) // _TASK_GRAIN
    return min(max(-(-batches // _MOST_SMALL_TASKS), 1), most)


@dataclass(frozen=True)
class Schedule:
    """A plan that divides the work on `count` vectors of harmonic modes among the MPI ranks.

    The work is divided into tasks, and each task into batches of vectors that are transformed
    together.
    """

    count: int
    grid: Grid
    lmax: int  # the band limit of the vectors
    within_rings: bool = field(default=False, kw_only=True)  # as in `Backend.batch_width`

    @property
    def width(self) -> int:
        """The number of vectors that are transformed together."""
        return backends.current().batch_width(
            self.grid, self.lmax, self._per_task, self.within_rings
        )

    @property
    def tasks(self) -> int:
        """The number of independent tasks, which are divided among the MPI ranks."""
        return -(-self.count // self._per_task)

    @property
    def _per_task(self) -> int:
        grid, lmax = self.grid, self.lmax
        is_fine = sizes.is_fine(grid.pixels, lmax)
        if is_fine and backends.current().batch_width(grid, lmax, None, self.within_rings) == 1:
            return 1
        return _TASK_GRAIN * batches_in_a_task(-(-self.count // _TASK_GRAIN), grid, lmax)

    def empty(self, highest: int, dtype: DTypeLike = float) -> Array:
        """Return an array of zeros, of shape (mode, vector), to hold one batch of vectors.

        It has room for the modes up to at least the multipole `highest`.
        """
        lmax = min(backends.current().band_limit(self.grid, highest), self.lmax)
        return np.zeros((mode_count(lmax), self.width), dtype)

    def vectors_of(self, task: int) -> range:
        """Return the indices of one task's vectors."""
        return range(task * self._per_task, min((task + 1) * self._per_task, self.count))

    def batches(self, task: int) -> list[range]:
        """Return the indices of one task's vectors, in groups that are transformed together."""
        vectors, width = self.vectors_of(task), self.width
        return [vectors[start : start + width] for start in range(0, len(vectors), width)]


class UnitModes(Schedule):
    """The unit vectors of all harmonic modes up to `lmax`, arranged for parallel work.

    A unit vector is 1 in one mode (l, m) and 0 in the others. The vectors are divided into tasks
    for the MPI ranks. Each task is divided into batches of vectors that are transformed together.
    """

    def __init__(self, lmax: int, grid: Grid) -> None:
        super().__init__(mode_count(lmax), grid, lmax)

    def ell(self, batch: range) -> Array:
        """Return the multipole l of each harmonic mode whose index is in `batch`."""
        return np.sqrt(batch).astype(int)

    def modes(self, batch: range) -> Array:
        """Return the unit vectors of the modes numbered in `batch`, as the columns of an array."""
        modes = self.empty(int(self.ell(batch)[-1]))
        modes[batch, range(len(batch))] = 1
        return modes


class Response(NamedTuple):
    """The harmonic modes that result from applying a linear operator to several vectors.

    Only the listed fields (T, E or B) are stored. The other fields are zero.
    """

    fields: tuple[Field, ...]
    modes: Array


def products(
    responses: Mapping[Field, Response], rows: Spectra, columns: Spectra
) -> Iterator[tuple[int, Array, Array]]:
    """Yield the terms of Wick's theorem for the covariance between pairs of power spectra.

    Let v^c = `responses[c]` be the modes that a linear operator gives for input vectors in field c.
    Let v^c_a be field a of those modes, and let cl be a cross-spectrum. For a spectrum ab in `rows`
    and a spectrum cd in `columns`, the term is

        cl(v^c_a, v^d_b) + cl(v^d_a, v^c_b).

    Each item is (index of a column, indices of the rows that can be nonzero, terms). The terms have
    the shape (row, l, input vector).
    """
    for number, (c, d) in enumerate(columns):
        if c in responses and d in responses:
            first, second = responses[c], responses[d]
            pairs, nonzero_rows, adding = _pairing(first.fields, second.fields, rows, c == d)
            if pairs:
                spectra = power(first.modes, second.modes, pairs)
                terms = adding @ spectra.reshape(len(pairs), -1)
                yield number, nonzero_rows, terms.reshape(-1, *spectra.shape[1:])


@functools.lru_cache(maxsize=1024)
def _pairing(
    first: tuple[Field, ...], second: tuple[Field, ...], rows: Spectra, same: bool
) -> tuple[list[tuple[int, int]], Array, sparse.csr_array]:
    """List the cross-spectra that Wick's theorem needs between two arrays of modes.

    `first` and `second` name the fields in the two arrays. A spectrum ab in `rows` needs field a of
    the first array with field b of the second, and also b with a. Set `same` if the two arrays are
    the same, so that no cross-spectrum is computed twice.

    Returns the pairs (index in `first`, index in `second`), the indices of the rows that need any
    pair, and a sparse matrix that adds the pairs' cross-spectra into those rows.
    """
    entries = [
        (row, (min(pair), max(pair)) if same else pair)
        for row, (a, b) in enumerate(rows)
        for x, y in [(a, b), (b, a)]
        if x in first and y in second
        for pair in [(first.index(x), second.index(y))]
    ]
    pairs = {pair: number for number, pair in enumerate(sorted({pair for _, pair in entries}))}
    nonzero_rows, places = np.unique(
        np.array([row for row, _ in entries], int), return_inverse=True
    )
    where = places, np.array([pairs[pair] for _, pair in entries], int)
    adding = sparse.csr_array((np.ones(len(entries)), where), (len(nonzero_rows), len(pairs)))
    return list(pairs), nonzero_rows, adding


class Sums:
    """One parallel task's part of a covariance or window matrix over (l, l').

    The task covers some of the modes (l', m). For each, the caller applies a linear operator to a
    sky that has only that mode, and passes the result to `add`. The operator comes from the
    estimator's weighting or from the covariance of its modes. This class sums the products of those
    results, as Wick's theorem requires.
    """

    def __init__(
        self, rows: Spectra, columns: Spectra, units: UnitModes, task: int, lmax: int
    ) -> None:
        self._spectra, self._units = (rows, columns), units
        self._ells = np.unique(units.ell(units.vectors_of(task)))
        self._shape = lmax + 1, len(self._ells)
        self._blocks: dict[tuple[int, int], Array] = defaultdict(lambda: np.zeros(self._shape))

    def add(self, batch: range, responses: Mapping[Field, Response], weight: float = 1.0) -> None:
        """Add the terms of Wick's theorem for the modes numbered in `batch`, times `weight`.

        For each of those modes, take a sky that is 1 in that mode of field c, and 0 elsewhere.
        `responses[c]` holds the output of the linear operator for those skies.
        """
        ell = self._units.ell(batch)
        share = np.zeros((self._units.width, self._shape[1]))
        share[np.arange(len(ell)), ell - self._ells[0]] = weight / (2 * ell + 1)
        for column, rows, terms in products(responses, *self._spectra):
            for row, block in zip(rows.tolist(), terms @ share, strict=True):
                self._blocks[row, column][: len(block)] += block

    def piece(self) -> Arrays:
        """Return the columns of the matrix that this task has summed, as a dict of arrays.

        `from_columns` joins the results of all the tasks into the whole matrix.
        """
        rows, columns = self._spectra
        kept = {(rows[i], columns[j]): sums for (i, j), sums in self._blocks.items() if sums.any()}
        return SomeColumns(self._ells, BlockMatrix(rows, columns, self._shape, kept)).piece()
