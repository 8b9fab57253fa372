"""A covariance of band powers comes from another program, and is tested as a model."""

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.io.binary import read_npy
from mcsim.io.files import file_format
from mcsim.io.source import Reading, Source, reading
from mcsim.io.tables import MAX_NUMBERS
from mcsim.io.text import read_text_table

# As a fraction of sigma_i sigma_j. This is enough for a matrix that was printed to five digits.
_BAND_ASYMMETRY_ALLOWED = 1e-4


def read_covariance(source: Source, spectra_count: int, band_count: int) -> Reading:
    """Read a covariance of the band powers of S spectra in B bands.

    Parameters
    ----------
    source : Source
        A .npy file, a text file or an array, in µK⁴. Its shape is (S, B, S, B), or (S B, S B) with
        the band running fastest.
    spectra_count, band_count : int
        S and B.

    Returns
    -------
    Reading
        Its values have shape (S, B, S, B), and are made exactly symmetric.
    """
    shape, size = (spectra_count, band_count) * 2, spectra_count * band_count
    with reading(source, "a covariance"), np.errstate(all="ignore"):
        format_name = "array" if source.is_array else file_format(source.file)
        if format_name == "fits":
            raise InputError(
                "a covariance of band powers cannot be read from FITS",
                "Save the covariance as .npy or text",
                kind="wrong format",
            )
        if format_name == "array":
            stored = source.array()[0]
        elif format_name == "npy":
            stored = read_npy(source)
        else:
            table = read_text_table(source.file, size**2 + MAX_NUMBERS)
            stored = table.rows[:, table.has_numbers]
        if stored.shape not in (shape, (size, size)):
            raise InputError(
                f"the covariance has shape {stored.shape}, but the estimator has {spectra_count} "
                f"spectra of {band_count} bands",
                f"Give an array of shape {shape} or {(size, size)}",
                kind="wrong shape",
            )
        matrix = np.array(stored, dtype=float).reshape(size, size)
        _require_band_covariance(matrix)
    description = f"covariance of {spectra_count} spectra in {band_count} bands, in uK^4"
    return Reading((matrix / 2 + matrix.T / 2).reshape(shape), description)


def _require_band_covariance(matrix: Array) -> None:
    """Refuse a square matrix that is not finite, has a negative variance, or is not symmetric."""
    not_finite = np.argwhere(~np.isfinite(matrix))
    if not_finite.size:
        raise InputError(
            f"entry {not_finite[0].tolist()} of the covariance is not a finite number",
            "Correct that entry",
            kind="not finite",
        )
    negative_rows = np.flatnonzero(np.diag(matrix) < 0)
    if negative_rows.size:
        raise InputError(
            f"the variance in row {negative_rows[0]} is negative",
            "Give a covariance matrix",
            kind="not a covariance",
        )
    sigma = np.sqrt(np.diag(matrix))
    allowed = _BAND_ASYMMETRY_ALLOWED * np.outer(sigma, sigma)
    asymmetric = np.argwhere(np.abs(matrix - matrix.T) > allowed)
    if asymmetric.size:
        raise InputError(
            f"the covariance is not symmetric at entry {asymmetric[0].tolist()}",
            "Give both triangles, with the axes in the order spectrum, band, spectrum, band",
            kind="not symmetric",
        )
