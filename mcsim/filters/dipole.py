"""A filter that first fits out T's monopole and dipole, and what that does to its mean.

With t the four templates, orthonormal on the kept pixels, the filter is Phi (1 - t t'). It differs
from Phi by a matrix of rank four, so a few transforms give the change in its coupling and bias.
"""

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
from mcsim.sphere.labels import SPECTRA, TEB, T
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
        change = self._cross_terms(self.inner.apply(noisy, self.lmax))[..., 0]
        change[TEB.row(T, T)] += self._template_power(self._templates @ np.asarray(noisy[_T]))
        return change

    def coupling_columns(self, ells: range, width: int) -> Array:
        """What the fit adds to the coupling of these multipoles: (spectrum, l, spectrum, l')."""
        columns = np.zeros((len(SPECTRA), self.lmax + 1, len(SPECTRA), len(ells)))
        parts = [slice(ell**2, (ell + 1) ** 2) for ell in ells]
        probes = np.zeros((parts[-1].stop, width))
        for i, rows in enumerate(parts):
            probes[rows, _TEMPLATES * i : _TEMPLATES * (i + 1)] = self._fitted[rows]
        for source in TEB:
            sky = modes.alone(source, probes, np.float64)
            response = self.inner.apply(transforms.synthesis(sky, self.nside), self.lmax)
            columns[:, :, TEB.row(T, source)] = self._cross_terms(response)[..., : len(ells)]
        grams = np.stack([self._fitted[rows].T @ self._fitted[rows] for rows in parts], axis=-1)
        columns[TEB.row(T, T), :, TEB.row(T, T)] += self._template_power(grams)
        return columns

    def _cross_terms(self, response: Array) -> Array:
        """The spectra of -Phi t t' C Phi' and its transpose, given Phi C t for each C in turn."""
        sets = response.shape[2] // _TEMPLATES
        filtered = np.tile(self._filtered, sets)[None]
        cross = modes.power(filtered, response, [(0, TEB.index(field)) for field in TEB])
        terms = np.zeros((len(SPECTRA), self.lmax + 1, sets))
        for field, spectrum in zip(TEB, cross, strict=True):
            summed = spectrum.reshape(-1, sets, _TEMPLATES).sum(axis=2)
            terms[TEB.row(T, field)] = -(1 + (field == T)) * summed
        return terms

    def _template_power(self, amplitudes: Array) -> Array:
        """The TT (l, ...) of Phi t A t' Phi', for covariances A (template, template, ...)."""
        templates, square = self._filtered.T[..., None], (_TEMPLATES, _TEMPLATES)
        gram = modes.power(templates, templates, list(np.ndindex(square)))[..., 0]
        return np.tensordot(gram.reshape(*square, -1), amplitudes, axes=([0, 1], [0, 1]))


@step("dipole fit", version=1)
def coupling_change(filter: WithoutDipole, lmax_in: int) -> Tasks:
    """What the fit adds to the first columns of the coupling, as a packed matrix."""
    ells = range(min(lmax_in, _HIGHEST_FITTED_ELL) + 1)
    width = backends.current().batch_width(filter.nside, _TEMPLATES * _ELLS_PER_TASK)
    together = max(width // _TEMPLATES, 1)

    def work(task: int) -> Arrays:
        mine = ells[task * _ELLS_PER_TASK :][:_ELLS_PER_TASK]
        parts = [
            filter.coupling_columns(mine[start : start + together], _TEMPLATES * together)
            for start in range(0, len(mine), together)
        ]
        return {"columns": np.concatenate(parts, axis=3)}

    def combine(pieces: Iterator[Arrays]) -> Arrays:
        columns = np.concatenate([piece["columns"] for piece in pieces], axis=3)
        return BlockMatrix.from_dense(columns, SPECTRA, SPECTRA).pack()

    return Tasks(-(-len(ells) // _ELLS_PER_TASK), work, combine)


def _in_t(values: Array) -> list[Array | None]:
    return [values if one == T else None for one in TEB]
