"""Masks and hit counts."""

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.grids.healpix import looks_nested
from mcsim.io.fields import labels, stated_fields, which_field
from mcsim.io.healpix import LARGEST_VALUE, LAYOUT_FACTS, MapFile, coarser, open_map, refine
from mcsim.io.source import Reading, Source, Unsettled, cure, reading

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
        doubts = doubts_about_map(file, fields[0], total)
        weights = refine(total, coarse, nside)
    parts = [f"weights from column {labels(file.names, fields[:1])}", *layout, *rounded]
    parts.append(f"{np.mean(weights > 0):.1%} of the sky above zero, any other pixel masked")
    return Reading(weights, "; ".join(parts), doubts, file.frame)


def doubts_about_ordering(source: Source, values: Array) -> tuple[str, ...]:
    """Ask for `ordering` if a map that was read as RING is far smoother as NESTED.

    If the user has stated the ordering, return a warning instead.
    """
    if not looks_nested(np.nan_to_num(values)):
        return ()
    doubt = "is read as RING, but is far smoother as NESTED"
    if source.ordering:
        return (f"{source.file}: {doubt}. If it is that, {cure({'ordering': 'nested'})}",)
    raise Unsettled(
        f'{doubt}. To keep that reading, state ordering = "ring". If it is NESTED',
        {"ordering": "ring"},
        ordering="nested",
    )


def doubts_about_map(file: MapFile, field: int, regridded: Array) -> tuple[str, ...]:
    """Test the ordering of a map on its own grid. A finer file is too large to hold for that."""
    is_whole = len(regridded) == 12 * file.nside**2
    if file.nested or not (is_whole or file.source.is_array):
        return ()
    if is_whole:
        return doubts_about_ordering(file.source, regridded)
    pieces = [values[0] for _, values in file.pieces([field], file.nside)]
    return doubts_about_ordering(file.source, np.concatenate(pieces))


def _to_zero(weights: Array, rounding: float) -> list[str]:
    """Set weights within `rounding` of zero to zero, and say how many there were."""
    tiny = (weights != 0) & (np.abs(weights) <= rounding)
    weights[tiny] = 0
    return [f"{tiny.sum()} weights within {rounding:.1g} of 0 taken as 0"] if tiny.any() else []
