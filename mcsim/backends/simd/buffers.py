"""Aligned arrays whose memory is reused once nothing refers to them.

Getting new pages from the operating system would take about as long as the transforms that fill the
pages.
"""

import math
import weakref
from collections import defaultdict

import numpy as np
from numpy.typing import DTypeLike

from mcsim.base.arrays import Array

_ALIGNMENT = 64
_idle: defaultdict[int, list[Array]] = defaultdict(list)


def empty(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return an uninitialised array aligned to 64 bytes, reusing freed memory if possible."""
    size = int(math.prod(shape)) * np.dtype(dtype).itemsize
    # Sizes are rounded up to one of two per octave, so that similar requests share memory.
    grain = 1 << max(size.bit_length() - 2, 12)
    capacity = -(-size // grain) * grain
    idle = _idle[capacity]
    memory = idle.pop() if idle else np.empty(capacity + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    array = np.frombuffer(memory.data[start : start + size], dtype)
    weakref.finalize(array, idle.append, memory)
    return array.reshape(shape)


def fresh(shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """Return aligned zeros whose memory is taken when first written, and freed after use.

    Use this for arrays so large that the peak memory matters more than the time to get new pages.
    """
    size = int(math.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + size].view(dtype).reshape(shape)


def release() -> None:
    """Free the memory that is kept for reuse. Call this when the sizes of arrays change."""
    _idle.clear()
