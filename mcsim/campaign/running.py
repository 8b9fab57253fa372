"""The main steps of the commands `mcsim run`, `mcsim predict` and `mcsim reduce`."""

import tomllib
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from msgspec import structs

from mcsim.assembly.experiment import Estimators
from mcsim.base.errors import InputError, about
from mcsim.base.names import INPUT_SPECTRA, RESULTS
from mcsim.base.wording import counted
from mcsim.campaign import pixel_fits
from mcsim.campaign.prediction import write_prediction
from mcsim.campaign.preparing import Prepared, keeping_what_is_stored, prepare, with_realisations
from mcsim.campaign.reduction import new_results, reduce_blocks, write_fits_without_simulations
from mcsim.campaign.setting_up import begin, cache_in, observe, read_inputs
from mcsim.campaign.simulation import simulate_missing
from mcsim.config import identity, inputs
from mcsim.config.definition import Campaign
from mcsim.config.file import CampaignLike, Overrides, PathLike, RawCampaign
from mcsim.config.map_sets import numbered_paths
from mcsim.costs import memory
from mcsim.inference import judging
from mcsim.parallel.session import Session, session
from mcsim.store import blocks, finished, resuming
from mcsim.store.hdf import simulated_rows
from mcsim.store.manifest import Manifest
from mcsim.store.reading import ResultsFile
from mcsim.store.writing import ResultsWriter

_COUNT = "run.realisations"


def run(
    campaign: CampaignLike,
    out: PathLike,
    *,
    realisations: int | None,
    overrides: Overrides,
    quiet: bool,
    until_decided: bool,
) -> Campaign:
    """Simulate the realisations that `out` lacks, and write the results.

    Returns the campaign with all its defaults filled in.
    """
    with session(quiet) as work:
        out = Path(out)
        definition, checksums = _begin_in(out, campaign, realisations, overrides, work)
        if until_decided and not definition.settings.checks:
            raise InputError(
                "has no check to decide",
                "Add a [[checks]] table",
                kind="missing key",
                key=definition.name,
            )
        prepared = prepare(definition, checksums, out, work)
        if not (until_decided and _is_decided_early(prepared, out, work)):
            _simulate_and_reduce(prepared, out, work)
    return definition


def run_unless_done(campaign: RawCampaign, out: Path, *, overrides: Overrides, quiet: bool) -> None:
    """Run a campaign as `run` does, but keep its results file if that file is up to date."""
    with session(quiet) as work:
        prepared = prepare(*_begin_in(out, campaign, None, overrides, work), out, work)
        if not work.team.on_root(lambda: _has_results(prepared, out)):
            _simulate_and_reduce(prepared, out, work)


def _has_results(prepared: Prepared, out: Path) -> bool:
    """Return whether the folder's results are complete, and come from the present set-up."""
    with (
        suppress(InputError),
        ResultsFile.checked(out) as results,
        ResultsFile(out / "setup" / prepared.manifest.prediction) as prediction,
    ):
        return (
            results.command == "run"
            and not results.unfinished
            and results.settings_table == tomllib.loads(prepared.campaign.toml)
            and results.provenance == prediction.provenance
        )
    return False


def require_shard(shard: int, shards: int) -> None:
    """Raise InputError unless `shard` is the number of one of `shards` jobs, from 0 or from 1."""
    if not 0 <= shard <= shards or shards < 1:
        raise InputError(
            f"there is no shard {shard}/{shards}",
            "Give --shard I/N for job number I of N jobs, with I from 0 to N - 1",
        )


def run_shard(
    campaign: CampaignLike,
    out: PathLike,
    shard: int,
    shards: int,
    *,
    realisations: int | None,
    overrides: Overrides,
    quiet: bool,
) -> None:
    """Simulate one share of a campaign that is divided among `shards` independent jobs.

    This job takes the blocks of realisations whose number is `shard` modulo `shards`.
    """
    require_shard(shard, shards)
    with session(quiet) as work:
        out = Path(out)
        prepared = prepare(*_begin_in(out, campaign, realisations, overrides, work), out, work)
        simulate_missing(prepared, out, blocks.Shard(shard, shards), work)


def set_up(campaign: CampaignLike, out: Path, *, overrides: Overrides, quiet: bool) -> None:
    """Compute and store all that `run` needs and that does not depend on any sky."""
    with session(quiet) as work:
        prepared = prepare(*_begin_in(out, campaign, None, overrides, work), out, work)
        definition, estimators, cache, manifest = prepared
        if pixel_fits.is_wanted(definition):
            with (
                cache.locked(),
                about(definition.name),
                ResultsFile(out / "setup" / manifest.prediction, definition.settings) as prediction,
            ):
                pixel_fits.likelihood_of(definition, estimators.experiment, prediction)


def reduce(out: PathLike, *, quiet: bool) -> None:
    """Write results.h5 from the realisations that are stored so far in the folder `out`."""
    with session(quiet) as work:
        manifest = work.team.on_root(lambda: Manifest.read(Path(out)))
        reduce_blocks(Path(out), resuming.stored_campaign(Path(out), manifest), manifest, work)


def predict(
    campaign: CampaignLike | RawCampaign, out: PathLike, *, overrides: Overrides, quiet: bool
) -> Campaign:
    """Write the results file, without simulating any new realisation.

    Returns the campaign with all its defaults filled in.
    """
    out = Path(out)
    with session(quiet) as work:
        definition, checksums = _begin_in(out, campaign, None, overrides, work)
        if work.team.on_root(lambda: resuming.manifest_to_resume(out, definition, checksums)):
            manifest = prepare(definition, checksums, out, work).manifest
            if work.team.on_root(lambda: _most_rows(out, manifest)):
                reduce_blocks(out, definition, manifest, work)
                return definition
            if not work.team.on_root(lambda: blocks.list_logs(out)):
                work.team.on_root(lambda: resuming.protect_results(out))
            prediction = out / "setup" / manifest.prediction
        else:
            read, cache = read_inputs(definition, work), cache_in(out, definition, work)
            with cache.locked():
                estimators = Estimators(observe(definition, read, cache, work), definition.specs)
                prediction = write_prediction(
                    definition, estimators, checksums, cache.folder, None, work
                )

        def forecast(writer: ResultsWriter) -> None:
            with ResultsFile(prediction, definition.settings) as predicted:
                records = map(predicted.record, predicted.names)
                write_fits_without_simulations(writer, definition, predicted, records)

        with new_results(out, prediction, definition, "predict", {}, work) as draft:
            draft.edit(forecast)
    return definition


def check_before_queueing(
    campaign: CampaignLike | RawCampaign, out: Path, overrides: Overrides
) -> Campaign:
    """Check a campaign before it is submitted as a job, and return it with defaults filled in.

    This raises the errors that the job would raise at its start, except for a lack of memory on the
    node.
    """
    raw, known = RawCampaign.of(campaign), resuming.manifest_if_any(out)
    raw = raw.with_geometry_of(known.settings) if known else raw
    stored, migrate = (known.estimator_settings, known.migrate) if known else ({}, None)
    iterating = memory.iterating(raw.resolved(overrides, migrate=migrate), stored, None)
    definition = raw.resolved(overrides, iterating, migrate)
    with about(definition.name):
        checksums = inputs.checksums(definition.settings)
        numbered_paths(definition.settings)
    resuming.manifest_to_resume(out, definition, checksums)
    return definition


def with_count(overrides: Overrides, realisations: int | None) -> dict[str, Any]:
    """Return the changes to a campaign's settings, with the number of skies if one is given."""
    return {**(overrides or {}), **({} if realisations is None else {_COUNT: realisations})}


def _begin_in(
    out: Path,
    campaign: CampaignLike | RawCampaign,
    realisations: int | None,
    overrides: Overrides,
    work: Session,
) -> tuple[Campaign, dict[str, str]]:
    """Read a campaign that will run in the folder `out`, and apply any changes to its settings.

    Returns the campaign and the checksums of its input files.
    """
    changes = with_count(overrides, realisations)
    definition, checksums = begin(campaign, changes, work, out)
    return keeping_what_is_stored(definition, _COUNT in changes, out, work), checksums


def _simulate_and_reduce(prepared: Prepared, out: Path, work: Session) -> None:
    simulate_missing(prepared, out, blocks.WHOLE, work)
    pixel_fits.make(prepared, out, work)
    reduce_blocks(out, prepared.campaign, prepared.manifest, work)


def _is_decided_early(prepared: Prepared, out: Path, work: Session) -> bool:
    """Simulate in stages, and return True as soon as no check needs more realisations.

    The checks are judged after each stage. The allowed probability of a wrong verdict is divided
    equally among the stages. The number of realisations at each stage depends only on the campaign.
    """
    planned = prepared.manifest
    looks = judging.early_looks(planned.realisations, planned.block_size)
    risk = judging.RISK_OF_EARLY_LOOKS / max(len(looks), 1)
    already = work.team.on_root(lambda: max(simulated_rows(out), _most_rows(out, planned)))

    def undecided() -> int:
        entries = ResultsFile(out / RESULTS).verdicts_at(risk)
        # A check without this key cannot be helped by more skies.
        return sum("realisations_needed" in entry for entry in entries)

    for count in (look for look in looks if look >= already):
        campaign = with_realisations(prepared.campaign, count)
        manifest = structs.replace(planned, settings=identity.as_json(campaign.settings))
        _simulate_and_reduce(prepared._replace(campaign=campaign, manifest=manifest), out, work)
        left = work.team.on_root(undecided)
        work.say(f"after {count} realisations, {counted(left, 'check')} to decide")
        if not left:
            work.team.on_root(partial(manifest.write, out))
            return True
    return False


def _most_rows(out: Path, manifest: Manifest) -> int:
    """Return the largest number of realisations that `out` stores for any one estimator."""
    stored = finished.stored_rows(out, manifest)
    return max(stored[name] for name in manifest.wanted if name != INPUT_SPECTRA)
