"""Reading the noise of each pixel, as map-makers write it: an inverse variance, or a noise matrix.

A noise matrix is the covariance of T, Q and U within each pixel.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.notices import spelled
from mcsim.base.wording import counted
from mcsim.grids.car import Car
from mcsim.grids.grid import Grid
from mcsim.io.car import CarFile
from mcsim.io.healpix import refine
from mcsim.io.map_file import (
    LARGEST_VALUE,
    LAYOUT_FACTS,
    POLARISED_FACTS,
    MapFile,
    columns_matching,
    no_observed_pixel,
)
from mcsim.io.objects import PythonObject
from mcsim.io.opening import grid_to_sum_on, open_map, require_same_pixels
from mcsim.io.source import (
    Doubt,
    Reading,
    Source,
    ask_for_field,
    reading,
    require_memory,
    stated_fields,
    with_columns,
)
from mcsim.io.units import (
    check_inverse_variance,
    check_noise_level,
    inverse_variance_factor,
    is_stated,
)
from mcsim.io.weights import check_ordering_of_file
from mcsim.sphere.labels import STOKES

_IVAR_FACTS = (*LAYOUT_FACTS, "units")
_MATRIX_ENTRIES = ("II", "IQ", "IU", "QQ", "QU", "UU")
_DIAGONAL, _OFF_DIAGONAL = [0, 3, 5], [1, 2, 4]  # positions among those entries
_ENTRIES_BY_COUNT = {3: ("II", "QQ", "UU"), 6: _MATRIX_ENTRIES}
# Single precision cannot invert a correlation matrix whose determinant is below this value.
_SINGULAR_DETERMINANT = 1e-5


def read_ivar(source: Source, grid: Grid) -> Reading:
    """Read a map of the inverse variance 1/σ² of the noise in each pixel.

    The values are for T, Q and U, of shape (3, pixel), in µK^-2. They are 0 in a pixel that is zero
    or unseen in any plane. A single plane is T's, and Q and U get half of it. The file must have
    the pixels of `grid`, to which it is cropped or padded. POLCCONV does not apply to a variance.
    """
    with reading(source, "an inverse variance", *_IVAR_FACTS):
        file = open_map(source, grid)
        require_same_pixels(file, grid, area_power=1)
        fields = stated_fields(source, file.names, (1, 3)) or _ivar_fields(file, grid)
        units = [unit if is_stated(unit) else "uK^-2" for unit in file.units_of(fields)]
        factors = np.array([[inverse_variance_factor(unit)] for unit in units])
        factors = factors if len(fields) > 1 else factors * [[1], [0.5], [0.5]]
        require_memory((len(STOKES), grid.pixels))
        ivar = np.zeros((len(STOKES), grid.pixels))
        for pixels, values in file.pieces(fields, grid, LARGEST_VALUE**1.5):
            if (values < 0).any():
                raise InputError(
                    f"the map has negative values (such as {np.nanmin(values):.3g}), which an "
                    "inverse variance cannot have",
                    "Set those values to 0, or choose another `field`",
                    kind="negative weights",
                )
            ivar[:, pixels] = np.where((values > 0).all(axis=0), factors * values, 0)
        seen = ivar[0][ivar[0] > 0]
        if not seen.size:
            raise no_observed_pixel()
        warnings = check_ordering_of_file(file, fields[0], ivar[0])
        typical = float(np.median(seen[:: 1 + seen.size // 2**20]))
        warnings += check_inverse_variance(source, typical, units[0])
    content = "1/variance of T, Q and U" if fields[1:] else "1/variance of T"
    phrases = [f"{content} from {file.describe_fields(fields)}", *file.describe_layout(grid)]
    phrases.append(f"{'' if is_stated(file.units_of(fields)[0]) else 'taken to be '}in {units[0]}")
    if not fields[1:]:
        phrases.append("Q and U are given half of T's")
    phrases.append(f"{counted(grid.pixels - seen.size, 'pixel')} unseen or zero")
    return Reading(ivar, "; ".join(phrases), warnings, file.frame)


def ivar_by_split(source: Source, grid: Grid, splits: int) -> Source | tuple[Source, ...]:
    """Return a `Source` for each split if a CAR image has an axis of splits, or else `source`."""
    if splits == 1 or source.field is not None or not isinstance(grid, Car):
        return source
    # `read_ivar` reports a file that cannot be opened.
    with suppress(InputError), reading(source, "an inverse variance", *_IVAR_FACTS):
        file = open_map(source, grid)
        has_splits = [n for n in file.stack_shape if n > 1] == [splits]
        if isinstance(file, CarFile) and has_splits and not _holds_matrices(file, grid):
            planes = file.planes_of_maps().reshape(splits, -1).tolist()
            return tuple(source.stating({"field": of_split}) for of_split in planes)
    return source


def _ivar_fields(file: MapFile, grid: Grid) -> list[int]:
    """Return the fields of a file that holds one inverse variance, or those of T, Q and U."""
    count, maps = len(file.names), math.prod(file.stack_shape)
    if _holds_matrices(file, grid):
        raise Doubt(
            "the image holds a 3 × 3 matrix in each pixel",
            f"Give it as {spelled('noise.matrix')}, with inverse = true",
            kind="unknown columns",
            offer={"field": [0, 4, 8]},
            offer_if="only its diagonal is wanted",
        )
    if maps > 1:
        raise Doubt(
            f"the image holds {maps} inverse variances",
            f"If there is one for each split, set {spelled('noise.splits')} = {maps}",
            kind="unknown columns",
            offer={"field": list(range(count // maps))},
            offer_if="only one of them is wanted",
        )
    if count not in (1, len(STOKES)):
        raise Doubt(
            with_columns("the file holds neither one map nor three", file.names),
            "If there is one for each split, give a list with an entry for each",
            kind="unknown columns",
            offer={"field": 0},
            offer_if="only one of them is wanted",
        )
    return list(range(count))


def _is_matrix_image(file: MapFile) -> bool:
    """Return whether a file is an image of shape (3, 3, ny, nx), as pixell stores a matrix."""
    if not isinstance(file, CarFile):
        return False
    return len(file.names) == len(STOKES) ** 2 and file.leading_shape[-2:] == (len(STOKES),) * 2


def _holds_matrices(file: MapFile, grid: Grid) -> bool:
    """Return whether an image holds a matrix in each pixel, and not the ivar of three splits.

    The ivar of three splits may be symmetric by chance, but then its rows are proportional.
    """
    if not _is_matrix_image(file) or not _is_symmetric_image(file, grid):
        return False
    pieces = file.pieces([0, 1, 4], grid, np.inf)
    return any((iq**2 < 0.9 * ii * qq).any() for _, (ii, iq, qq) in pieces)


def read_noise_matrix(source: Source, grid: Grid) -> Reading:
    """Read the noise covariance of T, Q and U in each pixel. The file may hold its inverse.

    Parameters
    ----------
    source : Source
        The file or array.
    grid : Grid
        The pixels of the result. At a lower nside, a pixel gets the covariance of the mean of its
        observed subpixels. At a higher nside, the covariance is scaled up to keep the white noise
        power unchanged. A CAR file is cropped or padded.

    Returns
    -------
    Reading
        Its values are II, IQ, IU, QQ, QU and UU, of shape (6, pixel), in µK² and the COSMO
        convention. Unseen pixels are NaN.
    """
    with reading(source, "a noise matrix", *POLARISED_FACTS, "inverse"):
        file = open_map(_as_six_entries(source), grid, "uK^2", _ENTRIES_BY_COUNT.values())
        summed_on = grid_to_sum_on(file, grid, area_power=1 if source.inverse else -1)
        if _is_matrix_image(file):
            file = replace(file, names=[row + column for row in "IQU" for column in "IQU"])
            if not _is_symmetric_image(file, grid):
                raise _not_symmetric()
        fields = stated_fields(source, file.names, (3, 6)) or _matrix_fields(file.names)
        entries = _ENTRIES_BY_COUNT[len(fields)]
        entry_rows = [_MATRIX_ENTRIES.index(entry) for entry in entries]
        layout_phrases = file.describe_layout(grid)
        factors, unit_phrase = file.unit_factors(fields, power=2)
        signs, convention_phrases = file.cosmo_signs(entries)
        seen_count = np.zeros(summed_on.pixels)
        total = np.zeros((len(_MATRIX_ENTRIES), len(seen_count)))
        largest = LARGEST_VALUE**1.5 if source.inverse else LARGEST_VALUE
        for pixels, values in file.pieces(fields, summed_on, largest):
            values = _inverted(values) if source.inverse else values
            # Map-makers write zeros in the pixels that they could not solve.
            is_seen = ~np.isnan(values).any(axis=0) & values.any(axis=0)
            matrices = np.zeros((len(_MATRIX_ENTRIES), is_seen.sum()))
            matrices[entry_rows] = signs * factors * values[:, is_seen]
            _require_covariances(matrices)
            np.add.at(seen_count, pixels[is_seen], 1.0)
            for total_row, matrix_row in zip(total, matrices, strict=True):
                np.add.at(total_row, pixels[is_seen], matrix_row)
        if not seen_count.any():
            raise no_observed_pixel()
        total /= np.where(seen_count > 0, seen_count**2, np.nan)
        matrix = refine(total, summed_on, grid)
        matrix *= grid.pixels // summed_on.pixels
        warnings = check_ordering_of_file(file, fields[-1], total[-1])
        variance = float(np.nanmedian(matrix[_DIAGONAL].max(axis=0)))
        warnings += check_noise_level(source, variance, file.units_of(fields)[0])
    fault = (
        "unseen, zero or singular, and the rest inverted" if source.inverse else "unseen or zero"
    )
    phrases = [
        f"{' '.join(entries)} from {file.describe_fields(fields)}",
        *layout_phrases,
        unit_phrase,
        *convention_phrases,
        f"{counted(np.isnan(matrix[0]).sum(), 'pixel')} {fault}",
    ]
    return Reading(matrix, "; ".join(phrases), warnings, file.frame)


def _inverted(entries: Array) -> Array:
    """Return the inverse of each pixel's matrix, or NaN where the matrix is singular.

    `entries` and the result have shape (6, pixel), or (3, pixel) for diagonal matrices.
    """
    with np.errstate(all="ignore"):
        if len(entries) == len(STOKES):
            return np.where(entries != 0, 1 / entries, np.nan)
        _require_covariances(entries[:, np.isfinite(entries).all(axis=0)])
        ii, iq, iu, qq, qu, uu = entries
        cofactors = np.array(
            [
                *(qq * uu - qu**2, iu * qu - iq * uu, iq * qu - iu * qq),
                *(ii * uu - iu**2, iq * iu - ii * qu, ii * qq - iq**2),
            ]
        )
        determinant = np.sum(entries[:3] * cofactors[:3], axis=0)
        is_invertible = determinant > _SINGULAR_DETERMINANT * ii * qq * uu
        return np.where(is_invertible, cofactors / determinant, np.nan)


def _as_six_entries(source: Source) -> Source:
    """If `source` is an array of shape (3, 3, pixel), keep only each matrix's upper triangle.

    The new source holds an array of shape (6, pixel). Any other source is returned unchanged.
    """
    if not source.is_array:
        return source
    matrices, unit = source.array()
    if matrices.shape[:-1] != (len(STOKES), len(STOKES)):
        return source
    if not np.allclose(matrices, matrices.swapaxes(0, 1), atol=0, equal_nan=True):
        raise _not_symmetric()
    entries = PythonObject.of_array(matrices[np.triu_indices(len(STOKES))])
    return source.stating({"file": entries, "units": source.units or unit})


def _is_symmetric_image(file: MapFile, grid: Grid) -> bool:
    """Return whether each pixel's matrix is symmetric, in an image of shape (3, 3, ny, nx)."""
    for _, values in file.pieces(range(len(file.names)), grid, np.inf):
        matrices = values.reshape(len(STOKES), len(STOKES), -1)
        sigma = np.sqrt(np.abs(matrices.diagonal().T))
        if (np.abs(matrices - matrices.swapaxes(0, 1)) > 1e-5 * sigma * sigma[:, None]).any():
            return False
    return True


def _not_symmetric() -> InputError:
    return InputError(
        "the array is not symmetric in its first two axes",
        "Give a covariance matrix in each pixel",
        kind="not symmetric",
    )


def _matrix_fields(names: Sequence[str]) -> list[int]:
    """Return the positions of a noise matrix's columns II, IQ, IU, QQ, QU, UU, or of II, QQ, UU.

    They are found by name. Six columns with no such names are taken to be in that order.
    """
    columns_of = {
        entry: columns_matching(rf"((COV|VAR)_?)?{entry.replace('I', '[IT]')}(_?(COV|VAR))?", names)
        for entry in _MATRIX_ENTRIES
    }
    named = tuple(entry for entry in columns_of if columns_of[entry])
    if named in _ENTRIES_BY_COUNT.values() and all(len(columns_of[entry]) == 1 for entry in named):
        return [columns_of[entry][0] for entry in named]
    if len(names) == 6 and not named:
        return list(range(6))
    raise ask_for_field("the file does not say which columns are II IQ IU QQ QU UU", names, 6)


def _require_covariances(matrices: Array) -> None:
    """Raise an error unless each pixel's 3 x 3 matrix is positive semi-definite, within rounding.

    `matrices` holds II, IQ, IU, QQ, QU and UU, with shape (6, pixel).
    """
    variances, covariances = matrices[_DIAGONAL], matrices[_OFF_DIAGONAL]
    if (variances >= 0).all():
        sigma_i, sigma_q, sigma_u = np.sqrt(variances)
        bounds = np.array([sigma_i * sigma_q, sigma_i * sigma_u, sigma_q * sigma_u])
        if (np.abs(covariances) <= (1 + 1e-5) * bounds).all():
            iq, iu, qu = covariances / np.where(bounds > 0, bounds, 1)  # correlation coefficients
            determinant = 1 + 2 * iq * iu * qu - iq**2 - iu**2 - qu**2
            if (determinant >= -1e-5).all():
                return
    raise Doubt(
        "in some pixels the matrix is not a covariance, as it is not positive semi-definite",
        "Set those pixels to NaN",
        kind="not a covariance",
        offer={"field": [0, 3, 4, 1, 5, 2]},
        offer_if="the columns are not in the order II IQ IU QQ QU UU",
    )
