"""Each row's few best columns at the current prices, with a bound on all the others.

Picking the best of a long row is most of an auction's time, so the loops here avoid branches and
run on vectors. Unsigned indices spare Numba's check for negative ones, which would prevent that.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from raykern.parallel.jit import jit

LENGTH = 16  # two cache lines of costs a row
GROUPS = 32  # more than LENGTH, so that a rank among them bounds the list


class Shortlists(NamedTuple):
    columns: np.ndarray  # (n, k)
    costs: np.ndarray  # (n, k)
    bounds: np.ndarray  # (n,) cost + price elsewhere was at least this, and prices only rise
    scratch: np.ndarray
    found: np.ndarray  # scratch too


def empty_shortlists(n: int) -> Shortlists:
    shape = n, min(LENGTH, n)
    lanes = GROUPS * max(1, round(np.sqrt(n) / 8))
    scratch = np.empty(GROUPS + lanes + n + 1), np.empty(n + 1, np.uint32)
    return Shortlists(np.empty(shape, np.uint32), np.empty(shape), np.empty(n), *scratch)


@jit(fastmath={"nnan", "nsz"})
def renew(lists: Shortlists, row: int, cost: np.ndarray, prices: np.ndarray) -> None:
    """Make the row's list afresh, from its cost in every column."""
    columns, costs, bounds, scratch, found = lists
    n, k = len(prices), columns.shape[1]
    least, values = scratch[GROUPS : -n - 1], scratch[-n - 1 :]
    _lane_minima(cost, prices, least)
    limit, count = _limit(least, scratch[:GROUPS], k + 1), 0
    lane = row % len(least)  # so that equal rows list different ones of equal columns
    for _ in range(len(least)):
        lane = lane + 1 if lane + 1 < len(least) else 0
        if least[uint64(lane)] <= limit:
            for column in range(lane, n, len(least)):
                value = cost[uint64(column)] + prices[uint64(column)]
                values[uint64(count)], found[uint64(count)] = value, column
                count += (value < limit) | ((value == limit) & (count <= k))
    if count > 4 * k:  # ranking them all would be quadratic
        best = np.argsort(values[:count])[: k + 1]
        values[: k + 1], found[: k + 1], count = values[best], found[best], k + 1
    bounds[row] = np.inf
    for i in range(count):
        rank = 0
        for other in range(count):
            rank += (values[other] < values[i]) | ((values[other] == values[i]) & (other < i))
        if rank < k:
            columns[row, rank], costs[row, rank] = found[i], cost[found[i]]
        elif rank == k:
            bounds[row] = values[i]


@jit(fastmath={"nnan", "nsz"})
def _lane_minima(cost: np.ndarray, prices: np.ndarray, least: np.ndarray) -> None:
    """least[lane] = the least cost + price among the columns j ≡ lane (mod len(least))."""
    for lane in range(len(least)):
        least[lane] = np.inf
    for start in range(0, len(cost), len(least)):
        for lane in range(min(len(least), len(cost) - start)):
            at, column = uint64(lane), uint64(start + lane)
            value = cost[column] + prices[column]
            least[at] = value if value < least[at] else least[at]


@jit(fastmath={"nnan", "nsz"})
def _limit(least: np.ndarray, groups: np.ndarray, wanted: int) -> float:
    """A value that `wanted` columns reach, and few more: that rank among groups of lanes."""
    for group in range(len(groups)):
        groups[group] = least[group]
    for start in range(GROUPS, len(least), GROUPS):
        for group in range(GROUPS):
            value = least[uint64(start + group)]
            groups[group] = value if value < groups[group] else groups[group]
    limit = np.inf
    for group in range(len(groups)):
        below = 0
        for other in range(len(groups)):
            below += groups[other] <= groups[group]
        limit = min(limit, groups[group] if below >= wanted else np.inf)
    return limit
