"""The built-in theory spectra, and the Cholesky factor from which a sky is drawn."""

from functools import cache
from importlib.resources import files

import numpy as np
from scipy.interpolate import CubicSpline

from mcsim.arrays import Array
from mcsim.errors import InputError
from mcsim.sphere.labels import BB, EE, TE, TEB, TT, T

HIGHEST_ELL = 6200
BUILT_IN = ("planck2018", "efstathiou2006")

_TABULATED = TT, EE, BB, TE


def scalar_spectra(name: str, lmax: int) -> Array:
    """The spectra of a built-in model at r = 0.

    Returns raw C_l in µK², shape (6, lmax + 1), in the order TT EE BB TE TB EB and zero for l < 2.
    Raises InputError if the name is unknown or lmax lies beyond the table.
    """
    return _spectra(name, lmax, first_column=1)


def tensor_spectra(name: str, lmax: int) -> Array:
    """The spectra that tensors add to `scalar_spectra` for r = 1, n_t = 0 and pivot 0.05/Mpc."""
    return _spectra(name, lmax, first_column=1 + len(_TABULATED))


def r_from_tt10(name: str, r_tt10: float) -> float:
    """The r = A_t/A_s at which tensor TT is `r_tt10` times scalar TT at l = 10."""
    at = TEB.row(T, T), 10
    return float(r_tt10 * scalar_spectra(name, 10)[at] / tensor_spectra(name, 10)[at])


def cholesky(matrices: Array) -> Array:
    """The lower triangular L with L L' = C, for matrices (l, field, field) that may be singular.

    A field that the earlier ones determine, or that has no power, gets a column of zeros.
    """
    roots = np.zeros_like(matrices)
    for row in range(matrices.shape[1]):
        left = matrices[:, row, row]  # the variance that the earlier fields do not explain
        for column in range(row):
            shared = np.sum(roots[:, row, :column] * roots[:, column, :column], axis=1)
            pivot, entry = roots[:, column, column], roots[:, row, column]
            np.divide(matrices[:, row, column] - shared, pivot, out=entry, where=pivot > 0)
            if column:  # a pivot that is only rounding must not add variance
                np.clip(entry, -np.sqrt(left), np.sqrt(left), out=entry)
            left = np.maximum(left - entry**2, 0)
        roots[:, row, row] = np.sqrt(left)
    return roots


def _spectra(name: str, lmax: int, first_column: int) -> Array:
    table = _table(name)
    if lmax > table[-1, 0]:
        raise InputError(
            f"the built-in spectra {name!r} end at l = {table[-1, 0]:.0f}, but l = {lmax} is "
            "needed: lower lmax, or give a file of spectra that reaches it"
        )
    ell, columns = np.arange(2, lmax + 1), slice(first_column, first_column + len(_TABULATED))
    cl = CubicSpline(table[:, 0], table[:, columns])(ell).T * 2 * np.pi / (ell * (ell + 1))
    return np.pad(TEB.table(dict(zip(_TABULATED, cl, strict=True))), [(0, 0), (2, 0)])[
        :, : lmax + 1
    ]


@cache
def _table(name: str) -> Array:
    """Rows of l and D_l: scalar TT EE BB TE, then tensor. Only some multipoles are listed."""
    if name not in BUILT_IN:
        raise InputError(f"there are no built-in spectra {name!r}: choose {' or '.join(BUILT_IN)}")
    with (files("mcsim.data") / f"{name}.txt").open() as text:
        return np.loadtxt(text)
