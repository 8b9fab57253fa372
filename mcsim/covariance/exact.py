"""The exact covariance of quadratic estimators on a Gaussian sky.

Each estimator filters the maps into harmonic modes. Let R be the covariance between the modes of
two estimators. R is applied to one unit vector for each mode of the second estimator. By Wick's
theorem (`mcsim.sphere.wick`), the results give the covariance of the band powers.

If `exact_accuracy` is not 0, random probe vectors replace the unit vectors, and most of them go
through coarser grids (`mcsim.covariance.levels`). So the cost is a few harmonic transforms for each
band, instead of a few for each mode.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mcsim import backends
from mcsim.base.arrays import Array
from mcsim.base.cache import SetupCache, step
from mcsim.covariance import fixed_maps, probe_error
from mcsim.covariance.allocation import Rounds
from mcsim.covariance.columns import Columns, Probed, probe
from mcsim.covariance.levels import Chain
from mcsim.covariance.operator import mode_covariance
from mcsim.covariance.pair import ModelCovariance, Pair, QuadraticForm
from mcsim.covariance.probe_error import ProbeError
from mcsim.sphere import pixels
from mcsim.sphere.labels import fields_in
from mcsim.sphere.lattices import LatticeProbes, coupling_by_offset, precisions
from mcsim.sphere.matrix import BlockMatrix

# The limit on `_whitened_excess`, in units of `exact_accuracy`. At an accuracy of 0.01, the error
# of the covariance then adds at most 4% to each band power's contribution to chi².
_MOST_WHITENED_ERROR = 20
_LEAST_EIGENVALUE = 1e-5  # single precision cannot resolve smaller eigenvalues of correlations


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
    chain, known = Chain(mode_covariance(pair), pair.second.binning), pair.first.known_covariance
    if known and pair.second.known_covariance and chain.operator.has_one_filter:
        return ModelCovariance(cache.once(_of_band_powers, pair, known))
    if pair.accuracy:
        return _by_probes(pair, chain, cache)
    rounds = Rounds.by_modes(chain.binning)
    columns = list(_round(pair, chain, rounds, 0, np.zeros((1, 1)), cache))
    return ModelCovariance(cache.once(_matrices, Probed(pair, rounds, columns), 0)[0])


@step("exact covariance", version=1, shapes_samples=False)
def _of_band_powers(pair: Pair, of_spectra: BlockMatrix) -> BlockMatrix:
    return pair.propagate(of_spectra)


def _by_probes(pair: Pair, chain: Chain, cache: SetupCache) -> ModelCovariance:
    """Estimate the exact covariance with random probe vectors, and return it with its error.

    Vectors are added until the second estimator's variances are as accurate as `pair.accuracy`
    requires. The covariance between two estimators then takes the same vectors.
    """
    binning, alone = chain.binning, replace(pair, first=pair.second)
    own = chain if pair.is_same else Chain(mode_covariance(alone), binning)
    coupling, columns = _coupling(pair.second, cache), list[tuple[int, int, Columns]]()
    rounds = Rounds.first(binning, min(chain.levels, own.levels, key=len), precisions(coupling))
    while True:
        columns += _round(alone, own, rounds, len(rounds.groups) - 1, coupling, cache)
        review = cache.once(_review, Probed(alone, rounds, tuple(columns)))
        if not review.groups.any():
            break
        rounds = rounds.followed_by(review.groups)
    if not pair.is_same:
        numbers = range(len(rounds.groups))
        columns = [
            part for n in numbers for part in _round(pair, chain, rounds, n, coupling, cache)
        ]
    probed = Probed(pair, rounds, columns)
    matrix, *samples = cache.once(_matrices, probed, probe_error.sample_count(binning))
    squares = review.squares if pair.is_same else None
    error = ProbeError(
        tuple(samples), binning, rounds.totals[rounds.last, range(len(binning))], squares
    )
    return ModelCovariance(matrix, probe_error=error)


def _coupling(form: QuadraticForm, cache: SetupCache) -> Array:
    """Return how an estimator's first channel couples the modes, by their offset in l and m."""
    name = next(iter(form.filters))
    channel = form.observation.channels[name]
    polarised = any(field.polarised for field in fields_in(form.spectra_read))
    weight = pixels.of_spin(form.weights.get(name, channel.mask), polarised)
    white = channel.noise.within_pixels
    variance = white.variances[polarised] if white else None
    with backends.using(backends.default()):  # so that all back ends choose the same vectors
        return cache.once(coupling_by_offset, channel.grid, form.binning, weight, variance)


def _round(
    pair: Pair, chain: Chain, rounds: Rounds, number: int, coupling: Array, cache: SetupCache
) -> Iterator[tuple[int, int, Columns]]:
    """Probe the terms that count in one round, and yield (round, level, results) for each level."""
    binning, samples = chain.binning, probe_error.sample_count(chain.binning)
    form, precision = pair.first, pair.observation.precision

    def of_level(level: int, probes: LatticeProbes, are_differences: Array) -> Columns:
        columns = cache.gather(probe, chain, level, probes, are_differences, form)
        cache.release()
        return columns

    by_level = {}
    for level, groups in enumerate(rounds.groups[number] * (rounds.weights[number] > 0)):
        if groups.any():
            grid = chain[level].observation.grid
            probes = LatticeProbes(
                binning,
                groups,
                samples,
                grid,
                precision,
                coupling,
                (number, level),
                within_rings=chain[level].stays_batched,
            )
            are_differences = (groups > 0) & (level < rounds.last)
            by_level[level] = partial(of_level, level, probes, are_differences)
    for level, columns in zip(by_level, cache.together(by_level.values()), strict=True):
        yield number, level, columns


@step("exact matrices", version=1, shapes_samples=False)
def _matrices(probed: Probed, samples: int) -> list[BlockMatrix]:
    """Return the band powers' covariance, followed by that many samples of its random error."""
    spectra = probed.pair.first.decoupling.rows, probed.pair.second.decoupling.rows
    return [BlockMatrix.from_dense(probed.matrix(j), *spectra) for j in range(1 + samples)]


@dataclass(frozen=True)
class _Review:
    """The accuracy that the probe vectors have reached, and the vectors that are still needed."""

    squares: Array  # the squared error of each variance, with shape (spectrum, band)
    groups: Array  # of the next round, with shape (level, band); all 0 if the accuracy is met


@step("review of exact probes", version=1, shapes_samples=False)
def _review(probed: Probed) -> _Review:
    """Measure the error of one estimator's covariance, and decide which terms need more vectors."""
    (variances, shares), whitened = probed.errors(), _whitened_excess(probed)
    excess = np.vstack([*(shares.sum(axis=3) / probed.pair.accuracy**2), whitened])
    blamed = np.vstack([*shares.argmax(axis=3), np.indices(whitened.shape)[0]])
    squares = 4 * variances**2 * shares.sum(axis=(2, 3))
    return _Review(squares, probed.rounds.next_groups(excess, blamed))


def _whitened_excess(probed: Probed) -> Array:
    """Return how much the random error of an estimated covariance affects chi², over its limit.

    Let V be the covariance, and E its error. The rows of V^-1/2 E V^-1/2 are computed for each
    channel separately. The result has the shape (band, level), and splits the largest squared norm
    among a band's rows. It is 0 for a band that is within the limit.

    This test is needed because V is nearly singular where a few modes leak into many bands. Even an
    error that is small compared with each sigma can then spoil chi², or make V indefinite.
    """
    rounds, decoupling = probed.rounds, probed.pair.second.decoupling
    bands, limit = decoupling.shape[0], _MOST_WHITENED_ERROR * probed.pair.accuracy
    excess = np.zeros((bands, len(rounds.costs)))
    spectra = tuple(row for row in decoupling.rows if len(set(row.channels)) == 1)
    if not spectra:
        return excess
    channels = np.repeat([spectrum.channels[0] for spectrum in spectra], bands)
    members = [np.flatnonzero(channels == name) for name in np.unique(channels)]

    def blocks(sample: int, kind: int | None = None) -> list[Array]:
        matrix = probed.matrix(sample, spectra, kind).reshape(len(channels), -1)
        return [matrix[np.ix_(rows, rows)] for rows in members]

    roots = list(map(_inverse_root, blocks(0)))

    def norms(wanted: Array, kind: int | None = None) -> Array:
        squares = np.zeros(len(channels))
        for sample in range(1, 1 + probe_error.sample_count(rounds.binning)):
            for rows, root, error in zip(members, roots, blocks(sample, kind), strict=True):
                whitened = root[wanted[rows]] @ error @ root.T / limit
                squares[rows[wanted[rows]]] += np.sum(whitened**2, axis=1)
        return squares.reshape(-1, bands)

    total = norms(np.ones(len(channels), bool))
    worst = (total > 1) & (np.arange(len(total))[:, None] == total.argmax(axis=0))
    for kind in range(len(rounds.costs) if worst.any() else 0):
        excess[range(bands), rounds.level_of(kind)[:bands]] += norms(worst.ravel(), kind).sum(
            axis=0
        )
    return excess


def _inverse_root(covariance: Array) -> Array:
    """Return the matrix that whitens data with this covariance.

    It divides each datum by its sigma, and then applies the inverse square root of the correlation
    matrix. Negative eigenvalues are replaced by their absolute values.
    """
    sigma = np.sqrt(np.abs(covariance.diagonal()))
    scale = np.divide(1, sigma, out=np.zeros(len(sigma)), where=sigma > 0)
    values, vectors = np.linalg.eigh(covariance * np.outer(scale, scale))
    return (vectors / np.sqrt(np.abs(values).clip(_LEAST_EIGENVALUE))) @ vectors.T * scale
