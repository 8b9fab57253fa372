"""A simulated map is an array that carries its band limit, as an astropy quantity carries its unit.
The band limit survives every operation that cannot add smaller scales: indexing, stacking, copying,
pickling, scaling, and sums of such maps. Any other operation gives a plain array, which is then
treated as a real sky.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcsim.base.arrays import Array

_SUMS = {np.add, np.subtract, np.negative, np.positive}
_JOINING = {np.concatenate, np.stack, np.vstack, np.copy}
_REARRANGING = {np.expand_dims, np.mean, np.moveaxis, np.reshape, np.squeeze, np.sum, np.swapaxes}
_OVERWRITING = {np.copyto, np.place, np.put, np.putmask}


@dataclass
class _SharedLimit:
    """A band limit that all views of one array share, so that a write to one view reaches all."""

    lmax: int | None


class BandLimitedMaps(np.ndarray):
    """Maps that hold no signal beyond the multipole `band_limit`. None means no known limit."""

    _limit: _SharedLimit
    _plain_type: type = np.ndarray

    @property
    def band_limit(self) -> int | None:
        return self._limit.lmax

    def __array_finalize__(self, parent: Any) -> None:
        super().__array_finalize__(parent)
        if isinstance(parent, BandLimitedMaps) and np.may_share_memory(
            np.asarray(self), np.asarray(parent)
        ):
            self._limit = parent._limit
        else:
            self._limit = _SharedLimit(band_limit_of(parent))

    def __reduce__(self) -> tuple[Any, ...]:
        return with_band_limit, (_without_limit(self), self.band_limit)

    def __setitem__(self, index: Any, values: Any) -> None:
        _without_limit(self)[index] = _without_limit(values)
        if np.ndim(values):
            self._limit.lmax = band_limit_of([self, values])

    def __mul__(self, other: Any) -> Any:
        if hasattr(other, "is_equivalent"):  # An astropy unit bypasses `__array_ufunc__`.
            return with_band_limit(_without_limit(self) * other, self.band_limit)
        return super().__mul__(other)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        lmax, targets = _limit_after(ufunc, method, inputs, options), options.get("out", ())
        options = {key: _without_limit(value) for key, value in options.items()}
        result = getattr(ufunc, method)(*_without_limit(inputs), **options)
        for target in inputs[:1] if method == "at" else targets:
            if isinstance(target, BandLimitedMaps):
                target._limit.lmax = lmax and target.band_limit and max(lmax, target.band_limit)
        return targets[0] if len(targets) == 1 else with_band_limit(result, lmax)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in _REARRANGING:  # These functions call the array's own methods.
            return super().__array_function__(function, types, args, options)
        result = function(
            *_without_limit(args), **{key: _without_limit(value) for key, value in options.items()}
        )
        for target in [options.get("out"), *(args[:1] if function in _OVERWRITING else ())]:
            if isinstance(target, BandLimitedMaps):
                target._limit.lmax = None
        return with_band_limit(result, band_limit_of(args[:1]) if function in _JOINING else None)


def with_band_limit(maps: Array, lmax: int | None) -> Array:
    """Return a view of the maps that carries the band limit `lmax`, unless `lmax` is None."""
    if lmax is None or isinstance(maps, np.ma.MaskedArray) or not np.ndim(maps):
        return maps
    view = maps.view(_class_with_unit() if hasattr(maps, "unit") else BandLimitedMaps)
    view._limit = _SharedLimit(lmax)
    return view


def band_limit_of(maps: Any) -> int | None:
    """Return the band limit that an array carries, or None if the array carries no band limit.

    For a list of arrays, return the highest band limit, or None if any array has no band limit.
    """
    if not isinstance(maps, list | tuple):
        return maps.band_limit if isinstance(maps, BandLimitedMaps) else None
    highest = None
    for part in maps:
        lmax = band_limit_of(part)
        if lmax is None:
            return None
        highest = max(lmax, highest or 0)
    return highest


def _limit_after(
    ufunc: Callable[..., Any], method: str, inputs: tuple[Any, ...], options: dict[str, Any]
) -> int | None:
    """Return the band limit of a ufunc's result, or None unless it scales or adds such maps."""
    if options.get("where", True) is not True:
        return None
    if ufunc is np.add and method == "reduce":
        axes, last = options.get("axis", 0), np.ndim(inputs[0]) - 1
        over_pixels = axes is None or bool({-1, last} & set(np.atleast_1d(axes)))
        return None if over_pixels else band_limit_of(inputs[0])
    maps = [operand for operand in inputs if np.shape(operand)[-1:] not in ((), (1,))]
    is_scaled = len(maps) == 1 and (
        ufunc is np.multiply or (ufunc is np.divide and maps[0] is inputs[0])
    )
    return band_limit_of(maps) if method == "__call__" and (is_scaled or ufunc in _SUMS) else None


def _without_limit(value: Any) -> Any:
    """Return a view of an array that carries no band limit. A list gives a list of such views."""
    if type(value) in (list, tuple):
        return type(value)(map(_without_limit, value))
    return (
        np.ndarray.view(value, value._plain_type) if isinstance(value, BandLimitedMaps) else value
    )


@functools.cache
def _class_with_unit() -> type[BandLimitedMaps]:
    """Return the class of band-limited maps that have an astropy unit, importing astropy late."""
    from astropy.units import Quantity

    return type("BandLimitedQuantity", (BandLimitedMaps, Quantity), {"_plain_type": Quantity})
