"""The keys of a campaign file, with their types, bounds and defaults."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from mcsim.estimators import AnyConfig
from mcsim.estimators.base import Ell, SpectrumKinds
from mcsim.io.source import Source
from mcsim.observation.cost import Size
from mcsim.observation.knee import Knee
from mcsim.observation.noise import CorrelatedConfig
from mcsim.observation.scan import Scan
from mcsim.observation.stripes import Stripes
from mcsim.sphere.frames import Frame

Nside = Annotated[int, Meta(ge=1, le=8192)]
Level = Annotated[float, Meta(ge=0, le=1e9)]
EllRange = tuple[Annotated[int, Meta(ge=0)], Annotated[int, Meta(ge=0)]]


class Numbered(Source, frozen=True):
    """A set of maps. `file` holds {index}, and {split} too for the noise of splits."""

    first_index: Annotated[int, Meta(ge=0)] = 0


class RunSettings(Struct, frozen=True):
    realisations: Annotated[int, Meta(ge=1, le=10**9)] = 10_000
    seed: Annotated[int, Meta(ge=0)] = 1
    precision: Literal["single", "double"] = "single"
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
    beam_fwhm_arcmin: Annotated[float, Meta(ge=0, le=10_800)] | None = None
    beam: str | Source | None = None
    pixel_window: bool = False
    frame: Frame | None = None
    maps: str | Numbered | None = None


class NoiseSettings(Struct, frozen=True):
    hits: str | Source = "uniform"
    sigma_t_uk: Level | None = None
    sigma_p_uk: Level | None = None
    depth_t_uk_arcmin: Level | None = None
    depth_p_uk_arcmin: Level | None = None
    splits: Annotated[int, Meta(ge=1, le=64)] = 1
    scan: Scan | None = None
    detector_angles_deg: tuple[Annotated[float, Meta(ge=-360, le=360)], ...] | None = None
    matrix: str | Source | None = None
    maps: str | Numbered | None = None
    # Correlated noise: any key whose table is a CorrelatedConfig.
    knee: Knee | None = None
    stripes: Stripes | None = None

    def correlated(self) -> dict[str, CorrelatedConfig]:
        """The tables that add a term to the white noise, by key."""
        tables = {name: getattr(self, name) for name in self.__struct_fields__}
        return {name: table for name, table in tables.items() if hasattr(table, "build")}


class MaskSettings(Struct, frozen=True):
    source: str | Source = "galactic"


class EffectSettings(Struct, frozen=True):
    """`code(maps, rng, **options)` returns the signal map as the effect leaves it."""

    code: str
    options: dict[str, Any] = {}  # msgspec copies it


class FitSettings(Struct, frozen=True):
    amplitude: Literal["r", "TT", "EE", "BB", "TE"] = "r"
    ell: EllRange | None = None


class Check(Struct, frozen=True):
    estimator: str | None = None
    model: str | None = None
    quantity: Literal["sigma", "bias", "correlations", "chi_squared"] | None = None
    spectra: SpectrumKinds | None = None
    ell: EllRange | None = None
    tolerance: Annotated[float, Meta(gt=0, le=1e3)] = 0.05
    expect: Literal["agrees", "disagrees"] = "agrees"
    claim: str | None = None


class ObservationSettings(Struct, frozen=True, kw_only=True):
    """The sections that decide the simulated maps."""

    run: RunSettings = RunSettings()
    sky: SkySettings
    noise: NoiseSettings | None = None
    mask: MaskSettings | None = None
    effects: tuple[EffectSettings, ...] = ()

    @property
    def noise_keys(self) -> NoiseSettings:
        """[noise], or the keys that mean no noise if the section is left out."""
        return self.noise or NoiseSettings()

    def size(self, sky_fraction: float = 1.0) -> Size:
        """The size of an observation whose settings have been resolved."""
        assert self.sky.lmax is not None
        correlated = bool(self.noise_keys.correlated())
        return Size(self.sky.nside, self.sky.lmax, sky_fraction, correlated)


class Settings(ObservationSettings, frozen=True, kw_only=True):
    """A whole campaign."""

    estimators: dict[str, AnyConfig]
    fit: FitSettings | None = None
    checks: tuple[Check, ...] = ()
