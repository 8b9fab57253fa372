"""Real harmonic modes and their spectra.

A field's modes are a_l0, sqrt(2) Re a_lm and sqrt(2) Im a_lm, each of variance C_l. They are stored
in order of l, so multipole l takes the rows from l² up to (l + 1)², and a lower band limit keeps
just the first rows. A batch of modes has the axes (field, mode, realisation), and a batch of maps
has the axes (field, pixel, realisation).
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from mcsim import backends
from mcsim.base.arrays import Array
from mcsim.sphere.labels import TEB, Field


def mode_count(lmax: int) -> int:
    """Return the number of real modes of one field, (lmax + 1)²."""
    return (lmax + 1) ** 2


def multiplicity(lmax: int) -> Array:
    """Return the number of modes, 2l + 1, for each l from 0 to `lmax`."""
    return 2 * np.arange(lmax + 1) + 1


def dl_factor(ell: Array) -> Array:
    """Return D_l / C_l = l (l + 1) / 2 pi."""
    return ell * (ell + 1) / (2 * np.pi)


def peak_of_spin(power: Array) -> Array:
    """Return three peak values of `power`, whose rows are the spectra of T, E and B.

    The first is the maximum of T. The second and the third are both the maximum over E and B
    together.
    """
    polarised = np.array([field.polarised for field in TEB])
    return np.array([power[polarised == is_polarised].max() for is_polarised in polarised])


def per_mode(per_ell: Array) -> Array:
    """Expand the last axis from multipoles to modes, by repeating each value 2l + 1 times."""
    return np.repeat(per_ell, multiplicity(per_ell.shape[-1] - 1), axis=-1)


def alone(field: Field, values: Array, dtype: DTypeLike) -> Array:
    """Return an array for T, E and B that has `values` in one field and zeros in the other two.

    `values` has the shape (mode or pixel, realisation), and the result has a new first axis of
    length 3.
    """
    return backends.current().stack([values if other == field else None for other in TEB], dtype)


def mix(matrices: Array, modes: Array) -> Array:
    """Multiply the vector of fields, such as (T, E, B), in each mode (l, m) by a matrix for l.

    `matrices` has the shape (l, field, field), and `modes` has the shape (field, mode,
    realisation).

    `modes` may be overwritten.
    """
    return backends.current().mix(matrices, modes)


def power(first: Array, second: Array, pairs: Sequence[tuple[int, int]] = TEB.pairs) -> Array:
    """Return the cross-spectra of two sets of harmonic modes, with shape (pair, l, realisation).

    For each pair of rows (a, b), C_l = sum over m of first[a]_lm second[b]_lm / (2l + 1). The sum
    is taken in double precision. The result is a numpy array, so the call waits for a GPU.
    """
    return np.require(batch_power(first, second, pairs), requirements=["E", "W"])


def batch_power(first: Array, second: Array, pairs: Sequence[tuple[int, int]] = TEB.pairs) -> Array:
    """Return the spectra of `power` as a batch, which stays on the GPU if one is in use."""
    return backends.current().power(first, second, pairs)
