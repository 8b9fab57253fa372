"""Which settings decide the samples, and how two campaigns differ in them.

Files count by their contents and not by their paths, so a campaign may be moved.
"""

import hashlib
import json
from collections.abc import Iterator, Mapping
from typing import Any

from msgspec import Struct

from mcsim.config.decoding import encode
from mcsim.config.keys import ObservationSettings
from mcsim.estimators.base import EstimatorConfig

Identity = dict[str, Any]  # by dotted key

_LISTS_OF_FILES = ("hits", "source", "source_p", "deproject")


def of_skies(settings: ObservationSettings, checksums: Mapping[str, str]) -> Identity:
    """All that decides the simulated maps."""
    table = {
        k: v for k, v in as_json(settings).items() if k in ObservationSettings.__struct_fields__
    }
    for key in ("realisations", "trust_code", "backend", "low_memory"):
        del table["run"][key]
    table["effects"] = dict(enumerate(table["effects"]))
    if settings.channels:
        table["the order of the channels"] = list(settings.channels)
    flat = _with_checksums(dict(_flatten(table, "")), checksums)
    return {key: value for key, value in flat.items() if not key.endswith(".maps.file")}


def of_estimator(name: str, config: EstimatorConfig, checksums: Mapping[str, str]) -> Identity:
    """All that decides one estimator's samples, given the maps."""
    table = {k: v for k, v in as_json(config).items() if k not in config.COMPARISON_KEYS}
    if table.get("solver") == "dense":  # which is what no solver means, once it is stored
        del table["solver"]
    return _with_checksums(dict(_flatten(table, f"estimators.{name}.")), checksums)


def differences(stored: Identity, now: Identity) -> list[str]:
    """One phrase for each key that differs."""

    def show(value: Any) -> str:
        return "unset" if value is None else json.dumps(value, ensure_ascii=False)

    keys = [key for key in stored | now if stored.get(key) != now.get(key)]
    return [f"{key} was {show(stored.get(key))} and is now {show(now.get(key))}" for key in keys]


def digest(value: Any) -> str:
    """Eight bytes that tell one identity from another, as text."""
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:16]


def as_json(settings: Struct) -> dict[str, Any]:
    """The settings as they come back from a JSON file."""
    return json.loads(json.dumps(encode(settings), default=str))


def _with_checksums(flat: Identity, checksums: Mapping[str, str]) -> Identity:
    for key, checksum in checksums.items():
        if f"{key}.file" in flat:
            flat[f"{key}.file"] = f"an input with SHA-256 {checksum[:16]}"
        elif key in flat:
            # Format 1 put primes after the names of functions that were called alike.
            function = flat[key].rpartition(":")[2].rstrip("'")
            flat[key] = f"{function} in code with SHA-256 {checksum[:16]}"
    return flat


def _flatten(table: Mapping[Any, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        elif isinstance(value, list) and key in _LISTS_OF_FILES and ".options." not in prefix:
            yield from _flatten(dict(enumerate(value)), f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
