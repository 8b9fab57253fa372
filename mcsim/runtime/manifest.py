"""OUT/campaign.json: the settings and inputs with which a folder's samples were made."""

import hashlib
import json
from pathlib import Path
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from mcsim.errors import InputError
from mcsim.io import disk
from mcsim.results.names import INPUT_SPECTRA
from mcsim.version import FORMAT_VERSION, VERSION, check_format

NAME = "campaign.json"


class Series(Struct, frozen=True):
    """The records that carry this id hold an estimator's numbers, from `start` in each row."""

    id: Annotated[str, Meta(pattern="^[0-9a-f]{16}$")]
    start: Annotated[int, Meta(ge=0)] = 0


class StoredEstimator(Struct, frozen=True):
    """An estimator whose samples the blocks hold, even while the campaign leaves it out."""

    settings: dict[str, Any]  # resolved
    code: str | None  # the checksum of a user's code
    series: Annotated[list[Series], Meta(min_length=1)]  # new records go into the last
    checksums: dict[str, str] = {}  # of the files of its own mask and templates, by key
    chosen: dict[str, int | float] = {}  # the coefficients of an iteration


class Manifest(Struct, frozen=True, kw_only=True):
    format_version: int = FORMAT_VERSION
    mcsim_version: str = VERSION
    id: str
    settings: dict[str, Any]  # resolved
    checksums: dict[str, str]  # of the input files and code, by key
    readings: dict[str, str]  # the hashes of the inputs as they were read, by key
    reading_version: int  # the format that began the campaign, whose way of reading it keeps
    algorithms: dict[str, int]  # the versions of the steps that shape the samples, by label
    stamps: dict[str, str]  # the size and time of numbered files, which spare hashing them again
    block_size: Annotated[int, Meta(ge=1)]
    prediction: str  # the file in OUT/setup with all of the results that needs no simulation
    stored: dict[str, StoredEstimator]  # by the estimator's name

    def __post_init__(self) -> None:
        run, estimators = self.settings["run"], self.settings["estimators"]
        with_rows = [name for name, table in estimators.items() if "inputs" not in table]
        needed = {*with_rows, *[INPUT_SPECTRA] * run["control_variates"]}
        if not (with_rows and 0 < self.realisations <= 10**9 and needed == set(self.wanted)):
            raise ValueError("the settings do not fit what is stored")

    @property
    def realisations(self) -> int:
        return int(self.settings["run"]["realisations"])

    @property
    def wanted(self) -> dict[str, StoredEstimator]:
        """What the campaign, as it now stands, stores of each realisation."""
        present = [*self.settings["estimators"], INPUT_SPECTRA]
        return {name: one for name, one in self.stored.items() if name in present}

    @property
    def series_ids(self) -> set[str]:
        """The series of the estimators that are now in the campaign."""
        return {series.id for one in self.wanted.values() for series in one.series}

    def blocks(self) -> list[tuple[int, int]]:
        """The first realisation and the length of each block that the campaign calls for."""
        wanted, size = self.realisations, self.block_size
        return [(first, min(size, wanted - first)) for first in range(0, wanted, size)]

    def write(self, out: Path) -> None:
        disk.write_text(out / NAME, json.dumps(msgspec.to_builtins(self), indent=1) + "\n")

    @classmethod
    def read(cls, out: Path) -> "Manifest":
        """The manifest of a folder of any format, which is left as it is."""
        path = out / NAME
        if not path.is_file():
            raise InputError(
                f"{out}: no campaign has begun to simulate here. Give the folder that `mcsim run` "
                "writes to, or wait for its set-up to end."
            )
        try:
            fields = json.loads(path.read_text(encoding="utf-8"))
            check_format(fields["format_version"], path)
            if fields["format_version"] == 1:
                fields = _from_format_1(fields)
            return msgspec.convert(fields, cls)
        except (
            AttributeError,
            LookupError,
            RecursionError,
            TypeError,
            ValueError,
            msgspec.ValidationError,
        ):
            raise InputError(f"{path}: is damaged. Restore it, or run into a new folder.") from None


def is_behind(out: Path, settings: dict[str, Any]) -> bool:
    """Whether results with these settings lack some of what the folder's campaign now asks for."""
    if not (out / NAME).is_file():
        return False
    now = Manifest.read(out)
    more = now.realisations > settings["run"]["realisations"]
    return more or now.settings.get("checks") != settings["checks"]


def series_id(campaign_id: str, name: str, identity: object) -> str:
    """The id of an estimator's records. Runs that begin side by side arrive at the same one."""
    text = json.dumps([campaign_id, name, identity], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _from_format_1(old: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has one series, whose rows hold all its estimators in the order of their names."""
    tables = {n: t for n, t in sorted(old["settings"]["estimators"].items()) if "inputs" not in t}
    if old["settings"]["run"]["control_variates"]:
        tables[INPUT_SPECTRA] = {}
    stored, start = {}, 0
    for name, table in tables.items():
        stored[name] = {
            "settings": table,
            "code": old["checksums"].get(f"estimators.{name}.code"),
            "series": [{"id": old["id"], "start": start}, {"id": series_id(old["id"], name, None)}],
        }
        if table:
            bands = table["bands"]
            edges = (
                bands if isinstance(bands, list) else [*range(2, table["lmax"] + 1, bands), None]
            )
            start += len(table["spectra"]) * (len(edges) - 1)
    unrecorded: dict[str, Any] = {"readings": {}, "reading_version": 1, "algorithms": {}}
    return old | unrecorded | {"prediction": old["forecast"], "stored": stored}
