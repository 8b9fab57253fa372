"""Estimates the wall time and the efficiency of a campaign on many MPI ranks and threads.

A run is a sequence of phases, and all ranks wait for the end of each. A part with the work W in n
equal tasks takes W ceil(n / N) / n on N ranks. Threads shorten each kind of operation by Amdahl's
law. The efficiency is the time on one core, over the number of cores times the wall time.
"""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from mcsim import backends
from mcsim.config.definition import Campaign
from mcsim.costs import effort, reducing
from mcsim.costs.effort import Part, Phases
from mcsim.costs.storage import storage
from mcsim.observation.cost import Work

START, SETUP, SIMULATION, REDUCTION = "start-up", "set-up", "simulation", "reduction"
LEAST_GAIN = 0.1  # more ranks help only if they can shorten the wall time by this fraction

_IMPORTS = Work(calls=2.5e6)
_BYTES_PER_S_OF_A_NODE = 1e9  # from a shared file system; this is assumed
# The share of each kind of operation that more threads do not shorten.
_UNTHREADED = Work(
    transforms=0.014,
    precise_transforms=0.014,
    single_transforms=0.1,
    windows=0.4,
    deviates=0.014,
    flops=0.1,
    passes=1,
    calls=1,
    image_filters=0.014,
    searches=0.2,
)


@dataclass(frozen=True)
class Job:
    """The MPI ranks of a run, each with a core for each of its threads."""

    ranks: int = 1
    threads: int = 1
    ranks_per_node: int = 1

    @property
    def cores(self) -> int:
        return self.ranks * self.threads

    @property
    def has_several_nodes(self) -> bool:
        return self.ranks > self.ranks_per_node

    def seconds_of_a_rank(self, seconds: Work) -> Work:
        """Return the time of each operation on this job's threads, given that on one thread."""
        pairs = zip(vars(seconds).values(), vars(_UNTHREADED).values(), strict=True)
        return Work(*(time * (alone + (1 - alone) / self.threads) for time, alone in pairs))


class Span(NamedTuple):
    """A stretch of a run, which is named after its longest part."""

    stage: str
    name: str
    wall: float  # its seconds in the job
    useful: float  # its seconds on one core


def spans_of(stage: str, phases: Phases, seconds: Work, job: Job) -> Iterator[Span]:
    """Yield the span of each phase. `seconds` holds the time of each operation on one thread."""
    threaded = job.seconds_of_a_rank(seconds)

    def alone(part: Part) -> float:
        return part.work.seconds(threaded) * math.ceil(part.tasks / job.ranks) / part.tasks

    for phase in filter(None, phases):
        longest, work = max(phase, key=alone), sum((part.work for part in phase), Work())
        wall = max(alone(longest), work.seconds(threaded) / job.ranks)
        yield Span(stage, longest.name, wall, work.seconds(seconds))


@dataclass(frozen=True)
class Timeline:
    """All the work of `mcsim run`, with the `seconds` that each operation takes on one core."""

    seconds: Work
    tables: Work  # what every rank prepares for itself
    shared_bytes: float  # the results of the set-up that every node reads
    setup: Phases
    realisation: Work
    skies: int  # in whole batches
    skies_of_a_task: int
    reduction: Phases

    @classmethod
    def of(
        cls, campaign: Campaign, sky_fraction: float, seconds: Work, maps: Work | None = None
    ) -> "Timeline":
        """Count a campaign's work. `maps` is that of its masks and noise, if it has been timed."""
        counts, stored = effort.effort(campaign, sky_fraction), storage(campaign, sky_fraction)
        size, count = campaign.settings.size(), campaign.settings.run.realisations
        written = stored.in_use + stored.covariances + 2 * stored.predicted
        width = campaign.streaming_width or backends.current().batch_width(size.grid, size.lmax)
        return cls(
            seconds,
            tables=Work(calls=1e6, passes=200 * max(size.pixels, size.modes)),
            shared_bytes=stored.in_use,
            setup=[
                *effort.phases_of_maps(campaign.settings, maps),
                *counts.phases,
                [Part("storing the set-up", Work(passes=3 * written))],
            ],
            realisation=counts.realisation,
            skies=width * math.ceil(count / width),
            skies_of_a_task=max(campaign.block_size, width),
            reduction=reducing.phases(campaign, stored, counts.realisation),
        )

    def spans(self, job: Job) -> list[Span]:
        """Return the stretches of a run, in order."""
        imports, tables = (work.seconds(self.seconds) for work in (_IMPORTS, self.tables))
        reading = self.shared_bytes / _BYTES_PER_S_OF_A_NODE if job.has_several_nodes else 0
        of_a_sky = self.realisation.seconds(job.seconds_of_a_rank(self.seconds))
        rounds = math.ceil(self.skies / self.skies_of_a_task / job.ranks)
        most, mean = min(rounds * self.skies_of_a_task, self.skies), self.skies / job.ranks
        simulating = self.skies * self.realisation.seconds(self.seconds)
        unshared = mean * of_a_sky - simulating / job.cores
        return [
            Span(START, "starting Python", imports, imports),
            Span(SETUP, "each rank's tables", tables, tables),
            *spans_of(SETUP, self.setup, self.seconds, job),
            Span(SETUP, "reading the set-up on each node", reading, 0),
            Span(SIMULATION, "simulating", simulating / job.cores, simulating),
            Span(SIMULATION, "work that threads cannot share", unshared, 0),
            Span(SIMULATION, "waiting for the last blocks", (most - mean) * of_a_sky, 0),
            *spans_of(REDUCTION, self.reduction, self.seconds, replace(job, threads=1)),
        ]

    def stages(self, job: Job) -> dict[str, float]:
        """Return the wall time of the start-up, the set-up, the simulation and the reduction."""
        seconds: dict[str, float] = dict.fromkeys([START, SETUP, SIMULATION, REDUCTION], 0.0)
        for span in self.spans(job):
            seconds[span.stage] += span.wall
        return seconds

    def wall(self, job: Job) -> float:
        return sum(self.stages(job).values())

    def efficiency(self, job: Job) -> float:
        return self.wall(Job()) / (job.cores * self.wall(job))

    def losses(self, job: Job) -> dict[str, float]:
        """Return the fraction of the job's core time that idle cores lose in each span."""
        lost, wall = dict[str, float](), self.wall(job)
        for span in self.spans(job):
            lost[span.name] = lost.get(span.name, 0) + (span.wall - span.useful / job.cores) / wall
        return dict(Counter(lost).most_common())

    def efficiency_after_setup(self, job: Job) -> float:
        """Return the efficiency if one node makes the set-up beforehand. That node counts too."""
        node = replace(job, ranks=job.ranks_per_node)
        first = node.cores * sum(self.stages(node)[stage] for stage in (START, SETUP))
        return self.wall(Job()) / (first + job.cores * replace(self, setup=[]).wall(job))

    def most_useful_ranks(self, job: Job) -> int:
        """Return the fewest ranks beyond which no number of ranks gains `LEAST_GAIN` in time.

        Each rank has the threads that it has in `job`.
        """
        parts = (part for phase in (*self.setup, *self.reduction) for part in phase)
        low, high = 1, max(self.skies, *(part.tasks for part in parts))
        # One node may be quicker than many, which must all read the set-up.
        of_node, of_all = (self.wall(replace(job, ranks=n)) for n in (job.ranks_per_node, high))
        enough = min(of_node, of_all) / (1 - LEAST_GAIN)
        if of_node <= enough:
            high = job.ranks_per_node
        while low < high:
            middle = (low + high) // 2
            is_enough = self.wall(replace(job, ranks=middle)) <= enough
            low, high = (low, middle) if is_enough else (middle + 1, high)
        return low
