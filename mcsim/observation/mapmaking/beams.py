"""The transfer function of the instrument and the pixels."""

from collections.abc import Sequence

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError

_FAINT = 1e-2
_LOST = 1e-15  # the square of this is near the smallest number of single precision


def gaussian_beam(fwhm_arcmin: float, lmax: int) -> Array:
    """b_l = exp(-l (l + 1) sigma² / 2) with sigma = FWHM / sqrt(8 ln 2), of shape (lmax + 1,)."""
    sigma = np.radians(fwhm_arcmin / 60) / np.sqrt(8 * np.log(2))
    ell = np.arange(lmax + 1)
    return np.exp(-ell * (ell + 1) * sigma**2 / 2)


def require_something_left(transfer: Array) -> None:
    """Raises InputError if a transfer function leaves nothing of the sky by its last multipole."""
    if np.abs(transfer[:, 2:]).min() < _LOST:
        faint, cause = _fading(transfer)
        raise InputError(f"{cause}, where nothing is left of the sky. Set sky.lmax = {faint}.")


def without_the_lost(transfer: Array) -> Array:
    """A transfer function that is zero where nothing is left, as tiny numbers are slow."""
    return transfer * (np.abs(transfer) >= _LOST)


def warnings_about(transfers: Sequence[Array]) -> list[str]:
    """Warn if even the best of them grows faint. That some channels' do is to be expected."""
    best = max(transfers, key=lambda transfer: np.abs(transfer[:, 2:]).min())
    if np.abs(best[:, 2:]).min() >= _FAINT:
        return []
    return [f"{_fading(best)[1]}: deconvolving it magnifies noise and leakage; lower lmax"]


def _fading(transfer: Array) -> tuple[int, str]:
    weakest = np.abs(transfer[:, 2:]).min(axis=0)
    faint = 2 + int(np.argmax(weakest < _FAINT))
    cause = f"the beam falls below {_FAINT} at l = {faint}, and to {weakest.min():.1e} by sky.lmax"
    return faint, cause
