"""Estimate the run time, memory and disk space of a campaign, for `mcsim plan`.

The run time is scaled from a speed test that takes a few seconds.
"""

import itertools
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mcsim.assembly.footprint import GridInFrame, footprint_of, keys_of_hits
from mcsim.assembly.inputs import Inputs
from mcsim.backends import threads
from mcsim.base.cache import SetupCache
from mcsim.base.errors import about
from mcsim.base.wording import counted, duration, gigabytes
from mcsim.campaign.setting_up import begin, begin_without_maps, observe, read_campaign
from mcsim.config import sweep
from mcsim.config.definition import Campaign
from mcsim.config.file import CampaignLike, Overrides, RawCampaign
from mcsim.config.inputs import sources
from mcsim.config.keys import Settings
from mcsim.config.map_sets import map_sets, numbered_paths
from mcsim.costs import effort, memory, scaling, timing
from mcsim.costs.scaling import Job, Timeline
from mcsim.covariance import WITHOUT_APPROXIMATION
from mcsim.estimators.selection import selected
from mcsim.inference.model_error import accuracy_for
from mcsim.io.car_geometry import notes_on_grid
from mcsim.observation.cost import Work
from mcsim.parallel.session import Session, session
from mcsim.sphere import pixels
from mcsim.verdicts import checks

# With more pixels (above nside 2048), making the mask and the hits would take minutes.
_MOST_PIXELS_OF_MAPS = 2**26
# With no input file to check, the maps are made only if that takes seconds (up to nside 512).
_MOST_PIXELS_OF_BUILT_IN_MAPS = 2**22
_PIXELS_FOR_THE_SKY_FRACTION = 2**18
_MOST_LOSSES = 5  # of efficiency that are listed


def plan(
    campaign: CampaignLike,
    overrides: Overrides,
    job: Job,
    name_check: Callable[[Mapping[str, Any]], str],
) -> str:
    """Return the text that `mcsim plan` prints.

    `name_check` takes the settings of one [[checks]] table, and returns a label for that check.
    """
    with session(quiet=False, resumable=False) as work:
        raw = read_campaign(campaign, work)
        variants = _number_of_variants(raw, overrides or {})
        settings = raw.resolved(overrides).settings
        has_files = _has_files(settings)
        most_pixels = _MOST_PIXELS_OF_MAPS if has_files else _MOST_PIXELS_OF_BUILT_IN_MAPS
        makes_maps = settings.size().pixels <= most_pixels
        start = time.thread_time()
        definition, fraction, precision = (_with_maps if makes_maps else _without_maps)(
            raw, overrides, work
        )
        of_maps = time.thread_time() - start  # with input files, no count could foretell it
        count = definition.settings.run.realisations
        if problem := memory.shortage(definition, fraction, job.ranks_per_node):
            work.warn(problem)
        with threads.using(1):
            seconds = timing.measured_seconds(definition, precision)
        need = memory.needs(definition, fraction)
        maps = Work(passes=of_maps / seconds.passes) if makes_maps and has_files else None
        timeline = Timeline.of(definition, fraction, seconds, maps)

    of_threads = f" of {job.threads} threads" if job.threads > 1 else ""
    lines = [
        f"{definition.name}: {counted(count, 'realisation')} on "
        f"{counted(job.ranks, 'rank')}{of_threads}",
        *_memory_lines(need, job.ranks_per_node, memory.reducers(definition, count)),
        f"disk: {gigabytes(need.disk)}",
        *_time_lines(timeline, job),
        *(_efficiency_lines(timeline, job) if job.cores > 1 else []),
        "the times are estimates, scaled from brief timings on this machine",
    ]
    if note := effort.note_on_single_maps(definition):
        lines.append(note)
    if not makes_maps:
        consequence = (
            "the input files are unchecked, and the figures assume that no pixel is masked"
            if has_files
            else "only the keys are checked, and the sky fraction is that of a coarser grid"
        )
        lines.append(f"no map of {settings.sky.grid} was made or read, so {consequence}")
    if variants:
        lines.append(
            f"sweep: the figures above ignore [sweep]. Its {variants} variants take up to "
            f"{duration(variants * timeline.wall(job))} and {gigabytes(variants * need.disk)} of "
            "disk, if each is as large as this campaign. Use --set to plan one variant"
        )
    if definition.settings.run.backend == "jax":
        lines.append("the times leave out JAX's compiling, and are for this machine's device")
    if any(config.kind == "custom" for config in definition.settings.estimators.values()) or (
        definition.settings.effects or map_sets(definition.settings)
    ):
        lines.append("the times leave out your own code, and the reading of your maps")
    notices = effort.notices_of_exact(definition, fraction, job.ranks, job.threads)
    lines += [f"estimators.{name}: {notice}" for name, notice in notices.items()]
    return "\n".join(lines + _checks(definition, fraction, name_check))


def _time_lines(timeline: Timeline, job: Job) -> list[str]:
    """Return the lines on the work of one core, and on the job's wall time with its stages."""
    alone, per_sky = timeline.stages(Job()), timeline.realisation.seconds(timeline.seconds)
    return [
        f"set-up: {duration(alone[scaling.START] + alone[scaling.SETUP])} of one core",
        f"a realisation: {duration(per_sky) if per_sky > 100 else f'{_rounded(1e3 * per_sky)} ms'}",
        f"core-hours: {_rounded(timeline.wall(Job()) / 3600)}",
        f"wall time: {duration(timeline.wall(job))}",
        *(f"  {duration(time):>9}  {stage}" for stage, time in timeline.stages(job).items()),
    ]


def _efficiency_lines(timeline: Timeline, job: Job) -> list[str]:
    """Return the lines on how well a job uses its cores, and on how many ranks would help."""
    hours = _rounded(job.cores * timeline.wall(job) / 3600)
    losses = [(name, share) for name, share in timeline.losses(job).items() if share >= 0.01]
    lines = [
        f"efficiency: {timeline.efficiency(job):.0%}, so the {job.cores:,} cores take {hours} "
        "core-hours",
        *(f"  {share:>9.0%}  lost in {name}" for name, share in losses[:_MOST_LOSSES]),
    ]
    if job.has_several_nodes:
        lines.append(
            f"efficiency with the set-up made beforehand on one node (--setup-ranks "
            f"{job.ranks_per_node} of `mcsim submit`): {timeline.efficiency_after_setup(job):.0%}"
        )
    most = replace(job, ranks=timeline.most_useful_ranks(job))
    longest = max(timeline.spans(most), key=lambda span: span.wall)
    return [
        *lines,
        f"more than {counted(most.ranks, 'rank')} save under {scaling.LEAST_GAIN:.0%} of the wall "
        f"time. With that many it is {duration(timeline.wall(most))}, and its longest part is "
        f"{longest.name} ({duration(longest.wall)})",
    ]


def _memory_lines(need: memory.Needs, ranks: int, reducers: int) -> list[str]:
    """Return the lines on the memory of a rank, and on that of a node with its parts."""
    of_rank, peak = gigabytes(need.simulating), gigabytes(need.rank)
    if peak != of_rank:
        of_rank += f", and up to {peak} in set-up or reduction"
    node, own = need.node(ranks, reducers), replace(need, shared=0).node(ranks, reducers)
    parts = {
        "that the ranks hold themselves": own,
        "of set-up results, of which a node holds one copy": node - own,
        "of mapped files, which need not stay in memory": need.mapped,
    }
    total = sum(parts.values())
    shown = [f"  {gigabytes(size):>9}  {use}" for use, size in parts.items() if size > total / 200]
    return [
        f"memory per rank: {of_rank}",
        f"memory per node: {gigabytes(total)} with {counted(ranks, 'rank')}",
        *(shown if shown[1:] else []),
    ]


def _with_maps(
    raw: RawCampaign, overrides: Overrides, work: Session
) -> tuple[Campaign, float, np.dtype]:
    """Build the observation. Return the campaign, its unmasked sky fraction and its precision."""
    definition, _ = begin(raw, overrides, work)
    with about(definition.name):
        numbered_paths(definition.settings)
    experiment = observe(definition, Inputs(definition.settings), SetupCache(), work)
    fraction = experiment.sky_fraction(definition.specs.values())
    return definition, fraction, experiment.model.precision


def _without_maps(
    raw: RawCampaign, overrides: Overrides, work: Session
) -> tuple[Campaign, float, np.dtype]:
    """Return what `_with_maps` does, but from the keys alone."""
    definition = begin_without_maps(raw, overrides, work)
    settings = definition.settings
    work.announce(notes_on_grid(settings.sky.grid, str(settings.sky.frame)), [])
    precision = np.dtype(np.float64 if settings.run.precision == "double" else np.float32)
    if _has_files(settings):
        return definition, settings.size().grid_fraction, precision
    return definition, _built_in_sky_fraction(definition), precision


def _has_files(settings: Settings) -> bool:
    """Return whether a campaign has input files, arrays or code of the user's."""
    return bool(sources(settings) or map_sets(settings) or settings.runs_code)


def _built_in_sky_fraction(campaign: Campaign) -> float:
    """Return the largest unmasked fraction of the sky, from masks and hits on a coarser grid."""
    settings, grid = campaign.settings, campaign.settings.sky.grid
    while grid.pixels > _PIXELS_FOR_THE_SKY_FRACTION:
        grid = grid.coarser(2)
    place = GridInFrame(grid, settings.sky.frame or "galactic")
    inputs, cache, fractions = Inputs(settings), SetupCache(), []
    own_masks = {spec.config.own_mask for spec in campaign.specs.values()} or {None}
    for keys, own_mask in itertools.product(settings.every_channel.values(), own_masks):
        hits = keys_of_hits(keys.noise_keys)
        with about(campaign.name):
            mask, _ = footprint_of(place, inputs, cache, own_mask or keys.mask, hits)
        fractions.append(float(grid.sky_mean(pixels.in_any(mask.values))))
    return max(fractions)


def _number_of_variants(raw: RawCampaign, overrides: Mapping[str, Any]) -> int:
    """Return the number of variants in a campaign's table [sweep], or 0 if it has no such table."""
    changes = {key: value for key, value in overrides.items() if sweep.is_of_sweep(key)}
    with about(raw.name):
        return sweep.Sweep.of(raw.table, changes).size if raw.table.get(sweep.TABLE) else 0


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _checks(
    campaign: Campaign, sky_fraction: float, name_check: Callable[[Mapping[str, Any]], str]
) -> list[str]:
    lines = []
    for check in campaign.settings.checks:
        layout = campaign.layouts[str(check.estimator)]
        bands, used = layout.bands, layout.bands.within(check.ell)
        spectra = len(selected(layout.spectra, check.spectra))
        needed = checks.realisations_for(
            check, bands.ell_min[used], bands.ell_max[used], spectra, sky_fraction
        )
        lines.append(f"  {needed:>9,}  {name_check(checks.entry_of(check))}")
        accuracy = campaign.specs[str(check.estimator)].accuracy
        accuracy_needed = accuracy_for(check.tolerance)
        if check.model in WITHOUT_APPROXIMATION and (accuracy or 0) > accuracy_needed:
            lines.append(f"{'':13}and an exact_accuracy of {accuracy_needed:.2g} or less")
    heading = "realisations that each check needs, if there is no true deviation:"
    return [heading, *lines] if lines else []
