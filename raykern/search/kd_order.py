"""The order of a k-d tree's leaves. Every cell of the tree is a run of it, so no node is stored."""

import numpy as np

from raykern.parallel.jit import inner_jit, jit, read_only


def cell_bounds(n: int, depth: int) -> np.ndarray:
    """Where the 2^depth cells of n points start and end, or the points, if they are fewer."""
    return np.arange(n + 1) if n <= 1 << depth else np.arange((1 << depth) + 1) * n >> depth


def kd_order(points: np.ndarray, depth: int) -> np.ndarray:
    """Cells are halved `depth` times, each across the column in which it spreads most."""
    order = np.arange(len(points))
    _halve(read_only(points, float), order, depth, np.empty(len(points)))
    return order


@jit()
def _halve(points: np.ndarray, order: np.ndarray, depth: int, keys: np.ndarray) -> None:
    n = len(order)
    for level in range(depth):
        for cell in range(1 << level):
            start, stop = cell * n >> level, (cell + 1) * n >> level
            if stop - start > 1:
                column = _widest(points, order, start, stop)
                for at in range(start, stop):
                    keys[at] = points[order[at], column]
                _select(keys, order, start, stop - 1, (2 * cell + 1) * n >> level + 1)


@inner_jit()
def _widest(points: np.ndarray, order: np.ndarray, start: int, stop: int) -> int:
    """By the variance of up to 128 of the cell's points."""
    widest, most = 0, 0.0
    for column in range(points.shape[1]):
        total = squares = count = 0.0
        for at in range(start, stop, (stop - start) // 128 + 1):
            value = points[order[at], column] - points[order[start], column]
            total, squares, count = total + value, squares + value * value, count + 1
        if squares - total * total / count > most:
            widest, most = column, squares - total * total / count
    return widest


@inner_jit()
def _select(keys: np.ndarray, order: np.ndarray, first: int, last: int, rank: int) -> None:
    """Hoare's selection: no key before `rank` is then above any key from it on."""
    while first < last:
        # A scrambled place, since sorted or periodic keys would defeat a fixed one.
        pivot = keys[first + ((first + 31 * last) * 2654435761 >> 8) % (last - first + 1)]
        low, high = first, last
        while low <= high:
            while keys[low] < pivot:
                low += 1
            while keys[high] > pivot:
                high -= 1
            if low <= high:
                keys[low], keys[high] = keys[high], keys[low]
                order[low], order[high] = order[high], order[low]
                low, high = low + 1, high - 1
        if high < rank:
            first = low
        if rank < low:
            last = high
