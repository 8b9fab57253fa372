"""Which blocks a folder holds, for each estimator."""

from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.notices import Notice
from mcsim.store import blocks
from mcsim.store.blocks import BlockRecord
from mcsim.store.manifest import NAME, Manifest

if TYPE_CHECKING:  # `mcsim status` would be slow to import it
    from mcsim.parallel.session import Session

_MOST_NAMED = 10


@dataclass(frozen=True)
class Finished:
    """The fullest record of each block, by the estimator's name and the block's first realisation.

    With each record goes the place in its rows at which that estimator's numbers begin.
    """

    records: Mapping[str, Mapping[int, tuple[BlockRecord, int]]]

    @classmethod
    def of(cls, manifest: Manifest, records: Iterable[BlockRecord]) -> "Finished":
        found: dict[str, dict[int, tuple[BlockRecord, int]]] = {
            name: {} for name in manifest.wanted
        }
        owners: dict[str, list[tuple[str, int]]] = {}
        for name, stored in manifest.wanted.items():
            for series in stored.series:
                owners.setdefault(series.id, []).append((name, series.start))
        # An extended run fills the last block again, and that longer record must come last.
        for record in sorted(records, key=lambda record: record.count):
            for name, start in owners.get(record.series, ()):
                found[name][record.first] = record, start
        return cls(found)

    def count(self, names: Iterable[str], first: int) -> int:
        """How many realisations of a block all these estimators have."""
        blocks = (self.records[name] for name in names)
        return min(one[first][0].count if first in one else 0 for one in blocks)

    def lacking(self, first: int, count: int) -> list[str]:
        """The estimators that do not yet have so many realisations of a block."""
        return [name for name in self.records if self.count([name], first) < count]

    def rows(self, name: str, first: int, count: int, length: int) -> Array:
        """An estimator's first rows of a block, each of which has `length` numbers."""
        record, start = self.records[name][first]
        if start + length > record.row_length:
            raise InputError(
                f"the blocks in {record.log} do not have the rows that {NAME} says",
                "Restore that file, or run into a new folder",
                kind="damaged file",
            )
        return record.rows()[:count, start : start + length]


def finished_blocks(out: Path, manifest: Manifest, session: "Session") -> Finished:
    """The sound blocks, on the first rank. All ranks share the check."""
    team, ids = session.team, manifest.series_ids
    logs = team.on_root(lambda: blocks.list_logs(out))[team.rank :: team.size]
    mine = [entry for log in logs for entry in blocks.scan(log, ids, verify=True)]
    entries = [entry for part in team.gather(mine) for entry in part]
    finished = Finished.of(manifest, (e for e in entries if isinstance(e, BlockRecord)))
    damaged = [entry for entry in entries if isinstance(entry, blocks.Damage)]
    missing = {first for first, n in manifest.blocks() if damaged and finished.lacking(first, n)}
    damaged = [one for one in damaged if missing and (one.first is None or one.first in missing)]
    for damage in damaged[:_MOST_NAMED]:
        cause = damage.describe(manifest.block_size)
        session.warn(Notice(cause, "`mcsim run` redoes it", kind="damaged file"))
    if len(damaged) > _MOST_NAMED:
        cause = f"and so are {len(damaged) - _MOST_NAMED} more blocks"
        session.warn(Notice(cause, "`mcsim run` redoes them", kind="damaged file"))
    return finished


def stored_rows(out: Path, manifest: Manifest, name: str) -> int:
    """How many realisations of an estimator the blocks hold, even of one that is left out."""
    ids = {series.id for series in manifest.stored[name].series}
    blocks_held = sorted((record.first, record.count) for record in _records(out, ids))
    return sum(dict(blocks_held).values())


def extent(out: Path, manifest: Manifest) -> int:
    """Return the index after the last realisation in the blocks, even if -n has since been cut."""
    ids = {series.id for stored in manifest.stored.values() for series in stored.series}
    return max((record.first + record.count for record in _records(out, ids)), default=0)


def _records(out: Path, ids: Container[str]) -> Iterator[BlockRecord]:
    """The records of some series, of which only the headers are checked."""
    for log in blocks.list_logs(out):
        yield from (e for e in blocks.scan(log, ids, verify=False) if isinstance(e, BlockRecord))
