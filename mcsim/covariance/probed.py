"""The exact covariance from random probes, with the error that they leave.

An estimator bins before it decouples, D = K W, so its covariance is K1 G K2', where G = W1 V W2' is
that of the binned spectra. One probe gives a whole column of G, so a band costs a few transforms
and not a few for each of its modes.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mcsim.base.arrays import Array, Arrays
from mcsim.base.cache import SetupCache, Tasks, step
from mcsim.base.fingerprint import fingerprint
from mcsim.covariance import allocation, probe_error
from mcsim.covariance.operator import ModeCovariance
from mcsim.covariance.pair import ModelCovariance, Pair
from mcsim.covariance.probe_error import ProbeError
from mcsim.sphere import wick
from mcsim.sphere.binning import Binning
from mcsim.sphere.matrix import BlockMatrix, Spectra
from mcsim.sphere.probes import ByBand, ByMultipole, Probe, Probes

# In units of `exact_accuracy`. At 0.01, the probes then add at most 4% to a band power's chi².
_MOST_WHITENED_ERROR = 20
_LEAST_EIGENVALUE = 1e-5  # of the correlations; single precision blurs any smaller ones


@dataclass(frozen=True)
class _Wanted:
    """The part of G that two estimators read."""

    operator: ModeCovariance
    binning: Binning  # W1
    upper: bool  # whether it is found as U + U', where U has the entries of V with l <= l'

    @classmethod
    def of(cls, pair: Pair) -> "_Wanted":
        first, second, operator = pair.first, pair.second, ModeCovariance.of(pair)
        same = operator.has_one_filter and fingerprint(first.binning) == fingerprint(second.binning)
        if upper := same and bool(pair.probing.per_multipole):
            read = {*operator.rows, *operator.columns}
            both = tuple(one for one in pair.observation.fields.spectra if one in read)
            operator = replace(operator, rows=both, columns=both)
        return cls(operator, first.binning, upper)

    @property
    def rows(self) -> Spectra:
        return self.operator.rows

    @property
    def columns(self) -> Spectra:
        return self.operator.columns


def covariance(pair: Pair, cache: SetupCache) -> ModelCovariance:
    binning, wanted = pair.second.binning, _Wanted.of(pair)
    if count := pair.probing.per_multipole:
        probes = ByMultipole(binning, count)
        groups, rounds = probes.groups, [cache.gather(_columns, wanted, probes)]
    else:
        groups, rounds = _refined(replace(pair, first=pair.second), cache)
        if not pair.is_same:
            rounds = [cache.gather(_columns, wanted, ByBand(binning, groups))]
    found = cache.once(_of_band_powers, pair, rounds, groups)
    matrix, *samples = (
        BlockMatrix.unpack(found, f"{j} ") for j in range(1 + probe_error.sample_count(binning))
    )
    return ModelCovariance(matrix, probe_error=ProbeError(tuple(samples), binning, groups))


def _refined(pair: Pair, cache: SetupCache) -> tuple[Array, list[Arrays]]:
    """Probe one estimator's bands, and again with more groups wherever the error is too large."""
    binning, wanted, rounds = pair.second.binning, _Wanted.of(pair), []
    groups = again = allocation.first_groups(binning)
    while again.any():
        groups = np.maximum(groups, again)
        rounds.append(cache.gather(_columns, wanted, ByBand(binning, again)))
        again = cache.once(_next_round, pair, rounds, groups)["groups"]
        cache.release()
    return groups, rounds


@step("exact probes", version=1, shapes_samples=False)
def _columns(wanted: _Wanted, probes: Probes) -> Tasks[Arrays]:
    """The columns of G of the "bands" that have probes, as "sums" (band, 1 + sample, cd, ab, band).

    The first along the second axis is G itself, and the rest are the samples of its error.
    """
    schedule = wick.Schedule(
        len(probes.bands), wanted.operator.observation.nside, probes.binning.lmax
    )
    samples = probe_error.sample_count(probes.binning)
    shape = 1 + samples, len(wanted.columns), len(wanted.rows), len(wanted.binning)

    def work(task: int) -> Arrays:
        batches = list(schedule.batches(task))
        bands = np.unique(probes.bands[batches[0].start : batches[-1].stop])
        sums = np.zeros((len(bands), *shape))
        for batch in batches:
            vectors = [probes[number] for number in batch]
            results = _results(wanted, vectors, schedule)
            for band, vector, result in zip(probes.bands[batch], vectors, results, strict=True):
                column = sums[np.searchsorted(bands, band)]
                column[0] += result
                for sample, factor in enumerate(vector.contrasts, vector.first_sample):
                    column[1 + sample % samples] += factor * result
        return {"bands": bands, "sums": sums}

    def combine(pieces: Iterator[Arrays]) -> Arrays:
        bands = np.unique(probes.bands)
        sums = np.zeros((len(bands), *shape))
        for piece in pieces:
            sums[np.searchsorted(bands, piece["bands"])] += piece["sums"]
        return {"bands": bands, "sums": sums}

    return Tasks(schedule.tasks, work, combine)


def _results(wanted: _Wanted, vectors: Sequence[Probe], schedule: wick.Schedule) -> Array:
    """What each probe of a batch adds to its band's column of G, as (probe, cd, ab, band)."""
    count, lmax = len(vectors), wanted.binning.lmax
    ell = np.sqrt([vector.rows.max() for vector in vectors]).astype(int)
    modes = schedule.empty(int(ell.max()), wanted.operator.observation.precision)
    for place, vector in enumerate(vectors):
        modes[vector.rows, place] = vector.values
    reach = math.isqrt(len(modes)) - 1 if wanted.upper else lmax
    factors = np.outer(np.ones(lmax + 1), [one.weight for one in vectors])
    if wanted.upper:
        factors *= np.heaviside(ell - np.arange(lmax + 1)[:, None], 0.5)
    found = np.zeros((count, len(wanted.columns), len(wanted.rows), len(wanted.binning)))
    for weight, responses in wanted.operator.responses(modes, reach):
        for column, rows, terms in wick.products(responses, wanted.rows, wanted.columns):
            terms = (weight * terms[:, : lmax + 1, :count] * factors[: terms.shape[1]]).swapaxes(
                0, 1
            )
            binned = wanted.binning.matrix[:, : len(terms)] @ terms.reshape(len(terms), -1)
            found[:, column, rows] += binned.reshape(-1, len(rows), count).T
    return found


def _binned(pair: Pair, rounds: Sequence[Arrays]) -> Iterator[BlockMatrix]:
    """G and then each sample of its error, with each column from the last round that has it."""
    wanted = _Wanted.of(pair)
    shape = len(wanted.rows), len(wanted.binning), len(wanted.columns), len(pair.second.binning)
    for j in range(rounds[0]["sums"].shape[1]):
        dense = np.zeros(shape)
        for found in rounds:
            dense[..., found["bands"]] = found["sums"][:, j].transpose(2, 3, 1, 0)
        matrix = BlockMatrix.from_dense(dense, wanted.rows, wanted.columns)
        yield matrix + matrix.T if wanted.upper else matrix


@step("probe allocation", version=1, shapes_samples=False)
def _next_round(pair: Pair, rounds: Sequence[Arrays], groups: Array) -> Arrays:
    """The "groups" of the bands that must be probed again, and 0 for the others."""
    decoupling, accuracy = pair.first.band_decoupling, pair.probing.accuracy
    assert accuracy is not None

    def by_probed_band(binned: BlockMatrix) -> Array:
        """What each column of G adds to each variance, as (spectrum, band, column)."""
        left, terms = decoupling @ binned, np.zeros((len(decoupling.rows), *decoupling.shape))
        for place, (row, _, block) in zip(decoupling.blocks, decoupling.numbered(), strict=True):
            terms[row] += block * left.blocks.get(place, 0)
        return terms

    terms = map(by_probed_band, _binned(pair, rounds))
    variance = next(terms).sum(axis=2)
    squares, by_column = np.zeros_like(variance), np.zeros((*variance.shape, len(groups)))
    for sample in terms:
        squares += sample.sum(axis=2) ** 2
        by_column += sample**2
    binning, own = pair.second.binning, probe_error.relative(squares, variance)
    pooled = probe_error.pooled(own, binning, groups)
    # What pooling adds to a band's error is laid to its own probes.
    shares, bands = probe_error.relative(by_column, variance[..., None]), range(variance.shape[1])
    shares[:, bands, bands] += (pooled - own).clip(0)
    excess = np.zeros(len(groups))
    np.maximum.at(excess, shares.argmax(axis=2), np.sqrt(pooled) / accuracy)
    whitened = _whitened_error(_carried(pair, rounds, groups)) / (_MOST_WHITENED_ERROR * accuracy)
    excess[: len(whitened)] = np.maximum(excess[: len(whitened)], whitened)
    return {"groups": allocation.more_groups(binning, groups, excess)}


def _whitened_error(matrices: Iterator[BlockMatrix]) -> Array:
    """Return the largest norm of a row of V^-1/2 E V^-1/2 in each band, for V and its errors E.

    Where a few modes leak into many bands, V is nearly singular. An error that is small beside each
    sigma can then spoil chi², or make V indefinite. Each channel's own spectra are judged apart.
    """
    covariance = next(matrices)
    roots = {}
    for channel in dict.fromkeys(spectrum.channels[0] for spectrum in covariance.rows):
        if own := tuple(s for s in covariance.rows if set(s.channels) == {channel}):
            roots[own] = _inverse_root(_square(covariance, own))
    squares = {own: np.zeros(len(root)) for own, root in roots.items()}
    for error in matrices:
        for own, root in roots.items():
            squares[own] += np.sum((root @ _square(error, own) @ root.T) ** 2, axis=1)
    by_band = np.concatenate([np.zeros(covariance.shape[0]), *squares.values()])
    return np.sqrt(by_band.reshape(-1, covariance.shape[0]).max(axis=0))


def _square(matrix: BlockMatrix, spectra: Spectra) -> Array:
    return matrix.over(spectra, spectra).dense().reshape(len(spectra) * matrix.shape[0], -1)


def _inverse_root(covariance: Array) -> Array:
    """Return R^-1/2 / sigma for the correlations R, whose eigenvalues are taken without sign."""
    sigma = np.sqrt(np.abs(covariance.diagonal()))
    scale = np.divide(1, sigma, out=np.zeros(len(sigma)), where=sigma > 0)
    values, vectors = np.linalg.eigh(covariance * np.outer(scale, scale))
    return (vectors / np.sqrt(np.abs(values).clip(_LEAST_EIGENVALUE))) @ vectors.T * scale


@step("probed covariance", version=1, shapes_samples=False)
def _of_band_powers(pair: Pair, rounds: Sequence[Arrays], groups: Array) -> Arrays:
    """K1 G K2' and the samples of its error, packed by their numbers."""
    packed: Arrays = {}
    for j, matrix in enumerate(_carried(pair, rounds, groups)):
        packed |= matrix.pack(f"{j} ")
    return packed


def _carried(pair: Pair, rounds: Sequence[Arrays], groups: Array) -> Iterator[BlockMatrix]:
    """Yield K1 G K2', and then each sample of its error."""
    left, right = pair.first.band_decoupling, pair.second.band_decoupling.T
    # An entry and its transpose come from the probes of different bands. The finer count for more.
    own = groups[: left.shape[0]].astype(float)
    for binned in _binned(pair, rounds):
        matrix = left @ binned @ right
        if pair.is_same:
            half = matrix.map(lambda block: block * (own / np.add.outer(own, own)))
            matrix = half + half.T
        yield matrix
