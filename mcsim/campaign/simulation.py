"""The main loop, in which each MPI rank simulates missing realisations at its own pace."""

import itertools
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from mcsim import backends
from mcsim.assembly.experiment import Estimators
from mcsim.base.arrays import Array
from mcsim.base.errors import InputError, Stopped, about
from mcsim.base.names import INPUT_SPECTRA
from mcsim.base.notices import Notice
from mcsim.base.progress import Item, Progress
from mcsim.campaign import replay
from mcsim.campaign.preparing import Prepared
from mcsim.config.definition import Campaign
from mcsim.estimators.base import measure_all
from mcsim.observation.batch import Batch
from mcsim.observation.simulator import Simulator
from mcsim.parallel import stopping
from mcsim.parallel.session import Session
from mcsim.parallel.tally import Tally
from mcsim.parallel.team import Team
from mcsim.store import blocks
from mcsim.store.finished import Finished, finished_blocks
from mcsim.store.manifest import Manifest


class _Missing(NamedTuple):
    first: int
    size: int
    names: Sequence[str]  # the estimators that lack this block


def simulate_missing(prepared: Prepared, out: Path, shard: blocks.Shard, session: Session) -> None:
    """Simulate and store the blocks of realisations of a `shard` that the folder `out` lacks."""
    campaign, estimators, cache, manifest = prepared
    team, batch_width = session.team, estimators.experiment.model.batch_width
    finished = finished_blocks(out, manifest, session, shard)
    total, left, names, mine = _divided(campaign, manifest, finished, shard, batch_width, team)
    if left < total:
        session.say(f"{total - left} of {total} realisations are already stored")
    if names and len(names) < len(manifest.wanted.keys() - {INPUT_SPECTRA}):
        session.say(
            f"computing {', '.join(names)} alone: the band powers of the other estimators are "
            "already stored"
        )
    if shard.shards > 1 and batch_width > manifest.block_size:
        session.warn(
            Notice(
                "with --shards, each job keeps only some of the skies that its GPU simulates at "
                "once, so the jobs repeat work",
                "Use --ranks in place of --shards",
                kind="repeated work",
            )
        )
    replayed = team.on_root(lambda: replay.to_replay(out, campaign, manifest, names))
    if unbuilt := [name for name in (*names, *replayed.places) if name not in estimators.built]:
        with cache.locked(), about(campaign.name):
            for name in unbuilt:
                estimators[name]
    simulator = estimators.experiment.simulator(campaign.settings.run.seed, campaign.specs.values())
    team.on_root(lambda: replay.require_same_samples(out, estimators, simulator, replayed))

    width = replace(campaign, stored_block_size=manifest.block_size).streaming_width

    streaming_estimators = campaign.streaming_estimators if width else set()
    stored = total - left
    bar = session.bar(
        "simulating", total, initial=stored, unit=" skies", smoothing=0.05, miniters=1
    )
    numbers = manifest.realisations // manifest.block_size + 1
    with bar:
        with (
            team.tally(numbers, lambda count: bar.update(stored + count - bar.n)) as tally,
            closing(blocks.Log(out, team.rank, shard)) as log,
        ):
            block_simulator = _BlockSimulator(
                simulator, estimators, streaming_estimators, width or 0, _WithinBatch(bar, tally)
            )
            for group in team.helping(mine):
                start = time.perf_counter()
                try:
                    made = block_simulator.rows(group)
                except Stopped:
                    break
                seconds = (time.perf_counter() - start) / len(group)
                for block, rows in zip(group, made, strict=True):
                    by_series = {manifest.stored[name].series[-1].id: rows[name] for name in rows}
                    log.append(block.first, by_series, seconds)
                    tally.record(block.first // manifest.block_size, block.size)
            backends.current().release()
        session.stop_if_asked()


def _divided(
    campaign: Campaign,
    manifest: Manifest,
    finished: Finished,
    shard: blocks.Shard,
    width: int,
    team: Team,
) -> tuple[int, int, list[str], list[list[_Missing]]]:
    """Deal the missing blocks of a shard to the MPI ranks.

    The results are the number of realisations in the shard, the number that are missing, the
    estimators that lack any, and this rank's blocks. The blocks come in groups, because a GPU's
    batch of `width` skies may span several blocks, and one rank then takes them all.
    """
    stored = list(manifest.wanted)

    def divide() -> list[tuple[int, int, Any, Array]]:
        firsts, sizes = manifest.blocks()
        lacks = np.transpose([finished.counts([name], firsts) < sizes for name in stored])
        is_wanted = shard.has(np.arange(len(firsts)))
        missing = np.column_stack([firsts, sizes, lacks])[is_wanted & lacks.any(axis=1)]
        ranks = np.unique(missing[:, 0] // width, return_inverse=True)[1] % team.size
        ends = np.bincount(ranks, minlength=team.size).cumsum()
        shares = np.split(missing[np.argsort(ranks, kind="stable")], ends[:-1])
        totals = int(sizes[is_wanted].sum()), int(missing[:, 1].sum()), missing[:, 2:].any(axis=0)
        return [(*totals, share) for share in shares]

    total, left, is_needed, share = team.scatter(divide)
    needed = set(itertools.compress(stored, is_needed))
    mine = [
        _Missing(first, size, list(itertools.compress(stored, lacks)))
        for first, size, *lacks in share.tolist()
    ]
    groups = [list(group) for _, group in itertools.groupby(mine, lambda one: one.first // width)]
    return total, left, [name for name in campaign.specs if name in needed], groups


class _WithinBatch(Progress):
    """Shows progress within one batch of realisations, and raises Stopped if a signal arrives."""

    def __init__(self, bar: tqdm, tally: Tally) -> None:
        self._bar, self._tally = bar, tally

    def steps(self, label: str, items: Sequence[Item]) -> Iterator[Item]:
        for number, item in enumerate(items):
            stopping.raise_if_requested()
            self._tally.pass_on()
            self._bar.set_postfix_str(f"{label} {number / len(items):.0%}", sys.stderr.isatty())
            yield item
        self._bar.set_postfix_str("", refresh=False)


@dataclass(frozen=True)
class _BlockSimulator:
    """Draws the skies of some blocks of realisations, and measures their band powers."""

    simulator: Simulator
    estimators: Estimators
    streaming_estimators: set[str]  # the estimators that never need a whole map in memory
    streaming_width: int
    progress: Progress

    def rows(self, group: list[_Missing]) -> list[dict[str, Array]]:
        """Simulate each block of realisations in `group`, and return its band powers by estimator.

        Each array has the shape (realisation, spectra x bands). Raises Stopped if a signal such as
        Ctrl-C arrives.
        """
        indices = [block.first + place for block in group for place in range(block.size)]
        names = list(dict.fromkeys(name for block in group for name in block.names))
        streaming = [name for name in names if name in self.streaming_estimators]
        whole = [name for name in names if name not in streaming]
        streamed = self.simulator.batches(indices, self.streaming_width, self.progress)
        rows = measure_rows(self.estimators, streaming, streamed)
        rows |= measure_rows(self.estimators, whole, self.simulator.batches(indices))
        finite = np.all([np.isfinite(values).all(axis=1) for values in rows.values()], axis=0)
        if not finite.all():
            raise InputError(
                f"realisation {indices[np.argmin(finite)]} gives NaN or infinity, and was not "
                "stored",
                'Check the units of the inputs, or set run.precision = "double"',
                kind="not finite",
            )
        stops = itertools.accumulate(block.size for block in group)
        return [
            {name: rows[name][stop - block.size : stop] for name in block.names}
            for block, stop in zip(group, stops, strict=True)
        ]


def measure_rows(
    estimators: Estimators, names: Sequence[str], batches: Iterable[Batch]
) -> dict[str, Array]:
    """Apply the estimators `names` to the maps in `batches`, and return their band powers.

    Each array has the shape (realisation, spectra x bands). If `names` includes `INPUT_SPECTRA`,
    the full-sky spectra of the simulated signal are returned too. Raises Stopped if a signal such
    as Ctrl-C arrives.
    """
    measuring = {name: estimators[name] for name in names if name != INPUT_SPECTRA}
    parts: dict[str, list[Array]] = {name: [] for name in names}
    for batch in batches if names else ():
        powers = dict(zip(measuring, measure_all(list(measuring.values()), batch), strict=True))
        for name, rows in parts.items():
            values = powers.get(name, batch.input_spectra)
            assert values is not None
            rows.append(batch.rows(values))
        del batch  # so that the next one can have its memory
        stopping.raise_if_requested()
    return {name: np.concatenate(rows) for name, rows in parts.items()}
