"""Reads a campaign's samples, which are the band powers of its skies, straight from its blocks."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mcsim.base.arrays import Array
from mcsim.estimators.combination import combine
from mcsim.sphere.matrix import BlockMatrix
from mcsim.store.finished import Finished

_CHUNK_BYTES = 1 << 23
_FEWEST_ROWS = 256  # for a matrix product to be efficient


@dataclass(frozen=True)
class Hybrids:
    """The weights with which each hybrid estimator combines other estimators' band powers."""

    weights: Mapping[str, Mapping[str, BlockMatrix]]  # by the hybrid's name, then the input's

    def formed(self, name: str, rows: Mapping[str, Array], width: int) -> Array:
        """Return the band powers of the hybrid `name`, from those of its inputs in `rows`.

        Each array has the shape (sky, spectra x bands). The arrays are padded to `width` skies
        during the matrix products, so that the rounding does not depend on the number of skies.
        """
        powers = {}
        for source, weights in self.weights[name].items():
            count, length = rows[source].shape
            padded = np.zeros((length, width))
            padded[:, :count] = rows[source].T
            powers[source] = padded.reshape(len(weights.columns), -1, width)
        return combine(self.weights[name], powers).reshape(-1, width).T[:count]

    def complete(self, rows: Mapping[str, Array], width: int) -> dict[str, Array]:
        """Return a copy of `rows` that also holds the band powers of each hybrid estimator."""
        rows = dict(rows)
        for name in self.weights:  # a hybrid comes after the estimators that it combines
            rows[name] = self.formed(name, rows, width)
        return rows


@dataclass(frozen=True)
class StoredSamples:
    """The samples of some estimators, as a table with one row for each finished sky.

    The rows are those of the blocks that start at the realisations `firsts`, in that order. The
    table uses the first `counts` realisations of each block. A hybrid has no blocks of its own, so
    its rows are formed whenever they are read.
    """

    finished: Finished
    firsts: Array
    counts: Array
    block_size: int
    shapes: Mapping[str, tuple[int, ...]]  # of one sky's band powers, by estimator
    hybrids: Hybrids

    def __len__(self) -> int:
        return int(self._starts[-1])

    @cached_property
    def _starts(self) -> Array:
        """The row at which each block starts, and then the number of rows."""
        return np.concatenate([[0], self.counts.cumsum()])

    @property
    def nbytes(self) -> int:
        return 8 * len(self) * sum(map(math.prod, self.shapes.values()))

    @property
    def index(self) -> Array:
        """The realisation number of every row."""
        return np.arange(len(self)) + np.repeat(self.firsts - self._starts[:-1], self.counts)

    def realisations(self, rows: Array) -> Array:
        """Return the realisation numbers of some rows."""
        blocks = self._blocks_of(rows)
        return self.firsts[blocks] + rows - self._starts[blocks]

    def read(self, name: str, rows: Array) -> Array:
        """Return some rows of the estimator `name`, with the shape (row, spectra x bands)."""
        values, blocks = np.empty((len(rows), math.prod(self.shapes[name]))), self._blocks_of(rows)
        within = rows - self._starts[blocks]
        # Consecutive rows of the same block share one reading.
        edges = np.flatnonzero(np.diff(blocks, prepend=-1, append=-1))
        runs = itertools.pairwise(edges.tolist())
        for (start, stop), block in zip(runs, self._blocks(name, blocks[edges[:-1]]), strict=True):
            block.take(within[start:stop], axis=0, out=values[start:stop], mode="clip")
        return values

    def chunks(self, name: str, rows: range) -> Iterator[Array]:
        """Divide `rows` into arrays of row numbers, each for a few megabytes of an estimator."""
        fitting = max(_CHUNK_BYTES // (8 * math.prod(self.shapes[name])), _FEWEST_ROWS)
        step = max(fitting // self.block_size, 1) * self.block_size
        for start in range(rows.start // step * step, rows.stop if rows else 0, step):
            yield np.arange(max(start, rows.start), min(start + step, rows.stop))

    def _blocks_of(self, rows: Array) -> Array:
        return np.searchsorted(self._starts, rows, "right") - 1

    def _blocks(self, name: str, blocks: Array) -> Iterator[Array]:
        if sources := self.hybrids.weights.get(name):
            for inputs in zip(*(self._blocks(source, blocks) for source in sources), strict=True):
                yield self.hybrids.formed(
                    name, dict(zip(sources, inputs, strict=True)), self.block_size
                )
        else:
            stored = self.finished.rows(name, self.firsts[blocks], math.prod(self.shapes[name]))
            for rows, count in zip(stored, self.counts[blocks].tolist(), strict=True):
                yield rows[:count]


@dataclass(frozen=True)
class SamplesInBlocks:
    """One estimator's samples, which can be sliced like an array (sky, spectrum, band)."""

    stored: StoredSamples
    name: str

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.stored), *self.stored.shapes[self.name]

    def __getitem__(self, index: Any) -> Array:
        rows, *within = index if isinstance(index, tuple) else (index,)
        if isinstance(rows, slice):
            rows = np.arange(*rows.indices(len(self.stored)))
        return self.stored.read(self.name, rows).reshape(-1, *self.shape[1:])[:, *within]
