"""Estimators of band powers. A new kind is an `EstimatorConfig`, listed in `AnyConfig`."""

from mcsim.estimators.custom import CustomConfig
from mcsim.estimators.hybrid.joining import HybridConfig
from mcsim.estimators.input import InputConfig
from mcsim.estimators.pcl.pseudo_spectra import PclConfig
from mcsim.estimators.qml.solvers import QmlConfig

AnyConfig = PclConfig | QmlConfig | HybridConfig | InputConfig | CustomConfig
