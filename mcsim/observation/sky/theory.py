"""The built-in theory spectra, and the Cholesky factor from which a sky is drawn."""

from collections.abc import Sequence
from functools import cache, lru_cache
from importlib.resources import files

import numpy as np
from scipy.interpolate import CubicSpline

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.sphere.labels import BB, EE, TE, TEB, TT, T

HIGHEST_ELL = 6200
BUILT_IN = ("planck2018", "efstathiou2006")
PLANCK_DEPTH = 0.05430842  # the tau of planck2018
DEPTHS = 0.01, 0.15  # those that are tabulated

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


def built_in(name: str, lmax: int, tau: float | None = None) -> Array:
    """Its scalar and its tensor spectra; for planck2018, at any optical depth."""
    both = np.array([scalar_spectra(name, lmax), tensor_spectra(name, lmax)])
    return both if tau is None else both + change_with_depth([tau], lmax)[0]


def change_with_depth(taus: Sequence[float] | Array, lmax: int) -> Array:
    """What tau adds to planck2018 at a fixed A_s exp(-2 tau): (tau, scalar or tensor, 6, l)."""
    return _by_depth(lmax)(taus)


@lru_cache(maxsize=4)
def _by_depth(lmax: int) -> CubicSpline:
    """Beyond the table's last multipole, only the lensing BB goes on changing, in proportion."""
    with (files("mcsim.data") / "reionisation.txt").open() as text:
        table = np.loadtxt(text)
    taus = np.unique(table[:, 0])
    listed, ell = table[table[:, 0] == taus[0], 1], np.arange(2, lmax + 1)
    dl = CubicSpline(listed, table[:, 2:].reshape(len(taus), len(listed), -1), axis=1)(
        ell.clip(max=listed[-1])
    )
    own = CubicSpline(taus, dl)(PLANCK_DEPTH)
    changes = (dl - own) * (2 * np.pi * (ell <= listed[-1]) / (ell * (ell + 1)))[:, None]
    row = _TABULATED.index(BB)
    changes[..., row] = (dl[..., row] / own[:, row] - 1) * scalar_spectra("planck2018", lmax)[
        TEB.row(*BB), 2:
    ]
    whole = np.zeros((len(taus), 2, len(TEB.spectra), lmax + 1))
    whole[:, :, TEB.rows(_TABULATED), 2:] = changes.mT.reshape(len(taus), 2, len(_TABULATED), -1)
    return CubicSpline(taus, whole)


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
