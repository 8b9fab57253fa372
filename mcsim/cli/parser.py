"""The commands and their flags."""

import argparse
import tomllib
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

from mcsim.base.errors import InputError
from mcsim.base.version import VERSION
from mcsim.cli import commands


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}", f"See `{self.prog} --help`")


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
                help="change a key, such as sky.nside=32; an empty value removes it; repeatable",
            )
        elif takes == "OUT":
            sub.add_argument("out", metavar="OUT", help="the campaign's output folder")
        if resumable or takes == "FILE":
            sub.add_argument("-q", "--quiet", action="store_true", help="show no progress")
        if resumable:
            sub.add_argument("-v", "--verbose", action="store_true", help="print all the tables")
        return sub

    init = add(commands.init, "print a commented campaign file", "")
    init.add_argument(
        "name",
        metavar="NAME",
        nargs="?",
        default="basic",
        help="basic (the default), hybrid, so_sat, litebird or planck",
    )

    plan = add(commands.plan, "check a file; print memory, disk and core-hours", "FILE")
    plan.add_argument("--ranks", type=_positive, default=1, metavar="N", help="in all (default 1)")
    plan.add_argument(
        "--ranks-per-node", type=_positive, metavar="N", help="default: all on one node"
    )
    _realisations(plan)

    run = add(commands.run, "simulate, estimate and compare; resumes or extends", "FILE", True)
    _out(run)
    _realisations(run)
    run.add_argument("--shard", type=_shard, metavar="I/N", help="simulate only share I of N")
    _until_decided(run)

    _submission(add(commands.submit, "write a SLURM script for the run, and submit it", "FILE"))
    _out(add(commands.predict, "windows and covariances, with no simulation", "FILE", True))

    simulate = add(
        commands.simulate, "write one realisation as a map per channel and split", "FILE"
    )
    simulate.add_argument("--index", type=int, default=0, metavar="I", help="from 0 (the default)")
    simulate.add_argument("-o", "--out", required=True, metavar="MAP.fits")

    _estimation(add(commands.estimate, "the campaign's estimators on your map", "FILE", True))
    add(commands.status, "realisations done, rate and time left", "OUT")
    add(commands.reduce, "results from the blocks so far", "OUT", True)
    add(
        commands.check,
        "all the tables and verdicts; status 1 unless finished and as expected",
        "OUT",
    )
    add(commands.report, "write OUT/report.html", "OUT")
    compare = add(commands.compare, "set two or more campaigns side by side", "")
    compare.add_argument(
        "outs", metavar="OUT", nargs="+", help="their folders; the first is the base"
    )
    compare.add_argument("-o", "--out", metavar="PAGE.html", help="write a page with figures")
    _exports(add(commands.export, "write band powers as SACC or as a text table", "OUT"))
    return parser


def _submission(submit: argparse.ArgumentParser) -> None:
    _out(submit)
    _realisations(submit)
    add = submit.add_argument
    add("--ranks", type=_positive, metavar="N", help="of each job (default 1)")
    add("--gpus", type=_positive, metavar="N", help="of each job, with a rank for each, on JAX")
    add("--threads", type=_positive, default=1, metavar="N", help="of each rank (default 1)")
    add("--nodes", type=_positive, metavar="N", help="of each job")
    add("--shards", type=_positive, metavar="N", help="an array of N jobs, and then a reduce")
    add(
        "--reduce-ranks", type=_positive, default=1, metavar="N", help="of that reduce, on one node"
    )
    _until_decided(submit)
    add("--account")
    add("--partition")
    add("--time", help="the limit of each job, such as 2:00:00; the job requeues itself")
    add("--mpi", metavar="PLUGIN", help="srun's; by default the one that suits the MPI library")
    add("--preamble", action="append", default=[], metavar="LINE", help="such as 'module load mpi'")
    add("--sbatch", action="append", default=[], metavar="NAME=VALUE", help="such as mem=64G")
    add("--wait", action="store_true", help="return only when the last job has ended")
    add("--dry-run", action="store_true", help="print the script, and submit nothing")


def _estimation(estimate: argparse.ArgumentParser) -> None:
    estimate.add_argument("maps", metavar="MAP", nargs="+", help="by channel, and then by split")
    estimate.add_argument("-o", "--out", required=True, metavar="OUT", help="the output folder")
    estimate.add_argument(
        "--simulations", metavar="DIR", help="rank the map among this finished campaign"
    )
    estimate.add_argument("--units", help="such as mK, where the header does not say or is wrong")
    estimate.add_argument("--convention", type=str.upper, choices=["COSMO", "IAU"])
    estimate.add_argument("--frame", type=str.lower, choices=["galactic", "ecliptic", "equatorial"])
    estimate.add_argument("--ordering", type=str.lower, choices=["ring", "nested"])
    estimate.add_argument(
        "--field", type=lambda text: text.split(","), help="the columns, such as 0,1,2"
    )
    estimate.add_argument("--hdu", type=lambda text: int(text) if text.isdigit() else text)
    estimate.add_argument("--key", help="the array to take from an .npz file")
    estimate.add_argument(
        "--premasked",
        action=argparse.BooleanOptionalAction,
        help="whether the maps carry the estimators' weight already",
    )
    estimate.add_argument(
        "--band-limited",
        action="store_true",
        default=None,
        help="the maps were synthesised up to sky.lmax, so no band is withheld",
    )
    _exports(estimate)


def _out(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--out", metavar="OUT", help="the output folder; c.out for c.toml by default"
    )


def _realisations(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-n", "--realisations", type=_positive, metavar="N", help="in place of run.realisations"
    )


def _until_decided(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--until-decided", action="store_true", help="stop once every check is decided"
    )


def _exports(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--sacc", metavar="F", help="write band powers, windows and covariance here"
    )
    parser.add_argument(
        "--layout", choices=["bbpower", "mflike"], help="the likelihood that is to read that file"
    )
    parser.add_argument(
        "--subtract-leakage",
        action=argparse.BooleanOptionalAction,
        help="take from it what other spectra of the theory add to each, such as EE to BB "
        "(the default)",
    )
    parser.add_argument("--table", metavar="F", help="write band powers and errors here, as text")
    parser.add_argument("--transfer", metavar="F", help="write the filter's transfer function here")
    parser.add_argument("--estimator", metavar="NAME", help="the one to write; by default the last")
    parser.add_argument(
        "--model",
        help="whose covariance to write; by default the one that the results advise. "
        "`simulations` is the measured one",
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
    """The value is read as TOML, or else taken as text."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise argparse.ArgumentTypeError(f"{text!r} is not KEY=VALUE, such as sky.nside=32")
    try:
        return _Override(key.strip(), tomllib.loads(f"value = {value}")["value"], text)
    except (ValueError, RecursionError):
        return _Override(key.strip(), value.strip() or None, text)
