"""Gaussian dust and synchrotron, after Wolz et al. (2024).

Channel a sees s_a L g of a foreground, where g are unit deviates, L L' is its spectra at the pivot
frequency and s_a is its scaling. With a correlation e, the deviates of synchrotron are e times
those of dust plus sqrt(1 - e²) times its own.
"""

import numpy as np

from mcsim.arrays import Array
from mcsim.observation.passband import KELVIN_PER_GHZ, Emission
from mcsim.sphere.labels import BB, EE, TEB, TT
from mcsim.sphere.modes import dl_factor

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
