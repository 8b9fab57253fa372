"""Which settings decide the samples, and how two campaigns differ in them."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from typing import Any

from mcsim.config.decoding import decode, encode
from mcsim.config.keys import Settings
from mcsim.runtime.manifest import Manifest

Identity = dict[str, Any]  # by dotted key

_SKY_SECTIONS = ("sky.", "noise.", "mask.", "run.precision")


def identity(settings: Settings, checksums: Mapping[str, str]) -> Identity:
    """Files count by their contents and not their paths, so a campaign may be moved."""
    table = json.loads(json.dumps(encode(settings), default=str))
    del table["run"]["realisations"], table["checks"]
    table.pop("fit", None)
    for name, recipe in settings.estimators.items():
        for key in recipe.COMPARISON_KEYS:
            table["estimators"][name].pop(key, None)
    table["effects"] = dict(enumerate(table["effects"]))
    flat = dict(_flatten(table, ""))
    for key, checksum in checksums.items():
        if f"{key}.file" in flat:
            flat[f"{key}.file"] = f"a file with SHA-256 {checksum[:16]}"
        elif key in flat:
            flat[key] = f"{flat[key].rpartition(':')[2]} in code with SHA-256 {checksum[:16]}"
    return {key: value for key, value in flat.items() if not key.endswith(".maps.file")}


def stored_identity(manifest: Manifest) -> Identity:
    # Decoding gives keys that are newer than the stored campaign their defaults.
    return identity(decode(manifest.settings, Settings), manifest.checksums)


def differences(stored: Identity, now: Identity) -> list[str]:
    def show(value: Any) -> str:
        return "unset" if value is None else json.dumps(value, ensure_ascii=False)

    keys = [key for key in stored | now if stored.get(key) != now.get(key)]
    return [f"{key} was {show(stored.get(key))} and is now {show(now.get(key))}" for key in keys]


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:16]


def sky_key(whole: Identity) -> str:
    """What all of the set-up depends on."""
    return digest({key: value for key, value in whole.items() if key.startswith(_SKY_SECTIONS)})


def _flatten(table: Mapping[Any, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
