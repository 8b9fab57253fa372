"""Map filters: the linear operation F that map-making applies to signal and noise alike.

The built-in filters `m_cut` and `ell_cut` remove the largest scales. Users can also supply F as a
sparse matrix or as a function. Every filter first sets the pixels without hits to zero, by
multiplying with the map `seen`, which is 0 in those pixels and 1 elsewhere.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from msgspec import Struct
from scipy import sparse

from mcsim import backends
from mcsim.base.arrays import Array, read_only
from mcsim.base.cache import SetupCache
from mcsim.base.errors import InputError
from mcsim.base.fingerprint import fingerprint
from mcsim.base.notices import spelled
from mcsim.grids.frames import Frame
from mcsim.grids.grid import Grid
from mcsim.observation.cost import Size, Work
from mcsim.observation.whole_sky import covers_the_sphere
from mcsim.sphere import pixels, transforms
from mcsim.sphere.labels import STOKES

MapFunction = Callable[[Array], Array]  # takes and returns one map (Stokes, pixel)

_ROUNDING = 1e-4  # the tolerance for users' code, which may use single precision or iterate


class MapFilter(Protocol):
    """A map-maker's linear filter F, from maps to maps. Implement it as a frozen dataclass.

    Both methods take maps with shape (Stokes, pixel, realisation), and may overwrite them. If they
    also accept programs (see `Backend`), set `acts_within_rings = True` in the filter and in its
    `FilterConfig`. Fine grids then stay batched.
    """

    def apply(self, maps: Array) -> Array:
        """Return the maps after the filter is applied."""

    def adjoint(self, maps: Array) -> Array:
        """Return the maps after the transpose of the filter is applied."""


@dataclass(frozen=True)
class SeenSky:
    """A channel's observed pixels, hit counts and coordinate frame, for building a map filter."""

    grid: Grid
    seen: Array
    hits: Array
    frame: Frame


class FilterConfig(Protocol):
    """The settings of one kind of filter, from the table [filter]."""

    def check(self, lmax: int) -> None:
        """Raise InputError if the settings cannot work on a sky with this band limit."""

    def build(self, sky: SeenSky, cache: SetupCache) -> MapFilter:
        """Return the filter that these settings describe, for one channel's observed pixels."""

    def work(self, size: Size) -> Work:
        """Estimate the number of operations needed to filter one map of T, Q and U."""


class OrderCutConfig(Struct, frozen=True):
    """The setting `filter.m_cut`: remove Fourier modes with |m| < `orders` from each pixel ring."""

    orders: int
    acts_within_rings = True

    def check(self, lmax: int) -> None:
        _require_some_left("m_cut", self.orders, lmax)

    def build(self, sky: SeenSky, cache: SetupCache) -> "OrderCut":
        return OrderCut(sky.grid, sky.seen, self.orders)

    def work(self, size: Size) -> Work:
        return Work(passes=3 * size.pixels)


@dataclass(frozen=True)
class OrderCut:
    """The filter that removes the Fourier modes with |m| < `orders` from each ring of pixels."""

    grid: Grid
    seen: Array
    orders: int
    acts_within_rings = True

    def apply(self, maps: Array) -> Array:
        return backends.current().cut_rings(maps, self.grid, self.orders, self.seen)

    adjoint = apply


class MultipoleCutConfig(Struct, frozen=True):
    """The setting `filter.ell_cut`, which removes the multipoles below `first` from the maps."""

    first: int

    def check(self, lmax: int) -> None:
        _require_some_left("ell_cut", self.first, lmax)

    def build(self, sky: SeenSky, cache: SetupCache) -> "MultipoleCut":
        return MultipoleCut(sky.grid, sky.seen, self.first)

    def work(self, size: Size) -> Work:
        return Work(transforms=4, passes=12 * size.pixels)


@dataclass(frozen=True)
class MultipoleCut:
    """The filter F that fits the multipoles below `first` to the whole sky, and subtracts them.

    The sky counts as zero where it is not seen, and outside the grid. The fit weights each pixel by
    q, so the transpose of F is q F / q.
    """

    grid: Grid
    seen: Array
    first: int

    def apply(self, maps: Array) -> Array:
        # An iteration would see no residuals outside the grid, and so would fit another sky.
        is_sphere = covers_the_sphere(self.grid)
        analyse = transforms.analyse_iteratively if is_sphere else transforms.analysis
        seen_maps = _times(self.seen, maps)
        low = analyse(seen_maps, self.grid, self.first - 1)
        rest = backends.current().add(seen_maps, transforms.synthesis(-low, self.grid))
        return _times(self.seen, rest)

    def adjoint(self, maps: Array) -> Array:
        if self._weights is None:
            return self.apply(maps)
        q, inverse = self._weights
        return _times(q, self.apply(_times(inverse, maps)))

    @cached_property
    def _weights(self) -> Array | None:
        """The maps of q and of 1 / q, or None if q is the same in all pixels."""
        q = self.grid.quadrature() / self.grid.mean_area
        return None if isinstance(q, float) else read_only(np.array([q, 1 / q]))


@dataclass(frozen=True)
class SparseFilter:
    """A filter that multiplies T, Q, U maps by a user's sparse observation matrix, in CSR form."""

    data: Array
    columns: Array
    starts: Array

    @classmethod
    def of(cls, matrix: sparse.csr_array, seen: Array) -> "SparseFilter":
        """Build a map filter from a sparse matrix that acts on flattened maps.

        The matrix may cover T, Q and U, or only Q and U. In the second case T is not filtered.
        """
        if matrix.shape[0] < len(STOKES) * len(seen):
            matrix = sparse.block_diag([sparse.eye_array(len(seen)), matrix])
        whole = sparse.csr_array(matrix @ sparse.diags_array(np.tile(seen, len(STOKES))))
        return cls(whole.data, whole.indices, whole.indptr)

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        return sparse.csr_array((self.data, self.columns, self.starts), (len(self.starts) - 1,) * 2)

    @cached_property
    def _transposed(self) -> sparse.csc_array:
        return self._matrix.T

    def apply(self, maps: Array) -> Array:
        return _sparse_times(self._matrix, maps)

    def adjoint(self, maps: Array) -> Array:
        return _sparse_times(self._transposed, maps)


@dataclass(frozen=True)
class CodeFilter:
    """A filter that is a user's function. The function gets one map at a time, on the CPU."""

    seen: Array
    function: MapFunction
    transpose: MapFunction | None
    identity: str  # a hash of the code and its options

    @property
    def fingerprint(self) -> str:
        return fingerprint((self.seen, self.identity))

    def apply(self, batch: Array) -> Array:
        return _one_by_one(lambda maps: self.function(maps * self.seen), batch)

    def adjoint(self, batch: Array) -> Array:
        transpose = self.transpose
        assert transpose is not None
        return _one_by_one(lambda maps: transpose(maps) * self.seen, batch)

    def checked(self) -> "CodeFilter":
        """Check on random maps that the user's filter is linear, and that its transpose is right.

        Raises InputError if either test fails, or if the filter returns only zeros.

        Returns a copy whose `identity`, which is used in cache keys, includes a few numbers from
        the filtered maps. So if the filter's output changes, old cached results are not reused.
        """
        x, y = np.random.default_rng(0).normal(size=(2, len(STOKES), len(self.seen), 1))
        filtered_x, filtered_y = (np.asarray(self.apply(maps.copy())) for maps in (x, y))
        for factor in (-0.5, 1e3):
            expected = factor * filtered_x + filtered_y
            error = np.linalg.norm(np.asarray(self.apply(factor * x + y)) - expected)
            size = np.linalg.norm(expected)
            if error > _ROUNDING * size:
                raise InputError(
                    f"filter.code is not linear: on random maps, F({factor:g} x + y) differs from "
                    f"{factor:g} F(x) + F(y) by {error / (size or error):.2g} of its size",
                    "Make the function apply the same linear operation on every call, or list the "
                    "function under [[effects]] instead",
                    kind="not linear",
                )
        if not filtered_x.any():
            raise InputError(
                "filter.code leaves nothing of a map: it returned only zeros for a random map",
                "Make the function return the filtered map",
                kind="nothing left",
            )
        if self.transpose is not None:
            error = np.vdot(y, filtered_x) - np.vdot(np.asarray(self.adjoint(y.copy())), x)
            if abs(error) > _ROUNDING * np.linalg.norm(filtered_x):
                raise InputError(
                    "filter.adjoint is not the transpose of filter.code: on random maps, y . F(x) "
                    "differs from adjoint(y) . x",
                    "Correct filter.adjoint, or leave that key out",
                    kind="wrong adjoint",
                )
        size = np.linalg.norm(x)
        marks = [
            np.vdot(y, filtered_x) / size,
            np.vdot(x, filtered_y) / size,
            np.linalg.norm(filtered_x) / size,
        ]
        return replace(self, identity=f"{self.identity} {np.round(marks, 3) + 0.0}")


def _require_some_left(key: str, cut: int, lmax: int) -> None:
    if cut > lmax:
        raise InputError(
            f"filter.{key} = {cut} removes all modes up to {spelled('sky.lmax')} = {lmax}",
            f"Lower filter.{key}",
            kind="nothing left",
        )


def _times(factors: Array, maps: Array) -> Array:
    """Return a batch of T, Q and U maps, each multiplied pixel by pixel by the map `factors`."""
    return pixels.product(pixels.by_stokes(factors), maps)


def _sparse_times(matrix: sparse.sparray, maps: Array) -> Array:
    backend = backends.current()
    product = backend.multiply_sparse(matrix, maps.reshape(-1, maps.shape[2]))
    return backend.stack(product.reshape(maps.shape), maps.dtype)


def _one_by_one(function: MapFunction, batch: Array) -> Array:
    """Apply a function of one map to every realisation of a batch."""
    realisations = np.moveaxis(np.asarray(batch), -1, 0).astype(np.float64, order="C")
    for maps in filter(np.any, realisations):  # maps of zeros are padding
        maps[...] = function(maps.copy())
    return backends.current().stack(np.moveaxis(realisations, 0, -1), batch.dtype)
