"""Fast statistics of maps, used to detect mistakes such as a wrong unit or pixel ordering.

Most of them read a few hundred pixels of each map. They use quartiles and counts, so that the
Galaxy and point sources do not dominate them.
"""

import functools
import re
from dataclasses import dataclass

import numpy as np
from ducc0.healpix import Healpix_Base

from mcsim.base.arrays import Array
from mcsim.grids.grid import Grid
from mcsim.grids.healpix import Healpix

_SAMPLE_SIZE = 400  # pixels
_FEWEST_PIXELS = 20  # a smaller sample is too small to test
_QUARTILES_IN_SIGMAS = 1.349  # the distance between the quartiles of a Gaussian
_SIGNIFICANT_SIGMAS = 5.0
_LEAST_CONTRAST = 0.05
_OUTLIER_SPREADS = 6  # an outlier is this many robust standard deviations from the median
_FILL_DIGITS = re.compile(r"9{3,}|1|3276[78]|65535")  # as in -9999, 1e10 and -32768, in any unit
_NEAREST_VALUES = 20
_AT_A_POLE = 1e-9  # in radians
_CLEARLY_MORE_FADING = 0.15  # as a share of the pairs of pixels


def _evenly_spaced(pixels: Array, count: int = _SAMPLE_SIZE) -> Array:
    """Return at most `count` of these pixels, evenly spaced."""
    return pixels[np.linspace(0, len(pixels) - 1, min(count, len(pixels))).astype(int)]


def _scattered(pixels: Array, grid: Grid, count: int = _SAMPLE_SIZE) -> Array:
    """Return at most `count` of these pixels, spread over all the sky that they cover."""
    if len(grid.shape) == 1:
        return _evenly_spaced(pixels, count)
    # Even steps through an image could all fall in one column.
    return np.sort(np.random.default_rng(0).choice(pixels, min(count, len(pixels)), replace=False))


def off_the_poles(grid: Grid) -> Array:
    """Return a boolean map that is false in a ring at a pole, whose pixels are all one point."""
    return np.repeat(np.sin(grid.rings.theta) > _AT_A_POLE, grid.rings.count)


def _edge_neighbours(pixels: Array, nside: int, ordering: str) -> Array:
    """Return the four pixels that share an edge with each pixel, with shape (pixel, 4)."""
    return Healpix_Base(nside, ordering).neighbors(pixels)[:, ::2]


def _spread(values: Array) -> Array:
    """Return the standard deviation along the last axis, as estimated from the quartiles."""
    values, quarter = np.sort(values, axis=-1), values.shape[-1] // 4
    if not quarter:
        return np.full(values.shape[:-1], np.nan)
    return (values[..., -1 - quarter] - values[..., quarter]) / _QUARTILES_IN_SIGMAS


@dataclass(frozen=True)
class PixelSample:
    """A few hundred scattered unmasked pixels, each paired with an unmasked neighbour."""

    grid: Grid
    pixels: Array
    neighbours: Array

    @classmethod
    def of(cls, kept: Array, grid: Grid) -> "PixelSample":
        """Choose a sample among the pixels for which `kept` is true."""
        pixels = _scattered(np.flatnonzero(kept & off_the_poles(grid)), grid, 2 * _SAMPLE_SIZE)
        neighbours = grid.neighbours(pixels)[:, 0]
        both_kept = _evenly_spaced(np.flatnonzero(kept[neighbours] & (neighbours >= 0)))
        return cls(grid, pixels[both_kept], neighbours[both_kept])

    def spread(self, maps: Array) -> Array:
        """Return the standard deviation of each map, as estimated from the quartiles."""
        return _spread(maps[..., self.pixels])

    def spread_without_dipole(self, maps: Array) -> Array:
        """Return each map's robust standard deviation, after removing a monopole and dipole."""
        vectors = self.grid.directions(self.pixels)
        basis = np.linalg.qr(np.c_[np.ones(len(vectors)), vectors])[0]
        values = maps[..., self.pixels]
        return _spread(values - values @ basis @ basis.T)

    def roughness(self, maps: Array) -> Array:
        """Return each map's robust standard deviation of differences between adjacent pixels."""
        return _spread(maps[..., self.pixels] - maps[..., self.neighbours])


def look_nested(maps: Array, grid: Grid) -> Array:
    """Return whether maps are far smoother when read in NESTED order than in RING order.

    `maps` has shape (..., field, pixel), and the result has shape (...). A sample of pixels is
    compared with their neighbours in each ordering. White noise gives False, and so does any grid
    but HEALPix.

    This test is for skies, and it misses some NESTED masks that have only one short edge. For masks
    and hits, use `mcsim.grids.healpix.looks_nested`. That function does not suit skies, because a
    bright Galactic plane can make it report a RING map as NESTED.
    """
    if not isinstance(grid, Healpix):
        return np.zeros(maps.shape[:-2], bool)
    pixels, ring_neighbours, nested_neighbours = _test_pairs(grid.nside)
    if len(pixels) < _FEWEST_PIXELS:
        return np.zeros(maps.shape[:-2], bool)
    values = maps[..., pixels]
    nested_steps = np.abs(values - maps[..., nested_neighbours])
    is_nested = np.array(_are_smaller(nested_steps, np.abs(values - maps[..., ring_neighbours])))
    if is_nested.any():
        # After a high-pass filter, true neighbours differ more than unrelated pixels do. So the
        # NESTED neighbours must also differ less than unrelated pixels.
        unrelated = np.roll(values, len(pixels) // 2, axis=-1)
        is_nested &= _are_smaller(nested_steps, np.abs(values - unrelated))
    return is_nested


def _are_smaller(steps: Array, other_steps: Array) -> Array:
    """Return whether the pixel differences `steps` are clearly smaller than `other_steps`.

    Both arrays hold absolute values, with shape (..., field, pair of pixels). The contrast of a
    pair is (other - step) / (other + step). The mean contrast must exceed 0.05, and be 5 sigma
    above zero. It is enough if this holds for one field, or for all fields together.
    """
    contrast = (other_steps - steps) / (other_steps + steps + np.finfo(float).tiny)
    total, variance = contrast.sum(axis=-1), np.einsum("...p,...p", contrast, contrast)
    least = _LEAST_CONTRAST * np.count_nonzero(contrast, axis=-1)

    def is_clear(total: Array, variance: Array, least: Array) -> Array:
        return total > np.maximum(_SIGNIFICANT_SIGMAS * np.sqrt(variance), least)

    in_all_fields = is_clear(total.sum(axis=-1), variance.sum(axis=-1), least.sum(axis=-1))
    return in_all_fields | is_clear(total, variance, least).any(axis=-1)


@functools.cache
def _test_pairs(nside: int) -> tuple[Array, Array, Array]:
    """Return the pixel indices that `look_nested` compares to find a map's ordering.

    The three arrays hold a sample of pixels, a neighbour of each if the map is RING, and a
    neighbour of each if the map is NESTED.

    A NESTED pair is used only if, read in RING order, its pixels are far apart and on different
    rings. Otherwise a RING map that varies mostly with latitude, as the Galaxy does, would look
    NESTED.
    """
    count, base = Healpix(nside).pixels, Healpix_Base(nside, "RING")
    pixels = np.random.default_rng(0).choice(count, min(count, 100_000), replace=False)
    as_ring, as_nested = (_edge_neighbours(pixels, nside, order) for order in ("RING", "NEST"))
    here, there = base.pix2vec(pixels)[:, None], base.pix2vec(as_nested)
    is_far = np.sum((here - there) ** 2, axis=-1) > 4 * Healpix(nside).mean_area
    is_useful = is_far & (here[..., 2] != there[..., 2]) & (as_nested > pixels[:, None])
    rows, sides = (index[: 5 * _SAMPLE_SIZE] for index in np.nonzero(is_useful))
    return pixels[rows], as_ring[rows, sides], as_nested[rows, sides]


@dataclass(frozen=True)
class WeightSlope:
    """Pairs of nearby pixels, in which the second has at least twice the weight of the first."""

    low: Array  # the pixels of low weight
    high: Array  # the pixel of high weight that is paired with each
    ratio: Array  # the low weight over the high weight

    @classmethod
    def of(cls, weight: Array, grid: Grid) -> "WeightSlope":
        """Choose pairs of nearby pixels in which `weight` differs by a factor of 2 or more."""
        low = _scattered(np.flatnonzero((weight > 0) & (weight <= weight.max() / 2)), grid)
        others = np.r_[_scattered(np.flatnonzero(weight), grid, 10 * _SAMPLE_SIZE), weight.argmax()]
        cosines = grid.directions(low) @ grid.directions(others).T
        high = others[np.where(weight[others] >= 2 * weight[low, None], cosines, -2).argmax(axis=1)]
        return cls(low, high, weight[low] / weight[high])

    def is_followed(self, maps: Array) -> Array:
        """Return whether maps are fainter where the weight is lower, as weighted maps would be.

        `maps` has shape (..., field, pixel), and the result has shape (...).
        """
        if len(self.low) < _FEWEST_PIXELS:
            return np.zeros(maps.shape[:-2], bool)
        # An unweighted map fades in under 40% of the pairs, even if it is white noise.
        least_share = 0.4 + _SIGNIFICANT_SIGMAS / 2 / np.sqrt(len(self.low) * maps.shape[-2])
        return self._fading_share(maps) > max(least_share, 0.55)

    def is_explained_by(self, filtered_sky: Array, maps: Array) -> bool:
        """Return whether an unweighted sky after the map-maker's filter fades about as a map does.

        Both arrays have the shape (field, pixel).
        """
        excess = self._fading_share(maps) - self._fading_share(filtered_sky)
        return bool(self.is_followed(filtered_sky) or excess < _CLEARLY_MORE_FADING)

    def _fading_share(self, maps: Array) -> Array:
        fades = np.abs(maps[..., self.low]) < np.sqrt(self.ratio) * np.abs(maps[..., self.high])
        return fades.mean(axis=(-2, -1))


def odd_values(maps: Array, kept: Array, sample: PixelSample) -> tuple[Array, Array]:
    """Return each map's values that may be placeholders for missing data, such as -9999.

    Returns
    -------
    outliers : ndarray, shape (..., 2)
        The minimum and the maximum over the pixels `kept`. Each is replaced by NaN if it is within
        6 robust standard deviations of the median of `sample`.
    repeated : ndarray, shape (..., 1)
        A value that occurs three or more times in `sample`, or else NaN.
    """
    if len(sample.pixels) < _FEWEST_PIXELS:
        return np.full((*maps.shape[:-1], 2), np.nan), np.full((*maps.shape[:-1], 1), np.nan)
    ordered = np.sort(maps[..., sample.pixels], axis=-1)
    median, reach = ordered[..., ordered.shape[-1] // 2], _OUTLIER_SPREADS * _spread(ordered)
    lowest = maps.min(axis=-1, where=kept, initial=np.inf)
    highest = maps.max(axis=-1, where=kept, initial=-np.inf)
    is_outlier = np.stack([lowest < median - reach, highest > median + reach], axis=-1)
    outliers = np.where(is_outlier, np.stack([lowest, highest], axis=-1), np.nan)

    is_thrice = ordered[..., 2:] == ordered[..., :-2]
    repeated = np.take_along_axis(ordered, is_thrice.argmax(axis=-1, keepdims=True), axis=-1)
    return outliers, np.where(is_thrice.any(axis=-1, keepdims=True), repeated, np.nan)


def is_customary_fill_value(value: float) -> bool:
    """Return whether a value looks like a usual placeholder for missing data: -9999, 1e10, etc."""
    digits = f"{abs(value):.6e}".partition("e")[0].replace(".", "").rstrip("0")
    return bool(_FILL_DIGITS.fullmatch(digits))


def is_too_common(value: float, fields: list[Array]) -> bool:
    """Return whether `value` occurs in the maps `fields` far more often than similar values do.

    Such a value may be a placeholder for missing data. Similar values are the reference because
    every value repeats in a map that was rounded or regridded.
    """
    excess = sum(np.count_nonzero(values == value) for values in fields) - 2.0  # two may be chance
    for values in fields:
        if excess > 0 and (values == value).any():
            _, counts = np.unique(np.abs(values[values != value] - value), return_counts=True)
            excess -= np.sum(counts[:_NEAREST_VALUES] - 1) / 3
    return excess > 0


def has_bright_spots(values: Array, weight: Array, grid: Grid) -> bool:
    """Return whether outlying pixels hold over a tenth of a map's power on the pixel scale.

    The power is weighted by the pixel weights `weight`. Typical outliers are point sources, the
    Galaxy, and very noisy pixels.
    """
    weight = (weight * grid.areas()).reshape(grid.shape)  # no step leads from one row to the next
    weight = np.minimum(weight[..., 1:], weight[..., :-1]) / weight.max()
    steps = np.diff(values.reshape(grid.shape))[weight > 0]
    power = (steps * weight[weight > 0]) ** 2
    typical_step = _spread(steps[_scattered(np.arange(len(steps)), grid)])
    return bool(power[np.abs(steps) > _OUTLIER_SPREADS * typical_step].sum() > power.sum() / 10)
