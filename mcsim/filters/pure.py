"""The pure-B filter (Smith 2006), whose B modes take nothing from the sky's E modes.

With P = Q + iU, w1 and w2 the spin-1 and spin-2 derivatives of the weight w, and Bs the curl part
of a spin-s transform,

    B = B2[w P] + c1(l) B1[conj(w1) P] - c0(l) Y'[Im(conj(w2) P)]
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcsim.arrays import Array
from mcsim.backends.simd import buffers
from mcsim.errors import InputError
from mcsim.filters.weighted import Weighted
from mcsim.sphere import grid, pixels, spin_coupling, transforms
from mcsim.sphere.matrix import BlockMatrix
from mcsim.sphere.modes import lmax_of, mode_count, per_mode
from mcsim.sphere.spin_coupling import Term

_LARGEST_EDGE = 0.1  # of the weight's plateau, in the pixels that border on the cut
_JACOBI_ITERATIONS = 3


def derivatives(weight: Array) -> Array:
    """The complex maps w1 and w2. Raises InputError unless the weight vanishes smoothly."""
    _check_edge(weight)
    nside = grid.nside_of(len(weight))
    lmax = 3 * nside - 1
    # The derivatives magnify quadrature errors by l^2, so the plain adjoint is not enough.
    modes, smooth = np.zeros((2, mode_count(lmax), 1)), np.zeros((1, len(weight), 1))
    for _ in range(_JACOBI_ITERATIONS + 1):
        modes[0, :, 0] += transforms.analyse_map(weight - smooth[..., 0], lmax)[0]
        transforms.synthesise_spin(modes[:1], 0, smooth)
    ell = per_mode(np.arange(lmax + 1.0))[:, None]
    maps = np.empty((2, 2, len(weight), 1))
    transforms.synthesise_spin(-np.sqrt(ell * (ell + 1)) * modes, 1, maps[0])
    transforms.synthesise_spin(-np.sqrt(np.abs((ell**2 - 1) * ell * (ell + 2))) * modes, 2, maps[1])
    return (maps[:, 0, :, 0] + 1j * maps[:, 1, :, 0]) * (weight > 0)


def _check_edge(weight: Array) -> None:
    edge = grid.border(weight > 0)
    plateau = np.quantile(weight[weight > 0], 0.8)  # below the peaks that deep hits give
    step = np.sqrt(np.mean(weight[edge] ** 2)) / plateau if edge.any() else 0
    if step > _LARGEST_EDGE:
        radius = np.ceil(6 * np.degrees(np.sqrt(4 * np.pi / len(weight))))
        raise InputError(
            "purify_b needs a weight that falls smoothly to zero, but this one is still "
            f"{step:.2f} of its plateau at the edge of the mask. Set apodise = "
            f'{{ method = "C2", radius_deg = {radius:.0f} }} or wider.'
        )


@dataclass(frozen=True)
class PureB:
    plain: Weighted
    derivatives: Array
    fields = (0, 1, 2)

    @property
    def key(self) -> str:
        return f"pure {self.plain.key}"

    @property
    def lmax(self) -> int:
        return self.plain.lmax

    @cached_property
    def _factors(self) -> Array:
        """c1 and c0 for each l."""
        ell = np.arange(2.0, self.lmax + 1)
        c1 = 2 / np.sqrt((ell - 1) * (ell + 2))
        return np.pad([c1, c1 / (2 * np.sqrt(ell * (ell + 1)))], [(0, 0), (2, 0)])

    @cached_property
    def _spread(self) -> Array:
        """The pixel matrix from (T, Q, U) to (-Im conj(w2) P, Re and Im of conj(w1) P)."""
        w1, w2 = self.derivatives * (4 * np.pi / self.derivatives.shape[1])
        zero = np.zeros(len(w1))
        return np.array(
            [[zero, w2.imag, -w2.real], [zero, w1.real, w1.imag], [zero, -w1.imag, w1.real]]
        )

    def apply(self, maps: Array, lmax: int) -> Array:
        modes = self.plain.apply(maps, lmax)
        spread, extra = pixels.product(self._spread, maps), buffers.empty(modes.shape, modes.dtype)
        transforms.adjoin_spin(spread[:1], 0, extra[:1])
        transforms.adjoin_spin(spread[1:], 1, extra[1:])
        c1, c0 = per_mode(self._factors[:, : lmax + 1])
        pixels.add_scaled(modes[2], c1, extra[2])
        pixels.add_scaled(modes[2], c0, extra[0])
        return modes

    def adjoint(self, modes: Array) -> Array:
        maps = self.plain.adjoint(modes)
        extra = buffers.zeros(modes.shape, modes.dtype)
        spread = buffers.empty(maps.shape, maps.dtype)
        c1, c0 = per_mode(self._factors[:, : lmax_of(modes) + 1])
        pixels.add_scaled(extra[2], c1, modes[2])
        pixels.add_scaled(extra[0], c0, modes[2])
        transforms.synthesise_spin(extra[:1], 0, spread[:1])
        transforms.synthesise_spin(extra[1:], 1, spread[1:])
        pixels.add_product(maps, self._spread.swapaxes(0, 1), spread)
        return maps

    def coupling(self, lmax_in: int, gain: Array | None = None) -> BlockMatrix:
        plain = self.plain.coupling(lmax_in, gain)
        windows = [self.plain.weight, *self.derivatives.conj()]
        modes = [
            spin_coupling.window_modes(w if gain is None else w * gain, -k, self.lmax + lmax_in)
            for k, w in enumerate(windows)
        ]
        one = (np.arange(self.lmax + 1) >= 2).astype(float)
        # E + iB is minus the sum of the terms; E and B are its real and imaginary parts.
        e = [Term(2, 2, -one / 2, modes[0])]
        b = [Term(2 - k, 2, -c / 2j, modes[k]) for k, c in enumerate([one, *self._factors])]
        e, b = ([*terms, *(term.conjugate() for term in terms)] for terms in (e, b))
        t = [Term(0, 0, np.ones(self.lmax + 1), modes[0])]
        blocks = dict(plain.rows(("TT", "EE", "TE")).blocks)
        for row, other in {"BB": b, "EB": e, "TB": t}.items():
            for column, block in spin_coupling.coupling(other, b, lmax_in).items():
                blocks[row, column] = block
        return BlockMatrix(plain.shape, blocks)

    def white_power(self, covariance: Array) -> Array:
        spectra = self.plain.white_power(covariance)
        scalar, (c1, c0) = self._spread[0], self._factors
        with_scalar = np.array(
            [sum(pixels.entry(covariance, a, b) * scalar[b] for b in range(3)) for a in range(3)]
        )
        _, q, u = pixels.diagonal(covariance)
        vector = np.sum(self._spread[1] ** 2, axis=0) @ (q + u) / 2
        spectra[2] += (c1**2 * vector + c0**2 * np.sum(scalar * with_scalar)) / (4 * np.pi)
        spectra[4] += c0 * np.mean(self.plain.weight * with_scalar[0])
        return spectra
