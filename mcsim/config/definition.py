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

_BLOCK_PIXELS = 12 * 64**2 * 128  # a block with this many pixels in total takes about 0.1 s
_LARGEST_BLOCK = 256
_SMALLEST_BLOCK = 16  # but very large whole maps are stored one at a time
_LARGEST_NSIDE_IN_BLOCKS = 512  # for whole maps


@dataclass(frozen=True)
class Campaign:
    """A campaign's settings with all defaults filled in, and the sizes that they imply."""

    name: str  # for messages
    settings: Settings
    specs: Mapping[str, Spec]  # ordered so that a hybrid comes after its inputs
    left_out: frozenset[str]  # `Settings.left_out`, of the settings as they were written
    stored_block_size: int | None = (
        None  # the block size of the folder in which the campaign resumes
    )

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
            channel.mask
            or noise.matrix
            or noise.covariance
            or noise.hits not in ("uniform", "planck")
            for channel in self.settings.every_channel.values()
            for noise in [channel.noise_keys]
        ) and not any(spec.config.own_mask for spec in self.specs.values())

    @property
    def reused_noise_maps(self) -> int | None:
        """The number of noise maps if realisations must share them, and otherwise None."""
        count = self.settings.noise_map_count
        return count if count and count < self.settings.run.realisations else None

    @property
    def toml(self) -> str:
        return tomli_w.dumps(encode(self.settings))

    def analytic_models(self, name: str) -> list[str]:
        """Return the covariance models to compute for an estimator.

        If only `corrected` is listed, this is the model that `corrected` rescales.
        """
        spec = self.specs[name]
        listed, supplied = spec.config.models or (), spec.config.covariances
        models = [model for model in listed if model != CORRECTED and model not in supplied]
        if CORRECTED in listed and not (models or supplied):
            return [model_between("narrow_kernel", spec, spec)]
        return models

    def covariances(self) -> list[tuple[str, str, str]]:
        """Return (covariance model, name, name) for each covariance that a run computes in advance.

        `name` is the name of an estimator. The covariance between two different estimators is
        computed only for a hybrid, or when a user asks for it.
        """
        return [(model, name, name) for name in self.specs for model in self.analytic_models(name)]

    @property
    def row_lengths(self) -> dict[str, int]:
        """How many numbers are stored for one realisation, for each estimator.

        A hybrid stores none, as it is formed from its inputs. Control variates add the input
        spectra.
        """
        lengths = {name: spec.layout.size for name, spec in self.specs.items() if not spec.inputs}
        if self.settings.run.control_variates:
            lengths[INPUT_SPECTRA] = len(self.settings.size().fields.spectra) * (self.lmax + 1)
        return lengths

    @property
    def streaming_estimators(self) -> set[str]:
        """The names of the estimators that never need a whole map in memory.

        With control variates, the set can also hold the name of the skies' input spectra.
        """
        settings = self.settings
        noise_needs_maps = any(
            noise.links_pixels or noise.matrix or noise.detector_angles_deg or noise.maps
            for noise in settings.noises
        )
        maps_are_changed = settings.effects or settings.filters or settings.sky.simulate_nside
        if noise_needs_maps or maps_are_changed or settings.reads_signal or settings.run.low_memory:
            return set()
        need_maps = {name for name, spec in self.specs.items() if spec.config.needs_whole_maps()}
        return self.row_lengths.keys() - need_maps

    @property
    def block_size(self) -> int:
        """How many realisations are stored together. This is the same on every back end."""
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
        """How many skies are simulated together when maps are made piece by piece.

        It is None if whole maps are held in memory.
        """
        width = backends.current().streaming_width(self.settings.sky.nside)
        return (
            width if width and self.streaming_estimators and self.block_size % width == 0 else None
        )
