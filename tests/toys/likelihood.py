"""A Gaussian likelihood with error bars twice as large as the covariance says."""

from mcsim.inference.band_likelihoods.base import Deviations, Fiducial


def deviations(fiducial: Fiducial) -> Deviations:
    return lambda measured, mean: (measured - mean) / 2
