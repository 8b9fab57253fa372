"""A channel's TT, EE and BB in a few wide ranges of multipoles, and changes that would fit them.

The errors are rough and err on the large side, since `exact` must not be waited for. They are
Knox's, or the scatter of a few skies where that is larger, as it is where E leaks into B.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from mcsim.base.arrays import Array
from mcsim.estimators.base import BuiltEstimator
from mcsim.grids import healpix
from mcsim.grids.pixel_window import pixel_window
from mcsim.observation.model import ChannelModel
from mcsim.sphere import pixels
from mcsim.sphere.labels import BB, EE, TEB, TT
from mcsim.sphere.modes import multiplicity

_AUTOS = TT, EE, BB
_RANGES = 8
_THEORY_ERROR = 0.02  # in each range, beside the amplitude and the tilt
_ALIASING_ERROR = 0.25  # of the predicted excess of a real sky
_FEW_MODES = 0.3  # the relative error of a range that has about 20
_LEAKING_MODES = 0.45  # that of 10
_STEP = 1e-5
_ROUNDING = 1e-5  # of the signal, which is all that an empty field holds
_FOREGROUND_SLOPE = -2.4  # of C_l, as for dust


class _Range(NamedTuple):
    low: float = -np.inf
    high: float = np.inf
    prior: float = np.inf  # the sigma of a Gaussian about 0


# These are always fitted: a theory is a few per cent off, and a map may or may not be aliased.
_ALLOWANCES = {
    "amplitude": _Range(-2, 2, prior=0.07),
    "tilt": _Range(-1, 1, prior=0.03),
    "aliasing": _Range(0, 1.3),
    "stated noise T": _Range(prior=0.1),
    "stated noise P": _Range(prior=0.1),
}
_PARAMETERS = {
    "a beam": {"beam": _Range(0, 200)},
    "another beam": {"beam": _Range(-30, 200)},
    "noise": {"noise T": _Range(0, 60), "noise P": _Range(0, 60)},
    "other noise": {"noise T": _Range(-60, 60), "noise P": _Range(-60, 60)},
    "calibration": {"calibration": _Range(-40, 40)},
    "another sky": {"signal": _Range(-40, 40)},
    "foregrounds": {f"foreground {field}": _Range(0, 60) for field in "TEB"},
    "no window": {},
    "a window": {},
    "sign of U": {},
}


@dataclass(frozen=True)
class Yardstick:
    """Arrays run over the ranges of all three spectra, in units of each one's signal and noise."""

    channel: ChannelModel
    fields: Array  # 0, 1 or 2, for T, E or B
    averaging: Array  # (range, spectrum, band): from band powers to ranges
    expected: Array
    noise_bias: Array
    windows: Array  # (range, TT EE BB, l)
    knox: Array  # the error of one sky
    scatter: Array  # the same, or more
    excess: Array  # what a real sky adds
    skies: float = 1  # the independent skies of which the data are the mean

    @classmethod
    def of(cls, estimator: BuiltEstimator, name: str) -> "Yardstick":
        channel, layout = estimator.observation.channels[name], estimator.layout
        autos = {(a.of(name), b.of(name)): field for field, (a, b) in enumerate(_AUTOS)}
        windows = np.zeros((*layout.shape, len(_AUTOS), channel.lmax + 1))
        for row, column, block in estimator.windows.numbered():
            if (field := autos.get(estimator.windows.columns[column])) is not None:
                windows[row, :, field] = block
        signal = channel.signal[TEB.rows(_AUTOS)]
        floor = _ROUNDING * signal.mean(axis=1)[[0, 1, 1]] + _white_level(channel)
        power = (signal + floor[:, None]) / channel.field_transfer**2
        totals = np.abs(np.sum(windows * power, axis=-1)).sum(axis=-1)

        bands = layout.bands
        counts = (bands.ell_max + 1) ** 2 - bands.ell_min**2
        ranges = _RANGES * bands.centres // (bands.lmax + 1)
        shares = counts * (ranges == np.unique(ranges)[:, None])
        shares = shares / shares.sum(axis=1, keepdims=True)
        rows = [
            row for row, pair in enumerate(layout.spectra) if pair in autos and totals[row].all()
        ]
        by_row = np.zeros((len(rows), len(shares), *layout.shape))
        for place, row in enumerate(rows):
            by_row[place, :, row] = shares / totals[row]
        averaging = by_row.reshape(-1, *layout.shape)
        fields = np.repeat([autos[layout.spectra[row]] for row in rows], len(shares)).astype(int)
        bias = np.zeros(layout.shape) if estimator.noise_bias is None else estimator.noise_bias
        expected, bias, windows = (
            np.tensordot(averaging, x) for x in (estimator.expected, bias, windows)
        )

        # Knox: the sum over l of 2 (W_l C_l)² / ((2l + 1) f_sky), with f_sky = <w²>² / <w⁴>.
        weights = pixels.by_stokes(estimator.pixel_weights.get(name, channel.mask > 0))
        squares = ((weight / weight.max()) ** 2 for weight in weights)
        fractions = np.array([square.mean() ** 2 / np.mean(square**2) for square in squares])
        own = (windows * power)[np.arange(len(fields)), fields]
        knox = np.sqrt(own**2 @ (2 / multiplicity(channel.lmax)) / fractions[fields]) / np.abs(
            own.sum(axis=1)
        )
        return cls(channel, fields, averaging, expected, bias, windows, knox, knox, 0 * knox)

    def averaged(self, powers: Array) -> Array:
        """Return band powers (..., spectrum, band) as (..., range)."""
        return np.tensordot(powers, self.averaging, ((-2, -1), (1, 2)))

    def only(self, fields: Collection[int]) -> "Yardstick":
        """Return the yardstick of the ranges of some of T, E and B."""
        wanted = np.isin(self.fields, list(fields))
        if wanted.all():
            return self
        arrays = {k: v for k, v in vars(self).items() if k in self.__annotations__ and np.ndim(v)}
        return replace(self, **{name: values[wanted] for name, values in arrays.items()})

    def with_scatter_of(self, simulated: Array) -> "Yardstick":
        """Return it with the errors that the band powers of some simulated skies show."""
        rms = np.sqrt(np.mean((self.averaged(simulated) - self.expected) ** 2, axis=0))
        margin = 1 + 1 / np.sqrt(len(simulated))
        scatter = np.where(rms > margin * self.knox, margin * rms, self.knox)
        # What leaks in comes from a few modes of low l, and so has a long tail.
        knox = np.where(scatter > 2 * self.knox, self.knox.clip(_LEAKING_MODES), self.knox)
        return replace(self, knox=knox, scatter=scatter)

    def residuals(self, data: Array, change: Array | float = 0.0) -> Array:
        """Return the distances in sigma from `expected` plus a change.

        The cube root of a power is nearly Gaussian (Wilson and Hilferty 1931). Where there are few
        modes or much leakage, a safer logarithm stands in for it, and only for an excess.
        """
        total = self.scatter / self.knox + np.maximum(change, 0)
        relative = (data - self.expected - change) / total
        least = np.maximum(relative, -0.7)
        by_root = 3 * (np.cbrt(1 + least) - 1) + 2 * (relative - least)
        by_logarithm = np.where(relative > 0, np.log1p(np.abs(relative)), relative)
        is_plain = (self.scatter == self.knox) & (self.knox < _FEW_MODES)
        aliased = _ALIASING_ERROR * self.excess / (total + np.abs(self.excess))
        error = np.sqrt(self.knox**2 / self.skies + _THEORY_ERROR**2 + aliased**2)
        return np.where(is_plain, by_root, by_logarithm) / error

    def suspicion(self, data: Array) -> Array:
        """Return about how many sigma data (..., range) are off: in all, or by a beam or noise."""
        weights = self.excess / (self.scatter**2 + self.excess**2)
        share = (data - self.expected) @ weights / (self.excess @ weights or 1)
        residuals = self.residuals(data, share.clip(0, 1.3)[..., None] * self.excess)
        count = len(self.expected)
        sizes = [(np.sum(residuals**2, axis=-1) - count) / np.sqrt(2 * count)]
        for parameter in ("beam", "noise T", "noise P"):
            pattern = self.residuals(self.expected + self._change({parameter: 0.01}, ()))
            sizes.append(np.abs(residuals @ pattern) / (np.linalg.norm(pattern) or 1))
        return np.max(sizes, axis=0)

    def misfit(self, data: Array, causes: Collection[str] = ()) -> float:
        """Return the least chi-squared that these causes leave, with the usual allowances."""
        from scipy.optimize import least_squares  # slow to import

        ranges = _ALLOWANCES | {k: v for cause in causes for k, v in _PARAMETERS[cause].items()}
        low, high, priors = np.transpose(list(ranges.values()))

        def residuals(values: Array) -> Array:
            change = self._change(dict(zip(ranges, values.T, strict=True)), causes)
            return np.concatenate([self.residuals(data, change), values / priors], axis=-1)

        def slopes(values: Array) -> Array:
            return (residuals(values + _STEP * np.eye(len(values))) - residuals(values)).T / _STEP

        start = np.where(low == 0, 0.1, 0)
        return 2 * least_squares(residuals, start, slopes, (low, high), ftol=1e-3, max_nfev=60).cost

    def _change(self, values: Mapping[str, Any], causes: Collection[str]) -> Array:
        """Return what values (...) of the parameters add to `expected`. Others are 0."""

        def each(*names: str) -> Array:
            return np.stack(np.broadcast_arrays(*(values.get(name, 0.0) for name in names)), -1)

        theory = changed = self.channel.theory[TEB.rows(_AUTOS)]
        if power := 2 * (("a window" in causes) - ("no window" in causes)):
            changed = theory * _window(self.channel.nside, self.channel.lmax) ** power
        if "sign of U" in causes:  # which shares the power out evenly between E and B
            changed = np.array([theory[0], *[theory[1:].mean(axis=0)] * 2])
        ell = self._ell
        shape = each("amplitude", "tilt", "beam") @ [np.ones(len(ell)), np.log(2 * ell), -(ell**2)]
        change = (
            np.exp((shape + each("signal")).clip(max=50)) @ np.sum(self.windows * changed, axis=1).T
        )
        added = each("noise T", "noise P", "foreground T", "foreground E", "foreground B")
        stated = each("stated noise T", "stated noise P")[..., np.minimum(self.fields, 1)]
        change += np.sinh(added) @ self._templates - np.tensordot(self.windows, theory)
        change += each("aliasing") * self.excess + stated * self.noise_bias
        return change + np.expm1(each("calibration")) * (self.expected + self.noise_bias + change)

    @cached_property
    def _ell(self) -> Array:
        """The multipoles, in units of the last that the ranges show."""
        peaks = np.abs(self.windows).sum(axis=1).argmax(axis=1)
        return np.arange(self.channel.lmax + 1).clip(2) / max(peaks.max(), 2)

    @cached_property
    def _templates(self) -> Array:
        """White noise in T and in polarisation, and a foreground in T, E and B, each up to 1."""
        t, e, b = np.sum(self.windows / self.channel.field_transfer**2, axis=2).T
        is_subtracted = self.channel.noise.splits == 1  # cross-spectra show no noise
        templates = np.vstack(
            [is_subtracted * np.array([t, e + b]), (self.windows @ self._ell**_FOREGROUND_SLOPE).T]
        )
        own = [self.fields == 0, self.fields > 0, *(self.fields == field for field in range(3))]
        largest = np.abs(templates * own).max(axis=1, keepdims=True)
        return np.divide(templates, largest, out=np.zeros(templates.shape), where=largest > 0)


def _white_level(channel: ChannelModel) -> Array:
    """Return the N_l of T, E and B that the white noise of a typical kept pixel has."""
    if (white := channel.noise.within_pixels) is None:
        return np.zeros(len(TEB))
    t, p = white.median_sigmas(channel.kept)
    return np.array([t, p, p]) ** 2 * healpix.pixel_area(channel.nside)


@lru_cache(maxsize=1)
def _window(nside: int, lmax: int) -> Array:
    return pixels.by_stokes(pixel_window(nside, lmax)).clip(1e-3)
