"""Likelihoods of band powers.

To add one, write a function that takes a `Fiducial` and list it in LIKELIHOODS. The keys of
LIKELIHOODS are the values that fit.likelihood accepts. The function may raise InputError to say why
it cannot fit the given band powers.
"""

from collections.abc import Callable

from mcsim.inference.band_likelihoods import gaussian, hamimeche_lewis
from mcsim.inference.band_likelihoods.base import Deviations, Fiducial

LIKELIHOODS: dict[str, Callable[[Fiducial], Deviations]] = {
    "gaussian": gaussian.deviations,
    "hl": hamimeche_lewis.deviations,
}
