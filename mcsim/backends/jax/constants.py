"""Keeps GPU copies of constant arrays and matrices, so that each is transferred only once."""

import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

_copies: dict[int, dict[Any, Any]] = {}  # keyed by id() of the base array or of the matrix


def on_device(values: Any, dtype: DTypeLike | None = None) -> jax.Array:
    """Return the values as an array on the device.

    A read-only numpy array is sent only once, and its copy is kept as long as the array exists.
    """
    if not isinstance(values, np.ndarray):
        return jnp.asarray(values, dtype)
    if values.size and not any(values.strides):
        return jnp.full(values.shape, values.flat[0], dtype or values.dtype)
    owner = values
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    if owner.flags.writeable:
        return jnp.array(values, dtype)
    copies, types = _copies_of(owner), (values.dtype, np.dtype(dtype or values.dtype))
    key = values.ctypes.data, values.shape, values.strides, types
    if key not in copies:
        copies[key] = jnp.array(values, dtype)
    return copies[key]


def kept(matrix: Any, send: Callable[[Any], Any]) -> Any:
    """Return send(matrix), which is computed only once and kept as long as the matrix exists."""
    copies = _copies_of(matrix)
    if send not in copies:
        copies[send] = send(matrix)
    return copies[send]


def _copies_of(owner: Any) -> dict[Any, Any]:
    if id(owner) not in _copies:
        _copies[id(owner)] = {}
        weakref.finalize(owner, _copies.pop, id(owner), None)
    return _copies[id(owner)]


def forget() -> None:
    """Free the GPU memory that holds the copies."""
    for copies in _copies.values():
        copies.clear()
