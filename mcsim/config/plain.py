"""From values that were passed in Python to the tables that a campaign file could hold."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mcsim.base.errors import InputError
from mcsim.io.objects import PythonObject, is_array

Key = tuple[Any, ...]  # the parts of a dotted key

DEEPEST = 32

_TEMPLATES = "estimator", "deproject"
_LISTS_OF_FILES = {("noise", "hits"), ("mask", "source"), ("mask", "source_p"), _TEMPLATES}
_SPECTRA = {("sky", "spectra"), ("noise", "spectrum")}
_FILE_KEYS = {
    *_LISTS_OF_FILES,
    *_SPECTRA,
    ("sky", "beam"),
    ("sky", "bandpass"),
    ("sky", "maps"),
    ("noise", "matrix"),
    ("noise", "maps"),
    ("noise", "covariance"),
    ("filter", "matrix"),
}


def plain(value: Any, key: Key = ()) -> Any:
    """A copy of the value of a key, in which functions and files' arrays are `PythonObject`."""
    if len(key) > DEEPEST:
        raise InputError(f"{_dotted(key[:4])} is nested more than {DEEPEST} deep. Flatten it.")
    like = _like(key)
    if like == ("mask",) and value is not None and not _is_section(value):
        return plain({"source": value}, key)
    if like in _LISTS_OF_FILES and isinstance(value, list | tuple):
        return [plain(item, (*key, number)) for number, item in enumerate(value)]
    if isinstance(value, Mapping):
        arrays = {name: item for name, item in value.items() if is_array(item)}
        if like in _SPECTRA and "file" not in value and arrays:
            facts = {name: item for name, item in value.items() if name not in arrays}
            return plain({"file": list(arrays.values()), "columns": list(arrays), **facts}, key)
        if _is_covariance(key) and set(value) == {"file"}:
            return plain(value["file"], key)
        return {name: plain(item, (*key, name)) for name, item in value.items() if item is not None}
    if like[:2] in _SPECTRA and _names_a_file(key) and isinstance(value, list | tuple):
        value = _with_zeros_for_none(value)
    if is_array(value) and _names_a_file(key):
        return PythonObject.of_array(value)
    if isinstance(value, np.ndarray) and getattr(value, "unit", None) is not None:
        raise InputError(
            f"{_dotted(key)}: {value} is a quantity. Give a plain number, in the key's own unit."
        )
    if isinstance(value, np.ndarray) and key[-1:] == ("bands",) and not np.any(value % 1):
        return value.astype(int).tolist()
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if like in (("noise",), ("channel",)) and hasattr(value, "_table"):  # a Noise or a Channel
        return plain(value._table, key)
    if isinstance(value, list | tuple | range):
        return [plain(item, (*key, number)) for number, item in enumerate(value)]
    if callable(value):
        if "options" in (*key[2:3], *like[1:2]):
            raise InputError(
                f"{_dotted(key)} is a function, and options must be numbers, text or "
                "lists, which can be stored. Call it from the code itself."
            )
        return PythonObject.of_function(value)
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _with_zeros_for_none(spectra: Sequence[Any]) -> list[Any]:
    """Return a list of spectra with zeros in the place of None, which healpy allows."""
    example = next((row for row in spectra if hasattr(row, "shape")), None)
    if example is None:
        return list(spectra)
    return [np.zeros_like(example) if row is None else row for row in spectra]


def _dotted(key: Key) -> str:
    return ".".join(map(str, key))


def _like(key: Key) -> Key:
    """The key of the main sections that takes the same kind of value as this one."""
    match key:
        case ("channels", _):
            return ("channel",)
        case ("channels", _, "noise" | "mask" | "filter", *_) | ("estimators", _, "mask", *_):
            return key[2:]
        case ("estimators", _, "deproject", *_):
            return *_TEMPLATES, *key[3:]
        case ("channels" | "foregrounds", _, _, *_):
            return "sky", *key[2:]
    return key


def _is_section(value: Any) -> bool:
    return isinstance(value, Mapping) and "file" not in value


def _names_a_file(key: Key) -> bool:
    like = _like(key)
    rest = like[3:] if like[2:] and isinstance(like[2], int) else like[2:]
    return (like[:2] in _FILE_KEYS and rest in ((), ("file",))) or _is_covariance(key)


def _is_covariance(key: Key) -> bool:
    return len(key) == 4 and key[0] == "estimators" and key[2] == "covariances"
