"""Matplotlib figures: of a chart, of maps, of correlation matrices and of null tests."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.wording import counted, nearest
from mcsim.report import charts, maps
from mcsim.report.band_charts import Units
from mcsim.report.charts import Chart, Curve
from mcsim.report.display import band_label, printable
from mcsim.report.saving import Rows
from mcsim.report.summary import has_many
from mcsim.sphere import pixels
from mcsim.sphere.labels import named
from mcsim.store.reading import ResultsFile
from mcsim.verdicts.labels import kind_of
from mcsim.verdicts.record import Record

_SIZE = 4.8, 3.8
_MOST_TESTS = 30
_MOST_CELLS = 330  # about the width of a panel in pixels


class Picture(NamedTuple):
    """A figure, and the numbers that it shows. The numbers can be read only once."""

    figure: Figure
    numbers: Rows


def figure_of(chart: Chart) -> Figure:
    """Draw a chart as a matplotlib figure."""
    heights = tuple(panel.height for panel in chart.panels)
    figure, all_axes = _panels(_escaped(chart.title, 48), heights)
    for axes, panel in zip(all_axes, chart.panels, strict=True):
        for series in panel.series:
            _draw(axes, series)
        if panel.level is not None:
            axes.axhline(panel.level, color=charts.GREY, lw=0.6)
        if panel.scale == "ratio":
            low, high = max(0.98 * panel.limits[0], 0), 1.1 * panel.limits[1]
            ticks = [tick for tick in charts.RATIO_TICKS if low <= tick <= high]
            axes.set_yscale("function", functions=(charts.squeeze, charts.unsqueeze))
            axes.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
            axes.set_ylim(low, high)
        else:
            axes.set_yscale(panel.scale)
        axes.set_ylabel(_escaped(panel.axis_label, 60), fontsize=9)
    _legend(figure)
    all_axes[-1].set(xlabel=_escaped(chart.label, 48), xscale=chart.x_scale)
    if chart.ticks:
        names = [_escaped(name) for name in chart.ticks]
        all_axes[-1].set_xticks(range(len(names)), names, rotation=90, fontsize=8)
        all_axes[-1].set_xlim(chart.limits)
    elif chart.x_scale == "log" and chart.label == charts.MULTIPOLE:
        all_axes[-1].xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        all_axes[-1].xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        all_axes[-1].xaxis.set_minor_formatter(NullFormatter())
    return figure


def _draw(axes: Axes, series: Curve) -> None:
    label, x, y, colour = _escaped(series.label, 40), series.x, series.y, series.colour
    if series.kind == "band":
        axes.fill_between(x, *series.ends, color=colour, label=label)
    elif series.kind == "points":
        error = None if isinstance(series.error, float) else series.error
        axes.errorbar(x, y, error, fmt=".", color=colour, ms=4, lw=1, label=label)
    else:
        marker = "." if len(x) < 15 else ""
        axes.plot(x, y, color=colour, ls=series.dashes, lw=1.3, marker=marker, label=label)


def sky_map(results: ResultsFile, name: str, channel: str | None = None) -> Picture:
    """Draw the mask, the hits or one example sky."""
    sky = results.sky
    in_channel, (mask, hits, example) = _select_channel(
        sky.channels,
        channel,
        *map(results.preview_grid.flattened, (sky.mask, sky.hits, sky.example)),
    )
    keys = results.settings.every_channel[channel or next(iter(sky.channels), "")]
    if name == "mask":
        return _draw_weights(results, mask, f"Mask{in_channel}, {sky.frame} frame")
    if name == "hits":
        hits = np.where(hits > 0, hits, np.nan)
        norm = LogNorm() if np.nanmax(hits) > 10 * np.nanmin(hits) else Normalize(0)
        if keys.noise_keys.ivar:
            title = f"Inverse variance of T{in_channel}"
            title += "\nthe sum over the splits" if keys.noise_keys.splits > 1 else ""
            return _draw_map(results, hits, title, "ivar / mean ivar", norm)
        return _draw_map(results, hits, f"Hits{in_channel}", "hits / mean hits", norm)
    if name not in ("T", "Q", "U"):
        raise InputError(
            f"there is no map {name!r}",
            nearest(name, ["mask", "hits", *"TQU"]),
            kind="unknown name",
        )
    values = np.where(pixels.by_stokes(mask) > 0, example, np.nan)["TQU".index(name)]
    limit = float(np.nanquantile(np.abs(values), 0.995)) or 1.0
    source = "your map" if results.command == "estimate" else "realisation 0"
    splits = keys.noise_keys.splits
    remarks = [f"the mean of {splits} splits"] if splits > 1 else []
    remarks += ["after the filter"] if keys.filter else []
    title = f"{name}{in_channel} of {source}\n{', '.join(remarks)}"
    return _draw_map(results, values, title, "µK", Normalize(-limit, limit), "RdBu_r")


def weight_map(results: ResultsFile, estimator: str, channel: str | None = None) -> Picture:
    """Draw the pixel weights of a PCL estimator."""
    record = results.record(estimator)
    if record.weight is None:
        raise InputError(
            f"{estimator!r} has no map of weights", "Name a pcl estimator", kind="no weights"
        )
    differences = getattr(results.settings.estimators[estimator], "difference", None) or ()
    pairs = [*(spectrum.channels for spectrum in named(record.spectra)), *differences]
    used = [name for name in results.sky.channels if any(name in pair for pair in pairs)]
    used = list(record.cleaning.channels) if record.cleaning else used
    weights = results.preview_grid.flattened(record.weight[()])
    in_channel, (weight,) = _select_channel(used, channel, weights)
    return _draw_weights(results, weight, f"Weights of {_escaped(estimator)}{in_channel}")


def _draw_weights(results: ResultsFile, weights: Array, title: str) -> Picture:
    """Draw a map of weights. If T and polarisation have different weights, draw polarisation's."""
    label = "weight" if weights.ndim == 1 else "weight of Q and U; T has another weight"
    return _draw_map(results, np.atleast_2d(weights)[-1], title, label, Normalize(0))


def _select_channel(
    channels: Sequence[str], name: str | None, *arrays: Array
) -> tuple[str, list[Array]]:
    """Select one channel from each of `arrays`. If `name` is None, select the first channel.

    Returns words for a figure's title, such as " in f090", and the selected maps.
    """
    if name is not None and name not in channels:
        raise InputError(
            f"there is no channel {name!r}", nearest(name, channels), kind="unknown name"
        )
    place = 0 if name is None else channels.index(name)
    selected = [array[place] if len(channels) > 1 else array for array in arrays]
    return f" in {channels[place]}" if channels else "", selected


def _draw_map(
    results: ResultsFile,
    values: Array,
    title: str,
    unit: str,
    norm: Normalize,
    colours: str = "cividis",
) -> Picture:
    grid, frame = results.preview_grid, results.sky.frame
    figure = maps.draw(values, grid, frame, title, unit, norm, colours)
    return Picture(figure, maps.numbers(values, grid, frame, unit))


def correlation(
    results: ResultsFile, estimator: str, model: str | None = None, *, difference: bool = False
) -> Picture:
    """Draw the correlation matrix of all an estimator's band powers."""
    result = results.record(estimator)
    bands, count = len(result.ell), len(result.spectra)
    step = bands if has_many(result) else -(-bands * count // _MOST_CELLS)

    def row(spectrum: str) -> Array:
        values = result.correlations_of(spectrum, model)
        values = result.correlations_of(spectrum) - values if difference else values
        return np.hstack([_pooled(block, step) for block in values.swapaxes(0, 1)])

    image = np.vstack([row(spectrum) for spectrum in result.spectra])
    image = _pooled(image, max(len(image) // _MOST_CELLS, 1))
    limit = max(float(np.abs(image).max()), 0.05) if difference else 1.0
    what = "measured" if model is None else _escaped(model)
    figure = Figure(figsize=(4.8, 4.2))
    axes = figure.add_axes((0.1, 0.12, 0.7, 0.8))
    norm = AsinhNorm(0.05, -limit, limit)  # keeps the small correlations visible
    shown = axes.imshow(image, cmap="RdBu_r", norm=norm, extent=(0, count, count, 0))
    _label_blocks(axes, result)
    axes.tick_params(which="both", length=0)
    axes.grid(which="minor", color=charts.GREY, linewidth=0.4)
    shown_matrix = f"measured − {what}" if difference else what
    axes.set_title(f"{_escaped(estimator)}: {shown_matrix}", fontsize=11)
    ticks = [t for t in (-1, -0.3, -0.1, -0.03, 0, 0.03, 0.1, 0.3, 1) if abs(t) <= limit]
    bar = figure.add_axes((0.81, 0.12, 0.025, 0.8))
    figure.colorbar(shown, bar, label="correlation", ticks=ticks, format="%g").minorticks_off()
    return Picture(figure, _numbers_of_matrix(result, image, step, shown_matrix))


def _numbers_of_matrix(result: Record, image: Array, step: int, what: str) -> Rows:
    """Yield the rows of a picture of correlations, each labelled with its spectrum and its band.

    A row of the picture may stand for several band powers, and is then labelled with the first.
    `step` is the number of bands that were pooled within each spectrum.
    """
    spans = [band_label(*span) for span in result.spans[::step]]
    band = Units.of(result).band
    labels = [f"{name}, {band} {span}" for name in result.spectra for span in spans]
    labels = labels[:: max(len(labels) // _MOST_CELLS, 1)]
    is_pooled = len(labels) < result.expected.size
    corner = "largest correlation from this band power to the next" if is_pooled else "correlation"
    yield [f"{corner} ({what})", *labels]
    for label, row in zip(labels, (image.astype(float).round(3) + 0.0).tolist(), strict=True):
        yield [label, *row]


def _label_blocks(axes: Axes, result: Record) -> None:
    """Label the axes of a correlation matrix with the names of the spectra.

    If there are many spectra, they are grouped and labelled by their first channel. Those of
    another pipeline are grouped by the part of their name before any colon.
    """
    many, count, labels = has_many(result), len(result.spectra), list(result.spectra)
    if many and result.is_external:
        labels = [kind_of(name) for name in labels]
    elif many:
        labels = [spectrum.first.channel for spectrum in named(result.spectra)]
    edges = np.array([0, *(i for i in range(1, count) if labels[i] != labels[i - 1]), count])
    wide = np.diff(edges) > count / 25  # enough to hold a label
    names = [_in_short_lines(labels[first]) for first in edges[:-1][wide]]
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks(((edges[1:] + edges[:-1]) / 2)[wide], names)
        axis.set_ticks(edges[1:-1], minor=True)
    if many or max(map(len, labels)) > 3:  # the names would not fit side by side
        axes.tick_params(labelsize=6, labelbottom=False)
    if many:
        order = "" if result.is_external else ", by first channel"
        axes.set_xlabel(f"largest correlation of each pair of spectra{order}")
    else:
        span = f"{result.ell_min[0]:g} to {result.ell_max[-1]:g}"
        axes.set_xlabel(f"{Units.of(result).band} = {span} in each block")


def _in_short_lines(name: str) -> str:
    """Return the name of a spectrum in lines that fit the narrow margin of a figure."""
    words = name.replace(":", " ").replace("_", "_ ")
    lines = textwrap.wrap(words, 8, max_lines=4, placeholder="…")
    return "\n".join(_escaped(line.replace("_ ", "_")) for line in lines)


def _pooled(block: Array, step: int) -> Array:
    """Shrink a matrix by keeping the entry of largest magnitude in each `step` x `step` square."""
    padded = np.pad(block, (0, -len(block) % step))
    squares = padded.reshape(len(padded) // step, step, -1, step)
    high, low = squares.max(axis=(1, 3)), squares.min(axis=(1, 3))
    return np.where(high >= -low, high, low)


def null_tests(results: ResultsFile) -> Picture:
    """Plot the probability to exceed of each null test, or of the 30 worst if there are more."""
    test_set = results.null_tests
    if test_set is None or not test_set.tests:
        raise InputError(
            "these results hold no null tests",
            "Set `difference` for one of the estimators, and then run `estimate` on your maps",
            kind="no null test",
        )
    tests, count = test_set.worst_first()[:_MOST_TESTS], len(test_set.tests)
    verdict = "is undecided" if test_set.verdict == "undecided" else test_set.verdict
    figure, (axes,) = _panels(f"The set of {counted(count, 'test')} {verdict}")
    figure.set_figheight(2.0 + 0.2 * len(tests))
    values, places = (
        [max(test["probability_to_exceed"], 1e-8) for test in tests],
        np.arange(len(tests)),
    )
    axes.semilogx(
        (places + 1) / (count + 1), places, color=charts.CHANCE, lw=5, label="chance alone"
    )
    axes.semilogx(values, places, "o", color=charts.COLOURS[0], ms=4, label="your maps")
    limit, label = test_set.false_alarm_rate / count, "the set fails near here"
    axes.axvline(limit, color=charts.COLOURS[1], lw=1, ls="--", label=label)
    axes.set_yticks(
        places, [_escaped(f"{test['estimator']} {test['spectrum']}") for test in tests], fontsize=8
    )
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    axes.set_xlim(min(*values, limit, 0.02) / 2, 1.2)
    axes.set(xlabel="probability to exceed", ylim=(len(tests) - 0.5, -0.5))
    _legend(figure)
    keys = ["estimator", "spectrum", "chi_squared", "freedom", "probability_to_exceed"]
    rows = [[test[key] for key in keys] for test in test_set.worst_first()]
    header = ["estimator", "spectrum", "χ²", "bands", "probability to exceed"]
    return Picture(figure, [header, *rows])


def _escaped(text: str, longest: int = 28) -> str:
    """Return a user's text, shortened, in a form that matplotlib shows literally.

    Matplotlib would read dollar signs as mathematics, and hide a label that starts with "_".
    """
    text = printable(text)
    short = text if len(text) <= longest else text[: longest - 1] + "…"
    return (f" {short}" if short.startswith("_") else short).replace("$", r"\$")


def _panels(title: str, heights: tuple[float, ...] = (1,)) -> tuple[Figure, list[Axes]]:
    """Return a figure and its panels, which lie above one another and share their x axis."""
    figure = Figure(figsize=_SIZE, layout="constrained")
    grid = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)
    grid[0, 0].set_title(title, fontsize=11)
    return figure, list(grid[:, 0])


def _legend(figure: Figure) -> None:
    """Add a legend below the axes, if any curve has a label."""
    if any(axes.get_legend_handles_labels()[0] for axes in figure.axes):
        figure.legend(loc="outside lower center", ncols=3, fontsize=8, frameon=False)
