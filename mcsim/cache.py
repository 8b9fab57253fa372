"""The cache of costly set-up.

A piece of set-up is a plain function marked with `step`. Its key is a hash of its label, of the
version of its algorithm and of all its arguments. A step sees nothing but those arguments, so no
input can be missing from its key. Code is not hashed: after a change to what a filter or a
transform gives, raise the version of every step that calls on it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, NamedTuple, ParamSpec, TypeVar

from mcsim import backends
from mcsim.arrays import Array, read_only
from mcsim.fingerprint import fingerprint, remember
from mcsim.progress import Progress

Arrays = dict[str, Array]
Inputs = ParamSpec("Inputs")
Output = TypeVar("Output")

_LAYOUT = 2  # of the steps' arrays. Raising it has all set-up made again, and bars no campaign

ALGORITHM_VERSIONS: dict[str, int] = {}  # of every step, by its label
SAMPLE_VERSIONS: dict[str, int] = {}  # of those whose results shape the stored samples
_owners: dict[str, str] = {}  # the function that has each label


class Tasks(NamedTuple):
    """Work in independent pieces, which ranks may share: `combine` gets work(0), work(1), ..."""

    number: int
    work: Callable[[int], Arrays]
    combine: Callable[[Iterator[Arrays]], Arrays]


@dataclass(frozen=True)
class Step(Generic[Inputs, Output]):
    label: str
    version: int
    function: Callable[Inputs, Output]


def step(
    label: str, *, version: int, shapes_samples: bool = True
) -> Callable[[Callable[Inputs, Output]], Step[Inputs, Output]]:
    """Mark a function as set-up. Raise `version` whenever a change of code changes its result.

    A stored campaign takes no more samples once a step that `shapes_samples` has a new version.
    """

    def mark(function: Callable[Inputs, Output]) -> Step[Inputs, Output]:
        if "<locals>" in function.__qualname__:
            raise TypeError(f"the step {label!r} could read variables that are not in its key")
        name = f"{function.__module__}.{function.__qualname__}"
        if _owners.setdefault(label, name) != name:
            raise TypeError(f"{name} would be given the results of {_owners[label]}: relabel it")
        ALGORITHM_VERSIONS[label] = version
        if shapes_samples:
            SAMPLE_VERSIONS[label] = version
        return Step(label, version, function)

    return mark


class SetupCache:
    """Does each step once, and keeps the results in memory. They are read-only.

    Beyond `most_bytes`, the results that were used longest ago are let go. A campaign's cache
    also shares the work among the ranks, and stores it. A step must not itself call on the cache.
    """

    def __init__(self, progress: Progress | None = None, most_bytes: float = 2e9) -> None:
        self.progress = progress or Progress()
        self._most_bytes = most_bytes
        self._kept: dict[str, Arrays] = {}

    def __getstate__(self) -> dict[str, object]:
        """A pickle leaves the results behind, as an estimator holds those that it needs."""
        return self.__dict__ | {"_kept": {}}

    def once(
        self, step: Step[Inputs, Arrays], *inputs: Inputs.args, **named: Inputs.kwargs
    ) -> Arrays:
        """The result of a step that is done in one piece."""
        whole = Tasks(0, lambda task: {}, lambda pieces: step.function(*inputs, **named))
        return self._result(step, (inputs, named), whole)

    def gather(
        self, step: Step[Inputs, Tasks], *inputs: Inputs.args, **named: Inputs.kwargs
    ) -> Arrays:
        """The result of a step that returns its work as tasks."""
        return self._result(step, (inputs, named), step.function(*inputs, **named))

    def release(self) -> None:
        """Hand back what memory can be spared, between two stages of the work."""
        backends.current().release()

    def _result(self, step: Step[Inputs, Output], inputs: object, tasks: Tasks) -> Arrays:
        key = fingerprint((_LAYOUT, step.label, step.version, inputs))
        if key in self._kept:
            self._kept[key] = self._kept.pop(key)
            return self._kept[key]
        arrays = self._kept[key] = self._carry_out(step.label, key, tasks)
        for name, array in arrays.items():
            read_only(array)
            # What made an array stands for its numbers in later keys. That spares hashing
            # gigabytes, and gives the same keys on processors that round differently.
            remember(array, fingerprint((key, name)))
        while len(self._kept) > 1 and self._bytes() > self._most_bytes:
            del self._kept[next(iter(self._kept))]
        return arrays

    def _carry_out(self, label: str, key: str, tasks: Tasks) -> Arrays:
        return tasks.combine(map(tasks.work, self.progress.steps(label, range(tasks.number))))

    def _bytes(self) -> int:
        return sum(array.nbytes for arrays in self._kept.values() for array in arrays.values())
