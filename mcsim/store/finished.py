"""Which blocks of realisations an output folder holds, for each estimator."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.notices import Notice
from mcsim.store import blocks
from mcsim.store.blocks import RECORD, WHOLE, Damage, Shard
from mcsim.store.manifest import NAME, Manifest, StoredEstimator, series_ids

if TYPE_CHECKING:  # `mcsim status` would be slow to import it
    from mcsim.parallel.session import Session

_MOST_NAMED = 10
# Where one estimator's band powers of one block are. `start` is their first column in the record.
_COPIED = "first", *blocks.LOCATING
_PLACE = np.dtype([*((field, RECORD[field]) for field in _COPIED), ("start", "i8")])


@dataclass(frozen=True)
class Finished:
    """An index of the band powers that are stored in a campaign's folder, by estimator.

    Consecutive realisations are stored together in blocks. `places[name]` has one entry for each
    stored block of the estimator `name`, in the order of the realisations. If a block was stored
    twice, the copy with more realisations is used.
    """

    logs: Sequence[str]
    places: Mapping[str, Array]

    @classmethod
    def of(
        cls, estimators: Mapping[str, StoredEstimator], logs: Sequence[str], records: Array
    ) -> "Finished":
        """Make the index from the headers `records` of the files `logs`."""
        # An extended run fills the last block again, and that longer record must come first.
        records = records[np.lexsort([-records["rows"], records["first"]])]
        by_name = {}
        for name, stored in estimators.items():
            starts = np.full(len(records), -1)
            for series in stored.series:
                starts[records["series"] == np.uint64(series.number)] = series.start
            own = np.flatnonzero(starts >= 0)
            own = own[np.diff(records["first"][own], prepend=-1) > 0]
            columns = [*(records[field][own] for field in _COPIED), starts[own]]
            by_name[name] = np.asarray(np.rec.fromarrays(columns, _PLACE)).view(_PLACE)
        return cls(logs, by_name)

    @classmethod
    def unverified(cls, out: Path, estimators: Mapping[str, StoredEstimator]) -> "Finished":
        """Make the index of the folder `out` from the headers alone, on this MPI rank."""
        logs = blocks.list_logs(out)
        return cls.of(estimators, logs, blocks.scan(enumerate(logs), series_ids(estimators))[0])

    def counts(self, names: Iterable[str], firsts: Array) -> Array:
        """Return how many realisations of each block are stored for every estimator in `names`.

        The blocks start at the realisations `firsts`, which must rise.
        """
        least = np.full(len(firsts), np.iinfo(int).max)
        for places in (self.places[name] for name in names):
            counts, is_wanted = np.zeros_like(least), np.isin(places["first"], firsts)
            counts[np.searchsorted(firsts, places["first"][is_wanted])] = places["rows"][is_wanted]
            least = np.minimum(least, counts)
        return least

    def rows(self, name: str, firsts: Array, length: int) -> Iterator[Array]:
        """Yield the band powers of estimator `name` in the stored blocks that start at `firsts`.

        Each array has the shape (realisation, length).
        """
        places = self.places[name][np.searchsorted(self._firsts[name], firsts)]
        details = places[["log", "first", "start"]].tolist()
        for (log, first, start), rows in zip(
            details, blocks.read_rows(self.logs, places), strict=True
        ):
            if rows is None:
                raise InputError(
                    f"the band powers of the realisations from {first} are only in "
                    f"{self.logs[log]}, and that file is gone or damaged",
                    "Put the campaign's folder blocks/ beside results.h5, or use `mcsim run` to "
                    "simulate those realisations again",
                    kind="lost blocks",
                )
            if start + length > rows.shape[1]:
                raise InputError(
                    f"{self.logs[log]} holds fewer band powers for each realisation than {NAME} "
                    "describes",
                    f"Restore {NAME}, or run into a new folder",
                    kind="damaged file",
                )
            yield rows[:, start : start + length]

    @cached_property
    def _firsts(self) -> dict[str, Array]:
        """The first realisations as arrays of their own, which numpy can search without a copy."""
        return {name: places["first"].copy() for name, places in self.places.items()}


def finished_blocks(
    out: Path, manifest: Manifest, session: "Session", shard: Shard = WHOLE
) -> Finished:
    """Verify the stored band powers of a shard, and return its undamaged blocks of realisations.

    All MPI ranks share the work, and only rank 0 gets the result.
    """
    team, estimators = session.team, manifest.wanted
    logs = team.on_root(lambda: list(filter(shard.may_be_in, blocks.list_logs(out))))
    mine, damaged = blocks.scan([*enumerate(logs)][team.rank :: team.size], series_ids(estimators))
    of_shard = shard.has(mine["first"] // manifest.block_size)
    records, damaged = _joined(team.gather([mine[of_shard]])), team.gather(damaged)
    # The headers are dealt out anew, because a few long logs may hold all the blocks.
    mine = team.scatter(lambda: np.array_split(records, team.size))
    is_damaged = np.array([rows is None for rows in blocks.read_rows(logs, mine)], bool)
    records, spoilt = blocks.without(records, _joined(team.gather([mine[is_damaged]])), logs)
    finished = Finished.of(estimators, logs, records)
    if damaged or spoilt:
        session.announce([], _notices([*damaged, *spoilt], finished, manifest, shard))
    return finished


def _joined(parts: list[Array]) -> Array:
    return np.concatenate([np.empty(0, RECORD), *parts], dtype=RECORD)


def _notices(
    damaged: list[Damage], finished: Finished, manifest: Manifest, shard: Shard
) -> list[Notice]:
    """Return a warning about each damaged block of which no sound copy is stored."""
    firsts, sizes = manifest.blocks()
    is_missing = finished.counts(finished.places, firsts) < sizes
    missing = set(firsts[is_missing & shard.has(np.arange(len(firsts)))].tolist())
    lost = [one for one in damaged if missing and (one.first is None or one.first in missing)]
    causes = [damage.describe(manifest.block_size) for damage in lost[:_MOST_NAMED]]
    if len(lost) > _MOST_NAMED:
        causes.append(f"{len(lost) - _MOST_NAMED} more blocks are truncated or damaged")
    cure = "The next `mcsim run` simulates those realisations again"
    return [Notice(cause, cure, kind="damaged file") for cause in causes]


def one_block_of_each(out: Path, manifest: Manifest, names: Iterable[str]) -> Finished:
    """Find one undamaged block for each of the estimators `names` that has any.

    No more log files are read than are needed for that.
    """
    sought = {name: manifest.stored[name] for name in names if name in manifest.stored}
    logs, found = blocks.list_logs(out) if sought else [], {}
    for log in enumerate(logs):
        if not sought:
            break
        in_log = Finished.of(sought, logs, blocks.scan([log], series_ids(sought))[0])
        for name, places in in_log.places.items():
            for number, rows in enumerate(blocks.read_rows(logs, places)):
                if rows is not None:
                    found[name] = places[number : number + 1]
                    del sought[name]
                    break
    return Finished(logs, found)


def stored_rows(out: Path, manifest: Manifest) -> dict[str, int]:
    """Return how many realisations the folder `out` stores for each estimator.

    Estimators that have since been removed from the campaign are included.
    """
    by_name = Finished.unverified(out, manifest.stored).places
    return {name: int(places["rows"].sum()) for name, places in by_name.items()}


def extent(out: Path, manifest: Manifest) -> int:
    """Return one more than the highest realisation number that is stored in `out`.

    Stored realisations count even if the campaign now asks for fewer.
    """
    by_name = Finished.unverified(out, manifest.stored).places
    return int(max((one["first"] + one["rows"]).max(initial=0) for one in by_name.values()))
