"""Distances summed coordinate by coordinate, to points that are laid out for vector loads."""

import numpy as np
from numba.cpython.unsafe.tuple import tuple_setitem

from raykern.kernels import lanes
from raykern.parallel.jit import has_avx512, inner_jit, read_only

WIDEST = 63  # columns; with more, a matrix product gives Euclidean distances sooner
QUERIES = 8  # that take their turns at a strip while it is in the first cache
CACHE_LINE = 64
HAS_ROOM_FOR_FOUR = has_avx512()  # in its registers, for the sums of so many queries


def aligned_empty(count: int, dtype: np.dtype) -> np.ndarray:
    """It starts on a cache line, since a load across two lines is slow."""
    memory = np.empty((size := count * dtype.itemsize) + CACHE_LINE, np.uint8)
    start = -memory.__array_interface__["data"][0] % CACHE_LINE
    return memory[start : start + size].view(dtype)


def as_strips(Y: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Y (m, d) as (strips, d, width), with zeros after the last point. A strip is two vectors of
    points, which give the loop enough sums to work on side by side."""
    (m, d), width = Y.shape, 2 * lanes.BYTES // dtype.itemsize
    whole, rest = divmod(m, width)
    strips = aligned_empty((whole + bool(rest)) * d * width, dtype).reshape(-1, d, width)
    strips[:whole] = Y[: m - rest].reshape(whole, width, d).transpose(0, 2, 1)
    if rest:
        strips[whole, :, :rest], strips[whole, :, rest:] = Y[m - rest :].T, 0
    return read_only(strips)


@inner_jit()
def strip_distances(
    manhattan: bool,
    X: np.ndarray,
    first: int,
    last: int,
    strips: np.ndarray,
    start: int,
    out: np.ndarray,
) -> None:
    """out[i, j] = |X[i] − Y[j]|², or the L1 distance, for first ≤ i < last, from the strip that
    holds point `start` on."""
    count, d, width = strips.shape
    m, half = out.shape[1], width // 2
    alone = last - (last - first) % 4 if HAS_ROOM_FOR_FOUR else first
    for strip in range(start // width, count):
        if HAS_ROOM_FOR_FOUR:
            for i in range(first, alone, 4):
                _four_to_a_strip(manhattan, X, i, strips, strip, out)
        for i in range(alone, last):
            low = high = lanes.zeros(out)
            for k in range(d):
                at = (strip * d + k) * width
                a, b = X[i, k] - lanes.load(strips, at), X[i, k] - lanes.load(strips, at + half)
                if manhattan:
                    low, high = low + lanes.absolute(a), high + lanes.absolute(b)
                else:
                    low, high = low + a * a, high + b * b
            at, stop = i * m + strip * width, (i + 1) * m
            lanes.store_before(out, at, stop, low)
            lanes.store_before(out, at + half, stop, high)


@inner_jit(inline="always")
def _four_to_a_strip(
    manhattan: bool, X: np.ndarray, i: int, strips: np.ndarray, strip: int, out: np.ndarray
) -> None:
    """The same sums for four rows from the i-th on, which share the loads of the strip."""
    (_, d, width), m, zero = strips.shape, out.shape[1], lanes.zeros(out)
    low = high = zero, zero, zero, zero
    for k in range(d):
        at = (strip * d + k) * width
        for q in range(4):
            x = X[np.uintp(i + q), np.uintp(k)]
            a, b = x - lanes.load(strips, at), x - lanes.load(strips, at + width // 2)
            if manhattan:
                a, b = low[q] + lanes.absolute(a), high[q] + lanes.absolute(b)
            else:
                a, b = low[q] + a * a, high[q] + b * b
            low, high = tuple_setitem(low, q, a), tuple_setitem(high, q, b)
    for q in range(4):
        at, stop = (i + q) * m + strip * width, (i + q + 1) * m
        lanes.store_before(out, at, stop, low[q])
        lanes.store_before(out, at + width // 2, stop, high[q])
