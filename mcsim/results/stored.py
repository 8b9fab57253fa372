"""What a results file holds of one estimator, read as it is asked for."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.wording import listing, nearest
from mcsim.covariance import MEASURED, MOST_TRUSTED_FIRST
from mcsim.estimators.bands import Bands
from mcsim.inference.model_error import ModelError
from mcsim.results import sky
from mcsim.results.fit import Fit
from mcsim.results.layout import read_model_error
from mcsim.results.parameter_fits import PIXEL
from mcsim.sphere.labels import NINE, Field, Spectrum, fields_in, named
from mcsim.store import hdf, migration

CHUNK_ROWS = 1024
NO_WINDOWS = (
    "its expectation is unknown, because its code states no windows. Give the function that it "
    "returns the attribute `windows`, which is `setup.binning` if each band is a plain mean"
)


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


class StoredResult:
    """The arrays and fits of an `EstimatorResult`, which documents the attributes."""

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
        for first in range(start, stop, CHUNK_ROWS):
            yield self.rows(slice(first, min(first + CHUNK_ROWS, stop)))

    def entries(self, spectra: Sequence[str], bands: Array | None = None) -> Array:
        """Return the places of these spectra and bands among all band powers, flattened."""
        rows = np.array([self.position(name) for name in spectra])[:, None]
        return (
            rows * len(self.ell) + (np.arange(len(self.ell)) if bands is None else bands)
        ).ravel()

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
    def withheld(self) -> Array | None:
        """Which band powers (S, B) a real map loses; None if the results do not say."""
        return self._optional("withheld")

    @property
    def is_observed(self) -> bool:
        """Whether its one sample is the map that was given to `estimate`."""
        return bool(self._file.attrs.get("command") == "estimate")

    @property
    def left_out(self) -> Array:
        """Which band powers (S, B) were withheld from the map given to `estimate`, and are NaN."""
        return np.isnan(self.mean if self.is_observed else self.expected)

    @property
    def near_band_limit(self) -> Array:
        """For each band, whether power beyond the band limit may bias an observed map's value.

        Such a band is `left_out` in some spectrum. Earlier releases only marked it.
        """
        marked = self._optional("near_band_limit")
        return np.asarray(self.left_out.any(axis=0)) if marked is None else marked

    @cached_property
    def has_windows(self) -> bool:
        """Whether `windows` and `expected` are known, and not the mere binning of the theory.

        They are unknown for a custom estimator that states no windows.
        """
        if self.kind != "custom" or "has_windows" in self._group.attrs:
            return bool(self._group.attrs.get("has_windows", True))
        own = self.own_windows(self.spectra[0])  # earlier releases did not store the fact
        return not np.array_equal(own, self.bands.binning(own.shape[1] - 1))

    def own_windows(self, spectrum: str) -> Array:
        """Return the response (B, lmax + 1) of a spectrum's bands to the same in the theory."""
        row = self.position(spectrum)
        return self._group["windows"][row, :, NINE.index(Spectrum.named(self.spectra[row]).plain)]

    @property
    def sky_fractions(self) -> dict[Field, float]:
        """The share of each field's pixels that it uses; empty unless `is_of_the_sky`."""
        if not self.is_of_the_sky:
            return {}
        fields = fields_in(named(self.spectra))
        stored = self._group.attrs.get("sky_fractions")
        shares = sky.read_kept_shares(self._file, fields) if stored is None else stored.tolist()
        return dict(zip(fields, shares, strict=True))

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

    def was_judged(self, model: str) -> bool:
        """Say whether `estimate` set a model against the simulations that it was given."""
        return "refutation" in self._matrix(model).attrs

    def measured_on(self, model: str) -> int | None:
        """Return how many skies a covariance was measured on, or None for a model's."""
        if model in self.predicted:
            return self._matrix(model).attrs.get("realisations")
        return self.realisations

    def independent_fits(self, fit: Fit) -> int:
        """Return how many of the fits are surely independent: one for each shared noise map."""
        numbers = self.noise_map_numbers
        return len(fit.values) if numbers is None else min(len(fit.values), numbers.max() + 1)

    @property
    def bands(self) -> Bands:
        """Its bands, as the science code takes them."""
        return Bands((*self.ell_min, self.ell_max[-1] + 1), self.flat_in)

    @property
    def spans(self) -> list[tuple[int, int]]:
        """The first and the last multipole of each band."""
        return list(zip(self.ell_min.tolist(), self.ell_max.tolist(), strict=True))

    @property
    def is_of_the_sky(self) -> bool:
        """Whether it estimates the sky from maps, and so is no null test or input spectrum."""
        return self.kind != "input" and not self.is_null_test

    @cached_property
    def is_coupled(self) -> bool:
        """Whether it has `deconvolve = false`, so that its size depends on its weights."""
        keys = migration.settings_of_results(self._file.attrs)["estimators"][self.name]
        return not keys.get("deconvolve", True)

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

    @cached_property
    def noise_map_numbers(self) -> Array | None:
        """For each sample, the number of its noise map, if some share one; otherwise None."""
        count = self._group.attrs.get("noise_maps")
        return None if count is None else self._file["index"][()] % count

    def transfer_with_error(self) -> tuple[Array, Array]:
        """Return `transfer` and `transfer_error`, or raise InputError if there are none."""
        if self.transfer is None or self.transfer_error is None:
            raise InputError(
                f"{self.name!r} has no transfer function. Choose a pcl estimator of maps that have "
                "a [filter], and that is no difference of channels."
            )
        return self.transfer, self.transfer_error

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

    @property
    def seconds(self) -> tuple[float, float] | None:
        """About what a realisation and the set-up take a typical core, with this estimator alone.

        It is None for a custom estimator, and for results that mcsim 0.1 made.
        """
        stored = self._group.attrs.get("seconds")
        return None if stored is None else (float(stored[0]), float(stored[1]))


def _whole(dataset: h5py.Dataset) -> Array:
    return dataset[()]
