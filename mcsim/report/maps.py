"""Pictures of maps and matrices."""

from collections.abc import Sequence

import healpy as hp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, LogNorm, Normalize
from matplotlib.figure import Figure

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.wording import nearest
from mcsim.report import style
from mcsim.results.estimator import EstimatorResult
from mcsim.results.reader import Results
from mcsim.results.tables import has_many
from mcsim.sphere import pixels
from mcsim.sphere.labels import named

_MOST_CELLS = 330  # about the pixels across a panel


def sky_map(results: Results, name: str, channel: str | None = None) -> Figure:
    """Draw the mask, the hits or one example sky in Mollweide's projection.

    Parameters
    ----------
    results : Results
        The results of a campaign.
    name : {"mask", "hits", "T", "Q", "U"}
        The map to draw. T, Q and U are in µK, and belong to realisation 0 or to the map given to
        `estimate`. Their masked pixels are grey. Where T has a mask of its own, the mean of the
        two is drawn.
    channel : str, optional
        The default is the first.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure, which needs no display.

    Raises
    ------
    InputError
        If `name` is none of these, or there is no such channel.
    """
    sky = results.sky
    of, (mask, hits, example) = _of_channel(sky.channels, channel, sky.mask, sky.hits, sky.example)
    if name == "mask":
        return _of_weights(mask, f"Mask{of}, {sky.frame} frame")
    if name == "hits":
        hits = np.where(hits > 0, hits, np.nan)
        norm = LogNorm() if np.nanmax(hits) > 10 * np.nanmin(hits) else Normalize(0)
        return _mollweide(hits, f"Hits{of}", "hits over their mean", norm)
    if name not in ("T", "Q", "U"):
        raise InputError(f"there is no map {name!r}. {nearest(name, ['mask', 'hits', *'TQU'])}")
    values = np.where(pixels.by_stokes(mask) > 0, example, np.nan)["TQU".index(name)]
    limit = float(np.nanquantile(np.abs(values), 0.995)) or 1.0
    source = "your map" if results.command == "estimate" else "realisation 0"
    return _mollweide(values, f"{name}{of} of {source}", "µK", Normalize(-limit, limit), "RdBu_r")


def weight_map(results: Results, estimator: str, channel: str | None = None) -> Figure:
    """Draw the pixel weights of a PCL estimator in Mollweide's projection.

    Parameters
    ----------
    results : Results
        The results of a campaign.
    estimator : str
        The name of one of its estimators.
    channel : str, optional
        The default is the first that it uses.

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
    used = {name for one in named(results[estimator].spectra) for name in one.channels}
    used |= {
        name
        for pair in results.settings["estimators"][estimator].get("difference", ())
        for name in pair
    }
    of, (weight,) = _of_channel([k for k in results.sky.channels if k in used], channel, weight)
    title = f"Weights of {style.plain(estimator)}{of}"
    return _of_weights(weight, title)


def _of_weights(weights: Array, title: str) -> Figure:
    """Where T has a map of its own, it is that of polarisation which is shown."""
    label = "weight" if weights.ndim == 1 else "weight of Q and U; T has its own"
    return _mollweide(np.atleast_2d(weights)[-1], title, label, Normalize(0))


def _of_channel(channels: Sequence[str], name: str | None, *maps: Array) -> tuple[str, list[Array]]:
    """Words for a title, and one channel's part of some arrays."""
    if name is not None and name not in channels:
        raise InputError(f"there is no channel {name!r}. {nearest(name, channels)}")
    place = 0 if name is None else channels.index(name)
    own = [one[place] if len(channels) > 1 else one for one in maps]
    return f" in {channels[place]}" if channels else "", own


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

    A large matrix is reduced by drawing the entry of largest magnitude in each square. With
    more than nine spectra, a square is a pair of them.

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
    step = bands if has_many(result) else -(-bands * count // _MOST_CELLS)

    def row(spectrum: str) -> Array:
        values = result.correlations_of(spectrum, model)
        values = result.correlations_of(spectrum) - values if difference else values
        return np.hstack([_pooled(block, step) for block in values.swapaxes(0, 1)])

    image = np.vstack([row(spectrum) for spectrum in result.spectra])
    image = _pooled(image, max(len(image) // _MOST_CELLS, 1))
    limit = max(float(np.abs(image).max()), 0.05) if difference else 1.0
    what = "measured" if model is None else style.plain(model)
    figure = Figure(figsize=(4.8, 4.2))
    axes = figure.add_axes((0.1, 0.12, 0.7, 0.8))
    norm = AsinhNorm(0.05, -limit, limit)  # or the few large entries would hide the many small
    shown = axes.imshow(image, cmap="RdBu_r", norm=norm, extent=(0, count, count, 0))
    _label_blocks(axes, result)
    axes.tick_params(which="both", length=0)
    axes.grid(which="minor", color=style.GREY, linewidth=0.4)
    axes.set_title(f"{style.plain(estimator)}: {'measured − ' * difference}{what}", fontsize=11)
    ticks = [t for t in (-1, -0.3, -0.1, -0.03, 0, 0.03, 0.1, 0.3, 1) if abs(t) <= limit]
    bar = figure.add_axes((0.81, 0.12, 0.025, 0.8))
    figure.colorbar(shown, bar, label="correlation", ticks=ticks, format="%g").minorticks_off()
    return figure


def _label_blocks(axes: Axes, result: EstimatorResult) -> None:
    """Name each spectrum; or, of many, each run that has the same first channel."""
    many, count = has_many(result), len(result.spectra)
    labels = [one.first.channel if many else one.name for one in named(result.spectra)]
    edges = np.array([0, *(i for i in range(1, count) if labels[i] != labels[i - 1]), count])
    wide = np.diff(edges) > count / 25  # enough to hold a label
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks(((edges[1:] + edges[:-1]) / 2)[wide], np.array(labels)[edges[:-1]][wide])
        axis.set_ticks(edges[1:-1], minor=True)
    if many:
        axes.tick_params(labelsize=7, labelbottom=False)
        axes.set_xlabel("the largest in each pair of spectra, by first channel")
        return
    if ":" in labels[0]:
        axes.tick_params(labelbottom=False)
        axes.set_yticklabels([label.replace(":", "\n") for label in labels], fontsize=6)
    axes.set_xlabel(f"ℓ = {result.ell_min[0]} to {result.ell_max[-1]} in each block")


def _pooled(block: Array, step: int) -> Array:
    """Keep the entry of largest magnitude in each square, so that no feature is averaged away."""
    padded = np.pad(block, (0, -len(block) % step))
    squares = padded.reshape(len(padded) // step, step, -1, step)
    high, low = squares.max(axis=(1, 3)), squares.min(axis=(1, 3))
    return np.where(high >= -low, high, low)
