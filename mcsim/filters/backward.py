"""The mean spectra of a costly filter, from a few hundred of its applications.

A probe of one band, sent back through the adjoint, gives that band's windows at every multipole of
the sky. A few give their shape well enough, but not their size. That comes from skies which cover
all the bands at once. Each has random signs on a sparse lattice in l and m, so that the mask hardly
couples its modes, and the lattices of all together hold every mode once. B has skies of its own, as
the leakage of E would hide its size.
"""

import functools
import math
import operator
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from mcsim import backends
from mcsim.base.arrays import Array, Arrays
from mcsim.base.cache import Tasks, step
from mcsim.filters.base import Filter, fields_of
from mcsim.filters.forward import NOISE_SAMPLES, SAMPLES
from mcsim.filters.response import fisher_factors
from mcsim.observation.map_pairs import MapPairs
from mcsim.observation.model import ObservationModel
from mcsim.observation.noise.terms import covariance_times
from mcsim.observation.sky.theory import cholesky
from mcsim.sphere import modes, transforms, wick
from mcsim.sphere.binning import Binning
from mcsim.sphere.labels import TEB, Field, Fields, Spectrum
from mcsim.sphere.matrix import BlockMatrix, Place, Spectra, from_columns
from mcsim.sphere.probes import ByBand, signs

FAMILIES = 2  # of fields, which have separate skies


@dataclass(frozen=True)
class Filtered:
    """Some channels of an observation, each through a filter that starts from the sky."""

    filters: Mapping[str, Filter]
    observation: ObservationModel

    @property
    def spectra(self) -> Spectra:
        every = self.observation.fields.spectra
        return tuple(one for one in every if set(one.channels) <= self.filters.keys())

    @property
    def lmax(self) -> int:
        return next(iter(self.filters.values())).lmax


@step("windows by band", version=1)
def rows(wanted: Filtered, probes: ByBand, map_pairs: MapPairs) -> Tasks[Arrays]:
    """The transposed coupling of the bands, with those of the samples of its error beside it.

    It also gives the bands' "noise" (spectrum, band), which is exact where the probes are.
    """
    observation, bands, spectra = wanted.observation, len(probes.binning), wanted.spectra
    fields, lmax = observation.fields, observation.lmax
    schedule = wick.Schedule(len(probes.bands), observation.nside, wanted.lmax)
    factors = dict(zip(fields.spectra, fisher_factors(fields, lmax), strict=True))

    def terms(batch: range, own: Array, noise: Array) -> Iterator[tuple[Place, Array]]:
        vectors, values = [probes[number] for number in batch], schedule.empty(wanted.lmax)
        into = np.zeros((schedule.width, 1 + SAMPLES, len(own)))
        for place, (band, vector) in enumerate(zip(probes.bands[batch], vectors, strict=True)):
            values[vector.rows, place], into[place, 0, own == band] = vector.values, vector.weight
            for sample, factor in enumerate(vector.contrasts, vector.first_sample):
                into[place, 1 + sample % SAMPLES, own == band] = factor * vector.weight
        responses = {}
        for name, filter in wanted.filters.items():
            maps = {
                c.of(name): filter.adjoint(modes.alone(c, values, observation.precision))
                for c in fields_of(filter)
            }
            for c, one in maps.items():
                responses[c] = wick.Response(tuple(Fields((name,))), transforms.adjoint(one, lmax))
            for spectrum, found in _noise(maps, map_pairs, observation):
                noise[fields.row(*spectrum), own] += found @ into[:, 0]
        for column, sky_rows, found in wick.products(responses, spectra, spectra):
            for row, block in zip(
                sky_rows.tolist(), found @ into.reshape(len(into), -1), strict=True
            ):
                if block.any():
                    yield (spectra[row], spectra[column]), factors[spectra[row]][:, None] * block

    def work(task: int) -> Arrays:
        batches, noise = list(schedule.batches(task)), np.zeros((len(fields.spectra), bands))
        own = np.unique(probes.bands[batches[0].start : batches[-1].stop])
        found = (term for batch in batches for term in terms(batch, own, noise))
        at = np.add.outer(bands * np.arange(1 + SAMPLES), own).ravel()
        matrix = BlockMatrix.summed(fields.spectra, fields.spectra, (lmax + 1, len(at)), found)
        return {"at": at, "noise": noise, **matrix.pack()}

    def combine(pieces: Iterator[Arrays]) -> Arrays:
        every = list(pieces)
        noise = np.sum([piece["noise"] for piece in every], axis=0)
        return {"noise": noise, **from_columns(every, (1 + SAMPLES) * bands).pack()}

    return Tasks(schedule.tasks, work, combine)


def coupling_and_samples(found: Arrays) -> list[BlockMatrix]:
    """From the result of `rows`, the binned coupling and then the samples of its error."""
    whole = BlockMatrix.unpack(found).T
    bands = whole.shape[0] // (1 + SAMPLES)
    starts = range(0, whole.shape[0], bands)
    return [whole.map(operator.itemgetter(slice(start, start + bands))) for start in starts]


def _noise(
    maps: Mapping[Field, Array], map_pairs: MapPairs, observation: ObservationModel
) -> Iterator[tuple[Spectrum, Array]]:
    """The terms u_a' N u_b of each probe, for the maps u of one channel's fields."""
    fields = list(maps)
    for factor, part in map_pairs.noise_in_mean(observation.channels[fields[0].channel].noise):
        for count, second in enumerate(fields, start=1):
            noisy = covariance_times(part, maps[second])
            for first in fields[:count]:
                yield (
                    Spectrum(first, second),
                    factor * np.asarray(backends.current().inner(maps[first], noisy)),
                )


def family(field: Field) -> int:
    """1 for B, and 0 for T and E."""
    return int(field.kind == "B")


def signal_roots(observation: ObservationModel) -> Array:
    """L (family, l, field, part), where the signal's covariance is the sum of both L L'."""
    fields = observation.fields
    own = np.equal.outer(range(FAMILIES), [family(field) for field in fields])
    return own[:, None, None] * cholesky(fields.matrices(observation.signal))


@step("signal through a costly filter", version=1)
def signal(wanted: Filtered, binning: Binning, groups: int) -> Tasks[Arrays]:
    """The "mean" (family, spectrum, band) of the signal, and "samples" of the error of its sum.

    Each of so many lattices is drawn twice for each family, with other signs.
    """
    observation, lmax = wanted.observation, wanted.observation.lmax
    families = 1 + max(family(f) for one in wanted.filters.values() for f in fields_of(one))
    fields = observation.fields
    schedule = wick.Schedule(2 * groups * families, observation.nside, lmax)
    shape = len(fields.spectra), len(binning)

    def skies(batch: range) -> Array:
        """The modes (field of every channel, mode, sky)."""
        ell = modes.per_mode(np.arange(lmax + 1))
        lattice = (np.arange(len(ell)) - ell**2 + _shear(groups) * ell) % groups
        roots = signal_roots(observation)
        values = np.zeros((len(fields), len(ell), schedule.width), observation.precision)
        for place, number in enumerate(batch):
            which, group = divmod(number // 2, groups)
            # A mode's independent parts, such as the two of E, lie on different lattices.
            for part in range(len(fields)):
                own = np.flatnonzero((lattice + part * groups // len(fields)) % groups == group)
                drawn = signs([groups, number, part], len(own))
                values[:, own, place] += roots[which, ell[own], :, part].T * drawn
        return values

    def spectra(batch: range) -> Array:
        values, filtered = skies(batch), {}
        for name, filter in wanted.filters.items():
            own = values[[fields.index(field.of(name)) for field in TEB]]
            filtered[name] = filter.apply(
                transforms.synthesis(own, observation.nside), binning.lmax
            )
        found = np.zeros((*shape, len(batch)))
        for one in wanted.spectra:
            pair = [(TEB.index(one.first.plain), TEB.index(one.second.plain))]
            (power,) = modes.power(filtered[one.first.channel], filtered[one.second.channel], pair)
            found[fields.row(*one)] = binning.matrix @ np.asarray(power)[:, : len(batch)] / 2
        return found

    def work(task: int) -> Arrays:
        mean, samples = np.zeros((FAMILIES, *shape)), np.zeros((*shape, NOISE_SAMPLES))
        for batch in schedule.batches(task):
            found, numbers = spectra(batch), np.array(batch)
            np.add.at(mean, numbers // (2 * groups), np.moveaxis(found, 2, 0))
            samples += (
                found * (-1.0) ** numbers @ np.eye(NOISE_SAMPLES)[numbers // 2 % NOISE_SAMPLES]
            )
        return {"mean": mean, "samples": samples}

    def combine(pieces: Iterator[Arrays]) -> Arrays:
        every = list(pieces)
        return {key: np.sum([piece[key] for piece in every], axis=0) for key in every[0]}

    return Tasks(schedule.tasks, work, combine)


@functools.cache
def _shear(groups: int) -> int:
    """The step in a mode's place, from one l to the next, that keeps a lattice's points apart."""
    shears, down = np.arange(1, groups)[:, None], np.arange(1, math.isqrt(groups) + 2)
    along = (shears * down + groups // 2) % groups - groups // 2
    return 1 + int(np.argmax(np.hypot(down, along / 2).min(axis=1)))  # m has two places
