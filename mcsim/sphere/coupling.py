"""The mode-coupling matrix M of a PCL estimator. The mean pseudo-spectra are M times the sky's C_l.

M is stored as integrals over cos(theta). It is evaluated only with binned rows, or applied directly
to a spectrum.

The pure-B estimator also weights the maps by derivatives of the pixel weight, which have spin. Each
of its T, E and B is a sum of terms of the form

    phase * factor_l * (pixel area) * sum over pixels of conj(sY_lm) * window * data.

Here sY_lm is a harmonic of spin s, the window is the weight or a derivative, and the data are T,
Q + iU or Q - iU. The mean product of two terms is an integral over three Wigner functions. That
integral is exact for pixelised maps.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mcsim.base.arrays import Array
from mcsim.grids.grid import Grid
from mcsim.sphere import kernels, quadrature, windows
from mcsim.sphere.bands import Bands
from mcsim.sphere.labels import BB, BE, BT, EB, EE, ET, NINE, SPECTRA, TB, TE, TEB, TT, Spectrum
from mcsim.sphere.matrix import BlockMatrix, Place, Spectra
from mcsim.sphere.modes import multiplicity
from mcsim.sphere.quadrature import Nodes, Spins
from mcsim.sphere.transforms import analyse_map

# The kernels Xi in each block of MASTER's matrix between two channels, with their signs.
_MASTER: dict[Place, dict[str, float]] = {
    (TT, TT): {"00": 1},
    **{(spectrum, spectrum): {"02": 1} for spectrum in (TE, TB, ET, BT)},
    **{(spectrum, spectrum): {"++": 1} for spectrum in (EE, BB, EB, BE)},
    **{place: {"--": 1} for place in [(EE, BB), (BB, EE)]},
    **{place: {"--": -1} for place in [(EB, BE), (BE, EB)]},
}
# The same table within one channel, where BE is EB.
_WITHIN: dict[Place, dict[str, float]] = {
    **{place: kinds for place, kinds in _MASTER.items() if set(place) <= set(SPECTRA)},
    (EB, EB): {"++": 1, "--": -1},
}


@dataclass(frozen=True)
class Outgoing:
    """The part of a mode-coupling integrand that depends on the pseudo-spectrum's multipole l.

    The part is factor_l d^l_mn(theta) xi(theta), where d is Wigner's function and xi is the
    correlation function of two pixel weight maps.
    """

    factor: Array  # one value for each l
    spins: Spins  # m and n
    window_spins: Spins  # the spins of the two weight maps
    window_sums: Array  # for each L, the sum over M of the products of the two weights' a_LM


@dataclass(frozen=True)
class Integral:
    """One term of the mode-coupling matrix, written as an integral over cos(theta).

    Entry (l, l') of the term is the mean over cos(theta) of f_l (2l' + 1) d^l'_mn. Here f_l is the
    sum of the functions in `outgoing`, and d is Wigner's function. The real part of
    ``shares[i, j]`` times this term is added to the block that couples sky spectrum j into
    pseudo-spectrum i.
    """

    outgoing: tuple[Outgoing, ...]
    incoming: Spins  # m and n
    shares: Array  # complex, with shape (pseudo-spectrum, sky spectrum)


@dataclass(frozen=True)
class Coupling:
    """The mode-coupling matrix M, from a sky up to `lmax_in` to pseudo-spectra up to `lmax`."""

    lmax: int
    lmax_in: int
    integrals: tuple[Integral, ...]
    # For MASTER's matrix only: the cross-spectra of the weights, with shape (first, second, L).
    # Each of the first two axes holds one weight, or the weights for T and for polarisation.
    window_spectra: Array | None = None

    @classmethod
    def of_weights(
        cls,
        first: Array,
        second: Array,
        grid: Grid,
        lmax: int,
        lmax_in: int,
        spectra: Spectra = SPECTRA,
    ) -> "Coupling":
        """Return MASTER's mode-coupling matrix for one sky under the weights `first` and `second`.

        Each weight is one map, or two maps: one for T and one for polarisation. Let M be a coupling
        kernel Xi(l, l') times 2l' + 1. The pseudo-spectra (left) come from the sky's spectra as

            TT <- M00 TT            TE <- M02 TE            TB <- M02 TB
            EE <- M++ EE + M-- BB   BB <- M-- EE + M++ BB   EB <- M++ EB - M-- BE,

        and likewise for ET, BT and BE.
        """
        window_spectra = windows.cross_spectra(first, second, grid, lmax + lmax_in)
        return cls.of_window_spectra(window_spectra, lmax, lmax_in, spectra)

    @classmethod
    def of_window_spectra(
        cls, window_spectra: Array, lmax: int, lmax_in: int, spectra: Spectra = SPECTRA
    ) -> "Coupling":
        """Return MASTER's mode-coupling matrix, given the cross-spectra of two weight maps."""
        shares: dict[tuple[Spins, tuple[int, int]], Array] = {}
        for (row, column), window, kind, sign in _master_terms(spectra, window_spectra):
            for spins, share in kernels.KINDS[kind].items():
                table = shares.setdefault((spins, window), np.zeros((len(spectra),) * 2))
                table[spectra.index(row), spectra.index(column)] += sign * share
        ones, sums = np.ones(lmax + 1), window_spectra * multiplicity(lmax + lmax_in)
        integrals = tuple(
            Integral((Outgoing(ones, spins, (0, 0), sums[window]),), spins, table)
            for (spins, window), table in shares.items()
        )
        return cls(lmax, lmax_in, integrals, window_spectra)

    @property
    def spectra(self) -> Spectra:
        """The six spectra of one channel, or the nine between two channels."""
        return NINE[: len(self.integrals[0].shares)]

    def binned(self, bands: Bands) -> BlockMatrix:
        """Return the mode-coupling matrix with its rows binned. `bands` must end at `lmax`."""
        if self.window_spectra is None or kernels.are_wide(bands):
            terms = self._by_quadrature(bands)
        else:
            terms = self._by_3j(bands, self.window_spectra)
        return BlockMatrix.summed(self.spectra, self.spectra, (len(bands), self.lmax_in + 1), terms)

    def apply(self, spectra: Array) -> Array:
        """Return the mean pseudo-spectra of a sky whose true `spectra` are given.

        Both arrays have the shape (..., spectrum, multipole).
        """
        sums = spectra * multiplicity(self.lmax_in)
        result = np.zeros((*spectra.shape[:-1], self.lmax + 1))
        for nodes in quadrature.nodes(self.lmax + self.lmax_in):
            for integral in self.integrals:
                shares = integral.shares.astype(complex)
                sky = shares @ (sums @ nodes.wigner(integral.incoming, self.lmax_in))
                for xi, factor, table in self._outgoing(integral, nodes):
                    result += factor * ((xi * sky).real.copy() @ table.T)
        return result

    def _by_quadrature(self, bands: Bands) -> Iterator[tuple[Place, Array]]:
        totals: list[Array] = [np.zeros(()) for _ in self.integrals]
        for nodes in quadrature.nodes(self.lmax + self.lmax_in):
            for number, integral in enumerate(self.integrals):
                integrand = np.sum(
                    [
                        xi * (bands.times(factor).matrix @ table)
                        for xi, factor, table in self._outgoing(integral, nodes)
                    ],
                    axis=0,
                )
                incoming = nodes.wigner(integral.incoming, self.lmax_in)
                totals[number] = totals[number] + quadrature.product(integrand, incoming.T)
        for integral, values in zip(self.integrals, totals, strict=True):
            for row, column in np.argwhere(integral.shares):
                block = (integral.shares[row, column] * values).real * multiplicity(self.lmax_in)
                yield (self.spectra[row], self.spectra[column]), block

    def _by_3j(self, bands: Bands, window_spectra: Array) -> Iterator[tuple[Place, Array]]:
        terms = list(_master_terms(self.spectra, window_spectra))
        keys = list(dict.fromkeys((window, kind) for _, window, kind, _ in terms))
        wanted = [(window_spectra[window], kind) for window, kind in keys]
        binned = {
            key: bands.matrix @ kernel * multiplicity(self.lmax_in)
            for key, kernel in zip(
                keys, kernels.by_3j(wanted, self.lmax, self.lmax_in), strict=True
            )
        }
        for place, window, kind, sign in terms:
            yield place, binned[window, kind] if sign == 1 else -binned[window, kind]

    def _outgoing(self, integral: Integral, nodes: Nodes) -> list[tuple[Array, Array, Array]]:
        """Evaluate the l-dependent part of a mode-coupling integrand at the quadrature nodes.

        Here l is the multipole of the pseudo-spectrum. For each term in `integral.outgoing`, the
        result has three arrays: the correlation function of the weight maps times the quadrature
        weights, a factor for each l, and Wigner's d^l_mn.
        """
        return [
            (
                nodes.correlation(outgoing.window_spins, outgoing.window_sums),
                outgoing.factor,
                nodes.wigner(outgoing.spins, self.lmax),
            )
            for outgoing in integral.outgoing
        ]


def _master_terms(
    spectra: Spectra, window_spectra: Array
) -> Iterator[tuple[Place, tuple[int, int], str, float]]:
    """Yield the terms that make up MASTER's mode-coupling matrix.

    Each term holds the (output, input) pair of spectra, an index into `window_spectra`, the kind of
    coupling kernel ("00", "02", "++" or "--"), and the sign of the term.
    """
    first, second = window_spectra.shape[:2]
    for (row, column), kinds in (_WITHIN if spectra == SPECTRA else _MASTER).items():
        window = (first - 1) * row.first.polarised, (second - 1) * row.second.polarised
        yield from (((row, column), window, kind, sign) for kind, sign in kinds.items())


# The coefficients of T, Q + iU and Q - iU in terms of T, E and B, by spin.
_CONTENT = {0: np.array([1, 0, 0]), 2: -np.array([0, 1, 1j]), -2: -np.array([0, 1, -1j])}


@dataclass(frozen=True)
class Term:
    """One term of a pure-B estimator: the harmonic transform of a weighted map.

    The map is multiplied by the pixel weight or by one of its derivatives. The transform is then
    multiplied by `phase`, and by `factor` at each multipole.
    """

    spin: int  # of the transform
    data_spin: int  # 0 for T, 2 for Q + iU, and -2 for Q - iU
    phase: complex
    factor: Array  # one real value for each l
    window: Array  # the complex modes of the weight or its derivative, of spin `spin - data_spin`

    def conjugate(self) -> "Term":
        """Return the complex conjugate of this term."""
        # The harmonics of the output and of the window each gain (-1)^spin, and the two cancel.
        return Term(
            -self.spin, -self.data_spin, self.phase.conjugate(), self.factor, self.window.conj()
        )


def spin_window_modes(window: Array, grid: Grid, spin: int, lmax: int) -> Array:
    """Return the complex harmonic coefficients of a weight map of spin 0, -1 or -2.

    They follow the sign convention of `Term.window`, for the coupling of the pure-B estimator.
    """
    if spin == 0:
        return analyse_map(window[None], grid, lmax)[0].astype(complex)
    gradient, curl = analyse_map(np.array([window.real, -window.imag]), grid, lmax, -spin)
    return -((-1) ** spin) * (gradient - 1j * curl)


def spin_integrals(
    row: Spectrum, first: Sequence[Term], second: Sequence[Term], spectra: Spectra
) -> list[Integral]:
    """Return the integrals over cos(theta) that couple the sky's spectra into one pseudo-spectrum.

    `row` is that pseudo-spectrum. `first` and `second` describe its two fields. Each field is a sum
    of terms, and each term is the harmonic transform of a weighted map.
    """
    by_data: dict[Spins, list[Outgoing]] = {}
    for term, other in itertools.product(first, second):
        starts = np.arange(math.isqrt(len(term.window))) ** 2
        sums = np.add.reduceat(term.window * other.window.conj(), starts)
        by_data.setdefault((term.data_spin, other.data_spin), []).append(
            Outgoing(
                term.factor * other.factor,
                (term.spin, other.spin),
                (term.spin - term.data_spin, other.spin - other.data_spin),
                term.phase * other.phase.conjugate() * sums,
            )
        )
    result = []
    for (left, right), outgoing in by_data.items():
        content = np.outer(_CONTENT[left], _CONTENT[right].conj())
        if spectra == SPECTRA:  # ET is then TE, and so on
            content = content + content.T - np.diag(content.diagonal())
        shares = np.zeros((len(spectra),) * 2, complex)
        shares[spectra.index(row)] = [content[TEB.index(a), TEB.index(b)] for a, b in spectra]
        result.append(Integral(tuple(outgoing), (left, right), shares))
    return result
