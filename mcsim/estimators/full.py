"""The mean and the covariance of band powers on a sky with effects, such as lensing.

The covariance model `full` has two parts. The first is the exact covariance of a Gaussian sky whose
two-point function includes the effects. The second is the sum of the effects' non-Gaussian terms
(`mcsim.observation.stages`).

To find each effect's share, the effects are switched on one at a time, in the order in which they
are simulated. These shares add up to `full` minus `exact`, the covariance of the ideal sky.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mcsim.base.arrays import Array, Arrays
from mcsim.base.cache import SetupCache, Tasks, step
from mcsim.base.fingerprint import fingerprint
from mcsim.base.notices import Notice
from mcsim.base.wording import joined
from mcsim.covariance import EXACT
from mcsim.covariance.pair import ModelCovariance
from mcsim.estimators import covariances
from mcsim.estimators.base import BuiltEstimator
from mcsim.estimators.other_sky import mean_on, on_sky, with_the_full_sky
from mcsim.estimators.quadratic import Quadratic
from mcsim.estimators.typical_weights import Weighing, weighings_of
from mcsim.grids.grid import Grid
from mcsim.observation.stages import Measured, Stage, TwoPoint
from mcsim.observation.whole_sky import covers_the_sphere
from mcsim.sphere.matrix import BlockMatrix, total


@dataclass(frozen=True)
class Effects:
    """Predicts how effects such as lensing change the mean and the covariance of band powers.

    `ideal` is the sky without the effects, and each of the `stages` is one effect. The methods
    accept PCL, QML, hybrid and `input` estimators, and an ILC whose weights come from the theory.
    Their argument `accuracy` is the fractional error that random probe vectors may cause in each
    sigma.
    """

    ideal: TwoPoint
    stages: Sequence[Stage]
    fingerprint: str  # identifies the stages and the sky in the cache

    @cached_property
    def skies(self) -> list[TwoPoint]:
        """The two-point function of the ideal sky, and then of the sky after each effect in turn.

        If an effect changes nothing beyond rounding errors, its entry is the same object as the
        entry before it.
        """
        skies = [self.ideal]
        for stage in self.stages:
            changed = stage.change(skies[-1])
            skies.append(skies[-1] if _are_equal(changed, skies[-1]) else changed)
        return skies

    @cached_property
    def rough_spectra(self) -> Array:
        """An approximation to the sky's C_l with all the effects, with shape (spectrum, l).

        Every foreground is treated as isotropic. A foreground that the user gives as fixed maps is
        represented by its theory spectra.
        """
        return self.ideal.with_spectra(self.skies[-1].spectra).unmodulated

    def shift(self, estimator: BuiltEstimator, cache: SetupCache) -> Array:
        """Return what the effects add to the mean band powers, with shape (spectrum, band)."""
        return mean_on(estimator, self.skies[-1], cache) - mean_on(estimator, self.ideal, cache)

    def covariance(
        self, first: BuiltEstimator, second: BuiltEstimator, accuracy: float, cache: SetupCache
    ) -> ModelCovariance:
        """Return the covariance between two estimators' band powers, with all the effects.

        This is the covariance model `full`. Only its Gaussian part may use random probe vectors, so
        the numerical error in the result is the error of that part.
        """

        def of_leaves(left: BuiltEstimator, right: BuiltEstimator) -> ModelCovariance:
            gaussian = self._gaussian(self.skies[-1], left, right, accuracy, cache)
            added = self._added(left, right, cache)
            return replace(gaussian, matrix=total([gaussian.matrix, *added]))

        return covariances.through_leaves(first, second, of_leaves)

    def terms(
        self, first: BuiltEstimator, second: BuiltEstimator, accuracy: float, cache: SetupCache
    ) -> dict[str, BlockMatrix]:
        """Return what each effect adds to the covariance of two estimators, by the effect's key."""

        def of_leaves(number: int, left: BuiltEstimator, right: BuiltEstimator) -> ModelCovariance:
            term, skies = self._added(left, right, cache)[number], self.skies[number : number + 2]
            if skies[0] is not skies[1]:
                before, after = (self._gaussian(sky, left, right, accuracy, cache) for sky in skies)
                term += after.matrix + before.matrix * -1.0
            return ModelCovariance(term)

        return {
            stage.key: covariances.through_leaves(first, second, partial(of_leaves, number)).matrix
            for number, stage in enumerate(self.stages)
        }

    def _gaussian(
        self,
        sky: TwoPoint,
        first: BuiltEstimator,
        second: BuiltEstimator,
        accuracy: float,
        cache: SetupCache,
    ) -> ModelCovariance:
        """Return the exact covariance on a Gaussian sky, for estimators that are not hybrids."""
        if sky is self.ideal:
            return covariances.covariance(EXACT, first, second, accuracy, cache)
        if not (isinstance(first, Quadratic) and isinstance(second, Quadratic)):
            return ModelCovariance(with_the_full_sky(first, second, sky, cache))
        left = replace(first, form=on_sky(first.form, sky))
        right = left if first is second else replace(second, form=on_sky(second.form, sky))
        return covariances.covariance(EXACT, left, right, accuracy, cache)

    def _added(
        self, first: BuiltEstimator, second: BuiltEstimator, cache: SetupCache
    ) -> list[BlockMatrix]:
        """Return the non-Gaussian term that each effect adds to the two estimators' covariance."""
        grid = first.observation.grid
        sides = (
            _Side(
                estimator.windows,
                weighings_of(estimator),
                grid,
                not (isinstance(estimator, Quadratic) or covers_the_sphere(grid)),
            )
            for estimator in (first, second)
        )
        return cache.gather(_added_terms, self, *sides)


def _are_equal(first: TwoPoint, second: TwoPoint) -> bool:
    """Return whether two skies have the same two-point function, apart from rounding errors."""
    if first.spectra.keys() != second.spectra.keys():
        return False
    apart_from_spectra = {fingerprint(replace(sky, spectra={})) for sky in (first, second)}
    return len(apart_from_spectra) == 1 and all(
        np.allclose(spectra, second.spectra[pair], rtol=1e-12, atol=0)
        for pair, spectra in first.spectra.items()
    )


@dataclass(frozen=True)
class _Side:
    """One of the two estimators in a covariance: its band windows, and how it weights the sky."""

    windows: BlockMatrix
    weighings: Sequence[Weighing]
    grid: Grid
    reaches_beyond: bool  # true for an `input` estimator, if the grid is a part of the sphere


@step("terms of the effects", version=1, shapes_samples=False)
def _added_terms(effects: Effects, first: _Side, second: _Side) -> Tasks[list[BlockMatrix]]:
    """Compute each effect's non-Gaussian term in the covariance between two estimators.

    An estimator may use different pixel weights for different spectra. So its spectra are grouped
    by their weights, and the term is computed for each pair of groups.
    """
    stages = effects.stages
    tasks = list(itertools.product(range(len(stages)), first.weighings, second.weighings))
    rows, columns = first.windows.rows, second.windows.rows
    shape = first.windows.shape[0], second.windows.shape[0]
    reaches_beyond = first.reaches_beyond or second.reaches_beyond

    def work(task: int) -> Arrays:
        number, left, right = tasks[task]
        windows = first.windows.over(left.spectra), second.windows.over(right.spectra)
        measured = Measured(*windows, (left.weight, right.weight), first.grid, reaches_beyond)
        term = stages[number].term(effects.skies[number], stages[number + 1 :], measured)
        return {"term": np.zeros(0) if term is None else term}

    def collect(pieces: Iterator[Arrays]) -> list[BlockMatrix]:
        terms = [BlockMatrix(rows, columns, shape, {}) for _ in stages]
        for (number, left, right), piece in zip(tasks, pieces, strict=True):
            if piece["term"].size:
                part = BlockMatrix.from_dense(piece["term"], left.spectra, right.spectra)
                terms[number] += part.over(rows, columns)
        return terms

    return Tasks(len(tasks), work, collect)


def notice_of_missing_terms(names: Sequence[str]) -> Notice:
    """Return a warning that the `full` covariance lacks the terms of the effects `names`."""
    return Notice(
        f"the full covariance has no term for {joined(list(names))}",
        "Test it on simulated skies, which do include every effect",
        kind="no term",
    )
