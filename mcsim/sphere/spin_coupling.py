"""The coupling of filters whose windows carry spin, exact on the pixel grid.

A real field of such a filter is a sum of terms phase x factor_l x area x sum over
pixels of conj(sY_lm) window x data, where the data are T, Q + iU or Q - iU. The mean product of
two terms is an integral over three Wigner functions.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mcsim.base.arrays import Array
from mcsim.sphere.coupling import Integral, Outgoing
from mcsim.sphere.labels import SPECTRA, TEB, Spectrum
from mcsim.sphere.matrix import Spectra
from mcsim.sphere.quadrature import Spins
from mcsim.sphere.transforms import analyse_map

# The coefficients of T, Q + iU and Q - iU in terms of T, E and B, by spin.
_CONTENT = {0: np.array([1, 0, 0]), 2: -np.array([0, 1, 1j]), -2: -np.array([0, 1, -1j])}


@dataclass(frozen=True)
class Term:
    """One transform of a windowed map, with a factor for each multipole."""

    spin: int
    data_spin: int
    phase: complex
    factor: Array  # (l,), real
    window: Array  # its complex modes, of spin `spin - data_spin`

    def conjugate(self) -> "Term":
        # Conjugation gives the harmonics of the output and the window one sign, (-1)^spin, twice.
        return Term(
            -self.spin, -self.data_spin, self.phase.conjugate(), self.factor, self.window.conj()
        )


def spin_window_modes(window: Array, spin: int, lmax: int) -> Array:
    """The complex modes of a complex map of spin 0, -1 or -2, with the sign that `Term` takes."""
    if spin == 0:
        return analyse_map(window[None], lmax)[0].astype(complex)
    gradient, curl = analyse_map(np.array([window.real, -window.imag]), lmax, -spin)
    return -((-1) ** spin) * (gradient - 1j * curl)


def integrals(
    row: Spectrum, first: Sequence[Term], second: Sequence[Term], spectra: Spectra
) -> list[Integral]:
    """The row of a coupling matrix that gives the mean spectrum between two fields."""
    by_data: dict[Spins, list[Outgoing]] = {}
    for one, other in itertools.product(first, second):
        starts = np.arange(math.isqrt(len(one.window))) ** 2
        sums = np.add.reduceat(one.window * other.window.conj(), starts)
        by_data.setdefault((one.data_spin, other.data_spin), []).append(
            Outgoing(
                one.factor * other.factor,
                (one.spin, other.spin),
                (one.spin - one.data_spin, other.spin - other.data_spin),
                one.phase * other.phase.conjugate() * sums,
            )
        )
    result = []
    for (left, right), outgoing in by_data.items():
        content = np.outer(_CONTENT[left], _CONTENT[right].conj())
        if spectra == SPECTRA:  # ET is then TE, and so on
            content = content + content.T - np.diag(content.diagonal())
        shares = {
            (row, column): share
            for column in spectra
            if (share := content[TEB.index(column.first), TEB.index(column.second)])
        }
        result.append(Integral(outgoing, (left, right), shares))
    return result
