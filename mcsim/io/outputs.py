"""No output may take the place of an input."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from mcsim.base.errors import InputError


def protect_inputs(target: str | Path, settings: Mapping[str, Any], others: Iterable[Any]) -> None:
    """Raises InputError if `target` is a campaign file, a file that `settings` name, or another."""
    is_campaign = Path(target).suffix == ".toml" and Path(target).exists()
    if is_campaign or any(_is(target, str(one)) for one in (*_named_files(settings), *others)):
        raise InputError(f"{target}: is an input, and would be overwritten. Give another name.")


def _named_files(table: Any, key: str = "") -> Iterator[str]:
    if isinstance(table, Mapping):
        for name, value in table.items():
            yield from _named_files(value, "file" if key == "covariances" else name)
    elif isinstance(table, list):
        for value in table:
            yield from _named_files(value)
    elif key in ("file", "code", "adjoint"):
        yield str(table) if key == "file" else str(table).rpartition(":")[0]


def _is(target: str | Path, name: str) -> bool:
    """Whether a file exists and is the one of this name, which may be a pattern with {index}."""
    pattern = r"\s*\d+".join(map(re.escape, re.split(r"\{(?:index|split)[^{}]*\}", name)))
    pattern = pattern.replace(re.escape("{channel}"), r"[\w-]+")
    with suppress(OSError, ValueError):
        in_set = Path(target).exists() and re.fullmatch(pattern, os.path.abspath(target))  # noqa: PTH100
        return bool(in_set) or Path(target).samefile(name)
    return False
