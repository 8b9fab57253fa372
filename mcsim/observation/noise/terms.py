"""Noise as a sum of Gaussian terms, the first of which is white."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from mcsim import backends
from mcsim.base.arrays import Array, read_only
from mcsim.base.cache import SetupCache
from mcsim.grids import healpix
from mcsim.grids.frames import Frame
from mcsim.observation.cost import Cost, Size
from mcsim.observation.noise.scans import Scan
from mcsim.observation.streams import Stream
from mcsim.sphere import pixels


class NoiseTerm(Protocol):
    """A frozen dataclass for noise of covariance N. Both methods use up the batch `spent`."""

    def add_draw(self, spent: Array, stream: Stream, scale: float) -> Array:
        """The maps plus `scale` times one realisation of the noise each."""

    def add_covariance(self, spent: Array, maps: Array) -> Array:
        """The first batch of maps plus N times the second."""


@dataclass(frozen=True)
class WhiteNoise:
    """Independent pixels. `root` is the Cholesky factor of each one's covariance, in µK."""

    root: Array

    @classmethod
    def of(cls, covariance: Array) -> "WhiteNoise":
        """The noise that has this matrix in each pixel, which is zero where nothing was seen."""
        root, seen = np.zeros_like(covariance), (pixels.diagonal(covariance) > 0).all(axis=0)
        root[..., seen] = np.linalg.cholesky(covariance[..., seen].T).transpose(1, 2, 0)
        return cls(root)

    @cached_property
    def covariance(self) -> Array:
        root = self.root
        if root.ndim == 2:
            return read_only(root**2)
        return read_only(np.einsum("ikp,jkp->ijp", root, root, order="C"))

    def __add__(self, other: "WhiteNoise") -> "WhiteNoise":
        """The sum of two independent noises."""
        if self.root.ndim == other.root.ndim == 2:
            return WhiteNoise(np.hypot(self.root, other.root))
        unit = np.eye(len(self.root))[..., None]
        first, second = (
            one.covariance if one.root.ndim == 3 else unit * one.covariance for one in (self, other)
        )
        return WhiteNoise.of(first + second)

    def scaled_root(self, scale: float) -> Array:
        """`root` times a factor. It is kept, as every batch asks for the same."""
        if scale not in self._scaled_roots:
            self._scaled_roots[scale] = read_only(scale * self.root)
        return self._scaled_roots[scale]

    @cached_property
    def _scaled_roots(self) -> dict[float, Array]:
        return {1: self.root}

    def at(self, pixels: slice) -> "WhiteNoise":
        """The noise of just these pixels."""
        return WhiteNoise(self.root[..., pixels])

    def pieces(self) -> Iterator[tuple[slice, "WhiteNoise"]]:
        """The pixels in parts, each with its noise."""
        return ((piece, self.at(piece)) for piece in healpix.pieces(self.root.shape[-1]))

    @property
    def variances(self) -> tuple[Array, Array]:
        """The variance of T in each pixel, and the mean of the variances of Q and U."""
        t, q, u = pixels.diagonal(self.covariance)
        return t, (q + u) / 2

    def ratio(self, polarised: bool, other: "WhiteNoise", other_polarised: bool) -> float | None:
        """One of its `variances` over one of another's, if that is the same in every pixel."""
        seen = int(np.argmax(pixels.diagonal(other.root)[2 * other_polarised] > 0))

        def both(piece: slice) -> tuple[Array, Array]:
            return self.at(piece).variances[polarised], other.at(piece).variances[other_polarised]

        (mine,), (theirs,) = both(slice(seen, seen + 1))
        ratio, parts = (
            mine / theirs if theirs else 0.0,
            map(both, healpix.pieces(self.root.shape[-1])),
        )
        same = all(np.allclose(x, ratio * y, rtol=1e-13, atol=0) for x, y in parts)
        return float(ratio) if same else None

    def median_sigmas(self, kept: Array) -> list[float]:
        """The roots of the medians of `variances` over some pixels, to single precision."""
        values, filled = np.empty((2, np.count_nonzero(kept)), np.float32), 0
        for at, part in self.pieces():
            own = np.array(part.variances)[:, kept[at]]
            values[:, filled : (filled := filled + own.shape[1])] = own
        return [float(np.median(row, overwrite_input=True)) ** 0.5 for row in values]

    def add_draw(self, spent: Array, stream: Stream, scale: float) -> Array:
        root = self.scaled_root(scale)
        if root.ndim == 2:
            return stream.add_normals(spent, root)
        deviates = stream.normals(root[0].size, spent.dtype).reshape(spent.shape)
        return pixels.product(root, deviates, spent)

    def add_covariance(self, spent: Array, maps: Array) -> Array:
        return pixels.product(self.covariance, maps, spent)


@dataclass(frozen=True)
class NoiseModel:
    """The noise N of the mean of all splits. Each of n splits has the covariance n N.

    Where their hits differ, N is the sum of `parts`, and split i has n² times part i.
    """

    white: WhiteNoise | None = None
    correlated: Mapping[str, NoiseTerm] = field(default_factory=dict)
    splits: int = 1
    parts: tuple["NoiseModel", ...] = ()

    @classmethod
    def of_parts(cls, white: WhiteNoise | None, parts: Sequence["NoiseModel"]) -> "NoiseModel":
        """Uneven splits. `white` is the sum of their white terms."""
        correlated = {
            f"{name} {number}": term
            for number, part in enumerate(parts)
            for name, term in part.correlated.items()
        }
        return cls(white, correlated, len(parts), tuple(parts))

    @property
    def terms(self) -> dict[str, NoiseTerm]:
        """All the terms, by the names of their random streams."""
        return {"white": self.white, **self.correlated} if self.white else {**self.correlated}

    @cached_property
    def within_pixels(self) -> WhiteNoise | None:
        """The white term, and the variances of a dense matrix, which holds its own white noise."""
        others = (getattr(term, "within_pixels", None) for term in self.correlated.values())
        found = list(filter(None, [self.white, *others]))
        return sum(found[1:], found[0]) if found else None

    def only_white(self) -> "NoiseModel":
        parts = tuple(map(NoiseModel.only_white, self.parts))
        return replace(self, white=self.within_pixels, correlated={}, parts=parts)

    @property
    def of_the_mean(self) -> "NoiseModel":
        """The noise of the mean of the splits, as that of an observation with one split."""
        return replace(self, splits=1, parts=())

    def of_split(self, split: int) -> tuple["NoiseModel", float]:
        """A noise, and the factor on it that gives that of one split."""
        return (self.parts[split], self.splits) if self.parts else (self, self.splits**0.5)

    @property
    def distinct_parts(self) -> tuple["NoiseModel", ...]:
        """The parts of uneven splits; or else itself, as all the parts are then alike."""
        return self.parts or (self,)

    def add_draw(self, spent: Array, stream: Stream, split: int = 0) -> Array:
        """The maps, which are used up, plus the noise of one split."""
        noise, scale = self.of_split(split)
        for name, term in noise.terms.items():
            spent = term.add_draw(spent, stream.branch(name), scale)
        return spent

    def add_covariance(self, spent: Array, maps: Array) -> Array:
        """The first batch of maps, which is used up, plus N times the second."""
        for term in self.terms.values():
            spent = term.add_covariance(spent, maps)
        return spent


def covariance_times(noise: NoiseModel | NoiseTerm, maps: Array) -> Array:
    """N times a batch of maps."""
    zeros = backends.current().stack(np.broadcast_to(0.0, maps.shape), maps.dtype)
    return noise.add_covariance(zeros, maps)


@dataclass(frozen=True)
class Survey:
    """What a correlated term is built from."""

    white: WhiteNoise
    hits: Array
    lmax: int
    scan: Scan | None  # None where the hits come from elsewhere
    frame: Frame


class CorrelatedConfig(Protocol):
    """A table of [noise] that adds a term."""

    def build(self, survey: Survey, cache: SetupCache) -> NoiseTerm: ...

    def cost(self, size: Size) -> Cost:
        """What the term needs. Its `serial` work is that of one PCL estimator's noise bias."""
