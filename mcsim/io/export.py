"""Writing band powers for other programs, as a plain text table or as a SACC file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from mcsim.base.arrays import Array
from mcsim.io.disk import replacing
from mcsim.io.text import ascii_escaped


def write_table(
    path: str | Path,
    *,
    spectra: Sequence[str],
    ell_min: Array,
    ell_max: Array,
    values: Array,
    sigma: Array,
    flat_in: Literal["Cl", "Dl"],
    comments: Sequence[str],
) -> None:
    """Write band powers in µK² as a text table, with the arguments of `write_columns`.

    `flat_in` says whether the band powers are C_l or D_l. A band power that is NaN gets NaN as its
    error. A band that is NaN in every spectrum is left out.
    """
    comments = [*comments, f"Band powers ({flat_in}) in uK^2"]
    kept = np.isfinite(values).any(axis=0)
    sigma = np.where(np.isnan(values), np.nan, sigma)
    values, sigma = values[:, kept], sigma[:, kept]
    write_columns(path, flat_in, spectra, ell_min[kept], ell_max[kept], values, sigma, comments)


def write_columns(
    path: str | Path,
    quantity: str,
    spectra: Sequence[str],
    ell_min: Array,
    ell_max: Array,
    values: Array,
    sigma: Array,
    comments: Sequence[str],
) -> None:
    """Write a text table with a row for each band: its centre, its limits, its values and errors.

    Parameters
    ----------
    path : str or Path
        The file to write.
    quantity : str
        The start of each value column's name, such as "Dl" in "Dl_TT".
    spectra : sequence of str
        The names of the S spectra.
    ell_min, ell_max : ndarray, shape (B,)
        The first and the last multipole of each band.
    values, sigma : ndarray, shape (S, B)
        The values and their standard deviations.
    comments : sequence of str
        Lines for the top of the file. The last line should say what the values are.
    """
    columns = {"ell": (ell_min + ell_max) / 2, "ell_min": ell_min, "ell_max": ell_max}
    for name, row, error in zip(spectra, values, sigma, strict=True):
        columns |= {f"{quantity}_{name}": row, f"sigma_{name}": error}
    lines = [*comments[:-1], f"{comments[-1]}; edges are inclusive", " ".join(columns)]
    # Escaping keeps each comment on one line, and makes the file readable in any locale.
    header = "\n".join(map(ascii_escaped, lines))
    formats = ["%8.10g", "%6d", "%6d"] + ["% .16e"] * (2 * len(spectra))
    with replacing(path) as temporary:
        np.savetxt(temporary, np.column_stack(list(columns.values())), formats, header=header)
