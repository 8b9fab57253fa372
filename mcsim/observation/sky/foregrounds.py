"""The frequencies that a channel sees, and how it weighs a spectrum of emission.

Emission is stated as antenna (Rayleigh-Jeans) temperature. A channel with the transmission t takes
its mean with the weight t nu² d nu, and is calibrated on the CMB, whose antenna temperature per
unit of thermodynamic temperature is f = x² e^x / (e^x - 1)², with x = h nu / k T_CMB.

Gaussian dust and synchrotron, after Wolz et al. (2024).

Channel a sees s_a L g of a foreground, where g are unit deviates, L L' is its spectra at the pivot
frequency and s_a is its scaling. With a correlation e, the deviates of synchrotron are e times
those of dust plus sqrt(1 - e²) times its own.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import constants

from mcsim.base.arrays import Array
from mcsim.sphere.labels import BB, EE, TEB, TT
from mcsim.sphere.modes import dl_factor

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


PIVOT_ELL = 80


def emission(beta: Array | float, temperature_k: Array | float | None) -> Emission:
    """nu^beta; or with a temperature the modified black body nu^(beta + 1) / (e^(h nu/kT) - 1)."""
    if temperature_k is None:
        return lambda ghz: ghz**beta

    def warm(ghz: Array) -> Array:
        x = KELVIN_PER_GHZ * ghz / temperature_k
        return -(ghz ** (beta + 1)) * np.exp(-x) / np.expm1(-x)

    return warm


def shares(name: str, correlation: float) -> dict[str, float]:
    """The factors on the random streams whose sum is a foreground's deviates."""
    if name == "dust" or not correlation:
        return {name: 1.0}
    return {"dust": correlation, name: (1 - correlation**2) ** 0.5}


def power_laws(amplitudes: list[float], alphas: list[float], lmax: int) -> Array:
    """The C_l (spectrum, l) for D_l = A (l / 80)^alpha in TT, EE and BB. It is zero below l = 2."""
    ell = np.arange(2.0, lmax + 1)
    laws = {
        spectrum: np.pad(amplitude * (ell / PIVOT_ELL) ** alpha / dl_factor(ell), (2, 0))
        for spectrum, amplitude, alpha in zip((TT, EE, BB), amplitudes, alphas, strict=True)
    }
    return TEB.table(laws)
