"""Reading weight maps: masks and hit counts."""

from collections.abc import Sequence

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.notices import Notice
from mcsim.grids.car import Car
from mcsim.grids.frames import Frame
from mcsim.grids.grid import Grid
from mcsim.grids.healpix import Healpix, looks_nested
from mcsim.grids.matching import MUCH_FINER, resampled
from mcsim.io.healpix import refine
from mcsim.io.map_file import LARGEST_VALUE, LAYOUT_FACTS, MapFile
from mcsim.io.opening import grid_to_sum_on, open_map, require_frame_of_image
from mcsim.io.source import (
    Reading,
    Source,
    ask_for_field,
    ask_or_warn,
    reading,
    require_memory,
    stated_fields,
)

# A mask may have any scale, so a positive weight counts as unseen only above this very large value.
# The product of two UNSEEN values exceeds it.
_LARGEST_WEIGHT = 1e30
# The rounding errors of a weight in each precision, as fractions of the largest weight.
_DOUBLE_ROUNDING, _SINGLE_ROUNDING = 1e-12, 1e-6


def read_weight_map(
    source: Source, grid: Grid | None = None, frame: Frame | None = None, *, hits: bool = False
) -> Reading:
    """Read a mask or a map of hit counts.

    Parameters
    ----------
    source : Source
        The file or array.
    grid : Grid, optional
        The pixels of the result, by default the file's own. From one nside to a lower one, a large
        pixel gets the mean of its small pixels. A CAR file is cropped or padded to a CAR grid.
        Between HEALPix and CAR, the map is resampled as `mcsim.grids.matching.resampled` says.
    frame : str, optional
        The frame of a CAR `grid`, to which a HEALPix file is rotated.
    hits : bool
        Whether the file counts hits in each pixel. They are returned as hits per unit of area.

    Returns
    -------
    Reading
        Its values have shape (pixel,), and are in the frame that it names. Unseen pixels are 0, and
        so are weights that differ from 0 only by rounding.
    """
    with reading(source, "a mask or hit count", *LAYOUT_FACTS):
        file = open_map(source, grid)
        grid = grid or file.grid
        fields = stated_fields(source, file.names, (1,)) or range(len(file.names))
        frame = frame if isinstance(grid, Car) else None
        is_resampled = type(file.grid) is not type(grid)
        if is_resampled:
            summed_on = _fine_enough(file.grid, grid)
        else:
            require_frame_of_image(file, frame)
            summed_on = grid_to_sum_on(file, grid, area_power=int(hits))
        phrases = [f"weights from {file.describe_fields(fields[:1])}", *file.describe_layout(grid)]
        weights, remarks = _mean_weights(file, fields, summed_on)
        warnings = check_ordering_of_file(file, fields[0], weights)
        if hits and isinstance(summed_on, Car):
            for piece in summed_on.pieces():
                weights[piece] *= summed_on.mean_area / summed_on.areas(piece)
            remarks.append("divided by the area of each pixel")
        if not is_resampled:
            weights = refine(weights, summed_on, grid)
        else:
            weights = np.nan_to_num(resampled(weights, summed_on, grid, file.frame, frame))
            if frame and file.frame not in (None, frame):
                remarks.append(f"rotated from the {file.frame} to the {frame} frame")
            if not weights.any():
                raise _empty_map()
    share = grid.sky_mean(weights > 0)
    phrases += [*remarks, f"{share:.1%} of the sky above zero, any other pixel masked"]
    frame = file.frame and (frame or file.frame)
    return Reading(weights, "; ".join(phrases), warnings, frame, grid=grid)


def _fine_enough(stored: Grid, grid: Grid) -> Grid:
    """Return the grid from which a file is resampled to `grid`.

    It is the file's own grid, `stored`, or a lower nside if that would hold needless detail.
    """
    while (
        isinstance(stored, Healpix)
        and stored.nside.bit_count() == 1
        and 4 * MUCH_FINER * stored.side_deg < grid.side_deg
    ):
        stored = stored.coarser(2)
    return stored


def _mean_weights(file: MapFile, fields: Sequence[int], grid: Grid) -> tuple[Array, list[str]]:
    """Return the mean of the file's weights in each pixel of `grid`, and phrases for the user.

    Raises InputError if the `fields` differ, or if the weights are negative or all zero.
    """
    require_memory((grid.pixels,))
    weights, lowest, highest = np.zeros(grid.pixels), 0.0, 0.0
    for pixels, values in file.pieces(fields, grid, largest=np.inf):
        values = np.nan_to_num(values, copy=False)
        values[(values < -LARGEST_VALUE) | (values > _LARGEST_WEIGHT)] = 0
        if (values != values[0]).any():
            raise ask_for_field("the file holds several different maps", file.names, 1)
        lowest, highest = min(lowest, values.min()), max(highest, values.max())
        np.add.at(weights, pixels, values[0])
    if lowest < -_SINGLE_ROUNDING * highest:
        raise InputError(
            f"the map has negative weights (such as {lowest:.3g}), which a mask or hit count "
            "cannot have",
            "Set the negative weights to 0, or choose another `field`",
            kind="negative weights",
        )
    if not highest:
        raise _empty_map()
    if isinstance(grid, Healpix):
        weights /= file.grid.pixels // grid.pixels
    # The most negative weight shows how large the rounding errors are.
    rounding = max(_DOUBLE_ROUNDING * highest, -2 * lowest)
    is_tiny = (weights != 0) & (weights <= rounding)
    weights[is_tiny] = 0
    remark = f"{is_tiny.sum()} weights within {rounding:.1g} of 0 taken as 0"
    return weights, [remark] if is_tiny.any() else []


def _empty_map() -> InputError:
    return InputError(
        "the map is empty: every pixel is 0 or unseen, within the observation's grid",
        "Check the file and its frame, or choose another `field`",
        kind="empty map",
    )


def check_ring_ordering(source: Source, values: Array) -> tuple[Notice, ...]:
    """Raise an error if a map that was read as RING is far smoother as NESTED.

    If the user has set the option `ordering`, return a warning instead.
    """
    if not looks_nested(np.nan_to_num(values)):
        return ()
    warning = ask_or_warn(
        "the map is read as RING, but is far smoother as NESTED",
        kind="looks nested",
        must_ask=not source.ordering,
        override={"ordering": "ring"},
        override_if="the map really is RING",
        offer={"ordering": "nested"},
        offer_if="the map is NESTED",
    )
    return (warning.about(source.file),)


def check_ordering_of_file(file: MapFile, field: int, regridded: Array) -> tuple[Notice, ...]:
    """Check that the column `field` of a RING map file does not look NESTED.

    If it does, raise an error, or return a warning if the user has set the option `ordering`.
    `regridded` holds the column's values, possibly averaged to a lower nside. A file that was
    averaged in this way is not checked, because its whole map may not fit in memory.
    """
    has_own_nside = len(regridded) == file.grid.pixels
    if not file.may_be_nested or not (has_own_nside or file.source.is_array):
        return ()
    if has_own_nside:
        return check_ring_ordering(file.source, regridded)
    pieces = [values[0] for _, values in file.pieces([field], file.grid)]
    return check_ring_ordering(file.source, np.concatenate(pieces))
