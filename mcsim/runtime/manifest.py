"""OUT/campaign.json: what the blocks in a folder are blocks of."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from mcsim.errors import InputError
from mcsim.io import disk
from mcsim.version import FORMAT_VERSION, VERSION

NAME = "campaign.json"
RESULTS = "results.h5"


@dataclass(frozen=True)
class Manifest:
    id: str  # every block carries it
    settings: dict[str, Any]  # resolved
    checksums: dict[str, str]  # of the input files and code, by key
    stamps: dict[str, str]  # the size and time of numbered files, which spare hashing them again
    block_size: int
    forecast: str  # the file in OUT/setup with all of the results that needs no simulation
    format_version: int = FORMAT_VERSION
    mcsim_version: str = VERSION

    @property
    def realisations(self) -> int:
        return int(self.settings["run"]["realisations"])

    def write(self, out: Path) -> None:
        disk.write_text(out / NAME, json.dumps(asdict(self), indent=1, default=str) + "\n")

    @classmethod
    def read(cls, out: Path) -> "Manifest":
        path = out / NAME
        if not path.is_file():
            raise InputError(
                f"{out}: no campaign has begun to simulate here. Give the folder that `mcsim run` "
                "writes to, or wait for its set-up to end."
            )
        try:
            fields = json.loads(path.read_text(encoding="utf-8"))
            check_format(fields["format_version"], path)
            return cls(**fields)
        except (KeyError, TypeError, ValueError):
            raise InputError(f"{path}: is damaged. Restore it, or run into a new folder.") from None


def check_format(version: int, path: Path) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: has format version {version}, and mcsim {VERSION} reads up to "
            f"{FORMAT_VERSION}. Upgrade mcsim."
        )
