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
PLANCK_DEPTH = 0.05430842  # the optical depth tau of planck2018
DEPTHS = 0.01, 0.15  # the range of optical depths that is tabulated

_TABULATED = TT, EE, BB, TE


def scalar_spectra(name: str, lmax: int) -> Array:
    """Return the CMB spectra of a built-in cosmology at r = 0.

    They are raw C_l in µK², with shape (6, lmax + 1), in the order TT EE BB TE TB EB, and zero for
    l < 2. Raises InputError if lmax lies beyond the table. `name` must be one of `BUILT_IN`.
    """
    return _spectra(name, lmax, first_column=1)


def tensor_spectra(name: str, lmax: int) -> Array:
    """Return a built-in cosmology's tensor C_l for r = 1, n_t = 0 and the pivot scale 0.05/Mpc."""
    return _spectra(name, lmax, first_column=1 + len(_TABULATED))


def built_in(name: str, lmax: int, tau: float | None = None) -> Array:
    """Return a built-in cosmology's scalar and tensor spectra, with shape (2, 6, lmax + 1).

    `tau` sets another optical depth, and may be given for planck2018 only.
    """
    both = np.array([scalar_spectra(name, lmax), tensor_spectra(name, lmax)])
    return both if tau is None else both + change_with_depth([tau], lmax)[0]


def unlensed_spectra(lmax: int, tau: float | None = None) -> Array:
    """Return the scalar C_l of planck2018 before lensing, with shape (6, lmax + 1).

    `tau` sets another optical depth.
    """
    spectra = _spectra("lensing", lmax, first_column=1)
    if tau is not None:
        change = TEB.only([TT, EE, TE], change_with_depth([tau], lmax)[0, 0])
        # That change is of the lensed spectra, so it includes the growth of the lensing itself.
        of_lensing = (_growth(tau) - 1) * (scalar_spectra("planck2018", lmax) - spectra)
        spectra += np.where(change, change - of_lensing, 0)
    return spectra


def lensing_potential(lmax: int, tau: float | None = None) -> Array:
    """Return the C_L of planck2018's lensing potential, which are zero for L < 2.

    `tau` sets another optical depth. A_s exp(-2 tau) is held fixed, and C_L is scaled with A_s.
    """
    table, ell = _table_up_to("lensing", lmax), np.arange(2, lmax + 1)
    potential = CubicSpline(table[:, 0], table[:, -1])(ell) * 2 * np.pi / (ell * (ell + 1.0)) ** 2
    return np.pad(potential if tau is None else _growth(tau) * potential, (2, 0))


def _growth(tau: float) -> float:
    """Return A_s at the optical depth `tau` over planck2018's A_s, at fixed A_s exp(-2 tau)."""
    return float(np.exp(2 * (tau - PLANCK_DEPTH)))


def change_with_depth(taus: Sequence[float] | Array, lmax: int) -> Array:
    """Return the change in planck2018's C_l for each optical depth, at fixed A_s exp(-2 tau).

    The axes are (tau, scalar or tensor, spectrum, l).
    """
    return _by_depth(lmax)(taus)


@lru_cache(maxsize=4)
def _by_depth(lmax: int) -> CubicSpline:
    """Return a spline that gives the change in planck2018's C_l as a function of optical depth.

    Beyond the table's last multipole only the lensing BB changes, by a constant fraction.
    """
    with (files("mcsim.data") / "reionisation.txt").open() as text:
        table = np.loadtxt(text)
    taus = np.unique(table[:, 0])
    listed, ell = table[table[:, 0] == taus[0], 1], np.arange(2, lmax + 1)
    listed_dl = table[:, 2:].reshape(len(taus), len(listed), -1)
    dl = CubicSpline(listed, listed_dl, axis=1)(ell.clip(max=listed[-1]))
    planck_dl = CubicSpline(taus, dl)(PLANCK_DEPTH)
    changes = (dl - planck_dl) * (2 * np.pi * (ell <= listed[-1]) / (ell * (ell + 1)))[:, None]
    row = _TABULATED.index(BB)
    lensing_bb = scalar_spectra("planck2018", lmax)[TEB.row(*BB), 2:]
    changes[..., row] = (dl[..., row] / planck_dl[:, row] - 1) * lensing_bb
    all_changes = np.zeros((len(taus), 2, len(TEB.spectra), lmax + 1))
    all_changes[:, :, TEB.rows(_TABULATED), 2:] = changes.mT.reshape(
        len(taus), 2, len(_TABULATED), -1
    )
    return CubicSpline(taus, all_changes)


def r_from_tt10(name: str, r_tt10: float) -> float:
    """Return the r = A_t/A_s at which tensor TT is `r_tt10` times scalar TT at l = 10."""
    at = TEB.row(T, T), 10
    return float(r_tt10 * scalar_spectra(name, 10)[at] / tensor_spectra(name, 10)[at])


def cholesky(matrices: Array) -> Array:
    """Return the lower triangular L with L L' = C, for the covariance C of the fields at each l.

    The shapes are (l, field, field), where the fields are usually T, E and B. C may be singular. L
    has a column of zeros for a field that has no power, or that the earlier fields fully determine.
    """
    roots = np.zeros_like(matrices)
    for row in range(matrices.shape[1]):
        remaining = matrices[:, row, row]  # the variance that the earlier fields do not explain
        for column in range(row):
            shared = np.sum(roots[:, row, :column] * roots[:, column, :column], axis=1)
            pivot, entry = roots[:, column, column], roots[:, row, column]
            np.divide(matrices[:, row, column] - shared, pivot, out=entry, where=pivot > 0)
            if column:  # a pivot that is only rounding must not add variance
                np.clip(entry, -np.sqrt(remaining), np.sqrt(remaining), out=entry)
            remaining = np.maximum(remaining - entry**2, 0)
        roots[:, row, row] = np.sqrt(remaining)
    return roots


def _spectra(name: str, lmax: int, first_column: int) -> Array:
    """Return the scalar or tensor C_l of a built-in cosmology, with shape (6, lmax + 1).

    TT, EE, BB and TE are interpolated from the four columns of its table that start at
    `first_column`. TB and EB are zero.
    """
    _table_up_to(name, lmax)
    ell = np.arange(2, lmax + 1)
    cl = _spline(name, first_column)(ell).T * 2 * np.pi / (ell * (ell + 1))
    spectra = TEB.table(dict(zip(_TABULATED, cl, strict=True)))
    return np.pad(spectra, [(0, 0), (2, 0)])[:, : lmax + 1]


@cache
def _spline(name: str, first_column: int) -> CubicSpline:
    table = _table(name)
    return CubicSpline(table[:, 0], table[:, first_column : first_column + len(_TABULATED)])


def _table_up_to(name: str, lmax: int) -> Array:
    """Return a built-in table, or raise InputError if the table ends below `lmax`."""
    table = _table(name)
    if lmax > table[-1, 0]:
        raise InputError(
            f"the built-in spectra {name!r} end at l = {table[-1, 0]:.0f}, but l = {lmax} is "
            "needed",
            f"Lower lmax, or give a file of spectra that reaches l = {lmax}",
            kind="lmax too high",
        )
    return table


@cache
def _table(name: str) -> Array:
    """Read a built-in table, whose columns are l and the scalar and tensor D_l of TT EE BB TE.

    The table "lensing" has the unlensed scalars, and then the potential in place of the tensors.
    Only some multipoles have a row.
    """
    with (files("mcsim.data") / f"{name}.txt").open() as text:
        return np.loadtxt(text)
