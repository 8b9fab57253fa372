"""The file campaign.json, which records the settings and inputs of a folder's simulations."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta, Struct

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.names import INPUT_SPECTRA
from mcsim.base.version import FORMAT_VERSION, VERSION, check_format
from mcsim.io import disk
from mcsim.store import migration

if TYPE_CHECKING:  # `mcsim status` would be slow to import it
    from mcsim.config.definition import Campaign

NAME = "campaign.json"
_CHECKSUM = "sha256"  # the field that holds the hash of all the other fields
_WITHOUT_CHECKSUM = (1, 2)  # the formats that had no checksum

# Projections (Stokes, projection) of one sky after the user's effects and filters, by channel.
Trace = dict[str, list[list[float]]]


class Series(Struct, frozen=True):
    """The location of an estimator's band powers in the log files that store the simulations.

    The band powers are in the log entries that are labelled with this `id`, and begin at column
    `start`.
    """

    id: Annotated[str, Meta(pattern="^[0-9a-f]{16}$")]
    start: Annotated[int, Meta(ge=0)] = 0

    @property
    def number(self) -> int:
        return int(self.id, 16)


class StoredEstimator(Struct, frozen=True):
    """An estimator whose band powers a folder stores, even if the campaign no longer lists it."""

    settings: dict[str, Any]  # with all the defaults filled in
    code: str | None  # the checksum of a user's code
    series: Annotated[list[Series], Meta(min_length=1)]  # new band powers go to the last entry
    checksums: dict[str, str] = {}  # of the files of its own mask and templates, by key
    chosen: dict[str, int | float] = {}  # such as the coefficients of the iterative QML solver


class _RunOutline(Struct):
    realisations: Annotated[int, Meta(ge=1, le=10**9)]
    control_variates: bool


class _EstimatorOutline(Struct):
    inputs: list[str] = []


class _CheckOutline(Struct):
    tolerance: float = 0.0


class _Outline(Struct):
    """The few settings that say which band powers a folder should hold.

    `mcsim status` reads only these. Reading all the settings would import the estimators, which is
    slow.
    """

    run: _RunOutline
    estimators: dict[str, _EstimatorOutline]
    sky: dict[str, Any]
    checks: list[_CheckOutline] = []


class Manifest(Struct, frozen=True, kw_only=True, dict=True):
    """The contents of campaign.json, which say what campaign a folder holds."""

    format_version: int = FORMAT_VERSION
    mcsim_version: str = VERSION
    id: str
    settings: dict[str, Any]  # as they are stored; `campaign` gives them with their types
    checksums: dict[str, str]  # of the input files and code, by key
    readings: dict[str, str]  # hashes of the values that were read from each input, by key
    reading_version: int  # the folder's first format version, whose rules for reading inputs apply
    algorithms: dict[str, int]  # the version of each algorithm that affects the band powers
    stamps: dict[str, str]  # size and times of numbered files; unchanged files are not rehashed
    block_size: Annotated[int, Meta(ge=1)]
    prediction: str  # the file in OUT/setup that holds the results that need no simulation
    stored: dict[str, StoredEstimator]  # by the estimator's name
    pins: dict[str, Any] = {}  # the old defaults, if the folder began in an earlier format
    trace: Trace = {}
    written: str = ""  # the settings as the user wrote them, in TOML; older folders lack them

    def __post_init__(self) -> None:
        with_rows = {name for name, keys in self._outline.estimators.items() if not keys.inputs}
        needed = with_rows | {INPUT_SPECTRA} if self._outline.run.control_variates else with_rows
        if not with_rows or needed != self.wanted.keys():
            raise ValueError("the settings do not fit what is stored")

    @cached_property
    def _outline(self) -> _Outline:
        return msgspec.convert(self.settings, _Outline)

    @cached_property
    def campaign(self) -> "Campaign":
        """The campaign that campaign.json describes. Missing keys get their defaults."""
        from mcsim.config import file

        return replace(file.read(self.settings), written=self.written)

    @property
    def realisations(self) -> int:
        return self._outline.run.realisations

    @property
    def tolerances(self) -> list[float]:
        return [check.tolerance for check in self._outline.checks]

    @property
    def has_old_defaults(self) -> bool:
        """Whether the folder was begun before mcsim 0.3, and keeps the defaults of that time."""
        return self.reading_version < 3

    @property
    def wanted(self) -> dict[str, StoredEstimator]:
        """The stored estimators that the campaign still lists, by name.

        If the full-sky spectra of the simulated skies are stored, they have an entry too.
        """
        present = [*self._outline.estimators, INPUT_SPECTRA]
        return {name: estimator for name, estimator in self.stored.items() if name in present}

    @property
    def estimator_settings(self) -> dict[str, dict[str, Any]]:
        """The settings of every estimator with stored band powers, even one no longer in use."""
        return {name: estimator.settings for name, estimator in self.stored.items()}

    def blocks(self) -> tuple[Array, Array]:
        """Return the first realisation of each block in the campaign, and the size of each.

        A block is a group of consecutive realisations that are stored together.
        """
        firsts = np.arange(0, self.realisations, self.block_size)
        return firsts, np.minimum(self.realisations - firsts, self.block_size)

    def migrate(self, campaign: dict[str, Any]) -> None:
        """Fill the unset keys of `campaign`, in place, with the folder's original defaults.

        A folder that was begun by an older mcsim keeps the default settings of that version.
        """
        if self.pins:
            migration.pin(campaign, self.pins)

    def write(self, out: Path) -> None:
        fields = msgspec.to_builtins(self)
        fields[_CHECKSUM] = _checksum(fields)
        disk.write_text(out / NAME, json.dumps(fields, indent=1) + "\n")

    @classmethod
    def read(cls, out: Path) -> "Manifest":
        """Read a folder's campaign.json, converted to the current format. The file is unchanged."""
        path = out / NAME
        if not disk.is_there(path):
            from mcsim.store.hdf import refuse_judged  # `mcsim status` would be slow to import it

            refuse_judged(out)
            raise InputError(
                "no campaign has begun to simulate here",
                "Give the folder that `mcsim run` writes to, or wait for its set-up to end",
                kind="no results",
                key=str(out),
            )
        try:
            fields = _verified(json.loads(path.read_text(encoding="utf-8")), path)
            migrated = migration.manifest(fields) | {"format_version": FORMAT_VERSION}
            return msgspec.convert(migrated, cls)
        except (
            AttributeError,
            LookupError,
            RecursionError,
            TypeError,
            ValueError,
            msgspec.ValidationError,
        ):
            raise InputError(
                "is damaged",
                "Restore the file, or run into a new folder",
                kind="damaged file",
                key=str(path),
            ) from None


def series_ids(estimators: Mapping[str, StoredEstimator]) -> set[int]:
    """Return the ids that label the band powers of these estimators in the log files."""
    return {series.number for estimator in estimators.values() for series in estimator.series}


def is_behind(out: Path, settings: dict[str, Any]) -> bool:
    """Return whether the results in the folder `out` are out of date.

    `settings` are the settings stored with the results. They are out of date if the folder's
    campaign.json now asks for more realisations, or for different checks.
    """
    from mcsim.config.decoding import decode
    from mcsim.config.keys import Settings

    if not disk.is_there(out / NAME):
        return False
    then, now = decode(settings, Settings), decode(Manifest.read(out).settings, Settings)
    return now.run.realisations > then.run.realisations or now.checks != then.checks


def _checksum(fields: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(fields).encode()).hexdigest()


def _verified(fields: dict[str, Any], path: Path) -> dict[str, Any]:
    """Verify the checksum in the contents of a campaign.json, and return the other fields.

    Raises ValueError if the checksum does not match.
    """
    stated, version = fields.pop(_CHECKSUM, None), fields["format_version"]
    if stated == _checksum(fields) or (stated is None and version in _WITHOUT_CHECKSUM):
        check_format(version, path)
        return fields
    if version > FORMAT_VERSION:
        raise InputError(
            f"is damaged or too new. It has format version {version}, but mcsim {VERSION} reads "
            f"only versions up to {FORMAT_VERSION}",
            "Upgrade mcsim if a later version wrote the file. Otherwise restore the file",
            kind="damaged file",
            key=str(path),
        )
    raise ValueError("the checksum does not match")
