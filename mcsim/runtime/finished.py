"""Which blocks a folder holds, for each estimator."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from mcsim.arrays import Array
from mcsim.runtime.blocks import Record
from mcsim.runtime.manifest import Manifest


@dataclass(frozen=True)
class Finished:
    """The fullest record of each block, by the estimator's name and the block's first realisation.

    With each record goes the place in its rows at which that estimator's numbers begin.
    """

    records: Mapping[str, Mapping[int, tuple[Record, int]]]

    @classmethod
    def of(cls, manifest: Manifest, records: Iterable[Record]) -> "Finished":
        found: dict[str, dict[int, tuple[Record, int]]] = {name: {} for name in manifest.wanted}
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
        return record.rows()[:count, start : start + length]
