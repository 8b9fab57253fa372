"""Random streams. A deviate is a pure function of seed, stream name, realisation and position.

The generator, which `mcsim.backends.philox` describes, is keyed by a hash of the seed and the name.
The stored format fixes the names, so a new component of the sky takes a new one.
"""

import hashlib
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike

from mcsim import backends
from mcsim.backends.interface import Key
from mcsim.base.arrays import Array
from mcsim.sphere.labels import KINDS
from mcsim.sphere.modes import mode_count


@dataclass(frozen=True)
class Stream:
    """The deviates of one component, for the realisations of a batch."""

    seed: int
    indices: range
    name: str = ""

    def branch(self, name: str | int) -> "Stream":
        """An independent stream for a part of this component."""
        return replace(self, name=f"{self.name}/{name}")

    @property
    def key(self) -> Key:
        digest = hashlib.sha256(f"{self.seed}{self.name}".encode()).digest()
        return int.from_bytes(digest[:4], "little"), int.from_bytes(digest[4:8], "little")

    @property
    def mode_keys(self) -> list[Key]:
        """The keys of its T, E and B modes."""
        return [self.branch(kind).key for kind in KINDS]

    def normals(self, count: int, dtype: DTypeLike) -> Array:
        """Unit normal deviates (position, realisation)."""
        return backends.current().normals([self.key], self.indices, count, dtype)[0]

    def unit_modes(self, lmax: int, dtype: DTypeLike) -> Array:
        """T, E, B modes of unit variance. A higher `lmax` keeps the modes of a lower one."""
        return backends.current().normals(self.mode_keys, self.indices, mode_count(lmax), dtype)

    def add_normals(self, spent: Array, sigma: Array) -> Array:
        """A batch, which is used up, plus deviates with this sigma (field, position)."""
        return backends.current().add_normals(spent, sigma, self.key, self.indices)

    def generator(self, index: int) -> np.random.Generator:
        """A numpy generator that belongs to one realisation, for code that users write."""
        return np.random.Generator(np.random.PCG64([*self.key, index]))
