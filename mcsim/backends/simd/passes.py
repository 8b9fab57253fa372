"""A pass over the rings, which runs programs and gives their maps to sinks.

The pass goes from zone to zone. In each, it makes the maps that the sinks read, and each sink adds
the zone's share to its result. A step that several sinks need is run once. A step that none needs
is not run, and neither is any step on the rings where no sink has weight.

On a fine grid, the modes fill most of the memory. So the sinks are taken in groups, and each group
has one pass for polarisation and another for T. The maps of a step that ties rings together are
made whole before the first zone, and each zone then copies its part of them.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Container, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeGuard

import numpy as np

from mcsim.backends import sizes, threads
from mcsim.backends.ducc import by_spin, fields_by_spin
from mcsim.backends.interface import Analysis, RandomModes, Sink, lmax_of
from mcsim.backends.simd import buffers, normals, products, transforms, zones
from mcsim.backends.simd.lanes import LANES
from mcsim.backends.simd.programs import PARTS, Program, Step, Synthesis
from mcsim.backends.simd.seams import Seam
from mcsim.backends.simd.zones import Zone
from mcsim.base.arrays import Array
from mcsim.base.progress import Progress
from mcsim.grids.grid import Grid


class _Reader(NamedTuple):
    """What a sink does with the maps of one spin."""

    maps: Step | Array
    pairs: range  # the pairs of rings that it reads
    read: Callable[[Array, Zone, Zone], None]  # takes a zone's maps, the zone, and the part to read


def results(sinks: Sequence[Sink], progress: Progress) -> Iterator[Array]:
    """Yield the result of each sink. They must all have one grid and one precision."""
    is_fine = any(map(_is_fine, sinks))
    for group in _groups(sinks):
        made = _results_of_group(group, is_fine, progress)
        while made:  # so that each result is freed as soon as the caller has used it
            yield made.pop(0)


def whole_maps(programs: Sequence[Program]) -> list[Array]:
    """Run programs on all the rings, and return their maps."""
    steps = [step for program in programs for step in program.parts if step]
    zone = zones.whole(programs[0].grid)
    evaluation = _Evaluation(steps, zone, programs[0].dtype, {})
    batches = [buffers.empty(program.shape, program.dtype) for program in programs]
    for program, maps in zip(programs, batches, strict=True):
        for rows, step in zip(PARTS, program.parts, strict=True):
            if step:
                evaluation.take(step, maps[rows])
            else:
                maps[rows] = 0
    return batches


def _is_fine(sink: Sink) -> bool:
    """Return whether the maps or modes of a sink, or the modes that it has drawn, are large."""
    limits = [lmax_of(step.modes) for step in _with_earlier(_last_steps(sink)) if _is_drawn(step)]
    return sizes.is_fine(sink.grid.pixels, max([_lmax_of_result(sink), *limits]))


def _lmax_of_result(sink: Sink) -> int:
    return sink.lmax if isinstance(sink, Analysis) else -1


def _last_steps(sink: Sink) -> list[Step]:
    return list(filter(None, sink.maps.parts)) if isinstance(sink.maps, Program) else []


def _is_drawn(step: Step) -> TypeGuard[Synthesis]:
    return isinstance(step, Synthesis) and isinstance(step.modes, RandomModes)


def _groups(sinks: Sequence[Sink]) -> Iterator[list[Sink]]:
    """Divide the sinks, in their order, into groups whose modes and whole maps fit in memory."""
    grid = sinks[0].grid

    def bytes_of(group: list[Sink]) -> int:
        steps = [step for sink in group for step in _last_steps(sink)]
        whole = _held_whole(steps, grid)
        drawn = filter(_is_drawn, _with_earlier(steps, whole))
        count = sum(source.fields * source.modes.shape[1] for source in drawn)
        count += sum(step.fields * grid.pixels for step in whole)
        count += sum(sink.maps.shape[0] * (_lmax_of_result(sink) + 1) ** 2 for sink in group)
        return count * LANES * group[0].maps.dtype.itemsize

    group: list[Sink] = []
    for sink in sinks:
        if group and bytes_of([*group, sink]) > sizes.MOST_BYTES_IN_A_PASS:
            yield group
            group = []
        group.append(sink)
    yield group


def _results_of_group(sinks: Sequence[Sink], is_fine: bool, progress: Progress) -> list[Array]:
    grid, dtype = sinks[0].grid, sinks[0].maps.dtype
    made, of_programs = [], dict[bool, list[_Reader]]()
    for sink in sinks:
        result, readers = _result_and_readers(sink, is_fine)
        made.append(result)
        for reader in readers:
            if isinstance(reader.maps, np.ndarray):
                for zone in zones.dividing(grid):
                    reader.read(reader.maps, zones.whole(grid), zone.overlap(reader.pairs))
            else:
                is_polarised = any(step.fields > 1 for step in _with_earlier([reader.maps]))
                of_programs.setdefault(is_polarised or not is_fine, []).append(reader)
    # Polarisation goes first, because the results take no memory until they are written.
    for key in sorted(of_programs, reverse=True):
        _run(of_programs[key], grid, dtype, is_fine, progress)
    return made


def _result_and_readers(sink: Sink, is_fine: bool) -> tuple[Array, list[_Reader]]:
    """Return an array for a sink's result, and the readers that will fill it."""
    readers = []

    def reader(rows: slice, weight: Array | None, read: Callable[..., None]) -> list[_Reader]:
        maps = _part_of(sink.maps, rows)
        if maps is None or not (pairs := zones.support(sink.grid, weight)):
            return []
        return [_Reader(maps, pairs, partial(read, Seam(pairs)))]

    if not isinstance(sink, Analysis):
        sums = np.zeros((len(sink.templates), LANES))
        return sums, reader(sink.rows, sink.templates, partial(_multiply, sink.templates, sums))
    shape = sink.maps.shape[0], (sink.lmax + 1) ** 2, LANES
    modes = (buffers.fresh if is_fine else buffers.empty)(shape, sink.maps.dtype)
    weights = by_spin(sink.weight, sink.spins)
    for (spin, rows), weight in zip(fields_by_spin(sink.spins), weights, strict=True):
        read = partial(_analyse, spin, weight, modes[rows])
        own = reader(rows, weight, read) if spin not in sink.unread and sink.lmax >= spin else []
        readers += own
        if not (own or is_fine):
            modes[rows] = 0
    return modes, readers


def _part_of(maps: Program | Array, rows: slice) -> Step | Array | None:
    """Return the last step or the array of some fields of the maps, or None if they are zero."""
    if isinstance(maps, Program):
        return maps.parts[PARTS.index(rows)]
    values = np.ascontiguousarray(maps[rows])
    return None if products.is_zero(values.ravel()) else values


def _analyse(
    spin: int, weight: Array | None, modes: Array, seam: Seam, maps: Array, zone: Zone, part: Zone
) -> None:
    """Add the adjoint transform of a `part` of a zone to `modes`."""
    if part.pairs:
        transforms.adjoint(maps, zone, part.pairs, spin, weight, modes, seam)


def _multiply(templates: Array, sums: Array, _: Seam, maps: Array, zone: Zone, part: Zone) -> None:
    """Add the dot products of the templates and the maps, over a `part` of a zone, to `sums`."""
    for field, values in enumerate(maps):
        for run in part.runs:
            sums += products.times(templates[:, field, run], values[zone.within(run)])


def _run(
    readers: list[_Reader], grid: Grid, dtype: np.dtype, is_fine: bool, progress: Progress
) -> None:
    """Make the maps of each zone in which some reader has weight, and let the readers read them."""
    # Readers of the same maps go together, so that those maps are soon freed.
    by_step: dict[Step, list[_Reader]] = {}
    for reader in readers:
        by_step.setdefault(reader.maps, []).append(reader)  # type: ignore[arg-type]
    division, first = zones.dividing(grid), min(reader.pairs.start for reader in readers)
    needed = range(first, max(reader.pairs.stop for reader in readers))
    visited = [part for zone in division if (part := zone.overlap(needed)).pairs]
    if whole := _made_whole(_held_whole(by_step, grid), grid, dtype):
        buffers.release()  # of the sources' modes, which are not needed again
    elif any(step.ties_rings for step in _with_earlier(by_step)):
        visited = division
    drawn: dict[Synthesis, Array] | None = {} if is_fine else None
    seams = defaultdict[Synthesis, Seam](lambda: Seam(range(visited[-1].pairs.stop)))
    # On a fine grid all maps get equal buffers, so that each buffer can be used again.
    room = 2 * max(zone.pixels for zone in visited) if len(division) > 1 else 0
    for zone in progress.steps("transforming", visited) if len(division) > 1 else visited:
        active = {
            step: own
            for step, all_own in by_step.items()
            if (own := [reader for reader in all_own if zone.overlap(reader.pairs).pairs])
        }
        evaluation = _Evaluation(list(active), zone, dtype, whole, drawn, seams, room)
        for step, own in active.items():
            maps = evaluation.read(step)
            for reader in own:
                reader.read(maps, zone, zone.overlap(reader.pairs))
            del maps


def _with_earlier(steps: Iterable[Step], given: Container[Step] = ()) -> list[Step]:
    """Return some steps and all those that they need, each once. The steps `given` need none."""
    found = list(dict.fromkeys(steps))
    for step in found:
        found += [other for other in _needs(step, given) if other not in found]
    return found


def _needs(step: Step, given: Container[Step]) -> list[Step]:
    return [] if step in given else list(filter(None, (step.base, *step.inputs)))


def _held_whole(steps: Collection[Step], grid: Grid) -> list[Step]:
    """Return the last steps that tie rings together on the way to `steps`, if there are zones."""
    tying = {step for step in _with_earlier(steps) if step.ties_rings}
    has_zones = len(zones.dividing(grid)) > 1
    return [step for step in _with_earlier(steps, tying) if has_zones and step in tying]


def _made_whole(steps: list[Step], grid: Grid, dtype: np.dtype) -> dict[Step, Array]:
    evaluation = _Evaluation(steps, zones.whole(grid), dtype, {})
    return {step: evaluation.take(step, None) for step in steps}


class _Evaluation:
    """Makes the maps of some steps on one zone, and keeps each until its last use.

    `whole` holds the maps of the steps that have been run on the whole grid. `drawn` keeps the
    sources' random modes for later zones, unless it is None, and `seams` keeps what their
    syntheses share with the next zone. `room` is the least number of pixels times fields in a
    buffer.
    """

    def __init__(
        self,
        wanted: Sequence[Step],
        zone: Zone,
        dtype: np.dtype,
        whole: Mapping[Step, Array],
        drawn: dict[Synthesis, Array] | None = None,
        seams: Mapping[Synthesis, Seam] | None = None,
        room: int = 0,
    ) -> None:
        self._zone, self._dtype, self._seams, self._room = zone, dtype, seams, room
        self._whole, self._drawn, self._uses = whole, drawn, Counter(wanted)
        for step in _with_earlier(self._uses, whole):
            self._uses.update(_needs(step, whole))
        self._held: dict[Step, Array] = {}

    def read(self, step: Step) -> Array:
        """Return a step's maps, which must not be changed."""
        if step not in self._held:
            self._held[step] = self._made(step, None)
        self._uses[step] -= 1
        return self._held[step] if self._uses[step] else self._held.pop(step)

    def take(self, step: Step, target: Array | None) -> Array:
        """Return a step's maps in an array that may be changed: `target`, if that is given."""
        if self._uses[step] == 1 and step not in self._held:
            return self._made(step, target)
        maps = self.read(step)
        if target is None and not self._uses[step]:
            return maps
        target = self._empty(step) if target is None else target
        threads.elementwise(np.copyto, target, maps, axis=1)
        return target

    def _made(self, step: Step, target: Array | None) -> Array:
        if step.base and step not in self._whole:
            maps = self.take(step.base, target)
        else:
            maps = self._empty(step) if target is None else target
        if step in self._whole:
            runs = [self._whole[step][:, run] for run in self._zone.runs]
            return np.concatenate(runs, axis=1, out=maps)
        if isinstance(step, Synthesis):
            modes, add = self._modes(step), step.base is not None
            seam = None if self._seams is None else self._seams[step]
            transforms.synthesis(modes, self._zone, step.spin, step.weight, maps, add, seam)
            return maps
        if not step.base:
            maps.fill(0)
        step.change(maps, self._zone, *map(self.read, step.inputs))
        return maps

    def _modes(self, source: Synthesis) -> Array:
        modes = source.modes
        if not isinstance(modes, RandomModes):
            return np.ascontiguousarray(modes)
        if self._drawn is None:
            return normals.draw_modes(modes, buffers.empty(modes.shape, modes.dtype))
        if source not in self._drawn:
            self._drawn[source] = normals.draw_modes(modes, buffers.fresh(modes.shape, modes.dtype))
        return self._drawn[source]

    def _empty(self, step: Step) -> Array:
        count = step.fields * self._zone.pixels
        rows = buffers.empty((max(count, self._room), LANES), self._dtype)[:count]
        return rows.reshape(step.fields, -1, LANES)
