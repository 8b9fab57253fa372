"""What each command does with its arguments. Heavy imports wait until a command needs them."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mcsim
from mcsim.base.errors import CHECK_FAILED, InputError
from mcsim.base.wording import duration, nearest
from mcsim.io.disk import protect_inputs
from mcsim.parallel import launcher, warning_list

if TYPE_CHECKING:
    from mcsim.campaign.sweeping import Lister

# What a command returns: the exit status, and the text to print or a function that makes the text.
Outcome = tuple[int, str | Callable[[], str]]

_MAP_FACTS = (
    "units",
    "convention",
    "frame",
    "ordering",
    "field",
    "hdu",
    "key",
    "premasked",
    "band_limited",
    "filtered",
)


def init(arguments: Namespace) -> Outcome:
    files = resources.files("mcsim.data").iterdir()
    examples = {
        path.name.removesuffix(".toml"): path for path in files if path.name.endswith(".toml")
    }
    if arguments.name not in examples:
        raise InputError(
            f"there is no example {arguments.name!r}",
            nearest(arguments.name, sorted(examples)),
            kind="unknown name",
        )
    return 0, examples[arguments.name].read_text(encoding="utf-8").rstrip()


def plan(arguments: Namespace) -> Outcome:
    from mcsim.campaign.planning import plan
    from mcsim.costs.scaling import Job
    from mcsim.report.check_words import subject

    per_node = min(arguments.ranks_per_node or arguments.ranks, arguments.ranks)
    job = Job(arguments.ranks, arguments.threads, per_node)
    return 0, plan(arguments.file, _overrides(arguments), job, subject)


def submit(arguments: Namespace) -> Outcome:
    from mcsim.campaign import running, sweeping
    from mcsim.parallel import slurm

    is_run = arguments.job == "run"
    if (arguments.until_decided and not is_run) or (arguments.predict and arguments.job != "sweep"):
        cause = "--until-decided applies only to a single run, and --predict only to --sweep"
        raise InputError(cause, "Leave the flag out", kind="conflicting keys")
    if arguments.setup_ranks and not is_run:
        cause = "--setup-ranks does not apply to --sweep or --budget"
        raise InputError(cause, "Leave out --setup-ranks", kind="conflicting keys")
    ranks = _ranks_to_submit(arguments)
    sweeping.require_no_count(arguments.predict, arguments.realisations)
    out = output_folder(arguments, "out" if is_run else arguments.job)
    inputs = arguments.file, out, _overrides(arguments)
    if is_run:
        campaign = running.check_before_queueing(*inputs)
    else:
        campaign = sweeping.check_before_queueing(_lister(arguments.job), *inputs)
    named = {name: getattr(arguments, name) for name in ("account", "partition", "time", "nodes")}
    directives = [f"--{name}={value}" for name, value in named.items() if value is not None]
    directives += [f"--{option.lstrip('-')}" for option in arguments.sbatch]
    directives += _for_gpus(arguments, campaign.settings.run.backend, directives)
    request = slurm.Request(
        ranks,
        arguments.threads,
        arguments.shards,
        arguments.mpi,
        directives,
        arguments.preamble,
        arguments.reduce_ranks,
        arguments.setup_ranks,
        arguments.ranks_per_node,
    )
    options = [f"--set={override.text}" for override in arguments.overrides]
    options += ["--set=run.backend=jax"] if arguments.gpus else []
    options += ["-n", str(arguments.realisations)] if arguments.realisations else []
    if arguments.shards and arguments.until_decided:
        raise _shards_cannot_decide("--shards")
    options += ["--until-decided"] if arguments.until_decided else []
    options += ["--predict"] if arguments.predict else []
    scripts = slurm.scripts(Path(arguments.file), out, options, request, arguments.job)
    if arguments.dry_run:
        return 0, "\n".join(scripts.values()).rstrip()
    return 0, "\n".join(slurm.submit(scripts, out, arguments.wait, arguments.shards))


def _ranks_to_submit(arguments: Namespace) -> int:
    """Return the MPI ranks of a job. By default they fill --nodes with --ranks-per-node each."""
    room = (arguments.nodes or 1) * (arguments.ranks_per_node or 0)
    ranks = arguments.gpus or arguments.ranks or room or 1
    if arguments.nodes and 0 < room < ranks:
        raise InputError(
            f"--nodes and --ranks-per-node leave room for only {room} of the {ranks} ranks",
            "Leave out --nodes",
            kind="conflicting keys",
        )
    if ranks < (arguments.nodes or 0):
        _warn(f"{arguments.nodes} nodes need at least as many ranks. Add --ranks-per-node.")
    return ranks


def _for_gpus(arguments: Namespace, backend: str, directives: list[str]) -> list[str]:
    """Return the sbatch directives that --gpus adds, and refuse flags that conflict with it."""
    if not arguments.gpus:
        if backend == "jax" and not any("gpu" in directive for directive in directives):
            _warn("run.backend is jax, but the job asks for no GPU. Add --gpus.")
        return []
    if arguments.ranks not in (None, arguments.gpus):
        raise InputError(
            "--gpus starts one rank for each GPU", "Leave out --ranks", kind="conflicting keys"
        )
    if _overrides(arguments).get("run.backend", "jax") != "jax":
        raise InputError(
            "--gpus needs run.backend = jax",
            "Leave out --set run.backend",
            kind="conflicting keys",
        )
    return ["--gpus-per-task=1"]


def run(arguments: Namespace) -> Outcome:
    out, options = output_folder(arguments), _options(arguments)
    if arguments.setup_only:
        from mcsim.campaign import running

        running.set_up(arguments.file, out, **options)
        return 0, f"the set-up is stored in {out}. Run again without --setup-only to simulate"
    if not arguments.shard:
        results = mcsim.run(arguments.file, out, until_decided=arguments.until_decided, **options)
        return _summary(results, arguments)
    if arguments.until_decided:
        raise _shards_cannot_decide("--shard")
    shard, shards = arguments.shard
    mcsim.run_shard(arguments.file, out, shard, shards, **options)
    return 0, (
        f"shard {shard}/{shards} is done. When all the shards are done, run `mcsim reduce` on {out}"
    )


def sweep(arguments: Namespace) -> Outcome:
    return _run_variants(arguments, "sweep", arguments.predict)


def budget(arguments: Namespace) -> Outcome:
    return _run_variants(arguments, "budget", predict=False)


def _lister(command: str) -> "Lister":
    """Return the function that lists the variants of the command "sweep" or "budget"."""
    from mcsim.campaign import budgeting, sweeping

    return budgeting.variants if command == "budget" else sweeping.variants


def _run_variants(arguments: Namespace, command: str, predict: bool) -> Outcome:
    from mcsim.campaign import sweeping

    out, shard = output_folder(arguments, command), arguments.shard or (0, 1)
    sweeping.require_no_count(predict, arguments.realisations)
    options: dict[str, Any] = {"realisations": None, "predict": predict, "shard": shard}
    sweeping.sweep(_lister(command), arguments.file, out, **options, **_options(arguments))
    if arguments.shard:
        cure = f"When all the shards are done, run `mcsim compare` on {out}"
        return 0, f"shard {shard[0]}/{shard[1]} is done. {cure}"

    def answer() -> str:
        comparison = mcsim.compare(out)
        page = comparison.write_page(out / "report.html")
        tables = [
            f"estimator {side.name}\n" + "\n".join(side.table.lines()) + "\n\n"
            for side in (comparison.sides if arguments.verbose else ())
        ]
        return f"{''.join(tables)}{comparison}\n\nThe charts are in {page}"

    return 0, answer


def _shards_cannot_decide(flag: str) -> InputError:
    """Return the error for using --until-decided in a run that is split into separate jobs.

    `flag` is the option that splits the run: --shard or --shards.
    """
    return InputError(
        "--until-decided must test all the skies together, but each shard is a separate job that "
        "simulates only some of them",
        f"Leave out {flag} or --until-decided",
        kind="conflicting keys",
    )


def predict(arguments: Namespace) -> Outcome:
    results = mcsim.predict(arguments.file, output_folder(arguments), **_options(arguments))
    return _summary(results, arguments)


def simulate(arguments: Namespace) -> Outcome:
    from mcsim.campaign.realisation import map_paths
    from mcsim.config.file import read

    mcsim.simulate(arguments.file, arguments.index, arguments.out, **_options(arguments))
    paths = map_paths(Path(arguments.out), read(arguments.file, _overrides(arguments)).settings)
    return 0, "\n".join(map(str, paths.values()))


def estimate(arguments: Namespace) -> Outcome:
    _require_sacc(arguments)
    facts = {fact: value for fact in _MAP_FACTS if (value := getattr(arguments, fact)) is not None}
    for target in filter(None, (arguments.sacc, arguments.table, arguments.transfer)):
        protect_inputs(target, {}, [arguments.file, *arguments.maps])
    maps = [{"file": path, **facts} for path in arguments.maps]
    results = mcsim.estimate(
        arguments.file,
        maps,
        arguments.out,
        simulations=arguments.simulations,
        **_options(arguments),
    )
    return _summary(results, arguments, *_write_exports(results, arguments))


def judge(arguments: Namespace) -> Outcome:
    covariances = dict(arguments.covariances)
    if len(covariances) < len(arguments.covariances):
        cure = "Give each its own name, as in --covariance NAME=FILE"
        raise InputError("two covariances have the same name", cure, kind="bad name")
    keys = "expected", "ell", "spectra", "modes", "checks", "name", "out", "quiet"
    options = {key: getattr(arguments, key) for key in keys}
    return _summary(mcsim.judge(arguments.samples, covariances, **options), arguments)


def status(arguments: Namespace) -> Outcome:
    from mcsim.store import sweeps
    from mcsim.store.status import status, variants_in_words

    if sweeps.is_sweep(Path(arguments.out)):
        return 0, "\n".join(variants_in_words(Path(arguments.out)))
    progress = status(Path(arguments.out))
    lines = [
        f"done: {progress.done} of {progress.realisations} realisations "
        f"({progress.done / progress.realisations:.0%})"
    ]
    if not progress.done:
        from mcsim.store.hdf import simulated_rows  # it is slow to import, and rarely needed

        if count := simulated_rows(Path(arguments.out)):
            lines.append(
                f"results.h5 has {count} realisations, but their files in blocks/ are gone"
            )
    lines += [f"  {name} already has {count}" for name, count in progress.ahead.items()]
    if progress.rate:
        lines.append(
            f"rate: {progress.rate:,.{0 if progress.rate > 99 else 2}f} realisations a second"
        )
        lines.append(f"spent: {duration(progress.core_seconds)} summed over the MPI ranks")
    if progress.done < progress.realisations and progress.seconds_left is not None:
        idle = (
            ""
            if progress.running
            else ", after you run the campaign again (nothing has been written lately)"
        )
        lines.append(f"time left: {duration(progress.seconds_left)}{idle}")
    return 0, "\n".join(lines)


def reduce(arguments: Namespace) -> Outcome:
    return _summary(mcsim.reduce(arguments.out, quiet=arguments.quiet), arguments)


def check(arguments: Namespace) -> Outcome:
    from mcsim.store.manifest import is_behind
    from mcsim.verdicts.checks import as_expected

    results = mcsim.load(arguments.out)
    behind = results.command == "run" and is_behind(results.path.parent, results.settings)
    note = "\n\nthe campaign has changed since these results were made; `mcsim run` updates them"
    passes = all(map(as_expected, results.verdicts)) and not (results.unfinished or behind)
    passes &= results.null_tests is None or results.null_tests.verdict == "passes"
    _repeat_warnings(results)
    return 0 if passes else CHECK_FAILED, lambda: results.summary() + (note if behind else "")


def report(arguments: Namespace) -> Outcome:
    return 0, str(mcsim.write_report(arguments.out))


def compare(arguments: Namespace) -> Outcome:
    comparison = mcsim.compare(arguments.outs)
    if not arguments.out:
        return 0, str(comparison)
    return 0, f"{comparison.conclusions}\n{comparison.write_page(arguments.out)}"


def export(arguments: Namespace) -> Outcome:
    if not (arguments.sacc or arguments.table or arguments.transfer):
        raise InputError(
            "there is nothing to write",
            "Give --sacc FILE, --table FILE or --transfer FILE",
            kind="missing key",
        )
    _require_sacc(arguments)
    return 0, "\n".join(_write_exports(mcsim.load(arguments.out), arguments))


def output_folder(arguments: Namespace, ending: str = "out") -> Path:
    """Return the folder given with -o, or else NAME.`ending` for the campaign file NAME.toml."""
    return Path(arguments.out or f"{Path(arguments.file).stem}.{ending}")


def _options(arguments: Namespace) -> dict[str, Any]:
    return {"overrides": _overrides(arguments), "quiet": arguments.quiet}


def _overrides(arguments: Namespace) -> dict[str, Any]:
    overrides = {override.key: override.value for override in arguments.overrides}
    if count := getattr(arguments, "realisations", None):
        overrides["run.realisations"] = count
    return overrides


def _summary(results: "mcsim.Results", arguments: Namespace, *notes: str) -> Outcome:
    _repeat_warnings(results)
    if arguments.verbose:
        place = [] if results._stored.is_in_memory else ["", f"results: {results.path}"]
        return 0, lambda: "\n".join([results.summary(), *place, *notes])
    ending = "\n\n" + "\n".join(notes) if notes else ""
    return 0, lambda: results.brief() + ending


def _repeat_warnings(results: "mcsim.Results") -> None:
    for text in results.provenance["warnings"]:
        _warn(text)


def _warn(text: str) -> None:
    if launcher.rank() == 0:
        warning_list.warn(text, at_once=False)


def _require_sacc(arguments: Namespace) -> None:
    if (arguments.layout or arguments.subtract_leakage is not None) and not arguments.sacc:
        raise InputError(
            "--layout and --[no-]subtract-leakage apply only to a SACC file",
            "Add --sacc FILE",
            kind="missing key",
        )


def _write_exports(results: "mcsim.Results", arguments: Namespace) -> list[str]:
    """Write the files of --sacc, --table and --transfer, and return a line about each file.

    Without --estimator, the last estimator is exported. If mcsim recommends a different estimator,
    an extra line says so.
    """
    from mcsim.covariance import MEASURED

    band_power_files = [path for path in (arguments.sacc, arguments.table) if path]
    name = arguments.estimator or _last_estimator(results, needs_transfer=not band_power_files)
    if name not in results:
        raise InputError(
            f"--estimator: there is no estimator {name!r}",
            nearest(name, results),
            kind="unknown name",
        )
    if launcher.rank() != 0:
        return []
    estimator = results[name]
    with warnings.catch_warnings(record=True) as doubts:
        if arguments.sacc:
            estimator.write_sacc(
                arguments.sacc,
                arguments.model,
                layout=arguments.layout,
                subtract_leakage=arguments.subtract_leakage is not False,
            )
        if arguments.table:
            estimator.write_table(arguments.table, arguments.model)
        if arguments.transfer:
            estimator.write_transfer(arguments.transfer)
    for text in dict.fromkeys(str(doubt.message) for doubt in doubts):
        _warn(text)
    what = name if estimator.realisations else f"the expectation of {name}"
    model = arguments.model or estimator.advice.model or MEASURED
    lines = [
        f"wrote {what}, with the covariance of {model}, to {path}" for path in band_power_files
    ]
    if lines and not arguments.estimator and len(results) > 1 and results.best not in (None, name):
        lines.append(
            f"{name} is the default because it comes last, but mcsim advises the estimator "
            f"{results.best}. To export it, add --estimator {results.best}"
        )
    if arguments.transfer:
        lines.append(f"wrote the transfer function of {name} to {arguments.transfer}")
    return lines


def _last_estimator(results: "mcsim.Results", needs_transfer: bool) -> str:
    """Return the name of the estimator to export by default: the last that measures the sky.

    Estimators with no band powers to export are skipped, unless that would leave none.
    """
    suitable = [
        record
        for record in results._stored.records
        if record.is_of_the_sky and not (needs_transfer and record.transfer is None)
    ] or results._stored.records
    sampled = [record for record in suitable if record.realisations and not record.left_out.all()]
    return (sampled or suitable)[-1].name
