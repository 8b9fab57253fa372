"""compare: two or more campaigns side by side, as text or as a page."""

import os
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mcsim.base.errors import InputError
from mcsim.base.wording import counted, joined
from mcsim.report import charts, pages
from mcsim.report.charts import Chart, Curve
from mcsim.results import checks, display
from mcsim.results.display import Table
from mcsim.results.reader import Results, load
from mcsim.results.side_by_side import Side, SideBySide
from mcsim.sphere.labels import NINE, named

_MOST_CAMPAIGNS, _MOST_SETTINGS, _MOST_CHARTS = 12, 30, 9
_LONGEST_VALUE, _WIDTH = 40, 100
_OF_THE_SKIES = ("sky", "noise", "channels", "foregrounds", "filter", "effects")


def compare(outs: Sequence[str | os.PathLike[str] | Results]) -> "Comparison":
    """Set campaigns side by side: their settings, errors, biases, verdicts and parameter.

    Estimators are matched by name; if no name is in all, each campaign's best one is taken.
    Campaigns with the same seed are compared sky by sky, which is far more precise.

    Parameters
    ----------
    outs : list of paths or Results
        From two to twelve output folders of `run` or `predict`. The rest are set against the first.

    Returns
    -------
    Comparison

    Raises
    ------
    InputError
        With the reason, if they cannot be compared.
    """
    if isinstance(outs, str | os.PathLike | Results) or not 2 <= len(outs) <= _MOST_CAMPAIGNS:
        raise InputError(
            f"compare takes from 2 to {_MOST_CAMPAIGNS} campaigns. Give their folders."
        )
    every = [one if isinstance(one, Results) else load(one) for one in outs]
    for one in every:
        if one.command == "estimate":
            raise InputError(
                f"{one.path.parent}: holds the band powers of one map, which have no scatter to "
                "compare. Give the folders of `mcsim run` or `mcsim predict`."
            )
    if len({one.path.resolve() for one in every}) < len(every):
        raise InputError("a campaign is named twice. Give each folder once.")
    return Comparison(dict(zip(_labels([one.path for one in every]), every, strict=True)))


class Comparison:
    """What `compare` found. As text it is what `mcsim compare` prints.

    Attributes
    ----------
    settings, verdicts : table
        The settings that differ, and the checks. Each has a `header` and `rows` of text.
    sides : list
        For each estimator, its `name`, its `table`, and its `conclusion`: a headline and a reason.
    """

    def __init__(self, campaigns: dict[str, Results]) -> None:
        self._campaigns, matched = campaigns, _matched(campaigns)
        self.sides = [one for one in matched if one.parameter or not one.obstacle]
        if not self.sides:
            first = matched[0]
            raise InputError(
                f"{joined(list(campaigns))} cannot be compared: for {first.name}, {first.obstacle}."
            )
        self.notes = [
            f"{e.name} is left out, as {e.obstacle}." for e in matched if e not in self.sides
        ]
        if any(row[0].split(".")[0] in _OF_THE_SKIES for row in self.settings.rows):
            self.notes.append("They differ in what is simulated, and not only in the estimator.")
        used = {(side.label, side.estimator.name) for one in matched for side in one.sides}
        for label, results in campaigns.items():
            if alone := [name for name in results if (label, name) not in used]:
                self.notes.append(f"Not compared, of {label}: {', '.join(alone)}.")

    def __str__(self) -> str:
        lines = [*textwrap.wrap(self.basis, _WIDTH), ""]
        lines += self.settings.lines() if self.settings.rows else ["no setting differs"]
        for side in self.sides:
            lines += ["", f"estimator {side.name}", *side.table.lines(_WIDTH), *side.notes]
        lines += ["", *self.verdicts.lines()] if self.verdicts.rows else []
        lines += ["", *self.notes] if self.notes else []
        return "\n".join([*lines, "", self.conclusions])

    def __repr__(self) -> str:
        return f"<Comparison of {', '.join(self._campaigns)}>"

    def _repr_html_(self) -> str:
        parts = [display.paragraph(self.basis), self.settings.html()]
        for side in self.sides:
            headline, reason = side.conclusion
            parts += [display.paragraph(reason, f"For {side.name}: {headline}."), side.table.html()]
        return "".join([*parts, self.verdicts.html() * bool(self.verdicts.rows)])

    def write_page(self, path: str | os.PathLike[str]) -> Path:
        """Write it with figures, as one HTML file, and return its path.

        Raises
        ------
        InputError
            If the name does not end in .html, or the file cannot be written.
        """
        if Path(path).suffix.lower() not in (".html", ".htm"):
            raise InputError(f"{path}: is no name for a page. Give one that ends in .html.")
        return pages.write(Path(path), "comparison.html.jinja", comparison=self, charts=_charts)

    @property
    def title(self) -> str:
        """That of its page."""
        first, *others = self._campaigns
        return f"{joined(others)} against {first}"

    @property
    def conclusions(self) -> str:
        """Which campaign is better, for each estimator."""
        each = ("Which is better, for {}? {}. {}".format(e.name, *e.conclusion) for e in self.sides)
        return "\n".join(textwrap.fill(text, _WIDTH) for text in each)

    @property
    def basis(self) -> str:
        """What the comparison rests on, in words."""
        side = max(self.sides, key=lambda one: one.is_simulated)
        if (shared := side.shared_skies) is not None:
            return f"They share a seed, so they are compared sky by sky, on {len(shared):,} skies."
        if not side.is_simulated:
            return (
                "Not all have 50 skies and 10 noise maps, so what their models predict is compared."
            )
        return (
            "They have too few skies in common, so their scatter counts in full. The same run.seed "
            "and realisations would compare them sky by sky, which is far more precise."
        )

    @cached_property
    def settings(self) -> Table:
        """A row for each key that differs. A file counts by its contents."""
        differing = list(_differences([_settings(one) for one in self._campaigns.values()]))
        rows = [[key, *_values(values)] for key, values in differing[:_MOST_SETTINGS]]
        if more := len(differing[_MOST_SETTINGS:]):
            rows.append([f"and {counted(more, 'other key')}", *[""] * len(self._campaigns)])
        return Table(["settings that differ", *self._campaigns], rows)

    @cached_property
    def verdicts(self) -> Table:
        """A row for each check that any has."""
        each = [
            {checks.subject(entry): entry["verdict"] for entry in one.verdicts if one.realisations}
            for one in self._campaigns.values()
        ]
        subjects = dict.fromkeys(subject for own in each for subject in own)
        rows = [[subject, *(own.get(subject, "–") for own in each)] for subject in subjects]
        return Table(["checks", *self._campaigns], rows)


def _labels(paths: Sequence[Path]) -> list[str]:
    """As few of the last parts of each path as tell them apart."""
    whole = [path.resolve() for path in paths]
    parts = [(path.parent if path.name == "results.h5" else path).parts for path in whole]
    count = next(n for n in range(1, 1000) if len({own[-n:] for own in parts}) == len(parts))
    return [str(Path(*own[-count:])) for own in parts]


def _matched(campaigns: dict[str, Results]) -> list[SideBySide]:
    def sides(names: Sequence[str]) -> list[Side]:
        return [
            Side(label, results, results.estimators[list(results).index(name)])
            for (label, results), name in zip(campaigns.items(), names, strict=True)
        ]

    first, *others = campaigns.values()
    shared = [name for name in first if all(name in other for other in others)]
    if shared := [name for name in shared if not first[name].is_null_test] or shared:
        return [SideBySide(name, sides([name] * len(campaigns))) for name in shared]
    best = [one.best or next(iter(one)) for one in campaigns.values()]
    return [SideBySide(" / ".join(best), sides(best))]


@dataclass(frozen=True)
class _File:
    checksum: str
    name: str = field(compare=False)


def _settings(results: Results) -> dict[str, Any]:
    """The resolved settings as nested tables, with each file known by its checksum."""
    sums = results.provenance["checksums"]

    def marked(value: Any, key: str) -> Any:
        if isinstance(value, list) and any(isinstance(one, dict) for one in value):
            value = dict(enumerate(value))
        if isinstance(value, dict):
            return {str(name): marked(one, f"{key}.{name}") for name, one in value.items()}
        if isinstance(value, str) and (checksum := sums.get(key[1:].removesuffix(".file"))):
            return _File(checksum, Path(value).name)
        return sorted(value) if key.endswith(".models") else value

    return marked({k: v for k, v in results.settings.items() if k not in ("checks", "title")}, "")


def _differences(values: Sequence[Any], key: str = "") -> Iterator[tuple[str, Sequence[Any]]]:
    """The dotted keys whose values differ. A table that some lack is one difference."""
    if all(isinstance(value, dict) for value in values):
        for name in dict.fromkeys(name for value in values for name in value):
            yield from _differences([value.get(name) for value in values], f"{key}.{name}")
    elif any(value != values[0] for value in values):
        yield key[1:], values


def _values(values: Sequence[Any]) -> Iterator[str]:
    for text in map(_text, values):
        yield text if len(text) <= _LONGEST_VALUE else f"{text[:28]} … {text[-9:]}"


def _text(value: Any) -> str:
    match value:
        case None:
            return "unset"
        case _File():
            return f"{value.name} ({value.checksum[:6]})"
        case bool():
            return str(value).lower()
        case float():
            return f"{value:.6g}"
        case list():
            return f"[{', '.join(map(_text, value))}]"
        case {"file": file}:
            return _text(file)
        case dict():
            return ", ".join(f"{name} = {_text(one)}" for name, one in value.items())
    return str(value)


def _charts(side: SideBySide) -> Iterator[Chart]:
    """Each one's sigma over the first's, in each spectrum or in some of the auto-spectra."""
    if side.obstacle:
        return
    spectra, edges = named(side.spectra), np.transpose(side.bands)
    rows = [i for i, one in enumerate(spectra) if one.is_auto or len(spectra) <= _MOST_CHARTS]
    ratios = [side.sigma_ratios(number) for number in range(1, len(side.sides))]
    for row in sorted(rows or range(len(spectra)), key=lambda i: NINE.index(spectra[i].plain))[
        :_MOST_CHARTS
    ]:
        series = []
        for number, (values, errors) in enumerate(ratios):
            line = Curve.numbered(
                number, side.sides[number + 1].label, edges.mean(axis=0), values[row]
            )
            series += line.with_bars(errors[row])
        panel = charts.of_ratios(f"σ over that of {side.sides[0].label[:20]}", series)
        yield Chart(f"Errors of {side.spectra[row]}", [panel], scale=charts.scale_of_bands(*edges))
