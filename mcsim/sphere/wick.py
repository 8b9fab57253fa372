"""Windows and covariances of spectra, by Wick's theorem, from an operator applied to unit modes.

For Gaussian modes p and q with R = <p q'>, let v^c be R applied to a unit mode of multipole l' in
field c, and v^c_a its field a. Then (Camphuis et al. 2022, here with polarisation)

    Cov(p's spectrum ab at l, q's spectrum cd at l')
        = mean over the modes of l' of [cl(v^c_a, v^d_b) + cl(v^d_a, v^c_b)]_l
"""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from mcsim import backends
from mcsim.arrays import Array
from mcsim.sphere.labels import TEB, Field, Fields
from mcsim.sphere.matrix import BlockMatrix, Place
from mcsim.sphere.modes import mode_count, multiplicity, power

MOST_TASKS = 128
_TASK_GRAIN = 16  # the tasks are stored, so their bounds must not follow the back end's width


@dataclass(frozen=True)
class Probes:
    """The vectors that stand for the modes of each multipole, cut into tasks and batches.

    They are the unit modes themselves or, where a multipole has more than `limit`, that many
    vectors of random signs, which give the same sums on average. A batch holds `width` of them.
    """

    lmax: int
    width: int
    limit: int | None = None
    seed: int = 0

    @cached_property
    def counts(self) -> Array:
        """How many probes each multipole has."""
        return np.minimum(multiplicity(self.lmax), self.limit or 2 * self.lmax + 1)

    @cached_property
    def ell(self) -> Array:
        """The multipole of each probe."""
        return np.repeat(np.arange(self.lmax + 1), self.counts)

    @property
    def tasks(self) -> int:
        return -(-len(self.ell) // self._per_task)

    @property
    def _per_task(self) -> int:
        return _TASK_GRAIN * -(-len(self.ell) // (_TASK_GRAIN * MOST_TASKS))

    def batches(self, task: int) -> Iterator[range]:
        stop = min((task + 1) * self._per_task, len(self.ell))
        for start in range(task * self._per_task, stop, self.width):
            yield range(start, min(start + self.width, stop))

    def modes(self, batch: range, field: Field, dtype: DTypeLike) -> Array:
        """A batch with one probe for each realisation, the same in whichever field it is put."""
        modes = np.zeros((mode_count(self.ell[batch[-1]]), self.width), dtype)
        for column, probe in enumerate(batch):
            ell = self.ell[probe]
            rows = modes[ell**2 : (ell + 1) ** 2, column]
            if self.counts[ell] == len(rows):
                rows[probe - np.searchsorted(self.ell, ell)] = 1
            else:
                bits = np.random.PCG64([self.seed, probe]).random_raw(len(rows)) & 1
                rows[:] = (2.0 * bits - 1) / np.sqrt(self.counts[ell])
        return backends.current().stack([modes if one == field else None for one in TEB], dtype)


class Sums:
    """The sums over the probes of one task, as (l', spectrum cd, spectrum ab, l)."""

    def __init__(self, fields: Fields, probes: Probes, task: int, lmax: int) -> None:
        batches, count = list(probes.batches(task)), len(fields.spectra)
        self._fields, self._probes = fields, probes
        self._first, last = probes.ell[batches[0][0]], probes.ell[batches[-1][-1]]
        self._values = np.zeros((last + 1 - self._first, count, count, lmax + 1))

    def add(self, batch: range, responses: Mapping[Field, Array], weight: float = 1.0) -> None:
        """Take in v^c, the operator's output for the batch put in field c, for some fields c."""
        ell, rows = self._probes.ell[batch], range(len(self._fields))
        share = np.zeros((self._probes.width, ell[-1] + 1 - ell[0]))
        share[np.arange(len(ell)), ell - ell[0]] = weight / (2 * ell + 1)
        target = self._values[ell[0] - self._first : ell[-1] + 1 - self._first]
        for cd, (c, d) in enumerate(self._fields.spectra):
            if c not in responses or d not in responses:
                continue
            pairs = [(a, b) for a, b in itertools.product(rows, rows) if a <= b or c != d]
            products = power(responses[c], responses[d], pairs) @ share
            for (a, b), product in zip(pairs, products, strict=True):
                ab, twice = self._fields.spectrum_rows[a, b], c == d or a == b
                target[:, cd, ab, : len(product)] += (1 + twice) * product.T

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
