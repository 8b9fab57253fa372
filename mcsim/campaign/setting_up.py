"""The first steps of every command: read the campaign, and model its sky and instrument."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

from mcsim import backends
from mcsim.assembly.backend_choice import on_backend
from mcsim.assembly.experiment import Experiment
from mcsim.assembly.inputs import Inputs
from mcsim.backends.jax import starting
from mcsim.base.cache import SetupCache
from mcsim.base.errors import InputError, about
from mcsim.base.version import FORMAT_VERSION
from mcsim.config import inputs
from mcsim.config.definition import Campaign
from mcsim.config.file import CampaignLike, Overrides, RawCampaign
from mcsim.config.resolution import require_fractions
from mcsim.costs import effort, memory, scaling
from mcsim.parallel import launcher
from mcsim.parallel.session import Session
from mcsim.store import resuming
from mcsim.store.manifest import Manifest
from mcsim.store.stored_cache import StoredCache


def read_campaign(source: CampaignLike | RawCampaign, session: Session) -> RawCampaign:
    """Return a campaign's settings as the user wrote them, on every MPI rank."""
    # Only rank 0 reads a file. A dict is on every rank already, and may hold unpicklable objects.
    read = partial(RawCampaign.of, source)
    return read() if isinstance(source, Mapping | RawCampaign) else session.team.on_root(read)


def begin(
    source: CampaignLike | RawCampaign,
    overrides: Overrides,
    session: Session,
    out: Path | None = None,
    simulations: Path | None = None,
) -> tuple[Campaign, dict[str, str]]:
    """Read and check a campaign, and return it with the checksums of its inputs."""
    draft = read_campaign(source, session)
    known = session.team.on_root(lambda: resuming.manifest_if_any(out or simulations))
    draft = draft.with_geometry_of(known.settings) if known else draft
    migrate = known.migrate if known else None
    campaign = draft.resolved(overrides, migrate=migrate)
    if known:
        with about(campaign.name):
            require_fractions(campaign.settings.checks, known.tolerances)
    if known and known.has_old_defaults:
        session.say(
            f"{out or simulations} was begun before mcsim 0.3, so its sky and its estimators keep "
            "the defaults of that time. A new folder has defaults that suit a real map"
        )
    if names := session.team.on_root(lambda: _iterating(campaign, known)):
        campaign = draft.resolved(overrides, names, migrate)
        session.say(f"{', '.join(names)}: using the iterative solver, to fit in memory")
    if out and known:
        campaign = replace(campaign, stored_block_size=known.block_size)
    with about(campaign.name):
        checksums = session.team.on_root(lambda: inputs.checksums(campaign.settings))
    _start_backend(campaign, session)
    least_fraction = campaign.settings.size().grid_fraction if campaign.full_sky else 0.0
    require_memory(campaign, least_fraction, session)
    return campaign, checksums


def begin_without_maps(draft: RawCampaign, overrides: Overrides, session: Session) -> Campaign:
    """Check a campaign's keys, but read no input file. No pixel of the grid counts as masked."""
    campaign = draft.resolved(overrides)
    fraction = campaign.settings.size().grid_fraction
    campaign = draft.resolved(overrides, memory.iterating(campaign, {}, lambda spec: fraction))
    _start_backend(campaign, session)
    return campaign


def _iterating(campaign: Campaign, known: Manifest | None) -> list[str]:
    """Return the names of the QML estimators that must use the iterative solver."""

    @cache
    def experiment() -> Experiment:
        inputs.checksums(campaign.settings)
        return Experiment.of(Inputs(campaign.settings), SetupCache())

    with about(campaign.name):
        stored = known.estimator_settings if known else {}
        return memory.iterating(campaign, stored, lambda spec: experiment().sky_fraction([spec]))


def _start_backend(campaign: Campaign, session: Session) -> None:
    settings, team = campaign.settings, session.team
    place = launcher.place_on_node()  # the number that chose this rank's GPU as MPI started
    place = team.place_on_node if place is None else place
    session.lasting.enter_context(on_backend(settings, place, team.on_this_node))
    if settings.run.backend == "cpu":
        return
    backend = backends.current()
    if accelerator := backend.accelerator():
        size = settings.size()
        width = backend.batch_width(size.grid, size.lmax)
        session.say(f"JAX on {accelerator}, in batches of {width}")
    else:
        session.warn(starting.ON_CPU)
    if settings.runs_code or any(
        config.kind == "custom" for config in settings.estimators.values()
    ):
        session.say("your own code runs on the host, one realisation at a time")


def read_inputs(
    campaign: Campaign, session: Session, out: Path = Path(), known: Manifest | None = None
) -> Inputs:
    """Read the campaign's input files on MPI rank 0, and share them with the other ranks.

    `known` describes an earlier run in `out`. If it is given, the files are read by the rules of
    the mcsim version that began that run.
    """
    read = Inputs(campaign.settings, known.reading_version if known else FORMAT_VERSION)
    with about(campaign.name):
        read.summary = session.team.on_root(lambda: read.summary)
        if any(spec.config.averages_noise_maps for spec in campaign.specs.values()):
            read.digest_of_noise_maps = session.team.on_root(lambda: read.digest_of_noise_maps)
    resuming.require_same_readings(out, known, read.summary.digests)
    return read


def cache_in(out: Path, campaign: Campaign, session: Session) -> StoredCache:
    """Return the cache of the set-up in the campaign's folder `out`."""
    ranks = session.team.on_this_node
    builders = session.team.on_root(lambda: memory.builders(campaign, ranks))
    return StoredCache(out / "setup", session, builders)


def observe(campaign: Campaign, read: Inputs, cache: SetupCache, session: Session) -> Experiment:
    """Build the model of the sky and instrument, and print how the input files were interpreted."""
    with about(campaign.name):
        experiment = Experiment.of(read, cache)
    session.announce(experiment.notes, experiment.warnings)
    with about(campaign.name):
        fraction = experiment.sky_fraction(campaign.specs.values())
    require_memory(campaign, fraction, session)
    cache.progress.expect(_seconds_of_setup(campaign, fraction, session))
    return experiment


def _seconds_of_setup(campaign: Campaign, sky_fraction: float, session: Session) -> float:
    """Estimate the seconds needed to compute the band windows and analytic covariances.

    The result is 0 with the JAX back end, for which there is no estimate.
    """
    if campaign.settings.run.backend != "cpu":
        return 0.0
    counts, typical = effort.effort(campaign, sky_fraction), effort.typical_seconds(campaign)
    job = scaling.Job(session.team.size, session.threads)
    return sum(span.wall for span in scaling.spans_of(scaling.SETUP, counts.phases, typical, job))


def require_memory(campaign: Campaign, sky_fraction: float, session: Session) -> None:
    """Raise InputError if this node has too little memory for all the MPI ranks that run on it."""
    ranks = session.team.on_this_node
    if problem := session.team.on_root(lambda: memory.shortage(campaign, sky_fraction, ranks)):
        with about(campaign.name):
            raise InputError(problem, kind="too little memory")
