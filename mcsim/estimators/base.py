"""What every estimator is, from its keys to the built thing.

An `EstimatorConfig` holds the keys. Resolved against the size of an observation it becomes a
`Spec`, which says what the estimator will give and costs nothing to make. Built on the observation
itself it becomes an `BuiltEstimator`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from msgspec import Meta, Struct

from mcsim.base.arrays import Array
from mcsim.base.cache import SetupCache
from mcsim.base.errors import InputError
from mcsim.covariance import EXACT
from mcsim.covariance.pair import Probing
from mcsim.estimators.bands import Bands, FlatIn, Layout
from mcsim.estimators.calibration import Calibration
from mcsim.estimators.selection import require_channel, selected
from mcsim.filters.templates import Templates
from mcsim.observation.batch import Batch
from mcsim.observation.cost import Cost, Size
from mcsim.observation.model import ChannelModel, ObservationModel
from mcsim.observation.real_sky import RealSky
from mcsim.sphere.labels import Field, Spectrum
from mcsim.sphere.matrix import BlockMatrix

Names = Annotated[tuple[str, ...], Meta(min_length=1)]
Ell = Annotated[int, Meta(ge=2, le=100_000)]
Edges = Annotated[tuple[Ell, ...], Meta(min_length=2)]


class EstimatorConfig(Struct, frozen=True, kw_only=True, tag_field="kind"):
    """The keys that every kind takes. A subclass adds its own, and its tag is its `kind`."""

    lmin: Ell | None = None
    lmax: Ell | None = None
    # A width or the edges; or a file, which is read where files are known.
    bands: Annotated[int, Meta(ge=1)] | Edges | str | dict[str, Any] | None = None
    flat_in: FlatIn | None = None
    spectra: Names | None = None
    channels: Names | None = None
    models: tuple[str, ...] | None = None
    exact_accuracy: Annotated[float, Meta(ge=0, le=0.1)] | None = None  # 0 is every mode
    covariances: dict[str, str | dict[Literal["file"], str]] = {}  # msgspec copies it

    # These change what the samples are compared with, and no sample.
    COMPARISON_KEYS: ClassVar[tuple[str, ...]] = (
        "models",
        "exact_accuracy",
        "covariances",
    )
    reads_input_spectra: ClassVar[bool] = False

    @property
    def kind(self) -> str:
        return str(self.__struct_config__.tag)

    @property
    def own_mask(self) -> Any:
        """The keys of a mask that it uses in place of the observation's, or None."""
        return getattr(self, "mask", None)

    @property
    def templates(self) -> Any:
        """The files that it fits out of the maps, or None."""
        return getattr(self, "deproject", None)

    @property
    def averages_noise_maps(self) -> bool:
        """Whether its noise bias is the mean over noise.maps."""
        return getattr(self, "noise_bias", None) == "simulations"

    @property
    def iterates(self) -> bool:
        return getattr(self, "solver", None) == "iterative"

    @property
    def is_null_test(self) -> bool:
        return getattr(self, "difference", None) is not None

    @property
    def probing(self) -> Probing:
        return Probing(None, self.exact_accuracy or None)

    def build(self, spec: "Spec", parts: "Parts") -> "BuiltEstimator":
        """Do the set-up."""
        raise NotImplementedError

    def cost(self, layout: Layout, size: Size) -> Cost:
        """What it needs beyond its windows and covariances."""
        return Cost()

    def allowed_models(self, inputs: Mapping[str, "Spec"]) -> tuple[str, ...]:
        """The analytic covariance models that apply to it. A kind has none unless it says so."""
        return ()

    def default_models(self) -> tuple[str, ...]:
        return ()

    def with_defaults(self, size: Size) -> Self:
        """The same keys, with those defaults filled in that depend on the observation."""
        return self

    def input_names(self) -> tuple[str, ...]:
        """The estimators that it is a linear map of. One that has none reads the maps itself."""
        return ()

    def needs_whole_maps(self) -> bool:
        """Whether it cannot work on a batch of recipes, a few rings at a time."""
        return True

    def weighs_by_modes(self) -> bool:
        """Whether it has weights from `exact` by every mode, which would magnify probes' noise."""
        return False

    def combinable(self) -> bool:
        """Whether it estimates the sky's own band powers, so that a hybrid may take it."""
        return False

    def layout(self, size: Size, inputs: Mapping[str, "Spec"]) -> Layout:
        """Its spectra and bands. Raises InputError for keys that cannot work together."""
        return self._layout(size, self._bands(size.lmax, "sky.lmax"))

    def _layout(self, size: Size, bands: Bands) -> Layout:
        return Layout(self._spectra(size), bands, size.fields)

    def _spectra(self, size: Size) -> tuple[Spectrum, ...]:
        fields = size.fields
        for name in self.channels or ():
            require_channel(name, fields)
        used = set(self.channels or fields.channels)
        return selected([one for one in fields.spectra if set(one.channels) <= used], self.spectra)

    def _bands(self, limit: int, limit_name: str) -> Bands:
        lmax, flat_in = self.lmax or limit, self.flat_in or "Cl"
        if lmax > limit:
            raise InputError(f"lmax = {lmax} lies above {limit_name}, {limit}. Lower it.")
        if (lmin := self.lmin or 2) > lmax:
            raise InputError(f"lmin = {lmin} lies above lmax, {lmax}. Lower it.")
        if not isinstance(self.bands, tuple):
            assert not isinstance(self.bands, str | dict)
            return Bands.of_width(self.bands or 1, lmax, flat_in, lmin)
        if (np.diff(self.bands) <= 0).any():
            raise InputError("the edges in `bands` must rise. Sort them and drop repeats.")
        if self.bands[-1] > lmax + 1:
            raise InputError(
                f"the last band ends at l = {self.bands[-1] - 1}, above lmax, {lmax}. "
                f"Make the last edge in `bands` {lmax + 1} or less."
            )
        if len(edges := tuple(edge for edge in self.bands if edge >= lmin)) < 2:
            raise InputError(f"no band begins at or above lmin = {lmin}. Lower it.")
        return Bands(edges, flat_in)


@dataclass(frozen=True)
class Spec:
    """An estimator as it is known before any work is done."""

    name: str
    config: EstimatorConfig
    layout: Layout
    inputs: Mapping[str, "Spec"] = field(default_factory=dict)
    has_exact: bool = True  # which needs the adjoint of the maps' filters

    @property
    def allowed_models(self) -> tuple[str, ...]:
        models = self.config.allowed_models(self.inputs)
        return tuple(model for model in models if self.has_exact or model != EXACT)

    @property
    def probing(self) -> Probing:
        """Its own `probes` or `exact_accuracy`, or else the finest that any input asks for."""
        return self.config.probing or self.finest_of(*self.inputs.values())

    def finest_of(self, *others: "Spec") -> Probing:
        """The finest probing of some estimators, without any accuracy that would not serve it."""
        asked = [one.probing for one in others]
        if self.config.weighs_by_modes():
            asked = [Probing(one.per_multipole) for one in asked]
        return Probing.finest(*asked)

    @property
    def leaves(self) -> list["Spec"]:
        """The estimators that read maps for it in the end; itself, if it has no inputs."""
        return [leaf for one in self.inputs.values() for leaf in one.leaves] or [self]

    @property
    def iterates(self) -> bool:
        """Whether it is, or is made from, a qml estimator with the iterative solver."""
        return any(leaf.config.iterates for leaf in self.leaves)

    @property
    def channels_read(self) -> tuple[str, ...]:
        """The channels whose maps it needs. A hybrid needs all that its inputs do."""
        return tuple(dict.fromkeys(name for leaf in self.leaves for name in leaf.layout.channels))


@dataclass(frozen=True)
class NoiseMaps:
    """The noise maps that were made elsewhere, as they are after any filter."""

    batches: Callable[[Iterable[int]], Iterator[Batch]]
    count: int
    fingerprint: str


@dataclass(frozen=True)
class Parts:
    """All that an estimator is built from."""

    observation: ObservationModel
    real_sky: RealSky
    cache: SetupCache
    inputs: Mapping[str, "BuiltEstimator"] = field(default_factory=dict)
    code: Callable[..., Any] | None = None  # the function that its key `code` names
    templates: Templates = field(default_factory=Templates)  # those that its key `deproject` names
    noise_maps: NoiseMaps | None = None  # if it averages them
    earlier: Mapping[str, float] = field(default_factory=dict)  # its `chosen` in a stored campaign
    allows_for_aliasing: bool = False

    def channels_for_weights(self, names: Iterable[str]) -> dict[str, ChannelModel]:
        """These channels as QML's weights take them to be."""
        channels = {name: self.observation.channels[name] for name in names}
        if not self.allows_for_aliasing:
            return channels
        return {
            name: self.real_sky.as_noise(name, channel, self.cache)
            for name, channel in channels.items()
        }


@dataclass(frozen=True, kw_only=True)
class BuiltEstimator(ABC):
    """A map from skies to band powers. Their mean is `windows`, beam included, times raw C_l."""

    spec: Spec
    observation: ObservationModel
    windows: BlockMatrix
    noise_bias: Array | None = None  # what has been subtracted, in band powers
    pixel_weights: Mapping[str, Array] = field(default_factory=dict)  # to show, by channel
    chosen: Mapping[str, float] = field(default_factory=dict)  # what it chose for itself
    calibration: Calibration | None = None  # if the maps are filtered, or it iterates
    warnings: Sequence[str] = ()

    @abstractmethod
    def measure(self, batch: Batch) -> Array:
        """The band powers (spectrum, band, realisation) of a batch."""

    def take_in(self, batch: Batch, channel: str) -> None:  # noqa: B027 (most have no need)
        """Keep what it needs of one channel's maps, so that `measure` need not ask for them."""

    def kept(self, channel: str) -> Array:
        """The pixels (Stokes, pixel) of a channel that it may read."""
        return self.observation.channels[channel].kept_by_stokes

    def fields_read(self, spectrum: Spectrum) -> set[Field]:
        """The fields whose maps it needs for one of its spectra."""
        return set(spectrum)

    @property
    def layout(self) -> Layout:
        return self.spec.layout

    @property
    def expected(self) -> Array:
        """The mean band powers (spectrum, band)."""
        return self.windows.apply(self.observation.theory)

    @property
    def expected_error(self) -> Array:
        """The rms error that random probes leave in those."""
        return self.calibration.expected_error if self.calibration else np.zeros(self.layout.shape)

    def as_shown(self, windows: BlockMatrix) -> BlockMatrix:
        """Windows as users get them: on the spectra of each row's own channels, if it has any."""
        by_own = self.observation.fields.are_named and not self.layout.made_from
        return windows.by_own_pair() if by_own else windows


def measure_all(estimators: Sequence[BuiltEstimator], batch: Batch) -> list[Array]:
    """The band powers of each, for which no channel's maps are made twice."""
    for channel in estimators[0].observation.channels if estimators else ():
        for estimator in estimators:
            estimator.take_in(batch, channel)
    return [estimator.measure(batch) for estimator in estimators]
