"""Checks the CRC-32 of a large file with all the MPI ranks, each of which reads a part of it.

A CRC is the remainder of a polynomial over GF(2). So for bytes A followed by n bytes B,

    crc(A B) = crc(A) x^(8n) + crc(B),  modulo the CRC's polynomial.
"""

import functools
from pathlib import Path

from mcsim.io import disk
from mcsim.parallel.team import Team

_LEAST_SHARE = 1 << 25  # bytes, which take about as long to check as the ranks take to agree
# In zlib's order of bits, the highest of 32 bits is the coefficient of x^0.
_ONE, _X_TO_THE_32 = 1 << 31, 0xEDB88320


def is_sound(path: Path, team: Team) -> bool:
    """Return `disk.is_sound(path)` on every rank. All the ranks must call this together."""

    def size_or_verdict() -> tuple[int, bool]:
        size = path.stat().st_size if team.size > 1 and disk.is_there(path) else 0
        return (size, False) if size > _LEAST_SHARE else (0, disk.is_sound(path))

    size, verdict = team.on_root(size_or_verdict)
    if not size:
        return verdict
    share = max(_LEAST_SHARE, -(-size // team.size))
    start, stop = (min(rank * share, size) for rank in (team.rank, team.rank + 1))
    term = (
        _times(disk.crc_of(path, start, stop), _x_to_the(8 * (size - stop))) if start < stop else 0
    )
    return team.broadcast(team.merge(term, int.__xor__) == disk.CRC_OF_SEALED)


def _times(first: int, second: int) -> int:
    """Return the product of two polynomials, modulo the CRC's polynomial."""
    product = 0
    for power in range(32):
        if first & (_ONE >> power):
            product ^= second
        second = (second >> 1) ^ (_X_TO_THE_32 if second & 1 else 0)
    return product


@functools.cache
def _x_to_the(power: int) -> int:
    if power < 32:
        return _ONE >> power
    return _times(_x_to_the(power // 2), _x_to_the(power - power // 2))
