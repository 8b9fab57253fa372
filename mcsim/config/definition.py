"""The class `Campaign`: a campaign's checked settings, with every default filled in."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import tomli_w

from mcsim import backends
from mcsim.backends.interface import acts_within_rings
from mcsim.base.names import INPUT_SPECTRA
from mcsim.config.decoding import encode
from mcsim.config.keys import Settings
from mcsim.covariance import CORRECTED, FULL
from mcsim.estimators.bands import Layout
from mcsim.estimators.base import Spec
from mcsim.estimators.covariances import model_between

# A block is a group of realisations that are stored together.
_BLOCK_PIXELS = 12 * 64**2 * 128  # a block with this many pixels in total takes about 0.1 s
_LARGEST_BLOCK = 256
_SMALLEST_BLOCK = 16  # realisations


@dataclass(frozen=True)
class Campaign:
    """A campaign's settings with all defaults filled in, and quantities derived from them."""

    name: str  # for messages
    settings: Settings
    specs: Mapping[str, Spec]  # ordered so that a hybrid comes after its inputs
    left_out: frozenset[str]  # which of the beams, noise levels and pixel window were left unset
    stored_block_size: int | None = None  # `block_size` in the output folder, if the run resumes
    written: str = ""  # the settings as the user wrote them, in TOML

    @cached_property
    def layouts(self) -> dict[str, Layout]:
        return {name: spec.layout for name, spec in self.specs.items()}

    @property
    def lmax(self) -> int:
        return self.settings.size().lmax

    @property
    def full_sky(self) -> bool:
        """Whether no pixel of the grid can be masked, judging only from the settings."""
        return not any(
            channel.mask
            or noise.matrix
            or noise.covariance
            or noise.ivar
            or noise.hits not in ("uniform", "planck")
            for channel in self.settings.every_channel.values()
            for noise in [channel.noise_keys]
        ) and not any(spec.config.own_mask for spec in self.specs.values())

    @property
    def reused_noise_maps(self) -> int | None:
        """The number of the user's noise maps, if the run must use some of them more than once.

        It is None if no noise map is reused.
        """
        count = self.settings.noise_map_count
        return count if count and count < self.settings.run.realisations else None

    @property
    def toml(self) -> str:
        return tomli_w.dumps(encode(self.settings))

    def analytic_models(self, name: str) -> list[str]:
        """Return the names of the analytic covariance models to compute for the estimator `name`.

        The covariance model `corrected` is not among them, because it only rescales another one. If
        the user lists only `corrected`, the result holds a default covariance model to rescale.
        """
        spec = self.specs[name]
        listed, supplied = spec.config.models or (), spec.config.covariances
        models = [model for model in listed if model != CORRECTED and model not in supplied]
        if CORRECTED in listed and not (models or supplied):
            base = FULL if FULL in spec.allowed_models else "narrow_kernel"
            return [model_between(base, spec, spec)]
        return models

    def covariances(self) -> list[tuple[str, str, str]]:
        """List the covariances that a run computes in advance, as (covariance model, name, name).

        Both names are of the same estimator. A covariance between two different estimators is not
        listed: it is computed only when a hybrid or the user needs it.
        """
        return [(model, name, name) for name in self.specs for model in self.analytic_models(name)]

    @property
    def row_lengths(self) -> dict[str, int]:
        """How many numbers each estimator stores for one realisation, by the estimator's name.

        A hybrid has no entry, because it is computed from the estimators that it combines. With
        control variates, an extra entry counts the full-sky spectra of the simulated signal.
        """
        lengths = {name: spec.layout.size for name, spec in self.specs.items() if not spec.inputs}
        if self.settings.run.control_variates:
            lengths[INPUT_SPECTRA] = len(self.settings.size().fields.spectra) * (self.lmax + 1)
        return lengths

    @property
    def streaming_estimators(self) -> set[str]:
        """The names of the estimators that never need a whole map in memory.

        With control variates, each simulated signal's full-sky spectra are stored too. The set may
        then also hold their name, `INPUT_SPECTRA`.
        """
        if self._keys_of_whole_skies:
            return set()
        need_maps = {name for name, spec in self.specs.items() if spec.config.needs_whole_maps()}
        return self.row_lengths.keys() - need_maps

    @property
    def keys_that_tie_rings(self) -> list[str]:
        """The keys for which neither skies nor probe vectors can be programs (see `Backend`)."""
        settings = self.settings
        noises = (term for noise in settings.noises for term in noise.correlated().items())
        parts: list[tuple[str, object]] = [(f"noise.{name}", term) for name, term in noises]
        for table in settings.filters.values():
            parts += [(f"filter.{kind}", table.built_in) for kind in table.kinds]
        keys = [key for key, part in parts if not acts_within_rings(part)]
        others = {
            "noise.covariance": any(noise.covariance for noise in settings.noises),
            "run.low_memory": settings.run.low_memory,
        }
        return [*dict.fromkeys(keys), *(key for key, is_set in others.items() if is_set)]

    @property
    def keys_of_whole_maps(self) -> list[str]:
        """The keys for which each simulated sky is made as whole maps."""
        readers = (name for name in self.row_lengths if name in self.specs)
        return self._keys_of_whole_skies + [
            f"estimators.{name}" for name in readers if self.specs[name].config.needs_whole_maps()
        ]

    @property
    def _keys_of_whole_skies(self) -> list[str]:
        """The keys for which the simulator needs whole maps, whichever estimator reads them."""
        settings = self.settings
        others = {
            "effects": settings.effects,
            "sky.simulate_nside": settings.sky.simulate_nside,
            "sky.maps": settings.sky.maps,
            "noise.maps": any(noise.maps for noise in settings.noises),
        }
        for name, foreground in settings.every_foreground.items():
            others[f"foregrounds.{name}.maps"] = foreground.maps
        keys = [*self.keys_that_tie_rings, *settings.built_in_effects]
        return list(dict.fromkeys(keys + [key for key, is_set in others.items() if is_set]))

    @property
    def sample_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of one sky's band powers for each estimator, and of any input spectra."""
        shapes: dict[str, tuple[int, ...]] = {name: one.shape for name, one in self.layouts.items()}
        if INPUT_SPECTRA in self.row_lengths:
            shapes[INPUT_SPECTRA] = len(self.settings.size().fields.spectra), self.lmax + 1
        return shapes

    @property
    def block_size(self) -> int:
        """How many realisations are stored together. The number is the same on a CPU and a GPU."""
        if self.stored_block_size:
            return self.stored_block_size
        size = self.settings.size()
        pixels = max(size.pixels, size.modes)
        needs_whole_maps = self.streaming_estimators != self.row_lengths.keys()
        if needs_whole_maps and size.is_fine:
            return 1
        wanted = max(_SMALLEST_BLOCK, min(_BLOCK_PIXELS // pixels, _LARGEST_BLOCK))
        return 1 << (wanted.bit_length() - 1)  # a power of two, so that it holds whole batches

    @property
    def streaming_width(self) -> int | None:
        """How many skies of a fine grid are simulated together, one zone of rings at a time.

        It is None if the grid is coarse, or if whole maps are held in memory.
        """
        width_for = partial(backends.current().batch_width, self.settings.sky.grid, self.lmax)
        width = width_for(within_rings=True)
        is_wider = width > width_for() and self.block_size % width == 0
        return width if is_wider and self.streaming_estimators else None
