"""The exact covariance of quadratic estimators on a Gaussian sky.

Each estimator filters the maps into harmonic modes. Let R be the covariance between the modes of
two estimators. R is applied to one unit vector for each mode of the second estimator. By Wick's
theorem (`mcsim.sphere.wick`), the results give the covariance of the band powers.

If `exact_accuracy` is not 0, random probe vectors replace the unit vectors, and most of them go
through coarser grids (`mcsim.covariance.levels`) or serve several bands (`mcsim.covariance.combs`).
So the cost is a few harmonic transforms for each band, instead of a few for each mode.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mcsim import backends
from mcsim.base.arrays import Array
from mcsim.base.cache import SetupCache, step
from mcsim.covariance import combs, fixed_maps, probe_error
from mcsim.covariance.allocation import Rounds
from mcsim.covariance.columns import Columns, Probed, probe
from mcsim.covariance.levels import Chain
from mcsim.covariance.operator import mode_covariance
from mcsim.covariance.pair import ModelCovariance, Pair, QuadraticForm
from mcsim.covariance.probe_error import ProbeError
from mcsim.covariance.vectors import Vectors
from mcsim.sphere import pixels
from mcsim.sphere.labels import fields_in
from mcsim.sphere.lattices import coupling_by_offset, precisions
from mcsim.sphere.matrix import BlockMatrix
from mcsim.sphere.probes import signs

# The limit on `_whitened_excess`, in units of `exact_accuracy`. At an accuracy of 0.01, the error
# of the covariance then adds at most 4% to each band power's contribution to chi².
_MOST_WHITENED_ERROR = 20
_LEAST_EIGENVALUE = 1e-5  # single precision cannot resolve smaller eigenvalues of correlations
_DIRECTIONS = 128  # so many random projections give the norm of a long row to 6%
_SLACK = 4  # two estimators keep a comb up to this many times the overlap at which it was chosen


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
    probed = _probed(pair, chain, Rounds.by_modes(chain.binning), np.zeros((1, 1)), cache)
    return ModelCovariance(cache.once(_matrices, probed, 0)[0])


@step("exact covariance", version=1, shapes_samples=False)
def _of_band_powers(pair: Pair, of_spectra: BlockMatrix) -> BlockMatrix:
    return pair.propagate(of_spectra)


def _by_probes(pair: Pair, chain: Chain, cache: SetupCache) -> ModelCovariance:
    """Estimate the exact covariance with random probe vectors, and return it with its error.

    Vectors are added until the second estimator's variances are as accurate as `pair.accuracy`
    requires. The covariance between two estimators then takes the same vectors, so that the errors
    largely cancel where a hybrid subtracts similar estimators.
    """
    binning, alone = chain.binning, replace(pair, first=pair.second)
    own = chain if pair.is_same else Chain(mode_covariance(alone), binning)
    coupling = _coupling(pair.second, cache)
    start = Rounds.first(binning, min(chain.levels, own.levels, key=len), precisions(coupling))
    rounds, probed = start, _probed(alone, own, start, coupling, cache)
    while (review := cache.once(_review, probed)).groups.any():
        rounds = rounds.followed_by(review.groups)
        if review.combs is not None:
            rounds = rounds.with_combs(review.combs)
        probed = _probed(alone, own, rounds, coupling, cache, probed)
    if not pair.is_same:
        probed = _probed(pair, chain, start, coupling, cache)
        rounds = replace(rounds, combs=cache.once(_combs_that_suit, probed, rounds))
        probed = _probed(pair, chain, rounds, coupling, cache, probed)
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


def _probed(
    pair: Pair,
    chain: Chain,
    rounds: Rounds,
    coupling: Array,
    cache: SetupCache,
    earlier: Probed | None = None,
) -> Probed:
    """Apply the covariance of the modes to all the vectors of `rounds` that `earlier` lacks."""
    done, columns = (earlier.rounds.series, earlier.columns) if earlier else ({}, [])
    missing = {series: bands for series, bands in rounds.series.items() if series not in done}

    def on_grid(level: int) -> Columns:
        vectors = Vectors(
            {series: bands for series, bands in missing.items() if series.grid == level},
            chain.binning,
            coupling,
            chain[level].observation.grid,
            pair.observation.precision,
            chain[level].stays_batched,
        )
        results = cache.gather(probe, chain, level, vectors, pair.first)
        cache.release()
        return results

    jobs = [partial(on_grid, level) for level in sorted({series.grid for series in missing})]
    return Probed(pair, rounds, [*columns, *cache.together(jobs)])


@step("combs of two estimators", version=1, shapes_samples=False)
def _combs_that_suit(probed: Probed, rounds: Rounds) -> Array:
    """Return the second estimator's combs, less those whose bands the first estimator couples."""
    return combs.kept(rounds.combs, probed.overlaps(), _SLACK * rounds.tolerated_overlaps)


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
    combs: Array | None  # the label of each band's comb, which only the first review chooses


@step("review of exact probes", version=1, shapes_samples=False)
def _review(probed: Probed) -> _Review:
    """Measure the error of one estimator's covariance, and decide which terms need more vectors."""
    (variances, shares), whitened = probed.errors(), _whitened_excess(probed)
    excess = np.vstack([*(shares.sum(axis=3) / probed.pair.accuracy**2), whitened])
    blamed = np.vstack([*shares.argmax(axis=3), np.indices(whitened.shape)[0]])
    squares = 4 * variances**2 * shares.sum(axis=(2, 3))
    rounds, labels = probed.rounds, None
    groups = rounds.next_groups(excess, blamed)
    if len(rounds.groups) == 1:
        tolerated = rounds.followed_by(groups).tolerated_overlaps
        labels = combs.chosen(probed.overlaps(), tolerated, rounds.grids)
    return _Review(squares, groups, labels)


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
    sketches = [root.T @ _directions(len(root)) / limit for root in roots]

    def norms(kind: int | None = None) -> Array:
        squares = np.zeros(len(channels))
        for sample in range(1, 1 + probe_error.sample_count(rounds.binning)):
            for rows, root, error, sketch in zip(
                members, roots, blocks(sample, kind), sketches, strict=True
            ):
                squares[rows] += np.sum((root @ (error @ sketch)) ** 2, axis=1)
        return squares.reshape(-1, bands)

    total = norms()
    worst = (total > 1) & (np.arange(len(total))[:, None] == total.argmax(axis=0))
    for kind in np.unique(rounds.kinds).tolist() if worst.any() else []:
        excess[range(bands), rounds.level_of(kind)[:bands]] += np.sum(norms(kind) * worst, axis=0)
    return excess


def _directions(size: int) -> Array:
    """Return a matrix Z with few columns, such that x Z has about the norm of any row x."""
    if size <= _DIRECTIONS:
        return np.eye(size)
    return signs([size], size * _DIRECTIONS).reshape(size, -1) / np.sqrt(_DIRECTIONS)


def _inverse_root(covariance: Array) -> Array:
    """Return the matrix that whitens data with this covariance.

    It divides each datum by its sigma, and then applies the inverse square root of the correlation
    matrix. Negative eigenvalues are replaced by their absolute values.
    """
    sigma = np.sqrt(np.abs(covariance.diagonal()))
    scale = np.divide(1, sigma, out=np.zeros(len(sigma)), where=sigma > 0)
    values, vectors = np.linalg.eigh(covariance * np.outer(scale, scale))
    return (vectors / np.sqrt(np.abs(values).clip(_LEAST_EIGENVALUE))) @ vectors.T * scale
