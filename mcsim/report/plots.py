"""The report's plots. Each takes `Results`, returns a matplotlib Figure and needs no display."""

from mcsim.report.curves import (
    chi_squared,
    convergence,
    coverage,
    errors,
    posterior,
    sigma_ratio,
    spectrum,
    transfer,
)
from mcsim.report.maps import correlation, sky_map, weight_map
from mcsim.report.null_plot import null_tests

__all__ = [
    "chi_squared",
    "convergence",
    "correlation",
    "coverage",
    "errors",
    "null_tests",
    "posterior",
    "sigma_ratio",
    "sky_map",
    "spectrum",
    "transfer",
    "weight_map",
]
