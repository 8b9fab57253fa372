"""A PCL estimator that subtracts T's monopole and dipole, fitted with the estimator's pixel weight.

Let x be the map, and Phi the estimator's filter (its linear map from pixels to modes) without the
subtraction. Let the columns of f be Phi applied to the four harmonics with l <= 1, and let G be the
first four rows of f. The best-fit amplitudes are inverse(G) times the first four modes of Phi x. So
the modes after the subtraction are

    Phi x - g (Phi x)_(l <= 1),  with  g = f inverse(G).

The subtraction needs only the modes, so whole maps need not be held in memory.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mcsim import backends
from mcsim.base.arrays import Array
from mcsim.base.cache import SetupCache, step
from mcsim.filters.base import LocalFilter
from mcsim.filters.deprojected import FilterWithFit
from mcsim.filters.pure import PureB
from mcsim.filters.weighted import Weighted
from mcsim.grids.grid import Grid
from mcsim.observation.cost import Size, Work
from mcsim.observation.noise.terms import NoiseModel
from mcsim.sphere import modes, transforms
from mcsim.sphere.bands import Bands
from mcsim.sphere.labels import NINE, TEB, TT, B, T
from mcsim.sphere.matrix import BlockMatrix
from mcsim.sphere.pending import Pending

_FITTED = modes.mode_count(1)
_RANK_CUT = 1e-10  # on a tiny patch, the monopole and one dipole are degenerate
_EXACT_UP_TO_ELL = 128  # on grids whose usual lmax is higher, coarser grids are used
_LAST_SINGLE_ELL = 12  # higher multipoles are taken in groups
_LAST_GROUPED_ELL = 256
_GROWTH_OF_GROUPS = 2 ** (1 / 2)
_LEAST_PIXELS = 8000  # a coarse grid must have this many unmasked pixels


@dataclass(frozen=True)
class WithoutDipole(FilterWithFit):
    """A PCL filter (from pixels to modes) that subtracts the best-fit monopole and dipole of T.

    `inner` is the same filter without the subtraction.
    """

    inner: Weighted | PureB
    spread: Array  # the modes g to subtract (see the top of this file), with shape (mode, 4)
    power: Array  # the cross-spectrum of f and g, summed over the four harmonics
    strength: float = 1.0  # the fraction of the fit that is subtracted

    @classmethod
    def of(cls, inner: Weighted | PureB, cache: SetupCache) -> "WithoutDipole":
        """Return the estimator's filter `inner`, changed to subtract T's monopole and dipole."""
        with backends.using(backends.default()):  # so that all back ends store the same bits
            harmonics = cache.once(_harmonics, _plain(inner))
        return cls(inner, harmonics.spread, harmonics.power)

    @property
    def template_count(self) -> int:
        return _FITTED

    @property
    def halved(self) -> "WithoutDipole":
        return replace(self, strength=0.5)

    def pending(self, maps: Array, lmax: int, unread: Sequence[int] = ()) -> Pending:
        if 0 in unread:
            return self.inner.pending(maps, lmax, unread)
        with_dipole, count = self.inner.pending(maps, max(lmax, 1), unread), modes.mode_count(lmax)
        return with_dipole.then(lambda filtered: self._subtracted(filtered)[:, :count])

    def adjoint(self, values: Array) -> Array:
        if values.shape[1] < _FITTED:
            values = np.pad(values, [(0, 0), (0, _FITTED - values.shape[1]), (0, 0)])
        values = backends.default().stack(np.asarray(values), values.dtype)  # a copy to write into
        values[0, :_FITTED] -= self.strength * self.spread[: values.shape[1]].T @ values[0]
        return self.inner.adjoint(values)

    def each_template(self) -> Iterator[tuple[Array, Array]]:
        for unit, spread in zip(np.eye(_FITTED), self.spread.T, strict=True):
            dual = _plain(self.inner).adjoint(modes.alone(T, unit[:, None], float))
            yield dual, np.asarray(modes.alone(T, spread[:, None], float))

    def noise_change(self, noise: NoiseModel) -> Array:
        """Return how subtracting the monopole and dipole changes the mean pseudo-spectra of noise.

        The result has the shape (spectrum, l). If the noise is white and independent between T, Q
        and U, only maps of T are made, which saves memory.
        """
        if noise.correlated or noise.white is None or noise.white.root.ndim > 2:
            return super().noise_change(noise)
        weight = (_weight_of_t(_plain(self.inner)) * noise.white.root[0]) ** 2
        noisy = _analysed_harmonics(
            weight, self.grid, self.lmax
        )  # Phi N u, for each of the four harmonics
        noisy -= self.spread @ (noisy[:_FITTED] / 2)
        return TEB.table({TT: -2 * _power(self.spread, noisy)})

    def side_of_change(
        self, other: FilterWithFit, rows: Bands, lmax: int, cache: SetupCache
    ) -> BlockMatrix | None:
        assert isinstance(other, WithoutDipole)
        with backends.using(backends.default()):
            if self.grid.usual_lmax <= _EXACT_UP_TO_ELL:
                return super().side_of_change(other, rows, lmax, cache)
            return self._side_on_coarse_grids(other, rows, lmax, cache)

    def _side_on_coarse_grids(
        self, other: "WithoutDipole", rows: Bands, lmax: int, cache: SetupCache
    ) -> BlockMatrix:
        """Approximate how subtracting the monopole and dipole changes the mode-coupling matrix.

        The low multipoles are divided into groups. The change is computed for each group, on the
        coarsest grid that resolves the group. It is then divided among the group's
        multipoles in proportion to `power`, the spectrum that the masked monopole and dipole have.
        Multipoles above the last group are extrapolated with the same spectrum.
        """

        def tier(factor: int, groups: Bands) -> tuple[Bands, Array, BlockMatrix | None]:
            first, second = (
                WithoutDipole.of(_coarsened(filter.inner, factor, groups.lmax, cache), cache)
                for filter in (self, other)
            )
            reach = min(lmax, first.grid.highest_ell + 1)
            side = FilterWithFit.side_of_change(first, second, groups, reach, cache)
            return groups, first.power, side

        by_grid = _groups_by_grid(_plain(self.inner), rows.edges[0])
        tiers = cache.together(partial(tier, *of_grid) for of_grid in by_grid)
        return cache.once(
            _shared_out, self.power, tiers, rows, lmax, isinstance(other.inner, PureB)
        )

    def _subtracted(self, filtered: Array) -> Array:
        backend, count = backends.current(), filtered.shape[1]
        amplitudes = -self.strength * filtered[0, :_FITTED]
        return backend.add(filtered, [backend.multiply(self.spread, amplitudes, count), None, None])


def work_of_dipole(size: Size, bands: int) -> Work:
    """Estimate the extra cost of building a PCL estimator that subtracts monopole and dipole."""
    per_row = Work(precise_transforms=3, passes=20 * size.pixels) * _FITTED
    if size.grid.usual_lmax <= _EXACT_UP_TO_ELL:
        return per_row * bands + Work(windows=1)
    # Transforms on the coarse grids are small, so their cost is counted as passes over arrays.
    coarse = 4e9 * min(size.grid.usual_lmax / 512, 1) ** 2
    return Work(windows=1.5, passes=200 * size.pixels + coarse)


def _plain(filter: LocalFilter) -> Weighted:
    """Return the same PCL filter without B-mode purification. Its T modes are unchanged."""
    return filter.plain if isinstance(filter, PureB) else filter  # type: ignore[return-value]


@dataclass(frozen=True)
class _Harmonics:
    """The modes to subtract for a fitted monopole and dipole (four harmonics), and their power."""

    spread: Array  # the modes g to subtract (see the top of this file), with shape (mode, 4)
    power: Array  # the cross-spectrum of f and g, summed over the four harmonics


@step("filtered monopole and dipole", version=1)
def _harmonics(filter: Weighted) -> _Harmonics:
    filtered = _analysed_harmonics(_weight_of_t(filter), filter.grid, filter.lmax)
    spread = filtered @ np.linalg.pinv(filtered[:_FITTED], _RANK_CUT, hermitian=True)
    return _Harmonics(spread, _power(filtered, spread))


def _weight_of_t(filter: Weighted) -> Array:
    """Return T's pixel weight times the area of a pixel."""
    return np.atleast_2d(filter.weight)[0] * filter.grid.quadrature()


def _analysed_harmonics(weight: Array, grid: Grid, lmax: int) -> Array:
    """Multiply each of the four harmonics with l <= 1 by `weight`, and return the modes.

    The result has the shape (mode, 4).
    """
    analysed = np.empty((modes.mode_count(lmax), _FITTED))
    for number, unit in enumerate(np.eye(_FITTED)):
        harmonic = transforms.synthesis(unit[None, :, None], grid, spins=[0])
        analysed[:, number] = transforms.adjoint(harmonic, grid, lmax, weight, spins=[0])[0, :, 0]
    return analysed


def _power(first: Array, second: Array) -> Array:
    """Return the sum of the cross-spectra between matching columns of two arrays of modes."""
    lmax = math.isqrt(len(first)) - 1
    sums = np.add.reduceat(np.vecdot(first, second), np.arange(lmax + 1) ** 2)
    return sums / modes.multiplicity(lmax)


def _groups_by_grid(filter: Weighted, lmin: int) -> Iterator[tuple[int, Bands]]:
    """Divide the low multipoles into groups, and choose a coarse grid for each group.

    Each group gets the coarsest grid that resolves its multipoles and the mask. Yields
    (factor, groups) for each grid that is used, whose pixels are `factor` times as wide.
    """
    grid = filter.grid
    last = min(filter.lmax, grid.usual_lmax // 2, _LAST_GROUPED_ELL)
    wide = last / _GROWTH_OF_GROUPS ** np.arange(40)
    edges = np.unique([*range(2, _LAST_SINGLE_ELL + 1), *wide[wide > _LAST_SINGLE_ELL].round()]) + 1
    edges = np.r_[2, edges[edges <= last + 1]].astype(int)
    edges = edges[min(np.searchsorted(edges, lmin, "right") - 1, len(edges) - 2) :]
    kept = np.count_nonzero(np.atleast_2d(filter.weight)[0] > 0)
    allowed = np.minimum(grid.usual_lmax / (edges[1:] - 1), np.sqrt(kept / _LEAST_PIXELS))
    factors = np.maximum(2 ** np.floor(np.log2(allowed)), 2).astype(int)
    for factor in np.unique(factors)[::-1].tolist():
        (places,) = np.nonzero(factors == factor)
        grid_edges = tuple(edges[places[0] : places[-1] + 2].tolist())
        yield (
            factor,
            Bands(grid_edges, custom_weights=modes.multiplicity(grid_edges[-1] - 1).astype(float)),
        )


def _coarsened(filter: LocalFilter, factor: int, lmax: int, cache: SetupCache) -> Weighted:
    """Return the PCL filter on pixels that are `factor` times as wide, with no purification."""
    # Each grid is made from the next finer grid.
    finer = _coarsened(filter, factor // 2, lmax, cache) if factor > 2 else _plain(filter)
    coarse = finer.grid.coarser(2)
    return Weighted(coarse, cache.once(_coarse_weight, finer.weight, finer.grid, coarse), lmax)


@step("weights on a coarser grid", version=1)
def _coarse_weight(weight: Array, grid: Grid, coarse: Grid) -> Array:
    return grid.coarsen(weight, coarse)


@step("coupling of the dipole", version=1)
def _shared_out(
    power: Array,
    tiers: Sequence[tuple[Bands, Array, BlockMatrix | None]],
    rows: Bands,
    lmax: int,
    pure_b: bool,
) -> BlockMatrix:
    """Return how subtracting the monopole and dipole changes the binned mode-coupling matrix.

    The change has been computed for groups of multipoles, on several coarse grids. Each
    entry of `tiers` holds one grid's results: its groups, its spectrum of the masked monopole and
    dipole, and each group's change. `power` is that spectrum on the full grid. Each group's change
    is divided among its multipoles in proportion to `power`, and then binned in the bands `rows`.
    """
    terms = []
    for groups, coarse_power, side in tiers:
        assert side is not None
        stop = None if groups is tiers[-1][0] else groups.lmax + 1
        ell = np.arange(rows.lmax + 1)[groups.edges[0] : stop]
        group = np.minimum(np.searchsorted(groups.edges, ell, "right"), len(groups)) - 1
        shares = np.zeros((rows.lmax + 1, len(groups)))
        shares[ell, group] = power[ell] / (groups.matrix @ coarse_power)[group].clip(1e-300)
        by_band = (rows.matrix @ shares).T
        for (sky, measured), block in side.blocks.items():
            if not (pure_b and B in measured and B not in sky):  # no E leaks into a pure B
                padded = np.pad(block, [(0, lmax + 1 - len(block)), (0, 0)])
                terms.append(((sky, measured), padded @ by_band))
    return BlockMatrix.summed(NINE, NINE, (lmax + 1, len(rows)), terms)
