"""Whether simulations refute a covariance model, although no check may name it."""

from collections.abc import Sequence

import numpy as np

from mcsim.base.arrays import Array
from mcsim.inference import verdicts
from mcsim.inference.scatter import SigmaDeviation
from mcsim.inference.whole_matrix import ChiSquaredDeviation


def refutation(
    subject: str,
    spectra: Sequence[str],
    ell: Array,
    sigma: SigmaDeviation,
    chi_squared: ChiSquaredDeviation | None,
    buried: Array,
) -> str:
    """Say how sigma or the mean chi² is shown to be more than 5% off, or else nothing.

    Band powers that are `buried` in rounding refute nothing.
    """
    excess = np.where(buried, 0, verdicts.excess_over(sigma, verdicts.HOLDS_WITHIN))
    start = f"the simulations refute {subject}:"
    if excess.max() > 0:
        row, band = divmod(int(excess.argmax()), len(ell))
        ratio = 1 + sigma.value[row, band]
        size = f"{ratio:.3g} times its sigma" if ratio < 999 else "where it gives none"
        return f"{start} at {spectra[row]} l = {ell[band]:g} they have a scatter {size}"
    if chi_squared is None or buried.any():
        return ""
    if verdicts.judge(chi_squared, verdicts.HOLDS_WITHIN).outcome != "disagrees":
        return ""
    return f"{start} their mean chi-squared is {1 + chi_squared.value[0]:.3g} of its nominal"
