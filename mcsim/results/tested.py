"""An estimator's errors, as they were measured and as each model predicts them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.covariance import CORRECTED, EXACT
from mcsim.estimators.bands import Layout
from mcsim.inference import verdicts
from mcsim.inference.likelihood import Whitener, sample_precision_factor
from mcsim.inference.scatter import Bias, Scatter, SigmaDeviation
from mcsim.inference.whole_matrix import ChiSquaredDeviation
from mcsim.results import rounding, sky
from mcsim.results.fit import Fit
from mcsim.results.fitting import LinearFit
from mcsim.results.refutation import refutation
from mcsim.results.stored import CHUNK_ROWS, StoredResult
from mcsim.sphere.labels import Spectrum, named
from mcsim.sphere.modes import dl_factor

_MOST_READ = 10**8  # band powers of all the skies, for a fit that was not asked for


class TestedResult(StoredResult):
    """The statistics of an `EstimatorResult`."""

    def chi_squared_of(self, entries: Array, whitener: Whitener) -> Array:
        """Return each realisation's chi-squared over these `entries`, under their covariance."""
        first, last = entries.min() // len(self.ell), entries.max() // len(self.ell)
        expected, values = self.expected[first : last + 1], []
        for start in range(0, self.realisations, CHUNK_ROWS):
            rows = self._group["samples"][start : start + CHUNK_ROWS, first : last + 1] - expected
            residuals = rows.reshape(len(rows), -1)[:, entries - first * len(self.ell)]
            values.append(whitener.chi_squared(residuals))
        return np.concatenate(values)

    @property
    def equivalent_realisations(self) -> Array:
        """How many realisations without control variates would give each sigma as well, (S, B)."""
        plain = self._scatter("scatter").sigma_error
        return self.realisations * (plain / self.sigma_error().clip(1e-4 * plain)) ** 2

    def refutation(self, model: str | None, simulated: "TestedResult | None" = None) -> str:
        """Say how the simulations refute a model; the text is empty if they do not.

        They do if they show sigma in any band, or the mean chi², to be more than 5% off. They are
        its own, or those that `estimate` was given, or else the `simulated` of another campaign.
        """
        simulated = simulated or self
        if model is None or simulated.realisations < verdicts.FEWEST_REALISATIONS:
            return str(self._matrix(model).attrs.get("refutation", "")) if model else ""
        rows, error = [simulated.position(name) for name in self.spectra], self.own_error(model)
        scatter, mean = simulated._best_scatter(model)[rows], None
        if (
            self.spectra == simulated.spectra
            and model in simulated.chi_squared
            and self.has_windows
        ):
            reduced = simulated.chi_squared[model] / self.expected.size
            own = simulated.own_error(model).of_chi_squared
            mean = ChiSquaredDeviation(reduced, own, simulated.noise_map_numbers)
        sigma = SigmaDeviation(scatter, self.variance(model), error.sigma.reshape(len(rows), -1))
        subject, buried = f"the {model} covariance of {self.name!r}", simulated._buried[rows]
        return refutation(subject, self.spectra, self.ell, sigma, mean, buried)

    def buried_in_rounding(self) -> Array:
        """Return whether each band power holds only the rounding of single precision, (S, B)."""
        return self._buried.copy()

    @cached_property
    def _buried(self) -> Array:
        power = rounding.power_of_maps(self._file)
        if power is None or self.is_null_test:
            return np.zeros(self.expected.shape, bool)
        sigma = self.sigma() / (dl_factor(self.ell) if self.flat_in == "Dl" else 1)
        return rounding.buried(named(self.spectra), self.ell, sigma, power)

    @property
    def scatter(self) -> Scatter:
        """The moments of each band power over all realisations, with no control variates."""
        return self._scatter("scatter")

    def block(self, first: str, second: str, model: str | None = None) -> Array:
        """Return the covariance between the bands of two spectra.

        Parameters
        ----------
        first, second : str
            The spectra of the rows and of the columns, such as "TT" and "TE".
        model : str, optional
            A key of `predicted`. The default is the simulations, with any control variates.

        Returns
        -------
        ndarray, shape (B, B)
            The covariance in µK⁴.

        Raises
        ------
        InputError
            If a spectrum or the covariance is not stored.
        """
        return self._matrix(model)[self.position(first), :, self.position(second)]

    def correlation(self, first: str, second: str, model: str | None = None) -> Array:
        """Return the correlation coefficients between the bands of two spectra.

        Parameters
        ----------
        first, second : str
            The spectra of the rows and of the columns.
        model : str, optional
            A key of `predicted`. The default is the simulations, with any control variates.

        Returns
        -------
        ndarray, shape (B, B)
            `block` divided by the two sigmas, or 0 where a variance is not positive.

        Raises
        ------
        InputError
            If a spectrum or the covariance is not stored.
        """
        return self.correlations_of(first, model)[:, self.position(second)]

    def correlations_of(self, spectrum: str, model: str | None = None) -> Array:
        """Return the same between the bands of one spectrum and all band powers, (B, S, B)."""
        sigma, row = self.sigma(model), self.position(spectrum)
        scale = np.multiply.outer(sigma[row], sigma)
        return np.divide(self._matrix(model)[row], scale, out=np.zeros_like(scale), where=scale > 0)

    def variance(self, model: str | None = None) -> Array:
        """Return the variance of each band power.

        Parameters
        ----------
        model : str, optional
            A key of `predicted`. The default is the simulations, with any control variates.

        Returns
        -------
        ndarray, shape (S, B)
            The variances in µK⁴. An approximate model can give negative ones.

        Raises
        ------
        InputError
            If the model is not stored, or there are too few realisations for a measurement.
        """
        if model is None:
            return self._best_scatter(None).sigma ** 2
        if model not in self._variances:
            self._variances[model] = [
                self.block(s, s, model).diagonal().copy() for s in self.spectra
            ]
        return np.array(self._variances[model])

    def sigma(self, model: str | None = None) -> Array:
        """Return the error bar of each band power, for one sky.

        Parameters
        ----------
        model : str, optional
            A key of `predicted`. The default is the simulations, with any control variates.

        Returns
        -------
        ndarray, shape (S, B)
            The standard deviations in µK², with NaN where a model's variance is negative.

        Raises
        ------
        InputError
            If the model is not stored, or there are too few realisations for a measurement.
        """
        variance = self.variance(model)
        return np.sqrt(np.where(variance >= 0, variance, np.nan))

    def comparable_sigma(self, model: str | None = None) -> Array:
        """Return error bars (S, B) in µK² that can be compared between estimators.

        A bare sigma is small if the windows are low, or favour the faint multipoles of a band, or
        borrow from its neighbours. This one is the error of the theory's amplitude in each band,
        times the theory's plain mean there. With the response R_bc = sum over l in c of W_bl C_l,
        the amplitudes have the covariance R^-1 V R^-T, which no mixing of the bands changes.
        """
        binning = self.bands.binning(self._theory.shape[1] - 1)

        def of(name: str) -> Array:
            shape = self.shape_of_theory(name)
            response = (self.own_windows(name) * shape) @ (binning > 0).T
            unmixing = np.linalg.pinv(response / (binning @ shape))
            variance = np.sum(unmixing @ self.block(name, name, model) * unmixing, axis=1)
            return np.sqrt(np.where(variance >= 0, variance, np.nan))

        return np.array([of(name) for name in self.spectra])

    def shape_of_theory(self, spectrum: str) -> Array:
        """Return sqrt(C_aa C_bb) for the spectrum ab; or a flat shape, if a band has no power."""
        fields, lmax = sky.read_fields(self._file), self._theory.shape[1] - 1
        first, second = (self._theory[fields.row(one, one)] for one in Spectrum.named(spectrum))
        shape = np.sqrt((first * second).clip(0))
        is_positive = (self.bands.binning(lmax) @ shape > 0).all()
        return shape if is_positive else self.bands.unbinning(lmax).sum(axis=1)

    @cached_property
    def _theory(self) -> Array:
        return sky.read_theory(self._file)

    def sigma_error(self) -> Array:
        """Return the relative Monte-Carlo uncertainty of the measured sigma.

        Returns
        -------
        ndarray, shape (S, B)
            About 1 / sqrt(2 n) for Gaussian band powers, and less with control variates.

        Raises
        ------
        InputError
            If there are too few realisations.
        """
        return self._best_scatter(None).sigma_error

    def sigma_ratio(self, model: str) -> tuple[Array, Array]:
        """Compare the measured error bars with a model's.

        Parameters
        ----------
        model : str
            A key of `predicted`. "corrected" is compared with the realisations held out of it.

        Returns
        -------
        ratio, uncertainty : ndarray, shape (S, B)
            sigma_MC / sigma_model, and its Monte-Carlo standard error.

        Raises
        ------
        InputError
            If the model is not stored, or there are too few realisations for a measurement.
        """
        deviation, real = self.deviation(model), np.where(self.variance(model) < 0, np.nan, 1)
        return real * (1 + deviation.value), real * deviation.error

    def bias(self) -> tuple[Array, Array]:
        """Compare the measured mean with its expectation.

        Returns
        -------
        bias, uncertainty : ndarray, shape (S, B)
            (mean - expected) / sigma, and its Monte-Carlo standard error. Sigma is the measured
            error bar of one sky. Control variates are used if the run has them. Unless
            `has_windows`, it is only the distance from the binned theory.

        Raises
        ------
        InputError
            If there are too few realisations.
        """
        deviation = self.deviation(None)
        return deviation.value, deviation.error

    def precision(self, model: str | None = None) -> Array:
        """Return the inverse of the covariance.

        Parameters
        ----------
        model : str, optional
            A key of `predicted`. By default the plain sample covariance is inverted, and multiplied
            by (n - p - 2) / (n - 1), where p = S B, to remove its bias (Hartlap et al. 2007).
            That needs n independent skies. If they share noise maps, only the first sky of each
            map is used.

        Returns
        -------
        ndarray, shape (S, B, S, B)
            The precision matrix in µK⁻⁴.

        Raises
        ------
        InputError
            If the covariance is not stored or not positive definite, or is measured with n <= p +
            2.
        """
        size, numbers = self.expected.size, self.noise_map_numbers
        if model is not None:
            factor, covariance = 1.0, self._matrix(model)[()]
        elif numbers is None:
            factor, covariance = sample_precision_factor(self.realisations, size), self.covariance
        else:
            rows = np.sort(np.unique(numbers, return_index=True)[1])
            if len(rows) <= size + 2:
                raise InputError(
                    f"the skies share {len(rows)} noise maps, which cannot give the inverse "
                    f"covariance of {size} band powers. Give more than {size + 2} noise maps, "
                    "widen the bands or name a model."
                )
            factor = sample_precision_factor(len(rows), size)
            covariance = np.cov(self._group["samples"][rows].reshape(len(rows), size).T, ddof=1)
            covariance = covariance.reshape(self.expected.shape * 2)
        inverse = self._whitener(covariance, model).solve(np.eye(size))
        return factor * inverse.reshape(covariance.shape)

    def _whitener(self, covariance: Array, model: str | None) -> Whitener:
        if whitener := Whitener.of(covariance):
            return whitener
        cure = "Use the exact model, wider bands or more realisations."
        if not model and (usual := self.default_model) and self.is_positive_definite(usual):
            cure = f"Name a model, as with --model {usual}, or run more realisations."
        if model and self.probe_remark(model):
            cure = "Set a lower `exact_accuracy`, in place of any `probes`, or widen the bands."
        if model == EXACT and not self.probe_remark(model):
            cure = "Widen the bands."
        if len(sky.read_fields(self._file).channels) > 1:
            cure += (
                " Channels whose maps are nearly the same, as in T far above the noise, do this "
                'too: then keep fewer `channels`, or `spectra` such as ["EE", "BB"].'
            )
        raise InputError(
            f"the {model or 'measured'} covariance of {self.name!r} is not positive definite, "
            f"so no likelihood can use it. {cure}"
        )

    def _scatter(self, key: str) -> Scatter:
        if key not in self._scatters:
            self._scatters[key] = {name: data[()] for name, data in self._measured(key).items()}
        return Scatter(**{name: array.copy() for name, array in self._scatters[key].items()})

    def _best_scatter(self, model: str | None) -> Scatter:
        if model == CORRECTED:
            return self._scatter("held_out")
        return self._scatter("controlled/scatter" if "controlled" in self._group else "scatter")

    def deviation(
        self, model: str | None, spectra: Sequence[str] | None = None, bands: Array | None = None
    ) -> Bias | SigmaDeviation:
        """Return the deviation that a check judges, over some spectra and bands.

        Parameters
        ----------
        model : str or None
            The model whose sigma is compared with the measured one. With None, the mean is compared
            with `expected` instead.
        spectra : sequence of str, optional
            The spectra to include. The default is all.
        bands : ndarray of int, optional
            The indices of the bands to include. The default is all.

        Returns
        -------
        SigmaDeviation or Bias
            Its `value` and `error` have the shape (spectra, bands).

        Raises
        ------
        InputError
            If a spectrum or the model is not stored, or there are too few realisations.
        """
        rows = [self.position(name) for name in spectra or self.spectra]
        part = np.ix_(np.array(rows), np.arange(len(self.ell)) if bands is None else bands)
        scatter = self._best_scatter(model)[part]
        if model is None:
            return Bias(scatter, self.expected[part], self.expected_error[part])
        return SigmaDeviation(
            scatter, self.variance(model)[part], self.model_error_by_band(model)[part]
        )

    def fit_of_r(self, model: str) -> Fit | None:
        """Fit r alone to all of BB now, as `amplitude = "r"` would. It is None if it cannot be."""
        measured_on = self.measured_on(model)
        covariance = self.covariance if model not in self.predicted else self._matrix(model)[()]
        layout = Layout(named(self.spectra), self.bands, sky.read_fields(self._file))
        fit = LinearFit.of(self._file, self.name, layout, "r", None, covariance, measured_on)
        if fit is None:
            return None
        expected = self.expected
        chunks = self.chunks(0, min(self.realisations, _MOST_READ // expected.size))
        offsets = [fit.offsets((rows - expected).reshape(len(rows), -1)) for rows in chunks]
        values = fit.truth + np.concatenate([[], *offsets])
        return Fit.linear("r", fit.truth, fit.sigma, values[1::2] if model == CORRECTED else values)
