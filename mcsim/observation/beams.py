"""The transfer function of the instrument and the pixels."""

import numpy as np

from mcsim.arrays import Array
from mcsim.errors import InputError

_FAINT = 1e-2
_LOST = 1e-15  # the square of this is near the smallest number of single precision


def gaussian_beam(fwhm_arcmin: float, lmax: int) -> Array:
    """b_l = exp(-l (l + 1) sigma² / 2) with sigma = FWHM / sqrt(8 ln 2), of shape (lmax + 1,)."""
    sigma = np.radians(fwhm_arcmin / 60) / np.sqrt(8 * np.log(2))
    ell = np.arange(lmax + 1)
    return np.exp(-ell * (ell + 1) * sigma**2 / 2)


def warnings_about(transfer: Array) -> list[str]:
    """Warn of a transfer function that grows faint. Raises InputError if nothing is left of it."""
    weakest = np.abs(transfer[:, 2:]).min(axis=0)
    if weakest.min() >= _FAINT:
        return []
    faint = 2 + np.argmax(weakest < _FAINT)
    cause = f"the beam falls below {_FAINT} at l = {faint}, and to {weakest.min():.1e} by sky.lmax"
    if weakest.min() < _LOST:
        raise InputError(f"{cause}, where nothing is left of the sky. Set sky.lmax = {faint}.")
    return [f"{cause}: deconvolving it magnifies noise and leakage; lower lmax"]
