"""Monte-Carlo validation of CMB power-spectrum estimators and their error bars.

The names in `__all__` are the public interface, and everything else is internal. The public names
are imported on first use, so that commands such as ``mcsim --help`` start quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mcsim.base.errors import InputError, Stopped
from mcsim.base.version import VERSION as __version__

if TYPE_CHECKING:
    from mcsim import plots
    from mcsim.api.building import build, hybrid, ilc, pcl, qml
    from mcsim.api.campaigns import estimate, predict, reduce, run, run_shard, simulate
    from mcsim.api.comparing import budget, compare, sweep
    from mcsim.api.estimator import Estimator
    from mcsim.api.estimator_result import EstimatorResult
    from mcsim.api.judging import judge
    from mcsim.api.labelled import BandPowers, Covariance, Windows
    from mcsim.api.observation import Channel, Noise, Observation
    from mcsim.api.reading import read_map, read_mask, read_spectra
    from mcsim.api.results import NullTests, Results, load, write_report
    from mcsim.estimators.cleaning import Cleaning
    from mcsim.estimators.custom import Setup
    from mcsim.report.comparison import Comparison

_NAMES_BY_MODULE = {
    "api.building": ["build", "hybrid", "ilc", "pcl", "qml"],
    "api.comparing": ["budget", "compare", "sweep"],
    "api.estimator": ["Estimator"],
    "api.observation": ["Channel", "Noise", "Observation"],
    "api.reading": ["read_map", "read_mask", "read_spectra"],
    "api.campaigns": ["estimate", "predict", "reduce", "run", "run_shard", "simulate"],
    "api.estimator_result": ["EstimatorResult"],
    "api.judging": ["judge"],
    "api.labelled": ["BandPowers", "Covariance", "Windows"],
    "api.results": ["NullTests", "Results", "load", "write_report"],
    "estimators.cleaning": ["Cleaning"],
    "estimators.custom": ["Setup"],
    "report.comparison": ["Comparison"],
}

__all__ = [
    "BandPowers",
    "Channel",
    "Cleaning",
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
    "budget",
    "build",
    "compare",
    "estimate",
    "hybrid",
    "ilc",
    "judge",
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
    "sweep",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("mcsim.plots")
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(importlib.import_module(f"mcsim.{module}"), name)
    raise AttributeError(f"module 'mcsim' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
