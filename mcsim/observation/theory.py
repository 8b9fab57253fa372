"""The built-in theory spectra, and the Gaussian beam."""

from functools import cache
from importlib.resources import files

import numpy as np
from scipy.interpolate import CubicSpline

from mcsim.arrays import Array
from mcsim.errors import InputError

HIGHEST_ELL = 6200
BUILT_IN = ("planck2018", "efstathiou2006")


def scalar_spectra(name: str, lmax: int) -> Array:
    """The spectra of a built-in model at r = 0.

    Returns raw C_l in µK², shape (6, lmax + 1), in the order TT EE BB TE TB EB and zero for l < 2.
    Raises InputError if the name is unknown or lmax lies beyond the table.
    """
    return _spectra(name, lmax, columns=slice(1, 5))


def tensor_spectra(name: str, lmax: int) -> Array:
    """What tensors add to `scalar_spectra` for r = A_t/A_s = 1, n_t = 0 and pivot 0.05/Mpc."""
    return _spectra(name, lmax, columns=slice(5, 9))


def r_from_tt10(name: str, r_tt10: float) -> float:
    """The r = A_t/A_s at which tensor TT is `r_tt10` times scalar TT at l = 10."""
    return float(r_tt10 * scalar_spectra(name, 10)[0, 10] / tensor_spectra(name, 10)[0, 10])


def gaussian_beam(fwhm_arcmin: float, lmax: int) -> Array:
    """The transfer function b_l of a Gaussian beam, shape (lmax + 1,)."""
    sigma = np.radians(fwhm_arcmin / 60) / np.sqrt(8 * np.log(2))
    ell = np.arange(lmax + 1)
    return np.exp(-ell * (ell + 1) * sigma**2 / 2)


def _spectra(name: str, lmax: int, columns: slice) -> Array:
    table = _table(name)
    if lmax > table[-1, 0]:
        raise InputError(
            f"the built-in spectra {name!r} end at l = {table[-1, 0]:.0f}, but l = {lmax} is "
            "needed: lower lmax, or give a file of spectra that reaches it"
        )
    ell = np.arange(2, lmax + 1)
    band_power = CubicSpline(table[:, 0], table[:, columns])(ell).T
    spectra = np.zeros((6, lmax + 1))
    spectra[:4, 2:] = band_power * 2 * np.pi / (ell * (ell + 1))
    return spectra


@cache
def _table(name: str) -> Array:
    """Rows of l and D_l: scalar TT EE BB TE, then tensor. Only some multipoles are listed."""
    if name not in BUILT_IN:
        raise InputError(f"there are no built-in spectra {name!r}: choose {' or '.join(BUILT_IN)}")
    with (files("mcsim.data") / f"{name}.txt").open() as text:
        return np.loadtxt(text)
