"""Reading a foreground's template and its map of the spectral index."""

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.notices import Notice
from mcsim.grids.grid import Grid
from mcsim.io.map_file import LAYOUT_FACTS, POLARISED_FACTS, MapFile, no_observed_pixel
from mcsim.io.maps import read_sky_map
from mcsim.io.opening import open_map
from mcsim.io.source import (
    Reading,
    Source,
    ask_for_field,
    reading,
    stated_fields,
)
from mcsim.io.weights import check_ring_ordering

_LARGEST_INDEX = 10  # the limit of the key `beta` too


def read_amplitude_template(source: Source, grid: Grid | None = None) -> Reading:
    """Read the template that modulates a foreground. Its unit does not matter.

    The values are one map with shape (1, npix), or Q and U with shape (2, npix) if the file has
    them. They are on the file's own grid and in its frame. Unseen pixels are NaN. An image with no
    geometry is taken to be on the observation's `grid`.
    """
    subject = "a foreground's template"
    with reading(source, subject, *POLARISED_FACTS):
        file = open_map(source, grid)
    maps = read_sky_map(source.stating({"units": "uK", "convention": "COSMO"}), file.grid).values
    is_polarised = not np.isnan(maps[1:]).all()
    maps = maps[1:] if is_polarised else maps[:1]
    with reading(source, subject, *POLARISED_FACTS):
        warnings = _check_ordering(file, maps[0])
        content = "the polarised intensity of Q and U" if is_polarised else "one map"
        description = "; ".join([content, *file.describe_layout(file.grid)])
        return Reading(maps, description, warnings, file.frame, grid=file.grid)


def read_index_map(source: Source, grid: Grid | None = None) -> Reading:
    """Read a map of a foreground's spectral index beta.

    The values have shape (npix,). They are on the file's own grid and in its frame. Unseen pixels
    are NaN. An image with no geometry is taken to be on the observation's `grid`.
    """
    with reading(source, "a map of the spectral index", *LAYOUT_FACTS):
        file = open_map(source, grid)
        fields = stated_fields(source, file.names, (1,)) or range(len(file.names))
        if len(fields) > 1:
            raise ask_for_field("the file holds several maps", file.names, 1)
        (index,) = file.read(fields, file.grid)
        if np.isnan(index).all():
            raise no_observed_pixel()
        lowest, highest = np.nanmin(index), np.nanmax(index)
        if max(-lowest, highest) > _LARGEST_INDEX:
            raise InputError(
                f"the map's values run from {lowest:.3g} to {highest:.3g}, but a spectral index "
                f"must be between -{_LARGEST_INDEX} and {_LARGEST_INDEX}",
                "Check the file, or choose another `field`",
                kind="implausible size",
            )
        phrases = [f"index from {file.describe_fields(fields)}"]
        phrases += [*file.describe_layout(file.grid), f"values from {lowest:.3g} to {highest:.3g}"]
        warnings = _check_ordering(file, index)
        return Reading(index, "; ".join(phrases), warnings, file.frame, grid=file.grid)


def _check_ordering(file: MapFile, values: Array) -> tuple[Notice, ...]:
    """Raise an error, or return a warning, if a map that was read as RING looks NESTED."""
    return check_ring_ordering(file.source, values) if file.may_be_nested else ()
