"""Which band powers hold nothing but the rounding of transforms in single precision.

Rounding spreads about 1e-14 of the strongest power over all the modes of the same spin. That is
the whole of a field that has no signal or noise of its own, unless the mask leaks more into it.
"""

from collections.abc import Mapping, Sequence

import h5py
import numpy as np

from mcsim.base.arrays import Array
from mcsim.grids import healpix
from mcsim.observation.model import BURIED
from mcsim.results import sky
from mcsim.sphere.labels import TEB, Fields, Spectrum
from mcsim.sphere.modes import peak_of_spin
from mcsim.store import migration


def power_of_maps(results: h5py.File) -> dict[str, Array] | None:
    """The C_l (field, l) of each channel's maps; None if they are doubles, or not mcsim's own."""
    settings, fields = migration.settings_of_results(results.attrs), sky.read_fields(results)
    noises = [one.get("noise", {}) for one in settings.get("channels", {"": settings}).values()]
    galaxy = [one for one in settings.get("foregrounds", {}).values() if isinstance(one, dict)]
    files = {"matrix", "maps", "spectrum", "covariance"}
    given = any(files & one.keys() for one in (settings["sky"], *noises, *galaxy))
    precision = results["sky"].attrs.get("precision") or settings["run"]["precision"]
    if precision == "double" or given or settings["effects"]:
        return None
    theory, area = sky.read_theory(results), healpix.pixel_area(results["sky"].attrs["nside"])
    transfers, power = results["sky/transfer"][()].reshape(len(noises), 2, -1), {}
    for name, noise, transfer in zip(fields.channels, noises, transfers, strict=True):
        levels = [noise.get(f"sigma_{'p' if field.polarised else 't'}_uk", 0) for field in TEB]
        signal = theory[[fields.row(field.of(name), field.of(name)) for field in TEB]]
        beams = transfer[[int(field.polarised) for field in TEB]]
        power[name] = signal * beams**2 + np.square(levels)[:, None] * area
    return power


def buried(
    spectra: Sequence[Spectrum], ell: Array, sigma: Array, power: Mapping[str, Array]
) -> Array:
    """A flag for each band power (spectrum, band) that has this measured `sigma`.

    `power` (field, l) is the C_l of each channel's maps, with their beam and noise.
    """
    fields = Fields(tuple(power))
    peaks = dict(
        zip(fields, np.concatenate([peak_of_spin(one) for one in power.values()]), strict=True)
    )
    at_centres = dict(zip(fields, np.vstack(list(power.values()))[:, ell.astype(int)], strict=True))
    flags = np.zeros(sigma.shape, bool)
    for row, spectrum in enumerate(spectra):
        empty = [at_centres[f] < BURIED * peaks[f] for f in spectrum]
        floor = np.sqrt(peaks[spectrum.first] * peaks[spectrum.second] * BURIED ** np.sum(empty, 0))
        flags[row] = np.any(empty, axis=0) & (sigma[row] > 0) & (sigma[row] < floor)
    return flags
