"""Band powers as a plain table."""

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
    """Write a row per band: its centre and edges, then each spectrum (S, B) and its error.

    A value that is NaN has no error either, and a band that has no value has no row.
    """
    comments = [*comments, f"Band powers ({flat_in}) in uK^2"]
    sigma, bands = np.where(np.isnan(values), np.nan, sigma), np.isfinite(values).any(axis=0)
    values, sigma = values[:, bands], sigma[:, bands]
    write_columns(path, flat_in, spectra, ell_min[bands], ell_max[bands], values, sigma, comments)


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
    """Write a row per band for any quantity that has a value and an error in each."""
    columns = {"ell": (ell_min + ell_max) / 2, "ell_min": ell_min, "ell_max": ell_max}
    for name, row, error in zip(spectra, values, sigma, strict=True):
        columns |= {f"{quantity}_{name}": row, f"sigma_{name}": error}
    lines = [*comments[:-1], f"{comments[-1]}; edges are inclusive", " ".join(columns)]
    # Escapes keep a comment on its own line, and the file readable in any locale.
    header = "\n".join(map(ascii_escaped, lines))
    formats = ["%8.10g", "%6d", "%6d"] + ["% .16e"] * (2 * len(spectra))
    with replacing(path) as temporary:
        np.savetxt(temporary, np.column_stack(list(columns.values())), formats, header=header)
