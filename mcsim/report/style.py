"""How every plot looks. The colours are Okabe and Ito's, which suit colour-blind readers."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":")
GREY = "#555555"
BAND = "#d3e4f0"  # the error of one sky, or a distribution
CHANCE = "#d9d9d9"

_SIZE = 4.8, 3.8


def plain(text: str, longest: int = 28) -> str:
    """A user's name as matplotlib will show it: not as mathematics, and never hidden."""
    short = text if len(text) <= longest else text[: longest - 1] + "…"
    return " " * short.startswith("_") + short.replace("$", r"\$")


def panels(title: str, heights: tuple[float, ...] = (1,)) -> tuple[Figure, list[Axes]]:
    """A figure with panels above one another, which share their x axis."""
    figure = Figure(figsize=_SIZE, layout="constrained")
    grid = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)
    grid[0, 0].set_title(title, fontsize=11)
    return figure, list(grid[:, 0])


def legend(figure: Figure) -> None:
    """Below the axes, where it hides nothing."""
    if any(axes.get_legend_handles_labels()[0] for axes in figure.axes):
        figure.legend(loc="outside lower center", ncols=3, fontsize=8, frameon=False)
