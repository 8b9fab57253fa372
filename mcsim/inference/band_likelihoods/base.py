"""What a likelihood of band powers is.

Each is -2 ln L = X' inverse(M) X, where M is the covariance of the band powers. They differ only in
the deviations X, which are a function of the measured band powers and of their mean under a model.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from mcsim.base.arrays import Array
from mcsim.sphere.labels import Spectrum

# It takes the measured band powers and their mean. Both, and X, are (point, spectrum x band).
Deviations = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Fiducial:
    """The mean and variance of the fitted band powers, for the campaign's input theory.

    The arrays have the shape (spectrum, band).
    """

    spectra: Sequence[Spectrum]
    expected: Array
    variance: Array  # the diagonal of M
    modes: Array  # about how many each band has on the weighted sky
    noise: Array | None  # the bias that has been subtracted, if the estimator knows it
