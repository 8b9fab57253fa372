"""Windows and covariances of spectra, by Wick's theorem, from an operator applied to unit modes.

For Gaussian modes p and q with R = <p q'>, let v^c be R applied to a unit mode of multipole l' in
field c, and v^c_a its field a. Then (Camphuis et al. 2022, here with polarisation)

    Cov(p's spectrum ab at l, q's spectrum cd at l')
        = mean over the modes of l' of [cl(v^c_a, v^d_b) + cl(v^d_a, v^c_b)]_l
"""

import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from mcsim import backends
from mcsim.base.arrays import Array
from mcsim.sphere.labels import Field
from mcsim.sphere.matrix import BlockMatrix, Place, Spectra
from mcsim.sphere.modes import mode_count, power

MOST_TASKS = 128
_TASK_GRAIN = 16  # tasks are stored, so their size must not depend on the back end


@dataclass(frozen=True)
class Schedule:
    """Divides `count` vectors into tasks for the ranks, and each task into batches."""

    count: int
    nside: int
    lmax: int  # the band limit of the vectors

    @property
    def width(self) -> int:
        """The number of vectors that are transformed together."""
        return backends.current().batch_width(self.nside, self._per_task)

    @property
    def tasks(self) -> int:
        """The number of tasks."""
        return -(-self.count // self._per_task)

    @property
    def _per_task(self) -> int:
        return _TASK_GRAIN * -(-self.count // (_TASK_GRAIN * MOST_TASKS))

    def empty(self, highest: int, dtype: DTypeLike = float) -> Array:
        """Return zeros (mode, realisation) for a batch of vectors up to multipole `highest`."""
        lmax = min(backends.current().band_limit(self.nside, highest), self.lmax)
        return np.zeros((mode_count(lmax), self.width), dtype)

    def batches(self, task: int) -> Iterator[range]:
        """Yield the numbers of the vectors in each batch of a task."""
        stop = min((task + 1) * self._per_task, self.count)
        for start in range(task * self._per_task, stop, self.width):
            yield range(start, min(start + self.width, stop))


class UnitModes(Schedule):
    """A schedule of unit vectors, with one vector for each mode (l, m) up to `lmax`."""

    def __init__(self, lmax: int, nside: int) -> None:
        super().__init__(mode_count(lmax), nside, lmax)

    def ell(self, batch: range) -> Array:
        """Return the multipole of each mode in a batch."""
        return np.sqrt(batch).astype(int)

    def modes(self, batch: range) -> Array:
        """Return a batch of unit vectors of one field, with shape (mode, realisation)."""
        modes = self.empty(int(self.ell(batch)[-1]))
        modes[batch, range(len(batch))] = 1
        return modes


class Response(NamedTuple):
    """An operator's output modes for a batch of vectors. Fields that are not listed are zero."""

    fields: tuple[Field, ...]
    modes: Array


def products(
    responses: Mapping[Field, Response], rows: Spectra, columns: Spectra
) -> Iterator[tuple[int, Array, Array]]:
    """Yield the terms cl(v^c_a, v^d_b) + cl(v^d_a, v^c_b) of Wick's sum, column by column.

    `responses[c]` is v^c, the operator's output for vectors in field c. Each item holds the index
    of a column cd, the indices of the rows ab that can be nonzero, and their terms with shape (row,
    l, realisation).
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
    """Return the pairs of fields to multiply, the rows that need them, and a summing matrix."""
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
    """Accumulates Wick's sum over one task's unit modes, as a matrix (l, l') for each block."""

    def __init__(
        self, rows: Spectra, columns: Spectra, units: UnitModes, task: int, lmax: int
    ) -> None:
        batches = list(units.batches(task))
        self._spectra, self._units = (rows, columns), units
        self._first, last = units.ell(batches[0])[0], units.ell(batches[-1])[-1]
        self._shape = lmax + 1, last + 1 - self._first
        self._blocks: dict[tuple[int, int], Array] = defaultdict(lambda: np.zeros(self._shape))

    def add(self, batch: range, responses: Mapping[Field, Response], weight: float = 1.0) -> None:
        """Add the terms that follow from the operator's output for one batch of unit modes."""
        ell = self._units.ell(batch)
        share = np.zeros((self._units.width, self._shape[1]))
        share[np.arange(len(ell)), ell - self._first] = weight / (2 * ell + 1)
        for column, rows, terms in products(responses, *self._spectra):
            for row, block in zip(rows.tolist(), terms @ share, strict=True):
                self._blocks[row, column][: len(block)] += block

    def piece(self) -> dict[str, Array]:
        """Return the sums as the result of a task, which `assemble` reads."""
        kept = {place: block for place, block in self._blocks.items() if block.any()}
        arrays = {"first": self._first, "places": list(kept), "sums": list(kept.values())}
        return {name: np.array(values) for name, values in arrays.items()}


def assemble(
    rows: Spectra, columns: Spectra, pieces: Iterable[dict[str, Array]], lmax: int, probed_lmax: int
) -> BlockMatrix:
    """Join the sums of all tasks into one matrix, with rows (ab, l) and columns (cd, l')."""
    shape = lmax + 1, probed_lmax + 1
    blocks: dict[Place, Array] = defaultdict(lambda: np.zeros(shape))
    for piece in pieces:
        first = int(piece["first"])
        for (row, column), sums in zip(piece["places"].tolist(), piece["sums"], strict=True):
            blocks[rows[row], columns[column]][:, first : first + sums.shape[1]] += sums
    return BlockMatrix(rows, columns, shape, dict(blocks))


def mirrored(upper: BlockMatrix) -> BlockMatrix:
    """Return the whole of a symmetric matrix, given its entries with l <= l'."""
    half = upper.map(lambda block: np.triu(block, 1) + np.diag(block.diagonal() / 2))
    return half + half.T
