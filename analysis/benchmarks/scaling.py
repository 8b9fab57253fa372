"""What each phase of a campaign costs its busiest MPI rank, on 1 to 64 ranks.

Run as ``python analysis/benchmarks/scaling.py [--nside N] [-n SKIES] [RANKS ...]``. It prints the
tables of docs/scaling.md. The machine needs no core for each rank, but 0.15 GB of memory.

The ranks meet in MPI calls, and between two meetings the slowest one decides the time. The sum of
those times is the critical path, which would be the wall time on a machine with a core for each
rank, and with no delay from its network or its disks.
"""

import argparse
import json
import sys
import tempfile
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from measuring import MCSIM, MPIEXEC, measure, report

PHASES = "start-up", "set-up", "simulation", "reduction", "the rest"
RANKS = 1, 2, 4, 8, 16, 32, 64
SLEEPING = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"}  # MPICH then frees the core of a waiting rank


class Run:
    """What each rank of one `mcsim run` has used, as `rank_usage.py` records it."""

    def __init__(self, file: Path, options: list[str], ranks: int) -> None:
        with tempfile.TemporaryDirectory(dir=file.parent) as folder:
            script = [sys.executable, Path(__file__).with_name("rank_usage.py"), folder]
            arguments = ["run", file, "-o", Path(folder, "out"), "-q", *options]
            measure([MPIEXEC, "-n", ranks, *script, *arguments], SLEEPING)
            self.by_rank = [json.loads(Path(folder, f"{r}.json").read_text()) for r in range(ranks)]

    def total(self, key: str, *phases: str) -> np.ndarray:
        """Each rank's sum of one count over some phases."""
        return np.array([sum(usage[p].get(key, 0) for p in phases) for usage in self.by_rank])

    def seconds(self, phase: str) -> np.ndarray:
        return np.array([sum(usage[phase]["stretches"].values()) for usage in self.by_rank])

    def critical_path(self, phase: str) -> float:
        longest = Counter()
        for usage in self.by_rank:
            longest |= Counter(usage[phase]["stretches"])
        return sum(longest.values())


def heading(*cells: str) -> None:
    print()
    report(*cells)
    report(*["---"] * len(cells))


def busiest_and_median(values: np.ndarray, digits: int) -> str:
    return f"{values.max():,.{digits}f} / {np.median(values):,.{digits}f}"


def show_phases(runs: dict[int, Run]) -> None:
    heading("phase", "ranks", "seconds", "megabytes", "files opened or named", "reads and writes")
    for phase in PHASES:
        for ranks, run in runs.items():
            cells = [
                busiest_and_median(run.seconds(phase), 2),
                busiest_and_median(run.total("bytes", phase) / 1e6, 1),
                *(busiest_and_median(run.total(key, phase), 0) for key in ("names", "calls")),
            ]
            report(phase, str(ranks), *cells)


def show_first_rank(runs: dict[int, Run]) -> None:
    """Show the bytes of the first rank over those of the median rank, until the verdicts exist."""
    heading("ranks", "all files", "the output folder")
    for ranks, run in runs.items():
        in_folder = run.total("bytes", *PHASES[1:-1]) - run.total("bytes elsewhere", *PHASES[1:-1])
        cells = [
            f"{size[0]:.0f} / {np.median(size):.0f} MB = {size[0] / np.median(size):.2f}"
            for size in (run.total("bytes", *PHASES[:-1]) / 1e6, in_folder / 1e6)
        ]
        report(str(ranks), *cells)


def show_model(runs: dict[int, Run], file: Path, overrides: dict[str, int]) -> None:
    """Show the critical path and the efficiency, with the values of `mcsim plan` in brackets."""
    from mcsim.backends import threads
    from mcsim.config.file import RawCampaign
    from mcsim.costs import timing
    from mcsim.costs.scaling import Job, Timeline

    campaign = RawCampaign.of(file).resolved(overrides)
    with threads.using(1):
        timeline = Timeline.of(campaign, 0.8, timing.measured_seconds(campaign, np.dtype("f4")))
    heading("ranks", *PHASES[:-2], "reduction and the rest", "efficiency")
    for ranks, run in runs.items():
        *paths, rest = map(run.critical_path, PHASES)
        paths[-1] += rest
        job = Job(ranks, ranks_per_node=ranks)
        planned = timeline.stages(job).values()
        cells = [f"{path:.2f} ({plan:.2f})" for path, plan in zip(paths, planned, strict=True)]
        efficiency = f"({timeline.efficiency(job):.0%})"
        if 1 in runs:
            useful = sum(map(runs[1].critical_path, PHASES))
            efficiency = f"{useful / (ranks * sum(paths)):.0%} {efficiency}"
        report(str(ranks), *cells, efficiency)


def scaling(
    scratch: Path, nside: int = 16, skies: int = 100_000, ranks: Sequence[int] = RANKS
) -> None:
    file = scratch / "campaign.toml"
    file.write_text(measure([*MCSIM, "init"]).output)
    overrides = {"sky.nside": nside, "sky.lmax": 2 * nside, "run.realisations": skies}
    options = [f"--set={key}={value}" for key, value in overrides.items()]
    Run(file, [*options, "-n", "16"], 1)  # compiles the kernels
    runs = {count: Run(file, options, count) for count in ranks}
    show_phases(runs)
    show_first_rank(runs)
    show_model(runs, file, overrides)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--nside", type=int, default=16)
    parser.add_argument("-n", dest="skies", type=int, default=100_000)
    parser.add_argument("ranks", type=int, nargs="*", default=RANKS)
    with tempfile.TemporaryDirectory() as scratch:
        scaling(Path(scratch), **vars(parser.parse_args()))
