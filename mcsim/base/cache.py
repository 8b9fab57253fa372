"""The cache of costly set-up.

A piece of set-up is a plain function marked with `step`. It returns a dataclass, or anything else
that `mcsim.base.flattening` takes, and its annotation must name that type. Its key is a hash of
its label, of its version and of all its arguments. A step sees nothing but those arguments, so no
input can be missing from its key. Code is not hashed: after a change to what a filter or a
transform gives, raise the version of every step that calls on it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, is_dataclass
from functools import cached_property
from typing import Any, Generic, ParamSpec, TypeVar, get_args, get_origin, get_type_hints

from mcsim.base.arrays import Arrays, read_only
from mcsim.base.fingerprint import fingerprint, remember
from mcsim.base.flattening import flatten, restore
from mcsim.base.progress import Progress

Inputs = ParamSpec("Inputs")
Output = TypeVar("Output")

_LAYOUT = 3  # of the steps' arrays. Raising it has all set-up made again, and bars no campaign

ALGORITHM_VERSIONS: dict[str, int] = {}  # of every step, by its label
SAMPLE_VERSIONS: dict[str, int] = {}  # of those whose results shape the stored samples
_owners: dict[str, str] = {}  # the function that has each label


@dataclass(frozen=True)
class Tasks(Generic[Output]):
    """Work in independent pieces, which ranks may share: `combine` gets work(0), work(1), ..."""

    number: int
    work: Callable[[int], Arrays]
    combine: Callable[[Iterator[Arrays]], Output]


@dataclass(frozen=True)
class Step(Generic[Inputs, Output]):
    label: str
    version: int
    function: Callable[Inputs, Output]

    @cached_property
    def result_type(self) -> Any:
        """The type that the function is annotated to return, or that its tasks are."""
        returned = get_type_hints(self.function)["return"]
        return get_args(returned)[0] if get_origin(returned) is Tasks else returned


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
        self._kept: dict[str, tuple[Any, Arrays]] = {}  # each result, and its arrays

    def __getstate__(self) -> dict[str, object]:
        """A pickle leaves the results behind, as an estimator holds those that it needs."""
        return self.__dict__ | {"_kept": {}}

    def once(
        self, step: Step[Inputs, Output], *inputs: Inputs.args, **named: Inputs.kwargs
    ) -> Output:
        """Return the result of a step that is done in one piece."""
        whole = Tasks(0, lambda task: {}, lambda pieces: step.function(*inputs, **named))
        return self._result(step, (inputs, named), whole)

    def gather(
        self, step: Step[Inputs, Tasks[Output]], *inputs: Inputs.args, **named: Inputs.kwargs
    ) -> Output:
        """Return the result of a step that gives its work as tasks."""
        return self._result(step, (inputs, named), step.function(*inputs, **named))

    def release(self) -> None:
        """Hand back what memory can be spared, between two stages of the work."""

    def _result(self, step: Step[Inputs, Any], inputs: object, tasks: Tasks[Output]) -> Output:
        key = fingerprint((_LAYOUT, step.label, step.version, inputs))
        if key in self._kept:
            self._kept[key] = self._kept.pop(key)
            return self._kept[key][0]
        as_arrays = Tasks(tasks.number, tasks.work, lambda pieces: flatten(tasks.combine(pieces)))
        arrays = self._carry_out(step.label, key, as_arrays)
        # What made a result stands for its numbers in later keys. That spares hashing gigabytes,
        # and gives the same keys on processors that round differently.
        for name, array in arrays.items():
            remember(read_only(array), fingerprint((key, name)))
        result = restore(step.result_type, arrays)
        if is_dataclass(result):
            remember(result, key)
        self._kept[key] = result, arrays
        while len(self._kept) > 1 and self._bytes() > self._most_bytes:
            del self._kept[next(iter(self._kept))]
        return result

    def _carry_out(self, label: str, key: str, tasks: Tasks[Arrays]) -> Arrays:
        return tasks.combine(map(tasks.work, self.progress.steps(label, range(tasks.number))))

    def _bytes(self) -> int:
        return sum(array.nbytes for _, arrays in self._kept.values() for array in arrays.values())
