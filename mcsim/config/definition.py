"""A campaign whose settings have been checked and resolved."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import tomli_w

from mcsim import backends
from mcsim.base.names import INPUT_SPECTRA
from mcsim.config.decoding import encode
from mcsim.config.keys import Settings
from mcsim.covariance import CORRECTED
from mcsim.estimators.bands import Layout
from mcsim.estimators.base import Spec
from mcsim.estimators.covariances import model_between
from mcsim.grids import healpix

_BLOCK_PIXELS = 12 * 64**2 * 128  # a block of this many pixels in all takes about 0.1 s
_LARGEST_BLOCK = 256
_SMALLEST_BLOCK = 16  # or one realisation, where so many would each go alone and take minutes
_LARGEST_NSIDE_IN_BLOCKS = 512  # for whole maps


@dataclass(frozen=True)
class Campaign:
    name: str  # for messages
    settings: Settings
    specs: Mapping[str, Spec]  # an estimator comes after those that it is built from
    left_out: frozenset[str]  # `Settings.left_out`, of the settings as they were written
    stored_block_size: int | None = None  # that of the folder which it goes on in

    @cached_property
    def layouts(self) -> dict[str, Layout]:
        return {name: spec.layout for name, spec in self.specs.items()}

    @property
    def lmax(self) -> int:
        return self.settings.size().lmax

    @property
    def full_sky(self) -> bool:
        """Whether the settings alone show that every pixel is kept."""
        return not any(
            one.mask or noise.matrix or noise.covariance or noise.hits not in ("uniform", "planck")
            for one in self.settings.every_channel.values()
            for noise in [one.noise_keys]
        ) and not any(spec.config.own_mask for spec in self.specs.values())

    @property
    def reused_noise_maps(self) -> int | None:
        """How many noise maps there are, if that is fewer than the realisations."""
        count = self.settings.noise_map_count
        return count if count and count < self.settings.run.realisations else None

    @property
    def toml(self) -> str:
        return tomli_w.dumps(encode(self.settings))

    def analytic_models(self, name: str) -> list[str]:
        """The models that are computed for this estimator, the one behind `corrected` included."""
        spec = self.specs[name]
        listed, supplied = spec.config.models or (), spec.config.covariances
        models = [model for model in listed if model != CORRECTED and model not in supplied]
        if CORRECTED in listed and not (models or supplied):
            return [model_between("narrow_kernel", spec, spec)]
        return models

    def covariances(self) -> list[tuple[str, str, str]]:
        """Return (model, name, name) for each covariance that the set-up makes.

        The covariance between two estimators is made only for a hybrid, or when a user asks.
        """
        return [(model, name, name) for name in self.specs for model in self.analytic_models(name)]

    @property
    def row_lengths(self) -> dict[str, int]:
        """How many numbers the blocks hold for a realisation, by estimator.

        A hybrid has none, as it is formed from the others. Control variates add the sky's spectra.
        """
        lengths = {name: spec.layout.size for name, spec in self.specs.items() if not spec.inputs}
        if self.settings.run.control_variates:
            lengths[INPUT_SPECTRA] = len(self.settings.size().fields.spectra) * (self.lmax + 1)
        return lengths

    @property
    def streaming_estimators(self) -> set[str]:
        """The rows of a block that can be made with no whole map, if the back end gains by that."""
        settings = self.settings
        tied = any(
            noise.links_pixels or noise.matrix or noise.detector_angles_deg or noise.maps
            for noise in settings.noises
        )
        changed = settings.effects or settings.filters or settings.sky.simulate_nside
        if tied or changed or settings.reads_signal or settings.run.low_memory:
            return set()
        whole = {name for name, spec in self.specs.items() if spec.config.needs_whole_maps()}
        return self.row_lengths.keys() - whole

    @property
    def block_size(self) -> int:
        """How many realisations are stored together. It depends on no back end."""
        if self.stored_block_size:
            return self.stored_block_size
        nside = self.settings.sky.nside
        if (
            nside > _LARGEST_NSIDE_IN_BLOCKS
            and self.streaming_estimators != self.row_lengths.keys()
        ):
            return 1
        return max(
            _SMALLEST_BLOCK, min(_BLOCK_PIXELS // healpix.pixel_count(nside), _LARGEST_BLOCK)
        )

    @property
    def streaming_width(self) -> int | None:
        """How many realisations of a block go together as streamed maps; None if all go as maps."""
        width = backends.current().streaming_width(self.settings.sky.nside)
        return (
            width if width and self.streaming_estimators and self.block_size % width == 0 else None
        )
