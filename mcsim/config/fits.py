"""Validates [fit], and the [[checks]] that test confidence intervals, and fills in defaults."""

import dataclasses
from collections.abc import Sequence

from msgspec.structs import replace

from mcsim.base.errors import InputError
from mcsim.base.wording import nearest
from mcsim.config.effects.systematics import ErrorSettings
from mcsim.config.foregrounds import DECORRELATION_GHZ
from mcsim.config.keys import ObservationSettings, Settings
from mcsim.estimators.selection import selected
from mcsim.inference import nuisance, pixel_likelihood
from mcsim.inference.band_likelihoods import LIKELIHOODS
from mcsim.inference.nuisance import DECORRELATION, DrawnError
from mcsim.inference.sky_model import KINDS, SCALED, SkyModel, prior_of
from mcsim.observation.sky.foregrounds import NAMES as FOREGROUNDS
from mcsim.sphere.labels import B, E, Field, T
from mcsim.sphere.modes import mode_count
from mcsim.verdicts.requests import Check, FitSettings

_OF_POWER_LAWS = [key for kind in KINDS for key in (f"amplitude_{kind}_uk2", f"alpha_{kind}")]


def resolve_fit(keys: FitSettings, settings: Settings) -> FitSettings:
    """Check the [fit] table, and return it with its defaults filled in.

    If the campaign has a QML estimator, `likelihood` gets no default here. QML's default depends on
    the number of modes in each band, which is known only after the estimator is built.
    """
    if keys.ell and keys.ell[0] > keys.ell[1]:
        raise InputError(
            "`ell` must give the lower multipole first", f"Write {list(keys.ell[::-1])}"
        )
    has_qml = any(config.kind == "qml" for config in settings.estimators.values())
    names, known = keys.parameters or ("r",), _parameters(settings)
    for name in names:
        if name == "tau" and name not in known:
            raise InputError(
                'tau can be fitted only with sky.spectra = "planck2018"',
                "Use those spectra, or do not fit tau",
                kind="conflicting keys",
            )
        if name not in known:
            owner, cure = name.split(".")[0], nearest(name, known)
            if owner in FOREGROUNDS and owner not in settings.every_foreground:
                cure = f"Add [foregrounds.{owner}]"
            raise InputError(f"this sky has no parameter {name!r}", cure, kind="unknown name")
        if names.count(name) > 1:
            raise InputError(f"`parameters` has {name!r} twice", "Name each parameter once")
    _check_priors(keys, names)
    spectra = keys.spectra or _default_spectra(names, keys.likelihoods)
    selected(settings.size().fields.spectra, spectra)
    likelihoods = tuple(dict.fromkeys(keys.likelihoods or (() if has_qml else ("gaussian",))))
    resolved = FitSettings(keys.ell, names, likelihoods or None, spectra, keys.priors or None)
    if "pixel" in likelihoods:
        _check_pixels(resolved, settings)
    return resolved


def with_effects(sky: SkyModel, settings: ObservationSettings) -> SkyModel:
    """Return a model of the sky that also knows the simulated gains, angles and decorrelations."""
    stated, drawn, frequencies = dict(sky.stated), {}, {}
    for name, keys in settings.every_foreground.items():
        stated[nuisance.parameter_of(name, DECORRELATION)] = keys.decorrelation or 1.0
        frequencies[name] = keys.decorrelation_ghz or DECORRELATION_GHZ
    for name, channel in settings.every_channel.items():
        for kind in nuisance.OF_INSTRUMENT:
            parameter = nuisance.parameter_of(name, kind)
            error = getattr(channel.systematics, kind, None) or ErrorSettings()
            stated[parameter] = error.offset
            if error.scatter:
                deviate = "shared" if error.shared else f"of {name}"
                drawn[parameter] = DrawnError(f"systematics.{kind}", deviate, error.scatter)
    return dataclasses.replace(
        sky, stated=stated, decorrelation_ghz=frequencies, drawn=drawn, seed=settings.run.seed
    )


def fields_of_pixels(keys: FitSettings) -> tuple[Field, ...]:
    """Return the fields (T, E, B) that the pixel likelihood uses.

    E and B are always used together, because a mask mixes them.
    """
    kinds = {kind for name in keys.spectra or () for kind in name[:2]}
    temperature = (T,) if "T" in kinds else ()
    polarisation = (E, B) if kinds - {"T"} else ()
    return temperature + polarisation


def range_of_pixels(keys: FitSettings) -> tuple[int, int]:
    """Return the first and last multipole that the pixel likelihood reads."""
    assert keys.ell is not None
    return max(keys.ell[0], 2), keys.ell[1]


def size_of_pixel_data(keys: FitSettings, channels: int) -> int:
    """Return the number of harmonic modes that the pixel likelihood reads."""
    low, high = range_of_pixels(keys)
    return len(fields_of_pixels(keys)) * channels * (mode_count(high) - low**2)


def resolve_coverage(check: Check, keys: FitSettings | None, is_null_test: bool) -> Check:
    """Validate a [[checks]] table that tests confidence intervals, and fill in its defaults."""
    if keys is None or is_null_test:
        raise InputError(
            'quantity = "coverage" tests the confidence intervals of fitted parameters, so it '
            "needs a fit to an estimator that is not a null test",
            "Add [fit] if it is missing, and do not name a null test as `estimator`",
            kind="missing key",
        )
    if check.tolerance >= 1:
        raise InputError(
            "the `tolerance` on coverage is a fraction, so 5% is 0.05", "Give a value below 1"
        )
    if check.spectra or check.ell:
        raise InputError(
            "a check of coverage applies to the whole fit, so it takes no `spectra` or `ell`",
            "Put `spectra` and `ell` in [fit]",
            kind="conflicting keys",
        )
    parameters, likelihoods = keys.parameters or (), keys.likelihoods
    check = replace(
        check,
        parameter=check.parameter or parameters[0],
        likelihood=check.likelihood or next(iter(likelihoods), None),
    )
    choices = (check.parameter, parameters), (check.likelihood, likelihoods or tuple(LIKELIHOODS))
    for name, known in choices:
        if name and name not in known:
            raise InputError(
                f"[fit] has no {name!r}",
                f"Add it there, or choose from {', '.join(known)}",
                kind="unknown name",
            )
    return check


def _parameters(settings: ObservationSettings) -> list[str]:
    """Return the names of all the parameters that can be fitted for this sky."""
    tau = ["tau"] if settings.sky.spectra == "planck2018" else []
    names = ["r", "a_lens", *tau, *SCALED]
    for name, keys in settings.every_foreground.items():
        names += [
            f"{name}.{key}"
            for key in ("beta", "temperature_k", *_OF_POWER_LAWS)
            if getattr(keys, key) is not None
        ]
        names.append(nuisance.parameter_of(name, DECORRELATION))
    for channel in settings.every_channel:
        names += [nuisance.parameter_of(channel, kind) for kind in nuisance.OF_INSTRUMENT]
    return [*names, "correlation"] if len(settings.every_foreground) > 1 else names


def _default_spectra(parameters: Sequence[str], likelihoods: Sequence[str]) -> tuple[str, ...]:
    """Return the spectra that are fitted if the user names none."""
    spectra = list(filter(None, map(_spectrum_of, parameters))) or ["BB"]
    if "EB" in spectra and "hl" in likelihoods:  # that likelihood needs the auto-spectra too
        spectra += ["EE", "BB"]
    return tuple(dict.fromkeys(spectra))


def _spectrum_of(parameter: str) -> str | None:
    """Return the spectrum used by default to fit a parameter, such as "BB" for r, or else None."""
    key = nuisance.owner_and_kind(parameter)[1]
    defaults = {"r": "BB", "a_lens": "BB", "tau": "EE", nuisance.ANGLE: "EB"}
    defaults |= {name: name for name in SCALED}
    return defaults.get(key) or next((kind.upper() for kind in KINDS if f"_{kind}" in key), None)


def _check_priors(keys: FitSettings, parameters: Sequence[str]) -> None:
    """Raise InputError unless each Gaussian prior is on a fitted parameter, within its limits."""
    for name, prior in keys.every_prior.items():
        if name not in parameters:
            raise InputError(
                f"`priors` names {name!r}, which is not fitted",
                f"Add it to `parameters`, or choose from {', '.join(parameters)}",
                kind="unknown name",
            )
        low, high = prior_of(name)
        if prior.centre is not None and not low <= prior.centre <= high:
            raise InputError(
                f"the prior of {name} has its centre at {prior.centre:g}, but a fit keeps that "
                f"parameter between {low:g} and {high:g}",
                "Give a centre within those limits",
            )


def _check_pixels(keys: FitSettings, settings: ObservationSettings) -> None:
    size, most = settings.size(), pixel_likelihood.MOST_PARAMETERS
    lacking = nuisance.of_kinds(keys.parameters or (), *nuisance.IDEAL)
    if lacking or keys.priors:
        raise InputError(
            f"the pixel likelihood cannot fit {lacking[0]}"
            if lacking
            else "the pixel likelihood takes no `priors`",
            'Use likelihood = "hl" or "gaussian"',
            kind="conflicting keys",
        )
    if len(keys.parameters or ()) > most:
        raise InputError(
            f"the pixel likelihood takes at most {most} parameters",
            'Fit fewer parameters, or use likelihood = "hl"',
            kind="too large",
        )
    if keys.ell is None or not 2 <= keys.ell[1] <= size.lmax:
        raise InputError(
            "the pixel likelihood needs a range `ell` that ends between 2 and sky.lmax, which is "
            f"{size.lmax}",
            f"Give ell = [2, {min(12, size.lmax)}]",
        )
    if any(noise.maps and not noise.has_model for noise in settings.noises):
        raise InputError(
            "the pixel likelihood needs a noise covariance, which noise.maps does not give",
            'Set a noise level, such as depth_p_uk_arcmin, or use likelihood = "hl"',
            kind="conflicting keys",
        )
    if not size.has_adjoint:
        raise InputError(
            "the pixel likelihood needs the transpose of filter.code",
            "Add filter.adjoint",
            kind="no adjoint",
        )
    count = size_of_pixel_data(keys, len(size.fields.channels))
    if count > pixel_likelihood.MOST_DATA:
        low = range_of_pixels(keys)[0]
        fields = len(fields_of_pixels(keys)) * len(size.fields.channels)
        last = int((pixel_likelihood.MOST_DATA / fields + low**2) ** 0.5) - 1
        raise InputError(
            f"the pixel likelihood would use {count:,} modes, but its limit is "
            f"{pixel_likelihood.MOST_DATA:,}",
            f"Lower the upper end of `ell` to {last}",
            kind="too large",
        )
