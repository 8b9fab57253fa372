"""Forecast the errors of the sky's parameters for one estimator, without simulating any sky.

No file is written. The fit takes the same settings as the table [fit] of a campaign.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from msgspec import structs

from mcsim.assembly.experiment import Experiment
from mcsim.base.arrays import Array
from mcsim.base.errors import InputError, about
from mcsim.base.notices import Notice, spelled
from mcsim.campaign import pixel_fits
from mcsim.config.decoding import decode
from mcsim.config.definition import Campaign
from mcsim.config.fits import resolve_fit
from mcsim.config.keys import ObservationSettings, Settings
from mcsim.config.plain import plain
from mcsim.covariance import FULL
from mcsim.estimators import withheld
from mcsim.estimators.aliasing import MOST_GROWTH
from mcsim.estimators.base import BuiltEstimator
from mcsim.inference.sky_model import SkyModel
from mcsim.store.in_memory import prediction_in_memory
from mcsim.verdicts.covariances import NamedCovariance, SampleMoments
from mcsim.verdicts.fitting import BandFit, band_likelihoods
from mcsim.verdicts.parameters import PIXEL
from mcsim.verdicts.record import NO_WINDOWS, Record
from mcsim.verdicts.requests import FitSettings


@dataclass(frozen=True)
class Forecast:
    """Forecasts the errors with which one estimator would measure parameters such as r."""

    experiment: Experiment
    estimator: BuiltEstimator
    settings: Settings
    keys: FitSettings  # the keys of [fit], with their defaults filled in

    @classmethod
    def of(
        cls, experiment: Experiment, estimator: BuiltEstimator, table: Mapping[str, Any]
    ) -> "Forecast":
        """Prepare a forecast from `table`, which holds the same keys as a campaign's [fit].

        Raises InputError if a key is invalid, or if no fit can be made.
        """
        spec = estimator.spec
        if spec.config.is_null_test:
            raise InputError(
                "the sky cancels in a null test, so its band powers measure no parameter",
                "Use an estimator without `difference`",
                kind="no fit",
            )
        sections = ObservationSettings.__struct_fields__
        observed = {name: getattr(experiment.settings, name) for name in sections}
        configs: dict[str, Any] = {spec.name: spec.config}
        settings = Settings(**observed, estimators=configs)
        stated = decode(plain(table, ("fit",)), FitSettings, "fit")
        with about("fit"):
            keys = resolve_fit(stated, settings)
        return cls(experiment, estimator, structs.replace(settings, fit=keys), keys)

    @property
    def is_of_pixels(self) -> bool:
        """Whether the first of the fit's likelihoods is that of the pixels, not of band powers."""
        return self.keys.likelihoods[:1] == (PIXEL,)

    def of_pixels(self) -> dict[str, float]:
        """Return each parameter's sigma under the pixel likelihood, by name."""
        spec = self.estimator.spec
        campaign = Campaign("", self.settings, {spec.name: spec}, frozenset())
        with prediction_in_memory(self.experiment, self.estimator, self.settings) as prediction:
            likelihood = pixel_fits.likelihood_of(campaign, self.experiment, prediction)
        return dict(zip(likelihood.sky.names, map(float, likelihood.sigma), strict=True))

    def of_band_powers(self, model: str, covariance: Array) -> tuple[dict[str, float], str]:
        """Return each parameter's forecast error by name, and a warning or "".

        `covariance` is the covariance of the band powers, and `model` names its covariance model.
        The forecast uses every fitted band. For a real map, mcsim withholds some bands as
        unreliable. The warning is given if the errors would be clearly larger without them.
        """
        assert self.keys.parameters
        with prediction_in_memory(self.experiment, self.estimator, self.settings) as prediction:
            record = prediction.record(self.estimator.spec.name)
            if not record.has_windows:
                raise InputError(NO_WINDOWS, kind="no windows")
            record = replace(record, models={model: NamedCovariance(covariance, True)})
            if model == FULL:
                terms = self.experiment.terms(self.estimator).items()
                record = replace(
                    record,
                    shift=self.experiment.shift(self.estimator),
                    terms={key: term.dense() for key, term in terms},
                )
            sky = prediction.sky_model(self.keys.parameters)
            sigma = self._sigma(record, sky, covariance)
            warning = self._warning_of_real_map(record, sky, covariance, sigma)
        return dict(zip(sky.names, sigma.tolist(), strict=True)), warning

    def _sigma(self, record: Record, sky: SkyModel, covariance: Array) -> Array:
        """Return the parameters' forecast errors for band powers with this `covariance`.

        The first of the fit's likelihoods is used. `record` must hold exactly one covariance model.
        """
        (model,) = record.models
        likelihood = band_likelihoods(record, sky, self.keys, self.settings.splits)[0]
        return BandFit.of(record, sky, self.keys, likelihood, covariance, model=model).fitter.sigma

    def _warning_of_real_map(
        self, record: Record, sky: SkyModel, covariance: Array, sigma: Array
    ) -> str:
        """Return a warning if a real map would give larger errors than `sigma`, or else "".

        For a real map, mcsim withholds some bands as unreliable. The warning is given if leaving
        them out raises a parameter's error by over 5%.
        """
        if record.withheld is None or not record.withheld.any():
            return ""
        powers = np.where(record.withheld, np.nan, record.expected)
        real_map = replace(record, is_observed=True, moments=SampleMoments(powers))
        try:
            real_sigma = self._sigma(real_map, sky, covariance)
        except InputError:
            outcome = "no fit could be made"
        else:
            worst = int(np.argmax(real_sigma / sigma))
            if real_sigma[worst] <= (1 + MOST_GROWTH) * sigma[worst]:
                return ""
            outcome = (
                f"the error of {sky.names[worst]} would be {real_sigma[worst]:.3g}, and not "
                f"{sigma[worst]:.3g}"
            )
        return Notice(
            f"the forecast uses bands that would be withheld from a real map, because "
            f"{withheld.CAUSE}. Without those bands, {outcome}",
            f"Leave those bands out with `ell`, raise {spelled('sky.lmax')}, or use smaller "
            "pixels. The estimator's attribute `withheld` marks them",
            kind="withheld bands",
        )
