"""A local filter that fits out T's monopole and dipole under its own weight.

Let f_k = Phi Y_k be the filtered modes of the four harmonics of l <= 1, and G their own first four
rows. The weighted least-squares fit is inverse(G) times the first four modes of Phi x, so the
filter is

    Phi x - g (Phi x)_(l <= 1),  with  g = f inverse(G).

It works on modes alone, and so needs no whole map.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mcsim import backends
from mcsim.backends.interface import Recipe
from mcsim.base.arrays import Array, Arrays
from mcsim.base.cache import SetupCache, step
from mcsim.filters.base import LocalFilter
from mcsim.filters.deprojected import FilterWithFit
from mcsim.filters.pure import PureB
from mcsim.filters.weighted import Weighted
from mcsim.grids import healpix
from mcsim.observation.cost import Size, Work
from mcsim.observation.noise.terms import NoiseModel
from mcsim.sphere import modes, transforms
from mcsim.sphere.binning import Binning
from mcsim.sphere.labels import NINE, TEB, TT, B, T
from mcsim.sphere.matrix import BlockMatrix

_FITTED = modes.mode_count(1)
_RANK_CUT = 1e-10  # on a tiny patch, the monopole and one part of the dipole are the same
_EXACT_UP_TO_NSIDE = 64
_LAST_SINGLE_ELL = 12  # higher multipoles are taken in groups
_LAST_GROUPED_ELL = 256
_GROWTH_OF_GROUPS = 2 ** (1 / 2)
_LEAST_PIXELS = 8000  # that the mask keeps on a coarse grid


@dataclass(frozen=True)
class WithoutDipole(FilterWithFit):
    inner: Weighted | PureB
    spread: Array  # g, as (mode, 4)
    power: Array  # the sum over k of cl(f_k, g_k), by l
    strength: float = 1.0  # the share of the fit that is taken out

    @classmethod
    def of(cls, inner: Weighted | PureB, cache: SetupCache) -> "WithoutDipole":
        with backends.using(backends.default()):  # so that all back ends store the same bits
            made = cache.once(_harmonics, _plain(inner))
        return cls(inner, made["spread"], made["power"])

    @property
    def nside(self) -> int:
        return _plain(self.inner).nside

    @property
    def template_count(self) -> int:
        return _FITTED

    @property
    def halved(self) -> "WithoutDipole":
        return replace(self, strength=0.5)

    def apply(self, maps: Array, lmax: int) -> Array:
        return self._subtracted(self.inner.apply(maps, max(lmax, 1)))[:, : modes.mode_count(lmax)]

    def apply_to_recipe(self, recipe: Recipe) -> Array:
        """The filtered modes of maps that are too large to hold."""
        assert isinstance(self.inner, Weighted)
        return self._subtracted(self.inner.apply_to_recipe(recipe))

    def adjoint(self, values: Array) -> Array:
        values = np.pad(values, [(0, 0), (0, max(_FITTED - values.shape[1], 0)), (0, 0)])
        values[0, :_FITTED] -= self.strength * self.spread[: values.shape[1]].T @ values[0]
        return self.inner.adjoint(values)

    def each_template(self) -> Iterator[tuple[Array, Array]]:
        for unit, spread in zip(np.eye(_FITTED), self.spread.T, strict=True):
            dual = _plain(self.inner).adjoint(modes.alone(T, unit[:, None], float))
            yield dual, np.asarray(modes.alone(T, spread[:, None], float))

    def noise_change(self, noise: NoiseModel) -> Array:
        """White noise that does not tie T to Q and U needs only maps of T, and so less memory."""
        if noise.correlated or noise.white is None or noise.white.root.ndim > 2:
            return super().noise_change(noise)
        weight = (_weight_of_t(_plain(self.inner)) * noise.white.root[0]) ** 2
        noisy = _analysed_harmonics(weight, self.lmax)  # Phi N u, for each of the four
        noisy -= self.spread @ (noisy[:_FITTED] / 2)
        return TEB.table({TT: -2 * _power(self.spread, noisy)})

    def side_of_change(
        self, other: FilterWithFit, rows: Binning, lmax: int, cache: SetupCache
    ) -> Arrays | None:
        assert isinstance(other, WithoutDipole)
        with backends.using(backends.default()):
            if self.nside <= _EXACT_UP_TO_NSIDE:
                return super().side_of_change(other, rows, lmax, cache)
            return self._side_on_coarse_grids(other, rows, lmax, cache)

    def _side_on_coarse_grids(
        self, other: "WithoutDipole", rows: Binning, lmax: int, cache: SetupCache
    ) -> Arrays:
        """Find the change for groups of multipoles, each on the coarsest grid that holds it.

        Within a group, and above the last, a multipole's row is in proportion to its `power`.
        """
        tiers = []
        for nside, groups in _groups_by_grid(_plain(self.inner), rows.edges[0]):
            first, second = (
                WithoutDipole.of(_coarsened(each.inner, nside, groups.lmax, cache), cache)
                for each in (self, other)
            )
            side = FilterWithFit.side_of_change(first, second, groups, min(lmax, 3 * nside), cache)
            tiers.append((groups, first.power, side))
        return cache.once(
            _shared_out, self.power, tiers, rows, lmax, isinstance(other.inner, PureB)
        )

    def _subtracted(self, spent: Array) -> Array:
        backend, count = backends.current(), spent.shape[1]
        amplitudes = -self.strength * spent[0, :_FITTED]
        return backend.add(spent, [backend.multiply(self.spread, amplitudes, count), None, None])


def work_of_dipole(size: Size, bands: int) -> Work:
    """About what the fit adds to the set-up of one filter."""
    per_row = Work(precise_transforms=3, passes=20 * size.pixels) * _FITTED
    if size.nside <= _EXACT_UP_TO_NSIDE:
        return per_row * bands + Work(windows=1)
    # The coarse grids are counted in passes, as their batches need no memory at this nside.
    return Work(windows=4, passes=200 * size.pixels + 4e9 * min(size.nside / 256, 1) ** 2)


def _plain(filter: LocalFilter) -> Weighted:
    """The filter that gives the same modes of T."""
    return filter.plain if isinstance(filter, PureB) else filter  # type: ignore[return-value]


@step("filtered monopole and dipole", version=1)
def _harmonics(filter: Weighted) -> Arrays:
    """g as "spread", and its "power"."""
    filtered = _analysed_harmonics(_weight_of_t(filter), filter.lmax)
    spread = filtered @ np.linalg.pinv(filtered[:_FITTED], _RANK_CUT, hermitian=True)
    return {"spread": spread, "power": _power(filtered, spread)}


def _weight_of_t(filter: Weighted) -> Array:
    return np.atleast_2d(filter.weight)[0] * healpix.pixel_area(filter.nside)


def _analysed_harmonics(weight: Array, lmax: int) -> Array:
    """Return the modes Y' w Y_k of the four harmonics, as (mode, k)."""
    nside, analysed = healpix.nside_of(len(weight)), np.empty((modes.mode_count(lmax), _FITTED))
    for number, unit in enumerate(np.eye(_FITTED)):
        harmonic = transforms.synthesis(unit[None, :, None], nside, spins=[0])
        analysed[:, number] = transforms.adjoint(harmonic, lmax, weight, spins=[0])[0, :, 0]
    return analysed


def _power(first: Array, second: Array) -> Array:
    """Return the sum over k of the cross-spectra of two sets of modes (mode, k)."""
    lmax = math.isqrt(len(first)) - 1
    sums = np.add.reduceat(np.vecdot(first, second), np.arange(lmax + 1) ** 2)
    return sums / modes.multiplicity(lmax)


def _groups_by_grid(filter: Weighted, lmin: int) -> Iterator[tuple[int, Binning]]:
    """Yield groups of the low multipoles, with the coarsest grid that holds them and the mask."""
    finest, last = filter.nside // 2, min(filter.lmax, filter.nside, _LAST_GROUPED_ELL)
    wide = last / _GROWTH_OF_GROUPS ** np.arange(40)
    edges = np.unique([*range(2, _LAST_SINGLE_ELL + 1), *wide[wide > _LAST_SINGLE_ELL].round()]) + 1
    edges = np.r_[2, edges[edges <= last + 1]].astype(int)
    edges = edges[min(np.searchsorted(edges, lmin, "right") - 1, len(edges) - 2) :]
    fraction = np.mean(np.atleast_2d(filter.weight)[0] > 0)
    needed = np.maximum((edges[1:] - 1) / 2, np.sqrt(_LEAST_PIXELS / (12 * fraction)))
    grids = np.minimum(2 ** np.ceil(np.log2(needed)), finest).astype(int)
    for nside in np.unique(grids).tolist():
        (places,) = np.nonzero(grids == nside)
        own = tuple(edges[places[0] : places[-1] + 2].tolist())
        yield nside, Binning(own, modes.multiplicity(own[-1] - 1).astype(float))


def _coarsened(filter: LocalFilter, nside: int, lmax: int, cache: SetupCache) -> Weighted:
    weight = _plain(filter).weight
    if (finer := 2 * nside) < _plain(filter).nside:  # each grid is made from the next, only once
        weight = _coarsened(filter, finer, lmax, cache).weight
    return Weighted(cache.once(_coarse_weight, weight, nside)["weight"], lmax)


@step("weights on a coarser grid", version=1)
def _coarse_weight(weight: Array, nside: int) -> Arrays:
    return {"weight": healpix.coarsen(weight, nside)}


@step("coupling of the dipole", version=1)
def _shared_out(
    power: Array,
    tiers: Sequence[tuple[Binning, Array, Arrays | None]],
    rows: Binning,
    lmax: int,
    pure_b: bool,
) -> Arrays:
    """The transposed change of the coupling, from that of groups of multipoles on coarse grids."""
    terms = []
    for groups, coarse_power, side in tiers:
        assert side is not None
        stop = None if groups is tiers[-1][0] else groups.lmax + 1
        ell = np.arange(rows.lmax + 1)[groups.edges[0] : stop]
        group = np.minimum(np.searchsorted(groups.edges, ell, "right"), len(groups)) - 1
        shares = np.zeros((rows.lmax + 1, len(groups)))
        shares[ell, group] = power[ell] / (groups.matrix @ coarse_power)[group].clip(1e-300)
        by_band = (rows.matrix @ shares).T
        for (sky, measured), block in BlockMatrix.unpack(side).blocks.items():
            if not (pure_b and B in measured and B not in sky):  # no E leaks into a pure B
                padded = np.pad(block, [(0, lmax + 1 - len(block)), (0, 0)])
                terms.append(((sky, measured), padded @ by_band))
    return BlockMatrix.summed(NINE, NINE, (lmax + 1, len(rows)), terms).pack()
