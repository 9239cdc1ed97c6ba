"""Assign n rows to k clusters of given sizes at the least total cost.

The dual of this transport problem has only k unknowns: a price for each cluster, such that every
row's cluster minimises cost + price. Prices from a subsample leave few rows to move, and shortest
augmenting paths between clusters move those.
"""

from typing import NamedTuple

import numpy as np

from raykern.parallel.jit import inner_jit, jit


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
    return labels, _central_prices(_rebalanced(cost, sizes, prices.copy(), labels))


def _central_prices(cheapest: np.ndarray) -> np.ndarray:
    """Prices with pᵢ − pⱼ ≤ cheapest[i, j], strictly wherever that is possible.

    The shortest distances to any one cluster satisfy this. Their mean leaves no needless tie.
    """
    np.fill_diagonal(distance := cheapest.copy(), 0)
    _shorten(distance)
    prices = distance.mean(axis=1)
    return prices - prices.mean()


@jit()
def _shorten(distance: np.ndarray) -> None:
    """Floyd and Warshall's shortest paths, in place."""
    k = len(distance)
    for via in range(k):
        for i in range(k):
            for j in range(k):
                if j != i:
                    distance[i, j] = min(distance[i, j], distance[i, via] + distance[via, j])


class _Slots(NamedTuple):
    """Cluster i has its rows in counts[i] consecutive slots, from starts[i] on."""

    starts: np.ndarray
    counts: np.ndarray
    row_in: np.ndarray
    moves: np.ndarray  # (k, slots): what it costs to send a slot's row to each cluster
    cheapest: np.ndarray  # (k, k): the least cost of a move from i to j
    mover: np.ndarray  # (k, k): the slot of that move


def _rebalanced(
    cost: np.ndarray, sizes: np.ndarray, prices: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    """Move rows until the sizes hold. Returns the least cost (k, k) of a move from i to j.

    The arrays are made here, since NumPy's functions take Numba far longer to compile than loops.
    """
    k = cost.shape[1]
    excess = np.bincount(labels, minlength=k) - sizes
    starts = np.cumsum(np.append(0, sizes + np.maximum(excess, 0) + 1))
    counts, row_in = np.zeros(k, np.int64), np.empty(starts[k], np.int64)
    cheapest, mover = np.full((k, k), np.inf), np.full((k, k), -1)
    slots = _Slots(starts, counts, row_in, np.empty((k, starts[k])), cheapest, mover)
    search = np.empty(k), np.empty(k, np.int64), np.empty(k, bool)
    cost = np.require(cost, float, ["C", "W"])
    _rebalance(cost, excess, prices, labels, slots, *search)
    return cheapest


@jit()
def _rebalance(
    cost: np.ndarray,
    excess: np.ndarray,
    prices: np.ndarray,
    labels: np.ndarray,
    slots: _Slots,
    distance: np.ndarray,
    previous: np.ndarray,
    done: np.ndarray,
) -> None:
    for row in range(len(cost)):
        _add(row, labels[row], cost, slots)
    while True:
        target = _shortest_path(slots.cheapest, prices, excess, distance, previous, done)
        if target < 0:
            return
        excess[target] += 1
        while previous[target] >= 0:
            source = previous[target]
            slot = slots.mover[source, target]
            row = slots.row_in[slot]
            _remove(slot, source, slots)
            _add(row, target, cost, slots)
            labels[row] = target
            target = source
        excess[target] -= 1


@inner_jit()
def _shortest_path(
    cheapest: np.ndarray,
    prices: np.ndarray,
    excess: np.ndarray,
    distance: np.ndarray,
    previous: np.ndarray,
    done: np.ndarray,
) -> int:
    """Dijkstra from the overfull clusters to the nearest with room, or −1 if none is overfull.
    It leaves the path in `previous`, and prices rise on the way."""
    k, is_even = len(prices), True
    for i in range(k):
        distance[i], previous[i], done[i] = 0.0 if excess[i] > 0 else np.inf, -1, False
        is_even = is_even and excess[i] <= 0
    if is_even:
        return -1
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
    return i


@inner_jit(_nrt=False)  # counting references to the slots' arrays would only cost time
def _add(row: int, i: int, cost: np.ndarray, slots: _Slots) -> None:
    starts, counts, row_in, moves, cheapest, mover = slots
    slot = starts[i] + counts[i]
    counts[i] += 1
    row_in[slot] = row
    for j in range(len(counts)):
        moves[j, slot] = cost[row, j] - cost[row, i]
        if j != i and moves[j, slot] <= cheapest[i, j]:
            cheapest[i, j], mover[i, j] = moves[j, slot], slot


@inner_jit(_nrt=False)
def _remove(slot: int, i: int, slots: _Slots) -> None:
    starts, counts, row_in, moves, cheapest, mover = slots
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
