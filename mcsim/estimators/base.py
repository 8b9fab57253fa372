"""What every estimator is, and the settings that every kind takes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Literal, Protocol, Self

import msgspec
import numpy as np
from msgspec import Meta, Struct

from mcsim.arrays import Array
from mcsim.errors import InputError
from mcsim.estimators.bands import Bands, FlatIn
from mcsim.estimators.cost import Cost, Size
from mcsim.observation.model import Sky
from mcsim.observation.simulator import Batch
from mcsim.sphere.filters import Filter
from mcsim.sphere.matrix import BlockMatrix
from mcsim.sphere.spectra import SPECTRA
from mcsim.workshop import Workshop

Spectrum = Literal["TT", "EE", "BB", "TE", "TB", "EB"]
Spectra = Annotated[tuple[Spectrum, ...], Meta(min_length=1)]
Ell = Annotated[int, Meta(ge=2, le=100_000)]


@dataclass(frozen=True)
class Layout:
    """What an estimator's numbers stand for."""

    spectra: tuple[str, ...]
    bands: Bands

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.spectra), len(self.bands)

    @property
    def size(self) -> int:
        return len(self.spectra) * len(self.bands)


@dataclass(frozen=True, kw_only=True)
class Estimator:
    """The mean of its band powers is `windows` times the theory, which has no beam in it."""

    layout: Layout
    windows: BlockMatrix
    noise_bias: Array | None = None  # what has been subtracted, in band powers
    weight: Array | None = None  # its map of weights, if it has one to show
    facts: tuple[tuple[str, float | str], ...] = ()  # what it chose for itself


@dataclass(frozen=True, kw_only=True)
class MapEstimator(Estimator, ABC):
    """An estimator that reads maps, as opposed to other estimators' results."""

    @abstractmethod
    def measure(self, batch: Batch) -> Array:
        """Band powers (spectrum, band, realisation)."""


@dataclass(frozen=True, kw_only=True)
class Quadratic(MapEstimator):
    """The spectra of filtered maps, followed by a linear map."""

    filter: Filter
    mixing: BlockMatrix
    sky: Sky  # as this estimator takes it to be
    noise_bias: Array
    # Of the filtered spectra, where the set-up yields them anyway.
    known_covariance: BlockMatrix | None = None
    coupled_signal: Array | None = None
    # Sets of fields within which the filter is Y' inverse(C), with the true covariance C.
    optimal_within: tuple[tuple[int, ...], ...] = ()

    def measure(self, batch: Batch) -> Array:
        powers = self.mixing.apply(batch.spectra(self.filter), self.layout.spectra)
        return powers - self.noise_bias[..., None]


class Context(Protocol):
    """What a recipe may draw on."""

    @property
    def sky(self) -> Sky: ...

    @property
    def workshop(self) -> Workshop: ...

    def estimator(self, name: str) -> Estimator: ...

    def kind(self, name: str) -> str: ...

    def key(self, name: str) -> str:
        """A workshop key for everything that decides this estimator's results."""

    def covariance(
        self, model: str, first: str, second: str, probes: int | None
    ) -> BlockMatrix: ...

    def code(self, reference: str) -> Callable[..., Any]: ...


class Recipe(Struct, frozen=True, kw_only=True, tag_field="kind"):
    """The settings of one kind of estimator. A subclass's tag is its `kind`."""

    lmax: Ell | None = None
    bands: Annotated[int, Meta(ge=1)] | Annotated[tuple[Ell, ...], Meta(min_length=2)] | None = None
    flat_in: FlatIn | None = None
    spectra: Spectra | None = None
    models: tuple[str, ...] | None = None
    probes: Annotated[int, Meta(ge=2, multiple_of=2)] | None = None
    covariances: dict[str, str | dict[Literal["file"], str]] = {}  # msgspec copies it

    # These change what the samples are compared with, and no sample.
    COMPARISON_KEYS: ClassVar[tuple[str, ...]] = ("models", "probes", "covariances")
    reads_input_spectra: ClassVar[bool] = False
    reads_maps: ClassVar[bool] = True

    def build(self, layout: Layout, context: Context) -> Estimator:
        raise NotImplementedError

    def cost(self, layout: Layout, size: Size) -> Cost:
        """What it needs beyond its windows and covariances."""
        return Cost()

    def allowed_models(self, others: Mapping[str, "Recipe"]) -> Literal["all", "exact", "none"]:
        """Whether the models that assume plain weights apply, only `exact`, or no analytic one."""
        return "exact"

    def default_models(self) -> tuple[str, ...]:
        return ("exact",)

    def settled(self, size: Size) -> Self:
        """The recipe with the defaults filled in that depend on the sky."""
        return self

    def needs(self) -> tuple[str, ...]:
        """The names of the estimators that it is built from."""
        return ()

    def combinable(self) -> bool:
        """Whether it estimates the sky's own band powers, so that a hybrid may take it."""
        return False

    @property
    def kind(self) -> str:
        return str(self.__struct_config__.tag)

    def layout(self, size: Size, inputs: Mapping[str, tuple["Recipe", Layout]]) -> Layout:
        """Raises InputError for settings that cannot work, before anything is built."""
        return Layout(self._spectra(), self._bands(size.lmax, "sky.lmax"))

    def _spectra(self) -> tuple[str, ...]:
        return tuple(name for name in SPECTRA if name in (self.spectra or SPECTRA))

    def _bands(self, limit: int, limit_name: str) -> Bands:
        lmax, flat_in = self.lmax or limit, self.flat_in or "Cl"
        if lmax > limit:
            raise InputError(f"lmax = {lmax} lies above {limit_name}, {limit}. Lower it.")
        if not isinstance(self.bands, tuple):
            return Bands.of_width(self.bands or 1, lmax, flat_in)
        if (np.diff(self.bands) <= 0).any():
            raise InputError("the edges in `bands` must rise. Sort them and drop repeats.")
        if self.bands[-1] > lmax + 1:
            raise InputError(
                f"the last band ends at l = {self.bands[-1] - 1}, above lmax, {lmax}. "
                f"Make the last edge in `bands` {lmax + 1} or less."
            )
        return Bands(self.bands, flat_in)

    def key(self) -> str:
        """A workshop key made of every setting that decides its results."""
        return self._key(*(n for n in self.__struct_fields__ if n not in self.COMPARISON_KEYS))

    def _key(self, *names: str) -> str:
        """A workshop key made of these settings."""
        return msgspec.json.encode([self.kind, *(getattr(self, name) for name in names)]).decode()


def leaves(name: str, recipes: Mapping[str, Recipe]) -> list[str]:
    """The estimators that this one is built from in the end; itself, if it needs none."""
    needed = recipes[name].needs()
    return [leaf for other in needed for leaf in leaves(other, recipes)] if needed else [name]


class QuadraticRecipe(Recipe, frozen=True, kw_only=True):
    deconvolve: bool = True
    remove_dipole: bool = False
    assume_noise: Literal["full", "white"] = "full"

    def combinable(self) -> bool:
        return self.deconvolve

    def _assumed(self, sky: Sky) -> Sky:
        if self.assume_noise == "full":
            return sky
        return replace(sky, noise=replace(sky.noise, correlated={}))
