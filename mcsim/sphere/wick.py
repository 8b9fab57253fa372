"""Windows and covariances of spectra, by Wick's theorem, from an operator applied to unit modes.

For Gaussian modes p and q with R = <p q'>, let v^c be R applied to a unit mode of multipole l' in
field c, and v^c_a its field a. Then (Camphuis et al. 2022, here with polarisation)

    Cov(p's spectrum ab at l, q's spectrum cd at l')
        = mean over the modes of l' of [cl(v^c_a, v^d_b) + cl(v^d_a, v^c_b)]_l
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from mcsim.arrays import Array
from mcsim.backends.simd import buffers
from mcsim.sphere.matrix import BlockMatrix
from mcsim.sphere.modes import mode_count, multiplicity, power
from mcsim.sphere.spectra import FIELD_PAIRS, PAIR_INDEX, SPECTRA
from mcsim.sphere.transforms import is_zero

MOST_TASKS = 128


@dataclass(frozen=True)
class Probes:
    """The vectors that stand for the modes of each multipole, cut into tasks and batches.

    They are the unit modes themselves or, where a multipole has more than `limit`, that many
    vectors of random signs, which give the same sums on average.
    """

    lmax: int
    width: int
    limit: int | None = None
    seed: int = 0

    @cached_property
    def counts(self) -> Array:
        return np.minimum(multiplicity(self.lmax), self.limit or 2 * self.lmax + 1)

    @cached_property
    def ell(self) -> Array:
        return np.repeat(np.arange(self.lmax + 1), self.counts)

    @property
    def tasks(self) -> int:
        return -(-len(self.ell) // self._per_task)

    @property
    def _per_task(self) -> int:
        return self.width * -(-len(self.ell) // (self.width * MOST_TASKS))

    def batches(self, task: int) -> Iterator[range]:
        stop = min((task + 1) * self._per_task, len(self.ell))
        for start in range(task * self._per_task, stop, self.width):
            yield range(start, min(start + self.width, stop))

    def modes(self, batch: range, field: int, dtype: DTypeLike) -> Array:
        """One probe in each lane, the same in whichever field it is put."""
        modes = buffers.zeros((3, mode_count(self.ell[batch[-1]]), self.width), dtype)
        for lane, probe in enumerate(batch):
            ell = self.ell[probe]
            rows = modes[field, ell**2 : (ell + 1) ** 2, lane]
            if self.counts[ell] == len(rows):
                rows[probe - np.searchsorted(self.ell, ell)] = 1
            else:
                bits = np.random.PCG64([self.seed, probe]).random_raw(len(rows)) & 1
                rows[:] = (2.0 * bits - 1) / np.sqrt(self.counts[ell])
        return modes


class Sums:
    """The sums over the probes of one task, as (l', spectrum cd, spectrum ab, l)."""

    def __init__(self, probes: Probes, task: int, lmax: int) -> None:
        batches = list(probes.batches(task))
        self._probes = probes
        self._first, last = probes.ell[batches[0][0]], probes.ell[batches[-1][-1]]
        self._values = np.zeros((last + 1 - self._first, 6, 6, lmax + 1))

    def add(self, batch: range, responses: Mapping[int, Array], weight: float = 1.0) -> None:
        """`responses` are the operator's outputs for the batch put in each field that matters."""
        ell = self._probes.ell[batch]
        share = np.zeros((self._probes.width, ell[-1] + 1 - ell[0]))
        share[np.arange(len(ell)), ell - ell[0]] = weight / (2 * ell + 1)
        live = {c: [a for a in range(3) if not is_zero(v[a])] for c, v in responses.items()}
        target = self._values[ell[0] - self._first : ell[-1] + 1 - self._first]
        for cd, (c, d) in enumerate(FIELD_PAIRS):
            pairs = [(a, b) for a in live.get(c, []) for b in live.get(d, [])]
            if c == d:
                pairs = [(a, b) for a, b in pairs if a <= b]
            if not pairs:
                continue
            products = power(responses[c], responses[d], pairs) @ share
            for (a, b), product in zip(pairs, products, strict=True):
                twice = c == d or a == b
                target[:, cd, PAIR_INDEX[a, b], : len(product)] += (1 + twice) * product.T

    def piece(self) -> dict[str, Array]:
        return {"first": np.array(self._first), "sums": self._values}


def assemble(pieces: Iterable[dict[str, Array]], lmax: int, probed_lmax: int) -> BlockMatrix:
    """The tasks' sums as one matrix, with rows (ab, l) and columns (cd, l')."""
    shape = (lmax + 1, probed_lmax + 1)
    blocks: dict[tuple[str, str], Array] = {}
    for piece in pieces:
        first, sums = int(piece["first"]), piece["sums"]
        for cd, ab in zip(*np.nonzero(sums.any(axis=(0, 3))), strict=True):
            pair = SPECTRA[ab], SPECTRA[cd]
            if pair not in blocks:
                blocks[pair] = np.zeros(shape)
            blocks[pair][:, first : first + len(sums)] += sums[:, cd, ab].T
    return BlockMatrix(shape, blocks)


def mirrored(upper: BlockMatrix) -> BlockMatrix:
    """The symmetric matrix of which `upper` holds the entries with l <= l'."""
    half = upper.map(lambda block: np.triu(block, 1) + np.diag(block.diagonal() / 2))
    return half + half.T
