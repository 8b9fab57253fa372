"""The covariance of T, Q and U in each pixel, as map-makers write it."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.io.fields import labels, stated_fields, which_field
from mcsim.io.healpix import (
    LARGEST_VALUE,
    coarser,
    open_map,
    refine,
)
from mcsim.io.objects import PythonObject
from mcsim.io.source import Reading, Source, Unsettled, reading
from mcsim.io.stokes_columns import (
    POLARISED_FACTS,
    conversion_of,
    matching,
    units_of,
)
from mcsim.io.weights import doubts_about_map
from mcsim.sphere.labels import STOKES

_MATRIX_ENTRIES = ("II", "IQ", "IU", "QQ", "QU", "UU")
_ENTRIES_BY_COUNT = {3: ("II", "QQ", "UU"), 6: _MATRIX_ENTRIES}
_INVERSE = re.compile(r"(?<![a-z])(?:inv|ivar|icov)|inv(?![a-z])")
_PLAUSIBLE_SIGMA = 1e-3, 1e4  # in µK
_SINGULAR = 1e-5  # the determinant of a correlation matrix that single precision cannot invert


def read_noise_matrix(source: Source, nside: int, *, literal: bool = False) -> Reading:
    """Each pixel's covariance II IQ IU QQ QU UU as (6, npix) in µK², COSMO; NaN where unseen.

    A larger pixel gets the covariance of the mean of its observed parts, and a smaller one the
    covariance that keeps the white power. Unless it is `literal`, absurd variances are unseen.
    """
    with reading(source, "a noise matrix", *POLARISED_FACTS, "inverse"):
        file = open_map(_as_entries(source), "uK^2", _ENTRIES_BY_COUNT.values())
        fields = stated_fields(source, file.names, (3, 6)) or _matrix_fields(file.names)
        entries = _ENTRIES_BY_COUNT[len(fields)]
        layout = file.describe(nside)
        factors, conversion = conversion_of(file, fields, entries, power=2)
        coarse = coarser(file.nside, nside)
        total, count = np.zeros((len(_MATRIX_ENTRIES), 12 * coarse**2)), np.zeros(12 * coarse**2)
        largest = LARGEST_VALUE**1.5 if source.inverse else np.inf if literal else LARGEST_VALUE
        for pixels, values in file.pieces(fields, coarse, largest):
            values = _inverted(values) if source.inverse else values
            # Map-makers write zeros where they could not solve.
            seen = ~np.isnan(values).any(axis=0) & values.any(axis=0)
            matrices = np.zeros((len(_MATRIX_ENTRIES), seen.sum()))
            matrices[[_MATRIX_ENTRIES.index(e) for e in entries]] = factors * values[:, seen]
            _require_covariances(matrices)
            np.add.at(count, pixels[seen], 1.0)
            for row, matrix_row in zip(total, matrices, strict=True):
                np.add.at(row, pixels[seen], matrix_row)
        if not count.any():
            raise InputError("has no observed pixel; check the file, or choose another `field`")
        total /= np.where(count > 0, count**2, np.nan)
        matrix = refine(total, coarse, nside) * (nside // coarse) ** 2
        doubts = doubts_about_map(file, fields[-1], total[-1])
        variance = float(np.nanmedian(matrix[[0, 3, 5]].max(axis=0)))
        doubts += doubts_about_noise(source, variance, units_of(file, fields)[0])
    parts = [f"{' '.join(entries)} from columns {labels(file.names, fields)}", *layout, *conversion]
    lost = "unseen, zero or singular, and the rest inverted" if source.inverse else "unseen or zero"
    parts.append(f"{np.isnan(matrix[0]).sum()} pixels {lost}")
    return Reading(matrix, "; ".join(parts), doubts, file.frame)


def doubts_about_noise(source: Source, variance: float, unit: str) -> tuple[str, ...]:
    """Ask whether a covariance is its inverse, or in another unit, if its name or size says so.

    `variance` is that of a typical pixel in µK², and `unit` the one that the file is read in. A
    size that is implausible in a unit that the user states gives only a warning.
    """
    if source.inverse is None and _INVERSE.search(Path(source.file).name.lower()):
        raise Unsettled(
            "is named as the inverse of a covariance is. For the covariance itself, state "
            "inverse = false. If it is the inverse",
            {"inverse": False},
            inverse=True,
        )
    low, high = _PLAUSIBLE_SIGMA
    if low <= variance**0.5 <= high:
        return ()
    doubt = f"in {unit} a typical pixel's noise is {variance**0.5:.3g} uK, which is implausible"
    if source.units is not None:
        return (f"{source.file}: {doubt}. Check its `units` and `inverse`",)
    raise Unsettled(
        f'{doubt}. Beside `file`, state units = "uK^2", "mK^2" or "K^2", and inverse = true if it '
        "is the inverse of a covariance",
        {"units": unit},
    )


def _inverted(entries: Array) -> Array:
    """The inverse of each pixel's matrix, from its six entries or its diagonal; NaN if singular."""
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
        return np.where(determinant > _SINGULAR * ii * qq * uu, cofactors / determinant, np.nan)


def _as_entries(source: Source) -> Source:
    """Turn an array of whole matrices (Stokes, Stokes, pixel) into their distinct entries."""
    if not source.is_array or (found := source.array())[0].shape[:-1] != (len(STOKES),) * 2:
        return source
    matrices, unit = found
    if not np.allclose(matrices, matrices.swapaxes(0, 1), atol=0, equal_nan=True):
        raise InputError("is not symmetric in its first two axes; give a covariance in each pixel")
    entries = PythonObject.of_array(matrices[np.triu_indices(len(STOKES))])
    return replace(source, file=entries, units=source.units or unit)


def _matrix_fields(names: Sequence[str]) -> list[int]:
    """The columns of the six entries, or of the three variances."""
    found = {
        entry: matching(rf"((COV|VAR)_?)?{entry.replace('I', '[IT]')}(_?(COV|VAR))?", names)
        for entry in _MATRIX_ENTRIES
    }
    named = tuple(entry for entry in found if found[entry])
    if named in _ENTRIES_BY_COUNT.values() and all(len(found[entry]) == 1 for entry in named):
        return [found[entry][0] for entry in named]
    if len(names) == 6 and not named:
        return list(range(6))
    raise which_field("does not say which columns are II IQ IU QQ QU UU", names, 6)


def _require_covariances(matrices: Array) -> None:
    """Refuse entries (6, n) that are not positive semi-definite, beyond single precision."""
    variances, products = matrices[[0, 3, 5]], matrices[[1, 2, 4]]
    if (variances >= 0).all():
        i, q, u = np.sqrt(variances)
        bounds = np.array([i * q, i * u, q * u])
        if (np.abs(products) <= (1 + 1e-5) * bounds).all():
            a, b, c = products / np.where(bounds > 0, bounds, 1)
            if (1 + 2 * a * b * c - a**2 - b**2 - c**2 >= -1e-5).all():
                return
    raise Unsettled(
        "has pixels whose matrix is not a covariance (not positive semi-definite). "
        "Set them to NaN. If the columns are not in the order II IQ IU QQ QU UU",
        field=[0, 3, 4, 1, 5, 2],
    )
