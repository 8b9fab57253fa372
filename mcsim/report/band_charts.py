"""Charts of band powers and of their errors, against the multipole."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.covariance import MEASURED, WITHOUT_APPROXIMATION
from mcsim.inference.scatter import FEWEST_TO_COMPARE
from mcsim.report import (
    charts,
)
from mcsim.report.charts import Chart, Curve, Panel, Scale
from mcsim.report.exports import transfer_with_error
from mcsim.sphere.labels import Spectrum, named
from mcsim.sphere.modes import dl_factor, multiplicity
from mcsim.store.reading import ResultsFile
from mcsim.verdicts.advice import (
    advise,
)
from mcsim.verdicts.effects import shares_of_variance, shift_in_sigma
from mcsim.verdicts.labels import ELL
from mcsim.verdicts.ranking import (
    comparable_sigma,
    shape_of_theory,
)
from mcsim.verdicts.record import Record

_MOST_OF_THEORY = 130  # the most points in the curve of the theory
_MOST_LINES = 9


class Units(NamedTuple):
    """How the charts and the tables name an estimator's bands and the unit of its band powers."""

    band: str  # what the centre of a band is, such as "ℓ"
    axis: str  # the label of an axis of bands
    scale: Scale  # of that axis
    stored: str  # the band powers as they are stored and tabulated, such as "Cℓ in µK²"
    drawn: str  # the band powers as they are drawn
    to_drawn: Array | float  # the factor from `stored` to `drawn`, for each band

    @classmethod
    def of(cls, record: Record) -> "Units":
        """Return the labels. Another pipeline's band powers are drawn as they were given."""
        band, axis = ("ℓ", charts.MULTIPOLE) if record.axis == ELL else (record.axis, record.axis)
        if not record.is_external:
            scale = charts.scale_of_bands(record.ell_min, record.ell_max)
            to_dl = dl_factor(record.ell) if record.flat_in == "Cl" else 1.0
            return cls(band, axis, scale, f"{record.flat_in[0]}ℓ in µK²", "Dℓ in µK²", to_dl)
        given = "values in your own unit"
        return cls(band, axis, charts.scale_of_centres(record.ell), given, given, 1.0)


def autos_first(record: Record) -> list[int]:
    """Return the indices of the spectra, with those that are known to be auto-spectra first."""
    rows = list(range(len(record.spectra)))
    if record.is_external:
        return rows
    spectra = named(record.spectra)
    return sorted(rows, key=lambda row: not spectra[row].is_auto)


class BandCharts:
    """The charts of one estimator. Arrays are cached, because a page draws many spectra."""

    def __init__(self, results: ResultsFile, estimator: Record) -> None:
        self.results, self.estimator = results, estimator
        self.units = Units.of(estimator)
        self.is_simulated = estimator.realisations >= FEWEST_TO_COMPARE

    def spectrum(self, name: str) -> Chart:
        """Return the chart of one spectrum's band powers and theory, with residuals below."""
        result, row = self.estimator, self.estimator.position(name)
        bands = ~result.absent[row]
        centre = result.expected_under(None)[row]
        ell, expected, sigma, to_drawn = (
            np.broadcast_to(values, bands.shape)[bands]
            for values in (result.ell, centre, self.sigma[row], self.units.to_drawn)
        )
        is_map, count = self.results.command == "estimate", result.realisations
        has_expected = result.has_windows or not result.is_external
        top = [] if result.is_null_test or result.is_external else [self._theory(name)]
        if has_expected:
            label = "expected" if result.has_windows else "binned theory"
            label += "" if result.shift is None else " + shift"
            top += [Curve(label, ell, expected * to_drawn, colour=charts.COLOURS[1], dashes="--")]
        if not is_map:
            top += [Curve("±σ of one sky", ell, expected * to_drawn, "band", sigma * to_drawn)]
        panels = [Panel(self.units.drawn, top, height=3)]
        if count:
            mean, blue = result.mean[row, bands], charts.COLOURS[0]
            kept = np.isfinite(mean)  # the others are withheld from a real map
            label = "your map" if is_map else "mean of the skies"
            bars = np.nan_to_num(sigma * to_drawn)[kept] if is_map else 0.0
            top.append(Curve(label, ell[kept], (mean * to_drawn)[kept], "points", bars, blue))
        if count and has_expected:
            chance = Curve("±2σ from chance", ell, 0 * ell, "band", 2 / count**0.5, charts.CHANCE)
            residuals = ratio(mean - expected, sigma)[kept]
            points = Curve("", ell[kept], residuals, "points", colour=blue)
            panels.append(Panel("residual in σ", [chance, points], 0, height=1.4))
        return self._chart(name, panels)

    def sigma_ratio(self, name: str) -> Chart:
        """Return a chart of the simulated sigma divided by each covariance model's sigma."""
        result, row, series = self.estimator, self.estimator.position(name), []
        bands = ~result.absent[row]
        ell = result.ell[bands]
        if self.is_simulated:
            ones, error = np.ones(len(ell)), 2 * self._sigma_error[row, bands]
            series.append(Curve("±2σ from chance", ell, ones, "band", error, charts.CHANCE))
        for number, (model, ratios) in enumerate(self._ratios.items()):
            if model != self._reference or len(self._ratios) == 1:
                series.append(Curve.numbered(number, model, ell, ratios[row, bands]))
        top = "measured σ" if self._reference in (None, MEASURED) else f"σ of {self._reference}"
        return self._chart(f"errors of {name}", [charts.of_ratios(f"{top} / model σ", series)])

    def effects(self, name: str) -> Chart:
        """Return a chart of each effect's share of one spectrum's variance, and of their shift."""
        result, row = self.estimator, self.estimator.position(name)
        shares = [
            Curve.numbered(number, key, result.ell, 100 * share[row])
            for number, (key, share) in enumerate(self._shares.items())
        ]
        shift = Curve("all the effects", result.ell, self._shift[row], colour=charts.GREY)
        panels = [
            Panel("% of the full variance", shares, 0, height=2),
            Panel("shift in σ", [shift], 0, height=1.4),
        ]
        return self._chart(f"effects in {name}", panels)

    @cached_property
    def _shift(self) -> Array:
        return shift_in_sigma(self.estimator)

    @cached_property
    def _shares(self) -> dict[str, Array]:
        return shares_of_variance(self.estimator)

    def transfer(self) -> Chart:
        result, (values, errors) = self.estimator, transfer_with_error(self.estimator)
        rows = [row for row, spectrum in enumerate(named(result.spectra)) if spectrum.is_auto]
        rows = rows or list(range(len(values)))
        series = []
        for number, row in enumerate(rows[:: -(-len(rows) // _MOST_LINES)]):
            line = Curve.numbered(number, result.spectra[row], result.ell, values[row])
            series += line.with_bars(errors[row])
        panel = Panel("fraction of the power that is left", series, 1)
        return self._chart("transfer function", [panel])

    def _chart(self, subject: str, panels: Sequence[Panel]) -> Chart:
        return Chart(f"{self.estimator.name}: {subject}", panels, self.units.axis, self.units.scale)

    @cached_property
    def sigma(self) -> Array:
        """The error bars of the band powers in the charts, with shape (spectrum, band)."""
        return self._errors_by(self.estimator.sigma)

    def comparable_sigma_of_dl(self, name: str) -> Array:
        return self._comparable_sigma[self.estimator.position(name)] * self.units.to_drawn

    def over_cosmic_variance(self, name: str) -> Array:
        """Return one spectrum's error bars divided by the cosmic variance limit of a full sky.

        The error bars are corrected for any mixing of bands by the estimator's windows, so that
        estimators can be compared. The ratio is NaN where the limit is zero.

        For fields a and b, the limit comes from the Fisher information on a band's amplitude. That
        is the sum over the band of (2l + 1) C_aa C_bb / (C_aa C_bb + C_ab²).
        """
        result, (a, b) = self.estimator, Spectrum.named(name)
        aa, bb, ab = (
            self.estimator.theory_of(Spectrum(*pair)) for pair in [(a, a), (b, b), (a, b)]
        )
        shape, binning = shape_of_theory(result, name), result.bands.binning(len(ab) - 1)
        information = np.nan_to_num(ratio(multiplicity(len(ab) - 1) * shape**2, aa * bb + ab**2))
        floor = ratio(binning @ shape, np.sqrt((binning > 0) @ information))
        return ratio(self._comparable_sigma[result.position(name)], floor)

    @cached_property
    def _comparable_sigma(self) -> Array:
        return self._errors_by(lambda model: comparable_sigma(self.estimator, model))

    def _errors_by(self, sigma: Callable[[str | None], Array]) -> Array:
        """Return the error bars to draw, which are `sigma(model)` for the best source of errors.

        "full" or "exact" is used if it is recommended and has no known fault. Otherwise the
        errors are measured from the simulations, with `sigma(None)`. If there are too few
        simulations, the recommended covariance model is used. If there is none, the errors are NaN.
        """
        advice = advise(self.estimator)
        is_exact = self.estimator.is_built_in(advice.model, *WITHOUT_APPROXIMATION)
        if self.is_simulated and not (is_exact and advice.model not in advice.faults):
            return sigma(None)
        return (
            sigma(advice.model) if advice.model else np.full(self.estimator.expected.shape, np.nan)
        )

    def _theory(self, name: str) -> Curve:
        span = self.estimator.ell_min[0], self.estimator.ell_max[-1]
        spaced = np.geomspace if self.units.scale == "log" else np.linspace
        ell = np.unique(spaced(*span, _MOST_OF_THEORY).round().astype(int))
        values = self.estimator.theory_of(Spectrum.named(name))[ell] * dl_factor(ell)
        return Curve("theory", ell, values, colour="#000000")

    @cached_property
    def _sigma_error(self) -> Array:
        return self.estimator.sigma_error()

    @cached_property
    def _reference(self) -> str | None:
        """The covariance with which the models are compared, or None for that of the skies here.

        The results of an observed map may hold the covariance that a campaign measured.
        """
        if self.is_simulated:
            return None
        return MEASURED if MEASURED in self.estimator.models else self.estimator.default_model

    @cached_property
    def _ratios(self) -> dict[str, Array]:
        result = self.estimator

        def of(model: str) -> Array:
            if not self.is_simulated:
                return ratio(result.sigma(self._reference), result.sigma(model))
            return np.where(result.sigma(model) > 0, result.sigma_ratio(model)[0], np.nan)

        return {model: of(model) for model in result.models}


def errors(all_charts: Sequence[BandCharts], name: str) -> Chart:
    """Return a chart that compares the estimators' error bars in one spectrum.

    The error bars are corrected for any mixing of bands by each estimator's windows. Estimators
    that do not undo the mode coupling are left out.
    """
    if all_charts[0].estimator.is_external:
        raise InputError(
            "the results of `mcsim judge` have no theory, and so no cosmic variance limit",
            "Plot `sigma_ratio` instead",
            kind="judged folder",
        )
    shown = [
        candidate
        for candidate in all_charts
        if name in candidate.estimator.spectra and not candidate.estimator.is_null_test
        if candidate.estimator.has_windows and not candidate.estimator.is_coupled
    ]
    values = [candidate.over_cosmic_variance(name) for candidate in shown]
    is_relative = all(np.isfinite(sigma).all() for sigma in values if np.isfinite(sigma).any())
    is_relative &= any(np.isfinite(sigma).any() for sigma in values)
    values, series = (
        values if is_relative else [candidate.comparable_sigma_of_dl(name) for candidate in shown],
        [],
    )
    for number, (candidate, sigma) in enumerate(zip(shown, values, strict=True)):
        result, model = candidate.estimator, advise(candidate.estimator).model
        is_plain = candidate.is_simulated or model in (*WITHOUT_APPROXIMATION, None)
        source = "" if is_plain else f" (from {model})"
        series.append(Curve.numbered(number, result.name + source, result.ell, sigma))
    label = "σ / cosmic variance limit" if is_relative else f"σ of {all_charts[0].units.drawn}"
    low, high = Panel(label, series).limits
    panel = Panel(
        label, series, 1 if is_relative else None, "log" if 0 < 10 * low < high else "linear"
    )
    is_log = any(candidate.units.scale == "log" for candidate in shown)
    return Chart(f"Errors of {name}", [panel], scale="log" if is_log else "linear")


def ratio(top: Array, bottom: Array) -> Array:
    """Return top / bottom, with NaN where `bottom` is not positive."""
    return np.divide(top, bottom, out=np.full(top.shape, np.nan), where=bottom > 0)
