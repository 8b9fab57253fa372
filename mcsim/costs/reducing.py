"""The work that follows the simulations: the statistics of the band powers, and the fits."""

import math

from mcsim.config import fits
from mcsim.config.definition import Campaign
from mcsim.costs import memory
from mcsim.costs.effort import Part, Phases
from mcsim.costs.storage import Storage, bytes_copied
from mcsim.estimators.base import Spec
from mcsim.inference import pixel_likelihood
from mcsim.inference.sky_model import are_linear
from mcsim.observation.cost import Work
from mcsim.sphere.wick import Schedule, vectors_worth_a_file
from mcsim.verdicts.parameters import PIXEL
from mcsim.verdicts.requests import FitSettings

_STEPS_OF_A_FIT = 4  # the usual number of Gauss-Newton steps


def phases(campaign: Campaign, stored: Storage, realisation: Work) -> Phases:
    """Estimate the work from the last simulated sky to the finished results file.

    `stored` is what the campaign keeps on disk, and `realisation` is the work of one sky.
    """
    count, keys = campaign.settings.run.realisations, campaign.settings.fit
    blocks, numbers = math.ceil(count / campaign.block_size), sum(campaign.row_lengths.values())
    parts = [
        Part("checking the blocks", Work(passes=12 * numbers * count, calls=100 * blocks), blocks),
        Part("listing the blocks", Work(passes=3000 * blocks)),
    ]
    if keys and PIXEL in keys.likelihoods:
        parts += _pixel_fits(campaign, keys, realisation)
    for spec in campaign.specs.values():
        parts += _statistics(campaign, spec)
    copied = stored.predicted + bytes_copied(campaign)
    parts.append(Part("writing the results", Work(passes=4 * copied, calls=1e5)))
    return [[part] for part in parts]


def _statistics(campaign: Campaign, spec: Spec) -> list[Part]:
    """Return the work on one estimator's moments, and on each sky's chi² and fits."""
    run, entries, keys = campaign.settings.run, spec.layout.size, campaign.settings.fit
    count, models = run.realisations, len(spec.config.models or ()) + len(spec.config.covariances)
    reducers, blocks = memory.reducers(campaign, count), math.ceil(count / campaign.block_size)
    of_a_sky = Work(flops=entries**2, passes=25 * entries, calls=130 / campaign.block_size)
    sums = of_a_sky * (count * (1 + run.control_variates))
    # The sums are merged in pairs, and the first rank factorises each covariance.
    matrices = Work(passes=20 * entries**2) * math.log2(2 * reducers)
    matrices += Work(flops=entries**3 / 2, passes=20 * entries**2, calls=5e4) * (0.5 + models)
    gathered = models
    parts = [
        Part(f"moments of {spec.name}", sums, reducers),
        Part(f"factorising the covariances of {spec.name}", matrices),
        Part(f"chi² of {spec.name}", of_a_sky * (count * models), blocks),
    ]
    if keys and not spec.config.is_null_test:
        likelihoods = [name for name in keys.likelihoods if name != PIXEL]
        if not keys.likelihoods:
            likelihoods = ["hl" if spec.config.kind == "qml" else "gaussian"]
        each = sum((_band_fit(campaign, keys, spec, name) for name in likelihoods), Work())
        parts.append(Part(f"fits to {spec.name}", each * (count * max(models, 1)), count))
        gathered += max(models, 1) * len(likelihoods) * len(keys.parameters or ())
    return [*parts, Part("gathering each sky's results", Work(passes=200 * count * gathered))]


def _band_fit(campaign: Campaign, keys: FitSettings, spec: Spec, likelihood: str) -> Work:
    """Return the work of fitting the parameters to one sky's band powers."""
    names, layout = keys.parameters or (), spec.layout
    spectra = [one for one in layout.spectra if one.every_name & set(keys.spectra or ())]
    bands = int(layout.bands.within(keys.ell).sum())
    entries, ells = len(spectra) * bands, campaign.lmax + 1
    if likelihood == "gaussian" and are_linear(names):
        return Work(passes=25 * layout.size)
    components = 1 + len(campaign.settings.every_foreground)
    evaluation = Work(flops=6 * entries * ells, passes=60 * ells + 30 * entries) * components
    evaluation += Work(flops=entries**2)
    if likelihood == "hl":  # each band's matrix of spectra is diagonalised twice
        evaluation += Work(passes=bands * (300 + 1500 * len(spectra) * (len(spectra) > 1)))
    # There is one free fit, and one more with each parameter fixed.
    return evaluation * ((1 + len(names)) * (3 + _STEPS_OF_A_FIT * len(names)))


def _pixel_fits(campaign: Campaign, keys: FitSettings, realisation: Work) -> list[Part]:
    """Return the work of the pixel likelihood, for which the skies are drawn again."""
    size, count = campaign.settings.size(), campaign.settings.run.realisations
    parameters, channels = len(keys.parameters or ()), len(size.fields.channels)
    data, shapes = fits.size_of_pixel_data(keys, channels), 2 * parameters
    # Each column of each matrix goes through the sky and back.
    column = Work(precise_transforms=5 + 1.5 * channels * (1 + parameters + shapes))
    tasks = Schedule(data, size.grid, size.lmax).tasks
    points = pixel_likelihood.POINTS[parameters] ** parameters
    groups = math.ceil(count / pixel_likelihood.SKIES_IN_A_GROUP)
    at_a_point = Work(flops=data**3 / 2, passes=(5 + shapes) * data**2, calls=100) * groups
    at_a_point += Work(flops=1.5 * data**2, passes=6 * data) * count
    drawn = min(vectors_worth_a_file(size.grid, size.lmax), pixel_likelihood.SKIES_AT_ONCE)
    name = "the pixel likelihood"
    return [
        Part(f"covariances of {name}", column * data, tasks),
        Part(f"whitening of {name}", Work(flops=data**3) * (12 + 4 * (parameters + shapes))),
        Part(f"skies of {name}", realisation * count, math.ceil(count / drawn)),
        Part(f"grid of {name}", at_a_point * points, points * groups),
        Part(f"best fits of {name}", Work(passes=40 * points * count), groups),
    ]
