"""Monte-Carlo validation of CMB power-spectrum estimators and their error bars.

The names in `__all__` are the public interface, and everything else is internal. They are imported
on first use, which keeps the light commands quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mcsim.errors import InputError, Stopped
from mcsim.version import VERSION as __version__

if TYPE_CHECKING:
    from mcsim.campaign.estimation import estimate
    from mcsim.campaign.realisation import simulate
    from mcsim.campaign.running import predict, reduce, run, run_shard
    from mcsim.estimators.custom import Setup
    from mcsim.report import plots
    from mcsim.report.page import write_report
    from mcsim.results.estimator import EstimatorResult
    from mcsim.results.reader import Results, load

_MODULES = {
    "EstimatorResult": "results.estimator",
    "Results": "results.reader",
    "Setup": "estimators.custom",
    "estimate": "campaign.estimation",
    "load": "results.reader",
    "predict": "campaign.running",
    "reduce": "campaign.running",
    "run": "campaign.running",
    "run_shard": "campaign.running",
    "simulate": "campaign.realisation",
    "write_report": "report.page",
}

__all__ = [
    "EstimatorResult",
    "InputError",
    "Results",
    "Setup",
    "Stopped",
    "__version__",
    "estimate",
    "load",
    "plots",
    "predict",
    "reduce",
    "run",
    "run_shard",
    "simulate",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("mcsim.report.plots")
    if name not in _MODULES:
        raise AttributeError(f"module 'mcsim' has no attribute {name!r}")
    return getattr(importlib.import_module(f"mcsim.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
