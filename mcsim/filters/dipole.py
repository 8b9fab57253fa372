"""A filter that first fits out T's monopole and dipole, and what that does to its mean.

With t the four templates, orthonormal on the kept pixels, the filter is Phi (1 - t t'). It differs
from Phi by a matrix of rank four, so a few transforms give the change in its coupling and bias.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcsim import backends
from mcsim.arrays import Array, read_only
from mcsim.cache import Arrays, Tasks, step
from mcsim.filters.base import BY_SPIN, LocalFilter
from mcsim.observation.noise import NoiseModel, covariance_times
from mcsim.sphere import grid, modes, transforms
from mcsim.sphere.labels import NINE, SPECTRA, TEB, TT, Spectrum, T
from mcsim.sphere.matrix import BlockMatrix

_TEMPLATES = 4
_ELLS_PER_TASK = 4
# The fit takes in less and less of higher multipoles. Following each costs a dozen transforms.
_HIGHEST_FITTED_ELL = 128
_T = TEB.index(T)


@dataclass(frozen=True)
class WithoutDipole:
    inner: LocalFilter
    kept: Array
    groups = BY_SPIN

    @property
    def lmax(self) -> int:
        return self.inner.lmax

    @property
    def nside(self) -> int:
        return grid.nside_of(len(self.kept))

    @cached_property
    def _templates(self) -> Array:
        """t', as (template, pixel)."""
        vectors = grid.directions(self.nside)[self.kept]
        basis = np.zeros((_TEMPLATES, len(self.kept)))
        basis[:, self.kept] = np.linalg.qr(np.c_[np.ones(len(vectors)), vectors])[0].T
        return read_only(basis)

    @cached_property
    def _filtered(self) -> Array:
        """Phi t, as T modes (mode, template)."""
        return read_only(np.array(self.inner.apply(self._as_maps(), self.lmax)[_T]))

    @cached_property
    def _fitted(self) -> Array:
        """Y' t: how much of each mode of the sky (mode, template) the fit takes."""
        lmax = min(3 * self.nside - 1, _HIGHEST_FITTED_ELL)
        return np.array(transforms.adjoint(self._as_maps(), lmax)[_T])

    def _as_maps(self) -> Array:
        return modes.alone(T, self._templates.T, np.float64)

    def apply(self, maps: Array, lmax: int) -> Array:
        backend = backends.current()
        amplitudes = backend.multiply(self._templates, maps[_T])
        fitted = backend.multiply(self._filtered, amplitudes, modes.mode_count(lmax))
        return backend.add(self.inner.apply(maps, lmax), _in_t(-fitted))

    def adjoint(self, values: Array) -> Array:
        backend = backends.current()
        amplitudes = backend.multiply_transposed(self._filtered, values[_T])
        fitted = backend.multiply_transposed(self._templates, amplitudes)
        return backend.add(self.inner.adjoint(values), _in_t(-fitted))

    def noise_change(self, noise: NoiseModel) -> Array:
        """What the fit adds to the noise bias (spectrum, l)."""
        noisy = covariance_times(noise, self._as_maps())
        half = self._cross_terms(self.inner.apply(noisy, self.lmax))[..., 0]
        amplitudes = self._templates @ np.asarray(noisy[_T])
        changes = {Spectrum(T, field): half[row] for row, field in enumerate(TEB)}
        return TEB.table(changes | {TT: 2 * half[_T] + self._template_power(self, amplitudes)})

    def coupling_columns(self, other: "WithoutDipole", ells: range, width: int) -> Array:
        """What two fits add to the coupling of these multipoles: (spectrum, l, spectrum, l').

        The spectra are the nine between this filter's modes and the other's.
        """
        columns = np.zeros((len(NINE), self.lmax + 1, len(NINE), len(ells)))
        own = self._against(other, ells, width)
        theirs = own if other is self else other._against(self, ells, width)
        for (i, field), (j, source) in itertools.product(enumerate(TEB), repeat=2):
            columns[NINE.index(Spectrum(T, field)), :, NINE.index(Spectrum(T, source))] += own[j, i]
            columns[NINE.index(Spectrum(field, T)), :, NINE.index(Spectrum(source, T))] += theirs[
                j, i
            ]
        parts = [slice(ell**2, (ell + 1) ** 2) for ell in ells]
        grams = np.stack([self._fitted[rows].T @ other._fitted[rows] for rows in parts], axis=-1)
        columns[NINE.index(TT), :, NINE.index(TT)] += self._template_power(other, grams)
        return columns

    def _against(self, other: "WithoutDipole", ells: range, width: int) -> Array:
        """The spectra of -Phi t t' C Phi_other', as (source, field, l, l').

        C links T at l' with the sky's field `source`, and `field` is that of the other's modes.
        """
        probes = np.zeros(((ells[-1] + 1) ** 2, width))
        for i, ell in enumerate(ells):
            rows = slice(ell**2, (ell + 1) ** 2)
            probes[rows, _TEMPLATES * i : _TEMPLATES * (i + 1)] = self._fitted[rows]
        skies = (
            transforms.synthesis(modes.alone(one, probes, np.float64), self.nside) for one in TEB
        )
        terms = [self._cross_terms(other.inner.apply(maps, self.lmax)) for maps in skies]
        return np.array(terms)[..., : len(ells)]

    def _cross_terms(self, response: Array) -> Array:
        """The spectra (field, l, set) of -Phi t r', for each set of four filtered maps r."""
        sets = response.shape[2] // _TEMPLATES
        filtered = np.tile(self._filtered, sets)[None]
        cross = modes.power(filtered, response, [(0, TEB.index(field)) for field in TEB])
        return -cross.reshape(len(TEB), -1, sets, _TEMPLATES).sum(axis=3)

    def _template_power(self, other: "WithoutDipole", amplitudes: Array) -> Array:
        """The TT (l, ...) of Phi t A t' Phi', for covariances A (template, template, ...)."""
        own, theirs = (one._filtered.T[..., None] for one in (self, other))
        square = _TEMPLATES, _TEMPLATES
        gram = modes.power(own, theirs, list(np.ndindex(square)))[..., 0]
        return np.tensordot(gram.reshape(*square, -1), amplitudes, axes=([0, 1], [0, 1]))


@step("dipole fit", version=1)
def coupling_change(filter: WithoutDipole, other: WithoutDipole | None, lmax_in: int) -> Tasks:
    """What the fit adds to the first columns of the coupling, as a packed matrix.

    It is that of one channel's own spectra, or of those with an `other` channel's filter.
    """
    ells = range(min(lmax_in, _HIGHEST_FITTED_ELL) + 1)
    width = backends.current().batch_width(filter.nside, _TEMPLATES * _ELLS_PER_TASK)
    together = max(width // _TEMPLATES, 1)

    def work(task: int) -> Arrays:
        mine = ells[task * _ELLS_PER_TASK :][:_ELLS_PER_TASK]
        parts = [
            filter.coupling_columns(other or filter, mine[start:][:together], _TEMPLATES * together)
            for start in range(0, len(mine), together)
        ]
        return {"columns": np.concatenate(parts, axis=3)}

    def combine(pieces: Iterator[Arrays]) -> Arrays:
        columns = np.concatenate([piece["columns"] for piece in pieces], axis=3)
        change = BlockMatrix.from_dense(columns, NINE, NINE)
        return (change if other else change.over(SPECTRA).by_all_pairs(TEB)).pack()

    return Tasks(-(-len(ells) // _ELLS_PER_TASK), work, combine)


def _in_t(values: Array) -> list[Array | None]:
    return [values if one == T else None for one in TEB]
