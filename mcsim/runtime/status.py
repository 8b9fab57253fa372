"""How far a campaign has come. It reads only the headers of blocks, and writes nothing."""

import time
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from mcsim.runtime import blocks
from mcsim.runtime.manifest import Manifest


@dataclass(frozen=True)
class Status:
    done: int
    realisations: int
    rate: float  # realisations a second, of the ranks that wrote last
    core_seconds: float
    running: bool

    @property
    def seconds_left(self) -> float | None:
        return (self.realisations - self.done) / self.rate if self.rate else None


def status(out: Path) -> Status:
    manifest = Manifest.read(out)
    wanted = manifest.realisations
    found = (
        r for log in blocks.list_logs(out) for r in blocks.scan(log, manifest.id, verify=False)
    )
    records = [record for record in found if isinstance(record, blocks.Record)]
    if not records:
        return Status(0, wanted, 0.0, 0.0, running=False)
    done = sum(max(0, min(r.count, wanted - r.first)) for r in blocks.fullest(records).values())

    latest = max(records, key=lambda record: record.finished)
    by_log = defaultdict(list)
    for record in records:
        by_log[record.log].append(record)
    lately = latest.finished - max(1.0, 2 * latest.seconds)
    active = [log for log in by_log.values() if log[-1].finished >= lately]
    rate = sum(sum(r.count for r in log) / sum(r.seconds for r in log) for log in active)
    running = done < wanted and time.time() - latest.finished < max(10.0, 3 * latest.seconds)
    return Status(done, wanted, rate, sum(record.seconds for record in records), running)
