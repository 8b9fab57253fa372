"""One estimator's part of a results file."""

import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from mcsim.arrays import Array
from mcsim.covariance import CORRECTED
from mcsim.errors import InputError
from mcsim.inference.likelihood import Whitener, sample_precision_factor
from mcsim.inference.scatter import Bias, Scatter, SigmaDeviation
from mcsim.io import export
from mcsim.results import hdf
from mcsim.wording import nearest

_MOST_TRUSTED = ("exact", CORRECTED, "narrow_kernel")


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


@dataclass(frozen=True)
class Fit:
    """An amplitude fitted to each realisation, with one model's covariance."""

    amplitude: str  # "r", or the spectrum that is scaled
    truth: float
    sigma: float  # as the model predicts it
    values: Array

    @property
    def measured_sigma(self) -> float:
        return float(self.values.std(ddof=1))

    @property
    def coverage(self) -> float:
        """How often the 68% interval holds the truth."""
        return float(np.mean(np.abs(self.values - self.truth) <= self.sigma))


class EstimatorResult:
    """S spectra in B bands, in µK². Where a method takes a `model`, None means the measured one."""

    def __init__(self, name: str, file: h5py.File) -> None:
        self._file, self._group = file, hdf.subgroup(file, "estimators", name)
        self._variances: dict[str, list[Array]] = {}
        self.name = name
        self.kind = str(self._group.attrs["kind"])
        self.spectra = tuple(map(str, self._group.attrs["spectra"]))
        self.flat_in = self._group.attrs["flat_in"]
        self.ell, self.ell_min, self.ell_max = (
            self._group[k][()] for k in ("ell", "ell_min", "ell_max")
        )
        self.realisations = len(self._group["samples"])
        self.chosen = {key: value.item() for key, value in self._group["chosen"].attrs.items()}
        self.predicted: Mapping[str, Array] = _Stored(self._group["predicted"], _whole)
        self.chi_squared: Mapping[str, Array] = _Stored(self._group.get("chi_squared"), _whole)
        self.fits: Mapping[str, Fit] = _Stored(self._group.get("fit"), _fit)

    def __repr__(self) -> str:
        return f"<{self.kind} {self.name!r}: {' '.join(self.spectra)} in {len(self.ell)} bands>"

    @property
    def samples(self) -> Array:
        """(n, S, B), all in memory. `rows` reads a part."""
        return self.rows(slice(None))

    def rows(self, rows: slice) -> Array:
        return self._group["samples"][rows]

    @property
    def mean(self) -> Array:
        return self._measured("mean")[()]

    @property
    def expected(self) -> Array:
        return self._group["expected"][()]

    @property
    def covariance(self) -> Array:
        """The plain sample covariance (S, B, S, B)."""
        return self._measured("covariance")[()]

    @property
    def windows(self) -> Array:
        """(S, B, 6, lmax + 1): `expected` is their product with the theory."""
        return self._group["windows"][()]

    @property
    def noise_bias(self) -> Array | None:
        """What a pcl or qml estimator subtracted, in band powers."""
        return self._group["noise_bias"][()] if "noise_bias" in self._group else None

    @property
    def weight(self) -> Array | None:
        """A pcl estimator's map of weights, at the resolution of `Results.sky`."""
        return self._group["weight"][()] if "weight" in self._group else None

    @property
    def controlled_mean(self) -> Array:
        return self._measured("controlled/mean")[()]

    @property
    def controlled_covariance(self) -> Array:
        return self._measured("controlled/covariance")[()]

    @property
    def equivalent_realisations(self) -> Array:
        """How many plain realisations would give each sigma as well as these do (S, B)."""
        plain = self._scatter("scatter").sigma_error
        return self.realisations * (plain / self.sigma_error().clip(1e-4 * plain)) ** 2

    @property
    def default_model(self) -> str | None:
        """The most trusted of the stored models, those that are positive definite first."""
        order = [model for model in (*_MOST_TRUSTED, *self.predicted) if model in self.predicted]
        return max(order, key=self.is_positive_definite, default=None)

    @property
    def consistency(self) -> list[dict[str, Any]]:
        """For `estimate`: chi-squared against the theory, for each spectrum and for all."""
        return json.loads(self._group.attrs.get("consistency", "[]"))

    def is_positive_definite(self, model: str) -> bool:
        return bool(self._matrix(model).attrs["positive_definite"])

    def model_error(self, model: str) -> Array | None:
        """The rms relative error (S,) of a model's sigma, if it was made with `probes`."""
        return self._matrix(model).attrs.get("sigma_error")

    def block(self, first: str, second: str, model: str | None = None) -> Array:
        """The covariance (B, B) between two spectra; measured, with any control variates."""
        return self._matrix(model)[self.position(first), :, self.position(second)]

    def correlation(self, first: str, second: str, model: str | None = None) -> Array:
        """`block` with the variances divided out; zero where one is not positive."""
        sigma, block = self.sigma(model), self.block(first, second, model)
        scale = np.outer(sigma[self.position(first)], sigma[self.position(second)])
        return np.divide(block, scale, out=np.zeros_like(block), where=scale > 0)

    def variance(self, model: str | None = None) -> Array:
        if model is None:
            return self._best_scatter(None).sigma ** 2
        if model not in self._variances:
            self._variances[model] = [
                self.block(s, s, model).diagonal().copy() for s in self.spectra
            ]
        return np.array(self._variances[model])

    def sigma(self, model: str | None = None) -> Array:
        """The error bars (S, B). NaN where an approximate model's variance is negative."""
        variance = self.variance(model)
        return np.sqrt(np.where(variance >= 0, variance, np.nan))

    def sigma_error(self) -> Array:
        """The relative Monte-Carlo uncertainty (S, B) of the measured sigma."""
        return self._best_scatter(None).sigma_error

    def sigma_ratio(self, model: str) -> tuple[Array, Array]:
        """sigma_MC / sigma_model and its Monte-Carlo uncertainty, each (S, B)."""
        deviation = self.deviation(model)
        return 1 + deviation.value, deviation.error

    def bias(self) -> tuple[Array, Array]:
        """(mean - expected) / sigma and its Monte-Carlo uncertainty, each (S, B)."""
        deviation = self.deviation(None)
        return deviation.value, deviation.error

    def precision(self, model: str | None = None) -> Array:
        """The inverse covariance (S, B, S, B). The measured one has Hartlap's correction."""
        size = len(self.spectra) * len(self.ell)
        factor = sample_precision_factor(self.realisations, size) if model is None else 1
        covariance = self.covariance if model is None else self._matrix(model)[()]
        return factor * self._whitener(covariance, model).solve(np.eye(size)).reshape(
            covariance.shape
        )

    def table(self, model: str | None = None) -> Array:
        """A record array with a row per spectrum and band, as pandas and astropy take it."""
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
        model = self._model_or_default(model)
        export.write_table(
            os.fspath(path),
            spectra=self.spectra,
            ell=self.ell,
            ell_min=self.ell_min,
            ell_max=self.ell_max,
            values=self._values(),
            sigma=self.sigma(model),
            flat_in=self.flat_in,
            comments=[f"{key}: {value}" for key, value in self._labels(model).items()],
        )

    def write_sacc(self, path: str | os.PathLike[str], model: str | None = None) -> None:
        """Raises InputError unless the covariance is positive definite."""
        model = self._model_or_default(model)
        covariance = self._matrix(model)[()]
        self._whitener(covariance, model)
        export.write_sacc(
            os.fspath(path),
            spectra=self.spectra,
            ell=self.ell,
            values=self._values(),
            windows=self.windows,
            covariance=covariance,
            flat_in=self.flat_in,
            metadata=self._labels(model),
        )

    def _values(self) -> Array:
        return self.mean if self.realisations else self.expected

    def _labels(self, model: str | None) -> dict[str, str]:
        values = f"mean of {self.realisations} maps" if self.realisations else "expectation"
        covariance = model or f"measured on {self.realisations} realisations"
        return {"estimator": self.name, "values": values, "covariance": covariance}

    def _model_or_default(self, model: str | None) -> str | None:
        return self.default_model if model is None and self.realisations < 2 else model

    def _whitener(self, covariance: Array, model: str | None) -> Whitener:
        if whitener := Whitener.of(covariance):
            return whitener
        raise InputError(
            f"the {model or 'measured'} covariance of {self.name!r} is not positive definite, "
            "so no likelihood can use it. Use the exact model, wider bands or more realisations."
        )

    def position(self, spectrum: str) -> int:
        """Where a spectrum stands on the S axis."""
        if spectrum not in self.spectra:
            raise InputError(f"{self.name!r} has no {spectrum}. {nearest(spectrum, self.spectra)}")
        return self.spectra.index(spectrum)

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
            cure = (
                "Set run.control_variates" if "controlled" in key else "Run more, or name a model"
            )
            raise InputError(
                f"{self.name!r} has no {key} from {self.realisations} realisations. {cure}."
            )
        return self._group[key]

    def _scatter(self, key: str) -> Scatter:
        return Scatter(**{name: dataset[()] for name, dataset in self._measured(key).items()})

    def _best_scatter(self, model: str | None) -> Scatter:
        if model == CORRECTED:
            return self._scatter("held_out")
        return self._scatter("controlled/scatter" if "controlled" in self._group else "scatter")

    def deviation(
        self, model: str | None, spectra: Sequence[str] | None = None, bands: Array | None = None
    ) -> Bias | SigmaDeviation:
        """Of sigma from a model's, or of the mean from `expected`, over some spectra and bands."""
        rows = [self.position(name) for name in spectra or self.spectra]
        part = np.ix_(np.array(rows), np.arange(len(self.ell)) if bands is None else bands)
        scatter = self._best_scatter(model)[part]
        if model is None:
            return Bias(scatter, self.expected[part])
        return SigmaDeviation(scatter, self.variance(model)[part])


def _whole(dataset: h5py.Dataset) -> Array:
    return dataset[()]


def _fit(dataset: h5py.Dataset) -> Fit:
    facts = dataset.attrs
    return Fit(str(facts["amplitude"]), float(facts["truth"]), float(facts["sigma"]), dataset[()])
