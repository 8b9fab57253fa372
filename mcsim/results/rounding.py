"""Which band powers hold nothing but the rounding of transforms in single precision.

Rounding spreads about 1e-14 of the strongest power over all the modes of the same spin. That is
the whole of a field that has no signal or noise of its own, unless the mask leaks more into it.
"""

import tomllib
from collections.abc import Sequence

import h5py
import numpy as np

from mcsim.arrays import Array
from mcsim.sphere import grid
from mcsim.sphere.labels import TEB, Spectrum
from mcsim.sphere.modes import peak_of_spin

_BURIED = 1e-11  # of the strongest power; a thousand times the rounding


def power_of_maps(results: h5py.File) -> Array | None:
    """The C_l (field, l) of a campaign's maps; None if they are doubles, or not its own."""
    settings, sky = tomllib.loads(results.attrs["campaign"]), results["sky"]
    noise = settings.get("noise", {})
    given = "matrix" in noise or "maps" in noise or "maps" in settings["sky"]
    if settings["run"]["precision"] == "double" or given or settings["effects"]:
        return None
    levels = [noise.get(f"sigma_{'p' if field.polarised else 't'}_uk", 0) for field in TEB]
    beams = sky["transfer"][()][[int(field.polarised) for field in TEB]]
    signal = sky["theory"][()][[TEB.row(field, field) for field in TEB]] * beams**2
    return signal + np.square(levels)[:, None] * grid.pixel_area(sky.attrs["nside"])


def buried(spectra: Sequence[Spectrum], ell: Array, sigma: Array, power: Array) -> Array:
    """A flag for each band power (spectrum, band) that has this measured `sigma`.

    `power` (field, l) is the C_l of the maps, with their beam and noise.
    """
    peaks = dict(zip(TEB, peak_of_spin(power), strict=True))
    flags = np.zeros(sigma.shape, bool)
    for row, spectrum in enumerate(spectra):
        empty = [power[TEB.index(f), ell.astype(int)] < _BURIED * peaks[f] for f in spectrum]
        floor = np.sqrt(
            peaks[spectrum.first] * peaks[spectrum.second] * _BURIED ** np.sum(empty, 0)
        )
        flags[row] = np.any(empty, axis=0) & (sigma[row] > 0) & (sigma[row] < floor)
    return flags
