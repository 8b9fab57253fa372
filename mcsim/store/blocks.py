"""The log files that store the band powers of the simulated realisations.

In each run, each MPI rank appends to its own log file. It writes one block of consecutive
realisations at a time, as one checksummed record for each estimator. A reader accepts a block only
if all of its records are present and undamaged.
"""

import io
import itertools
import math
import os
import re
import struct
import time
import zlib
from collections.abc import Container, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.version import FORMAT_VERSION
from mcsim.io import disk

_MAGIC = b"mcsimblk"
# magic, format version, companions, series, first, count, row length, end time, seconds, rows' CRC
_HEADER = struct.Struct("<8sHH8sQIQddI")
_HEADER_BYTES = _HEADER.size + 4  # with its own CRC
_SYNC_INTERVAL_S = 2.0  # if a node crashes, at most this many seconds of work are lost
_FOLDERS = 64


class _Record(NamedTuple):
    """A header in a log file. It describes one estimator's band powers for a block of skies."""

    log: int  # the position of the log file in a list of them
    offset: int  # the byte at which the rows begin
    companions: int  # how many other records were written together with this record
    series: int
    first: int
    rows: int
    row_length: int
    finished: float
    seconds: float
    crc: int


# A large campaign has 1e5 headers or more, so they are kept in an array of this type.
_TYPES = "u4", "i8", "u2", "u8", "i8", "i8", "i8", "f8", "f8", "u4"
RECORD = np.dtype(list(zip(_Record._fields, _TYPES, strict=True)))
LOCATING = "log", "offset", "rows", "row_length", "crc"  # the fields that `read_rows` needs


@dataclass(frozen=True)
class Damage:
    """A place in a log file where stored band powers are truncated or fail their checksum."""

    log: str
    offset: int
    first: int | None  # the block's first realisation, or None if the header is damaged too

    def describe(self, block_size: int) -> str:
        what = "a block"
        if self.first is not None:
            what = f"block {self.first // block_size} (realisations from {self.first})"
        return f"{what} is truncated or damaged in {self.log} at byte {self.offset}"


class Shard(NamedTuple):
    """The blocks whose number is `number` modulo `shards`, which one independent job simulates."""

    number: int
    shards: int

    def has(self, block: Array | int) -> Array:
        return np.equal((block - self.number) % self.shards, 0)

    def may_be_in(self, log: str) -> bool:
        """Return False if a log file's name shows that it holds none of this shard's blocks."""
        if writer := re.search(r"-shard(\d+)of(\d+)\.log$", log):
            # Two shards have blocks in common if their numbers agree modulo the common divisor.
            return (int(writer[1]) - self.number) % math.gcd(int(writer[2]), self.shards) == 0
        return True


WHOLE = Shard(0, 1)


class Log:
    """The file to which one MPI rank appends its band powers. No other process writes to it."""

    def __init__(self, out: Path, rank: int, shard: Shard = WHOLE) -> None:
        of_shard = f"-shard{shard.number}of{shard.shards}" if shard.shards > 1 else ""
        name = f"{time.strftime('%Y%m%d-%H%M%S')}-{rank}-{os.urandom(4).hex()}{of_shard}.log"
        self._path = out / "blocks" / f"{rank % _FOLDERS:02d}" / name
        self._file: io.FileIO | None = None
        self._synced = time.monotonic()

    def append(self, first: int, rows: Mapping[str, Array], seconds: float) -> None:
        """Store the band powers of one block of realisations, and the seconds that it took.

        The block starts at realisation `first`. The keys of `rows` are the ids under which the
        estimators are stored.
        """
        pieces: list[bytes | memoryview] = []
        now, share = time.time(), seconds / len(rows)
        for series, values in rows.items():
            values = np.ascontiguousarray(values, "<f8")
            fields = (
                bytes.fromhex(series),
                first,
                *values.shape,
                now,
                share,
                zlib.crc32(values.data),
            )
            header = _HEADER.pack(_MAGIC, FORMAT_VERSION, len(rows) - 1, *fields)
            pieces += [header + zlib.crc32(header).to_bytes(4, "little"), values.data]
        with disk.naming(self._path):
            if self._file is None:
                disk.make_folder(self._path.parent)
                self._file = io.FileIO(self._path, "x")
            end = self._file.tell()
            try:
                for piece in pieces:
                    disk.write_fully(self._file, piece)
            except OSError:
                self._file.truncate(end)
                raise
            if time.monotonic() - self._synced > _SYNC_INTERVAL_S:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()

    def close(self) -> None:
        if self._file:
            with disk.naming(self._path), self._file:
                os.fsync(self._file.fileno())


def list_logs(out: Path) -> list[str]:
    return sorted(map(str, out.glob("blocks/*/*.log"))) if disk.is_there(out / "blocks") else []


def scan(logs: Iterable[tuple[int, str]], ids: Container[int]) -> tuple[Array, list[Damage]]:
    """Return the headers of the whole blocks in some log files, and the damaged places.

    `logs` gives the number and the path of each file. The headers are an array of type `RECORD`,
    and are only those of the series in `ids`. The band powers are not read, so their checksums are
    not tested.
    """
    whole: list[_Record] = []
    damaged: list[Damage] = []
    for number, log in logs:
        with disk.open_shared(Path(log)) as file:
            end = os.fstat(file.fileno()).st_size
            for _, group in itertools.groupby(_headers(number, log, file, end), _written_together):
                entries = list(group)
                records = [entry for entry in entries if isinstance(entry, _Record)]
                wanted = [record for record in records if record.series in ids]
                if not records:
                    damaged += [entry for entry in entries if isinstance(entry, Damage)]
                elif len(records) > records[0].companions and _end_of(records[-1]) <= end:
                    whole += wanted
                elif wanted:
                    damaged.append(Damage(log, records[0].offset - _HEADER_BYTES, records[0].first))
    return np.array(whole, RECORD), damaged


def read_rows(logs: Sequence[str], records: Array) -> Iterator[Array | None]:
    """Yield the band powers (realisation, value) of each header, or None if they are damaged."""
    for log, offset, count, length, crc in records[list(LOCATING)].tolist():
        data = disk.read_part(logs[log], offset, 8 * count * length)
        yield np.frombuffer(data, "<f8").reshape(count, -1) if zlib.crc32(data) == crc else None


def without(records: Array, failed: Array, logs: Sequence[str]) -> tuple[Array, list[Damage]]:
    """Drop the `failed` headers from `records`, with those that were written together with them.

    The second result describes each block that is dropped.
    """
    together = ["log", "first", "finished"]
    damaged = {
        record[together].item(): Damage(
            logs[record["log"]], int(record["offset"]) - _HEADER_BYTES, int(record["first"])
        )
        for record in failed
    }
    suspects = np.flatnonzero(np.isin(records["finished"], failed["finished"]))
    dropped = [place for place in suspects if records[place][together].item() in damaged]
    return np.delete(records, dropped), list(damaged.values())


def _end_of(record: _Record) -> int:
    return record.offset + 8 * record.rows * record.row_length


def _written_together(entry: _Record | Damage) -> object:
    return (entry.first, entry.finished) if isinstance(entry, _Record) else entry


def _headers(
    number: int, log: str, file: io.BufferedReader, end: int
) -> Iterator[_Record | Damage]:
    offset = 0
    while offset < end:
        header = os.pread(file.fileno(), _HEADER_BYTES, offset)
        body, crc = header[: _HEADER.size], int.from_bytes(header[_HEADER.size :], "little")
        if len(header) < _HEADER_BYTES or zlib.crc32(body) != crc:
            yield Damage(log, offset, None)
            offset = _next_header(file, offset + 1, end)
            continue
        _, _, companions, series, *fields = _HEADER.unpack(body)
        record = _Record(
            number, offset + _HEADER_BYTES, companions, int.from_bytes(series), *fields
        )
        yield record
        offset = _end_of(record)


def _next_header(file: io.BufferedReader, start: int, end: int) -> int:
    while start < end:
        window = os.pread(file.fileno(), 1 << 20, start)
        if _MAGIC in window:
            return start + window.index(_MAGIC)
        start += max(len(window) - len(_MAGIC), 1)
    return end
