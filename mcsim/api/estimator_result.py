"""The public class `EstimatorResult`: one estimator's results, computed by `mcsim.verdicts`."""

import os
from collections.abc import Callable, Collection, Iterator, Mapping
from copy import deepcopy
from typing import Any

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.wording import listing, nearest
from mcsim.covariance import MEASURED
from mcsim.report import exports, screen
from mcsim.store.reading import ResultsFile
from mcsim.verdicts import advice, fitting, ranking
from mcsim.verdicts.advice import Advice
from mcsim.verdicts.covariances import Readable, SampleMoments
from mcsim.verdicts.parameters import Fit
from mcsim.verdicts.record import Record


class EstimatorResult:
    """The band powers of one estimator, with their measured and predicted covariances.

    Get an EstimatorResult from `Results`, as ``results[name]``. Band powers are in µK², and
    covariances in µK⁴. A method or property raises InputError if there are too few realisations to
    compute it.

    The results of `judge` have the kind "external", and keep the unit of the user's samples. They
    have no windows and no fits. Their `ell_min` and `ell_max` repeat the centres, `flat_in` means
    nothing, and `has_windows` says whether `expected` was given. If not, `expected` is the mean.

    Many methods take `model`, the name of a covariance model. By default they use the covariance
    measured from the simulations. Tables and exports instead default to the covariance that
    `advice` recommends.

    Attributes
    ----------
    name : str
        The estimator's name in the campaign.
    kind : str
        The kind of estimator, such as "pcl", "qml" or "hybrid".
    spectra : tuple of str
        The names of the spectra, such as "TT" and "BB", or "EB:f093:f145" with channels.
    flat_in : {"Cl", "Dl"}
        Whether a band power is a mean of C_l or of D_l = l (l + 1) C_l / (2 pi).
    ell, ell_min, ell_max : ndarray, shape (band,)
        The centres and the inclusive edges of the bands.
    realisations : int
        The number of skies whose band powers are stored.
    is_null_test : bool
        Whether the estimator is a null test, which measures a `difference` of splits or of
        channels.
    chosen : dict
        Values that mcsim chose or measured while building the estimator, such as a hybrid's
        "transition_ell" and a taper's "weight_lost_to_taper".
    cleaning : Cleaning or None
        For an ILC, the weights of the channels, the windows for the CMB, and the residual
        foregrounds. A custom estimator with ``cleaned = true`` has it too.
    has_windows : bool
        Whether the estimator's true windows are known. This is false for a custom estimator that
        gives no windows. `expected` is then only the binned theory.
    seconds : (float, float) or None
        The approximate times to analyse one sky and to build the estimator, on a typical core. Both
        assume that the campaign has no other estimator. The value is None for a custom estimator,
        and for results that mcsim 0.1 made.
    default_model : str or None
        The name of the most trusted covariance model that is stored, or None if there is none.
        Positive definite models come first. Within that group the order is "full", "exact",
        "corrected", "narrow_kernel", and then the rest.
    fit_kinds : list of (str, str)
        The names of the covariance model and the likelihood, for each fit that was tried.
    predicted : mapping of str to ndarray, shape (spectrum, band, spectrum, band)
        The covariance that each covariance model predicts, by the model's name.
    terms : mapping of str to ndarray, shape (spectrum, band, spectrum, band)
        Each effect's part of the "full" covariance minus the "exact" one, by the effect's name,
        such as "sky.lensing". It is empty unless "full" is stored.
    chi_squared : mapping of str to ndarray, shape (realisation,)
        Each realisation's chi-squared, for each positive definite covariance model. The "corrected"
        model is calibrated on the even rows of `samples`, so it has a chi-squared only for the odd
        rows.
    """

    def __init__(self, record: Record, stored: ResultsFile) -> None:
        self._record, self._stored = record, stored
        self.name, self.kind, self.spectra = record.name, record.kind, record.spectra
        self.ell, self.ell_min, self.ell_max = map(
            np.array, (record.ell, record.ell_min, record.ell_max)
        )
        self.flat_in, self.realisations = record.flat_in, record.realisations
        self.is_null_test, self.chosen = record.is_null_test, dict(record.chosen)
        self.has_windows, self.seconds = record.has_windows, record.seconds
        self.default_model, self.fit_kinds = record.default_model, list(record.fits)
        self.cleaning = record.cleaning
        self.predicted = _ByModel(record.models, record.matrix)
        self.terms = _ByModel(record.terms, record.terms.__getitem__, "effect")
        self.chi_squared = _ByModel(record.chi_squared, record.chi_squared.__getitem__)

    def __repr__(self) -> str:
        return f"<{self.kind} {self.name!r}: {listing(self.spectra)} in {len(self.ell)} bands>"

    def _repr_html_(self) -> str:
        return screen.estimator_html(self._record)

    def position(self, spectrum: str) -> int:
        """Return the index of a spectrum in `spectra`. An unknown spectrum raises InputError."""
        return self._record.position(spectrum)

    @property
    def advice(self) -> Advice:
        """The recommended covariance, and the range of l in which the simulations confirm it."""
        return advice.advise(self._record)

    # The samples.

    @property
    def samples(self) -> Array:
        """The band powers of every realisation, with shape (realisation, spectrum, band), in µK².

        To read only some of the realisations, use `rows`.
        """
        return self._record.samples[:]

    def rows(self, rows: slice) -> Array:
        """Return the band powers of a slice of the realisations, in µK².

        The shape is (realisation, spectrum, band).
        """
        return self._record.samples[rows]

    def chunks(self, start: int = 0, stop: int | None = None) -> Iterator[Array]:
        """Yield the band powers of the realisations from `start` to `stop`, a few at a time.

        Each piece has the shape (realisation, spectrum, band), and is in µK².
        """
        return self._record.chunks(start, stop)

    @property
    def mean(self) -> Array:
        """The mean band powers of the realisations, with shape (spectrum, band), in µK²."""
        return self._record.mean.copy()

    @property
    def covariance(self) -> Array:
        """The sample covariance, with shape (spectrum, band, spectrum, band), in µK⁴.

        The sum of products is divided by n - 1, and control variates are not used.
        """
        return self._record.covariance

    @property
    def controlled_mean(self) -> Array:
        """The mean band powers in µK², with their Monte-Carlo error reduced by control variates.

        The shape is (spectrum, band). The campaign must set `run.control_variates`.
        """
        return self._controlled_moments().mean.copy()

    @property
    def controlled_covariance(self) -> Array:
        """The measured covariance in µK⁴, with its Monte-Carlo error reduced by control variates.

        The shape is (spectrum, band, spectrum, band). The campaign must set `run.control_variates`.
        """
        self._controlled_moments()
        return self._record.matrix(None)[()]

    def _controlled_moments(self) -> SampleMoments:
        if self._record.controlled_moments is None:
            cause = f"{self.name!r} was run without control variates"
            raise InputError(cause, "Set run.control_variates", kind="missing key")
        return self._record.controlled_moments

    @property
    def equivalent_realisations(self) -> Array:
        """The effective number of realisations for each sigma, with shape (spectrum, band).

        Control variates make a measured sigma more precise. A run without them would need this many
        realisations to reach the same precision.
        """
        return self._record.equivalent_realisations

    # The estimator's response.

    @property
    def expected(self) -> Array:
        """The expected band powers in µK², with shape (spectrum, band).

        They are the band window functions applied to the theory spectra. They leave out any
        effects, such as lensing.
        """
        return self._record.expected.copy()

    @property
    def shift(self) -> Array | None:
        """What the effects, such as lensing, add to `expected`, with shape (spectrum, band).

        Under the covariance model "full", the mean band powers are ``expected + shift``. The value
        is in µK², and is None unless "full" is stored.
        """
        return _copy(self._record.shift)

    @property
    def windows(self) -> Array:
        """The band-power window functions W, with shape (spectrum, band, 6, lmax + 1).

        The expected power of spectrum s in band b is the sum over x and l of W[s, b, x, l] C_l^x.
        Here C_l^x is the theory with no beam, and x runs over TT, EE, BB, TE, TB and EB.

        With several channels, each spectrum s belongs to a pair of channels. C is then
        ``sky.theory`` for that pair, and x also runs over ET, BT and BE.

        For an ILC or a null test between channels, x runs over the theory spectra of all pairs of
        channels. A channel paired with itself has six spectra, and any other pair has nine.
        """
        return _copy(self._record.windows)

    @property
    def expected_error(self) -> Array:
        """The rms error of the expected band powers, with shape (spectrum, band), in µK².

        It is zero unless the windows were estimated with random probe vectors.
        """
        return self._record.error_of_expected.copy()

    @property
    def windows_error(self) -> Array | None:
        """The rms error of `windows`, if they were estimated with random probe vectors, or None.

        It is stored for a PCL estimator of filtered maps, and has the shape of `windows`.
        """
        return _copy(self._record.windows_error)

    @property
    def transfer(self) -> Array | None:
        """The fraction of a flat spectrum that the map-maker's filter leaves in each band.

        The shape is (spectrum, band). The value is None except for a PCL estimator of filtered
        maps. The band powers are already corrected for the filter, including the coupling between
        bands that the filter causes.
        """
        return _copy(self._record.transfer)

    @property
    def transfer_error(self) -> Array | None:
        """The rms error of the transfer function, with shape (spectrum, band), or else None.

        The error arises because `transfer` is estimated with random probe vectors.
        """
        return _copy(self._record.transfer_error)

    @property
    def noise_bias(self) -> Array | None:
        """The noise bias that a PCL or QML estimator subtracted, or None for other estimators.

        It is in µK², with shape (spectrum, band).
        """
        return _copy(self._record.noise_bias)

    @property
    def weight(self) -> Array | None:
        """A PCL estimator's map of pixel weights, or None for other estimators.

        It has the same pixels and axes as `Results.sky.mask`.
        """
        return _copy(self._record.weight)

    # Real maps.

    @property
    def withheld(self) -> Array | None:
        """Flags with shape (spectrum, band), true where aliasing would bias a real map's power.

        `estimate` sets those band powers to NaN. The value is None for older results, which did not
        store the flags.
        """
        return _copy(self._record.withheld)

    @property
    def left_out(self) -> Array:
        """Flags for the observed map's band powers, true where `estimate` set the value to NaN.

        The shape is (spectrum, band). A value is set to NaN if aliasing of power beyond sky.lmax
        would bias it.
        """
        return self._record.left_out

    @property
    def near_band_limit(self) -> Array:
        """A flag for each band, true if aliasing would bias any of the observed map's spectra.

        `estimate` sets the biased band powers to NaN. mcsim 0.2 kept them, and only flagged the
        bands near sky.lmax. For results of that version, this property gives those flags.
        """
        marked = self._record.marked_near_limit
        return np.array(self.left_out.any(axis=0) if marked is None else marked)

    @property
    def consistency(self) -> list[dict[str, Any]]:
        """The chi-squared tests of an observed map against the theory, made only by `estimate`.

        There is a dict for each spectrum and, if there are several, one for "all". Its keys include
        "spectrum", "model", "freedom", "chi_squared" and "probability_to_exceed" (the PTE). If the
        covariance has no inverse, "chi_squared" is None and there is no PTE.
        """
        return [dict(test) for test in self._record.consistency]

    # The errors.

    def is_positive_definite(self, model: str) -> bool:
        """Return whether a covariance model is positive definite, as a likelihood needs."""
        return self._record.is_positive_definite(model)

    def model_error(self, model: str | None) -> Array | None:
        """Return the rms fractional error of a covariance model's sigma, in the worst band.

        There is one value for each spectrum. The error arises if the covariance is estimated with
        random probe vectors. If it was not, the result is None.
        """
        by_band = self.model_error_by_band(model)
        return by_band.max(axis=1) if by_band.any() else None

    def model_error_by_band(self, model: str | None) -> Array:
        """Return the rms fractional error of a covariance model's sigma in each band.

        The shape is (spectrum, band). The error arises if the covariance is estimated with random
        probe vectors. If it was not, the error is 0.
        """
        if model is None:  # the measured covariance
            return np.zeros(self._record.expected.shape)
        return self._record.probe_error(model).copy()

    def refutation(self, model: str | None) -> str:
        """Return text that says how the simulations refute a covariance model, or else "".

        The simulations refute a model if they show that sigma in any band, the mean chi², or the
        sigma of a spectrum's overall amplitude is wrong by more than 5%. For an observed map, the
        simulations are those given to `estimate`.
        """
        return advice.refutation(self._record, model)

    def buried_in_rounding(self) -> Array:
        """Return flags for the band powers that are only single-precision rounding error.

        The shape is (spectrum, band). A flag can be true only in a spectrum with almost no signal
        or noise.
        """
        return self._record.buried.copy()

    def block(self, first: str, second: str, model: str | None = None) -> Array:
        """Return the covariance between the bands of two spectra.

        Parameters
        ----------
        first, second : str
            The spectra of the rows and of the columns, such as "TT" and "TE".
        model : str, optional
            The name of a stored covariance model. By default the covariance is measured from the
            simulations, using control variates if the run has them.

        Returns
        -------
        ndarray, shape (band, band)
            The covariance in µK⁴.

        Raises
        ------
        InputError
            If a spectrum or the covariance is not stored.
        """
        return self._record.block(first, second, model)

    def correlation(self, first: str, second: str, model: str | None = None) -> Array:
        """Return the correlation coefficients between the bands of two spectra.

        Parameters
        ----------
        first, second : str
            The spectra of the rows and of the columns.
        model : str, optional
            The name of a stored covariance model. By default the covariance is measured from the
            simulations, using control variates if the run has them.

        Returns
        -------
        ndarray, shape (band, band)
            The covariance divided by the sigmas of the two bands. It is 0 where a variance is not
            positive.

        Raises
        ------
        InputError
            If a spectrum or the covariance is not stored.
        """
        return self._record.correlations_of(first, model)[:, self.position(second)]

    def variance(self, model: str | None = None) -> Array:
        """Return the variance of each band power.

        Parameters
        ----------
        model : str, optional
            The name of a stored covariance model. By default the covariance is measured from the
            simulations, using control variates if the run has them.

        Returns
        -------
        ndarray, shape (spectrum, band)
            The variances in µK⁴. An approximate covariance model can give negative values.

        Raises
        ------
        InputError
            If the covariance model is not stored, or there are too few realisations to measure the
            covariance.
        """
        return self._record.variance(model).copy()

    def sigma(self, model: str | None = None) -> Array:
        """Return the error bar of each band power, for one sky.

        Parameters
        ----------
        model : str, optional
            The name of a stored covariance model. By default the covariance is measured from the
            simulations, using control variates if the run has them.

        Returns
        -------
        ndarray, shape (spectrum, band)
            The standard deviations in µK², with NaN where a covariance model's variance is
            negative.

        Raises
        ------
        InputError
            If the covariance model is not stored, or there are too few realisations to measure the
            covariance.
        """
        return self._record.sigma(model)

    def comparable_sigma(self, model: str | None = None) -> Array:
        """Return error bars in µK² that can be compared between estimators with different windows.

        The shape is (spectrum, band), and `model` is as for `sigma`.

        A low or wide window function reduces the ordinary sigma without adding information. To
        correct for that, the theory is given a free amplitude in each band. The comparable sigma is
        the error of that amplitude, times the unweighted mean of the theory in the band.

        Let W be the window functions, V the covariance of the band powers, and R_bc the sum of
        W_bl C_l over the l in band c. The amplitudes have the covariance R^-1 V R^-T, which does
        not change if the band powers are rescaled or mixed linearly.
        """
        return ranking.comparable_sigma(self._record, model)

    def sigma_error(self) -> Array:
        """Return the relative Monte-Carlo uncertainty of the measured sigma.

        Returns
        -------
        ndarray, shape (spectrum, band)
            For n realisations of Gaussian band powers, this is about 1 / sqrt(2 n). Control
            variates make it smaller.

        Raises
        ------
        InputError
            If there are too few realisations.
        """
        return self._record.sigma_error()

    def sigma_ratio(self, model: str) -> tuple[Array, Array]:
        """Compare the measured error bars with those that a covariance model predicts.

        Parameters
        ----------
        model : str
            The name of a stored covariance model. The "corrected" model is compared only with the
            realisations that were not used to calibrate it.

        Returns
        -------
        ratio, uncertainty : ndarray, shape (spectrum, band)
            sigma_MC / sigma_model, and its Monte-Carlo standard error.

        Raises
        ------
        InputError
            If the covariance model is not stored, or there are too few realisations to measure the
            covariance.
        """
        return self._record.sigma_ratio(model)

    def bias(self, model: str | None = None) -> tuple[Array, Array]:
        """Return the bias of the mean simulated band powers, in units of sigma.

        Parameters
        ----------
        model : str, optional
            The name of a stored covariance model, which matters only if there is a `shift`. By
            default, and under "full", the expected value includes the shift. With "exact", the
            result is the bias of an analysis that ignores the effects.

        Returns
        -------
        bias, uncertainty : ndarray, shape (spectrum, band)
            (mean - expected) / sigma, and its Monte-Carlo standard error. Sigma is the measured
            error bar of one sky. Control variates are used if the run has them. If the estimator's
            windows are unknown, the binned theory is used as the expected value.

        Raises
        ------
        InputError
            If there are too few realisations, or if `judge` was not given the expected values.
        """
        if self._record.is_external and not self.has_windows:
            raise InputError(self._record.why_not_expected, kind="missing key")
        if model is not None:
            self._record.model(model)  # which refuses an unknown name
        return self._record.bias(model)

    def precision(self, model: str | None = None) -> Array:
        """Return the inverse of the covariance.

        Parameters
        ----------
        model : str, optional
            The name of a stored covariance model. By default the sample covariance is inverted,
            without control variates. For n skies and p band powers, that inverse is multiplied by
            (n - p - 2) / (n - 1) to remove its bias (Hartlap et al. 2007). The skies must be
            independent. So if skies share noise maps, only the first sky with each noise map is
            used.

        Returns
        -------
        ndarray, shape (spectrum, band, spectrum, band)
            The precision matrix in µK⁻⁴.

        Raises
        ------
        InputError
            If the covariance is not stored or not positive definite, or is measured from fewer than
            p + 3 skies.
        """
        return advice.precision(self._record, model)

    # The fits.

    def fit(self, parameter: str, model: str | None = None, likelihood: str | None = None) -> Fit:
        """Return the fits of one parameter to every realisation.

        Parameters
        ----------
        parameter : str
            One of the `parameters` of the campaign's [fit].
        model : str, optional
            The covariance model, by default `default_model`. The pixel likelihood needs no
            covariance model.
        likelihood : {"gaussian", "hl", "pixel"}, optional
            The default is the first likelihood in [fit].

        Returns
        -------
        Fit

        Raises
        ------
        InputError
            If there is no such fit. The message gives the reason.
        """
        return deepcopy(self._record.fit(parameter, model, likelihood))

    def fit_of_r(self, model: str) -> Fit | None:
        """Fit the tensor-to-scalar ratio r to all the BB bands, with no other free parameter.

        The printed summary uses this fit if the campaign has no [fit] table. `model` names a
        covariance model, or is "simulations" for the measured covariance. The result is None if the
        estimator has no BB, or if that covariance cannot be inverted.
        """
        if model != MEASURED:
            self._record.model(model)  # which refuses an unknown name
        return fitting.fit_of_r(self._record, model)

    def all_fits(self, model: str | None = None, likelihood: str | None = None) -> dict[str, Fit]:
        """Return a dict of every parameter's `fit`, by name. The arguments are as for `fit`."""
        return deepcopy(self._record.all_fits(model, likelihood))

    # Tables and exports.

    def table(self, model: str | None = None) -> Array:
        """Return the band powers as a record array, which pandas and astropy accept.

        Parameters
        ----------
        model : str, optional
            The covariance model that gives the errors. The default is the one that `advice`
            recommends. Give "simulations" for the measured errors.

        Returns
        -------
        numpy.recarray, with a row for each band power
            The fields are "spectrum", "ell", "ell_min" and "ell_max", and then "value", "expected"
            and "sigma" in µK². The value is the mean over the realisations, or the expected value
            if there are none. For an observed map, the band powers that aliasing would bias have no
            row. If the covariance includes effects such as lensing, their `shift` is subtracted
            from the value, and is given in the field "subtracted_shift".

        Raises
        ------
        InputError
            If the covariance model is not stored, or there are too few realisations to measure the
            covariance.
        """
        return exports.table(self._record, model)

    def write_table(self, path: str | os.PathLike[str], model: str | None = None) -> None:
        """Write the band powers and their error bars as a text table, with a row for each band.

        The numbers are those of `table`. For an observed map, a band power that aliasing would bias
        is written as NaN. A band that is NaN in every spectrum has no row.

        Parameters
        ----------
        path : str or path-like
            The file to write. An existing file is replaced.
        model : str, optional
            The covariance model that gives the errors. The default is the one that `advice`
            recommends. Give "simulations" for the measured errors.

        Raises
        ------
        InputError
            If the covariance is not stored, or the file cannot be written.
        """
        exports.write_table(self._stored, self._record, os.fspath(path), model)

    def write_transfer(self, path: str | os.PathLike[str]) -> None:
        """Write a text table of the map-maker's transfer function and of that function's error.

        Parameters
        ----------
        path : str or path-like
            The file to write. An existing file is replaced.

        Raises
        ------
        InputError
            If the estimator has no transfer function, or the file cannot be written.
        """
        exports.write_transfer(self._stored, self._record, os.fspath(path))

    def write_sacc(
        self,
        path: str | os.PathLike[str],
        model: str | None = None,
        *,
        layout: str | None = None,
        subtract_leakage: bool = True,
    ) -> None:
        """Write the band powers of `table`, their windows and their covariance as a SACC file.

        SACC gives each band power only one window, which cannot describe leakage from other
        spectra, such as EE into BB. So the expected leakage is subtracted. A measured covariance is
        scaled so that its inverse is unbiased. The errors of parameters must then be multiplied by
        the "parameter_error_factor" in the metadata. If the covariance includes effects such as
        lensing, their `shift` is subtracted too, and the metadata say so.

        Parameters
        ----------
        path : str or path-like
            The file to write. An existing file is replaced.
        model : str, optional
            The covariance model that gives the errors. The default is the one that `advice`
            recommends. Give "simulations" for the measured errors.
        layout : {"bbpower", "mflike"}, optional
            The likelihood code that will read the file. BBPower takes only the spectra of E and B.
        subtract_leakage : bool, default True
            Whether to subtract the leakage, which is computed from the campaign's theory spectra.

        Raises
        ------
        InputError
            If the covariance is not stored or has no unbiased inverse, the sacc package is not
            installed, or the file cannot be written.
        """
        exports.write_sacc(
            self._stored, self._record, os.fspath(path), model, layout, subtract_leakage
        )


class _ByModel(Mapping[str, Array]):
    """A mapping from the names of covariance models, or of effects, to arrays that load on use."""

    def __init__(
        self, models: Collection[str], read: Callable[[str], Readable], noun: str = "model"
    ) -> None:
        self._models, self._read, self._noun = models, read, noun

    def __getitem__(self, model: str) -> Array:
        if model not in self:
            cause = f"nothing is stored for the {self._noun} {model!r}"
            raise KeyError(f"{cause}. {nearest(model, self)}")
        return _copy(self._read(model))

    def __contains__(self, model: object) -> bool:
        return model in self._models

    def __iter__(self) -> Iterator[str]:
        return iter(self._models)

    def __len__(self) -> int:
        return len(self._models)

    def __repr__(self) -> str:
        return f"<stored for {', '.join(self) or f'no {self._noun}'}>"


def _copy(stored: Readable | None) -> Any:
    """Return a copy of a stored array, so that the user can safely change it. None gives None."""
    if stored is None:
        return None
    return stored.copy() if isinstance(stored, np.ndarray) else stored[()]
