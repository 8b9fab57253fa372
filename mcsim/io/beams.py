"""Reading beam transfer functions B_l."""

import re
from dataclasses import replace
from functools import partial

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.io.source import (
    Doubt,
    Reading,
    Source,
    column_labels,
    stated_fields,
    where_to_state,
    with_columns,
)
from mcsim.io.spectra import ask_for_first_ell
from mcsim.io.tables import NumberTable, interpret_table
from mcsim.io.text import bare_name, parse_number, split_cells
from mcsim.io.units import plain_spelling

_FACTS = "columns", "field", "hdu", "first_ell", "normalise", "squared"
_BEAM_NAME = r"(?:b|bl|bell|beam|transfer|beamtransfer|beamwf)"
_TEMPERATURE_NAME = rf"{_BEAM_NAME}?(?:t|i|temp|temperature|int)(?:beam)?"
_POLARISATION_NAME = rf"{_BEAM_NAME}?(?:p|e|pol|polari[sz]ation|gradient|grad)(?:beam)?"
_ERROR_NAME = re.compile(r"err|sig|std|unc|delta|dbl?$")
# A "window function" is B_l to some authors, and the square of B_l to others.
_WINDOW_NAME = re.compile(r"w(?:l|ell)|(?:beam)?window(?:function)?")
_SQUARE = re.compile(r"(?:\^\{?|\*\*|(?<=bl)|(?<=b_l))2\}?(?!\d)|sq(?:r|uared?)?(?![a-z])")
_SQUARE_IN_PREAMBLE = re.compile(
    rf"(?<![a-z])(?:b_?\{{?\\?(?:l|ell)\}}?\)?|beam) ?(?:{_SQUARE.pattern})"
)
# How far B_0 may be from 1, for T and for polarisation. Planck's measured beams lack the 1% that is
# in their sidelobes, and a polarised beam may include the polarisation efficiency.
_ALLOWED_OFFSET = np.array([0.03, 0.1])


def read_beam(source: Source, lmax: int | None = None) -> Reading:
    """Read a beam transfer function.

    Parameters
    ----------
    source : Source
        The file or array. A single column serves for both temperature and polarisation.
    lmax : int, optional
        The last multipole, by default the table's last.

    Returns
    -------
    Reading
        Its values have shape (2, lmax + 1): B_l for temperature, and B_l for polarisation.
    """
    return interpret_table(source, "a beam", _FACTS, partial(_interpret_beam, lmax=lmax))


def holds_pixel_window(beam: Array, window: Array) -> bool:
    """Return whether a beam clearly includes the pixel window. Both have shape (2, lmax + 1).

    The two rows are temperature and polarisation. The result is true if the temperature beam equals
    the pixel window. It is also true if the ratio of the beam's two rows equals the ratio of the
    window's two rows at every l, provided that those differ. No other case is detected.
    """
    with np.errstate(all="ignore"):
        (beam_t, beam_p), (window_t, window_p) = np.log(beam[:, 2:]), np.log(window[:, 2:])
        ratio = window_p - window_t
        return bool(
            np.allclose(beam_t, window_t, rtol=0.005, atol=1e-6)
            or (ratio.any() and np.allclose(beam_p - beam_t, ratio, rtol=0.005, atol=0))
        )


def _interpret_beam(source: Source, table: NumberTable, lmax: int | None) -> Reading:
    table = _with_multipole_column(table)
    lmax = table.last_multipole if lmax is None else lmax
    chosen = stated_fields(source, table.names, (1, 2)) or _beam_columns(table)
    table.require_no_multipole_column(chosen)
    beam = table.by_multipole([chosen[0], chosen[-1]], max(lmax, 2), finite_from=0)
    if _may_have_lost_monopole(table, beam[:, 1]):
        table.require_readable_first_row()
    cure = "Give B_l itself, and check `columns`"
    if (beam[:, 2] <= 0).any():
        raise InputError("the beam is not positive at l = 2", cure, kind="not a beam")
    _require_known_square(source, table, chosen)
    _require_known_start(table, beam[0])
    if source.squared:
        beam = np.sqrt(beam.clip(0))

    monopoles = np.array([_at_monopole(row) for row in beam])
    _require_normalised(source, table, chosen, beam, monopoles)
    if source.normalise:
        beam /= monopoles[:, None]
    # Tables often start at l = 2, or leave the polarised beam at zero below l = 2.
    is_missing = beam[:, :2] == 0
    beam[:, :2] = np.where(is_missing, beam[:, 2:3], beam[:, :2])
    if not np.isfinite(beam[:, : lmax + 1]).all():
        raise InputError("the beam has values that overflow", cure, kind="not finite")

    purpose = "for T and for P" if len(chosen) == 2 else "for both T and P"
    root = "the square root of " if source.squared else ""
    phrases = [
        f"B_l {purpose} from {root}column {column_labels(table.names, chosen)}",
        f"divided by {monopoles[0]:.4g}" if source.normalise else f"B_0 = {beam[0, 0]:.4g}",
        *table.describe_rows(),
    ]
    if is_missing.any():
        phrases.append("values missing below l = 2 taken from l = 2")
    return Reading(beam[:, : lmax + 1], "; ".join(phrases))


def _may_have_lost_monopole(table: NumberTable, dipoles: Array) -> bool:
    """Return whether a beam table's row for l = 0 may have been mistaken for a title.

    This is suspected if the table starts at l = 1, and the line above looks like data. Such a line
    starts with 0, or holds a number close to one of `dipoles`, the values of B_l at l = 1.
    """
    numbers = [parse_number(cell.replace(",", ".")) for cell in split_cells(table.line_above[1])]
    is_close = np.isclose(np.c_[numbers[1:]], dipoles, rtol=0.05, atol=0)
    return table.first_multipole == 1 and (numbers[:1] == [0] or bool(is_close.any()))


def _at_monopole(beam: Array) -> float:
    """Return B_l at l = 0. If the table has 0 there, extrapolate a Gaussian from l = 2 and 3."""
    if beam[0] or len(beam) < 4 or not 0 < beam[3] < beam[2]:
        return float(beam[0] or beam[2])
    return float(beam[2] * (beam[2] / beam[3]))


def _require_known_square(source: Source, table: NumberTable, chosen: list[int]) -> None:
    """Raise an error if the header suggests B_l² and the user has not set the option `squared`."""
    if source.squared is not None:
        return
    names = [_without_units(table.names[column]) for column in chosen]
    is_named_in_header = source.columns is None and table.names[chosen[0]]
    preamble = "" if is_named_in_header or len(table.names) > 2 else _without_units(table.preamble)
    cause = "the header suggests that the table may hold the square of B_l"
    if any(map(_SQUARE.search, names)) or _SQUARE_IN_PREAMBLE.search(preamble):
        raise Doubt(
            cause,
            kind="may be squared",
            override={"squared": False},
            override_if="the table holds B_l itself",
            offer={"squared": True},
            offer_if="the table holds the square",
        )
    if any(_WINDOW_NAME.fullmatch(bare_name(name)) for name in names):
        raise Doubt(
            cause,
            f"If the table holds B_l itself, set squared = false {where_to_state()}. If it holds "
            "the square of B_l, set squared = true",
            kind="may be squared",
            override={"squared": False},
        )


def _without_units(header: str) -> str:
    """Return a header's text in plain lower-case letters, without units in square brackets."""
    return plain_spelling(re.sub(r"\[[^\]]*\]", "", header).replace("²", "^2"))


def _require_known_start(table: NumberTable, beam: Array) -> None:
    """Raise an error that asks for `first_ell` if a beam with no l column seems to start at l = 2.

    At low l, ln B_l is proportional to l (l + 1), which is 6, 12 and 20 for l = 2, 3 and 4.
    """
    if table.multipole_column is None and table.first_ell is None and 0 < beam[0] < 1:
        exponents = np.log(beam[:3]) / np.log(beam[0])
        if np.allclose(exponents, np.array([6, 12, 20]) / 6, rtol=0.03):
            raise ask_for_first_ell("its first rows fall as a beam does from l = 2", 2)


def _require_normalised(
    source: Source, table: NumberTable, chosen: list[int], beam: Array, monopoles: Array
) -> None:
    """Raise an error unless the beams of T and polarisation are near 1 at low l.

    The check is skipped if the user has set the option `normalise`.
    """
    offsets = np.abs([monopoles - 1, beam[:, 2] - 1]).min(axis=0)
    if source.normalise is not None or (offsets <= _ALLOWED_OFFSET).all():
        return
    doubt = partial(
        Doubt,
        kind="beam not normalised",
        override={"normalise": False},
        override_if="the values should be used as they are",
    )
    if not 0.5 < monopoles[1] / monopoles[0] < 2:
        raise doubt(
            f"the beam starts at {monopoles[0]:.4g} for T, but at {monopoles[1]:.4g} for P",
            offer={"field": chosen[0]},
            offer_if="the second column holds the beam's errors",
        )
    cause = f"the column starts at {monopoles[np.argmax(offsets > _ALLOWED_OFFSET)]:.4g}, not at 1"
    if _ERROR_NAME.search(table.bare_names[chosen[0]]) or not all(map(_is_like_a_beam, beam)):
        raise doubt(f"{cause}, and does not look like a beam", "Check `field` and `columns`")
    raise doubt(
        cause,
        offer={"normalise": True},
        offer_if="the beam should be divided by its value at l = 0",
    )


def _is_like_a_beam(values: Array) -> bool:
    """Return whether a column starts near its peak and then falls, unlike a column of errors."""
    values = values[np.isfinite(values) & (values != 0)]
    return bool(values.size and values[-1] < values[0] and values.max() < 1.1 * values[0])


def _with_multipole_column(table: NumberTable) -> NumberTable:
    """Name the first column "ell" if the table has no header and that column looks like l."""
    if any(table.names) or table.first_ell is not None:
        return table
    first_column = table.columns[0]
    # A column of band centres is named "ell" too. A later error then says that l must be whole.
    grows = table.format == "text" and first_column[-1] > max(first_column[0], 2)
    if len(table.names) > 1 and (table.first_column_looks_like_ell or grows):
        return replace(table, names=["ell", *table.names[1:]])
    if table.format == "text" and first_column[0] != 1:  # A beam is 1 at l = 0.
        _require_known_start(table, np.pad(first_column, (0, 2)))
        raise Doubt(
            "the table has no column of l",
            kind="unknown first multipole",
            offer={"first_ell": 0},
            offer_if="the rows are l = 0, 1, 2 and so on",
        )
    return table


def _beam_columns(table: NumberTable) -> list[int]:
    """Return the positions of a table's beam columns: temperature, then polarisation if any."""
    for names in (table.bare_names, [_without_square(name) for name in table.names]):
        temperature, polarisation, unspecified = (
            [column for column, name in enumerate(names) if re.fullmatch(pattern, name)]
            for pattern in (_TEMPERATURE_NAME, _POLARISATION_NAME, _BEAM_NAME)
        )
        # If there is a column T, then a column B is the B-mode beam, and is not used.
        if len(temperature or unspecified) == 1 and len(polarisation) <= 1:
            return (temperature or unspecified) + polarisation
    candidates = [column for column in range(len(table.names)) if column != table.multipole_column]
    if not any(table.names[column] for column in candidates):
        if len(candidates) == 1:
            return candidates
        if table.format == "array" and len(candidates) == 2:  # like `Observation.transfer`
            return candidates
        if table.multipole_column is None and len(candidates) == 4:  # healpy's T, E, B, TE
            return candidates[:2]
    cause = "the table does not say which columns are the beam"
    likely = _likely_columns(table, candidates)
    if likely:
        field = likely if len(likely) > 1 else likely[0]
        raise Doubt(cause, kind="unknown columns", offer={"field": field})
    raise InputError(
        with_columns(cause, table.names),
        f"Set `field` {where_to_state()}. Give one column, or a list of two columns for T and for "
        "polarisation",
        kind="unknown columns",
    )


def _without_square(name: str) -> str:
    """Simplify a column's name and remove any mark of squaring, so that "B_l^2" gives "bl"."""
    bare = bare_name(_SQUARE.sub("", _without_units(name)))
    return "beam" if _WINDOW_NAME.fullmatch(bare) else bare


def _likely_columns(table: NumberTable, candidates: list[int]) -> list[int]:
    """Return the only column that looks like a beam, or two that look like the T and P beams.

    The result is empty if the values do not single out any column.
    """
    peak = max((np.nanmax(table.columns[column], initial=0) for column in candidates), default=0)
    beams = [
        column
        for column in candidates
        if not _ERROR_NAME.search(table.bare_names[column])
        and _is_like_a_beam(table.columns[column])
        and np.nanmax(table.columns[column]) > peak / 2
    ]
    if len(beams) == 2 and not any(table.names[column] for column in beams):
        first, second = table.columns[beams, 2:]
        is_similar = np.allclose(second, first, rtol=0.05, atol=1e-3 * peak)
        if is_similar and not np.allclose(second, first**2, rtol=1e-4):
            return beams
    return beams if len(beams) == 1 else []
