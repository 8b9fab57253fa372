"""The noise model: white noise plus any number of correlated Gaussian terms."""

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
    """One Gaussian term of the noise, with covariance N. Write a term as a frozen dataclass.

    Both methods take batches (Stokes, pixel, realisation), and may overwrite their first argument.
    """

    def add_draw(self, maps: Array, stream: Stream, scale: float) -> Array:
        """Return `maps` plus `scale` times a new draw of this noise for each realisation."""

    def add_covariance(self, total: Array, maps: Array) -> Array:
        """Return total + N maps."""


@dataclass(frozen=True)
class WhiteNoise:
    """Noise that is independent between pixels.

    Attributes
    ----------
    root
        The Cholesky factor of each pixel's covariance of T, Q and U, in µK. Its axes are (row,
        column, pixel), or (Stokes, pixel) if T, Q and U are independent.
    """

    root: Array

    @classmethod
    def of(cls, covariance: Array) -> "WhiteNoise":
        """Return the noise with this covariance (3, 3, pixel), which is zero in unseen pixels."""
        root, seen = np.zeros_like(covariance), (pixels.diagonal(covariance) > 0).all(axis=0)
        root[..., seen] = np.linalg.cholesky(covariance[..., seen].T).transpose(1, 2, 0)
        return cls(root)

    @cached_property
    def covariance(self) -> Array:
        """Each pixel's covariance of T, Q and U in µK², with the axes of `root`."""
        root = self.root
        if root.ndim == 2:
            return read_only(root**2)
        return read_only(np.einsum("ikp,jkp->ijp", root, root, order="C"))

    def __add__(self, other: "WhiteNoise") -> "WhiteNoise":
        """Return the sum of two independent noises."""
        if self.root.ndim == other.root.ndim == 2:
            return WhiteNoise(np.hypot(self.root, other.root))
        unit = np.eye(len(self.root))[..., None]
        first, second = (
            noise.covariance if noise.root.ndim == 3 else unit * noise.covariance
            for noise in (self, other)
        )
        return WhiteNoise.of(first + second)

    def scaled_root(self, scale: float) -> Array:
        """Return `root` times `scale`. The product is cached, because every batch needs it."""
        if scale not in self._scaled_roots:
            self._scaled_roots[scale] = read_only(scale * self.root)
        return self._scaled_roots[scale]

    @cached_property
    def _scaled_roots(self) -> dict[float, Array]:
        return {1: self.root}

    def at(self, pixels: slice) -> "WhiteNoise":
        """Return the noise in a slice of the pixels."""
        return WhiteNoise(self.root[..., pixels])

    def pieces(self) -> Iterator[tuple[slice, "WhiteNoise"]]:
        """Yield slices that cover the map, each with the noise in that slice."""
        return ((piece, self.at(piece)) for piece in healpix.pieces(self.root.shape[-1]))

    @property
    def variances(self) -> tuple[Array, Array]:
        """The variance of T in each pixel, and the mean of the variances of Q and U."""
        t, q, u = pixels.diagonal(self.covariance)
        return t, (q + u) / 2

    def ratio(self, polarised: bool, other: "WhiteNoise", other_polarised: bool) -> float | None:
        """Return this noise's variance divided by `other`'s, or None if that varies over pixels.

        Each flag selects the variance of polarisation if true, and the variance of T if false.
        """
        seen = int(np.argmax(pixels.diagonal(other.root)[2 * other_polarised] > 0))

        def variances_in(piece: slice) -> tuple[Array, Array]:
            return self.at(piece).variances[polarised], other.at(piece).variances[other_polarised]

        (variance,), (other_variance,) = variances_in(slice(seen, seen + 1))
        ratio = variance / other_variance if other_variance else 0.0
        parts = map(variances_in, healpix.pieces(self.root.shape[-1]))
        is_constant = all(np.allclose(x, ratio * y, rtol=1e-13, atol=0) for x, y in parts)
        return float(ratio) if is_constant else None

    def median_sigmas(self, kept: Array) -> list[float]:
        """Return the median rms of T and of polarisation in the `kept` pixels, in µK.

        The medians are taken of the variances, in single precision.
        """
        values, filled = np.empty((2, np.count_nonzero(kept)), np.float32), 0
        for piece, part in self.pieces():
            variances = np.array(part.variances)[:, kept[piece]]
            values[:, filled : filled + variances.shape[1]] = variances
            filled += variances.shape[1]
        return [float(np.median(row, overwrite_input=True)) ** 0.5 for row in values]

    def add_draw(self, maps: Array, stream: Stream, scale: float) -> Array:
        root = self.scaled_root(scale)
        if root.ndim == 2:
            return stream.add_normals(maps, root)
        deviates = stream.normals(root[0].size, maps.dtype).reshape(maps.shape)
        return pixels.product(root, deviates, maps)

    def add_covariance(self, total: Array, maps: Array) -> Array:
        return pixels.product(self.covariance, maps, total)


@dataclass(frozen=True)
class NoiseModel:
    """The noise of one channel. N is the covariance of the mean of the channel's n splits.

    If the splits have equal hits, each split has the covariance n N. If the splits are uneven, N is
    the sum of `parts`, and split i has the covariance n² parts[i].
    """

    white: WhiteNoise | None = None
    correlated: Mapping[str, NoiseTerm] = field(default_factory=dict)
    splits: int = 1
    parts: tuple["NoiseModel", ...] = ()

    @classmethod
    def of_parts(cls, white: WhiteNoise | None, parts: Sequence["NoiseModel"]) -> "NoiseModel":
        """Return the noise of uneven splits. `white` must be the sum of the parts' white terms."""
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
        """The white term plus the diagonal of any dense matrix, or None if there is neither."""
        others = (getattr(term, "within_pixels", None) for term in self.correlated.values())
        white_terms = list(filter(None, [self.white, *others]))
        return sum(white_terms[1:], white_terms[0]) if white_terms else None

    def only_white(self) -> "NoiseModel":
        """Return this noise without its correlations between pixels (see `within_pixels`)."""
        parts = tuple(map(NoiseModel.only_white, self.parts))
        return replace(self, white=self.within_pixels, correlated={}, parts=parts)

    @property
    def of_the_mean(self) -> "NoiseModel":
        """The noise of the mean of the splits, as a model that has only one split."""
        return replace(self, splits=1, parts=())

    def of_split(self, split: int) -> tuple["NoiseModel", float]:
        """Return (noise, scale), such that scale times a draw of the noise is a split's noise."""
        return (self.parts[split], self.splits) if self.parts else (self, self.splits**0.5)

    @property
    def distinct_parts(self) -> tuple["NoiseModel", ...]:
        """The `parts` of uneven splits, or just this model if all the splits are alike."""
        return self.parts or (self,)

    def add_draw(self, maps: Array, stream: Stream, split: int = 0) -> Array:
        """Return `maps` plus a draw of one split's noise. `maps` may be overwritten."""
        noise, scale = self.of_split(split)
        for name, term in noise.terms.items():
            maps = term.add_draw(maps, stream.branch(name), scale)
        return maps

    def add_covariance(self, total: Array, maps: Array) -> Array:
        """Return total + N maps, for two batches of maps. `total` may be overwritten."""
        for term in self.terms.values():
            total = term.add_covariance(total, maps)
        return total


def covariance_times(noise: NoiseModel | NoiseTerm, maps: Array) -> Array:
    """Return the noise covariance N times a batch of maps."""
    zeros = backends.current().stack(np.broadcast_to(0.0, maps.shape), maps.dtype)
    return noise.add_covariance(zeros, maps)


@dataclass(frozen=True)
class Survey:
    """The facts about a channel that are needed to build a term of correlated noise."""

    white: WhiteNoise
    hits: Array
    lmax: int
    scan: Scan | None  # None unless the hits come from the built-in scan
    frame: Frame


class CorrelatedConfig(Protocol):
    """The settings of one term of correlated noise, such as the table [noise.knee]."""

    def build(self, survey: Survey, cache: SetupCache) -> NoiseTerm:
        """Do the set-up, and return the noise term."""

    def cost(self, size: Size) -> Cost:
        """Return the term's cost. The `serial` work is for the noise bias of one PCL estimator."""
