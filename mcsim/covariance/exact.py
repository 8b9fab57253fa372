"""The exact covariance of quadratic estimators on a Gaussian sky.

Each estimator filters the maps into harmonic modes. Let R be the covariance between the modes of
two estimators. R is applied to one unit vector for each mode of the second estimator. By Wick's
theorem (`mcsim.sphere.wick`), the results give the covariance V of the modes' power spectra.

If `exact_accuracy` is not 0, random probe vectors replace the unit vectors. An estimator bins its
spectra with a matrix P, and then decouples the bands with a matrix K. The covariance of the band
powers is therefore K1 G K2', where G = P1 V P2'. One random vector estimates a whole column of G.
So the cost is a few harmonic transforms for each band, instead of a few for each mode.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mcsim.base.arrays import Array, Arrays
from mcsim.base.cache import SetupCache, Tasks, step
from mcsim.covariance import fixed_maps, probe_error
from mcsim.covariance.operator import ModeCovariance, mode_covariance
from mcsim.covariance.pair import ModelCovariance, Pair
from mcsim.covariance.probe_error import ProbeError
from mcsim.sphere import wick
from mcsim.sphere.bands import Bands
from mcsim.sphere.matrix import BlockMatrix, from_columns
from mcsim.sphere.probes import Probes, first_groups, more_groups, refine


def covariance(pair: Pair, cache: SetupCache) -> ModelCovariance:
    """Return the exact covariance between the band powers of two estimators.

    It is summed over every harmonic mode, or estimated with random probe vectors if `pair.accuracy`
    is not 0.
    """
    gaussian = _of_gaussian_data(pair, cache)
    if not pair.first.fixed:
        return gaussian
    return replace(gaussian, matrix=gaussian.matrix + fixed_maps.covariance(pair, cache))


def _of_gaussian_data(pair: Pair, cache: SetupCache) -> ModelCovariance:
    """Return the covariance of two estimators' band powers, for data whose mean is zero."""
    operator = mode_covariance(pair)
    if operator.has_one_filter and pair.first.known_covariance and pair.second.known_covariance:
        of_spectra = pair.first.known_covariance
    elif pair.accuracy:
        return _by_probes(pair, cache)
    else:
        of_spectra = cache.gather(_of_spectra, operator)
    return ModelCovariance(cache.once(_of_band_powers, pair, of_spectra))


@step("exact covariance", version=1, shapes_samples=False)
def _of_band_powers(pair: Pair, of_spectra: BlockMatrix) -> BlockMatrix:
    return pair.propagate(of_spectra)


@step("exact model", version=1, shapes_samples=False)
def _of_spectra(operator: ModeCovariance) -> Tasks[BlockMatrix]:
    """Compute the exact covariance of the filtered maps' spectra, before binning and decoupling.

    Estimators with the same filters share the result.
    """
    spectra, symmetric = (operator.rows, operator.columns), operator.is_symmetric
    lmax, probed_lmax = operator.limits
    units = wick.UnitModes(probed_lmax, operator.observation.grid)

    def work(task: int) -> Arrays:
        sums = wick.Sums(*spectra, units, task, lmax)
        for batch in units.batches(task):
            modes = units.modes(batch)
            # A symmetric matrix needs only its entries with l <= l'.
            reach = math.isqrt(len(modes)) - 1 if symmetric else lmax
            for weight, responses in operator.responses(modes, reach):
                sums.add(batch, responses, weight)
        return sums.piece()

    def combine(pieces: Iterator[Arrays]) -> BlockMatrix:
        matrix = from_columns(pieces, probed_lmax + 1)
        return wick.mirrored(matrix) if symmetric else matrix

    return Tasks(units.tasks, work, combine)


# The limit on `_whitened_error`, in units of `exact_accuracy`. At an accuracy of 0.01, the error
# of the covariance then adds at most 4% to each band power's contribution to chi².
_MOST_WHITENED_ERROR = 20
_LEAST_EIGENVALUE = 1e-5  # single precision cannot resolve smaller eigenvalues of correlations


@dataclass(frozen=True)
class _Round:
    """Some columns of the binned spectra's covariance, estimated from one set of random vectors.

    If these columns are not accurate enough, they are estimated again with more vectors.
    """

    bands: Array  # the indices of the bands whose columns were estimated
    # The shape is (column band, 1 + sample, column spectrum, row spectrum, row band). The second
    # axis holds the covariance, and then random realisations of its error.
    sums: Array


def _by_probes(pair: Pair, cache: SetupCache) -> ModelCovariance:
    """Estimate the exact covariance with random probe vectors, and return it with its error.

    Vectors are added until the second estimator's variances are as accurate as `pair.accuracy`
    requires.
    """
    binning, alone = pair.second.binning, replace(pair, first=pair.second)

    def probe(estimators: Pair, groups: Array) -> _Round:
        operator = mode_covariance(estimators)
        return cache.gather(_columns, operator, estimators.first.binning, binning, groups)

    def regroup(rounds: list[_Round], groups: Array) -> Array:
        pending = cache.once(_next_round, alone, rounds, groups)
        cache.release()
        return pending

    groups, rounds = refine(first_groups(binning), partial(probe, alone), regroup)
    if not pair.is_same:
        rounds = [probe(pair, groups)]
    matrix, *samples = cache.once(_probed_band_powers, pair, rounds, groups)
    return ModelCovariance(matrix, probe_error=ProbeError(tuple(samples), binning, groups))


@step("exact probes", version=1, shapes_samples=False)
def _columns(
    operator: ModeCovariance, row_bands: Bands, column_bands: Bands, groups: Array
) -> Tasks[_Round]:
    """Estimate some columns of the binned spectra's covariance, with random probe vectors.

    The harmonic modes of column band b are divided into `groups[b]` groups, and each group gets its
    own vectors. A band with 0 groups is skipped.
    """
    observation, lmax = operator.observation, row_bands.lmax
    samples = probe_error.sample_count(column_bands)
    probes = Probes(column_bands, groups, samples, observation.grid, observation.precision)
    shape = len(operator.columns), len(operator.rows), len(row_bands)

    def results_of(modes: Array, factors: Array) -> Array:
        """Return each random probe vector's contribution to the covariance of the binned spectra.

        `modes` holds the vectors, and `factors` holds a weight for each. A vector belongs to one
        band, and contributes only to that band's columns of the covariance. The result has the
        shape (vector, column spectrum, row spectrum, row band).
        """
        count = len(factors)
        results = np.zeros((count, *shape))
        for weight, responses in operator.responses(modes, lmax):
            for column, rows, terms in wick.products(responses, operator.rows, operator.columns):
                terms = (weight * terms[:, : lmax + 1, :count] * factors).swapaxes(0, 1)
                binned = row_bands.matrix @ terms.reshape(len(terms), -1)
                results[:, column, rows] += binned.reshape(-1, len(rows), count).T
        return results

    def work(task: int) -> Arrays:
        bands = probes.bands_of(task)
        sums = np.zeros((len(bands), 1 + samples, *shape))
        for modes, factors in probes.batches(task):
            results = results_of(modes, factors[:, 0].sum(axis=1))
            for vector, sample, band in np.argwhere(factors):
                sums[band, sample] += np.sign(factors[vector, sample, band]) * results[vector]
        return {"bands": bands, "sums": sums}

    def combine(pieces: Iterator[Arrays]) -> _Round:
        bands = np.unique(probes.bands)
        sums = np.zeros((len(bands), 1 + samples, *shape))
        for piece in pieces:
            sums[np.searchsorted(bands, piece["bands"])] += piece["sums"]
        return _Round(bands, sums)

    return Tasks(probes.schedule.tasks, work, combine)


def _binned(pair: Pair, rounds: Sequence[_Round]) -> Iterator[BlockMatrix]:
    """Yield the covariance of the binned spectra, and then realisations of its random error.

    `rounds` holds successive estimates, made with more and more random vectors. Each band's column
    comes from the last estimate that includes that band.
    """
    rows, columns = pair.first.spectra_read, pair.second.spectra_read
    shape = len(rows), len(pair.first.binning), len(columns), len(pair.second.binning)
    for sample in range(rounds[0].sums.shape[1]):
        dense = np.zeros(shape)
        for probed in rounds:
            dense[..., probed.bands] = probed.sums[:, sample].transpose(2, 3, 1, 0)
        yield BlockMatrix.from_dense(dense, rows, columns)


@step("probe allocation", version=1, shapes_samples=False)
def _next_round(pair: Pair, rounds: Sequence[_Round], groups: Array) -> Array:
    """Decide which bands need more random probe vectors to make the covariance accurate enough.

    A band's modes are divided into groups, and more groups give a smaller error. Returns the new
    number of groups for each band, or 0 for a band that needs no more.
    """
    decoupling, accuracy = pair.first.band_decoupling, pair.accuracy

    def by_probed_band(binned: BlockMatrix) -> Array:
        """Return how much each column of `binned` contributes to each band power's variance.

        `binned` is the covariance of the binned spectra, before decoupling. Columns of the same
        band are summed, so the result has the shape (spectrum, band, band of the column).
        """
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
    binning, measured = pair.second.binning, probe_error.relative(squares, variance)
    pooled = probe_error.pooled(measured, binning, groups)
    # Averaging over nearby bands can raise a band's error. The increase is attributed to that
    # band's own random vectors.
    shares, bands = probe_error.relative(by_column, variance[..., None]), range(variance.shape[1])
    shares[:, bands, bands] += (pooled - measured).clip(0)
    excess = np.zeros(len(groups))
    np.maximum.at(excess, shares.argmax(axis=2), np.sqrt(pooled) / accuracy)
    whitened = _whitened_error(_decoupled(pair, rounds, groups)) / (_MOST_WHITENED_ERROR * accuracy)
    excess[: len(whitened)] = np.maximum(excess[: len(whitened)], whitened)
    return more_groups(binning, groups, excess)


def _whitened_error(matrices: Iterator[BlockMatrix]) -> Array:
    """Return, for each band, how much the random error of an estimated covariance affects chi².

    `matrices` yields the covariance V, and then random realisations E of its error. The rows of
    V^-1/2 E V^-1/2 are computed for each channel separately. The result for a band is the largest
    norm among its rows.

    This test is needed because V is nearly singular where a few modes leak into many bands. Even an
    error that is small compared with each sigma can then spoil chi², or make V indefinite.
    """
    covariance = next(matrices)
    roots = {}
    for channel in dict.fromkeys(spectrum.channels[0] for spectrum in covariance.rows):
        spectra = tuple(row for row in covariance.rows if set(row.channels) == {channel})
        if spectra:
            roots[spectra] = _inverse_root(covariance.over(spectra, spectra).flat())
    squares = {spectra: np.zeros(len(root)) for spectra, root in roots.items()}
    for error in matrices:
        for spectra, root in roots.items():
            squares[spectra] += np.sum(
                (root @ error.over(spectra, spectra).flat() @ root.T) ** 2, axis=1
            )
    by_band = np.concatenate([np.zeros(covariance.shape[0]), *squares.values()])
    return np.sqrt(by_band.reshape(-1, covariance.shape[0]).max(axis=0))


def _inverse_root(covariance: Array) -> Array:
    """Return the matrix that whitens data with this covariance.

    It divides each datum by its sigma, and then applies the inverse square root of the correlation
    matrix. Negative eigenvalues are replaced by their absolute values.
    """
    sigma = np.sqrt(np.abs(covariance.diagonal()))
    scale = np.divide(1, sigma, out=np.zeros(len(sigma)), where=sigma > 0)
    values, vectors = np.linalg.eigh(covariance * np.outer(scale, scale))
    return (vectors / np.sqrt(np.abs(values).clip(_LEAST_EIGENVALUE))) @ vectors.T * scale


@step("probed covariance", version=1, shapes_samples=False)
def _probed_band_powers(pair: Pair, rounds: Sequence[_Round], groups: Array) -> list[BlockMatrix]:
    """Return the band powers' covariance, followed by random realisations of its error.

    The covariance has an error because it is estimated with random probe vectors.
    """
    return list(_decoupled(pair, rounds, groups))


def _decoupled(pair: Pair, rounds: Sequence[_Round], groups: Array) -> Iterator[BlockMatrix]:
    """Yield the band powers' estimated covariance, and then random realisations of its error."""
    left, right = pair.first.band_decoupling, pair.second.band_decoupling.T
    # The entries (i, j) and (j, i) come from the random vectors of different bands. They are
    # averaged, and each is weighted by the number of groups of modes in its band.
    counts = groups[: left.shape[0]].astype(float)
    for binned in _binned(pair, rounds):
        matrix = left @ binned @ right
        if pair.is_same:
            half = matrix.map(lambda block: block * (counts / np.add.outer(counts, counts)))
            matrix = half + half.T
        yield matrix
