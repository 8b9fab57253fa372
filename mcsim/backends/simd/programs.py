"""Programs: batches of maps that are described by the steps that make them, and not yet made.

Most steps act within a ring of pixels. So a program can be run on one zone of rings at a time,
and on only those rings and fields that something reads. `mcsim.backends.simd.passes` runs it. The
exception is a filter of a CAR image, which ties the rings together.

A program has three fields, in two parts: one field of spin 0, such as T, and a pair of fields with
a higher spin, such as Q and U. Each part has its own chain of steps.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mcsim.backends.ducc import by_spin
from mcsim.backends.interface import Entries, Key, RandomModes
from mcsim.backends.simd import normals, products, ring_cut
from mcsim.backends.simd.lanes import LANES, constant
from mcsim.backends.simd.zones import Zone
from mcsim.base.arrays import Array
from mcsim.grids.grid import Grid

PARTS = slice(0, 1), slice(1, 3)  # the fields of each part
_PART_OF_FIELD = 0, 1, 1


@dataclass(frozen=True, eq=False)
class Synthesis:
    """A source, which adds the synthesis of some modes, times a weight, to the maps of `base`."""

    fields: int
    base: "Step | None"  # None stands for maps of zeros
    modes: Array | RandomModes
    spin: int
    weight: Array | None
    inputs = ()
    ties_rings = False


@dataclass(frozen=True, eq=False)
class Change:
    """A step that changes the maps of `base`, as change(maps, zone, *maps of the inputs)."""

    fields: int
    base: "Step | None"
    change: Callable[..., None]
    inputs: tuple["Step", ...] = ()
    ties_rings: bool = False  # if so, its zone must be the whole grid


Step = Synthesis | Change


@dataclass(frozen=True)
class Program:
    """A batch of maps, given by the last step of each part. A part with no step is zero.

    Each method returns a new program with more steps, and does the same as the back end's operation
    of that name.
    """

    grid: Grid
    dtype: np.dtype
    parts: tuple[Step | None, ...] = (None, None)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(_PART_OF_FIELD), self.grid.pixels, LANES

    def add_synthesis(
        self, modes: Array | RandomModes, spins: Sequence[int], weight: Array | None
    ) -> "Program":
        program, weights = self, by_spin(weight, spins)
        for part, (rows, spin) in enumerate(zip(PARTS, spins, strict=True)):
            own = modes.of_fields(rows) if isinstance(modes, RandomModes) else modes[rows]
            if not (own.is_zero if isinstance(own, RandomModes) else products.is_zero(own.ravel())):
                program = program._then(part, Synthesis, own, spin, weights[part])
        return program

    def add_normals(self, sigma: Array, key: Key, indices: range) -> "Program":
        def add(rows: slice, maps: Array, zone: Zone) -> None:
            for field, values in enumerate(maps, rows.start):
                for run in zone.runs:
                    first = field * self.grid.pixels + run.start
                    normals.draw(values[zone.within(run)], key, indices, sigma[field, run], first)

        return self._each(add)

    def cut_rings(self, orders: int, weight: Array) -> "Program":
        def cut(rows: slice, maps: Array, zone: Zone) -> None:
            ring_cut.cut_rings(maps, zone.rings, orders, zone.of(weight))

        return self._each(cut, [part for part, step in enumerate(self.parts) if step])

    def add_templates(self, rows: slice, templates: Array, amplitudes: Array) -> "Program":
        def add(rows: slice, maps: Array, zone: Zone) -> None:
            for field, values in enumerate(maps):
                values += zone.of(templates[:, field]).T @ amplitudes

        return self._each(add, [PARTS.index(rows)] if amplitudes.any() else [])

    def add(self, other: "Program") -> "Program":
        def add(maps: Array, zone: Zone, values: Array) -> None:
            maps += values

        program = self
        for part, step in enumerate(other.parts):
            program = program._then(part, Change, add, (step,)) if step else program
        return program

    def pointwise(self, entries: Entries, other: "Program") -> "Program":
        """Add the product of each pixel's matrix `entries` and the maps of `other`."""

        def add(own: Entries, maps: Array, zone: Zone, values: Array) -> None:
            for (row, column), factors in own.items():
                products.add_scaled(maps[row], constant(zone.of(factors)), values[column])

        blocks: dict[tuple[int, int], dict[tuple[int, int], Array]] = {}
        for (row, column), factors in entries.items():
            target, source = _PART_OF_FIELD[row], _PART_OF_FIELD[column]
            place = row - PARTS[target].start, column - PARTS[source].start
            blocks.setdefault((target, source), {})[place] = factors
        program = self
        for (target, source), block in blocks.items():
            if step := other.parts[source]:
                program = program._then(target, Change, partial(add, block), (step,))
        return program

    def change_whole(self, change: Callable[[Array], object]) -> "Program":
        """Add a linear step that changes the whole maps of one spin, in place."""
        program = self
        for part, step in enumerate(self.parts):
            if step:
                program = program._then(part, Change, lambda maps, _: change(maps), (), True)
        return program

    def _each(self, change: Callable[..., None], parts: Sequence[int] = (0, 1)) -> "Program":
        """Add the step change(the part's fields, maps, zone) to each of the `parts`."""
        program = self
        for part in parts:
            program = program._then(part, Change, partial(change, PARTS[part]))
        return program

    def _then(self, part: int, kind: Callable[..., Step], *details: object) -> "Program":
        """Return this program with one more step at the end of a part."""
        parts, rows = list(self.parts), PARTS[part]
        parts[part] = kind(rows.stop - rows.start, parts[part], *details)
        return replace(self, parts=tuple(parts))
