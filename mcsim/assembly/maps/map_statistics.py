"""Cheap statistics of maps (..., pixel), which show how they were stored.

They read a few hundred pixels of each map, and neither the Galaxy nor a source can sway them.
"""

import functools
import re
from dataclasses import dataclass

import numpy as np
from ducc0.healpix import Healpix_Base

from mcsim.base.arrays import Array
from mcsim.grids import healpix

_SAMPLE = 400
_QUARTILES_IN_SIGMAS = 1.349  # the distance between those of a Gaussian
_SIGNIFICANT = 5.0  # sigma
_FEWEST_PAIRS = 20
_LEAST_CONTRAST = 0.05
_OUTLIER = 6  # spreads from the median
_FILL_DIGITS = re.compile(r"9{3,}|1|3276[78]|65535")  # as in -9999, 1e10 and -32768, in any unit
_NEAREST_VALUES = 20


def some_of(pixels: Array, count: int = _SAMPLE) -> Array:
    """Return at most `count` of these pixels, evenly spaced."""
    return pixels[np.linspace(0, len(pixels) - 1, min(count, len(pixels))).astype(int)]


def spread_of(values: Array) -> Array:
    """Return the rms along the last axis, as the quartiles give it."""
    return _spread_of_sorted(np.sort(values, axis=-1))


def _spread_of_sorted(values: Array) -> Array:
    quarter = values.shape[-1] // 4
    if not quarter:
        return np.full(values.shape[:-1], np.nan)
    return (values[..., -1 - quarter] - values[..., quarter]) / _QUARTILES_IN_SIGMAS


@dataclass(frozen=True)
class Sample:
    """Kept pixels from all over the sky, each with a kept neighbour."""

    pixels: Array
    neighbours: Array

    @classmethod
    def of(cls, kept: Array) -> "Sample":
        pixels = some_of(np.flatnonzero(kept), 2 * _SAMPLE)
        neighbours = _edge_neighbours(pixels, healpix.nside_of(len(kept)), "RING")[:, 0]
        both = some_of(np.flatnonzero(kept[neighbours]))
        return cls(pixels[both], neighbours[both])

    def spread(self, maps: Array) -> Array:
        """Return the typical size of each map's fluctuations."""
        return spread_of(maps[..., self.pixels])

    def spread_without_dipole(self, maps: Array) -> Array:
        """Return the same, after a monopole and a dipole have been fitted out."""
        vectors = Healpix_Base(healpix.nside_of(maps.shape[-1]), "RING").pix2vec(self.pixels)
        basis = np.linalg.qr(np.c_[np.ones(len(vectors)), vectors])[0]
        values = maps[..., self.pixels]
        return spread_of(values - values @ basis @ basis.T)

    def roughness(self, maps: Array) -> Array:
        """Return the typical step between neighbours, which the noise and the beam decide."""
        return spread_of(maps[..., self.pixels] - maps[..., self.neighbours])


def look_nested(maps: Array) -> Array:
    """Return whether each set of maps (..., field, pixel) is far smoother as NESTED than as RING.

    A pixel is set against its neighbour in each ordering. White noise looks the same in both.
    """
    pixels, as_ring, as_nested = _rival_neighbours(healpix.nside_of(maps.shape[-1]))
    if len(pixels) < _FEWEST_PAIRS:
        return np.zeros(maps.shape[:-2], bool)
    values = maps[..., pixels]
    nested = np.abs(values - maps[..., as_nested])
    looks = np.array(_are_smaller(nested, np.abs(values - maps[..., as_ring])))
    if looks.any():  # a high-pass filter makes true neighbours differ more than strangers do
        looks &= _are_smaller(nested, np.abs(values - np.roll(values, len(pixels) // 2, axis=-1)))
    return looks


def _are_smaller(steps: Array, others: Array) -> Array:
    """Return whether steps (..., field, pair) are clearly smaller, in one field or in all."""
    contrast = (others - steps) / (others + steps + np.finfo(float).tiny)
    gain, variance = contrast.sum(axis=-1), np.einsum("...p,...p", contrast, contrast)
    least = _LEAST_CONTRAST * np.count_nonzero(contrast, axis=-1)

    def is_clear(gain: Array, variance: Array, least: Array) -> Array:
        return gain > np.maximum(_SIGNIFICANT * np.sqrt(variance), least)

    in_all = is_clear(gain.sum(axis=-1), variance.sum(axis=-1), least.sum(axis=-1))
    return in_all | is_clear(gain, variance, least).any(axis=-1)


@functools.cache
def _rival_neighbours(nside: int) -> tuple[Array, Array, Array]:
    """Return some pixels, with a neighbour of each as RING and one as NESTED.

    Only NESTED neighbours that RING puts far away and on another ring are of use: a sky that varies
    mostly with latitude, as the Galaxy does, is smooth along the rings.
    """
    if nside.bit_count() != 1:
        return np.arange(0), np.arange(0), np.arange(0)
    count, base = healpix.pixel_count(nside), Healpix_Base(nside, "RING")
    pixels = np.random.default_rng(0).choice(count, min(count, 100_000), replace=False)
    as_ring, as_nested = (_edge_neighbours(pixels, nside, scheme) for scheme in ("RING", "NEST"))
    here, there = base.pix2vec(pixels)[:, None], base.pix2vec(as_nested)
    is_far = np.sum((here - there) ** 2, axis=-1) > 4 * healpix.pixel_area(nside)
    useful = is_far & (here[..., 2] != there[..., 2]) & (as_nested > pixels[:, None])
    rows, sides = (index[: 5 * _SAMPLE] for index in np.nonzero(useful))
    return pixels[rows], as_ring[rows, sides], as_nested[rows, sides]


def _edge_neighbours(pixels: Array, nside: int, scheme: str) -> Array:
    return Healpix_Base(nside, scheme).neighbors(pixels)[:, ::2]


@dataclass(frozen=True)
class Slope:
    """Pixels of low weight, each with a near one of at least twice its weight."""

    low: Array
    high: Array
    ratio: Array  # of their weights

    @classmethod
    def of(cls, weight: Array) -> "Slope":
        low = some_of(np.flatnonzero((weight > 0) & (weight <= weight.max() / 2)))
        high = np.r_[some_of(np.flatnonzero(weight), 10 * _SAMPLE), weight.argmax()]
        base = Healpix_Base(healpix.nside_of(len(weight)), "RING")
        nearness = base.pix2vec(low) @ base.pix2vec(high).T
        high = high[np.where(weight[high] >= 2 * weight[low, None], nearness, -2).argmax(axis=1)]
        return cls(low, high, weight[low] / weight[high])

    def is_followed(self, maps: Array) -> Array:
        """Return whether each set of maps (..., field, pixel) fades as the weight does."""
        if len(self.low) < _FEWEST_PAIRS:
            return np.zeros(maps.shape[:-2], bool)
        fades = np.abs(maps[..., self.low]) < np.sqrt(self.ratio) * np.abs(maps[..., self.high])
        # Without the weight this share is below 0.4, even for white noise.
        least = 0.4 + _SIGNIFICANT / 2 / np.sqrt(len(self.low) * maps.shape[-2])
        return fades.mean(axis=(-2, -1)) > max(least, 0.55)


def suspect_values(maps: Array, kept: Array, sample: Sample) -> Array:
    """Return values (..., 4) that may be fill values of each map, and NaN in place of the others.

    They are 0, the extremes if those stand out, and a value that fills a part of the sample.
    """
    ordered = np.sort(maps[..., sample.pixels], axis=-1)
    suspects = np.full((*maps.shape[:-1], 4), np.nan)
    suspects[((maps == 0) & kept).any(axis=-1), 0] = 0
    if len(sample.pixels) < _FEWEST_PAIRS:
        return suspects
    median, reach = ordered[..., ordered.shape[-1] // 2], _OUTLIER * _spread_of_sorted(ordered)
    lowest = maps.min(axis=-1, where=kept, initial=np.inf)
    highest = maps.max(axis=-1, where=kept, initial=-np.inf)
    suspects[..., 1] = np.where(lowest < median - reach, lowest, np.nan)
    suspects[..., 2] = np.where(highest > median + reach, highest, np.nan)
    thrice = ordered[..., 2:] == ordered[..., :-2]
    repeated = np.take_along_axis(ordered, thrice.argmax(axis=-1)[..., None], axis=-1)[..., 0]
    suspects[..., 3] = np.where(thrice.any(axis=-1), repeated, np.nan)
    return suspects


def is_fill_value(value: float, fields: list[Array], is_outlier: bool) -> bool:
    """Return whether a value is a customary fill value, or is far more common than those near it.

    The second test passes a map that was rounded or regridded, in which all values repeat.
    """
    digits = f"{abs(value):.6e}".partition("e")[0].replace(".", "").rstrip("0")
    if is_outlier and _FILL_DIGITS.fullmatch(digits):
        return True
    excess = sum(np.count_nonzero(values == value) for values in fields) - 2.0  # two may be chance
    for values in fields if excess > 0 else ():
        if (values == value).any():
            _, counts = np.unique(np.abs(values[values != value] - value), return_counts=True)
            excess -= np.sum(counts[:_NEAREST_VALUES] - 1) / 3
    return excess > 0


def has_bright_spots(values: Array, weight: Array) -> bool:
    """Return whether sources or the Galaxy give much of a weighted map's power on small scales."""
    weight = np.minimum(weight[1:], weight[:-1]) / weight.max()
    steps = np.diff(values)[weight > 0]
    power = (steps * weight[weight > 0]) ** 2
    is_bright = np.abs(steps) > _OUTLIER * spread_of(steps[some_of(np.arange(len(steps)))])
    return bool(power[is_bright].sum() > power.sum() / 10)
