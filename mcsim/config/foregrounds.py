"""The defaults of [foregrounds], which are those of Wolz et al. (2024), and its refusals."""

from pathlib import Path

from msgspec.structs import replace

from mcsim.config import paths
from mcsim.config.keys import (
    ForegroundSettings,
    ForegroundsSettings,
    Numbered,
    ObservationSettings,
)
from mcsim.errors import InputError
from mcsim.io.source import Source

_EMISSION = {
    "dust": {"beta": 1.54, "pivot_ghz": 353.0, "temperature_k": 20.0},
    "synchrotron": {"beta": -3.0, "pivot_ghz": 23.0},
}
_POWER_LAW_KEYS = [
    f"{start}_{kind}{unit}"
    for start, unit in [("amplitude", "_uk2"), ("alpha", "")]
    for kind in ("tt", "ee", "bb")
]
_POWER_LAWS = {
    "dust": (0.0, 56.0, 28.0, -0.32, -0.32, -0.16),
    "synchrotron": (0.0, 9.0, 1.6, -0.7, -0.7, -0.93),
}


def resolve_foregrounds(settings: ObservationSettings, folder: Path) -> ForegroundsSettings | None:
    if (keys := settings.foregrounds) is None:
        return None
    if keys.correlation and len(keys.present) < 2:
        raise InputError(
            "foregrounds.correlation is that of dust with synchrotron. Add a table for each."
        )
    for name, channel in settings.every_channel.items() if keys.present else ():
        if channel.frequency_ghz is None and channel.bandpass is None:
            table = f"[channels.{name}]" if name else "a table such as [channels.f150]"
            raise InputError(f"foregrounds depend on the frequency. Give frequency_ghz in {table}.")
    drawn = settings.sky.maps is None
    tables = {name: _foreground(name, one, drawn, folder) for name, one in keys.present.items()}
    return replace(keys, **tables)


def _foreground(
    name: str, keys: ForegroundSettings, drawn: bool, folder: Path
) -> ForegroundSettings:
    section, defaults = f"foregrounds.{name}", dict(_EMISSION[name])
    if keys.temperature_k and "temperature_k" not in defaults:
        raise InputError(f"{section} is a power law in frequency. Remove `temperature_k`.")
    if keys.maps is not None and keys.simulate:
        raise InputError(f"{section}.maps stand in for its simulation. Remove `simulate`.")
    stated = [key for key in _POWER_LAW_KEYS if getattr(keys, key) is not None]
    if keys.spectra is None:
        defaults |= zip(_POWER_LAW_KEYS, _POWER_LAWS[name], strict=True)
    elif stated:
        raise InputError(f"{section}.spectra stands in place of `{stated[0]}`. Keep one.")
    return replace(
        keys,
        **{key: value for key, value in defaults.items() if getattr(keys, key) is None},
        spectra=paths.file(keys.spectra, folder, Source),
        maps=paths.file(keys.maps, folder, Numbered),
        simulate=drawn and keys.maps is None if keys.simulate is None else keys.simulate,
    )
