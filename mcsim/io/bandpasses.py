"""Bandpasses: a table of the transmission against the frequency."""

import re
from dataclasses import replace

import numpy as np
from scipy import constants

from mcsim.arrays import Array
from mcsim.errors import InputError
from mcsim.io.fields import labels, stated_fields
from mcsim.io.source import Reading, Source, Unsettled, reading
from mcsim.io.tables import Table, read_table
from mcsim.io.text import parse_number, split_cells
from mcsim.io.units import is_stated, plain_spelling

_GHZ = {"Hz": 1e-9, "MHz": 1e-3, "GHz": 1.0, "THz": 1e3, "1/cm": constants.c / 1e7}
_UNIT = re.compile(r"(?<![a-z])(?:[mgt]?hz|1 ?/ ?cm|cm\W{0,3}[-−]1|icm)(?![a-z])")
_WAVELENGTH = re.compile(r"wavelength|lambda|micron")
_NAMES = "freq|nu$|nughz|ghz|wavenumber", "trans|respons|band|weight|gain"
_CENTRES_GHZ = (1, 1500)
_AS_ZERO = 1e-12  # of the highest frequency
_MOST_NEGATIVE = 0.1  # of the peak. A measured bandpass scatters about zero in its wings


def read_bandpass(source: Source) -> Reading:
    """The rows (2, n) of rising frequencies in GHz and of the transmission, whose peak is 1."""
    with reading(source, "a bandpass", "field", "units", "hdu"), np.errstate(all="ignore"):
        table = _with_names(read_table(source))
        if len(table.names) < 2:
            raise InputError("has one column; give one of frequency and one of transmission")
        chosen = stated_fields(source, table.names, (2,)) or _columns(table)
        frequency, transmission = _checked(*table.columns[chosen])
        centre = float(np.average(frequency, weights=_shares(frequency, transmission)))
        unit = _unit(source, table, chosen[0], centre)
    taken = unit or "GHz (by their size)"
    converted = " converted to GHz" * (unit not in ("", "GHz"))
    ghz = _GHZ[unit or "GHz"]
    return Reading(
        np.array([ghz * frequency, transmission]),
        f"frequency and transmission from columns {labels(table.names, chosen)}, in "
        f"{taken}{converted}; centred on {ghz * centre:.5g} GHz",
    )


def _with_names(table: Table) -> Table:
    """The names in a text's last line before its rows, unless that is a spoilt row."""
    line = table.preamble.strip().rpartition("\n")[2].strip()
    cells = split_cells(line.lstrip("#%! "))
    if any(table.names) or len(cells) != len(table.names):
        return table
    if line[0] not in "#%!" and np.isfinite(list(map(parse_number, cells))).any():
        raise InputError(f"{line[:40]!r} is not a row of numbers; mend it, or start it with #")
    return replace(table, names=cells)


def _columns(table: Table) -> list[int]:
    """The columns that are named as the frequency and the transmission, or else the first two."""
    found = [[i for i, key in enumerate(table.keys) if re.match(start, key)] for start in _NAMES]
    return [own[0] for own in found] if all(found) else [0, 1]


def _checked(frequency: Array, transmission: Array) -> tuple[Array, Array]:
    if not np.isfinite([frequency, transmission]).all():
        raise InputError("has values that are not finite numbers; mend or remove those rows")
    if frequency.min() < 0:
        raise InputError(f"has the negative frequency {frequency.min():g}; remove that row")
    steps = np.diff(frequency)
    if not ((steps > 0).all() or (steps < 0).all()):
        raise Unsettled(
            "has frequencies that do not steadily rise or fall. Sort the rows and drop repeats. "
            "If they are in another column",
            field=[1, 0],
        )
    order = np.argsort(frequency)[np.sort(frequency) > _AS_ZERO * frequency.max()]
    frequency, transmission = frequency[order], transmission[order]
    peak = transmission.max(initial=0)
    if peak <= 0 or transmission.min() < -_MOST_NEGATIVE * peak:
        raise InputError("has a transmission that is negative or all zero; give it, not its dB")
    if np.sum(np.gradient(frequency) * transmission * frequency**2 if len(order) > 1 else 1) <= 0:
        raise InputError("has wings whose negative values outweigh its band; set them to zero")
    return frequency, transmission / peak


def _shares(frequency: Array, transmission: Array) -> Array:
    return transmission.clip(0) * (np.gradient(frequency) if len(frequency) > 1 else 1)


def _unit(source: Source, table: Table, column: int, centre: float) -> str:
    """The unit that is stated, or that the header gives; empty if it is taken to be GHz."""
    low, high = _CENTRES_GHZ
    fitting = [unit for unit, ghz in _GHZ.items() if low <= ghz * centre <= high]
    own = table.units[column] if table.units else ""
    stated = source.units or (own if is_stated(own) else "")
    header = plain_spelling(stated or f"{table.names[column]} {table.preamble}")
    mentioned = list(dict.fromkeys(map(_spelt, _UNIT.findall(header))))
    example = "GHz" if "GHz" in fitting or not fitting else fitting[0]
    if stated and not mentioned:
        raise Unsettled(f"the unit {stated!r} is not one of {', '.join(_GHZ)}", units=example)
    if len(mentioned) > 1 or (not stated and _WAVELENGTH.search(header)):
        raise Unsettled("does not say clearly in which unit its frequencies are", units=example)
    if not mentioned and "wavenumber" in header:
        raise Unsettled("does not give the unit of its wavenumbers", units="1/cm")
    unit = mentioned[0] if mentioned else ""
    if (unit or "GHz") not in fitting:
        cause = f"is centred on {centre:.4g}, which as {unit or 'GHz'} is no microwave frequency"
        if not fitting:
            raise InputError(f"{cause}; give frequencies in GHz in its first column")
        raise Unsettled(f"{cause}. If it is in {example}", units=example)
    return unit


def _spelt(unit: str) -> str:
    return next((name for name in _GHZ if name.lower() == unit), "1/cm")
