"""Bandpasses: a table of the transmission against the frequency."""

import re
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import constants
from scipy.interpolate import PchipInterpolator

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.io.fields import labels, stated_fields
from mcsim.io.source import Reading, Source, Unsettled, as_keys, reading
from mcsim.io.tables import NumberTable, interpret, with_header
from mcsim.io.units import is_stated, plain_spelling
from mcsim.observation.sky import foregrounds
from mcsim.observation.sky.foregrounds import Passband

_GHZ = {"Hz": 1e-9, "MHz": 1e-3, "GHz": 1.0, "THz": 1e3, "1/cm": constants.c / 1e7}
_UNIT = re.compile(r"(?<![a-z])(?:[mgt]?hz|1 ?/ ?cm|cm\W{0,3}[-−]1|icm)(?![a-z])")
_WAVELENGTH = re.compile(r"wavelength|lambda|micron")
_FREQUENCY = re.compile(r"freq|nu$|nughz|ghz|wavenumber")
_TRANSMISSION = re.compile(r"trans|respons|band|weight|gain")
_NOT_A_BAND = re.compile(r"err|sig(?!nal)|std|unc|flag|lower|upper")
_RAYLEIGH_JEANS = re.compile(r"rayleigh|(?<![a-z])r-?j(?![a-z])|(?:antenna|brightness)[ _]temp")
_DECIBELS = re.compile(r"(?<![a-z])db(?![a-z])")
_CENTRES_GHZ = (1, 1500)
_AS_ZERO = 1e-12  # of the highest frequency
_MOST_NEGATIVE = 0.1  # of the peak. A measured bandpass scatters about zero in its wings
_GAP, _REACH = 1.3, 1.5  # ratios of frequencies: between two lobes, and from half power to a wing
_WINGS_ALLOWED = 0.01  # the change of a foreground's amplitude that the wings may make
_QUADRATURE_ALLOWED = 8e-4  # the error in it that the trapezoid rule may make
_FINE_STEP = 0.004  # in ln(frequency). The error of that rule is then near 1e-5
_EMISSIONS = foregrounds.emission(1.6, 20), foregrounds.emission(-3.1, None)


def read_bandpass(source: Source, *, literal: bool = False) -> Reading:
    """The rows (2, n) of rising frequencies in GHz and of the transmission, whose peak is 1.

    It is the transmission to intensity. Unless it is `literal`, a table that is too coarse for the
    trapezoid rule gets more rows.
    """
    facts = "field", "units", "hdu", "range_ghz", "response"
    with reading(source, "a bandpass", *facts), np.errstate(all="ignore"):
        return interpret(source, partial(_bandpass, literal=literal))


def _bandpass(source: Source, table: NumberTable, literal: bool) -> Reading:
    table = with_header(_by_rows(table))
    if len(table.names) < 2:
        raise InputError(
            "has one column; give one of frequency and one of transmission. A top-hat is two rows, "
            "each with an edge and a 1"
        )
    chosen = _columns(source, table)
    frequency, transmission = _sorted_rows(table, chosen)
    _require_linear(table.names[chosen[1]], transmission)
    lobe = _main_lobe(frequency, transmission)
    unit = _unit(source, table, chosen[0], float(frequency[lobe].mean()))
    ghz = _GHZ[unit or "GHz"] * frequency
    response = source.response or _unstated_response(table, chosen[1])

    if source.range_ghz:
        kept = (source.range_ghz[0] <= ghz) & (ghz <= source.range_ghz[1])
        if not (transmission[kept] > 0).any():
            raise InputError("has no transmission within `range_ghz`; give its low and high ends")
        ghz, transmission = ghz[kept], transmission[kept]
    else:
        _require_quiet_wings(ghz, transmission, lobe, response)
    _require_positive(ghz, transmission)
    band = (_passband if literal else _integrable)(ghz, transmission, response)

    converted = "" if unit in ("", "GHz") else " converted to GHz"
    parts = [
        f"frequency and transmission from columns {labels(table.names, chosen)}, in "
        f"{unit or 'GHz (by their size)'}{converted}",
        f"centred on {np.average(band.ghz, weights=_shares(band.ghz, band.transmission)):.5g} GHz",
        "the response to intensity"
        if response == "intensity"
        else "the response to a Rayleigh-Jeans source, divided by the square of the frequency",
    ]
    if source.range_ghz:
        parts.append(f"cut to {ghz[0]:.5g} to {ghz[-1]:.5g} GHz")
    if len(band.ghz) > len(ghz):
        parts.append(f"taken as straight lines between its {len(ghz)} rows")
    return Reading(np.array([band.ghz, band.transmission]), "; ".join(parts))


def _by_rows(table: NumberTable) -> NumberTable:
    """Turn an array of two edges, [[low, 1], [high, 1]], whose shape cannot show its axes."""
    if table.format != "text" and table.columns.shape == (2, 2) and not any(table.names):
        frequency, transmission = table.columns.T
        if frequency.min() > transmission.max():
            return replace(table, columns=table.columns.T)
    return table


def _columns(source: Source, table: NumberTable) -> list[int]:
    """Return the columns of the frequency and the transmission: picked, named, or the first two."""
    frequencies = [i for i, key in enumerate(table.keys) if _FREQUENCY.match(key)]
    if chosen := stated_fields(source, table.names, (1, 2)):
        if len(chosen) == 1:
            chosen = [frequencies[0] if frequencies else 0, *chosen]
        if chosen[0] == chosen[1]:
            raise InputError("`field` picks the column of frequency; pick that of the transmission")
        return chosen
    named = [i for i, key in enumerate(table.keys) if _TRANSMISSION.match(key)]
    chosen = [frequencies[0], named[0]] if frequencies and named else [0, 1]
    others = [
        column
        for column, key in enumerate(table.keys)
        if column not in chosen and not _NOT_A_BAND.search(key)
    ]
    if chosen[1] in named and table.keys[chosen[1]].isalpha():
        # Beside a plain "transmission", only a column with a like name can be a second band.
        others = [column for column in others if _TRANSMISSION.search(table.keys[column])]
    if any(_is_another_band(*table.columns[[*chosen, column]]) for column in others):
        raise Unsettled(
            f"holds several bands (its columns: {labels(table.names, range(len(table.names)))}). "
            "Beside `file`, pick the column of this channel's transmission with `field`",
            {"field": chosen},
        )
    return chosen


def _is_another_band(frequency: Array, transmission: Array, other: Array) -> bool:
    """Return whether a column is as high as the transmission, or has its peak elsewhere.

    The errors of the transmission are neither.
    """
    lobe = _main_lobe(frequency, np.nan_to_num(transmission))
    other = np.nan_to_num(other)
    if not lobe.size or other.max() <= 0:
        return False
    level, elsewhere = np.median(np.abs(other[lobe])), other[_main_lobe(frequency, other)]
    return bool(level > 0.3 * np.median(transmission[lobe]) or level < 0.05 * np.median(elsewhere))


def _sorted_rows(table: NumberTable, chosen: list[int]) -> tuple[Array, Array]:
    """Return the rows in rising order. A frequency may come twice, at a vertical edge."""
    table.require_finite(chosen)
    frequency, transmission = table.columns[chosen]
    if frequency.min() < 0:
        raise InputError(f"has the negative frequency {frequency.min():g}; remove that row")
    if len(frequency) == 1 and frequency[0] < transmission[0] < 2 * frequency[0]:
        raise InputError("has one row. For a top-hat, give two rows, each with an edge and a 1")
    steps = np.diff(frequency)
    if not ((steps >= 0).all() or (steps <= 0).all()) or (steps.size and not steps.any()):
        cause = (
            "has frequencies that do not steadily rise or fall. Give one band, and sort its rows"
        )
        if (np.diff(transmission) > 0).all() or (np.diff(transmission) < 0).all():
            raise Unsettled(f"{cause}. If they are in the other column", field=chosen[::-1])
        raise InputError(cause)
    rows = np.flatnonzero(frequency > _AS_ZERO * frequency.max())[:: -1 if steps.sum() < 0 else 1]
    return frequency[rows], transmission[rows]


def _require_linear(name: str, transmission: Array) -> None:
    peak = transmission.max(initial=0)
    if peak <= 0 or np.mean(transmission < -_MOST_NEGATIVE * peak) > 1 / 3:
        raise InputError("has a transmission that is negative or all zero; give it, not its dB")
    if _DECIBELS.search(plain_spelling(name)):
        raise InputError(f"has the column {name!r}; give the transmission, not its dB")


def _shares(frequency: Array, transmission: Array) -> Array:
    return transmission.clip(0) * (np.abs(np.gradient(frequency)) if len(frequency) > 1 else 1)


def _main_lobe(frequency: Array, transmission: Array) -> Array:
    """Return the rows above half the band's height, in the lobe that has most of its weight.

    The height is a median, weighted as the sky is, so that a spike of noise does not set it.
    """
    weights = np.nan_to_num(_shares(frequency, transmission) * frequency**2)
    by_height = np.argsort(transmission)
    below = np.cumsum(weights[by_height])
    height = transmission[by_height[np.argmax(below >= below[-1] / 2)]]
    high = np.flatnonzero((transmission >= height / 2) & (transmission > 0))
    is_gap = (np.diff(high) > 1) & (np.abs(np.diff(np.log(frequency[high]))) > np.log(_GAP))
    return max(np.split(high, np.flatnonzero(is_gap) + 1), key=lambda rows: weights[rows].sum())


def _unstated_response(table: NumberTable, column: int) -> str:
    """Ask for `response` if the header speaks of a Rayleigh-Jeans source."""
    names = [plain_spelling(name) for name in table.names]
    in_names = [bool(_RAYLEIGH_JEANS.search(name)) for name in names]
    in_prose = _RAYLEIGH_JEANS.search(plain_spelling(table.preamble)) and not any(in_names)
    if in_names[column] or in_prose:
        raise Unsettled(
            "has a header that speaks of a Rayleigh-Jeans source. For the response to intensity, "
            'state response = "intensity". If it is the response to such a source',
            {"response": "intensity"},
            response="rayleigh_jeans",
        )
    return "intensity"


def _require_quiet_wings(ghz: Array, transmission: Array, lobe: Array, response: str) -> None:
    """Ask for `range_ghz` if rows far from the band change what it sees of the foregrounds."""
    # The rows next to the lobe belong to it, however far off they are.
    below, above = ghz[max(lobe[0] - 1, 0)], ghz[min(lobe[-1] + 1, len(ghz) - 1)]
    low, high = min(ghz[lobe[0]] / _REACH, below), max(ghz[lobe[-1]] * _REACH, above)
    inside = (low <= ghz) & (ghz <= high)
    wings = np.where(inside, 0, transmission) / np.median(transmission[lobe])
    whole, band = (_passband(ghz, t, response) for t in (transmission, inside * transmission))
    change = _difference(whole, band)
    is_negative = wings.min() < -_MOST_NEGATIVE
    if not wings.any() or (change <= _WINGS_ALLOWED and not is_negative):
        return
    sides = [ghz[side] for side in (ghz < low, ghz > high) if wings[side].any()]
    rows = " and ".join(f"from {side[0]:.4g} to {side[-1]:.4g} GHz" for side in sides)
    everything = {"range_ghz": [0, int(ghz[-1]) + 1]}
    effect = (
        f", and change the foregrounds by {change:.1%}. To keep them, state {as_keys(everything)}"
    )
    raise Unsettled(
        f"has its band from {ghz[lobe[0]]:.4g} to {ghz[lobe[-1]]:.4g} GHz, but its rows {rows} "
        f"reach {wings[np.argmax(np.abs(wings))]:.3g} times the band's height"
        f"{'' if is_negative else effect}. If they are noise, and are to be cut",
        everything,
        range_ghz=[int(low), int(high) + 1],
    )


def _require_positive(ghz: Array, transmission: Array) -> None:
    if (negative := ghz[transmission < -_MOST_NEGATIVE * transmission.max()]).size:
        raise InputError(
            f"has a transmission that is far below zero from {negative[0]:.4g} to "
            f"{negative[-1]:.4g} GHz; set those rows to zero, or cut them with `range_ghz`"
        )
    if len(ghz) > 1 and not 0.99 < Passband(ghz, transmission).cmb_per_antenna < np.inf:
        raise InputError("has wings whose negative values outweigh its band; set them to zero")


def _passband(ghz: Array, transmission: Array, response: str) -> Passband:
    to_intensity = transmission if response == "intensity" else transmission / ghz**2
    return Passband(ghz, to_intensity / to_intensity.max())


def _difference(band: Passband, reference: Passband) -> float:
    """Return the largest fractional difference in the amplitude of dust or of synchrotron."""
    ratios = [band.scaling(kind, 100) / reference.scaling(kind, 100) for kind in _EMISSIONS]
    return float(np.abs(np.subtract(ratios, 1)).max())


def _integrable(ghz: Array, transmission: Array, response: str) -> Passband:
    """Return the band as it is tabulated, or with rows between its own if those are too few.

    Rows are enough if the trapezoid rule gives the integral of the straight lines between them, or
    that of a smooth curve through them.
    """
    tabulated, rows = _passband(ghz, transmission, response), np.arange(len(ghz))
    if len(ghz) == 1:
        return tabulated
    counts = np.ceil(np.diff(ghz) / ghz[1:] / _FINE_STEP).clip(1)
    positions = np.interp(np.arange(counts.sum() + 1), np.r_[0, counts.cumsum()], rows)
    fine = np.interp(positions, rows, ghz)
    straight = _passband(fine, np.interp(positions, rows, transmission), response)
    smooth = _passband(
        fine, PchipInterpolator(rows, transmission / transmission.max())(positions), response
    )
    error = min(_difference(tabulated, straight), _difference(tabulated, smooth))
    band = straight if error > _QUADRATURE_ALLOWED else tabulated
    # A corner at either end adds nothing, and other programs weigh rows by their spacing.
    first, last = np.flatnonzero(np.diff(band.ghz))[[0, -1]]
    return Passband(band.ghz[first : last + 2], band.transmission[first : last + 2])


def _unit(source: Source, table: NumberTable, column: int, centre: float) -> str:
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
