"""Pictures of maps and matrices."""

import healpy as hp
import numpy as np
from matplotlib.colors import AsinhNorm, LogNorm, Normalize
from matplotlib.figure import Figure

from mcsim.arrays import Array
from mcsim.errors import InputError
from mcsim.report import style
from mcsim.results.reader import Results
from mcsim.wording import nearest

_MOST_CELLS = 330  # about the pixels across a panel


def sky_map(results: Results, name: str) -> Figure:
    """Draw the mask, the hits or one example sky in Mollweide's projection.

    Parameters
    ----------
    results : Results
        The results of a campaign.
    name : {"mask", "hits", "T", "Q", "U"}
        The map to draw. T, Q and U are in µK, and belong to realisation 0 or to the map given to
        `estimate`. Their masked pixels are grey.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure, which needs no display.

    Raises
    ------
    InputError
        If `name` is none of these.
    """
    sky = results.sky
    if name == "mask":
        return _mollweide(sky.mask, f"Mask, {sky.frame} frame", "weight", Normalize(0))
    if name == "hits":
        hits = np.where(sky.hits > 0, sky.hits, np.nan)
        norm = LogNorm() if np.nanmax(hits) > 10 * np.nanmin(hits) else Normalize(0)
        return _mollweide(hits, "Hits", "hits over their mean", norm)
    if name not in ("T", "Q", "U"):
        raise InputError(f"there is no map {name!r}. {nearest(name, ['mask', 'hits', *'TQU'])}")
    values = np.where(sky.mask > 0, sky.example["TQU".index(name)], np.nan)
    limit = float(np.nanquantile(np.abs(values), 0.995)) or 1.0
    source = "your map" if results.command == "estimate" else "realisation 0"
    return _mollweide(values, f"{name} of {source}", "µK", Normalize(-limit, limit), "RdBu_r")


def weight_map(results: Results, estimator: str) -> Figure:
    """Draw the pixel weights of a PCL estimator in Mollweide's projection.

    Parameters
    ----------
    results : Results
        The results of a campaign.
    estimator : str
        The name of one of its estimators.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure, which needs no display.

    Raises
    ------
    KeyError
        If there is no such estimator.
    InputError
        If it has no map of weights.
    """
    weight = results[estimator].weight
    if weight is None:
        raise InputError(f"{estimator!r} has no map of weights. Name a pcl estimator.")
    return _mollweide(weight, f"Weights of {style.plain(estimator)}", "weight", Normalize(0))


def _mollweide(
    values: Array, title: str, unit: str, norm: Normalize, colours: str = "cividis"
) -> Figure:
    nside = hp.npix2nside(len(values))
    image = hp.projector.MollweideProj(xsize=600).projmap(
        np.asarray(values, float), lambda x, y, z: hp.vec2pix(nside, x, y, z)
    )
    figure = Figure(figsize=(4.8, 3.3))
    axes = figure.add_axes(
        (0.02, 0.2, 0.96, 0.7), title=title, frame_on=False, xticks=[], yticks=[]
    )
    axes.imshow(
        np.where(np.isnan(image), 0.3, np.nan), cmap="Greys", vmin=0, vmax=1, origin="lower"
    )
    shown = axes.imshow(np.ma.masked_invalid(image), cmap=colours, norm=norm, origin="lower")
    bar = figure.add_axes((0.2, 0.15, 0.6, 0.035))
    figure.colorbar(shown, bar, orientation="horizontal", label=unit)
    return figure


def correlation(
    results: Results, estimator: str, model: str | None = None, *, difference: bool = False
) -> Figure:
    """Draw the correlation matrix of all an estimator's band powers.

    A large matrix is reduced by drawing the entry of largest magnitude in each square.

    Parameters
    ----------
    results : Results
        The results of a campaign.
    estimator : str
        The name of one of its estimators.
    model : str, optional
        The model whose correlations are drawn. The default is the measured ones.
    difference : bool, optional
        Whether to draw the measured correlations minus the model's.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure, which needs no display.

    Raises
    ------
    KeyError
        If there is no such estimator.
    InputError
        If the model is not stored, or there are too few realisations to measure a covariance.
    """
    result = results[estimator]
    bands, count = len(result.ell), len(result.spectra)
    step = -(-bands * count // _MOST_CELLS)

    def block(first: str, second: str) -> Array:
        values = result.correlation(first, second, model)
        return _pooled(result.correlation(first, second) - values if difference else values, step)

    image = np.block([[block(a, b) for b in result.spectra] for a in result.spectra])
    limit = max(float(np.abs(image).max()), 0.05) if difference else 1.0
    what = "measured" if model is None else style.plain(model)
    figure = Figure(figsize=(4.8, 4.2))
    axes = figure.add_axes((0.1, 0.12, 0.7, 0.8))
    norm = AsinhNorm(0.05, -limit, limit)  # or the few large entries would hide the many small
    shown = axes.imshow(image, cmap="RdBu_r", norm=norm, extent=(0, count, count, 0))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks(np.arange(count) + 0.5, result.spectra)
        axis.set_ticks(np.arange(1, count), minor=True)
    axes.tick_params(which="both", length=0)
    axes.grid(which="minor", color=style.GREY, linewidth=0.4)
    axes.set_title(f"{style.plain(estimator)}: {'measured − ' * difference}{what}", fontsize=11)
    axes.set_xlabel(f"ℓ = {result.ell_min[0]} to {result.ell_max[-1]} in each block")
    ticks = [t for t in (-1, -0.3, -0.1, -0.03, 0, 0.03, 0.1, 0.3, 1) if abs(t) <= limit]
    bar = figure.add_axes((0.81, 0.12, 0.025, 0.8))
    figure.colorbar(shown, bar, label="correlation", ticks=ticks, format="%g").minorticks_off()
    return figure


def _pooled(block: Array, step: int) -> Array:
    """Keep the entry of largest magnitude in each square, so that no feature is averaged away."""
    padded = np.pad(block, (0, -len(block) % step))
    squares = padded.reshape(len(padded) // step, step, -1, step)
    high, low = squares.max(axis=(1, 3)), squares.min(axis=(1, 3))
    return np.where(high >= -low, high, low)
