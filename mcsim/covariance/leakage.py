"""Where E that the weights turn into B is too much of BB for an approximate model to hold.

Those models take the coupled BB for a Gaussian field that fills the mask, whereas leaked E lies
along its edges, and has far fewer modes.
"""

import numpy as np

from mcsim.base.arrays import Array
from mcsim.covariance.pair import QuadraticForm
from mcsim.filters.weighted import Weighted
from mcsim.observation.noise.knee import ModulatedNoise
from mcsim.sphere import pixels
from mcsim.sphere.labels import BB, TEB

_LARGEST_SHARE = 0.2


def shares(form: QuadraticForm, name: str) -> Array:
    """For each multipole, the share of a channel's mean pseudo-spectrum BB that has leaked in."""
    assert form.coupled_signal is not None
    channel, weight, row = form.observation.channels[name], form.weights[name], TEB.row(*BB)
    coupled = form.coupled_signal[form.observation.fields.row(*BB.of(name, name))]
    polarised = pixels.of_spin(weight, polarised=True)
    own = polarised @ polarised / len(polarised) * channel.signal[row, : form.lmax + 1]
    white = channel.noise.within_pixels
    whole = coupled + (Weighted(weight, form.lmax).white_power(white)[row] if white else 0)
    for term in channel.noise.correlated.values():
        if isinstance(term, ModulatedNoise):
            whole += np.mean((polarised * term.gain[1]) ** 2) * term.spectra[row, : form.lmax + 1]
    return np.divide(coupled - own, whole, out=0 * own, where=whole > 0)


def warning(model: str, form: QuadraticForm, ell_min: Array, ell_max: Array) -> tuple[str, int]:
    """A warning that names the leaky bands of BB, or else an empty text; and their last l."""
    share = np.max([shares(form, name) for name in form.weights], axis=0)
    means = np.array([share[a : b + 1].mean() for a, b in zip(ell_min, ell_max, strict=True)])
    if not (leaky := means > _LARGEST_SHARE).any():
        return "", 0
    return (
        f"the {model} model does not hold where E leaks into B, giving up to {means.max():.0%} "
        f"of BB in {leaky.sum()} of the bands over l {ell_min[leaky][0]}-{ell_max[leaky][-1]}; "
        "use `exact` there, or a wider taper"
    ), int(ell_max[leaky][-1])
