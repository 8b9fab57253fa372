"""Matrices over (spectrum, multipole or band), of which most blocks are zero."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from mcsim import backends
from mcsim.arrays import Array
from mcsim.sphere.labels import Spectrum, named, names

Spectra = tuple[Spectrum, ...]
Place = tuple[Spectrum, Spectrum]


@dataclass(frozen=True)
class BlockMatrix:
    """One block of `shape` for each row spectrum and column spectrum. A missing block is zero."""

    rows: Spectra
    columns: Spectra
    shape: tuple[int, int]
    blocks: Mapping[Place, Array]

    @classmethod
    def summed(
        cls,
        rows: Spectra,
        columns: Spectra,
        shape: tuple[int, int],
        terms: Iterable[tuple[Place, Array]],
    ) -> "BlockMatrix":
        """The matrix whose blocks are the sums of the terms that fall on them."""
        blocks: dict[Place, Array] = {}
        for place, block in terms:
            blocks[place] = blocks[place] + block if place in blocks else block
        return cls(rows, columns, shape, blocks)

    @classmethod
    def diagonal(cls, block: Array, spectra: Spectra) -> "BlockMatrix":
        """The matrix that applies the same block to each spectrum, and mixes none."""
        return cls(spectra, spectra, block.shape, {(one, one): block for one in spectra})

    @classmethod
    def from_dense(cls, dense: Array, rows: Spectra, columns: Spectra) -> "BlockMatrix":
        """The inverse of `dense`. A dataset in a file is read one block at a time."""
        blocks = {
            (row, column): np.array(block)
            for i, row in enumerate(rows)
            for j, column in enumerate(columns)
            if (block := dense[i, :, j]).any()
        }
        return cls(rows, columns, (dense.shape[1], dense.shape[3]), blocks)

    def dense(self) -> Array:
        """The array (row spectrum, row, column spectrum, column)."""
        result = np.zeros((len(self.rows), self.shape[0], len(self.columns), self.shape[1]))
        for (row, column), block in self.blocks.items():
            result[self.rows.index(row), :, self.columns.index(column)] = block
        return result

    def flat(self) -> Array:
        """The ordinary matrix, in which the multipoles or bands of a spectrum stand together."""
        return self.dense().reshape(len(self.rows) * self.shape[0], -1)

    def over(
        self, rows: Sequence[Spectrum], columns: Sequence[Spectrum] | None = None
    ) -> "BlockMatrix":
        """The matrix between these spectra. Those that it did not have get zeros."""
        columns = self.columns if columns is None else columns
        kept = {
            (r, c): block for (r, c), block in self.blocks.items() if r in rows and c in columns
        }
        return BlockMatrix(tuple(rows), tuple(columns), self.shape, kept)

    def linked(self) -> list["BlockMatrix"]:
        """The square parts that no block ties together, which can be inverted one by one."""
        links = [[(row, column) in self.blocks for column in self.rows] for row in self.rows]
        count, part = connected_components(np.array(links), directed=False)
        sets = (list(itertools.compress(self.rows, part == number)) for number in range(count))
        return [self.over(spectra, spectra) for spectra in sets]

    def pack(self, prefix: str = "") -> dict[str, Array]:
        """Named arrays, for the cache to keep."""
        arrays = {
            "rows": np.array(names(self.rows)),
            "columns": np.array(names(self.columns)),
            "shape": np.array(self.shape),
            **{_block_name(*place): block for place, block in self.blocks.items()},
        }
        return {prefix + name: array for name, array in arrays.items()}

    @classmethod
    def unpack(cls, arrays: Mapping[str, Array], prefix: str = "") -> "BlockMatrix":
        """The inverse of `pack`."""
        rows, columns = (named(arrays[prefix + axis].tolist()) for axis in ("rows", "columns"))
        blocks = {
            place: arrays[name]
            for place in itertools.product(rows, columns)
            if (name := prefix + _block_name(*place)) in arrays
        }
        height, width = map(int, arrays[f"{prefix}shape"])
        return cls(rows, columns, (height, width), blocks)

    def map(self, change: Callable[[Array], Array]) -> "BlockMatrix":
        """Slice, bin or scale every block alike."""
        blocks = {place: change(block) for place, block in self.blocks.items()}
        first = next(iter(blocks.values())) if blocks else change(np.zeros(self.shape))
        return BlockMatrix(self.rows, self.columns, first.shape, blocks)

    def scale_columns(self, factors: Array) -> "BlockMatrix":
        """Multiply from the right by the diagonal matrix of `factors` (column spectrum, column)."""
        by_label = dict(zip(self.columns, factors, strict=True))
        scaled = {place: block * by_label[place[1]] for place, block in self.blocks.items()}
        return replace(self, blocks=scaled)

    def main_diagonal(self) -> Array:
        """The diagonal of a square matrix, as (spectrum, row)."""
        zero = np.zeros(self.shape)
        return np.array([self.blocks.get((one, one), zero).diagonal() for one in self.rows])

    def apply(self, values: Array) -> Array:
        """The product with `values`: (column spectrum, column), or those and the realisation."""
        by_label = dict(zip(self.columns, values, strict=True))
        result = np.zeros((len(self.rows), self.shape[0], *values.shape[2:]))
        for row, column in sorted(self.blocks):  # one order of summation, so one rounding
            result[self.rows.index(row)] += self.blocks[row, column] @ by_label[column]
        return result

    def apply_to_batch(self, values: Array) -> Array:
        """The same for a batch, with the products left to the back end."""
        backend, by_label = backends.current(), dict(zip(self.columns, values, strict=True))
        sums = dict.fromkeys(self.rows, np.zeros((self.shape[0], values.shape[2])))
        for row, column in sorted(self.blocks):
            term = backend.multiply(self.blocks[row, column], by_label[column])
            sums[row] = sums[row] + np.asarray(term)
        return np.array(list(sums.values()))

    @property
    def T(self) -> "BlockMatrix":
        flipped = {(column, row): block.T for (row, column), block in self.blocks.items()}
        return BlockMatrix(self.columns, self.rows, self.shape[::-1], flipped)

    def __add__(self, other: "BlockMatrix") -> "BlockMatrix":
        if (self.rows, self.columns) != (other.rows, other.columns):
            raise ValueError("only matrices over the same spectra can be added")
        terms = [*self.blocks.items(), *other.blocks.items()]
        return BlockMatrix.summed(self.rows, self.columns, self.shape, terms)

    def __mul__(self, factor: float) -> "BlockMatrix":
        return self.map(lambda block: block * factor)

    def __matmul__(self, other: "BlockMatrix") -> "BlockMatrix":
        return self._product(other, lambda row, column: True)

    def symmetric_product(self, other: "BlockMatrix") -> "BlockMatrix":
        """A product that is known to be symmetric, so that half of its blocks give the rest."""
        half = self._product(other, lambda row, column: row <= column)
        return replace(half, blocks={**half.T.blocks, **half.blocks})

    def _product(
        self, other: "BlockMatrix", wanted: Callable[[Spectrum, Spectrum], bool]
    ) -> "BlockMatrix":
        products = (
            ((row, column), self.blocks[row, inner] @ right)
            for row, inner in sorted(self.blocks)
            for (match, column), right in other.blocks.items()
            if inner == match and wanted(row, column)
        )
        shape = self.shape[0], other.shape[1]
        return BlockMatrix.summed(self.rows, other.columns, shape, products)


def total(matrices: Iterable[BlockMatrix]) -> BlockMatrix:
    """The sum of one or more matrices."""
    first, *others = matrices
    return sum(others, first)


def _block_name(row: Spectrum, column: Spectrum) -> str:
    return f"{row.name} {column.name}"
