"""An output file must never overwrite an input file, which `protect_inputs` checks."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from mcsim.base.errors import InputError


def protect_inputs(target: str | Path, settings: Mapping[str, Any], others: Iterable[Any]) -> None:
    """Refuse to write to `target` if that would overwrite an input.

    The inputs are any existing .toml file, the files that `settings` name, and the paths `others`.
    """
    is_campaign_file = Path(target).suffix == ".toml" and Path(target).exists()
    inputs = (*_files_named_in(settings), *others)
    if is_campaign_file or any(_is_same_file(target, str(name)) for name in inputs):
        raise InputError(
            "this file is an input, and would be overwritten",
            "Give another name for the output",
            kind="overwrites input",
            key=str(target),
        )


def _files_named_in(settings: Any, key: str = "") -> Iterator[str]:
    """Yield the path of every data file and Python file in nested settings, stored under `key`."""
    if isinstance(settings, Mapping):
        for name, value in settings.items():
            yield from _files_named_in(value, "file" if key == "covariances" else name)
    elif isinstance(settings, list):
        for value in settings:
            yield from _files_named_in(value)
    elif key == "file":
        yield str(settings)
    elif key in ("code", "adjoint"):  # These have the form "file.py:function".
        yield str(settings).rpartition(":")[0]


def _is_same_file(target: str | Path, name: str) -> bool:
    """Return whether `target` exists and is the file `name`, or fits a name with {index} in it."""
    pattern = r"\s*\d+".join(map(re.escape, re.split(r"\{(?:index|split)[^{}]*\}", name)))
    pattern = pattern.replace(re.escape("{channel}"), r"[\w-]+")
    with suppress(OSError, ValueError):
        fits = Path(target).exists() and re.fullmatch(pattern, os.path.abspath(target))  # noqa: PTH100
        return bool(fits) or Path(target).samefile(name)
    return False
