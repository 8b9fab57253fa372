"""How much work a campaign is, counted from the sizes of its parts."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, cast

from msgspec import structs

from mcsim.backends import threads
from mcsim.base.wording import duration
from mcsim.config.definition import Campaign
from mcsim.config.keys import ObservationSettings, Settings
from mcsim.covariance import EXACT
from mcsim.covariance.pair import Probing
from mcsim.estimators.aliasing import work_of_trials
from mcsim.estimators.base import Spec
from mcsim.estimators.covariances import (
    model_between,
    probe_count,
    probing_between,
    probing_of_leaves,
)
from mcsim.estimators.hybrid.joining import HybridConfig
from mcsim.estimators.quadratic_config import QuadraticConfig
from mcsim.observation.cost import Cost, Work
from mcsim.sphere import kernels

_PATIENCE_S = 600


class Effort(NamedTuple):
    serial: Work  # on the first rank, before and after the simulations
    shared: Work  # set-up that the ranks divide
    realisation: Work


class LeafPair(NamedTuple):
    """A covariance between two pcl or qml estimators. The second has the fewer modes."""

    model: str
    first: Spec
    second: Spec
    probing: Probing


def costs(campaign: Campaign, sky_fraction: float) -> dict[str, Cost]:
    size = campaign.settings.size(sky_fraction)
    return {name: spec.config.cost(spec.layout, size) for name, spec in campaign.specs.items()}


def noise_terms(settings: ObservationSettings) -> list[Cost]:
    """What the correlated noise of all the channels needs."""
    return [cost for noise in settings.noises for cost in noise.costs(settings.size()).values()]


def filtering(settings: ObservationSettings) -> Work:
    """What the filters of all channels take for one split. A matrix or code is a guess."""
    size = settings.size()
    guess = Work(transforms=4, passes=12 * size.pixels)
    configs = (keys.built_in for keys in settings.filters.values())
    return sum((config.work(size) if config else guess for config in configs), Work())


def spectra_read(spec: Spec) -> int:
    """About how many spectra of the filtered maps an estimator needs, as a mask mixes E and B."""
    spins = {
        frozenset((f.channel, f.polarised) for f in one): one
        for one in spec.layout.measured.spectra
    }
    sizes = ((1 + a.polarised, 1 + b.polarised, len(key)) for key, (a, b) in spins.items())
    return sum(m * n if different == 2 else m * (m + 1) // 2 for m, n, different in sizes)


def pairs(campaign: Campaign) -> list[LeafPair]:
    """All that the models of a campaign and the weights of its hybrids call for."""
    specs = campaign.specs
    asked = [
        (model, specs[a], specs[b], probing_between(specs[a], specs[b]))
        for model, a, b in campaign.covariances()
    ] + [
        (str(spec.config.weights_model), spec, spec, spec.config.weights_probing)
        for spec in specs.values()
        if isinstance(spec.config, HybridConfig)
    ]
    found = {}
    for model, first, second, probing in asked:
        for leaves in itertools.product(first.leaves, second.leaves):
            other, one = sorted(leaves, key=lambda spec: (spec.layout.bands.lmax, spec.name))
            if isinstance(one.config, QuadraticConfig) and isinstance(
                other.config, QuadraticConfig
            ):
                own = model_between(model, one, other)
                used = probing_of_leaves(own, other, probing)
                found[own, one.name, other.name, used] = LeafPair(own, one, other, used)
    return list(found.values())


def effort(campaign: Campaign, sky_fraction: float, disk_bytes: float) -> Effort:
    settings, by_name = campaign.settings, costs(campaign, sky_fraction)
    size, terms, channels = settings.size(), noise_terms(settings), len(settings.every_channel)
    modes = Work(deviates=3 * size.lmax**2, passes=size.lmax**2)
    signal = (Work(transforms=1) + modes * (1 + len(settings.every_foreground))) * channels
    signal *= ((settings.sky.simulate_nside or size.nside) / size.nside) ** 2.6
    white = filtering(settings)
    for channel in settings.every_channel.values():
        if noise := channel.noise:
            tied = bool(noise.matrix or noise.detector_angles_deg)
            white += Work(deviates=3 * size.pixels, passes=8 * size.pixels * tied)
    per_split = sum((cost.each for cost in [*terms, *by_name.values()]), white)
    each = signal + per_split * size.splits
    if campaign.recipe_width:  # the signal is made anew for each use
        each += signal * (size.splits * len(campaign.by_recipe) - 1)

    # Every stored byte is written and summed, and an example sky is drawn alone.
    serial = Work(passes=4 * disk_bytes, windows=2 * channels, calls=3e5)
    serial = sum((cost.serial for cost in by_name.values()), serial)
    shared = sum((cost.shared for cost in by_name.values()), Work())
    for spec in campaign.specs.values():
        models, entries = len(spec.config.models or ()), spec.layout.size
        if not (spec.inputs or spec.config.reads_input_spectra):
            measuring = (white + by_name[spec.name].each) * size.splits
            shared += work_of_trials(spec.config, size.nside, signal, measuring)
        if spec.config.kind == "pcl" and size.splits == 1:
            serial = sum((term.serial for term in terms), serial)
        serial += Work(flops=entries**3, passes=20 * entries**2, calls=2e5) * (0.5 + models)
        each += Work(flops=entries**2, passes=40 * entries) * (1 + models)
    for pair in pairs(campaign):
        if pair.model != EXACT:
            serial += _approximation(pair, size.pixels)
    shared = sum(work_of_exact(campaign, sky_fraction).values(), shared)
    return Effort(serial, shared, each)


def work_of_exact(campaign: Campaign, sky_fraction: float) -> dict[str, Work]:
    """The work of the exact covariances, each counted under the estimator with more modes."""
    by_name, terms = costs(campaign, sky_fraction), noise_terms(campaign.settings)
    work: dict[str, Work] = {}
    for pair in pairs(campaign):
        if pair.model == EXACT:
            count = probe_count(pair.second, pair.probing, campaign.lmax, sky_fraction)
            own = _probe(campaign, pair, by_name, terms) * count
            work[pair.first.name] = work.get(pair.first.name, Work()) + own
    return work


def typical_seconds(campaign: Campaign) -> Work:
    """Typical seconds for each operation on one AVX-512 core. Nothing is timed."""
    nside = campaign.settings.sky.nside
    single = 6.8e-8 * nside**2 + 6.7e-11 * nside * campaign.lmax**2
    return Work(
        transforms=single * (2 if campaign.settings.run.precision == "double" else 1),
        precise_transforms=2 * single,
        windows=8 * single,
        symbols=8e-10,
        deviates=1e-9,
        flops=2.2e-11,
        passes=5e-10,
        calls=4e-7,
    )


def notices_of_exact(campaign: Campaign, sky_fraction: float, cores: int) -> dict[str, str]:
    """A sentence for each estimator whose exact covariance will take long on so many cores."""
    notices = {}
    for name, work in work_of_exact(campaign, sky_fraction).items():
        if (seconds := work.seconds(typical_seconds(campaign)) / cores) > _PATIENCE_S:
            spec = campaign.specs[name]
            cure = "fewer bands or spectra, or a larger exact_accuracy, would shorten that"
            if "narrow_kernel" in spec.allowed_models:
                cure = (
                    'the approximation "narrow_kernel" is far quicker, in `models` and as a '
                    "hybrid's `weights_model`"
                )
            notices[name] = f"the exact covariance will take about {duration(seconds)}; {cure}"
    return notices


def notice_of_exact(settings: ObservationSettings, spec: Spec, sky_fraction: float) -> str:
    """Return the same for one estimator of the library, or an empty text if it will be quick."""
    keys = {"models": (EXACT,), "exact_accuracy": spec.probing.accuracy}
    specs = {
        str(number): replace(leaf, name=str(number), config=structs.replace(leaf.config, **keys))
        for number, leaf in enumerate(spec.leaves)
    }
    alone = Campaign(spec.name, cast(Settings, settings), specs, frozenset())
    return next(iter(notices_of_exact(alone, sky_fraction, threads.available()).values()), "")


def _probe(
    campaign: Campaign, pair: LeafPair, by_name: Mapping[str, Cost], terms: list[Cost]
) -> Work:
    """One vector in each of three fields. T alone, or Q and U, is only a part of a transform."""
    size, first, second = (
        campaign.settings.size(),
        by_name[pair.first.name],
        by_name[pair.second.name],
    )
    rows, columns = len(pair.first.layout.channels), len(pair.second.layout.channels)
    inputs = min(columns, size.footprints if pair.second.config.kind == "pcl" else columns)
    # Channels with one filter give each other the same, and each has its noise too.
    outputs = rows * columns if inputs > 1 else rows * (columns + 1) / 2
    outputs += 0.3 * (size.splits > 1) * (1 if rows == 1 else rows + 1.7 * columns)
    sky = Work(precise_transforms=1) if second.precise else Work(transforms=1)
    last = first.each * ((2 if second.precise and not first.precise else 1) / rows)
    work = (second.each * (1.7 / columns) + sky * 1.6) * inputs
    work += ((sky + last) * 2.7 + Work(passes=6 * size.pixels)) * outputs
    products = spectra_read(pair.first) * spectra_read(pair.second) * (rows > 1)
    work += Work(passes=products * pair.first.layout.bands.lmax**2 / 8)
    work += filtering(campaign.settings) * (3 * (1 + columns))
    return sum((term.each * 5 for term in terms), work)


def _approximation(pair: LeafPair, pixels: int) -> Work:
    left, right = pair.first.layout.bands, pair.second.layout.bands
    both, bands = left.lmax * right.lmax, len(left) * len(right)
    blocks = max(spectra_read(pair.first) * spectra_read(pair.second) / 36, 1)  # of one channel's
    work = Work(
        windows=2 / blocks,
        passes=20 * pixels / blocks + 100 * bands,
        flops=120 * bands**1.5,
        calls=3e4,
    )
    if pair.model == "narrow_kernel" and pair.first is not pair.second:
        work += Work(windows=2, passes=60 * both)
    if kernels.are_wide(left.means) and kernels.are_wide(right.means):
        return (work + Work(passes=300 * both, flops=500 * bands * left.lmax)) * blocks
    return (work + Work(passes=600 * both)) * blocks + Work(symbols=3 * both * left.lmax)
