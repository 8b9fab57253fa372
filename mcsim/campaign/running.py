"""run, predict and reduce: the order in which a campaign's work is done."""

import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mcsim.campaign.experiment import Experiment, setting_up
from mcsim.campaign.forecast import write_forecast
from mcsim.campaign.reduction import new_results, reduce_blocks
from mcsim.campaign.simulation import simulate_missing
from mcsim.config import file, identity, inputs, needs
from mcsim.config.decoding import encode
from mcsim.config.definition import Campaign
from mcsim.config.file import CampaignLike
from mcsim.config.map_sets import numbered_paths
from mcsim.errors import InputError, about
from mcsim.results.reader import Results, load
from mcsim.runtime import blocks, stored
from mcsim.runtime.manifest import Manifest
from mcsim.runtime.session import Session, session
from mcsim.wording import counted, gigabytes

PathLike = str | os.PathLike[str]
Overrides = Mapping[str, Any] | None


def run(
    campaign: CampaignLike,
    out: PathLike,
    *,
    realisations: int | None = None,
    overrides: Overrides = None,
    quiet: bool = False,
) -> Results:
    """Simulate, estimate, reduce and compare. Run again, it resumes or extends.

    `campaign` is a campaign file, or a dict of the same shape. `overrides` maps dotted keys to
    values. Under an MPI launcher every rank must make the same call.
    Raises InputError for bad input, and Stopped after USR1, TERM or Ctrl-C.
    """
    with session(quiet) as work:
        definition, manifest = _simulate(campaign, Path(out), realisations, overrides, (0, 1), work)
        reduce_blocks(Path(out), definition, manifest, work)
    return load(out)


def run_shard(
    campaign: CampaignLike,
    out: PathLike,
    shard: int,
    shards: int,
    *,
    realisations: int | None = None,
    overrides: Overrides = None,
    quiet: bool = False,
) -> None:
    """Simulate one of several shares of a campaign, numbered from 0 or from 1. See `reduce`."""
    if not 0 <= shard <= shards or shards < 1:
        raise InputError(f"there is no shard {shard}/{shards}. Give I/N with I from 0 to N - 1.")
    with session(quiet) as work:
        _simulate(campaign, Path(out), realisations, overrides, (shard, shards), work)


def reduce(out: PathLike, *, quiet: bool = False) -> Results:
    """Results from the blocks that are finished. It needs none of the input files."""
    with session(quiet) as work:
        manifest = work.team.lead(lambda: Manifest.read(Path(out)))
        reduce_blocks(Path(out), file.read(manifest.settings), manifest, work)
    return load(out)


def predict(
    campaign: CampaignLike, out: PathLike, *, overrides: Overrides = None, quiet: bool = False
) -> Results:
    """Expectations, windows and predicted covariances. A run into the same folder reuses them.

    In the folder of a campaign that has begun, the results keep its samples.
    """
    out = Path(out)
    with session(quiet) as work:
        definition, checksums = begin(campaign, overrides, work)
        if work.team.lead(lambda: stored.manifest_to_resume(out, definition, checksums)):
            _, manifest = _prepare(definition, checksums, out, work)
            if work.team.lead(lambda: bool(blocks.list_logs(out))):
                reduce_blocks(out, definition, manifest, work)
                return load(out)
            work.team.lead(lambda: stored.protect_results(out))
        with setting_up(definition, checksums, out / "setup", work) as experiment:
            forecast = write_forecast(experiment, checksums, out / "setup", work)
        with new_results(out, forecast, definition, "predict", 0, work):
            pass
    return load(out)


def begin(
    campaign: CampaignLike, overrides: Overrides, work: Session
) -> tuple[Campaign, dict[str, str]]:
    """Read the campaign, and refuse what can be refused at once. Returns its inputs' checksums."""
    if isinstance(campaign, Mapping) or any(map(callable, (overrides or {}).values())):
        definition = file.read(campaign, overrides)  # Python objects cannot be sent between ranks
    else:
        definition = work.team.lead(lambda: file.read(campaign, overrides))
    with about(definition.name):
        checksums = work.team.lead(lambda: inputs.checksums(definition))
    needs.require_memory(definition, 1.0 if definition.full_sky else 0.0, work)
    return definition, checksums


def check_before_queueing(campaign: CampaignLike, out: Path, overrides: Overrides) -> None:
    """Refuse now what a job would refuse at its start. The node's memory is not known here."""
    definition = file.read(campaign, overrides)
    with about(definition.name):
        checksums = inputs.checksums(definition)
        numbered_paths(definition)
    stored.manifest_to_resume(out, definition, checksums)


def _simulate(
    campaign: CampaignLike,
    out: Path,
    realisations: int | None,
    overrides: Overrides,
    shard: tuple[int, int],
    work: Session,
) -> tuple[Campaign, Manifest]:
    count = {} if realisations is None else {"run.realisations": realisations}
    definition, checksums = begin(campaign, {**(overrides or {}), **count}, work)
    experiment, manifest = _prepare(definition, checksums, out, work)
    simulate_missing(experiment, out, manifest, shard, work)
    return definition, manifest


def _prepare(
    campaign: Campaign, checksums: dict[str, str], out: Path, work: Session
) -> tuple[Experiment, Manifest]:
    """Set up, and record in the folder which campaign it holds."""
    known = work.team.lead(lambda: stored.manifest_to_resume(out, campaign, checksums))
    numbered, stamps = stored.numbered_files(campaign, known, work)
    checksums = checksums | numbered
    work.team.lead(lambda: stored.manifest_to_resume(out, campaign, checksums))
    work.say(f"{counted(work.team.size, 'rank')} with {counted(work.threads, 'thread')} each")
    with setting_up(campaign, checksums, out / "setup", work) as experiment:
        forecast = write_forecast(experiment, checksums, out / "setup", work)

        def record() -> Manifest:
            # Another run may have begun here while this one waited for the set-up.
            known = stored.manifest_to_resume(out, campaign, checksums)
            fresh = identity.digest(identity.identity(campaign.settings, checksums))
            key, block_size = (
                (known.id, known.block_size) if known else (fresh, campaign.block_size)
            )
            manifest = Manifest(
                key, encode(campaign.settings), checksums, stamps, block_size, forecast.name
            )
            manifest.write(out)
            _warn_of_disk(campaign, out, work)
            return manifest

        return experiment, work.team.lead(record)


def _warn_of_disk(campaign: Campaign, out: Path, work: Session) -> None:
    need, free = needs.needs(campaign, 0).disk, shutil.disk_usage(out).free
    if need > free and not blocks.list_logs(out):
        work.warn(
            f"the campaign needs about {gigabytes(need)} of disk, and {gigabytes(free)} is free"
        )
