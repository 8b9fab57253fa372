"""PCL's windows and noise bias through a map-maker's filter, probed band by band on coarser grids.

`mcsim.filters.band_response` gives the result f(z) of a probe vector z. With g(z) the same on a
grid that is twice as coarse,

    mean of f = (mean of g, over many vectors) + (mean of f - g, over a few).

The grids and the sharing of the vectors among them are those of the exact covariance
(`mcsim.covariance.levels` and `mcsim.covariance.allocation`). A filter that has no coarse form is
probed on its own grid alone. Vectors are added until the error of each mean band power, from all
the terms together, is below `window_accuracy` times its sigma.

A resumed campaign must get the same vectors. So a change in the levels, the allocation or the
lattices needs a higher version of the steps here.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from mcsim import backends
from mcsim.base.arrays import Array
from mcsim.base.cache import SetupCache, step
from mcsim.covariance.allocation import Rounds
from mcsim.covariance.levels import Level, levels_for
from mcsim.estimators.calibration import PairPowers, WindowAccuracy, knox_variances
from mcsim.filters.band_response import (
    LatticeProbes,
    NoiseResponse,
    Response,
    Rows,
    SkyResponse,
    probe_bands,
    trial_noise,
)
from mcsim.filters.coarse import NoCoarseForm
from mcsim.filters.probed_response import COUPLING_SAMPLES, MEAN_SAMPLES
from mcsim.grids.grid import Grid
from mcsim.observation.cost import Size
from mcsim.sphere.bands import Bands
from mcsim.sphere.labels import EE, NINE, SPECTRA, TT
from mcsim.sphere.lattices import coupling_by_offset, precisions
from mcsim.sphere.matrix import BlockMatrix, Place, SomeColumns
from mcsim.sphere.modes import multiplicity

_REACH = 24  # the noise's lattices avoid the coupling between multipoles up to this far apart
_PROBE_IN_DRAWS = 4  # a probe of the noise takes about as long as so many simulated maps


@dataclass(frozen=True)
class BandResponse:
    """A response that was estimated with random probe vectors."""

    columns: SomeColumns  # the matrix with a row for each band, and then samples of its error
    errors: Array  # samples of the mean spectra's error, with shape (sky, 9, band, sample)


@dataclass(frozen=True)
class _Goal:
    """How accurate the mean spectra from a response must be."""

    skies: Sequence[PairPowers]  # the spectra to which the response is applied
    accuracy: Array | float  # over the root of `knox_variances`; it may differ between spectra
    spread: Array  # see `spread_of_errors`


@dataclass(frozen=True)
class _Terms:
    """The results of all the rounds of probe vectors."""

    rounds: Rounds
    rows: Sequence[tuple[int, int, Rows]]  # (round, level, its results)
    width: int  # the number of the response's columns

    def matrix(self, samples: int) -> BlockMatrix:
        """Return the response and so many samples of its error, side by side."""
        shape = len(self.rounds.binning), 1 + samples, self.width
        sums: dict[Place, Array] = defaultdict(lambda: np.zeros(shape))
        for bands, weights, rows in self.weighted():
            for place, block in rows.transposed.matrix.blocks.items():
                by_band = block.reshape(len(block), -1, len(bands))[:, : 1 + samples].T
                sums[place][bands, :, : len(block)] += weights[:, None, None] * by_band
        blocks = {place: block.reshape(len(block), -1) for place, block in sums.items()}
        return BlockMatrix(NINE, NINE, (shape[0], shape[1] * shape[2]), blocks)

    def weighted(self) -> Iterator[tuple[Array, Array, Rows]]:
        """Yield (bands, weight of each, results) for each level of each round."""
        for number, level, rows in self.rows:
            bands = rows.transposed.positions
            yield bands, self.rounds.weights[number, level, bands], rows


@dataclass(frozen=True)
class BandProber:
    """Estimates the responses of the bands of one PCL filter, to a given accuracy."""

    weight: Array  # the filter's pixel weight, which decides what modes may share a vector
    spread: Array  # see `spread_of_errors`
    accuracy: WindowAccuracy
    cache: SetupCache

    def coupling(self, response: SkyResponse, powers: Sequence[PairPowers]) -> BandResponse:
        """Return a binned mode-coupling matrix, and its errors for the channels in `powers`."""
        goal = _Goal(powers, self.accuracy.target, self.spread)
        measured = self._measure(_chain(response), response.rows, response.rows, goal, np.inf)
        assert measured is not None
        return measured

    def noise_bias(self, response: NoiseResponse, fraction: float) -> tuple[Array, Array] | None:
        """Return the mean pseudo-spectra of noise, and samples of the error of their band means.

        The shapes are (spectrum, l) and (spectrum, band, sample). The accuracy is in units of the
        sigma of the noise alone, on this `fraction` of the sky. Returns None if simulating the
        noise would be quicker.

        The bands that have the same coarsest grid make one wide band, and share its vectors.
        """
        bands, chain = response.rows, _chain(response)
        held = np.searchsorted(bands.ell_max, [level.last_ell for level in _levels(chain)], "right")
        edges = np.take(bands.edges, np.unique([0, *held]))
        trials = self.cache.gather(trial_noise, response)
        powers, widening = _sizes_of_noise(trials, bands.modes * fraction)
        # With entries of 1 / sqrt(power), a faint band suffers no more from a bright one than the
        # bright one does from the faint one.
        by_ell = np.r_[np.ones(bands.edges[0]), powers.repeat(np.diff(bands.edges))]
        wide = Bands(tuple(edges.tolist()), custom_weights=multiplicity(bands.lmax) / by_ell)
        # Each band acts as one sky, which picks that band's multipoles out of its wide band.
        picks = (bands.binning(response.lmax) * powers[:, None])[:, None].repeat(len(NINE), axis=1)
        shares = bands.modes / wide.modes[np.searchsorted(wide.ell_max, bands.ell_max)]
        fractions = fraction * shares * self.spread.sum(axis=1)
        skies = [
            PairPowers(pick, (factors[:, None] * pick,) * 2, float(f"{part:.3g}"))
            for pick, factors, part in zip(picks, widening.T, fractions, strict=True)
        ]
        autos = np.array([[spectrum.is_auto] for spectrum in NINE])  # have twice the variance
        goal = _Goal(skies, self.accuracy.target * np.sqrt(1 + autos), np.eye(len(wide)))
        near = Bands.of_width(_REACH, bands.lmax, lmin=0)
        most = self.accuracy.noise_draws() / _PROBE_IN_DRAWS
        if (measured := self._measure(chain, wide, near, goal, most)) is None:
            return None
        blocks = measured.columns.matrix.blocks
        spectra = [blocks[row, row][:, : bands.lmax + 1].sum(axis=0) for row in SPECTRA]
        return spectra * by_ell, measured.errors[:, : len(SPECTRA)].sum(axis=2).swapaxes(0, 1)

    def _measure(
        self, chain: Sequence[Response], bands: Bands, typical: Bands, goal: _Goal, most: float
    ) -> BandResponse | None:
        """Estimate the first response of `chain` in each of `bands`, with the help of the others.

        The lattices of modes are chosen for bands as wide as those of `typical`. Returns None if
        a round would take longer than `most` vectors on the finest grid.
        """
        cache, rows = self.cache, list[tuple[int, int, Rows]]()
        with backends.using(backends.default()):  # so that all back ends choose the same vectors
            coupling = cache.once(_coupling, chain[0].grid, typical, self.weight)
        rounds = Rounds.first(bands, _levels(chain), precisions(coupling))
        skies = np.array([sky.signal for sky in goal.skies])

        def probe(number: int, level: int, groups: Array) -> Rows:
            fine, coarse = chain[level], chain[min(level + 1, len(chain) - 1)]
            shared = bands, groups, MEAN_SAMPLES, fine.grid, fine.precision
            probes = LatticeProbes(*shared, coupling, (number, level), fine.stays_batched)
            are_differences = (groups > 0) & (level < rounds.last)
            return cache.gather(probe_bands, fine, coarse, probes, are_differences, skies)

        while _vectors(rounds) <= most:  # what is already spent does not count
            number = len(rounds.groups) - 1
            terms = rounds.groups[number] * (rounds.weights[number] > 0)
            levels = np.flatnonzero(terms.any(axis=1)).tolist()
            results = cache.together(
                partial(probe, number, level, terms[level]) for level in levels
            )
            rows += [(number, *result) for result in zip(levels, results, strict=True)]
            cache.release()
            probed = _Terms(rounds, tuple(rows), chain[0].lmax + 1)
            if not (more := cache.once(_next_groups, probed, goal)).any():
                return cache.once(_measured, probed)
            rounds = rounds.followed_by(more)
        return None


def _sizes_of_noise(trials: Array, modes: Array) -> tuple[Array, Array]:
    """Return each band's typical noise power, and the factors by which its sigmas exceed Knox's.

    `trials` is from `trial_noise`, and `modes` holds each band's observed modes. The factors have
    the shape (9, band), and are 1 in the cross-spectra. A filter that removes most of a band's
    modes makes them large. Both results are rounded, so that all processors agree on them.
    """
    means = trials.mean(axis=2)
    is_noisy = means > 0
    logs = np.log2(means, out=np.zeros(means.shape), where=is_noisy)
    powers = 2.0 ** np.rint(logs.sum(axis=0) / is_noisy.sum(axis=0).clip(1))
    knox = means * np.sqrt(2 / modes.clip(1))
    factors = np.ones((len(NINE), len(modes)))
    np.divide(trials.std(axis=2), knox, out=factors[: len(means)], where=is_noisy)
    return powers, factors.clip(1).round(1)


def expected_vectors(size: Size, bands: Bands, accuracy: float) -> float:
    """Estimate how many vectors on the finest grid take as long as `BandProber.coupling`."""
    rounds = Rounds.first(bands, levels_for(size.grid, size.lmax, bands), np.arange(2.0))
    last = np.minimum(1.7 / accuracy, bands.modes)  # fitted to runs on a patch and on a wide mask
    return 2 * _vectors(rounds) + float(last @ rounds.costs[rounds.grids, 0] / rounds.costs[0, 0])


def expected_draws(accuracy: WindowAccuracy) -> float:
    """Estimate how many simulated maps take as long as `BandProber.noise_bias`."""
    return min(_PROBE_IN_DRAWS * 5 / accuracy.target, accuracy.noise_draws())


@step("lattices of the probes of a response", version=1)
def _coupling(grid: Grid, bands: Bands, weight: Array) -> Array:
    """Return `coupling_by_offset`, as a step whose version protects the stored band powers.

    It is rounded, so that every processor breaks a tie between two lattices in the same way.
    """
    return coupling_by_offset.function(grid, bands, weight, None).round(9)


@step("spread of the errors of probes", version=1)
def spread_of_errors(bands: Bands, coupling: BlockMatrix, wider: Bands | None) -> Array:
    """Return what each band's squared error adds to each band power's, both in units of sigma.

    Let K be the inverse of the binned `coupling` between the bands, scaled so that its rows add up
    to 1. The bands' errors are independent, so K multiplies their squares by K_bc². The skies of
    nearby bands are correlated, so K multiplies a band's variance only by about K_bb.

    If `bands` are single multipoles that will be binned into `wider` ones, each multipole gets the
    whole factor of its wider band.
    """
    if wider:
        spread = spread_of_errors.function(wider, bands.merge_rows(coupling, wider), None)
        return np.diag(spread.sum(axis=1).repeat(np.diff(wider.edges)))
    blocks = np.array(list(bands.bin_columns(coupling.over([TT, EE], [TT, EE])).blocks.values()))
    inverses = np.linalg.pinv(blocks / blocks.sum(axis=2, keepdims=True))
    return np.max(inverses**2 / np.abs(inverses.diagonal(0, 1, 2))[..., None], axis=0)


def _levels(chain: Sequence[Response]) -> list[Level]:
    return levels_for(chain[0].grid, chain[0].lmax, chain[0].rows)[: len(chain)]


def _chain(response: Response) -> list[Response]:
    """Return a response, followed by its forms on each coarser grid that holds a band."""
    chain = [response]
    with suppress(NoCoarseForm):
        for level in levels_for(response.grid, response.lmax, response.rows)[1:]:
            chain.append(chain[-1].on(level.grid, level.lmax))
    return chain


def _vectors(rounds: Rounds) -> float:
    """Return how many vectors on the finest grid take about as long as the latest round."""
    draws = 1 + (rounds.groups[-1] < rounds.binning.modes)
    return float(np.sum(rounds.groups[-1] * draws * rounds.costs) / rounds.costs[0, 0])


@step("allocation of probes by band", version=1)
def _next_groups(probed: _Terms, goal: _Goal) -> Array:
    """Return the groups of the next round, with shape (level, band), which are 0 if it is done."""
    rounds, matrix = probed.rounds, probed.matrix(0)
    allowed = np.array([knox_variances(matrix, sky, rounds.binning) for sky in goal.skies])
    allowed = np.where(allowed > 0, goal.accuracy**2 * allowed, np.inf)
    squares = np.zeros((len(rounds.groups), len(NINE), *rounds.totals.shape))
    for number, level, rows in probed.rows:
        bands = rows.transposed.positions
        ratios = np.sum(rows.errors**2, axis=3) / allowed[..., bands]
        squares[number, :, level, bands] = ratios.max(axis=0).T
    spread = goal.spread[:, None]
    by_round = (rounds.shares(n, spread * terms[:, None]) for n, terms in enumerate(squares))
    shares = reduce(np.add, by_round)
    return rounds.next_groups(np.vstack(shares.sum(axis=3)), np.vstack(shares.argmax(axis=3)))


@step("response from its levels", version=1)
def _measured(probed: _Terms) -> BandResponse:
    """Add up the terms of all the levels, each averaged over its rounds."""
    skies = len(probed.rows[0][2].errors)
    errors = np.zeros((skies, len(NINE), len(probed.rounds.binning), MEAN_SAMPLES))
    for bands, weights, rows in probed.weighted():
        errors[:, :, bands] += weights[:, None] * rows.errors
    return BandResponse(
        SomeColumns(np.arange(probed.width), probed.matrix(COUPLING_SAMPLES)), errors
    )
