"""The mean spectra of filters that have no closed form, found by sending skies and noise through.

With e a unit mode of the sky in field c and r^c = Phi Y e, the spectrum ab between two filters has

    the sum over the modes e of l' of cl(r1^c_a, r2^d_b)

as its response to C^cd at l'. No adjoint is needed. A vector of random signs can stand for a group
of those modes, as in `mcsim.sphere.probes`, and its draws then sample their own error.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from mcsim import backends
from mcsim.base.arrays import Array, Arrays
from mcsim.base.cache import Tasks, step
from mcsim.base.fingerprint import fingerprint
from mcsim.filters.base import Filter
from mcsim.grids import healpix
from mcsim.observation.noise.terms import NoiseModel
from mcsim.observation.streams import Stream
from mcsim.sphere import modes, transforms, wick
from mcsim.sphere.binning import Binning
from mcsim.sphere.labels import NINE, NINE_PAIRS, STOKES, TEB, Field
from mcsim.sphere.matrix import BlockMatrix, Place, from_columns
from mcsim.sphere.probes import ByBand, Probe

SAMPLES = 4  # of the error of each column
NOISE_SAMPLES = 32


@dataclass(frozen=True)
class Probed:
    """The coupling that is wanted: that of the nine spectra between two filters, in bands."""

    first: Filter
    second: Filter
    rows: Binning
    nside: int
    lmax: int  # of the sky
    precision: np.dtype

    @property
    def columns(self) -> Binning:
        """Each multipole of the sky as a band, in which every mode counts once."""
        return Binning.identity(self.lmax).times(modes.multiplicity(self.lmax))


@step("windows through a filter", version=1)
def columns(wanted: Probed, groups: Array) -> Tasks[Arrays]:
    """The columns of the multipoles that have `groups`, packed, with their numbers "at".

    Each block has the coupling's rows, and below them those of each sample of its error.
    """
    probes, bands = ByBand(wanted.columns, groups), len(wanted.rows)
    schedule = wick.Schedule(len(probes.bands), wanted.nside, wanted.lmax)
    at = np.flatnonzero(groups)
    parts = 1 + SAMPLES * bool((groups[at] < wanted.columns.modes[at]).any())

    def terms(batch: range, ells: Array) -> Iterator[tuple[Place, Array]]:
        vectors = [probes[number] for number in batch]
        into = np.zeros((len(batch), parts, len(ells)))
        for own, ell, vector in zip(into, probes.bands[batch], vectors, strict=True):
            own[0, ells == ell] = vector.weight
            for sample, factor in enumerate(vector.contrasts, vector.first_sample):
                own[1 + sample % SAMPLES, ells == ell] = factor * vector.weight
        for place, found in _spectra(wanted, vectors, schedule):
            binned = wanted.rows.matrix @ found[:, : len(batch)]
            yield place, np.tensordot(binned, into, 1).swapaxes(0, 1).reshape(parts * bands, -1)

    def work(task: int) -> Arrays:
        batches = list(schedule.batches(task))
        ells = np.unique(probes.bands[batches[0].start : batches[-1].stop])
        found = (term for batch in batches for term in terms(batch, ells))
        matrix = BlockMatrix.summed(NINE, NINE, (parts * bands, len(ells)), found)
        return {"at": np.searchsorted(at, ells), **matrix.pack()}

    def combine(pieces: Iterator[Arrays]) -> Arrays:
        return {"at": at, **from_columns(pieces, len(at)).pack()}

    return Tasks(schedule.tasks, work, combine)


def _spectra(
    wanted: Probed, vectors: Sequence[Probe], schedule: wick.Schedule
) -> Iterator[tuple[Place, Array]]:
    """The cl(r1^c_a, r2^d_b) that are not zero, as (l, vector)."""
    values = schedule.empty(int(np.sqrt(vectors[-1].rows.max())), wanted.precision)
    for place, vector in enumerate(vectors):
        values[vector.rows, place] = vector.values
    first: dict[Field, Array] = {}
    second = first if fingerprint(wanted.first) == fingerprint(wanted.second) else {}
    for field in TEB:
        maps = transforms.synthesis(modes.alone(field, values, wanted.precision), wanted.nside)
        first[field] = wanted.first.apply(maps, wanted.rows.lmax)
        if second is not first:
            second[field] = wanted.second.apply(maps, wanted.rows.lmax)
    for column in NINE:
        found = np.asarray(modes.power(first[column[0]], second[column[1]], NINE_PAIRS))
        yield from (((row, column), one) for row, one in zip(NINE, found, strict=True) if one.any())


def merged(wanted: Probed, rounds: Sequence[Arrays]) -> list[BlockMatrix]:
    """The coupling and then the samples of its error, with each column from its last round."""
    shape = len(wanted.rows), wanted.lmax + 1
    parts: list[dict[Place, Array]] = [{} for _ in range(1 + SAMPLES)]
    for found in rounds:
        for block in (block for part in parts for block in part.values()):
            block[:, found["at"]] = 0
        for place, block in BlockMatrix.unpack(found).blocks.items():
            for part, own in zip(parts, block.reshape(-1, shape[0], block.shape[1]), strict=False):
                part.setdefault(place, np.zeros(shape))[:, found["at"]] = own
    return [BlockMatrix(NINE, NINE, shape, part) for part in parts]


@step("noise through a filter", version=1)
def noise_draws(
    filter: Filter, noise: NoiseModel, nside: int, precision: DTypeLike, count: int
) -> Tasks[Arrays]:
    """The mean "spectra" (spectrum, l, set) of each of some sets of draws, `count` in all.

    They come from a stream of their own, and so share nothing with the skies that they serve.
    """
    each, backend = 16 * -(-count // (16 * NOISE_SAMPLES)), backends.current()
    width = backend.batch_width(nside, each)
    zeros = np.broadcast_to(0.0, (len(STOKES), healpix.pixel_count(nside), width))

    def total(start: int, used: int) -> Array:
        stream = Stream(0, range(start, start + width)).branch("noise bias")
        maps = noise.of_the_mean.add_draw(backend.stack(zeros, precision), stream)
        filtered = filter.apply(maps, filter.lmax)
        return np.asarray(modes.power(filtered, filtered))[..., :used].sum(axis=2)

    def work(task: int) -> Arrays:
        starts = range(task * each, (task + 1) * each, width)
        return {"mean": np.sum([total(one, starts.stop - one) for one in starts], axis=0) / each}

    def combine(pieces: Iterator[Arrays]) -> Arrays:
        return {"spectra": np.stack([piece["mean"] for piece in pieces], axis=2)}

    return Tasks(NOISE_SAMPLES, work, combine)
