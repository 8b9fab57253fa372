"""Decides whether a user's maps are already filtered, and filters those that are not.

A map is normally made by the map-maker, and so has its filter. But ACT and the Simons Observatory
release maps without the Fourier filter, so a map for that filter must state the fact `filtered`.
"""

import numpy as np

from mcsim import backends
from mcsim.assembly.maps.facts import Facts, how_to_state
from mcsim.assembly.maps.given import GivenMaps
from mcsim.base.arrays import Array
from mcsim.base.errors import InputError
from mcsim.base.notices import spelled
from mcsim.grids.grid import Grid
from mcsim.grids.matching import have_one_box
from mcsim.observation.mapmaking.fourier_filter import FourierFilter
from mcsim.observation.model import ChannelModel, ObservationModel


def lack_filter(maps: GivenMaps, model: ObservationModel, channel: str) -> bool:
    """Return whether mcsim must still apply a channel's filter to the maps that a user gave.

    Raises
    ------
    InputError
        If the maps must say whether they are filtered and do not, or if what they say cannot hold.
    """
    every, map_filter = list(maps.facts.flat), model.channels[channel].map_filter
    for facts in every:
        require_filter_for(facts, model)
        if facts.filtered is None and must_state_filtered(model.channels[channel]):
            raise InputError(
                "the observation has a Fourier filter, and the map does not say whether that "
                "filter has been applied to it",
                f"If it has, {how_to_state(filtered=True)}. If not, as in a released map, state "
                "filtered = false (--no-filtered), and mcsim applies the filter",
                kind="filtered or not",
                key=facts.subject,
            )
    if map_filter is None:
        return False
    is_unfiltered = every[0].filtered is False
    for facts in every:
        if (facts.filtered is False) != is_unfiltered:
            raise InputError(
                "some of the maps are filtered, and others are not",
                "Give maps of one kind together",
                kind="filtered or not",
                key=facts.subject,
            )
        if not is_unfiltered:
            require_whole_box(facts, model.grid)
        elif facts.premasked:
            raise InputError(
                "the filter must act before the weight, but the map is premasked and not filtered",
                "Give the map without its weight",
                kind="conflicting keys",
                key=facts.subject,
            )
    return is_unfiltered


def must_state_filtered(channel: ChannelModel) -> bool:
    """Return whether a channel's maps have no default for the fact `filtered`."""
    return isinstance(channel.map_filter, FourierFilter)


def require_filter_for(facts: Facts, model: ObservationModel) -> None:
    """Raise InputError if a map says that it is filtered, but no channel has a filter."""
    if facts.filtered and not model.is_filtered:
        raise InputError(
            "the map is filtered, but the observation has no filter, so the band powers would "
            "not be corrected for it",
            "Give the observation the map's filter. To measure the map without that "
            f"correction, {how_to_state(filtered=False)}",
            kind="filter left out",
            key=facts.subject,
        )


def require_whole_box(facts: Facts, grid: Grid) -> None:
    """Raise InputError if a filtered map had to be cropped or padded to fit the observation."""
    if not have_one_box(facts.own_grid, grid):
        raise InputError(
            "the map is filtered, but does not cover the same part of the sky as the observation. "
            "A filter acts on the whole image, so a filtered map cannot be cropped or padded",
            f"Set {spelled('sky.car')} to this map, or give the map before its filter",
            kind="wrong grid",
            key=facts.subject,
        )


def pixels_read_by_filter(channel: ChannelModel) -> Array:
    """Return a boolean map of the pixels in which a map needs values before it is filtered."""
    if isinstance(channel.map_filter, FourierFilter):
        return channel.map_filter.taper > 0
    return channel.hits > 0


def filtered(maps: Array, channel: ChannelModel) -> Array:
    """Return maps of shape (..., 3, pixel) after a channel's filter, in double precision."""
    assert channel.map_filter is not None
    result = np.empty(maps.shape)
    for index in np.ndindex(maps.shape[:-2]):
        batch = backends.current().stack(maps[index][..., None], np.float64)
        result[index] = np.asarray(channel.map_filter.apply(batch))[..., 0]
    return result
