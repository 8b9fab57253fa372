"""Set-up that is shared among the ranks, stored with the campaign and resumed after a stop."""

import hashlib
import shutil
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from mcsim.backends.simd import buffers
from mcsim.errors import Stopped
from mcsim.runtime import array_file, stopping
from mcsim.runtime.session import Session
from mcsim.workshop import Arrays, Item, Job, Workshop


class StoredWorkshop(Workshop):
    """Every rank must ask for the same things in the same order."""

    def __init__(self, folder: Path, sky_key: str, session: Session) -> None:
        super().__init__()
        self._folder, self._sky_key, self._session = folder, sky_key, session

    def _carry_out(self, job: Job) -> Arrays:
        digest = hashlib.sha256((self._sky_key + job.key).encode()).hexdigest()[:20]
        path = self._folder / f"{job.label.replace(' ', '-')}-{digest}.arrays"
        if not self._session.team.lead(lambda: self._is_stored(path)):
            self._make(path, job)
        return array_file.read(path)

    def steps(self, label: str, items: Sequence[Item]) -> Iterable[Item]:
        with self._bar(label, len(items)) as bar:
            for item in items:
                if stopping.requested():
                    raise Stopped
                yield item
                bar.update()

    def _bar(self, label: str, total: int) -> Any:
        title = f"{self.subject}: {label}" if self.subject else label
        return self._session.bar(title, total, delay=1, unit="step")

    def _is_stored(self, path: Path) -> bool:
        sound = array_file.is_sound(path)
        if not sound and path.exists():
            self._session.warn(f"{path} is damaged, and will be made again")
        return sound

    def _make(self, path: Path, job: Job) -> None:
        team, folder = self._session.team, path.with_suffix(".parts")
        pieces = [folder / str(task) for task in range(job.tasks)]

        def find_missing() -> list[int]:
            if pieces:
                folder.mkdir(exist_ok=True)
            return [task for task, piece in enumerate(pieces) if not array_file.is_sound(piece)]

        def finish() -> None:
            buffers.release()
            if not array_file.is_sound(path):
                array_file.write(path, job.combine(map(array_file.read, pieces)))
            shutil.rmtree(folder, ignore_errors=True)

        mine = team.lead(find_missing)[team.rank :: team.size]
        # Where files cannot be locked, another run may finish first and remove the folder.
        with suppress(Stopped, FileNotFoundError):
            for task in self.steps(job.label, mine):
                array_file.write(pieces[task], job.work(task))
        self._session.stop_if_asked()
        team.lead(finish)
