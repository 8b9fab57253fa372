"""The report's plots. Each function takes `Results` and returns a matplotlib Figure."""

from matplotlib.figure import Figure

from mcsim.api.results import Results
from mcsim.report import band_charts, figures, sample_charts
from mcsim.report.band_charts import BandCharts
from mcsim.report.figures import figure_of

__all__ = [
    "chi_squared",
    "convergence",
    "correlation",
    "coverage",
    "errors",
    "null_tests",
    "posterior",
    "sigma_ratio",
    "sky_map",
    "spectrum",
    "transfer",
    "weight_map",
]


def spectrum(results: Results, estimator: str, name: str) -> Figure:
    """Plot an estimator's band powers against the theory, as D_l in µK².

    A shaded region shows the error of one sky. For n realisations, a lower panel shows
    (mean - expected) / sigma, with the range ±2 / sqrt(n) shaded.

    An observed map is drawn with error bars. Its band powers are left out where aliasing would bias
    them. The band powers that were given to `judge` are drawn in their own unit, with no theory.

    Parameters
    ----------
    results : Results
        The results of a campaign.
    estimator : str
        The name of one of the campaign's estimators.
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
        If the estimator does not have this spectrum.
    """
    return figure_of(_charts(results, estimator).spectrum(name))


def sigma_ratio(results: Results, estimator: str, name: str) -> Figure:
    """Plot the simulated sigma divided by each covariance model's sigma, against l.

    A shaded region shows twice the Monte-Carlo uncertainty. With fewer than four realisations, the
    sigma of the most trusted covariance model (`default_model`) replaces the simulated sigma. For
    an observed map that was compared with a campaign, that campaign's sigma is used.

    Parameters
    ----------
    results : Results
        The results of a campaign.
    estimator : str
        The name of one of the campaign's estimators.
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
        If the estimator does not have this spectrum.
    """
    return figure_of(_charts(results, estimator).sigma_ratio(name))


def errors(results: Results, name: str) -> Figure:
    """Plot each estimator's error bars divided by the cosmic variance limit of a full sky.

    The error bars are each estimator's `comparable_sigma`, which is corrected for its window
    functions. An estimator is left out if it is a null test, lacks the spectrum, has
    deconvolve = false, or has unknown window functions.

    If the cosmic variance is zero in any band, the error bars of D_l are shown instead, in µK².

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
    return figure_of(
        band_charts.errors([_charts(results, estimator) for estimator in results], name)
    )


def transfer(results: Results, estimator: str) -> Figure:
    """Plot the fraction of a flat spectrum that the map-maker's filter leaves in each band.

    Parameters
    ----------
    results : Results
        The results of a campaign that has a filter.
    estimator : str
        The name of a pcl estimator. If it has auto-spectra, only those are shown.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure, which needs no display.

    Raises
    ------
    KeyError
        If there is no such estimator.
    InputError
        If the estimator has no transfer function.
    """
    return figure_of(_charts(results, estimator).transfer())


def chi_squared(results: Results, estimator: str) -> Figure:
    """Plot histograms of the realisations' reduced chi-squared, one for each covariance model.

    The shaded histogram is the chi-squared distribution, which Gaussian band powers would follow.
    Covariance models that are not positive definite are left out.

    Parameters
    ----------
    results : Results
        The results of a campaign.
    estimator : str
        The name of one of the campaign's estimators.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure, which needs no display.

    Raises
    ------
    KeyError
        If there is no such estimator.
    """
    return figure_of(sample_charts.chi_squared(results._stored.record(estimator)))


def convergence(results: Results, estimator: str) -> Figure:
    """Plot how the simulated error bars approach each covariance model's as skies are added.

    Each curve is the rms over all bands of sigma_MC / sigma_model - 1, against the number of skies
    n. For a correct covariance model, the rms falls as 1 / sqrt(2 n). If no covariance model is
    stored, sigma_model is the sigma measured from all the skies.

    Parameters
    ----------
    results : Results
        The results of a campaign.
    estimator : str
        The name of one of the campaign's estimators.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure, which needs no display.

    Raises
    ------
    KeyError
        If there is no such estimator.
    InputError
        If the estimator has fewer than two realisations.
    """
    return figure_of(sample_charts.convergence(results._stored.record(estimator)))


def posterior(results: Results, estimator: str, parameter: str | None = None) -> Figure:
    """Plot a parameter's posterior for an observed map, under each covariance and likelihood.

    For the results of `run`, the plot is instead a histogram of the best fits to the realisations.
    For the results of `predict`, it is a Gaussian with the forecast error.

    Parameters
    ----------
    results : Results
        The results of a campaign that has a [fit].
    estimator : str
        The name of one of the campaign's estimators.
    parameter : str, optional
        The default is the first parameter that was fitted.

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
    fits = sample_charts.fits_of(results._stored.record(estimator), parameter)
    return figure_of(sample_charts.posterior(estimator, fits))


def coverage(results: Results, estimator: str, parameter: str | None = None) -> Figure:
    """Plot the coverage of a parameter's confidence intervals, minus their confidence level.

    The coverage is the fraction of realisations whose interval contains the true value. There is a
    line for each covariance and likelihood. Where a line is below zero, the intervals are too
    narrow.

    Parameters
    ----------
    results : Results
        The results of a campaign that has a [fit].
    estimator : str
        The name of one of the campaign's estimators.
    parameter : str, optional
        The default is the first parameter that was fitted.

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
    fits = sample_charts.fits_of(results._stored.record(estimator), parameter)
    return figure_of(sample_charts.coverage(estimator, fits))


def sky_map(results: Results, name: str, channel: str | None = None) -> Figure:
    """Draw the mask, the hits or one example sky.

    A HEALPix map is drawn in Mollweide's projection, and a CAR map as an image with axes.

    Parameters
    ----------
    results : Results
        The results of a campaign.
    name : {"mask", "hits", "T", "Q", "U"}
        The map to draw. T, Q and U are in µK, and belong to realisation 0 or to the map given to
        `estimate`, after any filter and averaged over the splits. Their masked pixels are grey. If
        T and polarisation have different masks, "mask" draws the mask of polarisation. With
        noise.ivar, "hits" draws the inverse variance of T.
    channel : str, optional
        The default is the first channel.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure, which needs no display.

    Raises
    ------
    InputError
        If `name` is unknown, or there is no such channel.
    """
    return figures.sky_map(results._stored, name, channel).figure


def weight_map(results: Results, estimator: str, channel: str | None = None) -> Figure:
    """Draw the pixel weights of a PCL estimator, as `sky_map` draws a map.

    Parameters
    ----------
    results : Results
        The results of a campaign.
    estimator : str
        The name of one of the campaign's estimators.
    channel : str, optional
        The default is the first channel that the estimator uses.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure, which needs no display.

    Raises
    ------
    KeyError
        If there is no such estimator.
    InputError
        If the estimator has no map of weights.
    """
    return figures.weight_map(results._stored, estimator, channel).figure


def correlation(
    results: Results, estimator: str, model: str | None = None, *, difference: bool = False
) -> Figure:
    """Draw the correlation matrix of all an estimator's band powers.

    A large matrix is divided into square blocks, and only the entry of largest magnitude in each
    block is drawn. With more than nine spectra, there is one block for each pair of spectra.

    Parameters
    ----------
    results : Results
        The results of a campaign.
    estimator : str
        The name of one of the campaign's estimators.
    model : str, optional
        The covariance model whose correlations are drawn. By default the measured correlations are
        drawn.
    difference : bool, optional
        Whether to draw the measured correlations minus those of the covariance model.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure, which needs no display.

    Raises
    ------
    KeyError
        If there is no such estimator.
    InputError
        If the covariance model is not stored, or there are too few realisations to measure a
        covariance.
    """
    return figures.correlation(results._stored, estimator, model, difference=difference).figure


def null_tests(results: Results) -> Figure:
    """Plot the probability to exceed (PTE) of each null test.

    If there are more than 30 tests, only the 30 with the lowest PTE are shown.

    Parameters
    ----------
    results : Results
        The results of `estimate`, for a campaign in which some estimator sets the key `difference`.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure, which needs no display.

    Raises
    ------
    InputError
        If the results hold no null tests.
    """
    return figures.null_tests(results._stored).figure


def _charts(results: Results, estimator: str) -> BandCharts:
    return BandCharts(results._stored, results._stored.record(estimator))
