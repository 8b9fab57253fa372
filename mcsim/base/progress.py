"""How long loops report their progress without knowing of terminals or signals."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")


class Progress:
    """Shows nothing. A campaign's progress draws bars, and ends a loop when a signal has come."""

    subject = ""

    def expect(self, seconds: float) -> None:
        """Say about how long the rest of the set-up will take."""

    def steps(self, label: str, items: Sequence[Item]) -> Iterable[Item]:
        """Go through the items of a long loop."""
        return items

    @contextmanager
    def working_on(self, subject: str) -> Iterator[None]:
        """Say whose set-up the loops within belong to."""
        before, self.subject = self.subject, subject
        try:
            yield
        finally:
            self.subject = before
