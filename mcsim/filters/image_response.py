"""Measures what CAR's pixel window W and Fourier filter F change in PCL's pseudo-spectra.

A probe is a sky a with random signs. It goes through the estimator's filter Phi twice:

    r = Phi F W Y a   and   r0 = Phi Y t a.

Here t(l) is the rms of F W over all directions and over the weighted sky. The mean spectra of r0
have a closed form, so r0 is a control variate. Only the small difference cl(r, r) - cl(r0, r0) is
measured, and its mean is unbiased however poor t is. With a filter F, the control leaves out any
fit of templates, whose closed form is costly.

The sky's modes are divided into lattices, whose modes lie far apart in l and m. Each lattice gets
two probes. Their mean adds to the result, and their difference measures its error.

A filter changes the low bands most, so they need the most probes. Those go through coarser grids,
and a few more measure the difference between each grid and the next.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, cast

import numpy as np

from mcsim import backends
from mcsim.base.arrays import Array, Arrays
from mcsim.base.cache import Tasks, step
from mcsim.base.fingerprint import fingerprint
from mcsim.filters.base import Composed, Filter
from mcsim.filters.coarse import Coarsening
from mcsim.filters.deprojected import FilterWithFit
from mcsim.filters.probed_response import COUPLING_SAMPLES, FilterPair, lattice_of_modes
from mcsim.filters.weighted import Weighted
from mcsim.grids.car import Car
from mcsim.grids.grid import Grid, ImageFilter
from mcsim.observation.mapmaking.fourier_filter import FourierFilter
from mcsim.sphere import modes, transforms
from mcsim.sphere.labels import NINE_PAIRS, TEB, B, E, Spectrum, T
from mcsim.sphere.probes import signs
from mcsim.sphere.wick import batches_in_a_task

# The (filtered field, sky field) that can be linked. W and F never mix T with Q and U.
_ROUTES = (T, T), (E, E), (B, E), (E, B), (B, B)
# The blocks (pseudo-spectrum, sky spectrum) of the mode-coupling matrix that can be nonzero.
PLACES = tuple(
    (Spectrum(a, b), Spectrum(c, d)) for (a, c), (b, d) in itertools.product(_ROUTES, repeat=2)
)

_LARGE = 2**23  # with more pixels or modes than this, maps are transformed one at a time
_PAIRS_IN_A_BATCH = 8
_ROWS, _DIRECTIONS = 16, 128  # the nodes over which t(l) is averaged


@dataclass(frozen=True)
class ImagePair(FilterPair):
    """Two PCL filters on a CAR grid, each of which may follow a Fourier filter."""

    gains: Array  # t(l) for each of the two, with shape (2, l)
    has_independent_columns: ClassVar[bool] = False

    @property
    def is_filtered(self) -> bool:
        """Whether either map has the Fourier filter."""
        return isinstance(self.first, Composed) or isinstance(self.second, Composed)

    def on(self, grid: Grid, lmax: int, last_ell: float) -> "ImagePair":
        """Return this pair on a coarser grid, with only the bands that end by `last_ell`."""
        coarsening = Coarsening(self.grid, grid, lmax)
        first, second = (
            coarsening.filter(self._after_window(f)) for f in (self.first, self.second)
        )
        rows = self.rows.first(int(np.sum(self.rows.ell_max <= last_ell)))
        return ImagePair(first, second, rows, grid, lmax, self.precision, self.gains[:, : lmax + 1])

    def _after_window(self, filter: Filter) -> Filter:
        """Return a filter that includes the pixel window W, which a coarser grid lacks."""
        if (window := self.grid.image_window) is None:
            return filter
        if not isinstance(filter, Composed):
            return Composed(filter, FourierFilter(np.ones(self.grid.pixels), window))
        fourier = cast(FourierFilter, filter.map_filter)
        factors = ImageFilter(*map(np.multiply, fourier.factors, window))
        return Composed(filter.outer, FourierFilter(fourier.taper, factors))


@dataclass(frozen=True)
class Differences:
    """The mean of cl(r, r) - cl(r0, r0) over some probes, summed over each band.

    The arrays have the shape (spectrum or block, band, range of the sky's multipoles).
    """

    mean: Array
    samples: Array  # random errors of the mean, along one more axis
    variance: Array  # of the mean
    scatter: Array  # a lower estimate of the variance of cl(r, r) between Gaussian skies


def is_large(grid: Grid, lmax: int) -> bool:
    """Return whether each probe is so costly that the first estimate should use very few."""
    return max(grid.pixels, modes.mode_count(lmax)) > _LARGE


@step("isotropic gain of the pixels", version=1)
def isotropic_gain(weight: Array, grid: Car, filter: FourierFilter | None, lmax: int) -> Array:
    """Return t(l), the rms of F W over all directions and over the sky, weighted by `weight`²."""
    squares = np.mean(np.atleast_2d(weight) ** 2, axis=0) * grid.quadrature()
    shares = np.cumsum(squares.reshape(grid.shape).sum(axis=1)) / squares.sum()
    sines = np.sin(grid.theta[np.searchsorted(shares, (np.arange(_ROWS) + 0.5) / _ROWS)])
    psi = np.pi / 2 * (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS
    cycles = (np.arange(lmax + 1)[:, None] + 0.5) / (2 * np.pi)  # per radian

    def power_at(frequency: Array, axis: int) -> Array:
        gain = grid.window_at(frequency)
        if filter:
            factors = filter.factors[axis]
            gain = gain * factors[np.rint(frequency * len(factors)).astype(int) % len(factors)]
        return gain**2

    down = power_at(cycles * np.cos(psi) * grid.height, 0)
    across = np.mean([power_at(cycles * np.sin(psi) * sine * grid.width, 1) for sine in sines], 0)
    tapered = np.mean(filter.taper**2 @ squares) / squares.sum() if filter else 1
    return np.sqrt(tapered * np.mean(down * across, axis=1))


@step("windows by range of multipoles", version=1)
def probe_ranges(
    pair: ImagePair, amplitudes: Array, edges: Array, lattices: int
) -> Tasks[Differences]:
    """Measure each block in `PLACES`, for each range of the sky's multipoles between `edges`.

    `amplitudes` holds the size of the modes of T and of polarisation, with shape (2, l). T and E
    get the same signs. A sky of B is the sky of E with its polarisation turned by 45 degrees, and
    turning commutes with W and F, so B needs no synthesis of its own.
    """

    def routes(filter: Filter, maps: Array, lmax: int) -> Array:
        """Return the filtered modes for each of `_ROUTES`."""
        t, e, b = filter.apply(maps, lmax)
        stack, turned = backends.current().stack, [-b, e]
        # Turning commutes with a pixel weight too, but not with purification or with templates.
        is_plain = isinstance(filter, FilterWithFit) and filter.is_plain_in_polarisation
        if not (is_plain or isinstance(filter, Weighted)):
            turned_maps = stack([None, -maps[2], maps[1]], maps.dtype)
            turned = list(filter.apply(turned_maps, lmax)[1:])
        return stack([t, e, b, *turned], maps.dtype)

    fields = list(itertools.product(range(len(_ROUTES)), range(len(_ROUTES))))
    return _differences(pair, amplitudes, edges.tolist(), lattices, routes, fields)


@step("signal through the pixels", version=1)
def probe_sky(pair: ImagePair, amplitudes: Array, lattices: int) -> Tasks[Differences]:
    """Measure the nine pseudo-spectra of a sky that has all the multipoles from 2 up.

    `amplitudes` holds the size of its modes, with shape (field, l). The fields get the same signs.
    """
    return _differences(pair, amplitudes, [2, pair.lmax + 1], lattices, _analyse, NINE_PAIRS)


@step("signal through finer pixels", version=1)
def probe_sky_beyond(
    pair: ImagePair, coarse: ImagePair, amplitudes: Array, lattices: int
) -> Tasks[Differences]:
    """Do as `probe_sky`, but subtract what the same probes give in the bands of `coarse`."""
    edges = [2, pair.lmax + 1]
    return _differences(pair, amplitudes, edges, lattices, _analyse, NINE_PAIRS, coarse)


def _analyse(filter: Filter, maps: Array, lmax: int) -> Array:
    return filter.apply(maps, lmax)


def _differences(
    pair: ImagePair,
    amplitudes: Array,
    edges: list[int],
    lattices: int,
    analyse: Callable[[Filter, Array, int], Array],
    fields: Sequence[tuple[int, int]],
    coarse: ImagePair | None = None,
) -> Tasks[Differences]:
    """Send two probes for each range and lattice through the estimator, and add up the results.

    `analyse` turns maps into modes, and the spectra are taken between the pairs of their rows that
    `fields` lists. The results on the grid of `coarse` are subtracted, if it is given.
    """
    backend, ranges = backends.current(), len(edges) - 1
    count, stream = ranges * lattices, [coarse.grid.pixels] if coarse else []
    grain = 1 if is_large(pair.grid, pair.lmax) else _PAIRS_IN_A_BATCH
    per_task = grain * batches_in_a_task(math.ceil(count / grain), pair.grid, pair.lmax)
    width = backend.batch_width(pair.grid, pair.lmax, 2 * per_task)

    def probes(numbers: range) -> Array:
        """Return the modes of some probes, with shape (field, mode, probe)."""
        highest = edges[1 + numbers[-1] // (2 * lattices)] - 1
        lmax = min(backend.band_limit(pair.grid, highest), pair.lmax)
        values = np.zeros((len(TEB), modes.mode_count(lmax), width), pair.precision)
        lattice_of = lattice_of_modes(highest, lattices)
        for place, number in enumerate(numbers):
            part, lattice = divmod(number // 2, lattices)
            low, high = edges[part : part + 2]
            members = low**2 + np.flatnonzero(lattice_of[low**2 : high**2] == lattice)
            drawn = signs([low, high, lattices, number, *stream], len(members))
            sizes = amplitudes[:, np.sqrt(members).astype(int)]
            values[: len(amplitudes), members, place] = sizes * drawn
        return values

    def spectra(pair: ImagePair, values: Array, is_control: bool) -> Array:
        def filtered(filter: Filter, gain: Array) -> Array:
            return analyse(
                *_maps(pair, filter, values, gain if is_control else None), pair.rows.lmax
            )

        first = second = filtered(pair.first, pair.gains[0])
        if fingerprint(pair.first) != fingerprint(pair.second):
            second = filtered(pair.second, pair.gains[1])
        by_ell = np.asarray(modes.power(first, second, fields))
        return np.array([pair.rows.matrix @ spectrum for spectrum in by_ell])

    def of_batch(numbers: range) -> Array:
        """Return the spectra of r and their control, with shape (2, spectrum, band, probe)."""
        values = probes(numbers)
        whole, control = spectra(pair, values, False), spectra(pair, values, True)
        if coarse:
            low = values[:, : modes.mode_count(coarse.lmax)]
            control[:, : len(coarse.rows)] += spectra(coarse, low, False) - spectra(
                coarse, low, True
            )
        return np.array([whole, control])[..., : len(numbers)]

    def work(task: int) -> Arrays:
        pairs = np.arange(task * per_task, min((task + 1) * per_task, count))
        numbers = range(2 * pairs[0], 2 * pairs[-1] + 2)
        batches = [of_batch(numbers[i : i + width]) for i in range(0, len(numbers), width)]
        whole, control = np.concatenate(batches, axis=3)
        first, second = (whole[..., draw::2] - control[..., draw::2] for draw in (0, 1))
        errors, in_range = (first - second) / 2, np.eye(ranges)[pairs // lattices]
        in_sample = np.eye(COUPLING_SAMPLES)[pairs % COUPLING_SAMPLES]
        return {
            "mean": (first + second) / 2 @ in_range,
            "samples": np.tensordot(errors, in_range[:, :, None] * in_sample[:, None], 1),
            "variance": errors**2 @ in_range,
            # A lattice holds at most about 1 / lattices of the pairs of modes that are coupled.
            "scatter": lattices / 2 * (whole[..., ::2] - whole[..., 1::2]) ** 2 @ in_range,
        }

    def combine(pieces: Iterator[Arrays]) -> Differences:
        sums = dict(next(pieces))
        for piece in pieces:
            sums = {name: sums[name] + piece[name] for name in sums}
        return Differences(**sums)

    return Tasks(math.ceil(count / per_task), work, combine).in_a_tree()


def _maps(
    pair: ImagePair, filter: Filter, values: Array, gain: Array | None
) -> tuple[Filter, Array]:
    """Return the estimator's own filter, and the maps that it gets from a sky's modes.

    With a `gain` t, they are those of the control.
    """
    own = filter.outer if isinstance(filter, Composed) else filter
    if gain is None:
        maps = transforms.sky_synthesis(values, pair.grid)
        return own, filter.map_filter.apply(maps) if isinstance(filter, Composed) else maps
    factors = modes.per_mode(gain.astype(values.dtype))[: values.shape[1], None]
    maps = transforms.synthesis(factors * values, pair.grid)
    return own.inner if pair.is_filtered and isinstance(own, FilterWithFit) else own, maps
