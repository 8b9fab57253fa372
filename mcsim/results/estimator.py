"""One estimator's part of a results file, and the files that it writes for others."""

import json
import os
import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.wording import counted
from mcsim.covariance import MEASURED
from mcsim.estimators.withheld import CAUSE, CURES, bands_in_words
from mcsim.inference.likelihood import parameter_error_factor, sample_precision_factor
from mcsim.inference.verdicts import FEWEST_REALISATIONS
from mcsim.io import export, sacc_files
from mcsim.io.outputs import protect_inputs
from mcsim.results import display, parameter_fits, sky
from mcsim.results.advice import Advice, advise
from mcsim.results.fitting import aliasing_of
from mcsim.results.leakage import Leakage
from mcsim.results.stored import NO_WINDOWS
from mcsim.results.tested import TestedResult
from mcsim.sphere.labels import named
from mcsim.store import migration


class EstimatorResult(TestedResult):
    """The band powers of one estimator, with their measured and predicted covariances.

    Get one from `Results`, as ``results[name]``. There are n realisations of S spectra in B bands.
    Band powers are in µK², and covariances in µK⁴. Where a method takes a `model`, None means the
    simulations; but tables and exports then follow the `advice`. A member that needs more
    realisations than there are raises InputError.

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

    @cached_property
    def advice(self) -> Advice:
        """The covariance to use, and where the simulations have shown it to hold."""
        return advise(self)

    @cached_property
    def modes(self) -> Array:
        """About how many modes of the weighted sky each band has, (B,)."""
        return parameter_fits.band_modes(self._group)

    def _repr_html_(self) -> str:
        model, count = self.advice.model, self.realisations
        values = f"the mean of {counted(count, 'map')}" if count else "its expectation"
        return display.band_powers(
            f"“{self.name}” ({self.kind}): {values}. {self.advice.sentence}",
            self,
            self._values(),
            self.sigma(self.model_or_default(model)) if model else None,
        )

    def table(self, model: str | None = None) -> Array:
        """Return the band powers as a record array, which pandas and astropy accept.

        Parameters
        ----------
        model : str, optional
            The model that gives the errors. The default is that of `advice`, and "simulations"
            names the measured ones.

        Returns
        -------
        numpy.recarray, shape (S B,)
            The fields are "spectrum", "ell", "ell_min" and "ell_max", and then "value", "expected"
            and "sigma" in µK². The value is `mean`, or `expected` if there are no samples. The band
            powers that are withheld from an observed map have no row.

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
            "sigma": self.sigma(self.model_or_default(model)),
        }
        kept = np.isfinite(self._values())
        flat = [column[kept] for column in np.broadcast_arrays(*columns.values())]
        return np.rec.fromarrays(
            flat, [(name, a.dtype) for name, a in zip(columns, flat, strict=True)]
        )

    def write_table(self, path: str | os.PathLike[str], model: str | None = None) -> None:
        """Write the values and sigmas of `table` as text, with a row for each band.

        A band that is withheld in some spectra has NaN there, and in all of them has no row.

        Parameters
        ----------
        path : str or path-like
            The file to write. An existing file is replaced.
        model : str, optional
            The model that gives the errors. The default is that of `advice`, and "simulations"
            names the measured ones.

        Raises
        ------
        InputError
            If the covariance is not stored, or the file cannot be written.
        """
        self._require_a_band()
        self._protect_inputs(path)
        model = self.model_or_default(model)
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

    def write_sacc(
        self,
        path: str | os.PathLike[str],
        model: str | None = None,
        *,
        layout: str | None = None,
        subtract_leakage: bool = True,
    ) -> None:
        """Write the values of `table`, their windows and their covariance as a SACC file.

        A point has one window there, so the leakage of other spectra, such as EE into BB, is
        subtracted. A measured covariance is scaled so that its inverse is unbiased, and the
        metadata's "parameter_error_factor" says by how much a parameter's error must then grow.

        Parameters
        ----------
        path : str or path-like
            The file to write. An existing file is replaced.
        model : str, optional
            The model that gives the errors. The default is that of `advice`, and "simulations"
            names the measured ones.
        layout : {"bbpower", "mflike"}, optional
            The likelihood that is to read it. The first takes E and B alone.
        subtract_leakage : bool, default True
            Whether to take the leakage of the campaign's theory out of the values.

        Raises
        ------
        InputError
            If the covariance is not stored or has no unbiased inverse, the sacc package is not
            installed, or the file cannot be written.
        """
        if self.is_null_test:
            raise InputError(
                f"{self.name!r} is a null test, which no likelihood reads. Write a table."
            )
        self._require_a_band()
        self._protect_inputs(path)
        model = self.model_or_default(model)
        whole = sacc_files.Measurement(
            spectra=named(self.spectra),
            ell=self.ell,
            values=self._values() - (aliasing_of(self._group) if subtract_leakage else 0),
            windows=self.windows,
            covariance=self._matrix(model)[()] if model else self.covariance,
            flat_in=self.flat_in,
            passbands=sky.read_passbands(self._file),
        )
        found = whole.for_layout(layout)
        leaked = Leakage.of(found, sky.read_theory(self._file), sky.read_fields(self._file))
        found, scaling = self._with_unbiased_inverse(found, model)
        self._whitener(found.kept_covariance, model)
        labels = self._labels(model) | scaling
        if not self.has_windows:
            labels["windows"] = "plain means over the bands, as the estimator's code states none"
        labels["leakage"] = f"{'subtracted' if subtract_leakage else 'left in'}, {leaked.words}"
        if subtract_leakage and "aliasing" in self._group:
            labels["aliasing"] = "the predicted effect of power beyond the band limit is subtracted"
        found = leaked.taken_from(found) if subtract_leakage else found
        sacc_files.write_sacc(os.fspath(path), found, layout, labels)
        if not self.has_windows:
            warnings.warn(f"{self.name!r}: {NO_WINDOWS}", UserWarning, stacklevel=2)
        if scaling:
            warnings.warn(f"the covariance is {scaling['scaling']}", UserWarning, stacklevel=2)
        if leaked.warning and not subtract_leakage:
            warnings.warn(leaked.warning, UserWarning, stacklevel=2)

    def _with_unbiased_inverse(
        self, found: sacc_files.Measurement, model: str | None
    ) -> tuple[sacc_files.Measurement, dict[str, Any]]:
        """Scale a covariance if it was measured, and return what the metadata must say of that."""
        if not (count := self.measured_on(model or MEASURED)):
            return found, {}
        if "noise_maps" in (self._matrix(model) if model else self._group).attrs:
            raise InputError(
                f"the skies of {self.name!r} share noise maps, so their covariance has no unbiased "
                "inverse. Export a model's, or run no more skies than there are noise maps."
            )
        size = int(found.kept.sum())
        scale, factor = (
            1 / sample_precision_factor(count, size),
            parameter_error_factor(count, size),
        )
        words = (
            f"measured on {count:,} skies, and multiplied by {scale:.3g} so that its inverse over "
            f"all {size:,} points is unbiased; multiply the errors of parameters by {factor:.3g}"
        )
        scaling = {"scaling": words, "covariance_factor": scale, "parameter_error_factor": factor}
        return replace(found, covariance=scale * found.covariance), scaling

    def _require_a_band(self) -> None:
        if np.isnan(self._values()).all():
            raise InputError(f"every band of {self.name!r} is withheld, as {CAUSE}; {CURES}.")

    def _protect_inputs(self, target: str | os.PathLike[str]) -> None:
        facts = self._file.attrs
        maps = json.loads(facts["provenance"])["checksums"]  # an observed map's key is its path
        own = [*self._home.glob("*.h5"), *self._home.glob("*.json"), *self._home.glob("setup/*")]
        others = [*maps, *own, *self._home.glob("blocks/*/*")]
        protect_inputs(os.fspath(target), migration.settings_of_results(facts), others)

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
        if model is None and self.predicted and self.realisations < FEWEST_REALISATIONS:
            warnings.warn(
                f"the errors are measured on only {self.realisations} realisations, and so are "
                f"uncertain by {self.sigma_error().max():.0%}; export with --model "
                f"{self.default_model}",
                UserWarning,
                stacklevel=3,
            )
        if refuted := self.refutation(model):
            labels["warning"] = refuted
            cure = "add `exact` to its models"
            if self.advice.model != model:
                cure = f"leave out the model, and the export takes {self.advice.model}"
            warnings.warn(f"{refuted}; {cure}", UserWarning, stacklevel=3)
        if (withheld := np.isnan(self._values())).any():
            labels["withheld"] = bands_in_words(self.spectra, self.ell_min, self.ell_max, withheld)
        elif self.near_band_limit.any():  # as older results mark their bands
            labels["near_band_limit"] = (
                f"the bands from l = {self.ell_min[self.near_band_limit][0]}"
            )
        return labels

    def model_or_default(self, model: str | None) -> str | None:
        """Return the model that an export takes for this one, or None for the simulations."""
        model = model or self.advice.model
        is_own = model == MEASURED and model not in self.predicted and self.realisations > 1
        return None if is_own else model
