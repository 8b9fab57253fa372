"""Masks and hit counts."""

import numpy as np

from mcsim.arrays import Array
from mcsim.errors import InputError
from mcsim.io.fields import labels, stated_fields, which_field
from mcsim.io.healpix import LARGEST_VALUE, LAYOUT_FACTS, coarser, open_map, refine
from mcsim.io.source import Reading, Source, cure, reading
from mcsim.sphere.ordering import looks_nested

# A mask may have any scale, so only what UNSEEN times UNSEEN leaves is too large for a weight.
_LARGEST_WEIGHT = 1e30
# What sums of weights leave in the place of zero, as shares of the largest weight.
_DOUBLE_ROUNDING, _SINGLE_ROUNDING = 1e-12, 1e-6


def read_weight_map(source: Source, nside: int | None = None, *, literal: bool = False) -> Reading:
    """A mask or hit count as (npix,) in RING and in its own frame; 0 where unseen.

    It is regridded to `nside`, if that is given. Unless it is `literal`, values that no weight can
    have are unseen, and those within rounding of zero are zero.
    """
    with reading(source, "a mask or hit count", *LAYOUT_FACTS):
        file = open_map(source)
        nside = nside or file.nside
        fields = stated_fields(source, file.names, (1,)) or range(len(file.names))
        layout = file.describe(nside)
        coarse = coarser(file.nside, nside)
        total, lowest, highest = np.zeros(12 * coarse**2), 0.0, 0.0
        for pixels, values in file.pieces(fields, coarse, largest=np.inf):
            values = np.nan_to_num(values, copy=False)
            if not literal:
                values[(values < -LARGEST_VALUE) | (values > _LARGEST_WEIGHT)] = 0
            if (values != values[0]).any():
                raise which_field("holds several different maps", file.names, 1)
            lowest, highest = min(lowest, values.min()), max(highest, values.max())
            np.add.at(total, pixels, values[0])
        if lowest < -_SINGLE_ROUNDING * highest:
            raise InputError(
                f"has negative weights (such as {lowest:.3g}); a mask or hit count has none, so "
                "set them to 0, or choose another `field`"
            )
        if not highest:
            raise InputError("is empty: every pixel is 0 or unseen; check the file and `field`")
        total /= (file.nside // coarse) ** 2
        # Negative weights show how far the rounding reaches.
        rounded = [] if literal else _to_zero(total, max(_DOUBLE_ROUNDING * highest, -2 * lowest))
        weights = refine(total, coarse, nside)
    parts = [f"weights from column {labels(file.names, fields[:1])}", *layout, *rounded]
    parts.append(f"{np.mean(weights > 0):.1%} of the sky above zero, any other pixel masked")
    doubts = []
    if coarse == file.nside and not file.nested and looks_nested(total):
        doubts.append(
            f"{source.file}: is read as RING, but is far smoother as NESTED. If it is that, "
            f"{cure({'ordering': 'nested'})}"
        )
    return Reading(weights, "; ".join(parts), tuple(doubts), file.frame)


def _to_zero(weights: Array, rounding: float) -> list[str]:
    """Set weights within `rounding` of zero to zero, and say how many there were."""
    tiny = (weights != 0) & (np.abs(weights) <= rounding)
    weights[tiny] = 0
    return [f"{tiny.sum()} weights within {rounding:.1g} of 0 taken as 0"] if tiny.any() else []
