"""The fits of [fit]'s `parameters`: their model, from a results file, and how it stores them."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import h5py
import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.covariance import EXACT
from mcsim.estimators.withheld import CAUSE, CURES
from mcsim.inference.band_likelihoods import LIKELIHOODS, hamimeche_lewis
from mcsim.inference.band_likelihoods.base import Fiducial
from mcsim.inference.fitter import Fitted, Fitter, covariance_from, first_steps
from mcsim.inference.likelihood import Whitener
from mcsim.inference.sky_model import SCALED, BandModel, SkyModel
from mcsim.observation.sky import theory
from mcsim.results import sky
from mcsim.results.fitting import aliasing_of, usable
from mcsim.results.layout import estimator_path
from mcsim.sphere.labels import BB, TEB, Spectrum, named
from mcsim.store import hdf

PIXEL = "pixel"
_FEW_MODES = 200  # a band power of so many has a skewness of 0.2
# The bias of "hl" that correlated bands give, in sigma: a default fit takes it out between these.
_SLIGHT_BIAS, _MOST_BIAS = 0.07, 0.2


def sky_model(file: h5py.File, settings: Mapping[str, Any]) -> SkyModel:
    """The model of the sky in a results file, whose campaign has these resolved settings."""
    keys, cmb, group = settings["sky"], sky.read_cmb(file), file["sky"]
    stated = {"r": float(group.attrs["r"]), "a_lens": keys.get("a_lens", 1.0)}
    stated |= {"tau": keys.get("tau", theory.PLANCK_DEPTH), **dict.fromkeys(SCALED, 1.0)}
    lensing = cmb[TEB.row(*BB)]
    if isinstance(keys["spectra"], str):
        scalars = theory.built_in(keys["spectra"], cmb.shape[1] - 1, keys.get("tau"))[0]
        lensing = scalars[TEB.row(*BB)]
    for name, table in settings.get("foregrounds", {}).items():
        own = (
            {f"{name}.{k}": v for k, v in table.items()}
            if isinstance(table, dict)
            else {name: table}
        )
        stated |= {key: value for key, value in own.items() if isinstance(value, float)}
    fields, bands = sky.read_fields(file), sky.read_passbands(file)
    return SkyModel(
        names=tuple(settings["fit"]["parameters"]),
        stated=stated,
        fields=fields,
        cmb=cmb,
        tensors=group["tensors"][()],
        lensing=lensing,
        tables={name: one[()] for name, one in group.get("foregrounds", {}).items()},
        passbands=[bands[name] for name in fields.channels if name in bands],
    )


@dataclass(frozen=True)
class _Chosen:
    """The spectra and the bands of an estimator that [fit] selects."""

    group: h5py.Group
    spectra: list[Spectrum]
    rows: list[int]
    bands: Array

    @classmethod
    def of(cls, group: h5py.Group, keys: Mapping[str, Any]) -> "_Chosen":
        every, ell, wanted = named(group.attrs["spectra"]), group["ell"][()], set(keys["spectra"])
        low, high = keys.get("ell", (0, np.inf))
        rows = [row for row, spectrum in enumerate(every) if spectrum.every_name & wanted]
        bands = np.flatnonzero((low <= ell) & (ell <= high))
        return cls(group, [every[row] for row in rows], rows, bands)

    @property
    def entries(self) -> Array:
        """Their places among the flattened band powers."""
        return np.add.outer(np.multiply(self.rows, len(self.group["ell"])), self.bands).ravel()

    def covariance(self, whole: Array) -> Array:
        return whole.reshape(self.group["expected"].size, -1)[np.ix_(self.entries, self.entries)]

    def mean(self, sky: SkyModel) -> BandModel:
        windows = [self.group["windows"][row][self.bands] for row in self.rows]
        return BandModel(sky, self.spectra, np.array(windows))

    def fiducial(self, covariance: Array) -> Fiducial:
        group, rows, bands = self.group, self.rows, self.bands
        return Fiducial(
            self.spectra,
            group["expected"][rows][:, bands],
            variance=covariance.diagonal().reshape(len(rows), -1),
            modes=np.tile(band_modes(group)[bands], (len(rows), 1)),
            noise=group["noise_bias"][rows][:, bands] if "noise_bias" in group else None,
        )


@dataclass(frozen=True)
class BandFit:
    """The fit to an estimator's band powers, under one likelihood and one covariance."""

    fitter: Fitter
    used: Array  # the places of its data among the flattened band powers
    sigma: Array

    @classmethod
    def of(
        cls,
        file: h5py.File,
        settings: Mapping[str, Any],
        name: str,
        likelihood: str,
        covariance: Array,
        measured_on: int | None = None,
    ) -> "BandFit":
        """Set up the fit, or raise InputError with the reason why there can be none.

        A covariance that was `measured_on` n skies is widened, so that the intervals of P
        parameters from p band powers cover for another sky. The factor is
        (n - 1)(n - 2) / ((n - p + P - 1)(n - p + P - 2)).
        """
        group, model = file[estimator_path(name)], sky_model(file, settings)
        chosen = _Chosen.of(group, settings["fit"])
        if not (used := chosen.entries).size:
            raise InputError("it has no band power among the fit's `spectra` and `ell`")
        if not (kept := usable(group).ravel()[used]).any():
            raise InputError(f"all its band powers in the fit are withheld, as {CAUSE}; {CURES}")
        matrix = chosen.covariance(covariance)
        if n := measured_on:
            spare = n - kept.sum() + len(model.names) - 1
            matrix = (
                matrix * (n - 1) * (n - 2) / (spare * (spare - 1))
                if n > kept.sum() + 2
                else 0 * matrix
            )
        if (whitener := Whitener.of(matrix[np.ix_(kept, kept)])) is None:
            raise InputError("the covariance of these band powers has no inverse")
        mean, fiducial = chosen.mean(model), chosen.fiducial(matrix)
        deviations, offset = LIKELIHOODS[likelihood](fiducial), np.zeros(len(used))
        if likelihood == "hl" and "likelihood" not in settings["fit"]:
            size, change = _bias_of_hl(chosen, model)
            offset = change if size > _SLIGHT_BIAS else offset
        fitter = Fitter(
            model,
            lambda data, points: whitener.whiten(
                (deviations(data, mean(points)) - offset)[:, kept]
            ),
            fiducial.expected.ravel(),
        )
        return cls(fitter, used, fitter.sigma)

    def fit(self, rows: Array) -> Fitted:
        return self.fitter.fit(rows[:, self.used])


def band_likelihoods(file: h5py.File, settings: Mapping[str, Any], name: str) -> list[str]:
    """Return the likelihoods that [fit] names for band powers, or else this estimator's default.

    That is "hl" for QML if a fitted band has few modes, and if its band powers are near enough to
    the Wishart distribution that "hl" assumes. Those of PCL on a sharp mask are not, nor are
    cross-spectra of splits or of channels, nor bands that are strongly correlated.
    """
    if stated := settings["fit"].get("likelihood"):
        return [likelihood for likelihood in stated if likelihood != PIXEL]
    group = file[estimator_path(name)]
    chosen = _Chosen.of(group, settings["fit"])
    channels = {channel for spectrum in chosen.spectra for channel in spectrum.channels}
    is_of_one_map = len(channels) == 1 and settings.get("noise", {}).get("splits", 1) == 1
    has_few_modes = (band_modes(group)[chosen.bands] < _FEW_MODES).any()
    if group.attrs["kind"] == "qml" and has_few_modes and is_of_one_map:
        with suppress(InputError):
            if _bias_of_hl(chosen, sky_model(file, settings))[0] <= _MOST_BIAS:
                return ["hl"]
    return ["gaussian"]


def _bias_of_hl(chosen: _Chosen, sky: SkyModel) -> tuple[float, Array]:
    """The largest bias of a parameter in sigma, and the change of band powers that would give all.

    Raises InputError if there is no exact covariance with an inverse to predict them from.
    """
    exact = chosen.group["predicted"].get(EXACT)
    covariance = np.zeros((1, 1)) if exact is None else chosen.covariance(exact[()])
    if (whitener := Whitener.of(covariance)) is None:
        raise InputError("it has no exact covariance with an inverse")
    steps = first_steps(sky)
    centre, *moved = chosen.mean(sky)(np.vstack([sky.truth, sky.truth + np.diag(steps)]))
    slopes = (moved - centre) / steps[:, None]
    weights = whitener.solve(slopes.T).T
    errors = covariance_from(weights @ slopes.T, sky.names)
    shifts = errors @ hamimeche_lewis.mean_score(chosen.fiducial(covariance), slopes, weights)
    return float(np.abs(shifts / np.sqrt(errors.diagonal())).max()), shifts @ slopes


def band_modes(group: h5py.Group) -> Array:
    """About how many modes each band of an estimator has, from <w²>² / <w⁴> of the weight."""
    weights = group["weight"][()] if "weight" in group else group.file["sky/mask"][()] > 0
    squares = np.asarray(weights, float).reshape(-1, weights.shape[-1]) ** 2
    squares /= squares.max(axis=1, keepdims=True)
    fraction = np.mean(squares.mean(axis=1) ** 2 / np.mean(squares**2, axis=1))
    modes = (group["ell_max"][()] + 1) ** 2 - group["ell_min"][()] ** 2
    return (fraction * modes).clip(1)


def write(
    parent: h5py.Group,
    likelihood: str,
    model: str,
    sky: SkyModel,
    sigma: Array,
    fitted: Fitted | None = None,
    posteriors: Sequence[Array | None] = (),
) -> None:
    """Store fits under an estimator's group, or the pixel likelihood's under the file's root."""
    group = hdf.subgroup(parent, "fits", likelihood, model)
    group.attrs.update(parameters=list(sky.names), truth=sky.truth, sigma=sigma)
    group.update((fitted or Fitted.joined([], len(sigma)))._asdict())
    group.update({f"posterior {k}": one for k, one in enumerate(posteriors) if one is not None})


def write_failure(parent: h5py.Group, likelihood: str, model: str, reason: object) -> None:
    hdf.subgroup(parent, "fits", likelihood, model).attrs["failure"] = str(reason)


def add_without_simulations(
    file: h5py.File, settings: Mapping[str, Any], name: str, measured_on: Mapping[str, int]
) -> None:
    """Store an estimator's sigmas under each model, and the fit and posteriors of any map."""
    group = file[estimator_path(name)]
    data = (group["samples"][()] - aliasing_of(group)).reshape(-1, group["expected"].size)
    for likelihood in band_likelihoods(file, settings, name):
        for key, covariance in group["predicted"].items():
            model = hdf.unescape(key)
            try:
                fit = BandFit.of(
                    file, settings, name, likelihood, covariance[()], measured_on.get(model)
                )
            except InputError as reason:
                write_failure(group, likelihood, model, reason)
                continue
            fitted = fit.fit(data)
            posteriors = (
                fit.fitter.posteriors(data[0, fit.used], fitted.values[0]) if len(data) else []
            )
            write(group, likelihood, model, fit.fitter.sky, fit.sigma, fitted, posteriors)
