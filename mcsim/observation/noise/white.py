"""Build white noise from rms levels, from detector angles, or from each pixel's covariance."""

from collections.abc import Sequence

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.observation.noise.scans import noise_shape
from mcsim.observation.noise.terms import WhiteNoise

_ENTRIES = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])  # arranges II IQ IU QQ QU UU as a matrix


def from_levels(sigma_t: float, sigma_p: float, hits: Array) -> WhiteNoise:
    """Return noise that is independent in T, Q and U, with the variance sigma² / hits in µK²."""
    return WhiteNoise(np.array([[sigma_t], [sigma_p], [sigma_p]]) * np.sqrt(_per_hit(hits)))


def from_detectors(
    sigma_t: float, sigma_p: float, hits: Array, crossings: Array, angles_deg: Sequence[float]
) -> WhiteNoise:
    """Return the white noise of a map made by detectors at the angles `angles_deg` to the scan.

    In each pixel, the noise is correlated between T, Q and U. `sigma_t` and `sigma_p` set its
    level: they are the rms in µK that four detectors at 0, 45, 90 and 135 degrees would give in a
    pixel with hits = 1. `crossings` describes the scan directions, and comes from `scan_crossings`.
    """
    shape = noise_shape(crossings, angles_deg) * _per_hit(hits)
    levels = np.array([sigma_t, sigma_p, sigma_p]) / np.sqrt([1, 2, 2])
    return WhiteNoise(levels[:, None, None] * WhiteNoise.of(shape[_ENTRIES]).root)


def from_matrix(
    entries: Array, mask: Array, hits: Array | None, areas: Array
) -> tuple[WhiteNoise, Array]:
    """Build white noise from maps of each pixel's covariance, and return it with a map of hits.

    `entries` has the shape (6, pixel), in µK² and in the order II, IQ, IU, QQ, QU, UU. If `hits` is
    None, the hits per area are taken as 1 / (II `areas`). The noise and the hits are zero in
    unobserved pixels.

    Raises InputError if the covariance is nearly singular, or not positive definite, in an observed
    pixel that the mask keeps.
    """
    seen = np.isfinite(entries).all(axis=0) & (True if hits is None else hits > 0)
    entries = np.where(seen, entries, 0)
    ii, iq, iu, qq, qu, uu = entries
    determinant = ii * (qq * uu - qu**2) - iq * (iq * uu - qu * iu) + iu * (iq * qu - qq * iu)
    is_definite = (ii > 0) & (ii * qq > iq**2) & (determinant > 1e-10 * ii * qq * uu) & (uu > 0)
    count = int(np.count_nonzero(seen & ~is_definite & (mask > 0)))
    if not count and not is_definite.any():
        count = len(mask)
    if count:
        raise InputError(
            f"noise.matrix is nearly singular or not positive definite in {count} of the pixels "
            "that the mask keeps",
            "Mask those pixels, and check that the columns are II, IQ, IU, QQ, QU, UU. If the "
            "matrix is an inverse covariance, set inverse = true",
            kind="not positive definite",
        )
    hits = _per_hit(ii * areas * is_definite) if hits is None else hits * is_definite
    return WhiteNoise.of((entries * is_definite)[_ENTRIES]), hits


def _per_hit(hits: Array) -> Array:
    """Return 1 / hits, with 0 where there are no hits."""
    return np.divide(1, hits, out=np.zeros(len(hits)), where=hits > 0)
