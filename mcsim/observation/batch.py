"""The class `Batch`: several realisations whose maps are processed together, channel by channel."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mcsim import backends
from mcsim.backends.interface import is_program
from mcsim.base.arrays import Array
from mcsim.base.progress import Progress
from mcsim.sphere.pending import Pending, completed

Summary = Callable[[Iterable[Array]], Any]  # takes the filtered modes of each split in turn


class _Request(NamedTuple):
    """A filter that is to be applied to a channel's splits, and what to keep of the results."""

    start: Callable[[Array], Pending]
    summaries: dict[str, Summary]  # by their keys in `Batch.filtered`


@dataclass
class Batch:
    """The maps of several realisations that are analysed together.

    Attributes
    ----------
    make
        Takes a channel's name, and returns the maps of each data split, with shape
        (Stokes, pixel, realisation). They may be programs (see `Backend`).
    width
        The length of the last axis of the maps, which may include padding.
    wanted
        The places on the last axis that hold wanted realisations, and not padding.
    input_spectra
        The full-sky spectra of the signal without the beam, with shape (spectrum, l, realisation).
    indices
        The numbers of the realisations, if mcsim added their noise. Otherwise it is None.
    progress
        Is told of the work within the batch.
    filtered
        Results that estimators share if they have the same linear map from pixels to modes. The
        key is the channel's name and a label for that linear map.
    """

    make: Callable[[str], Sequence[Array]]
    width: int
    wanted: Sequence[int]
    input_spectra: Array | None = None
    indices: range | None = None
    progress: Progress | None = None
    filtered: dict[tuple[str, str], Any] = field(default_factory=dict)
    _held: dict[str, Sequence[Array]] = field(default_factory=dict)
    _requests: dict[str, dict[str, _Request]] = field(default_factory=dict)

    def splits(self, channel: str) -> Sequence[Array]:
        """Return the maps of each split of a channel. Only the latest channel is kept in memory."""
        self._held[channel] = backends.current().whole(self._maps(channel))
        return self._held[channel]

    def forget_maps(self) -> None:
        """Free the maps in memory. They are made again if they are needed."""
        self._held.clear()

    def request(
        self, channel: str, name: str, start: Callable[[Array], Pending], key: str, summary: Summary
    ) -> None:
        """Ask `complete` to set filtered[channel, key] to the `summary` of the filtered splits.

        `start` begins to filter the maps of one split. Requests with the same `name` must have the
        same filter, which is then applied only once.
        """
        requests = self._requests.setdefault(channel, {})
        requests.setdefault(name, _Request(start, {})).summaries[key] = summary

    def complete(self, channel: str) -> None:
        """Meet all the requests for a channel, with as few passes over the rings as possible."""
        if not (requests := self._requests.pop(channel, {}).values()):
            return
        splits = self._maps(channel)
        waiting = (request.start(maps) for request in requests for maps in splits)
        if is_program(splits[0]):
            results = completed(list(waiting), self.progress)
        else:  # whole maps have no steps to share, and one at a time takes the least memory
            results = map(Pending.value, waiting)
        for _, summaries in requests:
            own: Iterable[Array] = itertools.islice(results, len(splits))
            own = list(own) if len(summaries) > 1 else own
            for key, summary in summaries.items():
                self.filtered[channel, key] = summary(own)

    def _maps(self, channel: str) -> Sequence[Array]:
        if channel not in self._held:
            self._held.clear()
            self._held[channel] = self.make(channel)
        return self._held[channel]

    def rows(self, values: Array) -> Array:
        """Reshape `values` from (..., realisation) to a table with one row for each realisation.

        The last axis of `values` may be padded to a fixed length. The padding is dropped.
        """
        return values.reshape(-1, self.width).T[self.wanted]
