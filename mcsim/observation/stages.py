"""A simulated sky as a list of stages.

mcsim draws the Gaussian components of the sky, changes the sky (as lensing does), applies the
instrument's errors, multiplies by the beam, adds noise, and applies the map-maker's filter. Each
change to the sky and each error of the instrument is a `Stage`. The ideal experiment has none.

A sky is Gaussian if its hidden variables theta, such as the lensing potential, are held fixed. So

    Cov(band powers) = < Cov(band powers | theta) > + Cov( < band powers | theta > ).

Each stage has a method `change`, which gives the sky's new mean two-point function. The covariance
is first computed for a Gaussian sky with that two-point function. Each stage's method `term` then
gives the non-Gaussian part to add.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar

import numpy as np

from mcsim.base.arrays import Array
from mcsim.grids.grid import Grid
from mcsim.observation.sky.components import Component, spectra_between
from mcsim.observation.streams import Stream
from mcsim.sphere import windows
from mcsim.sphere.labels import TEB, Fields
from mcsim.sphere.matrix import BlockMatrix

Shared = TypeVar("Shared")


class Layer(NamedTuple):
    """One component of the sky, as one channel sees it, for a batch of skies."""

    modes: Array  # T, E and B without the beam, with shape (field, mode, sky)
    # A factor on the layer's map after the beam, with shape (pixel, 1) or (pixel, sky).
    modulation: Array | None = None

    def times(self, factor: Array) -> "Layer":
        """Return a copy of this sky component whose map will also be multiplied by `factor`."""
        return Layer(self.modes, factor if self.modulation is None else factor * self.modulation)


Layers = dict[str, Layer]  # by the name of the component


@dataclass(frozen=True)
class Skies:
    """A batch of skies being drawn: their random numbers, and results that channels share."""

    stream: Stream  # a stage draws from a branch of this stream that is named after its key
    wanted: Sequence[int]  # the positions in the batch that are needed; the rest are padding
    _shared: dict[str, Any] = field(default_factory=dict)

    def once(self, name: str, make: Callable[[], Shared]) -> Shared:
        """Return `make()`, computed on the first call with this `name` and reused afterwards.

        All the channels share the result, so the caller must not modify it.
        """
        if name not in self._shared:
            self._shared[name] = make()
        return self._shared[name]


class FixedMaps(Protocol):
    """The maps of a component that is the same in every sky. They are read only when needed."""

    @property
    def filtered(self) -> bool:
        """Whether the map-maker's filter has already been applied to the maps."""

    @property
    def fingerprint(self) -> str:
        """A hash of the maps, which identifies them in the cache."""

    def read(self, channel: str) -> Array:
        """Return a channel's map in µK, which includes the beam, with shape (Stokes, pixel)."""


@dataclass(frozen=True)
class TwoPoint:
    """The mean two-point function of the sky's components, between all the channels.

    Attributes
    ----------
    fields
        The T, E and B of each channel.
    spectra
        For each ordered pair of components, their C_l without the beam, in µK², with shape
        (l, field, field). Pairs of components that are not correlated are left out.
    modulations
        For each component that is not isotropic, and for each channel, the fixed map that
        multiplies the component after the beam.
    fixed
        The components that are the same in every sky. They are a mean with no cosmic variance, so
        they have no entry in `spectra`.
    """

    fields: Fields
    spectra: Mapping[tuple[str, str], Array]
    modulations: Mapping[str, Mapping[str, Array]] = field(default_factory=dict)
    fixed: Sequence[FixedMaps] = ()

    @classmethod
    def of(cls, components: Sequence[Component], fields: Fields) -> "TwoPoint":
        """Return the two-point function of a sum of Gaussian, isotropic components."""
        spectra = {
            (first.name, second.name): spectra_between(first, second, fields)
            for first in components
            for second in components
            if first.shares.keys() & second.shares.keys()
        }
        return cls(fields, spectra)

    def with_spectra(self, changed: Mapping[tuple[str, str], Array]) -> "TwoPoint":
        """Return a copy in which the spectra of some pairs of components are replaced or added."""
        return replace(self, spectra={**self.spectra, **changed})

    @property
    def isotropic(self) -> Array:
        """The total C_l of the components that no map multiplies, with shape (spectrum, l)."""
        return self.summed(pair for pair in self.spectra if not self.modulations.keys() & set(pair))

    @property
    def unmodulated(self) -> Array:
        """The total C_l, ignoring any maps that multiply components, with shape (spectrum, l)."""
        return self.summed(self.spectra)

    def averaged(self, weight: Array) -> "TwoPoint":
        """Return an isotropic sky whose power is this sky's power averaged over the pixels.

        Some components are multiplied by a map G. The spectra between two components are scaled by
        the mean of G1 G2, weighted by `weight`. For an estimator, pass its `Measured.shares`.
        """
        ones = dict.fromkeys(self.fields.channels, np.ones_like(weight))
        changed = {}
        for pair, matrices in self.spectra.items():
            if self.modulations.keys() & set(pair):
                first, second = (
                    np.array([self.modulations.get(name, ones)[channel] for channel in ones])
                    for name in pair
                )
                means = first * (weight / (weight.sum() or 1)) @ second.T
                changed[pair] = matrices * np.kron(means, np.ones((len(TEB), len(TEB))))
        return replace(self.with_spectra(changed), modulations={})

    def summed(self, pairs: Iterable[tuple[str, str]]) -> Array:
        """Return the total C_l of some pairs of components, with shape (spectrum, l)."""
        total = np.zeros_like(next(iter(self.spectra.values())))
        for pair in pairs:
            total += self.spectra[pair]
        rows, columns = np.array(self.fields.pairs).T
        return np.ascontiguousarray(total[:, rows, columns].T)


@dataclass(frozen=True)
class Measured:
    """The band windows and pixel weights of the two estimators in a covariance.

    The two may be the same estimator.
    """

    first: BlockMatrix  # the band windows W1: the mean band powers are W1 times the sky's C_l
    second: BlockMatrix
    weights: tuple[Array, Array]  # each estimator's typical weight w of the pixels
    grid: Grid
    # Whether one of the two measures the whole sphere evenly, of which the grid is only a part.
    reaches_beyond: bool = False

    @property
    def shares(self) -> tuple[Array, Array]:
        """How much each pixel adds to each estimator: w² times the pixel's relative area."""
        first, second = (w**2 * (self.grid.areas() / self.grid.mean_area) for w in self.weights)
        return first, second

    def spectrum_of_weights(self, lmax: int, *, less: float = 0) -> Array:
        """Return the cross-spectrum of the two estimators' maps w² / <w²> - `less`, to `lmax`."""
        if self.reaches_beyond:
            return 4 * np.pi * (1 - less) ** 2 * (np.arange(lmax + 1) == 0)
        first, second = (w**2 / self.grid.sky_mean(w**2) - less for w in self.weights)
        return windows.cross_spectra(first, second, self.grid, lmax)[0, 0]

    @property
    def sky_fraction(self) -> float:
        """The effective sky fraction f = <w1²> <w2²> / <w1² w2²> of the pixel weights w1 and w2.

        Let N be a covariance of the full sky's spectra to which distant regions add independently.
        For smooth weights, the band powers then have the covariance W1 N W2' / f, where W1 and W2
        are the band windows. For weights with narrow peaks, see
        `mcsim.observation.effects.overlap`.
        """
        if self.reaches_beyond:
            return 1.0
        first, second = (weight**2 for weight in self.weights)
        overlap = self.grid.sky_mean(first * second)
        return (
            float(self.grid.sky_mean(first) * self.grid.sky_mean(second) / overlap)
            if overlap
            else np.inf
        )


class Stage(ABC):
    """One effect that changes the simulated sky. A subclass is a frozen dataclass.

    Attributes
    ----------
    key
        The setting that turns the effect on, such as "sky.lensing". It also names the effect's
        random numbers, its term in the covariance, and its row in an error budget.
    has_term
        False if the effect changes the covariance in a way that `change` and `term` do not
        describe. Every verdict on the covariance model `full` then names the effect.
    changes_draws
        False if `apply` does nothing, because the simulator adds the effect by other means.
    modulates
        Whether the stage only multiplies a component by a map. That map is on the observation's
        own grid, even if the sky is drawn on a finer grid.
    """

    key: str
    has_term: ClassVar[bool] = True
    changes_draws: ClassVar[bool] = True
    modulates: ClassVar[bool] = False

    @abstractmethod
    def apply(self, layers: Layers, channel: str, skies: Skies) -> Layers:
        """Return a channel's components with this effect applied. `layers` may be overwritten."""

    @abstractmethod
    def change(self, sky: TwoPoint) -> TwoPoint:
        """Return the sky's two-point function after this effect, averaged over the skies."""

    def term(self, before: TwoPoint, later: Sequence["Stage"], measured: Measured) -> Array | None:
        """Return what this effect adds to the covariance of a Gaussian sky, or None for nothing.

        `before` is the two-point function of the sky that this stage receives, and `later` holds
        the stages that follow it. The shape is (spectrum, band, spectrum, band), with the first
        estimator's band powers first.
        """
        return None
