"""Aligned arrays whose memory is reused once nothing refers to them.

Getting new pages from the operating system would take about as long as the transforms that fill the
pages. A request that no idle buffer meets frees the smaller idle ones. If its size is new, it frees
the slightly larger ones too. So work whose sizes change leaves little behind, while a cycle of the
same requests soon finds all its buffers waiting.
"""

import functools
import math
import threading
import weakref
from collections import defaultdict
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mcsim.base.arrays import Array

_ALIGNMENT = 64
_SLIGHTLY = 4  # a buffer of less than this many times a size is slightly larger
_idle: defaultdict[int, list[memoryview]] = defaultdict(list)
_in_use: dict[int, weakref.ref[Array]] = {}  # a weak reference calls back only while it exists


def empty(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return an uninitialised array aligned to 64 bytes, reusing freed memory if possible."""
    count = int(math.prod(shape))
    size = count * np.dtype(dtype).itemsize
    # Sizes are rounded up to 2^n or 1.5 * 2^n, so that similar requests can reuse the same memory.
    grain = 1 << max(size.bit_length() - 2, 12)
    capacity = -(-size // grain) * grain
    outgrown = capacity if capacity in _idle else _SLIGHTLY * capacity
    if not (idle := _idle[capacity]):
        for other, buffers in list(_idle.items()):
            if other < outgrown:
                buffers.clear()
    memory = idle.pop() if idle else _aligned(np.empty(capacity + _ALIGNMENT, np.uint8)).data
    array = np.frombuffer(memory, dtype, count)

    def take_back(reference: object) -> None:
        del _in_use[id(memory)]
        idle.append(memory)

    _in_use[id(memory)] = weakref.ref(array, take_back)
    return array.reshape(shape)


def scratch(*layouts: tuple[tuple[int, ...], np.dtype | type]) -> tuple[Array, ...]:
    """Return an array of each (shape, dtype) for one call of a kernel to work in.

    The calling thread gets the same arrays again for its next such call.
    """
    return _scratch(threading.get_ident(), layouts)


@functools.lru_cache(maxsize=4)
def _scratch(thread: int, layouts: tuple[Any, ...]) -> tuple[Array, ...]:
    return tuple(empty(shape, dtype) for shape, dtype in layouts)


def fresh(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return a new aligned array of zeros, whose memory is freed after use instead of being kept.

    The operating system provides each page only when it is first written. Use this for arrays so
    large that the peak memory matters more than the speed.
    """
    size = int(math.prod(shape)) * np.dtype(dtype).itemsize
    return _aligned(np.zeros(size + _ALIGNMENT, np.uint8))[:size].view(dtype).reshape(shape)


def _aligned(memory: Array) -> Array:
    return memory[-memory.ctypes.data % _ALIGNMENT :]


def release() -> None:
    """Free the memory that is kept for reuse. Call this when the sizes of arrays change."""
    _scratch.cache_clear()
    _idle.clear()
