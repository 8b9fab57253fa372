"""The expected TT, EE and BB of a channel in a few wide ranges of l, with rough errors.

A user's band powers are compared with these values. If they differ, possible causes such as a wrong
beam are fitted to the difference. The exact covariance would be too slow, so the errors come from
Knox's formula. Where a few simulated skies scatter more, as when E leaks into B, that scatter is
used instead.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from mcsim.base.arrays import Array
from mcsim.estimators.base import BuiltEstimator
from mcsim.grids.car import Car
from mcsim.grids.grid import Grid
from mcsim.observation.model import ChannelModel
from mcsim.sphere import pixels
from mcsim.sphere.bands import Bands
from mcsim.sphere.labels import BB, EE, TEB, TT
from mcsim.sphere.modes import multiplicity

_AUTO_SPECTRA = TT, EE, BB
_RANGES_PER_SPECTRUM = 8
_THEORY_ERROR = 0.02  # the theory's relative error in each range, beyond its amplitude and tilt
_ALIASING_ERROR = 0.25  # the relative error of the predicted aliasing of power above lmax
_MOST_ALIASING = 1.3  # a map may have up to this multiple of the predicted aliasing
_ERROR_OF_20_MODES = 0.3  # relative
_ERROR_OF_10_MODES = 0.45
_DERIVATIVE_STEP = 1e-5
_ROUNDING = 1e-5  # a field with no signal still holds this fraction of the power of the others
_FOREGROUND_SLOPE = -2.4  # of C_l, as for dust


class _Parameter(NamedTuple):
    """The bounds and the prior of a parameter, such as a beam error, that is fitted to a map.

    The parameter is 0 if the map agrees with the theory, beam and noise in the settings.
    """

    low: float = -np.inf
    high: float = np.inf
    prior: float = np.inf  # the sigma of a Gaussian about 0


# These are always fitted: any theory is a few per cent off, and a map may or may not be aliased.
_NUISANCE_PARAMETERS = {
    "amplitude": _Parameter(-2, 2, prior=0.07),
    "tilt": _Parameter(-1, 1, prior=0.03),
    "aliasing": _Parameter(0, _MOST_ALIASING),
    "stated noise T": _Parameter(prior=0.1),
    "stated noise P": _Parameter(prior=0.1),
}
# `Yardstick._change` says what each parameter does.
_PARAMETERS_BY_CAUSE = {
    "a beam": {"beam": _Parameter(0, 200)},
    "another beam": {"beam": _Parameter(-30, 200)},
    "noise": {"noise T": _Parameter(0, 60), "noise P": _Parameter(0, 60)},
    "other noise": {"noise T": _Parameter(-60, 60), "noise P": _Parameter(-60, 60)},
    "calibration": {"calibration": _Parameter(-40, 40)},
    "another sky": {"signal": _Parameter(-40, 40)},
    "foregrounds": {f"foreground {field}": _Parameter(0, 60) for field in "TEB"},
    "no window": {},
    "a window": {},
    "sign of U": {},
}


@dataclass(frozen=True)
class Yardstick:
    """The expected TT, EE and BB of one channel in a few wide ranges of l, with rough errors.

    A user's map is compared with these values to detect mistakes. The first axis of each array runs
    over the ranges of l: first those of TT, then of EE, then of BB. Powers are in units of the
    expected signal plus noise in their range. In the methods, `data` holds the measured powers, in
    the same order and units.
    """

    channel: ChannelModel
    fields: Array  # the field of each range: 0, 1 or 2, for T, E or B
    averaging: Array  # weights that average bands into ranges, shape (range, spectrum, band)
    expected: Array
    noise_bias: Array
    windows: Array  # window functions for TT, EE and BB, with shape (range, 3, l)
    knox: Array  # Knox's error for one sky
    scatter: Array  # the error for one sky: Knox's, or a larger one from simulations
    excess: Array  # the bias from aliasing of a real sky's power above lmax
    skies: float = 1  # how many independent skies are averaged in the data

    @classmethod
    def of(cls, estimator: BuiltEstimator, name: str) -> "Yardstick":
        """Compute an estimator's expected powers for the channel `name`, in wide ranges of l.

        The errors come from Knox's formula. The sky is assumed to have no power above lmax.
        """
        channel, layout = estimator.observation.channels[name], estimator.layout
        field_of = {
            (first.of(name), second.of(name)): field
            for field, (first, second) in enumerate(_AUTO_SPECTRA)
        }
        band_windows = np.zeros((*layout.shape, len(_AUTO_SPECTRA), channel.lmax + 1))
        for row, column, block in estimator.windows.numbered():
            if estimator.windows.columns[column] in field_of:
                band_windows[row, :, field_of[estimator.windows.columns[column]]] = block
        power = _signal_and_noise(channel)
        band_totals = np.abs(np.sum(band_windows * power, axis=-1)).sum(axis=-1)

        rows = [
            row
            for row, spectrum in enumerate(layout.spectra)
            if spectrum in field_of and band_totals[row].all()
        ]
        shares = _shares_of_bands(layout.bands)
        by_row = np.zeros((len(rows), len(shares), *layout.shape))
        for place, row in enumerate(rows):
            by_row[place, :, row] = shares / band_totals[row]
        averaging = by_row.reshape(-1, *layout.shape)
        fields = np.repeat([field_of[layout.spectra[row]] for row in rows], len(shares)).astype(int)

        bias = np.zeros(layout.shape) if estimator.noise_bias is None else estimator.noise_bias
        windows = np.tensordot(averaging, band_windows)
        weights = pixels.by_stokes(estimator.pixel_weights.get(name, channel.mask > 0))
        own_power = (windows * power)[np.arange(len(fields)), fields]
        knox = _knox_errors(own_power, effective_sky_fractions(weights, channel.grid)[fields])
        return cls(
            channel,
            fields,
            averaging,
            expected=np.tensordot(averaging, estimator.expected),
            noise_bias=np.tensordot(averaging, bias),
            windows=windows,
            knox=knox,
            scatter=knox,
            excess=np.zeros_like(knox),
        )

    def averaged(self, powers: Array) -> Array:
        """Average band powers, with shape (..., spectrum, band), into a few wide ranges of l.

        The result has shape (..., range), in units of each range's expected signal plus noise.
        """
        return np.tensordot(powers, self.averaging, ((-2, -1), (1, 2)))

    def only(self, fields: Collection[int]) -> "Yardstick":
        """Return a copy with only the spectra in `fields`, where 0 is TT, 1 is EE and 2 is BB."""
        is_wanted = np.isin(self.fields, list(fields))
        if is_wanted.all():
            return self
        names = self.__dataclass_fields__.keys() - {"channel", "skies"}
        return replace(self, **{name: getattr(self, name)[is_wanted] for name in names})

    def with_scatter_of(self, simulated: Array) -> "Yardstick":
        """Return a copy whose errors are at least the scatter of some simulated band powers.

        `simulated` has shape (sky, spectrum, band). The error from Knox's formula is kept unless
        the simulations scatter clearly more.
        """
        rms = np.sqrt(np.mean((self.averaged(simulated) - self.expected) ** 2, axis=0))
        margin = 1 + 1 / np.sqrt(len(simulated))
        scatter = np.where(rms > margin * self.knox, margin * rms, self.knox)
        # Leakage comes from a few modes of low l, so its distribution has a long tail.
        knox = np.where(scatter > 2 * self.knox, self.knox.clip(_ERROR_OF_10_MODES), self.knox)
        return replace(self, knox=knox, scatter=scatter)

    def residuals(self, data: Array, change: Array | float = 0.0) -> Array:
        """Return the measured minus the expected power, in units of sigma, for each range of l.

        `change` is first added to the expected power. To make the residuals nearly Gaussian, the
        cube roots of the powers are compared (Wilson and Hilferty 1931). A range with few modes or
        much leakage has a longer tail, so excess power there is compared by its logarithm instead.
        """
        total = self.scatter / self.knox + np.maximum(change, 0)
        relative = (data - self.expected - change) / total
        clipped = np.maximum(relative, -0.7)  # below this, the cube root is continued by a line
        by_cube_root = 3 * (np.cbrt(1 + clipped) - 1) + 2 * (relative - clipped)
        by_logarithm = np.where(relative > 0, np.log1p(np.abs(relative)), relative)
        has_many_modes = (self.scatter == self.knox) & (self.knox < _ERROR_OF_20_MODES)
        aliasing_error = _ALIASING_ERROR * self.excess / (total + np.abs(self.excess))
        error = np.sqrt(self.knox**2 / self.skies + _THEORY_ERROR**2 + aliasing_error**2)
        return np.where(has_many_modes, by_cube_root, by_logarithm) / error

    def suspicion(self, data: Array) -> Array:
        """Return roughly how many sigma the measured powers are from those expected, without a fit.

        `data` has shape (..., range of l). Four tests are made, and the most significant is
        returned. One uses the total chi-squared. The others look for a wrong beam, a wrong noise
        level in T, and a wrong noise level in polarisation.
        """
        weights = self.excess / (self.scatter**2 + self.excess**2)
        aliasing = (data - self.expected) @ weights / (self.excess @ weights or 1)
        residuals = self.residuals(data, aliasing.clip(0, _MOST_ALIASING)[..., None] * self.excess)
        count = len(self.expected)
        sigmas = [(np.sum(residuals**2, axis=-1) - count) / np.sqrt(2 * count)]
        for parameter in ("beam", "noise T", "noise P"):
            pattern = self.residuals(self.expected + self._change({parameter: 0.01}, ()))
            sigmas.append(np.abs(residuals @ pattern) / (np.linalg.norm(pattern) or 1))
        return np.max(sigmas, axis=0)

    def worst_field(self, data: Array) -> int:
        """Return which of TT, EE and BB (0, 1 or 2) fits worst, after allowing for aliasing."""
        residuals = self.residuals(data, (data - self.expected).clip(0, np.abs(self.excess)))
        return int(np.bincount(self.fields, residuals**2).argmax())

    def misfit(self, data: Array, causes: Collection[str] = ()) -> float:
        """Fit the expected powers to the measured `data`, and return the minimum chi-squared.

        `causes` lists the explanations to try, such as "a beam" or "foregrounds", and most of them
        add free parameters. Every fit also varies the theory's amplitude and tilt, the amount of
        aliasing, and (slightly) the noise level.
        """
        from scipy.optimize import least_squares  # slow to import

        parameters = dict(_NUISANCE_PARAMETERS)
        for cause in causes:
            parameters |= _PARAMETERS_BY_CAUSE[cause]
        low, high, priors = np.transpose(list(parameters.values()))

        def residuals(values: Array) -> Array:
            change = self._change(dict(zip(parameters, values.T, strict=True)), causes)
            return np.concatenate([self.residuals(data, change), values / priors], axis=-1)

        def jacobian(values: Array) -> Array:
            shifted = values + _DERIVATIVE_STEP * np.eye(len(values))
            return (residuals(shifted) - residuals(values)).T / _DERIVATIVE_STEP

        start = np.where(low == 0, 0.1, 0)
        fit = least_squares(residuals, start, jacobian, (low, high), ftol=1e-3, max_nfev=60)
        return 2 * fit.cost

    def _change(self, values: Mapping[str, Any], causes: Collection[str]) -> Array:
        """Return how the expected powers change when the fitted parameters take these `values`.

        A parameter that is missing from `values` is 0. The parameters act as follows.

        The theory C_l is multiplied by exp(amplitude + signal + tilt ln 2x - beam x²), where x is l
        divided by about the highest measured l. Each noise or foreground parameter p adds sinh(p)
        times a fixed spectrum. Signal and noise are both multiplied by exp(calibration).
        """

        def stacked(*names: str) -> Array:
            return np.stack(np.broadcast_arrays(*(values.get(name, 0.0) for name in names)), -1)

        theory = changed = self.channel.theory[TEB.rows(_AUTO_SPECTRA)]
        if "a window" in causes:
            changed = theory * _pixel_window(self.channel.grid, self.channel.lmax) ** 2
        if "no window" in causes:
            changed = theory / _pixel_window(self.channel.grid, self.channel.lmax) ** 2
        if "sign of U" in causes:  # the wrong sign shares the power evenly between E and B
            mixed = theory[1:].mean(axis=0)
            changed = np.array([theory[0], mixed, mixed])
        x = self._scaled_ell
        exponent = stacked("amplitude", "tilt", "beam") @ [np.ones(len(x)), np.log(2 * x), -(x**2)]
        factor = np.exp((exponent + stacked("signal")).clip(max=50))
        change = factor @ np.sum(self.windows * changed, axis=1).T
        added = stacked("noise T", "noise P", "foreground T", "foreground E", "foreground B")
        noise_error = stacked("stated noise T", "stated noise P")[..., np.minimum(self.fields, 1)]
        change += np.sinh(added) @ self._templates - np.tensordot(self.windows, theory)
        change += stacked("aliasing") * self.excess + noise_error * self.noise_bias
        gain = np.expm1(stacked("calibration"))
        return change + gain * (self.expected + self.noise_bias + change)

    @cached_property
    def _scaled_ell(self) -> Array:
        """The multipoles from 0 to lmax, divided by about the highest multipole that is measured.

        The divisor is the l at which the window function of the highest bin peaks. Multipoles below
        2 count as 2.
        """
        peaks = np.abs(self.windows).sum(axis=1).argmax(axis=1)
        return np.arange(self.channel.lmax + 1).clip(2) / max(peaks.max(), 2)

    @cached_property
    def _templates(self) -> Array:
        """Five spectra that a fit can add to the expected powers, with shape (5, range of l).

        They are white noise in T, white noise in polarisation, and a dust-like foreground in each
        of T, E and B. Each is scaled to a maximum of 1 in its own field.
        """
        t, e, b = np.sum(self.windows / _squared_beams(self.channel), axis=2).T
        noise = np.array([t, e + b])
        if self.channel.noise.splits > 1:  # noise does not bias the cross-spectra of splits
            noise = np.zeros_like(noise)
        templates = np.vstack([noise, (self.windows @ self._scaled_ell**_FOREGROUND_SLOPE).T])
        is_t, is_e, is_b = (self.fields == field for field in range(len(TEB)))
        largest = np.abs(templates * [is_t, ~is_t, is_t, is_e, is_b]).max(axis=1, keepdims=True)
        return np.divide(templates, largest, out=np.zeros(templates.shape), where=largest > 0)


def _signal_and_noise(channel: ChannelModel) -> Array:
    """Return C_l + N_l / B_l² for TT, EE and BB, with shape (3, lmax + 1).

    N_l is the white noise of the median unmasked pixel.
    """
    signal = channel.theory[TEB.rows(_AUTO_SPECTRA)] * _smoothing(channel) ** 2
    floor = _ROUNDING * signal.mean(axis=1)[[0, 1, 1]]
    white = channel.noise.within_pixels
    if white is not None:
        sigma_t, sigma_p = white.median_sigmas(channel.kept, channel.grid)
        floor += np.array([sigma_t, sigma_p, sigma_p]) ** 2 * channel.grid.mean_area
    return (signal + floor[:, None]) / _squared_beams(channel)


def _squared_beams(channel: ChannelModel) -> Array:
    """Return B_l² for T, E and B, to divide by. It is 1 where the beam has fallen to nothing."""
    smoothing = _smoothing(channel)
    return np.where(smoothing, smoothing**2, 1)


def _smoothing(channel: ChannelModel) -> Array:
    """Return B_l for T, E and B: the beam times the pixel window, or its mean over directions."""
    if channel.grid.image_window is None:
        return channel.field_transfer
    return channel.field_transfer * _pixel_window(channel.grid, channel.lmax)


def _shares_of_bands(bands: Bands) -> Array:
    """Return the weights that average bands into wide ranges of l, with shape (range, band).

    Each band is weighted by its number of modes, and each row sums to 1.
    """
    mode_counts = (bands.ell_max + 1) ** 2 - bands.ell_min**2
    ranges = _RANGES_PER_SPECTRUM * bands.centres // (bands.lmax + 1)
    shares = mode_counts * (ranges == np.unique(ranges)[:, None])
    return shares / shares.sum(axis=1, keepdims=True)


def effective_sky_fractions(weights: Array, grid: Grid) -> Array:
    """Return f_sky = <w²>² / <w⁴> for each of the pixel weights w, of shape (Stokes, pixel)."""
    squares = ((weight / weight.max()) ** 2 for weight in weights)
    return np.array([grid.sky_mean(square) ** 2 / grid.sky_mean(square**2) for square in squares])


def _knox_errors(windowed_power: Array, sky_fractions: Array) -> Array:
    """Return the fractional error of the power in each wide bin of l, from Knox's formula.

    The variance is the sum over l of 2 (W_l C_l)² / ((2l + 1) f_sky), where W_l is the bin's window
    function. `windowed_power` is W_l C_l, with shape (bin, l), and each bin has its own f_sky.
    """
    lmax = windowed_power.shape[1] - 1
    variance = windowed_power**2 @ (2 / multiplicity(lmax)) / sky_fractions
    return np.sqrt(variance) / np.abs(windowed_power.sum(axis=1))


@lru_cache(maxsize=1)
def _pixel_window(grid: Grid, lmax: int) -> Array:
    """Return the mean window for T, E and B that a map has if its pixels average the sky."""
    if isinstance(grid, Car):
        grid = replace(grid, window=grid.window or "top hat")
    return pixels.by_stokes(grid.mean_window(lmax)).clip(1e-3)
