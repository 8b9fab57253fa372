"""The mode-coupling matrix M of a filter that weights pixels: its mean spectra are M C.

M is held as integrals over cos(theta), and is formed only once its rows have been binned.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcsim.base.arrays import Array
from mcsim.sphere import kernels, quadrature, windows
from mcsim.sphere.binning import Binning
from mcsim.sphere.labels import BB, BE, BT, EB, EE, ET, SPECTRA, TB, TE, TT, Spectrum
from mcsim.sphere.matrix import BlockMatrix, Place, Spectra
from mcsim.sphere.modes import multiplicity
from mcsim.sphere.quadrature import Nodes, Spins

# The kernels in MASTER's matrix, by its blocks.
_MASTER: dict[Place, dict[str, float]] = {
    (TT, TT): {"00": 1},
    **{(one, one): {"02": 1} for one in (TE, TB, ET, BT)},
    **{(one, one): {"++": 1} for one in (EE, BB, EB, BE)},
    **{place: {"--": 1} for place in [(EE, BB), (BB, EE)]},
    **{place: {"--": -1} for place in [(EB, BE), (BE, EB)]},
}
# Within one channel, BE is EB.
_WITHIN: dict[Place, dict[str, float]] = {
    **{place: kinds for place, kinds in _MASTER.items() if set(place) <= set(SPECTRA)},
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
    spectra: Spectra  # the six of one channel, or the nine between two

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
        return BlockMatrix.summed(self.spectra, self.spectra, (len(rows), self.lmax_in + 1), terms)

    def apply(self, spectra: Array) -> Array:
        """M C, for spectra (..., spectrum, l')."""
        labels, sums = self.spectra, spectra * multiplicity(self.lmax_in)
        result = np.zeros((*spectra.shape[:-1], self.lmax + 1))
        for nodes in quadrature.nodes(self.lmax + self.lmax_in):
            for integral in self.integrals:
                shares = np.zeros((len(labels), len(labels)), complex)
                for (row, column), share in integral.shares.items():
                    shares[labels.index(row), labels.index(column)] = share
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
class MasterCoupling(Coupling):
    """The matrix of MASTER, between two weightings of one sky. With M = Xi (2l' + 1),

    TT <- M00 TT            TE <- M02 TE            TB <- M02 TB
    EE <- M++ EE + M-- BB   BB <- M-- EE + M++ BB   EB <- M++ EB - M-- BE,

    and the same with the two fields exchanged.
    """

    windows: Array  # the cross-spectra (first, second, L) of the weights: for T, and last for P

    @classmethod
    def of(
        cls, first: Array, second: Array, lmax: int, lmax_in: int, spectra: Spectra = SPECTRA
    ) -> "MasterCoupling":
        """Each weight is one map, or two: for T and for polarisation."""
        found = windows.cross_spectra(first, second, lmax + lmax_in)
        return cls.of_spectra(found, lmax, lmax_in, spectra)

    @classmethod
    def of_spectra(
        cls, windows: Array, lmax: int, lmax_in: int, spectra: Spectra = SPECTRA
    ) -> "MasterCoupling":
        shares: dict[tuple[Spins, tuple[int, int]], dict[Place, complex]] = {}
        for place, window, kind, sign in _terms(spectra, windows):
            for spins, share in kernels.KINDS[kind].items():
                own = shares.setdefault((spins, window), {})
                own[place] = own.get(place, 0) + sign * share
        one, sums = np.ones(lmax + 1), windows * multiplicity(lmax + lmax_in)
        integrals = [
            Integral([Outgoing(one, spins, (0, 0), sums[window])], spins, own)
            for (spins, window), own in shares.items()
        ]
        return cls(lmax, lmax_in, integrals, spectra, windows)

    def binned(self, rows: Binning) -> BlockMatrix:
        if kernels.are_wide(rows):
            return super().binned(rows)
        terms, factors = list(_terms(self.spectra, self.windows)), multiplicity(self.lmax_in)
        keys = list(dict.fromkeys((window, kind) for _, window, kind, _ in terms))
        wanted = [(self.windows[window], kind) for window, kind in keys]
        found = zip(keys, kernels.by_3j(wanted, self.lmax, self.lmax_in), strict=True)
        binned = {key: rows.matrix @ kernel * factors for key, kernel in found}
        blocks = (
            (place, binned[window, kind] if sign == 1 else -binned[window, kind])
            for place, window, kind, sign in terms
        )
        return BlockMatrix.summed(self.spectra, self.spectra, (len(rows), self.lmax_in + 1), blocks)


def _terms(spectra: Spectra, windows: Array) -> Iterator[tuple[Place, tuple[int, int], str, float]]:
    """Each kernel of MASTER's matrix: its block, which of the windows it has, its kind and sign."""

    def window_of(row: Spectrum) -> tuple[int, int]:
        first, second = windows.shape[:2]
        return (first - 1) * row.first.polarised, (second - 1) * row.second.polarised

    for place, kinds in (_WITHIN if spectra == SPECTRA else _MASTER).items():
        yield from ((place, window_of(place[0]), kind, sign) for kind, sign in kinds.items())
