"""Fills in the defaults that depend on other keys, and refuses keys that cannot go together."""

import dataclasses
import graphlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from mcsim.base.errors import InputError, about
from mcsim.base.wording import nearest
from mcsim.config import paths
from mcsim.config.decoding import decode
from mcsim.config.definition import Campaign
from mcsim.config.fits import resolve_coverage, resolve_fit
from mcsim.config.keys import MaskSettings, Settings
from mcsim.config.map_sets import map_sets, with_noise_maps_counted
from mcsim.config.observing import resolve_mask, resolve_observation
from mcsim.covariance import CORRECTED, EXACT, MODELS
from mcsim.estimators.base import EstimatorConfig, Spec
from mcsim.estimators.covariances import USUAL_ACCURACY, gain_of_probes, require_adjoint
from mcsim.estimators.selection import selected
from mcsim.io.band_edges import read_band_edges
from mcsim.io.source import Source
from mcsim.observation.cost import Size
from mcsim.verdicts.requests import Check, FitSettings

_MOST_ESTIMATORS = 256
_MOST_TEMPLATES = 256
_FINEST_ACCURACY = 1e-5


def resolve(settings: Settings, name: str, folder: Path) -> Campaign:
    """A whole campaign, whose paths are relative to `folder`."""
    left_out = settings.left_out()
    settings = resolve_observation(settings, folder)
    if any(config.averages_noise_maps for config in settings.estimators.values()):
        settings = with_noise_maps_counted(settings)
    if settings.fit:
        with about("fit"):
            settings = replace(settings, fit=resolve_fit(settings.fit, settings))
    specs = _estimators(settings, folder)
    checks = []
    for number, check in enumerate(settings.checks):
        with about(f"checks.{number}"):
            checks.append(_check(check, specs, settings.fit))
    if settings.run.control_variates:
        _check_control_variates(settings)
    configs = {name: specs[name].config for name in settings.estimators}
    settings = replace(settings, estimators=configs, checks=tuple(checks))
    campaign = Campaign(name, settings, specs, left_out)
    _check_maps_made_elsewhere(campaign)
    return campaign


def resolve_estimator(
    name: str,
    config: EstimatorConfig,
    size: Size,
    inputs: Mapping[str, Spec],
    folder: Path,
    checked_models: Sequence[str] = (),
) -> Spec:
    """One estimator, with every key that it leaves to a default stated."""
    if 0 < (config.exact_accuracy or 0) < _FINEST_ACCURACY:
        raise InputError(
            f"exact_accuracy must be at least {_FINEST_ACCURACY:g}. Set it to 0 for every mode."
        )
    config = _with_bands_of_file(config.with_defaults(size), size, inputs, folder)
    layout = config.layout(size, inputs)
    named: dict[str, Any] = {}
    if hasattr(config, "code"):
        named["code"] = paths.code(config.code, folder)
    if config.own_mask is not None:
        named["mask"] = resolve_mask(decode(config.own_mask, MaskSettings, "mask"), folder)
    if config.templates:
        named["deproject"] = _templates(config.templates, folder)
    has_exact = size.has_adjoint or config.reads_input_spectra
    config = replace(
        _with_models(Spec(name, config, layout, inputs, has_exact), checked_models, folder),
        lmax=layout.bands.lmax,
        bands=config.bands or (None if inputs else 1),
        flat_in=layout.bands.flat_in,
        spectra=layout.names,
        **named,
    )
    return _with_accuracy(Spec(name, config, layout, inputs, has_exact), size)


def _with_bands_of_file(
    config: EstimatorConfig, size: Size, inputs: Mapping[str, Spec], folder: Path
) -> EstimatorConfig:
    """Put the edges in place of a file of bands. Bands that end above lmax are left out."""
    if config.bands is None or isinstance(config.bands, int | tuple):
        return config
    with about("bands"):
        source = paths.file(decode(config.bands, str | Source), folder, Source)
        assert source is not None
        edges = sorted({max(edge, 2) for edge in read_band_edges(source)})
    lmax = replace(config, bands=None).layout(size, inputs).bands.lmax
    if len(within := tuple(edge for edge in edges if edge <= lmax + 1)) < 2:
        raise InputError(
            f"bands: the first band of {source.file} ends above lmax, {lmax}. Raise it."
        )
    return replace(config, bands=within)


def _with_accuracy(spec: Spec, size: Size) -> Spec:
    """State how `exact` is found: by probes where those are cheaper, or else by every mode."""
    config = spec.config
    if config.exact_accuracy is not None:
        return spec
    gains = EXACT in spec.allowed_models and gain_of_probes(spec, size.lmax) > 1
    accuracy = USUAL_ACCURACY if gains else 0.0
    return dataclasses.replace(spec, config=replace(config, exact_accuracy=accuracy))


def _templates(given: Any, folder: Path) -> tuple[Source | None, ...]:
    listed = given if isinstance(given, list | tuple) else [given]
    if len(listed) > _MOST_TEMPLATES:
        raise InputError(f"`deproject` may list at most {_MOST_TEMPLATES} templates.")
    files = (decode(one, str | Source, f"deproject.{n}") for n, one in enumerate(listed))
    return tuple(paths.file(one, folder, Source) for one in files)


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


def _with_models(spec: Spec, checked: Sequence[str], folder: Path) -> EstimatorConfig:
    """Its models are those listed, those that the user supplies, and those that a check names."""
    config, analytic = spec.config, spec.allowed_models
    files = {
        name: paths.path(file if isinstance(file, str) else file.get("file", ""), folder)
        for name, file in config.covariances.items()
    }
    for name in files:
        _check_name(name, "covariances")
        if name in (*MODELS, CORRECTED):
            raise InputError(f"covariances.{name} has the name of a built-in model. Rename it.")
    usual = tuple(model for model in config.default_models() if model in analytic)
    listed = usual if config.models is None else config.models
    models = tuple(dict.fromkeys([*listed, *files, *checked]))
    allowed = [*analytic, *files]
    for model in models:
        require_adjoint(model, spec)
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


def _check(check: Check, specs: Mapping[str, Spec], fit: FitSettings | None) -> Check:
    if check.estimator is None and len(specs) > 1:
        raise InputError(f"`estimator` is missing. Choose from {', '.join(specs)}.")
    name = next(iter(specs)) if check.estimator is None else check.estimator
    if name not in specs:
        raise InputError(f"there is no estimator {name!r}. {nearest(name, specs)}")
    if check.quantity == "coverage":
        return resolve_coverage(
            replace(check, estimator=name), fit, specs[name].config.is_null_test
        )
    if check.parameter or check.likelihood or check.level or check.side:
        raise InputError(
            '`parameter`, `likelihood`, `level` and `side` need quantity = "coverage".'
        )
    layout = specs[name].layout
    with about(f"among the spectra of {name!r}"):
        spectra = selected(layout.spectra, check.spectra)
    if not layout.bands.within(check.ell).any():
        raise InputError(
            f"no band of {name!r} has its centre in ell = {list(check.ell or ())}. Choose a range "
            f"within [{layout.bands.edges[0]}, {layout.bands.lmax}]."
        )
    if check.quantity and (check.quantity == "bias") == bool(check.model):
        cure = "Remove `model`" if check.model else 'Add one, such as model = "exact"'
        needs = "no" if check.model else "a"
        raise InputError(f'quantity = "{check.quantity}" takes {needs} model. {cure}.')
    values = len(spectra) * layout.bands.within(check.ell).sum()
    if check.quantity == "correlations" and values < 2:
        raise InputError("one band power has no correlations. Widen `ell`, or add `spectra`.")
    return replace(check, estimator=name)


def _check_control_variates(settings: Settings) -> None:
    custom = any(config.kind == "custom" for config in settings.estimators.values())
    if settings.effects or settings.reads_signal or custom:
        raise InputError(
            "run.control_variates relies on the built-in signal and on exact windows, which "
            "effects, sky.maps, foregrounds' maps and custom estimators do not have. Turn it off."
        )
    if settings.sky.simulate_nside:
        raise InputError(
            "run.control_variates relies on windows, which know nothing of the power that "
            "sky.simulate_nside adds. Turn it off."
        )
    if not all(one.simulate for one in settings.every_foreground.values()):
        raise InputError("run.control_variates needs every foreground simulated. Turn it off.")


def _check_maps_made_elsewhere(campaign: Campaign) -> None:
    settings, configs = campaign.settings, campaign.settings.estimators
    signals = [one for one in map_sets(settings) if one.noise_of is None]
    filtered = [one.key for one in signals if one.numbered.filtered and settings.filters]
    for name, config in configs.items():
        if filtered and config.reads_input_spectra:
            raise InputError(
                f"estimators.{name} needs the sky as it was before the filter, and {filtered[0]} "
                "are filtered. Leave that estimator out."
            )
        if campaign.reused_noise_maps and CORRECTED in (config.models or ()):
            raise InputError(
                f"estimators.{name}: the corrected model is tested on independent skies, and these "
                f"share noise maps. Leave it out, or run {campaign.reused_noise_maps} realisations."
            )
