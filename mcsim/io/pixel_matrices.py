"""Matrices between all the pixels: a dense noise covariance, and a map-maker's sparse filter.

They act on T, Q and U, or on Q and U, laid end to end.
"""

import numpy as np
from scipy import linalg, sparse

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.grids import healpix
from mcsim.io import objects
from mcsim.io.files import file_format, require_memory
from mcsim.io.fits import candidate_hdus, which_hdu
from mcsim.io.noise_matrix import doubts_about_noise
from mcsim.io.numpy_files import read_npy, read_sparse
from mcsim.io.source import Reading, Source, Unsettled, reading
from mcsim.io.stokes_columns import covariance_unit
from mcsim.io.units import is_stated, to_microkelvin
from mcsim.io.weights import doubts_about_ordering
from mcsim.sphere.labels import STOKES

_FACTS = ("frame", "ordering", "convention")
_ASYMMETRY_ALLOWED = 1e-5  # of sigma_i sigma_j: enough for single precision
_SMALLEST_PIVOT = 1e-6  # in the factor of the correlation matrix; less is mostly rounding
_ROWS_AT_ONCE = 256


def read_dense_covariance(source: Source, nside: int) -> Reading:
    """The matrix as it is stored, but in RING, COSMO and µK², or µK^-2 for an `inverse`.

    Its rows and columns are zero for pixels that were not observed.
    """
    with reading(source, "a noise covariance", *_FACTS, "units", "hdu", "inverse"):
        stored, header = _dense(source)
        stokes = _stokes(stored.shape, nside)
        require_memory((3, *stored.shape))
        unit = source.units or next(filter(is_stated, [str(header.get("BUNIT", "")), "uK^2"]))
        scale = to_microkelvin(covariance_unit(source, unit), 2) ** (-1 if source.inverse else 1)
        rows, signs, layout = _to_ring_and_cosmo(source, header, stokes, nside)
        matrix = np.asarray(stored[np.ix_(rows, rows)], float)
        matrix *= scale * signs
        matrix *= signs[:, None]
        _require_symmetric(matrix)
        _require_ordering(source, header, matrix.diagonal(), stokes)
        variances = matrix.diagonal()[matrix.diagonal() > 0] ** (-1 if source.inverse else 1)
        doubts = doubts_about_noise(source, float(np.median(variances)), unit)
    what = "the inverse of a covariance" if source.inverse else "a covariance"
    parts = [f"{what} of {', '.join(stokes)} in {unit}", *layout]
    parts += [f"{len(matrix) - len(variances)} rows are zero"] * (len(variances) < len(matrix))
    parts += ["it adds no noise to T"] * ("T" not in stokes)
    return Reading(matrix, "; ".join(parts), doubts, source.frame)


def noise_root(matrix: Array, inverse: bool) -> Array:
    """L with L L' = N, from N or its inverse. Rows that are zero there are zero here."""
    used = np.flatnonzero(matrix.diagonal())
    scale = np.sqrt(matrix.diagonal()[used])
    correlation = matrix[np.ix_(used, used)]
    correlation /= scale
    correlation /= scale[:, None]
    factor, failed = linalg.lapack.dpotrf(correlation.T, lower=1, overwrite_a=1)
    if failed or factor.diagonal().min() < _SMALLEST_PIVOT:
        row = used[failed - 1 if failed else np.argmin(factor.diagonal())]
        raise InputError(
            f"is not positive definite, from row {row} on. If it is only singular, as where modes "
            "have been projected out or the maps smoothed, add a little to its diagonal"
        )
    if inverse:  # N = inverse(C C') = L L', with L the transpose of inverse(C)
        factor, scale = linalg.lapack.dtrtri(factor, lower=1, overwrite_c=1)[0].T, 1 / scale
    factor *= scale[:, None]
    root = np.zeros((len(matrix), len(used)))
    root[used] = factor
    return root


def read_filter_matrix(source: Source, nside: int) -> Reading:
    """A sparse matrix, in RING and COSMO."""
    with reading(source, "a filter's matrix", *_FACTS):
        held = objects.held_array(source.file) if source.is_array else read_sparse(source.file)
        held = held if sparse.issparse(held) else source.array()[0]
        stokes = _stokes(held.shape, nside)
        matrix = sparse.csr_array(held)
        if matrix.dtype.kind not in "biuf" or not np.isfinite(matrix.data).all():
            raise InputError("has entries that are not finite real numbers; mend them")
        rows, signs, layout = _to_ring_and_cosmo(source, {}, stokes, nside)
        order = sparse.csr_array((signs, rows, np.arange(len(rows) + 1)))
        matrix = sparse.csr_array(order @ matrix @ order.T, dtype=float)
        matrix.sum_duplicates()
        if not matrix.nnz:
            raise InputError("is zero, and would leave nothing of the maps; check the file")
        _require_ordering(source, {}, matrix.diagonal(), stokes)
    parts = [f"{matrix.nnz:,} entries, on {', '.join(stokes)}", *layout]
    parts += ["T is left as it is"] * ("T" not in stokes)
    return Reading(matrix, "; ".join(parts), frame=source.frame)


def _dense(source: Source) -> tuple[Array, dict[str, object]]:
    if source.is_array:
        values, unit = source.array()
        return values, {"BUNIT": unit or ""}
    if (kind := file_format(source.file)) == "npy":
        return read_npy(source), {}
    images = [hdu for hdu in candidate_hdus(source) if not hdu.is_table] if kind == "fits" else []
    if not images:
        raise InputError(
            "holds no dense matrix; give .npy, .npz or a FITS image. A matrix of T, Q and U in "
            "each pixel goes under noise.matrix"
        )
    if images[1:]:
        raise which_hdu("holds several images", images)
    require_memory(images[0].shape)
    return images[0].image(), dict(images[0].header)


def _stokes(shape: tuple[int, ...], nside: int) -> str:
    pixels = healpix.pixel_count(nside)
    by_size = {len(one) * pixels: one for one in (STOKES, "QU")}
    if len(shape) == 2 and shape[0] == shape[1] and shape[0] in by_size:
        return by_size[shape[0]]
    fitting = [2**k for k in range(14) for n in (24, 36) if shape == (n * 4**k,) * 2]
    cure = f"Set sky.nside = {fitting[0]}" if fitting else "Give it a row for every pixel"
    if shape == (pixels, pixels):
        cure = "For T alone, put it in the first corner of a matrix of zeros for T, Q and U"
    raise InputError(
        f"has the shape {shape}, but at nside {nside} it must be {3 * pixels} square for T, Q and "
        f"U, or {2 * pixels} for Q and U. {cure}"
    )


def _require_ordering(
    source: Source, header: dict[str, object], diagonal: Array, stokes: str
) -> None:
    """Ask for the `ordering` of a file that has none, or of a matrix whose diagonal belies it."""
    if source.ordering:
        return
    stated = "RING" if source.is_array else str(header.get("ORDERING", "")).strip().upper()
    if stated == "RING":
        doubts_about_ordering(source, diagonal.reshape(len(stokes), -1)[-1])
    elif not stated.startswith("NEST"):
        raise Unsettled(
            "does not say whether its pixels are RING or NESTED. Beside `file`, state "
            'ordering = "ring" or ordering = "nested"',
            {"ordering": "ring"},
        )


def _to_ring_and_cosmo(
    source: Source, header: dict[str, object], stokes: str, nside: int
) -> tuple[Array, Array, list[str]]:
    """The stored row and the sign of each row, and words for them."""
    import healpy as hp

    pixels = np.arange(healpix.pixel_count(nside))
    nested = str(source.ordering or header.get("ORDERING", "")).upper().startswith("NEST")
    iau = str(source.convention or header.get("POLCCONV", "")).strip().upper() == "IAU"
    rows = len(pixels) * np.arange(len(stokes))[:, None] + (
        hp.ring2nest(nside, pixels) if nested else pixels
    )
    signs = np.repeat([-1.0 if iau and name == "U" else 1.0 for name in stokes], len(pixels))
    words = "NESTED reordered to RING" if nested else "RING", "IAU converted to " * iau + "COSMO"
    return rows.ravel(), signs, list(words)


def _require_symmetric(matrix: Array) -> None:
    if not np.isfinite(matrix).all():
        raise InputError("has entries that are not finite; make the rows of unseen pixels zero")
    if (negative := np.flatnonzero(matrix.diagonal() < 0)).size or not matrix.diagonal().any():
        fault = f"is negative in row {negative[0]}" if negative.size else "is zero"
        raise InputError(f"is not positive definite: its diagonal {fault}. Give a covariance")
    sigma = np.sqrt(matrix.diagonal())
    for start in range(0, len(matrix), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        bounds = np.outer(sigma[rows], sigma)
        if (np.abs(matrix[rows] - matrix[:, rows].T) > _ASYMMETRY_ALLOWED * bounds).any():
            raise InputError("is not symmetric; give both triangles of a covariance")
        if (np.abs(matrix[rows]) > (1 + _ASYMMETRY_ALLOWED) * bounds).any():
            raise InputError(
                "is not positive definite: it has a correlation above 1. Give a covariance"
            )
