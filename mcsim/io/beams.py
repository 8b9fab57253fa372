"""Beam transfer functions."""

import re
from dataclasses import replace

import numpy as np

from mcsim.errors import InputError
from mcsim.io.fields import labels, stated_fields
from mcsim.io.source import Reading, Source, Unsettled, reading
from mcsim.io.tables import Table, read_table

_BEAM = r"(?:b|bl|bell|beam|transfer|beamtransfer|beamwf)"
_TEMPERATURE = re.compile(rf"{_BEAM}?(?:t|i|temp|temperature|int)(?:beam)?")
_POLARISATION = re.compile(rf"{_BEAM}?(?:p|e|pol|polari[sz]ation|gradient|grad)(?:beam)?")


def read_beam(source: Source, lmax: int | None = None) -> Reading:
    """B_l as (2, lmax + 1), for T and for polarisation. With no `lmax` it is the whole table."""
    with reading(source, "a beam", "columns", "field", "hdu"):
        table = _with_multipoles(read_table(source))
        lmax = table.last_multipole if lmax is None else lmax
        chosen = stated_fields(source, table.names, (1, 2)) or _beam_columns(table)
        if table.multipole_column in chosen:
            raise Unsettled("`field` picks the column of l, which counts as a column", field=1)
        beam = table.by_multipole([chosen[0], chosen[-1]], max(lmax, 2), finite_from=0)
        # Tables often start at l = 2, or leave the polarised beam at zero below it.
        absent = beam[:, :2] == 0
        beam[:, :2] = np.where(absent, beam[:, 2:3], beam[:, :2])
        if (beam[:, 2] <= 0).any():
            raise InputError("is not positive at l = 2; give B_l itself, and check `columns`")
    use = "for T and for P" if len(chosen) == 2 else "for both T and P"
    parts = [f"B_l {use} from column {labels(table.names, chosen)}", f"B_0 = {beam[0, 0]:.4g}"]
    if table.multipole_column is None:
        parts.append("rows taken as l = 0, 1, ...")
    if absent.any():
        parts.append("values missing below l = 2 taken from l = 2")
    doubts: tuple[str, ...] = ()
    if np.abs(beam[:, 0] - 1).max() > 0.1:
        doubts = (
            f"{source.file}: the beam starts at {beam[0, 0]:.4g} for T and {beam[1, 0]:.4g} for P, "
            "not near 1. It is used as it is; normalise it if that is not meant",
        )
    return Reading(beam[:, : lmax + 1], "; ".join(parts), doubts)


def _with_multipoles(table: Table) -> Table:
    """Name the column of l in a table without a header."""
    if any(table.names):
        return table
    grows = table.format == "text" and table.columns[0].max() > 2  # as the centres of bands do
    if len(table.names) > 1 and (table.counts_in_first_column or grows):
        return replace(table, names=["ell", *table.names[1:]])
    if table.format == "text" and table.columns[0, 0] != 1:  # A beam is 1 at l = 0.
        example = ["T", "P", *["-"] * len(table.names)][: len(table.names)]
        raise Unsettled("has no column of l. If its rows are l = 0, 1, ...", columns=example)
    return table


def _beam_columns(table: Table) -> list[int]:
    """The column of the temperature beam, then that of the polarised beam if there is one."""
    t, p, plain = (
        [i for i, key in enumerate(table.keys) if re.fullmatch(pattern, key)]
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
    roles = iter(["T", "P"])
    example = [next(roles, "-") if i in data else "ell" for i in range(len(table.names))]
    raise Unsettled('does not say which columns are the beam ("-" skips one)', columns=example)
