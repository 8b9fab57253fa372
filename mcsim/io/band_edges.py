"""Files of bands, as pipelines keep them: a list of edges, or a row for each band."""

import itertools
import re

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.io.fields import labels, stated_fields
from mcsim.io.source import Source, reading
from mcsim.io.tables import NumberTable, read_table, with_header

_CENTRE = re.compile(r"cent|mid|eff|mean")
_LOWER_LIMIT = re.compile(r"min|first|lo|start|left")
_UPPER_LIMIT = re.compile(r"max|last|upper|hi|end|right")
_HIGHEST_EDGE = 10**6


def read_band_edges(source: Source) -> tuple[int, ...]:
    """Return the first l of each band, and then one more than the last l of the last band.

    The file is a column or a row of those edges, or has a row for each band. Two of its columns
    then hold the band's first l and its last l, or the next band's first. The others are ignored.
    """
    with reading(source, "a file of bands", "field", "hdu"), np.errstate(all="ignore"):
        table = with_header(read_table(source))
        chosen = stated_fields(source, table.names, (1, 2))
        if chosen is None and table.columns.shape[1] == 1 and _is_row_of_edges(table):
            table = NumberTable(table.format, table.columns.T, [""])
        if chosen is None and len(table.names) == 1:
            _require_named_as_edges(table)
        chosen = chosen or (_limit_columns(table) if len(table.names) > 1 else [0])
        table.require_finite(chosen)
        edges = _listed_edges(table, *chosen) if len(chosen) == 1 else _joined_edges(table, *chosen)
        if len(edges) < 2:
            raise InputError("holds one edge, and a band needs two; add the other")
        if edges[0] < 0 or edges[-1] > _HIGHEST_EDGE:
            raise InputError(f"has edges from {edges[0]:g} to {edges[-1]:g}; give multipoles")
    return tuple(int(edge) for edge in edges)


def _is_row_of_edges(table: NumberTable) -> bool:
    """Return whether a table of one row lists edges, and not the limits of a single band."""
    rises = (np.diff(table.columns[:, 0]) > 0).all()
    return len(table.names) > 2 and not any(table.names) and bool(rises)


def _require_named_as_edges(table: NumberTable) -> None:
    if _CENTRE.search(table.keys[0]) or _UPPER_LIMIT.search(table.keys[0]):
        raise InputError(
            f"has only the column {table.names[0]!r}, which does not say where each band starts. "
            "Give the first and last l of each band. If that column holds the edges, state "
            "field = 0 beside `file`"
        )


def _listed_edges(table: NumberTable, column: int) -> Array:
    edges = table.columns[column]
    if (fractional := np.flatnonzero(edges % 1)).size:
        row = fractional[0]
        raise InputError(
            f"{edges[row]:g}{table.where(row)} is not a whole number. Give the first l of each "
            "band and then one more than the last l, not the centres"
        )
    if (falling := np.flatnonzero(np.diff(edges) <= 0)).size:
        row = falling[0] + 1
        raise InputError(
            f"the edge {edges[row]:g}{table.where(row)} follows {edges[row - 1]:g}; the edges "
            "must rise"
        )
    return edges


def _joins(first: Array, last: Array) -> tuple[int, Array]:
    """Return what must be added to a band's upper limit to give its edge, and where bands meet."""
    gaps = first[1:] - last[:-1]
    step = 0 if 2 * np.count_nonzero(gaps == 0) > len(gaps) else 1
    return step, gaps == step


def _limit_columns(table: NumberTable) -> list[int]:
    """Return the columns that are named as the limits, or in which the most bands meet."""
    lower, upper = (
        [column for column, key in enumerate(table.keys) if limit.search(key)]
        for limit in (_LOWER_LIMIT, _UPPER_LIMIT)
    )
    if len(lower) == len(upper) == 1 and lower != upper:
        return lower + upper

    def meetings(pair: tuple[int, int]) -> tuple[int, float]:
        first, last = table.columns[list(pair)]
        if (last < first).mean() > 0.5:
            return -1, 0
        return int(_joins(first, last)[1].sum()), float(np.nansum(last - first))

    pair = max(itertools.permutations(range(len(table.names)), 2), key=meetings)
    if len(table.names) > 2 and 2 * meetings(pair)[0] < table.columns.shape[1] - 1:
        raise InputError(
            "has no two columns in which each band starts where the one before it ends (its "
            f"columns: {labels(table.names, range(len(table.names)))}). Give the first and last l "
            "of each band, with no gaps, or pick a column of edges with `field`"
        )
    return list(pair)


def _joined_edges(table: NumberTable, first_column: int, last_column: int) -> Array:
    first, last = table.columns[[first_column, last_column]]
    step, meets = _joins(first, last)
    if not meets.all():
        row = int(np.argmin(meets)) + 1
        raise InputError(
            f"the band that starts at l = {first[row]:g}{table.where(row)} follows one that ends "
            f"at l = {last[row - 1]:g}. Give the first and last l of each band, in rising order "
            "and with no gaps or overlaps, or pick a column of edges with `field`"
        )
    edges = np.ceil([*first, last[-1] + step])
    if (empty := np.flatnonzero(np.diff(edges) <= 0)).size:
        raise InputError(
            f"the band that starts at l = {first[empty[0]]:g}{table.where(empty[0])} holds no "
            "multipole; mend that row"
        )
    return edges
