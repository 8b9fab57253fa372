"""One estimator's part of a results file."""

import json
import os
import tomllib
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mcsim.arrays import Array
from mcsim.covariance import CORRECTED, EXACT, MEASURED, MOST_TRUSTED_FIRST
from mcsim.errors import InputError
from mcsim.inference import verdicts
from mcsim.inference.likelihood import Whitener, sample_precision_factor
from mcsim.inference.model_error import ModelError
from mcsim.inference.scatter import Bias, Scatter, SigmaDeviation
from mcsim.inference.whole_matrix import ChiSquaredDeviation
from mcsim.io import export, sacc_files
from mcsim.io.outputs import protect_inputs
from mcsim.results import hdf, rounding, sky
from mcsim.results.fit import Fit
from mcsim.results.layout import read_model_error
from mcsim.results.leakage import Leakage
from mcsim.results.parameter_fits import PIXEL
from mcsim.results.refutation import refutation
from mcsim.sphere.labels import Spectrum, named
from mcsim.sphere.modes import dl_factor
from mcsim.wording import counted, listing, nearest

_CHUNK_ROWS = 1024


class _Stored(Mapping[str, Any]):
    """The datasets of a group by their users' names, each read when asked for."""

    def __init__(self, group: h5py.Group | None, read: Callable[[h5py.Dataset], Any]) -> None:
        self._group, self._read = group or {}, read

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise KeyError(f"nothing is stored for the model {name!r}. {nearest(name, self)}")
        return self._read(self._group[hdf.escape(name)])

    def __contains__(self, name: object) -> bool:
        return name in list(self)

    def __iter__(self) -> Iterator[str]:
        return map(hdf.unescape, self._group)

    def __len__(self) -> int:
        return len(self._group)

    def __repr__(self) -> str:
        return f"<stored for {', '.join(self) or 'no model'}>"


class EstimatorResult:
    """The band powers of one estimator, with their measured and predicted covariances.

    Get one from `Results`, as ``results[name]``. There are n realisations of S spectra in B bands.
    Band powers are in µK², and covariances in µK⁴. Where a method takes a `model`, None means the
    simulations. A member that needs more realisations than there are raises InputError.

    Attributes
    ----------
    name : str
        The estimator's name in the campaign.
    kind : str
        Its kind, such as "pcl", "qml" or "hybrid".
    spectra : tuple of str
        The names along the S axis, such as "TT" and "BB", or "EB:f093:f145" with channels.
    flat_in : {"Cl", "Dl"}
        Whether a band power is a mean of C_l or of D_l = l (l + 1) C_l / (2 pi).
    ell, ell_min, ell_max : ndarray, shape (B,)
        The centres and the inclusive edges of the bands.
    realisations : int
        The number n of samples.
    is_null_test : bool
        Whether it has a `difference`.
    chosen : dict
        What the estimator chose for itself, such as "transition_ell".
    predicted : mapping of str to ndarray, shape (S, B, S, B)
        The covariance that each model predicts.
    chi_squared : mapping of str to ndarray, shape (n,)
        Each realisation's chi-squared, under each positive definite model. The "corrected" model is
        calibrated on the even rows, and has values for the odd rows alone.
    fits : mapping of str to Fit
        The fit of the amplitude, or of the first of the parameters, under each model. See `fit`.
    """

    def __init__(self, name: str, file: h5py.File, home: Path = Path()) -> None:
        self._home = home  # the output folder
        self._file, self._group = file, hdf.subgroup(file, "estimators", name)
        self._variances: dict[str, list[Array]] = {}
        self._scatters: dict[str, dict[str, Array]] = {}
        self.name = name
        self.kind = str(self._group.attrs["kind"])
        self.spectra = tuple(map(str, self._group.attrs["spectra"]))
        self.flat_in = self._group.attrs["flat_in"]
        self.ell, self.ell_min, self.ell_max = (
            self._group[k][()] for k in ("ell", "ell_min", "ell_max")
        )
        self.realisations = len(self._group["samples"])
        self.is_null_test = "null_test" in self._group.attrs
        self.chosen = {key: value.item() for key, value in self._group["chosen"].attrs.items()}
        self.predicted: Mapping[str, Array] = _Stored(self._group["predicted"], _whole)
        self.chi_squared: Mapping[str, Array] = _Stored(self._group.get("chi_squared"), _whole)
        self.fits: Mapping[str, Fit] = _Stored(self._group.get("fit"), Fit.read)
        for likelihood in list(self._fit_groups)[:1]:
            sound = (
                m for m, one in self._fit_groups[likelihood].items() if "failure" not in one.attrs
            )
            self.fits = {m: next(iter(self.all_fits(m, likelihood).values())) for m in sound}

    def __repr__(self) -> str:
        return f"<{self.kind} {self.name!r}: {listing(self.spectra)} in {len(self.ell)} bands>"

    @property
    def samples(self) -> Array:
        """The band powers of every realisation, (n, S, B) in µK². `rows` reads only a part."""
        return self.rows(slice(None))

    def rows(self, rows: slice) -> Array:
        """Read the band powers of some realisations.

        Parameters
        ----------
        rows : slice
            The rows of `samples` to read.

        Returns
        -------
        ndarray, shape (rows, S, B)
            The band powers in µK².
        """
        return self._group["samples"][rows]

    def chunks(self, start: int = 0, stop: int | None = None) -> Iterator[Array]:
        """Read the rows of `samples` from `start` to `stop`, in pieces that memory can hold."""
        stop = self.realisations if stop is None else stop
        for first in range(start, stop, _CHUNK_ROWS):
            yield self.rows(slice(first, min(first + _CHUNK_ROWS, stop)))

    def entries(self, spectra: Sequence[str], bands: Array | None = None) -> Array:
        """Return the places of these spectra and bands among all band powers, flattened."""
        rows = np.array([self.position(name) for name in spectra])[:, None]
        return (
            rows * len(self.ell) + (np.arange(len(self.ell)) if bands is None else bands)
        ).ravel()

    def chi_squared_of(self, entries: Array, whitener: Whitener) -> Array:
        """Return each realisation's chi-squared over these `entries`, under their covariance."""
        first, last = entries.min() // len(self.ell), entries.max() // len(self.ell)
        expected, values = self.expected[first : last + 1], []
        for start in range(0, self.realisations, _CHUNK_ROWS):
            rows = self._group["samples"][start : start + _CHUNK_ROWS, first : last + 1] - expected
            residuals = rows.reshape(len(rows), -1)[:, entries - first * len(self.ell)]
            values.append(whitener.chi_squared(residuals))
        return np.concatenate(values)

    @property
    def mean(self) -> Array:
        """The mean of the samples, (S, B) in µK²."""
        return self._measured("mean")[()]

    @property
    def expected(self) -> Array:
        """The expectation of the band powers, (S, B) in µK²: `windows` applied to the theory."""
        return self._group["expected"][()]

    @property
    def covariance(self) -> Array:
        """The sample covariance, (S, B, S, B) in µK⁴, over n - 1 and with no control variates."""
        return self._measured("covariance")[()]

    @property
    def windows(self) -> Array:
        """The band-power window functions W, of shape (S, B, 6, lmax + 1).

        They act on the raw theory: expected[s, b] = sum over x and l of W[s, b, x, l] C_l^x, where
        x runs over TT, EE, BB, TE, TB and EB. With channels it goes on over ET, BT and BE, and C is
        ``sky.theory`` for the pair of channels of the spectrum s. For a difference of channels, x
        runs over the spectra of all pairs: six for a channel with itself, and nine for two.
        """
        return self._group["windows"][()]

    @property
    def expected_error(self) -> Array:
        """The rms error that probes leave in `expected`, (S, B). It is 0 for unfiltered maps."""
        error = self._optional("expected_error")
        return np.zeros(self.expected.shape) if error is None else error

    @property
    def windows_error(self) -> Array | None:
        """The same for each entry of `windows`, for a PCL estimator of filtered maps; or None."""
        return self._optional("windows_error")

    @property
    def transfer(self) -> Array | None:
        """The share (S, B) of a flat spectrum that the filter leaves in a PCL estimator, or None.

        The band powers are already corrected for the filter, by the whole of its coupling.
        """
        return self._optional("transfer")

    @property
    def transfer_error(self) -> Array | None:
        """The rms error that probes leave in `transfer`, (S, B), or None."""
        return self._optional("transfer_error")

    def _optional(self, key: str) -> Array | None:
        return self._group[key][()] if key in self._group else None

    @property
    def noise_bias(self) -> Array | None:
        """The noise that a PCL or QML estimator subtracted, (S, B) in µK², or else None."""
        return self._optional("noise_bias")

    @property
    def weight(self) -> Array | None:
        """A PCL estimator's RING map of weights, like `Results.sky.mask` in its axes, or None."""
        return self._optional("weight")

    @property
    def near_band_limit(self) -> Array:
        """For each band, whether power beyond the band limit may bias an observed map's value."""
        marked = self._group.get("near_band_limit")
        return np.zeros(len(self.ell), bool) if marked is None else marked[()]

    @property
    def controlled_mean(self) -> Array:
        """The mean measured with control variates, (S, B) in µK².

        Raises
        ------
        InputError
            If the run did not set `run.control_variates`.
        """
        return self._measured("controlled/mean")[()]

    @property
    def controlled_covariance(self) -> Array:
        """The covariance measured with control variates, (S, B, S, B) in µK⁴.

        Raises
        ------
        InputError
            If the run did not set `run.control_variates`.
        """
        return self._measured("controlled/covariance")[()]

    @property
    def equivalent_realisations(self) -> Array:
        """How many realisations without control variates would give each sigma as well, (S, B)."""
        plain = self._scatter("scatter").sigma_error
        return self.realisations * (plain / self.sigma_error().clip(1e-4 * plain)) ** 2

    @property
    def default_model(self) -> str | None:
        """The name of the most trusted stored model, or None if none is stored.

        Positive definite models come first. Among them the order is "exact", "corrected",
        "narrow_kernel", and then the rest.
        """
        order = [
            model for model in (*MOST_TRUSTED_FIRST, *self.predicted) if model in self.predicted
        ]
        return max(order, key=self.is_positive_definite, default=None)

    @property
    def consistency(self) -> list[dict[str, Any]]:
        """The tests of an observed map against the theory, which only `estimate` makes.

        There is a dict for each spectrum and, if there are several, one for "all". Its keys include
        "spectrum", "model", "freedom", "chi_squared" and "probability_to_exceed" (the PTE). If the
        covariance has no inverse, "chi_squared" is None and there is no PTE.
        """
        return json.loads(self._group.attrs.get("consistency", "[]"))

    def fit(self, parameter: str, model: str | None = None, likelihood: str | None = None) -> Fit:
        """Return the fits of one parameter to every realisation.

        Parameters
        ----------
        parameter : str
            One of the `parameters` of the campaign's [fit], or its `amplitude`.
        model : str, optional
            The covariance, by default `default_model`. The pixel likelihood uses none.
        likelihood : {"gaussian", "hl", "pixel"}, optional
            By default the first of [fit].

        Returns
        -------
        Fit

        Raises
        ------
        InputError
            If there is no such fit, with the reason.
        """
        found = self.all_fits(model, likelihood)
        if parameter not in found:
            raise InputError(f"{parameter!r} was not fitted. {nearest(parameter, found)}")
        return found[parameter]

    def all_fits(self, model: str | None = None, likelihood: str | None = None) -> dict[str, Fit]:
        """Return the same for all the parameters, by name."""
        model, groups = model or self.default_model or MEASURED, self._fit_groups
        likelihood = likelihood or next(iter(groups), "gaussian")
        if not groups and likelihood == "gaussian" and model in self.fits:
            return {self.fits[model].amplitude: self.fits[model]}
        if groups and likelihood not in groups:
            raise InputError(f"there is no {likelihood!r} fit. Choose from {', '.join(groups)}.")
        own = groups.get(likelihood, {}).get(PIXEL if likelihood == PIXEL else model)
        if own is None:
            raise InputError(
                f"{self.name!r} has no {likelihood} fit under {model!r}. It needs [fit], band "
                "powers that respond to it, and a covariance of them with an inverse."
            )
        return Fit.all_of(own, likelihood)

    @property
    def fit_kinds(self) -> list[tuple[str, str]]:
        """The model and the likelihood of each fit that was tried."""
        tried = [(model, kind) for kind, own in self._fit_groups.items() for model in own]
        return tried or [(model, "gaussian") for model in self.fits]

    @cached_property
    def _fit_groups(self) -> dict[str, dict[str, h5py.Group]]:
        """Those of `parameters`, by likelihood and by model. The pixels' serve every estimator."""
        every = {
            **self._group.get("fits", {}),
            **({} if self.is_null_test else self._file.get("fits", {})),
        }
        order = self._file.attrs.get("likelihoods", []) if every else []
        return {
            k: {hdf.unescape(m): one for m, one in every[k].items()}
            for k in [*filter(every.__contains__, order), *every]
        }

    def is_positive_definite(self, model: str) -> bool:
        """Say whether a model's covariance can be used in a likelihood.

        Parameters
        ----------
        model : str
            A key of `predicted`.

        Returns
        -------
        bool
            Whether the covariance is positive definite.

        Raises
        ------
        InputError
            If the model is not stored.
        """
        return bool(self._matrix(model).attrs["positive_definite"])

    def model_error(self, model: str) -> Array | None:
        """Return the uncertainty that random probes leave in a model's sigma.

        Parameters
        ----------
        model : str
            A key of `predicted`.

        Returns
        -------
        ndarray of shape (S,), or None
            The rms relative error of sigma, or None if the model was made without probes.

        Raises
        ------
        InputError
            If the model is not stored.
        """
        return self._matrix(model).attrs.get("sigma_error")

    def model_error_by_band(self, model: str) -> Array:
        """Return the same for each band power, (S, B). It is 0 for a model made without probes."""
        return self.own_error(model).sigma.reshape(self.expected.shape)

    def probe_remark(self, model: str) -> str:
        """Say what error random probes leave in a model; the text is empty if they leave none."""
        error = self.model_error(model)
        if error is None or not error.any():
            return ""
        return (
            f"made with random probes, which leave {error.max():.2%} rms in the worst band's sigma"
        )

    def own_error(self, model: str) -> ModelError:
        """Return what probes leave in a model's sigmas, correlations and mean chi-squared."""
        return read_model_error(self._matrix(model))

    def refutation(self, model: str | None, simulated: "EstimatorResult | None" = None) -> str:
        """Say how the simulations refute a model; the text is empty if they do not.

        They do if they show sigma in any band, or the mean chi², to be more than 5% off. They are
        its own, or those that `estimate` was given, or else the `simulated` of another campaign.
        """
        simulated = simulated or self
        if model is None or simulated.realisations < verdicts.FEWEST_REALISATIONS:
            return str(self._matrix(model).attrs.get("refutation", "")) if model else ""
        rows, error = [simulated.position(name) for name in self.spectra], self.own_error(model)
        scatter, mean = simulated._best_scatter(model)[rows], None
        if self.spectra == simulated.spectra and model in simulated.chi_squared:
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

    @cached_property
    def noise_map_numbers(self) -> Array | None:
        """For each sample, the number of its noise map, if some share one; otherwise None."""
        count = self._group.attrs.get("noise_maps")
        return None if count is None else self._file["index"][()] % count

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
            error bar of one sky. Control variates are used if the run has them.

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
        size = len(self.spectra) * len(self.ell)
        factor = sample_precision_factor(self.realisations, size) if model is None else 1
        covariance = self.covariance if model is None else self._matrix(model)[()]
        return factor * self._whitener(covariance, model).solve(np.eye(size)).reshape(
            covariance.shape
        )

    def table(self, model: str | None = None) -> Array:
        """Return the band powers as a record array, which pandas and astropy accept.

        Parameters
        ----------
        model : str, optional
            The model that gives the errors. The default is the simulations, or `default_model` if
            there are fewer than two.

        Returns
        -------
        numpy.recarray, shape (S B,)
            The fields are "spectrum", "ell", "ell_min" and "ell_max", and then "value", "expected"
            and "sigma" in µK². The value is `mean`, or `expected` if there are no samples.

        Raises
        ------
        InputError
            If the model is not stored, or there are too few realisations for a measurement.
        """
        columns = {
            "spectrum": np.array(self.spectra)[:, None],
            "ell": self.ell,
            "ell_min": self.ell_min,
            "ell_max": self.ell_max,
            "value": self._values(),
            "expected": self.expected,
            "sigma": self.sigma(self._model_or_default(model)),
        }
        flat = [column.ravel() for column in np.broadcast_arrays(*columns.values())]
        return np.rec.fromarrays(
            flat, [(name, a.dtype) for name, a in zip(columns, flat, strict=True)]
        )

    def write_table(self, path: str | os.PathLike[str], model: str | None = None) -> None:
        """Write the values and sigmas of `table` as text, with a row for each band.

        Parameters
        ----------
        path : str or path-like
            The file to write. An existing file is replaced.
        model : str, optional
            The model that gives the errors. The default is the simulations, or `default_model` if
            there are fewer than two.

        Raises
        ------
        InputError
            If the covariance is not stored, or the file cannot be written.
        """
        self._protect_inputs(path)
        model = self._model_or_default(model)
        export.write_table(
            os.fspath(path),
            spectra=self.spectra,
            ell_min=self.ell_min,
            ell_max=self.ell_max,
            values=self._values(),
            sigma=self.sigma(model),
            flat_in=self.flat_in,
            comments=[f"{key}: {value}" for key, value in self._labels(model).items()],
        )

    def write_transfer(self, path: str | os.PathLike[str]) -> None:
        """Write `transfer` and its error as text, with a row for each band.

        Parameters
        ----------
        path : str or path-like
            The file to write. An existing file is replaced.

        Raises
        ------
        InputError
            If it has no transfer function, or the file cannot be written.
        """
        values, errors = self.transfer_with_error()
        self._protect_inputs(path)
        comments = [
            f"estimator: {self.name}",
            "The share of a flat spectrum that the filter leaves",
        ]
        export.write_columns(
            os.fspath(path),
            "transfer",
            self.spectra,
            self.ell_min,
            self.ell_max,
            values,
            errors,
            comments,
        )

    def transfer_with_error(self) -> tuple[Array, Array]:
        """Return `transfer` and `transfer_error`, or raise InputError if there are none."""
        if self.transfer is None or self.transfer_error is None:
            raise InputError(
                f"{self.name!r} has no transfer function. Choose a pcl estimator of maps that have "
                "a [filter], and that is no difference of channels."
            )
        return self.transfer, self.transfer_error

    def write_sacc(
        self,
        path: str | os.PathLike[str],
        model: str | None = None,
        *,
        layout: str | None = None,
        subtract_leakage: bool = False,
    ) -> None:
        """Write the values of `table`, their windows and their covariance as a SACC file.

        A point has one window there. If that leaves out any leakage, such as that of EE into BB,
        a warning gives its size.

        Parameters
        ----------
        path : str or path-like
            The file to write. An existing file is replaced.
        model : str, optional
            The model that gives the errors. The default is the simulations, or `default_model` if
            there are fewer than two.
        layout : {"bbpower", "mflike"}, optional
            The likelihood that is to read it. The first takes E and B alone.
        subtract_leakage : bool, default False
            Whether to take the leakage of the campaign's theory out of the values.

        Raises
        ------
        InputError
            If the covariance is not stored or not positive definite, the sacc package is not
            installed, or the file cannot be written.
        """
        if self.is_null_test:
            raise InputError(
                f"{self.name!r} is a null test, which no likelihood reads. Write a table."
            )
        self._protect_inputs(path)
        model = self._model_or_default(model)
        whole = sacc_files.Measurement(
            spectra=named(self.spectra),
            ell=self.ell,
            values=self._values(),
            windows=self.windows,
            covariance=self._matrix(model)[()],
            flat_in=self.flat_in,
            passbands=sky.read_passbands(self._file),
        )
        self._whitener((found := whole.for_layout(layout)).covariance, model)
        leaked = Leakage.of(found, sky.read_theory(self._file), sky.read_fields(self._file))
        labels = self._labels(model)
        if subtract_leakage or layout:
            labels["leakage"] = f"{'subtracted' if subtract_leakage else 'left in'}, {leaked.words}"
        found = leaked.taken_from(found) if subtract_leakage else found
        sacc_files.write_sacc(os.fspath(path), found, layout, labels)
        if leaked.warning and not subtract_leakage:
            warnings.warn(leaked.warning, UserWarning, stacklevel=2)

    def _protect_inputs(self, target: str | os.PathLike[str]) -> None:
        facts = self._file.attrs
        maps = json.loads(facts["provenance"])["checksums"]  # an observed map's key is its path
        own = [*self._home.glob("*.h5"), *self._home.glob("*.json"), *self._home.glob("setup/*")]
        others = [*maps, *own, *self._home.glob("blocks/*/*")]
        protect_inputs(os.fspath(target), tomllib.loads(facts["campaign"]), others)

    def _values(self) -> Array:
        return self.mean if self.realisations else self.expected

    def _labels(self, model: str | None) -> dict[str, str]:
        values = (
            f"mean of {counted(self.realisations, 'map')}" if self.realisations else "expectation"
        )
        covariance = model or f"measured on {self.realisations} realisations"
        labels = {"estimator": self.name, "values": values, "covariance": covariance}
        if model and (remark := self.probe_remark(model)):
            labels["accuracy"] = remark
        if model is None and self.noise_map_numbers is not None:
            labels["covariance"] += f", which share {self.noise_map_numbers.max() + 1} noise maps"
        if refuted := self.refutation(model):
            labels["warning"] = refuted
            warnings.warn(refuted, UserWarning, stacklevel=3)
        if self.near_band_limit.any():
            labels["near_band_limit"] = (
                f"the bands from l = {self.ell_min[self.near_band_limit][0]}"
            )
        return labels

    def _model_or_default(self, model: str | None) -> str | None:
        if model == MEASURED and model not in self.predicted and self.realisations > 1:
            return None
        return self.default_model if model is None and self.realisations < 2 else model

    def _whitener(self, covariance: Array, model: str | None) -> Whitener:
        if whitener := Whitener.of(covariance):
            return whitener
        cure = "Use the exact model, wider bands or more realisations."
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

    def position(self, spectrum: str) -> int:
        """Return the index of a spectrum on the S axis.

        Parameters
        ----------
        spectrum : str
            One of `spectra`.

        Returns
        -------
        int
            Its position in `spectra`.

        Raises
        ------
        InputError
            If the estimator does not have this spectrum.
        """
        if spectrum not in self._positions:
            raise InputError(f"{self.name!r} has no {spectrum}. {nearest(spectrum, self.spectra)}")
        return self._positions[spectrum]

    @cached_property
    def _positions(self) -> dict[str, int]:
        """Each spectrum may be named with its two fields in either order."""
        pairs = enumerate(named(self.spectra))
        return {Spectrum(*f).name: row for row, one in pairs for f in (one, one[::-1])}

    def _matrix(self, model: str | None) -> h5py.Dataset:
        if model is None:
            return self._measured(
                "controlled/covariance" if "controlled" in self._group else "covariance"
            )
        if model not in self.predicted:
            raise InputError(
                f"{self.name!r} has no model {model!r}. {nearest(model, self.predicted)}"
            )
        return self._group["predicted"][hdf.escape(model)]

    def _measured(self, key: str) -> Any:
        if key not in self._group:
            cure = "Set run.control_variates" if "controlled" in key else "Run more"
            cure += ", or name a model" * (key in ("scatter", "covariance"))
            raise InputError(
                f"{self.name!r} has no {key} from {self.realisations} realisations. {cure}."
            )
        return self._group[key]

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


def _whole(dataset: h5py.Dataset) -> Array:
    return dataset[()]
