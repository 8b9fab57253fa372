"""Two or more campaigns side by side, as text or as a page."""

import os
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.wording import counted, joined
from mcsim.report import (
    answers,
    charts,
    check_words,
    display,
    templating,
)
from mcsim.report.charts import Chart, Curve
from mcsim.report.display import Table
from mcsim.report.summary import by_kind
from mcsim.sphere.labels import NINE, named
from mcsim.store.reading import ResultsFile
from mcsim.verdicts.advice import (
    WorstBand,
    advise,
)
from mcsim.verdicts.comparison import Lead, Side, SideBySide

MOST_CAMPAIGNS = 12
_MOST_SETTINGS, _MOST_CHARTS = 30, 9
_LONGEST_VALUE, _WIDTH = 40, 100
_OF_THE_SKIES = ("sky", "noise", "channels", "foregrounds", "filter", "effects")


class Comparison:
    """What `compare` found. As text it is what `mcsim compare` prints.

    Attributes
    ----------
    settings, verdicts : table
        The settings that differ, and the checks. Each has a `header` and `rows` of text.
    sides : list
        For each estimator, its `name`, its `table`, and its `conclusion`: a headline and a reason.
    """

    def __init__(self, every: Sequence[ResultsFile]) -> None:
        for results in every:
            if results.command == "estimate":
                raise InputError(
                    "holds the band powers of one map, which have no scatter to compare",
                    "Give the folders of `mcsim run` or `mcsim predict`",
                    kind="not comparable",
                    key=str(results.path.parent),
                )
        if len({results.path.resolve() for results in every}) < len(every):
            raise InputError("a campaign is named twice", "Give each folder once")
        campaigns = dict(zip(_labels([results.path for results in every]), every, strict=True))
        self._campaigns, matched = campaigns, _matched(campaigns)
        self.sides, self.notes = [], []
        for numbers in matched:
            if numbers.parameter or not numbers.obstacle:
                self.sides.append(ComparedEstimator(numbers))
            else:
                self.notes.append(f"{numbers.name} is left out, as {numbers.obstacle}")
        if not self.sides and matched[0].obstacle:
            subject = f"{joined(list(campaigns))} cannot be compared for {matched[0].name}"
            raise InputError(matched[0].obstacle.about(subject))
        if any(row[0].split(".")[0] in _OF_THE_SKIES for row in self.settings.rows):
            self.notes.append("They differ in what is simulated, and not only in the estimator.")
        used = {(side.label, side.record.name) for one in matched for side in one.sides}
        for label, results in campaigns.items():
            if alone := [name for name in results.names if (label, name) not in used]:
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
            raise InputError("is no name for a page", "Give one that ends in .html", key=str(path))
        return templating.write(
            Path(path), "comparison.html.jinja", comparison=self, charts=_charts
        )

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
        side = max((side.numbers for side in self.sides), key=lambda numbers: numbers.is_simulated)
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
            {
                check_words.subject(entry): entry["verdict"]
                for entry in one.verdicts
                if one.realisations
            }
            for one in self._campaigns.values()
        ]
        subjects = dict.fromkeys(subject for own in each for subject in own)
        rows = [[subject, *(own.get(subject, "–") for own in each)] for subject in subjects]
        return Table(["checks", *self._campaigns], rows)


@dataclass(frozen=True)
class ComparedEstimator:
    """The comparison of one estimator between campaigns, as a table and in words."""

    numbers: SideBySide

    @property
    def name(self) -> str:
        return self.numbers.name

    @cached_property
    def conclusion(self) -> tuple[str, str]:
        """A headline and its reason. They go by the parameter, or else by all the band powers."""
        numbers = self.numbers
        in_bands, in_parameter = numbers.lead_in_bands, numbers.lead_in_parameter
        if in_parameter:
            headline, text = _lead_in_words(in_parameter, f"σ({numbers.parameter})")
            agree = in_bands and in_parameter.is_shown and in_bands.best is in_parameter.best
            if in_bands and in_bands.is_shown and not agree:
                text += f" By σ in a typical band, {in_bands.best.label} is better."
            if len({tuple(main.others) for main in numbers.main_fits}) > 1:
                text += " But they do not marginalise over the same parameters."
        elif in_bands:
            headline, text = _lead_in_words(in_bands, "σ in a typical band")
        else:
            headline = "They cannot be ranked"
            text = f"Their band powers cannot be compared: {numbers.obstacle}"
        for side in numbers.sides:
            advice = advise(side.record)
            if advice.bias:
                text += f" {side.label} is {advice.bias}."
            if advice.is_refuted:
                text += f" No model holds in all bands of {side.label}."
        return headline, text

    @cached_property
    def table(self) -> Table:
        rows = [*self._rows_of_sigma(), *self._rows_of_bias()] if not self.numbers.obstacle else []
        advice = [advise(side.record) for side in self.numbers.sides]
        rows += self._rows_of_parameter()
        rows.append(["covariance to use", *(one.model or "none" for one in advice)])
        rows.append(["its error bars", *(one.words for one in advice)])
        rows.append(
            ["cost on a typical core", *(answers.cost(side.record) for side in self.numbers.sides)]
        )
        return Table(["", *(side.label for side in self.numbers.sides)], rows)

    @property
    def notes(self) -> list[str]:
        if self.numbers.obstacle:
            return [f"The band powers are not compared, as {self.numbers.obstacle}"]
        whole = all(
            side.record.expected.shape == (len(self.numbers.spectra), len(self.numbers.bands))
            for side in self.numbers.sides
        )
        bands = self.numbers.bands
        span = f"{len(bands)} bands over ℓ {bands[0][0]}-{bands[-1][1]}"
        notes = [
            "A ratio of σ is for a typical band. In brackets is the band that is furthest from 1. "
            "These are bare ratios; the choice of the better one also allows for the windows."
        ]
        return notes + [f"Only the spectra and the {span} that all have are compared."] * (
            not whole
        )

    def _rows_of_sigma(self) -> Iterator[list[str]]:
        others, ell = range(1, len(self.numbers.sides)), np.mean(self.numbers.bands, axis=1)

        def extreme(number: int, rows: list[int]) -> str:
            ratios = self.numbers.sigma_ratios(number)[0][rows]
            row, band = divmod(int(np.abs(np.log(ratios)).argmax()), len(ell))
            return f"{ratios[row, band]:.3g} at ℓ={ell[band]:g}"

        for kind, rows in by_kind(self.numbers.spectra).items():
            cells = (
                f"{_shown(*self.numbers.typical_ratio(n, rows))} ({extreme(n, rows)})"
                for n in others
            )
            yield [f"σ({kind}) over the first's", "1", *cells]

    def _rows_of_bias(self) -> Iterator[list[str]]:
        if not self.numbers.is_simulated:
            return
        ell = np.mean(self.numbers.bands, axis=1)

        def worst(values: Array, errors: Array) -> str:
            each = [WorstBand.of(*pair, ell, 0) for pair in zip(values, errors, strict=True)]
            one, name = max(
                zip(each, self.numbers.spectra, strict=True), key=lambda p: p[0].significance
            )
            return f"{one.value:+.3f} ± {one.error:.3f} at {name} ℓ={one.ell:g}"

        own = (
            [self.numbers.in_common(side, one) for one in side.record.bias()]
            for side in self.numbers.sides
        )
        yield ["bias over σ, in the worst band", *(worst(*pair) for pair in own)]
        changes = (worst(*self.numbers.bias_changes(n)) for n in range(1, len(self.numbers.sides)))
        yield ["change of bias, in the worst band", "0", *changes]

    def _rows_of_parameter(self) -> Iterator[list[str]]:
        if not (name := self.numbers.parameter):
            return
        fits = [main.fit for main in self.numbers.main_fits]
        yield [f"σ({name}) that the covariance claims", *(f"{fit.sigma:.3g}" for fit in fits)]
        if self.numbers.fits_are_tested:
            yield [f"σ({name}) measured", *(f"{fit.measured_sigma:.3g}" for fit in fits)]
        ratios = (_shown(*self.numbers.parameter_ratio(n)) for n in range(1, len(fits)))
        yield [f"σ({name}) over the first's", "1", *ratios]
        if self.numbers.fits_are_tested:
            shifts = self.numbers.parameter_shifts()
            yield [f"mean {name} less the truth", *(f"{v:+.2g} ± {e:.2g}" for v, e in shifts)]


def _lead_in_words(lead: Lead, what: str) -> tuple[str, str]:
    best, second, size = lead.best.label, lead.second.label, f"{abs(np.expm1(-lead.gap)):.1%}"
    if lead.gap_error:
        size += f" ± {np.exp(-lead.gap) * lead.gap_error:.1%}"
    if not lead.is_shown:
        return "No difference is shown", f"{what} differs by {size} between {best} and {second}."
    return best, f"Its {what} is {size} {'below' if lead.gap > 0 else 'above'} that of {second}."


def _shown(value: Array, error: Array) -> str:
    digits = 4 if 0 < error < 0.002 else 3
    return f"{value:.{digits}f}" + f" ± {error:.{digits}f}" * bool(error)


def _labels(paths: Sequence[Path]) -> list[str]:
    """As few of the last parts of each path as tell them apart."""
    whole = [path.resolve() for path in paths]
    parts = [(path.parent if path.name == "results.h5" else path).parts for path in whole]
    count = next(n for n in range(1, 1000) if len({own[-n:] for own in parts}) == len(parts))
    return [str(Path(*own[-count:])) for own in parts]


def _matched(campaigns: dict[str, ResultsFile]) -> list[SideBySide]:
    def sides(names: Sequence[str]) -> list[Side]:
        return [
            Side(
                label,
                results.record(name),
                results.settings.run.seed,
                results.index,
                results.settings.fit,
            )
            for (label, results), name in zip(campaigns.items(), names, strict=True)
        ]

    first, *others = campaigns.values()
    shared = [name for name in first.names if all(name in other.names for other in others)]
    if shared := [name for name in shared if not first.record(name).is_null_test] or shared:
        return [SideBySide(name, sides([name] * len(campaigns))) for name in shared]
    best = [
        results.ranking.best.record.name if results.ranking.best else results.names[0]
        for results in campaigns.values()
    ]
    return [SideBySide(" / ".join(best), sides(best))]


@dataclass(frozen=True)
class _File:
    checksum: str
    name: str = field(compare=False)


def _settings(results: ResultsFile) -> dict[str, Any]:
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

    return marked(
        {k: v for k, v in results.settings_table.items() if k not in ("checks", "title")}, ""
    )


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
