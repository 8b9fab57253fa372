"""The noise model: white noise plus any number of correlated Gaussian terms."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Protocol

import numpy as np

from mcsim import backends
from mcsim.backends.interface import RandomModes
from mcsim.base.arrays import Array, read_only
from mcsim.base.cache import SetupCache
from mcsim.grids.frames import Frame
from mcsim.grids.grid import Grid, pieces
from mcsim.observation.cost import Cost, Size
from mcsim.observation.noise.per_area import relative_areas
from mcsim.observation.noise.scans import Scan
from mcsim.observation.streams import Stream
from mcsim.sphere import modes, pixels, transforms
from mcsim.sphere.labels import TEB


class NoiseTerm(Protocol):
    """One Gaussian term of the noise, with covariance N. Implement it as a frozen dataclass.

    Both methods take maps with shape (Stokes, pixel, realisation), and may overwrite their first
    argument. If they also accept programs (see `Backend`), set `acts_within_rings = True` in the
    term and in its `CorrelatedConfig`. Fine grids then need no whole maps.
    """

    def add_draw(self, maps: Array, stream: Stream, scale: float) -> Array:
        """Return `maps` plus `scale` times a new draw of this noise for each realisation."""

    def add_covariance(self, total: Array, maps: Array) -> Array:
        """Return `total` plus the product of this noise's covariance matrix and `maps`."""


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
        """Build white noise from each pixel's covariance of T, Q and U, with shape (3, 3, pixel).

        The covariance must be zero in pixels that are not observed.
        """
        root, seen = np.zeros_like(covariance), (pixels.diagonal(covariance) > 0).all(axis=0)
        root[..., seen] = np.linalg.cholesky(covariance[..., seen].T).transpose(1, 2, 0)
        return cls(root)

    @cached_property
    def covariance(self) -> Array:
        """Each pixel's covariance of T, Q and U in µK², with shape (3, 3, pixel).

        If T, Q and U are independent, only the variances are given, with shape (3, pixel).
        """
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
        """Return `scale` times the Cholesky factor of each pixel's covariance, and cache it."""
        if scale not in self._scaled_roots:
            self._scaled_roots[scale] = read_only(scale * self.root)
        return self._scaled_roots[scale]

    @cached_property
    def _scaled_roots(self) -> dict[float, Array]:
        return {1: self.root}

    def at(self, pixels: slice) -> "WhiteNoise":
        """Return this white noise restricted to a slice of the map's pixels."""
        return WhiteNoise(self.root[..., pixels])

    def pieces(self) -> Iterator[tuple[slice, "WhiteNoise"]]:
        """Divide the map into slices of pixels, and yield each slice with its white noise."""
        return ((piece, self.at(piece)) for piece in pieces(self.root.shape[-1]))

    @property
    def variances(self) -> tuple[Array, Array]:
        """The variance of T in each pixel, and the mean of the variances of Q and U."""
        t, q, u = pixels.diagonal(self.covariance)
        return t, (q + u) / 2

    def ratio(self, polarised: bool, other: "WhiteNoise", other_polarised: bool) -> float | None:
        """Return the ratio of this noise's variance to `other`'s, or None if it varies over pixels.

        `polarised` selects this noise's polarisation variance if true, and its T variance if false.
        `other_polarised` does the same for `other`.
        """
        seen = int(np.argmax(pixels.diagonal(other.root)[2 * other_polarised] > 0))

        def variances_in(piece: slice) -> tuple[Array, Array]:
            return self.at(piece).variances[polarised], other.at(piece).variances[other_polarised]

        (variance,), (other_variance,) = variances_in(slice(seen, seen + 1))
        ratio = variance / other_variance if other_variance else 0.0
        parts = map(variances_in, pieces(self.root.shape[-1]))
        is_constant = all(np.allclose(x, ratio * y, rtol=1e-13, atol=0) for x, y in parts)
        return float(ratio) if is_constant else None

    def median_sigmas(self, kept: Array, grid: Grid | None = None) -> list[float]:
        """Return the median rms of T and of polarisation in the `kept` pixels, in µK.

        With a `grid`, each rms is first scaled to a pixel of that grid's mean area. The medians are
        taken of the variances, in single precision.
        """
        values, filled = np.empty((2, np.count_nonzero(kept)), np.float32), 0
        for piece, part in self.pieces():
            areas = relative_areas(grid, piece) if grid else 1
            variances = np.multiply(part.variances, areas)[:, kept[piece]]
            values[:, filled : filled + variances.shape[1]] = variances
            filled += variances.shape[1]
        return [float(np.median(row, overwrite_input=True)) ** 0.5 for row in values]

    def add_draw(self, maps: Array, stream: Stream, scale: float) -> Array:
        root = self.scaled_root(scale)
        if root.ndim == 2:
            return stream.add_normals(maps, root)
        deviates = stream.add_normals(_zeros_like(maps), np.broadcast_to(1.0, root.shape[1:]))
        return pixels.product(root, deviates, maps)

    def add_covariance(self, total: Array, maps: Array) -> Array:
        return pixels.product(self.covariance, maps, total)


@dataclass(frozen=True)
class ModulatedNoise:
    """Noise that is an isotropic Gaussian field with the spectra N_l, times a map of gains g.

    Its covariance is g Y N_l Y' g, where Y is the transform from harmonic modes to pixels.
    """

    grid: Grid
    spectra: Array  # (spectrum, l)
    gain: Array  # (Stokes, pixel); Q and U have equal gains
    acts_within_rings = True

    @property
    def lmax(self) -> int:
        return self.spectra.shape[1] - 1

    def add_draw(self, maps: Array, stream: Stream, scale: float) -> Array:
        return self.add_fields(maps, [(stream, self.spectra)], scale)

    def add_fields(
        self, maps: Array, fields: Sequence[tuple[Stream, Array]], scale: float
    ) -> Array:
        """Return `maps` plus `scale` g Y times a sum of fields, each with a stream and spectra."""
        parts = [(own.mode_keys, scale * np.sqrt(TEB.matrices(spectra))) for own, spectra in fields]
        total = RandomModes(parts, fields[0][0].indices, maps.dtype)
        return backends.current().add_synthesis(maps, total, self.grid, self._gain_by_spin)

    def add_covariance(self, total: Array, maps: Array) -> Array:
        weighted_modes = transforms.adjoint(maps, self.grid, self.lmax, self._gain_by_spin)
        field = modes.mix(TEB.matrices(self.spectra), weighted_modes)
        return backends.current().add_synthesis(total, field, self.grid, self._gain_by_spin)

    def spectra_for(self, other: "ModulatedNoise") -> Array | None:
        """Return the spectra that give this noise with the gain of `other`, if there are any."""
        own, others = self._gain_by_spin, other._gain_by_spin
        ratios = own.max(axis=1) / others.max(axis=1).clip(np.finfo(float).tiny ** 0.5)
        parts = (
            (own[:, piece], ratios[:, None] * others[:, piece]) for piece in self.grid.pieces()
        )
        if self.lmax != other.lmax or not all(np.allclose(*part, 1e-12, 0) for part in parts):
            return None
        factors = ratios[[int(field.polarised) for field in TEB]]
        return self.spectra * np.array([[factors[a] * factors[b]] for a, b in TEB.pairs])

    @property
    def _gain_by_spin(self) -> Array:
        return self.gain[:2]


@dataclass(frozen=True)
class NoiseModel:
    """The noise of one channel, whose data may be divided into n splits.

    Let N be the noise covariance of the mean of the splits. If the splits have equal noise, each
    has the covariance n N. Otherwise `parts[i]` is the contribution of split i to N, and that split
    has the covariance n² parts[i].
    """

    white: WhiteNoise | None = None
    correlated: Mapping[str, NoiseTerm] = field(default_factory=dict)
    splits: int = 1
    parts: tuple["NoiseModel", ...] = ()

    @classmethod
    def of_parts(cls, white: WhiteNoise | None, parts: Sequence["NoiseModel"]) -> "NoiseModel":
        """Return the noise model for data splits that differ in their noise.

        `parts[i]` is what split i contributes to the noise of the splits' mean. `white` must be the
        sum of the white noise of all the parts.
        """
        correlated = {
            f"{name} {number}": term
            for number, part in enumerate(parts)
            for name, term in part.correlated.items()
        }
        return cls(white, correlated, len(parts), tuple(parts))

    @property
    def terms(self) -> dict[str, NoiseTerm]:
        """The white and correlated noise terms, by name. The name also seeds each term's draws."""
        return {"white": self.white, **self.correlated} if self.white else {**self.correlated}

    @cached_property
    def within_pixels(self) -> WhiteNoise | None:
        """The white noise plus the diagonal of any dense noise matrix. None if neither exists."""
        others = (getattr(term, "within_pixels", None) for term in self.correlated.values())
        white_terms = list(filter(None, [self.white, *others]))
        return sum(white_terms[1:], white_terms[0]) if white_terms else None

    def only_white(self) -> "NoiseModel":
        """Return a copy that keeps only the white noise and the diagonal of any dense matrix."""
        parts = tuple(map(NoiseModel.only_white, self.parts))
        return replace(self, white=self.within_pixels, correlated={}, parts=parts)

    @property
    def of_the_mean(self) -> "NoiseModel":
        """The noise model of the single map that is the mean of all the data splits."""
        return replace(self, splits=1, parts=())

    def of_split(self, split: int) -> tuple["NoiseModel", float]:
        """Return a noise model and a factor that together give the noise of one data split.

        To simulate that split's noise, draw from the noise model and multiply by the factor.
        """
        return (self.parts[split], self.splits) if self.parts else (self, self.splits**0.5)

    @property
    def distinct_parts(self) -> tuple["NoiseModel", ...]:
        """A tuple with a noise model for each data split, or `(self,)` if their noise is equal."""
        return self.parts or (self,)

    def add_draw(self, maps: Array, stream: Stream, split: int = 0) -> Array:
        """Return `maps` plus a draw of one split's noise. `maps` may be overwritten."""
        noise, scale = self.of_split(split)
        for name, (term, sharing) in noise._by_gain.items():
            if isinstance(term, ModulatedNoise):
                fields = [(stream.branch(key), spectra) for key, spectra in sharing.items()]
                maps = term.add_fields(maps, fields, scale)
            else:
                maps = term.add_draw(maps, stream.branch(name), scale)
        return maps

    def add_covariance(self, total: Array, maps: Array) -> Array:
        """Multiply `maps` by the noise covariance matrix, and return the product plus `total`.

        `total` may be overwritten.
        """
        for term, sharing in self._by_gain.values():
            if isinstance(term, ModulatedNoise):
                term = replace(term, spectra=reduce(np.add, sharing.values()))
            total = term.add_covariance(total, maps)
        return total

    @cached_property
    def _by_gain(self) -> dict[str, tuple[NoiseTerm, dict[str, Array]]]:
        """The terms, of which those with proportional gains are joined to share their transforms.

        The first of such terms stands for them all, with the spectra that each has for its gain.
        """
        joined: dict[str, tuple[NoiseTerm, dict[str, Array]]] = {}
        for name, term in self.terms.items():
            if not isinstance(term, ModulatedNoise):
                joined[name] = term, {}
                continue
            for first, sharing in joined.values():
                spectra = term.spectra_for(first) if isinstance(first, ModulatedNoise) else None
                if spectra is not None:
                    sharing[name] = spectra
                    break
            else:
                joined[name] = term, {name: term.spectra}
        return joined


def covariance_times(noise: NoiseModel | NoiseTerm, maps: Array) -> Array:
    """Return the noise covariance N times a batch of maps."""
    return noise.add_covariance(_zeros_like(maps), maps)


def _zeros_like(maps: Array) -> Array:
    """Return maps of zeros, as the product with a matrix that has no entries."""
    return backends.current().pointwise({}, maps)


@dataclass(frozen=True)
class Survey:
    """A channel's grid, white noise, hits and scan, from which correlated noise is built."""

    grid: Grid
    white: WhiteNoise
    hits: Array
    lmax: int
    scan: Scan | None  # None unless the hits come from the built-in scan
    frame: Frame


class CorrelatedConfig(Protocol):
    """The settings of one term of correlated noise, such as the table [noise.knee]."""

    def build(self, survey: Survey, cache: SetupCache) -> NoiseTerm:
        """Return the term of correlated noise that these settings describe, for one channel."""

    def cost(self, size: Size) -> Cost:
        """Estimate the memory and work that this noise term needs.

        In the result, the field `serial` is the work to compute this term's noise bias for one
        pseudo-C_l estimator.
        """
