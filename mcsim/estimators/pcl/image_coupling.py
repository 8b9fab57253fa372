"""PCL's mode-coupling matrix with CAR's pixel window and Fourier filter, from few probes.

The matrix is M t² + Delta. M is the closed form for the pixel weight alone, t(l) is the rms of the
window and the filter, and Delta is the rest. `mcsim.filters.image_response` measures sums of Delta
over the sky's multipoles, in two ways:

1. For the shape of the windows, it measures the sum over each of a few ranges of multipoles.
2. For their normalisation, it measures the response to the theory's T, E and B. All the multipoles
   share each such probe, so this is the cheap way to make the mean band powers accurate.

Each measured sum is divided among its multipoles in proportion to what they add to the band. Probes
are added until the error of the mean band powers is below `window_accuracy` times their sigma.

With a filter, the response to each sky is a sum over a chain of grids (`mcsim.covariance.levels`).
The term of a level is its own response minus that of the next level, for the same probes. So the
many probes that the low bands need go through coarse grids, and there is no bias.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.cache import SetupCache, step
from mcsim.covariance.levels import Level, levels_for
from mcsim.estimators.calibration import PairPowers
from mcsim.filters.image_response import (
    PLACES,
    Differences,
    ImagePair,
    is_large,
    probe_ranges,
    probe_sky,
    probe_sky_beyond,
)
from mcsim.filters.probed_response import COUPLING_SAMPLES
from mcsim.observation.cost import Size, Work
from mcsim.sphere.bands import Bands
from mcsim.sphere.labels import BB, EE, ET, NINE, NINE_PAIRS, TE, TEB, TT, Spectrum
from mcsim.sphere.matrix import BlockMatrix, SomeColumns, total
from mcsim.sphere.modes import mode_count
from mcsim.sphere.probes import next_odd_prime

_CROWDING = 2.5  # the edges of the ranges rise as this power of their number
_ENOUGH_PAIRS = 24  # of probes, to measure an error; bands are pooled until they have so many
_MOST_GROWTH = 8  # the largest factor by which the number of probes grows in one round
_MARGIN = 1.1  # aim below the allowed error, because a near miss costs another round
_MAIN_SHARE = 0.3  # a measurement is refined if it makes this share of too large a squared error
_POWER = 5 / 3  # a squared error falls about as this power of the number of lattices
_TINY = 1e-30  # the least power of a probe's modes, as a fraction of the largest
_AUTOS = [NINE.index(spectrum) for spectrum in (TT, EE, BB)]
# The theory is probed as three skies, so that none adds noise to the blocks of another. The sky of
# E has the part of T that is correlated with E. These are the sky spectra that each one measures.
_SKIES = (TT,), (EE, TE, ET), (BB,)


@dataclass(frozen=True)
class _SkyRound:
    """One measurement of one level's term in the response to a sky of the theory."""

    sky: int  # the index in `_SKIES`
    level: int  # the index in the chain of grids
    lattices: int
    measured: Differences


@dataclass(frozen=True)
class _Estimate:
    """The closed form of a mode-coupling matrix, and all that was measured to correct it."""

    pair: ImagePair
    closed_form: BlockMatrix  # M, with binned rows
    signal: Array  # the six spectra of the theory sky, with the beam
    lattices: int  # with which the ranges were measured
    by_range: Differences
    levels: Sequence[Level]
    rounds: tuple[_SkyRound, ...] = ()


def measure(
    pair: ImagePair,
    closed_form: BlockMatrix,
    signal: Array,
    powers: Sequence[PairPowers],
    accuracy: float,
    cache: SetupCache,
) -> SomeColumns | None:
    """Return the binned mode-coupling matrix, with samples of its error as further columns.

    The probes have the six spectra `signal`. The mean band powers meet `accuracy` for each pair of
    channels in `powers`. Returns None if that takes more work than sending every mode.
    """

    def by_range(lattices: int) -> Differences:
        return cache.gather(probe_ranges, pair, _amplitudes(signal), _edges(pair), lattices)

    def of_sky(sky: int, level: int, lattices: int) -> Differences:
        amplitudes = _sky_amplitudes(signal)[sky, :, : chain[level].lmax + 1]
        if level + 1 == len(chain):
            return cache.gather(probe_sky, chain[level], amplitudes, lattices)
        return cache.gather(probe_sky_beyond, chain[level], chain[level + 1], amplitudes, lattices)

    levels = levels_for(pair.grid, pair.lmax, pair.rows)
    chain, levels = [pair], levels if pair.is_filtered else levels[:1]
    for coarser in levels[1:]:
        chain.append(chain[-1].on(coarser.grid, coarser.lmax, coarser.last_ell))
    estimate = _Estimate(pair, closed_form, signal, 1, by_range(1), levels)
    while (wanted := cache.once(_more_probes, estimate, powers, accuracy)).any():
        for_ranges, *for_skies = wanted.tolist()
        if 4 * max(for_ranges * len(_edges(pair)), *for_skies) > mode_count(pair.lmax):
            return None
        if for_ranges:
            estimate = replace(estimate, lattices=for_ranges, by_range=by_range(for_ranges))
        for term, lattices in enumerate(for_skies):
            if lattices:
                sky, level = divmod(term, len(chain))
                done = _SkyRound(sky, level, lattices, of_sky(sky, level, lattices))
                estimate = replace(estimate, rounds=(*estimate.rounds, done))
    return cache.once(_as_columns, estimate)


def work(size: Size, accuracy: float, transforms_in_filter: int) -> Work:
    """Estimate the work of `measure`, for a PCL filter that takes so many transforms."""
    is_costly = is_large(size.grid, size.lmax)
    probes = 2.0 * _range_count(size.filtered, is_costly)
    probes += (0.4 if size.filtered else 0.02) * accuracy**-1.5  # fitted to runs on ACT's band
    count = 2 * (1 + transforms_in_filter)  # for a probe and its control
    # The transform of a single map takes as long in either precision.
    transforms = Work(precise_transforms=count) if is_costly else Work(transforms=count)
    return (transforms + Work(image_filters=1 + size.filtered, passes=60 * size.pixels)) * probes


def _range_count(is_filtered: bool, is_costly: bool) -> int:
    """Return the number of ranges into which the sky's multipoles are divided."""
    if is_filtered:
        return 24
    return 3 if is_costly else 8


def _edges(pair: ImagePair) -> Array:
    """Return the edges of the ranges into which the sky's multipoles from 2 up are divided."""
    count = _range_count(pair.is_filtered, is_large(pair.grid, pair.lmax))
    steps = np.linspace(0, 1, count + 1) ** _CROWDING
    return np.unique(np.rint(2 + (pair.lmax - 1) * steps).astype(int))


def _amplitudes(signal: Array) -> Array:
    """Return the size of a probe's modes of T and of polarisation, with shape (2, l)."""
    tt, ee, bb = signal[TEB.rows([TT, EE, BB])]
    return np.sqrt([row.clip(_TINY * row.max()) if row.any() else row + 1 for row in (tt, ee + bb)])


def _sky_amplitudes(signal: Array) -> Array:
    """Return the size of the modes of each of `_SKIES`, with shape (sky, field, l)."""
    (t, e, b), zero = np.sqrt(signal[TEB.rows([TT, EE, BB])].clip(0)), 0 * signal[0]
    return np.array([[t, zero, zero], [_ratio(signal[TEB.row(*TE)], e), e, zero], [zero, zero, b]])


def _by_ranges(estimate: _Estimate) -> list[BlockMatrix]:
    """Return Delta from the ranges alone, followed by samples of its error."""
    blocks, edges = estimate.closed_form.blocks, _edges(estimate.pair)
    amplitudes, measured = _amplitudes(estimate.signal), estimate.by_range
    range_of = (np.searchsorted(edges, range(edges[-1]), "right") - 1).clip(0)
    sums = np.concatenate([measured.mean[..., None], measured.samples], axis=3)
    matrices: list[dict] = [{} for _ in range(1 + COUPLING_SAMPLES)]
    for (row, column), by_range in zip(PLACES, sums, strict=True):
        if row in estimate.closed_form.rows:
            kernel = np.abs(blocks[row, row]) + np.abs(blocks.get((row, column), 0))
            kernel += 1e-12 * kernel.max()  # a whole sphere has no coupling
            kernel[:, : edges[0]] = 0
            power = amplitudes[[int(field.polarised) for field in column]].prod(axis=0)
            kernel /= np.add.reduceat(kernel * power, edges[:-1], axis=1)[:, range_of]
            for number, matrix in enumerate(matrices):
                matrix[row, column] = kernel * by_range[:, range_of, number]
    return [BlockMatrix(NINE, NINE, estimate.closed_form.shape, matrix) for matrix in matrices]


def _of_sky(estimate: _Estimate, sky: int, level: int) -> tuple[Array, Array]:
    """Return one level's term of Delta times one sky, over its rounds, and samples of the error."""
    rounds = [done for done in estimate.rounds if (done.sky, done.level) == (sky, level)]
    weights = np.array([done.lattices**2 for done in rounds], float)
    weights /= weights.sum()
    mean = np.tensordot(weights, [done.measured.mean[:, :, 0] for done in rounds], 1)
    variance = np.tensordot(weights**2, [done.measured.variance[:, :, 0] for done in rounds], 1)
    samples = np.tensordot(weights, [done.measured.samples[:, :, 0] for done in rounds], 1)
    # The variance is known from all the lattices, and so better than the few samples tell.
    scales = np.sqrt(_ratio(variance, np.sum(samples**2, axis=2)))
    beyond = [(0, 0), (0, len(estimate.pair.rows) - mean.shape[1])]  # the bands of finer levels
    return np.pad(mean, beyond), np.pad(np.moveaxis(samples, 2, 0) * scales, [(0, 0), *beyond])


@dataclass(frozen=True)
class _Corrected:
    """A mode-coupling matrix, and samples of each part of its error."""

    matrix: BlockMatrix
    shape_errors: list[BlockMatrix]  # what only more probes of the ranges can reduce
    # What more probes can reduce, for each of `_SKIES` and then for each level.
    sky_errors: list[list[BlockMatrix]]


def _corrected(estimate: _Estimate) -> _Corrected:
    """Add Delta to the closed form, and normalise the sum on each sky that has been measured."""
    delta, *errors = _by_ranges(estimate)
    gains = np.tile(estimate.pair.gains.prod(axis=0), (len(NINE), 1))
    matrix = estimate.closed_form.over(NINE, NINE).scale_columns(gains) + delta
    theory = TEB.nine(estimate.signal, "", "")
    theory[:, :2] = 0
    autos = np.sqrt(theory[_AUTOS].clip(0))
    correlations = _ratio(theory, np.array([autos[a] * autos[b] for a, b in NINE_PAIRS]))
    sky_errors, levels = [], range(len(estimate.levels))
    for sky, columns in enumerate(_SKIES):
        own = [_part(error, columns) for error in errors]
        if not any(done.sky == sky for done in estimate.rounds):
            errors = [_part(error, set(NINE) - set(columns)) for error in errors]
            sky_errors += [[part * (level == 0) for part in own] for level in levels]
            continue
        # Adding x times a row of `spread` raises that band of the theory's pseudo-spectrum by x. It
        # is the least such change, if each entry's variance follows what it adds to the band.
        sizes = total(part.map(np.abs) for part in (_part(matrix, columns), *own))
        spread = sizes.scale_columns(correlations)
        spread = _scale_rows(spread, _ratio(1, spread.apply(theory)))
        means, by_level = zip(*(_of_sky(estimate, sky, level) for level in levels), strict=True)
        matrix += _scale_rows(spread, sum(means) - _part(delta, columns).apply(theory))
        errors = [
            error + _scale_rows(spread, -part.apply(theory))
            for error, part in zip(errors, own, strict=True)
        ]
        sky_errors += [[_scale_rows(spread, sample) for sample in samples] for samples in by_level]
    return _Corrected(matrix, errors, sky_errors)


@step("windows through the pixels", version=1)
def _as_columns(estimate: _Estimate) -> SomeColumns:
    """Return the mode-coupling matrix and the samples of its error, side by side."""
    corrected = _corrected(estimate)
    errors = map(total, zip(corrected.shape_errors, *corrected.sky_errors, strict=True))
    parts, (height, width) = [corrected.matrix, *errors], corrected.matrix.shape
    blocks = {place: np.hstack([part.blocks[place] for part in parts]) for place in parts[0].blocks}
    matrix = BlockMatrix(NINE, NINE, (height, width * len(parts)), blocks)
    return SomeColumns(np.arange(width), matrix)


@step("allocation of probes through the pixels", version=1)
def _more_probes(estimate: _Estimate, powers: Sequence[PairPowers], accuracy: float) -> Array:
    """Return the lattices to measure next: for the ranges, and then for each term of each sky.

    The number is 0 for a measurement that is accurate enough.
    """
    corrected, bands = _corrected(estimate), estimate.pair.rows
    scatter = _relative_scatter(estimate, corrected.matrix)
    parts, levels = [corrected.shape_errors, *corrected.sky_errors], len(estimate.levels)
    latest = [estimate.lattices] + [0] * len(corrected.sky_errors)
    for done in estimate.rounds:
        latest[1 + done.sky * levels + done.level] = done.lattices
    excess = np.zeros(len(parts))
    for pair in powers:
        allowed = accuracy**2 * _variances(corrected.matrix, pair, bands, scatter)
        squares = np.zeros((len(parts), *allowed.shape))
        for row, errors, lattices in zip(squares, parts, latest, strict=True):
            square = sum(error.apply(pair.signal) ** 2 for error in errors)
            row[...] = _pooled(_ratio(square, allowed), bands, lattices or estimate.lattices)
        blamed = _excess_of_parts(squares, np.array(latest[1:]), estimate.levels)
        excess = np.maximum(excess, blamed.max(axis=(1, 2)))
    is_wanted = excess > 1
    if estimate.pair.is_filtered and not estimate.rounds:
        # What a filter changes varies too quickly with l for the ranges alone to be free of bias.
        is_wanted[1:] = _sky_amplitudes(estimate.signal).any(axis=(1, 2)).repeat(levels)
    is_wanted[0] &= not is_wanted[1:].any()
    firsts = [0] + [
        3 if is_large(level.grid, level.lmax) else 7 for level in estimate.levels
    ] * len(_SKIES)
    more = [
        next_odd_prime(math.ceil(lattices * growth)) if lattices else first
        for lattices, growth, first in zip(latest, _growth(excess), firsts, strict=True)
    ]
    return is_wanted * np.array(more)


def _excess_of_parts(squares: Array, lattices: Array, levels: Sequence[Level]) -> Array:
    """Return the factor by which each part of each error must fall, or 0 if it need not.

    `squares` holds the squared errors over their limits, for the ranges and then for each term of
    each sky. The terms of a sky share its error so that they take the least time.
    """
    whole, terms = squares.sum(axis=0), squares[1:].reshape(len(_SKIES), -1, *squares.shape[1:])
    spent = lattices.reshape(len(_SKIES), -1).clip(1) * [level.cost for level in levels]
    fair = (terms * spent[..., None, None] ** _POWER) ** (1 / (_POWER + 1))
    skies, all_fair = (values.sum(axis=1, keepdims=True) for values in (terms, fair))
    over = _ratio(_ratio(terms, skies), _ratio(fair, all_fair)) * (skies >= _MAIN_SHARE * whole)
    of_ranges = squares[:1] >= _MAIN_SHARE * whole
    return np.sqrt(whole * (whole > 1) * np.concatenate([of_ranges, *over]))


def _growth(excess: Array) -> Array:
    """Return the factor on the number of probes that divides their error by `excess`."""
    # The error mostly falls as 1 / lattices. If it falls more slowly, another round follows.
    return np.minimum((_MARGIN * excess) ** 1.2, _MOST_GROWTH)


def _relative_scatter(estimate: _Estimate, matrix: BlockMatrix) -> Array:
    """Return the variance over the squared mean of the signal's TT, EE and BB, as (field, band)."""
    own = [PLACES.index(place) for place in [(TT, TT), (EE, EE), (BB, EE)]]
    scatter = estimate.by_range.scatter[own].sum(axis=2)
    for done in sorted(estimate.rounds, key=lambda done: done.level):  # the coarsest knows best
        fields = [[0], [1, 2], []][done.sky]  # BB is as E leaks into it
        measured = done.measured.scatter[_AUTOS, :, 0]
        scatter[fields, : measured.shape[1]] = measured[fields]
    return _ratio(scatter, matrix.apply(TEB.nine(estimate.signal, "", ""))[_AUTOS] ** 2)


def _variances(matrix: BlockMatrix, pair: PairPowers, bands: Bands, scatter: Array) -> Array:
    """Return about the variance of the nine binned pseudo-spectra, with shape (spectrum, band).

    It is Knox's formula, unless the probes scatter more. They do where a sharp edge leaks a few
    large modes into a band.
    """
    first, second = (matrix.apply(power)[_AUTOS] for power in pair.powers)
    modes = (bands.modes * pair.sky_fraction).clip(1)
    leaked = scatter / 2 * matrix.apply(pair.signal)[_AUTOS] ** 2
    first, second = (np.sqrt(np.maximum(power**2 / modes, leaked)) for power in (first, second))
    return np.array([(1 + (a == b)) * first[TEB.index(a)] * second[TEB.index(b)] for a, b in NINE])


def _pooled(squares: Array, bands: Bands, pairs: int) -> Array:
    """Average squared errors, each from so many `pairs` of probes, over bands at similar l."""
    centres, number, reach = bands.centres, np.arange(len(bands)), _ENOUGH_PAIRS // (2 * pairs)
    low = np.maximum(number - reach, np.searchsorted(centres, centres / 1.3))
    high = np.minimum(number + reach + 1, np.searchsorted(centres, centres * 1.3))
    return np.transpose([squares[:, a:b].mean(axis=1) for a, b in zip(low, high, strict=True)])


def _part(matrix: BlockMatrix, columns: Collection[Spectrum]) -> BlockMatrix:
    """Return the matrix with zeros in the blocks of all the sky's spectra but `columns`."""
    blocks = {place: block for place, block in matrix.blocks.items() if place[1] in columns}
    return replace(matrix, blocks=blocks)


def _scale_rows(matrix: BlockMatrix, factors: Array) -> BlockMatrix:
    """Multiply each row by its own factor. `factors` has the shape (row spectrum, row)."""
    return matrix.T.scale_columns(factors).T


def _ratio(above: Array | float, below: Array) -> Array:
    """Return `above` / `below`, with 0 where `below` is not positive."""
    return np.divide(above, below, out=np.zeros(np.broadcast(above, below).shape), where=below > 0)
