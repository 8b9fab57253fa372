"""Arrays and functions that are passed in Python where a campaign file would name a file."""

import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError

_ARRAY, _FUNCTION = "python array", "python object"


class PythonObject(str):
    """Text that stands for an object in the settings, and carries it. Only the text is stored."""

    value: Any

    @classmethod
    def of_array(cls, values: Any) -> "PythonObject":
        return cls._named(f"{_ARRAY} of shape {shape_of(values)}", values)

    @classmethod
    def of_function(cls, function: Callable[..., Any]) -> "PythonObject":
        name = getattr(function, "__qualname__", type(function).__qualname__)
        return cls._named(f"{_FUNCTION} {name}", function)

    @classmethod
    def _named(cls, name: str, value: Any) -> "PythonObject":
        text = cls(name)
        text.value = value
        return text

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, (str(self),)


def is_array(value: object, deepest: int = 8) -> bool:
    """Whether a value is an array, something that converts to one, or a nested list of such."""
    if isinstance(value, list | tuple):
        return bool(value and deepest) and all(is_array(item, deepest - 1) for item in value)
    return is_sparse(value) or (hasattr(value, "__array__") and not isinstance(value, np.generic))


def is_sparse(value: object) -> bool:
    return hasattr(value, "tocsr")


def stands_for_array(file: str) -> bool:
    """Whether what stands in a file's place is an array, or the stored text of one."""
    return str(file).startswith(f"{_ARRAY} of shape (")


def stands_for_function(code: str) -> bool:
    return code.startswith(f"{_FUNCTION} ")


def held_array(file: str) -> Any:
    """The array that stands in a file's place. Raises InputError if only its text is left."""
    if not isinstance(file, PythonObject):
        raise InputError("was passed in Python and is not stored; pass that array again")
    return file.value


def as_numbers(values: Any) -> tuple[Array, str | None]:
    """Real numbers with NaN wherever the array is masked, and the unit that it carries, if any."""
    if is_sparse(values):
        raise InputError("is a sparse matrix, which only a filter takes; give a dense array")
    if isinstance(values, list | tuple) and is_array(values):
        parts, units = zip(*map(as_numbers, values), strict=True)
        if len({part.shape for part in parts}) > 1 or len(set(units)) > 1:
            raise InputError("holds arrays of different shapes or units; make them alike")
        return np.array(parts), units[0]
    try:
        array, mask = np.asarray(values), getattr(values, "mask", None)
    except ValueError:
        raise InputError("has rows of different lengths; make them alike") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"holds values of type {array.dtype}; give real numbers")
    if isinstance(mask, np.ndarray | np.bool_) and mask.any():
        array = np.where(mask, np.nan, array)
    return array, str(getattr(values, "unit", None) or "") or None


def digest(values: Array, label: str | None) -> str:
    """The SHA-256 of an array's shape, of a label such as its unit, and of its numbers as doubles.

    Campaigns store it, so it must never change.
    """
    total = hashlib.sha256(f"{list(values.shape)} {label or ''}\n".encode())
    flat = values.reshape(-1)
    for start in range(0, flat.size, 2**20):
        piece = flat[start : start + 2**20].astype("<f8") + 0.0  # which turns -0 into 0
        total.update(np.where(np.isnan(piece), np.nan, piece).data)
    return total.hexdigest()


def digest_of_sparse(matrix: Any, label: str | None = None) -> str:
    """The `digest` of a sparse matrix."""
    rows = matrix.tocsr()
    parts = (digest(one, label) for one in (rows.data.real, rows.indices, rows.indptr))
    return hashlib.sha256("".join(parts).encode()).hexdigest()


def shape_of(values: Any) -> tuple[int, ...]:
    """The shape of an array or of a list of arrays, which is not copied to find it."""
    if isinstance(values, list | tuple) and values:
        return len(values), *shape_of(values[0])
    return tuple(np.shape(values))
