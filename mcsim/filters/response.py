"""The mean spectra that a filter gives for a sky and for noise.

They come from closed forms where those exist, and otherwise from the filter's adjoint. The matrix
R = Phi Y takes the sky's modes to the filtered ones, and its row for a unit mode e is Y' Phi' e.
Then the filtered spectrum ab at l has the mean

    sum over the fields c, d and over l' of C^cd_l' sum_mm' R^ac_lm,l'm' R^bd_lm,l'm' / (2l + 1)

from the sky, and the mean over m of (Phi' e^a_lm)' N (Phi' e^b_lm) from the noise.
"""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from mcsim import backends
from mcsim.arrays import Array
from mcsim.cache import Arrays, Tasks, step
from mcsim.filters.base import Filter, LocalFilter, fields_of
from mcsim.observation.knee import ModulatedNoise
from mcsim.observation.model import ObservationModel
from mcsim.observation.noise import NoiseModel, NoiseTerm, WhiteNoise, covariance_times
from mcsim.observation.stripes import LowRankNoise
from mcsim.sphere import transforms, wick
from mcsim.sphere.labels import BB, EE, SPECTRA, STOKES, TEB, TT, Field
from mcsim.sphere.modes import alone, multiplicity, power


def noise_power(filter: LocalFilter, observation: ObservationModel) -> Array:
    """The mean spectra (spectrum, l) of the filtered noise."""
    terms = observation.noise.terms.values()
    powers = (_term_power(filter, term, observation.nside) for term in terms)
    return sum(powers, _no_power(filter))


def _term_power(filter: LocalFilter, term: NoiseTerm, nside: int) -> Array:
    total = _no_power(filter)
    match term:
        case WhiteNoise():
            return filter.white_power(term)
        case ModulatedNoise():
            t_gain, p_gain, _ = term.gain  # U has the gain of Q
            for gain, spectra in (t_gain, [TT]), (p_gain, [EE, BB]):
                total += filter.coupling(term.lmax, gain).apply(TEB.only(spectra, term.spectra))
        case LowRankNoise():
            width = backends.current().batch_width(nside, term.spread.shape[1])
            for start in range(0, term.spread.shape[1], width):
                columns = term.spread[:, start : start + width].toarray(order="C")
                filtered = filter.apply(columns.reshape(len(STOKES), term.pixels, -1), filter.lmax)
                total += power(filtered, filtered).sum(axis=2)
        case _:
            units = wick.UnitModes(filter.lmax, nside)
            for task in range(units.tasks):
                for batch, maps in _adjoints(filter, units, task):
                    _add_noise(total, units.ell(batch), maps, term)
            total /= multiplicity(filter.lmax)
    return total


@step("windows", version=1)
def by_unit_modes(filter: Filter, observation: ObservationModel, with_noise: bool) -> Tasks:
    """The coupling of any filter's spectra to the sky's, as a packed matrix, and their "noise"."""
    units, lmax = wick.UnitModes(filter.lmax, observation.nside), observation.lmax

    def work(task: int) -> Arrays:
        sums, noise = wick.Sums(TEB, units, task, lmax), _no_power(filter)
        for batch, maps in _adjoints(filter, units, task):
            sums.add(batch, {c: transforms.adjoint(u, lmax) for c, u in maps.items()})
            if with_noise and observation.noise.terms:
                _add_noise(noise, units.ell(batch), maps, observation.noise)
        return {**sums.piece(), "noise": noise / multiplicity(filter.lmax)}

    def combine(pieces: Iterator[Arrays]) -> Arrays:
        noise = _no_power(filter)

        def add_noise(piece: Arrays) -> Arrays:
            noise[...] += piece["noise"]
            return piece

        products = wick.assemble(TEB, map(add_noise, pieces), lmax, filter.lmax)
        return {**products.T.scale_columns(fisher_factors(lmax)).pack(), "noise": noise}

    return Tasks(units.tasks, work, combine)


def fisher_factors(lmax: int) -> Array:
    """g (2l + 1) for each spectrum, where g is a half for an auto-spectrum and otherwise 1."""
    return np.array([[0.5 if one.is_auto else 1] for one in SPECTRA]) * multiplicity(lmax)


def _adjoints(
    filter: Filter, units: wick.UnitModes, task: int
) -> Iterator[tuple[range, dict[Field, Array]]]:
    """The maps Phi' e for each batch of a task, with the unit modes e in each field in turn."""
    for batch in units.batches(task):
        modes = units.modes(batch)
        yield batch, {c: filter.adjoint(alone(c, modes, np.float64)) for c in fields_of(filter)}


def _add_noise(
    total: Array, ell: Array, maps: Mapping[Field, Array], noise: NoiseModel | NoiseTerm
) -> None:
    for count, (d, second) in enumerate(maps.items(), start=1):
        noisy = covariance_times(noise, second)
        for c, first in itertools.islice(maps.items(), count):
            np.add.at(total[TEB.row(c, d)], ell, backends.current().inner(first, noisy)[: len(ell)])


def _no_power(filter: Filter) -> Array:
    return np.zeros((len(SPECTRA), filter.lmax + 1))
