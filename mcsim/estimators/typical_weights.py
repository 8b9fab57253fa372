"""The weight that an estimator typically gives to each pixel, for each of its spectra.

Effects such as lensing and point sources arise locally, so their terms in a covariance depend on
how much sky a spectrum uses. A spectrum between two fields with the pixel weights w_a and w_b uses
the sky with the weight w = sqrt(w_a w_b).

PCL states its weights. QML weights the maps by their inverse covariance. Where the noise varies
slowly over the sky, that is the weight 1 / (C_l + N) in each kept pixel. Here C_l is the beamed
signal at a typical multipole, and N is the pixel's white-noise variance times its area.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from mcsim.base.arrays import Array
from mcsim.estimators.base import BuiltEstimator
from mcsim.estimators.quadratic import Quadratic
from mcsim.sphere import pixels
from mcsim.sphere.labels import TEB, Field, Spectrum
from mcsim.sphere.matrix import Spectra

_ALIKE = 0.02  # weights count as alike if one in place of the other changes a term by less
_MOST_GROUPS = 6  # the work of a term grows as the square of the number of groups
_SAMPLE_PIXELS = 20_000  # weights are compared in about this many pixels


@dataclass(frozen=True)
class Weighing:
    """A group of an estimator's spectra that have nearly the same pixel weight, and that weight."""

    spectra: Spectra
    weight: Array


def weighings_of(estimator: BuiltEstimator) -> list[Weighing]:
    """Group an estimator's spectra so that those in a group have nearly the same pixel weight.

    The estimator must not be a hybrid.
    """
    spectra, count = estimator.layout.spectra, estimator.observation.grid.pixels
    if not isinstance(estimator, Quadratic):  # `input` uses the whole sky
        return [Weighing(spectra, np.ones(count))]
    weight_of = partial(_weight_of_field, estimator)
    sampled = cache(lambda field: weight_of(field)[:: 1 + count // _SAMPLE_PIXELS].copy())
    squares = {spectrum: sampled(spectrum.first) * sampled(spectrum.second) for spectrum in spectra}
    tolerance = _ALIKE
    while len(groups := _grouped(squares, tolerance)) > _MOST_GROUPS:
        tolerance *= 2
    return [
        Weighing(tuple(members), np.sqrt(weight_of(leader.first) * weight_of(leader.second)))
        for leader, members in groups.items()
    ]


def _grouped(squares: Mapping[Spectrum, Array], tolerance: float) -> dict[Spectrum, list[Spectrum]]:
    """Group spectra that have similar pixel weights. The key of a group is its first spectrum.

    `squares` holds each spectrum's squared pixel weight. Let u and v be those of a spectrum and of
    a group's first spectrum, each scaled to a sum of 1. The spectrum joins the group if the dot
    products u.u, u.v and v.v agree to the fraction `tolerance`. The covariance terms of local
    effects, such as lensing, are proportional to these products.
    """
    shares = {spectrum: u / (u.sum() or 1) for spectrum, u in squares.items()}
    groups: dict[Spectrum, list[Spectrum]] = {}
    for spectrum, u in shares.items():

        def is_alike(other: Spectrum, u: Array = u) -> bool:
            products = u @ u, u @ shares[other], shares[other] @ shares[other]
            return bool(np.ptp(products) <= tolerance * max(products))

        groups.setdefault(next(filter(is_alike, groups), spectrum), []).append(spectrum)
    return groups


def _weight_of_field(estimator: Quadratic, field: Field) -> Array:
    """Return the weight of each pixel for the T, E or B of a channel, with a maximum of 1.

    The spectra of the ILC, and of a difference of channels, take the first channel's weight.
    """
    read = estimator.layout.channels
    name, spin = field.channel if field.channel in read else read[0], int(field.polarised)
    if name in estimator.pixel_weights:
        weight = np.abs(pixels.by_stokes(estimator.pixel_weights[name])[spin])
    else:
        channel = estimator.observation.channels[name]
        kept, white = channel.kept_by_stokes[spin], channel.noise.within_pixels
        # Half of the modes lie below this multipole.
        edges = np.array(estimator.layout.bands.edges)[[0, -1]]
        ell = int(np.sqrt(np.mean(edges**2)))
        power = channel.signal[TEB.row(field.plain, field.plain), ell]
        if white is not None:
            power = power + white.variances[spin] * channel.grid.areas()
        weight = kept / np.where(power > 0, power, 1)
    return weight.astype(float) / (weight.max() or 1)
