"""From values that were passed in Python to the tables that a campaign file could hold."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from mcsim.io.objects import PythonObject, is_array

Key = tuple[Any, ...]  # the parts of a dotted key

_FILE_KEYS = {
    ("sky", "spectra"),
    ("sky", "beam"),
    ("sky", "maps"),
    ("noise", "hits"),
    ("noise", "matrix"),
    ("noise", "maps"),
    ("mask", "source"),
}


def plain(value: Any, key: Key = ()) -> Any:
    """A copy of the value of a key, in which functions and files' arrays are `PythonObject`."""
    if isinstance(value, Mapping):
        if key == ("sky", "spectra") and "file" not in value and is_array(list(value.values())):
            return plain({"file": list(value.values()), "columns": list(value)}, key)
        if _is_covariance(key) and set(value) == {"file"}:
            return plain(value["file"], key)
        return {name: plain(item, (*key, name)) for name, item in value.items() if item is not None}
    if is_array(value) and _names_a_file(key):
        return PythonObject.of_array(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [plain(item, (*key, number)) for number, item in enumerate(value)]
    if callable(value):
        return PythonObject.of_function(value)
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _names_a_file(key: Key) -> bool:
    return (key[:2] in _FILE_KEYS and key[2:] in ((), ("file",))) or _is_covariance(key)


def _is_covariance(key: Key) -> bool:
    return len(key) == 4 and key[0] == "estimators" and key[2] == "covariances"
