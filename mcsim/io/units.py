"""Temperature units, as headers and users spell them."""

import re
import unicodedata

from mcsim.io.source import Unsettled

T_CMB_UK = 2.7255e6

_PREFIXES = {"": 1e6, "m": 1e3, "milli": 1e3, "u": 1.0, "mu": 1.0, "micro": 1.0, "n": 1e-3}
_TEMPERATURE = re.compile(rf"({'|'.join(_PREFIXES)})k(?:elvins?)?(2|squared)?")
_THERMODYNAMIC = re.compile(r"thermodynamic|thermo|t?cmb|[\s_,()\[\]{}^*$\\-]")
_ANTENNA = re.compile(r"rj|antenna|rayleighjeans")
_NOT_THERMODYNAMIC = re.compile(r"rj|antenna|rayleigh|brightness|jy|sr$")


def is_stated(unit: str) -> bool:
    """Return whether a header value says anything, unlike a blank, "unknown", "none" or "n/a"."""
    return unit.strip().lower() not in ("", "unknown", "none", "n/a")


def plain_spelling(text: str) -> str:
    """Return text in lower case, with u for the Greek mu and plain digits for superscripts."""
    return unicodedata.normalize("NFKC", text).lower().replace("\N{GREEK SMALL LETTER MU}", "u")


def without_antenna(unit: str) -> str | None:
    """Return a Rayleigh-Jeans unit such as "uK_RJ" as plain "uk", or None if it is no such unit."""
    plain, count = _ANTENNA.subn("", _THERMODYNAMIC.sub("", plain_spelling(unit)))
    return plain if count and _TEMPERATURE.fullmatch(plain) else None


def to_microkelvin(unit: str, power: int) -> float:
    """Return the factor that takes values in `unit` to µK (`power` 1) or µK² (`power` 2).

    "Dimensionless" values are taken as Delta T / T_CMB. Raises Unsettled if the unit is missing, is
    unknown, or is not a thermodynamic temperature.
    """
    example = "mK" if power == 1 else "uK^2"
    if not is_stated(unit):
        raise Unsettled("does not give its unit", units=example)
    spelling = _THERMODYNAMIC.sub("", plain_spelling(unit))
    if spelling == "dimensionless":
        return T_CMB_UK**power
    if _NOT_THERMODYNAMIC.search(spelling):
        raise Unsettled(
            f"is in {unit!r}, an antenna or flux unit whose conversion depends on the passband. "
            "Convert it to thermodynamic temperature; a sky map in K_RJ is converted for you if "
            "its channel has a frequency. If the label is wrong",
            units=example,
        )
    match = _TEMPERATURE.fullmatch(spelling)
    if not match or bool(match[2]) != (power == 2):
        known = "K, mK, uK or nK" + (", squared" if power == 2 else "")
        raise Unsettled(f"the unit {unit!r} is not {known}", units=example)
    return _PREFIXES[match[1]] ** power


def reciprocal(unit: str) -> str | None:
    """Return the unit of a covariance whose inverse is in "mK^-2" or "1/mK^2", or else None."""
    plain, count = re.subn(r"^\s*1\s*/|-\s*(?=2\W*$)", "", unit.replace("⁻²", "^-2"))
    return plain if count == 1 else None
