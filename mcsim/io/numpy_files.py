"""Arrays in .npy and .npz files. Nothing is ever unpickled."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy import sparse

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.io.files import is_compressed, is_npz, read_contents, require_memory
from mcsim.io.source import Source, Unsettled

_MOST_NAMED = 20


def read_npy(source: Source) -> Array:
    """A real array, mapped from the disk if possible. Of an archive, its only one or the `key`."""
    if is_npz(source.file):
        names = list(_sizes(source.file))
        chosen = names[0] if source.key is None and len(names) == 1 else source.key
        if chosen is None and {"data", "format", "shape"} <= set(names):
            raise InputError("holds a sparse matrix, which only filter.matrix takes; save it dense")
        if chosen not in names:
            cause = "holds several arrays" if chosen is None else f"has no array {chosen!r}"
            raise Unsettled(f"{cause} (its arrays: {', '.join(names[:_MOST_NAMED])})", key=names[0])
        with _parsing(), np.load(source.file, allow_pickle=False) as archive:
            return _real(archive[chosen])
    contents = io.BytesIO(read_contents(source.file)) if is_compressed(source.file) else None
    with _parsing():
        if contents:
            return _real(np.load(contents, allow_pickle=False))
        return _real(np.load(source.file, mmap_mode="r", allow_pickle=False))


def read_columns(source: Source, most_numbers: int) -> dict[str, Array]:
    """The arrays of an archive by name, if they are columns of one length; otherwise nothing."""
    if source.key is not None or not is_npz(source.file):
        return {}
    if len(sizes := _sizes(source.file)) < 2 or sum(sizes.values()) > 8 * most_numbers:
        return {}
    with _parsing(), np.load(source.file, allow_pickle=False) as archive:
        arrays = {name: _real(archive[name]) for name in sizes}
    first = next(iter(arrays.values()))
    return (
        arrays if first.size and {one.shape for one in arrays.values()} == {(first.size,)} else {}
    )


def read_sparse(path: str) -> sparse.csr_array:
    """A matrix that `scipy.sparse.save_npz` wrote."""
    if not is_npz(path) or not {"format", "shape", "data"} <= _sizes(path).keys():
        raise InputError("is not a sparse matrix; save it with scipy.sparse.save_npz")
    with _parsing("scipy.sparse.save_npz"):
        matrix = sparse.load_npz(path)
        if hasattr(matrix, "check_format"):
            matrix.check_format()
        return sparse.csr_array(matrix)


def _sizes(path: str) -> dict[str, int]:
    """The bytes that each array of an archive would take, which must fit in memory together."""
    with _parsing(), zipfile.ZipFile(path) as archive:
        sizes = {one.filename.removesuffix(".npy"): one.file_size for one in archive.infolist()}
    require_memory((sum(sizes.values()) // 8,))
    return sizes


@contextmanager
def _parsing(writer: str = "numpy.save") -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:  # numpy's header parser lets out errors of many types
        raise InputError(
            f"is truncated, or is not an array of numbers ({error}); save it again with {writer}"
        ) from None


def _real(array: Array) -> Array:
    if array.dtype.kind not in "biuf":
        raise InputError(f"holds values of type {array.dtype}; save plain real numbers")
    return array
