"""The frequencies that a channel sees, and how it weighs a spectrum of emission.

Emission is stated as antenna (Rayleigh-Jeans) temperature. A channel with the transmission t takes
its mean with the weight t nu² d nu, and is calibrated on the CMB, whose antenna temperature per
unit of thermodynamic temperature is f = x² e^x / (e^x - 1)², with x = h nu / k T_CMB.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import constants

from mcsim.arrays import Array

KELVIN_PER_GHZ = 1e9 * constants.h / constants.k
T_CMB_K = 2.7255

Emission = Callable[[Array], Array]  # antenna temperature, by the frequency in GHz


def cmb(ghz: Array) -> Array:
    """f, in a form that cannot overflow."""
    x = KELVIN_PER_GHZ * ghz / T_CMB_K
    return np.exp(-x) * (x / np.expm1(-x)) ** 2


@dataclass(frozen=True)
class Passband:
    ghz: Array  # rising
    transmission: Array  # of any scale

    @classmethod
    def at(cls, ghz: float) -> "Passband":
        return cls(np.array([float(ghz)]), np.ones(1))

    def mean(self, emission: Emission) -> Array:
        """The antenna temperature that it measures, by the trapezoid rule along the last axis."""
        if len(self.ghz) == 1:
            return emission(self.ghz)[..., 0]
        weight = self.transmission / self.transmission.max() * self.ghz**2
        return np.trapezoid(weight * emission(self.ghz), self.ghz) / np.trapezoid(weight, self.ghz)

    @property
    def cmb_per_antenna(self) -> float:
        """The µK of the CMB that one µK of antenna temperature is taken for."""
        return 1 / float(self.mean(cmb))

    def scaling(self, emission: Emission, pivot_ghz: float) -> float:
        """What it sees of this emission in µK of the CMB, for each such µK at the pivot."""
        return float(self.scalings(emission, pivot_ghz))

    def scalings(self, emission: Emission, pivot_ghz: float) -> Array:
        """The same for an emission that has a row for each of many values of its parameters."""
        own, pivot = (b.mean(emission) * b.cmb_per_antenna for b in (self, self.at(pivot_ghz)))
        return own / pivot
