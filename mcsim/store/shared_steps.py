"""Divides the work on one or several steps of the set-up among the MPI ranks.

Each task stores its result in a file, called a piece, so an interrupted step resumes. The pieces of
a step are in levels: level 0 comes from `Tasks.work`, and each `TaskStage` makes one more level
from the level before. At last one rank combines the highest level into the step's result.

Rank 0 only lists the pieces. A piece is checked by the rank that reads it, which computes the piece
again if it is damaged.
"""

import contextvars
import errno
import itertools
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from mcsim.base.arrays import Arrays
from mcsim.base.cache import Tasks
from mcsim.base.errors import InputError, Stopped
from mcsim.base.progress import Progress
from mcsim.io import disk
from mcsim.parallel.session import Session
from mcsim.store import array_file


@dataclass(frozen=True, eq=False)
class SharedStep:
    """A step of the set-up whose result is to be stored at `path`."""

    path: Path
    label: str
    subject: str  # for the progress bar
    tasks: Tasks[Arrays]
    # The back end and the threads with which the step was asked for.
    context: contextvars.Context = field(default_factory=contextvars.copy_context)

    @cached_property
    def counts(self) -> list[int]:
        """The number of pieces on each level."""
        return self.tasks.counts if self.tasks.number else []

    def missing(self) -> list[list[int]]:
        """Return the pieces that are still needed on each level. The result is a last level."""
        levels, stored = [[0]], set[Path]()
        if self.counts:
            disk.make_folder(self._folder)
            with suppress(FileNotFoundError):
                stored = set(self._folder.iterdir())
        for level in reversed(range(len(self.counts))):
            read = {piece for index in levels[0] for piece in self._read_by(level + 1, index)}
            levels.insert(0, [i for i in sorted(read) if self._file(level, i) not in stored])
        return levels

    def make(self, level: int, index: int) -> None:
        """Compute and store one piece, or on the last level the result."""
        file = self._file(level, index)
        try:
            if not file.exists():
                self._require_folder()
                array_file.write(file, self.context.run(self._computed, level, index))
        except FileNotFoundError:
            # With no locks, another run may have finished the step, and deleted the pieces.
            if not disk.is_there(self.path):
                raise
        if file == self.path and self.counts:
            shutil.rmtree(self._folder, ignore_errors=True)

    def discard(self, level: int, indices: range) -> None:
        """Delete some pieces, once the next level is complete."""
        for index in indices:
            with suppress(OSError):
                self._file(level, index).unlink()

    @property
    def _folder(self) -> Path:
        return self.path.with_suffix(".parts")

    def _file(self, level: int, index: int) -> Path:
        if level == len(self.counts):
            return self.path
        # Another back end may split the step differently, and its pieces must not be mixed in.
        return self._folder / f"{level}-{index}-of-{self.counts[0]}"

    def _read_by(self, level: int, index: int) -> range:
        """Return the pieces of the level before, from which a piece or the result is made."""
        before = range(self.counts[level - 1] if level else 0)
        if level == len(self.counts):
            return before
        stage = self.tasks.stages[level - 1]
        first = index // stage.makes * stage.reads
        return before[first : first + stage.reads]

    def _computed(self, level: int, index: int) -> Arrays:
        if level == 0 and self.counts:
            return self.tasks.work(index)
        pieces = (self._piece(level - 1, piece) for piece in self._read_by(level, index))
        if level == len(self.counts):
            return self.tasks.combine(pieces)
        stage = self.tasks.stages[level - 1]
        return stage.work(index % stage.makes, list(pieces))

    def _piece(self, level: int, index: int) -> Arrays:
        file = self._file(level, index)
        with suppress(FileNotFoundError):
            if disk.is_sound(file):
                return array_file.read(file)
        self._require_folder()
        return self._computed(level, index)

    def _require_folder(self) -> None:
        if self.counts and not disk.is_there(self._folder):
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(self._folder))


class _Job(NamedTuple):
    """The making of one piece or one result."""

    step: SharedStep
    level: int
    piece: int

    @property
    def is_result(self) -> bool:
        return self.level == len(self.step.counts)

    @property
    def is_large(self) -> bool:
        return self.is_result or self.step.tasks.are_large


class Workers:
    """The MPI ranks that carry out the steps of the set-up.

    `builders` ranks of each node may do large jobs at once. `release` frees memory.
    """

    def __init__(
        self, session: Session, progress: Progress, builders: int, release: Callable[[], None]
    ) -> None:
        self._session, self._progress, self._release = session, progress, release
        # The first rank of every node has its turn before the second rank of any node. So a few
        # jobs go to different nodes, where each has all the memory and its bandwidth.
        team = session.team
        places = team.broadcast(team.gather([team.place_on_node]))
        self._turn = sorted(range(team.size), key=places.__getitem__).index(team.rank)
        self._builders = sum(place < builders for place in places)

    def carry_out(self, steps: Sequence[SharedStep]) -> None:
        """Compute and store independent steps side by side. All ranks must call this together."""
        team = self._session.team
        missing = team.on_root(lambda: [step.missing() for step in steps]) if steps else []
        # The levels that an earlier run has finished are left out.
        by_step = [
            [
                [_Job(step, level, i) for i in pieces]
                for level, pieces in enumerate(levels)
                if pieces
            ]
            for step, levels in zip(steps, missing, strict=True)
        ]
        for levels in itertools.zip_longest(*by_step, fillvalue=[]):
            self._do(list(itertools.chain(*levels)))
            for job in (jobs[0] for jobs in levels if jobs):
                if job.level and not job.is_result:
                    read = range(job.step.counts[job.level - 1])
                    job.step.discard(job.level - 1, read[team.rank :: team.size])

    def _do(self, jobs: list[_Job]) -> None:
        """Do independent jobs. If one fails, all the ranks raise its error."""
        team, failures = self._session.team, list[Exception]()
        try:
            for step, of_step in itertools.groupby(self._share_of(jobs), lambda job: job.step):
                with self._progress.working_on(step.subject):
                    for job in self._progress.steps(step.label, list(of_step)):
                        if job.is_large:
                            self._release()
                        step.make(job.level, job.piece)
                if step is not jobs[-1].step:  # its buffers would be of no use to the next step
                    self._release()
        except (InputError, Stopped, OSError) as error:
            failures.append(error)
        if team.any(bool(failures)):
            raise team.broadcast(team.gather(failures)[:1])[0]
        self._session.stop_if_asked()

    def _share_of(self, jobs: list[_Job]) -> Iterator[_Job]:
        """Yield this rank's jobs. The large jobs are dealt out first, and the others follow on."""
        turn, builders = self._turn, self._builders
        large = [job for job in jobs if job.is_large]
        small = [job for job in jobs if not job.is_large]
        if turn < builders:
            yield from large[turn::builders]
        size = self._session.team.size
        yield from small[(turn - min(len(large), builders)) % size :: size]
