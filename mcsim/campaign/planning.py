"""What a campaign will cost, from the sizes of its parts and a few seconds of calibration."""

import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mcsim import backends
from mcsim.api.inputs import Inputs
from mcsim.backends import threads
from mcsim.cache import SetupCache
from mcsim.campaign.setting_up import begin, observe
from mcsim.config import needs
from mcsim.config.decoding import encode
from mcsim.config.definition import Campaign
from mcsim.config.file import CampaignLike, Overrides
from mcsim.config.map_sets import map_sets, numbered_paths
from mcsim.covariance import EXACT
from mcsim.errors import about
from mcsim.estimators.covariances import model_between
from mcsim.estimators.hybrid import HybridConfig
from mcsim.estimators.quadratic import QuadraticConfig
from mcsim.observation.streams import Stream
from mcsim.results import checks, judging
from mcsim.runtime.session import session
from mcsim.sphere import transforms
from mcsim.sphere.wick import MOST_TASKS
from mcsim.wording import counted, duration, gigabytes

_LARGEST_TIMED_NSIDE = 256
_EXACT_TRANSFORMS = 12  # for each mode, with the sums that follow
_DRAWING_TRANSFORMS = 0.5  # about what the random numbers cost


@dataclass(frozen=True)
class Speeds:
    """The seconds that one core takes."""

    transform: float  # in the run's precision
    precise_transform: float
    flop: float


@dataclass(frozen=True)
class Seconds:
    serial: float  # set-up that falls to the first rank
    shared: float  # set-up that the ranks divide
    realisation: float


def plan(campaign: CampaignLike, overrides: Overrides, ranks: int, ranks_per_node: int) -> str:
    """The text that `mcsim plan` prints."""
    with session(quiet=False, resumable=False) as work:
        definition, _ = begin(campaign, overrides, work)
        count = definition.settings.run.realisations
        with about(definition.name):
            numbered_paths(definition.settings)
        model = observe(definition, Inputs(definition.settings), SetupCache(), work).model
        fraction = model.sky_fraction
        if problem := needs.shortage(definition, fraction, ranks_per_node):
            work.warn(problem)
        with threads.using(1):
            seconds = _seconds(definition, fraction, _calibrate(definition, model.precision))

    need = needs.needs(definition, fraction)
    node = need.node(ranks_per_node, needs.reducers(definition, count))
    working = min(ranks, -(-count // definition.block_size))
    total = seconds.serial + seconds.shared + count * seconds.realisation
    sharing = min(ranks, MOST_TASKS)
    wall = seconds.serial + seconds.shared / sharing + count * seconds.realisation / working
    lines = [
        f"{definition.name}: {counted(count, 'realisation')} on {counted(ranks, 'rank')}",
        f"memory per rank: {gigabytes(need.simulating)}, and up to {gigabytes(need.rank)} in "
        "set-up or reduction",
        f"memory per node: {gigabytes(node)} with {counted(ranks_per_node, 'rank')}",
        f"disk: {gigabytes(need.disk)}",
        f"set-up: {duration(seconds.serial + seconds.shared)} of one core",
        f"a realisation: {1e3 * seconds.realisation:,.3g} ms",
        f"core-hours: {total / 3600:,.3g}",
        f"wall time: {duration(wall)}",
    ]
    if any(config.kind == "custom" for config in definition.settings.estimators.values()) or (
        definition.settings.effects or map_sets(definition.settings)
    ):
        lines.append("the times leave out your own code, and the reading of your maps")
    return "\n".join(lines + _checks(definition, fraction))


def _checks(campaign: Campaign, sky_fraction: float) -> list[str]:
    lines = []
    for check in campaign.settings.checks:
        entry, layout = encode(check), campaign.layouts[str(check.estimator)]
        bands, used = layout.bands, layout.bands.within(check.ell)
        spectra = len(check.spectra or layout.spectra)
        needed = judging.realisations_for(
            entry, bands.ell_min[used], bands.ell_max[used], spectra, sky_fraction
        )
        lines.append(f"  {needed:>9,}  {checks.subject(entry)}")
    heading = "realisations that each check needs, if there is no true deviation:"
    return [heading, *lines] if lines else []


def _calibrate(campaign: Campaign, precision: np.dtype) -> Speeds:
    """A grid too large to time quickly is scaled up from a smaller one of the same shape."""
    nside = campaign.settings.sky.nside
    shrink, width = max(nside // _LARGEST_TIMED_NSIDE, 1), backends.current().batch_width(nside)
    lmax = max(campaign.lmax // shrink, 2)

    def transform(dtype: np.dtype) -> float:
        modes = Stream(0, range(width)).unit_modes(lmax, dtype)
        both = _best(lambda: transforms.adjoint(transforms.synthesis(modes, nside // shrink), lmax))
        return both / (2 * width) * shrink**2.7  # the FFTs grow as nside^2, the rest as nside^3

    matrix, usual = np.ones((1000, 1000)), transform(precision)
    factor = 8 / precision.itemsize
    return Speeds(usual, usual * factor, _best(lambda: matrix @ matrix) / 2e9)


def _best(work: Callable[[], object]) -> float:
    times = []
    for _ in range(4):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def _seconds(campaign: Campaign, sky_fraction: float, speeds: Speeds) -> Seconds:
    costs, noise = needs.costs(campaign, sky_fraction), campaign.settings.noise_keys
    splits = noise.splits
    per_split = (_DRAWING_TRANSFORMS + len(noise.correlated())) * speeds.transform
    serial = shared = reducing = 0.0
    for name, cost in costs.items():
        transform = speeds.precise_transform if cost.precise else speeds.transform
        per_split += cost.transforms * transform + cost.flops * speeds.flop
        serial += cost.setup_flops * speeds.flop
        shared += cost.setup_transforms * speeds.precise_transform
        models = len(campaign.settings.estimators[name].models or ())
        reducing += (1 + models) * campaign.layouts[name].size ** 2 * speeds.flop
        serial += models * campaign.layouts[name].size ** 3 * speeds.flop
    for pair in _exact_pairs(campaign):
        lmax = min(campaign.layouts[name].bands.lmax for name in pair)
        modes = (lmax + 1) ** 2
        precise = any(costs[name].precise for name in pair)
        transform = speeds.precise_transform if precise else speeds.transform
        shared += modes * _EXACT_TRANSFORMS * transform * (1.3 if splits > 1 else 1)
    return Seconds(serial, shared, speeds.transform + splits * per_split + reducing)


def _exact_pairs(campaign: Campaign) -> set[tuple[str, ...]]:
    """The pairs of pcl and qml estimators whose exact covariance something calls for."""
    specs = campaign.specs
    weighed = [
        (s.config.weights_model, n, n)
        for n, s in specs.items()
        if isinstance(s.config, HybridConfig)
    ]
    return {
        tuple(sorted([one.name, other.name]))
        for model, first, second in [*campaign.covariances(), *weighed]
        for one, other in itertools.product(specs[first].leaves, specs[second].leaves)
        if isinstance(one.config, QuadraticConfig) and isinstance(other.config, QuadraticConfig)
        if model_between(str(model), one, other) == EXACT
    }
