"""Where a table of spectra starts and ends, if its rows leave that in doubt."""

from collections.abc import Mapping

import numpy as np

from mcsim.base.arrays import Array
from mcsim.io.source import Source, Unsettled
from mcsim.io.tables import NumberTable

# C_2 / C_3 of a measured sky and of a model. Between them the spectrum is so flat that a shift
# does little harm, and l^-3.2 falls faster than any sky does.
_QUADRUPOLE_STEPS = (0.1, 0.9), (1.25, 3.7)


def require_known_start(table: NumberTable, autos: Mapping[str, Array], form: str) -> None:
    """Ask for `first_ell` if auto-spectra that are read from l = 0 seem to start later."""
    if table.multipole_column is not None or table.first_ell is not None:
        return
    rows = {name: values[:3] for name, values in autos.items() if values[2:].any()}
    if not rows or any(not np.nan_to_num(row[:2], posinf=0).any() for row in rows.values()):
        return
    if any(_is_quadrupole(row[0], row[1], form) for row in rows.values()):
        first_ell = 2
    elif any(not row[0] and _is_quadrupole(row[1], row[2], form) for row in rows.values()):
        if set(rows) == {"TT"}:  # which may have a dipole
            return
        first_ell = 1
    else:
        return
    raise Unsettled(
        f"has no column of l, and row {2 - first_ell} holds power as if it were l = 2. For rows "
        f"that start at l = 0, state first_ell = 0. If they start at l = {first_ell}",
        {"first_ell": 0},
        first_ell=first_ell,
    )


def _is_quadrupole(value: float, following: float, form: str) -> bool:
    if form == "Dl":  # which is 0 at l = 0 by definition
        return 0 < value < np.inf and value != following
    return any(low < value / following < high for low, high in _QUADRUPOLE_STEPS)


def last_nonzero(spectra: Array) -> int:
    """Return the last l at which any of the spectra (..., l) has power, or else their last l."""
    filled = np.flatnonzero(np.atleast_2d(spectra).any(axis=0))
    return int(filled[-1]) if filled.size else spectra.shape[-1] - 1


def require_no_padding(source: Source, autos: Mapping[str, Array], lmax: int) -> None:
    """Refuse auto-spectra that end in zeros below `lmax`, unless that is stated to be meant.

    BB may end before the others, as that of tensors does.
    """
    ends = {name: last_nonzero(values) for name, values in autos.items() if values.any()}
    if len(ends) > 1:
        ends.pop("BB", None)
    name = min(ends, key=ends.__getitem__, default=None)
    if name and ends[name] < lmax and not source.band_limited:
        raise Unsettled(
            f"{name} ends at l = {ends[name]}, and is zero from l = {ends[name] + 1} on; give "
            f"every l up to lmax = {lmax}, or lower lmax to {ends[name]}. If the zeros are meant, "
            "state band_limited = true beside `file`",
            {"band_limited": True},
        )
