"""Assign n rows to k clusters of given sizes at the least total cost.

The dual of this transport problem has only k unknowns: a price for each cluster, such that every
row's cluster minimises cost + price. Prices from a subsample leave few rows to move, and shortest
augmenting paths between clusters move those.
"""

import numpy as np

from raykern.parallel.jit import jit


def split_evenly(total: int, parts: int) -> np.ndarray:
    """Sizes that sum to `total` and differ by at most one."""
    return total // parts + (np.arange(parts) < total % parts)


def rescale_sizes(sizes: np.ndarray, total: int) -> np.ndarray:
    """Whole numbers in the proportions of `sizes` that sum to `total`."""
    return np.diff(np.cumsum(sizes) * total // sizes.sum(), prepend=0)


def balanced_assignment(
    cost: np.ndarray, sizes: np.ndarray, prices: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """(labels, prices) for cost (n, k), starting from `prices` if there are any.

    Unless rows tie, argmin(cost + prices) gives the labels, with room to spare.
    """
    n, k = cost.shape
    if prices is None:
        prices = np.zeros(k)
        if n > 64 * k and sizes.min() >= 8:
            fewer = np.ascontiguousarray(cost[::4])
            prices = balanced_assignment(fewer, rescale_sizes(sizes, len(fewer)))[1]
    labels = (cost + prices).argmin(axis=1)
    cheapest = _rebalance(cost, sizes, prices.copy(), labels)
    return labels, _central_prices(cheapest)


@jit()
def _central_prices(cheapest: np.ndarray) -> np.ndarray:
    """Prices with pᵢ − pⱼ ≤ cheapest[i, j], strictly wherever that is possible.

    The shortest distances to any one cluster satisfy this. Their mean leaves no needless tie.
    """
    k, distance = len(cheapest), cheapest.copy()
    for i in range(k):
        distance[i, i] = 0
    for via in range(k):
        for i in range(k):
            for j in range(k):
                if j != i:
                    distance[i, j] = min(distance[i, j], distance[i, via] + distance[via, j])
    prices = distance.sum(axis=1) / k
    return prices - prices.mean()


@jit()
def _rebalance(
    cost: np.ndarray, sizes: np.ndarray, prices: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    """Move rows until the sizes hold. Returns the least cost (k, k) of a move from i to j."""
    n, k = cost.shape
    counts = np.bincount(labels, minlength=k)
    starts = np.zeros(k + 1, np.int64)
    starts[1:] = np.cumsum(np.maximum(counts, sizes) + 1)
    # A cluster's rows fill consecutive slots; moves[j, slot] is what it costs to send one to j.
    row_in = np.empty(starts[k], np.int64)
    moves = np.empty((k, starts[k]))
    cheapest, mover = np.full((k, k), np.inf), np.full((k, k), -1)
    counts[:] = 0
    for row in range(n):
        _add(row, labels[row], cost, starts, counts, row_in, moves, cheapest, mover)
    while (counts > sizes).any():
        target, previous = _shortest_path(cheapest, prices, counts - sizes)
        while previous[target] >= 0:
            source = previous[target]
            slot = mover[source, target]
            row = row_in[slot]
            _remove(slot, source, starts, counts, row_in, moves, cheapest, mover)
            _add(row, target, cost, starts, counts, row_in, moves, cheapest, mover)
            labels[row] = target
            target = source
    return cheapest


@jit()
def _shortest_path(
    cheapest: np.ndarray, prices: np.ndarray, excess: np.ndarray
) -> tuple[int, np.ndarray]:
    """Dijkstra from the overfull clusters to the nearest with room; prices rise on the way."""
    k = len(prices)
    distance, previous, done = np.full(k, np.inf), np.full(k, -1), np.zeros(k, np.bool_)
    for i in range(k):
        if excess[i] > 0:
            distance[i] = 0
    while True:
        i = -1
        for j in range(k):
            if not done[j] and (i < 0 or distance[j] < distance[i]):
                i = j
        if excess[i] < 0:
            break
        done[i] = True
        for j in range(k):
            through = distance[i] + max(cheapest[i, j] + prices[j] - prices[i], 0.0)
            if not done[j] and through < distance[j]:
                distance[j], previous[j] = through, i
    for j in range(k):
        if done[j]:
            prices[j] += distance[i] - distance[j]
    return i, previous


@jit()
def _add(
    row: int,
    i: int,
    cost: np.ndarray,
    starts: np.ndarray,
    counts: np.ndarray,
    row_in: np.ndarray,
    moves: np.ndarray,
    cheapest: np.ndarray,
    mover: np.ndarray,
) -> None:
    slot = starts[i] + counts[i]
    counts[i] += 1
    row_in[slot] = row
    for j in range(len(counts)):
        moves[j, slot] = cost[row, j] - cost[row, i]
        if j != i and moves[j, slot] <= cheapest[i, j]:
            cheapest[i, j], mover[i, j] = moves[j, slot], slot


@jit()
def _remove(
    slot: int,
    i: int,
    starts: np.ndarray,
    counts: np.ndarray,
    row_in: np.ndarray,
    moves: np.ndarray,
    cheapest: np.ndarray,
    mover: np.ndarray,
) -> None:
    counts[i] -= 1
    last = starts[i] + counts[i]
    row_in[slot] = row_in[last]
    for j in range(len(counts)):
        moves[j, slot] = moves[j, last]
        if mover[i, j] == slot:
            least, where = np.inf, -1
            for other in range(last - 1, starts[i] - 1, -1):
                if moves[j, other] < least:
                    least, where = moves[j, other], other
                    if least <= cheapest[i, j]:  # a tie: repeated rows cost no full scan
                        break
            cheapest[i, j], mover[i, j] = least, where
        elif mover[i, j] == last:
            mover[i, j] = slot
