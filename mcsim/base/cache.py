"""The cache of the set-up, which is the costly work that is done once for all realisations.

A step of the set-up is a plain function with the decorator `step`. It returns a dataclass, an
array, or anything else that `mcsim.base.flattening` accepts, and its return annotation must name
that type.

A result is stored under a key, which is a hash of the step's label, version and arguments. A step
can read only its arguments, so the key covers all its inputs. The key does not cover the code. So
if you change what a function returns, increase the version of every step that calls that function.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, is_dataclass, replace
from functools import cached_property
from typing import Any, Generic, ParamSpec, TypeVar, cast, get_args, get_origin, get_type_hints

from mcsim.base.arrays import Arrays, read_only
from mcsim.base.fingerprint import fingerprint, remember
from mcsim.base.flattening import flatten, restore
from mcsim.base.progress import Progress

Inputs = ParamSpec("Inputs")
Output = TypeVar("Output")

# The version of the layout of cached results. If it is increased, every cached result is computed
# again, but campaigns can still resume.
_LAYOUT = 4
_MOST_COMBINED = 128  # a sum of more pieces than this is first added up in groups
_ADDED_TOGETHER = 32

ALGORITHM_VERSIONS: dict[str, int] = {}  # the version of every step, by its label
SAMPLE_VERSIONS: dict[str, int] = {}  # the versions of the steps that affect simulated band powers
_owners: dict[str, str] = {}  # the name of the function that has each label


@dataclass(frozen=True)
class TaskStage:
    """Further tasks of a cached calculation, which work on the pieces that earlier tasks made.

    The earlier pieces are taken in consecutive groups of `reads`. For each group, the stage has
    `makes` tasks. Task k of a group calls `work(k, pieces of the group)`, and returns a new piece.
    """

    reads: int
    work: Callable[[int, Sequence[Arrays]], Arrays]
    makes: int = 1

    def after(self, pieces: Iterator[Arrays]) -> Iterator[Arrays]:
        """Do all of this stage's tasks in order, and yield their pieces."""
        while group := list(itertools.islice(pieces, self.reads)):
            yield from (self.work(task, group) for task in range(self.makes))


def added(pieces: Sequence[Arrays]) -> Arrays:
    """Return the sums of the arrays that have the same name in all the pieces."""
    first, *others = pieces
    return {name: sum((piece[name] for piece in others), first[name]) for name in first}


@dataclass(frozen=True)
class Tasks(Generic[Output]):
    """A costly cached calculation, split into independent tasks that MPI ranks can share.

    The split decides the rounding errors, so it must never depend on the number of ranks.

    Attributes
    ----------
    number
        The number of tasks.
    work
        Does the task with the given index, and returns named arrays, which are called a piece.
    combine
        Makes the final result from the pieces, which it gets in order. One rank does this alone.
    stages
        Further tasks between `work` and `combine`. Only the last stage's pieces are combined.
    are_large
        Whether a task may need as much memory as a step that has no tasks. Otherwise it must need
        no more than a rank has for simulating.
    """

    number: int
    work: Callable[[int], Arrays]
    combine: Callable[[Iterator[Arrays]], Output]
    stages: Sequence[TaskStage] = ()
    are_large: bool = False

    @property
    def counts(self) -> list[int]:
        """The number of pieces that `work` makes, and then the number that each stage makes."""
        counts = [self.number]
        for stage in self.stages:
            counts.append(-(-counts[-1] // stage.reads) * stage.makes)
        return counts

    def in_a_tree(self, add: Callable[[Sequence[Arrays]], Arrays] = added) -> "Tasks[Output]":
        """Return these tasks with stages that add up the pieces, until few are left to combine.

        `add` turns some consecutive pieces into one piece of the same form.
        """
        if self.counts[-1] <= _MOST_COMBINED:
            return self
        adding = TaskStage(_ADDED_TOGETHER, lambda _, pieces: add(pieces))
        return replace(self, stages=[*self.stages, adding]).in_a_tree(add)

    def done_here(self, numbers: Iterable[int]) -> Output:
        """Do all the work in this process. `numbers` must count from 0 to `number` - 1."""
        pieces: Iterator[Arrays] = map(self.work, numbers)
        for stage in self.stages:
            pieces = stage.after(pieces)
        return self.combine(pieces)


@dataclass(frozen=True)
class Step(Generic[Inputs, Output]):
    """A cached one-time calculation: a function, with the label and version that identify it."""

    label: str
    version: int
    function: Callable[Inputs, Output]

    @cached_property
    def result_type(self) -> Any:
        """The type of the cached function's result, read from its return annotation."""
        returned = get_type_hints(self.function)["return"]
        return get_args(returned)[0] if get_origin(returned) is Tasks else returned


def step(
    label: str, *, version: int, shapes_samples: bool = True
) -> Callable[[Callable[Inputs, Output]], Step[Inputs, Output]]:
    """Return a decorator that marks a function as a costly step whose results are cached.

    Parameters
    ----------
    label
        A unique name, which appears in progress bars and in the names of stored files.
    version
        Increase this number whenever a change of code changes the function's result.
    shapes_samples
        Whether the result affects the simulated band powers. If so, a campaign that was started
        with an older `version` cannot be given more realisations.
    """

    def mark(function: Callable[Inputs, Output]) -> Step[Inputs, Output]:
        if "<locals>" in function.__qualname__:
            raise TypeError(
                f"the step {label!r} is a nested function, so it could read variables that are not "
                "in its key. Define it at the top level of a module."
            )
        name = f"{function.__module__}.{function.__qualname__}"
        if _owners.setdefault(label, name) != name:
            raise TypeError(f"{name} has the same label as {_owners[label]}: relabel it")
        ALGORITHM_VERSIONS[label] = version
        if shapes_samples:
            SAMPLE_VERSIONS[label] = version
        return Step(label, version, function)

    return mark


class SetupCache:
    """A cache in memory for costly results, such as coupling matrices, that all skies share.

    The results are read-only. When they exceed `most_bytes`, the least recently used results are
    dropped. A campaign uses a subclass that also divides the work among the MPI processes and
    stores the results on disk. A cached function must not call the cache itself.
    """

    def __init__(self, progress: Progress | None = None, most_bytes: float = 2e9) -> None:
        self.progress = progress or Progress()
        self._most_bytes = most_bytes
        self._kept: dict[str, tuple[Any, Arrays]] = {}  # key -> (result, its arrays), oldest first

    def __getstate__(self) -> dict[str, object]:
        """Leave the cached results out when the cache is pickled.

        No results are lost, because each estimator keeps its own reference to those that it needs.
        """
        return self.__dict__ | {"_kept": {}}

    def once(
        self, step: Step[Inputs, Output], *inputs: Inputs.args, **named: Inputs.kwargs
    ) -> Output:
        """Return a cached function's result for these inputs, computing it only if needed."""
        no_tasks = Tasks(0, lambda task: {}, lambda pieces: step.function(*inputs, **named))
        return self._result(step, (inputs, named), no_tasks)

    def gather(
        self, step: Step[Inputs, Tasks[Output]], *inputs: Inputs.args, **named: Inputs.kwargs
    ) -> Output:
        """Return the result of a calculation that is divided into independent `Tasks`.

        The result is computed only if it is not already in the cache.
        """
        return self._result(step, (inputs, named), step.function(*inputs, **named))

    def together(self, calls: Iterable[Callable[[], Output]]) -> list[Output]:
        """Make independent calls that ask this cache for steps, and return their results.

        In a campaign, different MPI ranks compute the steps of the calls at the same time. For that
        purpose a call is broken off at each new step, and is started again when the step is stored.
        So it must have no side effects, and should do little work outside its steps.
        """
        return [call() for call in calls]

    def release(self) -> None:
        """Free any memory that can be spared. Call this between two stages of the work."""

    def _result(self, step: Step[Inputs, Any], inputs: object, tasks: Tasks[Output]) -> Output:
        key = fingerprint((_LAYOUT, step.label, step.version, inputs))
        if key in self._kept:
            self._kept[key] = self._kept.pop(key)
            return self._kept[key][0]
        as_arrays: Tasks[Any] = replace(
            cast(Tasks[Any], tasks), combine=lambda pieces: flatten(tasks.combine(pieces))
        )
        arrays = self._carry_out(step.label, key, as_arrays)
        # When a result is the input of a later step, the result's key is hashed in place of its
        # numbers. That avoids hashing gigabytes, and keys do not depend on rounding errors.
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
        """Compute a result that is not in memory, by running its tasks and combining their outputs.

        The subclass that campaigns use overrides this, to use MPI ranks and files on disk.
        """
        return tasks.done_here(self.progress.steps(label, range(tasks.number)))

    def _bytes(self) -> int:
        return sum(array.nbytes for _, arrays in self._kept.values() for array in arrays.values())
