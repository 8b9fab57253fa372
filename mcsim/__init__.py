"""Monte-Carlo validation of CMB power-spectrum estimators and their error bars.

The names in `__all__` are the public interface, and everything else is internal. They are imported
on first use, which keeps the light commands quick.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mcsim.base.errors import InputError, Stopped
from mcsim.base.version import VERSION as __version__

if TYPE_CHECKING:
    from mcsim.api.building import build, hybrid, pcl, qml
    from mcsim.api.estimator import Estimator
    from mcsim.api.observation import Channel, Noise, Observation
    from mcsim.api.reading import read_map, read_mask, read_spectra
    from mcsim.campaign.estimation import estimate
    from mcsim.campaign.realisation import simulate
    from mcsim.campaign.running import predict, reduce, run, run_shard
    from mcsim.estimators.custom import Setup
    from mcsim.report import plots
    from mcsim.report.comparison import Comparison, compare
    from mcsim.report.page import write_report
    from mcsim.results.estimator import EstimatorResult
    from mcsim.results.labelled import BandPowers, Covariance, Windows
    from mcsim.results.null_tests import NullTests
    from mcsim.results.reader import Results, load

_NAMES_BY_MODULE = {
    "api.building": ["build", "hybrid", "pcl", "qml"],
    "api.estimator": ["Estimator"],
    "api.observation": ["Channel", "Noise", "Observation"],
    "api.reading": ["read_map", "read_mask", "read_spectra"],
    "campaign.estimation": ["estimate"],
    "campaign.realisation": ["simulate"],
    "campaign.running": ["predict", "reduce", "run", "run_shard"],
    "estimators.custom": ["Setup"],
    "report.comparison": ["Comparison", "compare"],
    "report.page": ["write_report"],
    "results.estimator": ["EstimatorResult"],
    "results.labelled": ["BandPowers", "Covariance", "Windows"],
    "results.null_tests": ["NullTests"],
    "results.reader": ["Results", "load"],
}

__all__ = [
    "BandPowers",
    "Channel",
    "Comparison",
    "Covariance",
    "Estimator",
    "EstimatorResult",
    "InputError",
    "Noise",
    "NullTests",
    "Observation",
    "Results",
    "Setup",
    "Stopped",
    "Windows",
    "__version__",
    "build",
    "compare",
    "estimate",
    "hybrid",
    "load",
    "pcl",
    "plots",
    "predict",
    "qml",
    "read_map",
    "read_mask",
    "read_spectra",
    "reduce",
    "run",
    "run_shard",
    "simulate",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("mcsim.report.plots")
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(importlib.import_module(f"mcsim.{module}"), name)
    raise AttributeError(f"module 'mcsim' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
