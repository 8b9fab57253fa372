"""Block matrices, such as covariances, with one block for each pair of power spectra.

The rows and columns of a block are multipoles or bands. Only the nonzero blocks are stored.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from mcsim import backends
from mcsim.backends.interface import Blocks
from mcsim.base.arrays import Array, Arrays
from mcsim.base.cache import added
from mcsim.base.flattening import flatten, restore
from mcsim.sphere.labels import NINE, Fields, Spectrum, named, names

Spectra = tuple[Spectrum, ...]
Place = tuple[Spectrum, Spectrum]

_MOST_PACKED_APART = 81  # more blocks than this are stored together, as one array


@dataclass(frozen=True)
class BlockMatrix:
    """A matrix made of blocks, with one block for each pair of power spectra.

    `blocks` maps (row spectrum, column spectrum) to an array of the given `shape`. A missing block
    is zero.
    """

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
        """Build a matrix by adding terms of the form ((row spectrum, column spectrum), block)."""
        blocks: dict[Place, Array] = {}
        for place, block in terms:
            blocks[place] = blocks[place] + block if place in blocks else block
        return cls(rows, columns, shape, blocks)

    @classmethod
    def diagonal(cls, block: Array, spectra: Spectra) -> "BlockMatrix":
        """Return a block-diagonal matrix that has the same `block` for each of the spectra."""
        return cls(
            spectra, spectra, block.shape, {(spectrum, spectrum): block for spectrum in spectra}
        )

    @classmethod
    def from_dense(cls, dense: Array, rows: Spectra, columns: Spectra) -> "BlockMatrix":
        """Build a block matrix from an array of shape (row spectrum, row, column spectrum, column).

        `dense` may be an HDF5 dataset, which is then read one row spectrum at a time.
        """
        blocks = {
            (row, column): np.array(block)
            for i, row in enumerate(rows)
            for column, block in zip(columns, dense[i].swapaxes(0, 1), strict=True)
            if block.any()
        }
        return cls(rows, columns, (dense.shape[1], dense.shape[3]), blocks)

    def dense(self) -> Array:
        """Return the matrix as an array of shape (row spectrum, row, column spectrum, column)."""
        result = np.zeros((len(self.rows), self.shape[0], len(self.columns), self.shape[1]))
        for row, column, block in self.numbered():
            result[row, :, column] = block
        return result

    def numbered(self) -> Iterator[tuple[int, int, Array]]:
        """Yield (index of the row spectrum, index of the column spectrum, block) for each block."""
        rows, columns = _positions(self.rows), _positions(self.columns)
        return ((rows[r], columns[c], block) for (r, c), block in self.blocks.items())

    def flat(self) -> Array:
        """Return the matrix as a 2-D array, ordered by spectrum and then by multipole or band."""
        return self.dense().reshape(len(self.rows) * self.shape[0], -1)

    def over(
        self, rows: Sequence[Spectrum], columns: Sequence[Spectrum] | None = None
    ) -> "BlockMatrix":
        """Return the blocks for the spectra in `rows` and `columns`, as a new matrix.

        A spectrum that this matrix lacks gets blocks of zeros. By default the columns are
        unchanged.
        """
        columns = self.columns if columns is None else columns
        kept_rows, kept_columns = set(rows), set(columns)
        kept = {
            (r, c): block
            for (r, c), block in self.blocks.items()
            if r in kept_rows and c in kept_columns
        }
        return BlockMatrix(tuple(rows), tuple(columns), self.shape, kept)

    def of_channels(self, first: str, second: str) -> "BlockMatrix":
        """Relabel the spectra with a pair of channels, so that EB becomes EB:first:second."""
        rows, columns = (
            tuple(spectrum.of(first, second) for spectrum in side)
            for side in (self.rows, self.columns)
        )
        blocks = {(rows[i], columns[j]): block for i, j, block in self.numbered()}
        return BlockMatrix(rows, columns, self.shape, blocks)

    def by_own_pair(self) -> "BlockMatrix":
        """Remove the channel names from the column labels, so that BB:f093:f145 becomes BB.

        The result has nine column spectra. Every block must have the same pair of channels in its
        row and its column, so the row labels still give the channels. Users get band-power windows
        in this form.
        """
        assert all(row.channels == column.channels for row, column in self.blocks)
        blocks = {(row, column.plain): block for (row, column), block in self.blocks.items()}
        return BlockMatrix(self.rows, NINE, self.shape, blocks)

    def by_all_pairs(self, fields: Fields) -> "BlockMatrix":
        """Give each block's column spectrum the same pair of channels as its row spectrum.

        For example, in the row EE:f093:f145 the column BB becomes BB:f093:f145. The result has a
        column for every spectrum of `fields`. This undoes `by_own_pair`.

        For a channel with itself, ET and TE are the same spectrum, so their columns are added. The
        same holds for BT and TB, and for BE and EB.
        """
        terms = (
            ((row, fields.spectra[fields.row(*column.of(*row.channels))]), block)
            for (row, column), block in self.blocks.items()
        )
        return BlockMatrix.summed(self.rows, fields.spectra, self.shape, terms)

    def linked(self) -> list["BlockMatrix"]:
        """Split a square matrix into as many independent square matrices as possible.

        Each holds a group of spectra that couple only to each other, and can be inverted
        separately.
        """
        links = np.zeros((len(self.rows),) * 2, bool)
        for row, column, _ in self.numbered():
            links[row, column] = True
        count, part = connected_components(links, directed=False)
        sets = (list(itertools.compress(self.rows, part == number)) for number in range(count))
        return [self.over(spectra, spectra) for spectra in sets]

    def pack(self, prefix: str = "") -> dict[str, Array]:
        """Return the matrix as a dict of named arrays, so that it can be cached on disk."""
        numbered = list(self.numbered())
        arrays = {
            "rows": np.array(names(self.rows)),
            "columns": np.array(names(self.columns)),
            "shape": np.array(self.shape),
            "places": np.array([place for *place, _ in numbered], int),
        }
        blocks = [block for *_, block in numbered]
        if len(blocks) > _MOST_PACKED_APART:
            arrays["blocks"] = np.array(blocks)
        else:
            arrays |= {str(number): block for number, block in enumerate(blocks)}
        return {prefix + name: array for name, array in arrays.items()}

    @classmethod
    def unpack(cls, arrays: Mapping[str, Array], prefix: str = "") -> "BlockMatrix":
        """Rebuild a matrix from the named arrays that `pack` returned."""
        rows, columns = (named(arrays[prefix + axis].tolist()) for axis in ("rows", "columns"))
        together = arrays.get(f"{prefix}blocks")
        blocks = {
            (rows[i], columns[j]): arrays[f"{prefix}{n}"] if together is None else together[n]
            for n, (i, j) in enumerate(arrays[f"{prefix}places"].tolist())
        }
        height, width = map(int, arrays[f"{prefix}shape"])
        return cls(rows, columns, (height, width), blocks)

    def map(self, change: Callable[[Array], Array]) -> "BlockMatrix":
        """Return the matrix with the function `change` applied to every block."""
        blocks = {place: change(block) for place, block in self.blocks.items()}
        first = next(iter(blocks.values())) if blocks else change(np.zeros(self.shape))
        return BlockMatrix(self.rows, self.columns, first.shape, blocks)

    def scale_columns(self, factors: Array) -> "BlockMatrix":
        """Multiply each column by its own factor. `factors` has shape (column spectrum, column)."""
        by_label = dict(zip(self.columns, factors, strict=True))
        scaled = {place: block * by_label[place[1]] for place, block in self.blocks.items()}
        return replace(self, blocks=scaled)

    def main_diagonal(self) -> Array:
        """Return the diagonal of a square matrix, with shape (spectrum, row)."""
        zero = np.zeros(self.shape)
        return np.array(
            [self.blocks.get((spectrum, spectrum), zero).diagonal() for spectrum in self.rows]
        )

    def apply(self, values: Array) -> Array:
        """Return this matrix times `values`, which have the shape (column spectrum, column).

        `values` may have a third axis that runs over realisations.
        """
        by_label = dict(zip(self.columns, values, strict=True))
        result = np.zeros((len(self.rows), self.shape[0], *values.shape[2:]))
        rows = _positions(self.rows)
        for row, column in sorted(self.blocks):  # a fixed order gives reproducible rounding
            result[rows[row]] += self.blocks[row, column] @ by_label[column]
        return result

    def apply_to_batch(self, parts: Sequence[Array]) -> Array:
        """Multiply the spectra of many realisations by this matrix, on the CPU or GPU in use.

        `parts` are batches of shape (spectrum, column, realisation), which together hold the column
        spectra in order. The result is a numpy array of shape (row spectrum, row, realisation), so
        the call waits once for a GPU.
        """
        return np.asarray(backends.current().multiply_blocks(self._by_row, parts))

    @cached_property
    def _by_row(self) -> Blocks:
        terms: dict[Spectrum, list[tuple[int, Array]]] = {row: [] for row in self.rows}
        columns = _positions(self.columns)
        for row, column in sorted(self.blocks):  # a fixed order gives reproducible rounding
            terms[row].append((columns[column], self.blocks[row, column]))
        return Blocks(list(terms.values()), self.shape)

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
        """Return self @ other, for a product known to be symmetric. This halves the work."""
        half = self._product(other, lambda row, column: row <= column)
        return replace(half, blocks={**half.T.blocks, **half.blocks})

    def _product(
        self, other: "BlockMatrix", wanted: Callable[[Spectrum, Spectrum], bool]
    ) -> "BlockMatrix":
        by_row = defaultdict(list)
        for (inner, column), right in other.blocks.items():
            by_row[inner].append((column, right))
        products = (
            ((row, column), self.blocks[row, inner] @ right)
            for row, inner in sorted(self.blocks)
            for column, right in by_row[inner]
            if wanted(row, column)
        )
        shape = self.shape[0], other.shape[1]
        return BlockMatrix.summed(self.rows, other.columns, shape, products)


def total(matrices: Iterable[BlockMatrix]) -> BlockMatrix:
    """Return the sum of one or more matrices."""
    first, *others = matrices
    return sum(others, first)


def joined(parts: Iterable[BlockMatrix], rows: Spectra, columns: Spectra) -> BlockMatrix:
    """Merge the blocks of all `parts` into one matrix over the spectra `rows` and `columns`."""
    parts = list(parts)
    blocks = {place: block for part in parts for place, block in part.blocks.items()}
    return BlockMatrix(rows, columns, parts[0].shape, blocks).over(rows, columns)


@dataclass(frozen=True)
class SomeColumns:
    """A subset of the columns of a matrix, as computed by one of several parallel tasks."""

    positions: Array  # the index of each column in the blocks of the wider matrix
    matrix: BlockMatrix

    def piece(self) -> Arrays:
        """Return these columns as a dict of arrays, which `from_columns` can join with others."""
        return flatten(self)


def from_columns(pieces: Iterable[Arrays], width: int) -> BlockMatrix:
    """Assemble a matrix from subsets of its columns that separate tasks have computed.

    Each piece comes from `SomeColumns.piece`, and pieces that share a column are added. Each block
    of the result has `width` columns.
    """
    blocks: dict[Place, Array] = {}
    for piece in pieces:
        part = restore(SomeColumns, piece)
        for place, block in part.matrix.blocks.items():
            if place not in blocks:
                blocks[place] = np.zeros((len(block), width))
            blocks[place][:, part.positions] += block
    return replace(part.matrix, shape=(part.matrix.shape[0], width), blocks=blocks)


def added_columns(pieces: Sequence[Arrays]) -> Arrays:
    """Add up pieces from `SomeColumns.piece` into one piece, and also their other arrays."""
    parts = [restore(SomeColumns, piece) for piece in pieces]
    positions = np.unique(np.concatenate([part.positions for part in parts]))
    renumbered = (
        SomeColumns(np.searchsorted(positions, part.positions), part.matrix).piece()
        for part in parts
    )
    others = [name for name in pieces[0] if not name.startswith(("positions/", "matrix/"))]
    sums = added([{name: piece[name] for name in others} for piece in pieces])
    return SomeColumns(positions, from_columns(renumbered, len(positions))).piece() | sums


def _positions(spectra: Spectra) -> dict[Spectrum, int]:
    return {spectrum: number for number, spectrum in enumerate(spectra)}
