"""Prepare a campaign for simulation: build its estimators, and write its campaign.json."""

import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from msgspec import structs

from mcsim.assembly.experiment import Estimators
from mcsim.assembly.maps.intake import Intake
from mcsim.assembly.maps.noise_content import require_noise_as_stated
from mcsim.base.errors import InputError, about
from mcsim.base.names import RESULTS
from mcsim.base.notices import Notice
from mcsim.base.wording import counted, gigabytes
from mcsim.campaign import replay
from mcsim.campaign.prediction import Reusable, write_prediction
from mcsim.campaign.setting_up import cache_in, observe, read_inputs
from mcsim.config.definition import Campaign
from mcsim.costs import memory
from mcsim.parallel.session import Session
from mcsim.store import blocks, finished, resuming
from mcsim.store.hdf import simulated_rows
from mcsim.store.manifest import Manifest
from mcsim.store.stored_cache import StoredCache


class Prepared(NamedTuple):
    """A campaign that is ready to simulate, because its estimators and covariances are built."""

    campaign: Campaign
    estimators: Estimators
    cache: StoredCache
    manifest: Manifest


def prepare(campaign: Campaign, checksums: dict[str, str], out: Path, work: Session) -> Prepared:
    """Build a campaign's estimators and covariances in `out`, and write campaign.json there."""

    def stored_manifest() -> Manifest | None:
        return work.team.on_root(lambda: resuming.manifest_to_resume(out, campaign, checksums))

    numbered, stamps = resuming.numbered_files(campaign, stored_manifest(), work)
    checksums = checksums | numbered
    inputs = read_inputs(campaign, work, out, stored_manifest())
    cache = cache_in(out, campaign, work)
    work.say(f"{counted(work.team.size, 'rank')} with {counted(work.threads, 'thread')} each")
    with cache.locked():
        known = stored_manifest()  # another run may have begun here while this one waited
        chosen = resuming.stored_choices(known, campaign, checksums)
        estimators = Estimators(observe(campaign, inputs, cache, work), campaign.specs, chosen)
        trace = replay.require_same_code(out, campaign, known, estimators, work)
        if (
            known
            and known.reading_version == 1
            and work.team.on_root(partial(_has_work, out, campaign, known, checksums))
        ):
            replay.require_same_inputs(out, campaign, known, estimators, work)
        if campaign.settings.sky.maps and not known:
            _check_signal_maps(campaign, estimators, work)
        prediction = write_prediction(campaign, estimators, checksums, cache.folder, known, work)
        manifest = resuming.next_manifest(
            stored_manifest(),
            campaign,
            checksums,
            estimators.experiment.digests,
            stamps,
            prediction.name,
            estimators.coefficients,
            trace,
        )
        work.team.on_root(lambda: manifest.write(out))
    if known and (left_out := sorted(known.wanted.keys() - manifest.wanted.keys())):
        work.say(f"leaving out {', '.join(left_out)}: the stored samples are kept for later use")
    work.team.on_root(lambda: _warn_of_disk(campaign, out, work))
    return Prepared(campaign, estimators, cache, manifest)


def _has_work(out: Path, campaign: Campaign, known: Manifest, checksums: dict[str, str]) -> bool:
    """Return whether a campaign needs any sky, window or covariance that its folder lacks."""
    if not Reusable.of(out / "setup", known, campaign, checksums).covers(campaign):
        return True
    stored = finished.stored_rows(out, known)
    return any(stored[name] < campaign.settings.run.realisations for name in campaign.row_lengths)


def _check_signal_maps(campaign: Campaign, estimators: Estimators, work: Session) -> None:
    """Raise InputError if the maps in sky.maps clearly contradict the campaign's settings."""
    experiment, specs, keys = estimators.experiment, campaign.specs.values(), campaign.settings
    kept = {name: experiment.kept(specs, name) for name in experiment.model.channels}
    intake = Intake(estimators, kept, campaign.left_out, bool(keys.effects))
    with about(campaign.name):
        work.team.on_root(lambda: require_noise_as_stated(experiment, specs))
        intake.require_stated_keys(
            experiment.simulator(keys.run.seed, specs), keys.run.realisations
        )


def _warn_of_disk(campaign: Campaign, out: Path, work: Session) -> None:
    need, free = memory.needs(campaign, 0).disk, shutil.disk_usage(out).free
    if need > free and not blocks.list_logs(out):
        cause = f"the campaign needs about {gigabytes(need)} of disk, and {gigabytes(free)} is free"
        work.warn(Notice(cause, "Make room, or run fewer realisations", kind="full disk"))


def with_realisations(campaign: Campaign, count: int) -> Campaign:
    run = structs.replace(campaign.settings.run, realisations=count)
    return replace(campaign, settings=structs.replace(campaign.settings, run=run))


def keeping_what_is_stored(
    campaign: Campaign, explicit: bool, out: Path, session: Session
) -> Campaign:
    """Return the campaign, asking for at least as many realisations as the folder `out` holds.

    The exception is a number that the user gave with -n or as an override (`explicit`). That number
    is kept. In that case, raises InputError if results.h5 holds the only copy of the realisations
    that would be dropped.
    """
    wanted = campaign.settings.run.realisations

    def choose() -> int:
        manifest, in_results = resuming.manifest_if_any(out), simulated_rows(out)
        if manifest is None or wanted >= max(manifest.realisations, in_results):
            return wanted
        in_blocks = finished.stored_rows(out, manifest)
        most = max(in_results, *(in_blocks[name] for name in manifest.wanted))
        if wanted >= most:
            return wanted
        if not explicit:
            count = max(manifest.realisations, in_results)
            cause = f"continuing with {count} realisations, the number that {out} already uses"
            session.warn(Notice(cause, "Give -n to use fewer", kind="more skies stored"))
            return count
        if any(in_blocks[name] < simulated_rows(out, name) for name in manifest.wanted):
            raise InputError(
                f"{out / RESULTS} holds {in_results} realisations, but some of their files in "
                f"blocks/ are gone. This run would rewrite it with only {wanted}, and the others "
                "would be lost",
                "Leave out -n, or use a new folder",
                kind="lost blocks",
            )
        cause = f"the results will hold only {wanted} realisations"
        cure = f"The others stay in blocks/, and -n {most} brings them back"
        session.warn(Notice(cause, cure, kind="more skies stored"))
        return wanted

    return with_realisations(campaign, session.team.on_root(choose))
