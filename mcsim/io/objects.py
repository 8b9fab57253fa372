"""Arrays and functions that the user passes in Python, where a campaign file names a file."""

import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError

_ARRAY_PREFIX, _FUNCTION_PREFIX = "python array", "python object"


class PythonObject(str):
    """A text such as "python array of shape (768,)", which carries the object that it describes.

    The text takes the place of a path in the settings. Only the text is stored in a folder.
    """

    value: Any

    @classmethod
    def of_array(cls, values: Any) -> "PythonObject":
        """Return the text that describes and carries an array."""
        return cls._carrying(f"{_ARRAY_PREFIX} of shape {shape_of(values)}", values)

    @classmethod
    def of_function(cls, function: Callable[..., Any]) -> "PythonObject":
        """Return the text that names and carries a function."""
        name = getattr(function, "__qualname__", type(function).__qualname__)
        return cls._carrying(f"{_FUNCTION_PREFIX} {name}", function)

    @classmethod
    def _carrying(cls, description: str, value: Any) -> "PythonObject":
        text = cls(description)
        text.value = value
        return text

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, (str(self),)


def is_array(value: object, deepest: int = 8) -> bool:
    """Return whether a value is an array, or a list of arrays nested at most `deepest` times."""
    if isinstance(value, list | tuple):
        return bool(value and deepest) and all(is_array(item, deepest - 1) for item in value)
    return is_sparse(value) or (hasattr(value, "__array__") and not isinstance(value, np.generic))


def is_sparse(value: object) -> bool:
    """Return whether a value is a sparse matrix, without importing scipy."""
    return hasattr(value, "tocsr")


def stands_for_array(file: str) -> bool:
    """Return whether a `file` setting describes a Python array, and is not a path."""
    return str(file).startswith(f"{_ARRAY_PREFIX} of shape (")


def stands_for_function(code: str) -> bool:
    """Return whether a `code` setting describes a Python function, and is not a path."""
    return code.startswith(f"{_FUNCTION_PREFIX} ")


def held_array(file: str) -> Any:
    """Return the array that a `file` setting carries.

    Raises InputError if the setting was read from a folder, which stores only the description.
    """
    if not isinstance(file, PythonObject):
        raise InputError(
            "this array was passed in Python, and is not stored in the folder",
            "Pass the array again",
            kind="array not stored",
        )
    return file.value


def as_numbers(values: Any) -> tuple[Array, str | None]:
    """Return a user's array as plain real numbers, and its astropy unit if it has one.

    The masked entries of a masked array become NaN. A list of arrays is stacked.
    """
    if is_sparse(values):
        raise InputError(
            "the input is a sparse matrix, which only a filter takes",
            "Give a dense array",
            kind="wrong format",
        )
    if isinstance(values, list | tuple) and is_array(values):
        parts, units = zip(*map(as_numbers, values), strict=True)
        if len({part.shape for part in parts}) > 1 or len(set(units)) > 1:
            raise InputError(
                "the list holds arrays of different shapes or units",
                "Give arrays of one shape and one unit",
                kind="wrong shape",
            )
        return np.array(parts), units[0]
    try:
        array, mask = np.asarray(values), getattr(values, "mask", None)
    except ValueError:
        raise InputError(
            "the rows of the array have different lengths",
            "Give rows of one length",
            kind="wrong shape",
        ) from None
    require_real(array)
    if isinstance(mask, np.ndarray | np.bool_) and mask.any():
        array = np.where(mask, np.nan, array)
    return array, str(getattr(values, "unit", None) or "") or None


def require_real(array: Array) -> Array:
    """Return an array unchanged, or refuse it if its values are not real numbers."""
    if array.dtype.kind not in "biuf":
        raise InputError(
            f"the array holds values of type {array.dtype}", "Give real numbers", kind="wrong type"
        )
    return array


def digest(values: Array, label: str | None) -> str:
    """Return the SHA-256 of an array's shape, a label such as its unit, and its values as doubles.

    Campaign folders store this hash, so the way in which it is computed must never change.
    """
    hasher = hashlib.sha256(f"{list(values.shape)} {label or ''}\n".encode())
    flat = values.reshape(-1)
    for start in range(0, flat.size, 2**20):
        piece = flat[start : start + 2**20].astype("<f8") + 0.0  # Adding zero turns -0 into 0.
        hasher.update(np.where(np.isnan(piece), np.nan, piece).data)
    return hasher.hexdigest()


def digest_of_sparse(matrix: Any, label: str | None = None) -> str:
    """Return the SHA-256 of a sparse matrix and of a label, as `digest` does for an array."""
    rows = matrix.tocsr()
    digests = (digest(array, label) for array in (rows.data.real, rows.indices, rows.indptr))
    return hashlib.sha256("".join(digests).encode()).hexdigest()


def shape_of(values: Any) -> tuple[int, ...]:
    """Return the shape of an array, or of a list of arrays, without copying any values."""
    if isinstance(values, list | tuple) and values:
        return len(values), *shape_of(values[0])
    return tuple(np.shape(values))
