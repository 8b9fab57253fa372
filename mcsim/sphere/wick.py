"""Windows and covariances of spectra, by Wick's theorem, from an operator applied to unit modes.

For Gaussian modes p and q with R = <p q'>, let v^c be R applied to a unit mode of multipole l' in
field c, and v^c_a its field a. Then (Camphuis et al. 2022, here with polarisation)

    Cov(p's spectrum ab at l, q's spectrum cd at l')
        = mean over the modes of l' of [cl(v^c_a, v^d_b) + cl(v^d_a, v^c_b)]_l
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from mcsim import backends
from mcsim.arrays import Array
from mcsim.sphere.labels import Field, Fields
from mcsim.sphere.matrix import BlockMatrix, Place
from mcsim.sphere.modes import mode_count, power

MOST_TASKS = 128
_TASK_GRAIN = 16  # the tasks are stored, so their bounds must not follow the back end's width


@dataclass(frozen=True)
class Schedule:
    """Some numbered vectors, cut into tasks and into batches for the maps of a grid."""

    count: int
    nside: int
    lmax: int  # of the vectors

    @property
    def width(self) -> int:
        return backends.current().batch_width(self.nside, self._per_task)

    @property
    def tasks(self) -> int:
        return -(-self.count // self._per_task)

    @property
    def _per_task(self) -> int:
        return _TASK_GRAIN * -(-self.count // (_TASK_GRAIN * MOST_TASKS))

    def empty(self, highest: int, dtype: DTypeLike = float) -> Array:
        """One field of zeros (mode, realisation), for vectors that reach this multipole."""
        lmax = min(backends.current().band_limit(self.nside, highest), self.lmax)
        return np.zeros((mode_count(lmax), self.width), dtype)

    def batches(self, task: int) -> Iterator[range]:
        stop = min((task + 1) * self._per_task, self.count)
        for start in range(task * self._per_task, stop, self.width):
            yield range(start, min(start + self.width, stop))


class UnitModes(Schedule):
    """Every mode up to a multipole, as a vector of its own."""

    def __init__(self, lmax: int, nside: int) -> None:
        super().__init__(mode_count(lmax), nside, lmax)

    def ell(self, batch: range) -> Array:
        """The multipole of each mode."""
        return np.sqrt(batch).astype(int)

    def modes(self, batch: range) -> Array:
        """One field (mode, realisation), with one of these modes in each realisation."""
        modes = self.empty(int(self.ell(batch)[-1]))
        modes[batch, range(len(batch))] = 1
        return modes


def products(fields: Fields, responses: Mapping[Field, Array]) -> Iterator[tuple[int, int, Array]]:
    """The terms (l, realisation) of cl(v^c_a, v^d_b) + cl(v^d_a, v^c_b), with their cd and ab.

    `responses` holds v^c, the operator's output for vectors put in field c, for some fields c.
    """
    rows = range(len(fields))
    for cd, (c, d) in enumerate(fields.spectra):
        if c in responses and d in responses:
            pairs = [(a, b) for a, b in itertools.product(rows, rows) if a <= b or c != d]
            for (a, b), term in zip(pairs, power(responses[c], responses[d], pairs), strict=True):
                yield cd, fields.spectrum_rows[a, b], (2 if c == d or a == b else 1) * term


class Sums:
    """The sums over the unit modes of one task, as (l', spectrum cd, spectrum ab, l)."""

    def __init__(self, fields: Fields, units: UnitModes, task: int, lmax: int) -> None:
        batches, count = list(units.batches(task)), len(fields.spectra)
        self._fields, self._units = fields, units
        self._first, last = units.ell(batches[0])[0], units.ell(batches[-1])[-1]
        self._values = np.zeros((last + 1 - self._first, count, count, lmax + 1))

    def add(self, batch: range, responses: Mapping[Field, Array], weight: float = 1.0) -> None:
        """Take in the operator's output for a batch, as `products` does."""
        ell = self._units.ell(batch)
        share = np.zeros((self._units.width, ell[-1] + 1 - ell[0]))
        share[np.arange(len(ell)), ell - ell[0]] = weight / (2 * ell + 1)
        target = self._values[ell[0] - self._first : ell[-1] + 1 - self._first]
        for cd, ab, term in products(self._fields, responses):
            target[:, cd, ab, : len(term)] += (term @ share).T

    def piece(self) -> dict[str, Array]:
        """The sums as named arrays, for `assemble`."""
        return {"first": np.array(self._first), "sums": self._values}


def assemble(
    fields: Fields, pieces: Iterable[dict[str, Array]], lmax: int, probed_lmax: int
) -> BlockMatrix:
    """The tasks' sums as one matrix, with rows (ab, l) and columns (cd, l')."""
    spectra, shape = fields.spectra, (lmax + 1, probed_lmax + 1)
    blocks: dict[Place, Array] = {}
    for piece in pieces:
        first, sums = int(piece["first"]), piece["sums"]
        for cd, ab in zip(*np.nonzero(sums.any(axis=(0, 3))), strict=True):
            place = spectra[ab], spectra[cd]
            if place not in blocks:
                blocks[place] = np.zeros(shape)
            blocks[place][:, first : first + len(sums)] += sums[:, cd, ab].T
    return BlockMatrix(spectra, spectra, shape, blocks)


def mirrored(upper: BlockMatrix) -> BlockMatrix:
    """The symmetric matrix of which `upper` holds the entries with l <= l'."""
    half = upper.map(lambda block: np.triu(block, 1) + np.diag(block.diagonal() / 2))
    return half + half.T
