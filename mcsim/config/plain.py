"""Converts values that were passed in Python to values that a campaign file could hold."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from msgspec import structs

from mcsim.base.errors import InputError, about
from mcsim.config import schema
from mcsim.config.car import CarSettings
from mcsim.config.keys import ChannelSettings, MaskSettings, NoiseSettings, TaperFile, as_typed
from mcsim.config.schema import KeyPath
from mcsim.io.car_geometry import geometry_of_object
from mcsim.io.objects import PythonObject, is_array, require_read

_DEEPEST_NESTING = 32
_KEYS_OF_SPECTRA = ("spectra", "spectrum")  # these also take a dict of arrays, as in {"EE": ee}


def plain(value: Any, key: KeyPath = ()) -> Any:
    """Convert a setting given in Python to dicts, lists, numbers and strings, as TOML would give.

    A function, or an array given instead of a file, becomes a `PythonObject`: a placeholder string
    that keeps a reference to the object. Entries that are None are left out.

    Parameters
    ----------
    value
        The value as the user passed it.
    key : tuple, optional
        The setting's key, such as ("noise", "hits"). By default `value` is a whole campaign.
    """
    if len(key) > _DEEPEST_NESTING:
        raise InputError(
            f"{_dotted(key[:4])} is nested more than {_DEEPEST_NESTING} deep",
            "Use fewer tables within tables",
        )
    annotation = schema.type_at(key)
    allowed = schema.alternatives(annotation)
    if MaskSettings in allowed and value is not None and not is_section(value):
        value = {"source": value}
    if (NoiseSettings in allowed or ChannelSettings in allowed) and hasattr(value, "_table"):
        value = value._table  # the keywords of an mcsim.Noise or an mcsim.Channel
    if CarSettings in allowed and not isinstance(value, Mapping | str | os.PathLike | None):
        return {"header": _plain_geometry(value, key)}
    if isinstance(value, Mapping):
        return _plain_table(value, key, annotation)
    is_list = isinstance(value, list | tuple)
    if schema.takes_a_file(annotation) and not (
        is_list and schema.takes_a_list_of_files(annotation)
    ):
        require_read(value)
        if is_list and _holds_spectra(key):
            value = _with_zeros_for_none(value)
        if is_array(value):
            return PythonObject.of_array(value)
    if isinstance(value, np.ndarray | np.generic):
        return _plain_numbers(value, key)
    if isinstance(value, list | tuple | range):
        return [plain(item, (*key, place)) for place, item in enumerate(value)]
    if callable(value):
        if "options" in key and annotation is Any:
            raise InputError(
                f"{_dotted(key)} is a function, but options must be numbers, text or lists, so "
                "that they can be saved with the results",
                "Call that function inside your own code, instead of passing it as an option",
            )
        return PythonObject.of_function(value)
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def is_section(value: Any) -> bool:
    """Return whether a value is a dict of settings, and not a dict such as {"file": path}."""
    return isinstance(value, Mapping) and "file" not in value


def _plain_table(table: Mapping[Any, Any], key: KeyPath, annotation: Any) -> Any:
    if set(table) == {"file"} and CarSettings in schema.alternatives(annotation):
        return plain(table["file"], key)
    if "file" in table and TaperFile in schema.alternatives(annotation):
        table = {"method": "file", **table}  # msgspec needs a tag to tell it from an apodisation
    if schema.takes_a_file(annotation):
        arrays = {name: item for name, item in table.items() if is_array(item)}
        if _holds_spectra(key) and "file" not in table and arrays:
            facts = {name: item for name, item in table.items() if name not in arrays}
            table = {"file": list(arrays.values()), "columns": list(arrays), **facts}
        if key[-2:-1] == ("covariances",) and set(table) == {"file"}:
            return plain(table["file"], key)
    if schema.item_type(annotation, dict) not in (None, Any):  # such as a channel called 90
        table = {str(name): item for name, item in table.items()}
    return {name: plain(item, (*key, name)) for name, item in table.items() if item is not None}


def _plain_geometry(value: Any, key: KeyPath) -> dict[str, Any]:
    """Return the geometry of a pixell map, or of a pair (shape, wcs), as a table."""
    with about(_dotted(key)):
        geometry = geometry_of_object(value)
        if geometry is None:
            raise InputError(
                f"a value of the type {type(value).__name__} has no geometry",
                "Give the path of a CAR map, a table such as { resolution_arcmin = 30 }, or in "
                "Python a pixell map or its (shape, wcs)",
            )
    return plain(structs.asdict(geometry), (*key, "header"))


def _plain_numbers(values: Any, key: KeyPath) -> Any:
    """Return a numpy array as a list, or a numpy scalar as a number."""
    if getattr(values, "unit", None) is not None:
        raise InputError(
            f"{_dotted(key)} = {values} has a unit attached",
            "Give a plain number, in the unit that appears in the key's name",
        )
    if isinstance(values, np.ndarray) and key[-1:] == ("bands",) and not np.any(values % 1):
        return values.astype(int).tolist()
    return values.tolist()


def _holds_spectra(key: KeyPath) -> bool:
    name = key[-2] if key[-1] == "file" else key[-1]
    return name in _KEYS_OF_SPECTRA


def _with_zeros_for_none(spectra: Sequence[Any]) -> list[Any]:
    """Replace each None in a list of spectra by zeros. healpy uses None for a zero spectrum."""
    example = next((row for row in spectra if hasattr(row, "shape")), None)
    if example is None:
        return list(spectra)
    return [np.zeros_like(example) if row is None else row for row in spectra]


def _dotted(key: KeyPath) -> str:
    return as_typed(".".join(map(str, key)))
