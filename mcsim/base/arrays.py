"""Type aliases for numpy arrays."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Arrays: TypeAlias = dict[str, Array]


def read_only(array: Array) -> Array:
    """Make an array read-only, without copying it, and return it."""
    array.flags.writeable = False
    return array
