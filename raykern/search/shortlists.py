"""Each row's few best columns at the current prices, with a bound on all the others.

Picking the best of a long row is most of an auction's time, so the loops here avoid branches and
run on vectors. Unsigned indices spare Numba's check for negative ones, which would prevent that.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64

from raykern.parallel.jit import inner_jit, jit
from raykern.search.costs import Costs, cost_rows, uses_blas
from raykern.search.price_tree import STALE, PriceTree, fit_planes, search

LENGTH = 16  # two cache lines of costs a row
GROUPS = 32  # more than LENGTH, so that a rank among them bounds the list
BATCH = 32  # rows that share one matrix product; more would go stale when rows are alike


class Shortlists(NamedTuple):
    columns: np.ndarray  # (n, k)
    costs: np.ndarray  # (n, k)
    bounds: np.ndarray  # (n,) cost + price elsewhere was at least this, and prices only rise
    scratch: np.ndarray
    candidates: np.ndarray  # scratch too, which holds the tree's last answers


def empty_shortlists(n: int, m: int, length: int = LENGTH) -> Shortlists:
    """For n rows and m columns."""
    shape = n, min(length, m)
    lanes = GROUPS * max(1, round(np.sqrt(m) / 8))
    scratch = np.empty(GROUPS + lanes + m + 1), np.arange(m + 1, dtype=np.uint32)
    return Shortlists(np.empty(shape, np.uint32), np.empty(shape), np.empty(n), *scratch)


def fill_lists(costs: Costs, tree: PriceTree, prices: np.ndarray, lists: Shortlists) -> np.ndarray:
    """Make every row's list. Returns the scratch that `refill` needs."""
    m = len(prices)
    block = np.empty((min(BATCH, max(4, (1 << 22) // m)) if uses_blas(costs) else 1, m))
    refill(costs, tree, np.arange(len(lists.bounds)), prices, lists, block)
    return block


@jit()
def refill(
    costs: Costs,
    tree: PriceTree,
    rows: np.ndarray,
    prices: np.ndarray,
    lists: Shortlists,
    block: np.ndarray,
) -> None:
    """Make these rows' lists afresh: by the tree if it has points, and else from all the costs."""
    for at, row in enumerate(rows):
        if len(tree.order):
            _renew_by_tree(lists, row, costs.X[row], tree, prices)
            continue
        if not (costs.is_stored or at % len(block)):
            some = rows[at : at + len(block)]
            cost_rows(costs, some, block[: len(some)])
        _renew(lists, row, costs.X[row] if costs.is_stored else block[at % len(block)], prices)


@inner_jit(fastmath=False)
def _renew_by_tree(
    lists: Shortlists, row: int, x: np.ndarray, tree: PriceTree, prices: np.ndarray
) -> None:
    columns, costs, bounds, values, candidates = lists
    k = columns.shape[1]
    if tree.visits[0] > STALE * len(prices):
        fit_planes(tree, prices)
    search(tree, x, prices, values[: k + 1], candidates)
    bounds[row] = values[k]
    for rank in range(k):
        cost = 0.0
        for axis in range(len(x)):
            cost += (x[axis] - tree.points[candidates[rank], axis]) ** 2
        columns[row, rank], costs[row, rank] = tree.order[candidates[rank]], cost


@inner_jit(fastmath={"nnan", "nsz"})
def _renew(lists: Shortlists, row: int, cost: np.ndarray, prices: np.ndarray) -> None:
    """From the row's cost in every column."""
    columns, costs, bounds, scratch, candidates = lists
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
                values[uint64(count)], candidates[uint64(count)] = value, column
                count += (value < limit) | ((value == limit) & (count <= k))
    if count > 4 * k:  # ranking them all would be quadratic
        _least_first(values, candidates, count, k + 1)
        count = k + 1
    bounds[row] = np.inf
    for i in range(count):
        rank = 0
        for other in range(count):
            rank += (values[other] < values[i]) | ((values[other] == values[i]) & (other < i))
        if rank < k:
            columns[row, rank], costs[row, rank] = candidates[i], cost[candidates[i]]
        elif rank == k:
            bounds[row] = values[i]


@inner_jit()
def _least_first(values: np.ndarray, columns: np.ndarray, count: int, wanted: int) -> None:
    """A partial selection sort. Numba takes seconds to compile `argsort` and copies of slices."""
    for rank in range(wanted):
        for i in range(rank + 1, count):
            if values[i] < values[rank]:
                values[rank], values[i] = values[i], values[rank]
                columns[rank], columns[i] = columns[i], columns[rank]


@inner_jit(fastmath={"nnan", "nsz"})
def _lane_minima(cost: np.ndarray, prices: np.ndarray, least: np.ndarray) -> None:
    """least[lane] = the least cost + price among the columns j ≡ lane (mod len(least))."""
    for lane in range(len(least)):
        least[lane] = np.inf
    for start in range(0, len(cost), len(least)):
        for lane in range(min(len(least), len(cost) - start)):
            at, column = uint64(lane), uint64(start + lane)
            value = cost[column] + prices[column]
            least[at] = value if value < least[at] else least[at]


@inner_jit(fastmath={"nnan", "nsz"})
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
