"""The disk space that a campaign needs, estimated from the sizes of its parts."""

import math
from dataclasses import dataclass

from mcsim.base.names import PREVIEW_NSIDE
from mcsim.config import fits
from mcsim.config.definition import Campaign
from mcsim.config.keys import NoiseSettings
from mcsim.costs import effort, foregrounds
from mcsim.covariance import CORRECTED, EXACT, FULL
from mcsim.covariance.probe_error import sample_count
from mcsim.estimators.base import Spec
from mcsim.grids.healpix import Healpix
from mcsim.verdicts.parameters import PIXEL

MOST_BYTES_OF_SAMPLES_IN_RESULTS = 1e9  # more are stored only once, in their blocks
_MOST_TRIAL_SKIES = 224  # the most skies whose band powers are stored to predict aliasing


@dataclass(frozen=True)
class Storage:
    """The bytes of disk that a campaign needs for each kind of stored data."""

    in_use: float  # the maps and matrices that are computed once and used for every sky
    covariances: float  # the cached covariances and tests of aliasing, which are read only once
    predicted: float  # windows, analytic covariances and map previews, which are stored twice
    measured: float  # the simulated band powers and their statistics

    @property
    def total(self) -> float:
        return self.in_use + self.covariances + 2 * self.predicted + self.measured


def storage(campaign: Campaign, sky_fraction: float) -> Storage:
    """Estimate the bytes that a campaign stores. `sky_fraction` is the unmasked fraction."""
    settings, costs = campaign.settings, effort.costs(campaign, sky_fraction).values()
    size, specs, channels = settings.size(), campaign.specs, len(settings.every_channel)
    maps = 2 * size.footprints + sum(map(_noise_maps, settings.noises))  # with the masks and hits
    terms = effort.noise_terms(settings)
    previews = 4 * channels * (5 + len(specs)) * min(size.pixels, Healpix(PREVIEW_NSIDE).pixels)
    windows = sum(cost.stored_bytes / 4 for cost in costs if not cost.precise)
    models = sum(_matrix(model, specs[a], specs[b]) for model, a, b in campaign.covariances())
    trials = 8 * _MOST_TRIAL_SKIES * sum(campaign.row_lengths.values())
    return Storage(
        in_use=8 * maps * size.pixels
        + foregrounds.stored_bytes(campaign.settings)
        + sum(cost.stored_bytes for cost in [*terms, *costs]),
        covariances=trials + sum(map(_set_up_of, effort.pairs(campaign))) + _of_pixels(campaign),
        predicted=previews + windows + models,
        measured=_measured(campaign),
    )


def _noise_maps(noise: NoiseSettings) -> int:
    """Return how many maps are stored for one channel's white noise."""
    if isinstance(noise.ivar or noise.hits, tuple):
        return 3 + 4 * noise.splits
    return 9 if noise.matrix or noise.detector_angles_deg else 3


def _matrix(model: str, first: Spec, second: Spec) -> float:
    """Return the bytes of the covariance between two estimators."""
    # The approximate covariances are zero between TB or EB and the other four spectra.
    filled = {EXACT: 1, FULL: 1 + len(first.effects)}.get(model, 20 / 36)  # with its terms
    return 8 * filled * first.layout.size * second.layout.size


def _set_up_of(pair: effort.LeafPair) -> float:
    """Return the bytes of disk that one covariance takes, with its intermediate results."""
    model, first, second, accuracy = pair
    if model == FULL:  # an exact covariance and an added term for each effect
        of_each = _set_up_of(pair._replace(model=EXACT)) + _matrix(EXACT, first, second)
        return len(first.effects) * of_each
    matrix = _matrix(model, first, second)
    columns = 8 * first.layout.size * effort.spectra_read(second) * len(second.layout.bands)
    if accuracy:
        return matrix + (matrix + columns) * sample_count(second.layout.bands)
    return matrix + (columns if model == EXACT else 0)


def _of_pixels(campaign: Campaign) -> float:
    """Return the bytes of the pixel likelihood's matrices, if the campaign has that likelihood."""
    keys = campaign.settings.fit
    if not (keys and PIXEL in keys.likelihoods):
        return 0
    data = fits.size_of_pixel_data(keys, len(campaign.settings.every_channel))
    return 8 * data**2 * (4 + 5 * len(keys.parameters or ()))


def _measured(campaign: Campaign) -> float:
    """Return the bytes of disk for the simulated band powers and their statistics."""
    run, specs, stored = campaign.settings.run, campaign.specs, campaign.row_lengths
    matrices = sum(
        (1 + run.control_variates + (CORRECTED in (spec.config.models or ()))) * spec.layout.size**2
        for spec in specs.values()
    )
    # Each sky also has a chi² under each covariance model.
    in_blocks = sum(stored.values()) + len(campaign.covariances())
    return 8 * (matrices + run.realisations * in_blocks) + bytes_copied(campaign)


def bytes_copied(campaign: Campaign) -> float:
    """Return the bytes of samples that are copied from the blocks into the results file."""
    numbers = sum(map(math.prod, campaign.sample_shapes.values()))
    size = 8 * campaign.settings.run.realisations * numbers
    return size if size <= MOST_BYTES_OF_SAMPLES_IN_RESULTS else 0
