"""Real harmonic modes and their spectra.

A field's modes are a_l0, sqrt2 Re a_lm and sqrt2 Im a_lm, each of variance C_l. They are stored by
l, so that multipole l is rows l^2 to (l + 1)^2 and a lower band limit is a prefix. A batch has the
axes (field, mode, realisation); a batch of maps has (field, pixel, realisation).
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from mcsim import backends
from mcsim.base.arrays import Array
from mcsim.sphere.labels import TEB, Field


def mode_count(lmax: int) -> int:
    return (lmax + 1) ** 2


def multiplicity(lmax: int) -> Array:
    """The number of modes, 2l + 1, of each multipole."""
    return 2 * np.arange(lmax + 1) + 1


def dl_factor(ell: Array) -> Array:
    """D_l / C_l = l (l + 1) / 2 pi."""
    return ell * (ell + 1) / (2 * np.pi)


def peak_of_spin(power: Array) -> Array:
    """For each field, the largest C_l (field, l) among those that are made from the same maps."""
    polarised = np.array([field.polarised for field in TEB])
    return np.array([power[polarised == one].max() for one in polarised])


def per_mode(per_ell: Array) -> Array:
    """Repeat the last axis, which runs over l, for each mode."""
    return np.repeat(per_ell, multiplicity(per_ell.shape[-1] - 1), axis=-1)


def alone(field: Field, values: Array, dtype: DTypeLike) -> Array:
    """A batch that has these values (position, realisation) in one field, and zeros elsewhere."""
    return backends.current().stack([values if one == field else None for one in TEB], dtype)


def mix(matrices: Array, spent: Array) -> Array:
    """Multiply the fields of every mode by the matrix of its multipole. It uses up the modes."""
    return backends.current().mix(matrices, spent)


def power(first: Array, second: Array, pairs: Sequence[tuple[int, int]] = TEB.pairs) -> Array:
    """The spectra (pair, l, realisation) between fields a of one batch and b of another.

    cl(a, b)_l = sum over m of a_lm b_lm / (2l + 1), summed in double precision.
    """
    return backends.current().power(first, second, pairs)
