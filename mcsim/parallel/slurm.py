"""SLURM scripts for a campaign: one MPI job, or a job array and a job that merges its output.

A small job that computes the set-up may come first.
"""

import math
import re
import shlex
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib import resources
from pathlib import Path

import jinja2

from mcsim.base.errors import BAD_INPUT, STOPPED, InputError
from mcsim.base.names import RESULTS
from mcsim.base.wording import counted
from mcsim.io import disk
from mcsim.parallel import team

_WARNING_S = 180  # SLURM looks at its clock every 30 s, and may signal up to a minute early
_MOST_FRUITLESS_STARTS = 5
_SIZE_OPTIONS = ("--nodes", "--ntasks", "--ntasks-per-node", "--nodelist", "--array")


@dataclass(frozen=True)
class Request:
    """The resources to ask of SLURM.

    `shards` is the number of independent jobs in a job array. If it is set, `ranks` is the number
    of MPI ranks in each of those jobs.
    """

    ranks: int
    threads: int
    shards: int | None
    mpi: str | None
    directives: Sequence[str]  # options of sbatch, as --name=value
    preamble: Sequence[str]  # lines of shell
    reduce_ranks: int = 1  # the MPI ranks of the final job, which merges the job array's output
    setup_ranks: int | None = None  # the MPI ranks of a first job, which computes the set-up
    ranks_per_node: int | None = None

    def smaller(self, ranks: int, *, gpus: bool) -> "Request":
        """Return the request of a job with `ranks` that comes before or after the main job.

        The job has one node, unless `ranks_per_node` makes it need more.
        """
        dropped = _SIZE_OPTIONS if gpus else (*_SIZE_OPTIONS, "--gpus-per-task")
        kept = [option for option in self.directives if option.partition("=")[0] not in dropped]
        nodes = math.ceil(ranks / (self.ranks_per_node or ranks))
        return replace(self, ranks=ranks, shards=None, directives=[*kept, f"--nodes={nodes}"])


def scripts(
    file: Path, out: Path, options: Sequence[str], request: Request, command: str = "run"
) -> dict[str, str]:
    """Return the text of each job script by its file name, in the order that they must run.

    `file` is the campaign file, and `options` are passed on to the `command`, which is "run",
    "sweep" or "budget". Raises InputError for a directive that is not of the form --name=value, or
    a time limit that cannot be read.
    """
    for directive in request.directives:
        if not re.fullmatch(r"--[a-z][a-z-]*(=[\w.,:@%&|*+/=\[\]-]+)?", directive, re.ASCII):
            raise InputError(
                f"{directive!r} cannot go into a SLURM script",
                "Give the option as --name=value, with no spaces or quotes",
            )
    text = resources.files("mcsim.data").joinpath("job.sh.jinja").read_text(encoding="utf-8")
    template = jinja2.Template(text, trim_blocks=True, keep_trailing_newline=True)

    def render(stage: str, arguments: Sequence[str], request: Request) -> str:
        mpi = request.mpi or (team.srun_plugin() if request.ranks > 1 else "none")
        return template.render(
            name=re.sub(r"[^\w.-]", "_", f"{file.stem}-{stage}", flags=re.ASCII),
            request=request,
            shards=request.shards,
            requeue="--no-requeue" not in request.directives,
            out=shlex.quote(folder),
            warning=warning,
            patience=warning // 3,
            most_starts=_MOST_FRUITLESS_STARTS,
            mpi=shlex.quote(mpi),
            command=shlex.join([sys.executable, "-m", "mcsim", *arguments]),
            stopped=STOPPED,
            bad_input=BAD_INPUT,
        )

    folder, warning = str(out.absolute()), _warning_seconds(request.directives)
    run = [command, str(file.absolute()), "-o", folder, *options]
    texts = {}
    if request.setup_ranks:
        small = request.smaller(request.setup_ranks, gpus=True)
        texts["setup.sh"] = render("setup", [*run, "--setup-only"], small)
    stage = "shards" if request.shards else "run"
    texts[f"{stage}.sh"] = render(stage, run, request)
    if request.shards and command != "run":
        # The shards of a sweep reduce their own variants, so the last job only compares them.
        last = ["compare", folder, "-o", f"{folder}/report.html"]
        texts["compare.sh"] = render("compare", last, request.smaller(1, gpus=False))
    elif request.shards:
        small = request.smaller(request.reduce_ranks, gpus=False)
        texts["reduce.sh"] = render("reduce", ["reduce", folder], small)
    return texts


def _warning_seconds(directives: Sequence[str]) -> int:
    """Return how many seconds before its time limit a job is told to stop.

    This is at most a third of the limit.
    """
    limits = [d.removeprefix("--time=") for d in directives if d.startswith("--time=")]
    if not limits:
        return _WARNING_S
    match = re.fullmatch(r"(?:(\d+)-)?(\d+)(?::(\d+))?(?::(\d+))?", limits[-1])
    if not match:
        raise InputError(
            f"{limits[-1]!r} is not a time limit", "Give minutes, H:M:S or D-H:M:S", key="--time"
        )
    days, first, second, third = (int(part or 0) for part in match.groups())
    if match[1] or match[4]:
        seconds = 86_400 * days + 3600 * first + 60 * second + third
    else:
        seconds = 60 * first + second
    return min(_WARNING_S, seconds // 3) or _WARNING_S


def submit(named_scripts: dict[str, str], out: Path, wait: bool, shards: int | None) -> list[str]:
    """Submit scripts to SLURM, so that each job starts when the one before it has succeeded.

    Scripts and logs go to the folder `out`/slurm. Returns one line of text about each job. Raises
    InputError if SLURM refuses a job.

    With `wait`, this returns only when all the jobs have ended, and raises InputError if any of
    them failed.
    """
    folder = out / "slurm"
    jobs: list[str] = []
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in named_scripts.items():
            disk.write_text(folder / name, text)
    except OSError as error:
        raise InputError(
            f"{error.strerror}",
            "Give another output folder",
            kind="unwritable file",
            key=str(folder),
        ) from None
    for name in named_scripts:
        after = [f"--dependency=afterok:{jobs[-1]}", "--kill-on-invalid-dep=yes"] if jobs else []
        jobs.append(_sbatch(folder, [*after, name], shards))
    if wait:
        _wait_for(jobs)
        disk.refresh(out / RESULTS)  # this host may have cached a listing from before the job ran
        _require_success(folder, dict(zip(named_scripts, jobs, strict=True)), shards)
    submitted = zip(named_scripts, jobs, strict=True)
    return [f"submitted {folder / name} as job {job}" for name, job in submitted]


def _wait_for(jobs: Sequence[str]) -> None:
    """Wait until these jobs have left the queue. If squeue fails to answer, ask again."""
    pause = 0.2
    while True:
        done = _run_command("squeue", "--noheader", "--format=%F", f"--jobs={','.join(jobs)}")
        if not done.stdout.strip() and (not done.returncode or "Invalid job id" in done.stderr):
            return
        time.sleep(pause := min(1.2 * pause, 30))


def _require_success(folder: Path, jobs: dict[str, str], shards: int | None) -> None:
    """Raise InputError unless every job has left the .done file that marks its success.

    `jobs` gives each script's job, in order. Files are used because SLURM may keep no record of
    jobs that have ended.
    """
    for name, job in jobs.items():
        if name != "shards.sh":
            if not disk.is_there(folder / f"{job}.done"):
                cure = f"Its log in {folder} gives the cause"
                raise InputError(f"job {job} failed", cure, kind="job failed")
        elif failed := [
            str(i) for i in range(shards or 0) if not disk.is_there(folder / f"{job}_{i}.done")
        ]:
            raise InputError(
                f"job {job} failed in {counted(len(failed), 'shard')}: {', '.join(failed[:50])}",
                f"The logs in {folder} give the cause. Submit again to run the missing "
                "realisations",
                kind="job failed",
            )


def _sbatch(folder: Path, arguments: Sequence[str], shards: int | None) -> str:
    """Run sbatch in `folder`, and return the job's id."""
    done = _run_command("sbatch", "--parsable", *arguments, folder=folder)
    if job := re.search(r"^\d+", done.stdout, re.MULTILINE):
        return job[0]
    cure = (
        "Check --account, --partition, --time, and that the ranks and their threads fit the nodes"
    )
    if shards and "array" in done.stderr:
        most = re.search(
            r"MaxArraySize\s*=\s*(\d+)", _run_command("scontrol", "show", "config").stdout
        )
        if most and shards > int(most[1]):
            cure = f"This cluster's MaxArraySize is {most[1]}: give that many --shards or fewer"
    raise InputError(
        f"sbatch refused {folder / arguments[-1]}: {done.stderr.strip()}", cure, kind="job failed"
    )


def _run_command(*command: str, folder: Path | None = None) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(command, cwd=folder, capture_output=True, text=True)
    except FileNotFoundError:
        raise InputError(
            f"there is no {command[0]} here",
            "Submit from the cluster's login node, or add --dry-run to see the script",
            kind="no slurm",
        ) from None
