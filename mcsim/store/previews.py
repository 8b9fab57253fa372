"""The grid in a results file, and the "previews": coarse copies of maps, stored for plotting.

A preview is stored in the shape and order that the user's maps have, so a CAR preview is an image.
"""

import json
import math
from collections.abc import Iterable
from dataclasses import asdict

import h5py
import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.names import PREVIEW_NSIDE
from mcsim.grids.car import Car
from mcsim.grids.grid import Grid
from mcsim.grids.healpix import Healpix
from mcsim.observation.model import by_channel


def preview_grid(grid: Grid, nside: int = PREVIEW_NSIDE) -> Grid:
    """Return the grid, made so coarse that it has no more pixels than a HEALPix map of `nside`.

    The pixels of a CAR grid may reach beyond its edges, and then there are a few more.
    """
    excess = grid.pixels / Healpix(nside).pixels
    return grid.coarser(2 ** max(math.ceil(math.log(excess, 4) - 1e-9), 0))


def previews(maps: Iterable[Array], grid: Grid) -> Array:
    """Return the previews of each channel's maps, which may already be on the previews' grid."""
    coarse = preview_grid(grid)
    filled: Array | float = 1.0  # the share of each coarse pixel that lies within the grid
    if not math.isclose(coarse.pixels * coarse.mean_area, grid.pixels * grid.mean_area):
        filled = grid.coarsen(np.broadcast_to(1.0, grid.pixels), coarse)

    def preview(values: Array) -> Array:
        means = values if values.shape[-1] == coarse.pixels else grid.coarsen(values, coarse)
        return coarse.shaped((means / filled).astype(np.float32))

    listed = list(maps)
    distinct = {id(values): values for values in listed}  # channels often share their mask or hits
    made = {key: preview(values) for key, values in distinct.items()}
    return by_channel(made[id(values)] for values in listed)


def write_grid(sky: h5py.Group, grid: Grid) -> None:
    """Describe a campaign's grid, and the grid of its previews, in the group /sky."""
    if isinstance(grid, Healpix):
        sky.attrs["nside"] = grid.nside
        return
    for name, car in {"car": grid, "car_of_maps": preview_grid(grid)}.items():
        assert isinstance(car, Car)
        sky.attrs[name] = json.dumps(asdict(car))


def read_grid(sky: h5py.Group) -> Grid:
    """Return the campaign's grid from the group /sky."""
    if "car" in sky.attrs:
        return Car(**json.loads(sky.attrs["car"]))
    return Healpix(int(sky.attrs["nside"]))


def read_preview_grid(sky: h5py.Group) -> Grid:
    """Return the grid of the stored maps from the group /sky."""
    if "car" in sky.attrs:
        return Car(**json.loads(sky.attrs["car_of_maps"]))
    return Healpix.of_length(sky["hits"].shape[-1])
