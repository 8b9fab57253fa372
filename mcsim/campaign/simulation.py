"""The main loop: each rank works through missing blocks, and waits for no other."""

import time
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mcsim import backends
from mcsim.api.experiment import Estimators
from mcsim.arrays import Array
from mcsim.campaign import replay
from mcsim.campaign.preparing import Prepared
from mcsim.errors import InputError, about
from mcsim.observation.simulator import Batch, Simulator
from mcsim.results.names import INPUT_SPECTRA
from mcsim.runtime import blocks, stopping
from mcsim.runtime.finished import finished_blocks
from mcsim.runtime.session import Session


class _Missing(NamedTuple):
    first: int
    size: int
    names: Sequence[str]  # the estimators that lack it


def simulate_missing(
    prepared: Prepared, out: Path, shard: tuple[int, int], session: Session
) -> None:
    """Compute what is missing. Shard (i, n) takes the blocks whose number is i modulo n."""
    campaign, estimators, cache, manifest = prepared
    team, (index, shards) = session.team, shard
    finished = finished_blocks(out, manifest, session)

    def divide() -> list[tuple[int, int, list[str], list[_Missing]]]:
        wanted = manifest.blocks()[index % shards :: shards]
        missing = [_Missing(*one, names) for one in wanted if (names := finished.lacking(*one))]
        needed = {name for block in missing for name in block.names}
        totals = sum(size for _, size in wanted), sum(block.size for block in missing)
        names = [name for name in campaign.specs if name in needed]
        return [(*totals, names, missing[rank :: team.size]) for rank in range(team.size)]

    total, left, names, mine = team.scatter(divide)
    if left < total:
        session.say(f"{total - left} of {total} realisations are already stored")
    if names and len(names) < len(manifest.wanted.keys() - {INPUT_SPECTRA}):
        session.say(f"computing {', '.join(names)} alone: the other estimators keep their samples")
    replayed = team.on_root(lambda: replay.to_replay(campaign, finished, names))
    if unbuilt := [name for name in (*names, *replayed) if name not in estimators.built]:
        with cache.locked(), about(campaign.name):
            for name in unbuilt:
                estimators[name]
    simulator = estimators.experiment.simulator(campaign.settings.run.seed, campaign.specs.values())
    team.on_root(
        lambda: replay.require_same_samples(out, replayed, estimators, simulator, finished)
    )

    # The first rank stands for all in the progress bar.
    scale = left / max(sum(block.size for block in mine), 1)
    bar = session.bar("simulating", total, initial=total - left, unit=" skies", smoothing=0.05)
    with bar:
        with closing(blocks.Log(out, team.rank)) as log:
            counted = 0
            for block in team.helping(mine):
                start = time.perf_counter()
                rows = _rows(simulator, estimators, block)
                if rows is None:
                    break
                by_series = {manifest.stored[name].series[-1].id: rows[name] for name in rows}
                log.append(block.first, by_series, time.perf_counter() - start)
                counted += block.size
                bar.update(min(total - left + round(counted * scale), total) - bar.n)
        backends.current().release()
        session.stop_if_asked()
        bar.update(total - bar.n)


def _rows(simulator: Simulator, estimators: Estimators, block: _Missing) -> dict[str, Array] | None:
    """Each estimator's rows (realisation, entry) of a block; None if a signal came meanwhile."""
    parts: dict[str, list[Array]] = {name: [] for name in block.names}
    for batch in simulator.batches(range(block.first, block.first + block.size)):
        for name, found in parts.items():
            found.append(batch.rows(_measure(estimators, name, batch)))
        del batch  # so that the next one can have its memory
        if stopping.requested():
            return None
    rows = {name: np.concatenate(found) for name, found in parts.items()}
    finite = np.all([np.isfinite(values).all(axis=1) for values in rows.values()], axis=0)
    if not finite.all():
        raise InputError(
            f"realisation {block.first + np.argmin(finite)} gives NaN or infinity, and was not "
            'stored. Check the units of the inputs, or set run.precision = "double".'
        )
    return rows


def _measure(estimators: Estimators, name: str, batch: Batch) -> Array:
    if name != INPUT_SPECTRA:
        return estimators[name].measure(batch)
    assert batch.input_spectra is not None
    return batch.input_spectra
