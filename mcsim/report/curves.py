"""Plots against the multipole, and of the distribution of the realisations."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from mcsim.arrays import Array
from mcsim.covariance.cosmic_variance import cosmic_variance
from mcsim.errors import InputError
from mcsim.estimators.bands import Bands, Layout
from mcsim.inference.moments import Moments
from mcsim.inference.scatter import FEWEST_TO_COMPARE
from mcsim.report import style
from mcsim.results.estimator import EstimatorResult
from mcsim.results.reader import Results
from mcsim.sphere.labels import TEB, Fields, Spectrum
from mcsim.sphere.modes import dl_factor


def spectrum(results: Results, estimator: str, name: str) -> Figure:
    """Plot an estimator's band powers against the theory, as D_l in µK².

    A shaded band shows the error bar of one sky. If there are samples, a lower panel shows
    (mean - expected) / sigma, shaded out to 2 / sqrt(n) for n realisations.

    Parameters
    ----------
    results : Results
        The results of a campaign.
    estimator : str
        The name of one of its estimators.
    name : str
        The spectrum, such as "TT" or "BB".

    Returns
    -------
    matplotlib.figure.Figure
        A new figure, which needs no display.

    Raises
    ------
    KeyError
        If there is no such estimator.
    InputError
        If it does not have this spectrum.
    """
    result = results[estimator]
    row, ell, to_dl = result.position(name), result.ell, _to_dl(result)
    title, measured = f"{style.plain(estimator)}: {name}", result.realisations > 0
    figure, axes = style.panels(title, (3, 1.3) if measured else (1,))
    top, bottom, expected, sigma = axes[0], axes[-1], result.expected[row], _sigma(result)[row]
    multipoles = np.arange(result.ell_min[0], result.ell_max[-1] + 1)
    low, high = (expected - sigma) * to_dl, (expected + sigma) * to_dl
    if not result.is_null_test:
        theory = _theory(results, Spectrum.named(name))[multipoles] * dl_factor(multipoles)
        top.plot(multipoles, theory, color="black", lw=1, label="theory")
    top.plot(ell, expected * to_dl, "--", color=style.COLOURS[1], lw=1, label="expected")
    top.fill_between(ell, low, high, color=style.BAND, label="±σ of one sky")
    top.set_ylabel("$D_ℓ$ [µK²]")
    if measured:
        label = "your map" if results.command == "estimate" else "mean"
        top.plot(ell, result.mean[row] * to_dl, ".", color=style.COLOURS[0], ms=4, label=label)
        chance = result.realisations**-0.5
        bottom.axhspan(-2 * chance, 2 * chance, color=style.BAND)
        residuals = _ratio(result.mean[row] - expected, sigma)
        bottom.plot(ell, residuals, ".", color=style.COLOURS[0], ms=4)
        bottom.set_ylabel("residual / σ")
    style.multipole_axis(bottom)
    style.legend(top)
    return figure


def sigma_ratio(results: Results, estimator: str, name: str) -> Figure:
    """Plot sigma_MC / sigma_model against l, with a line for each model.

    A shaded band shows twice the Monte-Carlo uncertainty. With fewer than four realisations, the
    estimator's `default_model` takes the place of the simulations.

    Parameters
    ----------
    results : Results
        The results of a campaign.
    estimator : str
        The name of one of its estimators.
    name : str
        The spectrum, such as "TT" or "BB".

    Returns
    -------
    matplotlib.figure.Figure
        A new figure, which needs no display.

    Raises
    ------
    KeyError
        If there is no such estimator.
    InputError
        If it does not have this spectrum.
    """
    result = results[estimator]
    row, simulated = result.position(name), result.realisations >= FEWEST_TO_COMPARE
    figure, (axes,) = style.panels(f"{style.plain(estimator)}: {name}")
    if simulated:
        error = 2 * result.sigma_error()[row]
        axes.fill_between(
            result.ell, 1 - error, 1 + error, color=style.BAND, label="Monte-Carlo 2σ"
        )
    for model, line in zip(result.predicted, style.lines(), strict=False):
        sigma = result.sigma(model)
        ratio = result.sigma_ratio(model)[0] if simulated else _ratio(_sigma(result), sigma)
        shown = np.where(sigma > 0, ratio, np.nan)[row]
        axes.plot(result.ell, shown, label=style.plain(model), **line, **_markers(result))
    axes.axhline(1, color=style.GREY, lw=0.6)
    if axes.get_ylim()[1] > 1.5:  # a failure at low l would flatten everything else
        axes.set_yscale("function", functions=(_squeeze, _unsqueeze))
        ticks = np.array([0.5, 0.8, 0.9, 1, 1.1, 1.2, 1.5, 2, 3, 5, 10, 30, 100, 1000])
        low, high = max(axes.dataLim.ymin * 0.98, 0), axes.dataLim.ymax * 1.1
        ticks = ticks[(low <= ticks) & (ticks <= high)]
        axes.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.set_ylim(low, high)
    top = "MC" if simulated else style.plain(result.default_model or "")
    axes.set_ylabel(f"σ({top}) / σ(model)")
    style.multipole_axis(axes)
    style.legend(axes)
    return figure


def errors(results: Results, name: str) -> Figure:
    """Plot each estimator's error bars over the cosmic variance of a full sky in the same bands.

    Null tests and estimators that lack the spectrum or are coupled are left out. If that variance
    is zero in any band, the error bars of D_l are shown instead, in µK².

    Parameters
    ----------
    results : Results
        The results of a campaign.
    name : str
        The spectrum, such as "TT" or "BB".

    Returns
    -------
    matplotlib.figure.Figure
        A new figure, which needs no display.
    """
    settings = results.settings["estimators"]
    shown = [
        result
        for result in results.values()
        if name in result.spectra and settings[result.name].get("deconvolve", True)
        if not result.is_null_test
    ]
    floors = [_cosmic_sigma(results, result, name) for result in shown]
    relative = all((floor > 0).all() for floor in floors)
    figure, (axes,) = style.panels(f"Errors of {name}")
    for result, floor, line in zip(shown, floors, style.lines(), strict=False):
        sigma = _sigma(result)[result.position(name)]
        values = sigma / floor if relative else sigma * _to_dl(result)
        label = result.name
        if result.realisations < FEWEST_TO_COMPARE and result.default_model not in ("exact", None):
            label += f" (by {result.default_model})"
        axes.plot(result.ell, values, label=style.plain(label), **line, **_markers(result))
    if relative:
        axes.axhline(1, color=style.GREY, lw=0.8, label="cosmic variance")
    if 0 < 10 * axes.dataLim.ymin < axes.dataLim.ymax:
        axes.set_yscale("log")
    axes.set_ylabel("σ / σ(cosmic variance)" if relative else "σ of $D_ℓ$ [µK²]")
    style.multipole_axis(axes)
    style.legend(axes)
    return figure


def chi_squared(results: Results, estimator: str) -> Figure:
    """Plot a histogram of the realisations' chi-squared per degree of freedom under each model.

    The shaded histogram is the chi-squared distribution, which Gaussian band powers would follow.
    Models that are not positive definite are left out.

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
    """
    result = results[estimator]
    freedom = result.expected.size
    figure, (axes,) = style.panels(f"{style.plain(estimator)}: χ² of {freedom} band powers")
    edges = np.linspace(max(1 - 6 * np.sqrt(2 / freedom), 0), 1 + 9 * np.sqrt(2 / freedom), 61)
    nominal = np.diff(stats.chi2.cdf(edges * freedom, freedom)) / np.diff(edges)
    axes.stairs(nominal, edges, fill=True, color=style.BAND, label="χ² distribution")
    for model, line in zip(result.predicted, style.lines(), strict=False):
        if model in result.chi_squared and len(values := result.chi_squared[model] / freedom):
            shares = np.histogram(values, edges)[0] / len(values)
            beyond = f" ({1 - shares.sum():.0%} off the axis)" * bool(shares.sum() < 0.98)
            axes.stairs(shares / np.diff(edges), edges, label=style.plain(model) + beyond, **line)
    axes.set(xlabel="χ² per degree of freedom", ylabel="probability density")
    style.legend(axes)
    return figure


def convergence(results: Results, estimator: str) -> Figure:
    """Plot the rms over all bands of sigma_MC / sigma_model - 1 as realisations are added.

    For a right model it falls as 1 / sqrt(2 n). If no model is stored, the sigma of all the
    realisations takes its place. The results must hold at least two realisations.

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
        If it has fewer than two samples.
    """
    result = results[estimator]
    if result.realisations < 2:
        raise InputError(f"{estimator!r} has too few samples to converge. Run more realisations.")
    counts = np.unique(np.geomspace(2, result.realisations, 24).round().astype(int))
    moments, sigmas = Moments.empty(result.expected.size, covariance=False), []
    for count in counts:
        for rows in result.chunks(moments.count, count):
            moments.add(rows.reshape(len(rows), -1))
        sigmas.append(np.sqrt(moments.variance))
    figure, (axes,) = style.panels(f"{style.plain(estimator)}: convergence")
    axes.loglog(counts, (2 * counts) ** -0.5, color=style.BAND, lw=5, label="chance alone")
    models = {style.plain(model): result.sigma(model).ravel() for model in result.predicted}
    targets = models or {"all realisations": sigmas.pop()}
    for (label, sigma), line in zip(targets.items(), style.lines(), strict=False):
        if (used := sigma > 0).any() and sigmas:
            distance = np.sqrt(np.mean((np.array(sigmas)[:, used] / sigma[used] - 1) ** 2, axis=1))
            axes.loglog(counts[: len(sigmas)], distance, label=label, **line)
    axes.set(xlabel="realisations", ylabel="rms of σ(MC) / σ(model) − 1")
    style.legend(axes)
    return figure


def _sigma(result: EstimatorResult) -> Array:
    """Return the error bars to draw.

    They are the default model's if it is exact or there are too few realisations, and otherwise the
    measured ones.
    """
    model = result.default_model
    if model != "exact" and result.realisations >= FEWEST_TO_COMPARE:
        return result.sigma()
    return result.sigma(model) if model else np.full(result.expected.shape, np.nan)


def _theory(results: Results, spectrum: Spectrum) -> Array:
    sky = results.sky
    return sky.theory[spectrum.name if sky.channels else TEB.row(*spectrum)]


def _cosmic_sigma(results: Results, result: EstimatorResult, name: str) -> Array:
    spectrum, bands = (
        Spectrum.named(name),
        Bands((*result.ell_min, result.ell_max[-1] + 1), result.flat_in),
    )
    fields = Fields(tuple(dict.fromkeys(spectrum.channels)))
    theory = np.array([_theory(results, one) for one in fields.spectra])
    binning = Layout((spectrum,), bands, fields).binning(theory.shape[1] - 1)
    return np.sqrt(cosmic_variance(binning, binning, theory, fields).main_diagonal()[0])


def _to_dl(result: EstimatorResult) -> Array:
    return dl_factor(result.ell) if result.flat_in == "Cl" else np.ones(len(result.ell))


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.full(top.shape, np.nan), where=bottom > 0)


def _markers(result: EstimatorResult) -> dict[str, Any]:
    return {"marker": "."} if len(result.ell) < 15 else {}


def _squeeze(ratio: Array) -> Array:
    return np.arcsinh((ratio - 1) / 0.1)


def _unsqueeze(height: Array) -> Array:
    return 1 + 0.1 * np.sinh(height)
