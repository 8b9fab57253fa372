"""Compiled code that multiplies the Fourier transform of each row or column of an image by gains.

The gains are real and even, so one complex FFT filters two lines: one as its real part, and one as
its imaginary part.
"""

import numpy as np
from scipy.fft import next_fast_len

from mcsim.backends import threads
from mcsim.backends.simd import buffers
from mcsim.backends.simd.compiling import kernel
from mcsim.backends.simd.fft import cost, fft, get, places, put, roots_of
from mcsim.backends.simd.lanes import LANES, load, prefetch, store
from mcsim.base.arrays import Array


def filter_lines(images: Array, axis: int, gains: Array) -> None:
    """Filter images of shape (row, column, realisation) along `axis`, in place."""
    rows, columns = images.shape[:2]
    # The number of lines, the distance between two lines, and that between two pixels of a line.
    layout = (columns, 1, columns) if axis == 0 else (rows, columns, 1)
    count, gains = len(gains), _for_a_quick_length(gains)
    length, dtype = len(gains), images.dtype
    scratch = buffers.empty((threads.count(), 3, length, 2, LANES), dtype)
    tables = (gains / length).astype(dtype), roots_of(length).astype(dtype), places(length)
    threads.share(_filter, images, *layout, count, *tables, scratch)


def _for_a_quick_length(gains: Array) -> Array:
    """Return gains that give the same result on a line padded with zeros, if that is quicker.

    The FFT is slow if the length n has a large prime factor. The filter is a circular convolution,
    which equals a plain convolution with the lags from 1 - n to n - 1.
    """
    count = len(gains)
    longer = next_fast_len(2 * count - 1, real=True)
    if cost(count) <= cost(longer):
        return gains
    lags, padded = np.arange(1 - count, count), np.zeros(longer)
    padded[lags] = np.fft.ifft(gains).real[lags]
    return np.fft.fft(padded).real


@kernel
def _filter(
    images: Array,
    lines: int,
    apart: int,
    step: int,
    count: int,
    gains: Array,
    roots: Array,
    place: Array,
    scratch: Array,
    part: int,
    parts: int,
) -> None:
    there, back, sums = scratch[part, 0], scratch[part, 1], scratch[part, 2]
    pairs, streams = (lines + 1) // 2, (back, 0, back, 0, 0)
    for pair in range(part * pairs // parts, (part + 1) * pairs // parts):
        first, second = 2 * pair * apart, min(2 * pair + 1, lines - 1) * apart
        for j in range(count):
            put(there, j, (load(images, first + j * step), load(images, second + j * step)))
            prefetch(images, first + (j + 16) * step)
            prefetch(images, second + (j + 16) * step)
        for row in range(2 * count, 2 * len(gains)):
            store(there, row, 0.0)
        fft(there, roots, sums, streams)
        # Swapping the real and imaginary parts before and after an FFT gives the inverse FFT.
        for k in range(len(gains)):
            value = get(there, place[k])
            put(back, k, (value[1] * gains[k], value[0] * gains[k]))
        fft(back, roots, sums, streams)
        for j in range(count):
            value = get(back, place[j])
            store(images, second + j * step, value[0])
            store(images, first + j * step, value[1])
