"""An amplitude fitted to every realisation, as a results file holds it."""

from dataclasses import dataclass

import h5py
import numpy as np

from mcsim.arrays import Array


@dataclass(frozen=True)
class Fit:
    """An amplitude fitted to each realisation by least squares, with one model's covariance.

    Attributes
    ----------
    amplitude : str
        What was fitted: "r", or the name of the spectrum that is scaled.
    truth : float
        The amplitude with which the skies were simulated.
    sigma : float
        The error of one fit, as the model predicts it.
    values : ndarray, shape (fits,)
        The amplitude found in each realisation that was fitted.
    """

    amplitude: str  # "r", or the spectrum that is scaled
    truth: float
    sigma: float  # as the model predicts it
    values: Array

    @classmethod
    def read(cls, dataset: h5py.Dataset) -> "Fit":
        facts = dataset.attrs
        truth, sigma = float(facts["truth"]), float(facts["sigma"])
        return cls(str(facts["amplitude"]), truth, sigma, dataset[()])

    @property
    def measured_sigma(self) -> float:
        """The sample standard deviation of `values`, to compare with `sigma`."""
        return float(self.values.std(ddof=1))

    @property
    def coverage(self) -> float:
        """The fraction of fits within `sigma` of the truth, which is 0.68 for a right model."""
        return float(np.mean(np.abs(self.values - self.truth) <= self.sigma))
