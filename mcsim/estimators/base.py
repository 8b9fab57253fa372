"""The base classes of all estimators.

An estimator is made in three steps. An `EstimatorConfig` holds the user's settings. A `Spec` adds
the spectra and bands that the estimator will return, and is quick to make. A `BuiltEstimator` adds
the costly matrices, and can turn maps into band powers.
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
from mcsim.base.notices import Notice, spelled
from mcsim.covariance import EXACT, FULL, MODELS
from mcsim.estimators.bands import Layout
from mcsim.estimators.calibration import Calibration
from mcsim.estimators.cleaning import Cleaning
from mcsim.estimators.selection import require_channel, selected
from mcsim.filters.templates import Templates
from mcsim.observation.batch import Batch
from mcsim.observation.cost import Cost, Size
from mcsim.observation.model import ObservationModel
from mcsim.observation.real_sky import RealSky
from mcsim.sphere import pixels
from mcsim.sphere.bands import Bands, FlatIn
from mcsim.sphere.labels import Field, Spectrum
from mcsim.sphere.matrix import BlockMatrix

Names = Annotated[tuple[str, ...], Meta(min_length=1)]
Ell = Annotated[int, Meta(ge=2, le=100_000)]
Edges = Annotated[tuple[Ell, ...], Meta(min_length=2)]


def sky_lmax_name() -> str:
    """Return the words by which an error message refers to the sky's band limit.

    They distinguish it from the estimator's own lmax.
    """
    return spelled("sky.lmax", "the observation's lmax")


class EstimatorConfig(Struct, frozen=True, kw_only=True, tag_field="kind"):
    """The settings that every kind of estimator takes.

    Each kind is a subclass with more settings. The key `kind` selects the subclass.
    """

    lmin: Ell | None = None
    lmax: Ell | None = None
    # A band width, the edges, or a file. `mcsim.config` replaces a file by its edges.
    bands: Annotated[int, Meta(ge=1)] | Edges | str | dict[str, Any] | None = None
    flat_in: FlatIn | None = None
    spectra: Names | None = None
    channels: Names | None = None
    models: tuple[str, ...] | None = None
    exact_accuracy: Annotated[float, Meta(ge=0, le=0.1)] | None = None  # 0 sums over every mode
    covariances: dict[str, str | dict[Literal["file"], str]] = {}  # msgspec copies the {}

    # These keys change only the covariances to be tested, and not the simulated band powers.
    COMPARISON_KEYS: ClassVar[tuple[str, ...]] = ("models", "exact_accuracy", "covariances")
    reads_input_spectra: ClassVar[bool] = False
    sums_channels: ClassVar[bool] = False  # whether its spectra are of a sum of channels' modes

    @property
    def kind(self) -> str:
        return str(self.__struct_config__.tag)

    @property
    def own_mask(self) -> Any:
        """The settings of this estimator's own mask, or None if it uses the observation's."""
        return None

    @property
    def templates(self) -> Any:
        """The files of the templates to deproject, or None."""
        return None

    @property
    def averages_noise_maps(self) -> bool:
        """Whether the noise bias is measured from the user's noise maps (noise.maps)."""
        return False

    @property
    def iterates(self) -> bool:
        """Whether this is QML with the iterative solver."""
        return False

    @property
    def is_null_test(self) -> bool:
        """Whether the estimator measures a difference of splits or of channels."""
        return False

    @property
    def subtracts_channels(self) -> bool:
        """Whether the estimator is a null test that measures a difference of channels."""
        return False

    @property
    def accuracy(self) -> float:
        """The allowed fractional error of each sigma in the exact covariance.

        It is the key `exact_accuracy`. If that is not set it is 0, and the covariance is summed
        over every mode.
        """
        return self.exact_accuracy or 0.0

    def build(self, spec: "Spec", parts: "Parts") -> "BuiltEstimator":
        """Compute the estimator's matrices and other fixed quantities, and return the estimator."""
        raise NotImplementedError

    def cost(self, layout: Layout, size: Size) -> Cost:
        """Estimate the work and the memory of the estimator, without its covariances."""
        return Cost()

    def allowed_models(self, inputs: Mapping[str, "Spec"]) -> tuple[str, ...]:
        """Return the names of the analytic covariance models that apply to the estimator."""
        return ()

    def default_models(self) -> tuple[str, ...]:
        """Return the covariance models that a campaign tests if `models` is not given.

        The campaign leaves out any of these models that do not apply to the estimator. It adds
        `full` if the observation has effects.
        """
        return tuple(MODELS)

    def with_defaults(self, size: Size) -> Self:
        """Return these settings, with the defaults that depend on the observation filled in."""
        return self

    def input_names(self) -> tuple[str, ...]:
        """Return the names of the estimators that this one combines, or () if there are none."""
        return ()

    def needs_whole_maps(self) -> bool:
        """Return whether the estimator needs whole maps in memory at once.

        If not, it can process a map a few rings at a time.
        """
        return True

    def weighs_by_modes(self) -> bool:
        """Return whether this is a hybrid whose weights use the exact covariance over every mode.

        If so, the covariance of the hybrid's own band powers is summed over every mode too. An
        estimate with random probe vectors would be faster, but the weights would magnify its error.
        """
        return False

    def combinable(self) -> bool:
        """Return whether a hybrid estimator can combine this estimator with others."""
        return False

    def layout(self, size: Size, inputs: Mapping[str, "Spec"]) -> Layout:
        """Return the estimator's spectra and bands. Raise InputError if its settings conflict."""
        return self._layout(size, self._bands(size.lmax, sky_lmax_name()))

    def _layout(self, size: Size, bands: Bands) -> Layout:
        return Layout(self._spectra(size), bands, size.fields)

    def _spectra(self, size: Size, default_channels: Sequence[str] = ()) -> tuple[Spectrum, ...]:
        """Return the spectra that the keys `channels` and `spectra` select."""
        used = self._channels(size, default_channels)
        return selected(size.fields.spectra_among(used), self.spectra)

    def _channels(self, size: Size, default: Sequence[str] = ()) -> tuple[str, ...]:
        """Return the channels in the key `channels`, or else `default`, or else all of them."""
        for name in self.channels or ():
            require_channel(name, size.fields)
        return tuple(self.channels or default or size.fields.channels)

    def _bands(self, limit: int, limit_name: str) -> Bands:
        """Return the bands that this estimator's settings describe.

        Raises InputError if they go beyond the multipole `limit`, which the message calls
        `limit_name`.
        """
        lmin, lmax, flat_in = self.lmin or 2, self.lmax or limit, self.flat_in or "Cl"
        if lmax > limit:
            raise InputError(f"lmax = {lmax} lies above {limit_name}, {limit}", "Lower lmax")
        if lmin > lmax:
            raise InputError(f"lmin = {lmin} lies above lmax, {lmax}", "Lower lmin")
        if not isinstance(self.bands, tuple):
            assert not isinstance(self.bands, str | dict)
            return Bands.of_width(self.bands or 1, lmax, flat_in, lmin)
        if (np.diff(self.bands) <= 0).any():
            raise InputError("the edges in `bands` must increase", "Sort them and remove repeats")
        if self.bands[-1] > lmax + 1:
            raise InputError(
                f"the last band ends at l = {self.bands[-1] - 1}, which is above lmax, {lmax}",
                f"Make the last edge in `bands` {lmax + 1} or less",
            )
        edges = tuple(edge for edge in self.bands if edge >= lmin)
        if len(edges) < 2:
            raise InputError(f"no band begins at or above lmin = {lmin}", "Lower lmin")
        return Bands(edges, flat_in)


@dataclass(frozen=True)
class Spec:
    """An estimator's name, settings and bands: everything that is known before it is built."""

    name: str
    config: EstimatorConfig
    layout: Layout
    inputs: Mapping[str, "Spec"] = field(default_factory=dict)
    has_exact: bool = True  # False if a map-maker's filter has no adjoint, which `exact` needs
    effects: tuple[str, ...] = ()  # the names of the built-in effects, which `full` includes

    @property
    def allowed_models(self) -> tuple[str, ...]:
        models = self.config.allowed_models(self.inputs)
        models = tuple(model for model in models if self.has_exact or model != EXACT)
        return (*models, FULL) if self.effects and EXACT in models else models

    @property
    def accuracy(self) -> float:
        """The allowed fractional error of each sigma in the exact covariance.

        With 0, the covariance is summed over every mode. Otherwise it is estimated with random
        vectors. A hybrid that sets no `exact_accuracy` takes the strictest value among the
        estimators that it combines, unless its weights need the sum over every mode.
        """
        if self.config.accuracy or self.config.weighs_by_modes():
            return self.config.accuracy
        return strictest_accuracy(self.inputs.values())

    @property
    def leaves(self) -> list["Spec"]:
        """The estimators that a hybrid combines, or just this estimator if it is not a hybrid."""
        return [leaf for spec in self.inputs.values() for leaf in spec.leaves] or [self]

    @property
    def channels_read(self) -> tuple[str, ...]:
        """The channels whose maps are read by this estimator, or by any that it combines."""
        return tuple(dict.fromkeys(name for leaf in self.leaves for name in leaf.layout.channels))


def strictest_accuracy(specs: Iterable[Spec]) -> float:
    """Return the smallest nonzero `exact_accuracy` among these estimators, or else 0."""
    return min((spec.accuracy for spec in specs if spec.accuracy), default=0.0)


@dataclass(frozen=True)
class NoiseMaps:
    """The user's noise maps (noise.maps), after any map-maker's filter."""

    batches: Callable[[Iterable[int]], Iterator[Batch]]
    count: int
    fingerprint: str


@dataclass(frozen=True)
class Parts:
    """The observation, the cache and the other objects that are needed to build an estimator."""

    observation: ObservationModel
    real_sky: RealSky
    cache: SetupCache
    inputs: Mapping[str, "BuiltEstimator"] = field(default_factory=dict)
    code: Callable[..., Any] | None = None  # the function named by the key `code`
    wcs: Any = None  # the geometry of CAR maps, for that function
    templates: Templates = field(default_factory=Templates)  # named by the key `deproject`
    noise_maps: NoiseMaps | None = None  # given if the noise bias is measured from these maps
    # The values that an earlier run chose for this estimator (its `BuiltEstimator.chosen`).
    earlier: Mapping[str, float] = field(default_factory=dict)
    # Whether windows and noise biases are probed by band, on coarser grids. An estimator of
    # filtered maps in a folder of format 2 was not, and must keep its probes to keep its windows.
    has_coarse_probes: bool = True


@dataclass(frozen=True, kw_only=True)
class BuiltEstimator(ABC):
    """An estimator that has been set up, and turns maps into band powers.

    The mean of its band powers is `windows` times the theory C_l. That C_l has no beam and no pixel
    window, because `windows` includes them.
    """

    spec: Spec
    observation: ObservationModel
    windows: BlockMatrix
    noise_bias: Array | None = None  # subtracted from the band powers; shape (spectrum, band)
    pixel_weights: Mapping[str, Array] = field(default_factory=dict)  # PCL's, by channel
    chosen: Mapping[str, float] = field(default_factory=dict)  # values that mcsim chose, by name
    calibration: Calibration | None = None  # the windows' errors, if random vectors were used
    warnings: Sequence[Notice] = ()
    cleaning: Cleaning | None = None  # if the spectra are of the CMB, cleaned with several channels
    caveat: Notice | None = None  # a warning that goes with the band powers of every given map

    @abstractmethod
    def measure(self, batch: Batch) -> Array:
        """Return the band powers of a batch of skies in µK², with shape (spectrum, band, sky)."""

    def take_in(self, batch: Batch, channel: str) -> None:  # noqa: B027 (optional)
        """Ask a batch for the filtered maps of one channel that `measure` will need."""

    def kept(self, channel: str) -> Array:
        """Return True for the pixels of `channel` that are used, with shape (Stokes, pixel).

        Cleaned spectra belong to no channel, so their channel is "". They use the pixels that have
        weight in all the channels.
        """
        channels = self.observation.channels
        if channel in channels:
            return channels[channel].kept_by_stokes
        weights = (self.pixel_weights.get(c, channels[c].mask) for c in self.layout.channels)
        return np.logical_and.reduce([pixels.by_stokes(weight > 0) for weight in weights])

    def fields_read(self, spectrum: Spectrum) -> set[Field]:
        """Return the fields whose maps are needed to estimate one spectrum."""
        return set(spectrum)

    @property
    def layout(self) -> Layout:
        return self.spec.layout

    @property
    def of_single_channels(self) -> "BuiltEstimator | None":
        """An estimator of each channel's own spectra, by which a user's maps can be checked.

        It is None if this estimator computes no such spectra with known windows.
        """
        return None

    @property
    def expected(self) -> Array:
        """The expected band powers for the theory spectra, with shape (spectrum, band)."""
        return self.windows.apply(self.observation.theory)

    @property
    def expected_error(self) -> Array:
        """The rms error of the expected band powers, with shape (spectrum, band).

        It is zero unless the band windows were estimated with random probe vectors.
        """
        return self.calibration.expected_error if self.calibration else np.zeros(self.layout.shape)

    def as_shown(self, windows: BlockMatrix) -> BlockMatrix:
        """Return the band windows in the form that is given to the user.

        A band power depends only on the nine theory spectra of its own pair of channels. So if the
        channels have names, only the columns of those nine spectra are kept. A null test between
        channels and a cleaned spectrum depend on several pairs, and keep all their columns.
        """
        by_own_pair = self.observation.fields.are_named and not self.layout.mixes_channels
        return windows.by_own_pair() if by_own_pair else windows


def measure_all(estimators: Sequence[BuiltEstimator], batch: Batch) -> list[Array]:
    """Return each estimator's band powers for a batch of simulated skies.

    Each channel's maps are made only once, and all the estimators share them.
    """
    for channel in estimators[0].observation.channels if estimators else ():
        for estimator in estimators:
            estimator.take_in(batch, channel)
        batch.complete(channel)
    return [estimator.measure(batch) for estimator in estimators]
