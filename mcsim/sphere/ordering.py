"""Whether a map that is said to be RING is in truth NESTED.

A sky or a mask is smoother between true neighbours than between other pixels, so the ordering under
which it is smoother is the right one. White noise looks the same under both.
"""

import functools

import numpy as np
from ducc0.healpix import Healpix_Base

from mcsim.arrays import Array
from mcsim.sphere import grid

_PAIRS = 4000
_LEAST_NSIDE = 8  # fewer pixels could seem smooth by chance
_FEWEST_STEPS = 100
_MUCH_SMOOTHER = 0.7


def looks_nested(values: Array, kept: Array | None = None) -> bool:
    """Whether a map is much smoother as NESTED than as RING, in the pixels that are `kept`."""
    nside = grid.nside_of(len(values))
    if nside < _LEAST_NSIDE or nside.bit_count() != 1:
        return False
    ring, nested = (
        np.abs(values[a] - values[b])[slice(None) if kept is None else kept[a] & kept[b]]
        for a, b in _neighbours(nside)
    )
    if np.count_nonzero(ring) < _FEWEST_STEPS or len(nested) < _FEWEST_STEPS:
        return False
    # A few bright pixels can sway a mean, but then its error is large too.
    error = np.hypot(ring.std(), nested.std()) / np.sqrt(min(len(ring), len(values)))
    return bool(nested.mean() < min(_MUCH_SMOOTHER * ring.mean(), ring.mean() - 4 * error))


@functools.cache
def _neighbours(nside: int) -> list[tuple[Array, Array]]:
    """Some pixels and one that shares an edge with each, as RING and then as NESTED."""
    pixels = np.random.default_rng(0).integers(grid.pixel_count(nside), size=_PAIRS)
    edge = np.arange(_PAIRS), 2 * (np.arange(_PAIRS) % 4)
    return [(pixels, Healpix_Base(nside, s).neighbors(pixels)[edge]) for s in ("RING", "NEST")]
