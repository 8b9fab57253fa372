"""Draw one map: HEALPix in Mollweide's projection, and CAR as an image with axes."""

import math

import healpy as hp
import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import LogLocator, MaxNLocator

from mcsim.base.arrays import Array
from mcsim.grids.car import Car
from mcsim.grids.frames import coordinate_names
from mcsim.grids.grid import Grid
from mcsim.grids.healpix import Healpix
from mcsim.report.saving import Rows
from mcsim.store.previews import preview_grid

_FINEST_SAVED = 32  # the nside of a map's numbers, beyond which they would fill the page
# The shade of grey of masked pixels for each colour map, chosen to be unlike any of its colours.
_MASKED = {"cividis": "0.81", "RdBu_r": "0.35"}
_WIDTH = 4.8  # of a figure, in inches
_WIDEST, _TALLEST = 3.9, 2.6  # the room for a CAR image, in inches
_NARROWEST = 0.6  # a thinner image is stretched to this
_TICK_STEPS = 1, 2, 3, 6, 10  # these give ticks at divisors of 360°


def draw(
    values: Array,
    grid: Grid,
    frame: str,
    title: str,
    unit: str,
    norm: Normalize,
    colours: str = "cividis",
) -> Figure:
    """Draw a flat map with a colour bar. NaN is grey. A second line of the title is small."""
    if isinstance(grid, Car):
        figure, shown = _image(values, grid, frame, norm, colours)
    else:
        figure, shown = _mollweide(values, grid, norm, colours)
    heading, _, remark = title.partition("\n")
    shown.axes.set_title(heading, pad=16 if remark else 6)
    shown.axes.annotate(
        remark, (0.5, 1), (0, 4), "axes fraction", "offset points", ha="center", fontsize=8
    )
    height, middle = figure.get_figheight(), shown.axes.get_position().intervalx.mean()
    bar = figure.add_axes((middle - 0.3, 0.495 / height, 0.6, 0.1155 / height))
    figure.colorbar(shown, bar, orientation="horizontal", label=unit)
    if isinstance(norm, LogNorm) and np.nanmax(values) < 300 * np.nanmin(values):
        bar.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        bar.xaxis.set_major_formatter("{x:g}")
        bar.xaxis.set_minor_formatter("")  # these labels would overlap
    return figure


def _mollweide(
    values: Array, grid: Grid, norm: Normalize, colours: str
) -> tuple[Figure, AxesImage]:
    image = hp.projector.MollweideProj(xsize=600).projmap(
        np.asarray(values, float), lambda *vector: grid.pixel_at(np.stack(vector, axis=-1))
    )
    figure = Figure(figsize=(_WIDTH, 3.3))
    axes = figure.add_axes((0.02, 0.205, 0.96, 0.66), frame_on=False, xticks=[], yticks=[])
    grey = ListedColormap([_MASKED[colours]])
    axes.imshow(np.where(np.isnan(image), 0, np.nan), cmap=grey, origin="lower")
    return figure, axes.imshow(np.ma.masked_invalid(image), cmap=colours, norm=norm, origin="lower")


def _image(
    values: Array, grid: Car, frame: str, norm: Normalize, colours: str
) -> tuple[Figure, AxesImage]:
    """Draw a CAR map with north at the top and RA rising to the left, as on the sky."""
    west, east = np.degrees(grid.width) * (grid.left - 0.5 + np.array([0, grid.columns]))
    north, south = 90 - np.degrees(grid.height) * (grid.top - 0.5 + np.array([0, grid.rows]))
    # Shapes are true on the middle row.
    shape = (east - west) * math.cos(math.radians(north + south) / 2) / (north - south)
    width, height = np.clip([_TALLEST * shape, _WIDEST / shape], _NARROWEST, [_WIDEST, _TALLEST])
    below, whole = 1.15, 1.15 + height + 0.45
    figure = Figure(figsize=(_WIDTH, whole))
    axes = figure.add_axes(
        (0.55 - width / 2 / _WIDTH, below / whole, width / _WIDTH, height / whole)
    )
    shown = axes.imshow(
        values.reshape(grid.shape),
        cmap=colormaps[colours].with_extremes(bad=_MASKED[colours]),
        norm=norm,
        aspect="auto",
        origin="upper",
        extent=(west, east, south, north),
    )
    longitude, latitude = coordinate_names(frame)
    axes.set(xlim=(east, west), ylim=(max(south, -90), min(north, 90)))
    axes.set_xlabel(longitude, fontsize=9, labelpad=2)
    axes.set_ylabel(latitude, fontsize=9, labelpad=2)
    axes.tick_params(labelsize=8)
    axes.xaxis.set_major_locator(MaxNLocator(math.ceil(1.7 * width), steps=_TICK_STEPS))
    axes.yaxis.set_major_locator(MaxNLocator(math.ceil(2 + 1.6 * height), steps=_TICK_STEPS))
    axes.xaxis.set_major_formatter(lambda ra, _: f"{round(ra, 6) % 360:g}°")
    axes.yaxis.set_major_formatter(lambda dec, _: f"{round(dec, 6) + 0:g}°".replace("-", "−"))
    return figure, shown


def numbers(values: Array, grid: Grid, frame: str, unit: str) -> Rows:
    """Yield a header, and the place and value of each pixel. A fine map is first averaged down."""
    coarse, is_shown = preview_grid(grid, _FINEST_SAVED), np.isfinite(values)
    sums, shares = grid.coarsen(np.array([np.where(is_shown, values, 0), is_shown], float), coarse)
    means = np.divide(sums, shares, out=np.full(coarse.pixels, np.nan), where=shares > 1e-9)
    if isinstance(coarse, Healpix):
        header, places = [f"HEALPix RING pixel at {coarse}"], np.arange(coarse.pixels)[:, None]
    else:
        header = [f"{name} (degrees)" for name in coordinate_names(frame)]
        angles = hp.vec2ang(coarse.directions(np.arange(coarse.pixels)), lonlat=True)
        places = np.transpose(angles).round(4) + 0.0
    yield [*header, f"mean in the pixel ({unit})"]
    for place, mean in zip(places.tolist(), means.tolist(), strict=True):
        yield [*place, float(f"{mean:.4g}")]
