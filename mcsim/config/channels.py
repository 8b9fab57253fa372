"""What a channel takes from [sky], [noise], [mask] and [filter], where it states nothing itself."""

from typing import Any, TypeVar

from mcsim.config.decoding import decode
from mcsim.config.keys import ObservationSettings

AnySettings = TypeVar("AnySettings", bound=ObservationSettings)
Table = dict[str, Any]

_BEAM = {"beam", "beam_fwhm_arcmin"}
# Keys that set the same thing. A channel that states one takes none of the others.
_RIVALS = (
    _BEAM,
    {"sigma_t_uk", "depth_t_uk_arcmin", "matrix"},
    {"sigma_p_uk", "depth_p_uk_arcmin", "matrix"},
    {"detector_angles_deg", "matrix"},
)


def settings_of(table: Table, kind: type[AnySettings]) -> AnySettings:
    """The typed settings of a table, in which each channel holds all of its own keys."""
    settings: AnySettings = decode(table, kind)  # so that a refusal names the key as it was written
    if not settings.channels:
        return settings
    shared: Table = {key: table[key] for key in ("noise", "mask", "filter") if key in table}
    shared |= {key: table["sky"][key] for key in _BEAM & table["sky"].keys()}
    spread = {key: value for key, value in table.items() if key not in ("mask", "filter")}
    spread["sky"] = {key: value for key, value in table["sky"].items() if key not in _BEAM}
    spread["channels"] = {name: _over(shared, own) for name, own in table["channels"].items()}
    if "noise" in table:
        spread["noise"] = {"splits": settings.splits}
    return decode(spread, kind)


def _over(shared: Table, own: Table) -> Table:
    displaced = {key for rivals in _RIVALS if rivals & own.keys() for key in rivals}
    merged = {key: value for key, value in shared.items() if key not in displaced} | own
    for key, value in own.items():
        if _is_section(value) and _is_section(shared.get(key)) and key != "filter":
            merged[key] = _over(shared[key], value)
    return merged


def _is_section(value: Any) -> bool:
    """The facts about one file are not those about another."""
    return isinstance(value, dict) and "file" not in value
