"""What a campaign will cost, from the sizes of its parts and a few seconds of calibration."""

import time
from collections.abc import Callable

import numpy as np

from mcsim import backends
from mcsim.api.inputs import Inputs
from mcsim.arrays import Array
from mcsim.backends import threads
from mcsim.cache import SetupCache
from mcsim.campaign.setting_up import begin, observe
from mcsim.config import effort, needs
from mcsim.config.decoding import encode
from mcsim.config.definition import Campaign
from mcsim.config.file import CampaignLike, Overrides
from mcsim.config.map_sets import map_sets, numbered_paths
from mcsim.covariance import EXACT
from mcsim.errors import about
from mcsim.estimators.selection import selected
from mcsim.inference.model_error import accuracy_for
from mcsim.observation.cost import Work
from mcsim.observation.streams import Stream
from mcsim.results import checks, judging
from mcsim.runtime.session import session
from mcsim.sphere import kernels, transforms, windows
from mcsim.sphere.wick import MOST_TASKS
from mcsim.wording import counted, duration, gigabytes

_LARGEST_TIMED_NSIDE = 256
_GROWTH = 2.7  # of a transform with nside: its FFTs grow as nside^2, and the rest as nside^3


def plan(campaign: CampaignLike, overrides: Overrides, ranks: int, ranks_per_node: int) -> str:
    """The text that `mcsim plan` prints."""
    with session(quiet=False, resumable=False) as work:
        definition, _ = begin(campaign, overrides, work)
        count = definition.settings.run.realisations
        with about(definition.name):
            numbered_paths(definition.settings)
        experiment = observe(definition, Inputs(definition.settings), SetupCache(), work)
        start = time.thread_time()  # a run does all this too
        fraction = experiment.sky_fraction(definition.specs.values())
        if problem := needs.shortage(definition, fraction, ranks_per_node):
            work.warn(problem)
        with threads.using(1):
            speeds = _calibrate(definition, experiment.model.precision)
        need = needs.needs(definition, fraction)
        counts = effort.effort(definition, fraction, need.disk)

    node = need.node(ranks_per_node, needs.reducers(definition, count))
    serial, shared, each = (part.seconds(speeds) for part in counts)
    working = min(ranks, -(-count // definition.block_size))
    wall = start + serial + shared / min(ranks, MOST_TASKS) + count * each / working
    files = f", of which {gigabytes(need.mapped)} are files that need not stay in it"
    lines = [
        f"{definition.name}: {counted(count, 'realisation')} on {counted(ranks, 'rank')}",
        f"memory per rank: {gigabytes(need.simulating)}, and up to {gigabytes(need.rank)} in "
        "set-up or reduction",
        f"memory per node: {gigabytes(node + need.mapped)} with {counted(ranks_per_node, 'rank')}"
        + (files if need.mapped > 0.05 * node else ""),
        f"disk: {gigabytes(need.disk)}",
        f"set-up: {duration(start + serial + shared)} of one core",
        f"a realisation: {_rounded(1e3 * each)} ms",
        f"core-hours: {_rounded((start + serial + shared + count * each) / 3600)}",
        f"wall time: {duration(wall)}",
    ]
    if definition.settings.run.backend == "jax":
        lines.append("the times leave out JAX's compiling, and hold for the device that is here")
    if any(config.kind == "custom" for config in definition.settings.estimators.values()) or (
        definition.settings.effects or map_sets(definition.settings)
    ):
        lines.append("the times leave out your own code, and the reading of your maps")
    return "\n".join(lines + effort.advice(definition, fraction) + _checks(definition, fraction))


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _checks(campaign: Campaign, sky_fraction: float) -> list[str]:
    lines = []
    for check in campaign.settings.checks:
        entry, layout = encode(check), campaign.layouts[str(check.estimator)]
        bands, used = layout.bands, layout.bands.within(check.ell)
        spectra = len(selected(layout.spectra, check.spectra))
        needed = judging.realisations_for(
            entry, bands.ell_min[used], bands.ell_max[used], spectra, sky_fraction
        )
        lines.append(f"  {needed:>9,}  {checks.subject(entry)}")
        accuracy = campaign.specs[str(check.estimator)].probing.accuracy
        most = accuracy_for(check.tolerance)
        if check.model == EXACT and (accuracy or 0) > most:
            lines.append(f"{'':13}and an exact_accuracy of {most:.2g} or less")
    heading = "realisations that each check needs, if there is no true deviation:"
    return [heading, *lines] if lines else []


def _calibrate(campaign: Campaign, precision: np.dtype) -> Work:
    """The seconds of each kind of operation on one core.

    A grid too large to time quickly is scaled up from a smaller one of the same shape.
    """
    shrink = max(campaign.settings.sky.nside // _LARGEST_TIMED_NSIDE, 1)
    nside, lmax = campaign.settings.sky.nside // shrink, max(campaign.lmax // shrink, 2)
    whole = backends.current().batch_width(nside * shrink)

    def transform(dtype: np.dtype, width: int) -> float:
        modes = Stream(0, range(width)).unit_modes(lmax, dtype)
        both = _best(lambda: _awaited(transforms.adjoint(transforms.synthesis(modes, nside), lmax)))
        return both / (2 * width) * shrink**_GROWTH

    usual = transform(precision, campaign.recipe_width or whole)
    stream, window = Stream(0, range(whole)), np.ones(12 * nside**2)
    matrix, small = np.ones((1000, 1000)), np.ones(4)
    return Work(
        transforms=usual,
        precise_transforms=transform(np.dtype(float), whole),
        windows=_best(lambda: windows.cross_spectra(window, window, 2 * lmax)) * shrink**_GROWTH,
        symbols=_best(lambda: kernels.by_3j([(np.ones(401), "++")] * 4, 200, 200)) / 200**3,
        deviates=_best(lambda: _awaited(stream.normals(len(window), precision)))
        / (len(window) * whole),
        flops=_best(lambda: matrix @ matrix) / 2e9,
        passes=_best(lambda: np.concatenate([matrix + matrix] * 4)) / 5e6,
        calls=_best(lambda: [small + small for _ in range(10**4)]) / 1e4,
    )


def _awaited(batch: Array) -> float:
    """A device returns before it has finished, unless a number is asked of it."""
    return float(batch[(0,) * batch.ndim])


def _best(work: Callable[[], object]) -> float:
    times = []
    for _ in range(3):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)
