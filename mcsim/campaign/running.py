"""run, predict and reduce: the order in which a campaign's work is done."""

import shutil
from pathlib import Path
from typing import NamedTuple

from mcsim.api.experiment import Estimators
from mcsim.campaign.draft import new_results
from mcsim.campaign.prediction import write_prediction
from mcsim.campaign.reduction import reduce_blocks
from mcsim.campaign.setting_up import begin, observe, read_inputs
from mcsim.campaign.simulation import simulate_missing
from mcsim.config import file, inputs, needs
from mcsim.config.definition import Campaign
from mcsim.config.file import CampaignLike, Overrides, PathLike
from mcsim.config.map_sets import numbered_paths
from mcsim.errors import InputError, about
from mcsim.results.names import INPUT_SPECTRA
from mcsim.results.reader import Results, load
from mcsim.runtime import blocks, finished, folder, resuming
from mcsim.runtime.manifest import Manifest
from mcsim.runtime.session import Session, session
from mcsim.runtime.stored_cache import StoredCache
from mcsim.wording import counted, gigabytes


def run(
    campaign: CampaignLike,
    out: PathLike,
    *,
    realisations: int | None = None,
    overrides: Overrides = None,
    quiet: bool = False,
) -> Results:
    """Simulate, estimate, reduce and compare.

    Run again, it resumes or extends. If estimators have been added, it computes only those. Under
    an MPI launcher every rank must make the same call.

    Parameters
    ----------
    campaign : path or dict
        A campaign file, or a dict of the same shape. A dict takes arrays wherever it takes files.
    out : path
        The output folder.
    realisations : int, optional
        In place of ``run.realisations``.
    overrides : dict, optional
        Other values for some dotted keys, such as ``{"sky.nside": 32}``. None removes a key.
    quiet : bool, default False
        Whether to hide notes and progress. Warnings are always shown.

    Returns
    -------
    Results

    Raises
    ------
    InputError
        For bad input, a full disk, or a folder that holds other skies.
    Stopped
        After USR1, TERM or Ctrl-C. What was finished is stored.

    Examples
    --------
    >>> campaign = {"sky": {"nside": 4}, "estimators": {"flat": {"kind": "pcl"}}}
    >>> mcsim.run(campaign, "example.out", realisations=10, quiet=True)["flat"].samples.shape
    (10, 6, 7)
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
    """Simulate one of several shares of a campaign. Once all are done, `reduce` follows.

    Parameters
    ----------
    campaign, out, realisations, overrides, quiet
        As for `run`. Shards may run at once into one folder.
    shard, shards : int
        This takes the blocks whose number is `shard` modulo `shards`, so it may count from 0 or 1.

    Raises
    ------
    InputError, Stopped
        As for `run`.
    """
    if not 0 <= shard <= shards or shards < 1:
        raise InputError(f"there is no shard {shard}/{shards}. Give I/N with I from 0 to N - 1.")
    with session(quiet) as work:
        _simulate(campaign, Path(out), realisations, overrides, (shard, shards), work)


def reduce(out: PathLike, *, quiet: bool = False) -> Results:
    """Make the results from the blocks that are finished. It needs none of the input files.

    Parameters
    ----------
    out : path
        The output folder of a campaign, which may still be running.
    quiet : bool, default False
        Whether to hide notes.

    Returns
    -------
    Results

    Raises
    ------
    InputError
        If the folder holds no finished block.
    """
    with session(quiet) as work:
        manifest = work.team.on_root(lambda: Manifest.read(Path(out)))
        reduce_blocks(Path(out), file.read(manifest.settings), manifest, work)
    return load(out)


def predict(
    campaign: CampaignLike, out: PathLike, *, overrides: Overrides = None, quiet: bool = False
) -> Results:
    """Compute expectations, windows and covariances, with no simulation.

    Parameters
    ----------
    campaign, out, overrides, quiet
        As for `run`, which reuses this work if it is given the same folder.

    Returns
    -------
    Results
        With no samples; but in the folder of a campaign that has begun, with those that it has.

    Raises
    ------
    InputError, Stopped
        As for `run`.
    """
    out = Path(out)
    with session(quiet) as work:
        definition, checksums = begin(campaign, overrides, work)
        if work.team.on_root(lambda: resuming.manifest_to_resume(out, definition, checksums)):
            manifest = _prepare(definition, checksums, out, work).manifest
            if work.team.on_root(lambda: _has_samples(out, manifest)):
                reduce_blocks(out, definition, manifest, work)
                return load(out)
            if not work.team.on_root(lambda: blocks.list_logs(out)):
                work.team.on_root(lambda: folder.protect_results(out))
            prediction = out / "setup" / manifest.prediction
        else:
            found, cache = read_inputs(definition, work), StoredCache(out / "setup", work)
            with cache.locked():
                estimators = Estimators(observe(definition, found, cache, work), definition.specs)
                prediction = write_prediction(
                    definition, estimators, checksums, cache.folder, None, work
                )
        with new_results(out, prediction, definition, "predict", {}, work):
            pass
    return load(out)


def check_before_queueing(campaign: CampaignLike, out: Path, overrides: Overrides) -> None:
    """Refuse now what a job would refuse at its start. The node's memory is not known here."""
    definition = file.read(campaign, overrides)
    with about(definition.name):
        checksums = inputs.checksums(definition.settings)
        numbered_paths(definition.settings)
    resuming.manifest_to_resume(out, definition, checksums)


class _Prepared(NamedTuple):
    estimators: Estimators
    cache: StoredCache
    manifest: Manifest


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
    estimators, cache, manifest = _prepare(definition, checksums, out, work)
    simulate_missing(definition, estimators, cache, out, manifest, shard, work)
    return definition, manifest


def _prepare(campaign: Campaign, checksums: dict[str, str], out: Path, work: Session) -> _Prepared:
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
        estimators = Estimators(observe(campaign, found, cache, work), campaign.specs)
        prediction = write_prediction(campaign, estimators, checksums, cache.folder, known, work)
        digests = estimators.experiment.digests
        manifest = resuming.next_manifest(
            stored_manifest(), campaign, checksums, digests, stamps, prediction.name
        )
        work.team.on_root(lambda: manifest.write(out))
    if known and (left_out := sorted(known.wanted.keys() - manifest.wanted.keys())):
        work.say(
            f"leaving out {', '.join(left_out)}: the blocks keep the samples, if you want them back"
        )
    work.team.on_root(lambda: _warn_of_disk(campaign, out, work))
    return _Prepared(estimators, cache, manifest)


def _has_samples(out: Path, manifest: Manifest) -> bool:
    names = manifest.wanted.keys() - {INPUT_SPECTRA}
    return any(finished.stored_rows(out, manifest, name) for name in names)


def _warn_of_disk(campaign: Campaign, out: Path, work: Session) -> None:
    need, free = needs.needs(campaign, 0).disk, shutil.disk_usage(out).free
    if need > free and not blocks.list_logs(out):
        work.warn(
            f"the campaign needs about {gigabytes(need)} of disk, and {gigabytes(free)} is free"
        )
