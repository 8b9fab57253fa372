"""Band powers for other programs: SACC for likelihoods, and a plain table."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from mcsim.arrays import Array
from mcsim.errors import InputError
from mcsim.io.disk import replacing
from mcsim.io.text import ascii_escaped
from mcsim.sphere.labels import SPECTRA, names
from mcsim.version import VERSION

_TRACER = "cmb"


def write_sacc(
    path: str | Path,
    *,
    spectra: Sequence[str],
    ell: Array,
    values: Array,
    windows: Array,
    covariance: Array,
    flat_in: Literal["Cl", "Dl"],
    metadata: dict[str, str],
) -> None:
    """Write values (S, B), windows (S, B, 6, lmax + 1) and a covariance (S, B, S, B) as SACC.

    SACC gives a point one window, which here is that of its own spectrum. Every block, such as
    the response of BB to the theory's EE, is also in the tracer as ``beam_extra["BB_from_EE"]``,
    laid out like a window's weights: (lmax + 1, B).
    """
    try:
        import sacc
    except ImportError:
        raise InputError(
            f"{path}: writing SACC needs the sacc package; install it with `pip install sacc`"
        ) from None

    multipoles = np.arange(windows.shape[-1])
    blocks = {
        f"{name}_from_{theory}": windows[i, :, j].T
        for i, name in enumerate(spectra)
        for j, theory in enumerate(names(SPECTRA))
    }
    data = sacc.Sacc()
    # The beam is 1 because the windows already hold whatever the estimator left in.
    data.add_tracer(
        "Map",
        _TRACER,
        spin=0 if list(spectra) == ["TT"] else 2,
        ell=multipoles,
        beam=np.ones(multipoles.size),
        beam_extra=blocks,
        map_unit="uK_CMB",
    )
    for name, row in zip(spectra, values, strict=True):
        window = sacc.BandpowerWindow(multipoles, blocks[f"{name}_from_{name}"])
        data_type = "cl_" + name.lower().replace("t", "0")
        for band, value in enumerate(row):
            tags = {"ell": float(ell[band]), "window": window, "window_ind": band}
            data.add_data_point(data_type, (_TRACER, _TRACER), float(value), **tags)
    data.add_covariance(np.reshape(covariance, (values.size, values.size)))
    own = {"mcsim_version": VERSION, "flat_in": flat_in, "units": "uK^2"}
    data.metadata.update({key: ascii_escaped(text) for key, text in (metadata | own).items()})
    with replacing(path) as temporary, warnings.catch_warnings(action="ignore"):
        data.save_fits(str(temporary))


def write_table(
    path: str | Path,
    *,
    spectra: Sequence[str],
    ell: Array,
    ell_min: Array,
    ell_max: Array,
    values: Array,
    sigma: Array,
    flat_in: Literal["Cl", "Dl"],
    comments: Sequence[str],
) -> None:
    """Write a row per band: its centre and edges, then each spectrum (S, B) and its error."""
    columns = {"ell": ell, "ell_min": ell_min, "ell_max": ell_max}
    for name, row, error in zip(spectra, values, sigma, strict=True):
        columns |= {f"{flat_in}_{name}": row, f"sigma_{name}": error}
    lines = [*comments, f"Band powers ({flat_in}) in uK^2; edges are inclusive", " ".join(columns)]
    # Escapes keep a comment on its own line, and the file readable in any locale.
    header = "\n".join(map(ascii_escaped, lines))
    formats = ["%8.10g", "%6d", "%6d"] + ["% .16e"] * (2 * len(spectra))
    with replacing(path) as temporary:
        np.savetxt(temporary, np.column_stack(list(columns.values())), formats, header=header)
