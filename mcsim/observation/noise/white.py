"""White noise from what an experiment states: levels and hits, detectors, or a matrix per pixel."""

from collections.abc import Sequence

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.observation.noise.scans import noise_shape
from mcsim.observation.noise.terms import WhiteNoise

_ENTRIES = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])  # the places of II IQ IU QQ QU UU


def from_levels(sigma_t: float, sigma_p: float, hits: Array) -> WhiteNoise:
    """Independent T, Q and U, each with the variance sigma² / hits."""
    return WhiteNoise(np.array([[sigma_t], [sigma_p], [sigma_p]]) * np.sqrt(_per_hit(hits)))


def from_detectors(
    sigma_t: float, sigma_p: float, hits: Array, crossings: Array, angles_deg: Sequence[float]
) -> WhiteNoise:
    """The matrix that these detectors give. The levels are those of four evenly turned ones."""
    shape = noise_shape(crossings, angles_deg) * _per_hit(hits)
    levels = np.array([sigma_t, sigma_p, sigma_p]) / np.sqrt([1, 2, 2])
    return WhiteNoise(levels[:, None, None] * WhiteNoise.of(shape[_ENTRIES]).root)


def from_matrix(entries: Array, mask: Array, hits: Array | None) -> tuple[WhiteNoise, Array]:
    """The noise of the maps II IQ IU QQ QU UU, and the hits: those given, or else 1 / II.

    Both are zero where a pixel is unseen. Raises InputError unless the matrix is safely positive
    definite in every pixel that the mask keeps.
    """
    seen = np.isfinite(entries).all(axis=0) & (True if hits is None else hits > 0)
    entries = np.where(seen, entries, 0)
    ii, iq, iu, qq, qu, uu = entries
    determinant = ii * (qq * uu - qu**2) - iq * (iq * uu - qu * iu) + iu * (iq * qu - qq * iu)
    sound = (ii > 0) & (ii * qq > iq**2) & (determinant > 1e-10 * ii * qq * uu) & (uu > 0)
    if count := np.count_nonzero(seen & ~sound & (mask > 0)) or (not sound.any() and len(mask)):
        raise InputError(
            f"noise.matrix is not safely positive definite in {count} pixels that the mask "
            "keeps. Mask them, and check that the columns are II, IQ, IU, QQ, QU, UU. For an "
            "inverse, state inverse = true."
        )
    hits = _per_hit(ii * sound) if hits is None else hits * sound
    return WhiteNoise.of((entries * sound)[_ENTRIES]), hits


def _per_hit(hits: Array) -> Array:
    return np.divide(1, hits, out=np.zeros(len(hits)), where=hits > 0)
