"""A PCL estimator that first subtracts fitted templates, and the change to its mean spectra.

Let Phi be the estimator's filter (its linear map from pixels to modes) without the subtraction. Let
t be the orthonormal templates, u the templates times the fit's pixel weight, and f = Phi t. With a
prime for a transpose, the filter with the subtraction is Phi - f u'.

Now take the cross-spectra of two such filters, 1 and 2, for maps with the covariance C. Define
H = Phi - f u' / 2. The subtraction changes the covariance between the two sets of modes by

    -(f1 u1' C H2' + H1 C u2 f2').

This term has a low rank, so a few harmonic transforms give its spectra.
"""

import functools
import itertools
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mcsim.backends.interface import Products
from mcsim.base.arrays import Array, Arrays
from mcsim.base.cache import SetupCache, Tasks, step
from mcsim.filters.base import BY_SPIN, LocalFilter, RingFilter
from mcsim.filters.templates import TemplateFit, Templates, fitted
from mcsim.filters.weighted import Weighted
from mcsim.grids.grid import Grid
from mcsim.observation.noise.terms import NoiseModel, covariance_times
from mcsim.sphere import modes, transforms, wick
from mcsim.sphere.bands import Bands
from mcsim.sphere.labels import NINE, NINE_PAIRS, SPECTRA, STOKES, TEB, Spectrum
from mcsim.sphere.matrix import BlockMatrix, SomeColumns, added_columns, from_columns
from mcsim.sphere.pending import Pending


class FilterWithFit(RingFilter):
    """A PCL filter (from pixels to modes) that first subtracts best-fit templates from the maps.

    `inner` is the same filter without the subtraction.
    """

    inner: LocalFilter
    groups = BY_SPIN

    @property
    def lmax(self) -> int:
        return self.inner.lmax

    @property
    def grid(self) -> Grid:
        return self.inner.grid

    @property
    def is_plain_in_polarisation(self) -> bool:
        """Whether E and B come from Q and U by a pixel weight and a transform alone."""
        return isinstance(self.inner, Weighted)

    @property
    @abstractmethod
    def template_count(self) -> int: ...

    @property
    @abstractmethod
    def halved(self) -> "FilterWithFit":
        """The same filter, except that it subtracts only half of the best-fit templates."""

    @abstractmethod
    def adjoint(self, values: Array) -> Array: ...

    @abstractmethod
    def each_template(self) -> Iterator[tuple[Array, Array]]:
        """Yield two arrays for each template. Their last axis, for realisations, has length 1.

        The first array holds T, Q, U maps, whose dot product with the data gives the template's
        best-fit amplitude. The second holds the harmonic modes that the estimator gets from the
        template.
        """

    def noise_change(self, noise: NoiseModel) -> Array:
        """Return how subtracting the fitted templates changes the mean pseudo-spectra of the noise.

        The result has the shape (spectrum, l).
        """
        change = np.zeros((len(SPECTRA), self.lmax + 1))
        for dual, filtered in self.each_template():
            other = self.halved.apply(covariance_times(noise, dual), self.lmax)
            both = modes.power(filtered, other) + modes.power(other, filtered)
            change -= np.asarray(both)[..., 0]
        return change

    def side_of_change(
        self, other: "FilterWithFit", rows: Bands, lmax: int, cache: SetupCache
    ) -> BlockMatrix | None:
        """Return how subtracting this filter's templates changes the mode-coupling matrix.

        A filter is an estimator's linear map from pixels to modes. The matrix belongs to the
        cross-spectra of this filter with `other`, binned in the bands `rows`. The result is
        transposed, and is None if this filter has no templates.

        The templates of `other` make a second change. To get that change, call this method of
        `other`.
        """
        return cache.gather(_one_side, self, other, rows, lmax) if self.template_count else None


@dataclass(frozen=True)
class Deprojected(FilterWithFit):
    """A PCL filter (from pixels to modes) that first subtracts best-fit templates from the maps.

    The templates are stored as maps.
    """

    inner: LocalFilter
    fit: TemplateFit

    @property
    def template_count(self) -> int:
        return sum(map(len, self.fit.duals))

    @property
    def is_plain_in_polarisation(self) -> bool:
        return super().is_plain_in_polarisation and not len(self.fit.duals[1])

    def pending(self, maps: Array, lmax: int, unread: Sequence[int] = ()) -> Pending:
        fit = self.fit.without(unread)
        sinks = [
            Products(maps, self.grid, rows, duals.reshape(len(duals), -1, self.grid.pixels))
            for rows, duals, _ in fit.spins
        ]
        return self.inner.pending(maps, lmax, unread).then(fit.less_templates, *sinks)

    def adjoint(self, values: Array) -> Array:
        return self.fit.subtracted_adjoint(self.inner.adjoint(values), values)

    @property
    def halved(self) -> "Deprojected":
        return replace(self, fit=replace(self.fit, strength=0.5))

    def each_template(self) -> Iterator[tuple[Array, Array]]:
        for rows, duals, passed in self.fit.spins:
            for number, dual in enumerate(duals):
                maps = np.zeros((len(STOKES), len(dual) // len(passed), 1))
                filtered = np.zeros((len(TEB), passed.shape[1], 1))
                maps[rows], filtered[rows] = dual.reshape(maps[rows].shape), passed[..., [number]]
                yield maps, filtered


@step("fit of templates", version=1)
def fit_before(
    filter: LocalFilter, templates: Templates, weight: Array, squared: bool
) -> TemplateFit:
    """Prepare the least-squares fit of templates that a PCL estimator subtracts from the maps.

    `filter` is the estimator's linear map from pixels to modes. The fit weights each pixel by its
    area times `weight`, or times the square of `weight` if `squared` is set. `weight` is one map,
    or two maps: one for T and one for polarisation.
    """
    grid = filter.grid
    areas = grid.quadrature() / grid.mean_area
    by_stokes = areas * np.atleast_2d(weight)[[0, -1, -1]] ** (1 + squared)
    return fitted(templates, grid, by_stokes, lambda maps: filter.apply(maps, filter.lmax))


def coupling_change(sides: Sequence[BlockMatrix | None]) -> list[BlockMatrix]:
    """Return the matrices to add to a binned mode-coupling matrix when templates are subtracted.

    The mode-coupling matrix belongs to the cross-spectra of two maps. `sides` holds the change from
    the first map's templates and the change from the second map's, as `side_of_change` returns
    them. An entry is None if that map has no templates.
    """
    first, second = (side.T if side else None for side in sides)
    if second:
        exchanged = {
            (Spectrum(*row[::-1]), Spectrum(*column[::-1])): block
            for (row, column), block in second.blocks.items()
        }
        second = replace(second, blocks=exchanged)
    return [term for term in (first, second) if term]


@step("coupling of templates", version=1)
def _one_side(
    first: FilterWithFit, second: FilterWithFit, rows: Bands, lmax: int
) -> Tasks[BlockMatrix]:
    """Compute how subtracting the templates of `first` changes the mode-coupling matrix.

    The matrix belongs to the cross-spectra of the filters `first` and `second`, which are linear
    maps from pixels to modes. The result is binned in the bands `rows`, and transposed.

    Let u1 be the templates times the fit's weight, and f1 their filtered modes. Let H2 be `second`
    with only half of its fit subtracted, and Y the harmonic synthesis. For a sky with spectra C_l,
    the covariance of the modes changes by -f1 u1' Y C_l Y' H2'.

    For a band with the weights P, the spectrum ab of that change is -(Y' u1)' C_l Y' H2' (P f1),
    where field a of f1 is placed in field b. So one transform gives a band's row for every l of the
    sky.
    """
    schedule = wick.Schedule(first.template_count * len(rows), first.grid, rows.lmax)
    shares = modes.per_mode(rows.weights / modes.multiplicity(rows.lmax))

    @functools.cache
    def templates() -> tuple[Array, ...]:
        """Return the harmonic modes of the templates of `first`, in two forms.

        In the first array the templates are multiplied by the fit's pixel weight. In the second
        they have gone through the estimator's filter. Each has the shape (field, mode, template).
        """
        pairs = [(transforms.adjoint(u, first.grid, lmax), f) for u, f in first.each_template()]
        return tuple(np.concatenate(arrays, axis=2) for arrays in zip(*pairs, strict=True))

    def terms(batch: range, bands: Array) -> Iterator[tuple[tuple[Spectrum, Spectrum], Array]]:
        seen, filtered = templates()
        template_of = np.resize(np.array(batch) // len(rows), schedule.width)
        present = np.flatnonzero(seen.any(axis=(1, 2))).tolist()  # a dipole has only T
        seen = seen[present].take(template_of, axis=2)
        pairs = {
            cd: (present.index(c), d)
            for cd, (c, d) in zip(NINE, NINE_PAIRS, strict=True)
            if c in present
        }
        in_band = np.equal.outer(np.array(batch) % len(rows), bands)
        for a, b in itertools.product(TEB, repeat=2):
            values = schedule.empty(rows.lmax)
            for place, number in enumerate(batch):
                band = rows.modes_of(number % len(rows))
                values[band, place] = (
                    shares[band] * filtered[TEB.index(a), band, template_of[place]]
                )
            if pairs and values.any():
                maps = second.halved.adjoint(modes.alone(b, values, np.float64))
                spectra = modes.power(
                    seen, transforms.adjoint(maps, first.grid, lmax), list(pairs.values())
                )
                spectra = -modes.multiplicity(lmax)[:, None] * spectra[..., : len(batch)] @ in_band
                named = zip(pairs, spectra, strict=True)
                yield from (((cd, Spectrum(a, b)), block) for cd, block in named if block.any())

    def work(task: int) -> Arrays:
        bands = np.unique(np.array(schedule.vectors_of(task)) % len(rows))
        blocks = (term for batch in schedule.batches(task) for term in terms(batch, bands))
        return SomeColumns(
            bands, BlockMatrix.summed(NINE, NINE, (lmax + 1, len(bands)), blocks)
        ).piece()

    tasks = Tasks(schedule.tasks, work, lambda pieces: from_columns(pieces, len(rows)))
    return tasks.in_a_tree(added_columns)
