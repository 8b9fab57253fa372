"""Reads a campaign from a TOML file or a dict, and applies overrides such as --set."""

import os
import tomllib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w

from mcsim.base.errors import InputError, about
from mcsim.config import paths, sweep
from mcsim.config.definition import Campaign
from mcsim.config.dotted import override, parts_of
from mcsim.config.keys import Settings
from mcsim.config.observing import settings_of
from mcsim.config.plain import plain
from mcsim.config.resolution import require_fractions, resolve
from mcsim.io import text as texts
from mcsim.io.source import Source, read_contents, reading

PathLike = str | os.PathLike[str]
CampaignLike = PathLike | Mapping[str, Any]
Overrides = Mapping[str, Any] | None


class RawCampaign(NamedTuple):
    """A campaign's settings as the user wrote them, before any check or default is applied."""

    name: str  # what messages call the campaign
    folder: Path  # the folder that its paths are relative to
    table: Mapping[str, Any]

    @classmethod
    def of(cls, campaign: "CampaignLike | RawCampaign") -> "RawCampaign":
        """Read a campaign from a TOML file, or from a dict with the same tables and keys."""
        if isinstance(campaign, RawCampaign):
            return campaign
        if isinstance(campaign, Mapping):
            return cls("the campaign", Path.cwd(), campaign)
        return cls(str(campaign), Path(campaign).absolute().parent, _parse(Path(campaign)))

    def with_geometry_of(self, stored: Mapping[str, Any]) -> "RawCampaign":
        """Return the campaign with a folder's geometry, if the file that sky.car names is gone.

        `stored` holds the folder's settings. Only the header of that file was ever needed.
        """
        sky, geometry = self.table.get("sky"), stored["sky"].get("car", {})
        if not (isinstance(sky, Mapping) and isinstance(geometry, dict) and "header" in geometry):
            return self
        car = plain(sky.get("car"), ("sky", "car"))
        if not isinstance(car, str) or os.path.exists(paths.absolute(car, self.folder)):  # noqa: PTH110
            return self
        return self._replace(table={**self.table, "sky": {**sky, "car": geometry}})

    def resolved(
        self,
        overrides: Overrides,
        iterating: Sequence[str] = (),
        migrate: Callable[[dict[str, Any]], None] | None = None,
    ) -> Campaign:
        """Check the settings, and return a `Campaign` with every default filled in.

        Checks that need the data in the input files are made later. The table [sweep] is ignored.

        Parameters
        ----------
        overrides : dict or None
            Settings to replace, as in {"run.seed": 2}. The value None removes a key.
        iterating : sequence of str, optional
            The names of the QML estimators for which to set solver = "iterative".
        migrate : callable, optional
            A function that updates, in place, settings written for an older release. Without it the
            campaign counts as new, and a tolerance that looks like a percentage is refused.
        """
        with about(self.name):
            table = plain({key: value for key, value in self.table.items() if key != sweep.TABLE})
            for key, value in (overrides or {}).items():
                if not sweep.is_of_sweep(key):
                    override(table, key, plain(value, tuple(parts_of(key))))
            table = plain(table)  # An override may have turned a path into a table.
            if migrate:
                migrate(table)
            for name in iterating:
                table["estimators"][name]["solver"] = "iterative"
            campaign = resolve(settings_of(table, Settings), self.name, self.folder)
            if migrate is None:
                require_fractions(campaign.settings.checks)
            return replace(campaign, written=tomli_w.dumps(table))


def read(campaign: CampaignLike, overrides: Overrides = None) -> Campaign:
    """Read and check a campaign, given as a TOML file or a dict.

    `overrides` replaces some of its settings, as in {"run.seed": 2}. A tolerance that looks like a
    percentage is accepted here, because the settings may come from an existing output folder.
    """
    return RawCampaign.of(campaign).resolved(overrides, migrate=lambda table: None)


def _parse(path: Path) -> dict[str, Any]:
    if path.is_dir():
        raise InputError(
            f"{path} is a folder",
            "Give the campaign file. `mcsim init` prints an example",
            kind="unreadable file",
        )
    with reading(Source(str(path)), "a campaign"):
        text = texts.decode(read_contents(str(path)))
        try:
            return tomllib.loads(
                text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
            )
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"the file is not valid TOML: {error}",
                "Put text in straight quotes, and write decimals with a point. `mcsim init` prints "
                "an example",
                kind="unreadable file",
            ) from None
