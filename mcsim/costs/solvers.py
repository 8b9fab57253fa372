"""Chooses QML's solver if the user names none: dense if it fits in memory, or else iterative."""

from collections.abc import Callable, Mapping

from msgspec import structs

from mcsim.config.definition import Campaign
from mcsim.costs import memory
from mcsim.estimators.base import EstimatorConfig, Spec
from mcsim.estimators.qml.solvers import QmlConfig
from mcsim.observation.cost import Size

_SHARE_OF_MEMORY = 0.97  # the interpreter and the batches need the rest


def is_open(config: EstimatorConfig) -> bool:
    """Return whether this is a QML estimator whose solver is left for mcsim to choose."""
    return isinstance(config, QmlConfig) and config.solver is None and config.may_iterate


def bytes_to_build(spec: Spec, size: Size) -> float:
    """Return the peak bytes of one estimator's set-up."""
    cost = spec.config.cost(spec.layout, size)
    return max(cost.setup_bytes + cost.stored_bytes / 4, cost.stored_bytes)


def must_iterate(
    spec: Spec, size: Callable[[float], Size], sky_fraction: Callable[[], float]
) -> bool:
    """Return whether QML's dense matrices would not fit in memory.

    `sky_fraction` reads the mask, so it is called only if the matrices of a full sky would not fit.
    """
    available = _SHARE_OF_MEMORY * memory.available_memory()
    if not is_open(spec.config) or bytes_to_build(spec, size(1.0)) <= available:
        return False
    return bytes_to_build(spec, size(sky_fraction())) > available


def iterating(
    campaign: Campaign,
    stored: Mapping[str, Mapping[str, object]],
    sky_fraction: Callable[[Spec], float] | None,
) -> list[str]:
    """Return the names of the QML estimators that name no solver and must use the iterative one.

    An estimator whose settings are `stored` in a folder keeps its stored solver on any machine. If
    `sky_fraction` is None, only stored estimators are considered.
    """

    def iterates(spec: Spec) -> bool:
        if spec.name in stored or sky_fraction is None:
            return stored.get(spec.name, {}).get("solver") == "iterative"
        return must_iterate(spec, campaign.settings.size, lambda: sky_fraction(spec))

    return [
        name for name, spec in campaign.specs.items() if is_open(spec.config) and iterates(spec)
    ]


def with_iteration(config: EstimatorConfig) -> EstimatorConfig:
    """Return a QML estimator's keys with solver = "iterative"."""
    return structs.replace(config, solver="iterative")
