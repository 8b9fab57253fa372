"""Ways to soften the edges of a mask.

Each takes a RING map. The taper is worked out from where the mask is positive and multiplies the
mask, so that fractional values stay weights.
"""

from math import isqrt
from typing import Annotated, TypeAlias

import ducc0
import msgspec
import numpy as np
from ducc0.healpix import Healpix_Base
from scipy.spatial import KDTree

from mcsim.arrays import Array
from mcsim.observation.theory import gaussian_beam

_Radius: TypeAlias = Annotated[float, msgspec.Meta(gt=0, le=90)]
_CHUNK = 2**18


class _Method(msgspec.Struct, frozen=True, forbid_unknown_fields=True, tag_field="method"):
    """What the methods share: the key `method` tells them apart."""


class Iterative(_Method, frozen=True, tag="iterative"):
    """Efstathiou's (2006) taper: smooth with a Gaussian, mask again, and repeat.

    A step remains at the edge, so this weight does not suit B-mode purification.
    """

    fwhm_deg: Annotated[float, msgspec.Meta(ge=0.1, le=90)] = 10.0
    iterations: Annotated[int, msgspec.Meta(ge=1, le=100)] = 4

    def apply(self, mask: Array) -> Array:
        """The tapered mask."""
        seen = mask > 0
        # Dividing by this makes each pass a weighted mean of pixels, however coarse they are.
        total = _convolve(np.ones(mask.size), self.fwhm_deg)
        taper = seen.astype(float)
        for _ in range(self.iterations):
            taper = seen * np.clip(_convolve(taper, self.fwhm_deg) / total, 0, 1)
        return mask * taper


class C1(_Method, frozen=True, tag="C1"):
    """NaMaster's C1 taper, x - sin(2 pi x)/(2 pi), with x from 0 at the mask to 1 at the radius."""

    radius_deg: _Radius

    def apply(self, mask: Array) -> Array:
        """The tapered mask."""
        x = _relative_distance(mask > 0, self.radius_deg)
        return mask * (x - np.sin(2 * np.pi * x) / (2 * np.pi))


class C2(_Method, frozen=True, tag="C2"):
    """NaMaster's C2 taper, (1 - cos(pi x))/2, with x from 0 at the mask to 1 at the radius."""

    radius_deg: _Radius

    def apply(self, mask: Array) -> Array:
        """The tapered mask."""
        x = _relative_distance(mask > 0, self.radius_deg)
        return mask * (1 - np.cos(np.pi * x)) / 2


Apodisation: TypeAlias = Iterative | C1 | C2


def _convolve(values: Array, fwhm_deg: float) -> Array:
    """At each pixel, the sum of all pixels weighted by a Gaussian of their distance."""
    lmax = int(np.ceil(14 / np.radians(fwhm_deg)))  # where the Gaussian has fallen to 2e-8
    transform = {"lmax": lmax, "spin": 0, **_base(values).sht_info()}
    beam = gaussian_beam(60 * fwhm_deg, lmax)
    alm = ducc0.sht.adjoint_synthesis(map=values[None], **transform)
    alm *= np.concatenate([beam[m:] for m in range(lmax + 1)])
    return ducc0.sht.synthesis(alm=alm, **transform)[0]


def _relative_distance(seen: Array, radius_deg: float) -> Array:
    """The chord from each pixel to the nearest unseen one, over that of the radius; at most 1."""
    base = _base(seen)
    # The nearest unseen pixel always has a seen neighbour. A missing neighbour is numbered -1.
    padded = np.append(seen, False)
    edge = [pixels[padded[base.neighbors(pixels)].any(axis=1)] for pixels in _chunks(~seen)]
    tree = KDTree(base.pix2vec(np.concatenate(edge)))

    reach = 2 * np.sin(np.radians(radius_deg) / 2)
    distance = np.zeros(seen.size)
    for pixels in _chunks(seen):
        chord, _ = tree.query(base.pix2vec(pixels), distance_upper_bound=reach)
        distance[pixels] = np.minimum(chord / reach, 1)
    return distance


def _chunks(selected: Array) -> list[Array]:
    pixels = np.flatnonzero(selected)
    return np.array_split(pixels, pixels.size // _CHUNK + 1)


def _base(values: Array) -> Healpix_Base:
    return Healpix_Base(isqrt(values.size // 12), "RING")
