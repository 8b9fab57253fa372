"""Reading large matrices: a dense noise covariance, a filter, or a covariance of band powers.

A dense noise covariance and a map-maker's sparse filter have a row for each pixel of each map. The
maps are T, Q and U, or Q and U, one after another. A CAR map's pixels are in the order of its
`ravel()`. A covariance of band powers comes from another program, and mcsim tests it against the
simulations.
"""

import numpy as np
from scipy import linalg, sparse

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.notices import spelled
from mcsim.grids.grid import Grid
from mcsim.grids.healpix import Healpix
from mcsim.io import objects
from mcsim.io.binary import Header, ask_for_hdu, candidate_hdus, read_array, read_sparse
from mcsim.io.source import (
    Doubt,
    Reading,
    Source,
    file_format,
    inapplicable_fact,
    reading,
    require_memory,
    where_to_state,
)
from mcsim.io.tables import MAX_NUMBERS
from mcsim.io.text import read_text_table
from mcsim.io.units import check_noise_level, covariance_unit, is_stated, to_microkelvin
from mcsim.io.weights import check_ring_ordering
from mcsim.sphere.labels import STOKES

_PIXEL_FACTS = ("frame", "ordering", "convention")
# How much C_ij and C_ji may differ, as a fraction of sigma_i sigma_j.
_PIXEL_ASYMMETRY_ALLOWED = 1e-5  # enough for single precision
_BAND_ASYMMETRY_ALLOWED = 1e-4  # enough for a matrix that was printed to five digits
# A smaller diagonal entry in the Cholesky factor of a correlation matrix is mostly rounding error.
_SMALLEST_PIVOT = 1e-6
_ROWS_AT_ONCE = 256


def read_dense_covariance(source: Source, grid: Grid) -> Reading:
    """Read a noise covariance between all the pixels, or its inverse.

    The values are a square matrix with 3 npix or 2 npix rows, in mcsim's order and the COSMO
    convention. They are in µK², or in µK^-2 if `source.inverse` is true: an inverse is not inverted
    here. The rows and columns of unobserved pixels are zero.
    """
    with reading(source, "a noise covariance", *_PIXEL_FACTS, "units", "hdu", "inverse"):
        stored, header = _read_dense(source)
        stokes = _stokes_of_shape(stored.shape, grid)
        require_memory((3, *stored.shape))
        header_unit = str(header.get("BUNIT", ""))
        unit = source.units or (header_unit if is_stated(header_unit) else "uK^2")
        exponent = -1 if source.inverse else 1
        scale = to_microkelvin(covariance_unit(source, unit), 2) ** exponent
        rows, signs, layout_phrases = _to_own_order_and_cosmo(source, header, stokes, grid)
        matrix = np.asarray(stored[np.ix_(rows, rows)], float)
        matrix *= scale * signs
        matrix *= signs[:, None]
        _require_pixel_covariance(matrix)
        _require_known_ordering(source, header, matrix.diagonal(), stokes, grid)
        variances = matrix.diagonal()[matrix.diagonal() > 0] ** exponent
        warnings = check_noise_level(source, float(np.median(variances)), unit)
    content = "the inverse of a covariance" if source.inverse else "a covariance"
    phrases = [f"{content} of {', '.join(stokes)} in {unit}", *layout_phrases]
    if len(variances) < len(matrix):
        phrases.append(f"{len(matrix) - len(variances)} rows are zero")
    if "T" not in stokes:
        phrases.append("no noise is added to T")
    return Reading(matrix, "; ".join(phrases), warnings, source.frame)


def noise_root(matrix: Array, inverse: bool) -> Array:
    """Return a matrix L such that L L^T = N, the noise covariance between pixels.

    Parameters
    ----------
    matrix : ndarray, shape (n, n)
        N, or its inverse if `inverse` is true. The rows of unobserved pixels are zero.
    inverse : bool
        Whether `matrix` is the inverse of N.

    Returns
    -------
    ndarray, shape (n, observed rows)
        L, in µK. The rows of unobserved pixels are zero.
    """
    observed = np.flatnonzero(matrix.diagonal())
    scale = np.sqrt(matrix.diagonal()[observed])
    correlation = matrix[np.ix_(observed, observed)]
    correlation /= scale
    correlation /= scale[:, None]
    factor, failed_row = linalg.lapack.dpotrf(correlation.T, lower=1, overwrite_a=1)
    if failed_row or factor.diagonal().min() < _SMALLEST_PIVOT:
        row = observed[failed_row - 1 if failed_row else np.argmin(factor.diagonal())]
        raise InputError(
            f"the matrix is not positive definite, from row {row} on",
            "If the matrix is singular because modes were projected out or the maps were smoothed, "
            "add a small amount to its diagonal",
            kind="not a covariance",
        )
    if inverse:  # If the inverse of N is C C^T, then L is the transpose of the inverse of C.
        factor, scale = linalg.lapack.dtrtri(factor, lower=1, overwrite_c=1)[0].T, 1 / scale
    factor *= scale[:, None]
    root = np.zeros((len(matrix), len(observed)))
    root[observed] = factor
    return root


def read_filter_matrix(source: Source, grid: Grid) -> Reading:
    """Read a map-maker's filter, as a sparse matrix in mcsim's order and the COSMO convention.

    The matrix is square, with 3 npix rows for T, Q and U, or 2 npix rows for Q and U.
    """
    with reading(source, "a filter's matrix", *_PIXEL_FACTS):
        stored = objects.held_array(source.file) if source.is_array else read_sparse(source.file)
        if not sparse.issparse(stored):
            stored = source.array()[0]
        stokes = _stokes_of_shape(stored.shape, grid)
        matrix = sparse.csr_array(stored)
        if matrix.dtype.kind not in "biuf" or not np.isfinite(matrix.data).all():
            raise InputError(
                "the matrix has entries that are not finite real numbers",
                "Correct those entries",
                kind="not finite",
            )
        rows, signs, layout_phrases = _to_own_order_and_cosmo(source, {}, stokes, grid)
        reordering = sparse.csr_array((signs, rows, np.arange(len(rows) + 1)))
        matrix = sparse.csr_array(reordering @ matrix @ reordering.T, dtype=float)
        matrix.sum_duplicates()
        if not matrix.nnz:
            raise InputError(
                "the matrix is zero, so the filter would leave nothing of the maps",
                "Check the file",
            )
        _require_known_ordering(source, {}, matrix.diagonal(), stokes, grid)
    phrases = [f"{matrix.nnz:,} entries, on {', '.join(stokes)}", *layout_phrases]
    if "T" not in stokes:
        phrases.append("T is not filtered")
    return Reading(matrix, "; ".join(phrases), frame=source.frame)


def _read_dense(source: Source) -> tuple[Array, Header]:
    """Return a dense matrix as it is stored, and its FITS header.

    For a .npy file or an array, the header holds only the unit, as BUNIT.
    """
    format_name = file_format(source)
    if format_name in ("array", "npy"):
        values, unit = read_array(source)
        return values, {"BUNIT": unit or ""}
    hdus = candidate_hdus(source) if format_name == "fits" else []
    images = [hdu for hdu in hdus if not hdu.is_table]
    if not images:
        raise InputError(
            "the file holds no dense matrix",
            "Give a .npy file, an .npz file or a FITS image. For a 3 x 3 matrix in each pixel, use "
            "the key noise.matrix",
            kind="wrong format",
        )
    if len(images) > 1:
        raise ask_for_hdu("the file holds several images", images)
    require_memory(images[0].shape)
    return images[0].image(), images[0].header


def _stokes_of_shape(shape: tuple[int, ...], grid: Grid) -> str:
    """Return "TQU" or "QU": the maps on which a matrix of this shape acts on `grid`."""
    npix = grid.pixels
    for stokes in (STOKES, "QU"):
        if shape == (len(stokes) * npix, len(stokes) * npix):
            return stokes
    fitting_nsides = [
        2**level
        for level in range(14)
        for map_count in (2, 3)
        if shape == (map_count * 12 * 4**level,) * 2
    ]
    if shape == (npix, npix):
        cure = "For T alone, put the matrix in the top left of a matrix of zeros for T, Q and U"
    elif fitting_nsides and isinstance(grid, Healpix):
        cure = f"Set {spelled('sky.nside')} = {fitting_nsides[0]}"
    else:
        cure = "Give the matrix a row for every pixel"
    raise InputError(
        f"the matrix has shape {shape}, but at {grid} it must be square, with {3 * npix} "
        f"rows for T, Q and U, or {2 * npix} rows for Q and U",
        cure,
        kind="wrong shape",
    )


def _require_known_ordering(
    source: Source, header: Header, diagonal: Array, stokes: str, grid: Grid
) -> None:
    """Raise an error if a matrix's pixel ordering is unknown, or seems to be wrong.

    It seems wrong if the matrix is read as RING, but its `diagonal` is a far smoother map as
    NESTED. The check is skipped if the user has set the option `ordering`.
    """
    if source.ordering or not isinstance(grid, Healpix):
        return
    ordering = "RING" if source.is_array else str(header.get("ORDERING", "")).strip().upper()
    if ordering == "RING":
        check_ring_ordering(source, diagonal.reshape(len(stokes), -1)[-1])
    elif not ordering.startswith("NEST"):
        raise Doubt(
            "the file does not say whether its pixels are RING or NESTED",
            f'Set ordering = "ring" or ordering = "nested" {where_to_state()}',
            kind="unknown ordering",
            override={"ordering": "ring"},
        )


def _to_own_order_and_cosmo(
    source: Source, header: Header, stokes: str, grid: Grid
) -> tuple[Array, Array, list[str]]:
    """Return the permutation and signs that convert a matrix to mcsim's order and to COSMO.

    Row i of the converted matrix is the stored row `rows[i]` times `signs[i]`, and likewise for
    columns. The result is (rows, signs, phrases that describe the conversion for the user).
    """
    import healpy as hp

    npix = grid.pixels
    is_nested = str(source.ordering or header.get("ORDERING", "")).upper().startswith("NEST")
    is_iau = str(source.convention or header.get("POLCCONV", "")).strip().upper() == "IAU"
    stored_pixels, order = grid.flattened(np.arange(npix).reshape(grid.shape)), "RING"
    if not isinstance(grid, Healpix):
        if source.ordering:
            raise inapplicable_fact("ordering", "a matrix on CAR pixels")
        order = f"pixels in the order of an array of shape {grid.shape}"
    elif is_nested:
        stored_pixels, order = hp.ring2nest(grid.nside, stored_pixels), "NESTED reordered to RING"
    rows = npix * np.arange(len(stokes))[:, None] + stored_pixels
    signs = np.repeat([-1.0 if is_iau and name == "U" else 1.0 for name in stokes], npix)
    phrases = [order, "IAU converted to COSMO" if is_iau else "COSMO"]
    return rows.ravel(), signs, phrases


def _require_pixel_covariance(matrix: Array) -> None:
    """Raise an error if a matrix is not finite, not symmetric, or clearly not positive definite."""
    _require_symmetric(
        matrix,
        _PIXEL_ASYMMETRY_ALLOWED,
        if_not_finite="Set the rows and columns of unseen pixels to zero",
        if_asymmetric="Give both triangles of the covariance",
    )
    sigma = np.sqrt(matrix.diagonal())
    if not sigma.any():
        raise _not_positive_definite("its diagonal is zero")
    for row, row_sigma in zip(matrix, sigma, strict=True):
        if (np.abs(row) > (1 + _PIXEL_ASYMMETRY_ALLOWED) * row_sigma * sigma).any():
            raise _not_positive_definite("it has a correlation coefficient above 1")


def _require_symmetric(
    matrix: Array, tolerance: float, *, if_not_finite: str, if_asymmetric: str
) -> None:
    """Refuse a covariance that is not finite, has a negative variance, or is not symmetric.

    The entries C_ij and C_ji may differ by `tolerance` times sigma_i sigma_j. `if_not_finite` and
    `if_asymmetric` are the advice that the error message gives in those two cases.
    """
    if not np.isfinite(matrix).all():
        row, column = divmod(np.argmin(np.isfinite(matrix)), len(matrix))
        cause = f"entry [{row}, {column}] of the covariance is not a finite number"
        raise InputError(cause, if_not_finite, kind="not finite")
    negative_rows = np.flatnonzero(matrix.diagonal() < 0)
    if negative_rows.size:
        raise _not_positive_definite(f"the variance in row {negative_rows[0]} is negative")
    sigma = np.sqrt(matrix.diagonal())
    for start in range(0, len(matrix), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        differs = np.abs(matrix[rows] - matrix[:, rows].T) > tolerance * np.outer(
            sigma[rows], sigma
        )
        if differs.any():
            row, column = np.argwhere(differs)[0]
            cause = f"the covariance is not symmetric at entry [{start + row}, {column}]"
            raise InputError(cause, if_asymmetric, kind="not symmetric")


def _not_positive_definite(reason: str) -> InputError:
    return InputError(
        f"the matrix is not positive definite, because {reason}",
        "Give a covariance matrix",
        kind="not a covariance",
    )


def read_covariance(source: Source, spectra_count: int, band_count: int) -> Reading:
    """Read a covariance of band powers that the user supplies.

    Parameters
    ----------
    source : Source
        A .npy file, a text file or an array, in µK⁴. Its shape is (spectrum, band, spectrum, band).
        It may also be a square matrix, whose rows list all the bands of one spectrum before the
        next spectrum.
    spectra_count, band_count : int
        The numbers of spectra and of bands.

    Returns
    -------
    Reading
        Its values have shape (spectrum, band, spectrum, band), and are made exactly symmetric.
    """
    shape, size = (spectra_count, band_count) * 2, spectra_count * band_count
    with reading(source, "a covariance"), np.errstate(all="ignore"):
        format_name = file_format(source)
        if format_name == "fits":
            raise InputError(
                "a covariance of band powers cannot be read from FITS",
                "Save the covariance as .npy or text",
                kind="wrong format",
            )
        if format_name == "text":
            table = read_text_table(source.file, size**2 + MAX_NUMBERS)
            stored = table.rows[:, table.has_numbers]
        else:
            stored = read_array(source)[0]
        if stored.shape not in (shape, (size, size)):
            raise InputError(
                f"the covariance has shape {stored.shape}, but the estimator has {spectra_count} "
                f"spectra of {band_count} bands",
                f"Give an array of shape {shape} or {(size, size)}",
                kind="wrong shape",
            )
        matrix = symmetric_band_covariance(np.array(stored, dtype=float).reshape(size, size))
    description = f"covariance of {spectra_count} spectra in {band_count} bands, in uK^4"
    return Reading(matrix.reshape(shape), description)


def symmetric_band_covariance(matrix: Array) -> Array:
    """Return a square covariance of band powers, made exactly symmetric.

    Raises InputError if it is not finite, has a negative variance, or is clearly asymmetric.
    """
    _require_symmetric(
        matrix,
        _BAND_ASYMMETRY_ALLOWED,
        if_not_finite="Correct that entry",
        if_asymmetric="Give both triangles, with the axes in the order spectrum, band, spectrum, "
        "band. If the matrix is only nearly symmetric, give the mean of it and its transpose",
    )
    return matrix / 2 + matrix.T / 2
