"""Reading a campaign, from a file or a dict, with overrides."""

import os
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mcsim.config.decoding import decode
from mcsim.config.definition import Campaign
from mcsim.config.keys import Settings
from mcsim.config.resolution import resolve
from mcsim.errors import InputError, about
from mcsim.io import text as texts
from mcsim.io.files import read_contents
from mcsim.io.source import Source, reading

CampaignLike = str | os.PathLike[str] | Mapping[str, Any]
Objects = dict[str, Callable[..., Any]]


def read(campaign: CampaignLike, overrides: Mapping[str, Any] | None = None) -> Campaign:
    """Check everything that can be checked without opening the files that the campaign names."""
    objects: Objects = {}
    if isinstance(campaign, Mapping):
        name, folder, table = "the campaign", Path.cwd(), _plain(campaign, objects)
    else:
        path = Path(campaign)
        name, folder, table = str(campaign), path.absolute().parent, _parse(path)
    with about(name):
        for key, value in (overrides or {}).items():
            _override(table, key, _plain(value, objects))
        return resolve(decode(table, Settings), name, folder, objects)


def _parse(path: Path) -> dict[str, Any]:
    if path.is_dir():
        raise InputError(f"{path}: is a folder. Give the campaign file; `mcsim init` prints one.")
    with reading(Source(str(path)), "a campaign"):
        text = texts.decode(read_contents(str(path)))
        try:
            return tomllib.loads(
                text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
            )
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"is not valid TOML: {error}. Text needs straight quotes and numbers a decimal "
                "point; `mcsim init` prints an example."
            ) from None


def _plain(value: Any, objects: Objects) -> Any:
    """A copy with only what TOML can hold. A function becomes a name, and goes into `objects`."""
    if isinstance(value, Mapping):
        return {key: _plain(item, objects) for key, item in value.items() if item is not None}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [_plain(item, objects) for item in value]
    if callable(value):
        name = f"python object {getattr(value, '__qualname__', type(value).__qualname__)}"
        while objects.setdefault(name, value) is not value:
            name += "'"
        return name
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _override(table: Any, key: str, value: Any) -> None:
    """Set a dotted key, or remove it if the value is None."""
    *parents, last = _split(key)
    try:
        for part in parents:
            table = table[int(part)] if isinstance(table, list) else table.setdefault(part, {})
        place: Any = int(last) if isinstance(table, list) else last
        if value is not None:
            table[place] = value
        elif isinstance(table, list) or place in table:
            del table[place]
    except (AttributeError, IndexError, TypeError, ValueError):
        raise InputError(
            f"cannot set {key}: part of it is no table. Entries of a list count from 0, as in "
            "checks.0.tolerance."
        ) from None


def _split(key: str) -> list[str]:
    try:
        nested: Any = tomllib.loads(f"{key} = 0")
    except ValueError:
        return key.split(".")
    parts = []
    while isinstance(nested, dict) and nested:
        part, nested = next(iter(nested.items()))
        parts.append(part)
    return parts or [key]
