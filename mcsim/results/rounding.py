"""Which band powers hold nothing but the rounding of transforms in single precision.

Rounding spreads about 1e-14 of the strongest power over all the modes of the same spin. That is
the whole of a field that has no signal or noise of its own, unless the mask leaks more into it.
"""

from collections.abc import Sequence

import numpy as np

from mcsim.arrays import Array
from mcsim.sphere.labels import TEB, Spectrum

_BURIED = 1e-11  # of the strongest power; a thousand times the rounding


def buried(spectra: Sequence[Spectrum], ell: Array, sigma: Array, power: Array) -> Array:
    """A flag for each band power (spectrum, band) that has this measured `sigma`.

    `power` (field, l) is the C_l of the maps, with their beam and noise.
    """
    peaks = {
        field: max(
            power[TEB.index(other)].max() for other in TEB if other.polarised == field.polarised
        )
        for field in TEB
    }
    flags = np.zeros(sigma.shape, bool)
    for row, spectrum in enumerate(spectra):
        empty = [power[TEB.index(f), ell.astype(int)] < _BURIED * peaks[f] for f in spectrum]
        floor = np.sqrt(
            peaks[spectrum.first] * peaks[spectrum.second] * _BURIED ** np.sum(empty, 0)
        )
        flags[row] = np.any(empty, axis=0) & (sigma[row] > 0) & (sigma[row] < floor)
    return flags
