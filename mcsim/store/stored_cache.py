"""A disk cache for results that are computed before any sky, such as coupling matrices.

The MPI ranks share the work, and an interrupted computation resumes where it stopped.
"""

import itertools
import math
import shutil
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mcsim import backends
from mcsim.base.arrays import Arrays
from mcsim.base.cache import Output, SetupCache, Tasks
from mcsim.base.errors import InputError
from mcsim.base.notices import Notice
from mcsim.io import disk
from mcsim.parallel import stopping
from mcsim.parallel.session import Session
from mcsim.parallel.setup_bar import SetupBar
from mcsim.store import array_file, checksums, sweeps
from mcsim.store.shared_steps import SharedStep, Workers

_VISIBLE_WITHIN_S = 10  # a network file system may take a moment


def _path_of(folder: Path, label: str, key: str) -> Path:
    return folder / f"{label.replace(' ', '-')}-{key[:20]}.arrays"


class ReadOnlyCache(SetupCache):
    """A cache of precomputed results, such as coupling matrices, that never writes to disk.

    It serves a single process. It reads the results that a campaign's folder already holds, and
    computes any others in memory.
    """

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._folder = folder

    def _carry_out(self, label: str, key: str, tasks: Tasks[Arrays]) -> Arrays:
        path = _path_of(self._folder, label, key)
        return (
            array_file.read(path) if disk.is_sound(path) else super()._carry_out(label, key, tasks)
        )


class _NotYet(Exception):
    """Breaks off a call of `StoredCache.together`, at a result that is still to be computed."""


class StoredCache(SetupCache):
    """A cache of precomputed results, such as coupling matrices, in the campaign's folder.

    All MPI ranks compute each new result together. So every rank must ask for the same new results
    in the same order, inside `with cache.locked()`. After that, one rank alone may ask for a result
    again. The results are memory-mapped files, so a node holds only one copy.

    `builders` is the number of ranks on a node that have the memory for a whole step at once.
    """

    def __init__(self, folder: Path, session: Session, builders: int = 1) -> None:
        self._bar = SetupBar(session)
        super().__init__(self._bar, most_bytes=math.inf)
        self.folder, self._session = folder, session
        self._workers = Workers(session, self._bar, builders, self.release)
        self._made: set[Path] = set()  # by this run, so that they need no check
        self._postponed: dict[Path, SharedStep] | None = None  # not None inside `together`

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Lock the cache's folder, so that no other run computes the same results meanwhile."""
        waits = itertools.count()

        def waiting() -> None:
            if next(waits) == 0:
                self._session.say(f"waiting for the set-up of another run in {self.folder}")
            stopping.raise_if_requested()

        def claim() -> None:
            disk.make_folder(self.folder)
            held.enter_context(disk.lock(self.folder / "lock", waiting))
            disk.sweep(self.folder)
            self._bar.resumes = any(self.folder.glob("*.arrays"))

        with ExitStack() as held:
            self._session.team.on_root(claim)
            self._require_shared()
            with self._bar.shown():
                yield

    def together(self, calls: Iterable[Callable[[], Output]]) -> list[Output]:
        numbered, results = list(enumerate(calls)), dict[int, Output]()

        def attempt() -> None:
            for number, call in numbered:
                if number not in results:
                    with suppress(_NotYet):
                        results[number] = call()

        if self._postponed is not None:  # an outer call of this method makes the steps
            attempt()
            if len(results) < len(numbered):
                raise _NotYet
        elif self._session.team.size > 1 and len(numbered) > 1:
            while steps := self._postponed_by(attempt):
                try:
                    self._make(steps)
                except InputError:  # All ranks meet it again below, where its call names the key.
                    break
        return [results[number] if number in results else call() for number, call in numbered]

    def _postponed_by(self, attempt: Callable[[], None]) -> list[SharedStep]:
        """Return the new steps that `attempt` asks for, without computing them."""
        self._postponed = {}
        try:
            attempt()
            return list(self._postponed.values())
        finally:
            self._postponed = None

    def release(self) -> None:
        backends.current().release()
        for _, arrays in self._kept.values():
            array_file.page_out(arrays)

    def _require_shared(self) -> None:
        """Raise InputError unless every MPI rank can see a file that rank 0 has just made."""
        team = self._session.team
        if team.size == 1:
            return
        token = self.folder / team.on_root(lambda: disk.temporary_for(self.folder / "token").name)
        team.on_root(token.touch)
        deadline = time.monotonic() + _VISIBLE_WITHIN_S
        while not (seen := disk.is_there(token)) and time.monotonic() < deadline:
            time.sleep(0.1)
        hidden = team.any(not seen)
        team.on_root(token.unlink)
        if hidden:
            raise InputError(
                "some ranks do not see this folder",
                "Put the folder on a file system that all nodes share, and give its full path",
                kind="folder not shared",
                key=str(self.folder.parent),
            )

    def _carry_out(self, label: str, key: str, tasks: Tasks[Arrays]) -> Arrays:
        team = self._session.team
        # Rounding can make a step's inputs, and so its key, differ from host to host.
        path = _path_of(self.folder, label, team.broadcast(key))
        if path in self._made:
            return array_file.read(path)
        if checksums.is_sound(path, team):
            if team.rank == 0:  # the run that made the result may have been killed before this
                shutil.rmtree(path.with_suffix(".parts"), ignore_errors=True)
            return array_file.read(path)
        was_damaged, other = team.on_root(lambda: (self._discard(path), _borrowed(path)))
        if was_damaged:
            disk.refresh(path)  # this host may have opened the damaged file, to check a part of it
        if other:
            return array_file.read(other)
        shared = SharedStep(path, label, self._bar.subject, tasks)
        if self._postponed is not None:
            self._postponed.setdefault(path, shared)
            raise _NotYet
        self._make([shared])
        return array_file.read(path)

    def _discard(self, path: Path) -> bool:
        """Delete a damaged result with a warning, and return whether there was one."""
        if not path.exists() or disk.is_sound(path):
            return False
        self._session.warn(
            Notice(f"{path} is damaged, and will be made again", kind="damaged file")
        )
        path.unlink(missing_ok=True)
        return True

    def _make(self, steps: Sequence[SharedStep]) -> None:
        self._workers.carry_out(steps)
        self._made.update(shared.path for shared in steps)


def _borrowed(path: Path) -> Path | None:
    """Return the file in which another variant of a sweep has the result that belongs at `path`.

    A hard link to that file is made, so that this folder is complete and no more disk is used.
    """
    for other in filter(disk.is_sound, sweeps.in_other_variants(path)):
        with suppress(OSError):  # the result can be read without a link
            path.hardlink_to(other)
        return other
    return None
