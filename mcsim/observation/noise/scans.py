"""The built-in scans: a Planck-like satellite, and a small patch seen from the ground.

For the satellite, this module gives maps of how often, and in which directions, each pixel is
crossed. The satellite scans circles of equal radius about its spin axis. So each map is a
convolution of one circle with the distribution of spin axes. It is computed in harmonic space, with
no timestream. The angle psi is the direction of the scan, measured from e_theta towards e_phi.

For the ground patch, this module gives only the hits.
"""

from collections.abc import Iterator, Sequence
from typing import Annotated

import ducc0
import msgspec
import numpy as np
from ducc0.healpix import ang2vec, vec2ang
from scipy.special import cosdg, lpmv, poch, sindg

from mcsim.backends.ducc import synthesise_alm
from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.grids.frames import Frame, rotation
from mcsim.grids.grid import Grid

# A pixel below this fraction of the mean hits is reached only by the tail of the smoothing.
_UNSEEN = 0.01
# `scan_crossings` is accurate to about 1e-8, so an eigenvalue must be much larger than that.
_SMALLEST_EIGENVALUE = 1e-6
_SAMPLES_PER_PIXEL = 4
_CHUNK = 2**16

# The patch of `ground_hits`.
_CENTRE_DEG = 20, -45  # right ascension and declination
_SEEN = 0.35  # the fraction of the sky in the patch
_STEEPNESS = 2.6
_EDGE = 0.003  # the hits at the edge, relative to the peak; a floor keeps the noise there finite


class Scan(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A scan in circles about a spin axis that goes once round the ecliptic.

    Attributes
    ----------
    opening_angle_deg
        The radius of the circles.
    precession_deg
        At ecliptic longitude phi, the latitude of the axis is `precession_deg` sin(2 phi).
    smoothing_deg
        The sigma of the Gaussian that blurs the circles. The default is half a pixel side, but at
        least half a degree.
    """

    opening_angle_deg: Annotated[float, msgspec.Meta(ge=1, le=179)] = 85.0
    precession_deg: Annotated[float, msgspec.Meta(ge=0, le=90)] = 5.0
    smoothing_deg: Annotated[float, msgspec.Meta(ge=0.1, le=30)] | None = None


def scan_hits(scan: Scan, grid: Grid, frame: Frame) -> Array:
    """Return the relative hits per area: 1 on average over the pixels, and 0 where unseen.

    Raises InputError if the scan passes between all the pixel centres.
    """
    (hits,) = _moments(scan, grid, frame, orders=[0])
    hits[hits < _UNSEEN] = 0
    if not hits.any():
        raise InputError(
            f"the scan misses every pixel at {grid}",
            "Raise smoothing_deg, or change opening_angle_deg",
            kind="no pixels",
        )
    hits /= hits.mean()
    return hits


def scan_crossings(scan: Scan, grid: Grid, frame: Frame) -> Array:
    """Return the means of cos 2psi, sin 2psi, cos 4psi and sin 4psi over each pixel's samples.

    The angle psi is the direction in which the scan crosses the pixel.

    The shape is (4, npix). All four are 0 in pixels that the scan does not see.
    """
    hits, *moments = _moments(scan, grid, frame, orders=[0, 2, 4])
    seen = hits >= _UNSEEN
    crossings = np.zeros((4, hits.size))
    for crossing in crossings[::-1]:
        np.divide(moments.pop(), hits, out=crossing, where=seen)
    return crossings


def noise_shape(crossings: Array, detector_angles_deg: Sequence[float]) -> Array:
    """Return each pixel's noise covariance of T, Q and U, for one hit and a noise rms of 1 in T.

    Detectors of equal noise lie at the given angles to the scan direction. A detector at the angle
    g on the sky measures a . (T, Q, U), with a = (1, cos 2g, sin 2g). The covariance is the inverse
    of the mean of a a' over the detectors and the scan directions. `crossings` describes those
    directions, and comes from `scan_crossings`.

    The shape is (6, npix), in the order II, IQ, IU, QQ, QU, UU. Raises InputError if the detectors
    cannot tell T, Q and U apart in some pixel.
    """
    angles = np.asarray(detector_angles_deg, dtype=float)
    if angles.size == 0 or not np.isfinite(angles).all():
        raise InputError(
            "the detector angles must be one or more finite numbers",
            "Give a list such as [0, 45, 90, 135]",
        )
    turn2, turn4 = (np.mean(cosdg(k * angles) + 1j * sindg(k * angles)) for k in (2, 4))

    shape = np.empty((6, crossings.shape[1]))
    for start in range(0, crossings.shape[1], _CHUNK):
        chunk = slice(start, start + _CHUNK)
        c2, s2, c4, s4 = crossings[:, chunk]
        mean2, mean4 = turn2 * (c2 + 1j * s2), turn4 * (c4 + 1j * s4)
        # With T eliminated, the weight of (Q, U) is the covariance of (cos 2g, sin 2g). Its
        # eigenvalues are isotropic +- |skew|.
        isotropic, skew = (1 - np.abs(mean2) ** 2) / 2, (mean4 - mean2**2) / 2
        if not np.all(isotropic - np.abs(skew) > _SMALLEST_EIGENVALUE):
            raise InputError(
                f"detectors at {angles.tolist()} degrees cannot tell T, Q and U apart where the "
                "scan always crosses in one direction",
                "Add detectors at other angles, as in [0, 45, 90, 135]",
                kind="too few detectors",
            )
        determinant = isotropic**2 - np.abs(skew) ** 2
        qq, qu, uu = [isotropic - skew.real, -skew.imag, isotropic + skew.real] / determinant
        iq, iu = -(qq * mean2.real + qu * mean2.imag), -(qu * mean2.real + uu * mean2.imag)
        shape[:, chunk] = 1 - iq * mean2.real - iu * mean2.imag, iq, iu, qq, qu, uu
    return shape


def scan_circles(
    scan: Scan, grid: Grid, frame: Frame, count: int
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the samples along `count` scan circles, with axes evenly spaced along the ecliptic.

    Each circle gives three arrays: each sample's pixel (-1 outside the grid), its phase around the
    circle, and the direction psi of the scan there. Angles are in radians. The phase is 0 due
    ecliptic north of the axis, and increases right-handed about the axis. There are four samples
    per side of a pixel of the mean area, and no smoothing.
    """
    cos_opening, sin_opening = cosdg(scan.opening_angle_deg), sindg(scan.opening_angle_deg)
    length_in_pixels = 2 * np.pi * sin_opening / np.sqrt(grid.mean_area)
    samples = _SAMPLES_PER_PIXEL * int(np.ceil(length_in_pixels))
    phase = 2 * np.pi * np.arange(samples) / samples
    cos, sin = np.cos(phase)[:, None], np.sin(phase)[:, None]

    for axis, north in zip(*_spin_axes(scan, frame, count), strict=True):
        west = np.cross(axis, north)
        position = cos_opening * axis + sin_opening * (cos * north + sin * west)
        heading = cos * west - sin * north
        # The components of the heading along e_phi and e_theta, each times sin(theta).
        psi = np.arctan2(np.cross(position, heading)[:, 2], -heading[:, 2])
        yield grid.pixel_at(position), phase.copy(), psi


def _spin_axes(scan: Scan, frame: Frame, count: int) -> tuple[Array, Array]:
    """Return the satellite's spin axis at `count` points of its orbit, and a north vector for each.

    Both are unit vectors. The north vector is perpendicular to the axis, on the side of ecliptic
    north.
    """
    longitude = 2 * np.pi * np.arange(count) / count
    latitude = np.radians(scan.precession_deg) * np.sin(2 * longitude)
    x, y, pole = rotation("ecliptic", frame).T
    outward = np.outer(np.cos(longitude), x) + np.outer(np.sin(longitude), y)
    cos, sin = np.cos(latitude)[:, None], np.sin(latitude)[:, None]
    return cos * outward + sin * pole, cos * pole - sin * outward


def _moments(scan: Scan, grid: Grid, frame: Frame, orders: list[int]) -> list[Array]:
    """Return maps of the scan's hit density, weighted by harmonics of the scan direction psi.

    Each k in `orders` gives the map h <cos(k psi)> and, if k > 0, the map h <sin(k psi)>. Here h is
    the density of samples, whose mean over the sphere is 1, and <> is the mean in a pixel.
    """
    default_deg = max(0.5, grid.side_deg / 2)
    sigma = np.radians(scan.smoothing_deg or default_deg)
    lmax = int(np.ceil(6 / sigma))
    count = 4 * lmax
    axes, _ = _spin_axes(scan, frame, count)
    axes_lm = ducc0.sht.adjoint_synthesis_general(
        map=np.full((1, count), 4 * np.pi / count),
        loc=vec2ang(axes),
        spin=0,
        lmax=lmax,
        epsilon=1e-11,
    )
    ell_of_mode = np.concatenate([np.arange(m, lmax + 1) for m in range(lmax + 1)])

    maps: list[Array] = []
    for k in orders:
        ell = np.arange(k, lmax + 1)
        ring = lpmv(k, ell, cosdg(scan.opening_angle_deg)) / np.sqrt(poch(ell - k + 1, 2 * k))
        blur = np.exp(-(ell * (ell + 1) - k**2) * sigma**2 / 2)
        # ducc0's spin transforms carry a minus sign, which at k = 2 is that of a heading at right
        # angles to the direction of the axis.
        window = np.pad((-1 if k == 4 else 1) * ring * blur, (k, 0))
        alm = np.pad(axes_lm * window[ell_of_mode], [(0, int(k > 0)), (0, 0)])  # a zero for B
        maps.extend(synthesise_alm(alm, grid.rings, k, lmax, np.empty((len(alm), grid.pixels))))
    return maps


def ground_hits(grid: Grid, frame: Frame) -> Array:
    """Return the relative hits of a patch like that of the Simons Observatory's small telescopes.

    The patch is a disc far from the Galaxy that covers 35% of the sky. The hits fall as
    (1 - u)^2.6, where u is the fraction of the disc's area that is closer to the centre than the
    pixel is. The mean of the hits in the disc is 0.28 of their peak.
    """
    longitude, latitude = np.radians(_CENTRE_DEG)
    centre = rotation("equatorial", frame) @ ang2vec(np.array([np.pi / 2 - latitude, longitude]))
    hits = np.empty(grid.pixels)
    for piece in grid.pieces():
        within = (1 - grid.directions(np.arange(piece.start, piece.stop)) @ centre) / (2 * _SEEN)
        hits[piece] = (within < 1) * (_EDGE + (1 - within).clip(0) ** _STEEPNESS)
    if not hits.any():
        raise InputError(
            f'the patch of hits = "ground" lies around RA {_CENTRE_DEG[0]}, dec {_CENTRE_DEG[1]}, '
            "and misses every pixel of the maps",
            'Set hits = "uniform", or give a file of hits',
            kind="no pixels",
        )
    return hits
