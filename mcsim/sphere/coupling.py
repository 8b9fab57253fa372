"""The mode-coupling matrix M of a filter that weights pixels: its mean spectra are M C.

M is held as integrals over cos(theta), and is formed only once its rows have been binned.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcsim.arrays import Array
from mcsim.sphere import kernels, quadrature, windows
from mcsim.sphere.binning import Binning
from mcsim.sphere.labels import BB, EB, EE, SPECTRA, TB, TE, TT
from mcsim.sphere.matrix import BlockMatrix, Place
from mcsim.sphere.modes import multiplicity
from mcsim.sphere.quadrature import Nodes, Spins

# The kernels in MASTER's matrix, by its blocks.
_MASTER: dict[Place, dict[str, float]] = {
    (TT, TT): {"00": 1},
    (EE, EE): {"++": 1},
    (EE, BB): {"--": 1},
    (BB, EE): {"--": 1},
    (BB, BB): {"++": 1},
    (TE, TE): {"02": 1},
    (TB, TB): {"02": 1},
    (EB, EB): {"++": 1, "--": -1},
}


class Outgoing(NamedTuple):
    """The function factor_l d^l_mn(theta) xi(theta), where xi is a correlation of two windows."""

    factor: Array  # (l,)
    spins: Spins
    window_spins: Spins
    window_sums: Array  # the sums over M of the products of the windows' modes, for each L


class Integral(NamedTuple):
    """The mean over cos(theta) of (the sum of `outgoing`) d^l'_mn (2l' + 1), as (l, l').

    The real part of its product with each of `shares` adds to a block of M.
    """

    outgoing: Sequence[Outgoing]
    incoming: Spins
    shares: Mapping[Place, complex]


@dataclass(frozen=True)
class Coupling:
    lmax: int
    lmax_in: int
    integrals: Sequence[Integral]

    def binned(self, rows: Binning) -> BlockMatrix:
        """W M, for bands that end at `lmax`."""
        found: list[Array] = [np.zeros(()) for _ in self.integrals]
        for nodes in quadrature.nodes(self.lmax + self.lmax_in):
            for number, integral in enumerate(self.integrals):
                integrand = np.sum(
                    [
                        xi * (rows.times(factor).matrix @ table)
                        for xi, factor, table in self._outgoing(integral, nodes)
                    ],
                    axis=0,
                )
                incoming = nodes.wigner(integral.incoming, self.lmax_in)
                found[number] = found[number] + quadrature.product(integrand, incoming.T)
        terms = (
            (place, (share * values).real * multiplicity(self.lmax_in))
            for integral, values in zip(self.integrals, found, strict=True)
            for place, share in integral.shares.items()
        )
        return BlockMatrix.summed(SPECTRA, SPECTRA, (len(rows), self.lmax_in + 1), terms)

    def apply(self, spectra: Array) -> Array:
        """M C, for spectra (spectrum, l')."""
        result, sums = np.zeros((len(SPECTRA), self.lmax + 1)), spectra * multiplicity(self.lmax_in)
        for nodes in quadrature.nodes(self.lmax + self.lmax_in):
            for integral in self.integrals:
                shares = np.zeros((len(SPECTRA), len(SPECTRA)), complex)
                for (row, column), share in integral.shares.items():
                    shares[SPECTRA.index(row), SPECTRA.index(column)] = share
                sky = shares @ (sums @ nodes.wigner(integral.incoming, self.lmax_in))
                for xi, factor, table in self._outgoing(integral, nodes):
                    result += factor * ((xi * sky).real.copy() @ table.T)
        return result

    def _outgoing(self, integral: Integral, nodes: Nodes) -> list[tuple[Array, Array, Array]]:
        return [
            (nodes.correlation(window, sums), factor, nodes.wigner(spins, self.lmax))
            for factor, spins, window, sums in integral.outgoing
        ]


@dataclass(frozen=True)
class Master(Coupling):
    """The matrix of MASTER, between two weightings of one sky. With M = Xi (2l' + 1),

    TT <- M00 TT            TE <- M02 TE            TB <- M02 TB
    EE <- M++ EE + M-- BB   BB <- M-- EE + M++ BB   EB <- (M++ - M--) EB.
    """

    window: Array  # the cross-spectrum of the two weights

    @classmethod
    def of(cls, first: Array, second: Array, lmax: int, lmax_in: int) -> "Master":
        return cls.of_spectrum(windows.cross_spectrum(first, second, lmax + lmax_in), lmax, lmax_in)

    @classmethod
    def of_spectrum(cls, window: Array, lmax: int, lmax_in: int) -> "Master":
        shares: dict[Spins, dict[Place, complex]] = {}
        for place, kinds in _MASTER.items():
            for kind, sign in kinds.items():
                for spins, share in kernels.KINDS[kind].items():
                    own = shares.setdefault(spins, {})
                    own[place] = own.get(place, 0) + sign * share
        one, sums = np.ones(lmax + 1), window * multiplicity(lmax + lmax_in)
        integrals = [
            Integral([Outgoing(one, spins, (0, 0), sums)], spins, own)
            for spins, own in shares.items()
        ]
        return cls(lmax, lmax_in, integrals, window)

    def binned(self, rows: Binning) -> BlockMatrix:
        if kernels.are_wide(rows):
            return super().binned(rows)
        wanted = [(self.window, kind) for kind in kernels.KINDS]
        factors = multiplicity(self.lmax_in)
        found = zip(kernels.KINDS, kernels.by_3j(wanted, self.lmax, self.lmax_in), strict=True)
        binned = {kind: rows.matrix @ kernel * factors for kind, kernel in found}
        terms = (
            (place, binned[kind] if sign == 1 else -binned[kind])
            for place, kinds in _MASTER.items()
            for kind, sign in kinds.items()
        )
        return BlockMatrix.summed(SPECTRA, SPECTRA, (len(rows), self.lmax_in + 1), terms)
