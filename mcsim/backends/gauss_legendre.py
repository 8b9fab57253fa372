"""Grids of Gauss-Legendre rings, on which products of fields are analysed without aliasing."""

import functools
import math

import ducc0
import numpy as np

from mcsim.grids.grid import Rings

_ODD_FACTORS = 1, 3, 5, 9  # a ring's length is a power of two times one of these, for a quick FFT


@functools.lru_cache(maxsize=4)
def gauss_rings(degree: int) -> Rings:
    """Return rings that integrate any function with multipoles up to `degree`, to rounding.

    The number of rings is even, so each ring has a mirror image. The rings near the poles are
    short, because such a function has no Fourier modes far above m = degree sin(theta).
    """
    count = 2 * (degree // 4 + 1)
    theta = ducc0.misc.GL_thetas(count)
    # A Legendre function falls to 1e-16 within about 12 m^(1/3) of its turning point.
    highest_m = np.minimum(degree * np.sin(theta[: count // 2]) + 12 * math.cbrt(degree), degree)
    lengths = np.unique([odd << power for odd in _ODD_FACTORS for power in range(2, 20)])
    northern = lengths[np.searchsorted(lengths, highest_m, side="right")]
    length = np.r_[northern, northern[::-1]]
    return Rings(theta, length, length, np.zeros(count), ducc0.misc.GL_weights(count, 1) / length)
