"""Report how many realisations of a campaign are finished, for `mcsim status`.

This reads only campaign.json and the headers in the log files, and writes nothing.
"""

import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from mcsim.base.names import INPUT_SPECTRA, RESULTS
from mcsim.config.sweep import in_words
from mcsim.store import blocks, sweeps
from mcsim.store.finished import Finished
from mcsim.store.manifest import NAME, Manifest, series_ids


@dataclass(frozen=True)
class Status:
    """The progress of a campaign: `done` of its `realisations` are stored for every estimator."""

    done: int
    realisations: int
    rate: float  # realisations per second, summed over the MPI ranks that wrote most recently
    core_seconds: float
    running: bool
    # For each estimator that has more than `done` realisations, how many it has.
    ahead: Mapping[str, int] = field(default_factory=dict)

    @property
    def seconds_left(self) -> float | None:
        return (self.realisations - self.done) / self.rate if self.rate else None


def status(out: Path) -> Status:
    """Return the progress of the campaign in the folder `out`."""
    manifest = Manifest.read(out)
    wanted = manifest.realisations
    logs, (firsts, sizes) = blocks.list_logs(out), manifest.blocks()
    records, _ = blocks.scan(enumerate(logs), series_ids(manifest.wanted))
    if not len(records):
        return Status(0, wanted, 0.0, 0.0, running=False)
    finished, names = Finished.of(manifest.wanted, logs, records), list(manifest.wanted)

    def held_by(estimators: list[str]) -> int:
        return int(np.minimum(sizes, finished.counts(estimators, firsts)).sum())

    done = held_by(names)
    by_estimator = {name: held_by([name]) for name in names if name != INPUT_SPECTRA}
    ahead = {name: count for name, count in by_estimator.items() if count > done}

    # The estimators of a block have a record each, with the same time, and share its seconds.
    latest = records["finished"].max()
    block_seconds = records["seconds"][records["finished"] == latest].sum()
    active = np.unique(records["log"][records["finished"] >= latest - max(1.0, 2 * block_seconds)])
    once = records[np.diff(records["finished"], prepend=0) != 0]
    skies = np.bincount(once["log"], once["rows"], len(logs))
    seconds = np.bincount(records["log"], records["seconds"], len(logs))
    rate = float(np.sum(skies[active] / seconds[active]))
    running = done < wanted and bool(time.time() - latest < max(10.0, 3 * block_seconds))
    return Status(done, wanted, rate, float(seconds.sum()), running, ahead)


def variants_in_words(out: Path) -> Iterator[str]:
    """Yield a line on the progress of each variant of the sweep in the folder `out`."""
    for number, values in enumerate(sweeps.read(out).variants()):
        folder = sweeps.folder_of(out, number)
        words = "predicted" if (folder / RESULTS).exists() else "not simulated yet"
        if (folder / NAME).exists():
            progress = status(folder)
            words = f"{progress.done} of {progress.realisations} realisations"
        yield f"variant {number} ({in_words(values)}): {words}"
