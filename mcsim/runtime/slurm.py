"""SLURM scripts for a campaign: one MPI job, or an array of shards and then a reduce."""

import re
import shlex
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from pathlib import Path

import jinja2

from mcsim.errors import BAD_INPUT, STOPPED, InputError
from mcsim.io import disk
from mcsim.runtime import team

_WARNING_S = 180  # SLURM looks at its clock every 30 s, and may signal up to a minute early


@dataclass(frozen=True)
class Request:
    """The resources to ask of SLURM. With shards, `ranks` is the number of ranks in each shard."""

    ranks: int
    threads: int
    shards: int | None
    mpi: str | None
    directives: Sequence[str]  # options of sbatch, as --name=value
    preamble: Sequence[str]  # lines of shell


def scripts(file: Path, out: Path, options: Sequence[str], request: Request) -> dict[str, str]:
    """Return the text of each job script by its file name, in the order that they must run.

    `file` is the campaign file, and `options` are passed on to `mcsim run`. Raises InputError for a
    directive that is not of the form --name=value, or a time limit that cannot be read.
    """
    for directive in request.directives:
        if not re.fullmatch(r"--[a-z][a-z-]*(=[\w.,:@%&|*+/=\[\]-]+)?", directive, re.ASCII):
            raise InputError(
                f"{directive!r} cannot go into a SLURM script. Give it as --name=value, with no "
                "spaces or quotes."
            )
    text = resources.files("mcsim.data").joinpath("job.sh.jinja").read_text(encoding="utf-8")
    template = jinja2.Template(text, trim_blocks=True, keep_trailing_newline=True)
    mpi = request.mpi or (team.srun_plugin() if request.ranks > 1 else "none")

    def render(stage: str, arguments: Sequence[str], shards: int | None = None) -> str:
        return template.render(
            name=re.sub(r"[^\w.-]", "_", f"{file.stem}-{stage}", flags=re.ASCII),
            request=request,
            shards=shards,
            warning=_warning_seconds(request.directives),
            mpi=shlex.quote(mpi),
            command=shlex.join([sys.executable, "-m", "mcsim", *arguments]),
            stopped=STOPPED,
            bad_input=BAD_INPUT,
        )

    folder = str(out.absolute())
    run = ["run", str(file.absolute()), "-o", folder, *options]
    if not request.shards:
        return {"run.sh": render("run", run)}
    return {
        "shards.sh": render("shards", run, request.shards),
        "reduce.sh": render("reduce", ["reduce", folder]),
    }


def _warning_seconds(directives: Sequence[str]) -> int:
    """Return how long before its time limit a job is told to stop: a third of it at most."""
    limits = [d.removeprefix("--time=") for d in directives if d.startswith("--time=")]
    if not limits:
        return _WARNING_S
    match = re.fullmatch(r"(?:(\d+)-)?(\d+)(?::(\d+))?(?::(\d+))?", limits[-1])
    if not match:
        raise InputError(f"--time: {limits[-1]!r} is no time. Give minutes, H:M:S or D-H:M:S.")
    days, first, second, third = (int(part or 0) for part in match.groups())
    if match[1] or match[4]:
        seconds = 86_400 * days + 3600 * first + 60 * second + third
    else:
        seconds = 60 * first + second
    return min(_WARNING_S, seconds // 3) or _WARNING_S


def submit(named_scripts: dict[str, str], out: Path, wait: bool) -> list[str]:
    """Submit scripts so that each job starts once the one before it has succeeded.

    Scripts and logs go to OUT/slurm. With `wait`, this returns only when the last job has ended.
    Returns a line to print for each job, and raises InputError if one is refused or fails.
    """
    folder, lines = out / "slurm", []
    after: list[str] = []
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in named_scripts.items():
            disk.write_text(folder / name, text)
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}. Give another output folder.") from None
    for number, name in enumerate(named_scripts, start=1):
        waiting = ["--wait"] * (wait and number == len(named_scripts))
        job = _sbatch(folder, [*after, *waiting, name])
        after = [f"--dependency=afterok:{job}", "--kill-on-invalid-dep=yes"]
        lines.append(f"submitted {folder / name} as job {job}")
    return lines


def _sbatch(folder: Path, arguments: Sequence[str]) -> str:
    """Run sbatch in `folder`, and return the job's id."""
    try:
        done = subprocess.run(
            ["sbatch", "--parsable", *arguments], cwd=folder, capture_output=True, text=True
        )
    except FileNotFoundError:
        raise InputError(
            "there is no sbatch here. Submit from the cluster's login node, or add --dry-run to "
            "see the script."
        ) from None
    job = re.search(r"^\d+", done.stdout, re.MULTILINE)
    if not job:
        raise InputError(
            f"sbatch refused {folder / arguments[-1]}: {done.stderr.strip()}. Check --account, "
            "--partition, --time and --ranks."
        )
    if done.returncode:
        raise InputError(f"job {job[0]} failed. Its log in {folder} gives the cause.")
    return job[0]
