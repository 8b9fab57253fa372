"""The public plots of curves."""

from matplotlib.figure import Figure

from mcsim.report import band_charts, sample_charts
from mcsim.report.band_charts import BandCharts
from mcsim.report.drawing import figure_of
from mcsim.results.reader import Results


def spectrum(results: Results, estimator: str, name: str) -> Figure:
    """Plot an estimator's band powers against the theory, as D_l in µK².

    A shaded band shows the error of one sky, and an observed map has error bars. If there are n
    samples, a lower panel shows (mean - expected) / sigma, shaded out to 2 / sqrt(n). Band
    powers that were withheld from a map are not drawn.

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
    return figure_of(BandCharts(results, results[estimator]).spectrum(name))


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
    return figure_of(BandCharts(results, results[estimator]).sigma_ratio(name))


def errors(results: Results, name: str) -> Figure:
    """Plot each estimator's error bars over the cosmic variance of a full sky in the same bands.

    The error bars are each one's `comparable_sigma`, which allows for its windows. Null tests are
    left out, and so are estimators that lack the spectrum, are coupled or state no windows. If that
    variance is zero in any band, the error bars of D_l are shown instead, in µK².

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
    return figure_of(band_charts.errors([BandCharts(results, e) for e in results.estimators], name))


def transfer(results: Results, estimator: str) -> Figure:
    """Plot the share of a flat spectrum that the filter leaves in each band, with its error.

    Parameters
    ----------
    results : Results
        The results of a campaign that has a filter.
    estimator : str
        The name of one of its pcl estimators. Its auto-spectra are shown, if it has any.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure, which needs no display.

    Raises
    ------
    KeyError
        If there is no such estimator.
    InputError
        If it has no transfer function.
    """
    return figure_of(BandCharts(results, results[estimator]).transfer())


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
    return figure_of(sample_charts.chi_squared(results[estimator]))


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
    return figure_of(sample_charts.convergence(results[estimator]))


def posterior(results: Results, estimator: str, parameter: str | None = None) -> Figure:
    """Plot a parameter's posterior for an observed map, under each covariance and likelihood.

    For simulations it is the histogram of their best fits, and for a prediction the Gaussian that
    is forecast.

    Parameters
    ----------
    results : Results
        The results of a campaign that has a [fit].
    estimator : str
        The name of one of its estimators.
    parameter : str, optional
        By default the first that was fitted.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure, which needs no display.

    Raises
    ------
    KeyError
        If there is no such estimator.
    InputError
        If the parameter was not fitted.
    """
    fits = sample_charts.fits_of(results[estimator], parameter)
    return figure_of(sample_charts.posterior(estimator, fits))


def coverage(results: Results, estimator: str, parameter: str | None = None) -> Figure:
    """Plot how often a parameter's interval holds the truth, less the level that it claims.

    There is a line for each covariance and likelihood. Below zero the intervals are too narrow.

    Parameters
    ----------
    results : Results
        The results of a campaign that has a [fit].
    estimator : str
        The name of one of its estimators.
    parameter : str, optional
        By default the first that was fitted.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure, which needs no display.

    Raises
    ------
    KeyError
        If there is no such estimator.
    InputError
        If the parameter was not fitted to simulations.
    """
    fits = sample_charts.fits_of(results[estimator], parameter)
    return figure_of(sample_charts.coverage(estimator, fits))
