"""Noise as a sum of Gaussian terms, the first of which is white."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np

from mcsim.arrays import Array
from mcsim.backends.simd import buffers
from mcsim.observation.scan import Scan
from mcsim.observation.streams import Stream
from mcsim.sphere import pixels
from mcsim.sphere.filters import LocalFilter
from mcsim.sphere.frames import Frame
from mcsim.workshop import Workshop


class NoiseTerm(Protocol):
    def draw(self, maps: Array, stream: Stream, scale: float) -> None:
        """Add `scale` times one realisation to each lane of `maps`."""

    def add_covariance(self, total: Array, maps: Array) -> None:
        """Add this term's covariance matrix times `maps` to `total`."""

    def bias(self, filter: LocalFilter) -> Array:
        """The mean spectra (6, l) of this term after the filter."""


@dataclass(frozen=True)
class WhiteNoise:
    """Independent pixels. `root` is the Cholesky factor of each one's covariance, in µK."""

    root: Array

    @classmethod
    def of(cls, covariance: Array) -> "WhiteNoise":
        """From a pixel matrix, which is zero where nothing was observed."""
        if covariance.ndim == 2:
            return cls(np.sqrt(covariance))
        root, seen = np.zeros_like(covariance), covariance[0, 0] > 0
        root[..., seen] = np.linalg.cholesky(covariance[..., seen].T).transpose(1, 2, 0)
        return cls(root)

    @cached_property
    def covariance(self) -> Array:
        root = self.root
        return root**2 if root.ndim == 2 else np.einsum("ikp,jkp->ijp", root, root, order="C")

    @property
    def variances(self) -> tuple[Array, Array]:
        """That of T, and the mean of those of Q and U."""
        t, q, u = pixels.diagonal(self.covariance)
        return t, (q + u) / 2

    def draw(self, maps: Array, stream: Stream, scale: float) -> None:
        root = self.root if scale == 1 else scale * self.root
        flat = maps.reshape(-1, maps.shape[2])
        if root.ndim == 2:
            stream.add(flat, root.reshape(-1))
        else:
            pixels.add_product(
                maps, root, stream.normals(len(flat), maps.dtype).reshape(maps.shape)
            )

    def add_covariance(self, total: Array, maps: Array) -> None:
        pixels.add_product(total, self.covariance, maps)

    def bias(self, filter: LocalFilter) -> Array:
        return filter.white_power(self.covariance)


@dataclass(frozen=True)
class Noise:
    """The noise of the mean of all splits. Each of n splits has n times its covariance."""

    white: WhiteNoise | None = None
    correlated: Mapping[str, NoiseTerm] = field(default_factory=dict)
    splits: int = 1

    @property
    def terms(self) -> dict[str, NoiseTerm]:
        return {"white": self.white, **self.correlated} if self.white else {}

    def draw(self, maps: Array, stream: Stream) -> None:
        """Add the noise of one split."""
        for name, term in self.terms.items():
            term.draw(maps, stream.branch(name), self.splits**0.5)

    def add_covariance(self, total: Array, maps: Array) -> None:
        for term in self.terms.values():
            term.add_covariance(total, maps)

    def covariance_times(self, maps: Array) -> Array:
        total = buffers.zeros(maps.shape, maps.dtype)
        self.add_covariance(total, maps)
        return total

    def bias(self, filter: LocalFilter) -> Array:
        return sum(
            (term.bias(filter) for term in self.terms.values()), np.zeros((6, filter.lmax + 1))
        )


@dataclass(frozen=True)
class Survey:
    """What a correlated term is built from."""

    white: WhiteNoise
    hits: Array
    lmax: int
    scan: Scan | None  # None where the hits come from elsewhere
    frame: Frame
    workshop: Workshop
