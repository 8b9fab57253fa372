"""The main loop: each rank works through missing blocks, and waits for no other."""

import time
from contextlib import closing
from pathlib import Path

import numpy as np

from mcsim.arrays import Array
from mcsim.backends.simd import buffers
from mcsim.campaign.experiment import Experiment
from mcsim.errors import InputError
from mcsim.runtime import blocks, stopping, stored
from mcsim.runtime.manifest import Manifest
from mcsim.runtime.session import Session


def simulate_missing(
    experiment: Experiment, out: Path, manifest: Manifest, shard: tuple[int, int], session: Session
) -> None:
    """Shard (i, n) takes the blocks whose number is i modulo n."""
    team, (index, shards) = session.team, shard
    done = stored.finished_blocks(out, manifest, session)

    def divide() -> list[tuple[int, int, list[tuple[int, int]]]]:
        wanted = list(stored.block_counts(manifest))[index % shards :: shards]
        missing = [(first, n) for first, n in wanted if stored.record_count(done, first) < n]
        counts = sum(n for _, n in wanted), sum(n for _, n in missing)
        return [(*counts, missing[rank :: team.size]) for rank in range(team.size)]

    total, left, mine = team.scatter(divide)
    if left < total:
        session.say(f"{total - left} of {total} realisations are already stored")

    # The first rank stands for all in the progress bar.
    scale = left / max(sum(count for _, count in mine), 1)
    bar = session.bar("simulating", total, initial=total - left, unit=" skies", smoothing=0.05)
    with bar:
        with closing(blocks.Log(out, manifest.id, team.rank)) as log:
            counted = 0
            for first, count in team.helping(mine):
                start = time.perf_counter()
                rows = _block(experiment, first, count)
                if rows is None:
                    break
                log.append(first, rows, time.perf_counter() - start)
                counted += count
                bar.update(min(total - left + round(counted * scale), total) - bar.n)
        buffers.release()
        session.stop_if_asked()
        bar.update(total - bar.n)


def _block(experiment: Experiment, first: int, count: int) -> Array | None:
    """None if a signal came meanwhile."""
    width = experiment.observation.sky.batch_width
    rows = np.empty((count, experiment.campaign.row_length))
    for start in range(0, count, width):
        if stopping.requested():
            return None
        batch = experiment.simulator.batch(first + start, min(width, count - start))
        rows[start : start + width] = experiment.rows(batch)
        del batch  # so that the next one can have its memory
    if not (finite := np.isfinite(rows).all(axis=1)).all():
        raise InputError(
            f"realisation {first + np.argmin(finite)} gives NaN or infinity, and was not stored. "
            'Check the units of the inputs, or set run.precision = "double".'
        )
    return rows
