"""Which solver a qml estimator gets, if it names none: the dense one, wherever that fits."""

from collections.abc import Callable, Mapping

from msgspec.structs import replace

from mcsim.config.definition import Campaign
from mcsim.costs import memory
from mcsim.estimators.base import EstimatorConfig, Spec
from mcsim.estimators.qml.solvers import QmlConfig
from mcsim.observation.cost import Size

_SHARE_OF_MEMORY = 0.97  # the interpreter and the batches need the rest


def is_open(config: EstimatorConfig) -> bool:
    """Whether the choice is left to mcsim."""
    return isinstance(config, QmlConfig) and config.solver is None and config.may_iterate


def bytes_to_build(spec: Spec, size: Size) -> float:
    cost = spec.config.cost(spec.layout, size)
    return max(cost.setup_bytes + cost.stored_bytes / 4, cost.stored_bytes)


def must_iterate(
    spec: Spec, size: Callable[[float], Size], sky_fraction: Callable[[], float]
) -> bool:
    """Whether its dense matrices would not fit. The mask is read only if that depends on it."""
    have = _SHARE_OF_MEMORY * memory.available_memory()
    if not is_open(spec.config) or bytes_to_build(spec, size(1.0)) <= have:
        return False
    return bytes_to_build(spec, size(sky_fraction())) > have


def iterating(
    campaign: Campaign,
    stored: Mapping[str, Mapping[str, object]],
    sky_fraction: Callable[[Spec], float] | None,
) -> list[str]:
    """The estimators that are to iterate, though they do not say so.

    One that a folder has `stored` the settings of keeps its solver on any machine. With no way to
    the `sky_fraction`, only those are decided.
    """

    def is_to(spec: Spec) -> bool:
        if spec.name in stored or sky_fraction is None:
            return stored.get(spec.name, {}).get("solver") == "iterative"
        return must_iterate(spec, campaign.settings.size, lambda: sky_fraction(spec))

    return [name for name, spec in campaign.specs.items() if is_open(spec.config) and is_to(spec)]


def with_iteration(config: EstimatorConfig) -> EstimatorConfig:
    return replace(config, solver="iterative")
