"""Fills in the defaults that depend on other keys, and refuses keys that cannot go together."""

import graphlib
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeVar

from msgspec.structs import replace

from mcsim.config.definition import Campaign
from mcsim.config.keys import (
    Check,
    NoiseSettings,
    Numbered,
    ObservationSettings,
    Settings,
    SkySettings,
)
from mcsim.covariance import CORRECTED, EXACT, MODELS
from mcsim.errors import InputError, about
from mcsim.estimators.base import EstimatorConfig, Spec
from mcsim.io.objects import stands_for_array
from mcsim.io.source import Source
from mcsim.observation.cost import Size
from mcsim.observation.masks import BUILT_IN_MASKS
from mcsim.observation.scan import Scan
from mcsim.observation.theory import BUILT_IN
from mcsim.wording import nearest

AnySource = TypeVar("AnySource", bound=Source)
AnySettings = TypeVar("AnySettings", bound=ObservationSettings)
_MOST_ESTIMATORS = 256


def resolve(settings: Settings, name: str, folder: Path) -> Campaign:
    """A whole campaign, whose paths are relative to `folder`."""
    settings = resolve_observation(settings, folder)
    specs = _estimators(settings, folder)
    checks = []
    for number, check in enumerate(settings.checks):
        with about(f"checks.{number}"):
            checks.append(_check(check, specs))
    if settings.run.control_variates:
        _check_control_variates(settings)
    configs = {name: specs[name].config for name in settings.estimators}
    return Campaign(name, replace(settings, estimators=configs, checks=tuple(checks)), specs)


def resolve_observation(settings: AnySettings, folder: Path) -> AnySettings:
    """The sections that decide the maps."""
    sky = _sky(settings.sky, folder)
    noise = settings.noise and _noise(settings.noise, sky.nside, folder)
    mask = settings.mask and replace(
        settings.mask, source=_named_or_file(settings.mask.source, list(BUILT_IN_MASKS), folder)
    )
    effects = tuple(replace(e, code=_code(e.code, folder)) for e in settings.effects)
    return replace(settings, sky=sky, noise=noise, mask=mask, effects=effects)


def resolve_estimator(
    name: str,
    config: EstimatorConfig,
    size: Size,
    inputs: Mapping[str, Spec],
    folder: Path,
    checked_models: Sequence[str] = (),
) -> Spec:
    """One estimator, with every key that it leaves to a default stated."""
    if config.probes and config.exact_accuracy:
        raise InputError("probes and exact_accuracy both set the error of `exact`. Keep one.")
    config = config.with_defaults(size)
    layout = config.layout(size, inputs)
    config = replace(
        _with_models(config, config.allowed_models(inputs), checked_models, folder),
        lmax=layout.bands.lmax,
        bands=config.bands or (None if inputs else 1),
        flat_in=layout.bands.flat_in,
        spectra=layout.names,
        **({"code": _code(config.code, folder)} if hasattr(config, "code") else {}),
    )
    return Spec(name, config, layout, inputs)


def _path(text: str, folder: Path) -> str:
    if stands_for_array(text):
        return text
    return os.path.normpath(folder / os.path.expanduser(text))  # noqa: PTH111 (Path's may raise)


def _file(given: str | AnySource, folder: Path, kind: type[AnySource]) -> AnySource:
    source = kind(given) if isinstance(given, str) else given
    return replace(source, file=_path(source.file, folder))


def _named_or_file(given: str | Source, names: list[str], folder: Path) -> str | Source:
    return given if given in names else _file(given, folder, Source)


def _code(reference: str, folder: Path) -> str:
    path, colon, function = reference.rpartition(":")
    return f"{_path(path, folder)}:{function}" if colon and path.endswith(".py") else reference


def _only_one(table: object, section: str, *keys: str) -> None:
    stated = [f"{section}.{key}" for key in keys if getattr(table, key) is not None]
    if len(stated) > 1:
        raise InputError(f"{' and '.join(stated)} both set the same thing. Keep one.")


def _sky(sky: SkySettings, folder: Path) -> SkySettings:
    if sky.nside & (sky.nside - 1):
        raise InputError(
            f"sky.nside must be a power of two, such as {2 ** sky.nside.bit_length()}."
        )
    if (sky.lmax or 0) >= 3 * sky.nside:
        raise InputError(
            f"sky.lmax = {sky.lmax} is more than the pixels can hold. Lower it to 3 nside - 1 = "
            f"{3 * sky.nside - 1}, or raise sky.nside."
        )
    _only_one(sky, "sky", "r", "r_tt10")
    _only_one(sky, "sky", "beam", "beam_fwhm_arcmin")
    spectra = _named_or_file(sky.spectra, list(BUILT_IN), folder)
    if isinstance(spectra, Source) and (sky.r or sky.r_tt10):
        raise InputError(
            "sky.r adds tensors to built-in spectra only. Remove it, and put them in the file."
        )
    return replace(
        sky,
        lmax=sky.lmax or 2 * sky.nside,
        spectra=spectra,
        r=None if sky.r_tt10 is not None else sky.r or 0.0,
        beam=None if sky.beam is None else _file(sky.beam, folder, Source),
        beam_fwhm_arcmin=(sky.beam_fwhm_arcmin or 0.0) if sky.beam is None else None,
        maps=None if sky.maps is None else _file(sky.maps, folder, Numbered),
    )


def _noise(noise: NoiseSettings, nside: int, folder: Path) -> NoiseSettings:
    _only_one(noise, "noise", "sigma_t_uk", "depth_t_uk_arcmin", "matrix")
    _only_one(noise, "noise", "sigma_p_uk", "depth_p_uk_arcmin", "matrix")
    _only_one(noise, "noise", "detector_angles_deg", "matrix")
    for key in ("scan", "detector_angles_deg"):
        if getattr(noise, key) is not None and noise.hits != "planck":
            raise InputError(f'noise.{key} describes the built-in scan. Set noise.hits = "planck".')
    noise = replace(
        noise,
        hits=_named_or_file(noise.hits, ["uniform", "planck"], folder),
        scan=(noise.scan or Scan()) if noise.hits == "planck" else None,
        maps=None if noise.maps is None else _file(noise.maps, folder, Numbered),
    )
    if noise.matrix is not None:
        return replace(noise, matrix=_file(noise.matrix, folder, Source))
    side_arcmin = 60 * math.degrees(math.sqrt(math.pi / 3) / nside)
    t, p = (
        sigma if depth is None else depth / side_arcmin
        for sigma, depth in [
            (noise.sigma_t_uk, noise.depth_t_uk_arcmin),
            (noise.sigma_p_uk, noise.depth_p_uk_arcmin),
        ]
    )
    if not (t or p) and (terms := noise.correlated()):
        raise InputError(
            f"noise.{next(iter(terms))} is set against the white level. Add noise.sigma_t_uk."
        )
    return replace(
        noise,
        sigma_t_uk=(p or 0) / math.sqrt(2) if t is None else t,
        sigma_p_uk=(t or 0) * math.sqrt(2) if p is None else p,
        depth_t_uk_arcmin=None,
        depth_p_uk_arcmin=None,
    )


def _estimators(settings: Settings, folder: Path) -> dict[str, Spec]:
    """The estimators in an order in which each comes after its inputs."""
    configs = settings.estimators
    if not 0 < len(configs) <= _MOST_ESTIMATORS:
        raise InputError(
            f"there must be from 1 to {_MOST_ESTIMATORS} estimators: tables such as "
            '[estimators.flat], with kind = "pcl".'
        )
    graph = {name: config.input_names() for name, config in configs.items()}
    for name, inputs in graph.items():
        _check_name(name, "estimators")
        for needed in inputs:
            if needed not in configs:
                raise InputError(
                    f"estimators.{name}: there is no estimator {needed!r}. "
                    f"{nearest(needed, configs)}"
                )
    try:
        order = list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        cycle = " <- ".join(error.args[1])
        raise InputError(f"estimators: the inputs form a cycle, {cycle}. Break it.") from None
    specs: dict[str, Spec] = {}
    for name in order:
        checked = [c.model for c in settings.checks if c.model and c.estimator in (name, None)]
        given = {other: specs[other] for other in graph[name]}
        with about(f"estimators.{name}"):
            specs[name] = resolve_estimator(
                name, configs[name], settings.size(), given, folder, checked
            )
    return specs


def _check_name(name: str, section: str) -> None:
    if not name.isprintable() or name.strip(". ") == "":
        raise InputError(
            f"{section}: {name!r} cannot be a name. Use printable text, such as `flat`."
        )


def _with_models(
    config: EstimatorConfig, analytic: Sequence[str], checked: Sequence[str], folder: Path
) -> EstimatorConfig:
    """Its models are those listed, those that the user supplies, and those that a check names."""
    files = {
        name: _path(file if isinstance(file, str) else file.get("file", ""), folder)
        for name, file in config.covariances.items()
    }
    for name in files:
        _check_name(name, "covariances")
        if name in (*MODELS, CORRECTED):
            raise InputError(f"covariances.{name} has the name of a built-in model. Rename it.")
    listed = config.default_models() if config.models is None else config.models
    if config.models is None and config.exact_accuracy and EXACT in analytic:
        listed = (*listed, EXACT)
    models = tuple(dict.fromkeys([*listed, *files, *checked]))
    allowed = [*analytic, *files]
    for model in models:
        require_model(model, allowed + [CORRECTED] * bool(allowed))
    return replace(config, models=models, covariances=files)


def require_model(model: str, allowed: Sequence[str]) -> None:
    """Raises InputError, with what would do, unless the model is among those allowed."""
    if model in allowed:
        return
    if model not in (*MODELS, CORRECTED):
        known = dict.fromkeys([*MODELS, CORRECTED, *allowed])
        raise InputError(f"there is no model {model!r}. {nearest(model, known)}")
    cure = f"Choose from {', '.join(allowed)}." if allowed else "Supply one in `covariances`."
    raise InputError(f"the model {model!r} does not apply to this estimator. {cure}")


def _check(check: Check, specs: Mapping[str, Spec]) -> Check:
    if check.estimator is None and len(specs) > 1:
        raise InputError(f"`estimator` is missing. Choose from {', '.join(specs)}.")
    name = next(iter(specs)) if check.estimator is None else check.estimator
    if name not in specs:
        raise InputError(f"there is no estimator {name!r}. {nearest(name, specs)}")
    layout = specs[name].layout
    if missing := [s for s in check.spectra or () if s not in layout.names]:
        raise InputError(
            f"{name!r} does not estimate {missing[0]}. Choose from {', '.join(layout.names)}."
        )
    if not layout.bands.within(check.ell).any():
        raise InputError(
            f"no band of {name!r} has its centre in ell = {list(check.ell or ())}. Choose a range "
            f"within [{layout.bands.edges[0]}, {layout.bands.lmax}]."
        )
    if check.quantity and (check.quantity == "bias") == bool(check.model):
        cure = "Remove `model`" if check.model else 'Add one, such as model = "exact"'
        needs = "no" if check.model else "a"
        raise InputError(f'quantity = "{check.quantity}" takes {needs} model. {cure}.')
    values = len(set(check.spectra or layout.names)) * layout.bands.within(check.ell).sum()
    if check.quantity == "correlations" and values < 2:
        raise InputError("one band power has no correlations. Widen `ell`, or add `spectra`.")
    return replace(check, estimator=name)


def _check_control_variates(settings: Settings) -> None:
    custom = any(config.kind == "custom" for config in settings.estimators.values())
    if settings.effects or settings.sky.maps is not None or custom:
        raise InputError(
            "run.control_variates relies on the built-in signal and on exact windows, which "
            "effects, sky.maps and custom estimators do not have. Turn it off."
        )
