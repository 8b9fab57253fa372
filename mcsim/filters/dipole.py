"""A filter that first fits out T's monopole and dipole, and what that does to its mean."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcsim.arrays import Array
from mcsim.backends.simd import buffers
from mcsim.observation.model import Sky
from mcsim.sphere import grid, modes, transforms
from mcsim.sphere.filters import LocalFilter
from mcsim.sphere.matrix import BlockMatrix
from mcsim.sphere.spectra import PAIR_INDEX, SPECTRA
from mcsim.workshop import Arrays, Workshop

# The fit takes in less and less of higher multipoles. Following each costs a dozen transforms.
_HIGHEST_FITTED_ELL = 128


@dataclass(frozen=True)
class WithoutDipole:
    """Subtracts templates x (duals . T): an unweighted fit on the pixels that are kept."""

    inner: LocalFilter
    kept: Array
    fields = (0, 1, 2)

    @property
    def key(self) -> str:
        return f"no dipole {self.inner.key}"

    @property
    def lmax(self) -> int:
        return self.inner.lmax

    @cached_property
    def _duals(self) -> Array:
        """(4, pixel). The templates are made orthonormal, so they are their own duals."""
        vectors = grid.directions(grid.nside_of(len(self.kept)))[self.kept]
        basis = np.zeros((4, len(self.kept)))
        basis[:, self.kept] = np.linalg.qr(np.c_[np.ones(len(vectors)), vectors])[0].T
        return basis

    @cached_property
    def _filtered(self) -> Array:
        """The T modes (mode, 4) of the templates."""
        return self.inner.apply(self._as_maps(), self.lmax)[0].copy()

    def _as_maps(self) -> Array:
        maps = np.zeros((3, len(self.kept), 4))
        maps[0] = self._duals.T
        return maps

    def apply(self, maps: Array, lmax: int) -> Array:
        result = self.inner.apply(maps, lmax)
        result[0] -= self._filtered[: result.shape[1]] @ (self._duals @ maps[0])
        return result

    def adjoint(self, values: Array) -> Array:
        maps = self.inner.adjoint(values)
        maps[0] -= self._duals.T @ (self._filtered[: values.shape[1]].T @ values[0])
        return maps

    def _cross(self, response: Array) -> Array:
        """cl(template k, response to dual k) as (field, l, lane); lane j belongs to k = j mod 4."""
        filtered = np.tile(self._filtered, response.shape[2] // 4)[None]
        return modes.power(filtered, response, [(0, 0), (0, 1), (0, 2)])

    def _template_power(self, amplitudes: Array) -> Array:
        """The TT (l, ...) of templates whose amplitudes have the covariance (4, 4, ...)."""
        templates = self._filtered.T[..., None]
        gram = modes.power(templates, templates, list(np.ndindex(4, 4)))[..., 0]
        return np.tensordot(gram.reshape(4, 4, -1), amplitudes, axes=([0, 1], [0, 1]))

    def bias_change(self, sky: Sky) -> Array:
        """What the fit adds to the noise bias (6, l)."""
        noise = sky.noise.covariance_times(self._as_maps())
        change = np.zeros((6, self.lmax + 1))
        change[PAIR_INDEX[0]] = -self._cross(self.inner.apply(noise, self.lmax)).sum(axis=2)
        change[0] = 2 * change[0] + self._template_power(self._duals @ noise[0])
        return change

    def coupling_change(self, sky: Sky, workshop: Workshop) -> BlockMatrix:
        """What the fit adds to the coupling matrix."""
        top = min(sky.lmax, _HIGHEST_FITTED_ELL)
        per_task = max(sky.batch_width // 4, 1)

        def work(task: int) -> Arrays:
            ells = range(task * per_task, min((task + 1) * per_task, top + 1))
            return {"columns": self._coupling_columns(sky, ells, 4 * per_task)}

        def combine(pieces: Iterator[Arrays]) -> Arrays:
            columns = np.concatenate([piece["columns"] for piece in pieces], axis=3)
            change = BlockMatrix.from_dense(columns, SPECTRA, SPECTRA)
            return change.map(lambda block: np.pad(block, [(0, 0), (0, sky.lmax - top)])).pack()

        tasks = top // per_task + 1
        return BlockMatrix.unpack(workshop.gather("dipole fit", self.key, tasks, work, combine))

    @cached_property
    def _fitted(self) -> Array:
        """How much of each sky mode (mode, 4) the fit takes for each template."""
        lmax = min(3 * grid.nside_of(len(self.kept)) - 1, _HIGHEST_FITTED_ELL)
        return transforms.adjoint(self._as_maps(), lmax)[0].copy()

    def _coupling_columns(self, sky: Sky, ells: range, width: int) -> Array:
        columns = np.zeros((6, self.lmax + 1, 6, len(ells)))
        parts = [slice(ell**2, (ell + 1) ** 2) for ell in ells]
        for source in range(3):
            probes = buffers.zeros((3, parts[-1].stop, width), np.float64)
            for i, rows in enumerate(parts):
                probes[source, rows, 4 * i : 4 * i + 4] = self._fitted[rows]
            response = self.inner.apply(transforms.synthesis(probes, sky.nside), self.lmax)
            cross = self._cross(response).reshape(3, self.lmax + 1, -1, 4).sum(axis=3)
            for field in range(3):
                row, column = PAIR_INDEX[0, field], PAIR_INDEX[0, source]
                columns[row, :, column] -= (1 + (field == 0)) * cross[field, :, : len(ells)]
        grams = np.stack([self._fitted[rows].T @ self._fitted[rows] for rows in parts], axis=-1)
        columns[0, :, 0] += self._template_power(grams)
        return columns
