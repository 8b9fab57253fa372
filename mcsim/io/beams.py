"""Beam transfer functions."""

import re
from dataclasses import replace
from functools import partial

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.io.fields import labels, stated_fields
from mcsim.io.source import Reading, Source, Unsettled, reading
from mcsim.io.tables import NumberTable, bare_name, interpret
from mcsim.io.units import plain_spelling

_BEAM = r"(?:b|bl|bell|beam|transfer|beamtransfer|beamwf)"
_TEMPERATURE = re.compile(rf"{_BEAM}?(?:t|i|temp|temperature|int)(?:beam)?")
_POLARISATION = re.compile(rf"{_BEAM}?(?:p|e|pol|polari[sz]ation|gradient|grad)(?:beam)?")
_SQUARE = re.compile(r"(?:\^\{?|\*\*|(?<=bl)|(?<=b_l))2\}?(?!\d)|sq(?:r|uared?)?(?![a-z])")
_SQUARE_IN_PROSE = re.compile(
    rf"(?<![a-z])(?:b_?\{{?\\?(?:l|ell)\}}?\)?|beam) ?(?:{_SQUARE.pattern})"
)
_WINDOW = re.compile(
    r"w(?:l|ell)|(?:beam)?window(?:function)?"
)  # B_l to some authors, and its square to others
_ERROR = re.compile(r"err|sig|std|unc|delta|dbl?$")
# How far from 1 a beam may start. Planck's measured ones lack 1%, which is in their sidelobes, and
# a polarised beam may hold an efficiency.
_ALLOWED_OFFSET = np.array([0.03, 0.1])
_FACTS = "columns", "field", "hdu", "first_ell", "normalise", "squared"


def read_beam(source: Source, lmax: int | None = None) -> Reading:
    """B_l as (2, lmax + 1), for T and for polarisation. With no `lmax` it is the whole table."""
    with reading(source, "a beam", *_FACTS), np.errstate(all="ignore"):
        return interpret(source, partial(_beam, lmax=lmax))


def holds_pixel_window(beam: Array, window: Array) -> bool:
    """Return whether a beam (2, l) is the pixel window, or that times one beam for T and P.

    The second shows in the ratio of P to T, which grows with l as no Gaussian's does.
    """
    with np.errstate(all="ignore"):
        logs, wanted = np.log(beam[:, 2:]), np.log(window[:, 2:])
        return bool(
            np.allclose(logs[0], wanted[0], rtol=0.005, atol=1e-6)
            or np.allclose(logs[1] - logs[0], wanted[1] - wanted[0], rtol=0.005, atol=0)
        )


def _beam(source: Source, table: NumberTable, lmax: int | None) -> Reading:
    table = _with_multipoles(table)
    lmax = table.last_multipole if lmax is None else lmax
    chosen = stated_fields(source, table.names, (1, 2)) or _beam_columns(table)
    if table.multipole_column in chosen:
        raise Unsettled("`field` picks the column of l, which counts as a column", field=1)
    beam = table.by_multipole([chosen[0], chosen[-1]], max(lmax, 2), finite_from=0)
    if (beam[:, 2] <= 0).any():
        raise InputError("is not positive at l = 2; give B_l itself, and check `columns`")
    _require_known_square(source, table, chosen)
    _require_known_start(table, beam[0])
    if source.squared:
        beam = np.sqrt(beam.clip(0))

    starts = np.array([_at_monopole(row) for row in beam])
    _require_normalised(source, table, chosen, beam, starts)
    if source.normalise:
        beam /= starts[:, None]
    # Tables often start at l = 2, or leave the polarised beam at zero below it.
    absent = beam[:, :2] == 0
    beam[:, :2] = np.where(absent, beam[:, 2:3], beam[:, :2])
    if not np.isfinite(beam[:, : lmax + 1]).all():
        raise InputError("has values that overflow; give B_l itself, and check `columns`")

    use = "for T and for P" if len(chosen) == 2 else "for both T and P"
    root = "the square root of " if source.squared else ""
    parts = [f"B_l {use} from {root}column {labels(table.names, chosen)}"]
    parts.append(f"divided by {starts[0]:.4g}" if source.normalise else f"B_0 = {beam[0, 0]:.4g}")
    parts += table.remarks
    if absent.any():
        parts.append("values missing below l = 2 taken from l = 2")
    return Reading(beam[:, : lmax + 1], "; ".join(parts))


def _at_monopole(beam: Array) -> float:
    """Return B_0. A beam that lacks it is continued as a Gaussian, exp(-l (l + 1) sigma² / 2)."""
    if beam[0] or len(beam) < 4 or not 0 < beam[3] < beam[2]:
        return float(beam[0] or beam[2])
    return float(beam[2] * (beam[2] / beam[3]))


def _require_known_square(source: Source, table: NumberTable, chosen: list[int]) -> None:
    """Ask for `squared` if the header speaks of the square of the beam."""
    if source.squared is not None:
        return
    names = [_spelt(table.names[column]) for column in chosen]
    is_named = source.columns is None and table.names[chosen[0]]
    prose = "" if is_named or len(table.names) > 2 else _spelt(table.preamble)
    cause = (
        "has a header that may mean the square of the beam. For B_l itself, state squared = false"
    )
    if any(map(_SQUARE.search, names)) or _SQUARE_IN_PROSE.search(prose):
        raise Unsettled(f"{cause}. If it holds the square", {"squared": False}, squared=True)
    if any(_WINDOW.fullmatch(bare_name(name)) for name in names):
        raise Unsettled(f"{cause} beside `file`, or else squared = true", {"squared": False})


def _spelt(header: str) -> str:
    """Return a header in plain letters, and without any units in square brackets."""
    return plain_spelling(re.sub(r"\[[^\]]*\]", "", header).replace("²", "^2"))


def _require_known_start(table: NumberTable, beam: Array) -> None:
    """Ask for `first_ell` if the first rows are those of a normalised beam from l = 2."""
    if table.multipole_column is None and table.first_ell is None and 0 < beam[0] < 1:
        exponents = np.log(beam[:3]) / np.log(beam[0])
        if np.allclose(exponents, np.array([6, 12, 20]) / 6, rtol=0.03):
            raise Unsettled(
                "has no column of l, and its first rows fall as a beam does from l = 2. For rows "
                "that start at l = 0, state first_ell = 0. If they start at l = 2",
                {"first_ell": 0},
                first_ell=2,
            )


def _require_normalised(
    source: Source, table: NumberTable, chosen: list[int], beam: Array, starts: Array
) -> None:
    """Ask for `normalise` unless both beams start at 1, as they do on a calibrated map."""
    offsets = np.abs([starts - 1, beam[:, 2] - 1]).min(axis=0)
    if source.normalise is not None or (offsets <= _ALLOWED_OFFSET).all():
        return
    override = {"normalise": False}
    as_it_is = "To use it as it is, state normalise = false"
    if not 0.5 < starts[1] / starts[0] < 2:
        raise Unsettled(
            f"starts at {starts[0]:.4g} for T but at {starts[1]:.4g} for P. {as_it_is}. If the "
            "second column is not a beam, but its errors",
            override,
            field=chosen[0],
        )
    cause = f"starts at {starts[np.argmax(offsets > _ALLOWED_OFFSET)]:.4g}, not at 1"
    if _ERROR.search(table.keys[chosen[0]]) or not all(map(_is_like_a_beam, beam)):
        raise Unsettled(
            f"{cause}, and does not look like a beam. Check `field` and `columns`. {as_it_is}",
            override,
        )
    raise Unsettled(
        f"{cause}. {as_it_is}. If it is to be divided by its value at l = 0",
        override,
        normalise=True,
    )


def _is_like_a_beam(values: Array) -> bool:
    """Return whether a column is near its peak at the start and then falls, unlike its errors."""
    values = values[np.isfinite(values) & (values != 0)]
    return bool(values.size and values[-1] < values[0] and values.max() < 1.1 * values[0])


def _with_multipoles(table: NumberTable) -> NumberTable:
    """Name the column of l in a table without a header."""
    if any(table.names) or table.first_ell is not None:
        return table
    first = table.columns[0]
    grows = table.format == "text" and first[-1] > max(first[0], 2)  # as the centres of bands do
    if len(table.names) > 1 and (table.counts_in_first_column or grows):
        return replace(table, names=["ell", *table.names[1:]])
    if table.format == "text" and first[0] != 1:  # A beam is 1 at l = 0.
        _require_known_start(table, np.pad(first, (0, 2)))
        raise Unsettled("has no column of l. If its rows are l = 0, 1, ...", first_ell=0)
    return table


def _beam_columns(table: NumberTable) -> list[int]:
    """The column of the temperature beam, then that of the polarised beam if there is one."""
    for keys in (table.keys, [_without_square(name) for name in table.names]):
        t, p, plain = (
            [i for i, key in enumerate(keys) if re.fullmatch(pattern, key)]
            for pattern in (_TEMPERATURE, _POLARISATION, _BEAM)
        )
        # Beside T and E, a column called B is the B-mode beam.
        if len(t or plain) == 1 and len(p) <= 1:
            return (t or plain) + p
    data = [i for i in range(len(table.names)) if i != table.multipole_column]
    if not any(table.names[i] for i in data):
        if len(data) == 1:
            return data
        if table.format == "array" and len(data) == 2:  # as `transfer` is given back
            return data
        if table.multipole_column is None and len(data) == 4:  # healpy's T, E, B, TE
            return data[:2]
    cause = "does not say which columns are the beam"
    if likely := _likely_columns(table, data):
        raise Unsettled(cause, field=likely if likely[1:] else likely[0])
    raise InputError(
        f"{cause} (its columns: {labels(table.names, range(len(table.names)))}). Beside `file`, "
        "pick one with `field`, or a list of two for T and for P"
    )


def _without_square(name: str) -> str:
    key = bare_name(_SQUARE.sub("", _spelt(name)))
    return "beam" if _WINDOW.fullmatch(key) else key


def _likely_columns(table: NumberTable, data: list[int]) -> list[int]:
    """Return the one column that is like a beam, or two that are as alike as T's and P's are."""
    peak = max((np.nanmax(table.columns[i], initial=0) for i in data), default=0)
    beams = [
        column
        for column in data
        if not _ERROR.search(table.keys[column])
        and _is_like_a_beam(table.columns[column])
        and np.nanmax(table.columns[column]) > peak / 2
    ]
    if len(beams) == 2 and not any(table.names[column] for column in beams):
        t, p = table.columns[beams, 2:]
        if np.allclose(p, t, rtol=0.05, atol=1e-3 * peak) and not np.allclose(p, t**2, rtol=1e-4):
            return beams
    return beams if len(beams) == 1 else []
