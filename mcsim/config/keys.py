"""The keys of a campaign file, with their types, bounds and defaults."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from mcsim.estimators import AnyConfig
from mcsim.estimators.base import Ell
from mcsim.grids.frames import Frame
from mcsim.io.source import Source
from mcsim.observation.cost import Cost, Size
from mcsim.observation.mapmaking.map_filters import FilterConfig, MultipoleCutConfig, OrderCutConfig
from mcsim.observation.noise.knee import Knee, modulated_cost
from mcsim.observation.noise.measured import dense_cost
from mcsim.observation.noise.scans import Scan
from mcsim.observation.noise.stripes import Stripes
from mcsim.observation.noise.terms import CorrelatedConfig
from mcsim.observation.sky.theory import DEPTHS
from mcsim.sphere.labels import Fields
from mcsim.verdicts.requests import Check, FitSettings, NullTestSettings

Nside = Annotated[int, Meta(ge=1, le=8192)]
Level = Annotated[float, Meta(ge=0, le=1e9)]
BeamWidth = Annotated[float, Meta(ge=0, le=10_800)]
Frequency = Annotated[float, Meta(ge=1, le=1500)]
Slope = Annotated[float, Meta(ge=-10, le=10)]
Maps = str | Source | tuple[str | Source, ...]


class Numbered(Source, frozen=True):
    """A set of maps. `file` holds {index}, and also {split} and {channel} where those differ."""

    first_index: Annotated[int, Meta(ge=0)] = 0
    count: Annotated[int, Meta(ge=2)] | None = None  # of noise maps, which are then used in turn
    filtered: bool | None = None  # whether they have been through [filter] already


class RunSettings(Struct, frozen=True):
    realisations: Annotated[int, Meta(ge=1, le=10**9)] = 10_000
    seed: Annotated[int, Meta(ge=0)] = 1
    precision: Literal["single", "double"] | None = None  # single, unless that buries a field
    backend: Literal["cpu", "jax"] = "cpu"
    low_memory: bool = False
    control_variates: bool = False
    trust_code: bool = False


class SkySettings(Struct, frozen=True):
    nside: Nside
    lmax: Ell | None = None
    spectra: str | Source = "planck2018"
    r: Annotated[float, Meta(ge=0, le=100)] | None = None
    r_tt10: Annotated[float, Meta(ge=0, le=100)] | None = None
    a_lens: Annotated[float, Meta(ge=0, le=100)] | None = None
    tau: Annotated[float, Meta(ge=DEPTHS[0], le=DEPTHS[1])] | None = None
    beam_fwhm_arcmin: BeamWidth | None = None
    beam: str | Source | None = None
    pixel_window: bool | None = None
    simulate_nside: Nside | None = None
    frame: Frame | None = None
    maps: str | Numbered | None = None


class NoiseSettings(Struct, frozen=True):
    hits: Maps = "uniform"  # a list has one for each split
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
    # Correlated noise: any key whose table is a CorrelatedConfig.
    knee: Knee | None = None
    stripes: Stripes | None = None

    def correlated(self) -> dict[str, CorrelatedConfig]:
        """The tables that add a term to the white noise, by key."""
        tables = {name: getattr(self, name) for name in self.__struct_fields__}
        return {name: table for name, table in tables.items() if hasattr(table, "build")}

    def costs(self, size: Size) -> dict[str, Cost]:
        """What each term that is not white needs, by key."""
        costs = {name: table.cost(size) for name, table in self.correlated().items()}
        costs |= {"spectrum": modulated_cost(size)} if self.spectrum else {}
        return costs | ({"covariance": dense_cost(size)} if self.covariance else {})

    @property
    def has_model(self) -> bool:
        """Whether it states any noise, apart from maps."""
        levels = self.sigma_t_uk, self.sigma_p_uk, self.depth_t_uk_arcmin, self.depth_p_uk_arcmin
        return bool(any(levels) or self.matrix or self.links_pixels)

    @property
    def links_pixels(self) -> bool:
        """Whether it has a term that is not white."""
        return bool(self.correlated() or self.spectrum or self.covariance)


class FilterSettings(Struct, frozen=True):
    """What map-making does to signal and noise alike. At most one kind of filter is stated."""

    m_cut: Annotated[int, Meta(ge=0, le=100_000)] | None = None
    ell_cut: Annotated[int, Meta(ge=0, le=100_000)] | None = None
    matrix: str | Source | None = None
    code: str | None = None
    adjoint: str | None = None  # the code of its transpose
    options: dict[str, Any] = {}  # msgspec copies it
    # Another kind: any key whose table is a FilterConfig.

    @property
    def kinds(self) -> list[str]:
        """The keys that are stated, apart from those that only go with `code`."""
        keys = (key for key in self.__struct_fields__ if key not in ("adjoint", "options"))
        return [key for key in keys if getattr(self, key) is not None]

    @property
    def built_in(self) -> FilterConfig | None:
        """The filter that is asked for, unless it is the users' own `matrix` or `code`."""
        if self.m_cut:
            return OrderCutConfig(self.m_cut)
        if self.ell_cut:
            return MultipoleCutConfig(self.ell_cut)
        tables = (getattr(self, key) for key in self.kinds)
        return next((table for table in tables if hasattr(table, "build")), None)


class MaskSettings(Struct, frozen=True):
    source: Maps = "galactic"  # a list is multiplied
    source_p: Maps | None = None


class ChannelSettings(Struct, frozen=True):
    """Once resolved, it also holds all that it takes from [sky], [noise], [mask] and [filter]."""

    frequency_ghz: Frequency | None = None
    bandpass: str | Source | None = None
    beam_fwhm_arcmin: BeamWidth | None = None
    beam: str | Source | None = None
    noise: NoiseSettings | None = None
    mask: MaskSettings | None = None
    filter: FilterSettings | None = None

    @property
    def noise_keys(self) -> NoiseSettings:
        """Its noise, or the keys that mean no noise if it has none."""
        return self.noise or NoiseSettings()


class ForegroundSettings(Struct, frozen=True):
    """The defaults, which differ between foregrounds, are in `mcsim.config.observing`."""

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


class ForegroundsSettings(Struct, frozen=True):
    dust: ForegroundSettings | None = None
    synchrotron: ForegroundSettings | None = None
    correlation: Annotated[float, Meta(ge=-1, le=1)] = 0.0

    @property
    def present(self) -> dict[str, ForegroundSettings]:
        tables = {"dust": self.dust, "synchrotron": self.synchrotron}
        return {name: table for name, table in tables.items() if table is not None}


class EffectSettings(Struct, frozen=True):
    """`code(maps, rng, **options)` returns the signal map as the effect leaves it."""

    code: str
    options: dict[str, Any] = {}  # msgspec copies it


class ObservationSettings(Struct, frozen=True, kw_only=True):
    """The sections that decide the simulated maps."""

    run: RunSettings = RunSettings()
    sky: SkySettings
    noise: NoiseSettings | None = None
    mask: MaskSettings | None = None
    filter: FilterSettings | None = None
    channels: dict[str, ChannelSettings] = {}  # msgspec copies it
    foregrounds: ForegroundsSettings | None = None
    effects: tuple[EffectSettings, ...] = ()

    @property
    def every_channel(self) -> dict[str, ChannelSettings]:
        """[channels]; or else the only one, without a name, that the other sections describe."""
        width, beam = self.sky.beam_fwhm_arcmin, self.sky.beam
        return self.channels or {
            "": ChannelSettings(None, None, width, beam, self.noise, self.mask, self.filter)
        }

    @property
    def every_foreground(self) -> dict[str, ForegroundSettings]:
        return self.foregrounds.present if self.foregrounds else {}

    @property
    def noises(self) -> list[NoiseSettings]:
        """The keys of each channel's noise."""
        return [channel.noise_keys for channel in self.every_channel.values()]

    @property
    def filters(self) -> dict[str, FilterSettings]:
        """The keys of the filter of each channel that has one."""
        return {name: one.filter for name, one in self.every_channel.items() if one.filter}

    @property
    def noise_map_count(self) -> int | None:
        """How many noise maps are used in turn, if that is stated."""
        counts = (noise.maps.count for noise in self.noises if isinstance(noise.maps, Numbered))
        return next(filter(None, counts), None)

    @property
    def runs_code(self) -> bool:
        """Whether the users' code has a part in the maps."""
        return bool(self.effects or any(one.code for one in self.filters.values()))

    @property
    def splits(self) -> int:
        return self.noise.splits if self.noise else 1

    @property
    def reads_signal(self) -> bool:
        """Whether any of the signal comes from maps that were made elsewhere."""
        return bool(self.sky.maps or any(one.maps for one in self.every_foreground.values()))

    def left_out(self) -> frozenset[str]:
        """The keys of the instrument that are not stated, asked before defaults are filled in.

        They are "sky.pixel_window", and the `key_in` of "sky.beam" and "noise" for each channel.
        A given map that contradicts the default of such a key is refused.
        """
        keys: dict[str, list[object]] = {
            "sky.pixel_window": [self.sky.pixel_window, self.sky.simulate_nside]
        }
        for name, channel in self.every_channel.items():
            noise = channel.noise_keys
            levels = noise.sigma_t_uk, noise.sigma_p_uk, noise.depth_t_uk_arcmin
            others = noise.depth_p_uk_arcmin, noise.matrix, noise.spectrum, noise.covariance
            keys[key_in(name, "sky.beam")] = [channel.beam, channel.beam_fwhm_arcmin]
            keys[key_in(name, "noise")] = [*levels, *others]
        return frozenset(key for key, values in keys.items() if all(v is None for v in values))

    def size(self, sky_fraction: float = 1.0) -> Size:
        """The size of an observation whose settings have been resolved."""
        assert self.sky.lmax is not None
        channels = self.every_channel
        return Size(
            self.sky.nside,
            self.sky.lmax,
            sky_fraction,
            correlated_noise=any(noise.links_pixels for noise in self.noises),
            filtered=bool(self.filters),
            has_adjoint=all(one.adjoint or not one.code for one in self.filters.values()),
            fields=Fields(tuple(channels)),
            splits=self.splits,
            footprints=len({(one.mask, one.noise_keys.hits) for one in channels.values()}),
        )


def key_in(channel: str, key: str) -> str:
    """Where a key such as "noise.hits" or "sky.beam" stands for a channel, which may be unnamed."""
    return f"channels.{channel}.{key.removeprefix('sky.')}" if channel else key


class Settings(ObservationSettings, frozen=True, kw_only=True):
    """A whole campaign."""

    title: Annotated[str, Meta(min_length=1, max_length=200)] | None = None  # of its report
    estimators: dict[str, AnyConfig]
    fit: FitSettings | None = None
    null_tests: NullTestSettings | None = None
    checks: tuple[Check, ...] = ()
