"""The pure-B filter of Smith (2006), which turns maps into modes with no leakage of E into B.

Let P = Q + iU, and let w1 and w2 be the spin-1 and spin-2 derivatives of the pixel weight w. Then

    B = B2[w P] + c1(l) B1[conj(w1) P] - c0(l) Y'[Im(conj(w2) P)].

Here B2 and B1 are the curl parts of the harmonic transforms of spin 2 and spin 1, and Y' is the
transform of spin 0. `PureB._factors` gives the factors c1 and c0.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mcsim import backends
from mcsim.backends.interface import Analysis, Entries, lmax_of
from mcsim.base.arrays import Array, read_only
from mcsim.base.cache import step
from mcsim.base.errors import InputError
from mcsim.filters.base import BY_SPIN, RingFilter
from mcsim.filters.weighted import Weighted
from mcsim.grids.grid import Grid
from mcsim.observation.noise.terms import WhiteNoise
from mcsim.sphere import pixels, transforms
from mcsim.sphere.coupling import Coupling, Term, spin_integrals, spin_window_modes
from mcsim.sphere.labels import BB, STOKES, TB, TEB, B, E, Field, T
from mcsim.sphere.modes import mode_count, per_mode
from mcsim.sphere.pending import Pending

_LARGEST_EDGE = 0.1  # the largest weight at the mask's edge, as a fraction of the typical weight
SHARP_EDGE = "sharp edge"  # the `kind` of the InputError for a larger weight at the edge

# The two terms that purify B are held as three fields: a scalar, and a vector's gradient and curl.
_EXTRA_SPINS = (0, 1)
_SCALAR, _GRADIENT, _CURL = range(3)
_T, _Q, _U = map(STOKES.index, "TQU")


@step("derivatives", version=1)
def derivatives(weight: Array, grid: Grid) -> Array:
    """Return the spin-1 and spin-2 derivatives of a pixel weight w, as two complex maps.

    The derivative of spin s has the harmonic coefficients -sqrt((l + s)! / (l - s)!) w_lm. Raises
    InputError if the weight does not fall smoothly to zero at the edge of the mask.
    """
    weight = pixels.of_spin(weight, polarised=True)
    _check_edge(weight, grid)
    lmax = grid.highest_ell
    # The derivatives magnify quadrature errors by l^2, so the plain adjoint is not enough.
    (modes,) = transforms.analyse_iteratively(weight[None, :, None], grid, lmax, spins=[0])
    ell = per_mode(np.arange(lmax + 1.0))[:, None]
    maps = []
    for spin, factor in {1: ell * (ell + 1), 2: np.abs((ell**2 - 1) * ell * (ell + 2))}.items():
        gradient = backends.current().stack([-np.sqrt(factor) * modes, None], np.float64)
        real, imaginary = transforms.synthesis(gradient, grid, spins=[spin])[..., 0]
        maps.append((real + 1j * imaginary) * (weight > 0))
    return np.array(maps)


def _check_edge(weight: Array, grid: Grid) -> None:
    edge = grid.border(weight > 0)
    plateau = np.quantile(weight[weight > 0], 0.8)  # ignores the pixels with the most hits
    height = np.sqrt(np.mean(weight[edge] ** 2)) / plateau if edge.any() else 0
    if height > _LARGEST_EDGE:
        raise InputError(
            "purify_b needs a weight that falls smoothly to zero, but at the edge of the mask "
            f"this weight is still {height:.2f} of its typical value",
            kind=SHARP_EDGE,
        )


@dataclass(frozen=True)
class PureB(RingFilter):
    """The filter whose B modes are free of leakage from E (Smith 2006).

    Its T and E modes are those of the `plain` filter, which only weights the pixels.
    """

    plain: Weighted
    derivatives: Array  # the spin-1 and spin-2 derivatives of the pixel weight
    groups = BY_SPIN

    @property
    def grid(self) -> Grid:
        return self.plain.grid

    @property
    def lmax(self) -> int:
        return self.plain.lmax

    @cached_property
    def _factors(self) -> Array:
        """The factors c1(l) and c0(l) on the two terms that remove the leakage of E into B.

        The spin-1 term has c1 = 2 / sqrt((l - 1)(l + 2)). The spin-0 term has
        c0 = sqrt((l - 2)! / (l + 2)!).
        """
        ell = np.arange(2.0, self.lmax + 1)
        c1 = 2 / np.sqrt((ell - 1) * (ell + 2))
        return np.pad([c1, c1 / (2 * np.sqrt(ell * (ell + 1)))], [(0, 0), (2, 0)])

    @cached_property
    def _to_extra(self) -> Entries:
        """The matrix in each pixel that turns Q and U into three maps, used to remove E leakage.

        Let P = Q + iU, and let w1 and w2 be the spin-1 and spin-2 derivatives of the pixel weight.
        The three maps are -Im(conj(w2) P), and the real and imaginary parts of conj(w1) P.
        """
        w1, w2 = self.derivatives * self.grid.quadrature()
        rows = {
            _SCALAR: (w2.imag, -w2.real),
            _GRADIENT: (w1.real, w1.imag),
            _CURL: (-w1.imag, w1.real),
        }
        return {
            (row, column): read_only(np.array(factors))
            for row, pair in rows.items()
            for column, factors in zip((_Q, _U), pair, strict=True)
        }

    @cached_property
    def _mode_factors(self) -> Array:
        return read_only(per_mode(self._factors))

    def _into_b(self, lmax: int) -> Entries:
        """Return the factors with which the two terms that remove E leakage are added to B."""
        c1, c0 = self._mode_factors[:, : mode_count(lmax)]
        return {(TEB.index(B), _CURL): c1, (TEB.index(B), _SCALAR): c0}

    def pending(self, maps: Array, lmax: int, unread: Sequence[int] = ()) -> Pending:
        pointwise, plain = backends.current().pointwise, self.plain.pending(maps, lmax, unread)
        if 2 in unread:
            return plain
        sink = Analysis(pointwise(self._to_extra, maps), self.grid, lmax, _EXTRA_SPINS, None)
        return plain.then(lambda modes, extra: pointwise(self._into_b(lmax), extra, modes), sink)

    def adjoint(self, modes: Array) -> Array:
        pointwise = backends.current().pointwise
        extra = pointwise(_transposed(self._into_b(lmax_of(modes))), modes)
        spread = transforms.synthesis(extra, self.grid, spins=_EXTRA_SPINS)
        return pointwise(_transposed(self._to_extra), spread, self.plain.adjoint(modes))

    def coupling(self, lmax_in: int, gain: Array | None = None) -> Coupling:
        terms = self._terms(self.lmax + lmax_in, gain)
        return _purified(self.plain.coupling(lmax_in, gain), terms, terms)

    def cross_coupling(self, other: "PureB", lmax_in: int) -> Coupling:
        terms = self._terms(self.lmax + lmax_in)
        other_terms = terms if other is self else other._terms(self.lmax + lmax_in)
        return _purified(self.plain.cross_coupling(other.plain, lmax_in), terms, other_terms)

    def _terms(self, top: int, gain: Array | None = None) -> dict[Field, list[Term]]:
        """Describe the estimator's T, E and B modes as sums of terms, for the mode-coupling matrix.

        In each term, the maps are multiplied by the pixel weight or by one of its derivatives, and
        then go through a spin-weighted harmonic transform.
        """

        def modes_of(window: Array, spin: int) -> Array:
            gained = window if gain is None else window * gain
            return spin_window_modes(gained, self.grid, spin, top)

        weight = self.plain.weight
        windows = pixels.of_spin(weight, polarised=True), *self.derivatives.conj()
        modes = [modes_of(window, -k) for k, window in enumerate(windows)]
        ones = (np.arange(self.lmax + 1) >= 2).astype(float)
        # E + iB is minus the sum of the terms; E and B are its real and imaginary parts.
        e = [Term(2, 2, -0.5, ones, modes[0])]
        b = [Term(2 - k, 2, 0.5j, c, modes[k]) for k, c in enumerate([ones, *self._factors])]
        e, b = ([*terms, *(term.conjugate() for term in terms)] for terms in (e, b))
        of_t = modes[0] if weight.ndim == 1 else modes_of(weight[0], 0)
        return {T: [Term(0, 0, 1, np.ones(self.lmax + 1), of_t)], E: e, B: b}

    def white_power(self, white: WhiteNoise) -> Array:
        """Return the mean pseudo-spectra of white noise, with shape (spectrum, l).

        B-mode purification adds two terms to B, and both add noise to BB. One of them, the spin-0
        term, can also be correlated with the noise in T, which gives a TB spectrum.
        """
        noise, to_extra, (c1, c0) = pixels.entries(white.covariance), self._to_extra, self._factors
        with_scalar = {
            a: sum(noise.get((a, b), 0) * to_extra[_SCALAR, b] for b in (_Q, _U))
            for a in (_T, _Q, _U)
        }
        scalar = sum(to_extra[_SCALAR, a] @ with_scalar[a] for a in (_Q, _U))
        gradient = to_extra[_GRADIENT, _Q] ** 2 + to_extra[_GRADIENT, _U] ** 2
        vector = gradient @ (noise[_Q, _Q] + noise[_U, _U]) / 2
        extra = {
            BB: (c1**2 * vector + c0**2 * scalar) / (4 * np.pi),
            TB: c0
            * self.grid.sky_mean(
                pixels.of_spin(self.plain.weight, polarised=False) * with_scalar[_T]
            ),
        }
        return self.plain.white_power(white) + TEB.table(extra)


def _purified(
    plain: Coupling, first: Mapping[Field, list[Term]], second: Mapping[Field, list[Term]]
) -> Coupling:
    """Return the mode-coupling matrix for pure B, given the matrix `plain` without purification.

    Only the rows of the spectra that contain B are replaced.
    """
    has_b = np.array([[B in row] for row in plain.spectra])
    integrals = [
        replace(integral, shares=np.where(has_b, 0, integral.shares))
        for integral in plain.integrals
    ]
    for row in plain.spectra:
        if B in row:
            integrals += spin_integrals(row, first[row[0]], second[row[1]], plain.spectra)
    return Coupling(plain.lmax, plain.lmax_in, tuple(integrals))


def _transposed(entries: Entries) -> Entries:
    return {(column, row): factors for (row, column), factors in entries.items()}
