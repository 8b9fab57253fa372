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
_TASK_GRAIN = 16  # the tasks are stored, so their bounds must not follow the back end's width


@dataclass(frozen=True)
class Schedule:
    """Some numbered vectors, cut into tasks and into batches for the maps of a grid."""

    count: int
    nside: int
    lmax: int  # of the vectors

    @property
    def width(self) -> int:
        return backends.current().batch_width(self.nside, self._per_task)

    @property
    def tasks(self) -> int:
        return -(-self.count // self._per_task)

    @property
    def _per_task(self) -> int:
        return _TASK_GRAIN * -(-self.count // (_TASK_GRAIN * MOST_TASKS))

    def empty(self, highest: int, dtype: DTypeLike = float) -> Array:
        """One field of zeros (mode, realisation), for vectors that reach this multipole."""
        lmax = min(backends.current().band_limit(self.nside, highest), self.lmax)
        return np.zeros((mode_count(lmax), self.width), dtype)

    def batches(self, task: int) -> Iterator[range]:
        stop = min((task + 1) * self._per_task, self.count)
        for start in range(task * self._per_task, stop, self.width):
            yield range(start, min(start + self.width, stop))


class UnitModes(Schedule):
    """Every mode up to a multipole, as a vector of its own."""

    def __init__(self, lmax: int, nside: int) -> None:
        super().__init__(mode_count(lmax), nside, lmax)

    def ell(self, batch: range) -> Array:
        """The multipole of each mode."""
        return np.sqrt(batch).astype(int)

    def modes(self, batch: range) -> Array:
        """One field (mode, realisation), with one of these modes in each realisation."""
        modes = self.empty(int(self.ell(batch)[-1]))
        modes[batch, range(len(batch))] = 1
        return modes


class Response(NamedTuple):
    """An operator's output for a batch. It is zero in any field that it does not hold."""

    fields: tuple[Field, ...]
    modes: Array


def products(
    responses: Mapping[Field, Response], rows: Spectra, columns: Spectra
) -> Iterator[tuple[int, Array, Array]]:
    """The terms cl(v^c_a, v^d_b) + cl(v^d_a, v^c_b), where `responses` holds v^c for some fields c.

    For each column cd it gives its number, the numbers of those rows ab that can have a term, and
    their terms (row, l, realisation).
    """
    for number, (c, d) in enumerate(columns):
        if c in responses and d in responses:
            first, second = responses[c], responses[d]
            pairs, live, adding = _pairing(first.fields, second.fields, rows, c == d)
            if pairs:
                found = power(first.modes, second.modes, pairs)
                terms = adding @ found.reshape(len(pairs), -1)
                yield number, live, terms.reshape(-1, *found.shape[1:])


@functools.lru_cache(maxsize=1024)
def _pairing(
    first: tuple[Field, ...], second: tuple[Field, ...], rows: Spectra, same: bool
) -> tuple[list[tuple[int, int]], Array, sparse.csr_array]:
    """The pairs of fields to multiply, the rows that they enter, and the matrix that adds them."""
    entries = [
        (row, (min(pair), max(pair)) if same else pair)
        for row, (a, b) in enumerate(rows)
        for x, y in [(a, b), (b, a)]
        if x in first and y in second
        for pair in [(first.index(x), second.index(y))]
    ]
    pairs = {pair: number for number, pair in enumerate(sorted({pair for _, pair in entries}))}
    live, places = np.unique(np.array([row for row, _ in entries], int), return_inverse=True)
    where = places, np.array([pairs[pair] for _, pair in entries], int)
    adding = sparse.csr_array((np.ones(len(entries)), where), (len(live), len(pairs)))
    return list(pairs), live, adding


class Sums:
    """The sums over the unit modes of one task, as a matrix (l, l') for each row and column."""

    def __init__(
        self, rows: Spectra, columns: Spectra, units: UnitModes, task: int, lmax: int
    ) -> None:
        batches = list(units.batches(task))
        self._spectra, self._units = (rows, columns), units
        self._first, last = units.ell(batches[0])[0], units.ell(batches[-1])[-1]
        self._shape = lmax + 1, last + 1 - self._first
        self._blocks: dict[tuple[int, int], Array] = defaultdict(lambda: np.zeros(self._shape))

    def add(self, batch: range, responses: Mapping[Field, Response], weight: float = 1.0) -> None:
        """Take in the operator's output for a batch, as `products` does."""
        ell = self._units.ell(batch)
        share = np.zeros((self._units.width, self._shape[1]))
        share[np.arange(len(ell)), ell - self._first] = weight / (2 * ell + 1)
        for column, rows, terms in products(responses, *self._spectra):
            for row, block in zip(rows.tolist(), terms @ share, strict=True):
                self._blocks[row, column][: len(block)] += block

    def piece(self) -> dict[str, Array]:
        """The sums as named arrays, for `assemble`."""
        kept = {place: block for place, block in self._blocks.items() if block.any()}
        arrays = {"first": self._first, "places": list(kept), "sums": list(kept.values())}
        return {name: np.array(values) for name, values in arrays.items()}


def assemble(
    rows: Spectra, columns: Spectra, pieces: Iterable[dict[str, Array]], lmax: int, probed_lmax: int
) -> BlockMatrix:
    """The tasks' sums as one matrix, with rows (ab, l) and columns (cd, l')."""
    shape = lmax + 1, probed_lmax + 1
    blocks: dict[Place, Array] = defaultdict(lambda: np.zeros(shape))
    for piece in pieces:
        first = int(piece["first"])
        for (row, column), sums in zip(piece["places"].tolist(), piece["sums"], strict=True):
            blocks[rows[row], columns[column]][:, first : first + sums.shape[1]] += sums
    return BlockMatrix(rows, columns, shape, dict(blocks))


def mirrored(upper: BlockMatrix) -> BlockMatrix:
    """The symmetric matrix of which `upper` holds the entries with l <= l'."""
    half = upper.map(lambda block: np.triu(block, 1) + np.diag(block.diagonal() / 2))
    return half + half.T
