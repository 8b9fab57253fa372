"""Fingerprints: hashes of the contents of values, from which the cache makes its keys."""

import dataclasses
import hashlib
import weakref
from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np

from mcsim.base.progress import Progress

# The fingerprint of each immutable object, by the object's id, for as long as the object exists.
_known: dict[int, str] = {}


def fingerprint(value: Any) -> str:
    """Return the SHA-256 hash of everything that a value contains, in hexadecimal.

    The value may be an array, a number or a string, or any nesting of such values in sequences,
    mappings, dataclasses and msgspec structs. Any other object must have an attribute
    `fingerprint`, or TypeError is raised, so nothing is ever silently left out.
    """
    if id(value) in _known:
        return _known[id(value)]
    if isinstance(value, np.ndarray):
        base: Any = value.base
        if id(base) in _known and value.__array_interface__ == base.T.__array_interface__:
            return fingerprint(("transposed", base))
        digest = hashlib.sha256(f"{value.dtype.str}{value.shape}".encode())
        digest.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
        return digest.hexdigest()
    result = hashlib.sha256(_describe(value).encode("utf-8", "backslashreplace")).hexdigest()
    if dataclasses.is_dataclass(value) and value.__dataclass_params__.frozen:  # type: ignore[union-attr]
        remember(value, result)
    return result


def remember(value: Any, result: str) -> None:
    """Record `result` as the hash of the immutable object `value`, to avoid hashing it again."""
    if id(value) not in _known:
        _known[id(value)] = result
        weakref.finalize(value, _known.pop, id(value), None)


def _describe(value: Any) -> str:
    """Return the text that is hashed for a value that is not an array."""
    if isinstance(value, np.generic):
        return _describe(value.item())
    if value is None or isinstance(value, str | int | float | np.dtype):
        return repr(value)
    if isinstance(value, Progress):
        return "progress"  # how progress is shown does not affect any result
    if hasattr(value, "fingerprint"):
        parts = [value.fingerprint]
    elif isinstance(value, Mapping):
        parts = sorted(map(fingerprint, value.items()))
    elif isinstance(value, list | tuple):
        parts = list(value)
    elif isinstance(value, msgspec.Struct):
        parts = list(msgspec.structs.astuple(value))
    elif dataclasses.is_dataclass(value):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
    else:
        raise TypeError(f"{type(value).__name__} has no fingerprint, so it cannot be in a key")
    return f"{type(value).__name__}({','.join(map(fingerprint, parts))})"
