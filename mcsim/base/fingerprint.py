"""A hash of a value's contents, by which the set-up cache tells one piece of work from another."""

import dataclasses
import hashlib
import weakref
from collections.abc import Mapping
from typing import Any

import msgspec
import numpy as np

from mcsim.base.progress import Progress

# The fingerprints of objects that cannot change, by their id, for as long as they live.
_known: dict[int, str] = {}


def fingerprint(value: Any) -> str:
    """The SHA-256 of everything that a value holds.

    It takes arrays, numbers, text, and any nest of them in sequences, mappings, dataclasses and
    settings. Other objects must have an attribute `fingerprint`, or they raise TypeError: nothing
    is ever left out in silence.
    """
    if id(value) in _known:
        return _known[id(value)]
    if isinstance(value, np.ndarray):
        whole = value.base
        if id(whole) in _known and value.__array_interface__ == whole.T.__array_interface__:  # type: ignore[union-attr]
            return fingerprint(("transposed", whole))
        digest = hashlib.sha256(f"{value.dtype.str}{value.shape}".encode())
        digest.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
        return digest.hexdigest()
    result = hashlib.sha256(_describe(value).encode("utf-8", "backslashreplace")).hexdigest()
    if dataclasses.is_dataclass(value) and value.__dataclass_params__.frozen:  # type: ignore[union-attr]
        remember(value, result)
    return result


def remember(value: Any, result: str) -> None:
    """Fix the fingerprint of an object that cannot change, so that it is never hashed again."""
    if id(value) not in _known:
        _known[id(value)] = result
        weakref.finalize(value, _known.pop, id(value), None)


def _describe(value: Any) -> str:
    if isinstance(value, np.generic):
        return _describe(value.item())
    if value is None or isinstance(value, str | int | float | np.dtype):
        return repr(value)
    if isinstance(value, Progress):
        return "progress"  # it changes no result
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
