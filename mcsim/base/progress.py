"""An interface through which long loops report progress, without knowing about the terminal."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")


class Progress:
    """Receives reports of progress. This base class shows nothing.

    A campaign uses a subclass that draws progress bars, and that ends a loop when a signal arrives.
    """

    subject = ""

    def expect(self, seconds: float) -> None:
        """Report roughly how many seconds of precomputation (the set-up) remain."""

    def steps(self, label: str, items: Sequence[Item]) -> Iterable[Item]:
        """Return the items of a long loop. A subclass shows the progress under `label`."""
        return items

    @contextmanager
    def working_on(self, subject: str) -> Iterator[None]:
        """Inside the `with` block, label progress reports with the name of what is being built."""
        before, self.subject = self.subject, subject
        try:
            yield
        finally:
            self.subject = before
