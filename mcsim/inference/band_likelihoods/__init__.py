"""Likelihoods of band powers. A new one is a file with a function of a `Fiducial`, named here.

The names are the values that the key `likelihood` takes. The function may raise InputError, with
the reason why its likelihood cannot fit these band powers.
"""

from collections.abc import Callable

from mcsim.inference.band_likelihoods import gaussian, hamimeche_lewis
from mcsim.inference.band_likelihoods.base import Deviations, Fiducial

LIKELIHOODS: dict[str, Callable[[Fiducial], Deviations]] = {
    "gaussian": gaussian.deviations,
    "hl": hamimeche_lewis.deviations,
}
