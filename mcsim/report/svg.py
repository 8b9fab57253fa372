"""A chart as the few numbers that a page needs to draw it.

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
    """It takes the values from `low` to `high` to the places from `start` to `stop`."""

    low: float
    high: float
    scale: Scale
    start: int
    stop: int

    def places(self, values: Array | float) -> Array:
        warp = _WARPS[self.scale]
        low, high = warp(np.array([self.low, self.high]))
        margin = 0.04 * (high - low) or 0.05 * abs(high) or 1.0
        shares = (warp(np.asarray(values, float)) - low + margin) / (high - low + 2 * margin)
        return np.round(self.start + (self.stop - self.start) * shares.clip(0, 1))

    @property
    def ticks(self) -> list[tuple[int, str]]:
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
            values = [one * (abs(one) > 1e-9 * (high - low)) + 0.0 for one in values]
        inside = [one for one in values if low <= one <= high] or [low]
        return [(int(self.places(one)), _number(one)) for one in inside]


class Mark(NamedTuple):
    kind: str  # "line", "points" or "band"
    path: str
    colour: str
    dashes: str = "none"


class Frame(NamedTuple):
    """One panel."""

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
    every = [series for panel in chart.panels for series in panel.series]
    x = np.concatenate([[], *(series.x for series in every)])
    low, high = (x.min(), x.max()) if len(x) else (1, 1)
    across = Axis(low, high, chart.scale, LEFT, RIGHT)
    ends = np.cumsum([0, *(panel.height for panel in chart.panels)])
    tops = np.round(_TOP + (_BOTTOM + _GAP - _TOP) * ends / ends[-1]).astype(int).tolist()
    frames = [
        _frame(panel, across, Axis(*panel.limits, panel.scale, below - _GAP, top))
        for panel, top, below in zip(chart.panels, tops, tops[1:], strict=False)
    ]
    legend = [(one.label, Mark(one.kind, "", one.colour, _DASHES[one.dashes])) for one in every]
    return Drawing(chart.title, chart.label, across, frames, [one for one in legend if one[0]])


def _frame(panel: Panel, across: Axis, up: Axis) -> Frame:
    bands_first = sorted(panel.series, key=lambda series: series.kind != "band")
    marks = [mark for series in bands_first for mark in _marks(series, across, up)]
    return Frame(
        panel.label, up, marks, None if panel.level is None else int(up.places(panel.level))
    )


def _marks(series: Curve, across: Axis, up: Axis) -> list[Mark]:
    x, y, low, high = across.places(series.x), *map(up.places, (series.y, *series.ends))
    real = np.isfinite(x + y + low + high)
    rows = np.column_stack([x, y, low, high])[real].astype(int).tolist()
    if series.kind == "band":
        outline = [f"{a} {c}" for a, _, c, _ in rows] + [f"{a} {d}" for a, _, _, d in rows[::-1]]
        return [Mark("band", f"M{' '.join(outline)}z", series.colour)] * bool(rows)
    dots = Mark("points", "".join(f"M{a} {b}h0" for a, b, _, _ in rows), series.colour)
    if series.kind == "points":
        bars = "".join(f"M{a} {c}V{d}" for a, _, c, d in rows if c != d)
        return [dots, *[Mark("line", bars, series.colour)] * bool(bars)]
    begins = np.r_[True, ~real[:-1]][real]  # a value that is missing leaves a gap
    path = "".join(
        f"{'M' if new else ' '}{a} {b}" for new, (a, b, _, _) in zip(begins, rows, strict=True)
    )
    return [Mark("line", path, series.colour, _DASHES[series.dashes]), *[dots] * (len(rows) < 15)]


def _number(value: float) -> str:
    is_plain = value == 0 or 1e-3 <= abs(value) < 1e5
    text = (
        f"{value:.6g}" if is_plain else np.format_float_scientific(value, 3, trim="-", exp_digits=1)
    )
    return text.replace("e+", "e").replace("-", "−")
