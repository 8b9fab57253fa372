"""A covariance of band powers that was computed elsewhere."""

import numpy as np

from mcsim.base.errors import InputError
from mcsim.io.files import file_format
from mcsim.io.numpy_files import read_npy
from mcsim.io.source import Reading, Source, reading
from mcsim.io.tables import MOST_NUMBERS
from mcsim.io.text import read_text_table

# As a fraction of sigma_i sigma_j: enough for a matrix that was printed to five digits.
_ASYMMETRY_ALLOWED = 1e-4


def read_covariance(source: Source, spectra_count: int, band_count: int) -> Reading:
    """A symmetric matrix as (S, B, S, B), stored so or as (S B, S B) with bands running fastest."""
    shape, size = (spectra_count, band_count) * 2, spectra_count * band_count
    with reading(source, "a covariance"), np.errstate(all="ignore"):
        kind = "array" if source.is_array else file_format(source.file)
        if kind == "fits":
            raise InputError("is a FITS file; save the covariance as .npy or text")
        if kind == "array":
            stored = source.array()[0]
        elif kind == "npy":
            stored = read_npy(source)
        else:
            text = read_text_table(source.file, size**2 + MOST_NUMBERS)
            stored = text.rows[:, text.filled]
        if stored.shape not in (shape, (size, size)):
            raise InputError(
                f"has shape {stored.shape}, but the estimator has {spectra_count} spectra of "
                f"{band_count} bands; give {shape} or {(size, size)}"
            )
        matrix = np.array(stored, dtype=float).reshape(size, size)
        if (bad := np.argwhere(~np.isfinite(matrix))).size:
            raise InputError(f"entry {bad[0].tolist()} is not a finite number; mend it")
        if (negative := np.flatnonzero(np.diag(matrix) < 0)).size:
            raise InputError(f"variance {negative[0]} is negative; give a covariance")
        sigma = np.sqrt(np.diag(matrix))
        allowed = _ASYMMETRY_ALLOWED * np.outer(sigma, sigma)
        if (bad := np.argwhere(np.abs(matrix - matrix.T) > allowed)).size:
            raise InputError(
                f"is not symmetric at entry {bad[0].tolist()}; give both triangles, with the axes "
                "in the order spectrum, band, spectrum, band"
            )
    description = f"covariance of {spectra_count} spectra in {band_count} bands, in uK^4"
    return Reading((matrix / 2 + matrix.T / 2).reshape(shape), description)
