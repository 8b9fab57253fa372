"""Arrays that state the multipole up to which they were synthesised, as a quantity states its unit.

The fact survives whatever cannot add smaller scales: indexing, stacking, copying, pickling,
scaling, and sums of such maps. Anything else gives a plain array, which counts as a real sky.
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
class _Fact:
    """Views of one array share it, so that writing into any of them changes it for all."""

    lmax: int | None


class BandLimitedMaps(np.ndarray):
    """Maps that hold no signal beyond the multipole `band_limit`, unless that is None."""

    _fact: _Fact
    _plain_type: type = np.ndarray

    @property
    def band_limit(self) -> int | None:
        return self._fact.lmax

    def __array_finalize__(self, parent: Any) -> None:
        super().__array_finalize__(parent)
        if isinstance(parent, BandLimitedMaps) and np.may_share_memory(
            np.asarray(self), np.asarray(parent)
        ):
            self._fact = parent._fact
        else:
            self._fact = _Fact(band_limit_of(parent))

    def __reduce__(self) -> tuple[Any, ...]:
        return with_band_limit, (_plain(self), self.band_limit)

    def __setitem__(self, index: Any, values: Any) -> None:
        _plain(self)[index] = _plain(values)
        if np.ndim(values):
            self._fact.lmax = band_limit_of([self, values])

    def __mul__(self, other: Any) -> Any:
        if hasattr(other, "is_equivalent"):  # an astropy unit, which numpy would not show us
            return with_band_limit(_plain(self) * other, self.band_limit)
        return super().__mul__(other)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        lmax, targets = _limit_after(ufunc, method, inputs, options), options.get("out", ())
        options = {key: _plain(value) for key, value in options.items()}
        result = getattr(ufunc, method)(*_plain(inputs), **options)
        for target in inputs[:1] if method == "at" else targets:
            if isinstance(target, BandLimitedMaps):
                target._fact.lmax = lmax and target.band_limit and max(lmax, target.band_limit)
        return targets[0] if len(targets) == 1 else with_band_limit(result, lmax)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in _REARRANGING:  # these work through the array's own methods
            return super().__array_function__(function, types, args, options)
        result = function(*_plain(args), **{key: _plain(value) for key, value in options.items()})
        for target in [options.get("out"), *(args[:1] if function in _OVERWRITING else ())]:
            if isinstance(target, BandLimitedMaps):
                target._fact.lmax = None
        return with_band_limit(result, band_limit_of(args[:1]) if function in _JOINING else None)


def with_band_limit(maps: Array, lmax: int | None) -> Array:
    """Return a view of the maps that states this band limit, or the maps themselves for None."""
    if lmax is None or isinstance(maps, np.ma.MaskedArray) or not np.ndim(maps):
        return maps
    stating = maps.view(_with_unit() if hasattr(maps, "unit") else BandLimitedMaps)
    stating._fact = _Fact(lmax)
    return stating


def band_limit_of(maps: Any) -> int | None:
    """Return the band limit that an array states, or the highest in a list if all state one."""
    if not isinstance(maps, list | tuple):
        return maps.band_limit if isinstance(maps, BandLimitedMaps) else None
    highest = None
    for part in maps:
        if (lmax := band_limit_of(part)) is None:
            return None
        highest = max(lmax, highest or 0)
    return highest


def _limit_after(
    ufunc: Callable[..., Any], method: str, inputs: tuple[Any, ...], options: dict[str, Any]
) -> int | None:
    """Return the band limit of a ufunc's result, or None unless it is linear in such maps."""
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


def _plain(value: Any) -> Any:
    """Return an array, or those in a list or a tuple, as views that state no band limit."""
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    return (
        np.ndarray.view(value, value._plain_type) if isinstance(value, BandLimitedMaps) else value
    )


@functools.cache
def _with_unit() -> type[BandLimitedMaps]:
    """Return the class of such maps with a unit. Astropy is imported only if it is in use."""
    from astropy.units import Quantity

    return type("BandLimitedQuantity", (BandLimitedMaps, Quantity), {"_plain_type": Quantity})
