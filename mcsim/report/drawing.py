"""A chart as a matplotlib figure."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from mcsim.report import charts, style
from mcsim.report.charts import Chart, Curve


def figure_of(chart: Chart) -> Figure:
    heights = tuple(panel.height for panel in chart.panels)
    figure, every = style.panels(style.plain(chart.title, 48), heights)
    for axes, panel in zip(every, chart.panels, strict=True):
        for series in panel.series:
            _draw(axes, series)
        if panel.level is not None:
            axes.axhline(panel.level, color=style.GREY, lw=0.6)
        if panel.scale == "ratio":
            low, high = max(0.98 * panel.limits[0], 0), 1.1 * panel.limits[1]
            ticks = [tick for tick in charts.RATIO_TICKS if low <= tick <= high]
            axes.set_yscale("function", functions=(charts.squeeze, charts.unsqueeze))
            axes.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
            axes.set_ylim(low, high)
        else:
            axes.set_yscale(panel.scale)
        axes.set_ylabel(style.plain(panel.label, 48), fontsize=9)
    style.legend(figure)
    every[-1].set(xlabel=style.plain(chart.label, 48), xscale=chart.scale)
    if chart.scale == "log" and chart.label == charts.MULTIPOLE:
        every[-1].xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        every[-1].xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        every[-1].xaxis.set_minor_formatter(NullFormatter())
    return figure


def _draw(axes: Axes, series: Curve) -> None:
    label, x, y, colour = style.plain(series.label, 40), series.x, series.y, series.colour
    if series.kind == "band":
        axes.fill_between(x, *series.ends, color=colour, label=label)
    elif series.kind == "points":
        error = None if isinstance(series.error, float) else series.error
        axes.errorbar(x, y, error, fmt=".", color=colour, ms=4, lw=1, label=label)
    else:
        marker = "." if len(x) < 15 else ""
        axes.plot(x, y, color=colour, ls=series.dashes, lw=1.3, marker=marker, label=label)
