"""The defaults and the refusals of [fit], and of the checks of its coverage."""

from msgspec.structs import replace

from mcsim.base.errors import InputError
from mcsim.base.wording import nearest
from mcsim.config.keys import ObservationSettings, Settings
from mcsim.estimators.selection import selected
from mcsim.inference import pixel_likelihood
from mcsim.inference.band_likelihoods import LIKELIHOODS
from mcsim.inference.sky_model import KINDS, SCALED
from mcsim.sphere.labels import B, E, Field, T
from mcsim.sphere.modes import mode_count
from mcsim.verdicts.requests import Check, FitSettings

_OF_POWER_LAWS = [key for kind in KINDS for key in (f"amplitude_{kind}_uk2", f"alpha_{kind}")]


def resolve_fit(keys: FitSettings, settings: Settings) -> FitSettings:
    """Return [fit] with its `parameters` and `spectra` stated, or raise InputError.

    QML's default likelihood depends on the modes of its bands, which are not known yet. So in a
    campaign with QML, a `likelihood` that is left out stays unset.
    """
    if keys.ell and keys.ell[0] > keys.ell[1]:
        raise InputError("`ell` runs backwards", f"Write {list(keys.ell[::-1])}")
    has_qml = any(config.kind == "qml" for config in settings.estimators.values())
    names, known = keys.parameters or ("r",), _parameters(settings)
    for name in names:
        if name == "tau" and name not in known:
            raise InputError('tau is tabulated for sky.spectra = "planck2018" alone', "Use those")
        if (owner := name.split(".")[0]) in {
            "dust",
            "synchrotron",
        } - settings.every_foreground.keys():
            raise InputError(
                f"this sky has no parameter {name!r}",
                f"Add [foregrounds.{owner}]",
                kind="unknown name",
            )
        if name not in known:
            raise InputError(
                f"this sky has no parameter {name!r}", nearest(name, known), kind="unknown name"
            )
        if names.count(name) > 1:
            raise InputError(f"`parameters` has {name!r} twice", "Name each once")
    spectra = (
        keys.spectra or tuple(dict.fromkeys(filter(None, map(_spectrum_of, names)))) or ("BB",)
    )
    selected(settings.size().fields.spectra, spectra)
    likelihoods = tuple(dict.fromkeys(keys.likelihoods or (() if has_qml else ("gaussian",))))
    resolved = FitSettings(keys.ell, names, likelihoods or None, spectra)
    if "pixel" in likelihoods:
        _check_pixels(resolved, settings)
    return resolved


def fields_of_pixels(keys: FitSettings) -> tuple[Field, ...]:
    """The fields that the pixel likelihood reads: E and B go together, as a mask mixes them."""
    kinds = {kind for name in keys.spectra or () for kind in name[:2]}
    return (T,) * ("T" in kinds) + (E, B) * bool(kinds - {"T"})


def range_of_pixels(keys: FitSettings) -> tuple[int, int]:
    assert keys.ell is not None
    return max(keys.ell[0], 2), keys.ell[1]


def resolve_coverage(check: Check, keys: FitSettings | None, is_null_test: bool) -> Check:
    """A check of coverage, with the parameter and the likelihood that it judges."""
    if keys is None or is_null_test:
        raise InputError(
            'quantity = "coverage" judges the fits to an estimator of the sky',
            "Add [fit]",
            kind="missing key",
        )
    if check.tolerance >= 1:
        raise InputError(
            "the `tolerance` on coverage is a share, so 5% is 0.05", "Give one below 1"
        )
    if check.spectra or check.ell:
        raise InputError(
            "coverage is that of the whole fit",
            "Put `spectra` and `ell` in [fit]",
            kind="conflicting keys",
        )
    parameters, likelihoods = keys.parameters or (), keys.likelihoods
    check = replace(
        check,
        parameter=check.parameter or parameters[0],
        likelihood=check.likelihood or next(iter(likelihoods), None),
    )
    choices = [(check.parameter, parameters)]
    if check.likelihood:
        choices.append((check.likelihood, likelihoods or tuple(LIKELIHOODS)))
    for name, known in choices:
        if name not in known:
            raise InputError(
                f"[fit] has no {name!r}",
                f"Add it there, or choose from {', '.join(known)}",
                kind="unknown name",
            )
    if not check.model and check.likelihood != "pixel":
        raise InputError(
            'quantity = "coverage" takes a model',
            'Add one, such as model = "exact"',
            kind="missing key",
        )
    return check


def _parameters(settings: ObservationSettings) -> list[str]:
    names = ["r", "a_lens", *["tau"] * (settings.sky.spectra == "planck2018"), *SCALED]
    for name, keys in settings.every_foreground.items():
        names += [
            f"{name}.{key}"
            for key in ("beta", "temperature_k", *_OF_POWER_LAWS)
            if getattr(keys, key) is not None
        ]
    return names + ["correlation"] * (len(settings.every_foreground) > 1)


def _spectrum_of(parameter: str) -> str | None:
    """The spectrum that it is fitted to by default, if it has one of its own."""
    own = {"r": "BB", "a_lens": "BB", "tau": "EE"} | {name: name for name in SCALED}
    return own.get(parameter) or next(
        (kind.upper() for kind in KINDS if f"_{kind}" in parameter), None
    )


def _check_pixels(keys: FitSettings, settings: ObservationSettings) -> None:
    size, most = settings.size(), pixel_likelihood.MOST_PARAMETERS
    if len(keys.parameters or ()) > most:
        raise InputError(
            f"the pixel likelihood takes at most {most} parameters",
            'Fit fewer, or use "hl"',
            kind="too large",
        )
    if keys.ell is None or not 2 <= keys.ell[1] <= size.lmax:
        raise InputError(
            f"the pixel likelihood needs an `ell` that ends within sky.lmax, which is {size.lmax}",
            f"Give ell = [2, {min(12, size.lmax)}]",
        )
    if any(noise.maps and not noise.has_model for noise in settings.noises):
        raise InputError(
            "the pixel likelihood takes its noise from the model, and not from noise.maps",
            'State their level, as with depth_p_uk_arcmin, or use "hl"',
            kind="conflicting keys",
        )
    if not size.has_adjoint:
        raise InputError(
            "the pixel likelihood needs the transpose of filter.code",
            "Add filter.adjoint",
            kind="no adjoint",
        )
    (low, high), fields = (
        range_of_pixels(keys),
        len(fields_of_pixels(keys)) * len(size.fields.channels),
    )
    if (count := fields * (mode_count(high) - low**2)) > pixel_likelihood.MOST_DATA:
        last = int((pixel_likelihood.MOST_DATA / fields + low**2) ** 0.5) - 1
        raise InputError(
            f"the pixel likelihood would have {count:,} data, and takes at most "
            f"{pixel_likelihood.MOST_DATA:,}",
            f"End `ell` at {last}",
            kind="too large",
        )
