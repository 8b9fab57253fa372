"""A sparse matrix times a batch, by gathers alone, so that every sum has a fixed order."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from mcsim.base.arrays import Array


class Padded(NamedTuple):
    """The rows in sets of about one length, each padded with zeros to the longest of its set."""

    columns: tuple[Array, ...]  # (entry, row)
    values: tuple[Array, ...]
    places: Array  # of each row, among the sets laid end to end


def pad(matrix: sparse.sparray) -> Padded:
    rows = sparse.csr_array(matrix)
    lengths = np.diff(rows.indptr)
    octaves = np.ceil(np.log2(lengths.clip(1)))
    sets = [np.flatnonzero(octaves == octave) for octave in np.unique(octaves)]
    columns, values = [], []
    for own in sets:
        entry = np.arange(max(lengths[own].max(), 1))[:, None]
        places = np.where(entry < lengths[own], rows.indptr[own] + entry, rows.nnz)
        columns.append(np.append(rows.indices, 0)[places].astype(np.int32))
        values.append(np.append(rows.data, 0)[places])
    return jax.device_put(Padded(tuple(columns), tuple(values), np.argsort(np.concatenate(sets))))


@jax.jit
def multiply(matrix: Padded, batch: jax.Array) -> jax.Array:
    """The product with (position, realisation). One entry of each row is taken at a time."""

    def add(total: jax.Array, entry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        return total + entry[1][:, None] * batch[entry[0]], None

    sums = [
        jax.lax.scan(add, jnp.zeros((columns.shape[1], batch.shape[1])), (columns, values))[0]
        for columns, values in zip(matrix.columns, matrix.values, strict=True)
    ]
    return jnp.concatenate(sums)[matrix.places]
