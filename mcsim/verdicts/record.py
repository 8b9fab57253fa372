"""The class `Record`, which holds all the results of one estimator.

Every test of an estimator's error bars starts from a `Record`. `Record.of_arrays` builds one from
plain arrays, and `mcsim.store.reading` builds one from results.h5.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.fingerprint import fingerprint
from mcsim.base.notices import Notice
from mcsim.base.wording import nearest
from mcsim.covariance import CORRECTED, EXACT, FULL, MEASURED
from mcsim.inference.likelihood import Whitener
from mcsim.inference.moments import Moments
from mcsim.inference.scatter import Bias, Scatter, SigmaDeviation, band_modes, modes_from_skewness
from mcsim.observation.model import BURIED
from mcsim.sphere.bands import Bands
from mcsim.sphere.labels import SPECTRA, Field, Fields, named, names
from mcsim.sphere.modes import dl_factor, peak_of_spin
from mcsim.verdicts.covariances import NamedCovariance, Readable, SampleMoments, by_trust, submatrix
from mcsim.verdicts.labels import EXTERNAL, CentredBands
from mcsim.verdicts.parameters import PIXEL, Fit, FitKind
from mcsim.verdicts.response import EstimatorResponse

_CHUNK_ROWS = 1024
_MOST_NUMBERS_READ_UNASKED = 10**8
NO_WINDOWS = (
    "the expected band powers are unknown, because the estimator's code states no windows. Set "
    "the attribute `windows` on the function that the code returns. Use `setup.binning` if each "
    "band is a plain mean"
)
_NO_EXPECTED = "the expected band powers are unknown. Give them as `expected`"


def key_of_part(model: str, entries: Array) -> str:
    """Return a name for the chi² of the band powers with flat indices `entries` under a model."""
    return f"{model} {fingerprint(entries.tolist())[:16]}"


@dataclass(frozen=True, eq=False, kw_only=True)
class Record(EstimatorResponse):
    """All the results of one estimator: its bands, simulated band powers and covariances.

    An argument `model` is the name of a covariance model, and None selects the sample covariance of
    the simulations. A method raises InputError if it needs more simulated skies than there are.
    Callers must not change the arrays.
    """

    models: Mapping[str, NamedCovariance]
    samples: Readable  # (sky, spectrum, band)

    # What was measured on the samples.
    moments: SampleMoments | None = None
    controlled_moments: SampleMoments | None = None  # with control variates
    held_out: Scatter | None = None  # of the odd rows; the even rows calibrate "corrected"
    chi_squared: Mapping[str, Array] = field(default_factory=dict)  # of each sky, by model
    # The fits by parameter, or the reason why they could not be made.
    fits: Mapping[FitKind, Mapping[str, Fit] | Notice] = field(default_factory=dict)
    noise_map_numbers: Array | None = None  # each sky's noise map, if some skies share one
    # What the checks and the advice would otherwise have to read all the samples for.
    chi_squared_in_part: Mapping[str, Array] = field(default_factory=dict)  # by `key_of_part`
    amplitudes: Mapping[str, Scatter] = field(default_factory=dict)  # by `AmplitudeSample.key`

    # What else is known of the estimator.
    withheld: Array | None = None  # True for band powers that aliasing would bias in a real map
    sky_fractions: Mapping[Field, float] = field(default_factory=dict)
    chosen: Mapping[str, float] = field(default_factory=dict)
    seconds: tuple[float, float] | None = None  # for each sky, and once before the first sky
    # The C_l (field, l) of each channel's maps, if mcsim drew the maps in single precision.
    single_precision_power: Mapping[str, Array] | None = None

    # For an observed map, which is then the only sample.
    is_observed: bool = False
    aliasing: Array | None = None  # what power above lmax adds to each band power
    marked_near_limit: Array | None = None  # flags for bands near lmax, only from mcsim 0.2
    consistency: Sequence[Mapping[str, Any]] = ()

    @classmethod
    def of_arrays(
        cls,
        samples: Array,
        covariances: Mapping[str, Array],
        *,
        expected: Array | None = None,
        spectra: Sequence[str] | None = None,
        bands: Bands | None = None,
        modes: Array | None = None,
        name: str = "pipeline",
        **known: Any,
    ) -> "Record":
        """Build an estimator's results from arrays of band powers and the covariances to test.

        Parameters
        ----------
        samples : ndarray, shape (sky, spectrum, band)
            The band powers of independent skies. They are NaN where a spectrum lacks a band.
        covariances : mapping of str to ndarray, shape (spectrum, band, spectrum, band)
            The covariances to test, by name. Each may also be flattened to a square matrix.
        expected : ndarray, shape (spectrum, band), optional
            The true mean of the band powers. Without it, they are not tested for bias.
        spectra, bands, name : optional
            The names of the spectra, the bands, and the estimator's name. By default the spectra
            are TT, EE and so on, and each band is one multipole, starting from l = 2.
        modes : ndarray, shape (spectrum, band), optional
            About how many modes each band power averages. By default they are counted for a full
            sky, or estimated from the samples if the edges of the bands are unknown.
        **known
            Any other attributes of `Record`.
        """
        count, *shape = samples.shape
        bands = bands or Bands(tuple(range(2, shape[1] + 3)))
        rows = samples.reshape(count, shape[0] * shape[1])
        is_absent = np.isnan(samples[0]) if count > 1 else np.zeros(shape, bool)
        sums = Moments.empty(rows.shape[1], covariance=count > 1)
        sums.add(np.where(is_absent.ravel(), 0, rows))
        if modes is None and isinstance(bands, CentredBands):
            modes = modes_from_skewness(sums).reshape(shape)
        elif modes is None:
            modes = band_modes(bands.ell_min, bands.ell_max, 1.0)
        moments = SampleMoments.of(sums, np.where(is_absent, np.inf, modes))
        moments = replace(moments, mean=np.where(is_absent, np.nan, moments.mean))
        entries = np.flatnonzero(~is_absent)
        whiteners = {
            model: Whitener.of(submatrix(matrix, entries)) for model, matrix in covariances.items()
        }
        record = cls(
            name=name,
            spectra=tuple(spectra or names(SPECTRA[: shape[0]])),
            bands=bands,
            expected=moments.mean if expected is None else expected,
            has_windows=expected is not None,
            models={
                model: NamedCovariance(matrix.reshape(shape * 2), whiteners[model] is not None)
                for model, matrix in covariances.items()
            },
            samples=samples,
            moments=moments if count else None,
            **known,
        )
        chi_squared = {
            model: record.chi_squared_of(entries, whitener, model)
            for model, whitener in whiteners.items()
            if whitener and count > 1
        }
        return replace(record, chi_squared=chi_squared)

    # The samples.

    @property
    def realisations(self) -> int:
        return self.samples.shape[0]

    def chunks(self, start: int = 0, stop: int | None = None) -> Iterator[Array]:
        """Yield the band powers of the skies in rows `start` to `stop`, a few rows at a time."""
        stop = self.realisations if stop is None else stop
        for first in range(start, stop, _CHUNK_ROWS):
            yield self.samples[first : min(first + _CHUNK_ROWS, stop)]

    @cached_property
    def rows_to_glance_at(self) -> int:
        """How many skies a summary or a plot may read, which is 0 if the first ones are lost."""
        try:
            self.samples[:2]
        except InputError:
            return 0
        return min(self.realisations, _MOST_NUMBERS_READ_UNASKED // self.expected.size)

    @property
    def independent_rows(self) -> Array:
        """The row numbers of a set of simulated skies that are independent of each other.

        If several skies share a noise map, only the first of them is included.
        """
        if self.noise_map_numbers is None:
            return np.arange(self.realisations)
        return np.unique(self.noise_map_numbers, return_index=True)[1]

    @property
    def noise_maps(self) -> int | None:
        """The number of noise maps that the skies reuse, or None if each sky has its own noise."""
        return None if self.noise_map_numbers is None else int(self.noise_map_numbers.max()) + 1

    @property
    def mean(self) -> Array:
        return self._measured(self.moments, "mean").mean

    @property
    def covariance(self) -> Array:
        """The sample covariance of the band powers, with shape (spectrum, band, spectrum, band).

        Control variates are not used to reduce its noise.
        """
        return self._measured(self.moments and self.moments.covariance, "covariance")[()]

    @property
    def scatter(self) -> Scatter:
        """The mean, variance, skewness and kurtosis of each simulated band power.

        Control variates are not used to reduce their noise.
        """
        return self._measured(self.moments and self.moments.scatter, "scatter")

    def scatter_to_test(self, model: str | None) -> Scatter:
        """Return the simulated scatter of the band powers, for testing the covariance `model`.

        The "corrected" covariance is calibrated on some of the skies, so its test uses only the
        other skies. Any other test uses all the skies, with control variates if there are any.
        """
        if self.is_built_in(model, CORRECTED):
            return self._measured(self.held_out, "scatter")
        best = self.controlled_moments or self.moments
        return self._measured(best and best.scatter, "scatter")

    def _measured(self, statistic: Any, noun: str) -> Any:
        if statistic is None:
            cause = f"{self.name!r} has no {noun} from {self.realisations} realisations"
            alternative = "" if noun == "mean" else ", or name a covariance model"
            raise InputError(cause, f"Run more skies{alternative}", kind="too few skies")
        return statistic

    @property
    def left_out(self) -> Array:
        """Which band powers of an observed map are withheld (NaN), because aliasing biases them.

        The result is a boolean array with shape (spectrum, band).
        """
        return np.isnan(self.mean if self.is_observed else self.expected)

    def chi_squared_of(self, entries: Array, whitener: Whitener, model: str | None = None) -> Array:
        """Return each sky's chi² about the mean band powers of the covariance model `model`.

        Only the band powers with the flattened indices `entries` are used. `whitener` holds their
        covariance. If the mean of the n skies stands in for the expected band powers, the residuals
        are too small, so chi² is multiplied by n / (n - 1).
        """
        spectra, within = self._to_read(entries)
        values, centre = [], self.expected_under(model)[spectra]
        for start in range(0, self.realisations, _CHUNK_ROWS):
            rows = self.samples[start : start + _CHUNK_ROWS, spectra] - centre
            values.append(whitener.chi_squared(rows.reshape(len(rows), -1)[:, within]))
        count, is_about_mean = self.realisations, self.is_external and not self.has_windows
        return np.concatenate(values) * (count / (count - 1) if is_about_mean else 1)

    @property
    def has_chi_squared(self) -> bool:
        """Whether chi² can test a covariance, which needs a true or a measured mean as centre."""
        return self.has_windows or self.is_external

    @property
    def why_not_expected(self) -> str:
        """Why the expected band powers are unknown, and the cure, if `has_windows` is False."""
        return _NO_EXPECTED if self.is_external else NO_WINDOWS

    @cached_property
    def buried(self) -> Array:
        """Which band powers hold nothing but the rounding error of single precision.

        The result is a boolean array with shape (spectrum, band). Rounding adds about 1e-14 of the
        strongest power to all modes of the same spin. For example, BB holds only this error if it
        has no signal, no noise and no leakage from EE.
        """
        flags, power = np.zeros(self.expected.shape, bool), self.single_precision_power
        if power is None or self.is_null_test or self.cleaning:
            return flags
        sigma = self.sigma() / (dl_factor(self.ell) if self.flat_in == "Dl" else 1)
        fields = Fields(tuple(power))
        peaks = np.concatenate([peak_of_spin(spectra) for spectra in power.values()])
        at_centres = np.vstack(list(power.values()))[:, self.ell.astype(int)]
        for row, spectrum in enumerate(named(self.spectra)):
            pair = [fields.index(side) for side in spectrum]
            is_empty = at_centres[pair] < BURIED * peaks[pair, None]
            floor = np.sqrt(peaks[pair].prod() * BURIED ** is_empty.sum(axis=0))
            flags[row] = is_empty.any(axis=0) & (sigma[row] > 0) & (sigma[row] < floor)
        return flags

    # The covariances.

    def model(self, model: str) -> NamedCovariance:
        """Return the covariance model of this name, or raise InputError if there is none."""
        if model not in self.models:
            cause = f"{self.name!r} has no model {model!r}"
            raise InputError(cause, nearest(model, self.models), kind="unknown name")
        return self.models[model]

    def is_built_in(self, model: str | None, *built_in: str) -> bool:
        """Return whether `model` is one of these covariance models of mcsim's own.

        A covariance of another pipeline never is, whatever its name.
        """
        return model in built_in and not self.is_external

    @property
    def models_by_trust(self) -> list[str]:
        """The covariance models, the most trusted first. Another pipeline's keep their order."""
        return list(self.models) if self.is_external else by_trust(self.models)

    @property
    def model_to_add(self) -> str | None:
        """The best covariance model for this kind of estimator, if `models` lacks it.

        That model is "full" if the observation has built-in effects, and "exact" if it has none.
        """
        has_weights_of_data = self.cleaning is not None and self.cleaning.ilc_bias is not None
        best = FULL if self.effects else EXACT
        is_lacking = best not in self.models and self.kind not in ("custom", EXTERNAL)
        return best if is_lacking and not has_weights_of_data else None

    def without_term(self, model: str | None) -> tuple[str, ...]:
        """Return the simulated effects that a covariance model should include, but does not."""
        return self.models[model].without_term if model and model in self.models else ()

    def is_positive_definite(self, model: str) -> bool:
        return self.model(model).is_positive_definite

    @property
    def default_model(self) -> str | None:
        """The name of the most trusted covariance model that is positive definite.

        The choice does not depend on how well the model agrees with the simulations.
        """
        return max(self.models_by_trust, key=self.is_positive_definite, default=None)

    def measured_on(self, model: str) -> int | None:
        """Return the number of skies in a sample covariance, or None for an analytic covariance."""
        return self.models[model].measured_on if model in self.models else self.realisations

    def matrix(self, model: str | None) -> Readable:
        """Return a covariance of the band powers, with shape (spectrum, band, spectrum, band).

        If `model` is None, this is the sample covariance, with control variates if there are any.
        """
        if model is not None:
            return self.model(model).matrix
        best = self.controlled_moments or self.moments
        return self._measured(best and best.covariance, "covariance")

    def block(self, first: str, second: str, model: str | None = None) -> Array:
        """Return the covariance between the bands of two spectra, with shape (band, band)."""
        return self.matrix(model)[self.position(first), :, self.position(second)]

    def covariance_of(self, entries: Array, model: str | None) -> Array:
        """Return the square covariance matrix of the band powers with flat indices `entries`."""
        spectra, within = self._to_read(entries)
        return submatrix(self.matrix(model)[spectra, :, spectra], within)

    def correlations_of(self, spectrum: str, model: str | None = None) -> Array:
        """Return the correlations of one spectrum's bands with all the band powers.

        The result has the shape (band, spectrum, band).
        """
        sigma, row = self.sigma(model), self.position(spectrum)
        scale = np.multiply.outer(sigma[row], sigma)
        return np.divide(self.matrix(model)[row], scale, out=np.zeros_like(scale), where=scale > 0)

    def variance(self, model: str | None = None) -> Array:
        """Return the variance of each band power, with shape (spectrum, band).

        An approximate covariance model can give negative variances.
        """
        return (
            self.scatter_to_test(None).sigma ** 2 if model is None else self.model(model).variance
        )

    def sigma(self, model: str | None = None) -> Array:
        """Return the error bar of each band power of one sky, with shape (spectrum, band).

        It is NaN where the covariance model gives a negative variance.
        """
        variance = self.variance(model)
        return np.sqrt(np.where((variance >= 0) & ~self.absent, variance, np.nan))

    def sigma_error(self) -> Array:
        """Return the relative Monte-Carlo uncertainty of each band power's measured sigma."""
        return self.scatter_to_test(None).sigma_error

    def probe_error(self, model: str) -> Array:
        """Return the fractional error of each sigma of a covariance model.

        The error is zero unless the covariance was estimated with random probe vectors. The shape
        is (spectrum, band).
        """
        return self.model(model).error.sigma.reshape(self.expected.shape)

    @property
    def equivalent_realisations(self) -> Array:
        """The number of skies that would give each sigma's precision without control variates.

        Control variates subtract each sky's known cosmic variance, so fewer skies are needed to
        measure sigma.
        """
        plain = self.scatter.sigma_error
        return self.realisations * (plain / self.sigma_error().clip(1e-4 * plain)) ** 2

    # The samples against the predictions.

    def deviation(self, model: str | None, part: Any = ...) -> Bias | SigmaDeviation:
        """Compare the simulated sigmas with those of the covariance model `model`.

        If `model` is None, compare the mean band powers with their expected values. `part` is an
        index into (spectrum, band), which selects the band powers to compare.
        """
        if model is None:
            return self.deviation_of_mean(None, part)
        scatter = self.scatter_to_test(model)[part]
        return SigmaDeviation(scatter, self.variance(model)[part], self.probe_error(model)[part])

    def deviation_of_mean(self, model: str | None, part: Any = ...) -> Bias:
        """Compare the simulated mean with `expected_under(model)`. `part` is as for `deviation`."""
        expected = np.where(self.absent, 0, self.expected_under(model))
        return Bias(self.scatter_to_test(None)[part], expected[part], self.error_of_expected[part])

    def sigma_ratio(self, model: str) -> tuple[Array, Array]:
        """Return the simulated sigma divided by a covariance model's sigma, and the ratio's error.

        Both arrays have the shape (spectrum, band).
        """
        deviation = self.deviation(model)
        unknown = np.where((self.variance(model) < 0) | self.absent, np.nan, 1)
        return unknown * (1 + deviation.value), unknown * deviation.error

    def bias(self, model: str | None = None) -> tuple[Array, Array]:
        """Return (mean - `expected_under(model)`) / sigma for each band power, and its error."""
        deviation, unknown = self.deviation_of_mean(model), np.where(self.absent, np.nan, 1)
        return unknown * deviation.value, unknown * deviation.error

    # The fits of parameters.

    def all_fits(self, model: str | None = None, likelihood: str | None = None) -> dict[str, Fit]:
        """Return the fit of each parameter by name, or raise InputError if there is no fit."""
        if self.is_external:
            raise InputError("`mcsim judge` fits no parameter", "Run a campaign", kind="no fit")
        likelihoods = list(dict.fromkeys(kind.likelihood for kind in self.fits))
        likelihood = likelihood or next(iter(likelihoods), "gaussian")
        if likelihoods and likelihood not in likelihoods:
            cure = f"Choose from {', '.join(likelihoods)}"
            raise InputError(f"there is no {likelihood!r} fit", cure, kind="no fit")
        model = PIXEL if likelihood == PIXEL else model or self.default_model or MEASURED
        fits = self.fits.get(FitKind(model, likelihood))
        if fits is None:
            raise InputError(
                f"{self.name!r} has no {likelihood} fit with the covariance {model!r}",
                "A fit needs a [fit] table in the campaign, band powers that depend on the "
                "parameters, and a covariance that has an inverse",
                kind="no fit",
            )
        if isinstance(fits, Notice):
            raise InputError(fits.about(f"there is no {likelihood} fit"))
        return dict(fits)

    def fit(self, parameter: str, model: str | None = None, likelihood: str | None = None) -> Fit:
        """Return the fit of one parameter, or raise InputError if there is no fit."""
        fits = self.all_fits(model, likelihood)
        if parameter not in fits:
            cause = f"{parameter!r} was not fitted"
            raise InputError(cause, nearest(parameter, fits), kind="no fit")
        return fits[parameter]

    def independent_fits(self, fit: Fit) -> int:
        """Return how many of the best fits to simulated skies are independent of each other.

        Skies that share a noise map are not independent, so they count as one.
        """
        return min(len(fit.values), self.noise_maps or len(fit.values))
