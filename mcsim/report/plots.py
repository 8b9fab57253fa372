"""The report's plots. Each takes `Results`, returns a matplotlib Figure and needs no display."""

from mcsim.report.curves import chi_squared, convergence, errors, sigma_ratio, spectrum
from mcsim.report.maps import correlation, sky_map, weight_map
from mcsim.report.pipelines import null_tests, transfer

__all__ = [
    "chi_squared",
    "convergence",
    "correlation",
    "errors",
    "null_tests",
    "sigma_ratio",
    "sky_map",
    "spectrum",
    "transfer",
    "weight_map",
]
