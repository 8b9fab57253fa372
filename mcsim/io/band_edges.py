"""A file of bands needs little interpretation, so its reader is in this module too."""

import itertools
import re

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.io.source import Source, reading, stated_fields, where_to_state, with_columns
from mcsim.io.tables import NumberTable, read_table, with_header_names

_CENTRE_NAME = re.compile(r"cent|mid|eff|mean")
_LOWER_LIMIT_NAME = re.compile(r"min|first|lo|start|left")
_UPPER_LIMIT_NAME = re.compile(r"max|last|upper|hi|end|right")
_HIGHEST_EDGE = 10**6


def read_band_edges(source: Source) -> tuple[int, ...]:
    """Return the first l of each band, and then one more than the last l of the last band.

    The file is either one column or one row of those edges, or a table with a row for each band.
    In such a table, one column holds the band's first l. Another column holds the band's last l,
    or the next band's first l. Any other columns are ignored.
    """
    with reading(source, "a file of bands", "field", "hdu"), np.errstate(all="ignore"):
        table = with_header_names(read_table(source))
        chosen = stated_fields(source, table.names, (1, 2))
        if chosen is None and table.columns.shape[1] == 1 and _is_row_of_edges(table):
            table = NumberTable(table.format, table.columns.T, [""])
        if chosen is None and len(table.names) == 1:
            _require_named_as_edges(table)
        chosen = chosen or (_limit_columns(table) if len(table.names) > 1 else [0])
        table.require_finite(chosen)
        if len(chosen) == 1:
            edges = _edges_from_column(table, *chosen)
        else:
            edges = _edges_from_limits(table, *chosen)
        if len(edges) < 2:
            raise _bad_bands("the file holds one edge, but a band needs two", "Add the other edge")
        if edges[0] < 0 or edges[-1] > _HIGHEST_EDGE:
            raise _bad_bands(
                f"the edges run from {edges[0]:g} to {edges[-1]:g}",
                f"Give multipoles from 0 to {_HIGHEST_EDGE:,}",
            )
    return tuple(int(edge) for edge in edges)


def _bad_bands(cause: str, cure: str) -> InputError:
    return InputError(cause, cure, kind="bad bands")


def _is_row_of_edges(table: NumberTable) -> bool:
    """Return whether a table of one row lists edges, and not the limits of a single band."""
    rises = (np.diff(table.columns[:, 0]) > 0).all()
    return len(table.names) > 2 and not any(table.names) and bool(rises)


def _require_named_as_edges(table: NumberTable) -> None:
    """Refuse a single column that is named as the centres or the upper limits of the bands."""
    name = table.bare_names[0]
    if _CENTRE_NAME.search(name) or _UPPER_LIMIT_NAME.search(name):
        raise _bad_bands(
            f"the only column is {table.names[0]!r}, which does not say where each band starts",
            "Give the first and last l of each band. If that column does hold the edges, state "
            f"field = 0 {where_to_state()}",
        )


def _edges_from_column(table: NumberTable, column: int) -> Array:
    """Return the edges in one column, which must be whole numbers in rising order."""
    edges = table.columns[column]
    fractional_rows = np.flatnonzero(edges % 1)
    if fractional_rows.size:
        row = fractional_rows[0]
        raise _bad_bands(
            f"the edge {edges[row]:g}{table.line_of(row)} is not a whole number",
            "Give the first l of each band and then one more than the last l, not the centres",
        )
    falling_rows = np.flatnonzero(np.diff(edges) <= 0) + 1
    if falling_rows.size:
        row = falling_rows[0]
        raise _bad_bands(
            f"the edge {edges[row]:g}{table.line_of(row)} follows {edges[row - 1]:g}, but the "
            "edges must rise",
            "Sort the edges, and remove any that are repeated",
        )
    return edges


def _adjoining_bands(lower: Array, upper: Array) -> tuple[int, Array]:
    """Return the usual step from one band's upper limit to the next band's lower limit.

    The step is 1 if upper limits are inclusive, and 0 if they are not. The second result says, for
    each band after the first, whether that band follows the previous band with that step.
    """
    gaps = lower[1:] - upper[:-1]
    step = 0 if 2 * np.count_nonzero(gaps == 0) > len(gaps) else 1
    return step, gaps == step


def _limit_columns(table: NumberTable) -> list[int]:
    """Return the columns of the bands' lower and upper limits.

    They are found by name, or else as the two columns in which the most bands adjoin.
    """
    named_lower, named_upper = (
        [column for column, name in enumerate(table.bare_names) if pattern.search(name)]
        for pattern in (_LOWER_LIMIT_NAME, _UPPER_LIMIT_NAME)
    )
    if len(named_lower) == len(named_upper) == 1 and named_lower != named_upper:
        return named_lower + named_upper

    def score(pair: tuple[int, int]) -> tuple[int, float]:
        """Return how many bands adjoin, and then the bands' total width to break ties."""
        lower, upper = table.columns[list(pair)]
        if (upper < lower).mean() > 0.5:
            return -1, 0
        return int(_adjoining_bands(lower, upper)[1].sum()), float(np.nansum(upper - lower))

    best_pair = max(itertools.permutations(range(len(table.names)), 2), key=score)
    if len(table.names) > 2 and 2 * score(best_pair)[0] < table.columns.shape[1] - 1:
        cause = "there are no two columns in which each band starts where the previous band ends"
        raise _bad_bands(
            with_columns(cause, table.names),
            "Give the first and last l of each band, with no gaps, or pick a column of edges with "
            "`field`",
        )
    return list(best_pair)


def _edges_from_limits(table: NumberTable, lower_column: int, upper_column: int) -> Array:
    """Return the edges of bands whose lower and upper limits are in two columns."""
    lower, upper = table.columns[[lower_column, upper_column]]
    step, adjoins = _adjoining_bands(lower, upper)
    if not adjoins.all():
        row = int(np.argmin(adjoins)) + 1
        raise _bad_bands(
            f"the band that starts at l = {lower[row]:g}{table.line_of(row)} follows a band that "
            f"ends at l = {upper[row - 1]:g}",
            "Give the first and last l of each band, in rising order and with no gaps or "
            "overlaps, or pick a column of edges with `field`",
        )
    edges = np.ceil([*lower, upper[-1] + step])
    empty_rows = np.flatnonzero(np.diff(edges) <= 0)
    if empty_rows.size:
        row = empty_rows[0]
        raise _bad_bands(
            f"the band that starts at l = {lower[row]:g}{table.line_of(row)} holds no multipole",
            "Correct that row",
        )
    return edges
