"""Reading a campaign, from a file or a dict, with overrides."""

import os
import tomllib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mcsim.base.errors import InputError, about
from mcsim.config.definition import Campaign
from mcsim.config.keys import Settings
from mcsim.config.observing import settings_of
from mcsim.config.plain import plain
from mcsim.config.resolution import resolve
from mcsim.io import text as texts
from mcsim.io.files import read_contents
from mcsim.io.source import Source, reading

PathLike = str | os.PathLike[str]
CampaignLike = PathLike | Mapping[str, Any]
Overrides = Mapping[str, Any] | None


class RawCampaign(NamedTuple):
    """A campaign as it was written, before any check."""

    name: str  # for messages
    folder: Path  # that its paths are relative to
    table: Mapping[str, Any]

    @classmethod
    def of(cls, campaign: CampaignLike) -> "RawCampaign":
        if isinstance(campaign, Mapping):
            return cls("the campaign", Path.cwd(), campaign)
        return cls(str(campaign), Path(campaign).absolute().parent, _parse(Path(campaign)))

    def resolved(
        self,
        overrides: Overrides,
        iterating: Sequence[str] = (),
        migrate: Callable[[dict[str, Any]], None] | None = None,
    ) -> Campaign:
        """Check everything that can be checked without opening the files that it names.

        The estimators that are `iterating` are given that solver. `migrate` changes the table in
        place, if an earlier release began the campaign's folder.
        """
        with about(self.name):
            table = plain(self.table)
            for key, value in (overrides or {}).items():
                _override(table, key, plain(value, tuple(_split(key))))
            if migrate:
                migrate(table)
            for name in iterating:
                table["estimators"][name]["solver"] = "iterative"
            return resolve(settings_of(table, Settings), self.name, self.folder)


def read(campaign: CampaignLike, overrides: Overrides = None) -> Campaign:
    """The campaign of a file or a dict, with dotted keys set to other values."""
    return RawCampaign.of(campaign).resolved(overrides)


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
