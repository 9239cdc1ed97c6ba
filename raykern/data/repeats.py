"""Repeated rows, merged so that a Gram matrix is not singular because of them."""

import numpy as np
from numba.extending import register_jitable

from raykern.parallel.jit import jit, read_only

GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)  # SplitMix64's step: 2⁶⁴ over the golden ratio


def distinct_rows(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(first, slots), with points[first][slots] == points and `first` increasing."""
    _, first, slots = np.unique(row_hashes(points), return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[slots]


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
