"""The exact mean spectra of the sky and of the noise, after an estimator's filter.

The filter Phi is the estimator's linear map from pixels to modes. Closed forms are used where they
exist. Otherwise the adjoint Phi' is applied to each unit mode e in turn.

With Y the harmonic synthesis, the matrix R = Phi Y takes the sky's modes to the filtered modes. Its
row for e is Y' Phi' e. The sky's part of the mean filtered spectrum ab at l is

    sum over the fields c, d and over l' of C^cd_l' sum_mm' R^ac_lm,l'm' R^bd_lm,l'm' / (2l + 1).

Noise with the covariance N adds the mean over m of (Phi' e^a_lm)' N (Phi' e^b_lm).
"""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from mcsim import backends
from mcsim.base.arrays import Array, Arrays
from mcsim.base.cache import Tasks, step
from mcsim.filters.base import Filter, LocalFilter, fields_of
from mcsim.filters.deprojected import FilterWithFit
from mcsim.grids.grid import Grid
from mcsim.observation.map_pairs import MapPairs
from mcsim.observation.model import ObservationModel
from mcsim.observation.noise.measured import DenseNoise
from mcsim.observation.noise.stripes import LowRankNoise
from mcsim.observation.noise.terms import (
    ModulatedNoise,
    NoiseModel,
    NoiseTerm,
    WhiteNoise,
    covariance_times,
)
from mcsim.sphere import transforms, wick
from mcsim.sphere.labels import BB, EE, SPECTRA, STOKES, TEB, TT, Field, Fields, Spectrum
from mcsim.sphere.matrix import BlockMatrix, added_columns, from_columns
from mcsim.sphere.modes import alone, multiplicity, power


@dataclass(frozen=True)
class MeanResponse:
    """The mode-coupling matrix and the noise bias of an estimator, before any deconvolution.

    The mean spectra of the filtered maps are `coupling` times the sky's spectra, plus `noise`.
    """

    coupling: BlockMatrix
    noise: Array  # shape (spectrum, l or band)


@step("PCL noise", version=1)
def local_noise(filter: LocalFilter | FilterWithFit, noise: NoiseModel, grid: Grid) -> Array:
    """Return the mean pseudo-spectra of noise after a PCL filter, with shape (spectrum, l)."""
    local = filter.inner if isinstance(filter, FilterWithFit) else filter
    total = _no_power(filter)
    for term in noise.terms.values():
        total = total + _term_power(local, term, grid)
    if isinstance(filter, FilterWithFit):
        total = total + filter.noise_change(noise)
    return total


def _term_power(filter: LocalFilter, term: NoiseTerm, grid: Grid) -> Array:
    total = _no_power(filter)
    match term:
        case WhiteNoise():
            return filter.white_power(term)
        case ModulatedNoise():
            t_gain, p_gain, _ = term.gain  # U has the gain of Q
            for gain, spectra in (t_gain, [TT]), (p_gain, [EE, BB]):
                total += filter.coupling(term.lmax, gain).apply(TEB.only(spectra, term.spectra))
        case LowRankNoise(spread=root) | DenseNoise(root=root):
            width = backends.current().batch_width(grid, filter.lmax, root.shape[1])
            for start in range(0, root.shape[1], width):
                total += _of_columns(filter, root[:, start : start + width], grid)
        case _:
            tasks = noise_by_modes.function(filter, term, grid)
            return tasks.done_here(range(tasks.number))
    return total


def _of_columns(filter: Filter, columns: Array | sparse.sparray, grid: Grid) -> Array:
    """Treat each column as a map, apply `filter`, and return the sum of the power spectra.

    The columns come from a square root L of the noise covariance, N = L L'. So the sum over all
    columns of L is the noise bias. Each column holds T, Q and U, or only Q and U.
    """
    maps = np.zeros((len(STOKES), grid.pixels, columns.shape[1]))
    dense = columns if isinstance(columns, np.ndarray) else columns.toarray()
    maps.reshape(-1, dense.shape[1])[-len(dense) :] = dense
    filtered = filter.apply(maps, filter.lmax)
    return np.asarray(power(filtered, filtered)).sum(axis=2)


@step("noise by modes", version=1)
def noise_by_modes(filter: Filter, noise: NoiseModel | NoiseTerm, grid: Grid) -> Tasks[Array]:
    """Compute the exact mean power spectra of noise after `filter`, with shape (spectrum, l).

    `filter` is a linear map from pixels to modes. Its adjoint is applied to each mode in turn, so
    no closed form is needed.
    """
    units = wick.UnitModes(filter.lmax, grid)

    def work(task: int) -> Arrays:
        total = _no_power(filter)
        for batch in units.batches(task):
            maps = _adjoints(filter, units.modes(batch), np.float64)
            for spectrum, by_mode in _noise_products(maps, noise):
                np.add.at(total[TEB.row(*spectrum)], units.ell(batch), by_mode[: len(batch)])
        return {"power": total / multiplicity(filter.lmax)}

    def combine(pieces: Iterator[Arrays]) -> Array:
        return sum((piece["power"] for piece in pieces), _no_power(filter))

    return Tasks(units.tasks, work, combine).in_a_tree()


@dataclass(frozen=True)
class FilteredChannels:
    """Some channels of an observation, each with its linear map ("filter") from pixels to modes.

    Each filter applies the map-maker's filter, if there is one, and then the estimator's filter.
    """

    filters: Mapping[str, Filter]
    observation: ObservationModel

    def send_backwards(
        self, vectors: Array, map_pairs: MapPairs, precision: DTypeLike
    ) -> tuple[dict[Field, wick.Response], list[tuple[int, float, Array]]]:
        """Apply the adjoint of each channel's filter to vectors of modes, to get windows and noise.

        `vectors` has the shape (mode, vector), and is placed in each output field in turn.

        Returns
        -------
        responses : dict
            For each output field, the modes of the sky that the adjoint gives.
        noise_terms : list
            The terms of the noise bias. Each is (index of a spectrum, factor, noise power of each
            vector). The factor comes from `map_pairs`, the weights of the pairs of split maps.
        """
        observation, responses, noise_terms = self.observation, {}, []
        for name, filter in self.filters.items():
            maps, sky = _adjoints(filter, vectors, precision), tuple(Fields((name,)))
            for field, adjoint in maps.items():
                seen = transforms.sky_adjoint(adjoint, observation.grid, observation.lmax)
                responses[field.of(name)] = wick.Response(sky, seen)
            for factor, noise in map_pairs.noise_in_mean(observation.channels[name].noise):
                noise_terms += [
                    (observation.fields.row(*spectrum.of(name, name)), factor, by_vector)
                    for spectrum, by_vector in _noise_products(maps, noise)
                ]
        return responses, noise_terms


@step("windows", version=1)
def by_unit_modes(
    filters: Mapping[str, Filter], observation: ObservationModel, map_pairs: MapPairs
) -> Tasks[MeanResponse]:
    """Compute the exact mode-coupling matrix and noise bias, one mode at a time.

    `filters` holds each channel's linear map from pixels to modes. All must have the same `lmax`.
    """
    fields, lmax, first = observation.fields, observation.lmax, next(iter(filters.values()))
    units = wick.UnitModes(first.lmax, observation.grid)
    channels, spectra = FilteredChannels(filters, observation), fields.spectra_among(filters)

    def work(task: int) -> Arrays:
        sums = wick.Sums(spectra, spectra, units, task, lmax)
        noise = np.zeros((len(fields.spectra), first.lmax + 1))
        for batch in units.batches(task):
            responses, noise_terms = channels.send_backwards(
                units.modes(batch), map_pairs, np.float64
            )
            sums.add(batch, responses)
            for row, factor, by_mode in noise_terms:
                by_ell = np.bincount(units.ell(batch), by_mode[: len(batch)], first.lmax + 1)
                noise[row] += factor * by_ell
        return {**sums.piece(), "noise": noise / multiplicity(first.lmax)}

    def combine(pieces: Iterator[Arrays]) -> MeanResponse:
        noise = np.zeros((len(fields.spectra), first.lmax + 1))

        def add_noise(piece: Arrays) -> Arrays:
            noise[...] += piece["noise"]
            return piece

        products = from_columns(map(add_noise, pieces), first.lmax + 1)
        coupling = products.T.over(fields.spectra, fields.spectra)
        return MeanResponse(coupling.scale_columns(fisher_factors(fields, lmax)), noise)

    return Tasks(units.tasks, work, combine).in_a_tree(added_columns)


def fisher_factors(fields: Fields, lmax: int) -> Array:
    """Return the factors that turn the filtered maps' spectra into QML's quadratic estimates.

    They are (2l + 1) / 2 for an auto-spectrum and 2l + 1 for a cross-spectrum, with
    shape (spectrum, l).
    """
    return np.array(
        [[0.5 if spectrum.is_auto else 1] for spectrum in fields.spectra]
    ) * multiplicity(lmax)


def _adjoints(filter: Filter, vectors: Array, precision: DTypeLike) -> dict[Field, Array]:
    """Apply the adjoint of `filter` to vectors of modes, and return a dict {field: maps}.

    `vectors` has the shape (mode, vector). For each field that the filter outputs, the vectors are
    placed in that field, with zeros in the other fields.
    """
    return {field: filter.adjoint(alone(field, vectors, precision)) for field in fields_of(filter)}


def _noise_products(
    maps: Mapping[Field, Array], noise: NoiseModel | NoiseTerm
) -> Iterator[tuple[Spectrum, Array]]:
    """Yield (spectrum ab, values), with the noise covariance of fields a and b for each vector.

    The vectors are combinations of the estimator's modes. `maps[a]` holds the estimator's adjoint
    applied to the vectors, placed in field a. Each value is maps[a]' N maps[b], where N is the
    noise covariance of the pixels.
    """
    for count, (b, second) in enumerate(maps.items(), start=1):
        noisy = covariance_times(noise, second)
        for a, first in itertools.islice(maps.items(), count):
            yield Spectrum(a, b), np.asarray(backends.current().inner(first, noisy))


def _no_power(filter: Filter) -> Array:
    return np.zeros((len(SPECTRA), filter.lmax + 1))
