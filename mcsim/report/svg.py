"""The coordinates and paths with which a page draws a chart as SVG.

A page holds hundreds of charts, which would be too slow and too large as matplotlib's figures.
The template writes every label, so that all text is escaped in one place.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from matplotlib.ticker import LogLocator, MaxNLocator

from mcsim.base.arrays import Array
from mcsim.report import charts
from mcsim.report.charts import Chart, Curve, Panel, Scale

WIDTH, HEIGHT = 960, 660
LEFT, RIGHT = 150, WIDTH - 24
_TOP, _BOTTOM, _GAP = 14, HEIGHT - 84, 24
_MOST_TICKS = 8
_DASHES = {"-": "none", "--": "12 7", "-.": "14 6 3 6", ":": "3 6"}
_WARPS: dict[Scale, Callable[[Array], Array]] = {
    "linear": np.asarray,
    "log": lambda values: np.log(np.where(values > 0, values, np.nan)),
    "ratio": charts.squeeze,
}


@dataclass(frozen=True)
class Axis:
    """An axis that maps the values from `low` to `high` onto the pixels from `start` to `stop`."""

    low: float
    high: float
    scale: Scale
    start: int
    stop: int

    def places(self, values: Array | float) -> Array:
        """Return the pixel coordinate of each value."""
        warp = _WARPS[self.scale]
        low, high = warp(np.array([self.low, self.high]))
        margin = 0.04 * (high - low) or 0.05 * abs(high) or 1.0
        shares = (warp(np.asarray(values, float)) - low + margin) / (high - low + 2 * margin)
        return np.round(self.start + (self.stop - self.start) * shares.clip(0, 1))

    @property
    def ticks(self) -> list[tuple[int, str]]:
        """The pixel coordinate and the label of each tick."""
        low, high, room = self.low, self.high, abs(self.stop - self.start)
        values: Iterable[float]
        if self.scale == "ratio":
            values = charts.RATIO_TICKS
        elif self.scale == "log" and high > 3 * low:
            few = high < 300 * low
            values = LogLocator(subs=(1, 2, 5) if few else (1,), numticks=7).tick_values(low, high)
        else:
            count = min(max(room // 50, 4), _MOST_TICKS)
            values = MaxNLocator(count, steps=[1, 2, 5, 10]).tick_values(low, high)
            values = [tick * (abs(tick) > 1e-9 * (high - low)) + 0.0 for tick in values]
        inside = [tick for tick in values if low <= tick <= high] or [low]
        return [(int(self.places(tick)), _number(tick)) for tick in inside]


class Mark(NamedTuple):
    """One SVG path, with its style."""

    kind: str  # "line", "points" or "band"
    path: str
    colour: str
    dashes: str = "none"


class Frame(NamedTuple):
    """One panel of a drawing, with its y axis and its paths."""

    label: str
    axis: Axis
    marks: list[Mark]
    level: int | None


class Drawing(NamedTuple):
    title: str
    label: str
    axis: Axis
    frames: list[Frame]
    legend: list[tuple[str, Mark]]


def drawing_of(chart: Chart) -> Drawing:
    """Return the axes, paths and legend that the template needs to draw a chart."""
    curves = [series for panel in chart.panels for series in panel.series]
    x = np.concatenate([[], *(series.x for series in curves)])
    low, high = (x.min(), x.max()) if len(x) else (1, 1)
    x_axis = Axis(low, high, chart.scale, LEFT, RIGHT)
    ends = np.cumsum([0, *(panel.height for panel in chart.panels)])
    tops = np.round(_TOP + (_BOTTOM + _GAP - _TOP) * ends / ends[-1]).astype(int).tolist()
    frames = [
        _frame(panel, x_axis, Axis(*panel.limits, panel.scale, below - _GAP, top))
        for panel, top, below in zip(chart.panels, tops, tops[1:], strict=False)
    ]
    legend = [
        (curve.label, Mark(curve.kind, "", curve.colour, _DASHES[curve.dashes])) for curve in curves
    ]
    return Drawing(
        chart.title, chart.label, x_axis, frames, [entry for entry in legend if entry[0]]
    )


def _frame(panel: Panel, x_axis: Axis, y_axis: Axis) -> Frame:
    bands_first = sorted(panel.series, key=lambda series: series.kind != "band")
    marks = [mark for series in bands_first for mark in _marks(series, x_axis, y_axis)]
    return Frame(
        panel.label, y_axis, marks, None if panel.level is None else int(y_axis.places(panel.level))
    )


def _marks(series: Curve, x_axis: Axis, y_axis: Axis) -> list[Mark]:
    x, y, low, high = x_axis.places(series.x), *map(y_axis.places, (series.y, *series.ends))
    is_finite = np.isfinite(x + y + low + high)
    rows = np.column_stack([x, y, low, high])[is_finite].astype(int).tolist()
    if series.kind == "band":
        outline = [f"{a} {c}" for a, _, c, _ in rows] + [f"{a} {d}" for a, _, _, d in rows[::-1]]
        return [Mark("band", f"M{' '.join(outline)}z", series.colour)] if rows else []
    dots = Mark("points", "".join(f"M{a} {b}h0" for a, b, _, _ in rows), series.colour)
    if series.kind == "points":
        bars = "".join(f"M{a} {c}V{d}" for a, _, c, d in rows if c != d)
        return [dots, Mark("line", bars, series.colour)] if bars else [dots]
    begins = np.r_[True, ~is_finite[:-1]][is_finite]  # a value that is missing leaves a gap
    path = "".join(
        f"{'M' if new else ' '}{a} {b}" for new, (a, b, _, _) in zip(begins, rows, strict=True)
    )
    line = Mark("line", path, series.colour, _DASHES[series.dashes])
    return [line, dots] if len(rows) < 15 else [line]


def _number(value: float) -> str:
    is_plain = value == 0 or 1e-3 <= abs(value) < 1e5
    text = (
        f"{value:.6g}" if is_plain else np.format_float_scientific(value, 3, trim="-", exp_digits=1)
    )
    return text.replace("e+", "e").replace("-", "−")
