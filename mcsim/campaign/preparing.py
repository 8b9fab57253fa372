"""The set-up of a campaign in its folder, and the record of which campaign that holds."""

import shutil
from pathlib import Path
from typing import NamedTuple

from mcsim.assembly.experiment import Estimators
from mcsim.assembly.maps.intake import Intake
from mcsim.base.errors import about
from mcsim.base.wording import counted, gigabytes
from mcsim.campaign import replay
from mcsim.campaign.prediction import write_prediction
from mcsim.campaign.setting_up import observe, read_inputs
from mcsim.config.definition import Campaign
from mcsim.costs import needs
from mcsim.parallel.session import Session
from mcsim.store import blocks, folder, resuming
from mcsim.store.manifest import Manifest
from mcsim.store.stored_cache import StoredCache


class Prepared(NamedTuple):
    campaign: Campaign
    estimators: Estimators
    cache: StoredCache
    manifest: Manifest


def prepare(campaign: Campaign, checksums: dict[str, str], out: Path, work: Session) -> Prepared:
    """Set up, and record in the folder which campaign it holds."""

    def stored_manifest() -> Manifest | None:
        return work.team.on_root(lambda: resuming.manifest_to_resume(out, campaign, checksums))

    numbered, stamps = folder.numbered_files(campaign, stored_manifest(), work)
    checksums = checksums | numbered
    found, cache = (
        read_inputs(campaign, work, out, stored_manifest()),
        StoredCache(out / "setup", work),
    )
    work.say(f"{counted(work.team.size, 'rank')} with {counted(work.threads, 'thread')} each")
    with cache.locked():
        known = stored_manifest()  # another run may have begun here while this one waited
        chosen = resuming.stored_choices(known, campaign, checksums)
        estimators = Estimators(observe(campaign, found, cache, work), campaign.specs, chosen)
        trace = replay.require_same_code(out, campaign, known, estimators, work)
        if campaign.settings.sky.maps and not known:
            _check_signal_maps(campaign, estimators)
        prediction = write_prediction(campaign, estimators, checksums, cache.folder, known, work)
        digests = estimators.experiment.digests
        manifest = resuming.next_manifest(
            stored_manifest(),
            campaign,
            checksums,
            digests,
            stamps,
            prediction.name,
            estimators.coefficients,
            trace,
        )
        work.team.on_root(lambda: manifest.write(out))
    if known and (left_out := sorted(known.wanted.keys() - manifest.wanted.keys())):
        work.say(
            f"leaving out {', '.join(left_out)}: the blocks keep the samples, if you want them back"
        )
    work.team.on_root(lambda: _warn_of_disk(campaign, out, work))
    return Prepared(campaign, estimators, cache, manifest)


def _check_signal_maps(campaign: Campaign, estimators: Estimators) -> None:
    experiment, specs, keys = estimators.experiment, campaign.specs.values(), campaign.settings
    kept = {name: experiment.kept(specs, name) for name in experiment.model.channels}
    intake = Intake(estimators, kept, campaign.left_out, bool(keys.effects))
    with about(campaign.name):
        intake.require_stated_keys(
            experiment.simulator(keys.run.seed, specs), keys.run.realisations
        )


def _warn_of_disk(campaign: Campaign, out: Path, work: Session) -> None:
    need, free = needs.needs(campaign, 0).disk, shutil.disk_usage(out).free
    if need > free and not blocks.list_logs(out):
        work.warn(
            f"the campaign needs about {gigabytes(need)} of disk, and {gigabytes(free)} is "
            "free; make room, or run fewer realisations"
        )
