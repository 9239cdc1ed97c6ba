"""Repeated rows, merged so that a Gram matrix is not singular because of them."""

import numpy as np
from numba.extending import register_jitable

from raykern.parallel.jit import jit, read_only

GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)  # SplitMix64's step: 2⁶⁴ over the golden ratio


def distinct_rows(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(first, slots), with points[first][slots] == points and `first` increasing."""
    table = np.full(2 << len(points).bit_length(), -1)
    first, slots = np.empty(len(points), np.int64), np.empty(len(points), np.int64)
    return first[: _number(row_hashes(points), table, first, slots)], slots


def row_hashes(points: np.ndarray) -> np.ndarray:
    _hash_rows(read_only(points), hashes := np.empty(len(points), np.uint64))
    return hashes


def mean_by_slot(
    values: np.ndarray, slots: np.ndarray, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the rows of `values` (n, t) in each slot, and their count or total weight."""
    counts = np.bincount(slots, weights)
    values = values if weights is None else values * weights[:, None]
    sums = np.stack([np.bincount(slots, column) for column in values.T], axis=1)
    return sums / counts[:, None], counts


@register_jitable
def splitmix(bits: np.ndarray) -> np.ndarray:
    """The output function of SplitMix64, for NumPy's arrays and for one word in a compiled loop."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@jit()
def _hash_rows(points: np.ndarray, hashes: np.ndarray) -> None:
    """64 bits a row. Among 10,000 distinct rows, two agree with probability 3e-12."""
    for i in range(len(points)):
        total = np.uint64(0)
        for k in range(points.shape[1]):
            bits = np.float64(np.float64(points[i, k]) + 0.0).view(np.uint64)  # −0.0 is 0.0
            total += splitmix(bits + np.uint64(k + 1) * GOLDEN_GAMMA)
        hashes[i] = total


@jit()
def _number(hashes: np.ndarray, table: np.ndarray, first: np.ndarray, slots: np.ndarray) -> int:
    """Number the hashes as they first come, in a table with linear probing. Returns their count."""
    count, mask = 0, len(table) - 1
    for i in range(len(hashes)):
        at = np.int64(hashes[i]) & mask
        while table[at] >= 0 and hashes[first[table[at]]] != hashes[i]:
            at = (at + 1) & mask
        if table[at] < 0:
            table[at], first[count] = count, i
            count += 1
        slots[i] = table[at]
    return count
