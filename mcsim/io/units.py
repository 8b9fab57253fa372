"""Temperature units, as headers and users spell them, and checks on the unit of a covariance."""

import re
import unicodedata
from contextlib import suppress
from pathlib import Path

from mcsim.base.notices import Notice
from mcsim.io.source import Doubt, Source, ask_or_warn, where_to_state

T_CMB_UK = 2.7255e6

_MICROKELVIN_IN = {"": 1e6, "m": 1e3, "milli": 1e3, "u": 1.0, "mu": 1.0, "micro": 1.0, "n": 1e-3}
_TEMPERATURE = re.compile(rf"({'|'.join(_MICROKELVIN_IN)})k(?:elvins?)?(2|squared)?")
_IGNORED = re.compile(r"thermodynamic|thermo|t?cmb|[\s_,()\[\]{}^*$\\-]")
_ANTENNA = re.compile(r"rj|antenna|rayleighjeans")
_NOT_THERMODYNAMIC = re.compile(r"rj|antenna|rayleigh|brightness|jy|sr$")
_INVERSE_IN_NAME = re.compile(r"(?<![a-z])(?:inv|ivar|icov)|inv(?![a-z])")
_PLAUSIBLE_SIGMA = 1e-3, 1e4  # the range of the noise in a typical pixel, in µK


def is_stated(value: str) -> bool:
    """Return whether a header value is meaningful: not blank, "unknown", "none" or "n/a"."""
    return value.strip().lower() not in ("", "unknown", "none", "n/a")


def plain_spelling(text: str) -> str:
    """Return text in lower case, with u for the Greek mu and plain digits for superscripts."""
    return unicodedata.normalize("NFKC", text).lower().replace("\N{GREEK SMALL LETTER MU}", "u")


def without_antenna(unit: str) -> str | None:
    """Remove the Rayleigh-Jeans label from a unit: "uK_RJ" gives "uk". Other units give None."""
    plain, count = _ANTENNA.subn("", _IGNORED.sub("", plain_spelling(unit)))
    return plain if count and _TEMPERATURE.fullmatch(plain) else None


def to_microkelvin(unit: str, power: int, example: str = "mK") -> float:
    """Return the factor that converts values in `unit` to µK (`power` 1) or µK² (`power` 2).

    "Dimensionless" values are taken as Delta T / T_CMB. Raises InputError if the unit is missing,
    is unknown, or is not a thermodynamic temperature. For `power` 1, it suggests `example`.
    """
    offer = {"units": example if power == 1 else "uK^2"}
    if not is_stated(unit):
        raise Doubt("the file does not give its unit", kind="unknown unit", offer=offer)
    spelling = _IGNORED.sub("", plain_spelling(unit))
    if spelling == "dimensionless":
        return T_CMB_UK**power
    if _NOT_THERMODYNAMIC.search(spelling):
        raise Doubt(
            f"the unit {unit!r} is an antenna or flux unit, whose conversion depends on the "
            "bandpass",
            "Convert the values to thermodynamic temperature. A sky map in K_RJ is converted for "
            "you if its channel has a frequency",
            kind="wrong unit",
            offer=offer,
            offer_if="the file's unit is mislabelled",
        )
    match = _TEMPERATURE.fullmatch(spelling)
    if not match or bool(match[2]) != (power == 2):
        known = "K, mK, uK or nK" if power == 1 else "K^2, mK^2, uK^2 or nK^2"
        raise Doubt(f"the unit {unit!r} is not {known}", kind="unknown unit", offer=offer)
    return _MICROKELVIN_IN[match[1]] ** power


def covariance_unit(source: Source, unit: str) -> str:
    """Return the unit of a covariance, given the `unit` of the covariance or of its inverse.

    "mK^2", "mK^-2" and "1/mK^2" all give "mK^2". An inverse unit raises an error unless the user
    has set the option `inverse`.
    """
    reciprocal = _reciprocal(unit)
    if not reciprocal:
        return unit
    if not source.inverse:
        raise Doubt(
            f"the unit {unit} is that of an inverse covariance",
            kind="may be inverse",
            offer={"inverse": True},
        )
    return reciprocal


def _reciprocal(unit: str) -> str:
    """Return "mK^2" for "mK^-2" or "1/mK^2", and "" for a unit that is no inverse square."""
    reciprocal, count = re.subn(r"^\s*1\s*/|-\s*(?=2\W*$)", "", unit.replace("⁻²", "^-2"))
    return reciprocal if count == 1 else ""


def inverse_variance_factor(unit: str) -> float:
    """Return the factor that converts an inverse variance in `unit`, such as "K^-2", to µK^-2."""
    with suppress(Doubt):
        return 1 / to_microkelvin(_reciprocal(unit), 2)
    raise Doubt(
        f"the unit {unit!r} is not that of an inverse variance, such as K^-2, mK^-2 or uK^-2",
        kind="unknown unit",
        offer={"units": "uK^-2"},
        offer_if="the file's unit is mislabelled",
    )


def check_inverse_variance(source: Source, typical: float, unit: str) -> tuple[Notice, ...]:
    """Raise an error if a typical pixel's inverse variance, in µK^-2, is implausible.

    `unit` is the unit in which the file was read. If the user set it, a warning is returned.
    """
    low, high = _PLAUSIBLE_SIGMA
    if low <= typical**-0.5 <= high:
        return ()
    warning = ask_or_warn(
        f"if the values are in {unit}, a typical pixel's noise is {typical**-0.5:.3g} uK, which is "
        "implausible",
        kind="implausible size",
        must_ask=source.units is None,
        override={"units": unit},
        override_if="that unit is right",
        offer={"units": "K^-2" if typical > 1 else "uK^-2"},
        offer_if="the unit is wrong",
    )
    return (warning.about(source.file),)


def check_noise_level(source: Source, variance: float, unit: str) -> tuple[Notice, ...]:
    """Raise an error if a noise covariance seems to be an inverse, or to have the wrong unit.

    An inverse is suspected from the file's name. A wrong unit is suspected if `variance`, the
    variance of a typical pixel in µK², is implausible. If the user has set `units`, a wrong unit
    gives a warning in place of the error, and that warning is returned.

    `unit` is the unit in which the file was read.
    """
    if source.inverse is None and _INVERSE_IN_NAME.search(Path(source.file).name.lower()):
        raise Doubt(
            "the file's name suggests the inverse of a covariance",
            kind="may be inverse",
            override={"inverse": False},
            override_if="the file holds the covariance itself",
            offer={"inverse": True},
            offer_if="the file holds the inverse",
        )
    low, high = _PLAUSIBLE_SIGMA
    if low <= variance**0.5 <= high:
        return ()
    cause = (
        f"if the values are in {unit}, a typical pixel's noise is {variance**0.5:.3g} uK, which is "
        "implausible"
    )
    if source.units is not None:
        return (Notice(cause, "Check `units` and `inverse`", "implausible size", source.file),)
    raise Doubt(
        cause,
        f'Set units = "uK^2", "mK^2" or "K^2" {where_to_state()}. If the values are the inverse '
        "of a covariance, set inverse = true too",
        kind="implausible size",
        override={"units": unit},
    )
