"""Mode-coupling matrices and noise biases that have no closed form, estimated with random vectors.

`mcsim.sphere.probes` makes these random probe vectors and adds up their results. The vectors go
through the estimator's filter Phi (its linear map from pixels to modes), or through its adjoint.

`probe_columns` uses the filter itself. It is for PCL after a map-maker's filter, whose adjoint may
be unknown. The vectors of one multipole l' of the sky give one column of the matrix. In detail, let
e be a unit mode of the sky in field c, Y the harmonic synthesis, and r^c = Phi Y e. For two filters
1 and 2, the response of the spectrum ab to C^cd at l' is the cross-spectrum of field a of r1^c with
field b of r2^d, summed over the modes e of l'.

`probe_rows` uses the adjoint. It is for iterative QML, whose filter is too costly to probe at each
multipole. The vectors of one band give that band's row of the matrix. A few vectors give a row's
shape well enough, but not its normalisation. `probe_signal` measures the normalisation, with skies
that cover all the bands at once.

`noise_draws` measures the noise bias in both cases.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import DTypeLike

from mcsim import backends
from mcsim.base.arrays import Array, Arrays
from mcsim.base.cache import Tasks, step
from mcsim.base.fingerprint import fingerprint
from mcsim.filters.base import Filter, fields_of
from mcsim.filters.response import FilteredChannels, MeanResponse, fisher_factors
from mcsim.grids.grid import Grid
from mcsim.observation.map_pairs import MapPairs
from mcsim.observation.model import ObservationModel
from mcsim.observation.noise.terms import NoiseModel
from mcsim.observation.sky.theory import cholesky
from mcsim.observation.streams import Stream
from mcsim.sphere import modes, transforms, wick
from mcsim.sphere.bands import Bands
from mcsim.sphere.labels import NINE, NINE_PAIRS, STOKES, TEB, Field
from mcsim.sphere.matrix import BlockMatrix, Place, SomeColumns, added_columns
from mcsim.sphere.probes import Probes, signs, split_samples

COUPLING_SAMPLES = 4  # the number of samples of an estimated coupling matrix's random error
MEAN_SAMPLES = 32  # the number of samples of the error in the mean band powers
FAMILIES = 2  # T and E form one family of fields, and B the other


@dataclass(frozen=True)
class FilterPair:
    """Two filters (linear maps from pixels to modes) whose mode-coupling matrix is wanted.

    The nine cross-spectra between their outputs are binned in the bands `rows`.
    """

    first: Filter
    second: Filter
    rows: Bands
    grid: Grid
    lmax: int  # of the sky
    precision: np.dtype
    # Whether each multipole of the sky has its own probes, so that their errors are independent.
    has_independent_columns: ClassVar[bool] = True

    @property
    def columns(self) -> Bands:
        """Bands of width 1, one for each multipole of the sky (a column of the coupling matrix).

        Their weights are 2l + 1, so they give a sum over m instead of a mean.
        """
        return Bands(
            tuple(range(self.lmax + 2)), custom_weights=1.0 * modes.multiplicity(self.lmax)
        )


@step("windows through a filter", version=1)
def probe_columns(pair: FilterPair, groups: Array) -> Tasks[SomeColumns]:
    """Estimate columns of the mode-coupling matrix of two filters, with random probe vectors.

    Each column belongs to one multipole l of the sky. The modes of that multipole are divided into
    `groups[l]` groups, and each group gets its own vectors. If `groups[l]` is 0, the column is
    skipped. Pass the result to `merged_columns` to get the matrix and samples of its random error.
    """
    is_exact = ((groups == 0) | (groups >= pair.columns.modes)).all()
    samples = 0 if is_exact else COUPLING_SAMPLES
    probes = Probes(pair.columns, groups, samples, pair.grid, pair.precision)

    def work(task: int) -> Arrays:
        terms = (
            (
                place,
                pair.rows.matrix @ spectra[:, : len(factors)] @ factors.reshape(len(factors), -1),
            )
            for vectors, factors in probes.batches(task)
            for place, spectra in _spectra(pair, vectors)
        )
        return probes.piece(task, NINE, len(pair.rows), terms)

    return Tasks(probes.schedule.tasks, work, probes.joined).in_a_tree(added_columns)


def _spectra(pair: FilterPair, values: Array) -> Iterator[tuple[Place, Array]]:
    """Filter skies made from random probe vectors, and yield the cross-spectra of the results.

    `values` holds the vectors, with shape (mode, vector). They are used as the sky's T, E and B in
    turn, and each sky goes through both filters of `pair`. Each item is
    ((filtered spectrum, sky spectrum), array of shape (l, vector)). Arrays of zeros are skipped.
    """
    first: dict[Field, Array] = {}
    second = first if fingerprint(pair.first) == fingerprint(pair.second) else {}
    for field in TEB:
        maps = transforms.sky_synthesis(modes.alone(field, values, pair.precision), pair.grid)
        first[field] = pair.first.apply(maps, pair.rows.lmax)
        if second is not first:
            second[field] = pair.second.apply(maps, pair.rows.lmax)
    for column in NINE:
        spectra = np.asarray(modes.power(first[column[0]], second[column[1]], NINE_PAIRS))
        for row, spectrum in zip(NINE, spectra, strict=True):
            if spectrum.any():
                yield (row, column), spectrum


def merged_columns(pair: FilterPair, rounds: Sequence[SomeColumns]) -> list[BlockMatrix]:
    """Return the mode-coupling matrix, followed by random samples of its error.

    The matrix is estimated with random probe vectors, in several rounds. Each column comes from the
    last round that estimated it.
    """
    shape = len(pair.rows), pair.lmax + 1
    matrices: list[dict[Place, Array]] = [{} for _ in range(1 + COUPLING_SAMPLES)]
    for columns in rounds:
        for blocks in matrices:
            for block in blocks.values():
                block[:, columns.positions] = 0
        parts = split_samples(columns.matrix, len(columns.positions))
        for blocks, part in zip(matrices, parts, strict=False):
            for place, block in part.blocks.items():
                blocks.setdefault(place, np.zeros(shape))[:, columns.positions] = block
    return [BlockMatrix(NINE, NINE, shape, blocks) for blocks in matrices]


@step("noise through a filter", version=1)
def noise_draws(
    filter: Filter, noise: NoiseModel, grid: Grid, precision: DTypeLike, count: int
) -> Tasks[Array]:
    """Estimate the noise bias of `filter` from simulated noise maps, in `MEAN_SAMPLES` sets.

    The result holds each set's mean spectra, with shape (spectrum, l, set). At least `count` maps
    are drawn in all. Their random numbers are independent of the campaign's skies.
    """
    per_set = 16 * -(-count // (16 * MEAN_SAMPLES))

    def work(task: int) -> Arrays:
        numbers = range(task * per_set, (task + 1) * per_set)
        batches = spectra_of_noise(filter, noise, grid, precision, numbers)
        return {"mean": np.sum([spectra.sum(axis=2) for spectra in batches], axis=0) / per_set}

    def combine(pieces: Iterator[Arrays]) -> Array:
        return np.stack([piece["mean"] for piece in pieces], axis=2)

    return Tasks(MEAN_SAMPLES, work, combine)


def spectra_of_noise(
    filter: Filter, noise: NoiseModel, grid: Grid, precision: DTypeLike, numbers: range
) -> Iterator[Array]:
    """Yield the spectra of filtered noise maps, in batches of shape (spectrum, l, map)."""
    backend = backends.current()
    width = backend.batch_width(grid, filter.lmax, len(numbers))
    zeros = np.broadcast_to(0.0, (len(STOKES), grid.pixels, width))
    for start in numbers[::width]:
        stream = Stream(0, range(start, start + width)).branch("noise bias")
        maps = noise.of_the_mean.add_draw(backend.stack(zeros, precision), stream)
        filtered = filter.apply(maps, filter.lmax)
        yield np.asarray(modes.power(filtered, filtered))[..., : numbers.stop - start]


@step("windows by band", version=1)
def probe_rows(
    channels: FilteredChannels, bands: Bands, groups: Array, map_pairs: MapPairs
) -> Tasks[MeanResponse]:
    """Estimate the binned mode-coupling matrix and the noise bias, with random probe vectors.

    The modes of band b are divided into `groups[b]` groups, and each group gets its own vectors.

    The matrix is returned transposed, with samples of its random error as extra columns. Use
    `split_samples` to separate those. The noise bias has the shape (spectrum, band). It is exact in
    a band that has one group for each mode.
    """
    observation = channels.observation
    fields, spectra = observation.fields, observation.fields.spectra_among(channels.filters)
    probes = Probes(bands, groups, COUPLING_SAMPLES, observation.grid, observation.precision)
    fisher = dict(zip(fields.spectra, fisher_factors(fields, observation.lmax), strict=True))

    def terms(task: int, noise: Array) -> Iterator[tuple[Place, Array]]:
        """Yield the blocks that one task's random probe vectors add to the transposed coupling.

        The coupling is the binned mode-coupling matrix. The vectors' contribution to the noise bias
        is added to `noise` in place.
        """
        for vectors, factors in probes.batches(task):
            responses, noise_terms = channels.send_backwards(vectors, map_pairs, probes.precision)
            padded = np.pad(factors, [(0, vectors.shape[1] - len(factors)), (0, 0), (0, 0)])
            for row, factor, by_vector in noise_terms:
                noise[row, probes.bands_of(task)] += factor * by_vector @ padded[:, 0]
            for column, sky_rows, products in wick.products(responses, spectra, spectra):
                blocks = products @ padded.reshape(len(padded), -1)
                for row, block in zip(sky_rows.tolist(), blocks, strict=True):
                    if block.any():
                        yield (spectra[row], spectra[column]), fisher[spectra[row]][:, None] * block

    def work(task: int) -> Arrays:
        noise = np.zeros((len(fields.spectra), len(bands)))
        piece = probes.piece(task, fields.spectra, observation.lmax + 1, terms(task, noise))
        return {"noise": noise, **piece}

    def combine(pieces: Iterator[Arrays]) -> MeanResponse:
        tasks = list(pieces)
        noise = np.sum([piece["noise"] for piece in tasks], axis=0)
        return MeanResponse(probes.joined(tasks).matrix, noise)

    return Tasks(probes.schedule.tasks, work, combine).in_a_tree(added_columns)


def family(field: Field) -> int:
    """Return 0 for a T or E field, and 1 for a B field."""
    return int(field.kind == "B")


def signal_roots(observation: ObservationModel) -> Array:
    """Return the Cholesky factor of the signal's covariance, split into two families of fields.

    One family is T and E, and the other is B. Each family's matrix L keeps that family's columns of
    the factor, and is zero elsewhere. So the covariance is the sum of L L' over the two families.
    The result has the shape (family, l, field, column).
    """
    fields = observation.fields
    in_family = np.equal.outer(range(FAMILIES), [family(field) for field in fields])
    return in_family[:, None, None] * cholesky(fields.matrices(observation.signal))


@dataclass(frozen=True)
class ProbedSignal:
    """The mean band powers of the sky signal after the estimator's filter, with their errors.

    They are estimated from skies with random signs, so the errors are random.
    """

    mean: Array  # shape (2, spectrum, band): the part from the sky's T and E, and the part from B
    samples: Array  # shape (spectrum, band, sample): random errors of the sum of those two parts


@step("signal through a costly filter", version=1)
def probe_signal(channels: FilteredChannels, binning: Bands, groups: int) -> Tasks[ProbedSignal]:
    """Estimate the mean band powers of the sky signal after each channel's filter.

    The modes (l, m) are divided into `groups` subsets. The modes in one subset are far apart in l
    and m, so the mask hardly couples them. For each subset, two skies are made that hold only its
    modes, with random signs. The spectra of the filtered skies are added over the subsets, and the
    difference between the two skies measures the error.

    B modes are simulated in separate skies, because leakage from E would hide their power.
    """
    observation, lmax = channels.observation, channels.observation.lmax
    families = 1 + max(
        family(field) for filter in channels.filters.values() for field in fields_of(filter)
    )
    fields = observation.fields
    schedule = wick.Schedule(2 * groups * families, observation.grid, lmax)
    shape = len(fields.spectra), len(binning)

    def skies(batch: range) -> Array:
        """Return the harmonic modes of the test skies that are numbered in `batch`.

        The shape is (field, mode, sky). The fields are T, E and B of each channel in turn.
        """
        ell = modes.per_mode(np.arange(lmax + 1))
        lattice = lattice_of_modes(lmax, groups)
        roots = signal_roots(observation)
        values = np.zeros((len(fields), len(ell), schedule.width), observation.precision)
        for place, number in enumerate(batch):
            sky_family, group = divmod(number // 2, groups)
            # A mode has independent parts, such as the E that is correlated with T and the rest
            # of E. Each part is put into a different subset.
            for part in range(len(fields)):
                members = np.flatnonzero((lattice + part * groups // len(fields)) % groups == group)
                drawn = signs([groups, number, part], len(members))
                values[:, members, place] += roots[sky_family, ell[members], :, part].T * drawn
        return values

    def spectra(batch: range) -> Array:
        values, filtered = skies(batch), {}
        for name, filter in channels.filters.items():
            channel_modes = values[[fields.index(field.of(name)) for field in TEB]]
            filtered[name] = filter.apply(
                transforms.sky_synthesis(channel_modes, observation.grid), binning.lmax
            )
        binned = np.zeros((*shape, len(batch)))
        for spectrum in fields.spectra_among(channels.filters):
            pair = [(TEB.index(spectrum.first.plain), TEB.index(spectrum.second.plain))]
            (power,) = modes.power(
                filtered[spectrum.first.channel], filtered[spectrum.second.channel], pair
            )
            binned[fields.row(*spectrum)] = binning.matrix @ np.asarray(power)[:, : len(batch)] / 2
        return binned

    def work(task: int) -> Arrays:
        mean, samples = np.zeros((FAMILIES, *shape)), np.zeros((*shape, MEAN_SAMPLES))
        for batch in schedule.batches(task):
            binned, numbers = spectra(batch), np.array(batch)
            np.add.at(mean, numbers // (2 * groups), np.moveaxis(binned, 2, 0))
            samples += (
                binned * (-1.0) ** numbers @ np.eye(MEAN_SAMPLES)[numbers // 2 % MEAN_SAMPLES]
            )
        return {"mean": mean, "samples": samples}

    def combine(pieces: Iterator[Arrays]) -> ProbedSignal:
        means, samples = zip(*((piece["mean"], piece["samples"]) for piece in pieces), strict=True)
        return ProbedSignal(np.sum(means, axis=0), np.sum(samples, axis=0))

    return Tasks(schedule.tasks, work, combine).in_a_tree()


def lattice_of_modes(lmax: int, groups: int) -> Array:
    """Divide the modes into `groups` regular subsets, and return the subset of each mode."""
    ell = np.arange(lmax + 1)
    starts = (_shear(groups) if groups > 1 else 0) * ell - ell**2
    return (np.arange(modes.mode_count(lmax)) + modes.per_mode(starts)) % groups


@functools.cache
def _shear(groups: int) -> int:
    """Return the best shift in m, from one l to the next, for a regular subset of modes (l, m).

    At each l, the subset holds one in every `groups` modes. The best shift keeps those modes
    furthest apart in the (l, m) plane, so that the mask couples them least.
    """
    shears, down = np.arange(1, groups)[:, None], np.arange(1, math.isqrt(groups) + 2)
    along = (shears * down + groups // 2) % groups - groups // 2
    return 1 + int(np.argmax(np.hypot(down, along / 2).min(axis=1)))  # two real modes per m
