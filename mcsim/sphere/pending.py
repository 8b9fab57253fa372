"""Results that wait for a pass over the rings, so that one pass can serve many of them."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from mcsim import backends
from mcsim.backends.interface import Sink
from mcsim.base.arrays import Array
from mcsim.base.progress import Progress


class Pending(NamedTuple):
    """The array finish(*results), where the results are those of the `sinks`."""

    sinks: Sequence[Sink]
    finish: Callable[..., Array]

    def then(self, change: Callable[..., Array], *more: Sink) -> "Pending":
        """Return the pending value of change(this array, *results of the sinks in `more`)."""
        count = len(self.sinks)

        def finish(*results: Array) -> Array:
            return change(self.finish(*results[:count]), *results[count:])

        return Pending([*self.sinks, *more], finish)

    def value(self) -> Array:
        """Return the array, from a pass of its own."""
        return next(completed([self]))


def completed(waiting: Sequence[Pending], progress: Progress | None = None) -> Iterator[Array]:
    """Yield the value of each pending array in turn. They must all have one grid and precision."""
    sinks = [sink for pending in waiting for sink in pending.sinks]
    results = iter(backends.current().results(sinks, progress or Progress()) if sinks else ())
    for pending in waiting:
        yield pending.finish(*itertools.islice(results, len(pending.sinks)))
