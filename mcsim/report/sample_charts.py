"""Charts of how the realisations and their fits are distributed."""

from contextlib import suppress

import numpy as np
from scipy import stats

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.wording import nearest
from mcsim.inference.moments import Moments
from mcsim.report import (
    charts,
)
from mcsim.report.charts import Chart, Curve, Panel
from mcsim.verdicts.parameters import PIXEL, Fit
from mcsim.verdicts.record import Record

_DENSITY = "probability density"
_LEVELS = np.r_[np.linspace(0.04, 0.96, 24), 0.99]


def chi_squared(result: Record) -> Chart:
    """Return histograms of the realisations' χ² per degree of freedom, by covariance model."""
    freedom = result.size
    edges = np.linspace(max(1 - 6 * np.sqrt(2 / freedom), 0), 1 + 9 * np.sqrt(2 / freedom), 61)
    x, half = _stairs(edges, np.diff(stats.chi2.cdf(edges * freedom, freedom)) / 2)
    series = [Curve("χ² distribution", x, half, "band", half)]
    for number, model in enumerate(result.models):
        if model in result.chi_squared and len(values := result.chi_squared[model] / freedom):
            series.append(_histogram(number, model, values, edges))
    title = f"{result.name}: χ² of {freedom:,} band powers"
    return Chart(title, [Panel(_DENSITY, series)], "χ² per degree of freedom")


def convergence(result: Record) -> Chart:
    """Return a chart of how the simulated sigma converges as realisations are added.

    It plots the rms over all bands of (simulated sigma / sigma of a covariance model) - 1.
    """
    if result.rows_to_glance_at < 2:
        raise InputError(
            f"{result.name!r} has too few samples for a plot of convergence",
            "Run more realisations",
            kind="too few skies",
        )
    counts = np.unique(np.geomspace(2, result.rows_to_glance_at, 24).round().astype(int))
    moments, sigmas = Moments.empty(result.expected.size, covariance=False), []
    with suppress(InputError):  # the curves end where a file of samples is lost
        for count in counts:
            for rows in result.chunks(moments.count, count):
                moments.add(rows.reshape(len(rows), -1))
            sigmas.append(np.sqrt(moments.variance))
    chance = (2 * counts) ** -0.5
    series = [Curve("chance alone", counts, chance, "band", 0.1 * chance, charts.CHANCE)]
    models = {model: result.sigma(model).ravel() for model in result.models}
    for number, (label, sigma) in enumerate((models or {"all skies": sigmas.pop()}).items()):
        if (used := sigma > 0).any() and sigmas:
            distance = np.sqrt(np.mean((np.array(sigmas)[:, used] / sigma[used] - 1) ** 2, axis=1))
            series.append(Curve.numbered(number, label, counts[: len(sigmas)], distance))
    panel = Panel("rms of (measured σ / model σ − 1)", series, scale="log")
    return Chart(f"{result.name}: convergence", [panel], "realisations", "log")


def every_fit(result: Record) -> dict[str, dict[str, Fit]]:
    """Return an estimator's parameter fits as nested dicts.

    The outer key is the parameter. The inner key names the covariance and the likelihood.
    """
    fits: dict[str, dict[str, Fit]] = {}
    for model, likelihood in result.fits:
        label = "pixel likelihood" if likelihood == PIXEL else f"{model}, {likelihood}"
        with suppress(InputError):
            for name, fit in result.all_fits(model, likelihood).items():
                fits.setdefault(name, {})[label] = fit
    return fits


def fits_of(result: Record, parameter: str | None) -> dict[str, Fit]:
    """Return the fits of one parameter, by default the first. Raise InputError if it has none."""
    if result.is_null_test:
        raise InputError(
            f"{result.name!r} is a null test, and has no fit",
            "Name another estimator",
            kind="is a null test",
        )
    if not (fits := every_fit(result)):
        raise InputError(
            f"{result.name!r} has no fit", "Add [fit] to the campaign, and run again", kind="no fit"
        )
    if parameter is not None and parameter not in fits:
        raise InputError(f"{parameter!r} was not fitted", nearest(parameter, fits), kind="no fit")
    return fits[parameter or next(iter(fits))]


def posterior(name: str, fits: dict[str, Fit]) -> Chart:
    """Return a chart of the fits of one parameter.

    It shows the posterior for an observed map, a histogram of the best fits for simulations, or the
    forecast Gaussian for a prediction.
    """
    first = next(iter(fits.values()))
    count, reach = len(first.values), 4.5 * max(fit.sigma for fit in fits.values())
    series = []
    for number, (label, fit) in enumerate(fits.items()):
        centre = fit.values[0] if count == 1 else fit.truth
        if count > 1:
            series.append(
                _histogram(number, label, fit.values, centre + np.linspace(-reach, reach, 46))
            )
        elif fit.posterior is not None:
            grid, density = fit.posterior
            kept = np.flatnonzero(density > 1e-4 * density.max())
            series.append(Curve.numbered(number, label, grid[kept], density[kept]))
        elif not count or fit.likelihood == "gaussian":
            grid = centre + fit.sigma * np.linspace(-4.5, 4.5, 91)
            series.append(
                Curve.numbered(number, label, grid, stats.norm.pdf(grid, centre, fit.sigma))
            )
    upright = np.linspace(0, Panel("", series).limits[1], 20)
    truth = "the campaign's value" if count == 1 else "the truth"
    series.append(Curve(truth, np.full(20, first.truth), upright, colour=charts.GREY, dashes=":"))
    what = {0: "forecast", 1: "posterior"}.get(count, "best fits")
    return Chart(f"{name}: {what} of {first.parameter}", [Panel(_DENSITY, series)], first.parameter)


def coverage(name: str, fits: dict[str, Fit]) -> Chart:
    """Return a chart of how often a parameter's intervals contain the true value.

    The nominal confidence level of each interval is subtracted from that fraction.
    """
    first = next(iter(fits.values()))
    if (count := min(len(fit.values) for fit in fits.values())) < 2:
        raise InputError(
            "coverage needs the fits of many skies",
            "Give the results of `mcsim run`",
            kind="too few skies",
        )
    claimed, chance = 100 * _LEVELS, 200 * np.sqrt(_LEVELS * (1 - _LEVELS) / count)
    series = [Curve("±2σ from chance", claimed, 0 * claimed, "band", chance, charts.CHANCE)]
    for number, (label, fit) in enumerate(fits.items()):
        covered = 100 * np.array([fit.coverage_at(level) for level in _LEVELS])
        series.append(Curve.numbered(number, label, claimed, covered - claimed))
    panel = Panel("coverage − level, in %", series, 0)
    return Chart(f"{name}: coverage of {first.parameter}", [panel], "level of the interval, in %")


def _histogram(number: int, label: str, values: Array, edges: Array) -> Curve:
    shares = np.histogram(values, edges)[0] / len(values)
    beyond = f" ({1 - shares.sum():.0%} off the axis)" if shares.sum() < 0.98 else ""
    return Curve.numbered(number, label + beyond, *_stairs(edges, shares))


def _stairs(edges: Array, shares: Array) -> tuple[Array, Array]:
    return np.repeat(edges, 2)[1:-1], np.repeat(shares / np.diff(edges), 2)
