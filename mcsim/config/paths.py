"""The files and the code that keys name, with their paths made absolute."""

import os
from collections.abc import Collection
from pathlib import Path
from typing import TypeVar

from msgspec.structs import replace

from mcsim.io.objects import stands_for_array
from mcsim.io.source import Source

AnySource = TypeVar("AnySource", bound=Source)


def path(text: str, folder: Path) -> str:
    if stands_for_array(text):
        return text
    return os.path.normpath(folder / os.path.expanduser(text))  # noqa: PTH111 (Path's may raise)


def file(given: str | AnySource | None, folder: Path, kind: type[AnySource]) -> AnySource | None:
    if given is None:
        return None
    source = kind(given) if isinstance(given, str) else given
    return replace(source, file=path(source.file, folder))


def named_or_file(given: str | Source, names: Collection[str], folder: Path) -> str | Source:
    """The name of something that is built in, or else a file."""
    return given if given in names else file(given, folder, Source) or given


def code(reference: str, folder: Path) -> str:
    place, colon, function = reference.rpartition(":")
    return f"{path(place, folder)}:{function}" if colon and place.endswith(".py") else reference
