"""Arrays and functions that the user passes in Python, in place of the paths of files.

A simulated map is an array that carries marks, as an astropy quantity carries its unit: its band
limit (its highest multipole) and, on a CAR grid, whether it is filtered. The marks are kept by
operations that treat all pixels alike: indexing, stacking, copying, pickling, scaling, and sums of
such maps. Any other operation gives a plain array. Estimators treat a plain array as a real sky,
which has power at all multipoles.
"""

import functools
import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mcsim.base.arrays import Array
from mcsim.base.errors import InputError

_ARRAY_PREFIX, _FUNCTION_PREFIX = "python array", "python object"


class PythonObject(str):
    """A string such as "python array of shape (768,)", with the object itself in `value`.

    It lets an array or a function take the place of a path in the settings. Only the string is
    saved in a campaign's folder.
    """

    value: Any

    @classmethod
    def of_array(cls, values: Any) -> "PythonObject":
        """Return a string that describes an array, with the array attached as `value`."""
        return cls._carrying(f"{_ARRAY_PREFIX} of shape {shape_of(values)}", values)

    @classmethod
    def of_function(cls, function: Callable[..., Any]) -> "PythonObject":
        """Return a string that names a function, with the function attached as `value`."""
        name = getattr(function, "__qualname__", type(function).__qualname__)
        return cls._carrying(f"{_FUNCTION_PREFIX} {name}", function)

    @classmethod
    def _carrying(cls, description: str, value: Any) -> "PythonObject":
        text = cls(description)
        text.value = value
        return text

    def __reduce__(self) -> tuple[type[str], tuple[str]]:
        return str, (str(self),)


def is_array(value: object, deepest: int = 8) -> bool:
    """Return whether a value is an array, or a list of arrays nested at most `deepest` times."""
    if isinstance(value, list | tuple):
        return bool(value and deepest) and all(is_array(item, deepest - 1) for item in value)
    return is_sparse(value) or (hasattr(value, "__array__") and not isinstance(value, np.generic))


def require_read(value: Any) -> None:
    """Refuse a map that pixell opened with delayed=True, alone or as the first of a list.

    mcsim does not read it, since pixell may swap the bytes of such a map at each reading.
    """
    first = value[0] if isinstance(value, list | tuple) and value else value
    if hasattr(first, "fname") and hasattr(first, "wcs"):
        raise InputError(
            "the pixell map was opened with delayed=True, so it holds no values yet",
            "Read it without `delayed`, or give the path of its FITS file, of which mcsim reads "
            "only the part that it needs",
            kind="delayed map",
            key=str(first.fname),
        )


def is_sparse(value: object) -> bool:
    """Return whether a value is a sparse matrix, without importing scipy."""
    return hasattr(value, "tocsr")


def stands_for_array(file: str) -> bool:
    """Return whether a `file` setting is the placeholder for a Python array, and not a path."""
    return str(file).startswith(f"{_ARRAY_PREFIX} of shape (")


def stands_for_function(code: str) -> bool:
    """Return whether a `code` setting is the placeholder for a Python function, and not a path."""
    return code.startswith(f"{_FUNCTION_PREFIX} ")


def held_array(file: str) -> Any:
    """Return the Python array attached to the placeholder string `file`, a `PythonObject`.

    Raises InputError if the string was loaded from a campaign's folder, which stores no arrays.
    """
    if not isinstance(file, PythonObject):
        raise InputError(
            "this array was passed in Python, and is not stored in the output folder",
            "Pass the array again",
            kind="array not stored",
        )
    return file.value


def as_numbers(values: Any) -> tuple[Array, str | None]:
    """Return a user's array as plain real numbers, and its astropy unit if it has one.

    The masked entries of a masked array become NaN. A list of arrays is stacked.
    """
    require_read(values)
    if is_sparse(values):
        raise InputError(
            "the input is a sparse matrix, which is allowed only for the map-maker's filter",
            "Give a dense array",
            kind="wrong format",
        )
    if isinstance(values, list | tuple) and is_array(values):
        parts, units = zip(*map(as_numbers, values), strict=True)
        if len({part.shape for part in parts}) > 1 or len(set(units)) > 1:
            raise InputError(
                "the list holds arrays of different shapes or units",
                "Give arrays of one shape and one unit",
                kind="wrong shape",
            )
        return np.array(parts), units[0]
    try:
        array, mask = np.asarray(values), getattr(values, "mask", None)
    except ValueError:
        raise InputError(
            "the rows of the array have different lengths",
            "Give rows of one length",
            kind="wrong shape",
        ) from None
    require_real(array)
    if isinstance(mask, np.ndarray | np.bool_) and mask.any():
        array = np.where(mask, np.nan, array)
    return array, str(getattr(values, "unit", None) or "") or None


def require_real(array: Array) -> Array:
    """Return an array unchanged, or refuse it if its values are not real numbers."""
    if array.dtype.kind not in "biuf":
        raise InputError(
            f"the array holds values of type {array.dtype}", "Give real numbers", kind="wrong type"
        )
    return array


def digest(values: Any, label: str | None = None) -> str:
    """Return the SHA-256 of an array's shape, a label such as its unit, and its values as doubles.

    Campaign folders store this hash, so the way in which it is computed must never change.
    A sparse matrix is hashed through the three arrays of its CSR form.
    """
    if is_sparse(values):
        rows = values.tocsr()
        digests = (digest(array, label) for array in (rows.data.real, rows.indices, rows.indptr))
        return hashlib.sha256("".join(digests).encode()).hexdigest()
    hasher = hashlib.sha256(f"{list(values.shape)} {label or ''}\n".encode())
    flat = values.reshape(-1)
    for start in range(0, flat.size, 2**20):
        piece = flat[start : start + 2**20].astype("<f8") + 0.0  # Adding zero turns -0 into 0.
        hasher.update(np.where(np.isnan(piece), np.nan, piece).data)
    return hasher.hexdigest()


def shape_of(values: Any) -> tuple[int, ...]:
    """Return the shape of an array, or of a list of arrays, without copying any values."""
    if isinstance(values, list | tuple) and values:
        return len(values), *shape_of(values[0])
    return tuple(np.shape(values))


_SUMS = {np.add, np.subtract, np.negative, np.positive}
_JOINING = {np.concatenate, np.stack, np.vstack, np.copy}
_REARRANGING = {np.expand_dims, np.mean, np.moveaxis, np.reshape, np.squeeze, np.sum, np.swapaxes}
_OVERWRITING = {np.copyto, np.place, np.put, np.putmask}


class Marks(NamedTuple):
    """What an array of maps says about itself. A fact that is not known is None."""

    band_limit: int | None = None  # the maps hold no signal beyond this multipole
    filtered: bool | None = None  # whether the map-maker's filter has been applied
    map_axes: int = 1  # how many of the last axes run over the pixels

    @property
    def is_blank(self) -> bool:
        return self.band_limit is None and self.filtered is None

    def shared_with(self, other: "Marks") -> "Marks":
        """Return the marks of a sum or a stack of these maps and the `other` maps."""
        return Marks(
            self.band_limit and other.band_limit and max(self.band_limit, other.band_limit),
            self.filtered if self.filtered == other.filtered else None,
            max(self.map_axes, other.map_axes),
        )


@dataclass
class _Shared:
    """The marks of an array of maps, which all views of that array share."""

    marks: Marks


class MarkedMaps(np.ndarray):
    """An array of maps that carries `Marks`."""

    _shared: _Shared
    _plain_type: type = np.ndarray

    @property
    def band_limit(self) -> int | None:
        return self._shared.marks.band_limit

    @property
    def filtered(self) -> bool | None:
        return self._shared.marks.filtered

    def __array_finalize__(self, parent: Any) -> None:
        super().__array_finalize__(parent)
        if isinstance(parent, MarkedMaps) and np.may_share_memory(
            np.asarray(self), np.asarray(parent)
        ):
            self._shared = parent._shared
        else:
            self._shared = _Shared(marks_of(parent))

    def __reduce__(self) -> tuple[Any, ...]:
        return with_marks, (_unmarked(self), marks_of(self))

    def __setitem__(self, index: Any, values: Any) -> None:
        _unmarked(self)[index] = _unmarked(values)
        if np.ndim(values):
            self._shared.marks = marks_of([self, values])

    def __mul__(self, other: Any) -> Any:
        if hasattr(other, "is_equivalent"):  # An astropy unit bypasses `__array_ufunc__`.
            return with_marks(_unmarked(self) * other, marks_of(self))
        return super().__mul__(other)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        marks, targets = _marks_after(ufunc, method, inputs, options), options.get("out", ())
        options = {key: _unmarked(value) for key, value in options.items()}
        result = getattr(ufunc, method)(*_unmarked(inputs), **options)
        for target in inputs[:1] if method == "at" else targets:
            if isinstance(target, MarkedMaps):
                target._shared.marks = marks.shared_with(marks_of(target))
        return targets[0] if len(targets) == 1 else with_marks(result, marks)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in _REARRANGING:  # These functions call the array's own methods.
            return super().__array_function__(function, types, args, options)
        result = function(
            *_unmarked(args), **{key: _unmarked(value) for key, value in options.items()}
        )
        for target in [options.get("out"), *(args[:1] if function in _OVERWRITING else ())]:
            if isinstance(target, MarkedMaps):
                target._shared.marks = Marks()
        return with_marks(result, marks_of(args[:1]) if function in _JOINING else Marks())


def with_marks(maps: Array, marks: Marks) -> Array:
    """Return a view of the maps that carries `marks`, or the maps themselves if these are blank."""
    if marks.is_blank or isinstance(maps, np.ma.MaskedArray) or not np.ndim(maps):
        return maps
    view = maps.view(_class_with_unit() if hasattr(maps, "unit") else MarkedMaps)
    view._shared = _Shared(marks)
    return view


def marks_of(maps: Any) -> Marks:
    """Return the marks of an array of maps, or the marks that all the arrays in a list share."""
    if isinstance(maps, list | tuple) and maps:
        return functools.reduce(Marks.shared_with, map(marks_of, maps))
    return maps._shared.marks if isinstance(maps, MarkedMaps) else Marks()


def band_limit_of(maps: Any) -> int | None:
    """Return the highest multipole that is recorded on an array of maps or a list of them."""
    return marks_of(maps).band_limit


def _marks_after(
    ufunc: Callable[..., Any], method: str, inputs: tuple[Any, ...], options: dict[str, Any]
) -> Marks:
    """Return the marks of the result of a numpy ufunc.

    The marks are kept only if the operation scales marked maps, or adds or subtracts them.
    """
    if options.get("where", True) is not True:
        return Marks()
    map_axes = marks_of(inputs).map_axes
    if ufunc is np.add and method == "reduce":
        axes, ndim = options.get("axis", 0), np.ndim(inputs[0])
        over_pixels = axes is None or (np.atleast_1d(axes) % ndim >= ndim - map_axes).any()
        return Marks() if over_pixels else marks_of(inputs[0])
    maps = [operand for operand in inputs if set(np.shape(operand)[-map_axes:]) - {1}]
    is_scaled = len(maps) == 1 and (
        ufunc is np.multiply or (ufunc is np.divide and maps[0] is inputs[0])
    )
    return marks_of(maps) if method == "__call__" and (is_scaled or ufunc in _SUMS) else Marks()


def _unmarked(value: Any) -> Any:
    """Return a view of `MarkedMaps` as an ordinary array.

    A list or a tuple is converted item by item. Any other value is returned unchanged.
    """
    if type(value) in (list, tuple):
        return type(value)(map(_unmarked, value))
    return np.ndarray.view(value, value._plain_type) if isinstance(value, MarkedMaps) else value


@functools.cache
def _class_with_unit() -> type[MarkedMaps]:
    """Return a subclass of both `MarkedMaps` and astropy's `Quantity`.

    The class is made on first use, because astropy is slow to import.
    """
    from astropy.units import Quantity

    return type("MarkedQuantity", (MarkedMaps, Quantity), {"_plain_type": Quantity})
