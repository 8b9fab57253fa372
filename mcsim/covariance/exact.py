"""The exact covariance of a Gaussian sky.

The modes of two filters have the covariance R = Phi1 (Y S Y' + N) Phi2'. It is applied to every
mode of the second filter, or to random probes, and `mcsim.sphere.wick` sums the results into a
covariance G[R] of spectra. Where the weights on pairs of maps give the signal, mixed and noise
parts the shares s, m and n, the whole is

    m G[signal and noise] + (s - m) G[signal] + (n - m) G[noise].
"""

from collections.abc import Iterator
from dataclasses import replace

from mcsim import backends
from mcsim.arrays import Array
from mcsim.backends.interface import lmax_of
from mcsim.cache import Arrays, SetupCache, Tasks, step
from mcsim.covariance import probe_error
from mcsim.covariance.pair import ModelCovariance, Pair
from mcsim.filters.base import Filter, Group, fields_of
from mcsim.fingerprint import fingerprint
from mcsim.observation.model import ObservationModel
from mcsim.observation.noise import covariance_times
from mcsim.sphere import transforms, wick
from mcsim.sphere.labels import TEB
from mcsim.sphere.matrix import BlockMatrix


def covariance(pair: Pair, cache: SetupCache) -> ModelCovariance:
    first, second, (signal, mixed, noise) = pair.first, pair.second, pair.shares
    one_filter = fingerprint(first.filter) == fingerprint(second.filter)
    weights = float(mixed), float(signal - mixed), float(noise - mixed)
    optimal = first.optimal_within if one_filter else ()

    def of_spectra(limit: int | None, seed: int) -> BlockMatrix:
        inputs = first.filter, second.filter, pair.observation, weights, optimal, limit, seed
        return BlockMatrix.unpack(cache.gather(_of_spectra, *inputs))

    if one_filter and first.known_covariance:
        estimates = [first.known_covariance]
    elif pair.probes:
        # Two independent halves, whose difference measures the error of their mean.
        estimates = [of_spectra(pair.probes // 2, seed) for seed in range(2)]
    else:
        estimates = [of_spectra(None, 0)]
    found = ModelCovariance.unpack(cache.once(_of_band_powers, pair, estimates))
    if len(estimates) == 1 or not pair.is_same:
        return found
    one, other = estimates
    error = probe_error.of_bands(pair.first.decoupling, one, other, found.matrix.main_diagonal())
    return replace(found, band_error=error)


@step("exact covariance", version=1, shapes_samples=False)
def _of_band_powers(pair: Pair, estimates: list[BlockMatrix]) -> Arrays:
    one, *others = map(pair.propagate, estimates)
    return ((one + others[0]) * 0.5 if others else one).pack()


@step("exact model", version=1, shapes_samples=False)
def _of_spectra(
    first: Filter,
    second: Filter,
    observation: ObservationModel,
    weights: tuple[float, float, float],
    optimal: tuple[Group, ...],
    limit: int | None,
    seed: int,
) -> Tasks:
    """The covariance of the filtered spectra, which estimators with the same filters share."""
    symmetric = fingerprint(first) == fingerprint(second)
    probes = wick.Probes(second.lmax, observation.batch_width, limit, seed)

    def of_signal_and_noise(maps: Array, lmax: int, optimal_group: Group) -> Array:
        spread = observation.covariance_times(maps)
        if not optimal_group:
            return first.apply(spread, lmax)
        # Where Phi is Y' inverse(C), Phi C Phi' is just Y' Phi', which needs no dense product.
        direct, stack = transforms.adjoint(maps, lmax), backends.current().stack
        if rest := [field for field in fields_of(first) if field not in optimal_group]:
            spread = stack([spread[i] if f in rest else None for i, f in enumerate(TEB)], float)
            spread = first.apply(spread, lmax)
        rows = [
            direct[i] if f in optimal_group else spread[i] if f in rest else None
            for i, f in enumerate(TEB)
        ]
        return stack(rows, float)

    def of_signal(maps: Array, lmax: int, optimal_group: Group) -> Array:
        return first.apply(observation.signal_times(maps), lmax)

    def of_noise(maps: Array, lmax: int, optimal_group: Group) -> Array:
        return first.apply(covariance_times(observation.noise, maps), lmax)

    parts = {
        f: w for f, w in zip((of_signal_and_noise, of_signal, of_noise), weights, strict=True) if w
    }

    def work(task: int) -> Arrays:
        sums = wick.Sums(TEB, probes, task, first.lmax)
        for batch in probes.batches(task):
            responses: dict = {part: {} for part in parts}
            for field in fields_of(second):
                probe = probes.modes(batch, field, observation.precision)
                # A symmetric matrix needs only its entries with l <= l'.
                lmax = lmax_of(probe) if symmetric else first.lmax
                optimal_group = next((group for group in optimal if field in group), ())
                maps = second.adjoint(probe)
                for part in parts:
                    responses[part][field] = part(maps, lmax, optimal_group)
            for part, weight in parts.items():
                sums.add(batch, responses[part], weight)
        return sums.piece()

    def combine(pieces: Iterator[Arrays]) -> Arrays:
        matrix = wick.assemble(TEB, pieces, first.lmax, second.lmax)
        return (wick.mirrored(matrix) if symmetric else matrix).pack()

    return Tasks(probes.tasks, work, combine)
