"""The columns of the exact covariance that probe vectors give, and the matrix that they add up to.

An estimator bins its spectra with a matrix P, and then decouples the bands with a matrix K. If V is
the covariance of the spectra, that of the band powers is K1 G K2', where G = P1 V P2'. A probe
vector in one band gives that band's columns of G. Only K1 G is kept, so nothing is held for single
multipoles, or for rows that were not asked for.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mcsim.base.arrays import Array, Arrays
from mcsim.base.cache import Tasks, step
from mcsim.covariance.allocation import Rounds
from mcsim.covariance.levels import Chain
from mcsim.covariance.operator import ModeCovariance
from mcsim.covariance.pair import Pair, QuadraticForm
from mcsim.covariance.probe_error import relative
from mcsim.sphere import wick
from mcsim.sphere.bands import Bands
from mcsim.sphere.lattices import LatticeProbes
from mcsim.sphere.matrix import Spectra
from mcsim.sphere.modes import mode_count


@dataclass(frozen=True)
class Columns:
    """The columns of K1 G that one round's probe vectors give on one level."""

    bands: Array  # the band of each entry of `values`
    samples: Array  # 0 for an estimate, and j > 0 for a part of sample j of the random error
    values: Array  # with shape (entry, column spectrum, row spectrum, row band)


@step("exact columns", version=1, shapes_samples=False)
def probe(
    chain: Chain,
    level: int,
    probes: LatticeProbes,
    are_differences: Array,
    first: QuadraticForm,
) -> Tasks[Columns]:
    """Apply the covariance of the filtered modes on one level to probe vectors, and sum by band.

    In the bands that `are_differences` marks, the results on the next level are subtracted. P1 and
    K1 are those of the estimator `first`.
    """
    rows, decoupling = first.binning, first.band_decoupling

    def entries_of(task: int) -> Iterator[tuple[tuple[int, int], Array]]:
        bands = probes.bands_of(task)
        for modes, factors in probes.batches(task):
            subtracts = factors[:, 0, are_differences[bands]].any(axis=1)
            binned = _binned(chain[level], modes, rows)[..., : len(factors)]
            if subtracts.any():
                binned -= _binned(chain[level + 1], modes, rows)[..., : len(factors)] * subtracts
            decoupled = decoupling.apply(binned.reshape(*binned.shape[:2], -1))
            results = decoupled.reshape(*decoupled.shape[:2], -1, len(factors))
            for sample, band in np.argwhere(factors.any(axis=0)).tolist():
                yield (bands[band], sample), np.moveaxis(results @ factors[:, sample, band], 2, 0)

    def work(task: int) -> Arrays:
        sums: dict[tuple[int, int], Array | float] = defaultdict(float)
        for place, values in entries_of(task):
            sums[place] += values
        return {"places": np.array(list(sums)), "values": np.array(list(sums.values()))}

    def combine(pieces: Iterator[Arrays]) -> Columns:
        probed, width = probes.groups < probes.binning.modes, 1 + probes.samples
        places = np.unique(
            [
                band * width + sample
                for band in np.flatnonzero(probes.groups).tolist()
                for sample in [0, *(probes.samples_of(band) if probed[band] else ())]
            ]
        )
        shape = len(chain.operator.columns), len(decoupling.rows), decoupling.shape[0]
        values = np.zeros((len(places), *shape))
        for piece in pieces:
            for place, part in zip(piece["places"] @ [width, 1], piece["values"], strict=True):
                values[np.searchsorted(places, place)] += part
        return Columns(*np.divmod(places, width), values)

    return Tasks(probes.schedule.tasks, work, combine).in_a_tree(_added)


def _added(pieces: Sequence[Arrays]) -> Arrays:
    """Add up the results of several tasks of `probe`, by their band and sample."""
    sums: dict[tuple[int, ...], Array | float] = defaultdict(float)
    for piece in pieces:
        for place, values in zip(piece["places"].tolist(), piece["values"], strict=True):
            sums[tuple(place)] += values
    return {"places": np.array(list(sums)), "values": np.array(list(sums.values()))}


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
    columns: Sequence[tuple[int, int, Columns]]  # (round, level, its results)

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
        for level, weights, columns in self._weighted():
            wanted = (columns.samples == sample) & (weights > 0)
            if kind is not None:
                wanted &= self.rounds.kinds[level, columns.bands] == kind
            for entry in np.flatnonzero(wanted):
                sums[:, columns.bands[entry]] += weights[entry] * columns.values[entry][:, rows]
        transposed = right.over(spectra or right.rows).apply(sums.reshape(*sums.shape[:2], -1))
        matrix = transposed.reshape(*transposed.shape[:2], *shape).transpose(2, 3, 0, 1)
        if not self.pair.is_same:
            return matrix
        # The entries (i, j) and (j, i) come from the vectors of different bands. Each is weighted
        # by the number of groups in its band, on the coarsest level that holds both bands.
        bands, last = np.arange(shape[1]), self.rounds.last[: shape[1]]
        counts = self.rounds.totals[np.minimum.outer(last, last), bands]
        half = matrix * (counts / (counts + counts.T))[:, None]
        return half + half.transpose(2, 3, 0, 1)

    def errors(self) -> tuple[Array, Array]:
        """Return one estimator's variances, and what each term adds to the squared error of sigma.

        That error is fractional. The shapes are (spectrum, band) and (spectrum, band, level, band
        of the term).
        """
        parts = [self._in_variances(columns) for _, _, columns in self.columns]
        variances = np.zeros(parts[0].shape[1:])
        for part, (_, weights, columns) in zip(parts, self._weighted(), strict=True):
            variances += np.tensordot(weights * (columns.samples == 0), part, 1)
        shares = np.zeros((*variances.shape, *self.rounds.totals.shape))
        for wanted in range(len(self.rounds.groups)):
            squares = np.zeros((*self.rounds.totals.shape, *variances.shape))
            for part, (number, level, columns) in zip(parts, self.columns, strict=True):
                is_error = (columns.samples > 0) & (number == wanted)
                np.add.at(squares[level], columns.bands[is_error], part[is_error] ** 2)
            shares += self.rounds.shares(wanted, relative(squares, variances).transpose(2, 3, 0, 1))
        return variances, shares

    def _in_variances(self, columns: Columns) -> Array:
        """Return each entry's part of the variances, with shape (entry, spectrum, band)."""
        parts = np.zeros((len(columns.bands), *columns.values.shape[2:]))
        for row, column, block in self.pair.second.band_decoupling.numbered():
            parts[:, row] += columns.values[:, column, row] * block.T[columns.bands]
        return parts

    def _weighted(self) -> Iterator[tuple[int, Array, Columns]]:
        """Yield (level, weight of each entry, results) for each level of each round."""
        for number, level, columns in self.columns:
            yield level, self.rounds.weights[number, level, columns.bands], columns
