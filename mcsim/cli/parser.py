"""The commands and their flags."""

import argparse
import functools
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from mcsim.base.errors import InputError
from mcsim.base.version import VERSION
from mcsim.cli import commands


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(message, f"See `{self.prog} --help`", kind="bad argument")


@functools.cache
def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="mcsim",
        description="Monte-Carlo validation of CMB power-spectrum estimators and their error bars.",
        epilog="exit status: 0 done, 1 a check failed, 2 bad input, 75 stopped early and resumable",
    )
    parser.add_argument("--version", action="version", version=f"mcsim {VERSION}")
    group = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(
        command: Callable[..., Any], purpose: str, takes: str, resumable: bool = False
    ) -> argparse.ArgumentParser:
        sub = group.add_parser(
            command.__name__, help=purpose, description=purpose, allow_abbrev=False
        )
        sub.set_defaults(command=command, resumable=resumable)
        if takes == "FILE":
            sub.add_argument("file", metavar="FILE", help="the campaign file")
            sub.add_argument(
                "--set",
                dest="overrides",
                metavar="KEY=VALUE",
                type=_override,
                action="append",
                default=[],
                help=(
                    "change a key, such as sky.nside=32; an empty value removes the key; can be "
                    "repeated"
                ),
            )
        elif takes == "OUT":
            sub.add_argument("out", metavar="OUT", help="the campaign's output folder")
        if resumable or takes == "FILE":
            sub.add_argument("-q", "--quiet", action="store_true", help="show no progress")
        if resumable:
            sub.add_argument("-v", "--verbose", action="store_true", help="print all the tables")
        return sub

    init = add(commands.init, "print an example campaign file, with comments", "")
    init.add_argument(
        "name",
        metavar="NAME",
        nargs="?",
        default="basic",
        help="the example: basic (the default), hybrid, act, so_sat, litebird or planck",
    )

    plan = add(
        commands.plan,
        "check a campaign file, and print the memory, disk and time that it needs",
        "FILE",
    )
    plan.add_argument(
        "--ranks",
        type=_positive,
        default=1,
        metavar="N",
        help="the total number of MPI ranks (default 1)",
    )
    plan.add_argument(
        "--ranks-per-node",
        type=_positive,
        metavar="N",
        help="the MPI ranks on each node (default: all ranks)",
    )
    _threads(plan)
    _realisations(plan)

    run = add(
        commands.run,
        "simulate skies and test the error bars; run again to resume or extend",
        "FILE",
        True,
    )
    _out(run)
    _realisations(run)
    run.add_argument(
        "--shard",
        type=_shard,
        metavar="I/N",
        help="split the skies into N parts (shards), and simulate only part I",
    )
    _until_decided(run)
    run.add_argument(
        "--setup-only",
        action="store_true",
        help="compute and store the set-up for a later run, and simulate no skies",
    )

    _sweep(
        add(
            commands.sweep,
            "run every variant in the file's [sweep], and say which is best",
            "FILE",
            True,
        )
    )
    budget = add(
        commands.budget,
        "measure what each effect, such as lensing, does to the parameter and to chi-squared",
        "FILE",
        True,
    )
    _variants(budget, "budget")
    _submission(add(commands.submit, "write a SLURM script for the run, and submit it", "FILE"))
    _out(
        add(
            commands.predict,
            "compute band windows and covariances, with no simulation",
            "FILE",
            True,
        )
    )

    simulate = add(
        commands.simulate, "write one realisation as a map per channel and split", "FILE"
    )
    simulate.add_argument(
        "--index",
        type=int,
        default=0,
        metavar="I",
        help="the number of the realisation (default 0)",
    )
    simulate.add_argument(
        "-o", "--out", required=True, metavar="MAP.fits", help="the file to write"
    )

    _estimation(
        add(commands.estimate, "apply a campaign's estimators to your own map", "FILE", True)
    )
    _judging(add(commands.judge, "test covariances against another pipeline's simulations", ""))
    add(commands.status, "print a run's progress and the time left", "OUT")
    add(commands.reduce, "compute the results from the skies simulated so far", "OUT", True)
    add(
        commands.check,
        "print all tables and verdicts; exit with 1 unless the run is finished and every check "
        "is as expected",
        "OUT",
    )
    add(commands.report, "write OUT/report.html", "OUT")
    compare = add(commands.compare, "compare two or more campaigns, or the variants of a sweep", "")
    compare.add_argument(
        "outs", metavar="OUT", nargs="+", help="the output folders; the first is the reference"
    )
    compare.add_argument("-o", "--out", metavar="PAGE.html", help="write a page with figures")
    _exports(add(commands.export, "write band powers as SACC or as a text table", "OUT"))
    return parser


def _sweep(sweep: argparse.ArgumentParser) -> None:
    _variants(sweep, "sweep")
    sweep.add_argument(
        "--predict", action="store_true", help="simulate no skies, and compare the predicted errors"
    )


def _variants(parser: argparse.ArgumentParser, command: str) -> None:
    _out(parser, command)
    _realisations(parser)
    parser.add_argument(
        "--shard",
        type=_shard,
        metavar="I/N",
        help="split the variants into N parts (shards), and run only part I",
    )


def _threads(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--threads",
        type=_positive,
        default=1,
        metavar="N",
        help="the threads of each MPI rank (default 1)",
    )


def _submission(submit: argparse.ArgumentParser) -> None:
    _out(submit)
    _realisations(submit)
    add = submit.add_argument
    add("--ranks", type=_positive, metavar="N", help="the MPI ranks of each job (default 1)")
    add(
        "--gpus",
        type=_positive,
        metavar="N",
        help="the GPUs of each job; uses JAX, with one MPI rank for each GPU",
    )
    _threads(submit)
    add("--nodes", type=_positive, metavar="N", help="the nodes of each job")
    add("--ranks-per-node", type=_positive, metavar="N", help="the most MPI ranks on one node")
    add(
        "--setup-ranks",
        type=_positive,
        metavar="N",
        help="first compute the set-up in a job of N MPI ranks, so that no large job waits for it",
    )
    add(
        "--shards",
        type=_positive,
        metavar="N",
        help="split the skies among N jobs, and then run one job that combines their results",
    )
    add(
        "--reduce-ranks",
        type=_positive,
        default=1,
        metavar="N",
        help="the MPI ranks of the job that combines the results of --shards (default 1)",
    )
    _until_decided(submit)
    instead = submit.add_mutually_exclusive_group()
    for command in ("sweep", "budget"):
        instead.add_argument(
            f"--{command}",
            dest="job",
            action="store_const",
            const=command,
            default="run",
            help=f"submit `mcsim {command}` instead of `mcsim run`; --shards splits its variants",
        )
    add("--predict", action="store_true", help="with --sweep, simulate no skies")
    add("--account", help="the SLURM account")
    add("--partition", help="the SLURM partition")
    add(
        "--time",
        help="the time limit of each job, such as 2:00:00; an unfinished job requeues itself",
    )
    add(
        "--mpi",
        metavar="PLUGIN",
        help="the value of srun's --mpi; by default chosen to suit the MPI library",
    )
    add(
        "--preamble",
        action="append",
        default=[],
        metavar="LINE",
        help="a shell line to run first, such as 'module load mpi'; can be repeated",
    )
    add(
        "--sbatch",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="another option for sbatch, such as mem=64G; can be repeated",
    )
    add("--wait", action="store_true", help="return only when the last job has ended")
    add("--dry-run", action="store_true", help="print the script, and submit nothing")


def _estimation(estimate: argparse.ArgumentParser) -> None:
    estimate.add_argument(
        "maps", metavar="MAP", nargs="+", help="the map files, ordered by channel and then by split"
    )
    estimate.add_argument("-o", "--out", required=True, metavar="OUT", help="the output folder")
    estimate.add_argument(
        "--simulations",
        metavar="DIR",
        help="the folder of a finished run, whose skies the map is compared with",
    )
    estimate.add_argument(
        "--units", help="the maps' unit, such as mK, if the header lacks it or is wrong"
    )
    estimate.add_argument(
        "--convention",
        type=str.upper,
        choices=["COSMO", "IAU"],
        help="the maps' convention for the sign of U",
    )
    estimate.add_argument(
        "--frame",
        type=str.lower,
        choices=["galactic", "ecliptic", "equatorial"],
        help="the maps' coordinate frame",
    )
    estimate.add_argument(
        "--ordering", type=str.lower, choices=["ring", "nested"], help="the maps' HEALPix ordering"
    )
    estimate.add_argument(
        "--field", type=lambda text: text.split(","), help="the FITS columns to read, such as 0,1,2"
    )
    estimate.add_argument(
        "--hdu",
        type=lambda text: int(text) if text.isdigit() else text,
        help="the number or name of the FITS extension",
    )
    estimate.add_argument("--key", help="the array to take from an .npz file")
    estimate.add_argument(
        "--premasked",
        action=argparse.BooleanOptionalAction,
        help="whether the maps are already multiplied by the estimators' weight",
    )
    estimate.add_argument(
        "--filtered",
        action=argparse.BooleanOptionalAction,
        help="whether the campaign's filter has been applied to the maps; if not, mcsim applies it",
    )
    estimate.add_argument(
        "--band-limited",
        action="store_true",
        default=None,
        help="the maps have no power above sky.lmax, so no band is withheld for aliasing",
    )
    _exports(estimate)


def _judging(judge: argparse.ArgumentParser) -> None:
    add = judge.add_argument
    add(
        "samples",
        metavar="SAMPLES",
        nargs="+",
        help=(
            "the band powers: a .npy file, FILE.npz:NAME or a text table with a row for each sky, "
            "or one file for each sky, such as SACC files"
        ),
    )
    add(
        "--covariance",
        dest="covariances",
        metavar="NAME=FILE",
        type=_named_file,
        action="append",
        default=[],
        help="a covariance to test; can be repeated",
    )
    add(
        "--expected",
        metavar="FILE",
        type=_numbers_or_file,
        help="the true mean, in a file or as a number such as 0; without it, no bias is judged",
    )
    add(
        "--spectra",
        metavar="NAMES",
        type=lambda text: [name.strip() for name in text.split(",")],
        help="the names of the spectra, such as EE,BB",
    )
    add(
        "--ell",
        metavar="FILE",
        type=_numbers_or_file,
        help="the centres of the bands, in a file or as a list such as 10,30,50",
    )
    add(
        "--modes",
        metavar="FILE",
        type=_numbers_or_file,
        help="the number of modes in each band (default: estimated from the samples)",
    )
    add(
        "--checks",
        metavar="FILE",
        help="a TOML file of [[checks]] (default: sigma, correlations, chi-squared and bias)",
    )
    add("--name", default="pipeline", help="the name of the band powers (default: pipeline)")
    add("-o", "--out", metavar="OUT", help="the output folder (default: nothing is written)")
    add("-q", "--quiet", action="store_true", help="show no notes on how the files were read")
    add("-v", "--verbose", action="store_true", help="print all the tables")


def _named_file(text: str) -> tuple[str, str]:
    """Parse NAME=FILE. With no NAME, the file's own name is used, without its suffix."""
    name, equals, path = text.partition("=")
    return (name, path) if equals else (Path(text).stem, text)


def _numbers_or_file(text: str) -> list[float] | str:
    try:
        return [float(number) for number in text.split(",")]
    except ValueError:
        return text


def _out(parser: argparse.ArgumentParser, ending: str = "out") -> None:
    parser.add_argument(
        "-o",
        "--out",
        metavar="OUT",
        help=f"the output folder (default: NAME.{ending} for the file NAME.toml)",
    )


def _realisations(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-n",
        "--realisations",
        type=_positive,
        metavar="N",
        help="the number of skies, instead of run.realisations",
    )


def _until_decided(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--until-decided",
        action="store_true",
        help="stop as soon as each of the [[checks]] has a verdict",
    )


def _exports(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--sacc", metavar="FILE", help="write band powers, windows and covariance as a SACC file"
    )
    parser.add_argument(
        "--layout",
        choices=["bbpower", "mflike"],
        help="the likelihood code that will read the SACC file",
    )
    parser.add_argument(
        "--subtract-leakage",
        action=argparse.BooleanOptionalAction,
        help=(
            "in the SACC file, subtract the leakage between spectra, such as EE into BB (the "
            "default)"
        ),
    )
    parser.add_argument(
        "--table", metavar="FILE", help="write band powers and errors as a text table"
    )
    parser.add_argument(
        "--transfer",
        metavar="FILE",
        help="write the transfer function of the map-maker's filter as a text table",
    )
    parser.add_argument(
        "--estimator",
        metavar="NAME",
        help="the estimator to write (default: the last, which may not be the advised one)",
    )
    parser.add_argument(
        "--model",
        help=(
            "the covariance model to write, or `simulations` for the measured covariance "
            "(default: the advised model)"
        ),
    )


def _positive(text: str) -> int:
    try:
        number = float(text)
    except ValueError:
        number = 0.0
    if number < 1 or not number.is_integer():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(number)


def _shard(text: str) -> tuple[int, int]:
    index, _, count = text.partition("/")
    if not (index.isdecimal() and count.isdecimal()):
        raise argparse.ArgumentTypeError(f"{text!r} is not I/N, such as 0/4")
    return int(index), int(count)


class _Override(NamedTuple):
    key: str
    value: Any
    text: str


def _override(text: str) -> _Override:
    """Parse KEY=VALUE. The value is read as TOML if possible, and otherwise as text."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUE, such as sky.nside=32")
    try:
        return _Override(key.strip(), tomllib.loads(f"value = {value}")["value"], text)
    except (ValueError, RecursionError):
        return _Override(key.strip(), value.strip() or None, text)
