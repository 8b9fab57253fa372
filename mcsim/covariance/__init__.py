"""Analytic covariances. A new model is a file with a function of a `Pair`, named here."""

from collections.abc import Callable

from mcsim.base.cache import SetupCache
from mcsim.covariance import exact, narrow_kernel, scalar
from mcsim.covariance.pair import ModelCovariance, Pair

MODELS: dict[str, Callable[[Pair, SetupCache], ModelCovariance]] = {
    "scalar": scalar.covariance,
    "narrow_kernel": narrow_kernel.covariance,
    "exact": exact.covariance,
}

EXACT = "exact"
# This one is made from simulations, so it exists only once they are reduced.
CORRECTED = "corrected"
MEASURED = "simulations"  # the name that a campaign's sample covariance has beside the models
MOST_TRUSTED_FIRST = (EXACT, CORRECTED, "narrow_kernel")
