"""A campaign whose settings have been checked and resolved."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import tomli_w

from mcsim.config.decoding import encode
from mcsim.config.keys import NoiseSettings, Settings
from mcsim.covariance import CORRECTED
from mcsim.estimators.base import Layout
from mcsim.estimators.cost import Size
from mcsim.sphere.transforms import batch_width

_BLOCK_PIXELS = 12 * 64**2 * 128  # a block of this many pixels in all takes about 0.1 s
_LARGEST_BLOCK = 256


@dataclass(frozen=True)
class Campaign:
    name: str  # for messages
    settings: Settings
    layouts: Mapping[str, Layout]  # an estimator comes after those that it is built from
    objects: Mapping[str, Callable[..., Any]]  # code that was passed in Python

    @property
    def noise(self) -> NoiseSettings:
        return self.settings.noise or NoiseSettings()

    @property
    def lmax(self) -> int:
        assert self.settings.sky.lmax is not None
        return self.settings.sky.lmax

    @property
    def full_sky(self) -> bool:
        """Whether that is plain from the settings alone."""
        return (
            self.settings.mask is None
            and isinstance(self.noise.hits, str)
            and not self.noise.matrix
        )

    @property
    def toml(self) -> str:
        return tomli_w.dumps(encode(self.settings))

    def size(self, sky_fraction: float) -> Size:
        correlated = bool(correlated_terms(self.noise))
        return Size(self.settings.sky.nside, self.lmax, sky_fraction, correlated)

    def analytic_models(self, name: str) -> list[str]:
        """Those that are computed for this estimator, the one behind `corrected` included."""
        recipe = self.settings.estimators[name]
        models = [m for m in recipe.models or () if m != CORRECTED and m not in recipe.covariances]
        if CORRECTED in (recipe.models or ()) and not recipe.covariances.keys() | models:
            approximable = recipe.allowed_models(self.settings.estimators) == "all"
            return ["narrow_kernel" if approximable else "exact"]
        return models

    def covariances(self) -> list[tuple[str, str, str]]:
        """Each estimator under its models, and each pair under those that they share."""
        return [
            (model, first, second)
            for first, second in itertools.combinations_with_replacement(self.layouts, 2)
            for model in self.analytic_models(first)
            if model in self.analytic_models(second)
        ]

    @property
    def measured(self) -> list[str]:
        """The estimators whose band powers the blocks hold, in the order that they hold them."""
        return sorted(name for name in self.layouts if self.settings.estimators[name].reads_maps)

    @property
    def row_length(self) -> int:
        """The numbers stored for a realisation. Control variates add its input spectra."""
        powers = sum(self.layouts[name].size for name in self.measured)
        return powers + 6 * (self.lmax + 1) * self.settings.run.control_variates

    @property
    def block_size(self) -> int:
        nside = self.settings.sky.nside
        return max(batch_width(nside), min(_BLOCK_PIXELS // (12 * nside**2), _LARGEST_BLOCK))


def correlated_terms(noise: NoiseSettings) -> dict[str, Any]:
    tables = {name: getattr(noise, name) for name in noise.__struct_fields__}
    return {name: table for name, table in tables.items() if hasattr(table, "build")}
