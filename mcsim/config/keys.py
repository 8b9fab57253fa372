"""The keys of a campaign file, with their types, bounds and defaults."""

import ast
import re
from typing import Annotated, Any, Literal, Self

from msgspec import Meta, Struct, structs

from mcsim.base.notices import spelled
from mcsim.config.car import CarSettings
from mcsim.config.effects.lensing import LensingSettings
from mcsim.config.effects.sources import SourcesSettings
from mcsim.config.effects.systematics import SystematicsSettings
from mcsim.estimators import AnyConfig
from mcsim.estimators.base import Ell
from mcsim.filters.apodisation import Apodisation
from mcsim.grids.frames import Frame
from mcsim.grids.grid import Grid
from mcsim.grids.healpix import Healpix
from mcsim.io.objects import stands_for_array
from mcsim.io.source import Source
from mcsim.observation.cost import Cost, Size
from mcsim.observation.mapmaking.fourier_filter import FourierConfig
from mcsim.observation.mapmaking.map_filters import FilterConfig, MultipoleCutConfig, OrderCutConfig
from mcsim.observation.noise.knee import Knee, modulated_cost
from mcsim.observation.noise.measured import dense_cost
from mcsim.observation.noise.scans import Scan
from mcsim.observation.noise.stripes import Stripes
from mcsim.observation.noise.terms import CorrelatedConfig
from mcsim.observation.sky.foregrounds import NAMES as FOREGROUNDS
from mcsim.observation.sky.theory import DEPTHS
from mcsim.sphere.labels import Fields
from mcsim.verdicts.requests import Check, FitSettings, NullTestSettings

NSIDE_RULE = "a power of two from 1 to 8192"

Nside = Annotated[int, Meta(ge=1, le=8192, description=NSIDE_RULE)]
Level = Annotated[float, Meta(ge=0, le=1e9)]
BeamWidth = Annotated[float, Meta(ge=0, le=10_800)]
Frequency = Annotated[float, Meta(ge=1, le=1500)]
Slope = Annotated[float, Meta(ge=-10, le=10)]
OneOrMoreMaps = str | Source | tuple[str | Source, ...]


class Section(Struct, frozen=True, forbid_unknown_fields=True):
    """The base class of the tables of a campaign file. It refuses unknown keys."""


class Numbered(Source, frozen=True):
    """A setting, such as sky.maps, that names a set of maps simulated outside mcsim.

    `file` is a path pattern such as "cmb_{index}.fits", which may also hold {split} and {channel}.
    In Python it may instead be an array of all the maps.
    """

    first_index: Annotated[int, Meta(ge=0)] = 0
    count: Annotated[int, Meta(ge=2)] | None = None  # how many noise maps to cycle through
    with_noise: bool | None = None  # whether sky.maps hold their noise, so that none is added


class RunSettings(Section, frozen=True):
    """The keys of [run]."""

    realisations: Annotated[int, Meta(ge=1, le=10**9)] = 10_000
    seed: Annotated[int, Meta(ge=0)] = 1
    # The default is single precision, unless its rounding errors would hide a faint field.
    precision: Literal["single", "double"] | None = None
    backend: Literal["cpu", "jax"] = "cpu"
    low_memory: bool = False
    control_variates: bool = False
    trust_code: bool = False


class SkySettings(Section, frozen=True):
    """The keys of [sky]: the grid, the theory and the beam."""

    nside: Nside | None = None
    car: str | CarSettings | None = None
    lmax: Ell | None = None
    spectra: str | Source = "planck2018"
    r: Annotated[float, Meta(ge=0, le=100)] | None = None
    r_tt10: Annotated[float, Meta(ge=0, le=100)] | None = None
    a_lens: Annotated[float, Meta(ge=0, le=100)] | None = None
    tau: Annotated[float, Meta(ge=DEPTHS[0], le=DEPTHS[1])] | None = None
    beam_fwhm_arcmin: BeamWidth | None = None
    beam: str | Source | None = None
    pixel_window: bool | Literal["bilinear"] | None = None
    simulate_nside: Nside | None = None
    frame: Frame | None = None
    maps: str | Numbered | None = None
    lensing: LensingSettings | None = None

    @property
    def grid(self) -> Grid:
        """The pixels of the maps."""
        if self.car is None:
            assert self.nside is not None
            return Healpix(self.nside)
        assert isinstance(self.car, CarSettings)
        if self.pixel_window is False:
            return self.car.grid(None)
        return self.car.grid("bilinear" if self.pixel_window == "bilinear" else "top hat")


class NoiseSettings(Section, frozen=True):
    """The keys of [noise]. If they give several kinds of noise, the total noise is their sum."""

    hits: OneOrMoreMaps = "uniform"  # a list holds one map for each split
    ivar: OneOrMoreMaps | None = None  # of the mean of the splits, or a list with that of each
    sigma_t_uk: Level | None = None
    sigma_p_uk: Level | None = None
    depth_t_uk_arcmin: Level | None = None
    depth_p_uk_arcmin: Level | None = None
    splits: Annotated[int, Meta(ge=1, le=64)] = 1
    scan: Scan | None = None
    detector_angles_deg: tuple[Annotated[float, Meta(ge=-360, le=360)], ...] | None = None
    matrix: str | Source | None = None
    spectrum: str | Source | None = None
    covariance: str | Source | None = None
    maps: str | Numbered | None = None
    # Every key whose type is a CorrelatedConfig is a kind of correlated noise.
    knee: Knee | None = None
    stripes: Stripes | None = None

    def correlated(self) -> dict[str, CorrelatedConfig]:
        """Return the settings of each kind of correlated noise in use, such as `knee`, by name."""
        tables = {name: getattr(self, name) for name in self.__struct_fields__}
        return {name: table for name, table in tables.items() if hasattr(table, "build")}

    def costs(self, size: Size) -> dict[str, Cost]:
        """Return the time and memory that each kind of correlated noise needs, by key."""
        costs = {name: table.cost(size) for name, table in self.correlated().items()}
        if self.spectrum:
            costs["spectrum"] = modulated_cost(size)
        if self.covariance:
            costs["covariance"] = dense_cost(size)
        return costs

    @property
    def levels(self) -> tuple[float | None, ...]:
        """The values of the four keys that give a level of white noise."""
        return self.sigma_t_uk, self.sigma_p_uk, self.depth_t_uk_arcmin, self.depth_p_uk_arcmin

    def sigmas(self, grid: Grid) -> tuple[float, float]:
        """Return the rms in µK of T, and of Q or U, in a pixel with the mean area and hits."""
        side_arcmin = 60 * grid.side_deg
        return (
            self.sigma_t_uk or (self.depth_t_uk_arcmin or 0.0) / side_arcmin,
            self.sigma_p_uk or (self.depth_p_uk_arcmin or 0.0) / side_arcmin,
        )

    @property
    def has_model(self) -> bool:
        """Whether the settings give a level, ivar, spectrum or matrix. Noise maps do not count."""
        return bool(any(self.levels) or self.ivar or self.matrix or self.links_pixels)

    @property
    def links_pixels(self) -> bool:
        """Whether the noise is correlated between pixels."""
        return bool(self.correlated() or self.spectrum or self.covariance)


class TaperFile(Source, frozen=True, tag_field="method", tag="file"):
    """A file that holds a taper. Its tag tells it from the methods of apodisation."""


class FourierSettings(FourierConfig, frozen=True):
    """The keys of [filter.fourier]. A `taper` that is no file apodises the pixels with hits."""

    taper: str | TaperFile | Apodisation | None = None


class FilterSettings(Section, frozen=True):
    """The keys of [filter], which describe how the map-maker filters both signal and noise."""

    m_cut: Annotated[int, Meta(ge=0, le=100_000)] | None = None
    ell_cut: Annotated[int, Meta(ge=0, le=100_000)] | None = None
    fourier: FourierSettings | None = None
    matrix: str | Source | None = None
    code: str | None = None
    adjoint: str | None = None  # the function that applies the transpose of `code`
    options: dict[str, Any] = {}  # msgspec copies it
    # To add a kind of filter, add a key whose type is a FilterConfig.

    @property
    def kinds(self) -> list[str]:
        """The keys that are set and that choose a filter, such as "m_cut". Only one is allowed."""
        keys = (key for key in self.__struct_fields__ if key not in ("adjoint", "options"))
        return [key for key in keys if getattr(self, key) is not None]

    @property
    def built_in(self) -> FilterConfig | None:
        """The settings of the built-in filter in use, or None if no built-in filter is chosen."""
        if self.m_cut:
            return OrderCutConfig(self.m_cut)
        if self.ell_cut:
            return MultipoleCutConfig(self.ell_cut)
        tables = (getattr(self, key) for key in self.kinds)
        return next((table for table in tables if hasattr(table, "build")), None)


class MaskSettings(Section, frozen=True):
    """The keys of [mask]. `source_p` is the mask of Q and U, if that differs from T's."""

    source: OneOrMoreMaps = "galactic"  # the masks of a list are multiplied
    source_p: OneOrMoreMaps | None = None


class ChannelSettings(Section, frozen=True):
    """The settings of one frequency channel, from the table [channels.NAME].

    A beam, noise, mask or filter setting that the table lacks is taken from the campaign's [sky],
    [noise], [mask] or [filter].
    """

    frequency_ghz: Frequency | None = None
    bandpass: str | Source | None = None
    beam_fwhm_arcmin: BeamWidth | None = None
    beam: str | Source | None = None
    noise: NoiseSettings | None = None
    mask: MaskSettings | None = None
    filter: FilterSettings | None = None
    systematics: SystematicsSettings | None = None

    @property
    def noise_keys(self) -> NoiseSettings:
        """The channel's noise settings. If it has none, these are the defaults: no noise."""
        return self.noise or NoiseSettings()


class ForegroundSettings(Section, frozen=True):
    """The keys of one foreground. `mcsim.config.foregrounds` fills in their defaults."""

    amplitude_tt_uk2: Level | None = None
    amplitude_ee_uk2: Level | None = None
    amplitude_bb_uk2: Level | None = None
    alpha_tt: Slope | None = None
    alpha_ee: Slope | None = None
    alpha_bb: Slope | None = None
    spectra: str | Source | None = None
    beta: Slope | None = None
    pivot_ghz: Frequency | None = None
    temperature_k: Annotated[float, Meta(ge=2, le=1000)] | None = None
    maps: str | Numbered | None = None
    simulate: bool | None = None
    template: str | Source | None = None
    template_fwhm_deg: Annotated[float, Meta(ge=0, le=180)] | None = None
    beta_map: str | Source | None = None
    beta_rms: Annotated[float, Meta(ge=0, le=2)] | None = None
    beta_slope: Slope | None = None
    decorrelation: Annotated[float, Meta(gt=0, le=1)] | None = None
    decorrelation_ghz: tuple[Frequency, Frequency] | None = None

    def without(self, *keys: str) -> Self:
        """Return these settings with some keys unset."""
        return structs.replace(self, **dict.fromkeys(keys))

    @property
    def ideal(self) -> Self:
        """These settings with only the keys that set the theory, and none of an effect."""
        effects = (key for keys in EFFECTS_OF_A_FOREGROUND for key in keys)
        return self.without("maps", "simulate", *effects)

    def has_fixed_maps(self, channels: int, is_car: bool) -> bool:
        """Return whether `maps` gives every sky the same map, with these channels and pixels."""
        file = self.maps.file if isinstance(self.maps, Numbered) else self.maps
        if file and stands_for_array(file):  # the placeholder ends with the array's shape
            before_stokes = ast.literal_eval(file[file.index("(") :])[: -3 if is_car else -2]
            return len(before_stokes) == (channels > 1)
        return bool(file and not re.search(r"\{index\b", file))


# The keys of each effect that a foreground can have. The first key turns the effect on.
EFFECTS_OF_A_FOREGROUND = (
    ("decorrelation", "decorrelation_ghz"),
    ("template", "template_fwhm_deg"),
    ("beta_map",),
    ("beta_rms", "beta_slope"),
)
MODULATING_KEYS = "template", "beta_map", "beta_rms"  # they multiply the map, after the beam


class ForegroundsSettings(Section, frozen=True):
    """The keys of [foregrounds]."""

    dust: ForegroundSettings | None = None
    synchrotron: ForegroundSettings | None = None
    sources: SourcesSettings | None = None
    correlation: Annotated[float, Meta(ge=-1, le=1)] = 0.0


class EffectSettings(Section, frozen=True):
    """One [[effects]] table, which names a user's function that changes each simulated signal.

    The function is called as `code(maps, rng, **options)`, and returns the changed maps.
    """

    code: str
    options: dict[str, Any] = {}  # msgspec copies it


class ObservationSettings(Section, frozen=True, kw_only=True):
    """The tables of a campaign file that affect the simulated maps, such as [sky] and [noise]."""

    run: RunSettings = RunSettings()
    sky: SkySettings
    noise: NoiseSettings | None = None
    mask: MaskSettings | None = None
    filter: FilterSettings | None = None
    channels: dict[str, ChannelSettings] = {}  # msgspec copies it
    foregrounds: ForegroundsSettings | None = None
    systematics: SystematicsSettings | None = None
    effects: tuple[EffectSettings, ...] = ()

    @property
    def every_channel(self) -> dict[str, ChannelSettings]:
        """The keys of each channel, by name. Without [channels] there is one channel, named ""."""
        width, beam = self.sky.beam_fwhm_arcmin, self.sky.beam
        shared = self.noise, self.mask, self.filter, self.systematics
        return self.channels or {"": ChannelSettings(None, None, width, beam, *shared)}

    @property
    def built_in_effects(self) -> dict[str, list[str]]:
        """The effects that make the skies differ from the ideal ones, apart from [[effects]].

        Each effect has a name, such as "sky.lensing" or "systematics.gain". The name is mapped to
        all the dotted keys that must be removed to turn the effect off.
        """
        effects = {"sky.lensing": ["sky.lensing"]} if self.sky.lensing else {}
        for name, foreground in self.every_foreground.items():
            for keys in EFFECTS_OF_A_FOREGROUND:
                if getattr(foreground, keys[0]) is not None:
                    effects[f"foregrounds.{name}.{keys[0]}"] = [
                        f"foregrounds.{name}.{key}" for key in keys
                    ]
            if held := self.fixed_foregrounds.get(name):
                key = f"foregrounds.{name}.maps"
                effects[key] = [key, *(f"foregrounds.{other}.simulate" for other in held)]
        if self.foregrounds and self.foregrounds.sources:
            effects["foregrounds.sources"] = ["foregrounds.sources"]
        for key in SystematicsSettings.__struct_fields__:
            channels = self.every_channel.items()
            with_error = [name for name, keys in channels if getattr(keys.systematics, key, None)]
            if with_error:
                shared = f"systematics.{key}"
                effects[shared] = [shared, *(key_in(name, shared) for name in with_error if name)]
        return effects

    @property
    def every_foreground(self) -> dict[str, ForegroundSettings]:
        """The settings of each foreground that the campaign includes, by name."""
        tables = {name: getattr(self.foregrounds, name, None) for name in FOREGROUNDS}
        return {name: table for name, table in tables.items() if table is not None}

    @property
    def fixed_foregrounds(self) -> dict[str, tuple[str, ...]]:
        """For each foreground whose `maps` are the same in every sky, the foregrounds they hold.

        A foreground with `simulate = false` and no maps is in some other maps. It is taken to be in
        the fixed maps, unless the campaign has sky.maps.
        """
        foregrounds, channels = self.every_foreground.items(), len(self.every_channel)
        elsewhere = [name for name, keys in foregrounds if keys.simulate is False and not keys.maps]
        held = () if self.sky.maps else elsewhere
        is_car = self.sky.car is not None
        fixed = (name for name, keys in foregrounds if keys.has_fixed_maps(channels, is_car))
        return {name: (name, *held) for name in fixed}

    @property
    def noises(self) -> list[NoiseSettings]:
        """A list with the noise settings of each channel."""
        return [channel.noise_keys for channel in self.every_channel.values()]

    @property
    def filters(self) -> dict[str, FilterSettings]:
        """The filter settings of each channel that has a filter, by the channel's name."""
        return {name: keys.filter for name, keys in self.every_channel.items() if keys.filter}

    @property
    def noise_map_count(self) -> int | None:
        """How many noise maps the skies cycle through, which is the setting noise.maps.count.

        It is None if that key is unset, or if the skies hold their own noise.
        """
        if self.skies_hold_noise:
            return None
        counts = (noise.maps.count for noise in self.noises if isinstance(noise.maps, Numbered))
        return next(filter(None, counts), None)

    @property
    def skies_hold_noise(self) -> bool:
        """Whether the maps in sky.maps hold both signal and noise, so that no noise is added."""
        return isinstance(self.sky.maps, Numbered) and bool(self.sky.maps.with_noise)

    @property
    def runs_code(self) -> bool:
        """Whether the user's own functions change the simulated maps."""
        return bool(self.effects or any(keys.code for keys in self.filters.values()))

    @property
    def splits(self) -> int:
        """The number of data splits: maps of one channel, each with independent noise."""
        return self.noise.splits if self.noise else 1

    @property
    def reads_signal(self) -> bool:
        """Whether any of the signal comes from maps that were made elsewhere."""
        return bool(self.sky.maps or any(keys.maps for keys in self.every_foreground.values()))

    def left_out(self) -> frozenset[str]:
        """Return which of the pixel window, the beams and the noise levels the user left unset.

        The result holds keys such as "sky.pixel_window", "sky.beam" and "channels.f090.noise".
        mcsim refuses a map that contradicts the default of such a key. Call this method before the
        defaults are filled in.
        """
        keys: dict[str, list[object]] = {
            "sky.pixel_window": [self.sky.pixel_window, self.sky.simulate_nside]
        }
        for name, channel in self.every_channel.items():
            noise = channel.noise_keys
            keys[key_in(name, "sky.beam")] = [channel.beam, channel.beam_fwhm_arcmin]
            keys[key_in(name, "noise")] = [
                *noise.levels,
                noise.ivar,
                noise.matrix,
                noise.spectrum,
                noise.covariance,
            ]
        return frozenset(
            key for key, values in keys.items() if all(value is None for value in values)
        )

    def size(self, sky_fraction: float = 1.0) -> Size:
        """Return the grid and the other numbers that determine the computing time and memory.

        The defaults of the settings must already be filled in.
        """
        assert self.sky.lmax is not None
        channels = self.every_channel
        footprints = {
            (keys.mask, keys.noise_keys.hits, keys.noise_keys.ivar) for keys in channels.values()
        }
        return Size(
            self.sky.grid,
            self.sky.lmax,
            sky_fraction,
            correlated_noise=any(noise.links_pixels for noise in self.noises),
            filtered=bool(self.filters),
            has_adjoint=all(keys.adjoint or not keys.code for keys in self.filters.values()),
            only_fourier=all(keys.fourier for keys in self.filters.values()),
            fields=Fields(tuple(channels)),
            splits=self.splits,
            footprints=len(footprints),
        )


class Settings(ObservationSettings, frozen=True, kw_only=True):
    """All the keys of a campaign file."""

    title: Annotated[str, Meta(min_length=1, max_length=200)] | None = None  # of the report
    estimators: dict[str, AnyConfig]
    fit: FitSettings | None = None
    null_tests: NullTestSettings | None = None
    checks: tuple[Check, ...] = ()


def key_in(channel: str, key: str) -> str:
    """Return a channel's form of a key: "sky.beam" is "channels.f090.beam" for the channel f090.

    For the unnamed channel of a campaign without [channels], the key is returned as it is.
    """
    return f"channels.{channel}.{key.removeprefix('sky.')}" if channel else key


def section_of(channel: str) -> str:
    """Return "channels.NAME" as a prefix for messages, or "" if the channel has no name."""
    return f"channels.{channel}" if channel else ""


def as_typed(key: str) -> str:
    """Return a dotted key in the form that the user would type, for use in messages.

    For example, the key is "sky.beam" in a campaign file, but "beam" when mcsim is called from
    Python.
    """
    match key.split("."):
        case ["sky", _, *_] | ["run", "precision" | "backend"]:
            return spelled(key, key.partition(".")[2])
        case (
            ["mask", "source", *rest]
            | ["estimators", _, "mask", "source", *rest]
            | ["estimators", _, "mask", *rest]
        ):
            return spelled(key, ".".join(["mask", *rest]))
    return key
