"""The Gaussian likelihood, whose deviations are the measured band powers minus their mean."""

from mcsim.inference.band_likelihoods.base import Deviations, Fiducial


def deviations(fiducial: Fiducial) -> Deviations:
    return lambda measured, mean: measured - mean
