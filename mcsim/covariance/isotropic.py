"""Isotropic stand-ins for a CAR grid's pixel window and Fourier filter, for approximate formulae.

The pixel window becomes a part of the beam, through its rms over all directions.

The Fourier filter is G v, for a taper v and factors G on the image's Fourier transform. The taper
joins the estimator's pixel weight. G multiplies the mean of a pseudo-spectrum by t = <G²>, and its
variance by <G⁴>, where <> is the mean over the directions of a wave and over the rows. So the
filter leaves the share <G²>² / <G⁴> of the modes. That share is t if G is either 0 or 1, but not if
G has a soft edge or undoes the pixel window. t is taken from the estimator's own windows, and only
the ratio <G⁴> / <G²> is computed here.
"""

from dataclasses import replace

import numpy as np

from mcsim.base.arrays import Array, read_only
from mcsim.covariance.pair import Pair, QuadraticForm
from mcsim.grids.car import Car
from mcsim.observation.mapmaking.fourier_filter import FourierFilter
from mcsim.observation.model import ChannelModel
from mcsim.sphere import pixels

_DIRECTIONS, _ROWS = 128, 8  # the nodes of the mean of G


def with_mean_window(channel: ChannelModel) -> ChannelModel:
    """Return a channel whose `transfer` includes the pixel window, whichever grid it has."""
    if not channel.grid.image_window:
        return channel
    return replace(channel, transfer=channel.transfer * channel.grid.mean_window(channel.lmax))


def equivalent(pair: Pair) -> Pair:
    """Return two PCL estimators in the form that the approximate covariances assume.

    The signal has the mean pixel window, and the weights include any taper of a Fourier filter.
    `transfer` is then the factor by which the filter multiplies a pseudo-spectrum's variance.
    """
    first = _equivalent(pair.first)
    return replace(pair, first=first, second=first if pair.is_same else _equivalent(pair.second))


def share_of_modes(form: QuadraticForm) -> Array:
    """Return the share of the modes that a map-maker's filter leaves, as (spectrum, band)."""
    assert form.transfer is not None
    return form.transfer / _fourth_over_second(form)


def _equivalent(form: QuadraticForm) -> QuadraticForm:
    observation, filters = form.observation, _fourier_filters(form)
    if observation.grid.image_window:
        form = replace(form, observation=observation.changed(with_mean_window))
    if not filters:
        return form
    assert form.transfer is not None
    tapered = {name: read_only(form.weights[name] * filters[name].taper) for name in filters}
    weights, transfer = {**form.weights, **tapered}, form.transfer * _fourth_over_second(form)
    for row, spectrum in enumerate(observation.fields.spectra):
        if weights.keys() >= set(spectrum.channels):  # the taper must not be counted twice
            before, after = (
                observation.grid.sky_mean(
                    np.multiply(*(pixels.of_spin(maps[x.channel], x.polarised) for x in spectrum))
                )
                for maps in (form.weights, weights)
            )
            transfer[row] *= before / (after or 1)
    return replace(form, weights=weights, transfer=transfer, coupled_signal=None)


def _fourier_filters(form: QuadraticForm) -> dict[str, FourierFilter]:
    """Return the Fourier filter of each of an estimator's channels that has one."""
    filters = {name: form.observation.channels[name].map_filter for name in form.filters}
    return {name: filter for name, filter in filters.items() if isinstance(filter, FourierFilter)}


def _fourth_over_second(form: QuadraticForm) -> Array:
    """Return <Ga² Gb²> / <Ga Gb> between the channels a and b, with shape (spectrum, band).

    It is 1 without a Fourier filter. Other filters are taken to remove whole modes.
    """
    fields, bands, grid = form.observation.fields, form.binning, form.observation.grid
    ratios = np.ones((len(fields.spectra), len(bands)))
    if not (filters := _fourier_filters(form)):
        return ratios
    assert isinstance(grid, Car)
    factors = {name: _on_waves(filter, grid, bands.lmax) for name, filter in filters.items()}
    for a, b in fields.channel_pairs:
        if a in factors or b in factors:
            product = np.multiply(factors.get(a, 1), factors.get(b, 1))
            second, fourth = (bands.matrix @ np.mean(product**n, axis=(1, 2)) for n in (1, 2))
            rows = [
                row for row, spectrum in enumerate(fields.spectra) if spectrum.channels == (a, b)
            ]
            ratios[rows] = np.divide(fourth, second, out=np.ones(len(bands)), where=second > 0)
    return ratios


def _on_waves(filter: FourierFilter, grid: Car, lmax: int) -> Array:
    """Return G for plane waves, with shape (l, row, direction). The rows divide the area evenly."""
    psi = np.pi / 2 * (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS
    north, south = np.cos(grid.theta[[0, -1]])
    sines = np.sqrt(1 - (north + (south - north) * (np.arange(_ROWS) + 0.5) / _ROWS) ** 2)[:, None]
    cycles = (np.arange(lmax + 1)[:, None, None] + 0.5) / (2 * np.pi)  # per radian

    def along(factors: Array, frequency: Array) -> Array:
        return np.interp(frequency, np.fft.fftfreq(len(factors)), factors, period=1)

    down = along(filter.factors.down, cycles * np.cos(psi) * grid.height)
    return down * along(filter.factors.across, cycles * np.sin(psi) * sines * grid.width)
