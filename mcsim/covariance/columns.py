"""The columns of the exact covariance that probe vectors give, and the matrix that they add up to.

An estimator bins its spectra with a matrix P, and then decouples the bands with a matrix K. If V is
the covariance of the spectra, that of the band powers is K1 G K2', where G = P1 V P2'. A probe
vector in one band gives that band's columns of G. Only K1 G is kept, so nothing is held for single
multipoles, or for rows that were not asked for.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mcsim.base.arrays import Array, Arrays
from mcsim.base.cache import Tasks, step
from mcsim.covariance import combs
from mcsim.covariance.allocation import Rounds
from mcsim.covariance.levels import Chain
from mcsim.covariance.operator import ModeCovariance
from mcsim.covariance.pair import Pair, QuadraticForm
from mcsim.covariance.probe_error import relative
from mcsim.covariance.vectors import Slot, Vectors
from mcsim.sphere import wick
from mcsim.sphere.bands import Bands
from mcsim.sphere.matrix import Spectra
from mcsim.sphere.modes import mode_count

_Entry = tuple[Slot, Array, Array]  # as in `Columns`


@dataclass(frozen=True)
class Columns:
    """The columns of K1 G that some probe vectors give, summed in each of their slots."""

    slots: Array  # a `Slot` for each entry, with shape (entry, 4)
    values: Array  # with shape (entry, column spectrum, row spectrum, row band)
    spreads: Array  # G between each spectrum and itself, with shape (entry, spectrum, row band)


@step("exact columns", version=1, shapes_samples=False)
def probe(chain: Chain, level: int, vectors: Vectors, first: QuadraticForm) -> Tasks[Columns]:
    """Apply the covariance of the filtered modes on one level's grid to vectors, and sum by slot.

    P1 and K1 are those of the estimator `first`.
    """
    rows, decoupling, operator = first.binning, first.band_decoupling, chain.operator
    shared = [spectrum for spectrum in operator.columns if spectrum in operator.rows]
    in_rows, in_columns = (
        [spectra.index(spectrum) for spectrum in shared]
        for spectra in (operator.rows, operator.columns)
    )

    def entries_of(task: int) -> Iterator[_Entry]:
        for modes, factors in vectors.batches(task):
            binned = _binned(chain[level], modes, rows)
            for (slot, comb), by_vector in factors.items():
                owned = combs.owners(comb, chain.binning, rows) == slot.band
                part = np.tensordot(binned, by_vector, 1) * owned[:, None]
                yield slot, np.moveaxis(decoupling.apply(part), 2, 0), part[in_rows, :, in_columns]

    def combine(pieces: Iterator[Arrays]) -> Columns:
        numbers = {slot: number for number, slot in enumerate(vectors.slots)}
        shape = len(operator.columns), len(decoupling.rows), decoupling.shape[0]
        values = np.zeros((len(numbers), *shape))
        spreads = np.zeros((len(numbers), len(shared), len(rows)))
        for slot, value, spread in _entries(pieces):
            values[numbers[slot]] += value
            spreads[numbers[slot]] += spread
        return Columns(np.array(list(numbers)), values, spreads)

    tasks = Tasks(vectors.schedule.tasks, lambda task: _piece(entries_of(task)), combine)
    return tasks.in_a_tree(lambda pieces: _piece(_entries(pieces)))


def _piece(entries: Iterable[_Entry]) -> Arrays:
    """Add up the entries that share a slot, and return the sums as the result of a task."""
    values: dict[Slot, Array | float] = defaultdict(float)
    spreads: dict[Slot, Array | float] = defaultdict(float)
    for slot, value, spread in entries:
        values[slot] += value
        spreads[slot] += spread
    return {
        "slots": np.array(list(values)),
        "values": np.array(list(values.values())),
        "spreads": np.array(list(spreads.values())),
    }


def _entries(pieces: Iterable[Arrays]) -> Iterator[_Entry]:
    for piece in pieces:
        slots = map(Slot._make, piece["slots"].tolist())
        yield from zip(slots, piece["values"], piece["spreads"], strict=True)


def _binned(operator: ModeCovariance, modes: Array, rows: Bands) -> Array:
    """Return each vector's part of G, with shape (row spectrum, band, column spectrum, vector)."""
    lmax, width = min(rows.lmax, operator.limits[0]), modes.shape[1]
    binning = rows.matrix[:, : lmax + 1]
    results = np.zeros((len(operator.rows), len(rows), len(operator.columns), width))
    for weight, responses in operator.responses(modes[: mode_count(operator.limits[1])], lmax):
        for column, kept, terms in wick.products(responses, operator.rows, operator.columns):
            sums = binning @ terms[:, : lmax + 1].swapaxes(0, 1).reshape(lmax + 1, -1)
            results[kept, :, column] += weight * sums.reshape(-1, len(kept), width).swapaxes(0, 1)
    return results


@dataclass(frozen=True)
class Probed:
    """The results of all the rounds of probe vectors, for the covariance of two estimators."""

    pair: Pair
    rounds: Rounds
    columns: Sequence[Columns]

    def matrix(
        self, sample: int = 0, spectra: Spectra | None = None, kind: int | None = None
    ) -> Array:
        """Return the band powers' covariance, or with `sample` > 0 that sample of its error.

        The shape is (spectrum, band, spectrum, band). For one estimator, it can be restricted to
        some `spectra`. With a `kind`, only the terms of that kind count (see `Rounds.kinds`).
        """
        left, right = self.pair.first.band_decoupling, self.pair.second.band_decoupling
        rows = [left.rows.index(spectrum) for spectrum in spectra] if spectra else slice(None)
        shape = len(spectra or left.rows), left.shape[0]
        sums = np.zeros((len(right.columns), right.shape[1], *shape))
        for columns in self.columns:
            _, levels, bands, _ = columns.slots.T
            weights = self._weights(columns, sample)
            if kind is not None:
                weights *= self.rounds.kinds[levels, bands] == kind
            for entry in np.flatnonzero(weights):
                sums[:, bands[entry]] += weights[entry] * columns.values[entry][:, rows]
        transposed = right.over(spectra or right.rows).apply(sums.reshape(*sums.shape[:2], -1))
        matrix = transposed.reshape(*transposed.shape[:2], *shape).transpose(2, 3, 0, 1)
        if not self.pair.is_same:
            return matrix
        # The entries (i, j) and (j, i) come from the vectors of different bands. Each is weighted
        # by the number of groups in its band, on the coarsest grid that holds both bands.
        bands, last = np.arange(shape[1]), self.rounds.last.clip(max=self.rounds.grids)[: shape[1]]
        counts = self.rounds.totals[np.minimum.outer(last, last), bands]
        half = matrix * (counts / (counts + counts.T))[:, None]
        return half + half.transpose(2, 3, 0, 1)

    def errors(self) -> tuple[Array, Array]:
        """Return one estimator's variances, and what each term adds to the squared error of sigma.

        That error is fractional. The shapes are (spectrum, band) and (spectrum, band, level, band
        of the term).
        """
        parts = np.concatenate([self._in_variances(columns) for columns in self.columns])
        weights = np.concatenate([self._weights(columns, 0) for columns in self.columns])
        variances = np.tensordot(weights, parts, 1)
        # The two sides of a difference share their slots, and are added before they are squared.
        every = np.concatenate([columns.slots for columns in self.columns])
        slots, where = np.unique(every, axis=0, return_inverse=True)
        errors = _sums(parts, where.ravel(), len(slots))
        (numbers, levels, bands, samples), shape = slots.T, self.rounds.totals.shape
        terms, shares = levels * shape[1] + bands, np.zeros((*variances.shape, *shape))
        for number in range(len(self.rounds.groups)):
            wanted = (samples > 0) & (numbers == number)
            squares = _sums(errors[wanted] ** 2, terms[wanted], shape[0] * shape[1])
            squares = relative(squares.reshape(*shape, *variances.shape), variances)
            shares += self.rounds.shares(number, squares.transpose(2, 3, 0, 1))
        return variances, shares

    def overlaps(self) -> Array:
        """Return |G[j, k] / G[j, j]| for the second estimator's bands, in the worst spectrum.

        The row j is the first estimator's band at the centre of band j. The result is infinite if
        the two estimators have no spectrum in common.
        """
        binning, edges = self.rounds.binning, self.pair.first.binning.edges
        spreads = sum(
            _sums(columns.spreads, columns.slots[:, 2], len(binning), self._weights(columns, 0))
            for columns in self.columns
        )
        rows = np.searchsorted(edges[1:-1], binning.centres, side="right")
        entries = np.abs(spreads)[..., rows].transpose(1, 2, 0)
        own = entries.diagonal(axis1=1, axis2=2)[..., None]
        ratios = np.divide(entries, own, out=np.where(entries > 0, np.inf, 0), where=own > 0)
        return ratios.max(axis=0) if len(ratios) else np.full(ratios.shape[1:], np.inf)

    def _in_variances(self, columns: Columns) -> Array:
        """Return each entry's part of the variances, with shape (entry, spectrum, band)."""
        parts = np.zeros((len(columns.slots), *columns.values.shape[2:]))
        for row, column, block in self.pair.second.band_decoupling.numbered():
            parts[:, row] += columns.values[:, column, row] * block.T[columns.slots[:, 2]]
        return parts

    def _weights(self, columns: Columns, sample: int) -> Array:
        """Return the weight of each entry in the estimate, or in one sample of its error."""
        numbers, levels, bands, samples = columns.slots.T
        return self.rounds.weights[numbers, levels, bands] * (samples == sample)


def _sums(entries: Array, labels: Array, count: int, weights: Array | float = 1.0) -> Array:
    """Return the weighted sum of the `entries` that have each of `count` labels."""
    where = labels, np.arange(len(labels))
    adding = sparse.csr_array((weights * np.ones(len(labels)), where), (count, len(labels)))
    flat = entries.reshape(len(labels), math.prod(entries.shape[1:]))
    return (adding @ flat).reshape(count, *entries.shape[1:])
