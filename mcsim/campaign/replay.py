"""Check that a user's Python functions still give the band powers that a folder stores.

A checksum of the source file is not enough, because a function may also depend on imported modules,
data files or bound arguments. So two tests run the functions. The first passes one sky through
them, and compares a few numbers from the maps with those in campaign.json. The second simulates
some stored realisations again, and compares their band powers.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from mcsim.assembly.experiment import Estimators, Experiment
from mcsim.base.arrays import Array
from mcsim.base.errors import InputError, about
from mcsim.base.wording import joined
from mcsim.campaign.setting_up import read_inputs
from mcsim.config import inputs
from mcsim.config.definition import Campaign
from mcsim.config.map_sets import map_sets
from mcsim.observation.simulator import Simulator
from mcsim.observation.sky.components import CMB
from mcsim.observation.streams import Stream
from mcsim.parallel.session import Session
from mcsim.store.finished import Finished, one_block_of_each
from mcsim.store.manifest import Manifest, Trace

# Single precision rounds differently on different processors. These are the tolerances.
_ROUNDING = 1e-3  # of the scatter of a band power
_ROUNDING_OF_MAPS = 1e-4  # of the rms of one Stokes parameter
_ROUNDING_BETWEEN_MAPS = 1e-6  # of the largest such rms, as code may mix T into Q and U
_PROJECTIONS = 6


def require_same_code(
    out: Path, campaign: Campaign, known: Manifest | None, estimators: Estimators, session: Session
) -> Trace:
    """Raise InputError if the user's Python functions have changed since the last run in `out`.

    One sky is passed through the functions, and its maps are projected on a few fixed random
    vectors. These projections (the "trace") are compared with those of the last run, in `known`.
    They are also returned, to be stored in campaign.json.

    A function that draws its own random numbers cannot be tested in this way, and is accepted here.

    Call this while the cache is locked, and before any band window or covariance is computed.
    """
    settings, team = campaign.settings, session.team
    stored = known.trace if known else {}
    custom = [name for name, spec in campaign.specs.items() if spec.config.kind == "custom"]
    if not (settings.runs_code or custom) or (known and settings.run.trust_code):
        return stored
    estimators = _of_whole_campaign(out, campaign, known, estimators, session)
    experiment, trace = estimators.experiment, {}
    if settings.runs_code:
        with about(campaign.name):
            trace = team.on_root(lambda: _trace(experiment))
        if stored and not _same_trace(trace, stored):
            raise _refusal("the samples", out)
        if not stored and not team.on_root(lambda: _same_trace(trace, _trace(experiment))):
            return {}
    if known:
        # A folder of format 1 or 2 has no trace yet, so all its estimators are measured again.
        names = list(campaign.specs) if trace and not stored else custom
        if changed := _first_that_changed(out, names, known, estimators, campaign, session):
            raise _refusal(f"the samples of {changed!r}", out)
    return stored or trace


def require_same_inputs(
    out: Path, campaign: Campaign, known: Manifest | None, estimators: Estimators, session: Session
) -> None:
    """Raise InputError if a folder begun by mcsim 0.1 would now give different band powers.

    That version read some input files in other ways. For example, it dropped the TB and EB spectra
    of a theory.
    """
    settings = campaign.settings
    keys = [*inputs.sources(settings), *(maps.key for maps in map_sets(settings))]
    if known is None or known.reading_version > 1 or not keys:
        return
    estimators = _of_whole_campaign(out, campaign, known, estimators, session)
    changed = _first_that_changed(out, list(campaign.specs), known, estimators, campaign, session)
    if changed:
        raise InputError(
            f"{out} was begun by mcsim 0.1, which read input files in another way. This version "
            f"cannot reproduce the stored samples of {changed!r} from {joined(keys)}",
            "Give a new output folder. The stored results can still be read and reduced",
            kind="read differently",
        )


def _of_whole_campaign(
    out: Path, campaign: Campaign, known: Manifest | None, estimators: Estimators, session: Session
) -> Estimators:
    """Return all the estimators of `campaign`, including any that are missing from `estimators`.

    `mcsim estimate` leaves out the estimators that do not apply to the observed map.
    """
    if estimators.experiment.settings == campaign.settings:
        return estimators
    read, cache = read_inputs(campaign, session, out, known), estimators.experiment.cache
    return Estimators(Experiment.of(read, cache), campaign.specs, estimators.earlier)


def to_replay(out: Path, campaign: Campaign, manifest: Manifest, extended: list[str]) -> Finished:
    """Return a stored block of each estimator whose band powers must be recomputed as a test.

    The test detects changes in a user's Python functions. `extended` names the estimators for which
    more realisations are about to be simulated.
    """
    names = [name for name in extended if campaign.specs[name].config.kind == "custom"]
    if extended and campaign.settings.runs_code:
        names = list(campaign.specs)
    return one_block_of_each(out, manifest, [] if campaign.settings.run.trust_code else names)


def require_same_samples(
    out: Path, estimators: Estimators, simulator: Simulator, stored: Finished
) -> None:
    """Recompute the first few realisations of some blocks, and raise InputError if any differ."""
    if changed := list(_differing_rows(list(stored.places), estimators, simulator, stored)):
        raise _refusal(f"the samples of {changed[0]!r}", out)


def _first_that_changed(
    out: Path,
    names: Sequence[str],
    known: Manifest,
    estimators: Estimators,
    campaign: Campaign,
    session: Session,
) -> str | None:
    """Return the name of an estimator that no longer gives its stored band powers, or None.

    An estimator whose results differ from one call to the next is not counted.
    """
    names = [name for name in names if name in known.stored]
    if not names:
        return None
    finished = session.team.on_root(lambda: one_block_of_each(out, known, names))
    held = [name for name in names if name in finished.places]
    with about(campaign.name):
        for name in held:
            estimators[name]
    seed = known.campaign.settings.run.seed
    simulator = estimators.experiment.simulator(seed, campaign.specs.values())

    def compare() -> str | None:
        for name, rows in _differing_rows(held, estimators, simulator, finished).items():
            again = _differing_rows([name], estimators, simulator, finished)
            if again and _alike(rows, again[name][: len(rows)]):
                return name
        return None

    return session.team.on_root(compare)


def _differing_rows(
    names: Sequence[str], estimators: Estimators, simulator: Simulator, finished: Finished
) -> dict[str, Array]:
    """Recompute each estimator's band powers for the first few realisations of its first block.

    Only the estimators whose new band powers differ from the stored ones are returned.
    """
    differing = {}
    firsts = {name: int(finished.places[name]["first"][0]) for name in names}
    for first in sorted(set(firsts.values())):
        here = [name for name in names if firsts[name] == first]
        (stored,) = finished.counts(here, np.array([first]))
        count = min(int(stored), simulator.observation.batch_width)
        batch = next(simulator.batches(range(first, first + count)))
        for name in here:
            rows = batch.rows(estimators[name].measure(batch))
            (block,) = finished.rows(name, np.array([first]), rows.shape[1])
            if not _alike(rows, block[:count]):
                differing[name] = rows
    return differing


def _alike(now: Array, stored: Array) -> bool:
    scale = stored.std(axis=0) + _ROUNDING * np.abs(stored) if len(stored) > 1 else np.abs(stored)
    return bool((np.abs(now - stored) <= _ROUNDING * scale).all())


def _trace(experiment: Experiment) -> Trace:
    """Return a few numbers that identify what the user's Python functions do to a map.

    One simulated sky is passed through the functions in [[effects]] and [filter]. Each channel's
    maps are then projected on fixed random vectors.
    """
    drawn = [experiment.components[name] for name in (CMB, *experiment.settings.every_foreground)]
    simulator = replace(
        experiment.simulator(0), components=drawn, signal_maps=(), noise_maps={}, finer=None
    )
    trace = {}
    for name in experiment.model.channels:
        maps = simulator.alone(0, name).mean(axis=0)
        streams = (Stream(0, range(k, k + 1)).branch("trace") for k in range(_PROJECTIONS))
        vectors = (np.asarray(stream.normals(maps.shape[1], np.float64)) for stream in streams)
        trace[name] = np.hstack([maps @ vector for vector in vectors]).tolist()
    return trace


def _same_trace(now: Trace, stored: Trace) -> bool:
    for name, projections in stored.items():
        rms = np.sqrt(np.mean(np.square(projections), axis=1, keepdims=True))
        allowed = _ROUNDING_OF_MAPS * rms + _ROUNDING_BETWEEN_MAPS * rms.max()
        if not (np.abs(np.array(now[name]) - projections) <= allowed).all():
            return False
    return True


def _refusal(what: str, out: Path) -> InputError:
    return InputError(
        f"your code no longer gives {what} that {out} holds",
        "Restore the code and its inputs, or give a new output folder. If the code draws its own "
        "random numbers, or only the processor has changed, set run.trust_code = true",
        kind="changed code",
    )
