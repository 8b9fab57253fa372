"""The plain pseudo-C_l filter, which weights the pixels and then takes the harmonic transform."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcsim.backends.interface import SPINS, Analysis
from mcsim.base.arrays import Array, read_only
from mcsim.filters.base import BY_SPIN, RingFilter
from mcsim.grids.grid import Grid
from mcsim.observation.noise.terms import WhiteNoise
from mcsim.sphere import transforms
from mcsim.sphere.coupling import Coupling
from mcsim.sphere.labels import BB, EE, NINE, TEB, TT
from mcsim.sphere.pending import Pending


@dataclass(frozen=True)
class Weighted(RingFilter):
    """The filter that multiplies maps by a pixel weight, and returns their harmonic modes."""

    grid: Grid
    weight: Array  # one map, or two: for T and for polarisation
    lmax: int
    groups = BY_SPIN

    @cached_property
    def _with_area(self) -> Array:
        return read_only(self.weight * self.grid.quadrature())

    def pending(self, maps: Array, lmax: int, unread: Sequence[int] = ()) -> Pending:
        sink = Analysis(maps, self.grid, lmax, SPINS, self._with_area, unread)
        return Pending([sink], lambda modes: modes)

    def adjoint(self, values: Array) -> Array:
        return transforms.synthesis(values, self.grid, self._with_area)

    def coupling(self, lmax_in: int, gain: Array | None = None) -> Coupling:
        weight = self.weight if gain is None else self.weight * gain
        return Coupling.of_weights(weight, weight, self.grid, self.lmax, lmax_in)

    def cross_coupling(self, other: "Weighted", lmax_in: int) -> Coupling:
        return Coupling.of_weights(self.weight, other.weight, self.grid, self.lmax, lmax_in, NINE)

    def white_power(self, white: WhiteNoise) -> Array:
        """Return the mean pseudo-spectra of white noise, with shape (spectrum, l).

        Each is the sum over the pixels of (q w sigma)² / 4 pi, for the weight w and the area q.
        EE and BB use the mean variance of Q and U.
        """
        area, sums = self.grid.mean_area, []
        for piece, part in white.pieces():
            weight = self.weight[..., piece] * (self.grid.quadrature(piece) / area)
            sums.append(np.vecdot(np.array(part.variances), weight**2))
        t, p = np.sum(sums, axis=0) * area**2 / (4 * np.pi)
        ell = np.arange(self.lmax + 1)
        polarised = p * (ell >= 2)
        return TEB.table({TT: np.full(len(ell), t), EE: polarised, BB: polarised})
