"""PCL's mode-coupling matrix and noise bias through a filter, from vectors on bands of its modes.

Let z^a be a vector with random signs on one band's modes of field a, and let Phi' be the adjoint of
a filter. With Y the harmonic synthesis, r^a = Y' Phi' z^a holds modes of the sky. For two filters 1
and 2, the response of that band of the pseudo-spectrum ab to C^cd at l is the mean over z of

    sum over m of (r1^a)^c_lm (r2^b)^d_lm.

So one vector gives the band's response to every multipole of the sky. With N the noise covariance
of the pixels, the noise bias of ab at each l of the band is the mean over z of

    cl(z, field b of Phi N Phi' z^a).

A low band can be probed on a coarser grid (`mcsim.filters.coarse`).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from mcsim.backends import sizes
from mcsim.backends.interface import acts_within_rings, lmax_of
from mcsim.base.arrays import Array, Arrays
from mcsim.base.cache import Tasks, step
from mcsim.base.fingerprint import fingerprint
from mcsim.base.flattening import restore
from mcsim.filters.base import Filter
from mcsim.filters.coarse import Coarsening
from mcsim.filters.probed_response import COUPLING_SAMPLES, FilterPair, spectra_of_noise
from mcsim.grids.grid import Grid
from mcsim.observation.noise.terms import NoiseModel, covariance_times
from mcsim.sphere import modes, transforms
from mcsim.sphere.bands import Bands
from mcsim.sphere.labels import BB, EE, NINE, NINE_PAIRS, SPECTRA, TEB, TT, Field
from mcsim.sphere.lattices import groups_of_modes, multipoles_and_orders
from mcsim.sphere.matrix import Place, SomeColumns, added_columns
from mcsim.sphere.probes import Probes
from mcsim.sphere.wick import Schedule

# A map-maker's filter moves noise from pixels of no weight into others. So on a coarse grid, every
# pixel's noise counts as if it had this fraction of the peak weight.
_SPREAD_BY_A_FILTER = 0.1
_MOST_PAIRED_GROUPS = 64  # see `LatticeProbes`
_BATCHES_OF_TRIAL_MAPS = 4  # of 16 maps, which give a sigma to 9%
WORKING_FIELDS = 5  # the sets of modes that a vector and its transforms need, besides the results

# Maps (pseudo-spectrum, column spectrum) to an array of shape (l, vector).
Blocks = dict[Place, Array]


@dataclass(frozen=True)
class SkyResponse(FilterPair):
    """The response of the spectra between two filters to the sky's spectra."""

    # On a coarse CAR grid, the mean power of the original grid's pixel window at each l.
    window: Array | float = 1.0
    has_independent_columns: ClassVar[bool] = False

    def on(self, grid: Grid, lmax: int) -> "SkyResponse":
        """Return this response on a coarser grid, or raise NoCoarseForm."""
        coarsening, window = Coarsening(self.grid, grid, lmax), np.ones(self.lmax + 1) * self.window
        if self.grid.image_window:
            window = self.grid.mean_window(lmax)[0] ** 2
        first, second = map(coarsening.filter, (self.first, self.second))
        return SkyResponse(first, second, self.rows, grid, lmax, self.precision, window[: lmax + 1])

    @property
    def stays_batched(self) -> bool:
        """Whether a batch of vectors needs no whole maps, and its modes can be held."""
        fields = len(NINE) * (1 + self._has_two_filters)
        return _stays_batched(self, [self.first, self.second], fields)

    @property
    def _has_two_filters(self) -> bool:
        return fingerprint(self.first) != fingerprint(self.second)

    def blocks(self, vectors: Array) -> Blocks:
        """Return each vector's response to each spectrum and multipole of the sky."""
        first = second = self._of_the_sky(self.first, vectors)
        if self._has_two_filters:
            second = self._of_the_sky(self.second, vectors)
        factors = (self.window * modes.multiplicity(self.lmax))[:, None]
        return {
            (row, column): factors * spectrum
            for row in NINE
            for column, spectrum in zip(
                NINE, modes.power(first[row.first], second[row.second], NINE_PAIRS), strict=True
            )
            if spectrum.any()
        }

    def _of_the_sky(self, filter: Filter, vectors: Array) -> dict[Field, Array]:
        return {
            field: transforms.sky_adjoint(_adjoint(filter, field, vectors), self.grid, self.lmax)
            for field in TEB
        }


@dataclass(frozen=True)
class NoiseResponse:
    """The noise bias of a filter, as a response with a column for each multipole of a band.

    Each column is multiplied by the square of the vectors' entries at its multipole.
    """

    filter: Filter
    noise: NoiseModel
    rows: Bands  # the estimator's bands
    grid: Grid
    lmax: int  # of the sky
    precision: np.dtype

    def on(self, grid: Grid, lmax: int) -> "NoiseResponse":
        """Return this response on a coarser grid, or raise NoCoarseForm."""
        coarsening = Coarsening(self.grid, grid, lmax)
        noise = coarsening.noise(self.noise, self.filter, self.filter, _SPREAD_BY_A_FILTER)
        return replace(
            self, filter=coarsening.filter(self.filter), noise=noise, grid=grid, lmax=lmax
        )

    @property
    def stays_batched(self) -> bool:
        """Whether a batch of vectors needs no whole maps, and its modes can be held."""
        terms = self.noise.correlated.values()
        return _stays_batched(self, [self.filter, *terms], len(TEB) * (1 + len(terms)))

    def blocks(self, vectors: Array) -> Blocks:
        """Return each vector's part of the six pseudo-spectra of the noise."""
        vectors, blocks = vectors[: modes.mode_count(self.filter.lmax)], Blocks()
        lmax = lmax_of(vectors[None])
        for field in TEB:
            noisy = covariance_times(self.noise, _adjoint(self.filter, field, vectors))
            rows = [row for row in SPECTRA if row.first == field]
            pairs = [(0, TEB.index(row.second)) for row in rows]
            spectra = modes.power(vectors[None], self.filter.apply(noisy, lmax), pairs)
            padded = np.pad(spectra, [(0, 0), (0, self.lmax - lmax), (0, 0)])
            blocks |= {(row, row): power for row, power in zip(rows, padded, strict=True)}
        return blocks


Response = SkyResponse | NoiseResponse


def _stays_batched(response: Response, parts: Sequence[object], fields: int) -> bool:
    """Return whether all the `parts` take programs, and a vector's `fields` of modes fit."""
    held = (WORKING_FIELDS + fields) * modes.mode_count(response.lmax)
    fits = held * response.precision.itemsize <= sizes.MOST_BYTES_OF_A_PROBE
    return fits and all(map(acts_within_rings, parts))


@step("trial maps of noise", version=1)
def trial_noise(response: NoiseResponse) -> Tasks[Array]:
    """Return the binned TT, EE and BB of a few filtered noise maps, as (spectrum, band, map)."""
    inputs = response.filter, response.noise, response.grid, response.precision

    def work(task: int) -> Arrays:
        batches = spectra_of_noise(*inputs, range(16 * task, 16 * (task + 1)))
        autos = np.concatenate(list(batches), axis=2)[TEB.rows([TT, EE, BB])]
        return {"binned": np.array([response.rows.matrix @ spectrum for spectrum in autos])}

    def combine(pieces: Iterator[Arrays]) -> Array:
        return np.concatenate([piece["binned"] for piece in pieces], axis=2)

    return Tasks(_BATCHES_OF_TRIAL_MAPS, work, combine)


def _adjoint(filter: Filter, field: Field, vectors: Array) -> Array:
    """Return the maps Phi' z, for vectors z in one field. Modes beyond the filter are dropped."""
    return filter.adjoint(
        modes.alone(field, vectors[: modes.mode_count(filter.lmax)], vectors.dtype)
    )


@dataclass(frozen=True)
class LatticeProbes(Probes):
    """Random probe vectors whose groups of modes are the lattices that a weight couples least."""

    coupling: Array  # from `coupling_by_offset`
    stream: Sequence[int]  # vectors with different streams have independent signs
    within_rings: bool  # as in `Backend.batch_width`

    @cached_property
    def schedule(self) -> Schedule:
        count, lmax = len(self.bands), self.binning.lmax
        return Schedule(count, self.grid, lmax, within_rings=self.within_rings)

    def _members(self, band: int, group: int) -> Array:
        if band not in self._labels:
            self._labels.clear()
            self._labels[band] = self._groups_of_modes(band)
        return np.flatnonzero(self._labels[band] == group)

    def _groups_of_modes(self, band: int) -> Array:
        (low, high), count = self.binning.edges[band : band + 2], int(self.groups[band])
        if not _MOST_PAIRED_GROUPS < count < self.binning.modes[band]:
            return groups_of_modes(self.coupling, low, high, count)
        # A lattice holds both real modes of each m. A mask couples those two a little, which would
        # leave an error that no number of groups reduces. So here they get separate lattices.
        is_odd = (np.arange(low**2, high**2) - multipoles_and_orders(low, high)[0] ** 2) % 2
        return groups_of_modes(self.coupling, low, high, count // 2) + is_odd * (count // 2)

    def _signs(self, seed: list[int], count: int) -> Array:
        return super()._signs([*seed, *self.stream], count)

    @cached_property
    def _labels(self) -> dict[int, Array]:
        """The group of each mode, for the latest band."""
        return {}


@dataclass(frozen=True)
class Rows:
    """The rows of a response that one set of probe vectors gives."""

    # Each probed band has a column here. Samples of their error follow, as in `Probes.joined`.
    transposed: SomeColumns
    # More samples of the error, times some spectra of the sky: shape (sky, 9, probed band, sample).
    errors: Array


@step("response by band", version=1)
def probe_bands(
    response: Response, coarse: Response, probes: Probes, are_differences: Array, skies: Array
) -> Tasks[Rows]:
    """Estimate a response in each band that `probes` covers.

    In the bands that `are_differences` marks, the response `coarse` to the same vectors is
    subtracted. `skies` holds spectra of the sky, with shape (sky, 9, l).
    """
    height, few = response.lmax + 1, replace(probes, samples=COUPLING_SAMPLES)
    probed = np.flatnonzero(probes.groups)
    # The matrix is large, so it keeps fewer samples of its error.
    folded = np.r_[0, 1 + np.arange(probes.samples) % COUPLING_SAMPLES]
    folding = np.eye(1 + COUPLING_SAMPLES)[folded].T

    def terms(task: int, errors: Array) -> Iterator[tuple[Place, Array]]:
        """Yield the blocks that a task adds to the matrix, and add to `errors` in place."""
        for vectors, factors in probes.batches(task):
            factors = np.pad(factors, [(0, vectors.shape[1] - len(factors)), (0, 0), (0, 0)])
            subtracts = factors[:, 0, are_differences[probes.bands_of(task)]].any(axis=1)
            blocks = response.blocks(vectors)
            less = coarse.blocks(vectors * subtracts) if subtracts.any() else {}
            for place, block in less.items():
                blocks.setdefault(place, np.zeros((height, len(factors))))[: len(block)] -= block
            means, into_few = np.zeros((*skies.shape[:2], len(factors))), folding @ factors
            for (row, column), block in blocks.items():
                means[:, NINE.index(row)] += skies[:, NINE.index(column), :height] @ block
                yield (row, column), block @ into_few.reshape(len(factors), -1)
            errors += np.tensordot(means, factors[:, 1:].swapaxes(1, 2), 1)

    def work(task: int) -> Arrays:
        bands = probes.bands_of(task)
        errors = np.zeros((*skies.shape[:2], len(bands), probes.samples))
        matrix = few.piece(task, NINE, height, terms(task, errors))
        return {**matrix, "bands": bands, "errors": np.moveaxis(errors, 2, 0)}

    def combine(pieces: Iterator[Arrays]) -> Rows:
        errors = np.zeros((len(probed), *skies.shape[:2], probes.samples))

        def add_errors(piece: Arrays) -> Arrays:
            np.add.at(errors, np.searchsorted(probed, piece["bands"]), piece["errors"])
            return piece

        matrix = few.joined(map(add_errors, pieces))
        return Rows(matrix, np.moveaxis(errors, 0, 2))

    return Tasks(probes.schedule.tasks, work, combine).in_a_tree(_as_one)


def _as_one(pieces: Sequence[Arrays]) -> Arrays:
    """Join some pieces of `probe_bands` into one."""
    by_band = {name: np.concatenate([p[name] for p in pieces]) for name in ("bands", "errors")}
    return added_columns([restore(SomeColumns, piece).piece() for piece in pieces]) | by_band
