"""run, predict and reduce: the order in which a campaign's work is done."""

from functools import partial
from pathlib import Path

import h5py
from msgspec import structs

from mcsim.assembly.experiment import Estimators
from mcsim.base.errors import InputError, about
from mcsim.base.names import INPUT_SPECTRA, RESULTS
from mcsim.base.wording import counted
from mcsim.campaign import pixel_fits
from mcsim.campaign.draft import new_results
from mcsim.campaign.extent import keeping_what_is_stored, with_realisations
from mcsim.campaign.prediction import write_prediction
from mcsim.campaign.preparing import Prepared, prepare
from mcsim.campaign.reduction import reduce_blocks
from mcsim.campaign.setting_up import begin, observe, read_inputs
from mcsim.campaign.simulation import simulate_missing
from mcsim.config import file, identity, inputs
from mcsim.config.definition import Campaign
from mcsim.config.file import CampaignLike, Overrides, PathLike
from mcsim.config.map_sets import numbered_paths
from mcsim.costs import solvers
from mcsim.inference import verdicts
from mcsim.parallel.session import Session, session
from mcsim.results import parameter_fits
from mcsim.results.reader import Results, load
from mcsim.store import blocks, finished, folder, resuming
from mcsim.store.manifest import Manifest
from mcsim.store.stored_cache import StoredCache

_COUNT = "run.realisations"


def run(
    campaign: CampaignLike,
    out: PathLike,
    *,
    realisations: int | None = None,
    overrides: Overrides = None,
    quiet: bool = False,
    until_decided: bool = False,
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
    until_decided : bool, default False
        Whether to stop short of ``run.realisations`` once every check is decided.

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
        out = Path(out)
        definition, checksums = _begin_in(out, campaign, realisations, overrides, work)
        if until_decided and not definition.settings.checks:
            raise InputError(f"{definition.name}: has no check to decide. Add one, as [[checks]].")
        prepared = prepare(definition, checksums, out, work)
        if not (until_decided and _is_decided_early(prepared, out, work)):
            simulate_missing(prepared, out, (0, 1), work)
            pixel_fits.make(prepared, out, work)
            reduce_blocks(out, definition, prepared.manifest, work)
    return Results(out / RESULTS)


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
        out = Path(out)
        prepared = prepare(*_begin_in(out, campaign, realisations, overrides, work), out, work)
        simulate_missing(prepared, out, (shard, shards), work)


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
        reduce_blocks(Path(out), resuming.stored_campaign(Path(out), manifest), manifest, work)
    return Results(Path(out) / RESULTS)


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
        definition, checksums = _begin_in(out, campaign, None, overrides, work)
        if work.team.on_root(lambda: resuming.manifest_to_resume(out, definition, checksums)):
            manifest = prepare(definition, checksums, out, work).manifest
            if work.team.on_root(lambda: _most_rows(out, manifest)):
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
        with new_results(out, prediction, definition, "predict", {}, work) as draft:
            draft.edit(partial(_forecast, definition))
    return load(out)


def _forecast(campaign: Campaign, results: h5py.File) -> None:
    """Store the sigma of each of the fit's `parameters`."""
    keys, settings = campaign.settings.fit, identity.as_json(campaign.settings)
    for name, spec in campaign.specs.items():
        if keys and keys.parameters and not spec.config.is_null_test:
            parameter_fits.add_without_simulations(results, settings, name, {})


def check_before_queueing(campaign: CampaignLike, out: Path, overrides: Overrides) -> Campaign:
    """Refuse now what a job would refuse at its start. The node's memory is not known here."""
    raw, known = file.RawCampaign.of(campaign), resuming.manifest_if_any(out)
    stored, migrate = (known.estimator_settings, known.migrate) if known else ({}, None)
    iterating = solvers.iterating(raw.resolved(overrides, migrate=migrate), stored, None)
    definition = raw.resolved(overrides, iterating, migrate)
    with about(definition.name):
        checksums = inputs.checksums(definition.settings)
        numbered_paths(definition.settings)
    resuming.manifest_to_resume(out, definition, checksums)
    return definition


def _begin_in(
    out: Path, campaign: CampaignLike, realisations: int | None, overrides: Overrides, work: Session
) -> tuple[Campaign, dict[str, str]]:
    """The campaign, with the realisations that it is to have in this folder, and its checksums."""
    changes = {**(overrides or {}), **({} if realisations is None else {_COUNT: realisations})}
    definition, checksums = begin(campaign, changes, work, out)
    return keeping_what_is_stored(definition, _COUNT in changes, out, work), checksums


def _is_decided_early(prepared: Prepared, out: Path, work: Session) -> bool:
    """Simulate and reduce up to each early look in turn, until every check is decided.

    The looks share a small risk between them, so looking often makes no more verdicts wrong. Their
    counts depend on the campaign alone.
    """
    whole = prepared.manifest
    looks = verdicts.early_looks(whole.realisations, whole.block_size)
    risk = verdicts.RISK_OF_EARLY_LOOKS / max(len(looks), 1)
    already = work.team.on_root(lambda: max(folder.simulated_rows(out), _most_rows(out, whole)))

    def undecided() -> int:
        entries = Results(out / RESULTS).verdicts_at(risk)
        return sum("realisations_needed" in entry for entry in entries)  # no sky helps the rest

    for count in (look for look in looks if look >= already):
        campaign = with_realisations(prepared.campaign, count)
        manifest = structs.replace(whole, settings=identity.as_json(campaign.settings))
        so_far = prepared._replace(campaign=campaign, manifest=manifest)
        simulate_missing(so_far, out, (0, 1), work)
        pixel_fits.make(so_far, out, work)
        reduce_blocks(out, campaign, manifest, work)
        left = work.team.on_root(undecided)
        work.say(f"after {count} realisations, {counted(left, 'check')} to decide")
        if not left:
            work.team.on_root(partial(manifest.write, out))
            return True
    return False


def _most_rows(out: Path, manifest: Manifest) -> int:
    """The most realisations that the blocks hold of any estimator."""
    names = manifest.wanted.keys() - {INPUT_SPECTRA}
    return max(finished.stored_rows(out, manifest, name) for name in names)
