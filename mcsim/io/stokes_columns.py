"""What sky maps and noise matrices share: their columns' names and units, and the sign of U."""

import re
from collections.abc import Sequence

import numpy as np

from mcsim.base.arrays import Array
from mcsim.io.healpix import (
    LAYOUT_FACTS,
    MapFile,
)
from mcsim.io.source import Source, Unsettled, cure
from mcsim.io.units import is_stated, reciprocal, to_microkelvin, without_antenna

POLARISED_FACTS = (*LAYOUT_FACTS, "units", "convention")


def matching(pattern: str, names: Sequence[str]) -> list[int]:
    """The columns whose whole name fits a pattern, in either case."""
    return [i for i, name in enumerate(names) if re.fullmatch(pattern, name.strip(), re.I)]


def units_of(file: MapFile, fields: Sequence[int]) -> list[str]:
    """The unit of each of these columns."""
    units = [file.source.units or file.units[i] for i in fields]
    # Some writers label the first column only.
    stated = list(dict.fromkeys(filter(is_stated, units)))
    return stated * len(fields) if len(stated) == 1 else units


def conversion_of(
    file: MapFile,
    fields: Sequence[int],
    quantities: Sequence[str],
    power: int,
    antenna: bool = False,
) -> tuple[Array, list[str]]:
    """The factors (fields, 1) that give µK to some power in COSMO, and words for them."""
    units = units_of(file, fields)
    plain = [str(without_antenna(unit)) for unit in units] if antenna else units
    plain = [covariance_unit(file.source, unit) for unit in plain] if power == 2 else plain
    factors = np.array([[to_microkelvin(unit, power)] for unit in plain])
    words = [f"in {', '.join(dict.fromkeys(units))}"]
    if not antenna and (factors.min() != 1 or factors.max() != 1):
        words[0] += " converted to uK" + "^2" * (power == 2)
    if odd_in_u := [i for i, name in enumerate(quantities) if name.count("U") == 1]:
        keys = [key for key in ("POLCCONV", "POL_CONV", "POLCONV") if key in file.header]
        in_header = str(file.header[keys[0]]).strip().upper() if keys else ""
        convention = file.source.convention or in_header
        if convention == "IAU":
            factors[odd_in_u] *= -1
            words.append("IAU converted to COSMO (U negated)")
        elif convention in ("COSMO", "HEALPIX"):
            words.append("COSMO")
        elif is_stated(convention):
            raise Unsettled(f"{keys[0]} = {convention!r} is not COSMO or IAU", convention="COSMO")
        else:
            words.append("no POLCCONV, so taken as COSMO")
    return factors, words


def covariance_unit(source: Source, unit: str) -> str:
    """The unit of a covariance, from that of the file that holds it or its inverse."""
    if (plain := reciprocal(unit)) and not source.inverse:
        raise Unsettled(f"is in {unit}, as the inverse of a covariance is", inverse=True)
    return plain or unit


def doubts_about_size(
    source: Source, size: float, plausible: tuple[float, float], unit: str
) -> tuple[str, ...]:
    """A warning that the unit may be wrong, if a typical pixel's size in µK is implausible."""
    if plausible[0] <= size <= plausible[1]:
        return ()
    example = unit if size > plausible[1] else unit.removeprefix("u")
    if source.is_array:
        return (
            f"{source.file}: a typical pixel fluctuates by {size:.3g} uK, which is implausible. "
            f"If it is not in {unit}, convert it",
        )
    return (
        f"{source.file}: in its stated unit a typical pixel fluctuates by {size:.3g} uK, which is "
        f"implausible. If the unit is wrong, {cure({'units': example}, flags=unit == 'uK')}",
    )
