"""A noise matrix is the covariance of T, Q and U within each pixel, as map-makers write it."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.notices import Notice
from mcsim.io.healpix import (
    LARGEST_VALUE,
    POLARISED_FACTS,
    coarser_nside,
    columns_matching,
    no_observed_pixel,
    open_map,
    refine,
)
from mcsim.io.objects import PythonObject
from mcsim.io.source import (
    Doubt,
    Reading,
    Source,
    ask_for_field,
    column_labels,
    reading,
    stated_fields,
    where_to_state,
)
from mcsim.io.weights import check_ordering_of_file
from mcsim.sphere.labels import STOKES

_MATRIX_ENTRIES = ("II", "IQ", "IU", "QQ", "QU", "UU")
_DIAGONAL, _OFF_DIAGONAL = [0, 3, 5], [1, 2, 4]  # positions among those entries
_ENTRIES_BY_COUNT = {3: ("II", "QQ", "UU"), 6: _MATRIX_ENTRIES}
_INVERSE_IN_NAME = re.compile(r"(?<![a-z])(?:inv|ivar|icov)|inv(?![a-z])")
_PLAUSIBLE_SIGMA = 1e-3, 1e4  # the range of the noise in a typical pixel, in µK
# Single precision cannot invert a correlation matrix whose determinant is below this value.
_SINGULAR_DETERMINANT = 1e-5


def read_noise_matrix(source: Source, nside: int) -> Reading:
    """Read the noise covariance of T, Q and U in each pixel, or its inverse.

    Parameters
    ----------
    source : Source
        The file or array.
    nside : int
        The resolution to regrid to. A larger pixel gets the covariance of the mean of its observed
        parts. A smaller pixel gets the covariance that leaves the white noise power unchanged.

    Returns
    -------
    Reading
        Its values are II, IQ, IU, QQ, QU and UU, of shape (6, npix), in µK², RING ordering and the
        COSMO convention. Unseen pixels are NaN.
    """
    with reading(source, "a noise matrix", *POLARISED_FACTS, "inverse"):
        file = open_map(_as_six_entries(source), "uK^2", _ENTRIES_BY_COUNT.values())
        fields = stated_fields(source, file.names, (3, 6)) or _matrix_fields(file.names)
        entries = _ENTRIES_BY_COUNT[len(fields)]
        entry_rows = [_MATRIX_ENTRIES.index(entry) for entry in entries]
        layout_phrases = file.describe_layout(nside)
        factors, unit_phrase = file.unit_factors(fields, power=2)
        signs, convention_phrases = file.cosmo_signs(entries)
        coarse_nside = coarser_nside(file.nside, nside)
        seen_count = np.zeros(12 * coarse_nside**2)
        total = np.zeros((len(_MATRIX_ENTRIES), len(seen_count)))
        largest = LARGEST_VALUE**1.5 if source.inverse else LARGEST_VALUE
        for pixels, values in file.pieces(fields, coarse_nside, largest):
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
        matrix = refine(total, coarse_nside, nside) * (nside // coarse_nside) ** 2
        warnings = check_ordering_of_file(file, fields[-1], total[-1])
        variance = float(np.nanmedian(matrix[_DIAGONAL].max(axis=0)))
        warnings += check_noise_level(source, variance, file.units_of(fields)[0])
    fault = (
        "unseen, zero or singular, and the rest inverted" if source.inverse else "unseen or zero"
    )
    phrases = [
        f"{' '.join(entries)} from columns {column_labels(file.names, fields)}",
        *layout_phrases,
        unit_phrase,
        *convention_phrases,
        f"{np.isnan(matrix[0]).sum()} pixels {fault}",
    ]
    return Reading(matrix, "; ".join(phrases), warnings, file.frame)


def check_noise_level(source: Source, variance: float, unit: str) -> tuple[Notice, ...]:
    """Ask for `inverse` or `units` if a noise covariance's file name or size is suspicious.

    `variance` is that of a typical pixel in µK², and `unit` is the unit in which the file was read.
    If the user has stated the unit, an implausible size gives a warning in place of a Doubt.
    """
    if source.inverse is None and _INVERSE_IN_NAME.search(Path(source.file).name.lower()):
        raise Doubt(
            "the file's name suggests the inverse of a covariance",
            kind="may be inverse",
            override={"inverse": False},
            override_if="the file holds the covariance itself",
            offer={"inverse": True},
            offer_if="the file holds the inverse",
        )
    low, high = _PLAUSIBLE_SIGMA
    if low <= variance**0.5 <= high:
        return ()
    cause = (
        f"if the values are in {unit}, a typical pixel's noise is {variance**0.5:.3g} uK, which is "
        "implausible"
    )
    if source.units is not None:
        return (Notice(cause, "Check `units` and `inverse`", "implausible size", source.file),)
    raise Doubt(
        cause,
        f'State units = "uK^2", "mK^2" or "K^2" {where_to_state()}. If the values are the inverse '
        "of a covariance, state inverse = true too",
        kind="implausible size",
        override={"units": unit},
    )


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
    """Return the source with a Python array (3, 3, pixel) reduced to its entries (6, pixel)."""
    if not source.is_array:
        return source
    matrices, unit = source.array()
    if matrices.shape[:-1] != (len(STOKES), len(STOKES)):
        return source
    if not np.allclose(matrices, matrices.swapaxes(0, 1), atol=0, equal_nan=True):
        raise InputError(
            "the array is not symmetric in its first two axes",
            "Give a covariance matrix in each pixel",
            kind="not symmetric",
        )
    entries = PythonObject.of_array(matrices[np.triu_indices(len(STOKES))])
    return source.stating({"file": entries, "units": source.units or unit})


def _matrix_fields(names: Sequence[str]) -> list[int]:
    """Return the columns of the six entries or of the three variances: by name, or by position."""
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
    """Refuse matrices (6, pixel) unless all are positive semi-definite, to single precision."""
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
