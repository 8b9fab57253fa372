"""The files that a campaign names, and the checksums by which a change of its inputs shows."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from msgspec import Struct, structs

from mcsim.base.errors import InputError, about
from mcsim.base.wording import nearest
from mcsim.config.keys import Numbered, Settings, key_in
from mcsim.config.observing import BUILT_IN_HITS
from mcsim.config.paths import code_checksum
from mcsim.io.source import Source, checksum
from mcsim.observation.mapmaking.masks import BUILT_IN_MASKS
from mcsim.observation.sky.theory import BUILT_IN

Keys = TypeVar("Keys")

_BUILT_IN_NAMES = {
    "spectra": BUILT_IN,
    "hits": BUILT_IN_HITS,
    "source": BUILT_IN_MASKS,
    "source_p": BUILT_IN_MASKS,
}


def with_sources(keys: Keys, change: Callable[[str, Source], Any], section: str = "") -> Keys:
    """The same keys, with each file or array changed by a function of its dotted key and itself."""

    def within(name: object, value: Any) -> Any:
        return with_sources(value, change, f"{section}.{name}" if section else str(name))

    changed: Any = keys
    if isinstance(keys, Source):
        changed = change(section, keys)
    elif isinstance(keys, Struct):
        changed = structs.replace(
            keys, **{k: within(k, v) for k, v in structs.asdict(keys).items()}
        )
    elif isinstance(keys, dict):
        changed = {name: within(name, value) for name, value in keys.items()}
    elif isinstance(keys, tuple):
        changed = tuple(within(number, value) for number, value in enumerate(keys))
    return changed


def sources(keys: object, section: str = "") -> dict[str, Source]:
    """The single files and arrays that some settings name, by key."""
    found: dict[str, Source] = {}
    with_sources(keys, found.setdefault, section)
    return {key: source for key, source in found.items() if not isinstance(source, Numbered)}


def role(key: str) -> str:
    """What the input of a key is for: its last word, such as "hits" in noise.hits.1."""
    word = next(part for part in reversed(key.split(".")) if not part.isdigit())
    if key.split(".")[-2:] == ["filter", "matrix"]:
        return "filter"
    return "foreground" if key.startswith("foregrounds.") else word


def sameness(source: Source) -> tuple[Source, int]:
    """What is equal for two keys that name the same file, or hold the same array."""
    return source, id(getattr(source.file, "value", None))


def require_named(given: Mapping[str, Source]) -> None:
    """Raises InputError for what looks like a misspelt name of something built in."""
    for key, source in given.items():
        path = Path(source.file)
        bare = not (source.is_array or path.suffix or os.path.exists(path))  # noqa: PTH110
        if role(key) in _BUILT_IN_NAMES and bare:
            hint = nearest(path.name, _BUILT_IN_NAMES[role(key)])
            raise InputError(f"{key}: {path.name!r} is neither built in nor a file. {hint}")


def checksums(settings: Settings) -> dict[str, str]:
    """The checksums of a campaign's single files and of the users' code, by key."""
    require_named(given := sources(settings))
    sums, known = {}, {}
    for key, source in given.items():
        if sameness(source) not in known:
            with about(key):
                known[sameness(source)] = checksum(source.file)
        sums[key] = known[sameness(source)]
    references = {f"effects.{i}.code": effect.code for i, effect in enumerate(settings.effects)}
    for name, keys in settings.filters.items():
        named = {"filter.code": keys.code, "filter.adjoint": keys.adjoint}
        references |= {key_in(name, key): code for key, code in named.items() if code}
    for name, config in settings.estimators.items():
        if hasattr(config, "code"):
            references[f"estimators.{name}.code"] = config.code
    for key, reference in references.items():
        with about(key):
            sums[key] = code_checksum(reference)
            # What the name stands for may be defined elsewhere, as a partial is.
            path = reference.rpartition(":")[0]
            if path.endswith(".py") and not key.startswith("estimators."):
                sums[f"{key}.named_file"] = checksum(path)
    return sums
