"""The product of a sparse matrix, or a matrix of blocks, and a batch of realisations, in JAX.

Every sum is taken in a fixed order, so that a GPU gives the same rounding errors in every run.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from mcsim.backends.interface import Blocks
from mcsim.base.arrays import Array


class Padded(NamedTuple):
    """A sparse matrix whose rows are grouped by length, and padded with zeros within each group."""

    columns: tuple[Array, ...]  # for each group, the column indices, with shape (entry, row)
    values: tuple[Array, ...]
    places: Array  # each row's index in the concatenated groups


def pad(matrix: sparse.sparray) -> Padded:
    """Copy a sparse matrix to the GPU, with rows of similar length padded to equal length."""
    rows = sparse.csr_array(matrix)
    lengths = np.diff(rows.indptr)
    octaves = np.ceil(np.log2(lengths.clip(1)))
    groups = [np.flatnonzero(octaves == octave) for octave in np.unique(octaves)]
    columns, values = [], []
    for group in groups:
        entry = np.arange(max(lengths[group].max(), 1))[:, None]
        places = np.where(entry < lengths[group], rows.indptr[group] + entry, rows.nnz)
        columns.append(np.append(rows.indices, 0)[places].astype(np.int32))
        values.append(np.append(rows.data, 0)[places])
    return jax.device_put(Padded(tuple(columns), tuple(values), np.argsort(np.concatenate(groups))))


@jax.jit
def multiply(matrix: Padded, batch: jax.Array) -> jax.Array:
    """Return matrix @ batch, where `batch` has one column for each realisation."""

    def add(total: jax.Array, entry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        return total + entry[1][:, None] * batch[entry[0]], None

    sums = [
        jax.lax.scan(add, jnp.zeros((columns.shape[1], batch.shape[1])), (columns, values))[0]
        for columns, values in zip(matrix.columns, matrix.values, strict=True)
    ]
    return jnp.concatenate(sums)[matrix.places]


class PaddedBlocks(NamedTuple):
    """A matrix of blocks, padded with blocks of zeros so that every row has as many terms."""

    columns: Array  # shape (term, row of blocks)
    blocks: Array  # shape (term, row of blocks, row, column)


def pad_blocks(matrix: Blocks) -> PaddedBlocks:
    """Copy a matrix of blocks to the GPU."""
    columns = np.zeros((max(map(len, matrix.rows)), len(matrix.rows)), np.int32)
    blocks = np.zeros((*columns.shape, *matrix.shape))
    for row, terms in enumerate(matrix.rows):
        for term, (column, block) in enumerate(terms):
            columns[term, row], blocks[term, row] = column, block
    return jax.device_put(PaddedBlocks(columns, blocks))


@jax.jit
def multiply_blocks(matrix: PaddedBlocks, parts: list[jax.Array]) -> jax.Array:
    """Return the matrix times the joined `parts`. One product gives a term of every row."""
    batch = jnp.concatenate(parts)

    def add(total: jax.Array, term: PaddedBlocks) -> tuple[jax.Array, None]:
        return total + term.blocks @ batch[term.columns], None

    return jax.lax.scan(add, jnp.zeros((*matrix.blocks.shape[1:3], batch.shape[2])), matrix)[0]
