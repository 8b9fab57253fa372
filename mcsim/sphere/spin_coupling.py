"""The coupling of filters whose windows carry spin, exact on the pixel grid.

A real field of such a filter is a sum of terms factor_l x area x sum over pixels of
conj(sY_lm) window x data, where the data are T, Q + iU or Q - iU. The mean product of two terms is
an integral over three Wigner functions, which Gauss-Legendre quadrature does exactly.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import ducc0
import numpy as np

from mcsim.arrays import Array
from mcsim.sphere.labels import TEB, Spectrum
from mcsim.sphere.modes import multiplicity
from mcsim.sphere.transforms import analyse_map

# The coefficients of T, Q + iU and Q - iU in terms of T, E and B, by spin.
_CONTENT = {0: np.array([1, 0, 0]), 2: -np.array([0, 1, 1j]), -2: -np.array([0, 1, -1j])}


@dataclass(frozen=True)
class Term:
    """One transform of a windowed map, with a factor for each multipole."""

    spin: int
    data_spin: int
    factor: Array  # (l,)
    window: Array  # its complex modes, of spin `spin - data_spin`

    def conjugate(self) -> "Term":
        # Conjugation gives the harmonics of the output and the window one sign, (-1)^spin, twice.
        return Term(-self.spin, -self.data_spin, self.factor.conj(), self.window.conj())


def spin_window_modes(window: Array, spin: int, lmax: int) -> Array:
    """The complex modes of a complex map of spin 0, -1 or -2, with the sign that `Term` takes."""
    if spin == 0:
        return analyse_map(window[None], lmax)[0].astype(complex)
    gradient, curl = analyse_map(np.array([window.real, -window.imag]), lmax, -spin)
    return -((-1) ** spin) * (gradient - 1j * curl)


def coupling(first: Sequence[Term], second: Sequence[Term], lmax_in: int) -> dict[Spectrum, Array]:
    """The mean spectrum between two fields, per unit of each of the sky's spectra."""
    lmax = len(first[0].factor) - 1
    top = lmax + lmax_in
    theta = ducc0.misc.GL_thetas(top + 1)
    weights = ducc0.misc.GL_weights(top + 1, 1) / (4 * np.pi)

    integrands: dict[tuple[int, int], Array] = {}
    for one in first:
        for other in second:
            spins = one.data_spin, other.data_spin
            products = np.add.reduceat(one.window * other.window.conj(), np.arange(top + 1) ** 2)
            functions = _wigner(one.spin - spins[0], other.spin - spins[1], top, theta)
            correlation = sum(p * d for p, d in zip(products, functions, strict=True)) / (4 * np.pi)
            outgoing = np.array(list(_wigner(one.spin, other.spin, lmax, theta)))
            part = outgoing * np.outer(one.factor * other.factor.conj(), correlation * weights)
            integrands[spins] = integrands.get(spins, 0) + part

    result: dict[Spectrum, Array] = {}
    for (left, right), integrand in integrands.items():
        incoming = np.array(list(_wigner(left, right, lmax_in, theta))).T * multiplicity(lmax_in)
        kernel = integrand.real @ incoming + 1j * (integrand.imag @ incoming)
        content = np.outer(_CONTENT[left], _CONTENT[right].conj())
        for spectrum, (a, b) in zip(TEB.spectra, TEB.pairs, strict=True):
            if share := content[a, b] + content[b, a] * (a != b):
                result[spectrum] = result.get(spectrum, 0) + (share * kernel).real
    return result


def _wigner(m: int, n: int, lmax: int, theta: Array) -> Iterator[Array]:
    """Wigner's functions d^l_mn(theta) for l from 0 to lmax, by their three-term recursion."""
    first, x = max(abs(m), abs(n)), np.cos(theta)
    a, b = abs(m - n), abs(m + n)
    sign = (-1) ** max(m - n, 0)
    before = np.zeros_like(x)
    now = sign * math.sqrt(math.comb(a + b, a)) * np.sin(theta / 2) ** a * np.cos(theta / 2) ** b

    def ladder(ell: int) -> float:
        return math.sqrt((ell**2 - m**2) * (ell**2 - n**2)) / ell if ell else 0.0

    for ell in range(lmax + 1):
        if ell < first:
            yield np.zeros_like(x)
            continue
        yield now
        centre = m * n / (ell * (ell + 1)) if ell else 0.0
        before, now = (
            now,
            ((2 * ell + 1) * (x - centre) * now - ladder(ell) * before) / ladder(ell + 1),
        )
