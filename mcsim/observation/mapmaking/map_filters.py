"""What map-making does to signal and noise alike: a linear map F, from maps to maps.

Each begins by zeroing the pixels that have no hits: `seen` is 0 there, and 1 elsewhere. This module
says what a filter is, and holds the two that users supply, as a matrix or as code.

The built-in filters `m_cut` and `ell_cut`, which remove the largest scales.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from msgspec import Struct
from scipy import sparse

from mcsim import backends
from mcsim.base.arrays import Array
from mcsim.base.cache import SetupCache
from mcsim.base.errors import InputError
from mcsim.base.fingerprint import fingerprint
from mcsim.grids import healpix
from mcsim.grids.frames import Frame
from mcsim.observation.cost import Size, Work
from mcsim.sphere import pixels, transforms
from mcsim.sphere.labels import STOKES

MapFunction = Callable[[Array], Array]  # of one map (Stokes, pixel)

_ROUNDING = 1e-4  # the users' code may work in single precision, or iterate


class MapFilter(Protocol):
    """A frozen dataclass. Both methods use up the batch `spent`."""

    def apply(self, spent: Array) -> Array:
        """The maps F x."""

    def adjoint(self, spent: Array) -> Array:
        """The maps F' x."""


@dataclass(frozen=True)
class SeenSky:
    """What a filter is built from."""

    seen: Array
    hits: Array
    frame: Frame


class FilterConfig(Protocol):
    """A table of [filter] that asks for one kind of filter."""

    def check(self, lmax: int) -> None:
        """Raises InputError if its keys cannot work on a sky with this band limit."""

    def build(self, sky: SeenSky, cache: SetupCache) -> MapFilter:
        """Do the set-up."""

    def work(self, size: Size) -> Work:
        """What filtering one map of T, Q and U takes."""


@dataclass(frozen=True)
class SparseFilter:
    """An observation matrix over (Stokes, pixel), held as its three arrays in sparse rows."""

    data: Array
    columns: Array
    starts: Array

    @staticmethod
    def arrays_of(matrix: sparse.csr_array, seen: Array) -> dict[str, Array]:
        """Its arrays for a matrix of T, Q and U, or for one of Q and U that leaves T as it is."""
        if matrix.shape[0] < len(STOKES) * len(seen):
            matrix = sparse.block_diag([sparse.eye_array(len(seen)), matrix])
        whole = sparse.csr_array(matrix @ sparse.diags_array(np.tile(seen, len(STOKES))))
        return {"data": whole.data, "columns": whole.indices, "starts": whole.indptr}

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        return sparse.csr_array((self.data, self.columns, self.starts), (len(self.starts) - 1,) * 2)

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        return self._matrix.T

    def apply(self, spent: Array) -> Array:
        return _sparse_times(self._matrix, spent)

    def adjoint(self, spent: Array) -> Array:
        return _sparse_times(self._transposed, spent)


@dataclass(frozen=True)
class CodeFilter:
    """The users' function, which is given one map at a time on the host."""

    seen: Array
    function: MapFunction
    transpose: MapFunction | None
    identity: str  # of the code and its options

    @property
    def fingerprint(self) -> str:
        return fingerprint((self.seen, self.identity))

    def apply(self, spent: Array) -> Array:
        return _one_by_one(lambda maps: self.function(maps * self.seen), spent)

    def adjoint(self, spent: Array) -> Array:
        transpose = self.transpose
        assert transpose is not None
        return _one_by_one(lambda maps: transpose(maps) * self.seen, spent)

    def checked(self) -> "CodeFilter":
        """The same filter, once it has been tried on random maps.

        What it does to them joins its `identity`, as the code may read data that have changed.
        Raises InputError unless F (a x + y) = a F x + F y, and y' (F x) = (F' y)' x.
        """
        x, y = np.random.default_rng(0).normal(size=(2, len(STOKES), len(self.seen), 1))
        of_x, of_y = (np.asarray(self.apply(one.copy())) for one in (x, y))
        for factor in (-0.5, 1e3):
            parts = factor * of_x + of_y
            miss = np.linalg.norm(np.asarray(self.apply(factor * x + y)) - parts)
            if miss > _ROUNDING * (size := np.linalg.norm(parts)):
                raise InputError(
                    f"filter.code is not linear: on random maps, F({factor:g} x + y) differs from "
                    f"{factor:g} F(x) + F(y) by {miss / (size or miss):.2g} of its size. Make it "
                    "the same linear map on every call, or use it among the [[effects]]."
                )
        if not of_x.any():
            raise InputError(
                "filter.code leaves nothing of a map. Make it return the filtered one."
            )
        if self.transpose is not None:
            miss = np.vdot(y, of_x) - np.vdot(np.asarray(self.adjoint(y.copy())), x)
            if abs(miss) > _ROUNDING * np.linalg.norm(of_x):
                raise InputError(
                    "filter.adjoint is not the transpose of filter.code: on random maps, y . F(x) "
                    "differs from adjoint(y) . x. Mend it, or leave it out."
                )
        size = np.linalg.norm(x)
        marks = [np.vdot(y, of_x) / size, np.vdot(x, of_y) / size, np.linalg.norm(of_x) / size]
        return replace(self, identity=f"{self.identity} {np.round(marks, 3) + 0.0}")


def _sparse_times(matrix: sparse.sparray, maps: Array) -> Array:
    backend = backends.current()
    product = backend.multiply_sparse(matrix, maps.reshape(-1, maps.shape[2]))
    return backend.stack(product.reshape(maps.shape), maps.dtype)


def _one_by_one(function: MapFunction, batch: Array) -> Array:
    each = np.moveaxis(np.asarray(batch), -1, 0).astype(np.float64, order="C")
    for maps in filter(np.any, each):  # the rest are padding
        maps[...] = function(maps.copy())
    return backends.current().stack(np.moveaxis(each, 0, -1), batch.dtype)


class OrderCutConfig(Struct, frozen=True):
    orders: int

    def check(self, lmax: int) -> None:
        _require_some_left("m_cut", self.orders, lmax)

    def build(self, sky: SeenSky, cache: SetupCache) -> "OrderCut":
        return OrderCut(sky.seen, self.orders)

    def work(self, size: Size) -> Work:
        return Work(passes=3 * size.pixels)


@dataclass(frozen=True)
class OrderCut:
    """It removes the Fourier modes with |m| < `orders` from each ring of T, Q and U."""

    seen: Array
    orders: int

    def apply(self, spent: Array) -> Array:
        return backends.current().cut_rings(spent, self.orders, self.seen)

    adjoint = apply


class MultipoleCutConfig(Struct, frozen=True):
    first: int

    def check(self, lmax: int) -> None:
        _require_some_left("ell_cut", self.first, lmax)

    def build(self, sky: SeenSky, cache: SetupCache) -> "MultipoleCut":
        return MultipoleCut(sky.seen, self.first)

    def work(self, size: Size) -> Work:
        return Work(transforms=4, passes=12 * size.pixels)


@dataclass(frozen=True)
class MultipoleCut:
    """It fits the multipoles below `first` to the whole sphere, and subtracts them."""

    seen: Array
    first: int

    def apply(self, spent: Array) -> Array:
        maps = _times(self.seen, spent)
        low = transforms.analyse_iteratively(maps, self.first - 1)
        rest = backends.current().add(
            maps, transforms.synthesis(-low, healpix.nside_of(len(self.seen)))
        )
        return _times(self.seen, rest)

    adjoint = apply


def _require_some_left(key: str, cut: int, lmax: int) -> None:
    if cut > lmax:
        raise InputError(f"filter.{key} removes all up to sky.lmax, {lmax}. Lower it.")


def _times(factors: Array, maps: Array) -> Array:
    return pixels.product(pixels.by_stokes(factors), maps)
