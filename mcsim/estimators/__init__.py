"""Estimators of band powers. A new kind is an `EstimatorConfig` in its own file, named here."""

from mcsim.estimators.custom import CustomConfig
from mcsim.estimators.hybrid import HybridConfig
from mcsim.estimators.input import InputConfig
from mcsim.estimators.pcl import PclConfig
from mcsim.estimators.qml import QmlConfig

AnyConfig = PclConfig | QmlConfig | HybridConfig | InputConfig | CustomConfig
