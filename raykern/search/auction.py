"""Square assignment by auction with ε-scaling, in O(n) memory.

A free row takes the column of least cost + price, and raises that price until it is ε worse than
its second choice. Once every row has a column, the mean cost is within ε of the optimum.
"""

from typing import NamedTuple

import numpy as np

from raykern.parallel.jit import jit
from raykern.search.costs import Costs
from raykern.search.price_tree import NO_TREE, PriceTree, price_tree, tree_pays
from raykern.search.shortlists import Shortlists, empty_shortlists, fill_lists, refill

SHRINK = 5.0  # of ε, from one phase to the next; Bertsekas advises 4 to 10
PATIENCE = 4  # bids a row before the first ε doubles


class Auction(NamedTuple):
    columns: np.ndarray  # the column of each row
    prices: np.ndarray
    duality_gap: float  # the mean cost less the dual bound


def auction(
    costs: Costs,
    tolerance: float,
    max_duality_gap: float = np.inf,
    start: np.ndarray | None = None,
    held: tuple[np.ndarray, np.ndarray] | None = None,
) -> Auction:
    """Solve until the duality gap is `tolerance` times the mean cost and at most
    `max_duality_gap`, or as far as rounding allows.

    Costs must be finite and not negative. It may `start` from prices, and from an assignment that
    nearly suits them: the columns that the rows have `held`, and their costs.
    """
    n = len(costs.X)
    lists = empty_shortlists(n, n)
    prices, columns, paid = np.zeros(n), np.full(n, -1), np.zeros(n)
    if start is not None:
        prices += start - start.min()
    if n == 1:
        return Auction(columns + 1, prices, 0.0)
    is_squared = not (costs.is_stored or costs.has_kernel or costs.is_root)
    has_tree = is_squared and tree_pays(*costs.X.shape)
    tree = price_tree(costs.Y_columns.T, prices) if has_tree else NO_TREE
    block = fill_lists(costs, tree, prices, lists)
    epsilon = _first_epsilon(prices, lists)
    if held is not None:
        columns[:], paid[:] = held
        slack = _slack(prices, lists, columns, paid)
        epsilon = min(epsilon, max(SHRINK * float(slack.mean()), 1e-12))
        columns[slack > epsilon] = -1
    patience = PATIENCE * n
    while True:  # in Python, so that Ctrl-C is heard between phases
        epsilon = _phase(costs, tree, prices, lists, block, columns, paid, epsilon, patience)
        slack = _slack(prices, lists, columns, paid)
        finest = 1e-15 * max(prices.max() + paid.max(), 1e-3)
        duality_gap = float(slack.mean())
        if duality_gap <= min(tolerance * paid.mean(), max_duality_gap) or epsilon <= finest:
            return Auction(columns, prices, duality_gap)
        epsilon, patience = max(epsilon / SHRINK, finest), -1
        columns[slack > epsilon] = -1


def _first_epsilon(prices: np.ndarray, lists: Shortlists) -> float:
    """From how much the listed costs differ."""
    first, last = (lists.costs[:, at] + prices[lists.columns[:, at]] for at in (0, -1))
    return max(float((last - first).mean()) / 4, 1e-12)


@jit(inline="always")
def _two_best(row: int, prices: np.ndarray, lists: Shortlists) -> tuple[int, float, float]:
    slot, best, second = 0, np.inf, np.inf
    for s in range(lists.columns.shape[1]):
        value = lists.costs[row, s] + prices[lists.columns[row, s]]
        second = min(second, max(best, value))
        slot = s if value < best else slot
        best = min(best, value)
    return slot, best, second


@jit()
def _slack(
    prices: np.ndarray, lists: Shortlists, columns: np.ndarray, paid: np.ndarray
) -> np.ndarray:
    """At most how much each row would gain by changing to its best column."""
    slack = np.empty(len(prices))
    for row in range(len(prices)):
        best = min(_two_best(row, prices, lists)[1], lists.bounds[row])
        slack[row] = max(paid[row] + prices[columns[row]] - best, 0.0)
    return slack


@jit(fastmath={"nnan", "nsz"})
def _phase(
    costs: Costs,
    tree: PriceTree,
    prices: np.ndarray,
    lists: Shortlists,
    block: np.ndarray,
    columns: np.ndarray,
    paid: np.ndarray,
    epsilon: float,
    patience: int,
) -> float:
    """Bid until no row is free. ε doubles after every `patience` bids."""
    n = len(prices)
    owners, free, stale = np.full(n, -1), np.empty(n, np.int64), np.empty(len(block), np.int64)
    head = n_free = n_stale = bids = 0
    for row in range(n):
        if columns[row] >= 0:
            owners[columns[row]] = row
        else:
            free[n_free] = row
            n_free += 1
    while n_free or n_stale:
        if n_stale == len(stale) or not n_free:
            refill(costs, tree, stale[:n_stale], prices, lists, block)
            for row in stale[:n_stale]:
                head = head - 1 if head else n - 1
                free[head] = row
            n_free, n_stale = n_free + n_stale, 0
        row = free[head]
        head, n_free = (head + 1 if head + 1 < n else 0), n_free - 1
        slot, best, second = _two_best(row, prices, lists)
        if best > lists.bounds[row] + epsilon / 2:
            stale[n_stale] = row
            n_stale += 1
            continue
        column = lists.columns[row, slot]
        raised = prices[column] + (min(second, lists.bounds[row]) - best + epsilon)
        prices[column] = max(raised, prices[column] * (1 + 4e-16))  # always some progress
        outbid, owners[column] = owners[column], row
        columns[row], paid[row] = column, lists.costs[row, slot]
        if outbid >= 0:
            tail = head + n_free
            free[tail - n if tail >= n else tail] = outbid
            n_free += 1
        bids += 1
        if bids == patience:
            bids, epsilon = 0, 2 * epsilon
    return epsilon
