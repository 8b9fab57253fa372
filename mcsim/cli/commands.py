"""What each command does with its arguments. Heavy imports wait until a command needs them."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

import mcsim
from mcsim.base.errors import CHECK_FAILED, InputError
from mcsim.base.wording import duration, nearest
from mcsim.io.disk import protect_inputs
from mcsim.parallel import launcher, warning_list

# The exit status, and the text to print or a function that makes it.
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
)


def init(arguments: Namespace) -> Outcome:
    files = resources.files("mcsim.data").iterdir()
    examples = {f.name.removesuffix(".toml"): f for f in files if f.name.endswith(".toml")}
    if arguments.name not in examples:
        raise InputError(
            f"there is no example {arguments.name!r}",
            nearest(arguments.name, sorted(examples)),
            kind="unknown name",
        )
    return 0, examples[arguments.name].read_text(encoding="utf-8").rstrip()


def plan(arguments: Namespace) -> Outcome:
    from mcsim.campaign.planning import plan
    from mcsim.report.check_words import subject

    per_node = min(arguments.ranks_per_node or arguments.ranks, arguments.ranks)
    return 0, plan(arguments.file, _overrides(arguments), arguments.ranks, per_node, subject)


def submit(arguments: Namespace) -> Outcome:
    from mcsim.campaign import running
    from mcsim.parallel import slurm

    out = output_folder(arguments)
    campaign = running.check_before_queueing(arguments.file, out, _overrides(arguments))
    named = {name: getattr(arguments, name) for name in ("account", "partition", "time", "nodes")}
    directives = [f"--{name}={value}" for name, value in named.items() if value is not None]
    directives += [f"--{option.lstrip('-')}" for option in arguments.sbatch]
    directives += _for_gpus(arguments, campaign.settings.run.backend, directives)
    request = slurm.Request(
        arguments.gpus or arguments.ranks or 1,
        arguments.threads,
        arguments.shards,
        arguments.mpi,
        directives,
        arguments.preamble,
        arguments.reduce_ranks,
    )
    options = [f"--set={override.text}" for override in arguments.overrides]
    options += ["--set=run.backend=jax"] if arguments.gpus else []
    options += ["-n", str(arguments.realisations)] if arguments.realisations else []
    if arguments.shards and arguments.until_decided:
        raise InputError(
            "a shard cannot see the verdicts",
            "Leave out --shards or --until-decided",
            kind="conflicting keys",
        )
    options += ["--until-decided"] * arguments.until_decided
    scripts = slurm.scripts(Path(arguments.file), out, options, request)
    if arguments.dry_run:
        return 0, "\n".join(scripts.values()).rstrip()
    return 0, "\n".join(slurm.submit(scripts, out, arguments.wait, arguments.shards))


def _for_gpus(arguments: Namespace, backend: str, directives: list[str]) -> list[str]:
    """The directives that --gpus adds."""
    if not arguments.gpus:
        if backend == "jax" and not any("gpu" in directive for directive in directives):
            _warn("the job asks for no GPU, which JAX wants; add --gpus")
        return []
    if arguments.ranks not in (None, arguments.gpus):
        raise InputError(
            "--gpus starts one rank for each GPU", "Leave out --ranks", kind="conflicting keys"
        )
    if _overrides(arguments).get("run.backend", "jax") != "jax":
        raise InputError(
            "--gpus needs the back end on JAX",
            "Leave out --set run.backend",
            kind="conflicting keys",
        )
    return ["--gpus-per-task=1"]


def run(arguments: Namespace) -> Outcome:
    out, options = output_folder(arguments), _options(arguments)
    if arguments.shard and arguments.until_decided:
        raise InputError(
            "a shard cannot see the verdicts",
            "Leave out --shard or --until-decided",
            kind="conflicting keys",
        )
    if arguments.shard:
        mcsim.run_shard(arguments.file, out, *arguments.shard, **options)
        return 0, "shard {}/{} is done; once all are, run `mcsim reduce` on {}".format(
            *arguments.shard, out
        )
    results = mcsim.run(arguments.file, out, until_decided=arguments.until_decided, **options)
    return _summary(results, arguments)


def predict(arguments: Namespace) -> Outcome:
    results = mcsim.predict(arguments.file, output_folder(arguments), **_options(arguments))
    return _summary(results, arguments)


def simulate(arguments: Namespace) -> Outcome:
    from mcsim.campaign.realisation import map_paths
    from mcsim.config.file import read

    overrides = _overrides(arguments)
    options: dict[str, Any] = {"overrides": overrides, "quiet": arguments.quiet}
    mcsim.simulate(arguments.file, arguments.index, arguments.out, **options)
    paths = map_paths(Path(arguments.out), read(arguments.file, overrides).settings)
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


def status(arguments: Namespace) -> Outcome:
    from mcsim.store.status import status

    found = status(Path(arguments.out))
    lines = [
        f"done: {found.done} of {found.realisations} realisations "
        f"({found.done / found.realisations:.0%})"
    ]
    lines += [f"  {name} already has {count}" for name, count in found.ahead.items()]
    if found.rate:
        lines.append(f"rate: {found.rate:,.{0 if found.rate > 99 else 2}f} a second")
        lines.append(f"spent: {duration(found.core_seconds)} of the ranks' time")
    if found.done < found.realisations and found.seconds_left is not None:
        idle = "" if found.running else ", once it is run again: nothing has been written lately"
        lines.append(f"time left: {duration(found.seconds_left)}{idle}")
    return 0, "\n".join(lines)


def reduce(arguments: Namespace) -> Outcome:
    return _summary(mcsim.reduce(arguments.out, quiet=arguments.quiet), arguments)


def check(arguments: Namespace) -> Outcome:
    from mcsim.store.manifest import is_behind
    from mcsim.verdicts.checks import as_expected

    results = mcsim.load(arguments.out)
    behind = is_behind(results.path.parent, results.settings) and results.command == "run"
    note = "\n\nthe campaign has changed since these results were made; `mcsim run` finishes it"
    passes = all(map(as_expected, results.verdicts)) and not (results.unfinished or behind)
    passes &= results.null_tests is None or results.null_tests.verdict == "passes"
    _repeat_warnings(results)
    return 0 if passes else CHECK_FAILED, lambda: results.summary() + note * behind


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
            "Give --sacc F, --table F or --transfer F",
            kind="missing key",
        )
    _require_sacc(arguments)
    return 0, "\n".join(_write_exports(mcsim.load(arguments.out), arguments))


def output_folder(arguments: Namespace) -> Path:
    return Path(arguments.out or f"{Path(arguments.file).stem}.out")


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
        return 0, lambda: "\n".join([results.summary(), "", f"results: {results.path}", *notes])
    return 0, lambda: "\n\n".join([results.brief(), *["\n".join(notes)] * bool(notes)])


def _repeat_warnings(results: "mcsim.Results") -> None:
    for text in results.provenance["warnings"]:
        _warn(text)


def _warn(text: str) -> None:
    if launcher.rank() == 0:
        warning_list.warn(text, at_once=False)


def _require_sacc(arguments: Namespace) -> None:
    if (arguments.layout or arguments.subtract_leakage is not None) and not arguments.sacc:
        raise InputError(
            "--layout and --[no-]subtract-leakage shape a SACC file",
            "Add --sacc F",
            kind="missing key",
        )


def _write_exports(results: "mcsim.Results", arguments: Namespace) -> list[str]:
    from mcsim.covariance import MEASURED

    of_the_sky = [record.name for record in results._stored.records if record.is_of_the_sky]
    if arguments.transfer and not (arguments.sacc or arguments.table):
        of_the_sky = [name for name in of_the_sky if results[name].transfer is not None]
    of_the_sky = of_the_sky or list(results)
    sampled = [
        name
        for name in of_the_sky
        if results[name].realisations and not results[name].left_out.all()
    ]
    name = arguments.estimator or (sampled or of_the_sky)[-1]
    if name not in results:
        raise InputError(
            f"--estimator: there is no {name!r}", nearest(name, results), kind="unknown name"
        )
    as_sacc = partial(
        results[name].write_sacc,
        layout=arguments.layout,
        subtract_leakage=arguments.subtract_leakage is not False,
    )
    writers: dict[str, Callable[..., None]] = {
        arguments.sacc: as_sacc,
        arguments.table: results[name].write_table,
        arguments.transfer: lambda path, model: results[name].write_transfer(path),
    }
    paths = [path for path in writers if path and launcher.rank() == 0]
    with warnings.catch_warnings(record=True) as doubts:
        for path in paths:
            writers[path](path, arguments.model)
    for text in dict.fromkeys(str(doubt.message) for doubt in doubts):
        _warn(text)
    what = name if results[name].realisations else f"the expectation of {name}"
    model = arguments.model or results[name].advice.model or MEASURED
    what += f", with the covariance of {model},"
    others = {arguments.transfer: f"the transfer function of {name}"}
    return [f"wrote {others.get(path, what)} to {path}" for path in paths]
