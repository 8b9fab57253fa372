"""Random streams. A deviate is a pure function of seed, stream name, realisation and position.

Philox4x32-10 (Salmon et al. 2011) is keyed by a hash of the seed and the name. Its counter is
(position // 4, 0, low and high word of the realisation), and Box-Muller turns its four words into
the deviates of four positions, in single precision. The stored format fixes all of this.
"""

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mcsim.arrays import Array
from mcsim.backends import threads
from mcsim.backends.simd import buffers
from mcsim.backends.simd.compiling import inline, kernel
from mcsim.backends.simd.lanes import LANES, constant, convert, load, reinterpret, sqrt, store
from mcsim.sphere.modes import mode_count
from mcsim.sphere.spectra import FIELDS

_LOW_WORD = 0xFFFFFFFF
_SQRT_HALF_BITS = 0x3F3504F3
_SIGN_BIT = 0x80000000


@dataclass(frozen=True)
class Stream:
    """The deviates of one component, for a batch of realisations that begins at `first`."""

    seed: int
    first: int
    width: int
    name: str = ""

    def branch(self, name: str | int) -> "Stream":
        """An independent stream for a part of this component."""
        return replace(self, name=f"{self.name}/{name}")

    @property
    def key(self) -> tuple[int, int]:
        digest = hashlib.sha256(f"{self.seed}{self.name}".encode()).digest()
        return int.from_bytes(digest[:4], "little"), int.from_bytes(digest[4:8], "little")

    def normals(self, count: int, dtype: Any) -> Array:
        """Unit normal deviates (position, realisation)."""
        deviates = buffers.empty((count, self.width), dtype)
        self._draw(deviates, np.empty(0))
        return deviates

    def unit_modes(self, lmax: int, dtype: Any) -> Array:
        """T, E, B modes of unit variance. A higher `lmax` keeps the modes of a lower one."""
        modes = buffers.empty((3, mode_count(lmax), self.width), dtype)
        for name, field in zip(FIELDS, modes, strict=True):
            self.branch(name)._draw(field, np.empty(0))
        return modes

    def add(self, target: Array, sigma: Array) -> None:
        """Add deviates to `target` (position, realisation), with one sigma per position."""
        self._draw(target, sigma)

    def generators(self) -> list[np.random.Generator]:
        """One numpy generator per realisation, for code that users write."""
        indices = range(self.first, self.first + self.width)
        return [np.random.Generator(np.random.PCG64([*self.key, index])) for index in indices]

    def _draw(self, target: Array, sigma: Array) -> None:
        indices = np.arange(self.first, self.first + self.width, dtype=np.uint64)
        sigma = constant(sigma)
        if self.width == LANES:
            threads.share(_draw_batch, target, sigma, self.key, indices)
        else:
            counters = np.arange(LANES, dtype=np.uint64)
            for lane, index in enumerate(indices):
                threads.share(_draw_one, target[:, lane], sigma, self.key, index, counters)


@inline
def philox(counter: tuple[Any, Any, Any, Any], key: tuple[int, int]) -> tuple[Any, Any, Any, Any]:
    """Each 32-bit word is the low half of a 64-bit lane, where its products are cheapest."""
    a, b, c, d = counter
    for step in range(10):
        first, second = (a & _LOW_WORD) * 0xD2511F53, (c & _LOW_WORD) * 0xCD9E8D57
        a, b = (second >> 32) ^ b ^ (key[0] + step * 0x9E3779B9), second
        c, d = (first >> 32) ^ d ^ (key[1] + step * 0xBB67AE85), first
    return (
        convert(a, np.uint32),
        convert(b, np.uint32),
        convert(c, np.uint32),
        convert(d, np.uint32),
    )


@inline
def _box_muller(radial: Any, angular: Any) -> tuple[Any, Any]:
    # The logarithm: split off the power of two, and sum the series of atanh for the rest.
    # The exponent is raised by one, or else the word 0 would wrap it round.
    bits = reinterpret(convert(radial, np.float32) + 0.5, np.uint32) - (_SQRT_HALF_BITS - 2**23)
    octaves = convert(reinterpret(bits >> 23, np.int32) - 33, np.float32)
    mantissa = reinterpret((bits & 0x7FFFFF) + _SQRT_HALF_BITS, np.float32)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    z = s * s
    series = s * (4.0 + z * (4 / 3 + z * (4 / 5 + z * (4 / 7 + z * (4 / 9)))))
    radius = sqrt(octaves * (-2 * np.log(2.0)) - series)

    # The angle: 31 bits cover the half circle about zero, and the top bit mirrors it.
    x = convert(reinterpret((angular << 1) | 1, np.int32), np.float32) * (np.pi / 2**32)
    z = x * x
    sine = 1 / 362880 - z * (1 / 39916800)
    sine = x * (1.0 + z * (-1 / 6 + z * (1 / 120 + z * (-1 / 5040 + z * sine))))
    cosine = 1 / 40320 + z * (-1 / 3628800 + z * (1 / 479001600))
    cosine = 1.0 + z * (-1 / 2 + z * (1 / 24 + z * (-1 / 720 + z * cosine)))
    cosine = reinterpret(reinterpret(cosine, np.uint32) ^ (angular & _SIGN_BIT), np.float32)
    return radius * cosine, radius * sine


@inline
def _four_normals(counter: Any, index: Any, key: tuple[int, int]) -> tuple[Any, Any, Any, Any]:
    a, b, c, d = philox((counter, convert(0, np.uint64), index, index >> 32), key)
    return _box_muller(a, b) + _box_muller(c, d)


@inline
def _deposit(target: Array, sigma: Array, row: int, deviates: Any) -> None:
    if row < len(target):
        values = convert(deviates, target)
        store(target, row, load(target, row) + values * sigma[row] if len(sigma) else values)


@kernel
def _draw_batch(
    target: Array, sigma: Array, key: tuple[int, int], indices: Array, part: int, parts: int
) -> None:
    counters = (len(target) + 3) // 4
    for counter in range(part * counters // parts, (part + 1) * counters // parts):
        a, b, c, d = _four_normals(convert(counter, indices), load(indices, 0), key)
        _deposit(target, sigma, 4 * counter, a)
        _deposit(target, sigma, 4 * counter + 1, b)
        _deposit(target, sigma, 4 * counter + 2, c)
        _deposit(target, sigma, 4 * counter + 3, d)


@kernel
def _draw_one(
    target: Array,
    sigma: Array,
    key: tuple[int, int],
    index: int,
    counters: Array,
    part: int,
    parts: int,
) -> None:
    """For a lone realisation the lanes hold successive counters."""
    drawn = np.empty((4, LANES), np.float32)
    for start in range(4 * LANES * part, len(target), 4 * LANES * parts):
        deviates = _four_normals(load(counters, 0) + start // 4, convert(index, counters), key)
        for word in range(4):
            store(drawn, word, deviates[word])
        for position in range(start, min(start + 4 * LANES, len(target))):
            value = drawn[position % 4, (position - start) // 4]
            target[position] = target[position] + value * sigma[position] if len(sigma) else value
